"""Finding the sales and pairs that do not measure the market: bulk deeds, flips and outliers."""

import numpy as np
import pandas as pd
from scipy.stats import median_abs_deviation

from hazards.compute.arrays import BoolArray
from hazards.house_prices.regression import Pairs, fit_log_index

SHORTEST_HOLD = 4  # quarters
TRIMMING_ROUNDS = 2
ROBUST_DEVIATIONS = 4.0
ROUNDING = 1e-8


def shares_a_deed(sales: pd.DataFrame) -> BoolArray:
    """Which sales share their deed, date and price with another house: the price is for all."""
    key = ["deed", "date", "price"]
    repeated = (sales.duplicated(key, keep=False) & sales[key].notna().all(axis=1)).to_numpy()
    shared = np.zeros(len(sales), dtype=bool)
    houses = sales[repeated].groupby(key)["house_id"].transform("nunique")
    shared[repeated] = houses.to_numpy() > 1
    return shared


def is_short_hold(pairs: Pairs) -> BoolArray:
    """Which houses were resold within a year, as they often are after repairs or distress."""
    return pairs.held < SHORTEST_HOLD


def is_outlier(pairs: Pairs) -> BoolArray:
    """Which connected pairs lie over four robust deviations from the unweighted index."""
    outlier = np.zeros(len(pairs), dtype=bool)
    if not len(pairs):
        return outlier
    fit = fit_log_index(pairs)
    # A pair that alone fixes a quarter fits exactly, and says nothing about the spread.
    informative = fit.leverage < 1 - ROUNDING
    if informative.any():
        residuals = fit.residuals[informative]
        deviation = median_abs_deviation(residuals, scale="normal")
        if deviation > ROUNDING:
            outlier[informative] = np.abs(residuals) > ROBUST_DEVIATIONS * deviation
    return outlier
