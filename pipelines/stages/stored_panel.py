"""The panel stage's files as a partitioned panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hazards.panel.partitions import PartitionedPanel
from pipelines.running.build import Build
from pipelines.stages.parquet import read_parquet

BEFORE_ENTRY = "_before_entry"
"""The folder with late entrants' quarters before they were first observed."""


@dataclass(frozen=True)
class PanelFile:
    """One stored partition."""

    path: Path

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return read_parquet(self.path, columns)

    def read_before_entry(self, columns: Sequence[str]) -> pd.DataFrame | None:
        path = self.path.parent / BEFORE_ENTRY / self.path.name
        return read_parquet(path, columns) if path.exists() else None


def stored_panel(build: Build) -> PartitionedPanel:
    panel = build.upstream["panel"]
    files = tuple(PanelFile(panel.folder.absolute() / name) for name in panel.summary["partitions"])
    columns = tuple(panel.summary["columns"])
    return PartitionedPanel(columns, files, panel.summary["rows"], build.workers)
