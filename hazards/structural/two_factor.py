"""A mortgage with options to default and to prepay, when house prices and rates both move.

Capozza, Kazarian and Thomson (1998), The Conditional Probability of Mortgage Default. The kernels
are their appendix's recursions, on a tree from one node. After `k` months, node `[j, i]` has had
`j` rises of the rate and `i` of the house price. Arrays by level have `2n + 1` entries for `n`
months, and the root's level is in the middle.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, kernel
from hazards.errors import InputError
from hazards.structural.domain import check_range

MONTH = 1 / 12
LONGEST_TERM = 600
_PSA_MONTHLY, _PSA_RAMP = 0.005, 30  # note 17
_FVO_LIFE = 0.4  # the share of its remaining life after which the loan is taken to be repaid
_RANGES = {
    "spot_rate": (-0.1, 0.5),
    "mean_rate": (-0.1, 0.5),
    "housing_return": (-0.5, 0.5),
    "rental_rate": (0, 0.5),
    "reversion": (0, 12),
    "refinance_fee": (0, math.inf),
    "refinance_share": (0, 1),
    "default_cost": (0, math.inf),
    "psa": (0, 100),
}
_POSITIVE = {"amount": 1e12, "coupon": 0.5, "house_volatility": 1, "rate_volatility": 0.05}
_SWITCHES = ("cost_after_trigger", "foster_van_order", "can_default", "can_prepay")

WAIT, DEFAULT, PREPAY, TRIGGER_DEFAULTS = range(4)
"""What happens at a node. At the last, the borrower waits but would default after a trigger."""


@dataclass(frozen=True)
class Terminations:
    """How a loan stands at the horizon: five probabilities that sum to one.

    Attributes
    ----------
    optimal_default, optimal_prepayment : float
        The borrower chose to default, or to refinance.
    triggered_default, triggered_prepayment : float
        A trigger event forced the loan to end, and that exit was the cheaper.
    survival : float
        The loan is still live, or has matured.
    """

    optimal_default: float
    triggered_default: float
    optimal_prepayment: float
    triggered_prepayment: float
    survival: float

    @property
    def default(self) -> float:
        """The probability of default of either kind."""
        return self.optimal_default + self.triggered_default

    @property
    def prepayment(self) -> float:
        """The probability of prepayment of either kind."""
        return self.optimal_prepayment + self.triggered_prepayment

    @property
    def triggered_share(self) -> float:
        """The share of defaults that are due to triggers. NaN if there are no defaults."""
        return self.triggered_default / self.default if self.default else math.nan

    @property
    def default_given_trigger(self) -> float:
        """The share of triggers that end in default. NaN if there are no triggers."""
        triggers = self.triggered_default + self.triggered_prepayment
        return self.triggered_default / triggers if triggers else math.nan


@dataclass(frozen=True, kw_only=True)
class TwoFactorMortgage:
    """A mortgage with options to default and refinance, on a lattice of house prices and rates.

    The model is that of Capozza, Kazarian and Thomson (1998), and the defaults are their base case.
    Each month the borrower defaults, refinances or pays, and a trigger event may force the loan to
    end. The first decision is one month ahead. Rates are annual decimals.

    Parameters
    ----------
    amount : float, default 90000
        The amount lent, in the currency of the fixed costs.
    coupon : float, default 0.102
        The note rate.
    term : int, default 360
        The months to maturity at origination; at most 600.
    spot_rate, mean_rate : float, default 0.096
        The short rate now, and in the long run.
    reversion : float, default 0.1
        The speed at which the rate reverts, a year.
    rate_volatility : float, default 0.01
        The annual standard deviation of changes in the rate's level; at most 0.05.
    housing_return : float, default 0.11
        The house's actual expected return, rent included. It moves probabilities, not decisions.
    rental_rate : float, default 0.05
        The rent, as a share of the house's value.
    house_volatility : float, default 0.1
        The annual volatility of the house's price. A month's step must exceed a month's drift.
    refinance_fee : float, default 500
        The fixed cost of refinancing.
    refinance_share : float, default 0.005
        Its further cost, as a share of the balance.
    default_cost : float, default 5000
        What a default costs the borrower beyond the house.
    psa : float, default 0.5
        The rate of trigger events, as a multiple of the PSA curve: 1 is 0.5% a month from month 30.
    cost_after_trigger : bool, default True
        Whether a triggered default bears `default_cost`.
    foster_van_order : bool, default False
        Whether to apply Foster and Van Order's correction. Above `mean_rate`, the loan is then
        valued at the coupon plus the rise, as if repaid after 40% of its remaining life.
    can_default, can_prepay : bool, default True
        Whether the borrower has each option. With neither, and `psa` 0, the loan is an annuity.

    Examples
    --------
    >>> round(TwoFactorMortgage(psa=1.5).default_probability(bcltv=1.1, age=60, horizon=12), 3)
    0.663
    """

    amount: float = 90_000.0
    coupon: float = 0.102
    term: int = 360
    spot_rate: float = 0.096
    mean_rate: float = 0.096
    reversion: float = 0.1
    rate_volatility: float = 0.01
    housing_return: float = 0.11
    rental_rate: float = 0.05
    house_volatility: float = 0.1
    refinance_fee: float = 500.0
    refinance_share: float = 0.005
    default_cost: float = 5_000.0
    psa: float = 0.5
    cost_after_trigger: bool = True
    foster_van_order: bool = False
    can_default: bool = True
    can_prepay: bool = True

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            check_range(name, getattr(self, name), low, high)
        for name, most in _POSITIVE.items():
            check_range(name, getattr(self, name), 0, most, open_low=True)
        for name in _SWITCHES:
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} is {getattr(self, name)!r}. It must be true or false.")
        object.__setattr__(self, "term", _months("term", self.term, 1, LONGEST_TERM))
        returns = (self.housing_return, self.spot_rate, self.mean_rate)
        least = max(abs(rate - self.rental_rate) for rate in returns) * math.sqrt(MONTH)
        if self.house_volatility <= least:
            raise InputError(
                f"house_volatility is {self.house_volatility:g}. At these rates it must be above "
                f"{least:.4g} and at most 1, or a month's drift exceeds the lattice's step."
            )

    @property
    def payment(self) -> float:
        """The monthly payment."""
        return self.amount / float(monthly_annuity(self.coupon, self.term))

    def default_probability(self, *, bcltv: float, age: int = 60, horizon: int = 12) -> float:
        """The probability of default within `horizon` months, under the actual measure.

        Parameters
        ----------
        bcltv : float
            The balance over the house's value, just after the payment at `age`.
        age : int, default 60
            The loan's age in months.
        horizon : int, default 12
            The months ahead.

        Returns
        -------
        float
            Optimal and triggered defaults together.
        """
        return self.terminations(bcltv=bcltv, age=age, horizon=horizon).default

    def terminations(self, *, bcltv: float, age: int = 60, horizon: int = 12) -> Terminations:
        """The probabilities of default and prepayment, optimal and triggered, and of survival.

        Parameters
        ----------
        bcltv : float
            The balance over the house's value, just after the payment at `age`.
        age : int, default 60
            The loan's age in months.
        horizon : int, default 12
            The months ahead.

        Returns
        -------
        Terminations
            Five probabilities that sum to one. A loan that matures has survived.
        """
        tree = self._solve(bcltv, age, _months("horizon", horizon, 1, LONGEST_TERM))
        actual_up = float(house_up(self, np.array(self.housing_return)))
        totals = follow(tree.choices, actual_up, rate_up(self, tree.rates), tree.triggers)
        return Terminations(*np.minimum(totals, 1).tolist())

    def value(self, *, bcltv: float, age: int = 60) -> float:
        """What the loan is expected to cost the borrower, costs of exercise included.

        Parameters
        ----------
        bcltv : float
            The balance over the house's value, just after the payment at `age`.
        age : int, default 60
            The loan's age in months.

        Returns
        -------
        float
            A risk-neutral present value, in the currency of `amount`.
        """
        return self._solve(bcltv, age, 0).value

    def market_cltv(self, *, bcltv: float, age: int = 60) -> float:
        """The loan's value over the house's.

        Parameters
        ----------
        bcltv : float
            The balance over the house's value, just after the payment at `age`.
        age : int, default 60
            The loan's age in months.

        Returns
        -------
        float
            The current LTV with `value` in place of the balance.
        """
        return self.value(bcltv=bcltv, age=age) * bcltv / float(balances(self)[int(age)])

    def fair_coupon(self, *, ltv: float = 0.9) -> float:
        """The coupon at which a new loan's value is its amount.

        Parameters
        ----------
        ltv : float, default 0.9
            The amount over the house's value.

        Returns
        -------
        float
            An annual decimal.
        """
        from scipy.optimize import brentq

        def excess(coupon: float) -> float:
            return replace(self, coupon=coupon).value(bcltv=ltv, age=0) - self.amount

        check_range("ltv", ltv, 0, 10, open_low=True)
        low, high = 1e-6, _POSITIVE["coupon"]
        if excess(low) > 0 or excess(high) < 0:
            raise InputError(
                f"No coupon from 0 to {high} makes a loan at ltv {ltv:g} worth its amount. "
                "Lower ltv, or check the rates."
            )
        return float(brentq(excess, low, high, xtol=1e-8))

    def boundaries(self, *, bcltv: float, age: int = 60, horizon: int = 12) -> pd.DataFrame:
        """By age and spot rate, the dearest house that defaults and the cheapest that prepays.

        Parameters
        ----------
        bcltv : float
            The balance over the house's value, just after the payment at `age`.
        age : int, default 60
            The loan's age in months.
        horizon : int, default 12
            The months ahead.

        Returns
        -------
        DataFrame
            `age`, `spot_rate`, and the house values `default_below` and `prepay_above`. Only nodes
            that the tree reaches count, and NaN means that none of them does so.
        """
        tree = self._solve(bcltv, age, _months("horizon", horizon, 1, LONGEST_TERM))
        n, frames = len(tree.triggers) - 1, []
        for k in range(1, len(tree.choices)):
            levels, choices = slice(n - k, n + k + 1, 2), tree.choices[k, : k + 1, : k + 1]
            defaults, prepays = (
                np.where(choices == choice, tree.houses[levels], np.nan)
                for choice in (DEFAULT, PREPAY)
            )
            columns = {
                "age": int(age) + k,
                "spot_rate": tree.rates[levels],
                "default_below": np.fmax.reduce(defaults, axis=1),
                "prepay_above": np.fmin.reduce(prepays, axis=1),
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames, ignore_index=True)

    def _solve(self, bcltv: float, age: int, horizon: int) -> "_Tree":
        check_range("bcltv", bcltv, 0, 100, open_low=True)
        age = _months("age", age, 0, self.term - 1)
        n = self.term - age
        levels = np.arange(-n, n + 1) * math.sqrt(MONTH)
        houses = balances(self)[age] / bcltv * np.exp(self.house_volatility * levels)
        rates = np.asarray(self.spot_rate + self.rate_volatility * levels, dtype=float)
        payoffs, refinancings, triggers = (values[age:] for values in schedule(self))
        choices = np.zeros((min(horizon, n) + 1,) * 3, dtype=np.int8)
        value = induct(
            houses,
            (house_up(self, rates), rate_up(self, rates), 1 / (1 + rates * MONTH)),
            (payoffs, refinancings, triggers),
            (self.payment, *default_costs(self)),
            self._corrected(rates) if self.foster_van_order else np.empty((0, 0)),
            choices,
        )
        return _Tree(value, choices, houses, rates, triggers)

    def _corrected(self, rates: FloatArray) -> FloatArray:
        """Foster and Van Order's value by month and node, where the rate is above `mean_rate`."""
        n = len(rates) // 2
        month, rises = np.tril_indices(n)
        rise = rates[n - month + 2 * rises] - self.mean_rate
        month, rises, rise = (values[rise > 1e-12] for values in (month, rises, rise))
        left, market = n - month, self.coupon + rise
        held = np.rint(_FVO_LIFE * left)
        balloon = monthly_annuity(self.coupon, left - held) * (1 + market * MONTH) ** -held
        values = np.full((n, n), np.nan)
        values[month, rises] = self.payment * (1 + monthly_annuity(market, held) + balloon)
        return values


