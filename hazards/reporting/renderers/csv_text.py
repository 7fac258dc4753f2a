"""Tables and data frames as CSV in which numbers are numbers and no text is a formula."""

import csv
import io
import re
from collections.abc import Iterable
from itertools import chain

import numpy as np
import pandas as pd

from hazards.reporting.grid import Grid, Number, unspanned, with_ends_apart

_FORMULA = re.compile(r"[\t\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")  # full-width forms too
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def as_csv(table: Grid) -> str:
    """One header row, the rows, an empty row, then the title and notes in the first column.

    Numbers are bare and have ten significant digits: a spreadsheet would read (7.52) as -7.52.
    So a row that sits beneath another gets a label of its own, and stars get a row.
    """
    body, above = [], ""
    for entries in map(unspanned, with_ends_apart(table).body):
        if entries[0] != "":
            above = str(entries[0])
        elif table.beneath:
            entries[0] = f"{above} ({table.beneath})"
        body.append(entries)
        stars = ["*" * entry.stars if isinstance(entry, Number) else "" for entry in entries[1:]]
        if any(stars):
            body.append([f"{above} (stars)", *stars])
    closing = [[text, *[""] * (table.width - 1)] for text in ("", table.caption, *table.notes)]
    return _written([table.column_names, *body, *map(unspanned, table.footer), *closing])


def frame_as_csv(frame: pd.DataFrame) -> str:
    """The frame's columns, without its index. A missing value is an empty field."""
    columns = [column.array for _, column in frame.items()]
    return _written(chain([frame.columns], zip(*columns, strict=True)))


def _written(rows: Iterable[Iterable[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_field, row) for row in rows)
    return text.getvalue()


def _field(value: object) -> str:
    if isinstance(value, Number):
        value = value.value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, np.float32):  # holds fewer than ten digits: the rest would be noise
        value = float(str(value))
    if isinstance(value, float):
        return f"{value + 0.0:.10g}"
    text = re.sub(r"\r\n?", "\n", str(value))
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        return "'" + text
    return text
