"""Payment states in a back-test: where each loan starts, and where the book goes from there."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates.payment_states import CURRENT, NEXT_STATE, STATE, STATES, state_columns
from hazards.data.ages import CAUSES
from hazards.data.quarters import quarter_label
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.projection.engine.chain import Chain, Move, expected_moves
from hazards.results.multistate import EXITS, move_name, moves_of, nearest, states_of
from hazards.results.prediction import move_probabilities

SIDES = ("actual", "predicted")
UNKNOWN = "unknown"
_ROWS_AT_ONCE = 100_000  # each has a matrix of transition probabilities


def check_no_later_states(named: Collection[str], own: Collection[str], has_states: bool) -> None:
    """Refuse a model that reads a loan's state in the quarters that it is to predict.

    `named` are the columns that its terms are made from. `own` are the user's own columns and
    series, which come from no history.
    """
    for name in (STATE, NEXT_STATE):
        if name in named and name not in own:
            raise InputError(
                f"The model reads {name}, which is not known beyond the start, so a back-test "
                'would look ahead. Remove it, and let estimator = "multistate" predict the states.'
            )
        if has_states and name in own:
            raise InputError(
                f"{name} is a column or series of your own, which hides the one from the loans' "
                "history. Rename it."
            )


def known_before(histories: pd.Series, ages: IntArray) -> list[str]:
    """Payment histories as they stood before these ages, with forbearance off from there.

    >>> known_before(pd.Series(["cLSSr", "cl"]), np.array([3, 1]))
    ['cLs', 'c']
    """
    pairs = zip(histories.fillna("").tolist(), ages.tolist(), strict=True)
    return [text[: age - 1] + text[age - 1 : age].lower() for text, age in pairs]


def states_along(histories: pd.Series, first_ages: IntArray, quarters: int) -> IntArray:
    """Each loan's state at the start and at each quarter's end: (loans, 1 + quarters).

    A state is its position in `STATES`, or -1 if it is not known.
    """
    ages = (first_ages[:, None] + np.arange(quarters + 1)).ravel()
    rows = np.full(len(histories), quarters + 1)
    found = state_columns(histories, ages, np.zeros_like(ages), rows)[STATE]
    return found.codes.reshape(len(histories), quarters + 1)


def fitted_states(fit: Fit) -> IntArray:
    """For each of `STATES` and then the unknown one: its or the nearest's place in a fit, or -1."""
    known = states_of(fit)
    taken = [nearest(state, known) for state in STATES]
    return np.array([*(known.index(state) if state else -1 for state in taken), -1])


def carry_states(
    fit: Fit, rows: pd.DataFrame, starts: IntArray, opening: IntArray
) -> tuple[FloatArray, FloatArray]:
    """Carry each loan's vector of state probabilities along its rows: `p[t + 1] = p[t] @ P[t]`.

    A loan's rows begin at its place in `starts`, in the fit's state number `opening`. Returns the
    chances of being at risk, prepaying and defaulting in each row, (3, rows), and those of ending
    it in each of `STATES`, (states, rows).
    """
    states = states_of(fit)
    pairs = dict.fromkeys((move.origin, move.destination) for move in moves_of(fit))
    chain = Chain(states, [Move(a, b, move_name(a, b)) for a, b in pairs if a != b], "logit")
    moves = chain.numbered()
    at_risk, ends = np.empty(len(rows)), np.empty((len(states) + len(EXITS), len(rows)))
    cuts = np.searchsorted(starts, np.arange(0, len(rows), _ROWS_AT_ONCE))
    for first, last in pairwise(np.unique([*cuts, len(opening)])):
        piece = slice(starts[first], starts[last])
        own = rows.iloc[piece]
        every = np.ones(len(own), dtype=bool)
        origins = (np.full(len(own), origin) for origin in range(len(states)))
        matrices = np.array([move_probabilities(fit, own, every, origin) for origin in origins])
        entering, _ = expected_moves(
            chain,
            np.eye(len(states))[opening[first:last]],
            matrices[moves.origins, moves.destinations],
            starts[first : last + 1] - starts[first],
        )
        at_risk[piece] = entering.sum(axis=0)
        ends[:, piece] = np.einsum("or,odr->dr", entering, matrices)
    closing = np.zeros((len(STATES), len(rows)))
    closing[[STATES.index(state) for state in states]] = ends[: len(states)]
    return np.vstack([at_risk, ends[len(states) :]]), closing


