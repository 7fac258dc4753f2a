"""A first pass over loan files, and from its evidence a plan for reading each.

The plan says which column is which field, and gives the units, decimal mark and order of dates.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from hazards.errors import InputError, listing, naming, suggestion
from hazards.io.dates import decide_order, order_evidence
from hazards.io.numbers import LTV, RATE, both_readings, decide_mark, decide_units, mark_evidence
from hazards.io.options import Loans, NewLoans
from hazards.io.tables.opening import open_table
from hazards.io.tables.table import Batch, Table, find_column
from hazards.io.text import (
    MISSING,
    NO_VALUE,
    TextColumn,
    among,
    counted,
    holds_states,
    matching,
    name_key,
    postal_code,
    quoted,
    snake_case,
    tidy,
)
from hazards.panel import tape
from hazards.panel.loan_table import FIELDS, LONGEST_TERM_YEARS, OUTCOMES, SOURCES

DATES = ("origination_date", "end_date", "first_observed")
AMOUNTS = ("amount", "payment", "purchase_price")

SAMPLE_ROWS = 50_000
SAMPLE_RANGE = 10
"""A sample is spread over at most this many times its own number of rows."""
FRACTIONS = {"note_rate": RATE, "ltv": LTV}
MOST_LABELS = 300
"""A column with more distinct texts than this is not one of states."""
Json = dict[str, Any]


def expected_headings(spec: Loans) -> list[str]:
    return [*FIELDS, *AMOUNTS, *spec.columns.values()]


def name_columns(table: Table, spec: Loans) -> tuple[dict[str, int], list[str]]:
    """The position of each column by our name for it, and notes on those renamed or set aside."""
    file, headings = table.path.name, table.names
    if not any(headings):
        raise InputError(f"{file} has no header. Add a first row that names the columns.")
    positions: dict[str, int] = {}
    for ours, theirs in spec.columns.items():
        position = find_column(headings, theirs, file)
        if position is None:
            raise InputError(
                f"{file} has no column {theirs}, which loans.columns.{ours} names. "
                f"{suggestion(theirs, filter(None, headings))}"
            )
        positions[ours] = position
    mapped = set(positions.values())
    known = {name_key(name): name for name in (*FIELDS, *AMOUNTS, *spec.columns)}
    notes = []
    for position, heading in enumerate(headings):
        name = known.get(name_key(heading), snake_case(heading))
        if position in mapped or not name:
            continue
        if name in spec.columns:
            notes.append(f"{file}: {heading} is not read: {name} is {spec.columns[name]}.")
        elif name in positions:
            raise InputError(
                f"{file}: columns {positions[name] + 1} and {position + 1} would both be named "
                f"{name}. Rename one in the file, or in loans.columns."
            )
        else:
            positions[name] = position
            if name != heading.lower():
                notes.append(f"{file}: {heading} is read as {name}.")
    optional = ["first_observed"]
    if spec.as_of:
        with naming(file):
            names = tape.tape_names(
                name for name in positions if name not in spec.columns or name in tape.COLUMNS
            )
        notes += [
            f"{file}: {headings[positions[old]]} is read as {new}." for old, new in names.items()
        ]
        positions = {names.get(name, name): position for name, position in positions.items()}
        optional += [*OUTCOMES, *["term_months"] * (tape.MATURITY in positions)]
    _require_fields(file, positions, headings, optional)
    return positions, notes


def _require_fields(
    file: str, positions: dict[str, int], headings: list[str], optional: list[str]
) -> None:
    spare = [headings[i] for name, i in positions.items() if name not in FIELDS]
    for name in FIELDS:
        derivable = name in SOURCES and all(source in positions for source in SOURCES[name])
        if name in positions or derivable or name in optional:
            continue
        nor = f", nor {' and '.join(SOURCES[name])} to work it out from" if name in SOURCES else ""
        hint = f" {suggestion(name, spare)}" if spare else ""
        if name in OUTCOMES:
            hint += " A tape of live loans needs loans.as_of in its place."
        raise InputError(
            f"{file} has no column {name}{nor}.{hint}\n"
            f'Add it, or name yours in the study: loans.columns.{name} = "YOUR COLUMN".'
        )


class SampledLoans(Loans):
    """A `[loans]` section whose files are each read for at most `most_rows` rows."""

    most_rows: int

    @classmethod
    def of(cls, spec: Loans, files: int) -> "SampledLoans":
        return cls.model_construct(**dict(spec), most_rows=max(SAMPLE_ROWS // files, 100))


def open_loans(file: Path, spec: Loans) -> Table:
    """A loan file's table, thinned if the section asks for a sample. Rows keep their lines."""
    if not isinstance(spec, SampledLoans):
        return open_table(file, spec, "loans", expected_headings(spec))
    table = open_table(file, spec, "loans", expected_headings(spec), glance=True)
    return replace(table, batches=lambda: _thinned(table, spec.most_rows))


