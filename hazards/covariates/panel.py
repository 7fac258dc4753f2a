"""The option covariates of every loan-quarter, in one compiled pass.

Deng, Quigley and Van Order (1996), eqs 3.1-3.6, and Deng (1995) for LATPOPTION and LOGPNEQ.
"""

import math
from collections.abc import Container
from functools import lru_cache

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.compute.special import fast_exp, log_normal_cdf
from hazards.covariates.history import (
    GROWTH_QUARTERS,
    LOW_QUARTERS,
    locked_rates,
    new_lows,
    price_growths,
)
from hazards.data.ages import RiskWindows
from hazards.market.whole import Market
from hazards.options.annuities import annuity
from hazards.options.lattice import TianLattice

OPTION_COVARIATES = (
    "market_rate",
    "poption",
    "latpoption",
    "cltv",
    "eqr",
    "pneq",
    "logpneq",
    "burnout",
)
LOOK_BACK_COVARIATES = ("incentive", "incentive_burnout", "new_low", "price_growth")
"""Those that depend on the market's earlier quarters. A user's own of the same name wins."""

COMPUTED_COVARIATES = (*OPTION_COVARIATES, *LOOK_BACK_COVARIATES)
LEAST_DEVIATION = 1e-12  # with no dispersion, PNEQ is 0 or 1


def look_back_covariates(*own: Container[str]) -> list[str]:
    """Those to compute, given the names of the user's `own` columns, series and groups."""
    return [name for name in LOOK_BACK_COVARIATES if not any(name in names for names in own)]


def option_covariates(
    loans: pd.DataFrame, windows: RiskWindows, market: Market
) -> dict[str, FloatArray]:
    """One array per covariate, loan after loan and age after age."""
    house_rows = market.house_prices.locate(loans)
    first, last = int(windows.origination.min()), int(windows.last_quarter.max())
    longest = int(windows.term.max())
    rates = np.unique(np.append(market.rate.values, np.nan))
    rate_ids = np.searchsorted(rates, market.rate.window(first, last))
    flat = annuity(rates[:, None], np.arange(longest + 1))
    stochastic = _lattice_table(market.lattice, rates.tobytes(), longest)
    locked = locked_rates(market, first - LOW_QUARTERS, last)
    distinct = np.unique(locked)
    locked_ids = np.searchsorted(distinct, locked[:, LOW_QUARTERS:])
    at_locked = annuity(distinct[:, None], np.arange(longest + 1))
    growths = price_growths(np.log(market.house_prices.window(first - GROWTH_QUARTERS, last)))
    out = np.empty((len(COMPUTED_COVARIATES), int(windows.rows.sum())))
    _fill(
        (windows.origination - first, windows.term, windows.entry_age, windows.exit_age),
        np.array(loans["note_rate"], dtype=float),
        np.array(loans["ltv"], dtype=float),
        (market.rate.locate(loans), rate_ids, rates, flat, stochastic),
        (house_rows, market.house_prices.window(first, last), np.sqrt(market.variances(longest))),
        (locked_ids, at_locked, np.ascontiguousarray(new_lows(locked)), growths),
        out,
    )
    columns = dict(zip(COMPUTED_COVARIATES, out, strict=True))
    np.log1p(columns["incentive_burnout"], out=columns["incentive_burnout"])
    if market.lattice is None:
        del columns["latpoption"]
    return columns


@lru_cache(maxsize=4)
def _lattice_table(lattice: TianLattice | None, rates: bytes, longest: int) -> FloatArray:
    """The same for every partition, so it is kept."""
    values = np.frombuffer(rates)
    if lattice is None:
        return np.full((len(values), longest + 1), np.nan)
    return lattice.annuities(values, longest)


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
    look_back_tables: tuple[IntArray, FloatArray, FloatArray, FloatArray],
    out: FloatArray,
) -> None:
    """Set the rows of `COMPUTED_COVARIATES`. That of `incentive_burnout` gets the plain sum."""
    originations, terms, entry_ages, exit_ages = windows
    rate_rows, rate_ids, rates, flat, stochastic = rate_tables
    house_rows, index, deviations = house_tables
    locked_ids, at_locked, lows, growths = look_back_tables
    balances = np.empty(flat.shape[1])
    row = 0
    for loan in range(len(terms)):
        start, term, house = originations[loan], terms[loan], house_rows[loan]
        fill_annuities(note_rates[loan], balances[: term + 1])
        scale = ltvs[loan] * index[house, start] / balances[term]
        burnout, incentives = 0.0, 0.0
        first_age = min(entry_ages[loan] + 1, 1)  # 0 only for a projection's newest loans
        for age in range(first_age, exit_ages[loan] + 1):
            rate, left = rate_ids[rate_rows[loan], start + age], term - age
            poption, passed_up = 1 - balances[left] / flat[rate, left], burnout
            burnout += 0.0 if poption < 0 else poption  # a missing rate makes it missing
            locked = locked_ids[rate_rows[loan], start + age]
            incentive, earlier_incentives = 1 - balances[left] / at_locked[locked, left], incentives
            incentives += 0.0 if incentive < 0 else incentive
            if age <= entry_ages[loan]:
                continue
            cltv = scale * balances[left] / index[house, start + age]
            out[0, row] = rates[rate]
            out[1, row] = poption
            out[2, row] = 1 - balances[left] / stochastic[rate, left]
            out[3, row] = cltv
            out[4, row] = 1 - cltv
            out[6, row] = deviations[house, age]
            out[7, row] = passed_up
            out[8, row] = incentive
            out[9, row] = earlier_incentives
            out[10, row] = lows[rate_rows[loan], start + age]
            out[11, row] = growths[house, start + age]
            row += 1
    fill_negative_equity(out[3], out[5], out[6])


@kernel()
def fill_negative_equity(cltvs: FloatArray, pneqs: FloatArray, log_pneqs: FloatArray) -> None:
    """Set PNEQ and LOGPNEQ. On entry `log_pneqs` holds the houses' standard deviations.

    In three short loops the processor overlaps the work of neighbouring rows.
    """
    for row in range(len(cltvs)):
        log_pneqs[row] = math.log(cltvs[row]) / max(log_pneqs[row], LEAST_DEVIATION)
    fill_probabilities(pneqs, log_pneqs)


@kernel(fastmath={"contract"})
def fill_probabilities(pneqs: FloatArray, log_pneqs: FloatArray) -> None:
    """Set PNEQ and LOGPNEQ. On entry `log_pneqs` holds ln CLTV in standard deviations."""
    for row in range(len(pneqs)):
        log_pneqs[row] = log_normal_cdf(log_pneqs[row])
    for row in range(len(pneqs)):
        log = log_pneqs[row]
        beyond = 0.0 if log <= -700 else log  # too small for a float, or missing
        pneqs[row] = fast_exp(log) if log > -700 else beyond
        log_pneqs[row] = 0.01 * log
