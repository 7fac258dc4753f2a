"""Delimited text, streamed in blocks: its encoding, its delimiter, and whether it is whole."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from hazards.errors import InputError
from hazards.io.files import LONGEST_LINE, check_columns, open_bytes
from hazards.io.options import TableFile
from hazards.io.tables.table import (
    TOP_ROWS,
    Batch,
    Header,
    Table,
    count_footer,
    filled,
    find_header,
    first_data_row,
    is_heading,
    skipped_note,
    without_headings,
)
from hazards.io.text import MISSING, PADDING, counted, quoted

BLOCK_CHARACTERS = 1 << 22
DELIMITERS = "\t;,|"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has its accents singly or in pairs, and five bytes that are never used.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")
_GLANCE_BLOCKS = 64
ENOUGH_ROWS = 20
"""With fewer rows above it, a short last value may well be chance."""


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


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """The text, in an encoding that `find_encoding` has checked."""
    with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
        yield text


def find_encoding(
    path: Path, stated: str | None, key: str, glance: bool = False
) -> tuple[str, list[str]]:
    """The encoding, and a warning if it was a guess.

    It is checked against the whole file or, at a `glance`, the first 64 MiB.
    """
    most = _GLANCE_BLOCKS if glance else None
    with open_bytes(path) as stream:
        start = stream.read(4096)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if start.startswith(codecs.BOM_UTF8):
        marked = "utf-8-sig"
    encoding = marked or stated or _unmarked_utf16(start) or "utf-8"
    line = _first_bad_line(path, encoding, most)
    if line is None:
        return encoding, []
    if marked:
        raise InputError(
            f"{path.name}, line {line}: the file is marked as {marked.removesuffix('-sig')} but "
            "is damaged or cut short here. Save or download it again."
        )
    if (
        not stated
        and encoding == "utf-8"
        and not any(map(_NOT_WESTERN.search, _byte_blocks(path, most)))
    ):
        return "cp1252", [
            f"{path.name} is not UTF-8 (line {line}) and was read as Windows-1252. "
            f"If its accents look wrong, set {key}.encoding."
        ]
    raise InputError(
        f"{path.name}, line {line}: the text is not {encoding}. Save the file as UTF-8, or set "
        f'{key}.encoding to its code page, such as "cp1252", "cp1251", "gbk" or "cp932".'
    )


def _unmarked_utf16(start: bytes) -> str | None:
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return name
    return None


def _byte_blocks(path: Path, most: int | None) -> Iterator[bytes]:
    with open_bytes(path) as stream:
        yield from islice(iter(lambda: stream.read(1 << 20), b""), most)


def _first_bad_line(path: Path, encoding: str, most: int | None) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        count = 0
        for block in _byte_blocks(path, most):
            decoder.decode(block)
            count += 1
        decoder.decode(b"", final=count != most)
    except UnicodeDecodeError:
        return _first_replaced_line(path, encoding)
    except UnicodeError:  # UTF-16 was stated, and the file has no mark for its byte order
        return 1
    return None


def _first_replaced_line(path: Path, encoding: str) -> int:
    line = 1
    with suppress(UnicodeError), open_text(path, encoding) as stream:
        while block := stream.read(1 << 20):
            before, found, _ = block.partition("\ufffd")
            line += before.count("\n")
            if found:
                break
    return line


def judge_last_row(table: Table, rows: Sequence[Sequence[str]], line: int, footer: int) -> None:
    """Refuse a last value shorter than all above it, and warn of one shorter than any.

    `rows` are the file's last, of which `footer` were taken for footnotes.
    """
    *earlier, last = rows
    opening = f"{table.path.name}, line {line}: the file stops without a line end"
    remedy = "If it is cut short, download or export it again; if it is whole, add a line end."
    width = len(table.names)
    if footer:
        if footer == 1 and any(len(row) == width and " " in row[0].strip() for row in earlier):
            _add(table.warnings, f"{opening}, in a row that was taken for a footnote. {remedy}")
        return
    if len(last) < width:
        return  # refused for its number of fields
    value = last[-1].strip()
    above = [row[-1].strip() for row in earlier if len(row) == len(last)]
    lengths = [len(text) for text in above if not value or text not in MISSING]
    if lengths and len(value) >= max(lengths):
        _add(table.notes, f"{opening}, but its last value is as long as any above it.")
    elif len(lengths) >= ENOUGH_ROWS and len(value) < min(lengths) and value not in MISSING[1:]:
        raise InputError(
            f"{opening}, and its last value, {quoted(value)}, is shorter than all those above "
            f"it.\n{remedy}"
        )
    elif value in above and value and not any(t != value and t.startswith(value) for t in above):
        _add(table.notes, f"{opening}, but its last value also occurs above it.")
    else:
        _add(table.warnings, f"{opening}, so its last value, {quoted(value)}, may be cut. {remedy}")


def _add(messages: list[str], message: str) -> None:
    if message not in messages:
        messages.append(message)
