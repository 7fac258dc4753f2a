"""Weighted moments, exact quantiles and correlations of columns that lie in partitions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept

_BINS = 1024
_TIE = 1e-11  # of a sum of weights, within which a quantile falls between two values


class Block(NamedTuple):
    """One partition's loans or rows. `values` is (columns, units), with NaN where one is missing.

    The units are sorted by group, and `bounds` says where each group begins and the last one ends.
    """

    values: FloatArray
    weight: FloatArray
    bounds: IntArray

    def known(self, column: int, group: int) -> tuple[FloatArray, FloatArray]:
        """The values that are not missing, and their weights. Group 0 is all groups together."""
        own = slice(*self.bounds[group - 1 : group + 1]) if group else slice(None)
        values, weight = self.values[column, own], self.weight[own]
        present = ~np.isnan(values)
        return (values, weight) if present.all() else (values[present], weight[present])


Blocks = Kept[Block, Any]
Place = tuple[int, int]
"""A column, and a group as `Block.known` takes it."""


@dataclass(frozen=True)
class Moments:
    """`squares` is the weighted sum of squared deviations from the mean."""

    count: int = 0
    weight: float = 0.0
    mean: float = np.nan
    squares: float = 0.0
    min: float = np.nan
    max: float = np.nan

    @classmethod
    def of(cls, values: FloatArray, weight: FloatArray) -> Self:
        if not len(values):
            return cls()
        low, high = values.min(), values.max()
        mean = np.clip(np.average(values, weights=weight), low, high)  # exact for a constant
        squares = float(weight @ (values - mean) ** 2)
        return cls(len(values), weight.sum(), mean, squares, low, high)

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.count and other.count):
            return self if self.count else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        return Moments(
            count=self.count + other.count,
            weight=weight,
            mean=self.mean + gap * other.weight / weight,
            squares=self.squares + other.squares + gap**2 * self.weight * other.weight / weight,
            min=min(self.min, other.min),
            max=max(self.max, other.max),
        )

    @property
    def sd(self) -> float:
        """With the weights scaled to add up to the count `n`, and `n - 1` as the divisor."""
        if self.count < 2:
            return np.nan
        return float(np.sqrt(self.squares / self.weight * self.count / (self.count - 1)))


def moments(blocks: Blocks, places: Sequence[Place]) -> dict[Place, Moments]:
    parts = blocks.map(partial(_moments, places))
    totals = reduce(lambda sums, part: [a + b for a, b in zip(sums, part, strict=True)], parts)
    return dict(zip(places, totals, strict=True))


def _moments(places: Sequence[Place], block: Block) -> list[Moments]:
    return [Moments.of(*block.known(*place)) for place in places]


def level_counts(blocks: Blocks, place: Place, levels: int) -> FloatArray:
    """For a column of codes, each level's count and sum of weights, as (2, levels)."""
    return sum(blocks.map(partial(_level_counts, place, levels)), np.zeros((2, levels)))


def _level_counts(place: Place, levels: int, block: Block) -> FloatArray:
    codes, weight = block.known(*place)
    return np.array([np.bincount(codes.astype(int), own, levels) for own in (None, weight)])


class _Search(NamedTuple):
    """The values from `low` to `high` hold the one at which their weight reaches `wanted`."""

    low: float
    high: float
    wanted: float


_Range = tuple[Place, float, float]


def quantiles(
    blocks: Blocks, found: dict[Place, Moments], probabilities: Sequence[float]
) -> dict[tuple[Place, float], float]:
    """The least value with that share of the weight at or below it, or where the share is met
    exactly, the midpoint to the next value. This is Stata's rule, and R's type 2.

    No column is held whole. Each pass cuts the range that holds a quantile into bins, and keeps the
    bin in which the weight is reached, until that holds one value: at most seven passes.
    """
    searches = {
        (place, p, side): _Search(own.min, own.max, (p + side * _TIE) * own.weight)
        for place, own in found.items()
        for p in probabilities
        for side in (-1, 1)
    }
    while unsettled := {key: own for key, own in searches.items() if own.low < own.high}:
        ranges = list({(key[0], own.low, own.high) for key, own in unsettled.items()})
        totals = reduce(_add_histograms, blocks.map(partial(_histograms, ranges)))
        histograms = dict(zip(ranges, totals, strict=True))
        for key, own in unsettled.items():
            histogram = histograms[key[0], own.low, own.high]
            weight, lows, highs = histogram[:, histogram[0] > 0]
            below = np.cumsum(weight) - weight
            chosen = max(int(np.searchsorted(below, own.wanted)) - 1, 0)
            searches[key] = _Search(lows[chosen], highs[chosen], own.wanted - below[chosen])
    return {
        (place, p): searches[place, p, -1].low / 2 + searches[place, p, 1].low / 2
        for place in found
        for p in probabilities
    }


def _histograms(ranges: Sequence[_Range], block: Block) -> FloatArray:
    """Each bin's weight, least value and greatest value, as (ranges, 3, bins)."""
    histograms = np.empty((len(ranges), 3, _BINS))
    histograms[:, 1], histograms[:, 2] = np.inf, -np.inf
    for histogram, (place, low, high) in zip(histograms, ranges, strict=True):
        values, weight = block.known(*place)
        inside = np.flatnonzero((values >= low) & (values <= high))
        values, (first, last) = values[inside], _ranks(np.array([low, high]))
        bins = ((_ranks(values) - first) // ((last - first) // _BINS + 1)).astype(np.intp)
        histogram[0] = np.bincount(bins, weight[inside], _BINS)
        np.minimum.at(histogram[1], bins, values)
        np.maximum.at(histogram[2], bins, values)
    return histograms


def _add_histograms(total: FloatArray, part: FloatArray) -> FloatArray:
    for row, combine in enumerate((np.add, np.minimum, np.maximum)):
        total[:, row] = combine(total[:, row], part[:, row])
    return total


def _ranks(values: FloatArray) -> np.ndarray:
    """Each float's place among all floats. Bins of these suit a long tail as well as any other."""
    bits, sign = (values + 0.0).view(np.uint64), np.uint64(1 << 63)  # adding 0.0 clears -0.0
    return np.where(bits & sign, ~bits, bits | sign)


def pairwise_correlations(blocks: Blocks, means: FloatArray) -> tuple[FloatArray, IntArray]:
    """Pearson's weighted correlations, each over the units that have both columns, and the counts.

    The columns are centred on their `means` first, to keep the sums exact.
    """
    count, weight, sums, squares, products = sum(blocks.map(partial(_pair_sums, means)))
    with np.errstate(divide="ignore", invalid="ignore"):
        spread = squares - sums**2 / weight
        spread[~(spread > _TIE * squares)] = np.nan  # the column is constant beside the other
        correlations = (products - sums * sums.T / weight) / np.sqrt(spread * spread.T)
    return np.clip(correlations, -1, 1), count.astype(np.int64)


def _pair_sums(means: FloatArray, block: Block) -> Any:
    """Five sums, as (5, columns, columns), of column `i` over the units that also have `j`."""
    present = (~np.isnan(block.values)).astype(float)
    x, weighted = np.nan_to_num(block.values - means[:, None]), (present * block.weight).T
    products = (x * block.weight) @ x.T
    return np.array(
        [present @ present.T, present @ weighted, x @ weighted, x**2 @ weighted, products]
    )
