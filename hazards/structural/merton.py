"""Merton's (1974) model: a loan is safe debt less a put on the house."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from hazards.structural.domain import check_range


@dataclass(frozen=True, kw_only=True)
class MertonLoan:
    """Merton's model of a loan that can default only at maturity.

    The house is worth 1 today, and all values are shares of that. The borrower defaults if it is
    worth less than the debt less `psychic_income` when the debt falls due.

    Parameters
    ----------
    ltv : float, default 0.8
        The debt that is due; above 0 and at most 10.
    volatility : float, default 0.133
        The annual volatility of the house's price; above 0 and at most 1.
    rate : float, default 0.06
        The riskless rate, as an annual decimal compounded continuously; between -1 and 1.
    years : float, default 1
        The time to maturity; above 0 and at most 100.
    psychic_income : float, default 0
        The worth to the borrower of staying in the house; at least 0.

    Examples
    --------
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
        """Standard deviations by which the log price is expected to end above the threshold: d2."""
        return float(
            distance_to_default(self.default_threshold, self.volatility, self.rate, self.years)
        )

    @property
    def default_probability(self) -> float:
        """The probability of default at maturity, under the risk-neutral measure."""
        return float(ndtr(-self.distance_to_default))

    @property
    def put_value(self) -> float:
        """The present value of the lender's loss: the whole debt less the house, on default."""
        return self._safe_value * self.default_probability - self._collateral_value

    @property
    def debt_value(self) -> float:
        """The present value of the loan: safe debt less `put_value`."""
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
