"""What a quarter's covariates take from the quarters before it.

Grids have a row for each area, then one of NaN for the loans with none, and a column a quarter.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hazards.compute.arrays import FloatArray
from hazards.market.whole import Market

LOW_QUARTERS = 12
"""A new low is measured against this many quarters."""

GROWTH_QUARTERS = 4
"""House price growth is measured over this many quarters."""


def locked_rates(market: Market, first: int, last: int) -> FloatArray:
    """The rate at which the loans that close in each quarter were locked."""
    between = market.rate.midway().window(first, last)
    if market.locked_rate is None:
        return between
    observed = market.locked_rate.window(first, last)
    return np.where(np.isnan(observed), between, observed)


def new_lows(locked: FloatArray) -> FloatArray:
    """How far each rate is under the least known one of the `LOW_QUARTERS` before, or 0.

    The first `LOW_QUARTERS` columns are only looked back on, and the result lacks them.

    >>> new_lows(np.array([[np.nan] * 11 + [0.06, 0.05, 0.055]])).round(4).tolist()
    [[0.01, 0.0]]
    """
    now = locked[:, LOW_QUARTERS:]
    before = sliding_window_view(locked[:, :-1], LOW_QUARTERS, axis=1)
    return np.fmax(np.fmin.reduce(before, axis=2), now) - now


def price_growths(log_index: FloatArray) -> FloatArray:
    """The change over `GROWTH_QUARTERS`, or over the longest shorter span known, scaled to them.

    The first `GROWTH_QUARTERS` columns are only looked back on, and the result lacks them.

    >>> price_growths(np.array([[np.nan] * 3 + [0.0, 0.01, 0.03]])).round(4).tolist()
    [[0.04, 0.06]]
    """
    now = log_index[:, GROWTH_QUARTERS:]
    growth = np.full_like(now, np.nan, dtype=float)
    for span in range(1, GROWTH_QUARTERS + 1):
        change = now - log_index[:, GROWTH_QUARTERS - span : -span]
        np.copyto(growth, change * (GROWTH_QUARTERS / span), where=np.isfinite(change))
    return growth
