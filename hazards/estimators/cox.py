"""Cause-specific Cox regressions on every loan-quarter, with Efron's rule for ties."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_whole
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_draws, loan_starts, require_columns
from hazards.errors import InputError, listing
from hazards.estimators.efron import Efron, Pools, RiskSets, Scores, is_cause, row_weights
from hazards.estimators.mle.blocks import Specification
from hazards.estimators.mle.reported import add_slopes, uncentre
from hazards.estimators.options import CoxOptions
from hazards.estimators.risk_sets import (
    CONSTANT_ONLY,
    Counted,
    Regressors,
    Rows,
    Strata,
    check_events,
    counts_of,
    left_out_of,
    make_rows,
)
from hazards.estimators.spe.sampling import NOT_DRAWN
from hazards.fitting.ages import age_notes, check_ages, pool_ages, pool_name, weight_of_one_loan
from hazards.fitting.covariance import Covariance, clustered_covariance
from hazards.fitting.driver import Sample, add_left_out, fit_hazards, sum_over
from hazards.fitting.fit import Fit
from hazards.fitting.identification import explained_by, levels_without_events
from hazards.fitting.newton import Maximum
from hazards.fitting.recency import Recency
from hazards.fitting.reported import Reported
from hazards.results.strata import STRATA, STRATA_COLUMNS

_BINS = 1 << 18


@one_blas_thread
def fit_cox(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str | None = None,
    default: str | None = None,
    strata: str | Sequence[str] = (),
    absorb: str | Sequence[str] = (),
    covariance: Literal["unadjusted", "robust", "clustered"] | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    half_life: float | None = None,
    half_life_for: Literal["prepay", "default"] | None = None,
    max_rows: int | None = None,
    seed: int = 0,
    holdout: float | str | None = None,
    where: str | None = None,
) -> Fit:
    """Fit a Cox regression for each cause-specific hazard, with Efron's rule for ties.

    The other exit is censoring. A loan is at risk at the ages for which it has rows, so left
    truncation needs nothing more.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age`, the covariates, and `event`: 1 for
        a prepayment, 2 for a default, and otherwise 0.
    prepay, default : str, optional
        The formulas. Give one, or both.
    strata : str or list of str, optional
        Columns. Each combination of their values has a baseline hazard of its own.
    absorb : str or list of str, optional
        Further strata, so that a model written for `fit_mle` can be refitted as it is.
    covariance : {"unadjusted", "robust", "clustered"}, optional
        The standard errors: from the observed Hessian, robust by row, or clustered. By default they
        are clustered if `cluster`, `weights` or `half_life` is given, and otherwise unadjusted.
    cluster : str or list of str, optional
        The column to cluster by, or two for two-way clustering. By default clusters are loans.
    weights : str, optional
        A column with each loan's sampling weight, such as 10 where one loan in ten was kept.
    half_life : float, optional
        In quarters. A row's weight halves for every so many that it lies before the last.
    half_life_for : {"prepay", "default"}, optional
        The one equation that takes the half-life. By default both do.
    max_rows : int, optional
        Fit a sample of whole loans with at most so many rows.
    seed : int
        Seeds that sample, and the draw of a hold-out.
    holdout : float or str, optional
        A share of the loans, or a first quarter such as `"2015Q1"`, to keep for `validate`.
    where : str, optional
        A condition that the rows must meet, such as `"vintage >= 2005 and state != 'CA'"`.

    Returns
    -------
    Fit
        It predicts and validates. With both formulas and no strata it also projects.

    Examples
    --------
    >>> rows = pd.DataFrame({"loan_id": range(8), "age": 1, "pool": [*"aabbccdd"]})
    >>> rows = rows.assign(cash_out=[0, 1] * 4, event=[0, 2] * 3 + [2, 0])
    >>> fit = fit_cox(rows, default="cash_out", strata="pool")
    >>> float(np.exp(fit.params["default", "cash_out"]).round(6))  # three pairs against one
    3.0
    """
    options = CoxOptions.of(locals())
    check_whole("seed", seed, least=0)
    return fit_hazards(partial(_solve, options), panel, options, seed)


class _Counts(NamedTuple):
    """By stratum and age: the rows and their sampling weights. Then, with a last axis of causes:
    the exits, their sampling weights, and those with any half-life too."""

    rows: FloatArray
    at_risk: FloatArray
    exits: FloatArray
    sampled: FloatArray
    weighted: FloatArray


def _solve(options: CoxOptions, sample: Sample) -> Fit:
    panel = sample.rows
    require_columns(options.columns, panel.columns, "weights, half_life, cluster or strata")
    empty = sample.learn(options.columns)
    spec = Specification(
        designs=empty.designs,
        weights=options.weights,
        recency=Recency.of(panel, options.half_life),
        clusters=options.clusters,
        baseline=CONSTANT_ONLY,
    )
    undrawn: dict[str, int] = {}
    if options.max_rows is not None and panel.rows > options.max_rows:
        required = unique([*spec.required, *options.columns])
        panel, undrawn = _draw(panel, required, options.max_rows, sample.seed)
    strata, causes = Strata.of(panel, options.stratifying), list(map(CAUSES.index, spec.designs))
    recent = np.array([bool(spec.recency) and options.half_life_for in (None, c) for c in CAUSES])
    with panel.workers.keep(partial(make_rows, spec, strata, False), panel.partitions) as blocks:
        parts = blocks.summaries
        remedy = "Raise max_rows" if NOT_DRAWN in undrawn else "Supply loans that do"
        check_events(parts, list(spec.designs), remedy)
        regressors = Regressors.of(spec, parts, empty.terms)
        counts = _count(blocks, spec, strata, regressors, recent)
        sets = _risk_sets(regressors, counts, recent)
        strata.check_size(len(sets.exits) * regressors.size)
        exit_terms = sum_over(blocks, sets.exit_terms)
        with explained_by(partial(levels_without_events, panel, empty, options.columns)):
            top = regressors.maximum(partial(sets.evaluate, blocks, exit_terms), spec, strata)

        sums = sum_over(blocks, partial(sets.sums, top.point))
        units = {k: _weight_of_one_loan(parts, counts, k) for k in causes}
        pools = _pools(blocks, sets, top.point, counts, units)
        reported, pool_rows = _report(spec, regressors, top.point, pools, counts)
        scores = Scores.of(sets, top.point, sums, pools, causes)
        covariance = _covariance(options, blocks, scores, top, reported, pool_rows)
        efron, details = sets.efron(sums), {}
        if strata.columns:
            risks = sum_over(blocks, partial(_risks_by_stratum, sets, top.point))
            own_hazards = efron.first[0][sets.numbers]
            details[STRATA] = _strata_effects(strata, counts, units, risks, own_hazards, pools)

    statistics: dict[str, float] = {**counts_of(parts), **covariance.counts}
    likelihoods = sets.log_likelihoods(exit_terms, top.point, efron)
    statistics |= {f"partial_log_likelihood_{CAUSES[k]}": float(likelihoods[k]) for k in causes}
    statistics |= {"weighted": 1} if options.weights else {}
    notes = [*empty.notes, *([spec.recency.note] if spec.recency else [])]
    if options.half_life_for and len(causes) == 2:
        notes.append(f"The half-life serves the {options.half_life_for} equation alone.")
    if NOT_DRAWN in undrawn:
        loans, others = statistics["loans"], undrawn[NOT_DRAWN]
        sampled = f"Fitted on a random {loans:,} of {loans + others:,} loans"
        notes.insert(0, f"{sampled}, to stay within max_rows = {options.max_rows:,}.")
    if strata.columns:
        statistics["strata"] = int(counts.rows.any(axis=1).sum())
        notes.append(
            f"Each of the {statistics['strata']:,} strata of {listing(strata.columns)} has its own "
            "baseline. The one reported is that of all together."
        )
    reported.notes[:0] = notes
    return reported.fit(
        covariance,
        estimator="cox",
        designs=spec.designs,
        statistics=statistics,
        details=details,
        left_out=undrawn or left_out_of(parts),
    )


def _draw(
    panel: PartitionedPanel, required: Sequence[str], max_rows: int, seed: int
) -> tuple[PartitionedPanel, dict[str, int]]:
    """The usable loans with the lowest draws that fit in `max_rows`, and the rest by reason."""
    sizes, lacking = np.zeros((2, _BINS)), []
    for own, left_out in panel.map(partial(_by_bin, required, seed), ["loan_id", *required]):
        sizes += own
        lacking.append(left_out)
    bins = int(np.searchsorted(np.cumsum(sizes[0]), max_rows, side="right"))
    if not sizes.any():
        return panel, {}
    if not sizes[0, :bins].any():
        raise InputError(f"max_rows is {max_rows:,}, which leaves no loan. Raise it.")
    left_out = add_left_out([*lacking, {NOT_DRAWN: int(sizes[1, bins:].sum())}])
    return panel.select(partial(_is_drawn, seed, bins), ["loan_id"]), left_out


def _bins(rows: pd.DataFrame, seed: int) -> tuple[IntArray, IntArray]:
    """Each loan's draw as a whole number, and its number of rows."""
    starts = loan_starts(rows["loan_id"])
    draws = loan_draws(rows["loan_id"].iloc[starts[:-1]], seed, "cox")
    return (draws * _BINS).astype(int), np.diff(starts)


def _by_bin(
    required: Sequence[str], seed: int, rows: pd.DataFrame
) -> tuple[FloatArray, dict[str, int]]:
    """The complete rows and their loans with each draw, and the loans that have no such row."""
    rows, left_out = complete_rows(rows, required)
    draws, lengths = _bins(rows, seed)
    return np.array([np.bincount(draws, own, _BINS) for own in (lengths, None)]), left_out


def _is_drawn(seed: int, bins: int, rows: pd.DataFrame) -> BoolArray:
    draws, lengths = _bins(rows, seed)
    return np.repeat(draws < bins, lengths)


def _count(
    blocks: Kept[Rows, Counted],
    spec: Specification,
    strata: Strata,
    regressors: Regressors,
    recent: BoolArray,
) -> _Counts:
    """The exits of a cause that has no equation are not counted."""
    shape = len(strata.names), regressors.layout.exits.shape[1]
    strata.check_size(8 * shape[0] * shape[1])
    tables = sum_over(blocks, partial(_count_rows, shape, recent))
    is_modelled = np.array([cause in spec.designs for cause in CAUSES])
    by_cause = np.moveaxis(tables[2:].reshape(3, 2, *shape), 1, -1) * is_modelled
    counts = _Counts(*tables[:2], *by_cause)
    check_ages(int(counts.exits.any(axis=(0, 2)).sum()))
    for cause, design in spec.designs.items():
        if design.terms and not counts.exits[counts.rows > 1, CAUSES.index(cause)].any():
            remedy = "Use wider strata" if strata.columns else "Use more loans"
            raise InputError(f"No {cause} event has another loan at risk beside it. {remedy}.")
    return counts


def _count_rows(shape: tuple[int, int], recent: BoolArray, rows: Rows) -> FloatArray:
    keys, size = rows.stratum.astype(np.int64) * shape[1] + rows.age, shape[0] * shape[1]
    tables = [np.bincount(keys, own, size) for own in (None, rows.weights)]
    ended = np.flatnonzero(rows.event)
    exits = is_cause(rows.event[ended])
    for weights in (1.0, rows.weights[ended], row_weights(recent, rows)[:, ended]):
        tables += [np.bincount(keys[ended], own, size) for own in exits * weights]
    return np.array(tables, dtype=float).reshape(-1, *shape)


def _risk_sets(regressors: Regressors, counts: _Counts, recent: BoolArray) -> RiskSets:
    has_exit = counts.exits.any(axis=2)
    numbers = np.where(has_exit, np.cumsum(has_exit).reshape(has_exit.shape) - 1, has_exit.sum())
    exits, weight = (np.vstack([own[has_exit], [0, 0]]) for own in (counts.exits, counts.weighted))
    return RiskSets(regressors, numbers, exits, weight, recent)


def _weight_of_one_loan(parts: Sequence[Counted], counts: _Counts, k: int) -> float:
    lightest = min(part.summary.lightest for part in parts)
    heaviest = max(part.summary.heaviest for part in parts)
    events = counts.sampled[..., k].sum(axis=0)[counts.rows.any(axis=0)]
    return weight_of_one_loan(events, lightest, heaviest)


def _pools(
    blocks: Kept[Rows, Counted],
    sets: RiskSets,
    theta: FloatArray,
    counts: _Counts,
    units: dict[int, float],
) -> Pools:
    """Pool the sparse ages of each cause in `units`, and apply Efron's rule to each pool's rows."""
    regressors, at_risk = sets.regressors, counts.at_risk.sum(axis=0)
    exits, sampled, weighted = (own.sum(axis=0) for own in counts[2:])
    by_age = RiskSets(regressors, np.arange(len(at_risk))[None], exits, weighted, sets.recent)
    sums = sum_over(blocks, partial(by_age.sums, theta))

    numbers, causes = np.zeros((2, len(at_risk)), dtype=np.int64), list[int]()
    for k, unit in units.items():
        numbers[k] = len(causes) + pool_ages(sampled[:, k] / unit, at_risk / unit)
        causes += [k] * (numbers[k].max() + 1 - len(causes))
    pool = np.arange(len(causes))
    members = (numbers[causes] == pool[:, None]).astype(float)
    risk, tied = members @ sums * np.equal.outer(causes, regressors.layout.causes)
    constants = np.take(regressors.constants, causes)
    count, weight = ((members @ own)[pool, causes] for own in (exits, weighted))
    efron = Efron.of(risk[pool, constants], tied[pool, constants], count, weight)
    of_risk, of_tied = efron.second[:2, :, None] / efron.first[0, :, None]
    return Pools(numbers, efron, weight, of_tied * tied - of_risk * risk)


def _report(
    spec: Specification, regressors: Regressors, theta: FloatArray, pools: Pools, counts: _Counts
) -> tuple[Reported, list[int]]:
    """Each cause's slopes and then its baselines, and the row of each pool among them."""
    reported, pool_rows = Reported(), list[int]()
    seen = np.flatnonzero(counts.rows.any(axis=0))
    for cause, design in spec.designs.items():
        k = CAUSES.index(cause)
        add_slopes(reported, replace(spec, designs={cause: design}), regressors.layout, theta)
        numbers = pools.numbers[k, seen]
        for pool in np.unique(numbers):
            label = "baseline", cause, pool_name(seen[numbers == pool])
            row = reported.add(label, np.log(pools.hazards[pool]), pools.gradients[pool])
            pool_rows.append(row)
            reported.ages[cause] |= dict.fromkeys(seen[numbers == pool].tolist(), row)
        reported.notes += age_notes(cause, counts.exits[:, seen, k].sum(axis=0), numbers)
    uncentre(reported, regressors.layout, theta)
    return reported, pool_rows


def _covariance(
    options: CoxOptions,
    blocks: Kept[Rows, Counted],
    scores: Scores,
    top: Maximum,
    reported: Reported,
    pool_rows: Sequence[int],
) -> Covariance:
    """A baseline varies through the slopes, and with its own events."""
    derivatives, pools = np.array(reported.derivatives), scores.pools
    own = np.eye(len(derivatives))[:, pool_rows]
    if options.errors == "unadjusted":
        variances = pools.efron.second[0] / pools.hazards**2
        matrix = derivatives @ top.cov @ derivatives.T + np.diag(own @ variances)
        return Covariance.unadjusted(matrix, bool(options.weights or options.half_life))
    bread = np.hstack([derivatives @ top.cov, own])
    if options.errors == "robust":
        return Covariance(bread @ sum_over(blocks, scores.row_products) @ bread.T, "robust", [])
    parts = blocks.map(partial(scores.by_cluster, options.clusters))
    return clustered_covariance(options.clusters, parts, bread)


def _risks_by_stratum(sets: RiskSets, theta: FloatArray, rows: Rows) -> FloatArray:
    """The sums of `w exp(x'b)`, as (strata, ages, 2)."""
    keys = rows.stratum.astype(np.int64) * sets.numbers.shape[1] + rows.age
    sums = [np.bincount(keys, own, sets.numbers.size) for own in sets.risks(theta, rows)]
    return np.stack(sums, axis=-1, dtype=float).reshape(*sets.numbers.shape, 2)


def _strata_effects(
    strata: Strata,
    counts: _Counts,
    units: dict[int, float],
    risks: FloatArray,
    own_hazards: FloatArray,
    pools: Pools,
) -> pd.DataFrame:
    """Each stratum's baseline over the common one. Its sparse ages share one ratio.

    That is the events that its own hazards give, over those that the common ones give. A stratum
    with no event gets `1 / (1 + E)`, with `E` the latter in loans, as an absorbed level does.
    """
    lines = []
    for k, unit in units.items():
        own = risks[..., k] * own_hazards[..., k]
        common = risks[..., k] * pools.hazards[pools.numbers[k]]
        for s in np.flatnonzero(counts.rows.any(axis=1)).tolist():
            ages = np.flatnonzero(counts.rows[s])
            pool = pool_ages(counts.sampled[s, :, k] / unit, counts.at_risk[s] / unit)[ages]
            firsts = np.flatnonzero(np.diff(pool, prepend=-1))
            by_age = np.array([own[s], common[s], counts.exits[s, :, k], counts.rows[s]])
            fitted, expected, events, rows = np.add.reduceat(by_age[:, ages], firsts, axis=1)
            if events.any():
                ratios = np.log(fitted / expected)
            else:
                ratios = -np.log1p(expected * rows / counts.at_risk[s].sum())
            columns = zip(ages[firsts], ratios, events.astype(int), rows.astype(int), strict=True)
            lines += [(CAUSES[k], strata.names[s], *line) for line in columns]
    return pd.DataFrame(lines, columns=STRATA_COLUMNS)
