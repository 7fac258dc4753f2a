"""A text file that stops without a line end: typed by hand, or cut within its last field?"""

from collections.abc import Sequence

from hazards.errors import InputError
from pipelines.readers.tables.table import Table
from pipelines.readers.values.cells import MISSING, quoted

ENOUGH_ROWS = 20
"""With fewer rows above it, a short last value may well be chance."""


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
