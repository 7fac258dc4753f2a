"""What a table holds, whatever its format, and how a wide one is cut into panels for a page."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

_LARGEST_IN_FULL = 1e15
_CONTROL_CODE = re.compile(r"[\x00-\x1f\x7f-\x9f]")

_MOST_COLUMNS = 8

Item = TypeVar("Item")


@dataclass(frozen=True)
class Number:
    """A number and how to show it. With `percent`, the value is a fraction: 0.045 is 4.5%.

    A value that is not zero never shows as zero. With `upper`, it is an interval's lower end.

    >>> [str(Number(value)) for value in (-1234.5, 0.00042, -3e-7, -0.0)]
    ['-1,234.500', '0.00042', '-3e-07', '0.000']
    >>> str(Number(0.045, digits=1, parentheses=True, percent=True))
    '(4.5%)'
    >>> str(Number(1.5, 1, stars=2)), str(Number(-1, 1, upper=2))
    ('1.5**', '[-1.0, 2.0]')
    """

    value: float
    digits: int = 3
    parentheses: bool = False
    percent: bool = False
    stars: int = 0
    upper: float | None = None

    @property
    def ends(self) -> tuple["Number", "Number"]:
        """An interval's two ends."""
        assert self.upper is not None
        return replace(self, upper=None), replace(self, value=self.upper, upper=None)

    @property
    def overhang(self) -> int:
        """How many characters follow the last digit."""
        return self.stars + (self.parentheses or self.upper is not None)

    def __str__(self) -> str:
        if self.upper is not None:
            return "[{}, {}]".format(*self.ends)
        shown = self.value * (100 if self.percent else 1) + 0.0  # adding 0.0 clears a signed zero
        if math.isnan(shown):
            text = "n/a"
        else:
            vanishes = shown != 0 and float(f"{shown:.{self.digits}f}") == 0
            compact = vanishes or abs(shown) >= _LARGEST_IN_FULL
            text = f"{shown:.2g}" if compact else f"{shown:,.{self.digits}f}"
            text += "%" if self.percent else ""
        return (f"({text})" if self.parentheses else text) + "*" * self.stars


@dataclass(frozen=True)
class Span:
    """A cell centred over one or more columns."""

    content: str | Number
    columns: int


Cell = str | Number | Span
Row = tuple[Cell, ...]


@dataclass(frozen=True)
class Grid:
    """Rows of equal width whose first cell is the row's label. All text is literal.

    A body row with an empty label belongs to the row above, and `beneath` says what it holds,
    such as "standard error". `number` is a fixed table number, such as "A1". `sections` are the
    labels of the body rows that head a panel. `diagnostics` are notes for the report alone.
    """

    title: str
    header: tuple[Row, ...]
    body: tuple[Row, ...]
    footer: tuple[Row, ...] = ()
    notes: tuple[str, ...] = ()
    beneath: str = ""
    number: str = ""
    sections: tuple[str, ...] = ()
    diagnostics: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        widths = {sum(columns for _, columns, _ in placed(row)) for row in self.rows}
        if not self.header or len(widths) != 1:
            raise ValueError(f"Table {self.title!r} needs a header, and rows of one width.")

    @property
    def rows(self) -> tuple[Row, ...]:
        return (*self.header, *self.body, *self.footer)

    def heads_a_section(self, row: Row) -> bool:
        return row[0] in self.sections and _is_empty(row)

    def blocks(self, rows: Sequence[Row]) -> list[list[Row]]:
        """Each labelled row, with the rows that sit beneath it."""
        blocks: list[list[Row]] = []
        for row in rows:
            if not blocks or row[0] != "" or not self.beneath:
                blocks.append([])
            blocks[-1].append(row)
        return blocks

    @property
    def width(self) -> int:
        return len(unspanned(self.header[0]))

    @property
    def most_stars(self) -> int:
        cells = (cell for row in self.body for cell in row)
        return max((cell.stars for cell in cells if isinstance(cell, Number)), default=0)

    @property
    def caption(self) -> str:
        return f"Table {self.number}. {self.title}" if self.number else self.title

    @property
    def column_names(self) -> list[str]:
        """The header as one row, for formats that cannot span: "Model 1: Default"."""
        names: list[list[str]] = [[] for _ in range(self.width)]
        for row in self.header:
            for first, columns, content in placed(row):
                for name in names[first : first + columns]:
                    name.append(str(content))
        return [": ".join(filter(None, name)) for name in names]


