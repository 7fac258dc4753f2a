"""Cause-specific Cox regressions on the loan-quarters, with Efron's rule for ties."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Workers
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_whole
from hazards.data.partitions import FramePartition, PartitionedPanel
from hazards.data.rows import complete_rows, loan_draws, loan_starts, stack
from hazards.errors import InputError, listing
from hazards.estimators.options import CoxOptions
from hazards.estimators.spe.sampling import NOT_DRAWN
from hazards.fitting.ages import age_notes, check_ages, pool_ages, pool_name, weight_of_one_loan
from hazards.fitting.driver import Sample, add_left_out, fit_hazards
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import NEVER, check_rank, explained_by, levels_without_events
from hazards.fitting.newton import NotConvergedError
from hazards.formulas.design import formula_columns
from hazards.formulas.parsing import required_columns
from hazards.results.estimates import ZERO_HAZARD

_BINS = 1 << 18
# lifelines' default first step of 0.95 diverges on mortgage panels.
_NEWTON = {"step_size": 0.25, "precision": 1e-11, "max_steps": 100}
# The most that one more Newton step may move any row's log hazard through one term.
_SETTLED = 1e-2


@dataclass(frozen=True)
class _Equation:
    """The slopes and then the baselines, and each age's place among the baselines."""

    estimates: FloatArray
    cov: FloatArray
    baselines: list[str]
    places: dict[int, int]
    log_likelihood: float
    notes: list[str]


def fit_cox(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str | None = None,
    default: str | None = None,
    max_rows: int = 1_000_000,
    seed: int = 0,
    holdout: float | str | None = None,
    where: str | None = None,
) -> Fit:
    """Maximise each cause's partial likelihood, with the other exit as censoring.

    A loan is at risk at the ages for which it has rows, so late entry needs nothing more. lifelines
    works in memory: above `max_rows`, whole loans are drawn with `seed`, and `notes` says so.
    `panel`, the formulas, `holdout` and `where` are as in `fit_mle`.
    """
    options = CoxOptions.of(locals())
    check_whole("seed", seed, least=0)
    return fit_hazards(partial(_solve, options.max_rows), panel, options, seed)


def _solve(max_rows: int, sample: Sample) -> Fit:
    empty = sample.learn()
    designs = empty.designs
    rows, left_out = _draw(sample.rows, list(sample.formulas.values()), max_rows, sample.seed)
    age, event = rows["age"].to_numpy(dtype=int), rows["event"].to_numpy()
    loans = len(loan_starts(rows["loan_id"])) - 1
    check_ages(len(np.unique(age[event > 0])))
    drawn = PartitionedPanel((*rows.columns,), (FramePartition(rows, None),), len(rows), Workers(1))

    labels: list[tuple[str, str, str]] = []
    equations, ages = [], {}
    for cause, design in designs.items():
        code = CAUSES.index(cause) + 1
        if not np.any(event == code):
            remedy = "Raise max_rows" if NOT_DRAWN in left_out else "Supply loans that do"
            raise InputError(f"None of the {loans:,} loans used ends in a {cause} event. {remedy}.")
        zero = np.array([term in empty.terms[cause] for term in design.terms], dtype=bool)
        with explained_by(partial(levels_without_events, drawn, empty)):
            equation = _fit_beside_empty_levels(
                design.matrix(rows), age, event == code, design.terms, cause, zero
            )
        kinds = np.where(zero, ZERO_HAZARD, "coefficient").tolist()
        labels += [(kind, cause, term) for kind, term in zip(kinds, design.terms, strict=True)]
        ages[cause] = {value: len(labels) + place for value, place in equation.places.items()}
        labels += [("baseline", cause, name) for name in equation.baselines]
        equations.append(equation)
    notes = []
    if NOT_DRAWN in left_out:
        notes.append(
            f"Fitted on a random {loans:,} of {loans + left_out[NOT_DRAWN]:,} loans, "
            f"to stay within max_rows = {max_rows:,}."
        )
    return Fit(
        estimator="cox",
        covariance="unadjusted",
        parameters=parameter_table(labels, np.concatenate([one.estimates for one in equations])),
        joint_cov=linalg.block_diag(*(one.cov for one in equations)),
        designs=designs,
        ages=ages,
        statistics={
            "loans": loans,
            "rows": len(rows),
            "prepayments": int(np.sum(event == 1)),
            "defaults": int(np.sum(event == 2)),
            **{
                f"partial_log_likelihood_{cause}": equation.log_likelihood
                for cause, equation in zip(designs, equations, strict=True)
            },
        },
        left_out=left_out,
        notes=(*notes, *empty.notes, *(note for one in equations for note in one.notes)),
    )


