"""A first pass over a panel's files: which column is which, and a plan for reading each file."""

import math
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.ages import HAZARD_COLUMNS
from hazards.data.dates import YEAR
from hazards.data.rows import loan_draws
from hazards.errors import InputError, listing, suggestion
from hazards.io.dates import decide_order, order_evidence, read_dates
from hazards.io.loans.survey import Evidence, accounting_notes
from hazards.io.numbers import decide_mark
from hazards.io.options import FirstRows, NewRows, ReadyPanel
from hazards.io.tables.opening import no_column, open_table
from hazards.io.tables.table import Batch, Table
from hazards.io.text import (
    MISSING,
    TextColumn,
    among,
    holds_states,
    matching,
    name_key,
    snake_case,
    tidy,
)

FIELDS = ("loan_id", "age", "event")
PERIOD_NAMES = (
    *("period", "date", "reporting_period", "monthly_reporting_period", "reporting_date"),
    *("report_date", "as_of_date", "observation_date", "quarter", "time", "month"),
)
ORIGINATION_NAMES = (
    *("origination", "origination_date", "origination_period", "origination_time", "period_made"),
    *("orig_date", "orig_period", "orig_time", "origination_quarter", "origination_month"),
)
"""With `PERIOD_NAMES`, the columns whose difference is the age. The first that is there serves."""
_TAKEN = ("cell", *HAZARD_COLUMNS)  # the SPE's sample adds these

Json = dict[str, Any]
NUMERIC = ("number", "year")
_KIND_WORDS = {
    "number": "numbers",
    "year": "years",
    "text": "text",
    "state": "US states",
    "quarter": "calendar quarters",
}
_DRAWS_KEPT = 1024
_MOST_PARTITION_ROWS = 1_000_000


def open_panel(file: Path, spec: ReadyPanel) -> Table:
    """The file's table, cut short if the section asks for a quick look."""
    expected = [*FIELDS, *spec.columns.values()]
    table = open_table(file, spec, "panel", expected, glance=isinstance(spec, FirstRows))
    if isinstance(spec, FirstRows):
        return replace(table, batches=lambda: _first_batches(table, spec.most_rows))
    return table


def _first_batches(table: Table, most: int) -> Iterator[Batch]:
    seen = 0
    for batch in table.batches():
        if seen >= most:
            table.warnings.append(
                f"{table.path.name} is sampled: its first {seen:,} rows. Counts are the sample's, "
                "and a run may meet faults in other rows."
            )
            return
        seen += len(batch.lines)
        yield batch


def column_positions(table: Table, spec: ReadyPanel) -> dict[str, int]:
    """The position of each column by our name for it. The table notes those that are renamed."""
    file = table.path.name
    optional = ["event"] if isinstance(spec, NewRows) else []
    positions: dict[str, int] = {}
    for ours, theirs in spec.columns.items():
        if (found := table.find(theirs)) is not None:
            positions[ours] = found
        elif ours not in optional:
            raise InputError(
                f"{file} has no column {theirs}, which panel.columns.{ours} names. "
                f"{suggestion(theirs, filter(None, table.names))}"
            )
    mapped = set(positions.values())
    known = {name_key(name): name for name in (*FIELDS, *spec.columns)}
    for position, heading in enumerate(table.names):
        name = known.get(name_key(heading), snake_case(heading))
        if position in mapped or not name:
            continue
        if name in spec.columns:
            table.notes.append(f"{file}: {heading} is not read: {name} is {spec.columns[name]}.")
            continue
        if name in _TAKEN:
            name = f"loan_{name}"
        if name in positions:
            raise InputError(
                f"{file}: columns {positions[name] + 1} and {position + 1} would both be named "
                f"{name}. Rename one in the file, or in panel.columns."
            )
        positions[name] = position
        if name != heading.lower():
            table.notes.append(f"{file}: {heading} is read as {name}.")
    for name in FIELDS:
        if name not in positions and name not in optional:
            if name != "age":
                raise no_column(table, name, "panel")
            if not age_sources(positions):
                raise InputError(
                    f"{no_column(table, name, 'panel')} To have it worked out, name two columns "
                    "of dates or numbered periods in panel.columns.period and "
                    "panel.columns.origination."
                )
    return positions


