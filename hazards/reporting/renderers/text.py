"""Tables as fixed-width text, as GitHub-flavoured Markdown and as CSV."""

import csv
import io
import math
import re
import textwrap
from collections.abc import Iterable, Iterator
from itertools import chain

import numpy as np
import pandas as pd
from rich.cells import cell_len

from hazards.reporting.grid import (
    Grid,
    Number,
    Row,
    Span,
    one_line,
    placed,
    unspanned,
    with_ends_apart,
)

_GAP = 2
_NARROWEST_NOTES = 72

_MARKUP = re.compile(r"[\\`*_\[\]<>|&~$#^@]")
_LIST_MARKER = re.compile(r"^(\d+(?=[.)])|(?=[-+=:]))")

_FORMULA = re.compile(r"[\t\n]|\s*[-=+@\uff0d\uff1d\uff0b\uff20]")  # full-width forms too
_NEGATIVE_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?([eE][-+]?[0-9]+)?")


def as_text(table: Grid) -> str:
    widths = _column_widths(table, table.most_stars)
    rule = "-" * _across(widths)
    lines = [one_line(table.caption), rule]
    for rows in (table.header, table.body, table.footer):
        if rows:
            lines += [*(_text_line(row, widths, table.most_stars) for row in rows), rule]
    for note in table.notes:
        lines += textwrap.wrap(
            one_line(note), max(len(rule), _NARROWEST_NOTES), break_on_hyphens=False
        )
    return "\n".join(lines) + "\n"


def _shown(content: str | Number, most_stars: int) -> str:
    """Spaces where other cells have a closing parenthesis or stars line the digits up."""
    overhang = content.overhang if isinstance(content, Number) else 0
    return one_line(str(content)) + " " * (max(most_stars, 1) - overhang)


def _across(widths: list[int]) -> int:
    return sum(widths) + _GAP * (len(widths) - 1)


def _column_widths(table: Grid, most_stars: int) -> list[int]:
    widths = [0] * table.width
    cells = [cell for row in table.rows for cell in placed(row)]
    for first, columns, content in sorted(cells, key=lambda cell: cell[1]):
        lacking = cell_len(_shown(content, most_stars)) - _across(widths[first : first + columns])
        for step in range(lacking):
            widths[first + step % columns] += 1
    return widths


def _text_line(row: Row, widths: list[int], most_stars: int) -> str:
    parts = []
    for cell, (first, columns, content) in zip(row, placed(row), strict=True):
        text = _shown(content, most_stars)
        room = _across(widths[first : first + columns]) - cell_len(text)
        centred = isinstance(cell, Span) and columns > 1
        before = 0 if first == 0 else (room + 1) // 2 if centred else room
        parts.append(" " * before + text + " " * (room - before))
    return (" " * _GAP).join(parts).rstrip()


def as_markdown(table: Grid) -> str:
    lines = [f"### {_markdown_escaped(table.caption)}", "", _markdown_line(table.column_names)]
    lines.append("|:--|" + "--:|" * (table.width - 1))
    lines += [_markdown_line(unspanned(row)) for row in (*table.body, *table.footer)]
    for note in table.notes:
        lines += ["", _LIST_MARKER.sub(r"\1\\", _markdown_escaped(note), count=1)]
    return "\n".join(lines) + "\n"


def _markdown_line(entries: Iterable[str | Number]) -> str:
    return "| " + " | ".join(_markdown_escaped(str(entry)) for entry in entries) + " |"


def _markdown_escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", one_line(text))


def as_csv(table: Grid) -> str:
    """One header row, the rows, an empty row, then the title and notes in the first column.

    Numbers are bare and have ten significant digits: a spreadsheet would read (7.52) as -7.52.
    So a row that sits beneath another gets a label of its own, and stars get a row. A panel's
    heading goes before each of its labels.
    """
    body, above, section = [], "", ""
    for row in with_ends_apart(table).body:
        entries = unspanned(row)
        if table.heads_a_section(row):
            section = f"{row[0]}: "
            continue
        if entries[0] != "":
            entries[0] = f"{section}{entries[0]}" if section else entries[0]
            above = str(entries[0])
        elif table.beneath:
            entries[0] = f"{above} ({table.beneath})"
        body.append(entries)
        stars = ["*" * entry.stars if isinstance(entry, Number) else "" for entry in entries[1:]]
        if any(stars):
            body.append([f"{above} (stars)", *stars])
    closing = [[text, *[""] * (table.width - 1)] for text in ("", table.caption, *table.notes)]
    rows: list[Iterable[object]] = [table.column_names, *body, *map(unspanned, table.footer)]
    return _written(map(_field, row) for row in chain(rows, closing))


def frame_as_csv(frame: pd.DataFrame) -> str:
    """The frame's columns, without its index. A missing value is an empty field."""
    columns = [_fields(column) for _, column in frame.items()]
    return _written(chain([map(_field, frame.columns)], zip(*columns, strict=True)))


def _written(rows: Iterable[Iterable[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _fields(column: pd.Series) -> Iterator[str]:
    """The `_field` of each value, with a column of plain numbers recognised only once."""
    if column.dtype == np.float64:
        return map(_float_field, column)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub":
        return map(str, column)
    return map(_field, column.array)


def _field(value: object) -> str:
    if isinstance(value, Number):
        value = value.value
    if type(value) is str:
        return _text_field(value)
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, np.float32):  # holds fewer than ten digits: the rest would be noise
        value = float(str(value))
    return _float_field(value) if isinstance(value, float) else _text_field(str(value))


def _float_field(value: float) -> str:
    return "" if math.isnan(value) else f"{value + 0.0:.10g}"


def _text_field(text: str) -> str:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        return "'" + text
    return text
