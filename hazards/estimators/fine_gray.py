"""Fine and Gray's regression on the subdistribution hazard, for covariates fixed at origination.

A loan that leaves the other way at age `u` stays in the risk set at each later age `t`, with the
weight `g(t) / g(u)`, where `g` is the chance of being under observation. As the covariates are
fixed, the sums over a risk set follow from those by age of entry and of exit, which add across
partitions. Ties take Breslow's rule: with `W` the weight of an age's exits and `S` its risk set's
sum of `w exp(x'b)`, the age adds `sum(w x'b over the exits) - W ln S`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import loan_starts, require_columns
from hazards.errors import InputError, listing
from hazards.estimators.efron import is_cause
from hazards.estimators.mle.blocks import Specification
from hazards.estimators.mle.reported import add_slopes
from hazards.estimators.options import FineGrayOptions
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
    ratio,
)
from hazards.fitting.covariance import (
    ClusterScores,
    Covariance,
    cluster_scores,
    clustered_covariance,
)
from hazards.fitting.driver import Sample, fit_hazards, sum_over
from hazards.fitting.fit import Fit
from hazards.fitting.identification import explained_by, levels_without_events
from hazards.fitting.reported import Reported
from hazards.formulas.design import check_formulas
from hazards.formulas.parsing import required_columns
from hazards.results.subdistribution import BASELINE_COLUMNS, BASELINES, FINE_GRAY

_CLOCKS = ("age", "quarter", "year")  # a where on these is censoring or late entry


@one_blas_thread
def fit_fine_gray(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str | None = None,
    default: str | None = None,
    strata: str | Sequence[str] = (),
    absorb: str | Sequence[str] = (),
    covariance: Literal["robust", "clustered"] | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    holdout: float | str | None = None,
    seed: int = 0,
    where: str | None = None,
) -> Fit:
    """Fit Fine and Gray's regression of cumulative incidence on covariates fixed at origination.

    `exp(b)` is a ratio of subdistribution hazards. It is above 1 if such loans end that way more
    often in all, whether they are likelier to in a quarter or less likely to leave the other way.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age`, the covariates, and `event`: 1 for
        a prepayment, 2 for a default, and otherwise 0.
    prepay, default : str, optional
        The formulas. Give one, or both. A column that changes over a loan's life is refused.
    strata, absorb : str or list of str, optional
        Columns. Each combination of their values has its own baseline and censoring weights.
    covariance : {"robust", "clustered"}, optional
        By default the errors are robust by loan, as in R's `crr`, or clustered if `cluster` is
        given.
    cluster : str or list of str, optional
        The column to cluster by, or two for two-way clustering. By default clusters are loans.
    weights : str, optional
        A column with each loan's sampling weight, such as 10 where one loan in ten was kept.
    holdout : float or str, optional
        A share of the loans, or a first quarter such as `"2015Q1"`, to keep for `validate`.
    seed : int
        Seeds the draw of a hold-out.
    where : str, optional
        A condition on columns that are fixed at origination, or on `age`, `quarter` or `year`.

    Returns
    -------
    Fit
        `predict_incidence` gives its cumulative incidence. It has no hazards of exit, so it does
        not predict quarters, validate or project.

    Examples
    --------
    >>> rows = pd.DataFrame({"loan_id": range(200), "age": 1, "cash_out": [0, 1] * 100})
    >>> rows["event"] = [2, 2] * 10 + [1, 2] * 10 + [0, 0] * 80
    >>> fit = fit_fine_gray(rows, default="cash_out")
    >>> fit.predict_incidence(rows[:2])["default"].round(6).tolist()
    [0.1, 0.2]
    """
    options = FineGrayOptions.of(locals())
    return fit_hazards(partial(_solve, options), panel, options, seed)


def check_fixed(options: FineGrayOptions, panel: PartitionedPanel) -> None:
    """Refuse a model that reads a column which changes over some loan's life."""
    covariates = check_formulas(options.formulas, panel.columns)
    require_columns(options.columns, panel.columns, "weights, cluster or strata")
    chosen_by = [name for name in options.other_columns["where"] if name not in _CLOCKS]
    clusters = [name for name in options.clusters if name != "loan_id"]
    columns = unique([*covariates, *options.stratifying, *clusters, *chosen_by])
    # A gap is a value of its own only where fill or missing reads it.
    valued = set(covariates) - set(required_columns(*options.formulas.values()))
    found = panel.map(partial(_changing, columns, valued), ["loan_id", *columns])
    changing = set[str]().union(*found)
    later = "A loan that leaves the other way stays in Fine-Gray's risk set"
    if names := [name for name in covariates if name in changing]:
        raise InputError(
            f"Fine-Gray takes only covariates that are fixed at origination, unlike "
            f"{listing(names)}. {later}, where it has no later values. Use the value at "
            'origination, such as ltv for cltv, or estimator = "cox" or "mle".'
        )
    for key, own in (("strata", options.stratifying), ("cluster", clusters)):
        if names := [name for name in own if name in changing]:
            raise InputError(
                f"{key} names {names[0]}, which changes over a loan's life. {later}, where it has "
                "no later values. Name a column that is fixed at origination."
            )
    if names := [name for name in chosen_by if name in changing]:
        raise InputError(
            f"where names {names[0]}, which changes over a loan's life, so loans would be censored "
            "for a reason that bears on their exits. Fine-Gray takes a where on what is fixed at "
            f"origination, or on {listing(_CLOCKS)}."
        )


def _changing(columns: Sequence[str], valued: set[str], rows: pd.DataFrame) -> set[str]:
    starts, changing = loan_starts(rows["loan_id"]), set()
    loan = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    for name in columns:
        codes = pd.factorize(rows[name])[0]
        known = slice(None) if name in valued else codes >= 0
        if np.any((np.diff(loan[known]) == 0) & (np.diff(codes[known]) != 0)):
            changing.add(name)
    return changing


def _solve(options: FineGrayOptions, sample: Sample) -> Fit:
    panel = sample.rows
    check_fixed(options, sample.whole or panel)
    empty = sample.learn(options.columns, has_age_effects=False)
    spec = Specification(
        designs=empty.designs,
        weights=options.weights,
        clusters=options.clusters or ["loan_id"],
        baseline=CONSTANT_ONLY,
    )
    strata = Strata.of(panel, options.stratifying)
    with panel.workers.keep(partial(make_rows, spec, strata, True), panel.partitions) as blocks:
        parts = blocks.summaries
        check_events(parts, list(spec.designs), "Supply loans that do")
        regressors = Regressors.of(spec, parts, empty.terms)
        shape = len(strata.names), regressors.layout.exits.shape[1]
        strata.check_size(4 * shape[0] * shape[1] * regressors.size)
        counted, weighed = sum_over(blocks, partial(_count_spells, shape))
        follow_up = _FollowUp.of(counted, weighed, strata)
        is_modelled = np.array([cause in spec.designs for cause in CAUSES])
        events = np.moveaxis(follow_up.ends[1:], 0, -1) * is_modelled
        model = _Model(regressors, follow_up, events)
        exit_terms = sum_over(blocks, model.exit_terms)
        with explained_by(partial(levels_without_events, panel, empty, options.columns)):
            top = regressors.maximum(partial(model.evaluate, blocks, exit_terms), spec, strata)
        sums = sum_over(blocks, partial(model.spell_sums, top.point))
        sets, reported = model.risk_sets(sums, follow_up.observed), Reported()
        add_slopes(reported, spec, regressors.layout, top.point)
        bread = np.array(reported.derivatives).reshape(-1, regressors.size) @ top.cov
        scores = partial(
            model.cluster_scores, top.point, sets, model.influence(sets), spec.clusters
        )
        if options.errors == "robust":
            meat = sum((own.products for (own,) in blocks.map(scores)), np.zeros(top.cov.shape))
            covariance = Covariance(bread @ meat @ bread.T, "robust", [])
        else:
            covariance = clustered_covariance(spec.clusters, blocks.map(scores), bread)

    likelihoods = model.log_likelihoods(exit_terms, top.point, sets)
    statistics: dict[str, float] = {**counts_of(parts), **covariance.counts}
    for cause in spec.designs:
        statistics[f"pseudo_log_likelihood_{cause}"] = float(likelihoods[CAUSES.index(cause)])
    statistics["weighted"] = int(options.weights is not None)
    notes = ["Coefficients are log ratios of subdistribution hazards.", *empty.notes]
    if strata.columns:
        statistics["strata"] = int(follow_up.at_risk.any(axis=1).sum())
        notes.append(
            f"Each of the {statistics['strata']:,} strata of {listing(strata.columns)} has its own "
            "baseline and censoring weights."
        )
    hazards = model.risk_sets(sums, follow_up.geskus).hazards
    with np.errstate(divide="ignore"):
        log_hazards = np.where(events > 0, np.log(hazards), np.nan)
    log_hazards -= regressors.centre_index(top.point)
    reported.notes += notes
    return reported.fit(
        covariance,
        last_warnings=follow_up.warnings(strata),
        estimator=FINE_GRAY,
        designs=spec.designs,
        statistics=statistics,
        details={BASELINES: _baselines(list(spec.designs), strata, follow_up, log_hazards)},
        left_out=left_out_of(parts),
    )


def _keys(ages: int, rows: Rows) -> tuple[IntArray, IntArray]:
    """Each spell's place in a table by stratum and age: where it begins, and where it ends."""
    first = rows.stratum.astype(np.int64) * ages
    return first + rows.since, first + rows.age


def _count_spells(shape: tuple[int, int], rows: Rows) -> FloatArray:
    """The spells that end in each event code and then those that begin: counted, and weighed."""
    (begins, ends), size = _keys(shape[1], rows), shape[0] * shape[1]
    keys = np.append(ends + size * rows.event.astype(np.int64), begins + 3 * size)
    tables = [np.bincount(keys, own, 4 * size) for own in (None, np.tile(rows.weights, 2))]
    return np.array(tables, dtype=float).reshape(2, 4, *shape)


def _after(table: FloatArray) -> FloatArray:
    """The sums over later ages, of a table by stratum and age."""
    sums = np.zeros(table.shape)
    sums[:, :-1] = np.cumsum(table[:, :0:-1], axis=1)[:, ::-1]
    return sums


def _shifted(table: np.ndarray, first: float = 0.0) -> FloatArray:
    """Each age's value at the age before."""
    return np.concatenate([np.full_like(table[:, :1], first), table[:, :-1]], axis=1)


def _under_way(spells: FloatArray) -> FloatArray:
    """The sum over the spells that cover each age, from tables laid out as `_count_spells`'."""
    ends = spells[:3].sum(axis=0)
    return ends + _after(ends) - _after(spells[3])


@dataclass(frozen=True)
class _FollowUp:
    """By stratum and age, the weight of the loans `at_risk`, of those that have no exit, and of the
    spells that end in each event code. `exits` counts those spells.

    `geskus` is `g` by Geskus (2011): the loans at risk over the Kaplan-Meier chance of lasting so
    long. It allows for late entry, and takes exits to come before the censoring of their age.
    `observed` is the `g` of the fit. Where R's `crr` applies, with one stratum and no late entry,
    it is `crr`'s: the Kaplan-Meier estimate for censoring, with an age's exits still at risk of it.
    """

    at_risk: FloatArray
    survivors: FloatArray
    ends: FloatArray
    exits: FloatArray
    geskus: FloatArray
    observed: FloatArray
    is_as_crr: bool

    @classmethod
    def of(cls, counted: FloatArray, weighed: FloatArray, strata: Strata) -> Self:
        loans = _under_way(counted)
        at_risk = np.where(loans > 0, _under_way(weighed), 0)  # free of rounding where it is none
        survivors = np.where(loans > counted[1:3].sum(axis=0), at_risk - weighed[1:3].sum(0), 0)
        for stratum, age in np.argwhere((loans > 0) & (survivors == 0) & (_after(loans) > 0)):
            place = f" in the stratum {strata.names[stratum]}" if strata.columns else ""
            raise InputError(
                f"Every loan observed at age {age}{place} ends there, and others enter later, so "
                "the chance of lasting until they do is estimated as zero. Use more loans or "
                f'wider strata, or start later, with where = "age > {age}".'
            )
        lasting = np.cumprod(np.where(loans > 0, ratio(survivors, at_risk), 1), axis=1)
        geskus = ratio(at_risk, _shifted(lasting, 1))
        if np.count_nonzero(counted[3]) > 1:
            return cls(at_risk, survivors, weighed[:3], counted[:3], geskus, geskus, False)
        uncensored = _shifted(np.cumprod(1 - ratio(weighed[0], at_risk), axis=1), 1)
        return cls(at_risk, survivors, weighed[:3], counted[:3], geskus, uncensored, True)

    def warnings(self, strata: Strata) -> list[str]:
        youngest = np.argmax(self.at_risk > 0, axis=1)
        if youngest.max() <= 1:
            return []
        late = f" in {np.sum(youngest > 1):,} of the strata" if strata.columns else ""
        start = f"age {youngest.max()}" if not strata.columns else "age 2 or later"
        return [
            f"No loan is observed before {start}{late}. The coefficients and the cumulative "
            "incidence are those of loans that last until then, and not of all that were made."
        ]


class _RiskSets(NamedTuple):
    """By stratum and age: `g`; for each cause, the sum of risks and the hazard; and for each of
    the P columns, its mean and its sum of `w exp(x'b) x / g` over the other exits so far."""

    observed: FloatArray
    totals: FloatArray
    hazards: FloatArray
    means: FloatArray
    carried: FloatArray


@dataclass(frozen=True)
class _Model:
    """`events`, (strata, ages, 2), weighs the exits of each cause that has an equation."""

    regressors: Regressors
    follow_up: _FollowUp
    events: FloatArray

    def exit_terms(self, rows: Rows) -> FloatArray:
        """The sum of `w x` over the exits, as (P,)."""
        weights = is_cause(rows.event) * rows.weights
        return self.regressors.sums(weights, rows, np.zeros(len(rows.age), np.int64), 1)[0]

    def spell_sums(self, theta: FloatArray, rows: Rows) -> FloatArray:
        """The sums of `w exp(x'b) x`, laid out as `_count_spells`', as (4, strata, ages, P)."""
        shape, size = self.events.shape[:2], self.events[..., 0].size
        risks, (begins, ends) = self.regressors.risks(theta, rows), _keys(shape[1], rows)
        ends += size * rows.event.astype(np.int64)
        by_end = self.regressors.sums(risks, rows, ends, 3 * size)
        by_beginning = self.regressors.sums(risks, rows, begins, size)
        return np.vstack([by_end, by_beginning]).reshape(4, *shape, -1)

    def risk_sets(self, sums: FloatArray, observed: FloatArray) -> _RiskSets:
        regressors, g = self.regressors, observed[..., None]
        other_exits = np.where(regressors.layout.causes == 0, sums[2], sums[1])
        carried = np.cumsum(ratio(other_exits, g), axis=1)
        in_set = _under_way(sums) + g * _shifted(carried)
        totals = np.where(self.events > 0, in_set[..., regressors.constants], 0)
        means = ratio(in_set, regressors.by_column(totals))
        return _RiskSets(observed, totals, ratio(self.events, totals), means, carried)

    def log_likelihoods(
        self, exit_terms: FloatArray, theta: FloatArray, sets: _RiskSets
    ) -> FloatArray:
        """Each cause's."""
        of_exits = np.bincount(self.regressors.layout.causes, exit_terms * theta, 2)
        logs = np.log(np.where(self.events > 0, sets.totals, 1))
        return of_exits - (self.events * logs).sum(axis=(0, 1))

    def evaluate(
        self, blocks: Kept[Rows, Counted], exit_terms: FloatArray, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """What `Regressors.maximum` needs."""
        regressors = self.regressors
        sums = sum_over(blocks, partial(self.spell_sums, theta))
        sets = self.risk_sets(sums, self.follow_up.observed)
        means = sets.means.reshape(-1, regressors.size)
        weighted = means * regressors.by_column(self.events.reshape(-1, 2))
        products = sum_over(blocks, partial(self._products, theta, sets.observed, sets.hazards))
        values = self.log_likelihoods(exit_terms, theta, sets)
        gradient = exit_terms - weighted.sum(axis=0)
        return values, gradient, products, means.T @ weighted * regressors.same_cause

    def influence(self, sets: _RiskSets) -> tuple[FloatArray, FloatArray]:
        """What a loan adds to the score through the estimate of `g`, for each unit of its weight:
        at each age at risk, (strata, ages, P), and by how its spell ends, (3, strata, ages, P).

        `moved[u]` is the fall of the score for a rise in `ln g(u + 1) - ln g(u)`. For `crr`'s
        weights the result is the `psi` of Fine and Gray (1999), and for Geskus's the derivative.
        """
        regressors, follow_up = self.regressors, self.follow_up
        hazards = regressors.by_column(sets.hazards) * sets.observed[..., None]
        carried_risks = regressors.by_column(sets.carried[..., regressors.constants])
        moved = sets.carried * _after(hazards) - carried_risks * _after(hazards * sets.means)
        at_risk, by_end = follow_up.at_risk[..., None], np.zeros((3, *moved.shape))
        per_loan = ratio(_shifted(moved), at_risk)
        if follow_up.is_as_crr:
            by_end[0] = per_loan
            return -per_loan * ratio(follow_up.ends[0, ..., None], at_risk), by_end
        per_survivor = ratio(moved, follow_up.survivors[..., None])
        by_end[1:] = -per_survivor
        return per_survivor - per_loan, by_end

    def cluster_scores(
        self,
        theta: FloatArray,
        sets: _RiskSets,
        influence: tuple[FloatArray, FloatArray],
        columns: Sequence[str],
        rows: Rows,
    ) -> list[ClusterScores]:
        """A spell's score is `w (x - mean)` if it ends in the cause, less `w exp(x'b)` times the
        sum of `hazard (x - mean)` over its risk sets, plus its `influence`."""
        regressors, last = self.regressors, (rows.stratum, rows.age)
        risks, exits = regressors.risks(theta, rows), is_cause(rows.event) * rows.weights
        stays = _stays(rows)
        residuals = exits - self._expected(risks, sets.observed, sets.hazards, rows)
        centres = regressors.by_column(sets.hazards) * sets.means
        scores = _over_risk_sets(centres, sets.observed, stays[:, regressors.layout.causes], rows)
        scores *= regressors.by_column(risks.T)
        scores -= regressors.by_column(exits.T) * sets.means[last]
        by_age, by_end = influence
        scores += rows.weights[:, None] * (_over_spells(by_age, rows) + by_end[rows.event, *last])

        def by_group(start: int, groups: IntArray) -> FloatArray:
            count, each = int(groups.max()) + 1, np.arange(len(groups))
            members = sparse.csr_array((np.ones(len(each)), (groups, each)))
            of_terms = regressors.sums(residuals, rows, groups, count, start)
            return of_terms + members @ scores[start : start + len(groups)]

        return cluster_scores(columns, rows, by_group, regressors.size)

    def _products(
        self, theta: FloatArray, observed: FloatArray, hazards: FloatArray, rows: Rows
    ) -> FloatArray:
        expected = self._expected(self.regressors.risks(theta, rows), observed, hazards, rows)
        return self.regressors.products(expected, rows)

    def _expected(
        self, risks: FloatArray, observed: FloatArray, hazards: FloatArray, rows: Rows
    ) -> FloatArray:
        """Each spell's expected weight of exits, as (2, spells)."""
        cumulative = _over_risk_sets(hazards, observed, _stays(rows), rows)
        return np.ascontiguousarray(risks * cumulative.T)


def _stays(rows: Rows) -> BoolArray:
    """Whether a spell stays in each cause's risk set, having ended the other way: (spells, 2)."""
    return is_cause(rows.event)[::-1].T


def _over_spells(table: FloatArray, rows: Rows) -> FloatArray:
    """The sums of a table by stratum and age over each spell's ages."""
    running = np.cumsum(table, axis=1)
    return running[rows.stratum, rows.age] - _shifted(running)[rows.stratum, rows.since]


def _over_risk_sets(
    table: FloatArray, observed: FloatArray, stays: BoolArray, rows: Rows
) -> FloatArray:
    """`_over_spells`, and where a spell `stays`, over the later ages too, with their weights."""
    g = observed[..., None]
    return _over_spells(table, rows) + stays * ratio(_after(table * g), g)[rows.stratum, rows.age]


def _baselines(
    causes: Sequence[str], strata: Strata, follow_up: _FollowUp, log_hazards: FloatArray
) -> pd.DataFrame:
    """A line for each cause, and each stratum and age with loans at risk."""
    stratum, age = np.nonzero(follow_up.at_risk)
    names, tables = np.array(strata.names, dtype=object)[stratum], []
    for cause in causes:
        k = CAUSES.index(cause)
        events = follow_up.exits[k + 1, stratum, age].astype(int)
        columns = cause, names, age, log_hazards[stratum, age, k], events
        tables.append(pd.DataFrame(dict(zip(BASELINE_COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True)
