"""A model as a Markov chain: live states, moves between them or to an exit, and probabilities.

Prepayment and default are absorbing. A hazard model has one live state, or one for each latent
class of borrower, and two moves from each.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
from hazards.compute.special import fast_exp
from hazards.compute.vectors import lane_zeros
from hazards.covariates.evaluation import row_kernel, row_step
from hazards.covariates.payment_states import LATE
from hazards.data.ages import CAUSES
from hazards.results.estimates import Estimates
from hazards.results.multistate import EXITS, Move, left_at_once, moves_of, states_of
from hazards.results.prediction import type_rows

Link = Literal["hazard", "probability", "logit"]
"""How the exponentials `h` of a state's equations, with sum `t`, give its moves' probabilities:
`h / t * (1 - exp(-t))`, `h / max(t, 1)` or `h / (1 + t)`."""
_HAZARD, _PROBABILITY, _LOGIT = range(3)
_LINKS = {"hazard": _HAZARD, "probability": _PROBABILITY, "logit": _LOGIT}
_WIDEST_LOG_HAZARD = 300.0
_SERIES_LIMIT = 0.4
_PIECE = 512  # rows that stay in the nearest cache from one loop to the next


class Moves(NamedTuple):
    """A `Chain` for the kernels. States are numbered with the live ones first, then the `EXITS`.

    `arrivals` lists the moves into each live state in turn, each with its origin, and
    `arrival_ends` says where each state's end.
    """

    origins: IntArray
    destinations: IntArray
    equations: IntArray
    amortises: BoolArray
    odds_of_staying: FloatArray
    link: int
    arrivals: IntArray
    arrival_ends: IntArray


class Transitions(NamedTuple):
    """The `probabilities` by move and row, and the chances that a loan `stays`, by state and row.

    `ratios` is working space for `fill_probabilities`.
    """

    probabilities: FloatArray
    stays: FloatArray
    ratios: FloatArray

    @classmethod
    def empty(cls, moves: Moves, rows: int) -> "Transitions":
        probabilities, stays = (
            lane_zeros(len(own), rows) for own in (moves.origins, moves.amortises)
        )
        return cls(probabilities, stays, lane_zeros(1, _PIECE)[0])


@dataclass(frozen=True)
class Chain:
    """A loan that makes no move stays in its state. In the `late` states it pays nothing.

    Under the logit link, every loan leaves a `passing` state in the next quarter.
    """

    states: Sequence[str]
    moves: Sequence[Move]
    link: Link = "hazard"
    late: Sequence[str] = ()
    passing: Sequence[str] = ()

    @classmethod
    def of_two_exits(cls, classes: int = 1, link: Link = "hazard") -> "Chain":
        states = [f"type {number}" for number in range(1, classes + 1)]
        exits = list(zip(EXITS, CAUSES, strict=True))
        return cls(states, [Move(state, *one) for state in states for one in exits], link)

    @classmethod
    def of(cls, fit: Estimates) -> "Chain":
        """The published SPE's hazards are themselves the probabilities."""
        if fit.has_states:
            return cls(states_of(fit), moves_of(fit), "logit", LATE, left_at_once(fit))
        classes = max(len(type_rows(fit)[0]), 1)
        links: dict[str, Link] = {"spe": "probability", "logit": "logit"}
        return cls.of_two_exits(classes, links.get(fit.estimator, "hazard"))

    @property
    def equations(self) -> list[str]:
        return list(dict.fromkeys(move.equation for move in self.moves))

    @property
    def has_two_exits_only(self) -> bool:
        """Whether each state pays as due, and its only moves are to the `EXITS`, in their order."""
        moves = [(move.origin, move.destination) for move in self.moves]
        return moves == list(product(self.states, EXITS)) and not {*self.late} & {*self.states}

    def numbered(self) -> Moves:
        places = [*self.states, *EXITS]
        origins = np.array([places.index(move.origin) for move in self.moves])
        destinations = np.array([places.index(move.destination) for move in self.moves])
        order = np.argsort(destinations, kind="stable")
        ends = np.bincount(destinations, minlength=len(places)).cumsum()
        return Moves(
            origins=origins,
            destinations=destinations,
            equations=np.array([self.equations.index(move.equation) for move in self.moves]),
            amortises=np.array([state not in self.late for state in self.states]),
            odds_of_staying=np.array([float(state not in self.passing) for state in self.states]),
            link=_LINKS[self.link],
            # An unsigned index needs no test for a negative one.
            arrivals=np.column_stack([order, origins[order]]).astype(np.uint64),
            arrival_ends=ends.astype(np.uint64),
        )


def expected_moves(
    chain: Chain, opening: FloatArray, probabilities: FloatArray, starts: IntArray
) -> tuple[FloatArray, FloatArray]:
    """The chance of being in each state as each row begins, and that of making each move in it.

    `opening` has shape (loans, states), and `probabilities` (moves, rows). Each loan's rows begin
    at its place in `starts`, which ends with the number of rows. The results have shapes
    (states, rows) and (moves, rows).
    """
    moves = chain.numbered()
    stays = np.ones((len(chain.states), probabilities.shape[1]))
    np.subtract.at(stays, moves.origins, probabilities)
    entering = np.empty_like(stays)
    transitions = Transitions(np.ascontiguousarray(probabilities), stays, np.empty(0))
    _carry_each(moves, opening, transitions, starts, entering)
    return entering, entering[moves.origins] * probabilities


