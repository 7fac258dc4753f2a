"""A panel's rows, which lie loan after loan and age after age, and their sampling weights.

A sampling weight is the number of loans of the whole book that a loan stands for.
"""

import zlib
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.errors import InputError, suggestion


def require_columns(names: Iterable[str], available: Iterable[str], wanted_by: str) -> None:
    """Refuse a name that is not a column, and suggest the nearest."""
    known = list(available)
    for name in names:
        if name not in known:
            raise InputError(
                f"{wanted_by} names {name}, which is no column. {suggestion(name, known)}"
            )


def in_loan_order(panel: pd.DataFrame) -> tuple[pd.DataFrame, IntArray]:
    """A user's panel, checked, with each loan's rows together by age; and its `loan_starts`."""
    require_columns(("loan_id", "age", "event"), panel.columns, "A panel")
    if panel.empty:
        raise InputError("The panel has no rows.")
    age, event = _whole_numbers(panel, "age", 30_000), _whole_numbers(panel, "event", 2)
    starts = loan_starts(panel["loan_id"])
    ids = panel["loan_id"].array[starts[:-1]]
    if ids.isna().any():
        raise InputError("Some rows of the panel have no loan_id. Give every row one.")
    if len(ids.unique()) < len(ids) or _first_out_of_order(starts, age, event) >= 0:
        order = np.lexsort((age, pd.factorize(panel["loan_id"])[0]))
        panel, age, event = panel.iloc[order], age[order], event[order]
        starts = loan_starts(panel["loan_id"])
        row = _first_out_of_order(starts, age, event)
        if row >= 0:
            raise InputError(
                f"Loan {panel['loan_id'].iloc[row]} has two rows at age {age[row]}, or a row "
                "after its event. Give each loan one row per age, with any event on the last."
            )
    return panel, starts


def loan_starts(loan_ids: pd.Series) -> IntArray:
    """The first row of each loan, and then the number of rows."""
    return run_starts(loan_ids)


def run_starts(column: pd.Series) -> IntArray:
    """The first row of each run of equal values, and then the number of rows.

    >>> run_starts(pd.Series(["a", "a", "b", "a"])).tolist()
    [0, 2, 3, 4]
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.array.codes
    else:
        values = (
            column.to_numpy() if isinstance(column.dtype, np.dtype) else pd.factorize(column)[0]
        )
    opens = np.ones(len(values) + 1, dtype=bool)
    opens[1:-1] = values[1:] != values[:-1]
    return np.flatnonzero(opens)


def gaps_in(column: pd.Series) -> BoolArray | None:
    """Which values are missing, or None if none is. A column's least value tells that soonest."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        has_gaps = column.array.codes.min(initial=0) < 0
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "iubf":
        has_gaps = column.dtype.kind == "f" and np.isnan(column.to_numpy().min(initial=0))
    else:
        has_gaps = column.hasnans
    return column.isna().to_numpy() if has_gaps else None


def last_rows(panel: pd.DataFrame) -> pd.DataFrame:
    """Each loan's last row, with its id as text."""
    rows = panel.iloc[loan_starts(panel["loan_id"])[1:] - 1]
    return rows.assign(loan_id=_as_text(rows["loan_id"]))


def complete_rows(
    panel: pd.DataFrame, columns: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, int]]:
    """The rows that have every column, and the loans with no such row, by what they lack."""
    gaps = {name: gap for name in columns if (gap := gaps_in(panel[name])) is not None}
    if not gaps:
        return panel, {}
    starts = loan_starts(panel["loan_id"])[:-1]
    complete, loans, left_out = np.ones(len(panel), dtype=bool), len(starts), {}
    for name, gap in gaps.items():
        complete &= ~gap
        remaining = int(np.logical_or.reduceat(complete, starts).sum())
        if remaining < loans:
            left_out[f"lacks {name}"], loans = loans - remaining, remaining
    return panel[complete], left_out


def has_values(columns: Sequence[str], rows: pd.DataFrame) -> BoolArray:
    """Which rows have every column."""
    return rows[list(columns)].notna().all(axis=1).to_numpy()