def age_sources(columns: Collection[str]) -> list[str]:
    """For a file without ages, its columns of periods and of originations, if it has both."""
    by_key = {name_key(name): name for name in columns}
    sources = [
        next((by_key[key] for key in map(name_key, names) if key in by_key), "")
        for names in (PERIOD_NAMES, ORIGINATION_NAMES)
    ]
    return sources if all(sources) and "age" not in columns else []


def id_draws(ids: TextColumn) -> FloatArray:
    """A uniform draw for each distinct id, which decides its partition."""
    return loan_draws(pd.Series(ids.texts.to_numpy(zero_copy_only=False)), 0, "partition")


def survey_panel(file: Path, spec: ReadyPanel) -> Json:
    """Counts of what each column holds, as JSON, from one streaming pass."""
    table = open_panel(file, spec)
    positions = column_positions(table, spec)
    columns = {name: Evidence(name) for name in positions if name not in ("loan_id", "event")}
    unnamed = {position for position, heading in enumerate(table.names) if not heading}
    rows, undated, order, lowest_draws = 0, 0, None, np.empty(0)
    sources = age_sources(positions)
    bare_periods: set[int] = set()
    for batch in table.batches():
        rows += len(batch.lines)
        draws = id_draws(TextColumn.of(batch.columns[positions["loan_id"]]))
        lowest_draws = np.union1d(lowest_draws, draws)[:_DRAWS_KEPT]
        for name, evidence in columns.items():
            column = TextColumn.of(batch.columns[positions[name]])
            evidence.add(column)
            if name in ("quarter", *sources):
                order = order_evidence(column, order)
            if name in sources:
                bare = column.texts.filter(matching(column.texts, r"^\d{6}(\.0+)?$"))
                bare_periods.update(int(text[4:6]) for text in bare.to_pylist())
            if name == "quarter":
                undated += _count_undated(column)
        for position in sorted(unnamed):
            if not among(tidy(batch.columns[position]), MISSING).all():
                unnamed.remove(position)
                table.warnings.append(
                    f"{file.name}: column {position + 1} has no name and is not read."
                )
    if not rows:
        raise InputError(f"{file.name} has a header and no rows. Export it again, or remove it.")
    if bare_periods and max(bare_periods) <= 4:
        raise InputError(
            f"{file.name}: {' and '.join(sources)} give the age, and a date such as 200603 may be "
            "March or the third quarter. Write them as 2006-03 or 2006Q3."
        )
    return {
        "file": file.name,
        "age_sources": sources,
        "rows": rows,
        "delimiter": table.delimiter,
        "positions": list(positions.items()),
        "columns": {name: evidence.summary() for name, evidence in columns.items()},
        "date_order": order,
        "undated": undated,
        "lowest_draws": lowest_draws.tolist(),
        "notes": table.notes,
        "warnings": table.warnings,
    }


def _count_undated(column: TextColumn) -> int:
    by_day, by_month = read_dates(column, True), read_dates(column, False)
    return int(np.sum((by_day.unreadable & by_month.unreadable) | (by_day.span == YEAR)))


def count_partitions(surveys: list[Json], spec: ReadyPanel) -> int:
    """Enough for about `partition_size` loans in each, and a bounded number of rows.

    No list of ids is held: of n uniform draws, the kth lowest lies near k / n.
    """
    draws = np.unique(np.concatenate([survey["lowest_draws"] for survey in surveys]))
    loans = len(draws) if len(draws) < _DRAWS_KEPT else _DRAWS_KEPT / draws[_DRAWS_KEPT - 1]
    rows = sum(survey["rows"] for survey in surveys)
    return math.ceil(max(loans / spec.partition_size, rows / _MOST_PARTITION_ROWS))


