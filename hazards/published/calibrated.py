"""Model 4 of Deng, Quigley and Van Order (1996), calibrated to a third of its Tables 2 and 3.

The paper prints none of these values. They are the output of benchmarks/calibrate_1996.py.
"""

from dataclasses import replace

from hazards.fitting.fit import Fit
from hazards.house_prices.dispersion import Dispersion
from hazards.published import dqvo_1996 as published
from hazards.scenarios.paths import Paths

PREPAY_LEVEL = 3.84  # times PSA
DEFAULT_LEVEL = 1.34  # times SDA
DISPERSION = Dispersion(A=0.0, B=0.00485, C=0.0)
EXTRA_GROWTH = 0.109  # of the log index, a year
SEVERITY_BREAKS, SEVERITIES = (0.9, 0.95), (0.233, 0.313, 0.351)  # by LTV

PROCESS = {"growth_volatility": 0.5, "growth_reversion": 4.24}
"""What a projection's process takes unless it states them."""

SOURCE = "calibrated to the 1996 paper's tables"
ASSUMED = published.ASSUMED | {
    "baselines": f"{PREPAY_LEVEL:.0%} PSA and {DEFAULT_LEVEL:.0%} SDA for "
    f"{published.REFERENCE_LOAN}; {SOURCE}",
    "dispersion": f"a variance of {DISPERSION.B:g} a quarter, in place of the study's; {SOURCE}",
    "extra growth": f"{EXTRA_GROWTH:g} a year is added to every path's log price growth; {SOURCE}",
}
WARNING = (
    f"The calibrated model matches the 1996 paper's tables by adding {100 * EXTRA_GROWTH:.1f} "
    "points a year to house price growth, so its prices rise even at a growth of 0. Use it to "
    "reproduce the paper, not to forecast or stress a book."
)


def calibrated_model() -> Fit:
    """The printed coefficients on the calibrated baselines. There are no intervals."""
    return published.model_4(PREPAY_LEVEL * published.PSA, DEFAULT_LEVEL * published.SDA)


def with_extra_growth(paths: Paths) -> Paths:
    """The paths, with a quarter of `EXTRA_GROWTH` added to each quarter's growth."""
    return replace(paths, growth=paths.growth + EXTRA_GROWTH / 4)
