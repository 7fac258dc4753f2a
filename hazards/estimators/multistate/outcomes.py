"""Where each loan-quarter begins and ends: in a payment state, in an exit, or not known.

An exit is always seen, and a state may not be. Leaving out the rows that end in an unknown state
would therefore select on the outcome. They stay, as rows that the loan survived in some state.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, IntArray
from hazards.covariates.payment_states import NEXT_STATE, STATE
from hazards.data.ages import CAUSES
from hazards.data.partitions import Partition, PartitionedPanel, unique
from hazards.data.rows import loan_starts, run_starts
from hazards.errors import InputError, listing
from hazards.formulas.design import codes_and_values, level_text
from hazards.results.multistate import EXITS, in_order, state_codes

MOST_STATES = 12
NO_STATES = (
    f"A multistate model needs each row's {STATE}, and the panel has none. Give the loans' monthly "
    "history (loans.history, an agency's files, or build_panel's history), or add that column to a "
    "ready panel."
)


def with_next_states(panel: PartitionedPanel) -> PartitionedPanel:
    """The panel with `next_payment_state`: its own, or else the state of the loan's next age.

    This comes before any choice of rows, which would hide some of the next ones.
    """
    if STATE not in panel.columns:
        raise InputError(NO_STATES)
    if NEXT_STATE in panel.columns:
        return panel
    partitions = tuple(map(_WithNextStates, panel.partitions))
    return replace(panel, columns=(*panel.columns, NEXT_STATE), partitions=partitions)


@dataclass(frozen=True)
class _WithNextStates:
    partition: Partition

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        if NEXT_STATE not in columns:
            return self.partition.read(columns)
        others = [name for name in columns if name != NEXT_STATE]
        rows = self.partition.read(unique([*others, "loan_id", "age", STATE]))
        states = rows[STATE].astype("category").array
        codes = np.roll(states.codes, -1)
        codes[:-1][np.diff(rows["age"].to_numpy()) != 1] = -1
        codes[loan_starts(rows["loan_id"])[1:] - 1] = -1
        found = {**rows, NEXT_STATE: pd.Categorical.from_codes(codes, dtype=states.dtype)}
        return pd.DataFrame({name: found[name] for name in columns}, rows.index, copy=False)

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def find_moves(panel: PartitionedPanel) -> tuple[list[str], list[tuple[str, str]]]:
    """The live states that the rows begin or end in, and each move's origin and destination."""
    states, pairs = zip(*panel.map(_moves_in, ["event", STATE, NEXT_STATE]), strict=True)
    found, seen = set[str]().union(*states), set[tuple[str, str]]().union(*pairs)
    if len(found) > MOST_STATES:
        raise InputError(
            f"{STATE} has {len(found):,} values, and the limit is {MOST_STATES}. Group them."
        )
    if wrong := sorted(state for state in found if state in (*EXITS, *CAUSES) or " to " in state):
        raise InputError(
            f"{listing(wrong)} cannot be the name of a {STATE}. A loan's exit belongs in event, "
            "with no row after it. If the loan is still live, rename the state."
        )
    if not found:
        raise InputError(f"No row has a {STATE}. Check that the history is of these loans.")
    return in_order(found), [pair for pair in possible_moves(in_order(found)) if pair in seen]


def possible_moves(states: Sequence[str]) -> list[tuple[str, str]]:
    return [(a, b) for a in states for b in (*states, *EXITS) if a != b]


def _moves_in(rows: pd.DataFrame) -> tuple[set[str], set[tuple[str, str]]]:
    (start, starts), (end, ends) = (codes_and_values(rows[name]) for name in (STATE, NEXT_STATE))
    origins = [None, *map(level_text, starts)]
    destinations = [None, *map(level_text, ends), *EXITS]
    event = rows["event"].to_numpy().astype(np.int32)
    outcome = np.where(event > 0, len(ends) + event, end + 1)
    pairs_by_row = pd.Series((start.astype(np.int64) + 1) * len(destinations) + outcome, copy=False)
    codes = pairs_by_row.iloc[run_starts(pairs_by_row)[:-1]].unique()
    places = [divmod(code, len(destinations)) for code in codes.tolist()]
    live = {origins[a] for a, _ in places} | {destinations[b] for _, b in places if b <= len(ends)}
    pairs = [(origins[a], destinations[b]) for a, b in places]
    return (
        {state for state in live if state is not None},
        {(a, b) for a, b in pairs if a is not None and b is not None},
    )


def outcomes_of(rows: pd.DataFrame, states: Sequence[str]) -> IntArray:
    """Each row's position among the `states` and then the `EXITS`, or -1 if it is not known."""
    event = rows["event"].to_numpy().astype(np.int8)
    return np.where(event > 0, len(states) + event - 1, state_codes(rows[NEXT_STATE], states))


def with_onset_as_default(panel: PartitionedPanel, paying: Sequence[str]) -> PartitionedPanel:
    """The rows that begin in one of the `paying` states, where falling late counts as a default."""
    chosen = panel.select(partial(_begins_in, paying), [STATE])
    return replace(chosen, partitions=tuple(_Onsets(one, paying) for one in chosen.partitions))


def _begins_in(states: Sequence[str], rows: pd.DataFrame) -> BoolArray:
    return state_codes(rows[STATE], states) >= 0


@dataclass(frozen=True)
class _Onsets:
    partition: Partition
    paying: Sequence[str]

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        if "event" not in columns:
            return self.partition.read(columns)
        rows = self.partition.read(unique([*columns, NEXT_STATE]))
        falls_late = rows[NEXT_STATE].notna() & (state_codes(rows[NEXT_STATE], self.paying) < 0)
        event = rows["event"].mask(falls_late & (rows["event"] == 0), 2)
        return rows[list(columns)].assign(event=event)

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None