def _draw(
    panel: PartitionedPanel, formulas: Sequence[str], max_rows: int, seed: int
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The complete loans with the lowest draws that fit in `max_rows`, and the rest by reason."""
    covariates, required = formula_columns(*formulas), required_columns(*formulas)
    bins = _BINS
    if panel.rows > max_rows:
        sizes = sum(panel.map(partial(_rows_by_bin, required, seed), ["loan_id", *required]))
        bins = int(np.searchsorted(np.cumsum(sizes), max_rows, side="right"))
    take = partial(_take, required, seed, bins)
    parts = list(panel.map(take, ["loan_id", "age", "event", *covariates]))
    rows = stack([rows for rows, _ in parts])
    left_out = add_left_out(counts for _, counts in parts)
    if rows.empty and NOT_DRAWN in left_out:
        raise InputError(f"max_rows is {max_rows:,}, which leaves no loan. Raise it.")
    if rows.empty:
        raise InputError(
            f"No loan has all of {', '.join(required)}. Supply them, or shorten the formulas."
        )
    return rows, left_out


def _bins(rows: pd.DataFrame, seed: int) -> tuple[IntArray, IntArray]:
    """Each loan's draw as a whole number, and its number of rows."""
    starts = loan_starts(rows["loan_id"])
    draws = loan_draws(rows["loan_id"].iloc[starts[:-1]], seed, "cox")
    return (draws * _BINS).astype(int), np.diff(starts)


def _rows_by_bin(covariates: Sequence[str], seed: int, rows: pd.DataFrame) -> np.ndarray:
    return np.bincount(*_bins(complete_rows(rows, covariates)[0], seed), _BINS)


def _take(
    covariates: Sequence[str], seed: int, bins: int, rows: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, int]]:
    rows, left_out = complete_rows(rows, covariates)
    draws, lengths = _bins(rows, seed)
    drawn = draws < bins
    return rows[np.repeat(drawn, lengths)], {**left_out, NOT_DRAWN: int(np.sum(~drawn))}


def _fit_beside_empty_levels(
    x: FloatArray,
    age: IntArray,
    exits: BoolArray,
    terms: Sequence[str],
    cause: str,
    zero: BoolArray,
) -> _Equation:
    """The rows of the levels whose columns are marked `zero` are not at risk of this cause."""
    if not zero.any():
        return _fit_cause(x, age, exits, terms, cause)
    at_risk = ~x[:, zero].any(axis=1)
    others = [term for term, empty in zip(terms, zero, strict=True) if not empty]
    fitted = _fit_cause(x[np.ix_(at_risk, ~zero)], age[at_risk], exits[at_risk], others, cause)
    free = np.pad(~zero, (0, len(fitted.baselines)), constant_values=True)
    estimates, cov = np.full(len(free), NEVER), np.zeros((len(free), len(free)))
    estimates[free], cov[np.ix_(free, free)] = fitted.estimates, fitted.cov
    return replace(fitted, estimates=estimates, cov=cov)


