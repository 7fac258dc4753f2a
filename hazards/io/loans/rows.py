"""The second pass over a loan file: its rows, parsed under its plan and checked."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.dates import YEAR
from hazards.errors import InputError
from hazards.io.dates import Dates, read_dates, why_no_date
from hazards.io.loans.selection import (
    LINE,
    NO_STATUS,
    Selection,
    count_statuses,
    loan_span,
    outcome_counts,
    renamed_columns,
    select_loans,
    tape_frame,
)
from hazards.io.loans.survey import AMOUNTS, DATES, FRACTIONS, open_loans
from hazards.io.numbers import Numbers, as_decimals, read_numbers
from hazards.io.options import Loans
from hazards.io.tables.table import Batch, Table
from hazards.io.text import MISSING, TextColumn, among, as_state, matching, quoted, tidy
from hazards.panel import tape
from hazards.panel.loan_table import (
    FIELDS,
    SOURCES,
    STILL_ACTIVE,
    check_fraction,
    checked_dates,
    checked_ltv,
    checked_term,
    status_key,
)

# Column names are never blank, so these two cannot meet one of the file's.
_REASON, _LINE = " ", "  "
_FEW_LOANS = 10
"""Dropping fewer than these is always offered."""

STATUSES = ("prepaid", "defaulted", "censored")
_TERM_UNITS = {
    1: r"(?i)^(.*\d)[ -]*(?:months?|mths?|mos?|m)\.?$",
    12: r"(?i)^(.*\d)[ -]*(?:years?|yrs?|y)\.?$",
}
"""A term that is written with its unit, by the months in that unit."""
_ENDLESS = r"(?:^|\D)(?:2[2-9]\d\d|[3-9]\d{3})(?:\D|$)|^9999\d{2,4}$|^\d{4}9999$"
"""A year such as 9999, by which a database marks a loan that has not ended."""
UNKNOWN_STATUS = "unknown status"


@dataclass(frozen=True)
class LoanBatch:
    loans: pa.Table
    left_out: pa.Table
    """`loan_id` and `reason`."""
    unfit: pa.Table
    """The rows of those left out, as far as they could be read."""
    lines: IntArray
    """The line in the file of each loan kept."""


def read_batches(file: Path, plan: dict[str, Any], spec: Loans) -> Iterator[LoanBatch]:
    """The file's loans, `spec.partition_size` input rows at a time."""
    table = open_loans(file, spec)
    batches = table.batches()
    waiting: pa.Table | None = None
    statuses: Counter[str] = Counter()
    for batch in batches:
        rows = LoanRows(batch, plan, spec)
        if rows.faults and spec.invalid == "stop":
            raise _refusal(table, batch, rows, batches, statuses)
        statuses.update(count_statuses(rows.table))
        parsed = rows.table.append_column(_REASON, rows.reasons())
        parsed = parsed.append_column(_LINE, pa.array(batch.lines))
        waiting = parsed if waiting is None else pa.concat_tables([waiting, parsed])
        while waiting.num_rows >= spec.partition_size:
            yield _split(waiting.slice(0, spec.partition_size))
            waiting = waiting.slice(spec.partition_size)
    if waiting is not None and waiting.num_rows:
        yield _split(waiting)


@dataclass(frozen=True)
class Fault:
    """Invalid rows of one kind."""

    reason: str
    rows: BoolArray
    cause: str
    """What is wrong with the first of the rows."""
    advice: str = ""