@dataclass(frozen=True)
class _Tree:
    value: float
    choices: np.ndarray
    houses: FloatArray
    rates: FloatArray
    triggers: FloatArray


def balances(loan: TwoFactorMortgage) -> FloatArray:
    """The balance after the payment at each age."""
    return loan.payment * monthly_annuity(loan.coupon, np.arange(loan.term, -1, -1))


def schedule(loan: TwoFactorMortgage) -> tuple[FloatArray, FloatArray, FloatArray]:
    """By age: the cost of paying off, the cost of refinancing, and the chance of a trigger."""
    owed = balances(loan)
    fee = loan.refinance_fee if loan.can_prepay else math.inf
    triggers = loan.psa * _PSA_MONTHLY * np.minimum(np.arange(loan.term + 1) / _PSA_RAMP, 1)
    triggers[-1] = 0  # eq. A6
    return loan.payment + owed, loan.payment + (1 + loan.refinance_share) * owed + fee, triggers


def default_costs(loan: TwoFactorMortgage) -> tuple[float, float]:
    """What a default costs beyond the house, when chosen and when triggered."""
    if not loan.can_default:
        return math.inf, math.inf
    return float(loan.default_cost), float(loan.default_cost * loan.cost_after_trigger)


def house_up(loan: TwoFactorMortgage, returns: FloatArray) -> FloatArray:
    """Cox, Ross and Rubinstein's chance of a rise, held within 0 and 1 at remote rates.

    p = (exp((return - rental rate) dt) - 1/u) / (u - 1/u), with u = exp(volatility sqrt(dt)).
    """
    up = math.exp(loan.house_volatility * math.sqrt(MONTH))
    growth = np.exp((returns - loan.rental_rate) * MONTH)
    return np.asarray(np.clip((growth - 1 / up) / (up - 1 / up), 0, 1))