def _thinned(table: Table, most: int) -> Iterator[Batch]:
    kept: list[tuple[Batch, np.ndarray]] = []
    seen, stride, scope = 0, 1, "its"
    for batch in table.batches():
        if seen >= SAMPLE_RANGE * most:
            scope = "its first"
            break
        kept.append((batch, seen + np.arange(len(batch.lines))))
        seen += len(batch.lines)
        while seen > stride * most:
            stride *= 2
        kept = [
            (b.filter(places % stride == 0), places[places % stride == 0]) for b, places in kept
        ]
    if stride > 1:
        table.warnings.append(
            f"{table.path.name} is sampled: 1 in {stride:,} of {scope} {seen:,} rows. Counts, "
            "dates and match rates are the sample's, and a run may meet faults in other rows."
        )
    yield from (batch for batch, places in kept if len(places))


def survey_loans(file: Path, spec: Loans) -> dict[str, Any]:
    """Counts of what each column holds, as JSON, from one streaming pass."""
    table = open_loans(file, spec)
    positions, notes = name_columns(table, spec)
    dated = [*DATES, *[tape.MATURITY] * bool(spec.as_of)]
    dates: dict[str, Any] = {name: None for name in dated if name in positions}
    columns = {
        name: Evidence(name) for name in positions if name not in (*dated, "loan_id", "status")
    }
    unnamed = {i for i in range(len(table.names)) if not table.names[i]}
    rows, open_ended, warnings = 0, 0, []
    for batch in table.batches():
        rows += len(batch.lines)
        for name in dates:
            column = TextColumn.of(batch.columns[positions[name]])
            dates[name] = order_evidence(column, dates[name])
            if name == "end_date" and not spec.as_of:
                open_ended += int(column.counts[among(column.texts, NO_VALUE)].sum())
        for name, evidence in columns.items():
            evidence.add(TextColumn.of(batch.columns[positions[name]]))
        for position in sorted(unnamed):
            if not among(tidy(batch.columns[position]), MISSING).all():
                unnamed.remove(position)
                warnings.append(f"{file.name}: column {position + 1} has no name and is not read.")
    if not rows:
        raise InputError(f"{file.name} has a header and no loans. Export it again, or remove it.")
    return {
        "file": file.name,
        "rows": rows,
        "delimiter": table.delimiter,
        "positions": [[name, position] for name, position in positions.items()],
        "dates": dates,
        "open_ended": open_ended,
        "columns": {name: evidence.summary() for name, evidence in columns.items()},
        "notes": [*table.notes, *notes],
        "warnings": [*table.warnings, *warnings],
    }


