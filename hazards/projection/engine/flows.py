"""From a batch's transition probabilities to its expected exits, balances and losses."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, kernel
from hazards.covariates.evaluation import Batch, first_row
from hazards.projection.engine.chain import Moves, carry_forward, carry_survivals, clip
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
    (TOTALS, paths, quarters). `others` has the other measures' means over the paths, with shape
    (MEASURES, quarters), and `by_state` the loans in each live state as each quarter ends.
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
        return np.vstack([self.by_path.mean(axis=1), self.others[TOTALS:]])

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


@kernel(fastmath={"contract"})
def add_flows(
    batch: Batch,
    moves: Moves,
    transitions: tuple[FloatArray, FloatArray],
    cltvs: FloatArray,
    opening: FloatArray,
    exposures: Exposures,
    outcomes: Outcomes,
    draw: int,
) -> None:
    """Carry each loan's `opening[loan, state]` forward on each path, and add up what happens.

    In a quarter, a move out of state `s` with probability `p` takes `chances[s] * p` of the loan,
    and so much of its balance. A default loses that balance times the severity and the discount.
    """
    (probabilities, stays), (by_path, others, by_state, results) = transitions, outcomes
    origins, destinations, amortises = moves.origins, moves.destinations, moves.amortises
    lengths, places, values = batch.schedules
    weights, balances, unpaid, severities, slope, rates = exposures
    states, horizon = len(stays), others.shape[1]
    # One loan's measures over all paths, in which balances are arrears alone; and its states.
    own, own_states = np.zeros((MATURED, horizon)), np.empty((states, horizon))
    chances, arrears = np.empty((states, horizon + 1)), np.zeros((states, horizon + 1))
    scheduled, lost = np.empty(horizon + 1), np.empty(horizon)
    own_results, discounts, rate = results[draw], np.empty(horizon), np.nan
    has_late_states, has_exits_only = not amortises.all(), destinations.min() >= states
    for k in range(len(batch.loans)):
        loan = batch.loans[k]
        quarters, place, weight = lengths[loan], max(places[loan], 0), weights[loan]
        severity, payment = severities[loan], (balances[loan] - unpaid[loan]) / values[place]
        if rates[loan] != rate:
            rate = rates[loan]
            _fill_discounts(rate, discounts)
        for q in range(quarters + 1):
            scheduled[q] = payment * values[place + q]
        for measure in range(len(own) if has_late_states else ACTIVE + 1):
            for q in range(quarters):
                own[measure, q] = 0.0
        for q in range(quarters):
            lost[q] = severity * discounts[q]
        for state in range(states):
            chances[state, 0] = opening[loan, state]
            arrears[state, 0] = opening[loan, state] * unpaid[loan]
            for q in range(quarters):
                own_states[state, q] = 0.0
        for path in range(batch.paths):
            first = first_row(batch.starts[k], quarters, path)
            for q in range(quarters if slope != 0 else 0):
                share = clip(severity + slope * cltvs[first + q], 0.0, HIGHEST_SEVERITY)
                lost[q] = share * discounts[q]
            if has_exits_only and not has_late_states:
                carry_survivals(stays, first, quarters, chances)
            else:
                due = scheduled[: quarters + 1]
                carry_forward(moves, transitions, first, due, chances, arrears)
            for state in range(states):
                for q in range(quarters):
                    own_states[state, q] += chances[state, q + 1]
            for move in range(len(origins)):
                state, kind = origins[move], destinations[move] - states
                for q in range(quarters if kind == PREPAID else 0):
                    prepaid = chances[state, q] * probabilities[move, first + q]
                    own[PREPAID, q] += prepaid
                    by_path[PREPAID, path, q] += weight * prepaid
                for q in range(quarters if kind == DEFAULTED else 0):
                    defaulted = chances[state, q] * probabilities[move, first + q]
                    loss = defaulted * scheduled[q] * lost[q]
                    own[DEFAULTED, q] += defaulted
                    own[LOSS, q] += loss
                    by_path[DEFAULTED, path, q] += weight * defaulted
                    by_path[LOSS, path, q] += weight * loss
            if has_late_states:
                losses = by_path[LOSS, path]
                _add_arrears(
                    moves, probabilities, first, arrears, lost[:quarters], weight, own, losses
                )
        each = weight / batch.paths
        for state in range(states):
            for q in range(quarters):
                own[ACTIVE, q] += own_states[state, q]
                by_state[state, q] += each * own_states[state, q]
        for q in range(quarters):
            others[BALANCE, q] += each * own[ACTIVE, q] * scheduled[q + 1]
        for q in range(quarters):
            others[PREPAID_BALANCE, q] += each * own[PREPAID, q] * scheduled[q]
        for q in range(quarters):
            others[DEFAULTED_BALANCE, q] += each * own[DEFAULTED, q] * scheduled[q]
        for measure in range(ACTIVE, MATURED if has_late_states else ACTIVE + 1):
            for q in range(quarters):
                others[measure, q] += each * own[measure, q]
        if quarters < horizon:
            others[MATURED, quarters] += each * own[ACTIVE, quarters - 1] if quarters else weight
        _fill_results(own, scheduled, discounts[:quarters], batch.paths, own_results[loan])


@kernel(fastmath={"contract"})
def _add_arrears(
    moves: Moves,
    probabilities: FloatArray,
    first: int,
    arrears: FloatArray,
    lost: FloatArray,
    weight: float,
    own: FloatArray,
    losses: FloatArray,
) -> None:
    """Add one path's arrears to the loan's `own` balances and losses, and to the path's."""
    origins, destinations, states = moves.origins, moves.destinations, len(arrears)
    for state in range(states):
        for q in range(0 if moves.amortises[state] else len(lost)):
            own[BALANCE, q] += arrears[state, q + 1]
    for move in range(len(origins)):
        state, kind = origins[move], destinations[move] - states
        if moves.amortises[state]:
            continue
        for q in range(len(lost) if kind == PREPAID else 0):
            own[PREPAID_BALANCE, q] += arrears[state, q] * probabilities[move, first + q]
        for q in range(len(lost) if kind == DEFAULTED else 0):
            exposure = arrears[state, q] * probabilities[move, first + q]
            own[DEFAULTED_BALANCE, q] += exposure
            own[LOSS, q] += exposure * lost[q]
            losses[q] += weight * exposure * lost[q]


