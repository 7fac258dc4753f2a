"""The perpetual mortgage with optimal default of Krainer, LeRoy and O (2009).

Housing services x follow dx = g x dt + s x dz, and the house is worth x / (r - g). While the loan
lives, its value M solves s^2 x^2 M'' / 2 + g x M' + coupon = r M. The borrower defaults or prepays
at the points where the values match and paste smoothly.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import log_ndtr

from hazards.errors import InputError
from hazards.structural.domain import check_range

_REFLECTIONS = 20  # on each side; enough for double precision until the time below
_SETTLED = 10  # squared widths of time, after which a path has left a band of that width

_WIDEST_BAND = 600.0  # log of the prepayment point over the default point; more would overflow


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
        """The house's price at origination, in years of its services."""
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


@dataclass(frozen=True)
class Lien:
    """One of the loans that make up a mortgage.

    Attributes
    ----------
    coupon : float
        Its yearly payment, in years of housing services at origination.
    ltv : float
        Its advance, as a share of the house's price.
    mortgage_yield : float
        Its coupon over its advance.
    recovery : float
        What it is repaid at default, over its advance. NaN if the borrower never defaults.
    """

    coupon: float
    ltv: float
    mortgage_yield: float
    recovery: float


@dataclass(frozen=True)
class PerpetualSolution:
    """When the borrower of a `PerpetualMortgage` defaults and prepays, and what the loan is worth.

    Attributes
    ----------
    mortgage : PerpetualMortgage
        The loan that was solved.
    default_point : float
        The house price at which the borrower defaults, as a share of the price at origination. It
        is 0 if the borrower never defaults, and at least 1 if default is immediate.
    prepay_point : float
        The same for prepayment. It is infinite if the borrower never prepays.
    """

    mortgage: PerpetualTerms = field(repr=False)
    default_point: float
    prepay_point: float = math.inf

    @property
    def never_defaults(self) -> bool:
        """Whether default costs the borrower at least as much as paying for ever."""
        return self.default_point == 0

    @property
    def defaults_at_once(self) -> bool:
        """Whether the borrower defaults at the price of origination."""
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
        """The yield less the discount rate, as an annual decimal."""
        return self.mortgage_yield - self.mortgage.discount_rate

    @property
    def recovery(self) -> float:
        """The house less the lender's cost at default, over the advance. NaN without default."""
        advance = float(self.mortgage_value(1))
        return math.nan if self.never_defaults or advance <= 0 else self._proceeds / advance

    def mortgage_value(self, services: ArrayLike) -> NDArray[np.float64]:
        """The mortgage as the lender's asset.

        Parameters
        ----------
        services : array_like
            The house's price, as a share of its price at origination.

        Returns
        -------
        ndarray
            The value at each price, in years of housing services at origination.
        """
        return self._value(services, -self.mortgage.lender_cost)

    def liability(self, services: ArrayLike) -> NDArray[np.float64]:
        """The mortgage as the borrower's liability, which includes the cost of default.

        Parameters
        ----------
        services : array_like
            The house's price, as a share of its price at origination.

        Returns
        -------
        ndarray
            The value at each price, in years of housing services at origination.
        """
        return self._value(services, self.mortgage.borrower_cost)

    def equity(self, services: ArrayLike) -> NDArray[np.float64]:
        """The house's value less the borrower's liability.

        Parameters
        ----------
        services : array_like
            The house's price, as a share of its price at origination.

        Returns
        -------
        ndarray
            The value at each price, in years of housing services at origination.
        """
        owed = self.liability(services)
        return np.asarray(services, dtype=float) * self.mortgage.house_price - owed

    def default_probability(self, years: float, *, growth: float | None = None) -> float:
        """The chance of default within `years` of origination, and before any prepayment.

        Parameters
        ----------
        years : float
            The horizon.
        growth : float, optional
            The actual annual drift of house prices, if it differs from the one that prices loans.

        Returns
        -------
        float
            A probability.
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
        """Divide the mortgage into a first lien and a second for the rest.

        The combined coupon decides default, and the first lien is repaid first (section 1.5). A
        loan that defaults at once, or is ever prepaid, is refused.

        Parameters
        ----------
        first_ltv : float
            The first lien's advance, as a share of the house's price; between 0 and `ltv`.

        Returns
        -------
        tuple of Lien
            The first and the second.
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


