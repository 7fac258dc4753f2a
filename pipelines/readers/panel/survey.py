"""A first pass over a panel's files, and from it a plan for reading each."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.dates import YEAR
from hazards.data.rows import loan_draws
from hazards.errors import InputError, listing, suggestion
from pipelines.readers.loan_survey import Evidence, accounting_notes
from pipelines.readers.panel.opening import FIELDS, age_sources, column_positions, open_panel
from pipelines.readers.values.cells import MISSING, Cells, among, matching, tidy
from pipelines.readers.values.dates import decide_order, order_evidence, read_dates
from pipelines.readers.values.numbers import decide_mark
from pipelines.readers.values.states import holds_states
from pipelines.study.panel import NewRows, ReadyPanel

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


def id_draws(ids: Cells) -> FloatArray:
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
        draws = id_draws(Cells.of(batch.columns[positions["loan_id"]]))
        lowest_draws = np.union1d(lowest_draws, draws)[:_DRAWS_KEPT]
        for name, evidence in columns.items():
            cells = Cells.of(batch.columns[positions[name]])
            evidence.add(cells)
            if name in ("quarter", *sources):
                order = order_evidence(cells, order)
            if name in sources:
                bare = cells.texts.filter(matching(cells.texts, r"^\d{6}(\.0+)?$"))
                bare_periods.update(int(text[4:6]) for text in bare.to_pylist())
            if name == "quarter":
                undated += _count_undated(cells)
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


def _count_undated(cells: Cells) -> int:
    by_day, by_month = read_dates(cells, True), read_dates(cells, False)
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
