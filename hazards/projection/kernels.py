"""One loan along every path. Paths are the innermost axis, so that the loops vectorise."""

import math

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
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
PREPAID, DEFAULTED, ACTIVE, MATURED, PREPAID_BALANCE, DEFAULTED_BALANCE, BALANCE, LOSS = range(8)
MEASURES = 8
_WIDEST_LOG_HAZARD = 300.0
_SERIES_LIMIT = 0.4
_Shape = tuple[float, float, float, float, float]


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
    tables: tuple[FloatArray, FloatArray, FloatArray],
    wanted: BoolArray,
    out: FloatArray,
) -> None:
    """Set `out[covariate, quarter, path]` for as many quarters as there are `deviations`.

    `tables` holds one over the flat and the lattice annuity, by quarter, payments left and path,
    and the log index's growth since the start.
    """
    flat, stochastic, growth = tables
    paths = growth.shape[1]
    passed_up = np.full(paths, burnout)
    for q in range(len(deviations)):
        value, left, grown = payments[q + 1], len(payments) - q - 2, growth[q]
        log_cltv = math.log(cltv * value / payments[0])
        if wanted[_POPTION] or wanted[_BURNOUT]:
            _fill_option(value, flat[q, left], out[_POPTION, q])
        if wanted[_LATPOPTION]:
            _fill_option(value, stochastic[q, left], out[_LATPOPTION, q])
        if wanted[_BURNOUT]:
            for p in range(paths):
                out[_BURNOUT, q, p] = passed_up[p]
                poption = out[_POPTION, q, p]
                passed_up[p] += 0.0 if poption < 0 else poption
        if wanted[_CLTV] or wanted[_EQR]:
            cltvs, equities = out[_CLTV, q], out[_EQR, q]
            for p in range(paths):
                cltvs[p] = fast_exp(log_cltv - grown[p])
                equities[p] = 1 - cltvs[p]
        if wanted[_PNEQ] or wanted[_LOGPNEQ]:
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


@kernel(forceinline=True)
def _fill_option(value: float, inverse_annuities: FloatArray, out: FloatArray) -> None:
    for p in range(len(out)):
        out[p] = 1 - value * inverse_annuities[p]


@kernel(fastmath={"contract"})
def fill_log_hazards(
    values: FloatArray,
    coefficients: FloatArray,
    baseline: FloatArray,
    products: tuple[IntArray, IntArray, IntArray, FloatArray],
    covariates: FloatArray,
    out: FloatArray,
) -> None:
    """Sum each column's coefficient times `values[quarter, column]` times its product of ramps.

    `products` holds each column's product; where each product's ramps end, the first having none;
    and each ramp's slot in `covariates` and its low, high, offset, slope and value if missing.
    """
    of_column, ends, slots, shapes = products
    weights, running = np.empty(len(ends)), np.empty(out.shape[1])
    for q in range(len(values)):
        weights[:] = 0.0
        for column in range(len(of_column)):
            weights[of_column[column]] += coefficients[column] * values[q, column]
        row = out[q]
        row[:] = baseline[q] + weights[0]
        k = 1
        while k < len(ends):
            first, last = ends[k - 1], ends[k] - 1
            x, shape = covariates[slots[first], q], _shape(shapes, first, weights[k])
            if _are_alone(k, 3, ends, slots):  # a spline's pieces share a pass over the paths
                second = _shape(shapes, first + 1, weights[k + 1])
                third = _shape(shapes, first + 2, weights[k + 2])
                _add_three(x, shape, second, third, row)
                k += 2
            elif first == last:
                for p in range(len(row)):
                    row[p] += _ramp(x[p], shape)
            else:
                for p in range(len(row)):
                    running[p] = _ramp(x[p], shape)
                for r in range(first + 1, last):
                    x, shape = covariates[slots[r], q], _shape(shapes, r, 1.0)
                    for p in range(len(row)):
                        running[p] *= _ramp(x[p], shape)
                x, shape = covariates[slots[last], q], _shape(shapes, last, 1.0)
                for p in range(len(row)):
                    row[p] += running[p] * _ramp(x[p], shape)
            k += 1


@kernel(forceinline=True)
def _are_alone(k: int, count: int, ends: IntArray, slots: IntArray) -> bool:
    """Whether `count` products from the k-th on are single ramps, all in one covariate."""
    first = ends[k - 1]
    if k + count > len(ends) or ends[k + count - 1] != first + count:
        return False
    same = True
    for r in range(first + 1, first + count):
        same &= slots[r] == slots[first]
    return same


@kernel(forceinline=True)
def _shape(shapes: FloatArray, r: int, times: float) -> _Shape:
    return (
        shapes[r, 0],
        shapes[r, 1],
        times * shapes[r, 2],
        times * shapes[r, 3],
        times * shapes[r, 4],
    )


@kernel(fastmath={"contract"}, forceinline=True)
def _add_three(x: FloatArray, a: _Shape, b: _Shape, c: _Shape, out: FloatArray) -> None:
    offset, if_missing = a[2] + b[2] + c[2], a[4] + b[4] + c[4]
    for p in range(len(out)):
        total = offset + a[3] * _clip(x[p], a) + b[3] * _clip(x[p], b) + c[3] * _clip(x[p], c)
        out[p] += if_missing if math.isnan(x[p]) else total


@kernel(fastmath={"contract"}, forceinline=True)
def _ramp(value: float, shape: _Shape) -> float:
    _, _, offset, slope, if_missing = shape
    return if_missing if math.isnan(value) else offset + slope * _clip(value, shape)


@kernel(forceinline=True)
def _clip(value: float, shape: _Shape) -> float:
    raised = value if value > shape[0] else shape[0]
    return raised if raised < shape[1] else shape[1]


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
            _add(out[MATURED, at], 1.0, active)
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
        _add(out[PREPAID, at], 1.0, prepaid)
        _add(out[DEFAULTED, at], 1.0, defaulted)
        _add(out[LOSS, at], opening * loss_rates[q], defaulted)
        if out.shape[1] == len(loss_rates):
            _add(out[ACTIVE, q], 1.0, active)
            _add(out[PREPAID_BALANCE, q], opening, prepaid)
            _add(out[DEFAULTED_BALANCE, q], opening, defaulted)
            _add(out[BALANCE, q], balance * payments[q + 1] / payments[0], active)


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
def _add(total: FloatArray, weight: float, values: FloatArray) -> None:
    for p in range(len(total)):
        total[p] += weight * values[p]
