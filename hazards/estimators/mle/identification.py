"""Which parameters the rows can tell apart, judged by the information at the start."""

from dataclasses import replace

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.ages import CAUSES
from hazards.errors import listing
from hazards.estimators.mle.layout import ABSORBED, Layout
from hazards.estimators.mle.recipe import Recipe
from hazards.fitting.bordered import Bordered
from hazards.fitting.collinearity import check_rank

_REDUNDANT = 1e-8  # the share of a parameter's information that is its own


def identified(recipe: Recipe, layout: Layout, hessian: Bordered) -> tuple[Layout, list[str]]:
    """Fix the effects that others already account for, and refuse a term that is such.

    Every absorbed factor shares a constant with the age effects. Any more is said in a note.
    """
    diagonal, fixed, notes = -hessian.diagonal, layout.fixed.copy(), []
    absorbed = layout.of_kind(ABSORBED)
    fixed |= absorbed & (diagonal < 1e-14 * diagonal.max())
    information = -hessian.eliminate(~fixed).head
    in_head = np.arange(layout.size) < layout.head
    for cause in recipe.designs:
        k = CAUSES.index(cause)
        ages = np.unique(layout.equations[k].effects).astype(np.int64)
        ages = ages[diagonal[ages] > 1e-14 * diagonal[ages].max()]
        levels = np.flatnonzero(layout.of_kind(ABSORBED, cause) & ~fixed & in_head)
        effects = np.concatenate([_best_known_last(layout, k, ages), levels])
        if recipe.absorbed:
            needed = independent(information[np.ix_(effects, effects)], diagonal[effects])
            fixed[effects[~needed]], effects = True, effects[needed]
            if extra := int(np.sum(~needed)) - len(recipe.absorbed):
                notes += [_overlap_note(recipe, cause, extra)] if extra > 0 else []
        slopes = np.flatnonzero(layout.of_kind("coefficient", cause))
        _check_slopes(recipe, layout, cause, information, diagonal, slopes, effects)
    return replace(layout, fixed=fixed), notes


def independent(information: FloatArray, totals: FloatArray) -> BoolArray:
    """Which parameters add to those before them. `totals` is each one's information alone."""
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


def _overlap_note(recipe: Recipe, cause: str, count: int) -> str:
    return (
        f"The effects of {listing([*recipe.absorbed, 'age'])} overlap, so {count:,} more of the "
        f"{cause} equation's are not estimated. Only their sums have a meaning."
    )


def _check_slopes(
    recipe: Recipe,
    layout: Layout,
    cause: str,
    information: FloatArray,
    diagonal: FloatArray,
    slopes: IntArray,
    effects: IntArray,
) -> None:
    """Within an equation, the information is a weighted sum of the terms' cross-products."""
    order = [*recipe.designs[cause].terms, *(recipe.baseline.terms if recipe.baseline else ())]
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
    others = "the constant" if recipe.baseline else "the age effects"
    if recipe.absorbed:
        others += f" and the absorbed {listing(recipe.absorbed)}"
    check_rank(
        information[np.ix_(slopes, slopes)] - explained,
        (1e4 if recipe.absorbed else 1e2) * total,
        [layout.labels[k][2] for k in slopes],
        cause,
        others,
    )
