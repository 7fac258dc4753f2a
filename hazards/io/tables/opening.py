"""Open any table, telling its format from its first bytes, and parse the columns of a small one.

Typed values, as in Parquet, pass through text, so that one set of rules reads every format.
"""

import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from hazards.compute.arrays import BoolArray
from hazards.errors import InputError, listing, suggestion
from hazards.io.dates import Dates, decide_order, order_evidence, read_dates, why_no_date
from hazards.io.files import GZIP, ZIP, check_columns, is_workbook, open_bytes
from hazards.io.numbers import Numbers, both_readings, decide_mark, mark_evidence, read_numbers
from hazards.io.options import SeriesFile, TableFile
from hazards.io.tables.delimited import open_delimited
from hazards.io.tables.stata_sas import is_sas, is_stata, open_sas, open_stata
from hazards.io.tables.table import Batch, Table
from hazards.io.tables.workbooks import check_workbook_size, matching_headings, open_workbook
from hazards.io.text import (
    MISSING,
    TextColumn,
    among,
    as_state,
    as_text,
    holds_states,
    matching,
    postal_code,
    quoted,
)

_PARQUET, _OLD_WORKBOOK = b"PAR1", b"\xd0\xcf\x11\xe0"
_COMPRESSED = (b"BZh9", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")

_BATCH_ROWS = 65_536


def open_table(
    path: Path, spec: TableFile, key: str, expected: Collection[str], glance: bool = False
) -> Table:
    """The table in a file.

    `key` names the study's section in messages. `expected` holds headings that the table may
    have, by which its header is told from the titles above it. `glance` is for a caller
    that wants only the first rows of a file that may be huge.
    """
    start = _first_bytes(path, key)
    if start.startswith(_PARQUET):
        return open_parquet(path, spec)
    if _is_sound_workbook(path, start):
        return open_workbook(path, spec, key, expected)
    if is_stata(start):
        return open_stata(path, spec)
    if is_sas(start):
        return open_sas(path, spec, key, start)
    if start.startswith((GZIP, ZIP)):
        with open_bytes(path) as unpacked:
            start = unpacked.read(256)
        if (
            start.startswith((GZIP, ZIP, _PARQUET, _OLD_WORKBOOK))
            or is_stata(start)
            or is_sas(start)
        ):
            raise InputError(
                f"{path.name} is compressed, and what it holds is not text. "
                f"Unpack it, and name the table in [{key}]."
            )
    if start.startswith(_COMPRESSED):
        raise InputError(f"{path.name} is compressed. Unpack it, and name the table in [{key}].")
    if start.lstrip().lower().startswith((b"<!doctype", b"<html", b"version https://git-lfs")):
        raise InputError(
            f"{path.name} is a web page or a pointer, not the data. Download the table again."
        )
    return open_delimited(path, spec, key, expected, glance)


def sheets_with(path: Path, key: str, expected: Collection[str], fewest: int) -> list[str]:
    """The sheets that have at least `fewest` of the expected headings, if the file has sheets."""
    if not _is_sound_workbook(path, _first_bytes(path, key)):
        return []
    return [sheet for sheet, count in matching_headings(path, expected).items() if count >= fewest]


def _first_bytes(path: Path, key: str) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(256)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path in [{key}]."
        ) from None


def _is_sound_workbook(path: Path, start: bytes) -> bool:
    """Whether it is a workbook. One that is too large is refused."""
    if start.startswith(ZIP) and is_workbook(path):
        check_workbook_size(path)
        return True
    return start.startswith(_OLD_WORKBOOK)


def whole(table: Table, positions: Collection[int]) -> Batch:
    """All rows of some columns, in the order given."""
    parts = [([batch.columns[i] for i in positions], batch.lines) for batch in table.batches()]
    if not parts:
        raise InputError(f"{table.path.name} has a header and no rows. Export it again.")
    columns = zip(*(columns for columns, _ in parts), strict=True)
    lines = np.concatenate([lines for _, lines in parts])
    return Batch([pa.concat_arrays(list(pieces)) for pieces in columns], lines)


