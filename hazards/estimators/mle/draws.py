"""Small weighted draws from a large panel, on which the first Newton steps cost little.

Events are rare and tell the most, so each outcome has its own chance of being drawn, as in a
case-control sample. What is drawn is weighted by the inverse of its chance. No draw depends on the
partitions.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.estimators.mle.blocks import Block, Specification, Summary
from hazards.estimators.mle.layout import Layout

FEWEST_ROWS, FEWEST_LOANS = 200_000, 25_000
_ROWS = (24_000, 6_000, 6_000)  # that survive, prepay and default
_LOANS = (1_500, 4_000, 2_000)  # that are censored, prepay and default
_ROWS_FOR_AN_EFFECT = 100  # of each outcome, at an age or a level
_LOANS_FOR_AN_AGE = 20
_LARGEST_SHARE, _MOST_ROWS = 0.35, 300_000
_TAIL, _ROWS_FOR_A_TAIL = 0.02, 25_000
_LOTS = 2**16
_GOLDEN_STEP = 40_503  # of the lots: its multiples spread evenly over them


def draw_rows(spec: Specification, layout: Layout, blocks: Kept[Block, Summary]) -> Block | None:
    """Rows, each as a loan of its own; or None if they would be too many to save time.

    Rare ages and absorbed levels give more of theirs, so that every effect keeps its outcomes. So
    does a term's long upper tail, as a spline's last column or a rare dummy has: a slope from the
    other rows could make its hazards enormous.
    """
    rows = layout.exits.sum()
    if rows < FEWEST_ROWS:
        return None
    overall = np.divide(_ROWS, np.maximum(layout.exits.sum(axis=1), 1))[:, None]
    for_an_age = 0 if layout.smooth else _ROWS_FOR_AN_EFFECT
    by_age = _lots(np.maximum(overall, for_an_age / np.maximum(layout.exits, 1)))
    expected, by_level = np.vdot(by_age, layout.exits), {}
    for number, factor in enumerate(spec.coded):
        if factor.design is None:
            exits = layout.by_level[factor.name][0]
            by_level[number] = _lots(_ROWS_FOR_AN_EFFECT / np.maximum(exits, 1))
            expected += np.vdot(by_level[number], exits)
    # By Markov's inequality, at most `_TAIL` of the rows lie beyond each of these values.
    lowest = np.min([summary.lowest for summary in blocks.summaries], axis=0)
    highest = np.max([summary.highest for summary in blocks.summaries], axis=0)
    means = sum(summary.sums for summary in blocks.summaries) / rows
    bounds = lowest + (means - lowest) / _TAIL
    tails = {int(term): bounds[term] for term in np.flatnonzero(bounds < highest)}
    in_tails = int(_lots(_ROWS_FOR_A_TAIL / (_TAIL * rows)))
    expected += len(tails) * _TAIL * rows * in_tails
    if expected / _LOTS > min(_LARGEST_SHARE * rows, _MOST_ROWS):
        return None
    return _joined(list(blocks.map(partial(_draw_rows, by_age, by_level, tails, in_tails))))


def draw_loans(layout: Layout, blocks: Kept[Block, Summary]) -> tuple[Block, float] | None:
    """Whole loans from blocks for mass points, and the least chance that any had; or None."""
    loans, events = sum(summary.loans for summary in blocks.summaries), layout.exits[1:].sum(axis=1)
    if loans < FEWEST_LOANS:
        return None
    overall = np.divide(_LOANS, np.maximum([loans - events.sum(), *events], 1))[:, None]
    at_rare_ages = _LOANS_FOR_AN_AGE / np.maximum(np.minimum(layout.exits, layout.exits[0]), 1)
    chances = np.minimum(np.maximum(overall, at_rare_ages), 1)
    return _joined(list(blocks.map(partial(_draw_loans, chances)))), float(chances.min())


def _lots(shares: FloatArray) -> IntArray:
    """Each chance as a number of lots out of `_LOTS`."""
    return np.ceil(np.minimum(shares, 1) * _LOTS).astype(np.int32)


def _draw_rows(
    by_age: IntArray,
    by_level: Mapping[int, IntArray],
    tails: Mapping[int, float],
    in_tails: int,
    block: Block,
) -> Block:
    """A row's chance is the largest that its outcome has at its age and its levels, each of which
    is (3, values), or `in_tails` if that is more and a term lies beyond its bound in `tails`. Its
    lot is a hash of its loan's last row, plus a multiple of its age."""
    last = block.end - 1
    marks = np.vstack([block.age[last], block.codes[:, last], block.x[:4].take(last, axis=1)])
    hashes = pd.util.hash_array(marks.sum(axis=0))
    lots = np.repeat(hashes.astype(np.uint16), block.end - block.entry)
    lots += block.age.astype(np.uint16) * np.uint16(_GOLDEN_STEP)

    chances = by_age[0].take(block.age)
    chances[last] = by_age[block.event, block.age[last]]
    for number, own in by_level.items():
        of_level = own[0].take(block.codes[number])
        of_level[last] = own[block.event, block.codes[number, last]]
        np.maximum(chances, of_level, out=chances)
    for term, bound in tails.items():
        np.maximum(chances, in_tails, out=chances, where=block.x[term] > bound)
    rows = np.flatnonzero(lots < chances)
    loan, places = np.searchsorted(last, rows), np.arange(len(rows))
    return _with_rows(block, rows)._replace(
        first=places,
        entry=places,
        end=places + 1,
        event=block.event[loan] * (rows == last[loan]),
        weight=block.weight[loan] * _LOTS / chances[rows],
    )


def _draw_loans(chances: FloatArray, block: Block) -> Block:
    """`chances` are by the outcome and the age of a loan's last row. It keeps all its spells."""
    closing = np.searchsorted(block.first, block.first, side="right") - 1
    chance = chances[block.event[closing], block.age[block.end[closing] - 1]]
    is_drawn = block.draws < chance
    rows = np.flatnonzero(np.repeat(is_drawn, np.diff(block.end, prepend=0)))
    spells = np.flatnonzero(is_drawn)
    return _with_rows(block, rows)._replace(
        first=np.searchsorted(rows, block.first[spells]),
        entry=np.searchsorted(rows, block.entry[spells]),
        end=np.searchsorted(rows, block.end[spells]),
        event=block.event[spells],
        weight=block.weight[spells] / chance[spells],
    )


def _with_rows(block: Block, rows: IntArray) -> Block:
    """The arrays by row, for these rows. A draw has no clusters."""
    return block._replace(
        x=block.x.take(rows, axis=1),
        codes=block.codes.take(rows, axis=1),
        age=block.age[rows],
        clusters=np.empty((0, 0), np.int32),
        cluster_names=np.empty(0),
        recency=block.recency[rows] if len(block.recency) else np.empty(0),
        draws=np.empty(0),
    )


def _joined(blocks: Sequence[Block]) -> Block:
    offsets = np.cumsum([0, *(len(block.age) for block in blocks[:-1])])
    moved = (
        block._replace(first=block.first + by, entry=block.entry + by, end=block.end + by)
        for block, by in zip(blocks, offsets, strict=True)
    )
    return Block._make(np.concatenate(arrays, axis=-1) for arrays in zip(*moved, strict=True))
