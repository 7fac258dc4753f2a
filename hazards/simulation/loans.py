"""Simulated 30-year loans: their terms, and each one's exit under the true model.

The terms are distributed like the sample of Deng, Quigley and Van Order (1996). The covariates are
worked out here and not by `hazards.panel`, so that recovering the coefficients checks the panel as
well as the estimator.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from hazards.compute.arrays import FloatArray, IntArray
from hazards.options.annuities import annuity
from hazards.simulation.market import (
    DISPERSION,
    DISTRICT_OF_METRO,
    FIRST_QUARTER,
    LAST_QUARTER,
    METROS,
    REGION_OF_METRO,
    SimulatedMarket,
)

TERM_MONTHS = 360

# Rows are (lowest, highest, loans). The counts are the paper's; the outer limits are ours.
INCOME_RATIOS = np.array(  # table A4
    [(0.35, 0.6, 258), (0.6, 1, 2_332), (1, 1.5, 4_194), (1.5, 2, 2_303), (2, 4, 2_779)]
)
LTV_PERCENTS = np.array(  # table A5
    [(30, 60, 1_383), (61, 80, 5_293), (81, 89, 572), (90, 94, 2_831), (95, 100, 1_787)]
)
LOANS_BY_YEAR = {  # table A6
    1976: 639,
    1977: 1_195,
    1978: 2_267,
    1979: 2_704,
    1980: 2_912,
    1981: 1_127,
    1982: 682,
    1983: 340,
}
# Lenders' limits draw many loans to one LTV in each row of table A5.
USUAL_LTV_PERCENTS = np.array([60, 80, 85, 90, 95])
SHARES_AT_USUAL_LTV = np.array([0.1, 0.5, 0.2, 0.8, 0.9])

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


@dataclass(frozen=True)
class Originations:
    """The terms of new loans. `month` counts as `month_of` does; `metro` indexes `METROS`."""

    month: IntArray
    metro: IntArray
    note_rate: FloatArray
    ltv: FloatArray
    amount: FloatArray
    income: FloatArray


def originate(market: SimulatedMarket, size: int, rng: np.random.Generator) -> Originations:
    """Draw independent loans, priced near their region's rate in their quarter."""

    def rows(counts: np.ndarray) -> IntArray:
        return rng.choice(len(counts), size, p=counts / counts.sum())

    year = np.array(list(LOANS_BY_YEAR))[rows(np.array(list(LOANS_BY_YEAR.values())))]
    month = 12 * year + rng.integers(12, size=size)
    when = month // 3 - FIRST_QUARTER
    metro = rng.choice(len(METROS), size, p=market.metro_shares)

    rate = market.rate[REGION_OF_METRO[metro], when] + rng.normal(0, 0.004, size)
    band = rows(LTV_PERCENTS[:, 2])
    any_percent = rng.integers(LTV_PERCENTS[band, 0], LTV_PERCENTS[band, 1], endpoint=True)
    is_usual = rng.random(size) < SHARES_AT_USUAL_LTV[band]
    ltv = np.where(is_usual, USUAL_LTV_PERCENTS[band], any_percent) / 100

    band = rows(INCOME_RATIOS[:, 2])
    ratio = np.exp(rng.uniform(np.log(INCOME_RATIOS[band, 0]), np.log(INCOME_RATIOS[band, 1])))
    median_income = market.median_income[metro, when]
    # Richer households buy dearer houses, but less than in proportion.
    price = 2.2 * median_income * ratio**0.7 * rng.lognormal(0, 0.2, size)
    return Originations(
        month=month,
        metro=metro,
        note_rate=np.round(rate * 800) / 800,  # eighths of a point
        ltv=ltv,
        amount=np.round(ltv * price, -2),
        income=np.round(ratio * median_income),
    )


def terminate(
    loans: Originations, log_scales: FloatArray, market: SimulatedMarket, rng: np.random.Generator
) -> tuple[IntArray, IntArray]:
    """Each loan's age at exit, and its event: 0 censored, 1 prepaid, 2 defaulted.

    A cause's hazard is h = exp(baseline[age] + log scale + x'b). A loan exits in a quarter with
    probability 1 - exp(-(h_prepay + h_default)), and the causes share that in proportion to h.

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
