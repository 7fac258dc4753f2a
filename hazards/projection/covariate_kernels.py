"""A batch's covariates in each of its cells. Tables are by path and then quarter."""

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.compute.logarithm import fast_log
from hazards.panel.covariates import LEAST_DEVIATION, fill_probabilities
from hazards.projection.batches import Batch, first_cell, loan_of


@kernel()
def fill_options(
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
def fill_burnouts(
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
def take_logs(values: FloatArray) -> None:
    for cell in range(len(values)):
        values[cell] = fast_log(values[cell])


@kernel()
def fill_cltvs(batch: Batch, cltvs: FloatArray, deflators: FloatArray, out: FloatArray) -> None:
    """`cltvs` are those at the start, and `deflators` the index then over the index now."""
    for k in range(len(batch.loans)):
        loan, start, live, payments = loan_of(batch, k)
        scale = cltvs[loan] / payments[0]
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                out[first + q] = scale * payments[q + 1] * deflators[path, q]


@kernel(fastmath={"contract"})
def fill_negative_equity(
    batch: Batch,
    houses: tuple[FloatArray, IntArray, IntArray],
    deviations: FloatArray,
    grown: FloatArray,
    pneqs: FloatArray,
    log_pneqs: FloatArray,
) -> None:
    """`houses` holds each loan's CLTV, area and age, and `grown` is the log index's change."""
    cltvs, areas, ages = houses
    logs, scales = np.empty(grown.shape[1]), np.empty(grown.shape[1])
    for k in range(len(batch.loans)):
        loan, start, live, payments = loan_of(batch, k)
        scale, spreads = cltvs[loan] / payments[0], deviations[areas[loan], ages[loan] + 1 :]
        for q in range(live):
            logs[q] = fast_log(scale * payments[q + 1])
        for q in range(live):
            scales[q] = 1 / max(spreads[q], LEAST_DEVIATION)
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                log_pneqs[first + q] = (logs[q] - grown[path, q]) * scales[q]
    fill_probabilities(pneqs, log_pneqs)


@kernel()
def fill_shared(batch: Batch, table: FloatArray, out: FloatArray) -> None:
    """A covariate that is the same for all the batch's loans."""
    for k in range(len(batch.loans)):
        _, start, live, _ = loan_of(batch, k)
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                out[first + q] = table[path, q]


@kernel()
def fill_early_growth(batch: Batch, lines: FloatArray, grown: FloatArray, out: FloatArray) -> None:
    """Set the first quarters' price growth from `lines[loan, quarter]`: intercept and slope."""
    for k in range(len(batch.loans)):
        loan, start, live, _ = loan_of(batch, k)
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(min(live, lines.shape[1])):
                out[first + q] = lines[loan, q, 0] + lines[loan, q, 1] * grown[path, q]


@kernel()
def fill_series(
    batch: Batch,
    table: FloatArray,
    gaps: FloatArray,
    floor: float,
    pasts: FloatArray,
    out: FloatArray,
) -> None:
    """First each loan's `pasts`, as many as the lag. Then the `table`, plus the loan's gap."""
    lag = pasts.shape[1]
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
