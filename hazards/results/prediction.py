"""A fitted model's probabilities of prepayment and default in each loan-quarter."""

from collections.abc import Mapping, Sequence
from warnings import warn

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates.payment_states import STATE
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_frame
from hazards.data.partitions import Partition, unique
from hazards.data.rows import loan_starts, require_columns, weights_of, with_unobserved_ages
from hazards.errors import DataWarning, InputError, listing
from hazards.formulas.conditions import Where
from hazards.formulas.design import Design, required_by
from hazards.formulas.variables import Variables
from hazards.results.absorbed import EFFECTS, absorbed_effects, unseen_levels
from hazards.results.estimates import OMITTED, ZERO_HAZARD, Estimates
from hazards.results.multistate import opening_states, states_of, transition_probabilities
from hazards.results.stability import compare_inputs, tally_inputs
from hazards.results.strata import strata_of, stratum_effects, unseen_strata
from hazards.results.trees import exit_probabilities

OUT_OF_RANGE = "has a category, or a value beyond a spline's bounds, that the fit never saw"
_WIDEST_LOG_HAZARD = 300


def predict(fit: Estimates, panel: pd.DataFrame, before_entry: pd.DataFrame | None) -> pd.DataFrame:
    """See `Fit.predict`."""
    if not fit.causes:
        raise InputError(f"This {fit.estimator} fit is no hazard model, so it predicts no exits.")
    panel = with_variables(fit, check_frame("panel", panel))
    if before_entry is not None:
        before_entry = with_variables(fit, check_frame("before_entry", before_entry))
    columns = unique(["age", *covariates_of(fit), *(["loan_id"] if has_types(fit) else [])])
    columns += [STATE] * fit.has_states
    require_columns(columns, panel.columns, "The fitted model")
    columns = unique([*columns, *(name for name in _read_with_age(fit) if name in panel)])
    age = pd.to_numeric(panel["age"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.all(np.isfinite(age) & (age >= 0) & (age == np.floor(age))):
        raise InputError("The panel's age must be a whole number of quarters, from 0 up.")
    rows, order = panel[columns].assign(age=age), np.arange(len(panel))
    if has_types(fit):
        loan = pd.factorize(rows["loan_id"])[0]
        order = np.lexsort((age, loan))
        if np.any(loan < 0) or np.any((np.diff(loan[order]) == 0) & (np.diff(age[order]) == 0)):
            raise InputError("Give every row a loan_id, and each loan one row per age.")
        rows = rows.iloc[order]
    if fit.has_states:
        _check_states(fit, rows)
        states = states_of(fit)
        ends = move_probabilities(fit, rows, _complete(fit, rows))
        predicted = np.roll(ends, len(CAUSES), axis=0)
    else:
        states, predicted = [], np.empty((2, len(rows)))
        predicted[:, order] = _probabilities(fit, rows, _complete(fit, rows), before_entry)
    counts = {name: int(unseen.sum()) for name, unseen in unseen_rows(fit, rows).items()}
    _, suspect = compare_inputs(fit.inputs, [tally_inputs(fit.inputs, rows)])
    for warning in [*unseen_warnings(counts, "rows"), *_outside_warnings(fit, panel), *suspect]:
        warn(warning, DataWarning, stacklevel=3)
    return pd.DataFrame(predicted.T, panel.index, [*CAUSES, *states])[[*fit.causes, *states]]


def stability(fit: Estimates, panel: pd.DataFrame) -> pd.DataFrame:
    """See `Fit.stability`."""
    if not fit.inputs and (covariates_of(fit) or not fit.causes):
        raise InputError(
            "This fit keeps no summary of its inputs: it is no hazard model, or an earlier release "
            "saved it. Fit a hazard model again."
        )
    panel = with_variables(fit, check_frame("panel", panel))
    require_columns(fit.inputs, panel.columns, "The fitted model")
    weights = fit.options.get("weights")
    weight = np.nan_to_num(weights_of(panel, weights if weights in panel else None))
    return compare_inputs(fit.inputs, [tally_inputs(fit.inputs, panel, weight)])[0]


def predict_partition(
    fit: Estimates, partition: Partition, columns: Sequence[str]
) -> tuple[pd.DataFrame, FloatArray, dict[str, BoolArray]]:
    """The rows with these columns, each cause's probabilities, and why some rows have none."""
    needed = unique(["loan_id", "age", *covariates_of(fit), *_read_with_age(fit)])
    of_states = [STATE] * fit.has_states
    rows = partition.read(unique([*needed, *of_states, *columns]))
    gaps, usable = {}, np.ones(len(rows), dtype=bool)
    for name in [*required_of(fit), *of_states]:
        gaps[f"lacks {name}"] = rows[name].isna().to_numpy() & usable
        usable &= ~gaps[f"lacks {name}"]
    accepted = _accepted(fit.designs, _at_fitted_ages(fit, rows), usable)
    if fit.has_states:
        accepted &= opening_states(fit, rows) >= 0
    gaps[OUT_OF_RANGE] = usable & ~accepted
    earlier = partition.read_before_entry(needed) if has_types(fit) else None
    predicted = _probabilities(fit, rows, accepted, earlier)
    return rows, predicted, {reason: gap for reason, gap in gaps.items() if gap.any()}


def move_probabilities(
    fit: Estimates, rows: pd.DataFrame, usable: BoolArray, origins: IntArray | None = None
) -> FloatArray:
    """A multistate model's chances of each state and then each exit, as (destinations, rows).

    The rows begin in their `payment_state`, or else at these positions among the fit's states.
    """
    origins = opening_states(fit, rows) if origins is None else origins
    return transition_probabilities(fit, _at_fitted_ages(fit, rows), np.where(usable, origins, -1))


def _check_states(fit: Estimates, rows: pd.DataFrame) -> None:
    unseen = rows[STATE][rows[STATE].notna() & (opening_states(fit, rows) < 0)]
    if len(unseen):
        raise InputError(
            f"{STATE} takes the value {listing(unseen.unique())}, which the fitted model never "
            f"saw. It knows {listing(states_of(fit))}."
        )


def with_variables(fit: Estimates, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with those of the model's variables that they lack."""
    found = Variables(fit.variables).compute(rows, covariates_of(fit)) if fit.variables else {}
    return rows.assign(**found) if found else rows


def where_of(fit: Estimates) -> Where | None:
    """The condition that chose the fit's rows, if any."""
    condition = fit.options.get("where")
    return None if condition is None else Where(condition)


def unseen_rows(fit: Estimates, rows: pd.DataFrame) -> dict[str, BoolArray]:
    """For the strata, or each absorbed column, any rows whose level the fit never saw."""
    if strata_of(fit):
        return unseen_strata(fit, rows)
    return unseen_levels(fit.details[EFFECTS], rows) if fit.absorbed else {}


def unseen_warnings(counts: Mapping[str, int], unit: str) -> list[str]:
    """A warning for each absorbed column, from its count of rows or loans in unseen levels."""
    return [
        f"{count:,} {unit} have a {name} that the fit never saw, and take the average."
        for name, count in sorted(counts.items())
        if count
    ]


def cumulative_hazards(
    fit: Estimates, rows: pd.DataFrame, before_entry: pd.DataFrame | None
) -> FloatArray:
    """Each loan's two hazards summed from age 1 to its last row, as (loans, 2).

    They are all that a loan's past says about its borrower's type: with `H` these sums, the
    posterior of type `k` is proportional to `share[k] exp(-exp(location[k]) @ H)`. They are NaN for
    a loan with no usable row.
    """
    hazards, earlier = _hazards_and_sums(fit, rows, accepted_rows(fit, rows), before_entry)
    return (hazards + earlier)[:, loan_starts(rows["loan_id"])[1:] - 1].T


def accepted_rows(fit: Estimates, rows: pd.DataFrame) -> BoolArray:
    """Which rows have every covariate, with values that the fit can use."""
    return _accepted(fit.designs, _at_fitted_ages(fit, rows), _complete(fit, rows))


def match_earlier(
    designs: Mapping[str, Design], earlier: pd.DataFrame | None, ids: pd.Series, unseen: IntArray
) -> tuple[pd.DataFrame, IntArray, IntArray]:
    """The rows of `earlier` that can stand for the quarters before these loans' entry.

    `unseen` counts each loan's quarters before entry. A row must be one of those, and have values
    that the designs can use. Returns the rows, each one's place in `ids`, and its age less 1.
    """
    covariates = unique([column for design in designs.values() for column in design.columns])
    if earlier is None or not set(covariates) <= set(earlier):
        nowhere = np.empty(0, dtype=np.int64)
        return pd.DataFrame(), nowhere, nowhere
    require_columns(["loan_id", "age"], earlier.columns, "before_entry")
    loans = pd.Index(ids.to_numpy(dtype=object))
    owner = loans.get_indexer(earlier["loan_id"].to_numpy(dtype=object))
    ages = earlier["age"].to_numpy().astype(np.int64)
    wanted = (owner >= 0) & (ages >= 1) & (ages <= unseen[owner])
    complete = earlier[required_by(designs)].notna().all(axis=1).to_numpy()
    usable = _accepted(designs, earlier, wanted & complete)
    return earlier[usable], owner[usable], ages[usable] - 1


def age_effect_rows(fit: Estimates, cause: str, age: IntArray) -> IntArray:
    """The row of `fit.parameters` with each age's effect.

    An age with no effect of its own takes the next older one's; trailing ages take the last.
    """
    ages, positions = np.array(sorted(fit.ages[cause].items())).T
    return positions[np.searchsorted(ages, np.arange(ages[-1] + 1))].take(age, mode="clip")


def term_rows(fit: Estimates, cause: str) -> IntArray:
    """The row of `fit.parameters` that multiplies each column of a cause's design."""
    table = fit.parameters
    labels = enumerate(zip(table["kind"], table["equation"], table["term"], strict=True))
    kinds = ("coefficient", ZERO_HAZARD, OMITTED)
    rows = {term: row for row, (kind, own, term) in labels if kind in kinds and own == cause}
    return np.array([rows[term] for term in fit.designs[cause].terms], dtype=np.int64)


def type_rows(fit: Estimates) -> tuple[IntArray, IntArray]:
    """The rows of `fit.parameters` with each type's share, and with its location by cause."""
    labels = fit.parameters[["kind", "equation", "term"]].itertuples(index=False, name=None)
    rows = {label: row for row, label in enumerate(labels)}
    names = sorted(term for kind, _, term in rows if kind == "share")
    locations = [[rows["location", cause, name] for cause in CAUSES] for name in names]
    return (
        np.array([rows["share", "", name] for name in names], dtype=np.int64),
        np.array(locations, dtype=np.int64).reshape(-1, 2),
    )


def covariates_of(fit: Estimates) -> list[str]:
    columns = [column for design in fit.designs.values() for column in design.columns]
    return unique([*columns, *fit.absorbed, *strata_of(fit)])


def required_of(fit: Estimates) -> list[str]:
    """The covariates without which a row has no prediction."""
    return unique([*required_by(fit.designs), *fit.absorbed, *strata_of(fit)])


def has_types(fit: Estimates) -> bool:
    return bool((fit.parameters["kind"] == "share").any())


def _outside_warnings(fit: Estimates, panel: pd.DataFrame) -> list[str]:
    where = where_of(fit)
    if where is None or not set(where.columns) <= set(panel.columns):
        return []
    outside = int(np.sum(~where.met(panel)))
    warning = (
        f"{outside:,} rows do not meet the fit's where = `{where.condition}`. They are predicted "
        "as if they did."
    )
    return [warning] if outside else []


def variables_at_fitted_ages(fit: Estimates, rows: pd.DataFrame) -> pd.DataFrame:
    """Beyond the ages fitted, `age` stops in the model's variables as it does in its formulas."""
    inputs = _read_with_age(fit)
    if fit.trees or not inputs or not set(inputs) <= set(rows.columns):
        return rows
    ages = rows["age"].clip(fit.youngest_age, fit.oldest_age)
    if ages.equals(rows["age"]):
        return rows
    return rows.assign(**Variables(fit.variables).only(covariates_of(fit)).at_ages(rows, ages))


def _read_with_age(fit: Estimates) -> list[str]:
    """What the model's variables of age are made from."""
    if not fit.variables:
        return []
    defined = Variables(fit.variables).only(covariates_of(fit))
    return defined.sources(defined.of_age, given=defined.inputs.keys() - defined.of_age)


def _at_fitted_ages(fit: Estimates, rows: pd.DataFrame) -> pd.DataFrame:
    """Beyond the ages fitted, `age` stops in the formulas as it does in the baseline."""
    rows = variables_at_fitted_ages(fit, rows)
    if fit.trees or "age" not in covariates_of(fit):
        return rows
    return rows.assign(age=rows["age"].clip(fit.youngest_age, fit.oldest_age))


def _complete(fit: Estimates, rows: pd.DataFrame) -> BoolArray:
    return np.array(rows[required_of(fit)].notna().all(axis=1), dtype=bool)


def _accepted(designs: Mapping[str, Design], rows: pd.DataFrame, complete: BoolArray) -> BoolArray:
    accepted = complete.copy()
    for design in designs.values():
        if (design.levels or design.transforms) and accepted.any():
            own = rows if accepted.all() else rows.loc[accepted, design.columns]
            accepted[accepted] = design.accepts(own)
    return accepted


def _probabilities(
    fit: Estimates, rows: pd.DataFrame, usable: BoolArray, before_entry: pd.DataFrame | None
) -> FloatArray:
    """One row for each cause. With types, `rows` lie loan after loan and age after age."""
    if rows.empty:
        return np.empty((2, 0))
    if fit.has_states:
        return move_probabilities(fit, rows, usable)[-len(CAUSES) :]
    if fit.trees:
        known = np.full((2, len(rows)), np.nan)
        known[:, usable] = exit_probabilities(fit.trees, fit.designs, rows[usable])
        return known
    if not has_types(fit):
        age = rows["age"].to_numpy().astype(np.int64)
        hazards = _hazards(fit, age, _covariate_effects(fit, rows, usable))
        if fit.estimator == "logit":  # they are odds
            return hazards / (1 + hazards.sum(axis=0))
        if fit.estimator == "spe":  # its hazards are the probabilities, and nothing bounds them
            return hazards / np.maximum(hazards.sum(axis=0), 1)
        return _exits(hazards)

    estimates, (share_rows, location_rows) = fit.parameters["estimate"].to_numpy(), type_rows(fit)
    shares, scales = estimates[share_rows], np.exp(estimates[location_rows])
    hazards, survived = _hazards_and_sums(fit, rows, usable, before_entry)
    hazards[:, ~usable] = np.nan
    with np.errstate(divide="ignore"):
        weights = special.softmax(np.log(shares)[:, None] - scales @ survived, axis=0)
    exits = (w * _exits(scale[:, None] * hazards) for w, scale in zip(weights, scales, strict=True))
    return sum(exits, np.zeros_like(hazards))


def _covariate_effects(fit: Estimates, rows: pd.DataFrame, usable: BoolArray) -> FloatArray:
    effects = np.full((2, len(rows)), np.nan)
    if usable.any():
        rows = _at_fitted_ages(fit, rows if usable.all() else rows[usable])
        estimates = fit.parameters["estimate"].to_numpy()
        effects[:, usable] = absorbed_effects(fit.details[EFFECTS], rows) if fit.absorbed else 0
        if strata_of(fit):
            effects[:, usable] += stratum_effects(fit, rows)
        for cause in fit.causes:
            terms = zip(term_rows(fit, cause), fit.designs[cause].arrays(rows), strict=True)
            effects[CAUSES.index(cause), usable] += sum(estimates[row] * x for row, x in terms)
    return effects


def _hazards(fit: Estimates, age: IntArray, effects: FloatArray) -> FloatArray:
    estimates = fit.parameters["estimate"].to_numpy()
    baselines = np.full((2, len(age)), -np.inf)  # a cause that is not modelled has no hazard
    for cause in fit.causes:
        baselines[CAUSES.index(cause)] = estimates[age_effect_rows(fit, cause, age)]
    return np.exp(np.clip(effects + baselines, -_WIDEST_LOG_HAZARD, _WIDEST_LOG_HAZARD))


def _exits(hazards: FloatArray) -> FloatArray:
    """Hazards `h`, (2, rows), with total `t`, as probabilities: `h / t * (1 - exp(-t))`."""
    total = hazards.sum(axis=0)
    return np.minimum(hazards / total * -np.expm1(-total), 1)


def _hazards_and_sums(
    fit: Estimates, rows: pd.DataFrame, usable: BoolArray, earlier: pd.DataFrame | None
) -> tuple[FloatArray, FloatArray]:
    """Each row's hazards, and their sums over all the loan's earlier ages, as (causes, rows).

    As in the fit, the last usable row stands in for an age without one, or else the first.
    """
    starts, age = loan_starts(rows["loan_id"]), rows["age"].to_numpy().astype(np.int64)
    every_age, source, places = with_unobserved_ages(age, starts)
    loan = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    if not usable.all():
        own = pd.Series(np.arange(len(rows))).where(usable)
        nearest = own.groupby(loan).ffill().groupby(loan).bfill()
        source = nearest.fillna(own.index.to_series()).to_numpy(dtype=np.int64)[source]
    if "age" in covariates_of(fit):
        effects = _covariate_effects(fit, rows.iloc[source].assign(age=every_age), usable[source])
    else:
        effects = _covariate_effects(fit, rows, usable)[:, source]

    unseen = np.maximum(age[starts[:-1]] - 1, 0)
    first = places[starts[:-1]] - unseen
    if unseen.any():
        ids = rows["loan_id"].iloc[starts[:-1]]
        known, owner, offset = match_earlier(fit.designs, earlier, ids, unseen)
        everyone = np.ones(len(known), dtype=bool)
        effects[:, first[owner] + offset] = _covariate_effects(fit, known, everyone)

    hazards = _hazards(fit, every_age, effects)
    faced = np.roll(hazards, 1, axis=1)
    faced[:, first] = 0
    survived = pd.DataFrame(faced.T).groupby(loan[source]).cumsum(skipna=False).to_numpy().T
    return hazards[:, places], survived[:, places]