def rate_up(loan: TwoFactorMortgage, rates: FloatArray) -> FloatArray:
    """Nelson and Ramaswamy's chance of a rise: 1/2 + sqrt(dt) reversion (mean - r) / (2 sigma)."""
    pull = math.sqrt(MONTH) * loan.reversion * (loan.mean_rate - rates)
    return np.asarray(np.clip(0.5 + pull / (2 * loan.rate_volatility), 0, 1))


def monthly_annuity(rate: float | FloatArray, months: int | np.ndarray) -> FloatArray:
    """The value of 1 a month for `months`, at an annual decimal rate."""
    return np.asarray(-np.expm1(-months * np.log1p(rate * MONTH)) / (rate * MONTH))


def _months(name: str, value: float, low: int, high: int) -> int:
    check_range(name, value, low, high)
    if value != int(value):
        raise InputError(f"{name} is {value:g}. Give a whole number of months, {low} to {high}.")
    return int(value)


@kernel(fastmath={"contract"})
def induct(
    houses: FloatArray,
    by_rate: tuple[FloatArray, FloatArray, FloatArray],
    by_month: tuple[FloatArray, FloatArray, FloatArray],
    amounts: tuple[float, float, float],
    corrected: FloatArray,
    choices: np.ndarray,
) -> float:
    """The borrower's cost at the root, by eqs A1-A6. Fills `choices[month, j, i]`.

    With t the chance of a trigger, H the house and E the mean over next month's four nodes,

        waiting = (1 - t) (payment + E[V] / (1 + r / 12)) + t min(H + trigger cost, payoff)
        V = min(waiting, H + default cost, refinancing)

    `houses` and those of `by_rate` have shape (2n + 1,), and those of `by_month` (n + 1,).

    Where `corrected[month, j]` is not NaN, it replaces the value of waiting. It may be empty.
    """
    house_up, rate_up, discounts = by_rate
    payoffs, refinancings, triggers = by_month
    payment, default_cost, trigger_cost = amounts
    n = len(payoffs) - 1
    later, now = np.empty((n + 1, n + 1)), np.empty((n + 1, n + 1))
    for k in range(n, 0, -1):
        house = houses[n - k : n + k + 1 : 2].copy()
        payoff, refinancing, trigger = payoffs[k], refinancings[k], triggers[k]
        defaulting, forced = (
            house + default_cost,
            trigger * np.minimum(house + trigger_cost, payoff),
        )
        stopping = np.minimum(defaulting, refinancing)
        for j in range(k + 1):
            level, row = n - k + 2 * j, now[j]
            if k == n:
                row[:] = payment
            elif len(corrected) and not np.isnan(corrected[k, j]):
                row[: k + 1] = (1 - trigger) * corrected[k, j] + forced
            else:
                p, q, weight = house_up[level], rate_up[level], (1 - trigger) * discounts[level]
                a, b = weight * (1 - q) * (1 - p), weight * (1 - q) * p
                c, d = weight * q * (1 - p), weight * q * p
                low, high, paid = later[j], later[j + 1], (1 - trigger) * payment
                for i in range(k + 1):
                    ahead = a * low[i] + b * low[i + 1] + c * high[i] + d * high[i + 1]
                    row[i] = paid + forced[i] + ahead
            if k < len(choices):
                for i in range(k + 1):
                    if stopping[i] < row[i]:
                        choices[k, j, i] = DEFAULT if defaulting[i] < refinancing else PREPAY
                    elif house[i] + trigger_cost < payoff:
                        choices[k, j, i] = TRIGGER_DEFAULTS
            for i in range(k + 1):
                row[i] = stopping[i] if stopping[i] < row[i] else row[i]
        later, now = now, later
    p, q = house_up[n], rate_up[n]
    fall, rise = (1 - p) * later[0, 0] + p * later[0, 1], (1 - p) * later[1, 0] + p * later[1, 1]
    return float(discounts[n] * ((1 - q) * fall + q * rise))


