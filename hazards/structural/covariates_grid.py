"""The two-factor lattice of one loan, solved at once for every age, rate and house price."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from hazards.compute.arrays import FloatArray, IntArray
from hazards.structural.two_factor import (
    MONTH,
    TwoFactorMortgage,
    balances,
    default_costs,
    house_up,
    rate_up,
    schedule,
)
from hazards.structural.two_factor_kernels import expected

LOWEST_CLTV, HIGHEST_CLTV = 0.2, 2.5
WIDEST_GAP = 0.1  # between the spot rate and its mean
_YEAR = 12


@dataclass(frozen=True)
class Grid:
    """`tables[0]` is one-year default and `tables[1]` value over balance, by quarter, rate, house.

    `first_house[quarter]` is the log of that quarter's cheapest house over its balance.
    """

    tables: np.ndarray
    first_house: FloatArray
    house_step: float
    rate_step: float

    def at(self, quarters: IntArray, gaps: FloatArray, cltvs: FloatArray) -> FloatArray:
        """Both tables, interpolated. Below the lowest CLTV, default is too remote to matter."""
        rate = gaps / self.rate_step + self.tables.shape[2] // 2
        log_house = -np.log(np.maximum(cltvs, LOWEST_CLTV))
        places = [quarters, rate, (log_house - self.first_house[quarters]) / self.house_step]
        return np.array([map_coordinates(t, places, order=1, mode="nearest") for t in self.tables])


def solve_grid(loan: TwoFactorMortgage) -> Grid:
    """One backward pass. Beside the value it carries the four one-year windows that are open."""
    house_step, rate_step = (
        volatility * math.sqrt(MONTH)
        for volatility in (loan.house_volatility, loan.rate_volatility)
    )
    years = min(loan.term * MONTH, 1 / (2 * loan.reversion) if loan.reversion else math.inf)
    reach = math.ceil(WIDEST_GAP / rate_step)
    margin = max(_YEAR + 1, math.ceil(2 * math.sqrt(years / MONTH)))
    levels = np.arange(-reach - margin, reach + margin + 1)
    rates = np.asarray(loan.mean_rate + rate_step * levels, dtype=float)

    owed = balances(loan)[:-1:3]
    firsts = np.floor(np.log(owed / HIGHEST_CLTV) / house_step).astype(int)
    width = math.ceil(math.log(HIGHEST_CLTV / LOWEST_CLTV) / house_step) + 2
    lowest = firsts.min() - 2 * _YEAR
    houses = np.exp(house_step * np.arange(lowest, firsts.max() + width + 2 * _YEAR))

    neutral, rising = house_up(loan, rates), rate_up(loan, rates)
    actual = house_up(loan, np.full(len(rates), loan.housing_return))
    discounts = 1 / (1 + rates[:, None] * MONTH)
    payoffs, refinancings, triggers = schedule(loan)
    defaulting, forced = (houses + cost for cost in default_costs(loan))
    tables = np.empty((2, len(owed), 2 * reach + 1, width), dtype=np.float32)
    value = np.zeros((len(rates), len(houses)))
    windows: dict[int, FloatArray] = {}
    for month in range(loan.term, 0, -1):
        trigger, stopping = triggers[month], np.minimum(defaulting, refinancings[month])
        waiting = (1 - trigger) * (loan.payment + value)
        waiting += trigger * np.minimum(forced, payoffs[month])
        stops = stopping < waiting
        value = discounts * expected(np.minimum(stopping, waiting), neutral, rising)
        now = np.where(stops, defaulting < refinancings[month], trigger * (forced < payoffs[month]))
        goes_on = np.where(stops, 0, 1 - trigger)
        for quarter in range(max(0, math.ceil((month - _YEAR) / 3)), (month - 1) // 3 + 1):
            defaults = now + goes_on * windows[quarter] if quarter in windows else now
            windows[quarter] = expected(defaults, actual, rising)
        if month % 3 == 1:
            quarter = month // 3
            first = firsts[quarter] - lowest
            kept = np.s_[margin:-margin, first : first + width]
            tables[:, quarter] = windows.pop(quarter)[kept], value[kept] / owed[quarter]
    return Grid(tables, firsts * house_step - np.log(owed), house_step, rate_step)
