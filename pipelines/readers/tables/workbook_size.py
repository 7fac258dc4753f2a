"""Whether a workbook fits in memory, found before it is loaded."""

import re
import zipfile
from pathlib import Path
from typing import IO

from hazards.errors import InputError
from pipelines.readers.tables.archives import unpacking
from pipelines.readers.tables.limits import LARGEST_WORKBOOK, MOST_CELLS, check_expansion

# A cell with content. One that is only formatted closes its own tag.
_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,10})"[^>/]*>')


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
        if cells := _CELL.findall(overlap + block):
            columns, numbers = zip(*cells, strict=True)
            letters.update(columns)
            rows = max(rows, *map(int, set(numbers)))
        overlap = block[-200:]
    last = max(letters, key=lambda name: (len(name), name))
    return rows, sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last)))
