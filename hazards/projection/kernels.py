"""One loan along every path. Paths are the innermost axis, so that the loops vectorise."""

import math

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, kernel
from hazards.compute.exponential import fast_exp
from hazards.compute.logarithm import fast_log
from hazards.panel.covariates import (
    COMPUTED_COVARIATES,
    LEAST_DEVIATION,
    fill_annuities,
    fill_probabilities,
)

_POPTION, _LATPOPTION, _CLTV, _EQR, _PNEQ, _LOGPNEQ, _BURNOUT = map(
    COMPUTED_COVARIATES.index,
    ("poption", "latpoption", "cltv", "eqr", "pneq", "logpneq", "burnout"),
)
_INCENTIVE, _INCENTIVE_BURNOUT = map(COMPUTED_COVARIATES.index, ("incentive", "incentive_burnout"))
_PRICE_GROWTH = COMPUTED_COVARIATES.index("price_growth")
PREPAID, DEFAULTED, ACTIVE, MATURED, PREPAID_BALANCE, DEFAULTED_BALANCE, BALANCE, LOSS = range(8)
MEASURES = 8
_WIDEST_LOG_HAZARD = 300.0
_SERIES_LIMIT = 0.4


@kernel()
def payment_values(note_rate: float, left: int) -> FloatArray:
    """The value at the note rate of the payments left now, and after each coming quarter."""
    values = np.empty(left + 1)
    fill_annuities(note_rate, values)
    return values[::-1].copy()


@kernel()
def fill_path_covariates(
    payments: FloatArray,
    cltv: float,
    burnout: float,
    deviations: FloatArray,
    tables: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
    wanted: BoolArray,
    out: FloatArray,
) -> None:
    """Set `out[covariate, quarter, path]` for as many quarters as there are `deviations`.

    `tables` holds one over the flat and the lattice annuity, by quarter, payments left and path,
    the log index's growth since the start, and the index at the start over the index now.
    """
    flat, stochastic, growth, deflators = tables
    paths = growth.shape[1]
    passed_up = np.full(paths, burnout)
    for q in range(len(deviations)):
        value, left, grown = payments[q + 1], len(payments) - q - 2, growth[q]
        amortised = cltv * value / payments[0]
        if wanted[_POPTION] or wanted[_BURNOUT]:
            _fill_option(value, flat[q, left], out[_POPTION, q])
        if wanted[_LATPOPTION]:
            _fill_option(value, stochastic[q, left], out[_LATPOPTION, q])
        if wanted[_BURNOUT]:
            for p in range(paths):
                out[_BURNOUT, q, p] = passed_up[p]
                poption = out[_POPTION, q, p]
                passed_up[p] += 0.0 if poption < 0 else poption
        if wanted[_CLTV]:
            for p in range(paths):
                out[_CLTV, q, p] = amortised * deflators[q, p]
        if wanted[_EQR]:
            for p in range(paths):
                out[_EQR, q, p] = 1 - amortised * deflators[q, p]
        if wanted[_PNEQ] or wanted[_LOGPNEQ]:
            log_cltv = math.log(amortised)
            scores, scale = out[_LOGPNEQ, q], 1 / max(deviations[q], LEAST_DEVIATION)
            for p in range(paths):
                scores[p] = (log_cltv - grown[p]) * scale
            fill_probabilities(out[_PNEQ, q], scores)


@kernel(fastmath={"contract"})
def fill_incentives(
    payments: FloatArray,
    passed_up: float,
    inverse_annuities: FloatArray,
    live: int,
    out: FloatArray,
) -> None:
    """Set the incentive and its burnout in `out`, for `live` quarters."""
    sums = np.full(out.shape[2], 1 + passed_up)
    for q in range(live):
        incentives, burnouts = out[_INCENTIVE, q], out[_INCENTIVE_BURNOUT, q]
        _fill_option(payments[q + 1], inverse_annuities[q, len(payments) - q - 2], incentives)
        for p in range(len(sums)):
            burnouts[p] = fast_log(sums[p])
        for p in range(len(sums)):
            sums[p] += 0.0 if incentives[p] < 0 else incentives[p]


@kernel()
def fill_early_growth(lines: FloatArray, growth: FloatArray, out: FloatArray) -> None:
    """Set the first quarters' price growth from `lines[quarter]`, its intercept and its slope."""
    for q in range(len(lines)):
        for p in range(growth.shape[1]):
            out[_PRICE_GROWTH, q, p] = lines[q, 0] + lines[q, 1] * growth[q, p]


