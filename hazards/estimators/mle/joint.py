"""The grouped-time likelihood of prepayment and default, for one block.

A row's hazards are `a = exp(g1[age] + x'b1)` and `b = exp(g2[age] + x'b2)`, constant within the
period. With `w` its weight, it adds `w ln P` to the log-likelihood, where

    P = exp(-(a + b))                       if it survives
    P = a / (a + b) * (1 - exp(-(a + b)))   if it prepays; and likewise with b, if it defaults
"""

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Equation, Layout
from hazards.estimators.mle.sums import (
    TILE,
    Equations,
    Sums,
    Tile,
    add_curvatures,
    add_survivals,
    add_terms,
    assembled,
    empty_tile,
    event_terms,
    exponentiate,
    hessian_of,
    load_rows,
    no_sums,
    own_curvatures,
)
from hazards.fitting.newton import Bordered, Derivatives

Loans = tuple[IntArray, IntArray, FloatArray, FloatArray]


def derivatives(layout: Layout, theta: FloatArray, block: Block) -> Derivatives:
    """The log-likelihood at `theta`, (parameters,), its gradient and its `Bordered` Hessian."""
    return _evaluate(layout, theta, block, np.empty((2, 0)))


def row_scores(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """The derivatives of each row's `w ln P` in its two log hazards, as (2, rows)."""
    scores = np.empty((2, len(block.age)))
    _evaluate(layout, theta, block, scores)
    return scores


def row_meat(layout: Layout, scores: FloatArray, block: Block) -> Bordered:
    """The sum over rows of `s s'`, with `s` a row's score in the parameters, from `row_scores`."""
    first, second = scores
    products = np.column_stack([first * first, first * second, second * second])
    return hessian_of(layout, block, np.empty((2, 0)), np.arange(len(first)), products)


def head_scores(
    layout: Layout, scores: FloatArray, block: Block, first_row: int, groups: IntArray
) -> FloatArray:
    """The scores of the rows from `first_row` on, summed by group, as (groups, layout.head)."""
    totals = np.zeros((groups.max(initial=-1) + 1, layout.head))
    data = (block.x, layout.centres, block.age, block.codes, layout.equations, layout.starts)
    _add_by_group(*data, scores, first_row, groups, totals)
    return totals


def _evaluate(layout: Layout, theta: FloatArray, block: Block, scores: FloatArray) -> Derivatives:
    """A survival's first derivative equals its second, so the sums give most of the gradient."""
    gradient, sums = np.zeros(layout.size), no_sums(layout)
    data = (block.x, layout.centres, block.age, block.codes, layout.equations, layout.starts)
    loans = (block.end, block.event, block.weight, block.recency)
    value = _joint(*data, loans, theta, empty_tile(layout), sums, gradient, scores)
    gradient += own_curvatures(layout, sums)
    for cause, (terms, offset, effects) in enumerate(layout.equations):
        by_age = sums.by_effect[2 * np.unique(effects) + cause]
        gradient[offset : offset + len(terms)] += by_age.sum(axis=0)[terms]
    return value, gradient, assembled(layout, sums)


@kernel()
def _joint(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    equations: Equations,
    starts: IntArray,
    loans: Loans,
    theta: FloatArray,
    tile: Tile,
    sums: Sums,
    gradient: FloatArray,
    scores: FloatArray,
) -> float:
    """`gradient` gets the events' first derivatives less their second.

    Unless `scores` is empty, it gets each row's derivatives in its two log hazards.
    """
    ends, events, weights, recency = loans
    hazards, ended = np.empty((2, TILE)), np.empty(TILE, np.int64)
    slopes, curvatures = np.empty((TILE, 2)), np.empty((TILE, 3))
    a, b, value, loan = hazards[0], hazards[1], 0.0, 0
    for start in range(0, len(age), TILE):
        size = load_rows(x, centres, age, codes, equations, starts, start, tile)
        for cause in range(2):
            _fill_hazards(
                tile, equations[cause], starts[cause], cause, theta, hazards[cause, :size]
            )
        found, row, subtotal = 0, 0, 0.0
        while row < size:
            weight, stop = weights[loan], min(ends[loan] - start, size)
            if ends[loan] - start <= size:
                if events[loan]:
                    log, g1, g2, h11, h12, h22 = event_terms(a[stop - 1], b[stop - 1], events[loan])
                    a[stop - 1] = b[stop - 1] = 0.0
                    last = weight * recency[start + stop - 1] if len(recency) else weight
                    subtotal += last * log
                    ended[found] = stop - 1
                    slopes[found, 0], slopes[found, 1] = last * g1, last * g2
                    curvatures[found, 0], curvatures[found, 1] = last * h11, last * h12
                    curvatures[found, 2] = last * h22
                    found += 1
                loan += 1
            if weight != 1:
                for k in range(row, stop):
                    a[k] *= weight
                    b[k] *= weight
            row = stop
        for k in range(size if len(recency) else 0):
            a[k] *= recency[start + k]
            b[k] *= recency[start + k]
        add_curvatures(tile, starts, ended[:found], curvatures[:found], sums)
        for cause in range(2):
            equation, own_starts, own = equations[cause], starts[cause], hazards[cause, :size]
            subtotal += add_survivals(tile, equation, own_starts, cause, own, sums)
            for n in range(found):
                row, rest = start + ended[n], slopes[n, cause] - curvatures[n, 2 * cause]
                add_terms(x, centres, row, age[row], equation, rest, gradient)
                _add_levels(codes, row, own_starts, rest, gradient)
            if scores.size:
                for k in range(size):
                    scores[cause, start + k] = -own[k]
                for n in range(found):
                    scores[cause, start + ended[n]] = slopes[n, cause]
        value += subtotal
    return value


@kernel()
def _fill_hazards(
    tile: Tile, equation: Equation, starts: IntArray, cause: int, theta: FloatArray, out: FloatArray
) -> None:
    out[:] = 0.0
    for factor in range(len(starts) + 1):
        if factor == 0 or starts[factor - 1] >= 0:
            places = tile.places[cause, factor]
            for row in range(len(out)):
                out[row] += theta[places[row]]
    exponentiate(tile.terms, equation, theta, out)


@kernel(forceinline=True)
def _add_levels(
    codes: IntArray, row: int, starts: IntArray, scale: float, vector: FloatArray
) -> None:
    """Add `scale` to the place of each of a row's levels that `vector` is long enough to have."""
    for factor in range(len(starts)):
        if 0 <= starts[factor] < len(vector):
            vector[starts[factor] + codes[factor, row]] += scale


@kernel()
def _add_by_group(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    equations: Equations,
    starts: IntArray,
    scores: FloatArray,
    first_row: int,
    groups: IntArray,
    totals: FloatArray,
) -> None:
    for cause in range(2):
        equation, own_starts = equations[cause], starts[cause]
        for n, group in enumerate(groups):
            row = first_row + n
            add_terms(x, centres, row, age[row], equation, scores[cause, row], totals[group])
            _add_levels(codes, row, own_starts, scores[cause, row], totals[group])
