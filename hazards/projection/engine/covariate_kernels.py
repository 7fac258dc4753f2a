"""A batch's covariates in each of its cells. Tables are by path and then quarter."""

from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
from hazards.compute.special import fast_log
from hazards.covariates.panel import COMPUTED_COVARIATES, LEAST_DEVIATION, fill_probabilities
from hazards.projection.engine.batches import Batch, first_cell, loan_of

_POPTION, _LATPOPTION, _BURNOUT = map(
    COMPUTED_COVARIATES.index, ("poption", "latpoption", "burnout")
)
_CLTV, _EQR, _PNEQ, _LOGPNEQ = map(COMPUTED_COVARIATES.index, ("cltv", "eqr", "pneq", "logpneq"))
_INCENTIVE, _INCENTIVE_BURNOUT = map(COMPUTED_COVARIATES.index, ("incentive", "incentive_burnout"))
_NEW_LOW, _PRICE_GROWTH = map(COMPUTED_COVARIATES.index, ("new_low", "price_growth"))


class LoanStates(NamedTuple):
    """Each loan at the start. `wanted` marks the `COMPUTED_COVARIATES` to follow it by.

    `passed_up` sums its positive POPTIONs, and `incentives` is one plus the like sum of incentives.
    """

    wanted: BoolArray
    ages: IntArray
    left: IntArray
    areas: IntArray
    cltvs: FloatArray
    passed_up: FloatArray
    incentives: FloatArray
    early_growth: FloatArray
    deviations: FloatArray


class RateTables(NamedTuple):
    """For loans with one history of rates: each option's inverse annuities, and the new lows."""

    poption: FloatArray
    latpoption: FloatArray
    incentive: FloatArray
    new_lows: FloatArray


class PriceTables(NamedTuple):
    """The log index's change since the start, the index then over now, and a year's change."""

    grown: FloatArray
    deflators: FloatArray
    yearly: FloatArray


class SeriesTables(NamedTuple):
    """For each series or lag of one: its slot, lag and least value, its path, and the loans' own.

    A loan stays its gap above the path. Its `pasts` serve for as many quarters as the lag.
    """

    slots: IntArray
    lags: IntArray
    floors: FloatArray
    paths: FloatArray
    gaps: FloatArray
    pasts: FloatArray


class Sources(NamedTuple):
    loans: LoanStates
    rates: RateTables
    prices: PriceTables
    series: SeriesTables


@kernel()
def fill_covariates(batch: Batch, sources: Sources, out: FloatArray) -> None:
    """Set `out[slot, cell]` for the wanted covariates and the series."""
    loans, rates, prices, series = sources
    wanted, cells = loans.wanted, batch.starts[-1]
    if wanted[_POPTION] or wanted[_BURNOUT]:
        _fill_options(batch, loans.left, rates.poption, out[_POPTION])
    if wanted[_BURNOUT]:
        _fill_burnouts(batch, loans.passed_up, out[_POPTION], out[_BURNOUT])
    if wanted[_LATPOPTION]:
        _fill_options(batch, loans.left, rates.latpoption, out[_LATPOPTION])
    if wanted[_INCENTIVE] or wanted[_INCENTIVE_BURNOUT]:
        _fill_options(batch, loans.left, rates.incentive, out[_INCENTIVE])
    if wanted[_INCENTIVE_BURNOUT]:
        _fill_burnouts(batch, loans.incentives, out[_INCENTIVE], out[_INCENTIVE_BURNOUT])
        _take_logs(out[_INCENTIVE_BURNOUT][:cells])
    if wanted[_NEW_LOW]:
        _fill_shared(batch, rates.new_lows, out[_NEW_LOW])
    if wanted[_CLTV] or wanted[_EQR]:
        _fill_cltvs(batch, loans.cltvs, prices.deflators, out[_CLTV])
    if wanted[_EQR]:
        for cell in range(cells):
            out[_EQR, cell] = 1 - out[_CLTV, cell]
    if wanted[_PNEQ] or wanted[_LOGPNEQ]:
        _fill_equity_scores(batch, loans, prices.grown, out[_LOGPNEQ])
        fill_probabilities(out[_PNEQ][:cells], out[_LOGPNEQ][:cells])
    if wanted[_PRICE_GROWTH]:
        _fill_shared(batch, prices.yearly, out[_PRICE_GROWTH])
        _fill_early_growth(batch, loans.early_growth, prices.grown, out[_PRICE_GROWTH])
    for number, slot in enumerate(series.slots):
        _fill_series(batch, series, number, out[slot])


