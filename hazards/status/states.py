"""The payment states, a table of moves between them, and its roll rates."""

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Workers
from hazards.data.arguments import check_frame
from hazards.data.partitions import FramePartition, PartitionedPanel, cut_between_loans
from hazards.data.rows import loan_starts, require_columns
from hazards.errors import InputError, listing

STATES = ("current", "late", "serious", "foreclosure")
"""No missed payment; one or two; three or more; foreclosure, bankruptcy or REO."""

PREPAID = "prepaid"
DESTINATIONS = (*STATES, PREPAID)
MONTHS_AHEAD = 12
_SIZE = len(DESTINATIONS)


def state_codes(states: pd.Series) -> IntArray:
    """Each state's position in `DESTINATIONS`."""
    levels = states.astype("category").array
    codes = np.append(pd.Index(DESTINATIONS).get_indexer(levels.categories), -1)[levels.codes]
    if np.any(codes < 0):
        unknown = listing(states[codes < 0].unique())
        raise InputError(f"{states.name} is {unknown}. Use {listing(DESTINATIONS)}.")
    return codes.astype(np.int8)


def month_order(months: pd.Series) -> FloatArray:
    """A number that rises with time, from numbers, dates or their text; NaN where it is neither.

    >>> month_order(pd.Series(["2010-12", "2010-9", "2011-01"])).argsort().tolist()
    [1, 0, 2]
    """
    codes, values = pd.factorize(months)
    texts = pd.Series(np.asarray(values, dtype=object)).astype(str)
    numbers = pd.to_numeric(texts, errors="coerce").astype(float)
    if numbers.isna().any():
        dates = pd.to_datetime(texts, errors="coerce", format="mixed", utc=True)
        numbers = 12 * dates.dt.year + dates.dt.month
    return np.append(numbers.to_numpy(dtype=float), np.nan)[codes]


def partitioned_transitions(transitions: pd.DataFrame | PartitionedPanel) -> PartitionedPanel:
    """A user's frame, loan after loan and by any `month`. A partitioned one is left as it is."""
    if isinstance(transitions, PartitionedPanel):
        return transitions
    transitions = check_frame("transitions", transitions)
    require_columns(("loan_id", "previous", "state"), transitions.columns, "A transition")
    if transitions.empty:
        raise InputError("There are no transitions.")
    loan = pd.factorize(transitions["loan_id"])[0]
    if np.any(loan < 0):
        raise InputError("Some transitions have no loan_id. Give every row one.")
    month = month_order(transitions["month"]) if "month" in transitions else np.zeros(len(loan))
    if np.any((np.diff(loan) < 0) | ((np.diff(loan) == 0) & ~(np.diff(month) >= 0))):
        transitions = transitions.iloc[np.lexsort((month, loan))]
    starts = loan_starts(transitions["loan_id"])
    frames = (FramePartition(rows, None) for rows in cut_between_loans(transitions, starts))
    return PartitionedPanel(tuple(transitions.columns), tuple(frames), len(transitions), Workers())


def roll_rates(transitions: pd.DataFrame | PartitionedPanel) -> pd.DataFrame:
    """Count the monthly moves between payment states, and give each one's share.

    Parameters
    ----------
    transitions : DataFrame
        The result of `build_transitions`, or any frame with `loan_id`, `previous` and `state`.

    Returns
    -------
    DataFrame
        A row for each pair of states: `previous`, `state`, the count of `transitions`, and their
        `share` of all from that previous state, as a decimal. The share is NaN if there are none.

    Examples
    --------
    >>> moves = pd.DataFrame({"loan_id": 1, "previous": "current", "state": ["current", "late"]})
    >>> roll_rates(moves).head(3)
      previous    state  transitions  share
    0  current  current            1    0.5
    1  current     late            1    0.5
    2  current  serious            0    0.0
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
