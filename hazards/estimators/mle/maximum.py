"""Finding the likelihood's maximum: identification, a warm start, and the search for types."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.data.ages import CAUSES
from hazards.errors import listing
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Block, Specification, Summary
from hazards.estimators.mle.layout import ABSORBED, Layout
from hazards.estimators.mle.mixture import LARGEST_LOCATION, unpack_types
from hazards.fitting.identification import check_rank
from hazards.fitting.newton import (
    Bordered,
    Derivatives,
    Maximum,
    NotConvergedError,
    add_derivatives,
    maximize,
)

_REDUNDANT = 1e-8  # the share of a parameter's information that is its own
FEWEST_ROWS, FEWEST_SLOPES = 500_000, 20
_DRAWN = (60_000, 15_000, 10_000)  # rows that survive, prepay and default
_SAME_MAXIMUM = 1e-3


def identified(spec: Specification, layout: Layout, hessian: Bordered) -> tuple[Layout, list[str]]:
    """Fix the effects that others already account for, and refuse a term that is such.

    Every absorbed factor shares a constant with the age effects. Any more is said in a note.
    """
    diagonal, fixed, notes = -hessian.diagonal, layout.fixed.copy(), []
    absorbed = layout.of_kind(ABSORBED)
    fixed |= absorbed & (diagonal < 1e-14 * diagonal.max())
    information = -hessian.eliminate(~fixed).head
    in_head = np.arange(layout.size) < layout.head
    for cause in spec.designs:
        k = CAUSES.index(cause)
        ages = np.unique(layout.equations[k].effects).astype(np.int64)
        ages = ages[diagonal[ages] > 1e-14 * diagonal[ages].max()]
        levels = np.flatnonzero(layout.of_kind(ABSORBED, cause) & ~fixed & in_head)
        effects = np.concatenate([_best_known_last(layout, k, ages), levels])
        if spec.absorbed:
            needed = independent(information[np.ix_(effects, effects)], diagonal[effects])
            fixed[effects[~needed]], effects = True, effects[needed]
            if extra := int(np.sum(~needed)) - len(spec.absorbed):
                notes += [_overlap_note(spec, cause, extra)] if extra > 0 else []
        slopes = np.flatnonzero(layout.of_kind("coefficient", cause))
        _check_slopes(spec, layout, cause, information, diagonal, slopes, effects)
    return replace(layout, fixed=fixed), notes


def independent(information: FloatArray, totals: FloatArray) -> BoolArray:
    """Which parameters add to those before them, by a Cholesky factorisation that skips the rest.

    `information` is (K, K), and `totals`, (K,), is each parameter's information alone.
    """
    size = len(information)
    factor, needed = np.zeros((size, size)), np.zeros(size, dtype=bool)
    for k in range(size):
        remaining = information[k:, k] - factor[k:, :k] @ factor[k, :k]
        if remaining[0] > _REDUNDANT * totals[k]:
            factor[k:, k], needed[k] = remaining / np.sqrt(remaining[0]), True
    return needed


def _best_known_last(layout: Layout, k: int, ages: IntArray) -> IntArray:
    """The last age is the one that gives way to an absorbed factor. Rounding harms it least."""
    events = np.bincount(layout.equations[k].effects[:-1], layout.exits[k + 1], layout.size)
    return ages[np.argsort(events[ages] * ~layout.fixed[ages], kind="stable")]


def _overlap_note(spec: Specification, cause: str, count: int) -> str:
    return (
        f"The effects of {listing([*spec.absorbed, 'age'])} overlap, so {count:,} more of the "
        f"{cause} equation's are not estimated. Only their sums have a meaning."
    )


def _check_slopes(
    spec: Specification,
    layout: Layout,
    cause: str,
    information: FloatArray,
    diagonal: FloatArray,
    slopes: IntArray,
    effects: IntArray,
) -> None:
    """Within an equation, the information is a weighted sum of the terms' cross-products."""
    order = [*spec.designs[cause].terms, *(spec.baseline.terms if spec.baseline else ())]
    slopes = np.array(sorted(slopes, key=lambda k: order.index(layout.labels[k][2])), dtype=int)
    cross = information[np.ix_(slopes, effects)]
    scale = np.sqrt(diagonal[effects])
    among_effects = information[np.ix_(effects, effects)] / np.outer(scale, scale)
    explained = cross / scale @ np.linalg.solve(among_effects, (cross / scale).T)
    terms, offset, own_effects = layout.equations[CAUSES.index(cause)]
    centres = np.zeros(layout.size)
    centres[offset : offset + len(terms)] = layout.centres[terms]
    # Centring leaves an error of the order of a term's size, even if the term is constant.
    total = diagonal[slopes] + 1e-9 * centres[slopes] ** 2 * diagonal[np.unique(own_effects)].sum()
    others = "the constant" if spec.baseline else "the age effects"
    if spec.absorbed:
        others += f" and the absorbed {listing(spec.absorbed)}"
    check_rank(
        information[np.ix_(slopes, slopes)] - explained,
        (1e4 if spec.absorbed else 1e2) * total,
        [layout.labels[k][2] for k in slopes],
        cause,
        others,
    )


