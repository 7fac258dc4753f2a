"""The multinomial logit's likelihood, for every model that is one.

    P(outcome d | stratum s, x) = exp(x'b[s, d]) / (1 + sum over e of exp(x'b[s, e]))

The sum is over the outcomes that have an equation in the stratum; any other is its base. Strata may
share parameters. In a logit on loan-quarters they are the ages, which share all but the constant.
In a model of payment states they are the starting states, which share nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
from hazards.compute.special import fast_exp, fast_log
from hazards.compute.workers import Kept
from hazards.data.rows import loan_starts
from hazards.fitting.covariance import (
    ClusterScores,
    Covariance,
    cluster_codes,
    cluster_scores,
    clustered_covariance,
)
from hazards.fitting.driver import sum_over
from hazards.fitting.newton import Derivatives, Maximum

CENSORED = -1
"""The outcome of a row of which it is only known that the loan survived."""

_ROWS_AT_ONCE = 256  # so that their terms stay in a core's nearest cache
_SCORES_AT_ONCE = 2048
_LARGEST_LOG_ODDS = 600.0


class Block(NamedTuple):
    """One partition's rows, by stratum and then by outcome, with the `CENSORED` ones first.

    `x` is (terms, rows), and its first term is 1. `weight` is empty if there is none. `bounds` is
    (strata, outcomes + 2): where each run of rows begins, and where the stratum ends. `order` gives
    each row's place in the partition, to which `clusters` and the loans' `first` rows refer.
    """

    x: FloatArray
    weight: FloatArray
    bounds: IntArray
    order: IntArray
    clusters: IntArray
    cluster_names: np.ndarray
    first: IntArray

    @classmethod
    def of(
        cls,
        rows: pd.DataFrame,
        terms: Sequence[FloatArray],
        stratum: IntArray,
        outcome: IntArray,
        shape: tuple[int, int],
        weight: FloatArray | None = None,
        clusters: Sequence[str] = (),
    ) -> Self:
        """`shape` has the numbers of strata and of outcomes. `terms` lacks the constant."""
        strata, runs = shape[0], shape[1] + 1
        run = (stratum.astype(np.int32) * runs + outcome - CENSORED).astype(np.int32)
        # Small integers are sorted by counting.
        order = np.argsort(run.astype(np.min_scalar_type(strata * runs)), kind="stable")
        ends = np.append(0, np.bincount(run, minlength=strata * runs).cumsum())
        x = np.empty((1 + len(terms), len(rows)))
        x[0] = 1
        for own, values in zip(x[1:], terms, strict=True):
            np.take(values, order, out=own, mode="clip")
        starts = loan_starts(rows["loan_id"])
        return cls(
            x,
            np.empty(0) if weight is None else weight[order],
            ends[runs * np.arange(strata)[:, None] + np.arange(runs + 1)],
            order.astype(np.int32),
            *cluster_codes(clusters, rows, starts),
            starts[:-1],
        )

    @property
    def counts(self) -> IntArray:
        """The rows by stratum and outcome, with the `CENSORED` ones last."""
        return np.roll(np.diff(self.bounds), CENSORED, axis=1)

    def totals(self, values: FloatArray) -> FloatArray:
        """The sums of one value a row, laid out as `counts`."""
        sizes = np.diff(self.bounds)
        sums = np.zeros(sizes.shape)
        if len(values):
            sums[sizes > 0] = np.add.reduceat(values, self.bounds[:, :-1][sizes > 0])
        return np.roll(sums, CENSORED, axis=1)

    @property
    def weighted_counts(self) -> FloatArray:
        return self.totals(self.weight) if len(self.weight) else self.counts.astype(float)


@dataclass(frozen=True)
class Multinomial:
    """Which parameter multiplies each term.

    `places` is (strata, outcomes, terms), and -1 for a term that is not in the equation. An outcome
    has an equation if it has a constant. The terms are taken less their `centres`, which keeps the
    Hessian well conditioned. `survives` marks the outcomes that a `CENSORED` row may have had,
    besides the base.
    """

    places: IntArray
    centres: FloatArray
    survives: BoolArray | None = None

    @property
    def size(self) -> int:
        return int(self.places.max()) + 1

    def coefficients(self, theta: FloatArray) -> FloatArray:
        """The parameters, laid out as `places`, with zeros for the terms that have none."""
        return np.append(theta, 0.0)[self.places]

    def uncentring(self) -> FloatArray:
        """The matrix that takes the parameters to those of the terms as they are."""
        linear = np.eye(self.size)
        for own in self.places[self.places[..., 0] >= 0]:
            slopes = np.flatnonzero(own[1:] >= 0) + 1
            linear[own[0], own[slopes]] = -self.centres[slopes]
        return linear

    def derivatives(self, theta: FloatArray, block: Block) -> Derivatives:
        """With `p` for the outcomes' chances, and `y` for those given what was seen, a row of
        weight `w` adds

            w (y - p) (x) x                                          to the gradient,
            w (diag(y) - y y' - diag(p) + p p') (x) x x'             to the Hessian,

        where (x) is the Kronecker product. The terms in `y` cancel unless the row is censored.
        """
        gradient, hessian = np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        return self._add_up(theta, block, gradient, hessian, np.empty((0, 0))), gradient, hessian

    def covariance(
        self,
        blocks: Kept[Block, Any],
        top: Maximum,
        linear: FloatArray,
        errors: str,
        clusters: Sequence[str] = (),
        is_weighted: bool = False,
    ) -> Covariance:
        """That of `linear @ theta` at the maximum. `errors` is unadjusted, robust or clustered."""
        bread = linear @ top.cov
        if errors == "unadjusted":
            return Covariance.unadjusted(bread @ linear.T, is_weighted)
        if not clusters:
            meat = sum_over(blocks, partial(self._row_products, top.point))
            return Covariance(bread @ meat @ bread.T, errors, [])
        parts = blocks.map(partial(self._cluster_scores, top.point, clusters))
        return clustered_covariance(clusters, parts, bread)

    def _add_up(self, theta: FloatArray, block: Block, *sums: FloatArray) -> float:
        """The log-likelihood. `sums` are the last three arguments of `_add_stratum`."""
        value, coefficients = 0.0, self.coefficients(theta)
        survives = np.ones(self.places.shape[1], bool) if self.survives is None else self.survives
        for stratum, bounds in enumerate(block.bounds):
            outcomes = np.flatnonzero(self.places[stratum, :, 0] >= 0)
            own = coefficients[stratum, outcomes], self.places[stratum, outcomes]
            rows = block.x, block.weight, self.centres, bounds
            value += _add_stratum(*rows, outcomes, survives, *own, *sums)
        return value

    def _residuals(self, theta: FloatArray, block: Block) -> FloatArray:
        """`w (y - p)`, as (outcomes, rows). It is zero for an outcome that has no equation."""
        residuals = np.zeros((self.places.shape[1], len(block.order)))
        self._add_up(theta, block, np.empty(0), np.empty((0, 0)), residuals)
        return residuals

    def _row_products(self, theta: FloatArray, block: Block) -> FloatArray:
        meat, residuals = np.zeros((len(theta), len(theta))), self._residuals(theta, block)
        for places, bounds in zip(self.places, block.bounds, strict=True):
            outcome, term = np.nonzero(places >= 0)
            own = places[outcome, term]
            for start in range(bounds[0], bounds[-1], _SCORES_AT_ONCE):
                rows = slice(start, min(start + _SCORES_AT_ONCE, bounds[-1]))
                scores = (block.x[:, rows] - self.centres[:, None])[term] * residuals[outcome, rows]
                meat[np.ix_(own, own)] += scores @ scores.T
        return meat

    def _cluster_scores(
        self, theta: FloatArray, clusters: Sequence[str], block: Block
    ) -> list[ClusterScores]:
        count = len(block.order)
        residuals, sorted_places = self._residuals(theta, block), np.empty(count, int)
        sorted_places[block.order] = np.arange(count)
        stratum = np.repeat(np.arange(len(block.bounds)), block.bounds[:, -1] - block.bounds[:, 0])

        def sum_by_group(first_row: int, groups: IntArray) -> FloatArray:
            rows = sorted_places[first_row : first_row + len(groups)]
            sums = np.zeros((int(groups.max()) + 1, len(theta)))
            terms = block.x.T[rows] - self.centres
            _add_scores(terms, residuals.T[rows], stratum[rows], self.places, groups, sums)
            return sums

        products = partial(self._row_products, theta, block)
        return cluster_scores(clusters, block, sum_by_group, len(theta), products)


@kernel(fastmath={"contract"})
def _add_stratum(
    x: FloatArray,
    weight: FloatArray,
    centres: FloatArray,
    bounds: IntArray,
    outcomes: IntArray,
    survives: BoolArray,
    coefficients: FloatArray,
    places: IntArray,
    gradient: FloatArray,
    hessian: FloatArray,
    residuals: FloatArray,
) -> float:
    """One stratum's log-likelihood. Its rows fill any `residuals`, or else add to the derivatives.

    `coefficients` and `places` are (equations, terms), for the equations of these `outcomes`. The
    rows are taken a few at a time, and innermost, so that the compiler works on several at once.
    """
    equations, width = coefficients.shape
    terms, w = np.empty((width, _ROWS_AT_ONCE)), np.ones(_ROWS_AT_ONCE)
    p, y = np.empty((equations, _ROWS_AT_ONCE)), np.empty((equations, _ROWS_AT_ONCE))
    total, likelihood = np.empty(_ROWS_AT_ONCE), np.empty(_ROWS_AT_ONCE)
    factor, scaled = np.empty(_ROWS_AT_ONCE), np.empty(_ROWS_AT_ONCE)
    value = 0.0
    for run in range(len(bounds) - 1 if equations else 0):
        seen = run + CENSORED
        for start in range(bounds[run], bounds[run + 1], _ROWS_AT_ONCE):
            count = min(_ROWS_AT_ONCE, bounds[run + 1] - start)
            for term in range(width):
                source, centre = x[term, start : start + count], centres[term]
                for row in range(count):
                    terms[term, row] = source[row] - centre
            for row in range(count if len(weight) else 0):
                w[row] = weight[start + row]

            for row in range(count):
                total[row], likelihood[row] = 1.0, 0.0
            for j in range(equations):
                is_seen = 1.0 if outcomes[j] == seen else 0.0
                for row in range(count):
                    p[j, row], y[j, row] = 0.0, is_seen
                for term in range(width):
                    coefficient = coefficients[j, term]
                    for row in range(count if coefficient else 0):
                        p[j, row] += coefficient * terms[term, row]
                for row in range(count):
                    log_odds = min(p[j, row], _LARGEST_LOG_ODDS)
                    likelihood[row] += is_seen * log_odds
                    p[j, row] = fast_exp(log_odds)
                    total[row] += p[j, row]
            for row in range(count if seen == CENSORED else 0):
                surviving = 1.0
                for j in range(equations):
                    surviving += p[j, row] * survives[outcomes[j]]
                for j in range(equations):
                    y[j, row] = p[j, row] * survives[outcomes[j]] / surviving
                likelihood[row] = fast_log(surviving)
            for row in range(count):
                likelihood[row] -= fast_log(total[row])
                total[row] = 1 / total[row]
            value += _dot(likelihood, w, count)

            for j in range(equations):
                for row in range(count):
                    p[j, row] *= total[row]
                    factor[row] = w[row] * (y[j, row] - p[j, row])
                if len(residuals):
                    for row in range(count):
                        residuals[outcomes[j], start + row] = factor[row]
                    continue
                for term in range(width):
                    if places[j, term] >= 0:
                        gradient[places[j, term]] += _dot(factor, terms[term], count)
                for k in range(j + 1):
                    same = 1.0 if j == k else 0.0
                    for row in range(count):
                        known = y[j, row] * (same - y[k, row])
                        factor[row] = w[row] * (known - p[j, row] * (same - p[k, row]))
                    _add_products(terms, factor, count, places[j], places[k], scaled, hessian)
    return value


@kernel()
def _add_products(
    terms: FloatArray,
    factor: FloatArray,
    count: int,
    first: IntArray,
    second: IntArray,
    scaled: FloatArray,
    hessian: FloatArray,
) -> None:
    """Add the sum of `factor x x'` between the parameters of two equations, or of one and itself.

    It is symmetric, so each product of two terms serves up to four elements. `scaled` is scratch.
    """
    is_own = first[0] == second[0]
    for a in range(len(terms)):
        if first[a] < 0 and second[a] < 0:
            continue
        for row in range(count):
            scaled[row] = factor[row] * terms[a, row]
        for b in range(a + 1):
            forward = first[a] >= 0 and second[b] >= 0
            backward = first[b] >= 0 and second[a] >= 0 and a != b
            if not (forward or backward):
                continue
            product = _dot(scaled, terms[b], count)
            if forward:
                hessian[first[a], second[b]] += product
            if backward:
                hessian[first[b], second[a]] += product
            if forward and not is_own:
                hessian[second[b], first[a]] += product
            if backward and not is_own:
                hessian[second[a], first[b]] += product


@kernel(fastmath={"contract", "reassoc"}, forceinline=True)
def _dot(first: FloatArray, second: FloatArray, count: int) -> float:
    total = 0.0
    for row in range(count):
        total += first[row] * second[row]
    return total


@kernel()
def _add_scores(
    x: FloatArray,
    residuals: FloatArray,
    strata: IntArray,
    places: IntArray,
    groups: IntArray,
    sums: FloatArray,
) -> None:
    """Add each row's score to its group's. `x` is (rows, terms), `residuals` (rows, outcomes)."""
    for row in range(len(x)):
        for outcome in range(places.shape[1]):
            for term in range(places.shape[2] if places[strata[row], outcome, 0] >= 0 else 0):
                place = places[strata[row], outcome, term]
                if place >= 0:
                    sums[groups[row], place] += residuals[row, outcome] * x[row, term]
