"""The recursions of Capozza, Kazarian and Thomson (1998), appendix, on a tree from one node.

After `k` months, node `[j, i]` has had `j` rises of the rate and `i` of the house price. Arrays by
level have `2n + 1` entries for `n` months, and the root's level is in the middle.
"""

import numpy as np

from hazards.compute.arrays import FloatArray, kernel

WAIT, DEFAULT, PREPAY, TRIGGER_DEFAULTS = range(4)
"""What happens at a node. At the last, the borrower waits but would default after a trigger."""


@kernel(fastmath={"contract"})
def induct(
    houses: FloatArray,
    by_rate: tuple[FloatArray, FloatArray, FloatArray],
    by_month: tuple[FloatArray, FloatArray, FloatArray],
    amounts: tuple[float, float, float],
    corrected: FloatArray,
    choices: np.ndarray,
) -> float:
    """The borrower's cost at the root, by eqs A1-A6. Fills `choices[month, j, i]`.

    Where `corrected[month, j]` is not NaN, it replaces the value of waiting. It may be empty.
    """
    house_up, rate_up, discounts = by_rate
    payoffs, refinancings, triggers = by_month
    payment, default_cost, trigger_cost = amounts
    n = len(payoffs) - 1
    later, now = np.empty((n + 1, n + 1)), np.empty((n + 1, n + 1))
    for k in range(n, 0, -1):
        house = houses[n - k : n + k + 1 : 2].copy()
        payoff, refinancing, trigger = payoffs[k], refinancings[k], triggers[k]
        defaulting, forced = (
            house + default_cost,
            trigger * np.minimum(house + trigger_cost, payoff),
        )
        stopping = np.minimum(defaulting, refinancing)
        for j in range(k + 1):
            level, row = n - k + 2 * j, now[j]
            if k == n:
                row[:] = payment
            elif len(corrected) and not np.isnan(corrected[k, j]):
                row[: k + 1] = (1 - trigger) * corrected[k, j] + forced
            else:
                p, q, weight = house_up[level], rate_up[level], (1 - trigger) * discounts[level]
                a, b = weight * (1 - q) * (1 - p), weight * (1 - q) * p
                c, d = weight * q * (1 - p), weight * q * p
                low, high, paid = later[j], later[j + 1], (1 - trigger) * payment
                for i in range(k + 1):
                    ahead = a * low[i] + b * low[i + 1] + c * high[i] + d * high[i + 1]
                    row[i] = paid + forced[i] + ahead
            if k < len(choices):
                for i in range(k + 1):
                    if stopping[i] < row[i]:
                        choices[k, j, i] = DEFAULT if defaulting[i] < refinancing else PREPAY
                    elif house[i] + trigger_cost < payoff:
                        choices[k, j, i] = TRIGGER_DEFAULTS
            for i in range(k + 1):
                row[i] = stopping[i] if stopping[i] < row[i] else row[i]
        later, now = now, later
    p, q = house_up[n], rate_up[n]
    fall, rise = (1 - p) * later[0, 0] + p * later[0, 1], (1 - p) * later[1, 0] + p * later[1, 1]
    return float(discounts[n] * ((1 - q) * fall + q * rise))


@kernel()
def follow(choices: np.ndarray, p: float, rate_up: FloatArray, triggers: FloatArray) -> FloatArray:
    """The probabilities of optimal and triggered default, the same of prepayment, and survival."""
    n, size = len(triggers) - 1, len(choices)
    alive, totals = np.ones((1, 1)), np.zeros(5)
    for k in range(1, size):
        reached = np.zeros((k + 1, k + 1))
        for j in range(k):
            q = rate_up[n - (k - 1) + 2 * j]
            for i in range(k):
                fall, rise = (1 - p) * alive[j, i], p * alive[j, i]
                reached[j, i] += (1 - q) * fall
                reached[j, i + 1] += (1 - q) * rise
                reached[j + 1, i] += q * fall
                reached[j + 1, i + 1] += q * rise
        for j in range(k + 1):
            for i in range(k + 1):
                choice, mass = choices[k, j, i], reached[j, i]
                if choice in (DEFAULT, PREPAY):
                    totals[0 if choice == DEFAULT else 2] += mass
                    reached[j, i] = 0.0
                else:
                    totals[1 if choice == TRIGGER_DEFAULTS else 3] += triggers[k] * mass
                    reached[j, i] = (1 - triggers[k]) * mass
        alive = reached
    totals[4] = alive.sum()
    return totals