class Evidence:
    """What one column holds, added up over batches."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.counts: Counter[str] = Counter()
        self.marks: dict[str, Any] = {".": 0, ",": 0, "either": None}
        self.votes: dict[str, Counter[str]] = {".": Counter(), ",": Counter()}
        self.labels: set[str] | None = set()

    def add(self, column: TextColumn) -> None:
        readings = both_readings(column.texts)
        words = readings["."].unreadable & readings[","].unreadable
        missing = among(column.texts, NO_VALUE)
        kinds = {
            "numbers": ~words & ~missing,
            "words": words,
            "missing": missing,
            "percents": readings["."].percent | readings[","].percent,
            "accounting": ~words & ~missing & matching(column.texts, r"[(]|\d[^\deE]*-"),
            # Leading zeros, or more digits than a float keeps.
            "codes": matching(column.texts, r"^(0\d+|\d{16,})$"),
        }
        if words.any():
            kinds["measures"] = words & matching(column.texts, r"^-?\d[\d.,]* ?[^\d.,]+$")
        for kind, chosen in kinds.items():
            self.counts[kind] += int(column.counts[chosen].sum())
        marks = mark_evidence(column, readings)
        self.marks = {
            **{mark: self.marks[mark] + marks[mark] for mark in ".,"},
            "either": self.marks["either"] or marks["either"],
        }
        for mark, numbers in readings.items():
            if self.name in FRACTIONS:
                self.votes[mark].update(FRACTIONS[self.name].votes(numbers, column.counts))
            elif self.name == "term_months":
                short = numbers.values <= LONGEST_TERM_YEARS
                self.votes[mark]["years"] += int(column.counts[short].sum())
                self.votes[mark]["months"] += int(
                    column.counts[~short & ~np.isnan(numbers.values)].sum()
                )
        if self.labels is not None:
            self.labels.update(column.texts.filter(~missing)[: MOST_LABELS + 1].to_pylist())
            if len(self.labels) > MOST_LABELS:
                self.labels = None

    def summary(self) -> dict[str, Any]:
        return {
            "measures": 0,
            **self.counts,
            "marks": self.marks,
            "votes": {mark: dict(votes) for mark, votes in self.votes.items()},
            "labels": None if self.labels is None else sorted(self.labels),
        }


def accounting_notes(file: str, columns: dict[str, dict[str, Any]]) -> list[str]:
    """A note on those of these columns of numbers whose negatives have no leading minus."""
    names = [name for name, column in columns.items() if column["accounting"]]
    if not names:
        return []
    return [f"{file}: brackets or a trailing minus mark a negative in {listing(names)}."]


def plan_loans(surveys: list[Json], spec: Loans) -> list[Json]:
    """One plan a file. Units, decimal mark and date order rest on that file alone.

    Only the further columns, and whether each is a number, text or a state, are shared.
    """
    fields = [*FIELDS, *[tape.MATURITY] * bool(spec.as_of)]
    names = [name for survey in surveys for name, _ in survey["positions"] if name not in fields]
    for name in spec.types:
        if name not in names and not isinstance(spec, NewLoans):
            raise InputError(
                f"loans.types.{name} names none of the loans' further columns. "
                f"{suggestion(name, names)}"
            )
    kinds = {
        name: _kind(name, [s["columns"][name] for s in surveys if name in s["columns"]], spec)
        for name in dict.fromkeys(names)
    }
    return [_plan(survey, kinds, spec) for survey in surveys]


def _kind(name: str, evidence: list[Json], spec: Loans) -> str:
    if isinstance(spec, NewLoans) and name in spec.kinds:
        return spec.kinds[name]
    if spec.as_of and name in (tape.BALANCE, "amount"):
        return "number"
    if spec.as_of and name in tape.CODED:
        return "text" if any(column["words"] for column in evidence) else "number"
    return further_kind(name, evidence, spec.types.get(name))


def further_kind(name: str, evidence: list[Json], stated: str | None) -> str:
    """Whether a column holds a "number", "text" or a "state", from each file's `Evidence`."""
    if stated == "number" or (name in AMOUNTS and stated is None):
        return "number"
    if all(column["labels"] is not None for column in evidence) and holds_states(
        name, {label for column in evidence for label in column["labels"]}
    ):
        return "state"
    numbers, words, codes = (
        sum(column[kind] for column in evidence) for kind in ("numbers", "words", "codes")
    )
    return "text" if stated or codes or (words and words >= numbers) else "number"


