"""The multinomial logit of prepayment and default on every loan-quarter."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.partitions import Partition, PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_starts, loan_weights, require_columns
from hazards.errors import InputError
from hazards.estimators.mle.blocks import Baseline
from hazards.estimators.mle.fit import learn_baseline
from hazards.estimators.mle.layout import add_by_age
from hazards.estimators.options import LogitOptions
from hazards.fitting.ages import age_notes, check_ages, pool_ages, pool_name, weight_of_one_loan
from hazards.fitting.driver import (
    Sample,
    add_left_out,
    fit_hazards,
    likelihood_of,
    likelihood_statistics,
    no_usable_rows,
)
from hazards.fitting.fit import Fit
from hazards.fitting.identification import NEVER, check_rank, explained_by, levels_without_events
from hazards.fitting.multinomial import Block, Multinomial
from hazards.fitting.newton import Maximum, maximize
from hazards.fitting.recency import Recency
from hazards.fitting.reported import Label, Reported
from hazards.formulas.design import Design, required_by
from hazards.results.estimates import ZERO_HAZARD

_OUTCOMES = 1 + len(CAUSES)
_CERTAIN = 40.0  # log odds that act as infinity
_EVENT_COUNTS = {"prepay": "prepayments", "default": "defaults"}


@one_blas_thread
def fit_logit(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str | None = None,
    default: str | None = None,
    baseline: str | None = None,
    covariance: Literal["unadjusted", "robust", "clustered"] | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    half_life: float | None = None,
    holdout: float | str | None = None,
    seed: int = 0,
    where: str | None = None,
) -> Fit:
    """Fit the multinomial logit of prepaying and of defaulting in a quarter, against staying.

    Each exit's log odds are `effect[age] + x'b`, so `exp(b)` is a ratio of odds, not of hazards.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age`, the covariates, and `event`: 1 for
        a prepayment, 2 for a default, and otherwise 0.
    prepay, default : str, optional
        The formulas. With only one, this is a binary logit, and the other exit counts as staying.
    baseline : str, optional
        A formula in `age`, such as `"bs(age, df=5)"`, in place of one effect for each age.
    covariance : {"unadjusted", "robust", "clustered"}, optional
        The standard errors: from the observed Hessian, robust by row, or clustered. By default they
        are clustered if `cluster`, `weights` or `half_life` is given, and otherwise unadjusted.
    cluster : str or list of str, optional
        The column to cluster by, or two for two-way clustering. By default clusters are loans.
    weights : str, optional
        A column with each loan's sampling weight, such as 10 where one loan in ten was kept.
    half_life : float, optional
        In quarters. A row's weight halves for every so many that it lies before the last.
    holdout : float or str, optional
        A share of the loans, or a first quarter such as `"2015Q1"`, to keep for `validate`.
    seed : int
        Seeds the draw of a hold-out.
    where : str, optional
        A condition that the rows must meet, such as `"vintage >= 2005 and state != 'CA'"`.

    Returns
    -------
    Fit
        It predicts, validates and projects as the likelihood's does.

    Examples
    --------
    >>> rows = pd.DataFrame({"loan_id": range(200), "age": 1, "cash_out": [0, 1] * 100})
    >>> rows["event"] = [2, 2] * 10 + [0, 2] * 10 + [0, 0] * 80
    >>> fit = fit_logit(rows, default="cash_out")
    >>> float(np.exp(fit.params["default", "cash_out"]).round(6))  # 20 to 80 against 10 to 90
    2.25
    """
    options = LogitOptions.of(locals())
    return fit_hazards(partial(_solve, options), panel, options, seed)


@dataclass(frozen=True)
class _Specification:
    """With a `baseline` all rows are one stratum. Otherwise each age is one."""

    designs: Mapping[str, Design]
    options: LogitOptions
    recency: Recency | None
    baseline: Baseline | None = None

    @property
    def required(self) -> list[str]:
        return unique([*required_by(self.designs), *self.options.columns])

    def terms_of(self, cause: str) -> list[str]:
        return [*self.designs[cause].terms, *(self.baseline.terms if self.baseline else ())]

    @cached_property
    def terms(self) -> list[str]:
        """Those of `Block.x`, after its constant."""
        return unique([term for cause in self.designs for term in self.terms_of(cause)])


class _Summary(NamedTuple):
    """Rows by outcome and age: counted, with the loans' weights, and with any half-life too."""

    exits: FloatArray
    sampled: FloatArray
    weighted: FloatArray
    sums: FloatArray
    lowest: FloatArray
    highest: FloatArray
    lightest: float
    heaviest: float
    loans: int
    left_out: dict[str, int]


