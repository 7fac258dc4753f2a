"""Cox's partial likelihood with Efron's rule for ties, from sums over each risk set.

In a risk set, let `S` be the sum of `w exp(x'b)` and `D` that over the `d` rows that exit, whose
mean weight is `v`. They are taken to leave one by one, so the `j`-th, from 0, is compared with

    T[j] = S - j / d * D,      and the set adds      sum(w x'b over the exits) - v sum(ln T[j])

as in R's `coxph`. `S1` and `D1` are the same sums of `w exp(x'b) x`, so that the terms' mean at
the `j`-th exit is `(S1 - j / d * D1) / T[j]`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.estimators.risk_sets import Counted, Regressors, Rows, ratio
from hazards.fitting.covariance import ClusterScores, cluster_scores
from hazards.fitting.driver import sum_over

_EXITS_AT_ONCE = 1_000_000
_ROWS_AT_ONCE = 20_000


class Efron(NamedTuple):
    """By risk set and cause, `v` times a sum over `j`, with `f = j / d`.

    `logs` is of `ln T`. `first` is of `1 / T`, which is the baseline hazard, and of `f / T`.
    `second` is of `1 / T^2`, `f / T^2` and `f^2 / T^2`.
    """

    logs: FloatArray
    first: FloatArray
    second: FloatArray

    @classmethod
    def of(cls, risk: FloatArray, tied: FloatArray, exits: FloatArray, weight: FloatArray) -> Self:
        """From `S`, `D`, `d`, and the exits' total weight. All have one shape."""
        sets = np.flatnonzero(exits)
        sizes = exits.ravel()[sets].astype(np.int64)
        cuts = np.flatnonzero(np.diff(np.cumsum(sizes) // _EXITS_AT_ONCE, prepend=-1))
        sums = np.zeros((6, exits.size))
        for start, end in pairwise([*cuts.tolist(), len(sets)]):
            own, count = sets[start:end], sizes[start:end]
            firsts = np.cumsum(count) - count
            gone = (np.arange(count.sum()) - firsts.repeat(count)) / count.repeat(count)
            totals = risk.ravel()[own].repeat(count) - gone * tied.ravel()[own].repeat(count)
            one, part = 1 / totals, gone / totals
            summands = (np.log(totals), one, part, one * one, one * part, part * part)
            for line, values in zip(sums, summands, strict=True):
                line[own] = np.add.reduceat(values, firsts) * weight.ravel()[own] / count
        sums = sums.reshape(6, *exits.shape)
        return cls(sums[0], sums[1:3], sums[3:])


@dataclass(frozen=True)
class RiskSets:
    """The strata and ages that have an exit, and the sums over them.

    `numbers`, (strata, ages), has each one's number. All others share the last, which has no exit.
    `exits` and `weight`, (sets, 2), count and weigh the exits of each cause. `recent` marks the
    causes that take the half-life.
    """

    regressors: Regressors
    numbers: IntArray
    exits: FloatArray
    weight: FloatArray
    recent: BoolArray

    def of(self, rows: Rows) -> IntArray:
        """Each row's risk set."""
        if len(self.numbers) == 1:
            return self.numbers[0].take(rows.age)
        return self.numbers.take(rows.stratum.astype(np.int64) * self.numbers.shape[1] + rows.age)

    def risks(self, theta: FloatArray, rows: Rows) -> FloatArray:
        """`w exp(x'b)`, as (2, rows)."""
        risks = self.regressors.risks(theta, rows)
        for k in np.flatnonzero(self.recent):
            risks[k] *= rows.recency
        return risks

    def sums(self, theta: FloatArray, rows: Rows) -> FloatArray:
        """`S1` and `D1`, as (2, sets, P). Their constants' columns are `S` and `D`."""
        risks, sets, ended = self.risks(theta, rows), self.of(rows), np.flatnonzero(rows.event)
        exits, count = _take(rows, ended), len(self.exits)
        tied = np.ascontiguousarray(risks[:, ended] * is_cause(exits.event))
        at_risk = self.regressors.sums(risks, rows, sets, count)
        return np.array([at_risk, self.regressors.sums(tied, exits, sets[ended], count)])

    def exit_terms(self, rows: Rows) -> FloatArray:
        """The sum of `w x` over the exits, as (P,)."""
        weights = is_cause(rows.event) * row_weights(self.recent, rows)
        return self.regressors.sums(weights, rows, np.zeros(len(rows.age), np.int64), 1)[0]

    def efron(self, sums: FloatArray) -> Efron:
        risk, tied = sums[..., self.regressors.constants]
        return Efron.of(risk, tied, self.exits, self.weight)

    def expected(self, theta: FloatArray, first: FloatArray, rows: Rows) -> FloatArray:
        """Each row's expected weight of exits, as (2, rows). `first` is `Efron.first`."""
        risks, sets = self.risks(theta, rows), self.of(rows)
        for k, own in enumerate(risks):
            hazards, ended = first[0, :, k].take(sets), np.flatnonzero(rows.event == k + 1)
            hazards[ended] -= first[1, sets[ended], k]
            own *= hazards
        return risks

    def products(self, theta: FloatArray, first: FloatArray, rows: Rows) -> FloatArray:
        return self.regressors.products(self.expected(theta, first, rows), rows)

    def evaluate(
        self, blocks: Kept[Rows, Counted], exit_terms: FloatArray, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """What `Regressors.maximum` needs. The second pass weighs `x x'` by the first's hazards,
        which spares a matrix for each risk set."""
        sums = sum_over(blocks, partial(self.sums, theta))
        efron, (risk, tied) = self.efron(sums), sums
        first, second = map(self.regressors.by_column, (efron.first, efron.second))
        gradient = exit_terms - (first[0] * risk - first[1] * tied).sum(axis=0)
        of_means = risk.T @ (second[0] * risk - second[1] * tied)
        of_means -= tied.T @ (second[1] * risk - second[2] * tied)
        products = sum_over(blocks, partial(self.products, theta, efron.first))
        values = self.log_likelihoods(exit_terms, theta, efron)
        return values, gradient, products, of_means * self.regressors.same_cause

    def log_likelihoods(
        self, exit_terms: FloatArray, theta: FloatArray, efron: Efron
    ) -> FloatArray:
        """Each cause's."""
        of_exits = np.bincount(self.regressors.layout.causes, exit_terms * theta, 2)
        return of_exits - efron.logs.sum(axis=0)


@dataclass(frozen=True)
class Pools:
    """The K baseline hazards: each is of one cause, over some ages of every stratum.

    `numbers`, (2, ages), has each age's pool. The rest are by pool: `efron` for its rows taken as
    one risk set, its exits' `weight`, and the derivatives of its log hazard in the slopes, (K, P).
    """

    numbers: IntArray
    efron: Efron
    weight: FloatArray
    gradients: FloatArray

    @property
    def hazards(self) -> FloatArray:
        return self.efron.first[0]


@dataclass(frozen=True)
class Scores:
    """Each row's score in the P slopes, and then its influence on the K log baseline hazards.

    A row's score is `w (x - mean)` if it exits, less `w exp(x'b) v sum((x - mean[j]) / T[j])`,
    where the `j`-th term counts `1 - j / d` if the row exits. The parts without `x` are a table by
    risk set times the row's risk or weight. `tables` has them for every row's risk, an exit's risk
    and an exit's weight, as (3, sets, P).
    """

    sets: RiskSets
    theta: FloatArray
    first: FloatArray
    tables: FloatArray
    pools: Pools
    causes: Sequence[int]

    @classmethod
    def of(
        cls,
        sets: RiskSets,
        theta: FloatArray,
        sums: FloatArray,
        pools: Pools,
        causes: Sequence[int],
    ) -> Self:
        efron, (risk, tied) = sets.efron(sums), sums
        first, second, weight = map(
            sets.regressors.by_column, (efron.first, efron.second, sets.weight)
        )
        tables = [
            second[0] * risk - second[1] * tied,
            second[2] * tied - second[1] * risk,
            -ratio(first[0] * risk - first[1] * tied, weight),
        ]
        return cls(sets, theta, efron.first, np.array(tables), pools, causes)

    def row_products(self, rows: Rows) -> FloatArray:
        """The sum of the rows' outer products."""
        own, size = _RowScores(self, rows), self.sets.regressors.size
        meat = np.zeros((size + len(self.pools.weight),) * 2)
        for start in range(0, len(rows.age), _ROWS_AT_ONCE):
            each = np.arange(min(_ROWS_AT_ONCE, len(rows.age) - start))
            slopes, baselines = own.slopes(start, each), own.baselines(start, each).tocsr()
            meat[:size, :size] += slopes.T @ slopes
            meat[size:, :size] += baselines.T @ slopes
            meat[size:, size:] += (baselines.T @ baselines).toarray()
        meat[:size, size:] = meat[size:, :size].T
        return meat

    def by_cluster(self, columns: Sequence[str], rows: Rows) -> list[ClusterScores]:
        width = self.sets.regressors.size + len(self.pools.weight)
        by_group, by_row = _RowScores(self, rows).by_group, partial(self.row_products, rows)
        return cluster_scores(columns, rows, by_group, width, by_row)


class _RowScores:
    """One partition's `Scores`, summed over groups of the rows from `start` on."""

    def __init__(self, scores: Scores, rows: Rows) -> None:
        self.scores, self.rows, sets = scores, rows, scores.sets
        self.sets, self.risks = sets.of(rows), sets.risks(scores.theta, rows)
        self.exits = is_cause(rows.event) * row_weights(sets.recent, rows)
        self.residuals = self.exits - sets.expected(scores.theta, scores.first, rows)

    def by_group(self, start: int, groups: IntArray) -> FloatArray:
        return np.hstack([self.slopes(start, groups), self.baselines(start, groups).toarray()])

    def slopes(self, start: int, groups: IntArray) -> FloatArray:
        regressors, own = self.scores.sets.regressors, slice(start, start + len(groups))
        shape = int(groups.max()) + 1, self.scores.tables.shape[1]
        totals = regressors.sums(self.residuals, self.rows, groups, shape[0], start)
        for k in self.scores.causes:
            columns, risks = regressors.layout.causes == k, self.risks[k, own]
            ended = np.flatnonzero(self.rows.event[own] == k + 1)
            parts = ((np.arange(len(groups)), risks), (ended, risks), (ended, self.exits[k, own]))
            for table, (chosen, values) in zip(self.scores.tables, parts, strict=True):
                places = groups[chosen], self.sets[own][chosen]
                by_set = sparse.coo_array((values[chosen], places), shape)
                totals[:, columns] += (by_set @ table)[:, columns]
        return totals

    def baselines(self, start: int, groups: IntArray) -> sparse.coo_array:
        pools, own = self.scores.pools, slice(start, start + len(groups))
        of_risk, of_exit = pools.efron.second[:2] / pools.hazards
        values, places = [], []
        for k in self.scores.causes:
            pool, ended = pools.numbers[k].take(self.rows.age[own]), self.rows.event[own] == k + 1
            expected = self.risks[k, own] * (of_risk[pool] - ended * of_exit[pool])
            values.append(self.exits[k, own] / pools.weight[pool] - expected)
            places.append(pool)
        entries = np.concatenate(values), (np.tile(groups, len(values)), np.concatenate(places))
        return sparse.coo_array(entries, (int(groups.max()) + 1, len(pools.weight)))


def is_cause(event: IntArray) -> BoolArray:
    """Whether each row ends in each cause, as (2, rows)."""
    return np.array([event == 1, event == 2])


def row_weights(recent: BoolArray, rows: Rows) -> FloatArray:
    """By cause, each row's sampling weight, times its half-life's where that is `recent`."""
    return np.array([rows.weights * (rows.recency if own else 1) for own in recent])


def _take(rows: Rows, chosen: IntArray) -> Rows:
    """What the compiled sums read of some rows, and their events."""
    return rows._replace(
        x=rows.x.take(chosen, axis=1),
        codes=rows.codes.take(chosen, axis=1),
        age=rows.age[chosen],
        event=rows.event[chosen],
    )