def with_warm_start(layout: Layout, blocks: Kept[Block, Summary]) -> Layout:
    """The layout with a warm start from a small draw of the rows, where that is worth finding.

    With many terms each Newton step over a large panel is dear, and the first need no precision.
    The maximum itself is always that of every row. A draw would leave the effects of rare ages or
    absorbed levels without their events, so such models start cold.
    """
    is_dear = layout.exits.sum() >= FEWEST_ROWS and layout.slopes >= FEWEST_SLOPES
    if not is_dear or not layout.smooth or layout.of_kind(ABSORBED).any():
        return layout
    shares = np.minimum(_DRAWN / np.maximum(layout.exits.sum(axis=1), 1), 1)
    drawn = list(blocks.map(partial(_draw, shares)))

    def evaluate(theta: FloatArray) -> Derivatives:
        return add_derivatives(joint.derivatives(layout, theta, block) for block in drawn)

    try:
        top = maximize(
            evaluate, layout.start, layout.names, ranges=layout.ranges, fixed=layout.fixed
        )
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


def search_types(
    evaluate: Callable[[FloatArray], Derivatives],
    layout: Layout,
    one_type: FloatArray,
    types: int,
    restarts: int,
    seed: int,
) -> tuple[Maximum, int]:
    """The highest maximum from seeded starts around the one-type fit, and how many reached it."""
    rng = np.random.default_rng(seed)
    own = ("prepay location", "default location", "share")
    names = [*layout.names, *(f"the {what} of a type" for _ in range(types - 1) for what in own)]
    ranges = np.concatenate([layout.ranges, np.ones(3 * (types - 1))])
    limits = np.concatenate(
        [
            np.full(layout.size, np.inf),
            np.tile([LARGEST_LOCATION, LARGEST_LOCATION, np.inf], types - 1),
        ]
    )
    fixed = np.pad(layout.fixed, (0, 3 * (types - 1)))
    maxima, failure = [], None
    for _ in range(restarts):
        start = np.concatenate([one_type, (rng.normal(size=(types - 1, 3)) * [1, 1, 0.5]).ravel()])
        locations, shares = unpack_types(start, layout.size)
        for equation, level in zip(layout.equations, shares @ np.exp(locations), strict=True):
            start[np.unique(equation.effects)] -= np.log(level)
        try:
            maxima.append(
                maximize(evaluate, start, names, ranges=ranges, limits=limits, fixed=fixed)
            )
        except NotConvergedError as error:
            failure = error
    if not maxima:
        raise NotConvergedError(
            f"With mass_points = {types}, none of {restarts} starts converged: the loans may not "
            f"tell so many types apart. Lower mass_points, or raise restarts.\nThe last: {failure}"
        )
    top = max(found.value for found in maxima)
    best = [found for found in maxima if found.value > top - _SAME_MAXIMUM]
    return best[0], len(best)