@dataclass(frozen=True)
class StateCounts:
    """Sums over the projected loans. The states are `STATES`, and then the unknown one.

    `loans` counts them by starting state. The others have the loans' weights. `exits` has shape
    (`SIDES`, at risk and each cause, starting states, quarters). `live` has the loans in each state
    at the start and at each quarter's end: (`SIDES`, states, 1 + quarters).
    """

    loans: IntArray
    exits: FloatArray
    live: FloatArray

    @classmethod
    def of(
        cls, states: IntArray, weight: FloatArray, sides: "Sides", predicted_live: FloatArray
    ) -> Self:
        """`states` are from `states_along`, and a loan that is not projected has no `weight`."""
        is_in = [states == code for code in (*range(len(STATES)), -1)]
        opening = np.array([own[:, 0] for own in is_in]) * weight
        survived = sides.happened[0] & ~sides.happened[1:].any(axis=0)
        actual_live = np.array([weight @ (own[:, 1:] & survived) for own in is_in])
        never_unknown = np.vstack([predicted_live, np.zeros(predicted_live.shape[1])])
        live = [np.column_stack([opening.sum(axis=1), own]) for own in (actual_live, never_unknown)]
        exits = np.array([opening @ side for side in sides])
        return cls(np.count_nonzero(opening, axis=1), exits, np.array(live))

    @classmethod
    def total(cls, parts: Iterable[Self | None]) -> Self | None:
        found = [vars(part).values() for part in parts if part is not None]
        return cls(*(np.sum(own, axis=0) for own in zip(*found, strict=True))) if found else None

    @property
    def has_troubled_loans(self) -> bool:
        """Whether any loan is known to start in another state than current."""
        counts = zip(STATES, self.loans, strict=False)
        return any(count for state, count in counts if state != CURRENT)

    def by_starting_state(self, start: int, quarters: int) -> pd.DataFrame:
        """The cumulative shares of each starting state's loans, for so many quarters."""
        labels, frames = [quarter_label(start + k) for k in range(quarters)], []
        for code in np.flatnonzero(self.loans):
            own = self.exits[:, :, code, :quarters]
            shares = {
                f"{side}_{cause}_cumulative": share
                for side, counts in zip(SIDES, own, strict=True)
                for cause, share in zip(CAUSES, _cumulative_shares(counts), strict=True)
            }
            named = {STATE: (*STATES, UNKNOWN)[code], "quarter": labels}
            counts = {"loans": self.loans[code], "at_risk": own[0, 0]}
            frames.append(pd.DataFrame({**named, **counts, **shares}))
        return pd.concat(frames, ignore_index=True)

    def shares(self, start: int, quarters: int) -> pd.DataFrame:
        """Each state's share of the live loans whose state is known, from the quarter before."""
        known = self.live[:, : len(STATES), : quarters + 1]
        with np.errstate(invalid="ignore"):
            actual, predicted = known / known.sum(axis=1, keepdims=True)
        labels = [quarter_label(start + k) for k in range(-1, quarters)]
        frames = [
            pd.DataFrame({STATE: STATES[code], "quarter": labels}).assign(
                actual_loans=known[0, code],
                actual_share=actual[code],
                predicted_share=predicted[code],
            )
            for code in np.flatnonzero(known.any(axis=(0, 2)))
        ]
        return pd.concat(frames, ignore_index=True)

    def warnings(self, known: Sequence[str]) -> list[str]:
        """On the loans that start in a state that is not `known` to a multistate fit."""
        return [
            f"{count:,} loans start in {state}, which the fit never saw, and are taken to start in "
            f"{nearest(state, known)}."
            for state, count in zip(STATES, self.loans.tolist(), strict=False)
            if count and state not in known
        ]


class Sides(NamedTuple):
    """Being at risk, prepaying and defaulting, by loan and quarter: (3, loans, quarters)."""

    happened: BoolArray
    predicted: FloatArray


def _cumulative_shares(counts: FloatArray) -> FloatArray:
    """From the loans at risk and the exits. They are NaN once the last survivor leaves the data."""
    is_followed = counts[0] > 0
    hazards = counts[1:] / np.where(is_followed, counts[0], 1)
    entering = np.append(1, np.cumprod(1 - hazards.sum(axis=0))[:-1])
    have_all_ended = np.isclose(entering, 0, atol=1e-12)
    return np.where(is_followed | have_all_ended, np.cumsum(entering * hazards, axis=1), np.nan)
