"""From a batch's transition probabilities to its expected exits, balances and losses."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, kernel
from hazards.compute.vectors import lane_zeros
from hazards.covariates.evaluation import ROW_OPTIONS, Batch, first_row, row_kernel, row_step
from hazards.projection.engine.chain import Moves, Transitions, carry_forward, clip
from hazards.results.multistate import EXITS
from hazards.scenarios.paths import Paths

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
    "defaulted_balance",
    "undiscounted_loss",
)
"""A loan's own means over the paths, the totals first. Its life counts each quarter begun."""
HIGHEST_SEVERITY = 2.0


@dataclass(frozen=True)
class Flows:
    """Sums over `loans` with this opening `balance`. With weights, all are weighted. They add up.

    `by_path` has the `TOTALS`: prepayments, defaults and the present value of losses, with shape
    (TOTALS, paths, quarters). `by_state` has the loans in each live state as each quarter ends,
    and `others` the measures after `ACTIVE`, with shape (MEASURES, quarters): means over the paths.
    """

    loans: float
    balance: float
    by_path: FloatArray
    others: FloatArray
    by_state: FloatArray

    @classmethod
    def none(cls, paths: Paths, states: int, loans: float = 0.0, balance: float = 0.0) -> "Flows":
        """Flows to which nothing has been added yet."""
        quarters, width = paths.growth.shape
        shapes = (TOTALS, width, quarters), (MEASURES, quarters), (states, quarters)
        return cls(loans, balance, *map(np.zeros, shapes))

    def __add__(self, other: "Flows") -> "Flows":
        return Flows(**{name: own + getattr(other, name) for name, own in vars(self).items()})

    @property
    def means(self) -> FloatArray:
        """Each measure's mean over the paths, by quarter."""
        active = self.by_state.sum(axis=0)
        return np.vstack([self.by_path.mean(axis=1), active, self.others[ACTIVE + 1 :]])

    @property
    def totals(self) -> FloatArray:
        """Prepayments, defaults and the present value of losses, averaged over paths."""
        return self.means[:TOTALS].sum(axis=1)


class Exposures(NamedTuple):
    """Each loan's weight, opening balance and loss given default, and annual discount rate.

    So much of the balance is `unpaid` principal, beyond the schedule.
    A default loses the loan's `severities`, plus `severity_slope` times its CLTV at the time.
    """

    weights: FloatArray
    balances: FloatArray
    unpaid: FloatArray
    severities: FloatArray
    severity_slope: float
    discount_rates: FloatArray


class Outcomes(NamedTuple):
    """The arrays of a `Flows`, to be added to, and `RESULTS` by draw and loan, to be set."""

    by_path: FloatArray
    others: FloatArray
    by_state: FloatArray
    results: FloatArray

    @classmethod
    def of(cls, flows: Flows, results: FloatArray) -> "Outcomes":
        return cls(flows.by_path, flows.others, flows.by_state, results)


class Course(NamedTuple):
    """Working arrays for one loan, by quarter. The first three are those of `carry_forward`.

    A default loses the share `lost` of its balance, discounted. `sums` has the measures over all
    paths, and its balances are the arrears alone: without late states they stay at zero.
    """

    scheduled: FloatArray
    chances: FloatArray
    arrears: FloatArray
    discounts: FloatArray
    lost: FloatArray
    sums: FloatArray

    @classmethod
    def empty(cls, states: int, quarters: int) -> "Course":
        chances, arrears = (lane_zeros(states, quarters + 1) for _ in range(2))
        scheduled, discounts, lost = lane_zeros(3, quarters + 1)
        return cls(scheduled, chances, arrears, discounts, lost, lane_zeros(MATURED, quarters))


