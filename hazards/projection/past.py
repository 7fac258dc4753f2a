"""What a loan carries from before a projection into the covariates that look back."""

import warnings

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.history import GROWTH_QUARTERS, LOW_QUARTERS, locked_rates
from hazards.market.series import DatedSeries
from hazards.market.whole import Market

PASSED_UP = "_passed_up"
"""The sum of a loan's positive incentives, up to and with the last quarter."""

PAST_RATES = [f"_locked_rate_{k}" for k in range(LOW_QUARTERS)]
"""Its locked rates in the last quarters, oldest first."""

PAST_PRICES = [f"_log_index_{k}" for k in range(GROWTH_QUARTERS)]
"""The log of its index in the last quarters over that in the very last, oldest first."""


def own_past(market: Market, loans: pd.DataFrame, quarter: int) -> dict[str, FloatArray]:
    """The columns `PAST_RATES` and `PAST_PRICES` of loans that are live in `quarter`."""
    rates, prices = _grids(market, quarter)
    return _columns(rates[market.rate.locate(loans)], prices[market.house_prices.locate(loans)])


def typical_past(
    market: Market, opening_rates: FloatArray, sources: IntArray, areas: IntArray, quarter: int
) -> dict[str, FloatArray]:
    """The same for new loans. Rates are their `sources`' means, moved to end at `opening_rates`.

    Prices are those of each loan's area, or the areas' mean where that is -1.
    """
    rates, prices = _grids(market, quarter)
    spreads = means_by_source(market.rate, rates - market.rate.window(quarter, quarter))
    prices[-1] = means_by_source(market.house_prices, prices)[0]
    return _columns(opening_rates[:, None] + spreads[sources], prices[areas])


def _grids(market: Market, quarter: int) -> tuple[FloatArray, FloatArray]:
    index = market.house_prices.window(quarter - GROWTH_QUARTERS + 1, quarter)
    return locked_rates(market, quarter - LOW_QUARTERS + 1, quarter), np.log(index / index[:, -1:])


def means_by_source(series: DatedSeries, grid: FloatArray) -> FloatArray:
    """A grid's mean over the series' own areas, and then over those of each alternative."""
    blocks = np.split(grid[:-1], [other.first_row for other in series.alternatives])
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # empty quarters
        return np.array([np.nanmean(block, axis=0) for block in blocks])


def _columns(rates: FloatArray, prices: FloatArray) -> dict[str, FloatArray]:
    prices[:, -1] = 0.0
    return dict(zip([*PAST_RATES, *PAST_PRICES], [*rates.T, *prices.T], strict=True))
