"""Merton's (1974) model: a loan is safe debt less a put on the house."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hazards.structural.domain import check_range


def distance_to_default(
    ltv: ArrayLike, volatility: ArrayLike, rate: ArrayLike, years: ArrayLike
) -> NDArray[np.float64]:
    """Standard deviations by which the log house price is expected to end above the debt: d2.

    Volatility and rate are annual decimals. NaN gives NaN, and no debt gives infinity.

    >>> round(float(distance_to_default(0.8, 0.133, 0.06, 1)), 4)
    2.0624
    """
    ltv, volatility, rate, years = (
        np.asarray(value, dtype=float) for value in (ltv, volatility, rate, years)
    )
    check_range("ltv", ltv[~np.isnan(ltv)], 0, math.inf)
    check_range("volatility", volatility[~np.isnan(volatility)], 0, math.inf, open_low=True)
    check_range("rate", rate[~np.isnan(rate)], -1, 1)
    check_range("years", years[~np.isnan(years)], 0, math.inf, open_low=True)
    with np.errstate(divide="ignore"):
        cover = -np.log(ltv)
    return (cover + (rate - volatility**2 / 2) * years) / (volatility * np.sqrt(years))
