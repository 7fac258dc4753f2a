"""What follows from a Fine-Gray fit: cumulative incidence, and nothing that needs a hazard of exit.

Such a fit has no `ages` and so no `causes`, which keeps it from all code for cause-specific models.
"""

from warnings import warn

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_frame, check_whole
from hazards.data.partitions import unique
from hazards.data.rows import has_values, require_columns
from hazards.errors import DataWarning, InputError
from hazards.formulas.design import required_by
from hazards.results.estimates import Estimates
from hazards.results.prediction import OUT_OF_RANGE, term_rows, where_of, with_variables
from hazards.results.stability import compare_inputs, tally_inputs
from hazards.results.strata import strata_of, stratum_codes

FINE_GRAY = "fine_gray"
BASELINES = "subdistribution_baselines"
"""The key in a fit's `details`. `log_hazard` is missing at an age with no event."""
BASELINE_COLUMNS = ["equation", "stratum", "age", "log_hazard", "events"]
TOO_OLD = "is older than any loan that the fit saw"
UNSEEN_STRATUM = "is in a stratum that the fit never saw"


def why_not(wanted: str) -> str:
    """Why a Fine-Gray model has no `wanted`, such as "projection"."""
    return (
        "A Fine-Gray model describes cumulative incidence from origination, and not a live loan's "
        f'chance of exit, so it has no {wanted}. Use estimator = "mle", "logit" or "cox", or take '
        "its incidence from predict_incidence or `hazards predict`."
    )


def check_cause_specific(model: object, wanted: str) -> None:
    """Refuse a Fine-Gray fit, or a study's section for one."""
    if getattr(model, "estimator", None) == FINE_GRAY:
        raise InputError(why_not(wanted))


def predict_incidence(fit: Estimates, loans: pd.DataFrame, age: int | None) -> pd.DataFrame:
    """See `Fit.predict_incidence`."""
    if fit.estimator != FINE_GRAY:
        raise InputError(
            f"This {fit.estimator} fit is no Fine-Gray model. The cumulative incidence of a hazard "
            "model depends on the market's path: project it."
        )
    rows = with_variables(fit, check_frame("loans", loans))
    if age is not None:
        check_whole("age", age, least=0)
        rows = rows.assign(age=age)
    require_columns(incidence_columns(fit), rows.columns, "The fitted model")
    ages = pd.to_numeric(rows["age"], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if not np.all(np.isfinite(ages) & (ages >= 0) & (ages == np.floor(ages))):
        raise InputError(f"The rows' age must be a whole number of {fit.period}s, from 0 up.")
    incidence, gaps = incidence_and_gaps(fit, rows.assign(age=ages))
    warnings = [f"{gap.sum():,} rows have no prediction: each {why}." for why, gap in gaps.items()]
    where = where_of(fit)
    if where and set(where.columns) <= set(rows) and (outside := np.sum(~where.met(rows))):
        warnings.append(
            f"{outside:,} rows do not meet the fit's where = `{where.condition}`. They are "
            "predicted as if they did."
        )
    for warning in [*warnings, *compare_inputs(fit.inputs, [tally_inputs(fit.inputs, rows)])[1]]:
        warn(warning, DataWarning, stacklevel=3)
    return pd.DataFrame(incidence.T, index=rows.index, columns=list(CAUSES))[list(fit.designs)]


def incidence_columns(fit: Estimates) -> list[str]:
    """What `incidence_and_gaps` reads."""
    covariates = [name for design in fit.designs.values() for name in design.columns]
    return unique(["age", *covariates, *strata_of(fit)])


def incidence_and_gaps(
    fit: Estimates, rows: pd.DataFrame
) -> tuple[FloatArray, dict[str, BoolArray]]:
    """By cause, each row's chance of that exit by its age; and why some rows have none.

        F(age) = 1 - product over t <= age of (1 - h[stratum, t] exp(x'b))

    With no terms this is the Aalen-Johansen estimate. A factor is never taken below zero.
    """
    table = fit.details[BASELINES]
    line_strata, names = pd.factorize(table["stratum"])
    stratum, age = stratum_codes(rows, strata_of(fit), names.tolist()), rows["age"].to_numpy()
    oldest = table["age"].groupby(line_strata).max().to_numpy()
    usable, gaps = np.ones(len(rows), dtype=bool), dict[str, BoolArray]()

    def leave_out(why: str, chosen: BoolArray) -> None:
        if (chosen := chosen & usable).any():
            gaps[why], usable[chosen] = gaps.get(why, False) | chosen, False

    for name in unique([*required_by(fit.designs), *strata_of(fit)]):
        leave_out(f"lacks {name}", ~has_values([name], rows))
    for design in fit.designs.values() if usable.any() else ():
        accepted = usable.copy()
        accepted[usable] = design.accepts(rows[usable])
        leave_out(OUT_OF_RANGE, ~accepted)
    leave_out(UNSEEN_STRATUM, stratum < 0)
    leave_out(TOO_OLD + " in its stratum" * bool(strata_of(fit)), age > oldest[stratum])

    incidence = np.full((2, len(rows)), np.nan)
    estimates, stratum, age = fit.parameters["estimate"].to_numpy(), stratum[usable], age[usable]
    for cause, design in fit.designs.items() if usable.any() else ():
        index = design.matrix(rows[usable]) @ estimates[term_rows(fit, cause)]
        lines = ((table["equation"] == cause) & table["log_hazard"].notna()).to_numpy()
        log_hazards = np.full((oldest.max() + 1, len(names)), -np.inf)
        log_hazards[table["age"][lines], line_strata[lines]] = table["log_hazard"][lines]
        spared = np.ones(len(index))
        for t in np.unique(table["age"][lines]):
            hazard = np.exp(np.minimum(log_hazards[t, stratum] + index, 0))
            spared *= 1 - hazard * (age >= t)
        incidence[CAUSES.index(cause), usable] = 1 - spared
    return incidence, gaps
