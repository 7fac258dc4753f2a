"""Compiled steps that the likelihoods share. They work on tiles of rows that fit in the cache.

With `a` and `b` the two hazards, a row that survives adds `-(a + b)` to the log-likelihood. That
has no cross term, so its derivatives are weighted sums of the terms. Only events need more.
"""

import math

import numpy as np

from hazards.compute.arrays import FloatArray, kernel
from hazards.compute.special import fast_exp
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


@kernel(fastmath={"contract"})
def exponentiate(tile: FloatArray, equation: Equation, theta: FloatArray, out: FloatArray) -> None:
    """Turn `out` from each row's effects into `exp(effects + x'b)`."""
    terms, offset, _ = equation
    for k in range(len(terms)):
        values, coefficient = tile[terms[k]], theta[offset + k]
        for row in range(len(out)):
            out[row] += coefficient * values[row]
    for row in range(len(out)):
        out[row] = fast_exp(out[row])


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


def symmetric(upper: FloatArray) -> FloatArray:
    """The whole matrix from its upper triangle; the lower one holds zeros."""
    whole = upper + upper.T
    np.fill_diagonal(whole, upper.diagonal())
    return whole
