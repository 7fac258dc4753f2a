"""One batch of a panel's file, parsed under its plan and checked row by row."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.dates import YEAR
from hazards.data.quarters import month_of
from hazards.errors import InputError
from hazards.panel.loan_table import LONGEST_LIFE_YEARS
from pipelines.readers.loan_rows import status_key
from pipelines.readers.panel.opening import open_panel
from pipelines.readers.panel.survey import NUMERIC, id_draws
from pipelines.readers.tables.table import Batch
from pipelines.readers.values.cells import MISSING, Cells, among, quoted
from pipelines.readers.values.dates import read_dates
from pipelines.readers.values.numbers import read_numbers
from pipelines.readers.values.states import as_state
from pipelines.study.panel import ReadyPanel

LINE = " line"  # no column's name has a space
MONTH_NUMBER = " month"
"""Beside a dated `quarter`, the month that it names. NaN if a monthly row names a quarter."""
MONTHS_IN = {"quarter": 3, "month": 1}
_MOST_PERIOD_NUMBER = 9_999  # a larger number is a date, such as 200603, or a count of days
OLDEST_AGE = 12 * LONGEST_LIFE_YEARS
_EVENTS = {"censored": 0, "prepaid": 1, "defaulted": 2}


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
            ids = parsed.cells["loan_id"]
            yield parsed.table, id_draws(ids)[ids.codes]
            continue
        first = min(parsed.faults, key=lambda fault: int(np.argmax(fault.rows)))
        row, count = int(np.argmax(first.rows)), int(first.rows.sum())
        for later in batches:
            for fault in _Rows(later, plan, spec).faults:
                if (fault.column, fault.cause) == (first.column, first.cause):
                    count += int(fault.rows.sum())
        heading = table.names[plan["positions"][first.column]]
        cause = f"{heading} {quoted(parsed.cells[first.column].text(row))} {first.cause}"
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
        self.cells = {name: Cells.of(batch.columns[i]) for name, i in plan["positions"].items()}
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
        ids = self.cells["loan_id"]
        missing = among(ids.texts, MISSING)[ids.codes]
        self._flag("loan_id", missing, "is missing", "Give every row its loan's id.")
        return ids.labels()

    def _ages(self) -> IntArray:
        if self.plan["age_sources"]:
            return self._ages_between(*self.plan["age_sources"])
        ages = read_numbers(self.cells["age"], self.plan["decimal"])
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
            values = read_numbers(self.cells[name], self.plan["decimal"]).values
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
        if name not in self.cells:
            return np.full(self.size, np.nan)
        dates = read_dates(self.cells[name], self.plan["day_first"])
        usable = ~np.isnat(dates.start) & (dates.span <= MONTHS_IN[self.period])
        return np.where(usable, month_of(dates.start), np.nan)

    def _events(self, spec: ReadyPanel) -> IntArray:
        if "event" not in self.cells:
            return np.zeros(self.size, dtype=np.int8)
        cells, codes = self.cells["event"], event_codes(spec)
        meanings = [codes.get(status_key(text), -1) for text in cells.texts.to_pylist()]
        events = np.array(meanings, dtype=np.int8)[cells.codes]
        remedy = (
            "Correct them, or list the code in panel.events under prepaid, defaulted or censored "
            '(no exit), as in events = { prepaid = [2], defaulted = [1], censored = [""] }.'
        )
        self._flag("event", events < 0, "is no known event", remedy)
        return events

    def _further(self, name: str, kind: str) -> pa.Array:
        if name not in self.cells:
            return pa.nulls(self.size, pa.float64() if kind in NUMERIC else pa.string())
        if kind == "quarter":
            return self._quarters(name)
        if kind not in NUMERIC:
            return self.cells[name].labels(as_state if kind == "state" else None)
        numbers = read_numbers(self.cells[name], self.plan["decimal"])
        mark = "point" if self.plan["decimal"] == "." else "comma"
        remedy = f'Correct them, leave them empty, or set panel.types.{name} = "text".'
        self._flag(name, numbers.unreadable, f"is not a number with a decimal {mark}", remedy)
        return pa.array(numbers.values.astype(np.int16) if kind == "year" else numbers.values)

    def _quarters(self, name: str) -> pa.Array:
        """Each date's quarter, as in 2006Q1."""
        cells = self.cells[name]
        distinct = Cells(cells.texts, np.arange(len(cells.texts)))
        dates = read_dates(distinct, self.plan["day_first"])
        unreadable = (dates.unreadable | (dates.span == YEAR))[cells.codes]
        self._flag(name, unreadable, "is not a date such as 2006Q1", "Write the dates all one way.")
        labels = [day and f"{day.year}Q{(day.month + 2) // 3}" for day in dates.start.tolist()]
        return pa.array(labels, pa.string()).take(cells.codes)
