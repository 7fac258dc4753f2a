"""The grouped-time likelihood of prepayment and default, for one block."""

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.rows import (
    TILE,
    Equations,
    add_curvatures,
    add_survivals,
    add_terms,
    event_terms,
    fill_hazards,
    load_tile,
    symmetric,
)
from hazards.fitting.newton import Derivatives

Loans = tuple[IntArray, IntArray, FloatArray]


def derivatives(layout: Layout, theta: FloatArray, block: Block) -> Derivatives:
    return _evaluate(layout, theta, block, np.empty((2, 0)))


def row_meat(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """The sum over rows of the score's outer product."""
    first, second = _row_scores(layout, theta, block)
    meat = np.zeros((layout.size, layout.size))
    products = np.column_stack([first * first, first * second, second * second])
    rows = np.arange(len(first))
    add_curvatures(block.x, layout.centres, block.age, layout.equations, rows, products, meat)
    return symmetric(meat)


def grouped_scores(layout: Layout, theta: FloatArray, block: Block, groups: IntArray) -> FloatArray:
    """The score of each group of rows."""
    totals = np.zeros((groups.max(initial=-1) + 1, layout.size))
    scores = _row_scores(layout, theta, block)
    _add_by_group(block.x, layout.centres, block.age, layout.equations, scores, groups, totals)
    return totals


def _row_scores(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    scores = np.empty((2, len(block.age)))
    _evaluate(layout, theta, block, scores)
    return scores


def _evaluate(layout: Layout, theta: FloatArray, block: Block, scores: FloatArray) -> Derivatives:
    gradient, hessian = np.zeros(layout.size), np.zeros((layout.size, layout.size))
    loans = (block.end, block.event, block.weight)
    value = _joint(
        block.x,
        layout.centres,
        block.age,
        loans,
        layout.equations,
        theta,
        gradient,
        hessian,
        scores,
    )
    return value, gradient, symmetric(hessian)


@kernel()
def _joint(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    loans: Loans,
    equations: Equations,
    theta: FloatArray,
    gradient: FloatArray,
    hessian: FloatArray,
    scores: FloatArray,
) -> float:
    """Unless `scores` is empty, it gets each row's derivatives in its two log hazards."""
    ends, events, weights = loans
    tile, work = np.empty((len(centres), TILE)), np.empty(TILE)
    a, b = np.empty(TILE), np.empty(TILE)
    event_rows, slopes, curvatures = (
        np.empty(TILE, np.int64),
        np.empty((TILE, 2)),
        np.empty((TILE, 3)),
    )
    value, loan, by_effect = 0.0, 0, np.zeros(len(theta))
    for start in range(0, len(age), TILE):
        size = min(TILE, len(age) - start)
        ages = age[start : start + size]
        load_tile(x, centres, start, size, tile)
        fill_hazards(tile, ages, equations[0], theta, a)
        fill_hazards(tile, ages, equations[1], theta, b)
        found, row, subtotal = 0, 0, 0.0
        while row < size:
            weight, stop = weights[loan], min(ends[loan] - start, size)
            if ends[loan] - start <= size:
                if events[loan]:
                    log, g1, g2, h11, h12, h22 = event_terms(a[stop - 1], b[stop - 1], events[loan])
                    a[stop - 1] = b[stop - 1] = 0.0
                    subtotal += weight * log
                    event_rows[found] = start + stop - 1
                    slopes[found, 0], slopes[found, 1] = weight * g1, weight * g2
                    curvatures[found, 0], curvatures[found, 1] = weight * h11, weight * h12
                    curvatures[found, 2] = weight * h22
                    found += 1
                loan += 1
            if weight != 1:
                for k in range(row, stop):
                    a[k] *= weight
                    b[k] *= weight
            row = stop
        subtotal += add_survivals(tile, ages, equations[0], a, gradient, hessian, by_effect, work)
        subtotal += add_survivals(tile, ages, equations[1], b, gradient, hessian, by_effect, work)
        value += subtotal
        add_curvatures(x, centres, age, equations, event_rows[:found], curvatures, hessian)
        for n in range(found):
            row = event_rows[n]
            add_terms(x, centres, row, age[row], equations[0], slopes[n, 0], gradient)
            add_terms(x, centres, row, age[row], equations[1], slopes[n, 1], gradient)
        if scores.size:
            for k in range(size):
                scores[0, start + k], scores[1, start + k] = -a[k], -b[k]
            for n in range(found):
                scores[0, event_rows[n]], scores[1, event_rows[n]] = slopes[n, 0], slopes[n, 1]
    for k in range(len(theta)):
        gradient[k] += by_effect[k]
        hessian[k, k] += by_effect[k]
    return value


@kernel()
def _add_by_group(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    equations: Equations,
    scores: FloatArray,
    groups: IntArray,
    totals: FloatArray,
) -> None:
    first, second = equations
    for row, group in enumerate(groups):
        add_terms(x, centres, row, age[row], first, scores[0, row], totals[group])
        add_terms(x, centres, row, age[row], second, scores[1, row], totals[group])
