"""What a market file holds, the choice of one series from several, and one observation a row."""

import csv
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import IntArray
from hazards.errors import InputError, listing, suggestion
from hazards.io.options import SeriesFile
from hazards.io.tables.delimited import find_encoding, open_text
from hazards.io.tables.opening import Fields, open_table, whole
from hazards.io.tables.table import Batch, Table
from hazards.io.text import TextColumn, counted
from hazards.market.observations import Role

Level = Literal[
    "",
    "nation",
    "division",
    "state",
    "msa",
    "metro",
    "city",
    "county",
    "zip3",
    "zip",
    "tract",
    "region_id",
]
"""The kind of area, empty if unknown or mixed.

An `msa` is a code, a `metro` a name, and a `region_id` one of Zillow's own numbers.
"""

NATION = "USA"
LAST_RANK = 9


@dataclass(frozen=True)
class Source:
    what: str = ""
    """The publisher and the series in words. Empty for a plain table."""
    role: Role | None = None
    level: Level = ""
    area: str = ""
    """The one area of a file that has no column of areas."""
    name: str = ""
    """A name for the series in formulas."""
    family: str = ""
    """What the files of one series for different areas share, such as UR for FRED's CAUR."""
    rank: int = LAST_RANK
    """Of two files for one purpose, `hazards init` prefers the lower rank."""


@dataclass(frozen=True)
class Layout:
    fields: Fields
    """`date` and `value`, and perhaps `std_error`, `area` and the area's `name`."""
    source: Source


def selected(table: Table, spec: SeriesFile, key: str) -> Table:
    """The table with only the rows that have the values in `select`, whatever their case."""
    for heading, wanted in spec.select.items():
        table = _rows_with(table, heading, wanted, key)
    return table


def _rows_with(table: Table, heading: str, wanted: str, key: str) -> Table:
    file = table.path.name
    if (position := table.find(heading)) is None:
        raise InputError(
            f"{file} has no column {heading}, which {key}.select names. "
            f"{suggestion(heading, filter(None, table.names))}"
        )
    kept, seen, left_out = [], set(), 0
    for batch in table.batches():
        coded = TextColumn.of(batch.columns[position])
        texts = coded.texts.to_pylist()
        rows = np.array([text.casefold() == wanted.casefold() for text in texts])[coded.codes]
        seen |= set(texts)
        left_out += int((~rows).sum())
        if rows.any():
            kept.append(Batch([column.filter(rows) for column in batch.columns], batch.lines[rows]))
    if not kept:
        raise InputError(
            f'{file}: {key}.select leaves no row whose {heading} is "{wanted}". '
            f"{suggestion(wanted, sorted(seen))}"
        )
    table.notes.append(f'{file}: left out {counted(left_out, "row")} not of {heading} "{wanted}".')

    def batches() -> Iterator[Batch]:
        return iter(kept)

    return replace(table, batches=batches)


def keep_preferred(fields: Fields, name: str, preferred: Sequence[str], remedy: str) -> str:
    """Keep the rows with the first of the `preferred` texts that a field has, and return it.

    `remedy` says how a study chooses for itself.
    """
    labels = fields.labels(name, str.lower)
    found = sorted(set(labels))
    if len(found) == 1:
        return str(found[0])
    heading = fields.headings[name]
    chosen = next((text for text in preferred if text in found), None)
    if chosen is None:
        raise InputError(f"{fields.file} holds several of {heading}: {listing(found)}. {remedy}")
    fields.keep(labels == chosen)
    others = listing(text for text in found if text != chosen)
    fields.table.notes.append(f"{fields.file}: read {heading} {chosen}, not {others}. {remedy}")
    return chosen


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
    fields.columns["value"] = TextColumn.of(pa.concat_arrays(columns))
    distinct = TextColumn.of(pa.array(list(labels.values())))
    fields.columns[name] = TextColumn(distinct.texts, np.repeat(distinct.codes, rows))
    fields.headings |= {"value": "value", name: name}


def take_rows(fields: Fields, rows: IntArray) -> None:
    fields.lines = fields.lines[rows]
    fields.columns = {
        name: TextColumn(old.texts, old.codes[rows]) for name, old in fields.columns.items()
    }


def set_field(fields: Fields, name: str, texts: str | Sequence[str] | np.ndarray) -> None:
    """Give the rows a field: one text for all, or one each."""
    if isinstance(texts, str):
        fields.columns[name] = TextColumn(
            pa.array([texts]), np.zeros(len(fields.lines), dtype=np.int64)
        )
    else:
        fields.columns[name] = TextColumn.of(pa.array(texts, pa.string()))
    fields.headings.setdefault(name, name)


def derive(fields: Fields, name: str, origin: str, function: Callable[[str], str]) -> None:
    """Give the rows a field that is a function of another, or of itself."""
    column = fields.columns[origin]
    results = TextColumn.of(pa.array(map(function, column.texts.to_pylist()), pa.string()))
    fields.columns[name] = TextColumn(results.texts, results.codes[column.codes])
    fields.headings.setdefault(name, name)


def rewrite(fields: Fields, name: str, pattern: str, replacement: str) -> None:
    column = fields.columns[name]
    results = TextColumn.of(pc.replace_substring_regex(column.texts, pattern, replacement))
    fields.columns[name] = TextColumn(results.texts, results.codes[column.codes])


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
