"""Estimating the square-root rate process, within bounds where the plain estimate is unusable."""

import math

import numpy as np
from scipy import optimize

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError
from hazards.options.lattice import FEWEST_CHANGES, QUARTER, TianLattice

LEAST_PERSISTENCE = 0.01
"""A series with less is as good as independent from quarter to quarter."""
SLOWEST_REVERSION = 0.02
"""A year: a half-life of 35 years, which is beyond any loan's term."""
MOST_PERSISTENCE = math.exp(-SLOWEST_REVERSION * QUARTER)
AT_SLOWEST, AT_FASTEST = "the slowest reversion allowed", "the fastest reversion allowed"
_NEAR = 1e-6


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
    best = optimize.minimize_scalar(squared_errors, bounds=limits, options={"xatol": 1e-10})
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
