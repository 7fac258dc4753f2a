"""Future paths of mortgage rates and house prices, and the process that draws them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import PRICES, RATE
from hazards.errors import InputError
from hazards.options.lattice import FEWEST_CHANGES, QUARTER
from hazards.scenarios.process import (
    AT_SLOWEST,
    LEAST_PERSISTENCE,
    MOST_PERSISTENCE,
    Regions,
    estimate_rate_process,
)

_PATH_STREAM = 1996


@dataclass(frozen=True)
class Paths:
    """Arrays of quarters by paths, from the first projected quarter on.

    `growth` is the change in the log house price index in each quarter. `series` holds
    `market_rate` and any further series, and `start` their values in the quarter before.
    A loan keeps the gap between its own value and `start`. A series without a `start` is the
    same for all loans.

    A fallback index or a 15-year rate may have a lag of its own. Then `shifts` has, for `PRICES`
    or `RATE`, what to add to the growth or the rate, by `DatedSeries.source_of` and quarter.
    """

    growth: FloatArray
    series: Mapping[str, FloatArray]
    start: Mapping[str, float]
    regions: Regions | None = None
    shifts: Mapping[str, FloatArray] = field(default_factory=dict)

    def growth_in(self, area: int, source: int = 0) -> FloatArray:
        """The growth of one area's index: the nation's, plus any deviation of its own."""
        growth = self.growth + self.shift(PRICES, source)
        if self.regions is None:
            return growth
        return growth + self.regions.draw(area, *growth.shape)

    def shift(self, name: str, source: int) -> FloatArray | float:
        return self.shifts[name][source][:, None] if name in self.shifts else 0.0


@dataclass(frozen=True, kw_only=True)
class MarketProcess:
    """A square-root mortgage rate and Gaussian house price growth, each reverting to its mean.

        dr = rate_reversion * (rate_mean - r) dt + rate_volatility * sqrt(r) dz
        dg = growth_reversion * (ln(1 + house_price_growth) - g) dt + growth_volatility dw

    Time is in years, `g` is the log index's annual growth, and `correlation` is that of the shocks.
    """

    rate_mean: float
    rate_reversion: float
    rate_volatility: float
    house_price_growth: float
    growth_reversion: float
    growth_volatility: float
    correlation: float

    def draw(
        self, quarters: int, paths: int, seed: int, rate: float, growth: float | None = None
    ) -> Paths:
        """Paths from this rate, and from this `g` or else its mean. A seed fixes the shocks.

        Each step has the process's exact mean and variance. The rate's is lognormal, so positive.
        """
        rng = np.random.default_rng([seed, _PATH_STREAM])
        shocks = rng.standard_normal((quarters, 2, paths))
        mixed = self.correlation * shocks[:, 0] + math.sqrt(1 - self.correlation**2) * shocks[:, 1]
        keeps = math.exp(-self.rate_reversion * QUARTER)
        lasts = math.exp(-self.growth_reversion * QUARTER)
        spread = self.rate_volatility**2 * (1 - keeps) / self.rate_reversion
        deviation = self.growth_volatility * math.sqrt((1 - lasts**2) / (2 * self.growth_reversion))
        trend = math.log1p(self.house_price_growth)
        rates, growths = np.empty((2, quarters + 1, paths))
        rates[0], growths[0] = rate, trend if growth is None else growth
        for q in range(quarters):
            mean = self.rate_mean + keeps * (rates[q] - self.rate_mean)
            variance = spread * (keeps * rates[q] + (1 - keeps) * self.rate_mean / 2)
            log_variance = np.log1p(variance / mean**2)
            rates[q + 1] = mean * np.exp(np.sqrt(log_variance) * shocks[q, 0] - log_variance / 2)
            growths[q + 1] = trend + lasts * (growths[q] - trend) + deviation * mixed[q]
        return Paths(growths[1:] * QUARTER, {RATE: rates[1:]}, {RATE: rate})


def estimate_process(
    rates: FloatArray, growth: FloatArray, stated: Mapping[str, float]
) -> tuple[MarketProcess, dict[str, str]]:
    """The process, with whatever is not `stated` estimated from two aligned quarterly series.

    `growth` is the change in the log index. NaN marks a gap. The second result names each
    estimate that stands at a bound, and that bound.
    """
    found, bound = dict(stated), dict[str, str]()
    if not {"rate_mean", "rate_reversion", "rate_volatility"} <= found.keys():
        estimates, bound = estimate_rate_process(rates)
        found = estimates | found
    if not {"house_price_growth", "growth_reversion", "growth_volatility"} <= found.keys():
        remedy = "State house_price_growth, growth_reversion and growth_volatility in its process."
        lasts, shocks = _autoregression(growth / QUARTER, remedy)
        if lasts >= 1:
            lasts, bound["growth_reversion"] = MOST_PERSISTENCE, AT_SLOWEST
            shocks = (growth[1:] - lasts * growth[:-1]) / QUARTER
        reversion = -math.log(lasts) / QUARTER
        time = (1 - lasts**2) / (2 * reversion)
        found = {
            "house_price_growth": math.expm1(np.nanmean(growth) / QUARTER),
            "growth_reversion": reversion,
            "growth_volatility": math.sqrt(np.nanvar(shocks, ddof=2) / time),
        } | found
    if "correlation" not in found:
        remedy = "State the correlation in its process."
        with np.errstate(all="ignore"):
            of_rates = _autoregression(rates, remedy)[1] / np.sqrt(rates[:-1])
        pairs = np.array([of_rates, _autoregression(growth, remedy)[1]])
        pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
        if pairs.shape[1] < FEWEST_CHANGES:
            raise InputError(f"Rates and house prices share too few quarters. {remedy}")
        found["correlation"] = float(np.corrcoef(pairs)[0, 1])
    return MarketProcess(**found), {key: bound[key] for key in bound if key not in stated}


def _autoregression(series: FloatArray, remedy: str) -> tuple[float, FloatArray]:
    """The slope of each value on the one before, and the residuals."""
    before, after = series[:-1], series[1:]
    known = np.isfinite(before + after)
    if known.sum() < FEWEST_CHANGES or np.ptp(before[known]) < 1e-12:
        raise InputError(
            f"A market series has fewer than {FEWEST_CHANGES} quarterly changes. {remedy}"
        )
    slope = max(float(np.polyfit(before[known], after[known], 1)[0]), LEAST_PERSISTENCE)
    residuals = after - slope * before
    return slope, residuals - np.nanmean(residuals)