class LoanRows:
    """`table` has a row for every row of the batch; `faults` and `reasons` say which are unfit."""

    def __init__(self, batch: Batch, plan: dict[str, Any], spec: Loans) -> None:
        self.plan, self.spec, self.size = plan, spec, len(batch.lines)
        raw = {name: batch.columns[position] for name, position in plan["positions"].items()}
        ids = tidy(raw.pop("loan_id"))
        self.columns = {name: TextColumn.of(column) for name, column in raw.items()}
        self.faults: list[Fault] = []
        status, made = self._status(), self._date("origination_date")
        days = checked_dates(made, self._date("end_date"), self._date("first_observed"), self._flag)
        months = self._stated_months()
        if spec.as_of:
            days = tape.as_it_stood(spec.as_of, days, status.to_numpy(zero_copy_only=False))
            status = pa.array(days["status"], pa.string())
            months = tape.term_to_maturity(months, made, self._date(tape.MATURITY), self._flag)
        columns = {
            "loan_id": pc.if_else(among(ids, MISSING), None, ids),
            "status": status,
            **{name: pa.array(days[name], pa.date32(), from_pandas=True) for name in DATES},
        }
        further = {name: self._further(name, kind) for name, kind in plan["kinds"]}
        note_rate = self._fraction("note_rate")
        numbers = {
            "note_rate": note_rate,
            "ltv": checked_ltv(self._fraction("ltv"), self._sources, self._flag),
            "term_months": checked_term(months, note_rate, self._sources, self._flag),
        }
        columns |= {name: pa.array(values, from_pandas=True) for name, values in numbers.items()}
        self.table = pa.table({name: columns[name] for name in FIELDS} | further)
        if spec.as_of:
            tape.check_tape(tape_frame(self.table), self._flag)

    def reasons(self) -> pa.Array:
        """Why each row is left out: its first fault, else its first missing field, else null."""
        found = [(fault.reason, fault.rows) for fault in self.faults]
        found += [
            (f"no {name}", self.table[name].is_null().to_numpy())
            for name in FIELDS
            if name != "first_observed" and self.table[name].null_count
        ]
        codes = np.full(self.size, len(found))
        for code, (_, rows) in reversed(list(enumerate(found))):
            codes[rows] = code
        return pa.array([*(reason for reason, _ in found), None], pa.string()).take(codes)

    def _flag(self, reason: str, rows: BoolArray, cause: str, advice: str = "") -> None:
        """Record a fault. In `cause`, `{name}` stands for a field's name and the row's text."""

        def shown(match: re.Match[str]) -> str:
            if match[1] not in self.columns:
                return match[0]
            text = self.columns[match[1]].text(np.argmax(rows))
            plain = re.fullmatch(r"\d[\d%./Q-]{0,30}", text)
            return f"{match[1]} {text if plain else quoted(text)}"

        if rows.any():
            self.faults.append(Fault(reason, rows, re.sub(r"\{([^{}]+)\}", shown, cause), advice))

    def _status(self) -> pa.Array:
        if "status" not in self.columns:
            return pa.nulls(self.size, pa.string())
        column, meanings = self.columns["status"], status_meanings(self.spec)
        known = [meanings.get(status_key(text)) for text in column.texts.to_pylist()]
        unknown = np.array([status is None for status in known]) & ~among(column.texts, MISSING)
        self._flag(
            UNKNOWN_STATUS,
            unknown[column.codes],
            "{status} is not prepaid, defaulted or censored",
            'say what yours mean, as in loans.statuses.prepaid = ["paid off"]',
        )
        return pa.array(known, pa.string()).take(column.codes)

    def _date(self, name: str) -> Dates:
        if name not in self.columns:
            nowhere = np.zeros(self.size, dtype=bool)
            return Dates(
                np.full(self.size, np.datetime64("NaT", "D")), nowhere.astype(int), nowhere
            )
        dates = read_dates(self.columns[name], self.plan["day_first"])
        unreadable = dates.unreadable | (dates.span == YEAR)
        if name == "end_date":
            column = self.columns[name]
            endless = unreadable & matching(column.texts, _ENDLESS)[column.codes]
            self._flag(
                "end_date in the far future",
                endless & (not self.spec.as_of),
                "{end_date} is in the far future",
                STILL_ACTIVE,
            )
            unreadable &= ~endless
        why = why_no_date(self.columns[name].text(np.argmax(unreadable)), self.plan["day_first"])
        self._flag(f"unreadable {name}", unreadable, f"{{{name}}} {why}")
        return dates

    def _numbers(self, name: str, advice: str = "", bare: TextColumn | None = None) -> Numbers:
        """`bare` stands for the column's texts once their units are taken off."""
        if name not in self.columns:
            nowhere = np.zeros(self.size, dtype=bool)
            return Numbers(np.full(self.size, np.nan), nowhere, nowhere)
        numbers = read_numbers(bare or self.columns[name], self.plan["decimal"])
        mark = "point" if self.plan["decimal"] == "." else "comma"
        cause = f"{{{name}}} is not a number with a decimal {mark}"
        self._flag(f"unreadable {name}", numbers.unreadable, cause, advice)
        return numbers

    def _further(self, name: str, kind: str) -> pa.Array:
        if kind == "number":
            advice = (
                ""
                if name in AMOUNTS or (self.spec.as_of and name == tape.BALANCE)
                else f'set loans.types.{name} = "text"'
            )
            return pa.array(self._numbers(name, advice).values, from_pandas=True)
        if name not in self.columns:
            return pa.nulls(self.size, pa.string())
        return self.columns[name].labels(as_state if kind == "state" else None)

    def _fraction(self, name: str) -> FloatArray:
        numbers, fraction = self._numbers(name), FRACTIONS[name]
        if name not in self.columns:
            return numbers.values
        units = self.plan["units"][name]
        strays = np.zeros(self.size, dtype=bool)
        if getattr(self.spec.units, name) is None:
            strays = fraction.strays(numbers, units)
            looks, rest = (
                ("a decimal", "percent") if units == "percent" else ("percent", "decimals")
            )
            self._flag(
                f"{name} in other units",
                strays,
                f"{{{name}}} looks like {looks}, but the column is in {rest}",
                f'set loans.units.{name} = "{units}" if they are right',
            )
        decimals = as_decimals(numbers, units)
        check_fraction(name, np.where(strays, np.nan, decimals), fraction.most, self._flag)
        return decimals

    def _sources(self, name: str) -> list[FloatArray] | None:
        if any(source not in self.columns for source in SOURCES[name]):
            return None
        decimal = self.plan["decimal"]
        return [read_numbers(self.columns[source], decimal).values for source in SOURCES[name]]

    def _stated_months(self) -> FloatArray:
        """A value's own unit, as in `30 years`, comes before that of its column."""
        if "term_months" not in self.columns:
            return np.full(self.size, np.nan)
        texts, codes = self.columns["term_months"].texts, self.columns["term_months"].codes
        scale = np.full(len(texts), 12 if self.spec.units.term_months == "years" else 1)
        bare = texts
        for months, form in _TERM_UNITS.items():
            has_unit = matching(texts, form)
            scale[has_unit] = months
            bare = pc.if_else(has_unit, pc.replace_substring_regex(texts, form, r"\1"), bare)
        return self._numbers("term_months", bare=TextColumn(bare, codes)).values * scale[codes]


