"""The columns of a table held whole, by our names, parsed or refused with their line."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hazards.compute.arrays import BoolArray
from hazards.errors import InputError, listing, suggestion
from pipelines.readers.tables.opening import whole
from pipelines.readers.tables.table import Table
from pipelines.readers.values.cells import MISSING, Cells, among, matching, quoted
from pipelines.readers.values.dates import (
    Dates,
    decide_order,
    order_evidence,
    read_dates,
    why_no_date,
)
from pipelines.readers.values.numbers import (
    Numbers,
    both_readings,
    decide_mark,
    mark_evidence,
    read_numbers,
)
from pipelines.readers.values.states import as_state, holds_states, postal_code
from pipelines.study.inputs import SeriesFile, TableFile


def mapped_columns(
    table: Table, spec: SeriesFile, key: str, ours: Collection[str]
) -> dict[str, int]:
    """The positions of the columns that the study's `columns` names."""
    positions = {}
    for name, heading in spec.columns.items():
        if name not in ours:
            raise InputError(f"{key}.columns.{name} is not a field. {suggestion(name, ours)}")
        if (position := table.find(heading)) is None:
            raise InputError(
                f"{table.path.name} has no column {heading}, which {key}.columns.{name} names. "
                f"{suggestion(heading, filter(None, table.names))}"
            )
        positions[name] = position
    return positions


def no_column(table: Table, name: str, key: str) -> InputError:
    file = table.path.name
    if not any(table.names):
        return InputError(f"{file} has no header. Add a first row that names the columns.")
    return InputError(
        f"{file} has no column {name}. {suggestion(name, filter(None, table.names))}\n"
        f'Add it, or name yours in the study: {key}.columns.{name} = "YOUR COLUMN".'
    )


class Fields:
    def __init__(self, table: Table, positions: dict[str, int], spec: TableFile, key: str) -> None:
        self.table, self.spec, self.key, self.file = table, spec, key, table.path.name
        batch = whole(table, list(positions.values()))
        self.lines = batch.lines
        self.cells = dict(zip(positions, map(Cells.of, batch.columns), strict=True))
        self.headings = {name: table.names[i] or name for name, i in positions.items()}

    def keep(self, rows: BoolArray) -> None:
        self.lines = self.lines[rows]
        self.cells = {
            name: Cells.of(cells.texts.take(cells.codes[rows]))
            for name, cells in self.cells.items()
        }

    def refuse(self, rows: BoolArray, name: str, cause: str, remedy: str) -> None:
        """Stop if there are any such rows, showing the first one's cell."""
        if rows.any():
            row = int(np.argmax(rows))
            shown = f"{self.headings[name]} {quoted(self.cells[name].text(row))} {cause}"
            raise self.table.refusal(int(self.lines[row]), shown, int(rows.sum()), remedy)

    def numbers(self, *names: str) -> list[Numbers]:
        columns = [self.cells[name] for name in names]
        decimal = self.spec.decimal or decide_mark(
            (mark_evidence(cells, both_readings(cells.texts)) for cells in columns),
            self.table.delimiter,
            self.file,
            self.key,
        )
        if decimal == ",":
            self.table.notes.append(f"{self.file}: numbers have a decimal comma.")
        parsed = [read_numbers(cells, decimal) for cells in columns]
        cause = f"is not a number with a decimal {'point' if decimal == '.' else 'comma'}"
        for name, numbers in zip(names, parsed, strict=True):
            self.refuse(numbers.unreadable, name, cause, "Correct them, or leave them empty.")
            self._refuse_footnote_marks(name)
        return parsed

    def _refuse_footnote_marks(self, name: str) -> None:
        """Among numbers with decimals, a publisher's (1) stands for a value that is withheld."""
        cells = self.cells[name]
        marks = matching(cells.texts, r"^\(\d\)$")
        if marks.any() and matching(cells.texts, r"\d[.,]\d").any():
            remedy = "Leave it empty, or write the number with a minus sign."
            self.refuse(marks[cells.codes], name, "may be a footnote or a negative", remedy)

    def dates(self) -> Dates:
        cells = self.cells["date"]
        evidence = [order_evidence(cells)]
        day_first, notes = decide_order(evidence, self.spec.day_first, self.file, self.key)
        self.table.notes += notes
        dates = read_dates(cells, day_first)
        cause = why_no_date(cells.text(np.argmax(dates.unreadable)), day_first)
        self.refuse(dates.unreadable, "date", cause, "Correct or remove them.")
        return dates

    def labels(self, name: str, rename: Callable[[str], str] | None = None) -> NDArray[np.object_]:
        """A column of text, empty where missing."""
        labels: pa.Array = self.cells[name].labels(rename)
        return labels.fill_null("").to_numpy(zero_copy_only=False)

    def areas(self, by: str) -> NDArray[np.object_]:
        """Areas as the loans have them: states by postal code, and 10180.0 as 10180."""
        texts = self.cells["area"].texts
        names = texts.filter(~among(texts, MISSING)).to_pylist()
        if holds_states(by, names):
            if others := [quoted(name) for name in names if not postal_code(name)]:
                self.table.warnings.append(
                    f"{self.file}: some areas are not states: {listing(others)}."
                )
            self.table.notes.append(f"{self.file}: the areas are US states.")
            return self.labels("area", as_state)
        return self.labels("area", lambda text: re.sub(r"^(\d+)\.0+$", r"\1", text))