@dataclass(frozen=True)
class _Layout:
    """The parameters: each equation's slopes, and then the constants of its `pools` of strata."""

    model: Multinomial
    labels: list[Label]
    start: FloatArray
    fixed: BoolArray
    ranges: FloatArray

    def maximum(self, blocks: Kept[Block, _Summary]) -> Maximum:
        names = [f"{term} in the {equation} equation" for _, equation, term in self.labels]
        evaluate = likelihood_of(blocks, self.model.derivatives)
        at_start = evaluate(self.start)
        self._check_rank(-at_start[2])
        return maximize(
            evaluate, self.start, names, ranges=self.ranges, fixed=self.fixed, at_start=at_start
        )

    def _check_rank(self, information: FloatArray) -> None:
        kinds, equations, terms = map(np.array, zip(*self.labels, strict=True))
        for cause in CAUSES:
            own = (equations == cause) & ~self.fixed
            slopes, effects = own & (kinds == "coefficient"), own & (kinds == "baseline")
            total, border = information[slopes][:, slopes], information[effects][:, slopes]
            within = total - border.T @ (border / information.diagonal()[effects, None])
            check_rank(within, 1e2 * total.diagonal(), terms[slopes].tolist(), cause)


def _solve(options: LogitOptions, sample: Sample) -> Fit:
    panel = sample.rows
    require_columns(options.columns, panel.columns, "weights, half_life or cluster")
    empty = sample.learn(options.columns, has_age_effects=not options.baseline)
    spec = _Specification(empty.designs, options, Recency.of(panel, options.half_life))
    if options.baseline:
        spec = replace(spec, baseline=learn_baseline(options.baseline, panel, spec.required))
    with panel.workers.keep(partial(_block, spec), panel.partitions) as blocks:
        summary = _added(blocks.summaries)
        _check_events(spec, summary)
        layout = _lay_out(spec, summary, empty.terms)
        with explained_by(partial(levels_without_events, panel, empty, options.columns)):
            top = layout.maximum(blocks)
        notes = [*empty.notes, *([spec.recency.note] if spec.recency else [])]
        notes.append("Coefficients are log odds against staying.")
        reported = Reported(notes=notes)
        if spec.baseline:
            _report_smooth(reported, spec.baseline, layout, top, summary)
            reported.notes.append(f"The baseline is a constant plus {options.baseline}.")
        else:
            pools = _pools(spec, summary)
            pooled = _lay_out(spec, summary, empty.terms, pools)
            _report_pooled(reported, blocks, layout, top, pooled)
            seen = summary.exits.sum(axis=0) > 0
            for cause, own in pools.items():
                events = summary.exits[1 + CAUSES.index(cause), seen]
                reported.notes += age_notes(cause, events, own[seen])
        covariance = layout.model.covariance(
            blocks,
            top,
            np.array(reported.derivatives),
            options.errors,
            options.clusters,
            is_weighted=bool(options.weights or spec.recency),
        )
    return reported.fit(
        covariance,
        estimator="logit",
        designs=spec.designs,
        statistics={**_statistics(spec, summary, layout, top), **covariance.counts},
        left_out=summary.left_out,
    )


