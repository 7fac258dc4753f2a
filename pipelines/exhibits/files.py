"""Writing tables, data frames and figures. Stages call these in a part's scratch folder."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from hazards.errors import InputError
from hazards.reporting.renderers.csv_text import frame_as_csv
from hazards.reporting.table import Table
from pipelines.exhibits.listing import list_table


def write_table(table: Table, folder: Path, name: str) -> list[Path]:
    """Write `name.txt`, `.md`, `.csv`, `.tex`, `.docx` and `.xlsx`, and return their paths.

    A table written among a stage's reports also appears in report.html.
    """
    renderers: dict[str, Callable[[Path], object]] = {
        "txt": table.to_text,
        "md": table.to_markdown,
        "csv": table.to_csv,
        "tex": table.to_latex,
        "docx": table.to_word,
        "xlsx": table.to_excel,
    }
    paths = [new_path(folder, name, suffix) for suffix in renderers]
    for path, write in zip(paths, renderers.values(), strict=True):
        write(path)
    list_table(table, folder, name)
    return paths


def write_frame(frame: pd.DataFrame, path: Path) -> Path:
    """Write the frame as UTF-8 CSV without its index, floats to ten significant digits.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(frame_as_csv(frame).encode())
    return path


def new_path(folder: Path, name: str, suffix: str) -> Path:
    """The path of a file that a user has named, with its folder made."""
    if not name or not name.isprintable() or any(c in name for c in '/\\:*?"<>|'):
        raise InputError(
            f"{name!r} cannot be the name of a file. Use letters, digits, hyphens and underscores."
        )
    folder.mkdir(parents=True, exist_ok=True)
    return folder / f"{name}.{suffix}"
