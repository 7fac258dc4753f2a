"""Tables as GitHub-flavoured Markdown."""

import re
from collections.abc import Iterable

from hazards.reporting.grid import Grid, Number, one_line, unspanned

_MARKUP = re.compile(r"[\\`*_\[\]<>|&~$#^@]")
_LIST_MARKER = re.compile(r"^(\d+(?=[.)])|(?=[-+=:]))")


def as_markdown(table: Grid) -> str:
    lines = [f"### {_escaped(table.caption)}", "", _line(table.column_names)]
    lines.append("|:--|" + "--:|" * (table.width - 1))
    lines += [_line(unspanned(row)) for row in (*table.body, *table.footer)]
    for note in table.notes:
        lines += ["", _LIST_MARKER.sub(r"\1\\", _escaped(note), count=1)]
    return "\n".join(lines) + "\n"


def _line(entries: Iterable[str | Number]) -> str:
    return "| " + " | ".join(_escaped(str(entry)) for entry in entries) + " |"


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", one_line(text))
