"""Telling a severe assumption from one that is written in the wrong units."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

FAR_OUTSIDE = "far outside the study's own values"
_FAR = 3  # times the highest value seen, or this far below the lowest
_TINY = 20  # times below the usual size; a decimal for a percentage is 100 times below


@dataclass(frozen=True)
class Extent:
    """The range of a covariate in the study, with the sum and count of its absolute values."""

    low: float
    high: float
    total: float
    count: int

    @classmethod
    def of(cls, values: ArrayLike) -> Self:
        numbers = np.asarray(values, dtype=float)
        known = numbers[np.isfinite(numbers)]
        low, high = known.min(initial=np.inf), known.max(initial=-np.inf)
        return cls(float(low), float(high), float(np.abs(known).sum()), known.size)

    @classmethod
    def combined(cls, parts: Iterable["Extent"]) -> Self:
        low, high, total, count = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(min(low), max(high), sum(total), sum(count))

    def doubt(self, name: str, assumed: ArrayLike) -> str | None:
        """A warning if the assumed values lie far outside all that was seen.

        >>> Extent.of([4.0, 9.0]).doubt("unemploy", [10.0, 14.0]) is None
        True
        >>> Extent.of([4.0, 9.0]).doubt("unemploy", [0.1]).split(". ")[0]
        "unemploy is 0.1, far outside the study's own values, 4 to 9"
        """
        if self.count == 0:
            return None
        values = np.ravel(assumed)
        lowest, largest = values.min(), values[np.abs(values).argmax()]
        tiny = 0 < abs(largest) < self.total / self.count / _TINY
        if abs(largest) > _FAR * max(abs(self.low), abs(self.high)):
            shown = largest
        elif self.low > 0 and lowest < self.low / _FAR:
            shown = lowest
        elif tiny and not 0 < self.low <= largest:
            shown = largest
        else:
            return None
        return (
            f"{name} is {shown:.4g}, {FAR_OUTSIDE}, {self.low:.4g} to "
            f"{self.high:.4g}. It is used as written: check that it is in the same units."
        )
