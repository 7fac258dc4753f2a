"""Writing tables, data frames and figures. Stages call these in a part's scratch folder."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from hazards.errors import InputError
from hazards.reporting.renderers.csv_text import as_csv, frame_as_csv
from hazards.reporting.renderers.latex import as_latex
from hazards.reporting.renderers.markdown import as_markdown
from hazards.reporting.renderers.plain_text import as_text
from hazards.reporting.table import Table
from pipelines.exhibits.listing import list_table


def write_table(table: Table, folder: Path, name: str) -> list[Path]:
    """Write `name.txt`, `.md`, `.csv`, `.tex`, `.docx` and `.xlsx`, and return their paths.

    A table written among a stage's reports also appears in report.html.
    """
    # Imported here, since their libraries are slow to load and most stages write no table.
    from hazards.reporting.renderers.excel import as_excel
    from hazards.reporting.renderers.word import as_word

    csv = as_csv(table)
    contents = {
        "txt": as_text(table).encode(),
        "md": as_markdown(table).encode(),
        "csv": csv.encode("ascii" if csv.isascii() else "utf-8-sig"),  # Excel needs the mark
        "tex": as_latex(table, name).encode(),
        "docx": as_word(table),
        "xlsx": as_excel(table),
    }
    paths = write_formats(contents, folder, name)
    list_table(table, folder, name)
    return paths


def write_frame(frame: pd.DataFrame, path: Path) -> Path:
    """Write the frame as UTF-8 CSV without its index, floats to ten significant digits.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    return _write(path, frame_as_csv(frame).encode())


def write_formats(contents: Mapping[str, bytes], folder: Path, name: str) -> list[Path]:
    """Write one file per suffix, and return their paths."""
    if not name or not name.isprintable() or any(c in name for c in '/\\:*?"<>|'):
        raise InputError(
            f"{name!r} cannot be the name of a file. Use letters, digits, hyphens and underscores."
        )
    return [_write(folder / f"{name}.{suffix}", data) for suffix, data in contents.items()]


def _write(path: Path, data: bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)
    return path