@kernel(forceinline=True)
def _fill_option(value: float, inverse_annuities: FloatArray, out: FloatArray) -> None:
    for p in range(len(out)):
        out[p] = 1 - value * inverse_annuities[p]


@kernel(fastmath={"contract"})
def add_flows(
    log_hazards: FloatArray,
    types: tuple[FloatArray, FloatArray],
    linear: bool,
    payments: FloatArray,
    balance: float,
    loss_rates: FloatArray,
    out: FloatArray,
) -> None:
    """Add a loan to `out[measure, quarter, path]`. With one quarter, `out` takes the totals.

    `types` holds shares, which add up to the loan's weight, and scales by type and cause. With
    `linear`, as in the SPE, the hazards are themselves the probabilities. `loss_rates` is severity
    times each quarter's discount. A log hazard that is NaN or +inf makes the flows NaN.
    """
    shares, scales = types
    paths = log_hazards.shape[2]
    alive = np.empty((len(shares), paths))
    for kind in range(len(shares)):
        alive[kind] = shares[kind]
    a, b, active = np.empty(paths), np.empty(paths), np.full(paths, shares.sum())
    prepaid, defaulted = np.zeros(paths), np.zeros(paths)
    totals, exits = np.empty(paths), np.empty(paths)
    for q in range(len(loss_rates)):
        at = min(q, out.shape[1] - 1)
        if q == len(payments) - 2:
            add_times(out[MATURED, at], 1.0, active)
            return
        _exponentiate(log_hazards[0, q], a)
        _exponentiate(log_hazards[1, q], b)
        for kind in range(len(shares)):
            left, of_prepay, of_default = alive[kind], scales[kind, 0], scales[kind, 1]
            for p in range(paths):
                totals[p] = of_prepay * a[p] + of_default * b[p]
            _fill_exit_ratios(totals, linear, exits)
            for p in range(paths):
                exits[p] *= left[p]
                stays = left[p] - exits[p] * totals[p]
                left[p] = 0.0 if stays <= 1e-100 else stays
            earlier = 1.0 if kind else 0.0
            for p in range(paths):
                prepaid[p] = earlier * prepaid[p] + of_prepay * a[p] * exits[p]
                defaulted[p] = earlier * defaulted[p] + of_default * b[p] * exits[p]
            for p in range(paths):
                active[p] = earlier * active[p] + left[p]
        opening = balance * payments[q] / payments[0]
        add_times(out[PREPAID, at], 1.0, prepaid)
        add_times(out[DEFAULTED, at], 1.0, defaulted)
        add_times(out[LOSS, at], opening * loss_rates[q], defaulted)
        if out.shape[1] == len(loss_rates):
            add_times(out[ACTIVE, q], 1.0, active)
            add_times(out[PREPAID_BALANCE, q], opening, prepaid)
            add_times(out[DEFAULTED_BALANCE, q], opening, defaulted)
            add_times(out[BALANCE, q], balance * payments[q + 1] / payments[0], active)


@kernel(fastmath={"contract"})
def _fill_exit_ratios(totals: FloatArray, linear: bool, out: FloatArray) -> None:
    """The probability of an exit over the total hazard. For most, a short series is exact."""
    if linear:
        for p in range(len(out)):
            out[p] = 1 / max(totals[p], 1.0)
        return
    large = 0
    for p in range(len(out)):
        t = totals[p]
        square = t * t
        odd = 1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600))
        odd = 1 / 2 + square * (1 / 24 + square * (1 / 720 + square * odd))
        even = 1 / 362880 + square * (1 / 39916800 + square * (1 / 6227020800))
        even = 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * even)))
        out[p] = even - t * odd
        large += t > _SERIES_LIMIT
    if large:
        for p in range(len(out)):
            if totals[p] > _SERIES_LIMIT:
                out[p] = (1 - fast_exp(-totals[p])) / totals[p]


@kernel(fastmath={"contract"})
def _exponentiate(logs: FloatArray, out: FloatArray) -> None:
    for p in range(len(out)):
        hazard = fast_exp(min(logs[p], _WIDEST_LOG_HAZARD))
        out[p] = hazard if logs[p] < math.inf else math.nan


@kernel(fastmath={"contract"}, forceinline=True)
def add_times(total: FloatArray, weight: float, values: FloatArray) -> None:
    for p in range(len(total)):
        total[p] += weight * values[p]
