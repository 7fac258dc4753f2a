"""Merton's (1974) model: a loan is safe debt less a put on the house."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from hazards.structural.domain import check_range


@dataclass(frozen=True, kw_only=True)
class MertonLoan:
    """A debt of `ltv` due in `years` on a house worth 1 today. Rates are annual decimals.

    The borrower defaults if the house is then worth less than the debt less `psychic_income`,
    the worth of staying, as a share of today's house value. Values are shares of it too.

    >>> round(MertonLoan(ltv=1.0).default_probability, 4)
    0.3503
    """

    ltv: float = 0.8
    volatility: float = 0.133
    rate: float = 0.06
    years: float = 1.0
    psychic_income: float = 0.0

    def __post_init__(self) -> None:
        check_range("ltv", self.ltv, 0, 10, open_low=True)
        check_range("volatility", self.volatility, 0, 1, open_low=True)
        check_range("rate", self.rate, -1, 1, open_low=True, open_high=True)
        check_range("years", self.years, 0, 100, open_low=True)
        check_range("psychic_income", self.psychic_income, 0, math.inf)

    @property
    def default_threshold(self) -> float:
        """The house value below which the borrower defaults. Zero means never."""
        return max(self.ltv - self.psychic_income, 0.0)

    @property
    def distance_to_default(self) -> float:
        return float(
            distance_to_default(self.default_threshold, self.volatility, self.rate, self.years)
        )

    @property
    def default_probability(self) -> float:
        """Under the risk-neutral measure."""
        return float(ndtr(-self.distance_to_default))

    @property
    def put_value(self) -> float:
        """The present value of the lender's loss: the whole debt less the house, on default."""
        return self._safe_value * self.default_probability - self._collateral_value

    @property
    def debt_value(self) -> float:
        return self._safe_value * float(ndtr(self.distance_to_default)) + self._collateral_value

    @property
    def _safe_value(self) -> float:
        return self.ltv * math.exp(-self.rate * self.years)

    @property
    def _collateral_value(self) -> float:
        return float(ndtr(-self.distance_to_default - self.volatility * math.sqrt(self.years)))


def distance_to_default(
    ltv: ArrayLike, volatility: ArrayLike, rate: ArrayLike, years: ArrayLike
) -> NDArray[np.float64]:
    """Standard deviations by which the log house price is expected to end above the debt: d2.

    d2 = (-ln(ltv) + (rate - volatility^2 / 2) years) / (volatility sqrt(years)).

    Volatility and rate are annual decimals. NaN gives NaN, and no debt gives infinity.

    >>> round(float(distance_to_default(0.8, 0.133, 0.06, 1)), 4)
    2.0624
    """
    ltv, volatility, rate, years = (
        np.asarray(value, dtype=float) for value in (ltv, volatility, rate, years)
    )
    check_range("ltv", ltv[~np.isnan(ltv)], 0, math.inf)
    check_range("volatility", volatility[~np.isnan(volatility)], 0, math.inf, open_low=True)
    check_range("rate", rate[~np.isnan(rate)], -1, 1)
    check_range("years", years[~np.isnan(years)], 0, math.inf, open_low=True)
    with np.errstate(divide="ignore"):
        cover = -np.log(ltv)
    return (cover + (rate - volatility**2 / 2) * years) / (volatility * np.sqrt(years))
