"""How far a single house's price strays from its area's index."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError

FIVE_YEARS = 20
# Bounds on the five-year standard deviation. Cleaned sales give 0.13 in Seattle and 0.22 in
# Charlottesville; the raw deeds give just over 0.30, and 0.87.
LEAST_PLAUSIBLE = 0.03
MOST_PLAUSIBLE = 0.30


@dataclass(frozen=True)
class Dispersion:
    """The variance `A + B*k + C*k^2` of a house's log price about the index, after `k` quarters.

    Deng, Quigley and Van Order (1996), note 13.

    >>> Dispersion(A=0.0, B=0.0025, C=0.0).variance([4, 16]).tolist()
    [0.01, 0.04]
    """

    A: float
    B: float
    C: float

    def __post_init__(self) -> None:
        if not np.isfinite([self.A, self.B, self.C]).all() or self.A < 0 or self.B < 0:
            raise InputError(
                f"The house price variance has A = {self.A}, B = {self.B}, C = {self.C}. "
                "Give finite numbers, with A and B not negative."
            )

    def variance(self, quarters: ArrayLike) -> FloatArray:
        """The variance after so many quarters. With a negative `C` it stays at its peak."""
        held = np.asarray(quarters, dtype=float)
        if self.C < 0:
            held = np.minimum(held, -self.B / (2 * self.C))
        return np.asarray(self.A + self.B * held + self.C * held**2)

    @property
    def five_year_deviation(self) -> float:
        """The standard deviation of a house's log price about the index after five years."""
        return float(np.sqrt(self.variance(FIVE_YEARS)))

    def warning(self) -> str | None:
        """Why this dispersion is implausible, or None when it is plausible."""
        deviation = self.five_year_deviation
        finding = (
            "A house's log price strays from the index with a five-year standard deviation of "
            f"{deviation:.3f}"
        )
        if deviation > MOST_PLAUSIBLE:
            return (
                f"{finding}, implausibly high (over {MOST_PLAUSIBLE:.2f}), which pulls PNEQ "
                "towards one half. Clean the sales, or check that A, B and C are for quarters."
            )
        if deviation < LEAST_PLAUSIBLE:
            return (
                f"{finding}, implausibly low (under {LEAST_PLAUSIBLE:.2f}), which pushes PNEQ to "
                "0 or 1. Check that A, B and C describe single houses, not the index's own error."
            )
        return None