def _block(spec: _Specification, partition: Partition) -> tuple[Block, _Summary]:
    covariates = [name for design in spec.designs.values() for name in design.columns]
    rows = partition.read(unique(["loan_id", "age", "event", *covariates, *spec.required]))
    rows, left_out = complete_rows(rows, spec.required)
    starts, age = loan_starts(rows["loan_id"]), rows["age"].to_numpy().astype(np.int64)
    modelled = np.array([0, *(k * (cause in spec.designs) for k, cause in enumerate(CAUSES, 1))])
    outcome = modelled[rows["event"].to_numpy().astype(np.int8)]
    values = dict.fromkeys(spec.terms, np.empty(0))
    for design in spec.designs.values() if len(rows) else ():
        values |= zip(design.terms, design.arrays(rows), strict=True)
    if spec.baseline:
        values |= zip(spec.baseline.terms, spec.baseline.values[:, age], strict=True)
    by_loan = loan_weights(spec.options.weights, rows, starts)
    sampled = np.repeat(by_loan, np.diff(starts)) if spec.options.weights else None
    weight = sampled
    if spec.recency:
        weight = spec.recency.weights(rows["quarter"]) * (1 if sampled is None else sampled)
    stratum, ages = age * (spec.baseline is None), int(age.max(initial=0)) + 1
    shape = int(stratum.max(initial=0)) + 1, _OUTCOMES
    block = Block.of(
        rows, [*values.values()], stratum, outcome, shape, weight, spec.options.clusters
    )
    exits, by_sample, by_weight = (
        np.bincount(outcome * ages + age, own, _OUTCOMES * ages).reshape(_OUTCOMES, ages)
        for own in (None, sampled, weight)
    )
    return block, _Summary(
        exits=exits.astype(float),
        sampled=by_sample.astype(float),
        weighted=by_weight.astype(float),
        sums=block.x.sum(axis=1),
        lowest=block.x.min(axis=1, initial=np.inf),
        highest=block.x.max(axis=1, initial=-np.inf),
        lightest=by_loan.min(initial=np.inf),
        heaviest=by_loan.max(initial=0),
        loans=len(by_loan),
        left_out=left_out,
    )


def _added(parts: Sequence[_Summary]) -> _Summary:
    return _Summary(
        exits=add_by_age([part.exits for part in parts]),
        sampled=add_by_age([part.sampled for part in parts]),
        weighted=add_by_age([part.weighted for part in parts]),
        sums=np.sum([part.sums for part in parts], axis=0),
        lowest=np.min([part.lowest for part in parts], axis=0),
        highest=np.max([part.highest for part in parts], axis=0),
        lightest=min(part.lightest for part in parts),
        heaviest=max(part.heaviest for part in parts),
        loans=sum(part.loans for part in parts),
        left_out=add_left_out(part.left_out for part in parts),
    )


def _check_events(spec: _Specification, summary: _Summary) -> None:
    if not summary.loans:
        raise no_usable_rows(summary.left_out)
    for cause in spec.designs:
        if not summary.exits[1 + CAUSES.index(cause)].any():
            raise InputError(
                f"The loans in this model have no {cause} event, so its odds cannot be "
                "estimated. Use more loans or a longer period, or leave its formula out."
            )
    if spec.baseline is None:
        check_ages(int(np.count_nonzero(summary.exits[1:].sum(axis=0))))


def _pools(spec: _Specification, summary: _Summary) -> dict[str, IntArray]:
    """By cause, the pool in which each age shares an effect for prediction."""
    at_risk, pools = summary.sampled.sum(axis=0), {}
    for cause in spec.designs:
        events = summary.sampled[1 + CAUSES.index(cause)]
        unit = weight_of_one_loan(events[at_risk > 0], summary.lightest, summary.heaviest)
        pools[cause] = pool_ages(events / unit, at_risk / unit)
    return pools


def _lay_out(
    spec: _Specification,
    summary: _Summary,
    empty: Mapping[str, Sequence[str]],
    pools: Mapping[str, IntArray] | None = None,
) -> _Layout:
    """Each pool of ages with an event has a constant. Without `pools`, each age stands alone.

    `empty` names, by cause, the columns of the levels that have no event. Where no loan survives,
    the first exit's odds are fixed at infinity, and a second's stay free to give their ratio.
    """
    counts = summary.weighted.sum(axis=1, keepdims=True) if spec.baseline else summary.weighted
    seen, strata = counts.sum(axis=0) > 0, np.arange(counts.shape[1])
    places = np.full((len(strata), _OUTCOMES, 1 + len(spec.terms)), -1)
    centres, spread = summary.sums / summary.exits.sum(), summary.highest - summary.lowest
    centres[0] = 0
    parameters: list[tuple[Label, float, bool, float]] = []
    for cause in spec.designs:
        for term in spec.terms_of(cause):
            column = 1 + spec.terms.index(term)
            places[:, 1 + CAUSES.index(cause), column] = len(parameters)
            if term in empty[cause]:
                centres[column] = 0
                parameters.append(((ZERO_HAZARD, cause, term), NEVER, True, 1.0))
            else:
                parameters.append((("coefficient", cause, term), 0.0, False, spread[column]))
    is_certain = np.zeros(len(strata), dtype=bool)
    for event, cause in enumerate(CAUSES, 1):
        pool = pools[cause] if pools and cause in pools else strata
        for number in np.unique(pool[counts[event] > 0]):
            ages = np.flatnonzero((pool == number) & seen)
            places[pool == number, event, 0] = len(parameters)
            stayed, ended = counts[0, ages].sum(), counts[event, ages].sum()
            is_fixed = not stayed and not is_certain[ages].all()
            start = math.log(ended / stayed) if stayed else _CERTAIN
            parameters.append((("baseline", cause, pool_name(ages)), start, is_fixed, 1.0))
            is_certain[ages] |= is_fixed
    places[: np.argmax(seen)] = -1
    labels, starts, fixed, ranges = zip(*parameters, strict=True)
    return _Layout(Multinomial(places, centres), [*labels], *map(np.array, (starts, fixed, ranges)))