@kernel()
def _fill_options(
    batch: Batch, left: IntArray, inverse_annuities: FloatArray, out: FloatArray
) -> None:
    """One less the payments' value at the note rate over that at the market's.

    `inverse_annuities` has a table for each number of payments `left` at the start.
    """
    for k in range(len(batch.loans)):
        loan, start, live, payments = loan_of(batch, k)
        table = left[loan]
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                out[first + q] = 1 - payments[q + 1] * inverse_annuities[table, path, q]


@kernel()
def _fill_burnouts(
    batch: Batch, passed_up: FloatArray, options: FloatArray, out: FloatArray
) -> None:
    """What each loan has `passed_up`, plus the positive `options` of the quarters before."""
    for k in range(len(batch.loans)):
        loan, start, live, _ = loan_of(batch, k)
        for path in range(batch.paths):
            first, total = first_cell(start, live, path), passed_up[loan]
            for cell in range(first, first + live):
                out[cell] = total
                total += 0.0 if options[cell] < 0 else options[cell]


@kernel(fastmath={"contract"})
def _take_logs(values: FloatArray) -> None:
    for cell in range(len(values)):
        values[cell] = fast_log(values[cell])


@kernel()
def _fill_cltvs(batch: Batch, cltvs: FloatArray, deflators: FloatArray, out: FloatArray) -> None:
    """`cltvs` are those at the start, and `deflators` the index then over the index now."""
    for k in range(len(batch.loans)):
        loan, start, live, payments = loan_of(batch, k)
        scale = cltvs[loan] / payments[0]
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                out[first + q] = scale * payments[q + 1] * deflators[path, q]


@kernel(fastmath={"contract"})
def _fill_equity_scores(
    batch: Batch, loans: LoanStates, grown: FloatArray, out: FloatArray
) -> None:
    """The log of CLTV, in standard deviations of a house's price about its index."""
    logs, scales = np.empty(grown.shape[1]), np.empty(grown.shape[1])
    for k in range(len(batch.loans)):
        loan, start, live, payments = loan_of(batch, k)
        scale, spreads = (
            loans.cltvs[loan] / payments[0],
            loans.deviations[loans.areas[loan], loans.ages[loan] + 1 :],
        )
        for q in range(live):
            logs[q] = fast_log(scale * payments[q + 1])
        for q in range(live):
            scales[q] = 1 / max(spreads[q], LEAST_DEVIATION)
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                out[first + q] = (logs[q] - grown[path, q]) * scales[q]


@kernel()
def _fill_shared(batch: Batch, table: FloatArray, out: FloatArray) -> None:
    """A covariate that is the same for all the batch's loans."""
    for k in range(len(batch.loans)):
        _, start, live, _ = loan_of(batch, k)
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                out[first + q] = table[path, q]


@kernel()
def _fill_early_growth(batch: Batch, lines: FloatArray, grown: FloatArray, out: FloatArray) -> None:
    """Set the first quarters' price growth from `lines[loan, quarter]`: intercept and slope."""
    for k in range(len(batch.loans)):
        loan, start, live, _ = loan_of(batch, k)
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(min(live, lines.shape[1])):
                out[first + q] = lines[loan, q, 0] + lines[loan, q, 1] * grown[path, q]


@kernel()
def _fill_series(batch: Batch, series: SeriesTables, number: int, out: FloatArray) -> None:
    lag, floor, table = series.lags[number], series.floors[number], series.paths[number]
    gaps, pasts = series.gaps[number], series.pasts[number]
    for k in range(len(batch.loans)):
        loan, start, live, _ = loan_of(batch, k)
        gap = gaps[loan]
        for path in range(batch.paths):
            first, later = first_cell(start, live, path), first_cell(start + lag, live, path)
            for q in range(min(lag, live)):
                out[first + q] = pasts[loan, q]
            for q in range(live - lag):
                value = table[path, q] + gap
                out[later + q] = floor if value < floor else value
