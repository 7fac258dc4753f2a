"""The grouped-time likelihood of prepayment and default, for one block.

A row's hazards are `a = exp(g1[age] + x'b1)` and `b = exp(g2[age] + x'b2)`, constant within the
period. With `w` its weight, it adds `w ln P` to the log-likelihood, where

    P = exp(-(a + b))                       if it survives
    P = a / (a + b) * (1 - exp(-(a + b)))   if it prepays; and likewise with b, if it defaults
"""

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.sums import Events, derivatives_of, event_terms, row_hazards, rows_of
from hazards.fitting.newton import Bordered, Derivatives


def derivatives(layout: Layout, theta: FloatArray, block: Block) -> Derivatives:
    """The log-likelihood at `theta`, (parameters,), its gradient and its `Bordered` Hessian."""
    hazards, events, of_events = _weighted_hazards(layout, theta, block)
    value, gradient, hessian = derivatives_of(layout, block, hazards, events)
    return value + of_events, gradient, hessian


def row_scores(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """The derivatives of each row's `w ln P` in its two log hazards, as (2, rows)."""
    hazards, events, _ = _weighted_hazards(layout, theta, block)
    hazards[:, events.rows] -= events.slopes
    return np.negative(hazards, out=hazards)


def row_meat(layout: Layout, scores: FloatArray, block: Block) -> Bordered:
    """The sum over rows of `s s'`, with `s` a row's score in the parameters, from `row_scores`."""
    every_row = Events(np.arange(len(block.age)), scores, scores[0] * scores[1])
    meat: Bordered = derivatives_of(layout, block, -(scores**2), every_row)[2]
    return meat


def head_scores(
    layout: Layout, scores: FloatArray, block: Block, first_row: int, groups: IntArray
) -> FloatArray:
    """The scores of the rows from `first_row` on, summed by group, as (groups, layout.head)."""
    totals = np.zeros((groups.max(initial=-1) + 1, layout.head))
    for cause, (terms, offset, _) in enumerate(layout.equations):
        own = (cause, terms, offset, scores[cause])
        _add_by_group(*rows_of(layout, block), *own, first_row, groups, totals)
    return totals


def _weighted_hazards(
    layout: Layout, theta: FloatArray, block: Block
) -> tuple[FloatArray, Events, float]:
    """Minus each row's second derivatives in its own log hazards, (2, rows), which for a survival
    are `w a` and `w b`. Then what the events add beyond those, to the derivatives and the value."""
    hazards, count = row_hazards(layout, theta, block), np.count_nonzero(block.event)
    events = Events(np.empty(count, np.int64), np.empty((2, count)), np.empty(count))
    values = np.empty(count)
    _weigh(block.end, block.event, block.weight, block.recency, hazards, *events, values)
    if len(block.recency):
        hazards *= block.recency
    return hazards, events, float(values.sum())


@kernel(_nrt=False)
def _weigh(
    ends: IntArray,
    events: IntArray,
    weights: FloatArray,
    recency: FloatArray,
    hazards: FloatArray,
    rows: IntArray,
    slopes: FloatArray,
    crossed: FloatArray,
    values: FloatArray,
) -> None:
    """Weigh the hazards by loan, and fill the last four arrays with an element for each event."""
    n = 0
    for loan in range(len(ends)):
        last, weight = ends[loan] - 1, weights[loan]
        if events[loan]:
            log, g1, g2, h11, h12, h22 = event_terms(
                hazards[0, last], hazards[1, last], events[loan]
            )
            hazards[0, last], hazards[1, last] = -h11, -h22
            w = weight * recency[last] if len(recency) else weight
            slopes[0, n], slopes[1, n] = w * (g1 - h11), w * (g2 - h22)
            rows[n], crossed[n], values[n] = last, w * h12, w * (log - h11 - h22)
            n += 1
        if weight != 1:
            for row in range(ends[loan - 1] if loan else 0, last + 1):
                hazards[0, row] *= weight
                hazards[1, row] *= weight


@kernel(_nrt=False)
def _add_by_group(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    effects: IntArray,
    starts: IntArray,
    cause: int,
    terms: IntArray,
    offset: int,
    scores: FloatArray,
    first_row: int,
    groups: IntArray,
    totals: FloatArray,
) -> None:
    """One equation's scores. A bordering factor's levels lie beyond `totals`, and are left out."""
    for n in range(len(groups)):
        row, group = np.uint64(first_row + n), np.uint64(groups[n])
        score = scores[row]
        totals[group, effects[cause, age[row]]] += score
        for k in range(len(terms)):
            term = np.uint64(terms[k])
            totals[group, np.uint64(offset + k)] += score * (x[term, row] - centres[term])
        for factor in range(len(codes)):
            if 0 <= starts[cause, factor] < totals.shape[1]:
                totals[group, starts[cause, factor] + codes[factor, row]] += score
