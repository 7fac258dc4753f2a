"""The likelihood of three ordered outcomes. `theta` is the coefficients, then both cut points.

With `a` and `b` the cut points less the index, the middle outcome's `F(b) - F(a)` equals
`F(b) (1 - F(a)) (1 - exp(a - b))`: two binary logits and a constant, with no cancellation.
"""

import numpy as np
from scipy.special import expit

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.compute.special import fast_exp
from hazards.fitting.newton import Derivatives
from hazards.status.ordered_blocks import Block

_ROWS_IN_CACHE = 8192


def probabilities(theta: FloatArray, x: FloatArray) -> FloatArray:
    """A row for each outcome, from `x` with a row for each term."""
    index = theta[:-2] @ x
    improved, worse = expit(theta[-2] - index), expit(index - theta[-1])
    return np.array([improved, 1 - improved - worse, worse])


def derivatives(centres: FloatArray, theta: FloatArray, block: Block) -> Derivatives:
    """Of a block, with the terms measured from `centres`. The cut points must be in order."""
    size = len(theta)
    value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
    for first in range(0, len(block.outcome), _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        x = block.x[:, rows] - centres[:, None]
        parts = _row_parts(theta[:-2] @ x, block.outcome[rows], theta[-2], theta[-1])
        with np.errstate(divide="ignore"):
            value += np.log(parts[0]).sum()
        crossed, totals = parts[1:] @ x.T, parts[1:].sum(axis=1)
        gradient[:-2] -= crossed[0] + crossed[1]
        gradient[-2:] += totals[:2]
        information[:-2, :-2] += (x * (parts[3] + parts[4])) @ x.T
        information[-2:, :-2] -= crossed[2:]
        information[-2:, -2:] += np.diag(totals[2:])
    information[:-2, -2:] = information[-2:, :-2].T
    unchanged, pull = np.count_nonzero(block.outcome == 1), 1 / np.expm1(theta[-1] - theta[-2])
    apart = np.array([-1.0, 1.0])
    gradient[-2:] += unchanged * pull * apart
    information[-2:, -2:] += unchanged * pull * (1 + pull) * np.outer(apart, apart)
    return float(value - unchanged * np.log1p(pull)), gradient, -information


def loan_meat(centres: FloatArray, theta: FloatArray, block: Block) -> FloatArray:
    """The sum of the outer products of the loans' scores."""
    x = block.x - centres[:, None]
    _, low, high, _, _ = _row_parts(theta[:-2] @ x, block.outcome, theta[-2], theta[-1])
    pull = (block.outcome == 1) / np.expm1(theta[-1] - theta[-2])
    x *= -(low + high)
    scores = np.array([np.add.reduceat(row, block.starts) for row in (*x, low - pull, high + pull)])
    return scores @ scores.T


@kernel(fastmath={"contract"})
def _row_parts(index: FloatArray, outcome: IntArray, low: float, high: float) -> FloatArray:
    """The two binary logits' joint likelihood, their scores and their curvatures."""
    parts = np.empty((5, len(index)))
    for row in range(len(index)):
        odds_low, odds_high = fast_exp(index[row] - low), fast_exp(index[row] - high)
        below_low, below_high = 1 / (1 + odds_low), 1 / (1 + odds_high)
        above_low, above_high = odds_low * below_low, odds_high * below_high
        better, same, worse = outcome[row] == 0, outcome[row] == 1, outcome[row] == 2
        parts[0, row] = better * below_low + same * above_low * below_high + worse * above_high
        parts[1, row] = better * above_low - same * below_low
        parts[2, row] = same * above_high - worse * below_high
        parts[3, row] = (1 - worse) * below_low * above_low
        parts[4, row] = (1 - better) * below_high * above_high
    return parts