@kernel(**ROW_OPTIONS | {"fastmath": {"contract", "reassoc"}})
def add_flows(
    batch: Batch,
    moves: Moves | None,
    transitions: Transitions,
    cltvs: FloatArray,
    opening: FloatArray,
    exposures: Exposures,
    course: Course,
    outcomes: Outcomes,
    draw: int,
) -> None:
    """Carry each loan's `opening[loan, state]` forward on each path, and add up what happens.

    In a quarter, a move out of state `s` with probability `p` takes `chances[s] * p` of the loan,
    and so much of its balance. A default loses that balance times the severity and the discount.
    A chain that `has_two_exits_only` needs no `moves`, and then compiles no code for them: its
    states never mix, so the chance of each is a product of survivals.
    """
    (probabilities, stays, _), (by_path, others, by_state, results) = transitions, outcomes
    lengths, places, values = batch.schedules
    weights, balances, unpaid, severities, slope, rates = exposures
    scheduled, chances, arrears, discounts, lost, sums = course
    states, rate = len(stays), np.nan
    for k in range(len(batch.loans)):
        loan = batch.loans[k]
        quarters, place, weight = lengths[loan], max(places[loan], 0), weights[loan]
        severity, payment = severities[loan], (balances[loan] - unpaid[loan]) / values[place]
        each = weight / batch.paths
        if rates[loan] != rate:
            rate = rates[loan]
            _fill_discounts(rate, discounts)
        for q in range(quarters + 1):
            scheduled[q] = payment * values[place + q]
        for measure in range(ACTIVE + 1 if moves is None else len(sums)):
            for q in range(quarters):
                sums[measure, q] = 0.0
        for state in range(states):
            chances[state, 0] = opening[loan, state]
            arrears[state, 0] = opening[loan, state] * unpaid[loan]
        for path in range(batch.paths):
            first = first_row(batch.starts[k], quarters, path)
            for q in range(quarters if path == 0 or slope != 0 else 0):
                lost[q] = _share_lost(severity, slope, cltvs[first + q]) * discounts[q]
            if moves is None:
                _carry_survivals(stays, first, quarters, chances)
            else:
                due = scheduled[: quarters + 1]
                carry_forward(moves, transitions, first, due, chances, arrears)
                _add_arrears(
                    moves, probabilities, first, quarters, weight, course, by_path[LOSS, path]
                )
            for state in range(states):
                for q in range(quarters):
                    sums[ACTIVE, q] += chances[state, q + 1]
                    by_state[state, q] += each * chances[state, q + 1]
            for move in range(len(probabilities)):
                if moves is None:
                    state, kind = move >> 1, move & 1
                else:
                    state, kind = moves.origins[move], moves.destinations[move] - states
                for q in range(quarters if kind == PREPAID else 0):
                    prepaid = chances[state, q] * probabilities[move, first + q]
                    sums[PREPAID, q] += prepaid
                    by_path[PREPAID, path, q] += weight * prepaid
                for q in range(quarters if kind == DEFAULTED else 0):
                    defaulted = chances[state, q] * probabilities[move, first + q]
                    loss = defaulted * scheduled[q] * lost[q]
                    sums[DEFAULTED, q] += defaulted
                    sums[LOSS, q] += loss
                    by_path[DEFAULTED, path, q] += weight * defaulted
                    by_path[LOSS, path, q] += weight * loss
        _record_loan(course, quarters, batch.paths, weight, others, results[draw, loan])


@row_step
def _fill_discounts(rate: float, discounts: FloatArray) -> None:
    discount, step = 1.0, 1 / (1 + rate / YEAR)
    for q in range(len(discounts)):
        discount *= step
        discounts[q] = discount


@row_step
def _carry_survivals(stays: FloatArray, first: int, quarters: int, chances: FloatArray) -> None:
    for state in range(len(stays)):
        left = chances[state, 0]
        for q in range(quarters):
            left *= stays[state, first + q]
            chances[state, q + 1] = left


@row_step
def _add_arrears(
    moves: Moves,
    probabilities: FloatArray,
    first: int,
    quarters: int,
    weight: float,
    course: Course,
    losses: FloatArray,
) -> None:
    """Add one path's arrears to the loan's balances and losses, and to the path's `losses`."""
    arrears, lost, sums = course.arrears, course.lost, course.sums
    for state in range(len(arrears)):
        for q in range(0 if moves.amortises[state] else quarters):
            sums[BALANCE, q] += arrears[state, q + 1]
    for move in range(len(probabilities)):
        state, kind = moves.origins[move], moves.destinations[move] - len(arrears)
        if moves.amortises[state]:
            continue
        for q in range(quarters if kind == PREPAID else 0):
            sums[PREPAID_BALANCE, q] += arrears[state, q] * probabilities[move, first + q]
        for q in range(quarters if kind == DEFAULTED else 0):
            exposure = arrears[state, q] * probabilities[move, first + q]
            sums[DEFAULTED_BALANCE, q] += exposure
            sums[LOSS, q] += exposure * lost[q]
            losses[q] += weight * exposure * lost[q]