def status_meanings(spec: Loans) -> dict[str, str]:
    """Our status for each word or code that a file may use."""
    stated: dict[str, str] = {}
    for status in STATUSES:
        for word in getattr(spec.statuses, status):
            if stated.setdefault(key := status_key(str(word)), status) != status:
                raise InputError(
                    f"loans.statuses lists {quoted(str(word))} under both {stated[key]} and "
                    f"{status}. Keep one."
                )
    live = dict.fromkeys(tape.LIVE_WORDS if spec.as_of else (), "censored")
    return {status: status for status in STATUSES} | live | stated


def select_batch(
    batch: LoanBatch, spec: Loans, keeps_listed: bool = False
) -> tuple[Selection, pa.Table | None]:
    """The batch's loans that are in use, and the whole rows of any others with their `_reason`.

    With `keeps_listed`, a tape keeps the valid loans that a projection lists and does not project.
    """
    valid, warnings = renamed_columns(batch.loans)
    loans, deselected = select_loans(
        valid.append_column(LINE, pa.array(batch.lines, pa.int64())), spec, keeps_listed
    )
    invalid = batch.left_out.append_column("status", batch.unfit["status"])
    left_out = pa.concat_tables([invalid.cast(deselected.schema), deselected])
    summary: dict[str, Any] = {
        "loans": len(loans),
        "left_out": Counter(left_out["reason"].to_pylist()),
        "outcomes": outcome_counts(loans, invalid, deselected),
        "span": loan_span(loans),
        "warnings": warnings,
    }
    selection = Selection(loans, left_out.drop_columns("status"), summary)
    if spec.as_of:
        in_use = np.full(len(loans), "", dtype=object)
        summary["tape"] = tape.totals_by_reason(tape_frame(loans), in_use, spec.as_of)
    if not len(left_out):
        return selection, None
    unwanted = valid.filter(pc.is_in(valid["loan_id"], deselected["loan_id"].combine_chunks()))
    rows = pa.concat_tables([batch.unfit.rename_columns(valid.column_names), unwanted])
    if len(rows) != len(left_out):  # an id repeats, which `check_unique_ids` goes on to refuse
        return selection, None
    if spec.as_of:
        reasons = left_out["reason"].to_numpy()
        summary["tape"] |= tape.totals_by_reason(tape_frame(rows), reasons, spec.as_of)
    return selection, rows.append_column("_reason", left_out["reason"])