@kernel(fastmath={"reassoc"})
def _fill_results(
    own: FloatArray, scheduled: FloatArray, discounts: FloatArray, paths: int, results: FloatArray
) -> None:
    """From a loan's sums over the paths, by measure and quarter."""
    prepaid = defaulted = lost = survived = exposure = undiscounted = 0.0
    quarters = len(discounts)
    for q in range(quarters):
        prepaid += own[PREPAID, q]
        defaulted += own[DEFAULTED, q]
        lost += own[LOSS, q]
        exposure += own[DEFAULTED, q] * scheduled[q] + own[DEFAULTED_BALANCE, q]
        undiscounted += own[LOSS, q] / discounts[q]
        survived += own[ACTIVE, q] if q + 1 < own.shape[1] else 0.0
    defaulted_12m, lost_12m = _early_sums(own, min(quarters, YEAR))
    defaulted_9q, lost_9q = _early_sums(own, min(quarters, NINE_QUARTERS))
    life = (paths + survived) / YEAR
    found = (prepaid, defaulted, lost, defaulted_12m, lost_12m, defaulted_9q, lost_9q, life)
    for column, total in enumerate((*found, exposure, undiscounted)):
        results[column] = total / paths


@kernel(forceinline=True)
def _fill_discounts(rate: float, discounts: FloatArray) -> None:
    discount, step = 1.0, 1 / (1 + rate / YEAR)
    for q in range(len(discounts)):
        discount *= step
        discounts[q] = discount


@kernel(forceinline=True)
def _early_sums(own: FloatArray, quarters: int) -> tuple[float, float]:
    defaulted = lost = 0.0
    for q in range(quarters):
        defaulted += own[DEFAULTED, q]
        lost += own[LOSS, q]
    return defaulted, lost
