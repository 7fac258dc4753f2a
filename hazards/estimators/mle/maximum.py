"""Finding the likelihood's maximum: identification, a warm start, and the search for types."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept, Workers, available_cores
from hazards.data.ages import CAUSES
from hazards.errors import listing
from hazards.estimators.mle import joint, mixture
from hazards.estimators.mle.blocks import Block, Specification, Summary
from hazards.estimators.mle.draws import draw_loans, draw_rows
from hazards.estimators.mle.layout import ABSORBED, Layout
from hazards.estimators.mle.mixture import LARGEST_LOCATION, unpack_types
from hazards.fitting.driver import likelihood_of
from hazards.fitting.identification import CollinearError, check_rank
from hazards.fitting.newton import Bordered, Maximum, NotConvergedError, maximize

_REDUNDANT = 1e-8  # the share of a parameter's information that is its own
_ROUGH_GAIN = 100.0  # at weights of 1; after such a step, the error of a draw is the larger
_SAME_MAXIMUM = 1e-3
_FEWEST_AGREEING = 4  # starts
_CLEAR_TYPES = 10.0  # what they add to the log-likelihood of a draw, at weights of 1 or less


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


def warm_start(
    spec: Specification, layout: Layout, blocks: Kept[Block, Summary]
) -> FloatArray | None:
    """A start from a small draw of the rows, where that is worth finding.

    Each Newton step over a large panel is dear, and the first need no precision. The maximum itself
    is always that of every row.
    """
    if (drawn := draw_rows(spec, layout, blocks)) is None:
        return None
    evaluate = partial(joint.derivatives, layout, block=drawn)
    at_start, rough_gain = evaluate(layout.start), _ROUGH_GAIN * _mean_weight(layout)
    try:
        return maximize(
            evaluate,
            layout.start,
            layout.names,
            ranges=layout.ranges,
            fixed=identified(spec, layout, at_start[2])[0].fixed,
            at_start=at_start,
            is_near=lambda _, gain: gain < rough_gain,
            most_iterations=20,
        ).point
    except (CollinearError, NotConvergedError):  # it may be the draw's; if not, the fit names it
        return None


def is_plausible(layout: Layout, hessian: Bordered) -> bool:
    """Whether a point with this Hessian expects at most twice the events that there are.

    The curvature in a cause's age effects is about the events expected. A start that fails would
    cost more steps than none, and its few huge hazards would hide what the other rows identify.
    """
    expected = [-hessian.diagonal[layout.of_kind("baseline", cause)].sum() for cause in CAUSES]
    events = layout.weighted[1:].sum(axis=1)
    return bool(np.all((expected <= 2 * events) | (events == 0)))


def _mean_weight(layout: Layout) -> float:
    return float(layout.weighted.sum() / layout.exits.sum())


def search_types(
    blocks: Kept[Block, Summary],
    layout: Layout,
    one_type: FloatArray,
    types: int,
    restarts: int,
    seed: int,
    threads: int,
) -> tuple[Maximum, int]:
    """The highest maximum from seeded starts around the one-type fit, and how many reached it.

    On a large book the starts are first tried on a draw of the loans. If its types are clear and
    every start finds the same ones, only those are followed up on every loan.
    """
    rng, starts = np.random.default_rng(seed), []
    for _ in range(restarts):
        start = np.concatenate([one_type, (rng.normal(size=(types - 1, 3)) * [1, 1, 0.5]).ravel()])
        locations, shares = unpack_types(start, layout.size)
        for equation, level in zip(layout.equations, shares @ np.exp(locations), strict=True):
            start[np.unique(equation.effects)] -= np.log(level)
        starts.append(start)
    own = ("prepay location", "default location", "share")
    names = [*layout.names, *(f"the {what} of a type" for _ in range(types - 1) for what in own)]
    limits = np.tile([LARGEST_LOCATION, LARGEST_LOCATION, np.inf], types - 1)
    climb = partial(
        maximize,
        names=names,
        ranges=np.concatenate([layout.ranges, np.ones(len(limits))]),
        limits=np.concatenate([np.full(layout.size, np.inf), limits]),
        fixed=np.pad(layout.fixed, (0, len(limits))),
    )
    evaluate = likelihood_of(blocks, partial(mixture.derivatives, layout))
    with suppress(NotConvergedError):
        agreed = _agreed_on_a_draw(climb, blocks, layout, one_type, starts, threads)
        if agreed is not None:
            return climb(evaluate, agreed), restarts

    maxima, failure = list[Maximum](), None

    def is_known(value: float, gain: float) -> bool:
        """Whether a start is about to reach an earlier one's maximum."""
        return any(max(gain, abs(value - found.value)) < _SAME_MAXIMUM / 2 for found in maxima)

    for start in starts:
        try:
            maxima.append(climb(evaluate, start, is_near=is_known))
        except NotConvergedError as error:
            failure = error
    if not maxima:
        raise NotConvergedError(
            f"With mass_points = {types}, none of {restarts} starts converged: the loans may not "
            f"tell so many types apart. Lower mass_points, or raise restarts.\nThe last: {failure}"
        )
    top = max(found.value for found in maxima)
    best = [found for found in maxima if found.value > top - _SAME_MAXIMUM]
    if best[0].is_rough:
        return climb(evaluate, best[0].point), len(best)
    return best[0], len(best)


def _agreed_on_a_draw(
    climb: Callable[..., Maximum],
    blocks: Kept[Block, Summary],
    layout: Layout,
    one_type: FloatArray,
    starts: Sequence[FloatArray],
    threads: int,
) -> FloatArray | None:
    """The maximum that all the starts reach on a draw of the loans, if its types are clear."""
    if len(starts) < _FEWEST_AGREEING or (draw := draw_loans(layout, blocks)) is None:
        return None
    (drawn, least_chance), of_types = draw, len(starts[0]) - layout.size
    unit = _mean_weight(layout) / least_chance
    roughly = partial(
        climb,
        partial(mixture.derivatives, layout, block=drawn),
        is_near=lambda _, gain: gain < _SAME_MAXIMUM * unit,
        most_iterations=30,
    )
    alike = np.pad(layout.fixed, (0, of_types), constant_values=True)
    with_one = roughly(np.pad(one_type, (0, of_types)), fixed=alike)
    maxima: list[Maximum] = []
    for found in Workers(min(threads, available_cores())).map(roughly, starts):
        maxima.append(found)
        is_clear = found.value - with_one.value > _CLEAR_TYPES * unit
        if not is_clear or abs(found.value - maxima[0].value) > 10 * _SAME_MAXIMUM * unit:
            return None
    return maxima[0].point
