"""Cutting loan-quarters into cells, and summing what the regression needs of each cell."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.estimators.mle.blocks import Block, Specification, Summary
from hazards.estimators.mle.layout import Layout
from hazards.fitting.driver import sum_over

MOST_SUMS = 2**24
"""The numbers that a table of cells may hold: 128 MB."""
_STEPS = 2**14
_MOST_KEYS = 2**62
_COUNTS = 3  # a cell's first sums: its exposure, prepayments and defaults
Sums = tuple[IntArray, FloatArray]
"""Cells' keys, and a line for each kind of sum."""


class Cells(NamedTuple):
    """Each array has a column for each cell.

    `exposure` is the loans at risk less half of the exits, and `events` has a line for each cause.
    `means` are the centred terms', and `covariances` has a line for each pair of terms, in the
    order of `np.triu_indices`. Where each row is a cell it has no lines.
    """

    age: IntArray
    codes: IntArray
    exposure: FloatArray
    events: FloatArray
    means: FloatArray
    covariances: FloatArray


@dataclass(frozen=True)
class Grid:
    """Each term's range in small equal steps. Cuts fall between steps, so that the quantiles
    come from counts that partitions can add."""

    lowest: FloatArray
    highest: FloatArray

    @classmethod
    def of(cls, summaries: Sequence[Summary]) -> Self:
        return cls(
            np.min([summary.lowest for summary in summaries], axis=0),
            np.max([summary.highest for summary in summaries], axis=0),
        )

    def steps(self, block: Block, term: int) -> IntArray:
        width = self.highest[term] - self.lowest[term] or 1.0
        shares = (block.x[term] - self.lowest[term]) / width
        return np.minimum(shares * _STEPS, _STEPS - 1).astype(np.int64)

    def histograms(self, blocks: Kept[Block, Summary]) -> FloatArray:
        """The weighted rows in each step of each term."""
        return sum_over(blocks, self._histograms)

    def _histograms(self, block: Block) -> FloatArray:
        weight, counts = _row_weights(block), np.zeros((len(block.x), _STEPS))
        for term in range(len(block.x)):
            counts[term] = np.bincount(self.steps(block, term), weight, _STEPS)
        return counts


@dataclass(frozen=True)
class Cuts:
    """A cell is an age, a level of each category and a bin of each term.

    `bin_of_step` has a line for each term, and `sizes` counts the values of each part of a key.
    """

    grid: Grid
    bin_of_step: Sequence[IntArray]
    sizes: Sequence[int]

    @classmethod
    def of(
        cls, spec: Specification, layout: Layout, grid: Grid, histograms: FloatArray, bins: int
    ) -> Self:
        bin_of_step = [_bin_of_step(histogram, bins) for histogram in histograms]
        levels = [len(factor.levels) for factor in spec.coded]
        filled_bins = [int(own.max()) + 1 for own in bin_of_step]
        return cls(grid, bin_of_step, [layout.exits.shape[1], *levels, *filled_bins])

    def keys(self, block: Block) -> IntArray:
        """The number of each row's cell, which is the same in every partition."""
        bins = [own[self.grid.steps(block, term)] for term, own in enumerate(self.bin_of_step)]
        keys = np.zeros(len(block.age), dtype=np.int64)
        for size, part in zip(self.sizes, [block.age, *block.codes, *bins], strict=True):
            keys = keys * size + part
        return keys

    def age_and_codes(self, keys: IntArray) -> tuple[IntArray, IntArray]:
        factors = len(self.sizes) - len(self.bin_of_step)
        without_bins = keys // math.prod(self.sizes[factors:])
        parts = np.array(np.unravel_index(without_bins, self.sizes[:factors]))
        return parts[0].astype(np.int16), parts[1:].astype(np.uint16)


