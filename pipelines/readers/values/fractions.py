"""Rates and ratios, which come in percent or as decimals and leave as decimals."""

from dataclasses import dataclass

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.market.series import HIGHEST_RATE
from hazards.panel.loan_table import HIGHEST_LTV
from pipelines.readers.values.numbers import Numbers


@dataclass(frozen=True)
class Fraction:
    """The sizes that tell a quantity's units."""

    divide: float
    """A bare number above this looks like percent."""
    most: float
    """The largest possible value, as a decimal."""

    @property
    def bounds(self) -> str:
        return f"above 0 and at most {self.most:.0%}"

    def votes(self, numbers: Numbers, counts: IntArray) -> dict[str, int]:
        """The number of rows that look like each unit."""
        small = (numbers.values > 0) & (numbers.values <= self.divide) & ~numbers.percent
        large = (numbers.values > self.divide) | numbers.percent
        return {"percent": int(counts[large].sum()), "decimal": int(counts[small].sum())}

    def strays(self, numbers: Numbers, units: str) -> BoolArray:
        """Bare numbers that are possible only, or far likelier, in the other unit."""
        values = np.where(numbers.percent, np.nan, numbers.values)
        if units == "percent":
            return (values > 0) & (values <= self.divide)
        return (values > self.divide) & (values <= 100 * self.most)

    def impossible(self, decimals: FloatArray) -> BoolArray:
        return (decimals <= 0) | (decimals > self.most)


RATE = Fraction(divide=0.4, most=HIGHEST_RATE)
LTV = Fraction(divide=3.0, most=HIGHEST_LTV)


def decide_units(votes: dict[str, int]) -> str:
    return "percent" if votes["percent"] >= votes["decimal"] else "decimal"


def as_decimals(numbers: Numbers, units: str) -> FloatArray:
    """Decimals rounded to 12 places, so that 95% is exactly 0.95."""
    in_percent = numbers.percent | (units == "percent")
    with np.errstate(over="ignore"):
        decimals: FloatArray = np.where(in_percent, numbers.values / 100, numbers.values)
        return decimals.round(12)
