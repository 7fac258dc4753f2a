"""Where the table lies among a file's titles, headings and footnotes."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from pipelines.readers.names import name_key
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.values.cells import PADDING, among, counted, quoted
from pipelines.readers.values.dates import is_date

TOP_ROWS = 60
"""How far down the header is looked for."""

_DATUM = re.compile(r"[-+$]?\d[\d.,:/ Qq%-]*")
_REMARK = re.compile(r"(?i)```|[*#\u2020]+ |\*+[a-z]|(sources?|notes?|footnotes?) ?:")
_WORD = re.compile(r"[^\W\d]{2}")
_TOTAL = re.compile(r"(?i)(grand )?totals?:?")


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
        cells = filled(rows[number])
        matches = len(keys & {name_key(cell) for cell in cells}) if len(cells) > 1 else 0
        return matches, not any(map(_DATUM.fullmatch, cells)), len(cells)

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
    cells = filled(row)
    if len(cells) != 1 or not filled(row[:1]) or is_date(cells[0]):
        return False
    return any(len(word) > 2 and word.isalpha() for word in re.split(r"[\s:,.()]+", cells[0]))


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
        cells = filled(row)
        if not cells:
            continue
        sparse = len(cells) == 1 or len(cells) <= min(3, len(first_row) // 2)
        words = sum(bool(_WORD.search(piece)) for piece in cells[0].split(" "))
        prose = words >= 3 and not data_is_prose
        remark = _REMARK.match(cells[0]) and (sparse or len(row) != len(first_row))
        if _TOTAL.fullmatch(cells[0]):
            totals += 1
            if totals > 1:  # rows of an area or a group named Total
                return count - 1
        elif not (remark or (prose and sparse and row[0].strip())):
            return count
    return len(last_rows)


def skipped_note(file: str, rows: Sequence[Sequence[str]], where: str) -> list[str]:
    """A note on the rows left out `where`, if any has content."""
    texts = [" ".join(cells) for row in rows if (cells := filled(row))]
    if not texts:
        return []
    return [f"{file}: skipped {counted(len(texts), 'row')} {where} the table: {quoted(texts[0])}."]
