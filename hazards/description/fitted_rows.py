"""Finding again, in a panel, the rows that a hazard model was fitted on."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates.payment_states import STATE
from hazards.curves.counts import count_panel
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import has_values, loan_draws, loan_starts, require_columns
from hazards.errors import InputError
from hazards.estimators.spe.sampling import NOT_DRAWN, cell_numbers
from hazards.fitting.fit import Fit
from hazards.fitting.holdout import Holdout
from hazards.fitting.options import distinct
from hazards.results.prediction import required_of, where_of

_COUNTS = ("loans", "rows", "prepayments", "defaults")


def check_hazard_model(name: str, fit: object) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"{name} is a {type(fit).__name__}. Give a Fit.")
    if not fit.causes:
        raise InputError(
            f"This {fit.estimator} fit is no hazard model, so it was not fitted on the panel. "
            "Give a model of prepayment or default."
        )


def takes_last_rows(fit: Fit) -> bool:
    """Whether it is the published SPE on loans, each of which gives its last row alone."""
    return fit.estimator == "spe" and fit.options.get("regression") != "cell_means"


def fitted_rows(fit: Fit, panel: PartitionedPanel) -> PartitionedPanel:
    """The rows that meet `where`, are not held out, lack nothing that the fit needs, and are drawn.

    A panel in which their counts are not the fit's own is refused.
    """
    options, holdout = fit.options, Holdout.of(fit.options)
    named = [
        name for key in ("weights", "cluster", "strata") for name in distinct(options.get(key))
    ]
    named += [STATE] * fit.has_states
    required = unique([*required_of(fit), *named, *["quarter"] * bool(options.get("half_life"))])
    require_columns(required, panel.columns, "The fitted model")
    if where := where_of(fit):
        require_columns(where.columns, panel.columns, "The fitted model's where")
        panel = panel.select(where.met, where.columns)
    if holdout:
        require_columns(holdout.columns, panel.columns, "The fitted model's hold-out")
        panel = panel.select(holdout.kept, holdout.columns)
    if required:
        panel = panel.select(partial(has_values, required), required)
    if fit.estimator == "spe":
        panel = _in_usable_cells(fit, panel)
    if NOT_DRAWN in fit.left_out:
        panel = _drawn(fit, panel)
    _check_counts(fit, panel)
    return panel


def _in_usable_cells(fit: Fit, panel: PartitionedPanel) -> PartitionedPanel:
    """The published SPE's rows. On loans, they end in a cell that has both kinds of exit."""
    by = distinct(fit.options.get("cells"))
    if "cell_choice" in fit.details:
        choice = fit.details["cell_choice"]
        by = choice.loc[choice["chosen"], "by"].iloc[0].split(", ")
    by = [key for key in by if key != "age"]
    require_columns(by, panel.columns, "The fitted model's cells")
    if not takes_last_rows(fit):
        return panel.select(partial(has_values, [*by, "age"]), [*by, "age"])
    counts = count_panel(panel, by)
    usable = counts[(counts["prepaid"] > 0) & (counts["defaulted"] > 0)]
    return panel.select(partial(_ends_in, usable, by), ["loan_id", "age", *by])


def _ends_in(cells: pd.DataFrame, by: Sequence[str], rows: pd.DataFrame) -> BoolArray:
    last = loan_starts(rows["loan_id"])[1:] - 1
    chosen = np.zeros(len(rows), dtype=bool)
    chosen[last] = cell_numbers(rows.iloc[last], cells, by) >= 0
    return chosen


def _drawn(fit: Fit, panel: PartitionedPanel) -> PartitionedPanel:
    """An estimator that samples takes the loans with the lowest seeded draws."""
    draw = partial(
        _draws, fit.options.get("seed", 0), "sample" if fit.estimator == "spe" else "cox"
    )
    lowest = np.empty(0)
    for draws in panel.map(draw, ["loan_id"]):
        lowest = np.sort(np.concatenate([lowest, draws]))[: int(fit.statistics["loans"])]
    return panel.select(partial(_is_drawn, draw, lowest.max(initial=0)), ["loan_id"])


def _draws(seed: int, purpose: str, rows: pd.DataFrame) -> FloatArray:
    return loan_draws(rows["loan_id"].iloc[loan_starts(rows["loan_id"])[:-1]], seed, purpose)


def _is_drawn(draw: partial[FloatArray], highest: float, rows: pd.DataFrame) -> BoolArray:
    return np.repeat(draw(rows) <= highest, np.diff(loan_starts(rows["loan_id"])))


def _check_counts(fit: Fit, panel: PartitionedPanel) -> None:
    counts = sum(panel.map(_count, ["loan_id", "event"]), np.zeros(len(_COUNTS), dtype=int))
    for name, count in zip(_COUNTS, counts, strict=True):
        if fit.statistics.get(name, count) != count:
            raise InputError(
                f"The model was fitted on {fit.statistics[name]:,.0f} {name}, and its sample in "
                f"this panel has {count:,}. Give the panel that it was fitted on, or fit it again."
            )


def _count(rows: pd.DataFrame) -> IntArray:
    loans, event = len(loan_starts(rows["loan_id"])) - 1, rows["event"].to_numpy()
    return np.array([loans, len(rows), np.sum(event == 1), np.sum(event == 2)])