def rows_as_cells(layout: Layout, block: Block) -> Cells:
    """Each loan-quarter as a cell of its own.

    Where every loan of an age ends, the exits say nothing of the terms, and are not counted.
    """
    weight = _row_weights(block)
    events = np.zeros((2, len(weight)))
    for k in (0, 1):
        events[k, block.end - 1] = weight[block.end - 1] * (block.event == k + 1)
    exposure = weight - events.sum(axis=0) / 2
    events[:, layout.unsurvived[block.age]] = 0
    means = block.x - layout.centres[:, None]
    return Cells(block.age, block.codes, exposure, events, means, np.empty((0, len(weight))))


def count_cells(
    blocks: Kept[Block, Summary], layout: Layout, cuts: Cuts
) -> tuple[IntArray, Cells] | None:
    """The cells of all partitions and their ascending keys, or None if they are too many."""
    if math.prod(cuts.sizes) > _MOST_KEYS:
        return None
    terms = len(layout.centres)
    lines = _sums_per_cell(terms)
    most_cells = min(MOST_SUMS // lines, math.prod(cuts.sizes), int(layout.exits.sum()))
    keys, sums = np.empty(0, np.int64), np.zeros((lines, most_cells))
    for part in blocks.map(partial(_sum_by_cell, layout, cuts, most_cells)):
        if part is None:
            return None
        own_keys, own_sums = part
        known = len(keys)
        cell, keys = pd.factorize(np.concatenate([keys, own_keys]))  # new cells come last
        if len(keys) > most_cells:
            return None
        for total, own in zip(sums, own_sums, strict=True):
            total[cell[known:]] += own
    order = np.argsort(keys)
    keys, sums = keys[order], sums[:, : len(keys)]
    for total in sums:
        total[:] = total[order]
    sums[_COUNTS:] /= sums[0]
    means, covariances = sums[_COUNTS : _COUNTS + terms], sums[_COUNTS + terms :]
    for pair, (i, j) in enumerate(zip(*np.triu_indices(terms), strict=True)):
        covariances[pair] -= means[i] * means[j]
    return keys, Cells(*cuts.age_and_codes(keys), sums[0], sums[1:_COUNTS], means, covariances)


def _bin_of_step(histogram: FloatArray, bins: int) -> IntArray:
    """Half of the cuts are at quantiles. The rest are evenly spaced, for the sake of long tails.

    Only bins that hold rows get a number, so a dummy has two.
    """
    at_quantiles = (bins - 1) // 2
    evenly = bins - 1 - at_quantiles
    shares = np.arange(1, at_quantiles + 1) / (at_quantiles + 1)
    quantiles = np.searchsorted(histogram.cumsum(), shares * histogram.sum())
    even = np.arange(1, evenly + 1) * _STEPS // (evenly + 1)
    bin_of_step = np.searchsorted(np.union1d(quantiles, even), np.arange(_STEPS))
    filled = np.bincount(bin_of_step, histogram) > 0
    return (np.cumsum(filled) - 1)[bin_of_step].astype(np.int16)


def _row_weights(block: Block) -> FloatArray:
    weight = np.repeat(block.weight, block.end - block.entry)
    return weight * block.recency if len(block.recency) else weight


def _sum_by_cell(layout: Layout, cuts: Cuts, most_cells: int, block: Block) -> Sums | None:
    cell, keys = pd.factorize(cuts.keys(block))
    if len(keys) > most_cells:
        return None
    rows = rows_as_cells(layout, block)
    sums = np.empty((_sums_per_cell(len(rows.means)), len(keys)))
    for line, values in zip(sums, _summands(rows), strict=True):
        line[:] = np.bincount(cell, values)
    return keys, sums


def _sums_per_cell(terms: int) -> int:
    return _COUNTS + terms + terms * (terms + 1) // 2


def _summands(rows: Cells) -> Iterator[FloatArray]:
    """The counts, then each term and each product of two terms, times the exposure."""
    weighted = rows.means * rows.exposure
    yield from (rows.exposure, *rows.events, *weighted)
    for i, j in zip(*np.triu_indices(len(weighted)), strict=True):
        yield weighted[i] * rows.means[j]
