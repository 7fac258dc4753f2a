"""The compiled sums over rows from which gradients and Hessians are put together.

With `a` and `b` the two hazards, a row that survives adds `-(a + b)` to the log-likelihood. That
has no cross term, so its derivatives are weighted sums of the terms. An event joins those sums with
its own second derivatives as weights, and what it adds beyond that is summed apart.

Rows come in tiles that fit the cache. A row has one effect of each factor in each equation: its
age, its level of a category, its fixed effect. So a factor costs a row the same however many levels
it has.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.compute.special import fast_exp
from hazards.compute.vectors import add_scaled_row, lane_zeros
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Layout
from hazards.fitting.newton import Bordered, Derivatives

_TILE = 256
_LONG_TILE = 1024  # for work that holds one term at a time
_FOUR = 4  # terms that share a visit to each row


class Events(NamedTuple):
    """Some `rows`, ascending, and what they add beyond their `-(a + b)`: `slopes`, (2, rows), to
    the first derivatives in the two log hazards, and `crossed`, (rows,), to the mixed second."""

    rows: IntArray
    slopes: FloatArray
    crossed: FloatArray


_NO_EVENTS = Events(np.empty(0, np.int64), np.empty((2, 0)), np.empty(0))


@register_jitable(error_model="numpy")
def event_terms(a: float, b: float, event: int) -> tuple[float, float, float, float, float, float]:
    """An event's log-probability and its derivatives in the two log hazards: 1, 2, 11, 12, 22.

    For a prepayment it is `ln a + f(a + b)`, with `f(t) = ln((1 - exp(-t)) / t)`. `slope` and
    `curve` are the first two derivatives of `f`.
    """
    total = a + b
    ended, square = -math.expm1(-total), total * total
    if total < 0.01:  # the series, where the closed forms cancel
        slope, curve = -0.5 + total * (1 / 12 - square / 720), 1 / 12 - square / 240
    else:
        odds = (1 - ended) / ended
        slope, curve = odds - 1 / total, 1 / square - odds * (1 + odds)
    return (
        math.log((a if event == 1 else b) * (ended / total)),
        (event == 1) + a * slope,
        (event == 2) + b * slope,
        a * slope + a * a * curve,
        a * b * curve,
        b * slope + b * b * curve,
    )


def row_hazards(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """Each row's `exp(effects + x'b)`, as (2, rows)."""
    slopes, hazards = np.zeros((2, len(layout.centres))), np.empty((2, len(block.age)))
    for own, (terms, offset, _) in zip(slopes, layout.equations, strict=True):
        own[terms] = theta[offset : offset + len(terms)]
    _fill_hazards(*rows_of(layout, block), slopes, theta, hazards)
    return hazards


def rows_of(layout: Layout, block: Block) -> tuple[Any, Any, Any, Any, Any, Any]:
    """The first six arguments of a kernel that reads rows."""
    return block.x, layout.centres, block.age, block.codes, layout.effects, layout.starts


def hessian_of(layout: Layout, block: Block, hazards: FloatArray) -> Bordered:
    """The second derivatives of `-sum(hazards)`, which are (2, rows)."""
    hessian: Bordered = derivatives_of(layout, block, hazards)[2]
    return hessian


def derivatives_of(
    layout: Layout, block: Block, hazards: FloatArray, events: Events = _NO_EVENTS
) -> Derivatives:
    """`-sum(hazards)`, and its gradient and `Bordered` Hessian with what the `events` add.

    The kernel fills these, where a line of terms ends in a 1:

        products    (2, terms, terms)        two slopes of one equation; the lower triangle
        by_effect   (2 parameters, line)     an effect, and the terms of either equation
        lower       (parameters, head)       an effect, and an earlier one in the head
        pair        (levels,)                a bordering level's two effects
        mixed       (terms + 2, line)        two terms across the equations; then two gradients
    """
    first, second = (equation.terms for equation in layout.equations)
    count, size, split, slopes = len(layout.centres), layout.size, len(first), layout.slopes
    lines = lane_zeros(count + _FOUR, _TILE + 1)  # lines of a power of two would evict each other
    across, by_effect = lane_zeros(_TILE + 2, count + 1), lane_zeros(2 * size, count + 1)
    lines[count] = across[:_TILE, count] = 1
    terms = np.zeros((2, count + _FOUR), dtype=np.int64)
    terms[0, :split], terms[1, : len(second)] = first, second
    products, lower = np.zeros((2, count + _FOUR, count + _FOUR)), np.zeros((size, layout.head))
    mixed, pair = lane_zeros(count + 2, count + 1), np.zeros((size - layout.head) // 2)
    gradient, model = np.zeros(size), (terms, split, len(second))
    sums = (products, by_effect, lower, pair, mixed, gradient)
    value = _add_rows(*rows_of(layout, block), hazards, *events, *model, lines, across, *sums)

    # The first derivatives of a hazard equal its second.
    own = by_effect[2 * np.arange(size) + layout.causes, count]
    gradient += own
    by_term = mixed[count:] + [by_effect[ages].sum(axis=0) for ages in _lines_of_ages(layout)]
    gradient[:split], gradient[split:slopes] = by_term[0, first], by_term[1, second]

    lower[:split, :split] = np.tril(products[0, :split, :split])
    lower[split:slopes, split:slopes] = np.tril(products[1, : len(second), : len(second)])
    lower[split:slopes, :split] = mixed[:split, second].T
    lower[slopes:, :split] = by_effect[2 * slopes :: 2, first]
    lower[slopes:, split:slopes] = by_effect[2 * slopes + 1 :: 2, second]
    head = lower[: layout.head] + lower[: layout.head].T
    np.fill_diagonal(head, lower.diagonal() + own[: layout.head])
    return value, gradient, Bordered(head, lower[layout.head :], own[layout.head :], pair)


def _lines_of_ages(layout: Layout) -> list[slice]:
    """By cause, the lines of `by_effect` that hold its age effects, which lie side by side."""
    ranges = zip(layout.effects.min(axis=1), layout.effects.max(axis=1), strict=True)
    return [slice(2 * low + cause, 2 * high + 2, 2) for cause, (low, high) in enumerate(ranges)]


@kernel(fastmath={"contract"}, _nrt=False)
def _fill_hazards(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    effects: IntArray,
    starts: IntArray,
    slopes: FloatArray,
    theta: FloatArray,
    hazards: FloatArray,
) -> None:
    """`slopes` is (2, terms), with zeros for the terms that an equation lacks."""
    for start in range(0, len(age), _LONG_TILE):
        ages = age[start : start + _LONG_TILE]
        for cause in range(2):
            out = hazards[cause, start:]
            for row in range(len(ages)):
                out[row] = theta[effects[cause, np.uint16(ages[row])]]
            for factor in range(len(codes)):
                if starts[cause, factor] >= 0:
                    levels, own = theta[starts[cause, factor] :], codes[factor, start:]
                    for row in range(len(ages)):
                        out[row] += levels[own[row]]
            for term in range(len(centres)):
                values, slope, centre = x[term, start:], slopes[cause, term], centres[term]
                for row in range(len(ages) if slope else 0):
                    out[row] += slope * (values[row] - centre)
            for row in range(len(ages)):
                out[row] = fast_exp(out[row])


@kernel(fastmath={"contract", "reassoc"}, _nrt=False)
def _add_rows(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    effects: IntArray,
    starts: IntArray,
    hazards: FloatArray,
    rows: IntArray,
    slopes: FloatArray,
    crossed: FloatArray,
    terms: IntArray,
    in_first: int,
    in_second: int,
    lines: FloatArray,
    across: FloatArray,
    products: FloatArray,
    by_effect: FloatArray,
    lower: FloatArray,
    pair: FloatArray,
    mixed: FloatArray,
    gradient: FloatArray,
) -> float:
    """Return `-sum(hazards)`, and add its second derivatives and the `Events`.

    A tile's centred terms lie one to a line in `lines`, and one row to a line in `across`. The two
    further lines of `across` sum a run of rows with the same levels, as a loan's mostly are.
    """
    total, count, event = 0.0, len(centres), 0
    for start in range(0, len(age), _TILE):
        ages, a, b = age[start : start + _TILE], hazards[0, start:], hazards[1, start:]
        size, subtotal = len(ages), 0.0
        for term in range(count):
            values, centre = x[term, start:], centres[term]
            for row in range(size):
                lines[term, row] = values[row] - centre
        for term in range(0, count, _FOUR):
            for row in range(size):
                for k in range(_FOUR):
                    across[row, np.uint32(term + k)] = lines[np.uint32(term + k), row]
        for cause in range(2):
            own = hazards[cause, start : start + size]
            _add_products(
                lines, terms[cause], in_second if cause else in_first, own, products[cause]
            )
        for row in range(size):
            one, two = effects[0, np.uint16(ages[row])], effects[1, np.uint16(ages[row])]
            subtotal += a[row] + b[row]
            add_scaled_row(by_effect, 2 * one, across, row, -a[row])
            add_scaled_row(by_effect, 2 * two + 1, across, row, -b[row])
            if not len(codes):
                continue
            add_scaled_row(across, _TILE, across, row, -a[row])
            add_scaled_row(across, _TILE + 1, across, row, -b[row])
            here, run_ends = np.uint64(start + row), row == size - 1
            for factor in range(len(codes)):
                code = codes[factor, here]
                if starts[0, factor] >= 0:
                    lower[np.uint32(starts[0, factor] + code), one] -= a[row]
                if starts[1, factor] >= 0:
                    lower[np.uint32(starts[1, factor] + code), two] -= b[row]
                run_ends = run_ends or codes[factor, here + np.uint64(1)] != code
            if run_ends:
                _add_run(codes, start + row, starts, across, count, by_effect, lower)
        total -= subtotal
        while event < len(rows) and rows[event] < start + size:
            row, curvature = rows[event] - start, crossed[event]
            for k in range(in_first):
                add_scaled_row(mixed, k, across, row, curvature * across[row, terms[0, k]])
            for cause in range(2):
                slope = slopes[cause, event]
                add_scaled_row(mixed, count + cause, across, row, slope)
                for factor in range(-1, len(codes)):
                    place = _place(age, codes, effects, starts, start + row, cause, factor)
                    if place < 0:
                        continue
                    gradient[place] += slope
                    add_scaled_row(by_effect, 2 * place + 1 - cause, across, row, curvature)
                    for other in range(-1, factor + cause):  # those that come before it
                        theirs = _place(age, codes, effects, starts, start + row, 1 - cause, other)
                        if theirs >= lower.shape[1]:
                            pair[theirs - lower.shape[1]] += curvature
                        elif theirs >= 0:
                            lower[place, theirs] += curvature
            event += 1
    return total


@register_jitable(fastmath={"contract", "reassoc"})
def _add_products(
    lines: FloatArray, terms: IntArray, count: int, hazard: FloatArray, products: FloatArray
) -> None:
    """Two terms with four share a pass, which then waits less for its loads. Both arrays of terms
    have room to spare, and what lands beyond the lower triangle is not read."""
    for j in range(0, count, 2):
        one, two = lines[terms[j]], lines[terms[j + 1]]
        for k in range(0, j + 1, _FOUR):
            x0, x1 = lines[terms[k]], lines[terms[k + 1]]
            x2, x3 = lines[terms[k + 2]], lines[terms[k + 3]]
            p0 = p1 = p2 = p3 = q0 = q1 = q2 = q3 = 0.0
            for row in range(len(hazard)):
                p, q = hazard[row] * one[row], hazard[row] * two[row]
                y0, y1, y2, y3 = x0[row], x1[row], x2[row], x3[row]
                p0, p1, p2, p3 = p0 + p * y0, p1 + p * y1, p2 + p * y2, p3 + p * y3
                q0, q1, q2, q3 = q0 + q * y0, q1 + q * y1, q2 + q * y2, q3 + q * y3
            for n in range(_FOUR):
                products[j, k + n] -= (p0, p1, p2, p3)[n]
                products[j + 1, k + n] -= (q0, q1, q2, q3)[n]


@register_jitable
def _add_run(
    codes: IntArray,
    row: int,
    starts: IntArray,
    across: FloatArray,
    count: int,
    by_effect: FloatArray,
    lower: FloatArray,
) -> None:
    """Move the sums of the run that ends in `row` to its levels. There are `count` terms."""
    for cause in range(2):
        run = _TILE + cause
        for factor in range(len(codes)):
            if starts[cause, factor] >= 0:
                place = starts[cause, factor] + codes[factor, row]
                add_scaled_row(by_effect, 2 * place + cause, across, run, 1.0)
                for other in range(factor):
                    if starts[cause, other] >= 0:
                        lower[place, starts[cause, other] + codes[other, row]] += across[run, count]
        add_scaled_row(across, run, across, run, -1.0)


@register_jitable(forceinline=True)
def _place(
    age: IntArray,
    codes: IntArray,
    effects: IntArray,
    starts: IntArray,
    row: int,
    cause: int,
    factor: int,
) -> int:
    """Where a row's effect stands among the parameters, or -1 if the equation lacks the factor.
    The factor -1 is age."""
    if factor < 0:
        return effects[cause, age[row]]
    first: int = starts[cause, factor]
    return first + codes[factor, row] if first >= 0 else -1
