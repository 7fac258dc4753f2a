"""What the structural models say of each loan-quarter, as covariates for a hazard model.

The two-factor model is solved here with a lognormal house price, on a rectangle `[rate, house]`
with the cheapest house first. Decisions are monthly and the rate moves on the paper's tree. A house
node is the log of the house's value over the balance, so the same nodes serve every age.
"""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from threading import Lock

import numpy as np
import pandas as pd
from scipy.ndimage import map_coordinates
from scipy.special import ndtr, ndtri

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.errors import InputError
from hazards.structural.merton import distance_to_default
from hazards.structural.two_factor import (
    LONGEST_TERM,
    MONTH,
    TwoFactorMortgage,
    balances,
    default_costs,
    monthly_annuity,
    rate_up,
    schedule,
)

SOURCES = ("age", "term_months", "note_rate", "market_rate", "cltv")
"""The panel's columns from which the covariates follow."""

_COUPON_STEP = 0.01
_solving = Lock()  # so that threads share a grid and do not each solve it

LOWEST_CLTV, HIGHEST_CLTV = 0.2, 2.5  # below the lowest, default is too remote to matter
WIDEST_GAP = 0.1  # between the spot rate and its mean
_CHEAPEST_HOUSE = 1 / 3  # over the balance: rows are read a little beyond the highest CLTV
_YEAR = 12
_FINENESS = 2  # house nodes to a month's standard deviation
_LONGEST_MOVE = 4  # of the house in a month, in standard deviations
_HOUSE_MARGIN = 10  # beyond the CLTVs wanted, in a month's standard deviations
_REMOTE = 1e-12  # the nearest that a grid's probability comes to 0 or 1

_LEAST_CHANGE = 1e-300  # so that a level line needs no case of its own


@dataclass(frozen=True)
class StructuralCovariates:
    """Each row is `loan` with the row's note rate and term.

    The spot rate is the market rate less `spread`. As in the paper, it reverts to its level at
    origination, which is the note rate less `spread`. Between the monthly decisions the house
    price is lognormal, where the paper's tree takes one step up or down.
    """

    loan: TwoFactorMortgage
    spread: float

    def compute(self, rows: pd.DataFrame, names: Collection[str]) -> dict[str, FloatArray]:
        """The named covariates. They are missing where one of their sources is."""
        sources = rows[list(SOURCES)].to_numpy(dtype=float, na_value=np.nan).T
        market, cltv = sources[3:]
        found = {}
        if "distance_to_default" in names:
            known, distance = np.isfinite(market + cltv), np.full(len(rows), np.nan)
            if known.any():
                distance[known] = distance_to_default(
                    cltv[known], self.loan.house_volatility, market[known] - self.spread, 1.0
                )
            found["distance_to_default"] = distance
        if "lattice_default" in names or "market_cltv" in names:
            known, both = np.isfinite(sources).all(axis=0), np.full((2, len(rows)), np.nan)
            both[:, known] = self._lattice(sources[:, known])
            found |= {"lattice_default": both[0], "market_cltv": both[1] * cltv}
        return {name: found[name] for name in names}

    def loan_of(self, term: float, note_rate: float, market_rate: float) -> TwoFactorMortgage:
        """The model of a row."""
        mean, spot = note_rate - self.spread, market_rate - self.spread
        return replace(self.loan, term=int(term), coupon=note_rate, mean_rate=mean, spot_rate=spot)

    def _lattice(self, sources: FloatArray) -> FloatArray:
        """One-year default, and value over balance. Rows beyond the grids are solved directly."""
        if self.loan.foster_van_order:
            raise InputError(
                "lattice_default and market_cltv cannot use foster_van_order. Set it to false."
            )
        age, term, note, market, cltv = sources
        if (bad := (term > LONGEST_TERM) | (term % 1 != 0) | (3 * age >= term)).any():
            raise InputError(
                f"The lattice needs a whole term_months, above the loan's age and at most "
                f"{LONGEST_TERM}. A row of age {age[bad][0]:g} quarters has {term[bad][0]:g}. "
                "Correct it, or leave such loans out."
            )
        out = np.zeros((2, len(age)))
        gap, place = market - note, note / _COUPON_STEP
        beyond = (np.abs(gap) > WIDEST_GAP) | (cltv > HIGHEST_CLTV) | (place < 1)
        for row in np.flatnonzero(beyond):
            loan = self.loan_of(term[row], note[row], market[row])
            out[:, row] = solve_row(loan, cltv[row], int(3 * age[row]))
        inside = np.flatnonzero(~beyond)
        keys = pd.DataFrame({"term": term[inside], "below": np.floor(place[inside])})
        for positions in keys.groupby(["term", "below"]).indices.values():
            rows = inside[positions]
            below = np.floor(place[rows[0]])
            own_cost = self._cost_share(note[rows], term[rows], age[rows])
            for node, weight in (
                (below, below + 1 - place[rows]),
                (below + 1, place[rows] - below),
            ):
                coupon = float(node * _COUPON_STEP)
                with _solving:
                    grid = solve_grid(self.loan_of(term[rows[0]], coupon, coupon))
                # The grid's coupon leaves another balance. Read it where default costs the same
                # share of the balance as in the row, so that the two grids' boundaries line up.
                grid_cost = self._cost_share(coupon, term[rows], age[rows])
                houses = 1 / np.maximum(cltv[rows], LOWEST_CLTV) + own_cost - grid_cost
                out[:, rows] += weight * grid.at(age[rows].astype(int), gap[rows], houses)
        out[0, inside] = ndtr(out[0, inside])
        return out

    def _cost_share(
        self, coupon: float | FloatArray, term: FloatArray, age: FloatArray
    ) -> FloatArray:
        """The cost of default over the balance at `age` quarters."""
        share_owed = monthly_annuity(coupon, term - 3 * age) / monthly_annuity(coupon, term)
        return self.loan.default_cost / (self.loan.amount * share_owed)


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


