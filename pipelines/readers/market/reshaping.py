"""From wide tables and uneven rows to one observation a row."""

import csv
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import IntArray
from pipelines.readers.fields import Fields
from pipelines.readers.tables.encodings import find_encoding, open_text
from pipelines.readers.tables.opening import open_table, whole
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.values.cells import Cells
from pipelines.study.inputs import SeriesFile


def stacked_fields(
    table: Table, pieces: list[list[pa.Array]], lines: IntArray, spec: SeriesFile, key: str
) -> Fields:
    """Pieces of area, date, value and perhaps error, all from the same lines, as one long table."""
    columns = [pa.concat_arrays(list(column)) for column in zip(*pieces, strict=True)]
    batch = Batch(columns, np.tile(lines, len(pieces)))
    names = ["area", "date", "value", "std_error"][: len(columns)]
    long = replace(table, names=names, batches=lambda: iter([batch]))
    return Fields(long, {name: i for i, name in enumerate(names)}, spec, key)


def melt(fields: Fields, name: str, labels: dict[int, str]) -> None:
    """Repeat the rows for each of the table's columns in `labels`.

    The column's cells become the field `value`, and its label the field `name`.
    """
    rows, columns = len(fields.lines), whole(fields.table, list(labels)).columns
    take_rows(fields, np.tile(np.arange(rows), len(labels)))
    fields.cells["value"] = Cells.of(pa.concat_arrays(columns))
    distinct = Cells.of(pa.array(list(labels.values())))
    fields.cells[name] = Cells(distinct.texts, np.repeat(distinct.codes, rows))
    fields.headings |= {"value": "value", name: name}


def take_rows(fields: Fields, rows: IntArray) -> None:
    fields.lines = fields.lines[rows]
    fields.cells = {name: Cells(old.texts, old.codes[rows]) for name, old in fields.cells.items()}


def set_field(fields: Fields, name: str, texts: str | Sequence[str] | np.ndarray) -> None:
    """Give the rows a field: one text for all, or one each."""
    if isinstance(texts, str):
        fields.cells[name] = Cells(pa.array([texts]), np.zeros(len(fields.lines), dtype=np.int64))
    else:
        fields.cells[name] = Cells.of(pa.array(texts, pa.string()))
    fields.headings.setdefault(name, name)


def derive(fields: Fields, name: str, origin: str, function: Callable[[str], str]) -> None:
    """Give the rows a field that is a function of another, or of itself."""
    cells = fields.cells[origin]
    results = Cells.of(pa.array(map(function, cells.texts.to_pylist()), pa.string()))
    fields.cells[name] = Cells(results.texts, results.codes[cells.codes])
    fields.headings.setdefault(name, name)


def rewrite(fields: Fields, name: str, pattern: str, replacement: str) -> None:
    cells = fields.cells[name]
    results = Cells.of(pc.replace_substring_regex(cells.texts, pattern, replacement))
    fields.cells[name] = Cells(results.texts, results.codes[cells.codes])


def restore_zeros(fields: Fields, name: str, digits: int) -> None:
    """Give codes back the leading zeros that a spreadsheet took."""
    rewrite(fields, name, r"^(\d+)[.,]0+$", r"\1")
    derive(fields, name, name, lambda code: code.zfill(digits) if code.isdigit() else code)


def text_lines(table: Table, spec: SeriesFile, key: str) -> list[str]:
    """A text file's lines. The last is empty if the file closes with a line end."""
    encoding, _ = find_encoding(table.path, spec.encoding, key)
    with open_text(table.path, encoding) as stream:
        return stream.read().split("\n")


def split_line(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []  # the table's reader names the line


def with_lines(
    table: Table, lines: list[str], spec: SeriesFile, key: str, expected: Collection[str]
) -> Table:
    """The table as it would be read if its file held these lines."""
    with TemporaryDirectory() as folder:
        (copy := Path(folder) / table.path.name).write_text("\n".join(lines), encoding="utf-8")
        mended = open_table(copy, spec.model_copy(update={"encoding": "utf-8"}), key, expected)
        batches = list(mended.batches())
    warnings = list(dict.fromkeys([*table.warnings, *mended.warnings]))
    return replace(mended, path=table.path, batches=lambda: iter(batches), warnings=warnings)
