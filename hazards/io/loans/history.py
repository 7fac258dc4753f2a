"""A table of loans' monthly payment status, read in batches."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from hazards.data.quarters import month_of
from hazards.errors import InputError
from hazards.io.dates import decide_order, order_evidence, read_dates
from hazards.io.numbers import both_readings, decide_mark, mark_evidence, read_numbers
from hazards.io.options import History
from hazards.io.tables.opening import no_column, open_table
from hazards.io.tables.table import Batch, Table
from hazards.io.text import NO_VALUE, TextColumn, quoted
from hazards.panel.records import (
    FLAGS,
    UNKNOWN,
    check_not_days,
    flag_of,
    missed_payments,
    unread_flag,
    value_faults,
)

DROP = 'Correct them, or set loans.invalid = "drop" to leave them out.'
_KEY = "loans.history"
_REQUIRED = ("loan_id", "month", "delinquency")


def _delinquency(text: str) -> int:
    return UNKNOWN if text in NO_VALUE else missed_payments(text)


def _flag(text: str) -> bool | None:
    return False if text in NO_VALUE else flag_of(text)


def open_history(path: Path, spec: History, glance: bool = False) -> tuple[Table, dict[str, int]]:
    """The table, and the position of each of its fields."""
    table = open_table(path, spec, _KEY, [*_REQUIRED, *spec.columns.values()], glance)
    positions: dict[str, int] = {}
    headings: dict[str, str] = {str(ours): theirs for ours, theirs in spec.columns.items()}
    for name in (*_REQUIRED, "balance", *FLAGS):
        if (position := table.find(headings.get(name, name))) is not None:
            positions[name] = position
        elif name in headings:
            raise InputError(
                f"{path.name} has no column {headings[name]}, which {_KEY}.columns.{name} "
                "names. Correct the name."
            )
        elif name in _REQUIRED:
            raise no_column(table, name, _KEY)
    return table, positions


class HistoryFile:
    """One file. It is read twice: for how its dates and numbers are written, then for its rows."""

    def __init__(self, path: Path, spec: History, drop: bool) -> None:
        self.drop, self.dropped = drop, 0
        self.table, self.positions = open_history(path, spec)
        order, marks, arrears = None, [], set()
        flags: dict[str, set[str]] = {name: set() for name in FLAGS if name in self.positions}
        for batch in self.table.batches():
            texts = self._texts(batch, "month", "delinquency", "balance", *flags)
            for name, unread in flags.items():
                if not unread:
                    unread.update(t for t in texts[name].texts.to_pylist() if _flag(t) is None)
            order = order_evidence(texts["month"], order)
            arrears |= set(map(_delinquency, texts["delinquency"].texts.to_pylist()))
            if "balance" in texts:
                marks.append(mark_evidence(texts["balance"], both_readings(texts["balance"].texts)))
        if order is None:
            raise InputError(f"{path.name} has a header and no rows. Export it again.")
        check_not_days(arrears, path.name)
        self.flags = [name for name, unread in flags.items() if not unread]
        self.warnings = [unread_flag(path.name, n, min(bad)) for n, bad in flags.items() if bad]
        self.day_first, self.notes = decide_order([order], spec.day_first, path.name, _KEY)
        self.decimal = spec.decimal or decide_mark(marks, self.table.delimiter, path.name, _KEY)

    def records(self) -> Iterator[pd.DataFrame]:
        """Frames of `loan_id` (categorical), `month`, `delinquency`, `balance`, the `FLAGS`
        and `line`. A flag that is not among the file's `flags` is false."""
        return map(self._parse, self.table.batches())

    def _texts(self, batch: Batch, *names: str) -> dict[str, TextColumn]:
        return {n: TextColumn.of(batch.columns[i]) for n, i in self.positions.items() if n in names}

    def _parse(self, batch: Batch) -> pd.DataFrame:
        texts = self._texts(batch, *self.positions)
        dates = read_dates(texts["month"], self.day_first)
        month = month_of(dates.start)
        meanings = [_delinquency(text) for text in texts["delinquency"].texts.to_pylist()]
        delinquency = np.array(meanings, dtype=np.int16)[texts["delinquency"].codes]
        balance, has_balance = np.full(len(month), np.nan), np.zeros(len(month), dtype=bool)
        if "balance" in texts:
            numbers = read_numbers(texts["balance"], self.decimal)
            balance, has_balance = numbers.values, numbers.unreadable | ~np.isnan(numbers.values)
        faults = value_faults(dates, delinquency, balance, has_balance)
        unfit = np.zeros(len(month), dtype=bool)
        for name, (rows, cause) in faults.items():
            if rows.any() and not self.drop:
                row = int(np.argmax(rows))
                shown = f"{name} {quoted(texts[name].text(row))} {cause}"
                raise self.table.refusal(int(batch.lines[row]), shown, int(rows.sum()), DROP)
            unfit |= rows
        self.dropped += int(unfit.sum())
        ids = pd.Categorical(texts["loan_id"].texts.to_pylist())[texts["loan_id"].codes]
        columns = {"loan_id": ids, "month": month, "delinquency": delinquency, "balance": balance}
        columns |= dict.fromkeys(FLAGS, np.zeros(len(month), dtype=bool))
        for name in self.flags:
            flags = [_flag(text) for text in texts[name].texts.to_pylist()]
            columns[name] = np.array(flags, dtype=bool)[texts[name].codes]
        return pd.DataFrame(columns | {"line": batch.lines})[~unfit]
