"""Roll rates: the share of each payment state's loans that move to each state in a month."""

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.partitions import PartitionedPanel
from hazards.status.states import DESTINATIONS, STATES, partitioned_transitions, state_codes

MONTHS_AHEAD = 12
_SIZE = len(DESTINATIONS)


def roll_rates(transitions: pd.DataFrame | PartitionedPanel) -> pd.DataFrame:
    """The monthly moves between payment states, from the result of `build_transitions`.

    Returns `previous`, `state`, the count of `transitions`, and their `share` of the previous
    state's, as a decimal.

    >>> moves = pd.DataFrame({"loan_id": 1, "previous": "current", "state": ["current", "late"]})
    >>> roll_rates(moves)["share"][:3].tolist()
    [0.5, 0.5, 0.0]
    """
    parts = partitioned_transitions(transitions).map(count_moves, ["previous", "state"])
    counts = sum(parts, np.zeros((len(STATES), _SIZE), dtype=np.int64))
    with np.errstate(invalid="ignore"):
        shares = counts / counts.sum(axis=1, keepdims=True)
    index = pd.MultiIndex.from_product([STATES, DESTINATIONS], names=["previous", "state"])
    return pd.DataFrame(
        {"transitions": counts.ravel(), "share": shares.ravel()}, index
    ).reset_index()


def count_moves(rows: pd.DataFrame) -> np.ndarray:
    moves = state_codes(rows["previous"]) * _SIZE + state_codes(rows["state"])
    return np.bincount(moves, minlength=_SIZE**2).reshape(_SIZE, _SIZE)[: len(STATES)]


def monthly_matrix(shares: FloatArray) -> FloatArray:
    """Shares by previous state, made square. Prepaid loans, and states never left, stay put."""
    matrix = np.broadcast_to(np.eye(_SIZE), (*shares.shape[:-2], _SIZE, _SIZE)).copy()
    known = matrix[..., : len(STATES), :]
    known[...] = np.where(np.isnan(shares), known, shares)
    return matrix
