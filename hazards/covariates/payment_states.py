"""Each loan's payment state at the end of every quarter, from its monthly records.

As in a credit report, a loan's states are one string, its payment history, with a letter for each
age. So they travel with the loan table, and any of a loan's quarters can be looked up.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, IntArray
from hazards.data.ages import RiskWindows
from hazards.data.quarters import month_of, quarter_of

STATES = ("current", "reperforming", "late_30", "late_90", "late_180")
"""No missed payment; none, after three or more or a modification; one or two; three to five; six or
more, or foreclosure or REO."""
CURRENT, REPERFORMING, *LATE = STATES
STATE, NEXT_STATE, FORBEARANCE = COLUMNS = ("payment_state", "next_payment_state", "forbearance")
"""A row's state as its quarter begins and as it ends, and whether it begins in forbearance."""
HISTORY = "_payment_history"
"""The loan table's column. A capital marks forbearance, and `?` a state that is not known."""

_LETTERS = np.frombuffer(b"crlsf?CRLSF?", dtype=np.uint8).reshape(2, -1)
_FEWEST_MISSED = (1, 3, 6)
_UNKNOWN = -1
_STATE_OF_LETTER = np.full(256, _UNKNOWN, dtype=np.int8)
_STATE_OF_LETTER[_LETTERS[:, :_UNKNOWN]] = np.arange(len(STATES))


def payment_histories(loans: pd.DataFrame, records: pd.DataFrame | None) -> pd.Series:
    """Each loan's `HISTORY`, from age 0 to its `end_date`.

    `records` are sorted by `loan`, a position in `loans`, and by `month`, a number. They have
    `delinquency` in missed payments, negative if unknown, and may have `balance`, `modified` and
    `forbearance`. A quarter's state is that of its last month, or of the month in which the loan's
    data end. A loan is current when it is made. No other state is ever filled in.
    """
    windows = RiskWindows.of(loans)
    lengths = np.maximum(windows.end_quarter - windows.origination, 0) + 1
    starts = np.append(0, lengths.cumsum())
    letters = np.full(starts[-1], _LETTERS[0, _UNKNOWN])
    letters[starts[:-1]] = _LETTERS[0, 0]
    if records is not None and len(records):
        loan, month = records["loan"].to_numpy(), records["month"].to_numpy()
        ends = np.flatnonzero((month % 3 == 2) | (month == month_of(loans["end_date"])[loan]))
        states, loan = _states(records)[ends], loan[ends]
        age = month[ends] // 3 - windows.origination[loan]
        # An exit in the origination quarter counts at age 1, which its own record must not open.
        is_early_exit = (lengths == 1) & (windows.event > 0)
        used = (states != _UNKNOWN) & (age >= 0) & (age < lengths[loan]) & ~is_early_exit[loan]
        found = _LETTERS[_flags(records, FORBEARANCE)[ends].astype(np.int8), states]
        letters[(starts[loan] + age)[used]] = found[used]
    text, bounds = letters.tobytes().decode(), starts.tolist()
    histories = [text[start:end] for start, end in pairwise(bounds)]
    return pd.Series(histories, index=loans.index, name=HISTORY, dtype=object)


def histories_through(loans: pd.DataFrame, quarter: int) -> pd.Series:
    """The loans' `HISTORY` as it stood at the end of a quarter."""
    lengths = np.maximum(quarter - quarter_of(loans["origination_date"]) + 1, 0).tolist()
    texts = [text[:n] for text, n in zip(loans[HISTORY].fillna(""), lengths, strict=True)]
    return pd.Series(texts, index=loans.index, name=HISTORY, dtype=object)


def state_of(missed_payments: np.ndarray) -> IntArray:
    """The position in `STATES` of a loan that was never 90 days late nor modified, or -1.

    >>> state_of(np.array([0, 1, 2, 3, 5, 6, 1000, -1])).tolist()
    [0, 2, 2, 3, 3, 4, 4, -1]
    """
    bands = sum((missed_payments >= fewest for fewest in _FEWEST_MISSED), np.int8(0))
    return np.where(missed_payments >= 0, bands + (bands > 0), _UNKNOWN).astype(np.int8)


def _states(records: pd.DataFrame) -> IntArray:
    missed = records["delinquency"].to_numpy()
    states = state_of(missed)
    marks = 2 * records["loan"].to_numpy().astype(np.int64)
    is_marked = (missed >= _FEWEST_MISSED[1]) | _flags(records, "modified")
    was_marked = np.maximum.accumulate(marks + is_marked) > marks
    states[(states == STATES.index(CURRENT)) & was_marked] = STATES.index(REPERFORMING)
    if "balance" in records:  # a closing record may show no arrears, whatever they were
        states[records["balance"].to_numpy() == 0] = _UNKNOWN
    return states


def _flags(records: pd.DataFrame, name: str) -> BoolArray:
    return records[name].to_numpy(bool) if name in records else np.zeros(len(records), dtype=bool)


def _letters_at(histories: pd.Series, ages: IntArray, rows: IntArray | int = 1) -> np.ndarray:
    """The letter at each of `ages`, of which each loan has so many `rows`."""
    texts = histories.fillna("").tolist()
    lengths = np.fromiter(map(len, texts), np.int64, len(texts))
    letters = np.frombuffer("".join([*texts, "?"]).encode(), dtype=np.uint8)
    is_known = (ages >= 0) & (ages < np.repeat(lengths, rows))
    return letters[np.where(is_known, np.repeat(lengths.cumsum() - lengths, rows) + ages, -1)]


def state_columns(
    histories: pd.Series, ages: IntArray, events: IntArray, rows: IntArray
) -> dict[str, Any]:
    """The `COLUMNS` of a panel's rows, of which each loan has so many `rows`."""
    opening, closing = (_letters_at(histories, ages + step, rows) for step in (-1, 0))
    codes = _STATE_OF_LETTER[opening], np.where(events > 0, _UNKNOWN, _STATE_OF_LETTER[closing])
    states = (pd.Categorical.from_codes(own, STATES, ordered=True) for own in codes)
    return dict(zip(COLUMNS, (*states, _is_capital(opening).astype(np.int8)), strict=True))


def last_states(histories: pd.Series) -> tuple[IntArray, BoolArray, IntArray]:
    """Each loan's last state, or -1; whether it is in forbearance; its late quarters in a row."""
    texts = histories.fillna("").tolist()
    last = np.frombuffer("".join(text[-1:] or "?" for text in texts).encode(), dtype=np.uint8)
    late = _LETTERS[:, STATES.index(LATE[0]) : _UNKNOWN].tobytes().decode()
    spells = np.fromiter((len(text) - len(text.rstrip(late)) for text in texts), int, len(texts))
    return _STATE_OF_LETTER[last], _is_capital(last), spells


def _is_capital(letters: np.ndarray) -> BoolArray:
    return (letters >= ord("A")) & (letters <= ord("Z"))
