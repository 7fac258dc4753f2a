"""The true model, and each loan's exit drawn from it quarter by quarter.

The covariates are worked out here and not by `hazards.panel`, so that recovering the coefficients
checks the panel as well as the estimator.
"""

import numpy as np
from scipy.special import ndtr

from hazards.compute.arrays import FloatArray, IntArray
from hazards.options.annuities import annuity
from hazards.simulation.market import (
    DISPERSION,
    DISTRICT_OF_METRO,
    FIRST_QUARTER,
    LAST_QUARTER,
    REGION_OF_METRO,
    SimulatedMarket,
)
from hazards.simulation.originations import LOANS_BY_YEAR, TERM_MONTHS, Originations

STATUSES = np.array(["censored", "prepaid", "defaulted"], dtype=object)
AGES = np.arange(1, LAST_QUARTER - 4 * min(LOANS_BY_YEAR) + 1)

COEFFICIENTS = {
    "prepay": {"poption": 4.0, "pneq": -2.2, "ltv": 0.1, "unemploy": -0.07, "divorce": -0.12},
    "default": {"pneq": 3.5, "ltv": 2.5, "unemploy": 0.1, "divorce": 0.05},
}
# The log hazard at each of AGES when every covariate is 0. Prepayment levels off as loans season;
# default peaks in the sixth year. The levels give the 1996 paper's loan lives and defaults.
BASELINES = {
    "prepay": -2.3 + 1.5 * np.log(1 - np.exp(-AGES / 12)),
    "default": -9.58 + np.log(AGES / 22) + 1 - AGES / 22,
}


def terminate(
    loans: Originations, log_scales: FloatArray, market: SimulatedMarket, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Each loan's age at exit, and its event: 0 censored, 1 prepaid, 2 defaulted.

    `log_scales` has a row for each loan, added to its log hazards of prepayment and default.
    """
    originated = loans.month // 3
    exit_age = LAST_QUARTER - originated
    event = np.zeros(len(originated), dtype=np.int8)
    alive = np.arange(len(originated))
    for age in AGES.tolist():
        alive = alive[exit_age[alive] >= age]
        covariates = _covariates(loans, alive, age, market)
        prepay, default = (
            np.exp(
                BASELINES[equation][age - 1]
                + log_scales[alive, column]
                + sum(value * covariates[term] for term, value in terms.items())
            )
            for column, (equation, terms) in enumerate(COEFFICIENTS.items())
        )
        exit_probability = -np.expm1(-(prepay + default))
        draw = rng.random(len(alive))
        exits = draw < exit_probability
        prepays = draw < exit_probability * prepay / (prepay + default)
        event[alive[exits]] = np.where(prepays[exits], 1, 2)
        exit_age[alive[exits]] = age
    return exit_age, event


def _covariates(
    loans: Originations, alive: IntArray, age: int, market: SimulatedMarket
) -> dict[str, FloatArray]:
    term = TERM_MONTHS // 3
    metro, note_rate, ltv = loans.metro[alive], loans.note_rate[alive], loans.ltv[alive]
    then = loans.month[alive] // 3 - FIRST_QUARTER
    now = then + age
    balance = annuity(note_rate, term - age)
    growth = market.house_prices[metro, now] / market.house_prices[metro, then]
    cltv = ltv * balance / annuity(note_rate, term) / growth
    return {
        "poption": 1 - balance / annuity(market.rate[REGION_OF_METRO[metro], now], term - age),
        "pneq": ndtr(np.log(cltv) / np.sqrt(DISPERSION.variance(age))),
        "ltv": ltv,
        "unemploy": market.unemploy[DISTRICT_OF_METRO[metro], now],
        "divorce": market.divorce[DISTRICT_OF_METRO[metro], now],
    }