@kernel()
def follow(choices: np.ndarray, p: float, rate_up: FloatArray, triggers: FloatArray) -> FloatArray:
    """The probabilities of optimal and triggered default, the same of prepayment, and survival.

    It carries each node's probability forward through `choices`, of shape (horizon + 1,) * 3. The
    house rises with probability `p`.
    """
    n, size = len(triggers) - 1, len(choices)
    alive, totals = np.ones((1, 1)), np.zeros(5)
    for k in range(1, size):
        reached = np.zeros((k + 1, k + 1))
        for j in range(k):
            q = rate_up[n - (k - 1) + 2 * j]
            for i in range(k):
                fall, rise = (1 - p) * alive[j, i], p * alive[j, i]
                reached[j, i] += (1 - q) * fall
                reached[j, i + 1] += (1 - q) * rise
                reached[j + 1, i] += q * fall
                reached[j + 1, i + 1] += q * rise
        for j in range(k + 1):
            for i in range(k + 1):
                choice, mass = choices[k, j, i], reached[j, i]
                if choice in (DEFAULT, PREPAY):
                    totals[0 if choice == DEFAULT else 2] += mass
                    reached[j, i] = 0.0
                else:
                    totals[1 if choice == TRIGGER_DEFAULTS else 3] += triggers[k] * mass
                    reached[j, i] = (1 - triggers[k]) * mass
        alive = reached
    totals[4] = alive.sum()
    return totals