def _report_smooth(
    reported: Reported, baseline: Baseline, layout: _Layout, top: Maximum, summary: _Summary
) -> None:
    """The slopes, and at each age the constant plus the baseline's terms."""
    linear = layout.model.uncentring()
    for label, derivative in zip(layout.labels, linear, strict=True):
        if label[0] != "baseline":
            reported.add(label, derivative @ top.point, derivative)
    youngest = int(np.flatnonzero(summary.exits.sum(axis=0))[0])
    for (kind, cause, _), constant in zip(layout.labels, linear, strict=True):
        if kind == "baseline":
            own = [layout.labels.index(("coefficient", cause, term)) for term in baseline.terms]
            for age in range(youngest, summary.exits.shape[1]):
                derivative = constant + baseline.values[:, age] @ linear[own]
                label = ("baseline", cause, f"age {age}")
                reported.ages[cause][age] = reported.add(label, derivative @ top.point, derivative)


def _report_pooled(
    reported: Reported,
    blocks: Kept[Block, _Summary],
    fitted: _Layout,
    top: Maximum,
    pooled: _Layout,
) -> None:
    """The slopes, and the age effects with those of sparse ages pooled.

    The parameters of both layouts stay as they are. Each pool's effect then makes its expected
    events equal its actual ones, as do its ages' own effects together. With `I` and `J` the
    information of the fit and of the pools, and `A` adding up a pool's ages, to first order

        J[pools, pools] d(pools) = A I d(theta) - J[pools, kept] d(kept).
    """
    place = {label: number for number, label in enumerate(fitted.labels)}
    is_kept = np.array([label in place for label in pooled.labels])
    kept = [place[label] for label in pooled.labels if label in place]
    theta, derivatives = pooled.start.copy(), np.zeros((len(is_kept), len(place)))
    theta[is_kept], derivatives[is_kept, kept] = top.point[kept], 1
    constants = pooled.model.places[..., 0]
    is_free = ~is_kept & ~pooled.fixed
    if is_free.any():
        evaluate = likelihood_of(blocks, pooled.model.derivatives)
        names = [f"{term} in the {cause} equation" for _, cause, term in pooled.labels]
        theta = maximize(evaluate, theta, names, ranges=pooled.ranges, fixed=~is_free).point
        adding, own = np.zeros(derivatives.shape), fitted.model.places[..., 0]
        adding[constants[own >= 0], own[own >= 0]] = 1
        of_fit = likelihood_of(blocks, fitted.model.derivatives)(top.point)[2]
        of_pools = evaluate(theta)[2][is_free]
        moved = adding[is_free] @ of_fit - of_pools @ derivatives
        derivatives[is_free] = np.linalg.solve(of_pools[:, is_free], moved)
    linear = pooled.model.uncentring()
    for label, value, own in zip(pooled.labels, linear @ theta, linear @ derivatives, strict=True):
        reported.add(label, value, own)
    for age, event in np.argwhere(constants >= 0).tolist():
        reported.ages[CAUSES[event - 1]][age] = int(constants[age, event])


def _statistics(
    spec: _Specification, summary: _Summary, layout: _Layout, top: Maximum
) -> dict[str, float]:
    parameters = int(np.sum(~layout.fixed))
    events = {_EVENT_COUNTS[c]: int(summary.exits[1 + CAUSES.index(c)].sum()) for c in spec.designs}
    return {
        "rows": int(summary.exits.sum()),
        "loans": summary.loans,
        **events,
        **likelihood_statistics(top.value, parameters, summary.loans),
        "iterations": top.iterations,
        "weighted": int(spec.options.weights is not None),
    }