@row_step
def _record_loan(
    course: Course,
    quarters: int,
    paths: int,
    weight: float,
    others: FloatArray,
    results: FloatArray,
) -> None:
    """From a loan's sums over the paths: add to the book's balances, and set its `RESULTS`."""
    scheduled, discounts, sums, each = (
        course.scheduled,
        course.discounts,
        course.sums,
        weight / paths,
    )
    for q in range(quarters):
        others[BALANCE, q] += each * (sums[ACTIVE, q] * scheduled[q + 1] + sums[BALANCE, q])
    for kind in range(len(EXITS)):
        measure = PREPAID_BALANCE + kind
        for q in range(quarters):
            others[measure, q] += each * (sums[kind, q] * scheduled[q] + sums[measure, q])
    prepaid = defaulted = lost = survived = exposure = undiscounted = 0.0
    defaulted_12m = lost_12m = defaulted_9q = lost_9q = 0.0
    for q in range(quarters):
        prepaid += sums[PREPAID, q]
        defaulted += sums[DEFAULTED, q]
        lost += sums[LOSS, q]
        exposure += sums[DEFAULTED, q] * scheduled[q] + sums[DEFAULTED_BALANCE, q]
        undiscounted += sums[LOSS, q] / discounts[q]
        survived += sums[ACTIVE, q] if q + 1 < others.shape[1] else 0.0
        defaulted_12m += sums[DEFAULTED, q] if q < YEAR else 0.0
        lost_12m += sums[LOSS, q] if q < YEAR else 0.0
        defaulted_9q += sums[DEFAULTED, q] if q < NINE_QUARTERS else 0.0
        lost_9q += sums[LOSS, q] if q < NINE_QUARTERS else 0.0
    if quarters < others.shape[1]:
        others[MATURED, quarters] += each * sums[ACTIVE, quarters - 1] if quarters else weight
    early, life = (defaulted_12m, lost_12m, defaulted_9q, lost_9q), (paths + survived) / YEAR
    found = (prepaid, defaulted, lost, *early, life, exposure, undiscounted)
    for column in range(len(found)):
        results[column] = found[column] / paths


@row_kernel
def fill_totals(
    batch: Batch,
    moves: None,
    transitions: Transitions,
    cltvs: FloatArray,
    opening: FloatArray,
    exposures: Exposures,
    course: Course,
    outcomes: Outcomes,
    draw: int,
) -> None:
    """Like `add_flows` without `moves`, but it sets only the `TOTALS` among each loan's results.

    They are all that an interval needs, under each of some hundred draws.
    """
    (probabilities, stays, _), results = transitions, outcomes.results
    lengths, places, values = batch.schedules
    _, balances, unpaid, severities, slope, rates = exposures
    for k in range(len(batch.loans)):
        loan = batch.loans[k]
        quarters, place, severity = lengths[loan], max(places[loan], 0), severities[loan]
        payment, step = (
            (balances[loan] - unpaid[loan]) / values[place],
            1 / (1 + rates[loan] / YEAR),
        )
        prepayments = defaults = losses = 0.0
        for path in range(batch.paths):
            first = first_row(batch.starts[k], quarters, path)
            for state in range(len(stays)):
                left, discounted_payment = opening[loan, state], payment
                for q in range(quarters):
                    row = first + q
                    discounted_payment *= step
                    at_stake = discounted_payment * values[place + q]
                    defaulted = left * probabilities[2 * state + DEFAULTED, row]
                    prepayments += left * probabilities[2 * state + PREPAID, row]
                    defaults += defaulted
                    losses += defaulted * at_stake * _share_lost(severity, slope, cltvs[row])
                    left *= stays[state, row]
        results[draw, loan, PREPAID] = prepayments / batch.paths
        results[draw, loan, DEFAULTED] = defaults / batch.paths
        results[draw, loan, LOSS] = losses / batch.paths


@row_step
def _share_lost(severity: float, slope: float, cltv: float) -> float:
    """Without a slope, the CLTV is not worked out and may be anything."""
    return severity if slope == 0 else clip(severity + slope * cltv, 0.0, HIGHEST_SEVERITY)
