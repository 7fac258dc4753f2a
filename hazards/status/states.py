"""The payment states, and a table of moves between them as estimators read it."""

import numpy as np
import pandas as pd

from hazards.arrays import IntArray
from hazards.errors import InputError, listing
from hazards.panel.partitions import FramePartition, PartitionedPanel, cut_between_loans
from hazards.panel.rows import loan_starts, require_columns
from hazards.workers import Workers

STATES = ("current", "late", "serious", "foreclosure")
"""No missed payment; one or two; three or more; foreclosure, bankruptcy or REO."""

PREPAID = "prepaid"
DESTINATIONS = (*STATES, PREPAID)


def state_codes(states: pd.Series) -> IntArray:
    """Each state's position in `DESTINATIONS`."""
    levels = states.astype("category").array
    codes = np.append(pd.Index(DESTINATIONS).get_indexer(levels.categories), -1)[levels.codes]
    if np.any(codes < 0):
        unknown = listing(states[codes < 0].unique())
        raise InputError(f"{states.name} is {unknown}. Use {listing(DESTINATIONS)}.")
    return codes.astype(np.int8)


def partitioned_transitions(transitions: pd.DataFrame | PartitionedPanel) -> PartitionedPanel:
    """A user's frame, with each loan's rows together. A partitioned one is returned as it is."""
    if isinstance(transitions, PartitionedPanel):
        return transitions
    require_columns(("loan_id", "previous", "state"), transitions.columns, "A transition")
    if transitions.empty:
        raise InputError("There are no transitions.")
    starts = loan_starts(transitions["loan_id"])
    if not transitions["loan_id"].iloc[starts[:-1]].is_unique:
        order = np.argsort(pd.factorize(transitions["loan_id"])[0], kind="stable")
        transitions = transitions.iloc[order]
        starts = loan_starts(transitions["loan_id"])
    frames = (FramePartition(rows, None) for rows in cut_between_loans(transitions, starts))
    return PartitionedPanel(tuple(transitions.columns), tuple(frames), len(transitions), Workers())
