"""Tables as fixed-width text."""

import textwrap

from rich.cells import cell_len

from hazards.reporting.grid import Grid, Number, Row, Span, one_line, placed

_GAP = 2
_NARROWEST_NOTES = 72


def as_text(table: Grid) -> str:
    widths = _column_widths(table, table.most_stars)
    rule = "-" * _across(widths)
    lines = [one_line(table.caption), rule]
    for rows in (table.header, table.body, table.footer):
        if rows:
            lines += [*(_line(row, widths, table.most_stars) for row in rows), rule]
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


def _line(row: Row, widths: list[int], most_stars: int) -> str:
    parts = []
    for cell, (first, columns, content) in zip(row, placed(row), strict=True):
        text = _shown(content, most_stars)
        room = _across(widths[first : first + columns]) - cell_len(text)
        centred = isinstance(cell, Span) and columns > 1
        before = 0 if first == 0 else (room + 1) // 2 if centred else room
        parts.append(" " * before + text + " " * (room - before))
    return (" " * _GAP).join(parts).rstrip()
