"""Scenarios that are stated in rows of `[scenario, path,] quarter` and the series' values.

Last comes what dated scenarios share: the nation's paths, and their reversion to the long run.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.registry import PRICES, RATE
from hazards.data.arguments import check_frame
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing, suggestion
from hazards.scenarios.options import Reversion
from hazards.scenarios.paths import Paths

GROWTH = "house_price_growth"
NEEDED = ("quarter", RATE, GROWTH)
LABELS = ("scenario", "path")
FASTEST_GROWTH = 0.5
"""A year's growth of house prices, up or down, from which it may be a percentage."""
LONG_RUN = 80
"""The quarters of history whose mean is the long run's."""

Refuse = Callable[[BoolArray, str, str, str], None]
"""Raises if any row is marked. It is given the marks, the column, the cause and the remedy."""


@dataclass(frozen=True)
class StatedPaths:
    """Paths by scenario, with what was assumed in making them and why they may mislead."""

    paths: dict[str, Paths] = field(default_factory=dict)
    assumed: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


def paths_from_frame(given: object, quarters: int, series: Collection[str]) -> dict[str, Paths]:
    """Paths by scenario, from a user's frame that may move these further `series`."""
    frame = check_frame("scenarios", given)
    check_columns([str(name) for name in frame], series, "scenarios")
    refuse, rows = partial(refuse_rows, frame), {}
    for name in LABELS:
        labels = frame[name] if name in frame else pd.Series("", frame.index)
        rows[name] = labels.astype(str).mask(labels.isna(), "").to_numpy()
    for name in frame.columns.drop(list(LABELS), errors="ignore"):
        if frame[name].dtype.kind not in "iuf":
            raise InputError(f"scenarios: {name} holds {frame[name].dtype}. Give numbers.")
        rows[name] = frame[name].to_numpy(dtype=float, na_value=np.nan)
    return paths_from_rows(pd.DataFrame(rows), quarters, "scenarios", refuse)


def check_columns(columns: Collection[str], series: Collection[str], source: str) -> None:
    if missing := [name for name in NEEDED if name not in columns]:
        raise InputError(
            f"{source} has no column {listing(missing)}. It needs quarter (1, 2, ...), "
            f"{RATE} and {GROWTH} (annual decimals, such as 0.065 and -0.1). It may also have "
            f"{listing([*LABELS, *series])}. A forecast has date (2024Q1, ...) in place of quarter."
        )
    allowed = [*NEEDED, *LABELS, *series]
    for name in columns:
        if name not in allowed:
            raise InputError(f"{source}: {name} is no series. {suggestion(name, allowed)}")


def paths_from_rows(
    rows: pd.DataFrame, quarters: int, source: str, refuse: Refuse
) -> dict[str, Paths]:
    """Paths by scenario. `rows` has both `LABELS` as text, and its other columns as numbers."""
    if rows.empty:
        raise InputError(f"{source} has no rows. Give every path quarters 1 to {quarters}.")
    _check_values(rows, refuse)
    found, ahead = {}, np.arange(1.0, quarters + 1)
    for scenario, own in rows.groupby("scenario", sort=False):
        grid = {
            name: own.pivot(index="quarter", columns="path", values=name).reindex(ahead)
            for name in rows.columns.drop([*LABELS, "quarter"])
        }
        gaps = np.argwhere(grid[RATE].isna().to_numpy())
        if gaps.size:
            quarter, column = gaps[0]
            path = f"{scenario} {grid[RATE].columns[column]}".strip()
            raise InputError(
                f"{source} has no quarter {quarter + 1}{f' for {path}' if path else ''}. Give "
                f"every path quarters 1 to {quarters}, or lower the projection's quarters."
            )
        series = {name: values.to_numpy(dtype=float) for name, values in grid.items()}
        growth = np.log1p(series.pop(GROWTH)) / 4
        found[str(scenario)] = Paths(growth, series, {})
    return found


