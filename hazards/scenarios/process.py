"""Estimating the market's processes from history: the rate's, and each region's own growth."""

import math
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import scipy  # it loads `optimize` when that is first used
from numpy.lib.stride_tricks import sliding_window_view

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError
from hazards.market.series import DatedSeries, area_key
from hazards.options.lattice import FEWEST_CHANGES, QUARTER, TianLattice

LEAST_PERSISTENCE = 0.01
"""A series with less is as good as independent from quarter to quarter."""
SLOWEST_REVERSION = 0.02
"""A year: a half-life of 35 years, which is beyond any loan's term."""
MOST_PERSISTENCE = math.exp(-SLOWEST_REVERSION * QUARTER)
AT_SLOWEST, AT_FASTEST = "the slowest reversion allowed", "the fastest reversion allowed"
_NEAR = 1e-6
_YEAR, _FIVE_YEARS = 4, 20
_FEWEST_QUARTERS = 28
_POOLED_SPANS = (
    20  # an area's variance counts the areas' mean as so many five-year spans of its own
)
_AREA_STREAM = 2008


def estimate_rate_process(rates: FloatArray) -> tuple[dict[str, float], dict[str, str]]:
    """`rate_mean`, `rate_reversion` and `rate_volatility`, and for any at a bound, which bound.

    They are the lattice's estimates if it has any. After decades of falling rates it has none, as
    the regression points to a mean below zero.
    """
    try:
        fitted = TianLattice.estimate(rates)
    except InputError:
        return _within_bounds(rates)
    names = ("mean", "reversion", "volatility")
    return {f"rate_{name}": getattr(fitted, name) for name in names}, {}


def _within_bounds(rates: FloatArray) -> tuple[dict[str, float], dict[str, str]]:
    """The lattice's weighted regression, with the mean held within the rates that were seen."""
    before, after = rates[:-1], rates[1:]
    known = (before > 0) & (after > 0)
    before, after = before[known], after[known]
    if len(before) < FEWEST_CHANGES or np.ptp(before) == 0:
        raise InputError(
            f"The rate series has fewer than {FEWEST_CHANGES} quarterly changes. State rate_mean, "
            "rate_reversion and rate_volatility in its process."
        )
    lowest, highest = min(before.min(), after.min()), max(before.max(), after.max())

    def best_mean(persistence: float) -> float:
        constant = np.average(after - persistence * before, weights=1 / before)
        return float(np.clip(constant / (1 - persistence), lowest, highest))

    def squared_errors(persistence: float) -> float:
        errors = after - persistence * before - (1 - persistence) * best_mean(persistence)
        return float(np.sum(errors**2 / before))

    limits = (LEAST_PERSISTENCE, MOST_PERSISTENCE)
    best = scipy.optimize.minimize_scalar(squared_errors, bounds=limits, options={"xatol": 1e-10})
    persistence, mean = float(best.x), best_mean(best.x)
    reversion = -math.log(persistence) / QUARTER
    effective_time = (1 - persistence**2) / (2 * reversion)
    volatility = math.sqrt(best.fun / (len(before) - 2) / effective_time)

    bound = {}
    if mean in (lowest, highest):
        bound["rate_mean"] = f"the {'lowest' if mean == lowest else 'highest'} rate seen"
    if persistence > MOST_PERSISTENCE - _NEAR:
        bound["rate_reversion"] = AT_SLOWEST
    elif persistence < LEAST_PERSISTENCE + _NEAR:
        bound["rate_reversion"] = AT_FASTEST
    return {"rate_mean": mean, "rate_reversion": reversion, "rate_volatility": volatility}, bound


@dataclass(frozen=True, kw_only=True)
class Regions:
    """What area `i` adds to the annual growth of the log index. Time is in years.

        dd[i] = -reversion * d[i] dt + volatilities[i] dw[i]

    The shocks are independent of each other and of the nation's. `starts` are the deviations now.
    The last entries are those of a typical area, for a loan that names none. `volatility` is its.
    """

    areas: tuple[str, ...]
    reversion: float
    volatilities: FloatArray
    starts: FloatArray
    seed: int

    @property
    def volatility(self) -> float:
        return float(self.volatilities[-1])

    def draw(self, area: int, quarters: int, paths: int) -> FloatArray:
        """What an area adds to the log index in each quarter, by quarter and path.

        Its name and the seed fix the shocks, so any worker draws the same whenever it needs them.
        """
        name = zlib.crc32(area_key(self.areas[area]).encode())
        rng = np.random.default_rng([self.seed, _AREA_STREAM, name])
        lasts = math.exp(-self.reversion * QUARTER)
        size = self.volatilities[area] * math.sqrt((1 - lasts**2) / (2 * self.reversion))
        deviations, latest = size * rng.standard_normal((quarters, paths)), self.starts[area]
        for row in deviations:
            row += lasts * latest
            latest = row
        return deviations * QUARTER


