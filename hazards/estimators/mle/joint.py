"""The grouped-time likelihood of prepayment and default, for one block."""

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.levels import (
    LevelSums,
    add_level_curvatures,
    add_level_effects,
    add_level_survivals,
    add_levels,
    assembled,
    no_sums,
)
from hazards.estimators.mle.rows import (
    TILE,
    Equations,
    add_curvatures,
    add_survivals,
    add_terms,
    event_terms,
    exponentiate,
    fill_log_hazards,
    load_tile,
)
from hazards.fitting.bordered import Bordered
from hazards.fitting.newton import Derivatives

Loans = tuple[IntArray, IntArray, FloatArray]


def derivatives(layout: Layout, theta: FloatArray, block: Block) -> Derivatives:
    return _evaluate(layout, theta, block, np.empty((2, 0)))


def row_scores(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """Each row's derivatives in its two log hazards."""
    scores = np.empty((2, len(block.age)))
    _evaluate(layout, theta, block, scores)
    return scores


def row_meat(layout: Layout, scores: FloatArray, block: Block) -> Bordered:
    """The sum over rows of the score's outer product."""
    first, second = scores
    upper, sums = np.zeros((layout.core, layout.core)), no_sums(layout)
    products = np.column_stack([first * first, first * second, second * second])
    data, rows = (block.x, layout.centres, block.age), np.arange(len(first))
    add_curvatures(*data, layout.equations, rows, products, upper)
    add_level_curvatures(*data, block.codes, layout.equations, layout.starts, rows, products, sums)
    return assembled(upper, sums)


def head_scores(
    layout: Layout, scores: FloatArray, block: Block, first_row: int, groups: IntArray
) -> FloatArray:
    """The score in the layout's head of each group, for the rows from `first_row` on."""
    totals = np.zeros((groups.max(initial=-1) + 1, layout.head))
    data = (block.x, layout.centres, block.age, block.codes, layout.equations, layout.starts)
    _add_by_group(*data, scores, first_row, groups, totals)
    return totals


def _evaluate(layout: Layout, theta: FloatArray, block: Block, scores: FloatArray) -> Derivatives:
    gradient, upper, sums = np.zeros(layout.size), np.zeros((layout.core,) * 2), no_sums(layout)
    data = (block.x, layout.centres, block.age, block.codes, layout.equations, layout.starts)
    loans = (block.end, block.event, block.weight)
    value = _joint(*data, loans, theta, gradient, upper, sums, scores)
    return value, gradient, assembled(upper, sums)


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
    gradient: FloatArray,
    hessian: FloatArray,
    sums: LevelSums,
    scores: FloatArray,
) -> float:
    """Unless `scores` is empty, it gets each row's derivatives in its two log hazards."""
    ends, events, weights = loans
    tile, work = np.empty((len(centres), TILE)), np.empty(TILE)
    hazards, run_ends = np.empty((2, TILE)), np.empty(TILE, np.int64)
    a, b = hazards[0], hazards[1]
    running = np.zeros((TILE + 1, max(len(equations[0].terms), len(equations[1].terms)) + 1))
    event_rows, slopes, curvatures = (
        np.empty(TILE, np.int64),
        np.empty((TILE, 2)),
        np.empty((TILE, 3)),
    )
    value, loan, by_effect = 0.0, 0, np.zeros(len(hessian))
    for start in range(0, len(age), TILE):
        size = min(TILE, len(age) - start)
        ages = age[start : start + size]
        load_tile(x, centres, start, size, tile)
        for cause in range(2):
            fill_log_hazards(tile, ages, equations[cause], theta, hazards[cause])
            add_level_effects(codes, start, size, starts[cause], theta, hazards[cause])
            exponentiate(hazards[cause, :size])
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
        for cause in range(2):
            equation, own = equations[cause], hazards[cause]
            subtotal += add_survivals(tile, ages, equation, own, gradient, hessian, by_effect, work)
            if len(codes):
                add_level_survivals(
                    tile,
                    ages,
                    codes,
                    start,
                    equation,
                    starts[cause],
                    own,
                    gradient,
                    sums,
                    running,
                    run_ends,
                )
            for n, row in enumerate(event_rows[:found]):
                add_terms(x, centres, row, age[row], equation, slopes[n, cause], gradient)
                add_levels(codes, row, starts[cause], slopes[n, cause], gradient)
        value += subtotal
        ended = event_rows[:found]
        add_curvatures(x, centres, age, equations, ended, curvatures, hessian)
        if len(codes):
            add_level_curvatures(x, centres, age, codes, equations, starts, ended, curvatures, sums)
        if scores.size:
            for k in range(size):
                scores[0, start + k], scores[1, start + k] = -a[k], -b[k]
            for n in range(found):
                scores[0, event_rows[n]], scores[1, event_rows[n]] = slopes[n, 0], slopes[n, 1]
    for k in range(len(hessian)):
        gradient[k] += by_effect[k]
        hessian[k, k] += by_effect[k]
    return value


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
            add_levels(codes, row, own_starts, scores[cause, row], totals[group])
