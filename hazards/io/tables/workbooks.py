"""One sheet of a workbook. A sheet is read whole, once it is known to fit in memory."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np
import pyarrow as pa
from python_calamine import CalamineError, CalamineWorkbook

from hazards.errors import InputError, listing, suggestion
from hazards.io.files import LARGEST_WORKBOOK, MOST_CELLS, check_columns, check_expansion, unpacking
from hazards.io.options import TableFile
from hazards.io.tables.table import (
    TOP_ROWS,
    Batch,
    Table,
    count_footer,
    filled,
    find_header,
    first_data_row,
    skipped_note,
    without_headings,
)

_BATCH_ROWS = 50_000

# A cell with content. One that is only formatted closes its own tag.
_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,10})"[^>/]*>')


def open_workbook(path: Path, spec: TableFile, key: str, expected: Collection[str]) -> Table:
    decimal = spec.decimal or "."
    with _opened(path) as book:
        sheet = _choose_sheet(book, path.name, spec.sheet, key, expected)
        used = book.get_sheet_by_name(sheet)
        check_columns(path.name, used.width)
        entries, above = used.to_python(), (used.start or (0, 0))[0]

    def texts(start: int, stop: int) -> list[list[str]]:
        return [[_text(cell, decimal) for cell in row] for row in entries[start:stop]]

    top = texts(0, TOP_ROWS)
    if not any(map(filled, top)):
        raise InputError(f"{path.name}: the sheet {sheet} is empty. Set {key}.sheet to another.")
    header = find_header(top, expected)
    first_row = first_data_row(top[header.first_row :])
    tail = texts(max(header.first_row, len(entries) - 5000), len(entries))
    footer = count_footer(tail, first_row)
    end = len(entries) - footer

    def batches() -> Iterator[Batch]:
        for start in range(header.first_row, end, _BATCH_ROWS):
            rows = texts(start, min(start + _BATCH_ROWS, end))
            kept = [number for number, row in enumerate(rows) if "".join(row).strip()]
            if kept:
                columns = zip(*(rows[number] for number in kept), strict=True)
                yield Batch(
                    [pa.array(column) for column in columns], np.array(kept) + above + start + 1
                )

    notes = [f"{path.name}: read the sheet {sheet}."] if len(book.sheet_names) > 1 else []
    notes += skipped_note(path.name, top[: header.top], "above")
    notes += skipped_note(path.name, tail[len(tail) - footer :], "below")
    table = Table(path, header.names, lambda: without_headings(table, batches()), notes=notes)
    return table


def matching_headings(path: Path, expected: Collection[str]) -> dict[str, int]:
    """How many of the expected headings each sheet has. Empty sheets are left out."""
    with _opened(path) as book:
        return _matches_by_sheet(book, expected)


@contextmanager
def _opened(path: Path) -> Iterator[CalamineWorkbook]:
    try:
        with path.open("rb") as stream:
            book = CalamineWorkbook.from_filelike(stream)
        yield book
    except CalamineError as error:
        raise InputError(
            f"{path.name} cannot be read as a workbook ({error}). "
            "If it is cut short or has a password, save or download it again."
        ) from None


def _matches_by_sheet(book: CalamineWorkbook, expected: Collection[str]) -> dict[str, int]:
    matches = {}
    for name in book.sheet_names:
        top = book.get_sheet_by_name(name).to_python(nrows=TOP_ROWS)
        rows = [[_text(cell, ".") for cell in row] for row in top]
        if any(map(filled, rows)):
            matches[name] = find_header(rows, expected).matches
    return matches


def _choose_sheet(
    book: CalamineWorkbook, file: str, stated: str | None, key: str, expected: Collection[str]
) -> str:
    names = book.sheet_names
    if not names:
        raise InputError(f"{file} has no sheets. Save or download it again.")
    if stated is not None and stated not in names:
        raise InputError(f"{file} has no sheet {stated} ({key}.sheet). {suggestion(stated, names)}")
    if stated is not None or len(names) == 1:
        return stated or names[0]
    matches = _matches_by_sheet(book, expected)
    best = max(matches.values(), default=0)
    likely = [name for name, count in matches.items() if 2 * count >= best]
    likely = [name for name in likely if name.lower() != "readme"] or likely
    if len(likely) > 1:
        raise InputError(
            f"{file} has several sheets that could be the table: {listing(likely)}. "
            f"Set {key}.sheet to one of them."
        )
    return likely[0] if likely else names[0]


def _text(cell: object, decimal: str) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell).replace(".", decimal)
    return str(cell).lower() if isinstance(cell, bool) else str(cell)


def check_workbook_size(path: Path) -> None:
    """One stray cell far from the table would make a sheet of billions of empty ones."""
    with unpacking(path), zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_expansion(path.name, path.stat().st_size, unpacked)
        if unpacked > LARGEST_WORKBOOK:
            raise InputError(
                f"{path.name} unpacks to {unpacked:,} bytes, and the limit for a workbook is "
                f"{LARGEST_WORKBOOK:,}. Save the sheet as CSV."
            )
        for member in archive.infolist():
            if re.fullmatch(r"(?i)xl/worksheets/[^/]+\.xml", member.filename):
                with archive.open(member) as sheet:
                    rows, columns = _extent(sheet)
                if rows * columns > MOST_CELLS:
                    raise InputError(
                        f"{path.name} has a sheet of {rows:,} rows by {columns:,} columns, and "
                        f"the limit is {MOST_CELLS:,} cells. Clear stray cells far from the "
                        "table, or save it as CSV."
                    )


def _extent(sheet: IO[bytes]) -> tuple[int, int]:
    rows, letters, overlap = 0, {b"A"}, b""
    while block := sheet.read(1 << 22):
        if entries := _CELL.findall(overlap + block):
            columns, numbers = zip(*entries, strict=True)
            letters.update(columns)
            rows = max(rows, *map(int, set(numbers)))
        overlap = block[-200:]
    last = max(letters, key=lambda name: (len(name), name))
    return rows, sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