@lru_cache(maxsize=64)
def solve_grid(loan: TwoFactorMortgage) -> Grid:
    """Solve `loan` for every quarter of its life, spot rate and CLTV, in one backward pass."""
    house_step, rate_step = _steps(loan)
    half_width, margin = math.ceil(WIDEST_GAP / rate_step), _rate_margin(loan)
    rates = loan.mean_rate + rate_step * np.arange(-half_width - margin, half_width + margin + 1.0)

    first_house = math.log(_CHEAPEST_HOUSE)
    width = math.ceil((-math.log(LOWEST_CLTV) - first_house) / house_step) + 1
    nodes = np.arange(-_HOUSE_MARGIN * _FINENESS, (width + _HOUSE_MARGIN) * _FINENESS)
    log_houses = first_house + house_step * nodes / _FINENESS

    ages, edge = range(0, loan.term, 3), _HOUSE_MARGIN * _FINENESS
    kept = np.s_[margin:-margin, edge:-edge:_FINENESS]
    tables = np.empty((2, len(ages), 2 * half_width + 1, width), dtype=np.float32)
    for age, default, value in _backward(loan, rates, log_houses, ages):
        tables[0, age // 3] = ndtri(np.clip(default[kept], _REMOTE, 1 - _REMOTE))
        tables[1, age // 3] = value[kept]
    return Grid(tables, first_house, house_step, rate_step)


@lru_cache(maxsize=100_000)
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
    """Rate nodes beyond those wanted: a year's range, or two long-run standard deviations."""
    years = min(loan.term * MONTH, 1 / (2 * loan.reversion) if loan.reversion else math.inf)
    return max(_YEAR + 1, math.ceil(2 * math.sqrt(years / MONTH)))


@kernel(fastmath={"contract"})
def expected(
    values: FloatArray, first_moves: IntArray, chances: FloatArray, rate_up: FloatArray
) -> FloatArray:
    """Next month's expected value. Beyond the rectangle, values are those at its edge.

    With q = rate_up[j] and m = first_moves[j], and V of shape (rates, houses),
    E[j, i] = sum_k chances[j, k] ((1 - q) V[j - 1, i + m + k] + q V[j + 1, i + m + k]).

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

    `later` is the loan's value after this month's payment. It and the results have shape
    (rates, houses). With t the chance of a trigger and H the house,

        waiting = (1 - t) (payment + later) + t min(H + trigger cost, payoff)
        cost = min(waiting, H + default cost, refinancing)

    A node stands for the interval of prices around it, and a boundary that crosses the interval
    divides it. So the chances move continuously with the boundary, where a choice made for the
    whole node would jump.
    """
    payment, default_cost, trigger_cost = amounts
    payoff, refinancing, trigger = this_month
    cost, defaults, goes_on = np.empty_like(later), np.empty_like(later), np.empty_like(later)
    defaulting, forced = houses + default_cost, np.minimum(houses + trigger_cost, payoff)
    last = len(houses) - 1

    # The shares of each interval in which default is cheaper than refinancing, and than a payoff.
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
            # From the interval's cheap end: default, waiting, prepayment.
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
    """The share of an interval in which a line is above zero, from its middle and its change."""
    return min(max(0.5 + middle / max(abs(change), _LEAST_CHANGE), 0.0), 1.0)
