"""Compiled steps that the likelihoods share. They work on tiles of rows that fit in the cache.

With `a` and `b` the two hazards, a row that survives adds `-(a + b)` to the log-likelihood. That
has no cross term, so its derivatives are weighted sums of the terms. Only events need more.
"""

import math

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.compute.exponential import fast_exp
from hazards.estimators.mle.layout import Equation

TILE = 512
Equations = tuple[Equation, Equation]


@kernel()
def load_tile(x: FloatArray, centres: FloatArray, start: int, size: int, tile: FloatArray) -> None:
    """Copy rows of every term, less its centre."""
    for term in range(len(centres)):
        source, target, centre = x[term, start : start + size], tile[term], centres[term]
        for row in range(size):
            target[row] = source[row] - centre


@kernel()
def fill_hazards(
    tile: FloatArray, age: IntArray, equation: Equation, theta: FloatArray, out: FloatArray
) -> None:
    """Set `out` to `exp(effect[age] + x'b)`."""
    fill_log_hazards(tile, age, equation, theta, out)
    exponentiate(out[: len(age)])


@kernel(fastmath={"contract"})
def fill_log_hazards(
    tile: FloatArray, age: IntArray, equation: Equation, theta: FloatArray, out: FloatArray
) -> None:
    terms, offset, effects = equation
    for row in range(len(age)):
        out[row] = theta[effects[np.uint16(age[row])]]
    for k in range(len(terms)):
        values, coefficient = tile[terms[k]], theta[offset + k]
        for row in range(len(age)):
            out[row] += coefficient * values[row]


@kernel(fastmath={"contract"})
def exponentiate(values: FloatArray) -> None:
    for row in range(len(values)):
        values[row] = fast_exp(values[row])


@kernel(fastmath={"contract", "reassoc"})
def add_survivals(
    tile: FloatArray,
    age: IntArray,
    equation: Equation,
    hazard: FloatArray,
    gradient: FloatArray,
    hessian: FloatArray,
    by_effect: FloatArray,
    work: FloatArray,
) -> float:
    """Return `-sum(hazard)`, and add its derivatives: to the Hessian's upper triangle only.

    In an age effect the first and second derivatives are equal. They go to `by_effect` alone.
    """
    terms, offset, effects = equation
    size, total = len(age), 0.0
    for row in range(size):
        total += hazard[row]
    # Sums by age. Four terms share a pass, since finding the row's effect is half of the work.
    in_fours = len(terms) - len(terms) % 4
    for j in range(0, in_fours, 4):
        x0, x1, x2, x3 = tile[terms[j]], tile[terms[j + 1]], tile[terms[j + 2]], tile[terms[j + 3]]
        at = offset + j
        sum0, sum1, sum2, sum3 = hessian[at], hessian[at + 1], hessian[at + 2], hessian[at + 3]
        for row in range(size):
            effect, own = effects[np.uint16(age[row])], hazard[row]
            sum0[effect] -= own * x0[row]
            sum1[effect] -= own * x1[row]
            sum2[effect] -= own * x2[row]
            sum3[effect] -= own * x3[row]
    for row in range(size):
        by_effect[effects[np.uint16(age[row])]] -= hazard[row]
    for j in range(len(terms)):
        values, line, weighted_sum = tile[terms[j]], hessian[offset + j], 0.0
        for row in range(size):
            work[row] = hazard[row] * values[row]
            weighted_sum += work[row]
        gradient[offset + j] -= weighted_sum
        if j >= in_fours:
            for row in range(size):
                line[effects[np.uint16(age[row])]] -= work[row]
        # Products with the later terms. Four share a pass, which then waits on no load.
        singly = j + (len(terms) - j) % 4
        for k in range(singly, len(terms), 4):
            x0, x1, x2, x3 = (
                tile[terms[k]],
                tile[terms[k + 1]],
                tile[terms[k + 2]],
                tile[terms[k + 3]],
            )
            p0 = p1 = p2 = p3 = 0.0
            for row in range(size):
                own = work[row]
                p0, p1, p2, p3 = (
                    p0 + own * x0[row],
                    p1 + own * x1[row],
                    p2 + own * x2[row],
                    p3 + own * x3[row],
                )
            for n, product in enumerate((p0, p1, p2, p3)):
                line[offset + k + n] -= product
        for k in range(j, singly):
            others, product = tile[terms[k]], 0.0
            for row in range(size):
                product += work[row] * others[row]
            line[offset + k] -= product
    return -total


@kernel()
def event_terms(a: float, b: float, event: int) -> tuple[float, float, float, float, float, float]:
    """An event's log-probability and its derivatives in the two log hazards: 1, 2, 11, 12, 22."""
    total = a + b
    ended = -math.expm1(-total)
    if total < 0.01:  # the series, where the closed forms cancel
        slope, curve = -0.5 + total / 12 - total**3 / 720, 1 / 12 - total**2 / 240
    else:
        odds = (1 - ended) / ended
        slope, curve = odds - 1 / total, 1 / total**2 - odds * (1 + odds)
    return (
        math.log((a if event == 1 else b) * (ended / total)),
        (event == 1) + a * slope,
        (event == 2) + b * slope,
        a * slope + a * a * curve,
        a * b * curve,
        b * slope + b * b * curve,
    )


@kernel(forceinline=True)
def add_terms(
    x: FloatArray,
    centres: FloatArray,
    row: int,
    age: int,
    equation: Equation,
    scale: float,
    vector: FloatArray,
) -> None:
    """Add `scale` times the derivative of one row's log hazard to `vector`."""
    terms, offset, effects = equation
    vector[effects[age]] += scale
    for k in range(len(terms)):
        vector[offset + k] += scale * (x[terms[k], row] - centres[terms[k]])


@kernel()
def add_curvatures(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    equations: Equations,
    rows: IntArray,
    curvatures: FloatArray,
    hessian: FloatArray,
) -> None:
    """Carry some rows' second derivatives (11, 12, 22) to the Hessian's upper triangle."""
    (first_terms, _, first_effects), (second_terms, _, second_effects) = equations
    split = len(first_terms)
    terms = np.concatenate((first_terms, second_terms))
    z, by_first, by_second = np.empty(len(terms)), np.empty(len(terms)), np.empty(len(terms))
    for n, row in enumerate(rows):
        h11, h12, h22 = curvatures[n, 0], curvatures[n, 1], curvatures[n, 2]
        one, two = first_effects[age[row]], second_effects[age[row]]
        for j in range(len(terms)):
            z[j] = x[terms[j], row] - centres[terms[j]]
            by_first[j] = z[j] * (h11 if j < split else h12)
            by_second[j] = z[j] * (h12 if j < split else h22)
        for j in range(len(terms)):
            hessian[j, one] += by_first[j]
            hessian[j, two] += by_second[j]
            for k in range(j, len(terms)):
                hessian[j, k] += z[k] * (by_first[j] if k < split else by_second[j])
        hessian[one, one] += h11
        hessian[one, two] += h12
        hessian[two, two] += h22


def symmetric(upper: FloatArray) -> FloatArray:
    """The whole matrix from its upper triangle; the lower one holds zeros."""
    whole = upper + upper.T
    np.fill_diagonal(whole, upper.diagonal())
    return whole
