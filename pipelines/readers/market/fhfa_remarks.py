"""FHFA's text files whose rows differ in length, because of remarks in or between them."""

import csv
import io
from collections.abc import Collection
from dataclasses import replace

from hazards.errors import InputError
from pipelines.readers.market.fhfa import columns_with_header, columns_without_header, only_remarks
from pipelines.readers.market.reshaping import split_line, text_lines, with_lines
from pipelines.readers.names import name_key
from pipelines.readers.tables.layout import filled
from pipelines.readers.tables.table import Table
from pipelines.readers.values.cells import counted, quoted
from pipelines.study.inputs import SeriesFile

_OPTIONAL = ("", "note", "notes", "warning", "standarderror", "rstderr")


def with_even_rows(table: Table, spec: SeriesFile, key: str, expected: Collection[str]) -> Table:
    """One of FHFA's text files with every row as wide as the table; any other table as it is."""
    if table.delimiter is None or (any(table.names) and not columns_with_header(table, spec)):
        return table
    try:
        batches = list(table.batches())
    except InputError:
        pass  # raised again by the reading below, or by the caller, unless remarks were the cause
    else:
        return replace(table, batches=lambda: iter(batches))
    lines = text_lines(table, spec, key)
    rows = [split_line(line, table.delimiter) for line in lines]
    if (shape := _shape(table, rows)) is None:
        return table
    start, needed, width = shape
    # Where rows start with a name, a last line of words may be a row that was cut off.
    may_be_cut = len(lines) - 1 if start < len(rows) and " " in "".join(rows[start][:1]) else None
    remarks, last_line = [], lines[-1]
    for number, row in enumerate(rows[start:], start):
        if lines[number].count('"') % 2 or not filled(row):
            continue
        if only_remarks(row) and len(lines[number].split()) >= 3 and number != may_be_cut:
            remarks.append((number, lines[number]))
            lines[number] = ""
        elif len(row) != width and len(row) >= needed and only_remarks(row[width:]):
            if filled(row[width:]):
                remarks.append((number, filled(row[width:])[-1]))
            lines[number] = _joined((row + [""] * width)[:width], table.delimiter)
    mended = with_lines(table, lines, spec, key, expected)
    file = table.path.name
    if remarks:
        number, text = remarks[0]
        mended.notes.append(
            f"{file}: skipped {counted(len(remarks), 'remark')}, the first on line {number + 1}: "
            f"{quoted(text)}."
        )
    if last_line and lines[-1] and len(rows[-1]) < width:
        mended.warnings.append(
            f"{file}, line {len(lines)}: the file stops without a line end, so its last value, "
            f"{quoted(rows[-1][-1])}, may be cut. If it is whole, add a line end."
        )
    return mended


def _shape(table: Table, rows: list[list[str]]) -> tuple[int, int, int] | None:
    """The first row of data, the fields that each row needs, and the table's width."""
    for number, row in enumerate(rows):
        if any(table.names) and [cell.strip() for cell in row] == table.names:
            needed = max(i for i, name in enumerate(table.names) if name_key(name) not in _OPTIONAL)
            return number + 1, needed + 1, len(row)
        if not any(table.names) and (columns := columns_without_header(row)):
            return number, columns.positions["value"] + 1, max(columns.positions.values()) + 1
    return None


def _joined(row: list[str], delimiter: str) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="").writerow(row)
    return line.getvalue()
