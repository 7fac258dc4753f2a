"""The steps that estimators share: sample, split, learn, solve and covariance."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import Kept
from hazards.data.ages import CAUSES
from hazards.data.arguments import checked_panel, names_in
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import weights_of
from hazards.errors import InputError
from hazards.fitting.ages import centred_by_age, with_own_age_effects
from hazards.fitting.diagnostics import MissingValues, with_missing_values, without_confined_errors
from hazards.fitting.fit import Fit
from hazards.fitting.holdout import HELD_OUT, Holdout
from hazards.fitting.identification import EmptyLevels, find_empty_levels
from hazards.fitting.newton import Derivatives, add_derivatives
from hazards.fitting.options import HazardOptions
from hazards.formulas.conditions import Where
from hazards.formulas.design import formula_columns, required_by
from hazards.formulas.learning import learn_designs
from hazards.results.definitions import with_definitions
from hazards.results.stability import QUANTILE_ROWS, FittedValues, fitted_values, summarise_inputs

Block = TypeVar("Block")


@dataclass(frozen=True)
class Sample:
    """The rows that a hazard model is fitted on, each cause's formula, and the seed of any draw.

    `whole` is the panel before `where` and the hold-out.
    """

    rows: PartitionedPanel
    formulas: Mapping[str, str]
    seed: int = 0
    whole: PartitionedPanel | None = None

    def learn(self, also_required: Sequence[str] = (), has_age_effects: bool = True) -> EmptyLevels:
        """Fix the formulas' categories and knots, and find the levels that have no event."""
        designs = learn_designs(self.rows, self.formulas, also_required, takes_gaps=True)
        empty = find_empty_levels(self.rows, designs, also_required)
        if not has_age_effects:
            return empty
        required = unique([*required_by(designs), *also_required])
        return replace(empty, designs=centred_by_age(self.rows, empty.designs, required))


def fit_hazards(
    solve: Callable[[Sample], Fit],
    panel: pd.DataFrame | PartitionedPanel,
    options: HazardOptions,
    seed: int,
    *,
    before_entry: pd.DataFrame | None = None,
    also_read: Sequence[str] = (),
) -> Fit:
    """Check the rows, take the model's own, set the hold-out aside, and have `solve` fit the rest.

    The fit keeps the options and the seed, with any that `solve` settles. With a preset, `solve`
    chooses the formulas, and `also_read` names the columns that it may use.
    """
    formulas, recorded = options.formulas, {**options.recorded, "seed": seed}
    read = [*formula_columns(*formulas.values()), *options.columns, *also_read]
    rows, warnings = checked_panel(panel, before_entry, read)
    whole, notes, left_out = rows, [], dict[str, int]()
    if options.where is not None:
        rows, left_out, note = Where(options.where).restrict(rows)
        notes.append(note)
    if holdout := Holdout.of(recorded):
        rows, held_loans, note = holdout.split(rows)
        notes.append(note)
        if held_loans:
            left_out[HELD_OUT] = held_loans
    fit = with_own_age_effects(solve(Sample(rows, formulas, seed, whole)))
    fit = replace(fit, options=as_plain_data({**recorded, **fit.options}))
    fit = with_data_checks(fit, rows, options.columns)
    for other in set(CAUSES) - set(fit.causes) if fit.causes else ():
        notes.append(f"There is no {other} equation: such an exit counts as censoring.")
    return replace(
        fit,
        left_out={**left_out, **fit.left_out},
        notes=(*notes, *fit.notes),
        warnings=(*fit.warnings, *warnings),
        period=period_of(panel),
    )


def period_of(panel: object) -> str:
    """The unit of a frame's ages, which `read_panel` leaves in its `attrs`."""
    return str(getattr(panel, "attrs", {}).get("period", "quarter"))


def with_data_checks(fit: Fit, panel: PartitionedPanel, also_required: Sequence[str] = ()) -> Fit:
    """The fit with a summary of its inputs, a count of the incomplete rows of its `panel`, and no
    error for a coefficient that one cluster alone determines."""
    names = unique([name for design in fit.designs.values() for name in design.columns])
    required = unique([*required_by(fit.designs), *also_required])
    survey = partial(
        _survey, names, required, fit.options.get("weights"), QUANTILE_ROWS / panel.rows
    )
    parts = list(panel.map(survey, ["loan_id", "age", "event", *names, *required]))
    fit = replace(fit, inputs=summarise_inputs([values for _, values in parts]))
    fit = with_missing_values(fit, (missing for missing, _ in parts))
    fit = with_definitions(fit, panel)
    clusters = names_in("cluster", fit.options.get("cluster") or ())
    return without_confined_errors(fit, panel, required, clusters)


def _survey(
    names: Sequence[str],
    required: Sequence[str],
    weights: str | None,
    share: float,
    rows: pd.DataFrame,
) -> tuple[MissingValues, dict[str, FittedValues]]:
    missing, complete = MissingValues.of(
        rows, required, rows["event"].to_numpy(), rows["age"].to_numpy()
    )
    weight = weights_of(rows, weights)
    weight = np.nan_to_num(weight) if weights else weight
    return missing, fitted_values(rows, names, complete, weight, share)


def likelihood_of(
    blocks: Kept[Block, Any], derivatives: Callable[[FloatArray, Block], Derivatives]
) -> Callable[[FloatArray], Derivatives]:
    """The whole sample's log-likelihood and derivatives, from those of one block."""
    return lambda theta: add_derivatives(blocks.map(partial(derivatives, theta)))


def likelihood_statistics(value: float, parameters: int, loans: int) -> dict[str, float]:
    """The log-likelihood and the information criteria. BIC counts loans, not rows."""
    return {
        "log_likelihood": float(value),
        "parameters": parameters,
        "aic": float(2 * parameters - 2 * value),
        "bic": float(math.log(loans) * parameters - 2 * value),
    }


def sum_over(blocks: Kept[Block, Any], function: Callable[[Block], np.ndarray]) -> np.ndarray:
    """The sum of an array that each block gives."""
    return sum(blocks.map(function), np.zeros(1, dtype=int))


def add_left_out(counts: Iterable[Mapping[str, int]]) -> dict[str, int]:
    """The partitions' loans left out, by reason."""
    total: Counter[str] = Counter()
    for own in counts:
        total.update(own)
    return dict(sorted((+total).items()))


def no_usable_rows(left_out: Iterable[str]) -> InputError:
    """The refusal of a fit whose every loan was left out, for these reasons or else held out."""
    lacks = " or ".join(left_out) or "is held out"
    return InputError(f"No usable rows: every loan {lacks}. Supply that, or change the model.")


def as_plain_data(value: Any) -> Any:
    """Arguments as JSON would return them."""
    if isinstance(value, Mapping):
        return {name: as_plain_data(item) for name, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [as_plain_data(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value
