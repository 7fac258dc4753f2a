"""Writing tables, data frames and figures. Each file appears whole or not at all."""

from collections.abc import Mapping
from pathlib import Path
from uuid import uuid4

import pandas as pd

from hazards.errors import InputError
from pipelines.output.csv_text import as_csv, frame_as_csv
from pipelines.output.latex import as_latex
from pipelines.output.markdown import as_markdown
from pipelines.output.plain_text import as_text
from pipelines.output.table import Table


def write_table(table: Table, folder: Path, name: str) -> list[Path]:
    """Write `name.txt`, `.md`, `.csv` and `.tex` in the folder, and return their paths."""
    csv = as_csv(table)
    contents = {
        "txt": as_text(table).encode(),
        "md": as_markdown(table).encode(),
        "csv": csv.encode("ascii" if csv.isascii() else "utf-8-sig"),  # Excel needs the mark
        "tex": as_latex(table, name).encode(),
    }
    return write_formats(contents, folder, name)


def write_frame(frame: pd.DataFrame, path: Path) -> Path:
    """Write the frame as UTF-8 CSV without its index, floats to ten significant digits.

    Text that a spreadsheet would take for a formula gets an apostrophe in front.
    """
    return _replace(path, frame_as_csv(frame).encode())


def write_formats(contents: Mapping[str, bytes], folder: Path, name: str) -> list[Path]:
    """Write one file per suffix, and return their paths."""
    if not name or not name.isprintable() or any(c in name for c in '/\\:*?"<>|'):
        raise InputError(
            f"{name!r} cannot be the name of a file. Use letters, digits, hyphens and underscores."
        )
    return [_replace(folder / f"{name}.{suffix}", data) for suffix, data in contents.items()]


def _replace(path: Path, data: bytes) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{uuid4().hex}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    return path