def _check_values(rows: pd.DataFrame, refuse: Refuse) -> None:
    for name in rows.columns.drop(list(LABELS)):
        refuse(rows[name].isna().to_numpy(), name, "is empty", "Give every quarter a value.")
        refuse(np.isinf(rows[name].to_numpy()), name, "is infinite", "Give a finite number.")
    decimal = "Give an annual decimal, such as 0.065."
    for name, wrong, cause, remedy in (
        (RATE, ~rows[RATE].between(0, 1, "neither"), "is not between 0 and 1", decimal),
        (GROWTH, rows[GROWTH].abs() >= 1, "is not between -1 and 1", decimal),
        ("quarter", (rows.quarter < 1) | (rows.quarter % 1 > 0), "is no count", "Count from 1."),
        ("quarter", rows.duplicated([*LABELS, "quarter"]), "comes twice in a path", "Remove one."),
    ):
        refuse(wrong.to_numpy(), name, cause, remedy)


def refuse_rows(
    frame: pd.DataFrame,
    wrong: BoolArray,
    name: str,
    cause: str,
    remedy: str,
    source: str = "scenarios",
) -> None:
    if wrong.any():
        row = int(wrong.argmax())
        shown = f"{name} {frame[name].iloc[row]} {cause}"
        raise InputError(f"{source}, row {frame.index[row]}: {shown}. {remedy}")


def check_consecutive(rows: pd.DataFrame, refuse: Refuse) -> None:
    """Refuse a repeat or a gap among each `scenario`'s quarters, whose numbers are in `date`."""
    twice = rows.duplicated(["scenario", "date"]).to_numpy()
    refuse(twice, "date", "repeats a quarter of its scenario", "Give each quarter one row.")
    after_gap = rows.sort_values("date").groupby("scenario")["date"].diff() > 1
    if after_gap.any():
        missing = quarter_label(rows["date"][after_gap.idxmax()] - 1)
        marks = rows.index == after_gap.idxmax()
        refuse(marks, "date", f"has no {missing} before it", "Give every quarter a row.")


def national_paths(
    known: Mapping[str, pd.Series],
    long_run: Mapping[str, float],
    rule: Reversion,
    end: int,
    quarters: int,
    delays: Mapping[str, Sequence[int]],
) -> Paths:
    """The nation's path over the `quarters` after `end`, with its values in `end` as the start.

    `known` has each series by consecutive calendar quarters, from as far back as its `delays`
    reach. For `PRICES` it has each quarter's change in the log index. Past its last quarter, a
    series reverts to its `long_run`.
    """

    def seen(name: str, first: int) -> FloatArray:
        """By lag, the values that the model sees from the quarter `first` on."""
        values = known[name].to_numpy(dtype=float)
        gaps = (values[-1] - long_run[name]) * _share_left(rule, quarters)
        whole = np.concatenate([values, long_run[name] + gaps])
        positions = [first - lag - int(known[name].index[0]) for lag in delays.get(name, (0,))]
        return np.array([whole[at : at + end + quarters + 1 - first] for at in positions])

    growth = seen(PRICES, end + 1)
    changes, levels, start = {PRICES: growth}, {}, {}
    for name in known:
        if name != PRICES:
            values = seen(name, end)
            start[name], levels[name] = float(values[0, 0]), values[0, 1:, None]
            changes[name] = values[:, 1:] - values[:, :1]
    shifts = {
        name: own - own[0] for name, own in changes.items() if len({*delays.get(name, ())}) > 1
    }
    return Paths(growth[0][:, None], levels, start, shifts=shifts)


def _share_left(rule: Reversion, quarters: int) -> FloatArray:
    """What is left of a gap to the long run, 1, 2, ... quarters past a scenario's end.

    >>> _share_left(Reversion(quarters=4), 5).tolist()
    [0.75, 0.5, 0.25, 0.0, 0.0]
    """
    past_end = np.arange(1, quarters + 1)
    if rule.quarters is not None:
        return np.maximum(1 - past_end / max(rule.quarters, 1), 0)
    kept = 0.5 ** (1 / rule.half_life) if rule.half_life else 0.0
    return np.asarray(kept**past_end, dtype=float)


def reversion_method(rule: Reversion) -> str:
    """The rule in the words of the assumptions."""
    if rule.quarters in (0, 1) or rule.half_life == 0:
        return "at once"
    if rule.quarters is not None:
        return f"in a straight line over {rule.quarters} quarters"
    return f"with a half-life of {rule.half_life:g} quarters"


def scale_assumed(scale: float) -> dict[str, str]:
    """What the assumptions say of a `house_price_scale`."""
    words = (
        f"{scale:g} times the change in log house prices in each of a scenario's own quarters; "
        "the history and the long run are not scaled"
    )
    return {} if scale == 1 else {"house_price_scale": words}
