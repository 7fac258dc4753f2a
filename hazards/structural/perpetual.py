"""The perpetual mortgage with optimal default of Krainer, LeRoy and O (2009)."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from hazards.errors import InputError
from hazards.structural.domain import check_range
from hazards.structural.perpetual_solution import PerpetualSolution
from hazards.structural.perpetual_terms import PerpetualTerms

_WIDEST_BAND = 600.0  # log of the prepayment point over the default point; more would overflow


@dataclass(frozen=True, kw_only=True)
class PerpetualMortgage(PerpetualTerms):
    """A loan that pays `coupon` a year until the borrower chooses to default or prepay.

    Money is in years of housing services at origination, so by default the house costs 25.
    Rates are annual decimals. Without a `prepay_penalty` the loan cannot be prepaid.

    >>> solution = PerpetualMortgage(coupon=1.75, volatility=0.10).solve()
    >>> round(solution.ltv, 4), round(solution.default_point, 3)
    (0.9509, 0.875)
    """

    def solve(self) -> PerpetualSolution:
        """Find the house prices at which the borrower defaults and prepays."""
        at_stake = max(self.safe_value - self.borrower_cost, 0)
        held = PerpetualSolution(self, at_stake / self._debt_per_default_point)
        if self.prepay_penalty is None:
            return held
        penalty = self.prepay_penalty

        def gain_from_prepaying(width: float) -> float:
            trial = self._smoothly_pasted(width)
            start, end = trial.mortgage_value([1, max(trial.prepay_point, 1)])
            return float(end - start) - penalty

        if gain_from_prepaying(_WIDEST_BAND) <= 0:
            return held
        return self._smoothly_pasted(brentq(gain_from_prepaying, 1e-12, _WIDEST_BAND, xtol=1e-14))

    def largest_loan(self) -> "PerpetualMortgage":
        """The mortgage with the coupon that maximises LTV. Any higher coupon is dominated."""
        if self.prepay_penalty is not None:
            low = high = self._coupon_at(0.5)
            while replace(self, coupon=high).solve().default_point < 1:
                high *= 2
            coupon = brentq(lambda c: replace(self, coupon=c).solve().default_point - 1, low, high)
            return replace(self, coupon=coupon)
        power, deadweight = -self.roots[0], self.borrower_cost + self.lender_cost
        scale = self._debt_per_default_point

        def slope(point: float) -> float:
            """Of the lender's value in the default point."""
            return scale * (1 - point**power) - power * deadweight * point ** (power - 1)

        steepest = max((1 - power) * deadweight / scale, 1e-12)
        coupons = [self._coupon_at(0)] if self.borrower_cost else []
        if steepest < 1 and slope(steepest) > 0:
            coupons.append(self._coupon_at(brentq(slope, steepest, 1, xtol=1e-14)))
        coupons.append(self._coupon_at(1))
        return max((replace(self, coupon=c) for c in coupons), key=lambda loan: loan.solve().ltv)

    def with_ltv(self, ltv: float) -> "PerpetualMortgage":
        """The mortgage with the lowest coupon for which a lender advances `ltv`."""
        largest = self.largest_loan()
        check_range("ltv", ltv, 0, largest.solve().ltv + 1e-12, open_low=True)
        return largest._reduced_to(ltv)

    def ltv_yield_curve(self, points: int = 200, *, dominated: bool = False) -> pd.DataFrame:
        """Loans in order of coupon, up to the largest: the undominated LTV-yield curve.

        With `dominated`, it runs on to immediate default, and a column marks the loans for
        which a lower coupon raises as much. This mortgage's own coupon plays no part.
        """
        check_range("points", points, 2, 100_000)
        peak, last = self.largest_loan().coupon, self._coupon_at(1)
        coupons = np.linspace(0, min(peak, last), int(points) + 1)[1:]
        if peak > last * (1 + 1e-9):  # prepayment supports far higher coupons, for little more LTV
            coupons = np.append(coupons, np.geomspace(last, peak, int(points) // 2 + 2)[1:])
        if dominated and last > peak * (1 + 1e-9):
            coupons = np.append(coupons, np.linspace(peak, last, int(points) // 4 + 2)[1:])
        solutions = [replace(self, coupon=float(coupon)).solve() for coupon in coupons]
        names = ("ltv", "borrower_ltv", "mortgage_yield", "spread", "recovery", "default_point")
        curve = pd.DataFrame(
            {"coupon": coupons} | {name: [getattr(s, name) for s in solutions] for name in names}
        )
        beaten = curve["ltv"] <= curve["ltv"].cummax().shift(fill_value=0).clip(lower=0)
        return (
            curve.assign(dominated=beaten) if dominated else curve[~beaten].reset_index(drop=True)
        )

    def calibrated(self, *, ltv: float, spread: float, recovery: float) -> "PerpetualMortgage":
        """The mortgage whose coupon and two costs give these outcomes exactly (section 4)."""
        check_range("ltv", ltv, 0, 2, open_low=True)
        check_range("spread", spread, 0, 1, open_low=True, open_high=True)
        check_range("recovery", recovery, -1, 1, open_high=True)
        if self.prepay_penalty is not None:
            raise InputError("Costs are calibrated without prepayment. Leave prepay_penalty unset.")
        advance = ltv * self.house_price
        safe = advance * (1 + spread / self.discount_rate)
        point = ((safe - advance) / (safe - recovery * advance)) ** (-1 / self.roots[0])
        # Rounded, so that a cost of zero is not refused for its last bit.
        borrower_cost = round(safe - point * self._debt_per_default_point, 11)
        lender_cost = round(point * self.house_price - recovery * advance, 11)
        refusal = f"No loan has ltv {ltv:g}, spread {spread:g} and recovery {recovery:g}"
        remedy = "Lower the spread, or change the volatility."
        if borrower_cost < 0 or not -borrower_cost <= lender_cost < self.house_price:
            raise InputError(
                f"{refusal}: it needs borrower_cost {borrower_cost:.4g} and lender_cost "
                f"{lender_cost:.4g}, but borrower_cost and the sum of the two must be at least 0, "
                f"and lender_cost below {self.house_price:g}. {remedy}"
            )
        coupon = safe * self.discount_rate
        loan = replace(self, coupon=coupon, borrower_cost=borrower_cost, lender_cost=lender_cost)
        if advance <= borrower_cost or coupon > loan.largest_loan().coupon * (1 + 1e-9):
            raise InputError(f"{refusal}: a lower coupon would raise as much. {remedy}")
        return loan

    @property
    def _debt_per_default_point(self) -> float:
        return self.house_price * (1 - 1 / self.roots[0])

    def _coupon_at(self, default_point: float) -> float:
        """The coupon with this default point, when there is no prepayment."""
        debt = self.borrower_cost + default_point * self._debt_per_default_point
        return self.discount_rate * debt

    def _reduced_to(self, ltv: float) -> "PerpetualMortgage":
        def excess(coupon: float) -> float:
            return replace(self, coupon=coupon).solve().ltv - ltv

        advance = ltv * self.house_price
        if advance <= self.borrower_cost:
            return replace(self, coupon=advance * self.discount_rate)
        if excess(self.coupon) <= 0:
            return self
        lowest = self.discount_rate * max(self.borrower_cost, advance / 2)
        return replace(self, coupon=brentq(excess, lowest, self.coupon, xtol=1e-14))

    def _smoothly_pasted(self, width: float) -> PerpetualSolution:
        """The boundaries `width` apart in logs that meet eqs. 2.4 and 2.6, leaving only 2.5."""
        negative, positive = self.roots
        decay = (negative - positive) * width
        option = (math.exp(decay) / positive - 1 / negative) / -math.expm1(decay)
        point = self.safe_value / (self.house_price * (1 + option))
        return PerpetualSolution(self, point, point * math.exp(width))
