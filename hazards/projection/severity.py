"""The share of a defaulted balance that is lost, by the loan's original LTV."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError
from hazards.panel.ages import RiskWindows
from hazards.panel.groups import Grouping
from hazards.panel.origination import LOSSES
from hazards.panel.weights import weights_of

FEWEST_LOSSES = 10


@dataclass(frozen=True)
class Severity:
    """One of `values` for each band. An LTV on a break falls in the lower band."""

    breaks: tuple[float, ...]
    values: tuple[float, ...]

    @classmethod
    def estimate(cls, breaks: tuple[float, ...], sums: FloatArray) -> Self:
        """Each band's losses over its balances at default, from `loss_sums`."""
        for band, count in zip(band_names(breaks), sums[0], strict=True):
            if count < FEWEST_LOSSES:
                raise InputError(
                    f"Only {count:.0f} defaults with {band} have a loss and a balance_at_default, "
                    f"and a severity needs {FEWEST_LOSSES}. Use fewer breaks, or state values."
                )
        return cls(breaks, tuple(sums[1] / sums[2]))

    def of(self, ltv: ArrayLike) -> FloatArray:
        return np.array(self.values)[_bands(self.breaks, ltv)]


def loss_sums(
    breaks: tuple[float, ...], loans: pd.DataFrame, weights: str | None = None
) -> FloatArray:
    """By band: the defaults with a known loss, their losses, their balances, and all defaults.

    Losses and balances are weighted; the defaults are counted.
    """
    for name in LOSSES:
        if name not in loans or not pd.api.types.is_numeric_dtype(loans[name]):
            raise InputError(
                f"Severity cannot be estimated: the loans have no numbers in a column {name}. "
                "Add them, or state it, as in severity = 0.3."
            )
    defaults = loans[RiskWindows.of(loans).event == 2]
    weight = weights_of(defaults, weights)
    loss, balance = (weight * defaults[name].to_numpy(dtype=float) for name in LOSSES)
    known = np.isfinite(loss) & np.isfinite(balance) & (balance > 0)
    bands = _bands(breaks, defaults["ltv"])
    terms = (known, np.where(known, loss, 0), np.where(known, balance, 0), None)
    return np.array([np.bincount(bands, term, len(breaks) + 1) for term in terms], dtype=float)


def band_names(breaks: tuple[float, ...]) -> list[str]:
    return [f"LTV {name}" for name in Grouping("ltv", breaks).names] if breaks else ["any LTV"]


def _bands(breaks: tuple[float, ...], ltv: ArrayLike) -> np.ndarray:
    return Grouping("ltv", breaks).cut(ltv).codes if breaks else np.zeros(np.size(ltv), dtype=int)
