"""Agency downloads as the loans stage stores them: each is scanned once, then cut and selected.

A scan depends on its own files and the definition of default alone. So another quarter's file,
another cut-off or another `loans.where` reads no monthly record again.
"""

import shutil
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hazards.errors import InputError
from hazards.io.agency.downloads import (
    last_months,
    paired_downloads,
    refuse_if_too_new,
    report_scans,
    select_scanned,
    shared_ids,
    without_records,
)
from hazards.io.agency.recognising import AgencyFile, Download, recognise
from hazards.io.agency.scanning import Scan
from hazards.io.files import Log, find_files
from hazards.io.options import Loans
from pipelines.running.build import Build
from pipelines.running.files import hash_json
from pipelines.running.listing import StoredFile
from pipelines.running.parts import FORMAT_VERSION, Part, link
from pipelines.stored.loans import HISTORY, OTHER_PRODUCTS, part_name, refuse_copy
from pipelines.stored.parquet import write_parquet

_SCANNED = "_scanned"
_COPIES = "_nested_archives"
"""Beside the parts' folders while the files are read: see `Member.copies`."""
_SCAN_KEYS = ("default", "forbearance", "partition_size")
_SCANS = threading.BoundedSemaphore(3)
"""Each scan holds a few hundred MB, so their number must not grow with the cores."""


@dataclass(frozen=True)
class _Piece:
    """A scanned partition, and the month in which its release ends."""

    name: str
    source: str
    left_out: StoredFile
    loans: StoredFile | None
    history: StoredFile | None
    last_month: int
    also_standard: StoredFile | None
    """The ids of its download that the standard dataset has too."""


def read_downloads(build: Build, spec: Loans) -> list[Part]:
    """Make the stage's partitions."""
    log = Log(build.ledger, build.notes, build.warnings)
    (build.staging / _COPIES).mkdir(exist_ok=True)
    try:
        downloads = _find_downloads(build, spec, log)
        rules = spec.only(*_SCAN_KEYS)
        scans = build.make_each(
            _scan,
            {f"scan-{name}": (rules, name, download) for name, download in downloads.items()},
            vet=_refuse_faults if spec.invalid == "stop" else None,
        )
    finally:
        shutil.rmtree(build.staging / _COPIES, ignore_errors=True)
    shared = _find_shared_loans(build, downloads, scans)
    summaries = [scan.summary for scan in scans]
    ends = last_months(summaries)
    pieces = [
        _Piece(
            name,
            str(download.origination.member),
            scan.file(f"{_SCANNED}/{name}/left_out.parquet"),
            scan.find(f"{_SCANNED}/{name}/loans.parquet"),
            scan.find(f"{_SCANNED}/{name}/history.parquet"),
            last_month=end,
            also_standard=shared.get(download_name),
        )
        for (download_name, download), scan, end in zip(downloads.items(), scans, ends, strict=True)
        for name in scan.summary["partitions"]
    ]
    report_scans(log, spec, list(downloads.values()), summaries, ends)
    selection = spec.only("where", "censor_at")
    parts = build.make_each(_select, {piece.name: (selection, piece) for piece in pieces})
    refuse_if_too_new(spec, [part.summary for part in parts], max(ends))
    return parts


def _refuse_faults(scan: Part) -> None:
    if scan.summary["refusal"]:
        raise InputError(scan.summary["refusal"])


def _find_shared_loans(
    build: Build, downloads: dict[str, Download], scans: list[Part]
) -> dict[str, StoredFile]:
    """For each non-standard download, the file of its ids that a standard one has too."""
    scan_of = dict(zip(downloads, scans, strict=True))
    keys = {name: scan.file(f"{_SCANNED}/{name}.keys.parquet") for name, scan in scan_of.items()}
    ranges = {name: scan.summary["key_range"] for name, scan in scan_of.items()}
    standard = [name for name in downloads if not downloads[name].origination.non_standard]
    shared = {}
    for name, (low, high) in ranges.items():
        near = [
            keys[other]
            for other in standard
            if ranges[other][0] <= high and low <= ranges[other][1]
        ]
        if near and name not in standard:
            file = f"{_SCANNED}/{name}.shared.parquet"
            part = build.make(f"shared-{name}", _write_shared, file, keys[name], near)
            shared[name] = part.file(file)
    return shared