@row_kernel
def fill_probabilities(
    moves: Moves, scores: FloatArray, scales: FloatArray, rows: int, transitions: Transitions
) -> None:
    """Set the `transitions` of so many rows from `scores[equation, row]`.

    `scales` multiply each move's exponential. A score that is NaN or +inf makes the chances NaN.
    """
    (probabilities, stays, ratios), origins = transitions, moves.origins
    totals = stays  # of a state's exponentials, until its chances take their place
    for start in range(0, rows, _PIECE):
        first, count = max(start, 0), min(_PIECE, rows - start)
        for state in range(len(stays)):
            for k in range(count):
                totals[state, first + k] = 0.0
            for move in range(len(origins)):
                line, scale = moves.equations[move], scales[move]
                for k in range(count if origins[move] == state else 0):
                    score = scores[line, first + k]
                    hazard = scale * fast_exp(clip(score, -math.inf, _WIDEST_LOG_HAZARD))
                    hazard = hazard if score < math.inf else math.nan
                    probabilities[move, first + k] = hazard
                    totals[state, first + k] += hazard
            staying = moves.odds_of_staying[state]
            _fill_ratios(totals[state, first : first + count], moves.link, staying, ratios)
            for move in range(len(origins)):
                for k in range(count if origins[move] == state else 0):
                    probabilities[move, first + k] *= ratios[k]
            for k in range(count):
                stays[state, first + k] = clip(1 - totals[state, first + k] * ratios[k], 0.0, 1.0)


@row_kernel
def carry_forward(
    moves: Moves,
    transitions: Transitions,
    first: int,
    scheduled: FloatArray,
    chances: FloatArray,
    arrears: FloatArray,
) -> None:
    """One loan on one path: `chances[:, q + 1] = chances[:, q] @ P[first + q]`, for live states.

    `arrears[state, q]` is the balance beyond the `scheduled` one, times the state's chance. A
    quarter that ends in a late state repays no principal, and a loan that pays again has caught up.
    Both arrays have shape (states, quarters + 1 or more), and their first columns are given.
    """
    (probabilities, stays, _), arrivals, ends = transitions, moves.arrivals, moves.arrival_ends
    for q in range(np.uint64(len(scheduled) - 1)):
        row, later, start = np.uint64(first) + q, q + np.uint64(1), np.uint64(0)
        for state in range(np.uint64(len(stays))):
            chance = chances[state, q] * stays[state, row]
            unpaid = arrears[state, q] * stays[state, row]
            for k in range(start, ends[state]):
                probability, origin = probabilities[arrivals[k, 0], row], arrivals[k, 1]
                chance += chances[origin, q] * probability
                unpaid += arrears[origin, q] * probability
            unpaid += chance * (scheduled[q] - scheduled[later])
            chances[state, later], start = chance, ends[state]
            arrears[state, later] = 0.0 if moves.amortises[state] else unpaid


@kernel(forceinline=True)
def clip(value: float, low: float, high: float) -> float:
    """Unlike `min` and `max`, this keeps NaN."""
    raised = low if low > value else value
    return high if high < raised else raised


@kernel()
def _carry_each(
    moves: Moves,
    opening: FloatArray,
    transitions: Transitions,
    starts: IntArray,
    entering: FloatArray,
) -> None:
    stays = transitions.stays
    chances = np.empty((len(stays), stays.shape[1] + 1))
    arrears, no_balances = np.zeros(chances.shape), np.zeros(chances.shape[1])
    for loan in range(len(opening)):
        first, quarters = starts[loan], starts[loan + 1] - starts[loan]
        for state in range(len(stays)):
            chances[state, 0] = opening[loan, state]
        scheduled = no_balances[: quarters + 1]
        carry_forward(moves, transitions, first, scheduled, chances, arrears)
        for state in range(len(stays)):
            for q in range(quarters):
                entering[state, first + q] = chances[state, q]


@row_step
def _fill_ratios(totals: FloatArray, link: int, staying: float, out: FloatArray) -> None:
    """The probability of any move, over `totals`. For most hazards a short series is exact."""
    if link != _HAZARD:
        for row in range(len(totals)):
            t = totals[row]
            out[row] = 1 / (staying + t if link == _LOGIT else clip(t, 1.0, math.inf))
        return
    large = 0
    for row in range(len(totals)):
        t = totals[row]
        square = t * t
        odd = 1 / 40320 + square * (1 / 3628800 + square * (1 / 479001600))
        odd = 1 / 2 + square * (1 / 24 + square * (1 / 720 + square * odd))
        even = 1 / 362880 + square * (1 / 39916800 + square * (1 / 6227020800))
        even = 1 + square * (1 / 6 + square * (1 / 120 + square * (1 / 5040 + square * even)))
        out[row] = even - t * odd
        large += t > _SERIES_LIMIT
    for row in range(len(totals) if large else 0):
        t = totals[row]
        exact = (1 - fast_exp(-t)) / t
        out[row] = exact if t > _SERIES_LIMIT else out[row]
