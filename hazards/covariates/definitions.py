"""The covariates that follow the market. Each definition serves the panel and projections alike.

Deng, Quigley and Van Order (1996), eqs 3.1-3.6, and Deng (1995) for LATPOPTION and LOGPNEQ. With
note rate `c`, market rate `m` and `n` of `N` quarterly payments left, `a(r, n)` is the annuity.
"""

from collections.abc import Container

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hazards.compute.arrays import FloatArray
from hazards.compute.special import fast_exp, fast_log, log_normal_cdf
from hazards.covariates.registry import PRICES, RATE, Registry

COVARIATES = Registry()
of_market, of_loan, summed = COVARIATES.of_market, COVARIATES.of_loan, COVARIATES.summed

PAYMENTS = COVARIATES.given("payments")  # a(c, n)
AMORTISED_LTV = COVARIATES.given("amortised_ltv")  # the scheduled LTV where the log index is 0
LOG_AMORTISED_LTV = COVARIATES.given("log_amortised_ltv")
INVERSE_DEVIATION = COVARIATES.given("inverse_deviation")  # 1 / sqrt(A + B age + C age^2)
INVERSE_ANNUITIES = (
    COVARIATES.given("inverse_annuity", RATE),  # 1 / a(m, n)
    COVARIATES.given("inverse_locked_annuity", RATE),  # the same at the locked rate
    COVARIATES.given("inverse_lattice_annuity", RATE),  # the same on Tian's lattice
)
_LOW_QUARTERS, _GROWTH_QUARTERS = 12, 4
_LEAST_LOG = -700.0  # of a positive float


@of_market(role="reserved")
def market_rate(rate: FloatArray) -> FloatArray:
    return rate


@of_loan(role="reserved")
def poption(payments: float, inverse_annuity: float) -> float:
    """The prepayment option, as a share of the loan's market value: 1 - a(c, n) / a(m, n)."""
    return 1 - payments * inverse_annuity


@of_loan(role="reserved")
def latpoption(payments: float, inverse_lattice_annuity: float) -> float:
    return 1 - payments * inverse_lattice_annuity


@of_market(role="intermediate")
def log_price(log_index: FloatArray) -> FloatArray:
    return log_index


@of_market(role="intermediate")
def deflator(log_index: FloatArray) -> FloatArray:
    return np.exp(-log_index)


@of_loan(role="reserved")
def cltv(amortised_ltv: float, deflator: float) -> float:
    """The current LTV: LTV * a(c, n) / a(c, N) * (index at origination / index now)."""
    return amortised_ltv * deflator


@of_loan(role="reserved")
def eqr(cltv: float) -> float:
    return 1 - cltv


@of_loan(role="intermediate")
def log_probability(log_amortised_ltv: float, log_price: float, inverse_deviation: float) -> float:
    """ln Phi(ln CLTV / deviation), which stays finite where the probability underflows."""
    return log_normal_cdf((log_amortised_ltv - log_price) * inverse_deviation)


@of_loan(role="reserved")
def pneq(log_probability: float) -> float:
    """The probability of negative equity."""
    beyond = 0.0 if log_probability <= _LEAST_LOG else log_probability  # which may be missing
    return fast_exp(log_probability) if log_probability > _LEAST_LOG else beyond


@of_loan(role="reserved")
def logpneq(log_probability: float) -> float:
    return 0.01 * log_probability


@summed(role="reserved")
def burnout(poption: float) -> float:
    """The chances to refinance that were passed up. One missing rate makes it missing."""
    return 0.0 if poption < 0 else poption


@of_loan()
def incentive(payments: float, inverse_locked_annuity: float) -> float:
    """POPTION at the rate that the quarter's refinancers locked."""
    return 1 - payments * inverse_locked_annuity


@summed(role="intermediate")
def cumulative_incentive(incentive: float) -> float:
    return 0.0 if incentive < 0 else incentive


@of_loan()
def incentive_burnout(cumulative_incentive: float) -> float:
    return fast_log(1 + cumulative_incentive)


@of_market(look_back=_LOW_QUARTERS)
def new_low(locked_rate: FloatArray) -> FloatArray:
    """How far the rate is under the least known one of the twelve quarters before, or 0.

    >>> new_low(np.array([[np.nan] * 11 + [0.06, 0.05, 0.055]])).round(4).tolist()
    [[0.01, 0.0]]
    """
    now = locked_rate[:, _LOW_QUARTERS:]
    before = sliding_window_view(locked_rate[:, :-1], _LOW_QUARTERS, axis=1)
    return np.fmax(np.fmin.reduce(before, axis=2), now) - now


@of_market(look_back=_GROWTH_QUARTERS)
def price_growth(log_index: FloatArray) -> FloatArray:
    """The change over four quarters, or over the longest shorter span known, scaled to four.

    >>> price_growth(np.array([[np.nan] * 3 + [0.0, 0.01, 0.03]])).round(4).tolist()
    [[0.04, 0.06]]
    """
    now = log_index[:, _GROWTH_QUARTERS:]
    growth = np.full_like(now, np.nan, dtype=float)
    for span in range(1, _GROWTH_QUARTERS + 1):
        change = now - log_index[:, _GROWTH_QUARTERS - span : -span]
        np.copyto(growth, change * (_GROWTH_QUARTERS / span), where=np.isfinite(change))
    return growth


COLUMNS = tuple(name for name, one in COVARIATES.items() if one.role != "intermediate")
"""Those that a panel has."""
RESERVED_COVARIATES = tuple(name for name in COLUMNS if COVARIATES[name].role == "reserved")
OPTIONAL_COVARIATES = tuple(name for name in COLUMNS if name not in RESERVED_COVARIATES)
"""Those that give way to a user's own column, series or group of the same name."""
FOLLOWING = {
    driver: {name for name in COLUMNS if driver in COVARIATES[name].follows}
    for driver in (RATE, PRICES)
}


def optional_covariates(*own: Container[str]) -> list[str]:
    """Those to compute, given the names of the user's `own` columns, series and groups."""
    return [name for name in OPTIONAL_COVARIATES if not any(name in names for names in own)]