def _write_shared(file: str, own: StoredFile, standard: list[StoredFile], folder: Path) -> None:
    others = (_read(other)["key"].to_numpy() for other in standard)
    ids = shared_ids(_read(own)["key"].to_numpy(), others)
    write_parquet(pa.table({"loan_id": ids}), folder / file)


def _find_downloads(build: Build, spec: Loans, log: Log) -> dict[str, Download]:
    paths = [path.absolute() for path in find_files(spec.path, "loans.path")]
    names = [f"survey-{part_name(path.name, build.hash_input(path))}" for path in paths]
    surveys = build.make_each(_survey, {n: (path,) for n, path in zip(names, paths, strict=True)})
    found = {survey.name: survey.summary for survey in surveys}
    files = [
        AgencyFile.from_json(path, saved)
        for name, path in zip(names, paths, strict=True)
        for saved in found[name]
    ]
    named: dict[str, Download] = {}
    for download in paired_downloads(files, spec, log):
        members = (download.origination.member, download.performance.member)
        contents = [[build.hash_input(member.file), str(member)] for member in members]
        name = part_name(members[0].path.stem, hash_json(contents))
        refuse_copy(members[0].file, name, named)
        named[name] = download
    return named


def _survey(path: Path, folder: Path) -> list[Any]:
    return [file.as_json() for file in recognise(path, copies=folder.parent / _COPIES)]


def _scan(spec: Loans, name: str, download: Download, folder: Path) -> dict[str, Any]:
    with _SCANS:
        return _write_scan(spec, name, download, folder)


def _write_scan(spec: Loans, name: str, download: Download, folder: Path) -> dict[str, Any]:
    scan = Scan(download.copying_to(folder.parent / _COPIES), spec)
    names: list[str] = []

    def add(left_out: pa.Table) -> Path:
        names.append(f"{name}-{len(names):05d}")
        write_parquet(left_out, folder / _SCANNED / names[-1] / "left_out.parquet")
        return folder / _SCANNED / names[-1]

    for partition in scan.partitions(folder):
        place = add(partition.left_out)
        write_parquet(partition.loans, place / "loans.parquet")
        _write_history(partition.history, place / "history.parquet")
        if len(partition.left_out_history):
            _write_history(partition.left_out_history, place / "left_out_history.parquet")
    for left_out in without_records(scan):
        add(left_out)
    write_parquet(pa.table({"key": scan.keys}), folder / _SCANNED / f"{name}.keys.parquet")
    return {"partitions": names, **scan.summary()}


def _select(spec: Loans, piece: _Piece, folder: Path) -> dict[str, Any]:
    file = f"{piece.name}.parquet"
    scanned = _read(piece.loans) if piece.loans else None
    shared = _read(piece.also_standard)["loan_id"].combine_chunks() if piece.also_standard else None
    chosen = select_scanned(scanned, _read(piece.left_out), spec, piece.last_month, shared)
    tables = {"": chosen.loans, OTHER_PRODUCTS: chosen.others, "_left_out": chosen.left_out}
    for subfolder, table in tables.items():
        if len(table):
            write_parquet(table, folder / subfolder / file)
    if scanned is not None and piece.history and chosen.followed.any():
        (folder / HISTORY).mkdir()
        if chosen.followed.all():
            link(piece.history.path, folder / HISTORY / file)
        else:
            with _SCANS:
                rows = np.repeat(chosen.followed, scanned["records"].to_numpy())
                records = _read(piece.history, ["loan_id"]).filter(rows)
                _write_history(records, folder / HISTORY / file)
    return {"name": piece.name, "source": piece.source, **chosen.summary}


def _write_history(history: pa.Table, path: Path) -> None:
    """Without Arrow's own schema in the file, the ids are read back as plain text."""
    with pq.ParquetWriter(
        path,
        history.schema,
        use_dictionary=["loan_id"],
        compression="lz4",
        write_statistics=False,
        write_batch_size=65_536,
        store_schema=False,
    ) as writer:
        writer.write_table(history, row_group_size=max(len(history), 1))
        writer.add_key_value_metadata({"format_version": str(FORMAT_VERSION)})


def _read(path: StoredFile, coded: list[str] | None = None) -> pa.Table:
    with pq.ParquetFile(path, read_dictionary=coded) as file:
        return file.read(use_threads=False).replace_schema_metadata()