def estimate_regions(
    index: DatedSeries, last: int, seed: int, reversion: float | None, volatility: float | None
) -> tuple[Regions, str | None]:
    """The regions' process from the index up to the quarter `last`, and any bound that binds.

    What is not stated matches the spread of the areas' growth about their mean: the reversion the
    ratio of its five-year to its one-year variance, and the volatilities its five-year variance.
    A regression on the quarter before would take an index's sampling noise for quick reversion.
    """
    deviations = _deviations(index, last)
    bound = None
    if reversion is None or volatility is None:
        _check_history(deviations[: index.own_rows])
    if reversion is None:
        reversion, bound = _matched_reversion(deviations[: index.own_rows])
    if volatility is None:
        volatilities = _matched_volatilities(deviations, index.own_rows, reversion)
    else:
        volatilities = np.full(len(deviations) + 1, volatility)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # areas with no value
        starts = np.nan_to_num(np.nanmean(deviations[:, -_YEAR:], axis=1)) / QUARTER
    regions = Regions(
        areas=(*index.areas, ""),
        reversion=reversion,
        volatilities=volatilities,
        starts=np.append(starts, 0.0),
        seed=seed,
    )
    return regions, bound


def _deviations(index: DatedSeries, last: int) -> FloatArray:
    """By area and quarter, the log index's change less the mean of two areas or more."""
    growth = np.diff(np.log(index.window(min(index.first, last - _YEAR), last)[:-1]))
    known = np.isfinite(growth[: index.own_rows]).sum(axis=0)
    mean = np.nansum(growth[: index.own_rows], axis=0) / np.where(known > 1, known, np.nan)
    return growth - mean


def _check_history(deviations: FloatArray) -> None:
    remedy = "State both volatility and reversion in process.regional, or remove it."
    if len(deviations) < 2:
        raise InputError(f"Regional paths are estimated from two areas' indexes or more. {remedy}")
    spans = _sums(deviations, _FEWEST_QUARTERS)
    if not np.isfinite(spans).any():
        raise InputError(
            f"Regional paths are estimated from {_FEWEST_QUARTERS // 4} unbroken years of two "
            f"areas' indexes or more, and the study has fewer. {remedy}"
        )
    if np.nanmax(np.abs(spans)) < 1e-9:
        raise InputError(f"All the areas' indexes have grown alike. {remedy}")


def _matched_reversion(deviations: FloatArray) -> tuple[float, str | None]:
    short, long = (np.nanmean(_sums(deviations, span) ** 2) for span in (_YEAR, _FIVE_YEARS))

    def excess(lasts: float) -> float:
        ratio = _variance_of_sum(lasts, _FIVE_YEARS) / _variance_of_sum(lasts, _YEAR)
        return float(ratio - long / short)

    if excess(LEAST_PERSISTENCE) >= 0:
        lasts, bound = LEAST_PERSISTENCE, AT_FASTEST
    elif excess(MOST_PERSISTENCE) <= 0:
        lasts, bound = MOST_PERSISTENCE, AT_SLOWEST
    else:
        lasts, bound = scipy.optimize.brentq(excess, LEAST_PERSISTENCE, MOST_PERSISTENCE), None
    return -math.log(lasts) / QUARTER, bound


def _matched_volatilities(deviations: FloatArray, own_rows: int, reversion: float) -> FloatArray:
    """Each area's, drawn towards the typical one if its history is short, and then that one."""
    squares = _sums(deviations, _FIVE_YEARS) ** 2
    typical = np.nanmean(squares[:own_rows])
    totals = np.nansum(squares, axis=1) + _POOLED_SPANS * typical
    variances = np.append(totals / (np.isfinite(squares).sum(axis=1) + _POOLED_SPANS), typical)
    lasts = math.exp(-reversion * QUARTER)
    at_unit_volatility = _variance_of_sum(lasts, _FIVE_YEARS) * QUARTER**2 / (2 * reversion)
    return np.sqrt(variances / at_unit_volatility)


def _sums(deviations: FloatArray, span: int) -> FloatArray:
    """Over every run of so many quarters."""
    if deviations.shape[1] < span:
        return np.empty((len(deviations), 0))
    return sliding_window_view(deviations, span, axis=1).sum(axis=2)


def _variance_of_sum(lasts: float, span: int) -> float:
    """Of so many neighbouring values of variance 1, each of which keeps this share of the last."""
    apart = np.arange(1, span)
    return span + 2 * float(np.sum((span - apart) * lasts**apart))