def open_parquet(path: Path, spec: TableFile) -> Table:
    try:
        schema = pq.read_schema(path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise _damaged(path, error) from None
    check_columns(path.name, len(schema))
    nested = [field.name for field in schema if pa.types.is_nested(field.type)]
    kept = [
        position
        for position, name in enumerate(schema.names)
        if name not in nested and not name.startswith("__index_level_")
    ]

    def batches() -> Iterator[Batch]:
        row = 1
        try:
            with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
                    columns = [as_text(batch.column(i), spec.decimal or ".") for i in kept]
                    yield Batch(columns, row + np.arange(batch.num_rows))
                    row += batch.num_rows
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise _damaged(path, error) from None

    warnings = [f"{path.name}: {name} holds lists or records and was not read." for name in nested]
    return Table(path, [schema.names[i] for i in kept], batches, warnings=warnings)


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path.name} cannot be read as Parquet ({str(error).strip()}). "
        "It may be cut short: write or download it again."
    )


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
        self.columns = dict(zip(positions, map(TextColumn.of, batch.columns), strict=True))
        self.headings = {name: table.names[i] or name for name, i in positions.items()}

    def keep(self, rows: BoolArray) -> None:
        self.lines = self.lines[rows]
        self.columns = {
            name: TextColumn.of(column.texts.take(column.codes[rows]))
            for name, column in self.columns.items()
        }

    def refuse(self, rows: BoolArray, name: str, cause: str, remedy: str) -> None:
        """Stop if there are any such rows, showing the first one's cell."""
        if rows.any():
            row = int(np.argmax(rows))
            shown = f"{self.headings[name]} {quoted(self.columns[name].text(row))} {cause}"
            raise self.table.refusal(int(self.lines[row]), shown, int(rows.sum()), remedy)

    def numbers(self, *names: str) -> list[Numbers]:
        columns = [self.columns[name] for name in names]
        decimal = self.spec.decimal or decide_mark(
            (mark_evidence(column, both_readings(column.texts)) for column in columns),
            self.table.delimiter,
            self.file,
            self.key,
        )
        if decimal == ",":
            self.table.notes.append(f"{self.file}: numbers have a decimal comma.")
        parsed = [read_numbers(column, decimal) for column in columns]
        cause = f"is not a number with a decimal {'point' if decimal == '.' else 'comma'}"
        for name, numbers in zip(names, parsed, strict=True):
            self.refuse(numbers.unreadable, name, cause, "Correct them, or leave them empty.")
            self._refuse_footnote_marks(name)
        return parsed

    def _refuse_footnote_marks(self, name: str) -> None:
        """Among numbers with decimals, a publisher's (1) stands for a value that is withheld."""
        column = self.columns[name]
        marks = matching(column.texts, r"^\(\d\)$")
        if marks.any() and matching(column.texts, r"\d[.,]\d").any():
            remedy = "Leave it empty, or write the number with a minus sign."
            self.refuse(marks[column.codes], name, "may be a footnote or a negative", remedy)

    def dates(self) -> Dates:
        column = self.columns["date"]
        evidence = [order_evidence(column)]
        day_first, notes = decide_order(evidence, self.spec.day_first, self.file, self.key)
        self.table.notes += notes
        dates = read_dates(column, day_first)
        cause = why_no_date(column.text(np.argmax(dates.unreadable)), day_first)
        self.refuse(dates.unreadable, "date", cause, "Correct or remove them.")
        return dates

    def labels(self, name: str, rename: Callable[[str], str] | None = None) -> NDArray[np.object_]:
        """A column of text, empty where missing."""
        labels: pa.Array = self.columns[name].labels(rename)
        return labels.fill_null("").to_numpy(zero_copy_only=False)

    def areas(self, by: str) -> NDArray[np.object_]:
        """Areas as the loans have them: states by postal code, and 10180.0 as 10180."""
        texts = self.columns["area"].texts
        names = texts.filter(~among(texts, MISSING)).to_pylist()
        if holds_states(by, names):
            if others := [quoted(name) for name in names if not postal_code(name)]:
                self.table.warnings.append(
                    f"{self.file}: some areas are not states: {listing(others)}."
                )
            self.table.notes.append(f"{self.file}: the areas are US states.")
            return self.labels("area", as_state)
        return self.labels("area", lambda text: re.sub(r"^(\d+)\.0+$", r"\1", text))