def with_ends_apart(table: Grid) -> Grid:
    """Each row of intervals as two labelled rows, for formats whose cells hold one number."""
    body: list[Row] = []
    for row in table.body:
        ends = {
            place: cell.ends
            for place, cell in enumerate(row)
            if isinstance(cell, Number) and cell.upper is not None
        }
        if not ends:
            body.append(row)
            continue
        above = body[-1][0]
        for side, name in enumerate(("lower", "upper")):
            cells = [ends[place][side] if place in ends else cell for place, cell in enumerate(row)]
            body.append((f"{above} ({table.beneath}, {name})", *cells[1:]))
    return replace(table, body=tuple(body))


def placed(row: Row) -> Iterator[tuple[int, int, str | Number]]:
    """Each cell's first column, the number of columns that it covers, and its content."""
    first = 0
    for cell in row:
        columns, content = (cell.columns, cell.content) if isinstance(cell, Span) else (1, cell)
        yield first, columns, content
        first += columns


def unspanned(row: Row) -> list[str | Number]:
    """One entry per column, with a span's content in its first."""
    entries: list[str | Number] = []
    for _, columns, content in placed(row):
        entries += [content, *[""] * (columns - 1)]
    return entries


def one_line(text: str) -> str:
    r"""Text with its accents composed, and single spaces for line breaks and control codes.

    >>> one_line(" a\r\n\x1bb ")
    'a b'
    """
    composed = unicodedata.normalize("NFC", text)
    return " ".join(_CONTROL_CODE.sub(" ", composed).split())


def code_point(character: str) -> str:
    """What stands for a character that a font lacks.

    >>> code_point("\u4e2d")
    '[U+4E2D]'
    """
    return f"[U+{ord(character):04X}]"


def panels(table: Grid, most_columns: int = _MOST_COLUMNS) -> list[Grid]:
    """The table cut where no cell spans the cut, with the row labels repeated.

    A piece leaves out the rows whose entries are all in other pieces.
    """
    starts = [{first for first, _, _ in placed(row)} for row in table.rows]
    cuts = sorted(set.intersection(*starts) - {0})
    if not cuts:
        return [table]
    groups = [range(a, b) for a, b in zip(cuts, [*cuts[1:], table.width], strict=True)]

    def within(rows: tuple[Row, ...], run: list[range]) -> tuple[Row, ...]:
        kept = {*range(cuts[0]), *range(run[0].start, run[-1].stop)}
        return tuple(
            tuple(cell for cell, at in zip(row, placed(row), strict=True) if at[0] in kept)
            for row in rows
        )

    def filled(rows: tuple[Row, ...], run: list[range]) -> tuple[Row, ...]:
        kept: list[Row] = []
        for block in table.blocks(rows):
            own = within(tuple(block), run)
            if not all(map(_is_empty, own)) or all(map(_is_empty, block)):
                kept += own
        return tuple(
            row
            for row, following in zip(kept, [*kept[1:], None], strict=False)
            if not table.heads_a_section(row)
            or (following and not table.heads_a_section(following))
        )

    return [
        replace(
            table,
            header=within(table.header, run),
            body=filled(table.body, run),
            footer=filled(table.footer, run),
        )
        for run in packed(groups, [len(group) for group in groups], most_columns)
    ]


def _is_empty(row: Row) -> bool:
    return all(entry == "" for entry in unspanned(row)[1:])


def packed(items: Sequence[Item], sizes: Sequence[int], most: int) -> list[list[Item]]:
    """The items in order, in runs of about equal size that exceed `most` only by one alone."""
    even = sum(sizes) / max(1, math.ceil(sum(sizes) / most))
    runs: list[list[Item]] = [[]]
    filled = 0
    for item, size in zip(items, sizes, strict=True):
        if filled and (filled >= even or filled + size > most):
            runs.append([])
            filled = 0
        runs[-1].append(item)
        filled += size
    return runs
