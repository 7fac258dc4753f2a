"""A start near the maximum, from a small draw of the rows.

With many terms, each of Newton's steps over a large panel is dear. The first steps need no
precision, so they are taken on the draw. The maximum itself is always that of every row.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import Kept
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Block, Census
from hazards.estimators.mle.layout import ABSORBED, Layout
from hazards.fitting.newton import Derivatives, NotConvergedError, add_derivatives, maximize

FEWEST_ROWS, FEWEST_SLOPES = 500_000, 20
_DRAWN = (60_000, 15_000, 10_000)  # rows that survive, prepay and default


def with_rough_start(layout: Layout, blocks: Kept[Block, Census]) -> Layout:
    """The layout with a better start, where one is worth finding and is found.

    A draw would leave the effects of rare ages or absorbed levels without their events.
    """
    is_dear = layout.exits.sum() >= FEWEST_ROWS and layout.slopes >= FEWEST_SLOPES
    if not is_dear or not layout.smooth or layout.of_kind(ABSORBED).any():
        return layout
    shares = np.minimum(_DRAWN / np.maximum(layout.exits.sum(axis=1), 1), 1)
    drawn = list(blocks.map(partial(_draw, shares)))

    def evaluate(theta: FloatArray) -> Derivatives:
        return add_derivatives(joint.derivatives(layout, theta, block) for block in drawn)

    try:
        top = maximize(evaluate, layout.start, layout.names, reach=layout.reach, fixed=layout.fixed)
    except NotConvergedError:  # the fault may be the draw's; if not, the fit will name it
        return layout
    return replace(layout, start=top.point)


def _draw(shares: FloatArray, block: Block) -> Block:
    """Each row with its outcome's share as its chance, as a loan that stands for those left."""
    event = np.zeros(len(block.age), dtype=block.event.dtype)
    event[block.end - 1] = block.event
    rows = np.flatnonzero(np.random.default_rng(0).random(len(event)) < shares[event])
    weight = block.weight[np.searchsorted(block.end, rows, side="right")] / shares[event[rows]]
    places = np.arange(len(rows), dtype=block.end.dtype)
    return block._replace(
        x=block.x.take(rows, axis=1),
        codes=block.codes.take(rows, axis=1),
        age=block.age[rows],
        first=places,
        entry=places,
        end=places + 1,
        event=event[rows],
        weight=weight,
        clusters=block.clusters.take(rows, axis=1),
        recency=block.recency[rows] if len(block.recency) else np.empty(0),
    )
