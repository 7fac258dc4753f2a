"""The transitions stage's files as a partitioned panel."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hazards.compute.workers import Workers
from hazards.data.partitions import PartitionedPanel
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stored.parquet import read_parquet


@dataclass(frozen=True)
class TransitionFile:
    path: StoredFile

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return read_parquet(self.path, columns)

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def stored_transitions(inputs: Inputs) -> PartitionedPanel:
    stored = inputs.upstream["transitions"]
    files = [stored.file(name) for name in stored.summary["partitions"]]
    return partitioned_files(files, stored.summary, inputs.workers)


def partitioned_files(
    files: list[StoredFile], summary: dict[str, Any], workers: Workers
) -> PartitionedPanel:
    partitions = tuple(map(TransitionFile, files))
    return PartitionedPanel(tuple(summary["columns"]), partitions, summary["rows"], workers)