def column_kinds(surveys: list[Json], spec: ReadyPanel) -> dict[str, str]:
    """What each further column holds, over all the files: a key of `_KIND_WORDS`."""
    names = [name for survey in surveys for name, _ in survey["positions"] if name not in FIELDS]
    known = spec.kinds if isinstance(spec, NewRows) else {}
    for name in spec.types:
        if name not in names and name not in known:
            raise InputError(
                f"panel.types.{name} names none of the panel's further columns. "
                f"{suggestion(name, names)}"
            )
    kinds = {name: _kind(name, surveys, spec.types.get(name)) for name in dict.fromkeys(names)}
    as_fitted = {name: kind.replace("year", "number") for name, kind in known.items()}
    return {name: as_fitted.get(name, kind) for name, kind in kinds.items()}


def _kind(name: str, surveys: list[Json], stated: str | None) -> str:
    evidence = [survey["columns"][name] for survey in surveys if name in survey["columns"]]
    numbers, words, codes, missing = (
        sum(column[key] for column in evidence) for key in ("numbers", "words", "codes", "missing")
    )
    listed = all(column["labels"] is not None for column in evidence)
    labels = {label for column in evidence for label in column["labels"]} if listed else set()
    if stated != "number":
        if labels and holds_states(name, labels):
            return "state"
        is_text = stated == "text" or codes or (words and words >= numbers)
        # A bare 200603 may be March or the third quarter, so numbers are never dates.
        if name == "quarter" and is_text and not numbers:
            return "text" if any(survey["undated"] for survey in surveys) else "quarter"
        if is_text:
            return "text"
    complete = not missing and len(evidence) == len(surveys)
    years = labels and all(re.fullmatch(r"\d{4}(\.0)?", label) for label in labels)
    return "year" if name == "vintage" and complete and years else "number"


def plan_file(survey: Json, kinds: dict[str, str], spec: ReadyPanel) -> Json:
    """How to read one file. Its decimal mark and date order rest on that file alone."""
    file, columns = survey["file"], survey["columns"]
    notes, warnings = list(survey["notes"]), list(survey["warnings"])
    numeric = {name: col for name, col in columns.items() if kinds.get(name, "number") in NUMERIC}
    notes += accounting_notes(file, numeric)
    marks = [column["marks"] for column in numeric.values()]
    decimal = spec.decimal or decide_mark(marks, survey["delimiter"], file, "panel")
    if decimal == ",":
        notes.append(f"{file}: numbers have a decimal comma.")
    day_first = False
    if sources := survey["age_sources"]:
        notes.append(f"{file}: age is {sources[0]} less {sources[1]}, in {spec.period}s.")
    if sources or (kinds.get("quarter") == "quarter" and "quarter" in columns):
        day_first, date_notes = decide_order([survey["date_order"]], spec.day_first, file, "panel")
        notes += date_notes
    for kind, words in _KIND_WORDS.items():
        if names := [name for name in kinds if kinds[name] == kind and name in columns]:
            notes.append(f"{file}: read as {words}: {listing(names, most=40)}.")
    for name, kind in kinds.items():
        column = columns.get(name)
        if column is None:
            warnings.append(f"{file} has no column {name}, so it is missing on these rows.")
        elif kind == "number" and 0 < column["percents"] < column["numbers"]:
            warnings.append(
                f"{file}: only some values of {name} have a percent sign, and 45% is read as 45. "
                "Check that the others are in percent too."
            )
        elif kind == "text" and name not in spec.types and not column["codes"]:
            has_units = 2 * column["measures"] > column["words"]
            if column["numbers"] or has_units:
                warnings.append(
                    f"{file}: {name} mixes numbers and words and is read as text. "
                    f'Set panel.types.{name} = "text" or "number" to say which it is.'
                )
    return {
        "positions": dict(survey["positions"]),
        "kinds": list(kinds.items()),
        "age_sources": sources,
        "decimal": decimal,
        "day_first": day_first,
        "notes": notes,
        "warnings": warnings,
    }
