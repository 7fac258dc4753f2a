"""How an estimate stands in a table: its scale, its stars, and what goes beneath it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np
from scipy import special

from hazards.errors import InputError
from hazards.reporting.grid import Number

Statistic = Literal["t", "se", "ci", "p"]
BENEATH = {"t": "absolute t-ratio", "se": "standard error", "ci": "95% interval", "p": "p-value"}
_USUAL_LEVELS = (0.1, 0.05, 0.01)
_MOST_LEVELS = 4
_T_DIGITS, _P_DIGITS = 2, 3
_Z_95 = float(special.ndtri(0.975))
_OF_RATIOS = {
    "t": "The t-ratio is the coefficient's, and tests a hazard ratio of 1.",
    "se": "A ratio's standard error is the ratio times the coefficient's.",
    "ci": "An interval's ends are the exponentials of the coefficient's.",
    "p": "The p-value tests a hazard ratio of 1.",
}


@dataclass(frozen=True)
class Entries:
    """An estimate gets a star for each of `levels` that its two-sided p-value is below."""

    digits: int
    statistic: str
    levels: tuple[float, ...] = ()
    hazard_ratios: bool = False

    def pair(self, result: tuple[float, float | None] | None) -> tuple[str | Number, str | Number]:
        """The cell of an estimate with this standard error, and the cell beneath it."""
        if result is None:
            return "", ""
        estimate, std_error = result
        shown = self._scaled(estimate)
        if std_error is None or math.isnan(std_error):
            return Number(shown, self.digits), ""
        ratio = abs(estimate) / std_error if std_error > 0 else math.nan
        p_value = 2 * float(special.ndtr(-ratio))
        if self.statistic == "t":
            beneath = Number(ratio, _T_DIGITS, parentheses=True)
        elif self.statistic == "p":
            beneath = Number(p_value, _P_DIGITS, parentheses=True)
        elif self.statistic == "se":
            slope = shown if self.hazard_ratios else 1
            beneath = Number(slope * std_error, self.digits, parentheses=True)
        else:
            lower, upper = (self._scaled(estimate + z * std_error) for z in (-_Z_95, _Z_95))
            beneath = Number(lower, self.digits, upper=upper)
        stars = sum(p_value < level for level in self.levels)
        return Number(shown, self.digits, stars=stars), beneath

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.hazard_ratios:
            notes.append(
                "Estimates are hazard ratios, exp(coefficient), for one unit of the term. "
                + _OF_RATIOS[self.statistic]
            )
        if self.levels:
            marks = (f"{'*' * n} p < {level:g}" for n, level in enumerate(self.levels, start=1))
            notes.append(f"Two-sided tests of no effect: {', '.join(marks)}.")
        return notes

    def _scaled(self, coefficient: float) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(coefficient)) if self.hazard_ratios else coefficient


def star_levels(stars: bool | Sequence[float]) -> tuple[float, ...]:
    """The levels that the option `stars` asks for, from one star's down."""
    if isinstance(stars, bool):
        return _USUAL_LEVELS if stars else ()
    levels = list(stars) if isinstance(stars, list | tuple) else []
    are_shares = all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels)
    if not are_shares or not 0 < len(set(levels)) == len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"stars is {stars!r}. Give true, or up to {_MOST_LEVELS} different levels between 0 "
            "and 1, such as [0.05, 0.01, 0.001]."
        )
    return tuple(sorted(map(float, levels), reverse=True))
