"""From a batch's log hazards to its expected exits, balances and losses."""

import math
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, kernel
from hazards.compute.special import fast_exp
from hazards.projection.engine.batches import Batch, first_cell, loan_of

PREPAID, DEFAULTED, LOSS, ACTIVE, PREPAID_BALANCE, DEFAULTED_BALANCE, BALANCE, MATURED = range(8)
MEASURES, TOTALS = 8, 3
"""The first measures are the totals, which are kept for each path."""

YEAR, NINE_QUARTERS = 4, 9
RESULTS = (
    "prepay_probability",
    "default_probability",
    "expected_loss",
    "default_probability_12m",
    "expected_loss_12m",
    "default_probability_9q",
    "expected_loss_9q",
    "expected_life",
)
"""A loan's own means over the paths, the totals first. Its life counts each quarter begun."""

HIGHEST_SEVERITY = 2.0
_STAY = 2
_WIDEST_LOG_HAZARD = 300.0
_SERIES_LIMIT = 0.4
_PIECE = 512  # cells that stay in the nearest cache from one loop to the next


class Exposures(NamedTuple):
    """What is at stake in each opening loan, and the discount of each quarter.

    A default loses the loan's `severities`, plus `severity_slope` times its CLTV at the time.
    """

    weights: FloatArray
    balances: FloatArray
    severities: FloatArray
    severity_slope: float
    discounts: FloatArray


@kernel(fastmath={"contract"})
def fill_exits(
    log_hazards: FloatArray, cells: int, scales: FloatArray, linear: bool, out: FloatArray
) -> None:
    """Set `out[type, outcome, cell]`: the chances to prepay, to default and to stay.

    `scales` multiply the hazards, by type and cause. With `linear`, as in the SPE, the hazards are
    themselves the probabilities. A log hazard that is NaN or +inf makes the chances NaN.
    """
    ratios = np.empty(_PIECE)
    for kind in range(len(scales)):
        for first in range(0, cells, _PIECE):
            piece = slice(first, min(first + _PIECE, cells))
            prepays, defaults = out[kind, PREPAID][piece], out[kind, DEFAULTED][piece]
            stays = out[kind, _STAY][piece]
            _exponentiate(log_hazards[0][piece], scales[kind, 0], prepays)
            _exponentiate(log_hazards[1][piece], scales[kind, 1], defaults)
            _fill_exit_ratios(prepays, defaults, linear, ratios[: len(stays)])
            for cell in range(len(stays)):
                prepay, default = prepays[cell] * ratios[cell], defaults[cell] * ratios[cell]
                prepays[cell], defaults[cell] = prepay, default
                stays[cell] = clip(1 - prepay - default, 0.0, 1.0)


@kernel(fastmath={"contract"})
def add_flows(
    batch: Batch,
    exits: FloatArray,
    cltvs: FloatArray,
    shares: FloatArray,
    exposures: Exposures,
    sums: tuple[FloatArray, FloatArray],
    results: FloatArray,
) -> None:
    """Set each loan's `results`, and add the loan at its weight to the `sums`.

    These are the totals by path and quarter, and the other measures' means by quarter. `shares`
    are by loan and type. Losses are discounted.
    """
    (by_path, means), discounts, slope = sums, exposures.discounts, exposures.severity_slope
    quarters = len(discounts)
    own = np.empty((ACTIVE + 1, quarters))  # one loan's first measures, summed over the paths
    alive, lost = np.empty(quarters + 1), np.empty(quarters)
    for k in range(len(batch.loans)):
        loan, start, live, payments = loan_of(batch, k)
        weight, owed = exposures.weights[loan], exposures.balances[loan] / payments[0]
        severity = exposures.severities[loan]
        for measure in range(len(own)):
            for q in range(live):
                own[measure, q] = 0.0
        for q in range(live):
            lost[q] = severity * owed * payments[q] * discounts[q]
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            if slope != 0:
                for q in range(live):
                    share = clip(severity + slope * cltvs[first + q], 0.0, HIGHEST_SEVERITY)
                    lost[q] = share * owed * payments[q] * discounts[q]
            for kind in range(len(exits)):
                alive[0] = left = shares[loan, kind]
                for q in range(live):
                    left *= exits[kind, _STAY, first + q]
                    alive[q + 1] = left
                for q in range(live):
                    prepaid = alive[q] * exits[kind, PREPAID, first + q]
                    own[PREPAID, q] += prepaid
                    own[ACTIVE, q] += alive[q + 1]
                    by_path[PREPAID, path, q] += weight * prepaid
                for q in range(live):
                    defaulted = alive[q] * exits[kind, DEFAULTED, first + q]
                    loss = defaulted * lost[q]
                    own[DEFAULTED, q] += defaulted
                    own[LOSS, q] += loss
                    by_path[DEFAULTED, path, q] += weight * defaulted
                    by_path[LOSS, path, q] += weight * loss
        each = weight / batch.paths
        for q in range(live):
            opening, closing = each * owed * payments[q], each * owed * payments[q + 1]
            means[ACTIVE, q] += each * own[ACTIVE, q]
            means[PREPAID_BALANCE, q] += opening * own[PREPAID, q]
            means[DEFAULTED_BALANCE, q] += opening * own[DEFAULTED, q]
            means[BALANCE, q] += closing * own[ACTIVE, q]
        if live < quarters:
            means[MATURED, live] += each * own[ACTIVE, live - 1] if live else weight
        _fill_results(own, live, batch.paths, results, loan)


