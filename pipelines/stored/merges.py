"""The study's merged files: each is read once, and then serves one partition at a time."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hazards.io.files import Log
from hazards.io.merging import (
    ID,
    LEDGER_OPENING,
    Match,
    ids_as_text,
    merge_rows,
    merged_names,
    read_merged,
    report_matches,
)
from hazards.io.options import Merge
from pipelines.running.build import Build
from pipelines.running.listing import StoredFile
from pipelines.running.store import Output
from pipelines.stored.parquet import write_parquet

Matches = dict[str, dict[str, Any]]
"""A partition's `Match` with each file, by the file's name in the study."""


@dataclass(frozen=True)
class MergedFile:
    """A file as it was read, with the `columns` that it adds, its size and its first id."""

    file: StoredFile
    columns: list[str]
    rows: int
    first_id: str


def store_merges(
    build: Build, merges: Mapping[str, Merge], supplied: Collection[str] = ()
) -> dict[str, MergedFile]:
    """Read each file. Loans to be predicted may have `supplied` its columns themselves."""
    stored = {}
    for name, spec in merges.items():
        part = build.make(f"merge-{name}", _read, name, spec)
        build.notes += part.summary["notes"]
        build.warnings += part.summary["warnings"]
        read = MergedFile(part.file(f"_merges/{name}.parquet"), **part.summary["table"])
        if columns := [column for column in read.columns if column not in supplied]:
            stored[name] = replace(read, columns=columns)
    return stored


def _read(name: str, spec: Merge, folder: Path) -> dict[str, Any]:
    log = Log()
    table = read_merged(spec, f"merge.{name}", log)
    write_parquet(table, folder / "_merges" / f"{name}.parquet")
    held = {"columns": merged_names(table.columns), "rows": len(table), "first_id": table[ID][0]}
    return {"table": held, "notes": log.notes, "warnings": log.warnings}


def with_merged(
    rows: pd.DataFrame, files: Mapping[str, MergedFile]
) -> tuple[pd.DataFrame, Matches]:
    """A partition of loans or of the panel with each file's columns."""
    matches = {}
    for name, merged in files.items():
        is_own = pc.field(ID).isin(ids_as_text(rows["loan_id"])[1].tolist())
        table = pq.read_table(merged.file.path, filters=is_own, use_threads=False).to_pandas()
        unwanted = [one for one in merged_names(table.columns) if one not in merged.columns]
        rows, match = merge_rows(rows, table.drop(columns=unwanted), f"merge.{name}")
        matches[name] = asdict(match)
    return rows, matches


def report_merges(
    build: Build,
    merges: Mapping[str, Merge],
    files: Mapping[str, MergedFile],
    partitions: Iterable[Matches],
) -> None:
    """Add each file's match rate to the stage's ledger, notes and warnings."""
    log, found = Log(build.ledger, build.notes, build.warnings), list(partitions)
    for name, merged in files.items():
        matches = [Match(**partition[name]) for partition in found]
        report_matches(matches, merges[name], f"merge.{name}", merged.rows, merged.first_id, log)


def loans_left_out(output: Output) -> dict[str, int]:
    """A stage's ledger without its lines on matches."""
    return {why: n for why, n in output.ledger.items() if not why.startswith(LEDGER_OPENING)}
