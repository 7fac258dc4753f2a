"""A solved perpetual mortgage: its values, its default risk and its division into liens."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_ndtr

from hazards.errors import InputError
from hazards.structural.domain import check_range
from hazards.structural.perpetual_terms import PerpetualTerms

_REFLECTIONS = 20  # on each side; enough for double precision until the time below
_SETTLED = 10  # squared widths of time, after which a path has left a band of that width


@dataclass(frozen=True)
class Lien:
    """One of the loans that make up a mortgage."""

    coupon: float
    ltv: float
    mortgage_yield: float
    recovery: float


@dataclass(frozen=True)
class PerpetualSolution:
    """Points and `services` are house prices as shares of the price at origination.

    `default_point` is 0 if the borrower never defaults and at least 1 if default is immediate.
    `prepay_point` is infinite if the borrower never prepays.
    """

    mortgage: PerpetualTerms = field(repr=False)
    default_point: float
    prepay_point: float = math.inf

    @property
    def never_defaults(self) -> bool:
        return self.default_point == 0

    @property
    def defaults_at_once(self) -> bool:
        return self.default_point >= 1 - 1e-12

    @property
    def ltv(self) -> float:
        """What the lender advances, as a share of the house price."""
        return float(self.mortgage_value(1)) / self.mortgage.house_price

    @property
    def borrower_ltv(self) -> float:
        """The borrower's liability, which includes the cost of default, as a share of the price."""
        return float(self.liability(1)) / self.mortgage.house_price

    @property
    def mortgage_yield(self) -> float:
        """The coupon over the advance. NaN if the loan is worth nothing to a lender."""
        advance = float(self.mortgage_value(1))
        return self.mortgage.coupon / advance if advance > 0 else math.nan

    @property
    def spread(self) -> float:
        return self.mortgage_yield - self.mortgage.discount_rate

    @property
    def recovery(self) -> float:
        """The house less the lender's cost at default, over the advance. NaN without default."""
        advance = float(self.mortgage_value(1))
        return math.nan if self.never_defaults or advance <= 0 else self._proceeds / advance

    def mortgage_value(self, services: ArrayLike) -> NDArray[np.float64]:
        """The mortgage as the lender's asset."""
        return self._value(services, -self.mortgage.lender_cost)

    def liability(self, services: ArrayLike) -> NDArray[np.float64]:
        """The mortgage as the borrower's liability."""
        return self._value(services, self.mortgage.borrower_cost)

    def equity(self, services: ArrayLike) -> NDArray[np.float64]:
        owed = self.liability(services)
        return np.asarray(services, dtype=float) * self.mortgage.house_price - owed

    def default_probability(self, years: float, *, growth: float | None = None) -> float:
        """The chance of default within `years` of origination, and before any prepayment.

        `growth` is the actual drift of house prices, if it differs from the one that prices loans.
        """
        check_range("years", years, 0, 1e6)
        growth = self.mortgage.growth if growth is None else growth
        check_range("growth", growth, -1, 1)
        if self.defaults_at_once:
            return 1.0
        if self.never_defaults or years == 0:
            return 0.0
        # First passage of a Brownian motion with unit variance, by the method of images.
        volatility = self.mortgage.volatility
        drift = growth / volatility - volatility / 2
        distance = -math.log(self.default_point) / volatility
        images = np.array([distance])
        if math.isfinite(self.prepay_point):
            width = distance + math.log(self.prepay_point) / volatility
            years = min(years, _SETTLED * width**2)
            images = distance + 2 * width * np.arange(-_REFLECTIONS, _REFLECTIONS + 1)
        far, root = np.abs(images), math.sqrt(years)
        passages = sum(
            np.exp(pull * far - drift * distance + log_ndtr(-(far + pull * years) / root))
            for pull in (drift, -drift)
        )
        return float(np.clip(np.sum(np.sign(images) * passages), 0, 1))

    def liens(self, first_ltv: float) -> tuple[Lien, Lien]:
        """Divide the mortgage into a first lien of `first_ltv` and a second for the rest.

        The combined coupon decides default, and the first lien is repaid first (section 1.5).
        """
        loan = self.mortgage
        if self.defaults_at_once or math.isfinite(self.prepay_point):
            raise InputError(
                "A mortgage that defaults at once or can be prepaid has no division into liens. "
                "Lower coupon, or leave prepay_penalty unset."
            )
        check_range("first_ltv", first_ltv, 0, self.ltv, open_low=True, open_high=True)
        advance = first_ltv * loan.house_price
        repaid = min(advance, self._proceeds)
        discount = self.default_point ** -loan.roots[0]
        coupon = loan.discount_rate * (advance - discount * repaid) / (1 - discount)

        def lien(coupon: float, ltv: float, repaid: float) -> Lien:
            advance = ltv * loan.house_price
            recovery = math.nan if self.never_defaults else repaid / advance
            return Lien(coupon, ltv, coupon / advance, recovery)

        return (
            lien(coupon, first_ltv, repaid),
            lien(loan.coupon - coupon, self.ltv - first_ltv, self._proceeds - repaid),
        )

    @property
    def _proceeds(self) -> float:
        return min(self.default_point, 1) * self.mortgage.house_price - self.mortgage.lender_cost

    def _value(self, services: ArrayLike, cost: float) -> NDArray[np.float64]:
        """The value of the coupon until it stops, and of the house plus `cost` on default."""
        check_range("services", services, 0, math.inf)
        level = np.asarray(services, dtype=float)
        loan, low, high = self.mortgage, self.default_point, self.prepay_point
        if self.never_defaults:
            return np.full(level.shape, loan.safe_value)
        negative, positive = loan.roots

        def exposure(at: NDArray[np.float64] | float) -> NDArray[np.float64]:
            """The solution of the homogeneous equation that is flat at the prepayment point."""
            bend = -negative / positive * (at / high) ** (positive - negative)
            return np.asarray((at / low) ** negative * (1 + bend))

        loss = loan.safe_value - low * loan.house_price - cost
        alive = loan.safe_value - loss * exposure(np.clip(level, low, high)) / exposure(low)
        return np.where(level <= low, level * loan.house_price + cost, alive)