@kernel(fastmath={"reassoc"})
def _fill_results(own: FloatArray, live: int, paths: int, results: FloatArray, loan: int) -> None:
    """From a loan's sums over the paths, by measure and quarter."""
    prepaid = defaulted = lost = survived = 0.0
    for q in range(live):
        prepaid += own[PREPAID, q]
        defaulted += own[DEFAULTED, q]
        lost += own[LOSS, q]
        survived += own[ACTIVE, q] if q + 1 < own.shape[1] else 0.0
    defaulted_12m, lost_12m = _early_sums(own, min(live, YEAR))
    defaulted_9q, lost_9q = _early_sums(own, min(live, NINE_QUARTERS))
    life = (paths + survived) / YEAR
    found = (prepaid, defaulted, lost, defaulted_12m, lost_12m, defaulted_9q, lost_9q, life)
    for column in range(len(found)):
        results[loan, column] = found[column] / paths


@kernel(forceinline=True)
def _early_sums(own: FloatArray, quarters: int) -> tuple[float, float]:
    defaulted = lost = 0.0
    for q in range(quarters):
        defaulted += own[DEFAULTED, q]
        lost += own[LOSS, q]
    return defaulted, lost


@kernel(fastmath={"contract"}, forceinline=True)
def _fill_exit_ratios(
    prepays: FloatArray, defaults: FloatArray, linear: bool, out: FloatArray
) -> None:
    """The probability of an exit over the total hazard. For most, a short series is exact."""
    if linear:
        for cell in range(len(out)):
            out[cell] = 1 / max(prepays[cell] + defaults[cell], 1.0)
        return
    large = 0
    for cell in range(len(out)):
        t = prepays[cell] + defaults[cell]
        square = t * t
        odd = 1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600))
        odd = 1 / 2 + square * (1 / 24 + square * (1 / 720 + square * odd))
        even = 1 / 362880 + square * (1 / 39916800 + square * (1 / 6227020800))
        even = 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * even)))
        out[cell] = even - t * odd
        large += t > _SERIES_LIMIT
    if not large:
        return
    for cell in range(len(out)):
        t = prepays[cell] + defaults[cell]
        exact = (1 - fast_exp(-t)) / t
        out[cell] = exact if t > _SERIES_LIMIT else out[cell]


@kernel(fastmath={"contract"}, forceinline=True)
def _exponentiate(logs: FloatArray, scale: float, out: FloatArray) -> None:
    for cell in range(len(out)):
        hazard = scale * fast_exp(min(logs[cell], _WIDEST_LOG_HAZARD))
        out[cell] = hazard if logs[cell] < math.inf else math.nan


@kernel(forceinline=True)
def clip(value: float, low: float, high: float) -> float:
    """Unlike `min` and `max`, this keeps NaN."""
    raised = low if low > value else value
    return high if high < raised else raised
