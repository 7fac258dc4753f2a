"""The two-factor model with a lognormal house price, for one row or for all rows of a loan.

Decisions are monthly and the rate moves on the paper's tree. A house node is the log of the house's
value over the balance, so the same nodes serve every age.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import ndtri

from hazards.compute.arrays import FloatArray, IntArray
from hazards.structural.covariates_kernels import decide, expected
from hazards.structural.two_factor import (
    MONTH,
    TwoFactorMortgage,
    balances,
    default_costs,
    rate_up,
    schedule,
)

LOWEST_CLTV, HIGHEST_CLTV = 0.2, 2.5  # below the lowest, default is too remote to matter
WIDEST_GAP = 0.1  # between the spot rate and its mean
_CHEAPEST_HOUSE = 1 / 3  # over the balance: rows are read a little beyond the highest CLTV
_YEAR = 12
_FINENESS = 2  # house nodes to a month's standard deviation
_LONGEST_MOVE = 4  # of the house in a month, in standard deviations
_HOUSE_MARGIN = 10  # beyond the CLTVs wanted, in a month's standard deviations
_REMOTE = 1e-12  # the nearest that a grid's probability comes to 0 or 1


@dataclass(frozen=True)
class Grid:
    """`tables[0]` is the probit of one-year default, and `tables[1]` is value over balance.

    Each is by quarter, rate and house. Near the boundary the probability is a steep S, but its
    probit is almost straight, and so interpolates well.
    """

    tables: np.ndarray
    first_house: float
    house_step: float
    rate_step: float

    def at(self, quarters: IntArray, gaps: FloatArray, houses: FloatArray) -> FloatArray:
        """Both tables, interpolated. `houses` are values over the balance."""
        rate = gaps / self.rate_step + self.tables.shape[2] // 2
        log_house = np.log(np.maximum(houses, _CHEAPEST_HOUSE))
        places = [quarters, rate, (log_house - self.first_house) / self.house_step]
        return np.array([map_coordinates(t, places, order=1, mode="nearest") for t in self.tables])


def solve_grid(loan: TwoFactorMortgage) -> Grid:
    """Solve `loan` for every quarter of its life, spot rate and CLTV, in one backward pass."""
    house_step, rate_step = _steps(loan)
    reach, margin = math.ceil(WIDEST_GAP / rate_step), _rate_margin(loan)
    rates = loan.mean_rate + rate_step * np.arange(-reach - margin, reach + margin + 1.0)

    first_house = math.log(_CHEAPEST_HOUSE)
    width = math.ceil((-math.log(LOWEST_CLTV) - first_house) / house_step) + 1
    nodes = np.arange(-_HOUSE_MARGIN * _FINENESS, (width + _HOUSE_MARGIN) * _FINENESS)
    log_houses = first_house + house_step * nodes / _FINENESS

    ages, edge = range(0, loan.term, 3), _HOUSE_MARGIN * _FINENESS
    kept = np.s_[margin:-margin, edge:-edge:_FINENESS]
    tables = np.empty((2, len(ages), 2 * reach + 1, width), dtype=np.float32)
    for age, default, value in _backward(loan, rates, log_houses, ages):
        tables[0, age // 3] = ndtri(np.clip(default[kept], _REMOTE, 1 - _REMOTE))
        tables[1, age // 3] = value[kept]
    return Grid(tables, first_house, house_step, rate_step)


def solve_row(
    loan: TwoFactorMortgage, cltv: float, age: int, fineness: int = _FINENESS
) -> tuple[float, float]:
    """One-year default and value over balance at `age` months, with nothing interpolated.

    `fineness` is the number of house nodes to a month's standard deviation.
    """
    house_step, rate_step = _steps(loan)
    to_mean = round((loan.mean_rate - loan.spot_rate) / rate_step)
    rates_below = _rate_margin(loan) + max(-to_mean, 0)
    rates_above = _rate_margin(loan) + max(to_mean, 0)
    rates = loan.spot_rate + rate_step * np.arange(-rates_below, rates_above + 1.0)

    cltv = max(cltv, LOWEST_CLTV)
    below, above = (
        fineness * (_HOUSE_MARGIN + math.ceil(math.log(max(ratio, 1)) / house_step))
        for ratio in (HIGHEST_CLTV / cltv, cltv / LOWEST_CLTV)
    )
    log_houses = -math.log(cltv) + house_step * np.arange(-below, above + 1) / fineness

    _, default, value = next(_backward(loan, rates, log_houses, range(age, age + 1)))
    return min(float(default[rates_below, below]), 1.0), float(value[rates_below, below])


def _backward(
    loan: TwoFactorMortgage, rates: FloatArray, log_houses: FloatArray, ages: range
) -> Iterator[tuple[int, FloatArray, FloatArray]]:
    """Each of `ages`, last first, with one-year default and value over balance by rate and house.

    Beside the value, the pass carries the default probability of each one-year window still open.
    """
    scales = np.append(balances(loan)[:-1], loan.payment)  # the last balance is zero
    payoffs, refinancings, triggers = schedule(loan)
    amounts = (loan.payment, *default_costs(loan))
    rising, discounts = rate_up(loan, rates), 1 / (1 + rates[:, None] * MONTH)

    spacing = log_houses[1] - log_houses[0]
    deviation = _steps(loan)[0] / spacing
    returns = np.array([rates, np.full(len(rates), loan.housing_return)])
    drifts = (returns - loan.rental_rate - loan.house_volatility**2 / 2) * MONTH

    value = np.zeros((len(rates), len(log_houses)))
    windows: dict[int, FloatArray] = {}
    for month in range(loan.term, ages[0], -1):
        houses = scales[month] * np.exp(log_houses)
        this_month = (payoffs[month], refinancings[month], triggers[month])
        cost, defaults, goes_on = decide(value, houses, amounts, this_month)
        amortized = math.log(scales[month - 1] / scales[month])
        neutral, actual = (_moves((drift + amortized) / spacing, deviation) for drift in drifts)
        value = expected(cost, *neutral, rising)
        value *= discounts
        for window in windows.values():
            window *= goes_on
            window += defaults
        windows = {
            age: expected(windows.get(age, defaults), *actual, rising)
            for age in range(month - _YEAR, month)
            if age in ages
        }
        if month - 1 in ages:
            yield month - 1, windows.pop(month - 1), value / scales[month - 1]


def _moves(means: FloatArray, deviation: float) -> tuple[IntArray, FloatArray]:
    """For each mean, the lowest move and the normal chances of moves from it up, all in nodes."""
    longest = round(_LONGEST_MOVE * deviation)
    first = np.rint(means).astype(np.int64) - longest
    distances = (first - means)[:, None] + np.arange(2 * longest + 1)
    density = np.exp(-0.5 * (distances / deviation) ** 2)
    return first, density / density.sum(axis=1, keepdims=True)


def _steps(loan: TwoFactorMortgage) -> tuple[float, float]:
    """A month's standard deviations of the log house price and of the rate."""
    return loan.house_volatility * math.sqrt(MONTH), loan.rate_volatility * math.sqrt(MONTH)


def _rate_margin(loan: TwoFactorMortgage) -> int:
    """Rate nodes beyond those wanted: a year's reach, or two long-run standard deviations."""
    years = min(loan.term * MONTH, 1 / (2 * loan.reversion) if loan.reversion else math.inf)
    return max(_YEAR + 1, math.ceil(2 * math.sqrt(years / MONTH)))
