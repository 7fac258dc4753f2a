"""The parameters of the perpetual mortgage, and what follows from them without solving it."""

import math
from dataclasses import dataclass

from hazards.errors import InputError
from hazards.structural.domain import check_range


@dataclass(frozen=True, kw_only=True)
class PerpetualTerms:
    """Money is in years of housing services at origination. Rates are annual decimals."""

    coupon: float = 1.5
    volatility: float = 0.15
    borrower_cost: float = 0.0
    lender_cost: float = 0.0
    prepay_penalty: float | None = None
    discount_rate: float = 0.07
    growth: float = 0.03

    def __post_init__(self) -> None:
        check_range("coupon", self.coupon, 0, math.inf, open_low=True)
        check_range("volatility", self.volatility, 0.001, 1)
        check_range("discount_rate", self.discount_rate, 0, 1, open_low=True, open_high=True)
        check_range("growth", self.growth, -1, self.discount_rate, open_low=True, open_high=True)
        check_range("borrower_cost", self.borrower_cost, 0, math.inf)
        # A negative cost is a payment from the borrower, who cannot pay more than default costs.
        least = 0.0 - self.borrower_cost
        check_range("lender_cost", self.lender_cost, least, self.house_price, open_high=True)
        if self.prepay_penalty is not None:
            check_range("prepay_penalty", self.prepay_penalty, 0, math.inf, open_low=True)
            if self.borrower_cost or self.lender_cost:
                raise InputError(
                    "The model defines prepayment only when default is costless. "
                    "Leave prepay_penalty unset, or set borrower_cost and lender_cost to 0."
                )

    @property
    def house_price(self) -> float:
        return 1 / (self.discount_rate - self.growth)

    @property
    def safe_value(self) -> float:
        """The value of the coupon if it were paid for ever."""
        return self.coupon / self.discount_rate

    @property
    def roots(self) -> tuple[float, float]:
        """The negative and positive powers that solve the valuation equation (eq. 2.3)."""
        variance = self.volatility**2
        drift = self.growth - variance / 2
        radius = math.sqrt(drift**2 + 2 * variance * self.discount_rate)
        return (-drift - radius) / variance, (-drift + radius) / variance
