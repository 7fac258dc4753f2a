"""One month of the two-factor model on a rectangle `[rate, house]`, cheapest house first."""

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel

_LEAST_CHANGE = 1e-300  # so that a level line needs no case of its own


@kernel(fastmath={"contract"})
def expected(
    values: FloatArray, first_moves: IntArray, chances: FloatArray, rate_up: FloatArray
) -> FloatArray:
    """Next month's expected value. Beyond the rectangle, values are those at its edge.

    At rate `j` the house moves up `first_moves[j] + k` nodes with probability `chances[j, k]`.
    """
    rates, houses = values.shape
    moves = chances.shape[1]
    edge = np.abs(first_moves).max() + moves
    out, padded = np.zeros_like(values), np.empty(houses + 2 * edge)
    mixed = padded[edge : edge + houses]
    for j in range(rates):
        q, row = rate_up[j], out[j]
        low, high = values[max(j - 1, 0)], values[min(j + 1, rates - 1)]
        for i in range(houses):
            mixed[i] = (1 - q) * low[i] + q * high[i]
        padded[:edge] = mixed[0]
        padded[edge + houses :] = mixed[-1]
        start = edge + first_moves[j]
        for k in range(0, moves - 3, 4):  # four moves to a pass over the row, for speed
            a, b, c, d = chances[j, k], chances[j, k + 1], chances[j, k + 2], chances[j, k + 3]
            ahead = padded[start + k :]
            for i in range(houses):
                row[i] += a * ahead[i] + b * ahead[i + 1] + c * ahead[i + 2] + d * ahead[i + 3]
        for k in range(moves - moves % 4, moves):
            chance, ahead = chances[j, k], padded[start + k :]
            for i in range(houses):
                row[i] += chance * ahead[i]
    return out


@kernel()
def decide(
    later: FloatArray,
    houses: FloatArray,
    amounts: tuple[float, float, float],
    this_month: tuple[float, float, float],
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The borrower's cost, the chance of default and the chance that the loan goes on.

    `later` is the loan's value after this month's payment. A node stands for the cell of prices
    around it, and a boundary that crosses the cell divides it. So the chances move continuously
    with the boundary, where a choice made for the whole node would jump.
    """
    payment, default_cost, trigger_cost = amounts
    payoff, refinancing, trigger = this_month
    cost, defaults, goes_on = np.empty_like(later), np.empty_like(later), np.empty_like(later)
    defaulting, forced = houses + default_cost, np.minimum(houses + trigger_cost, payoff)
    last = len(houses) - 1

    # The shares of each cell in which default is cheaper than refinancing, and than a payoff.
    widths = houses * np.log(houses[1] / houses[0])
    not_refinanced, not_paid_off = np.empty_like(houses), np.empty_like(houses)
    for i in range(last + 1):
        not_refinanced[i] = _share_positive(refinancing - defaulting[i], widths[i])
        not_paid_off[i] = _share_positive(payoff - houses[i] - trigger_cost, widths[i])

    waiting, slopes = np.empty_like(houses), np.zeros_like(houses)
    for j in range(len(later)):
        for i in range(last + 1):
            waiting[i] = (1 - trigger) * (payment + later[j, i]) + trigger * forced[i]
        for i in range(last - 1):
            slopes[i + 1] = (waiting[i + 2] - waiting[i]) / 2
        for i in range(last + 1):
            slope = slopes[i]
            default_beats_waiting = _share_positive(waiting[i] - defaulting[i], widths[i] - slope)
            refinancing_beats_waiting = _share_positive(waiting[i] - refinancing, slope)
            # From the cell's cheap end: default, waiting, prepayment.
            default = min(default_beats_waiting, not_refinanced[i])
            prepay = min(refinancing_beats_waiting, 1 - not_refinanced[i])
            waits = max(1 - default - prepay, 0.0)
            would_default = min(max(not_paid_off[i] - default, 0.0), waits)
            cost[j, i] = min(waiting[i], defaulting[i], refinancing)
            defaults[j, i] = default + trigger * would_default
            goes_on[j, i] = (1 - trigger) * waits
    return cost, defaults, goes_on


@kernel()
def _share_positive(middle: float, change: float) -> float:
    """The share of a cell in which a line is above zero, given its middle and change across it."""
    return min(max(0.5 + middle / max(abs(change), _LEAST_CHANGE), 0.0), 1.0)
