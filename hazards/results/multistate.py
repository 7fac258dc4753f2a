"""A fitted multistate model's states, moves and transition probabilities."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.payment_states import STATE, STATES
from hazards.formulas.design import codes_and_values, level_text
from hazards.results.estimates import MOVES, OMITTED, Estimates

EXITS = ("prepaid", "defaulted")
CONSTANT = "constant"
MOVE_COLUMNS = ["origin", "destination", "transitions", "loans", "share"]
"""Those of `details["moves"]`, which has a row for each move or stay that occurs."""

_NEAREST = {
    "reperforming": ("current",),
    "late_30": ("late_90", "late_180"),
    "late_90": ("late_180", "late_30"),
    "late_180": ("late_90", "late_30"),
}


class Move(NamedTuple):
    """From a live state to another or to one of the `EXITS`, by the fit's `equation`."""

    origin: str
    destination: str
    equation: str


def move_name(origin: str, destination: str) -> str:
    return f"{origin} to {destination}"


def in_order(states: Collection[str]) -> list[str]:
    """The usual states in their order, and then any others, with their numbers in order.

    >>> in_order(["late_120", "late_60", "current"])
    ['current', 'late_60', 'late_120']
    """

    def padded(state: str) -> tuple[str, str]:
        return re.sub(r"\d+", lambda number: number[0].zfill(20), state), state

    others = sorted({*states} - {*STATES}, key=padded)
    return [*(state for state in STATES if state in states), *others]


def states_of(fit: Estimates) -> list[str]:
    """The live states that the fitted loans were in."""
    moves = fit.details[MOVES]
    return in_order({*moves["origin"], *moves["destination"]} - {*EXITS})


def nearest(state: str, known: Collection[str]) -> str | None:
    """The state itself if it is `known`, or else the known one that is most like it."""
    return next((one for one in (state, *_NEAREST.get(state, ())) if one in known), None)


def moves_of(fit: Estimates) -> list[Move]:
    """Every move. A state that no loan was seen to leave takes the nearest one's equations."""
    pairs = fit.details[MOVES][["origin", "destination"]].itertuples(index=False, name=None)
    fitted = [Move(a, b, move_name(a, b)) for a, b in pairs if move_name(a, b) in fit.designs]
    origins = {move.origin for move in fitted}
    return [
        move._replace(origin=state)
        for state in states_of(fit)
        for move in fitted
        if move.origin == nearest(state, origins)
    ]


def left_at_once(fit: Estimates) -> list[str]:
    """The states in which no loan stays. The odds of their moves are against one of those."""
    table = fit.parameters
    bases = {*table["equation"][(table["kind"] == OMITTED) & (table["term"] == CONSTANT)]}
    return [move.origin for move in moves_of(fit) if move.equation in bases]


def state_codes(values: pd.Series, states: Sequence[str]) -> IntArray:
    """Each value's position among the `states`, or -1."""
    codes, distinct = codes_and_values(values)
    places = pd.Index(states).get_indexer([level_text(value) for value in distinct])
    return np.append(places, -1).astype(np.int8)[codes]


def opening_states(fit: Estimates, rows: pd.DataFrame) -> IntArray:
    """The position of each row's `payment_state` among the fit's states, or -1."""
    return state_codes(rows[STATE], states_of(fit))


def transition_probabilities(fit: Estimates, rows: pd.DataFrame, origins: IntArray) -> FloatArray:
    """For complete rows that begin in these states, the chances of where they end.

    The result is (live states and then `EXITS`, rows). It is NaN where the state is -1.
    """
    states, moves, cannot_stay = states_of(fit), moves_of(fit), left_at_once(fit)
    places, estimates = (
        [*states, *EXITS],
        fit.parameters.set_index(["equation", "term"])["estimate"],
    )
    chances = np.full((len(places), len(rows)), np.nan)
    for code in np.unique(origins[origins >= 0]).tolist():
        chosen = origins == code
        own, matrices = rows if chosen.all() else rows[chosen], dict[str, FloatArray]()
        log_odds = np.full((len(places), len(own)), -np.inf)
        log_odds[code] = -np.inf if states[code] in cannot_stay else 0
        for _, destination, equation in (move for move in moves if move.origin == states[code]):
            design = fit.designs[equation]
            if design.formula not in matrices:
                matrices[design.formula] = design.matrix(own)
            constant, *slopes = (estimates[equation, term] for term in (CONSTANT, *design.terms))
            line = log_odds[places.index(destination)]
            np.logaddexp(line, constant + matrices[design.formula] @ np.array(slopes), out=line)
        chances[:, chosen] = special.softmax(log_odds, axis=0)
    return chances