def _fit_cause(
    x: FloatArray, age: IntArray, exits: BoolArray, terms: Sequence[str], cause: str
) -> _Equation:
    """One cause's slopes and baselines, from `x`, (rows, terms), and `age` and `exits`, (rows,).

    With `_efron`'s totals, the partial log-likelihood is `sum(x b over the exits) - sum(ln total)`,
    and a pool of ages has the baseline hazard `sum(1 / total)`.
    """
    at_risk, events = np.bincount(age), np.bincount(age, exits).astype(float)
    slopes, cov = np.zeros(0), np.zeros((0, 0))
    if terms:
        # An age with no event, or with one loan at risk, adds nothing to the partial likelihood.
        telling = ((events > 0) & (at_risk > 1))[age]
        if not telling.any():
            raise InputError(
                f"No {cause} event has another loan at risk beside it. Use more loans."
            )
        _check_terms(x[telling], age[telling], exits[telling], terms, cause)
        slopes, cov = _maximise(x[telling], age[telling], exits[telling], terms, cause)

    seen = np.flatnonzero(at_risk)
    unit = weight_of_one_loan(events[seen], lightest=1, heaviest=1)
    places = pool_ages(events / unit, at_risk / unit)
    centre = x.mean(axis=0)
    x = x - centre
    score, log_likelihood = np.zeros(len(terms)), 0.0
    effects, variances, gradients = [], [], []
    with np.errstate(all="ignore"):
        risk = np.exp(x @ slopes)
        for own in pd.Series(age).groupby(age).indices.values():
            tied = own[exits[own]]
            totals, means = _efron(x, risk, own, tied)
            score += x[tied].sum(axis=0) - means.sum(axis=0)
            log_likelihood += float(np.sum(x[tied] @ slopes) - np.log(totals).sum())
        for _, pooled in sorted(pd.Series(age).groupby(places[age]).indices.items()):
            totals, means = _efron(x, risk, pooled, pooled[exits[pooled]])
            hazard = np.sum(1 / totals)
            effects.append(np.log(hazard) - centre @ slopes)
            variances.append(np.sum(totals**-2.0) / hazard**2)
            gradients.append(-(1 / totals) @ means / hazard - centre)
    # lifelines stops when the likelihood is flat, which it also is on the way to infinity.
    settled = np.abs(cov @ score) * np.ptp(x, axis=0) < _SETTLED
    if not settled.all():
        raise _not_converged([terms[k] for k in np.flatnonzero(~settled).tolist()], cause)

    through_slopes = np.vstack([np.eye(len(terms)), np.array(gradients)])
    return _Equation(
        estimates=np.concatenate([slopes, effects]),
        cov=through_slopes @ cov @ through_slopes.T + np.diag([0.0] * len(terms) + variances),
        baselines=[pool_name(seen[places[seen] == place]) for place in range(len(effects))],
        places={int(value): int(places[value]) for value in seen},
        log_likelihood=log_likelihood,
        notes=age_notes(cause, events[seen], places[seen]),
    )


def _efron(
    x: FloatArray, risk: FloatArray, at_risk: IntArray, tied: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Efron's risk sets, as each of the `d` tied loans leaves: `j / d` of their risk is gone.

        total[j] = sum(risk[at_risk]) - j / d * sum(risk[tied])

    `x` is (rows, terms) and `risk` is `exp(x b)`. Returns the totals, (d,), and the terms' means
    weighted by the same risks, (d, terms).
    """
    gone = np.arange(len(tied)) / len(tied)
    totals = risk[at_risk].sum() - gone * risk[tied].sum()
    sums = risk[at_risk] @ x[at_risk] - np.outer(gone, risk[tied] @ x[tied])
    return totals, sums / totals[:, None]


def _check_terms(
    x: FloatArray, age: IntArray, exits: BoolArray, terms: Sequence[str], cause: str
) -> None:
    by_age = pd.DataFrame(x).groupby(age)
    within = x - by_age.transform("mean").to_numpy()
    check_rank(within.T @ within, (x**2).sum(axis=0), terms, cause)
    for end, extremes in (("lowest", by_age.min()), ("highest", by_age.max())):
        separates = (x[exits] == extremes.loc[age[exits]].to_numpy()).all(axis=0)
        if separates.any():
            raise NotConvergedError(
                f"The term {terms[separates.argmax()]} in the {cause} formula has no finite "
                f"coefficient: every {cause} event has its {end} value at that age. "
                "Remove it, or merge its category with another."
            )


def _maximise(
    x: FloatArray, age: IntArray, exits: BoolArray, terms: Sequence[str], cause: str
) -> tuple[FloatArray, FloatArray]:
    from lifelines import CoxTimeVaryingFitter  # takes a second to import
    from lifelines.exceptions import ConvergenceError

    # A row is at risk at one age only, so strata by age on a clock of one step give the same
    # likelihood, and spare lifelines a search of every row at every age.
    frame = pd.DataFrame(x / x.std(axis=0)).add_prefix("x")
    frame = frame.assign(start=0, stop=1, event=exits, age=age).sort_values("age", kind="stable")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the caller tests convergence itself
        try:
            fitted = CoxTimeVaryingFitter().fit(frame, "event", strata="age", fit_options=_NEWTON)
        except (ConvergenceError, np.linalg.LinAlgError) as error:
            raise _not_converged(terms, cause) from error
    scale = x.std(axis=0)
    cov = fitted.variance_matrix_.to_numpy() / np.outer(scale, scale)
    return fitted.params_.to_numpy() / scale, cov


def _not_converged(terms: Sequence[str], cause: str) -> InputError:
    return NotConvergedError(
        f"The Cox {cause} equation did not converge in {listing(terms, 12)}. Some of these may "
        "separate the loans that exit from the rest: remove one, or merge thin categories."
    )
