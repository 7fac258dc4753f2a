"""Start-stop rows, each of which covers the ages after its start up to its `age`.

This is the counting-process form of R's `Surv(start, stop, event)` and Stata's `_t0` and `_t`.
Every frame here is sorted by loan and age.
"""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, suggestion
from pipelines.readers.names import name_key
from pipelines.readers.panel.rows import MONTH_NUMBER, MONTHS_IN
from pipelines.study.panel import NewRows, ReadyPanel

START_NAMES = ("start", "tstart", "t0", "time0", "startage", "agestart", "starttime", "timestart")
_MEANING = (
    "A row's start is the loan's age before its first period, so that start 0 and age 3 cover "
    "the ages 1, 2 and 3. Correct the rows, or panel.start."
)


def stated_start(spec: ReadyPanel, numbers: Collection[str]) -> str | None:
    """The column of numbers that `panel.start` names, by its heading or by our name for it."""
    if not spec.start:
        return None
    for name in numbers:
        if name_key(spec.start) in (name_key(name), name_key(spec.columns.get(name, name))):
            return name
    if isinstance(spec, NewRows):
        return None
    raise InputError(
        f"panel.start names {spec.start}, which is no further column of numbers in the panel. "
        f"{suggestion(spec.start, numbers)}"
    )


def start_evidence(rows: pd.DataFrame, name: str) -> dict[str, int]:
    """The rows that a column cannot start, that it joins to the row before, and that it widens."""
    start, age = rows[name].to_numpy(float), rows["age"].to_numpy()
    impossible = np.logical_or.reduce(list(_faults(rows, start).values()))
    return {
        "impossible": int(impossible.sum()),
        "joined": int(np.sum(start == _previous_ages(rows))),
        "widened": int(np.sum(age - start > 1)),
    }


def gaps_closed(rows: pd.DataFrame) -> dict[str, int]:
    """For each column of numbers, the rows after a gap on which it holds the previous row's age."""
    previous = _previous_ages(rows)
    after_gap = rows["age"].to_numpy() - previous > 1
    numbers = rows[after_gap].select_dtypes("float")
    return {name: int(np.sum(numbers[name] == previous[after_gap])) for name in numbers}


def expand_spells(
    rows: pd.DataFrame, name: str, period: str, subject: Callable[[int], str]
) -> pd.DataFrame:
    """A row for each period, with any event on a spell's last. `subject` words a row's place."""
    start, age = rows[name].to_numpy(float), rows["age"].to_numpy()
    for cause, faulty in _faults(rows, start).items():
        if faulty.any():
            row = int(np.argmax(faulty))
            shown = "blank" if np.isnan(start[row]) else f"{start[row]:g}"
            raise InputError(
                f"{subject(row)} has age {age[row]} and {name} {shown}, which {cause}.\n{_MEANING}"
            )
    lengths = (age - start).astype(np.int64)
    spell = np.repeat(np.arange(len(rows)), lengths)
    periods_left = np.cumsum(lengths)[spell] - 1 - np.arange(len(spell))
    periods = rows.take(spell).reset_index(drop=True)
    periods["age"] = (age[spell] - periods_left).astype(age.dtype)
    periods.loc[periods_left > 0, "event"] = 0
    if MONTH_NUMBER in rows:
        _check_dates(rows, lengths, period, subject)
        quarters = (periods[MONTH_NUMBER] - periods_left * MONTHS_IN[period]) // 3
        labels = {quarter: quarter_label(int(quarter)) for quarter in quarters.dropna().unique()}
        dated = quarters.map(labels).where(periods_left > 0, periods["quarter"].astype(object))
        periods["quarter"] = dated.astype("category")
    return periods


def _check_dates(
    rows: pd.DataFrame, lengths: np.ndarray, period: str, subject: Callable[[int], str]
) -> None:
    """A spell's earlier periods are dated back from its last, so that is the one to be dated."""
    months = rows[MONTH_NUMBER].to_numpy()
    vague = np.isnan(months) & rows["quarter"].notna().to_numpy() & (lengths > 1)
    elapsed = np.diff(months // MONTHS_IN[period], prepend=np.nan)
    misdated = np.abs(elapsed - (rows["age"].to_numpy() - _previous_ages(rows))) > 1
    if (faulty := vague | misdated).any():
        raise InputError(
            f"{subject(int(np.argmax(faulty)))} has a quarter that does not tell the last {period} "
            f"of its row.\nDate each start-stop row by its last {period}, or rename the column."
        )


def _faults(rows: pd.DataFrame, start: FloatArray) -> dict[str, BoolArray]:
    return {
        "is no whole number of periods": ~((start % 1 == 0) & (start >= -1)),
        "is not before it": start >= rows["age"].to_numpy(),
        "lies within the loan's previous row": start < _previous_ages(rows),
    }


def _previous_ages(rows: pd.DataFrame) -> FloatArray:
    """NaN on a loan's first row."""
    previous = rows["age"].shift().to_numpy(float)
    return np.where(np.diff(rows["loan_id"].cat.codes, prepend=-1) == 0, previous, np.nan)
