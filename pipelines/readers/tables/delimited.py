"""Delimited text, streamed in blocks.

Arrow parses a block that has one whole row on each line. Any other block goes through `csv`,
which is slower but can say on which line each row starts.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from hazards.errors import InputError
from pipelines.readers.tables.encodings import find_encoding, open_text
from pipelines.readers.tables.last_row import judge_last_row
from pipelines.readers.tables.layout import (
    TOP_ROWS,
    Header,
    count_footer,
    filled,
    find_header,
    first_data_row,
    is_heading,
    skipped_note,
    without_headings,
)
from pipelines.readers.tables.limits import LONGEST_LINE, check_columns
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.values.cells import PADDING, counted, quoted
from pipelines.study.inputs import TableFile

BLOCK_CHARACTERS = 1 << 22
DELIMITERS = "\t;,|"


def open_delimited(
    path: Path, spec: TableFile, key: str, expected: Collection[str], glance: bool = False
) -> Table:
    encoding, warnings = find_encoding(path, spec.encoding, key, glance)
    with open_text(path, encoding) as stream:
        top = list(islice(iter(lambda: stream.readline(LONGEST_LINE + 1), ""), TOP_ROWS))
    if any(re.search("[\1-\7\16-\31]", line) for line in top):
        raise InputError(
            f"{path.name} is not a table in text, Parquet, a workbook, Stata or SAS. "
            f"Save it as one of these, or correct the path in [{key}]."
        )
    _check_line_lengths(path, "".join(top), 1)
    readings = [(mark, *_split_top(top, mark)) for mark in DELIMITERS]
    readings = [reading for reading in readings if any(map(filled, reading[1]))]
    if len(readings) < len(DELIMITERS):
        raise InputError(f"{path.name} is empty. Export or download it again.")
    delimiter, rows, ends = max(readings, key=lambda reading: _merit(reading[1], expected))
    header = find_header(rows, expected)
    check_columns(path.name, len(header.names))
    above = ends[header.first_row - 1] if header.first_row else 0
    first_row = first_data_row(rows[header.first_row :])

    def batches() -> Iterator[Batch]:
        with open_text(path, encoding) as stream:
            for _ in range(above):
                stream.readline()
            body = _Body(table, header, first_row, above + 1)
            yield from without_headings(table, body.batches(stream))

    notes = skipped_note(path.name, rows[: header.top], "above")
    table = Table(path, header.names, batches, delimiter, notes, warnings)
    return table


def _check_line_lengths(path: Path, text: str, first_line: int) -> None:
    start = 0
    while len(text) - start > LONGEST_LINE:
        end = text.rfind("\n", start, start + LONGEST_LINE + 1)
        if end < 0:
            line = first_line + text.count("\n", 0, start)
            raise InputError(
                f"{path.name}, line {line}: the line has more than {LONGEST_LINE:,} characters, "
                "which is the limit. Save the table with one row a line, and without long texts."
            )
        start = end + 1


def _split_top(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # an unclosed quote: the body's reader names its line
    return rows, ends


def _merit(rows: list[list[str]], expected: Collection[str]) -> tuple[int, int, int]:
    widths = Counter(len(row) for row in rows if len(row) > 1)
    width, count = widths.most_common(1)[0] if widths else (1, 0)
    return find_header(rows, expected).matches, count, width


class _Body:
    """One pass over the rows under the header."""

    def __init__(self, table: Table, header: Header, first_row: list[str], line: int) -> None:
        self.table = table
        self.delimiter = table.delimiter or ","
        self.first_row = first_row
        self.line = line
        self.after_data = False
        """Whether the line before holds data, so that this one can be no heading."""
        self.width = len(header.names)
        # A delimiter that ends the header, but not the rows, adds no column.
        self.fewest = max(
            (i + 1 for i, name in enumerate(header.names) if name), default=self.width
        )

    def batches(self, stream: TextIO) -> Iterator[Batch]:
        unfinished = ""
        for block, last in _blocks(stream):
            text = unfinished + block
            _check_line_lengths(self.table.path, text, self.line)
            text = self._without_footer(text) if last else text
            batch, unfinished = self._regular(text), ""
            if batch is None and text:
                batch, unfinished = self._irregular(text)
            if unfinished and last:
                raise self._unclosed_quote()
            if batch is not None and len((batch := _without_blank_rows(batch)).lines):
                yield batch

    def _without_footer(self, text: str) -> str:
        name = self.table.path.name
        lines = text.removesuffix("\n").rsplit("\n", 5000)
        rows = [self._split(line) for line in lines[1 if len(lines) > 5000 else 0 :]]
        footer = count_footer(rows, self.first_row)
        notes = skipped_note(name, rows[len(rows) - footer :], "below")
        if text and not text.endswith("\n") and filled(rows[-1]):
            judge_last_row(self.table, rows, self.line + text.count("\n"), footer)
        self.table.notes += [note for note in notes if note not in self.table.notes]
        return "".join(line + "\n" for line in lines[: len(lines) - footer])

    def _split(self, line: str) -> list[str]:
        reader = csv.reader([line], delimiter=self.delimiter, skipinitialspace=True)
        row = next(reader, [])
        return row if line.count('"') % 2 == 0 else ["0"]  # part of a quoted cell is data

    def _regular(self, text: str) -> Batch | None:
        last_line = text[text.rfind("\n", 0, -1) + 1 :]
        if '"' in text and (last_line.count('"') % 2 or f'{self.delimiter} "' in text):
            return None
        names = [str(position) for position in range(self.width)]
        data = text.encode()
        try:
            parsed = arrow_csv.read_csv(
                pa.BufferReader(data),
                arrow_csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(data) + 1
                ),
                arrow_csv.ParseOptions(
                    delimiter=self.delimiter, newlines_in_values=True, ignore_empty_lines=False
                ),
                arrow_csv.ConvertOptions(
                    column_types=dict.fromkeys(names, pa.string()), check_utf8=False
                ),
            )
        except pa.ArrowInvalid:
            return None
        if parsed.num_rows != np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")):
            return None
        lines = self.line + np.arange(parsed.num_rows)
        self.line += parsed.num_rows
        self.after_data = bool(filled(self._split(last_line.rstrip())))
        return Batch([column.combine_chunks() for column in parsed.columns], lines)

    def _irregular(self, text: str) -> tuple[Batch, str]:
        """The rows, and the text of a last row whose quote is still open."""
        source = io.StringIO(text, newline="\n").readlines()
        reader = csv.reader([*source, "\n"], delimiter=self.delimiter, skipinitialspace=True)
        rows, lines, first, done = [], [], self.line, 0
        try:
            for row in reader:
                if reader.line_num > len(source):
                    break
                opens_section = not self.after_data and is_heading(row)
                self.after_data = bool(filled(row)) and not opens_section
                if opens_section:
                    row = (row + [""] * self.width)[: self.width]
                if len(row) == self.width or filled(row):
                    if reader.line_num > done + 1:
                        self._check_line_breaks(row)
                    rows.append(row if len(row) == self.width else self._fitted(row))
                    lines.append(self.line)
                done = reader.line_num
                self.line = first + done
        except csv.Error:
            raise self._unclosed_quote() from None
        columns = [pa.array([row[i] for row in rows], pa.string()) for i in range(self.width)]
        return Batch(columns, np.array(lines, dtype=np.int64)), "".join(source[done:])

    def _check_line_breaks(self, row: list[str]) -> None:
        """Two stray quotes make one cell of all the rows between them."""
        for cell in row:
            if "\n" in cell and cell.count(self.delimiter) >= max(self.width - 1, 2):
                raise self._unclosed_quote()

    def _fitted(self, row: list[str]) -> list[str]:
        # Spare empty fields are harmless only if the first row has them too. Otherwise a stray
        # delimiter may have pushed the values of this row along.
        spare = len(row) == len(self.first_row) and not filled(row[self.width :])
        if spare and len(row) >= self.fewest:
            return (row + [""] * self.width)[: self.width]
        remedy = "Put quotes around a value that holds the delimiter, or remove the extra field."
        if len(row) < self.width:
            remedy = (
                f"It reads {quoted(self.delimiter.join(row))}. If that is a heading or a remark, "
                "remove it. Otherwise complete the row. The file may be cut short: download or "
                "export it again."
            )
        raise InputError(
            f"{self.table.path.name}, line {self.line}: the row has {counted(len(row), 'field')} "
            f"and the table has {self.width}.\n{remedy}"
        )

    def _unclosed_quote(self) -> InputError:
        return InputError(
            f"{self.table.path.name}, line {self.line}: a quote opens in this row and does not "
            "close.\nClose or remove it; if the file is cut short, download or export it again."
        )


def _blocks(stream: TextIO) -> Iterator[tuple[str, bool]]:
    """Whole lines, and whether they are the last. The last block is long enough for any footer."""

    def read() -> str:
        return stream.read(BLOCK_CHARACTERS) + stream.readline(LONGEST_LINE + 1)

    block = read()
    while len(following := read()) > BLOCK_CHARACTERS:
        yield block, False
        block = following
    yield block + following + stream.read(), True


def _without_blank_rows(batch: Batch) -> Batch:
    blank = np.ones(len(batch.lines), dtype=bool)
    for column in batch.columns:
        blank &= pc.equal(pc.utf8_trim(column, PADDING), "").to_numpy(zero_copy_only=False)
        if not blank.any():
            return batch
    return batch.filter(~blank)
