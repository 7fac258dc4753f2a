"""The multinomial logit's likelihood, for every model that is one.

    P(outcome d | stratum s, x) = exp(x'b[s, d]) / (1 + sum over e of exp(x'b[s, e]))

The sum is over the outcomes that have an equation in the stratum; any other is its base. Strata may
share parameters. In a logit on loan-quarters they are the ages, which share all but the constant.
In a model of payment states they are the starting states, which share nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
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

_VALUES_AT_ONCE = 2**17  # of the scores, so that they stay in a core's cache
_FEWEST_ROWS_AT_ONCE = 1024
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
        x = np.ones((1 + len(terms), len(rows)))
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


class _Piece(NamedTuple):
    """Some rows of one stratum, and the outcomes that have equations there.

    `x` has the centred terms, (terms, rows). `chances` has each outcome's probability, (outcomes,
    rows), and `made` that given what was seen: 0 or 1, unless the row `is_censored`.
    """

    stratum: int
    outcomes: IntArray
    rows: slice
    x: FloatArray
    weight: FloatArray | None
    chances: FloatArray
    made: FloatArray
    is_censored: bool
    log_likelihoods: FloatArray

    @property
    def residuals(self) -> FloatArray:
        errors = self.made - self.chances
        return errors if self.weight is None else errors * self.weight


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
        """With `y` for `made` and `p` for `chances`, a row of weight `w` adds

            w (y - p) (x) x                                          to the gradient,
            w (diag(y) - y y' - diag(p) + p p') (x) x x'             to the Hessian,

        where (x) is the Kronecker product. The terms in `y` cancel unless the row is censored.
        """
        value, gradient, hessian = 0.0, np.zeros(len(theta)), np.zeros((len(theta), len(theta)))
        for piece in self._pieces(theta, block):
            places, weight = self.places[piece.stratum, piece.outcomes], piece.weight
            used = places >= 0
            own, likelihoods = places[used], piece.log_likelihoods
            value += float(likelihoods.sum() if weight is None else likelihoods @ weight)
            gradient[own] += (piece.residuals @ piece.x.T)[used]
            x = piece.x if weight is None else piece.x * np.sqrt(weight)
            information = _information(piece.chances, x, used)
            if piece.is_censored:
                information -= _information(piece.made, x, used)
            hessian[np.ix_(own, own)] -= information
        return value, gradient, hessian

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

    def _pieces(self, theta: FloatArray, block: Block) -> Iterator[_Piece]:
        coefficients = self.coefficients(theta)
        for stratum, bounds in enumerate(block.bounds):
            outcomes = np.flatnonzero(self.places[stratum, :, 0] >= 0)
            if not len(outcomes):
                continue
            width = int(np.sum(self.places[stratum] >= 0))
            size = max(_VALUES_AT_ONCE // width, _FEWEST_ROWS_AT_ONCE)
            own = coefficients[stratum, outcomes]
            for first, end in ((bounds[0], bounds[1]), (bounds[1], bounds[-1])):
                for start in range(first, end, size):
                    rows = slice(start, min(start + size, end))
                    yield self._piece(block, stratum, outcomes, own, rows)

    def _piece(
        self, block: Block, stratum: int, outcomes: IntArray, coefficients: FloatArray, rows: slice
    ) -> _Piece:
        x = block.x[:, rows] - self.centres[:, None]
        log_odds = np.minimum(coefficients @ x, _LARGEST_LOG_ODDS)
        odds = np.exp(log_odds)
        total = 1 + odds.sum(axis=0)
        likelihoods = -np.log(total)
        bounds = np.maximum(block.bounds[stratum] - rows.start, 0)
        if is_censored := bool(bounds[1] > 0):
            assert self.survives is not None
            made = odds * self.survives[outcomes, None]
            surviving = 1 + made.sum(axis=0)
            made /= surviving
            likelihoods += np.log(surviving)
        else:
            made = np.zeros(odds.shape)
            for line, outcome in enumerate(outcomes):
                run = slice(bounds[outcome + 1], bounds[outcome + 2])
                made[line, run] = 1
                likelihoods[run] += log_odds[line, run]
        odds /= total
        weight = block.weight[rows] if len(block.weight) else None
        return _Piece(stratum, outcomes, rows, x, weight, odds, made, is_censored, likelihoods)

    def _row_products(self, theta: FloatArray, block: Block) -> FloatArray:
        meat = np.zeros((len(theta), len(theta)))
        for piece in self._pieces(theta, block):
            places = self.places[piece.stratum, piece.outcomes]
            scores, own = _stacked(piece.residuals, piece.x, places >= 0), places[places >= 0]
            meat[np.ix_(own, own)] += scores @ scores.T
        return meat

    def _cluster_scores(
        self, theta: FloatArray, clusters: Sequence[str], block: Block
    ) -> list[ClusterScores]:
        count = len(block.order)
        residuals, sorted_places = np.zeros((self.places.shape[1], count)), np.empty(count, int)
        for piece in self._pieces(theta, block):
            residuals[piece.outcomes, piece.rows] = piece.residuals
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


def _stacked(factors: FloatArray, x: FloatArray, used: BoolArray) -> FloatArray:
    """Each equation's own terms times its line of `factors`, as (parameters, rows)."""
    if used.all():
        return (factors[:, None] * x).reshape(used.size, -1)
    return np.concatenate([x[own] * factor for own, factor in zip(used, factors, strict=True)])


def _information(chances: FloatArray, x: FloatArray, used: BoolArray) -> FloatArray:
    """The sum over rows of `(diag(p) - p p') (x) x x'`, for the terms that each equation uses."""
    stacked = _stacked(chances, x, used)
    equation, term = np.nonzero(used)
    diagonal = (stacked @ x.T)[:, term] * (equation[:, None] == equation)
    return diagonal - stacked @ stacked.T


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
