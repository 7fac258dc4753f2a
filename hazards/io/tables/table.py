"""What every kind of file becomes: named columns of text, in batches that know their lines.

The table is first found among the file's titles, headings and footnotes.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray, IntArray
from hazards.errors import InputError, listing
from hazards.io.dates import is_date
from hazards.io.text import PADDING, among, counted, name_key, quoted

TOP_ROWS = 60
"""How far down the header is looked for."""
_DATUM = re.compile(r"[-+$]?\d[\d.,:/ Qq%-]*")
_REMARK = re.compile(r"(?i)```|[*#\u2020]+ |\*+[a-z]|(sources?|notes?|footnotes?) ?:")
_WORD = re.compile(r"[^\W\d]{2}")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?")


@dataclass(frozen=True)
class Batch:
    columns: list[pa.Array]
    """Strings, never null."""
    lines: IntArray
    """Where each row starts in the file, from 1."""

    def filter(self, rows: BoolArray) -> "Batch":
        return Batch([column.filter(rows) for column in self.columns], self.lines[rows])


@dataclass
class Table:
    path: Path
    names: list[str]
    """The headings as written; all empty when the file has none."""
    batches: Callable[[], Iterator[Batch]]
    """The rows, without titles, blank rows and footnotes."""
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    """Complete once the batches have been read."""
    warnings: list[str] = field(default_factory=list)

    def find(self, *headings: str) -> int | None:
        """The position of the first of these headings that the table has."""
        for heading in headings:
            if (position := find_column(self.names, heading, self.path.name)) is not None:
                return position
        return None

    def refusal(self, line: int, cause: str, count: int, remedy: str) -> InputError:
        """The error for `count` rows that share a fault, the first of them at `line`."""
        place = f"{self.path.name}, {'line' if self.delimiter else 'row'} {line}"
        return InputError(f"{place}: {cause} ({counted(count, 'such row')}).\n{remedy}")


def find_column(names: list[str], heading: str, file: str) -> int | None:
    """The position of a heading, whatever its case and punctuation unless that tells two apart."""
    wanted = name_key(heading)
    alike = [i for i, name in enumerate(names) if name == heading and name]
    alike = alike or [i for i, name in enumerate(names) if wanted and name_key(name) == wanted]
    if len(alike) > 1:
        raise InputError(
            f"{file}: columns {listing(i + 1 for i in alike)} are all named {heading}. "
            "Rename or remove all but one."
        )
    return alike[0] if alike else None


@dataclass(frozen=True)
class Header:
    names: list[str]
    top: int
    """The number of rows above the table."""
    first_row: int
    """The number of rows above its data."""
    matches: int
    """How many of the expected headings it has."""


def filled(row: Sequence[str]) -> list[str]:
    return [text for cell in row if (text := cell.strip(PADDING))]


def find_header(rows: Sequence[Sequence[str]], expected: Collection[str]) -> Header:
    """The row with most of the expected headings, or else the first row of the usual width."""
    keys = {name_key(name) for name in expected}

    def merit(number: int) -> tuple[int, bool, int]:
        entries = filled(rows[number])
        matches = len(keys & {name_key(cell) for cell in entries}) if len(entries) > 1 else 0
        return matches, not any(map(_DATUM.fullmatch, entries)), len(entries)

    top = max(range(len(rows)), key=merit)
    matches, wordy, _ = merit(top)
    if matches < 2 and not (matches and wordy):
        width = Counter(len(filled(row)) for row in rows if filled(row)).most_common(1)[0][0]
        top = next(number for number, row in enumerate(rows) if len(filled(row)) >= width)
        matches, wordy, _ = merit(top)
        if not wordy and not matches:
            return Header([""] * len(rows[top]), top, top, 0)
    return Header([cell.strip(PADDING) for cell in rows[top]], top, top + 1, matches)


def is_heading(row: Sequence[str]) -> bool:
    """Whether a row is a line of words in its first cell, and nothing else.

    >>> [is_heading(row) for row in (["Earlier loans", ""], ["LOAN17", ""], ["Jan 2006", ""])]
    [True, False, False]
    """
    entries = filled(row)
    if len(entries) != 1 or not filled(row[:1]) or is_date(entries[0]):
        return False
    return any(len(word) > 2 and word.isalpha() for word in re.split(r"[\s:,.()]+", entries[0]))


def first_data_row(rows: Iterable[list[str]]) -> list[str]:
    return next((row for row in rows if filled(row) and not is_heading(row)), [])


def without_headings(table: Table, batches: Iterable[Batch]) -> Iterator[Batch]:
    """The rows less the headings of sections, and any copy of the header under them.

    A heading opens the table or follows a blank row, which shows as a jump in the lines.
    """
    skipped: list[list[str]] = []
    last_data_line = -1
    for batch in batches:
        is_data = np.ones(len(batch.lines), dtype=bool)
        follows_blank = np.diff(batch.lines, prepend=last_data_line) > 1
        for number in np.flatnonzero(follows_blank & _may_be_heading(batch, table)).tolist():
            while number < len(is_data) and is_data[number]:
                row = [column[number].as_py() for column in batch.columns]
                if not is_heading(row) and filled(row) != filled(table.names):
                    break
                skipped.append(row)
                is_data[number] = False
                number += 1
        if is_data.any():
            last_data_line = int(batch.lines[is_data][-1])
            yield batch if is_data.all() else batch.filter(is_data)
    notes = skipped_note(table.path.name, skipped, "between the sections of")
    table.notes += [note for note in notes if note not in table.notes]


def _may_be_heading(batch: Batch, table: Table) -> np.ndarray:
    """A quick test on the second column, which a heading leaves empty."""
    if len(batch.columns) < 2:
        return np.zeros(len(batch.lines), dtype=bool)
    return among(pc.utf8_trim(batch.columns[1], PADDING), ("", table.names[1]))


def count_footer(last_rows: Sequence[Sequence[str]], first_row: Sequence[str]) -> int:
    """How many of a file's last rows are blank, footnotes or one row of totals.

    A short row that could be data cut off is not a footnote.
    """
    data_is_prose = bool(first_row) and " " in first_row[0].strip()
    totals = 0
    for count, row in enumerate(reversed(last_rows)):
        entries = filled(row)
        if not entries:
            continue
        sparse = len(entries) == 1 or len(entries) <= min(3, len(first_row) // 2)
        words = sum(bool(_WORD.search(piece)) for piece in entries[0].split(" "))
        prose = words >= 3 and not data_is_prose
        remark = _REMARK.match(entries[0]) and (sparse or len(row) != len(first_row))
        if _TOTAL.fullmatch(entries[0]):
            totals += 1
            if totals > 1:  # rows of an area or a group named Total
                return count - 1
        elif not (remark or (prose and sparse and row[0].strip())):
            return count
    return len(last_rows)


def skipped_note(file: str, rows: Sequence[Sequence[str]], where: str) -> list[str]:
    """A note on the rows left out `where`, if any has content."""
    texts = [" ".join(entries) for row in rows if (entries := filled(row))]
    if not texts:
        return []
    return [f"{file}: skipped {counted(len(texts), 'row')} {where} the table: {quoted(texts[0])}."]
