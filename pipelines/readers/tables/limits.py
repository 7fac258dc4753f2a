"""The largest tables that are read. Each limit is well above what a real file needs."""

from hazards.errors import InputError

LONGEST_LINE = 100_000
MOST_COLUMNS = 2_000
MOST_CELLS = 50_000_000
"""In the rectangle from a sheet's first cell to its last, which is held in memory."""
LARGEST_WORKBOOK = 2_000_000_000
"""Bytes, unpacked."""
MOST_EXPANSION = 200
FREE_EXPANSION = 100_000_000
"""A file may unpack to this many bytes however small it is."""


def check_columns(file: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{file} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Save it with the columns that the study needs."
        )


def check_expansion(file: str, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_EXPANSION, MOST_EXPANSION * packed):
        raise InputError(
            f"{file} unpacks to more than {MOST_EXPANSION} times its size, which is the limit. "
            "If it is a real table, unpack it or save it as CSV, and name that file."
        )
