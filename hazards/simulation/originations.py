"""New 30-year loans, distributed like the sample of Deng, Quigley and Van Order (1996)."""

from dataclasses import dataclass

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.simulation.market import FIRST_QUARTER, METROS, REGION_OF_METRO, SimulatedMarket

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