def _plan(survey: Json, kinds: dict[str, str], spec: Loans) -> Json:
    file, columns = survey["file"], survey["columns"]
    numeric = {name: col for name, col in columns.items() if kinds.get(name, "number") == "number"}
    marks = [column["marks"] for column in numeric.values()]
    decimal = spec.decimal or decide_mark(marks, survey["delimiter"], file, "loans")
    day_first, date_notes = decide_order(survey["dates"].values(), spec.day_first, file, "loans")
    plan: Json = {
        "positions": dict(survey["positions"]),
        "kinds": [[name, kind] for name, kind in kinds.items()],
        "decimal": decimal,
        "day_first": day_first,
        "units": {},
        "notes": [*survey["notes"], *date_notes, *accounting_notes(file, numeric)],
        "warnings": list(survey["warnings"]),
    }
    if decimal == ",":
        plan["notes"].append(f"{file}: numbers have a decimal comma.")
    _plan_units(plan, survey, spec)
    for name, sources in SOURCES.items():
        wanting = name not in columns or columns[name]["missing"]
        if wanting and all(source in columns for source in sources):
            where = ", where it is missing," if name in columns else ""
            plan["notes"].append(f"{file}: {name}{where} comes from {' and '.join(sources)}.")
    if survey["open_ended"]:
        plan["warnings"].append(
            f"{file}: no end_date on {counted(survey['open_ended'], 'loan')}. Leaving out loans "
            "that are still active biases every hazard upward: give them the last date observed."
        )
    if all(any(dates[order] for dates in survey["dates"].values()) for order in ("day", "month")):
        plan["warnings"].append(
            f"{file}: some dates have the day first and some the month, so those such as "
            "3/4/2006 may be misread. Write them all one way."
        )
    if "first_observed" not in plan["positions"]:
        plan["warnings"] += [
            f"{file}: {name} is a covariate. If it dates late entry, name it first_observed."
            for name in get_close_matches("first_observed", columns, cutoff=0.75)
        ]
    _describe_columns(plan, survey, kinds, spec)
    if spec.as_of:
        _plan_tape(plan, survey)
    return plan


def _plan_tape(plan: Json, survey: Json) -> None:
    file, columns = survey["file"], survey["columns"]
    if tape.DELINQUENCY in columns:
        tape.check_counts_payments(columns[tape.DELINQUENCY]["labels"] or (), file)
    if tape.MATURITY in survey["dates"]:
        where = ", where it is missing," if "term_months" in columns else ""
        plan["notes"].append(f"{file}: term_months{where} comes from {tape.MATURITY}.")
    plan["warnings"] += [f"{file}: {warning}" for warning in tape.unread_warnings(columns)]


def _plan_units(plan: Json, survey: Json, spec: Loans) -> None:
    file, columns = survey["file"], survey["columns"]
    for name in (name for name in FRACTIONS if name in columns):
        votes = columns[name]["votes"][plan["decimal"]]
        units = plan["units"][name] = getattr(spec.units, name) or decide_units(votes)
        plan["notes"].append(
            f"{file}: {name} is in {'percent' if units == 'percent' else 'decimals'}."
        )
        if any(votes.values()) and units != decide_units(votes):
            plan["warnings"].append(
                f'{file}: loans.units.{name} is "{units}", but most values look otherwise.'
            )
    if "term_months" in columns:
        votes = columns["term_months"]["votes"][plan["decimal"]]
        if spec.units.term_months is None and votes["years"] > votes["months"]:
            raise InputError(
                f"{file}: most values of term_months are {LONGEST_TERM_YEARS} or less, which "
                'looks like years. Set loans.units.term_months = "years" or "months".'
            )
        if spec.units.term_months == "years":
            plan["notes"].append(f"{file}: term_months is in years.")


def _describe_columns(plan: Json, survey: Json, kinds: dict[str, str], spec: Loans) -> None:
    file, notes, warnings = survey["file"], plan["notes"], plan["warnings"]
    for kind, words in (("number", "numbers"), ("text", "text"), ("state", "US states")):
        if names := [name for name in kinds if kinds[name] == kind and name in survey["columns"]]:
            notes.append(f"{file}: read as {words}: {listing(names, most=40)}.")
    for name, kind in kinds.items():
        column = survey["columns"].get(name)
        if column is None:
            warnings.append(f"{file} has no column {name}, so it is missing for these loans.")
        elif kind == "state":
            if others := [quoted(label) for label in column["labels"] if not postal_code(label)]:
                warnings.append(
                    f"{file}: {name} has values that are not states: {listing(others)}."
                )
        elif kind == "number" and column["percents"]:
            notes.append(f"{file}: {name} keeps its own units, so 45% is 45.")
            if column["percents"] < column["numbers"]:
                warnings.append(
                    f"{file}: only some values of {name} have a percent sign. "
                    "Check that the others are in percent too."
                )
        elif spec.as_of and name in tape.CODED:
            continue
        elif kind == "text" and name not in spec.types and not isinstance(spec, NewLoans):
            if column["codes"]:
                notes.append(f"{file}: {name} is text because it has leading zeros or long codes.")
            elif column["numbers"] or 2 * column["measures"] > column["words"]:
                warnings.append(
                    f"{file}: {name} mixes numbers and words and is read as text. "
                    f'Set loans.types.{name} = "text" or "number" to say which it is.'
                )
