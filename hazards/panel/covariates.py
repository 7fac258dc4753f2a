"""The option covariates of every loan-quarter, in one compiled pass.

Deng, Quigley and Van Order (1996), eqs 3.1-3.6, and Deng (1995) for LATPOPTION and LOGPNEQ.
"""

import math

import numpy as np
import pandas as pd

from hazards.arrays import FloatArray, IntArray, kernel
from hazards.options.annuities import annuity
from hazards.panel.ages import RiskWindows
from hazards.panel.market import Market

OPTION_COVARIATES = ("market_rate", "poption", "latpoption", "cltv", "eqr", "pneq", "logpneq")


def option_covariates(
    loans: pd.DataFrame, windows: RiskWindows, market: Market, house_rows: IntArray
) -> dict[str, FloatArray]:
    """One array per covariate, loan after loan and age after age.

    `house_rows` is each loan's row of the house price index.
    """
    first, last = int(windows.origination.min()), int(windows.last_quarter.max())
    longest = int(windows.term.max())
    grid = market.rate.window(first, last)
    rates, rate_ids = np.unique(grid, return_inverse=True)
    flat = annuity(rates[:, None], np.arange(longest + 1))
    stochastic = market.lattice.annuities(rates, longest) if market.lattice else flat * np.nan
    out = np.empty((len(OPTION_COVARIATES), int(windows.rows.sum())))
    _fill(
        (windows.origination - first, windows.term, windows.entry_age, windows.exit_age),
        np.array(loans["note_rate"], dtype=float),
        np.array(loans["ltv"], dtype=float),
        (market.rate.locate(loans), rate_ids.reshape(grid.shape), rates, flat, stochastic),
        (house_rows, market.house_prices.window(first, last), np.sqrt(market.variances(longest))),
        out,
    )
    columns = dict(zip(OPTION_COVARIATES, out, strict=True))
    if market.lattice is None:
        del columns["latpoption"]
    return columns


@kernel()
def negative_equity(log_cltv: float, deviation: float) -> tuple[float, float]:
    """The probability that a house is worth less than its loan, and its logarithm."""
    z = log_cltv / deviation if log_cltv != 0 else 0.0
    probability = 0.5 * math.erfc(-z / math.sqrt(2))
    if z > -35:
        return probability, math.log(probability)
    t = 1 / (z * z)  # the asymptotic series, where the probability itself underflows
    tail = 1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))
    return probability, -z * z / 2 - math.log(-z * math.sqrt(2 * math.pi)) + math.log(tail)


@kernel()
def fill_annuities(rate: float, values: FloatArray) -> None:
    """Set `values[n]` to the value of `n` quarterly payments of 1."""
    discount = 1 / (1 + rate / 4)
    values[0] = 0.0
    for n in range(1, len(values)):
        values[n] = discount * (1 + values[n - 1])


@kernel()
def _fill(
    windows: tuple[IntArray, IntArray, IntArray, IntArray],
    note_rates: FloatArray,
    ltvs: FloatArray,
    rate_tables: tuple[IntArray, IntArray, FloatArray, FloatArray, FloatArray],
    house_tables: tuple[IntArray, FloatArray, FloatArray],
    out: FloatArray,
) -> None:
    originations, terms, entry_ages, exit_ages = windows
    rate_rows, rate_ids, rates, flat, stochastic = rate_tables
    house_rows, index, deviations = house_tables
    balances = np.empty(flat.shape[1])
    row = 0
    for loan in range(len(terms)):
        start, term, house = originations[loan], terms[loan], house_rows[loan]
        fill_annuities(note_rates[loan], balances[: term + 1])
        scale = ltvs[loan] * index[house, start] / balances[term]
        for age in range(entry_ages[loan] + 1, exit_ages[loan] + 1):
            rate, left = rate_ids[rate_rows[loan], start + age], term - age
            cltv = scale * balances[left] / index[house, start + age]
            pneq, log_pneq = negative_equity(math.log(cltv), deviations[house, age])
            out[0, row] = rates[rate]
            out[1, row] = 1 - balances[left] / flat[rate, left]
            out[2, row] = 1 - balances[left] / stochastic[rate, left]
            out[3, row] = cltv
            out[4, row] = 1 - cltv
            out[5, row] = pneq
            out[6, row] = 0.01 * log_pneq
            row += 1
