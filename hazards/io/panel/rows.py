"""A panel's rows, parsed and checked, with start-stop rows expanded to one for each period.

A start-stop row covers the ages after its start up to its `age`: the counting-process form of R's
`Surv(start, stop, event)` and Stata's `_t0` and `_t`. Those functions take frames sorted by loan
and age.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.dates import YEAR
from hazards.data.quarters import month_of, quarter_label
from hazards.errors import InputError, suggestion
from hazards.io.dates import read_dates
from hazards.io.numbers import read_numbers
from hazards.io.options import NewRows, ReadyPanel
from hazards.io.panel.survey import NUMERIC, id_draws, open_panel
from hazards.io.tables.table import Batch
from hazards.io.text import MISSING, TextColumn, among, as_state, name_key, quoted
from hazards.panel.loan_table import LONGEST_LIFE_YEARS, status_key

LINE = " line"  # no column's name has a space
MONTH_NUMBER = " month"
"""Beside a dated `quarter`, the month that it names. NaN if a monthly row names a quarter."""
MONTHS_IN = {"quarter": 3, "month": 1}
_MOST_PERIOD_NUMBER = 9_999  # a larger number is a date, such as 200603, or a count of days
OLDEST_AGE = 12 * LONGEST_LIFE_YEARS
_EVENTS = {"censored": 0, "prepaid": 1, "defaulted": 2}

START_NAMES = ("start", "tstart", "t0", "time0", "startage", "agestart", "starttime", "timestart")
_MEANING = (
    "A row's start is the loan's age before its first period, so that start 0 and age 3 cover "
    "the ages 1, 2 and 3. Correct the rows, or panel.start."
)


@dataclass(frozen=True)
class _Fault:
    """Rows whose cell in `column` is wrong in one way."""

    column: str
    cause: str
    remedy: str
    rows: BoolArray


def read_rows(
    file: Path, plan: dict[str, Any], spec: ReadyPanel
) -> Iterator[tuple[pa.Table, FloatArray]]:
    """The file's rows in batches, with their `LINE`, and the draw of each row's loan."""
    table = open_panel(file, spec)
    batches = table.batches()
    for batch in batches:
        parsed = _Rows(batch, plan, spec)
        if not parsed.faults:
            ids = parsed.columns["loan_id"]
            yield parsed.table, id_draws(ids)[ids.codes]
            continue
        first = min(parsed.faults, key=lambda fault: int(np.argmax(fault.rows)))
        row, count = int(np.argmax(first.rows)), int(first.rows.sum())
        for later in batches:
            for fault in _Rows(later, plan, spec).faults:
                if (fault.column, fault.cause) == (first.column, first.cause):
                    count += int(fault.rows.sum())
        heading = table.names[plan["positions"][first.column]]
        cause = f"{heading} {quoted(parsed.columns[first.column].text(row))} {first.cause}"
        raise table.refusal(int(batch.lines[row]), cause, count, first.remedy)


def event_codes(spec: ReadyPanel) -> dict[str, int]:
    """Our code for each word or code that a file may use.

    Once the study names an exit, 1 and 2 mean only what it says, since files differ on them.
    """
    stated: dict[str, str] = {}
    for event in _EVENTS:
        for word in getattr(spec.events, event):
            earlier = stated.setdefault(status_key(str(word)), event)
            if earlier != event:
                raise InputError(
                    f"panel.events lists {quoted(str(word))} under both {earlier} and {event}. "
                    "Keep one."
                )
    names_exits = spec.events.prepaid or spec.events.defaulted
    usual = {"0": 0} if names_exits else {"0": 0, "1": 1, "2": 2}
    return _EVENTS | usual | {word: _EVENTS[event] for word, event in stated.items()}


class _Rows:
    def __init__(self, batch: Batch, plan: dict[str, Any], spec: ReadyPanel) -> None:
        self.plan, self.size, self.period = plan, len(batch.lines), spec.period
        self.columns = {
            name: TextColumn.of(batch.columns[i]) for name, i in plan["positions"].items()
        }
        self.faults: list[_Fault] = []
        fields = {"loan_id": self._ids(), "age": self._ages(), "event": self._events(spec)}
        further = {name: self._further(name, kind) for name, kind in plan["kinds"]}
        if dict(plan["kinds"]).get("quarter") == "quarter":
            further[MONTH_NUMBER] = self._months("quarter")
        self.table = pa.table(fields | further | {LINE: batch.lines.astype(np.int64)})

    def _flag(self, column: str, rows: BoolArray, cause: str, remedy: str) -> None:
        if rows.any():
            self.faults.append(_Fault(column, cause, remedy, rows))

    def _ids(self) -> pa.Array:
        ids = self.columns["loan_id"]
        missing = among(ids.texts, MISSING)[ids.codes]
        self._flag("loan_id", missing, "is missing", "Give every row its loan's id.")
        return ids.labels()

    def _ages(self) -> IntArray:
        if self.plan["age_sources"]:
            return self._ages_between(*self.plan["age_sources"])
        ages = read_numbers(self.columns["age"], self.plan["decimal"])
        missing = np.isnan(ages.values) & ~ages.unreadable
        valid = (ages.values >= 0) & (ages.values <= OLDEST_AGE) & (ages.values % 1 == 0)
        remedy = "Give every row the loan's age, in whole periods."
        self._flag("age", missing, "is missing", remedy)
        self._flag("age", ~valid & ~missing, f"is no whole number from 0 to {OLDEST_AGE}", remedy)
        return np.where(valid, ages.values, 0).astype(np.int16)

    def _ages_between(self, period: str, origination: str) -> IntArray:
        """The difference of two numbered periods, or of two dates' months or quarters."""
        numbers = {}
        for name in (period, origination):
            values = read_numbers(self.columns[name], self.plan["decimal"]).values
            numbers[name] = np.where(np.abs(values) <= _MOST_PERIOD_NUMBER, values, np.nan)
        dated = {name: self._months(name) // MONTHS_IN[self.period] for name in numbers}
        remedy = (
            f"The age is {period} less {origination}. Give both as dates or both as numbered "
            "periods, or add a column age."
        )
        unread = np.zeros(self.size, dtype=bool)
        for name in numbers:
            neither = np.isnan(numbers[name]) & np.isnan(dated[name])
            self._flag(name, neither, f"does not tell a {self.period}", remedy)
            unread |= neither
        by_date = dated[period] - dated[origination]
        ages = np.where(np.isnan(by_date), numbers[period] - numbers[origination], by_date)
        valid = (ages >= 0) & (ages <= OLDEST_AGE) & (ages % 1 == 0)
        cause = f"is not 0 to {OLDEST_AGE} whole {self.period}s after {origination}"
        self._flag(period, ~valid & ~unread, cause, remedy)
        return np.where(valid, ages, 0).astype(np.int16)

    def _months(self, name: str) -> FloatArray:
        """Each date's month number. NaN for any other text, and for a date longer than a period."""
        if name not in self.columns:
            return np.full(self.size, np.nan)
        dates = read_dates(self.columns[name], self.plan["day_first"])
        usable = ~np.isnat(dates.start) & (dates.span <= MONTHS_IN[self.period])
        return np.where(usable, month_of(dates.start), np.nan)

    def _events(self, spec: ReadyPanel) -> IntArray:
        if "event" not in self.columns:
            return np.zeros(self.size, dtype=np.int8)
        column, codes = self.columns["event"], event_codes(spec)
        meanings = [codes.get(status_key(text), -1) for text in column.texts.to_pylist()]
        events = np.array(meanings, dtype=np.int8)[column.codes]
        remedy = (
            "Correct them, or list the code in panel.events under prepaid, defaulted or censored "
            '(no exit), as in events = { prepaid = [2], defaulted = [1], censored = [""] }.'
        )
        self._flag("event", events < 0, "is no known event", remedy)
        return events

    def _further(self, name: str, kind: str) -> pa.Array:
        if name not in self.columns:
            return pa.nulls(self.size, pa.float64() if kind in NUMERIC else pa.string())
        if kind == "quarter":
            return self._quarters(name)
        if kind not in NUMERIC:
            return self.columns[name].labels(as_state if kind == "state" else None)
        numbers = read_numbers(self.columns[name], self.plan["decimal"])
        mark = "point" if self.plan["decimal"] == "." else "comma"
        remedy = f'Correct them, leave them empty, or set panel.types.{name} = "text".'
        self._flag(name, numbers.unreadable, f"is not a number with a decimal {mark}", remedy)
        return pa.array(numbers.values.astype(np.int16) if kind == "year" else numbers.values)

    def _quarters(self, name: str) -> pa.Array:
        """Each date's quarter, as in 2006Q1."""
        column = self.columns[name]
        distinct = TextColumn(column.texts, np.arange(len(column.texts)))
        dates = read_dates(distinct, self.plan["day_first"])
        unreadable = (dates.unreadable | (dates.span == YEAR))[column.codes]
        self._flag(name, unreadable, "is not a date such as 2006Q1", "Write the dates all one way.")
        labels = [day and f"{day.year}Q{(day.month + 2) // 3}" for day in dates.start.tolist()]
        return pa.array(labels, pa.string()).take(column.codes)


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