def with_unobserved_ages(age: IntArray, starts: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Every age of each loan from 1 to its last, whether it has a row or not.

    Returns each age, the row that stands for it, and the place of each row among them. The row
    before a gap stands for the gap, and a loan's first row for the ages before its entry.

    >>> [each.tolist() for each in with_unobserved_ages(np.array([2, 3, 5]), np.array([0, 3]))]
    [[1, 2, 3, 4, 5], [0, 0, 1, 1, 2], [1, 2, 4]]
    """
    age, lengths = age.astype(np.int64), np.diff(starts)
    youngest = np.minimum(age[starts[:-1]], 1)
    spans = age[starts[1:] - 1] - youngest + 1
    firsts = np.cumsum(spans) - spans
    places = np.repeat(firsts - youngest, lengths) + age
    source = np.zeros(spans.sum(), dtype=np.int64)
    source[firsts], source[places] = starts[:-1], np.arange(len(age))
    every_age = np.arange(len(source)) - np.repeat(firsts - youngest, spans)
    return every_age, np.maximum.accumulate(source), places


def loan_draws(loan_ids: pd.Series, seed: int, purpose: str) -> FloatArray:
    """A uniform draw for each loan that depends only on its id, the seed and the purpose."""
    key = np.random.SeedSequence([seed, zlib.crc32(purpose.encode())]).generate_state(1, np.uint64)
    hashes = pd.util.hash_array(
        _as_text(loan_ids), hash_key=f"{int(key[0]):016x}", categorize=False
    )
    return (hashes >> np.uint64(11)) / 2.0**53


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Rows of several partitions. Ordered categories keep their order; others become text."""
    plain = []
    for frame in [frame for frame in frames if len(frame)] or frames[:1]:
        unordered = [
            name
            for name, dtype in frame.dtypes.items()
            if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered
        ]
        plain.append(frame.astype(dict.fromkeys(unordered, object)))
    return pd.concat(plain, ignore_index=True)


def _as_text(loan_ids: pd.Series) -> np.ndarray:
    ids = loan_ids.to_numpy(dtype=object)
    if loan_ids.dtype.kind in "iu":
        return np.array(list(map(str, ids)), dtype=object)
    return ids if pd.api.types.infer_dtype(ids) == "string" else ids.astype(str).astype(object)


def _whole_numbers(panel: pd.DataFrame, column: str, most: int) -> IntArray:
    values = panel[column].to_numpy()
    whole = values.dtype.kind in "iub" or (values.dtype.kind == "f" and not np.any(values % 1))
    if not whole or values.min() < 0 or values.max() > most:
        raise InputError(f"The panel's {column} must be a whole number from 0 to {most:,}.")
    return values.astype(np.int16)


def _first_out_of_order(starts: IntArray, age: IntArray, event: IntArray) -> int:
    """The first row that is no older than its loan's row before, or follows an event; or -1."""
    is_wrong = np.append(False, (age[1:] <= age[:-1]) | (event[:-1] != 0))
    is_wrong[starts[:-1]] = False
    return int(is_wrong.argmax()) if is_wrong.any() else -1


def weights_of(rows: pd.DataFrame, column: str | None) -> FloatArray:
    """Each loan's or panel row's weight: 1 without a `column`, and NaN where it is missing."""
    if column is None:
        return np.ones(len(rows))
    require_columns([column], rows.columns, "weights")
    if not pd.api.types.is_numeric_dtype(rows[column]):
        raise InputError(f"The weights, {column}, are text. Name a column of numbers.")
    weights = rows[column].to_numpy(dtype=float)
    wrong = (weights <= 0) | np.isinf(weights)
    if wrong.any():
        first = wrong.argmax()
        raise InputError(
            f"Loan {rows['loan_id'].iloc[first]} has the weight {weights[first]:g} in {column}. "
            "Give each loan one weight above 0."
        )
    return weights


def loan_weights(column: str | None, rows: pd.DataFrame, starts: IntArray) -> FloatArray:
    """Each loan's weight, from a panel's complete rows and their `loan_starts`."""
    if column is None:
        return np.ones(len(starts) - 1)
    if not pd.api.types.is_numeric_dtype(rows[column]):
        raise InputError(f"The weights, {column}, are text. Name a column of numbers.")
    by_row = rows[column].to_numpy(dtype=float)
    weight = by_row[starts[:-1]]
    wrong = (by_row != np.repeat(weight, np.diff(starts))) | (by_row <= 0) | np.isinf(by_row)
    if wrong.any():
        raise InputError(
            f"Loan {rows['loan_id'].iloc[wrong.argmax()]} has the weight "
            f"{by_row[wrong.argmax()]:g} in {column}. Give each loan one weight above 0."
        )
    return weight
