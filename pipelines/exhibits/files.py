"""Writing tables and frames in a part's scratch folder, and listing them for report.html.

The list lies beside the stage's reports, so it is not published. It is in the order of writing.
"""

import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import InputError
from hazards.reporting.grid import Number, Span
from hazards.reporting.renderers.text import frame_as_csv
from hazards.reporting.table import Table
from pipelines.running.listing import Listing
from pipelines.running.parts import REPORTS

TABLES, FIGURES = Path(REPORTS, "tables"), Path(REPORTS, "figures")
SIMULATED = "The loans and markets are simulated."

_EXHIBITS = "_exhibits"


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


@dataclass(frozen=True)
class Exhibit:
    """A table, or a figure's PNG. `stem` is its published path without a suffix."""

    stem: str
    title: str
    table: Table | None = None
    png: bytes = b""


def list_table(table: Table, folder: Path, name: str) -> None:
    _list({"title": table.caption, "table": asdict(table)}, folder, name)


def list_figure(title: str, folder: Path, name: str) -> None:
    _list({"title": title}, folder, name)


def read_exhibits(stored: Listing) -> list[Exhibit]:
    """The tables and figures of a stage or a part, in their order."""
    found = []
    for name in stored.files:
        if name.startswith(f"{_EXHIBITS}/"):
            entry = json.loads(stored.file(name).path.read_text(encoding="utf-8"))
            stem, title = entry["stem"], entry["title"]
            if "table" in entry:
                fields = {key: _restored(value) for key, value in entry["table"].items()}
                found.append(Exhibit(stem, title, table=Table(**fields)))
            else:
                png = stored.file(f"{REPORTS}/{stem}.png").path.read_bytes()
                found.append(Exhibit(stem, title, png=png))
    return found


def _list(entry: dict[str, Any], folder: Path, name: str) -> None:
    reports = next((at for at in (folder, *folder.parents) if at.name == REPORTS), None)
    if reports is None:
        return
    stem = (folder / name).relative_to(reports).as_posix()
    entries = reports.with_name(_EXHIBITS)
    entries.mkdir(exist_ok=True)
    position = sum(1 for _ in entries.iterdir())
    text = json.dumps({"stem": stem, **entry}, default=lambda number: number.item())
    (entries / f"{position:04}-{stem.replace('/', '-')}.json").write_text(text, encoding="utf-8")


def _restored(saved: Any) -> Any:
    if isinstance(saved, list):
        return tuple(map(_restored, saved))
    if isinstance(saved, dict) and "content" in saved:
        return Span(_restored(saved["content"]), saved["columns"])
    return Number(**saved) if isinstance(saved, dict) else saved