@dataclass(frozen=True, kw_only=True)
class PerpetualMortgage(PerpetualTerms):
    """A loan that pays a coupon for ever, until the borrower chooses to default or prepay.

    The model is that of Krainer, LeRoy and O (2009). Money is in years of housing services at
    origination. The house costs `1 / (discount_rate - growth)`, which by default is 25.

    Parameters
    ----------
    coupon : float, default 1.5
        The yearly payment; above 0.
    volatility : float, default 0.15
        The annual volatility of housing services, and so of the house's price; 0.001 to 1.
    borrower_cost : float, default 0
        What a default costs the borrower beyond the house; at least 0.
    lender_cost : float, default 0
        What it costs the lender; below the house's price. It may be as low as `-borrower_cost`,
        which makes the borrower's cost a transfer to the lender.
    prepay_penalty : float, optional
        The cost of prepaying; above 0. Without it the loan cannot be prepaid. With it, as in the
        paper, both default costs must be 0.
    discount_rate : float, default 0.07
        The riskless rate, as an annual decimal between 0 and 1.
    growth : float, default 0.03
        The annual growth of housing services; between -1 and `discount_rate`.

    Examples
    --------
    >>> solution = PerpetualMortgage(coupon=1.75, volatility=0.10).solve()
    >>> round(solution.ltv, 4), round(solution.default_point, 3)
    (0.9509, 0.875)
    """

    def solve(self) -> PerpetualSolution:
        """Find the house prices at which the borrower defaults and prepays.

        Returns
        -------
        PerpetualSolution
            Those prices, with the loan's `ltv`, `mortgage_yield`, `spread` and `recovery`.
        """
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
        """Find the coupon that maximises LTV. Any higher coupon is dominated.

        Returns
        -------
        PerpetualMortgage
            This mortgage with that coupon.
        """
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
        riskless = self._coupon_at(0)
        coupons = [riskless] if riskless > 0 else []
        if steepest < 1 and slope(steepest) > 0:
            coupons.append(self._coupon_at(brentq(slope, steepest, 1, xtol=1e-14)))
        coupons.append(self._coupon_at(1))
        return max((replace(self, coupon=c) for c in coupons), key=lambda loan: loan.solve().ltv)

    def with_ltv(self, ltv: float) -> "PerpetualMortgage":
        """Find the lowest coupon for which a lender advances `ltv`.

        Parameters
        ----------
        ltv : float
            The advance as a share of the house's price; above 0 and at most the largest loan's.

        Returns
        -------
        PerpetualMortgage
            This mortgage with that coupon.
        """
        largest = self.largest_loan()
        check_range("ltv", ltv, 0, largest.solve().ltv + 1e-12, open_low=True)
        return largest._reduced_to(ltv)

    def ltv_yield_curve(self, points: int = 200, *, dominated: bool = False) -> pd.DataFrame:
        """Trace yield against LTV as the coupon rises. This mortgage's own coupon plays no part.

        Parameters
        ----------
        points : int, default 200
            How many coupons to solve up to the largest loan's. Prepayment and `dominated` add more.
        dominated : bool, default False
            Whether to run on to immediate default, along the curve's backward bend.

        Returns
        -------
        DataFrame
            `coupon`, `ltv`, `borrower_ltv`, `mortgage_yield`, `spread`, `recovery` and
            `default_point`. With `dominated`, a column of that name marks the loans for which a
            lower coupon raises as much.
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
        """Find the coupon and the two default costs that give these outcomes exactly (section 4).

        Parameters
        ----------
        ltv : float
            The advance, as a share of the house's price.
        spread : float
            The yield less the discount rate, as an annual decimal.
        recovery : float
            What the lender gets at default, over the advance.

        Returns
        -------
        PerpetualMortgage
            This mortgage with that coupon and those costs. Outcomes that no undominated loan has
            are refused, and so is a mortgage with a `prepay_penalty`.
        """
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
