"""The panel stage's files as a partitioned panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq

from hazards.errors import InputError
from hazards.panel.partitions import PartitionedPanel, unique
from pipelines.running.build import Build
from pipelines.stages.parquet import read_parquet
from pipelines.study.structural import COVARIATES, Structural, structural_terms

BEFORE_ENTRY = "_before_entry"
"""The folder with late entrants' quarters before they were first observed."""


@dataclass(frozen=True)
class PanelFile:
    """One stored partition. Structural covariates are computed as it is read."""

    path: Path
    structural: Structural | None = None

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return self._read(self.path, columns)

    def read_before_entry(self, columns: Sequence[str]) -> pd.DataFrame | None:
        path = self.path.parent / BEFORE_ENTRY / self.path.name
        return self._read(path, columns) if path.exists() else None

    def _read(self, path: Path, columns: Sequence[str]) -> pd.DataFrame:
        derived = [name for name in columns if name in COVARIATES]
        if derived:  # a column of the user's own keeps its name
            stored = pq.read_schema(path).names
            derived = [name for name in derived if name not in stored]
        if not derived:
            return read_parquet(path, columns)
        if self.structural is None:
            raise InputError(f"{derived[0]} cannot be computed here. Use a model without it.")
        # Imported here, since most studies need no lattice and its kernels are slow to load.
        from hazards.structural.covariates import SOURCES, StructuralCovariates
        from hazards.structural.two_factor import TwoFactorMortgage

        rows = read_parquet(path, unique([*(c for c in columns if c not in derived), *SOURCES]))
        loan = TwoFactorMortgage(**self.structural.model_dump(exclude={"spread"}))
        covariates = StructuralCovariates(loan, self.structural.spread)
        return rows.assign(**covariates.compute(rows, derived))[list(columns)]


def stored_panel(build: Build) -> PartitionedPanel:
    panel = build.upstream["panel"]
    folder, study = panel.folder.absolute(), build.study
    files = tuple(
        PanelFile(folder / name, study.structural) for name in panel.summary["partitions"]
    )
    named = [term for model in study.models.values() for term in structural_terms(model)]
    columns = tuple(unique([*panel.summary["columns"], *named]))
    return PartitionedPanel(columns, files, panel.summary["rows"], build.workers)
