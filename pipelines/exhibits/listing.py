"""The list of a stage's tables and figures, from which report.html is made.

It lies beside the stage's reports, so it is not published. Entries sort in the order of writing.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from hazards.reporting.grid import Number, Span
from hazards.reporting.table import Table
from pipelines.running.listing import Listing
from pipelines.running.parts import REPORTS

_EXHIBITS = "_exhibits"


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