def _split(rows: pa.Table) -> LoanBatch:
    fit = rows[_REASON].is_null().to_numpy()
    kept = rows if fit.all() else rows.filter(fit)
    left_out = rows.select(["loan_id", _REASON]).filter(~fit)
    return LoanBatch(
        kept.drop_columns([_REASON, _LINE]).combine_chunks(),
        left_out.rename_columns(["loan_id", "reason"]),
        rows.drop_columns([_REASON, _LINE]).filter(~fit),
        kept[_LINE].to_numpy(),
    )


def _refusal(
    table: Table, batch: Batch, rows: LoanRows, rest: Iterator[Batch], statuses: Counter[str]
) -> InputError:
    """The error for the first invalid row, with the count of its like in the whole file.

    `statuses` counts the rows before the batch.
    """
    first = min(rows.faults, key=lambda fault: int(np.argmax(fault.rows)))
    faulty: Counter[str] = Counter()
    for parsed in chain([rows], (LoanRows(later, rows.plan, rows.spec) for later in rest)):
        statuses.update(count_statuses(parsed.table))
        for fault in parsed.faults:
            if fault.reason == first.reason:
                faulty.update(count_statuses(parsed.table.filter(fault.rows)))
    if lost := _lost_by_dropping(faulty, statuses):
        lost = lost.replace("censored", "live") if rows.spec.as_of else lost
        advice = f", or {first.advice}" if first.advice else ""
        remedy = f"Correct them{advice}. Leaving them out would lose {lost}."
    else:
        advice = f" {first.advice}," if first.advice else ""
        remedy = (
            f'Correct them,{advice} or set loans.invalid = "drop" to list them in the ledger and '
            "go on."
        )
    line = int(batch.lines[np.argmax(first.rows)])
    return table.refusal(line, first.cause, faulty.total(), remedy)


def _lost_by_dropping(faulty: Counter[str], everyone: Counter[str]) -> str | None:
    """What speaks against dropping the faulty loans. Both counts are by status."""
    if faulty.total() < _FEW_LOANS:
        return None
    for status, count in faulty.most_common():
        if count == everyone[status] >= _FEW_LOANS:
            return (
                "every loan with such a status" if status == NO_STATUS else f"every {status} loan"
            )
    return "most of the file" if 2 * faulty.total() > everyone.total() else None
