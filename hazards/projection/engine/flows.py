"""From a batch's transition probabilities to its expected exits, balances and losses."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, kernel
from hazards.covariates.evaluation import ROW_OPTIONS, Batch, first_row, row_kernel, row_step
from hazards.projection.engine.chain import Moves, Transitions, carry_forward, clip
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
    """Working arrays for one loan on one path. The first three are those of `carry_forward`.

    `sums` has the measures by quarter, over all states, and its balances are the arrears alone.
    """

    scheduled: FloatArray
    chances: FloatArray
    arrears: FloatArray
    discounts: FloatArray
    sums: FloatArray

    @classmethod
    def empty(cls, states: int, quarters: int) -> "Course":
        chances, arrears = np.empty((2, states, quarters + 1))
        scheduled, discounts = np.empty((2, quarters + 1))
        return cls(scheduled, chances, arrears, discounts, np.empty((MATURED, quarters)))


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
    states never mix, so each is followed alone, as a product of survivals.
    """
    (probabilities, stays, _), (by_path, others, by_state, results) = transitions, outcomes
    lengths, places, values = batch.schedules
    weights, balances, unpaid, severities, slope, rates = exposures
    scheduled, chances, arrears, discounts, sums = course
    horizon, rate = others.shape[1], np.nan
    for k in range(len(batch.loans)):
        loan = batch.loans[k]
        quarters, place, weight = lengths[loan], max(places[loan], 0), weights[loan]
        severity, payment = severities[loan], (balances[loan] - unpaid[loan]) / values[place]
        each = weight / batch.paths
        if rates[loan] != rate:
            rate = rates[loan]
            discount, step = 1.0, 1 / (1 + rate / YEAR)
            for q in range(horizon):
                discount *= step
                discounts[q] = discount
        for q in range(quarters + 1):
            scheduled[q] = payment * values[place + q]
        for state in range(len(stays)):
            chances[state, 0] = opening[loan, state]
            arrears[state, 0] = opening[loan, state] * unpaid[loan]
        prepayments = defaults = losses = survivals = exposure = undiscounted = 0.0
        defaults_12m = losses_12m = defaults_9q = losses_9q = 0.0
        for path in range(batch.paths):
            first = first_row(batch.starts[k], quarters, path)
            if moves is not None:
                _fill_course(moves, transitions, first, quarters, course, each, by_state)
            for state in range(len(stays) if moves is None else 1):
                if moves is None:
                    left = chances[state, 0]
                    for q in range(quarters):
                        left *= stays[state, first + q]
                        chances[state, q + 1] = left
                else:
                    left = sums[ACTIVE, quarters - 1] if quarters else 1.0
                if quarters < horizon:
                    others[MATURED, quarters] += each * left
                else:
                    survivals -= left  # which begin a quarter beyond the horizon
                for q in range(quarters):
                    row, owed, owed_later = first + q, scheduled[q], scheduled[q + 1]
                    if moves is None:
                        prepaid = chances[state, q] * probabilities[2 * state + PREPAID, row]
                        defaulted = chances[state, q] * probabilities[2 * state + DEFAULTED, row]
                        active = chances[state, q + 1]
                        repaid, exposed = prepaid * owed, defaulted * owed
                        balance = active * owed_later
                        by_state[state, q] += each * active
                    else:
                        prepaid, defaulted = sums[PREPAID, q], sums[DEFAULTED, q]
                        active = sums[ACTIVE, q]
                        repaid = prepaid * owed + sums[PREPAID_BALANCE, q]
                        exposed = defaulted * owed + sums[DEFAULTED_BALANCE, q]
                        balance = active * owed_later + sums[BALANCE, q]
                    lost = exposed * _share_lost(severity, slope, cltvs[row])
                    loss = lost * discounts[q]
                    by_path[PREPAID, path, q] += weight * prepaid
                    by_path[DEFAULTED, path, q] += weight * defaulted
                    by_path[LOSS, path, q] += weight * loss
                    others[PREPAID_BALANCE, q] += each * repaid
                    others[DEFAULTED_BALANCE, q] += each * exposed
                    others[BALANCE, q] += each * balance
                    prepayments += prepaid
                    defaults += defaulted
                    losses += loss
                    survivals += active
                    exposure += exposed
                    undiscounted += lost
                    defaults_12m += defaulted if q < YEAR else 0.0
                    losses_12m += loss if q < YEAR else 0.0
                    defaults_9q += defaulted if q < NINE_QUARTERS else 0.0
                    losses_9q += loss if q < NINE_QUARTERS else 0.0
        life = (batch.paths + survivals) / YEAR
        early = defaults_12m, losses_12m, defaults_9q, losses_9q
        found = (prepayments, defaults, losses, *early, life, exposure, undiscounted)
        for column in range(len(found)):
            results[draw, loan, column] = found[column] / batch.paths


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


@row_step
def _fill_course(
    moves: Moves,
    transitions: Transitions,
    first: int,
    quarters: int,
    course: Course,
    weight: float,
    by_state: FloatArray,
) -> None:
    """One loan's course on the path that begins at row `first`. It is added to `by_state` too."""
    (scheduled, chances, arrears, _, sums), probabilities = course, transitions.probabilities
    carry_forward(moves, transitions, first, scheduled[: quarters + 1], chances, arrears)
    for measure in range(len(sums)):
        for q in range(quarters):
            sums[measure, q] = 0.0
    for state in range(len(chances)):
        for q in range(quarters):
            sums[ACTIVE, q] += chances[state, q + 1]
            by_state[state, q] += weight * chances[state, q + 1]
        for q in range(0 if moves.amortises[state] else quarters):
            sums[BALANCE, q] += arrears[state, q + 1]
    for move in range(len(moves.origins)):
        state, kind = moves.origins[move], moves.destinations[move] - len(chances)
        if kind < 0:  # no exit
            continue
        for q in range(quarters):
            sums[kind, q] += chances[state, q] * probabilities[move, first + q]
        for q in range(0 if moves.amortises[state] else quarters):
            sums[PREPAID_BALANCE + kind, q] += arrears[state, q] * probabilities[move, first + q]
