"""The loans stage for agency files: scan each download once, then cut and select its loans.

A scan depends on its own files and the definition of default alone. So another quarter's file,
another cut-off or another `loans.where` reads no monthly record again.
"""

import shutil
import threading
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hazards.data.quarters import month_label, quarter_label, quarter_of
from hazards.errors import InputError
from pipelines.readers.agency.fields import id_texts
from pipelines.readers.agency.notes import report_scans
from pipelines.readers.agency.recognising import AgencyFile, Download, pair_files, recognise
from pipelines.readers.agency.scanning import NO_RECORDS, Scan
from pipelines.readers.agency.terms import FIXED
from pipelines.readers.files import find_files
from pipelines.readers.loan_selection import (
    SECOND_COPY,
    censor_after,
    loan_span,
    outcome_counts,
    part_name,
    refuse_copy,
    select_loans,
)
from pipelines.running.build import Build
from pipelines.running.files import hash_json
from pipelines.running.listing import StoredFile
from pipelines.running.parts import FORMAT_VERSION, Part, link
from pipelines.stored.loans import HISTORY, LINE, OTHER_PRODUCTS
from pipelines.stored.parquet import write_parquet
from pipelines.study.loans import Loans

_SCANNED = "_scanned"
_COPIES = "_nested_archives"
"""Beside the parts' folders while the files are read: see `Member.copies`."""
_SCAN_KEYS = ("default", "forbearance", "partition_size")
_IDS_AT_ONCE = 200_000
_SCANS = threading.BoundedSemaphore(3)
"""Each scan holds a few hundred MB, so their number must not grow with the cores."""

_PRODUCTS = {
    "adjustable_rate": "adjustable-rate loan",
    "adjustable_interest_only": "adjustable-rate loan",
    "interest_only": "interest-only loan",
}


@dataclass(frozen=True)
class _Piece:
    """A scanned partition, and the last quarter in which its loans are followed."""

    name: str
    source: str
    left_out: StoredFile
    loans: StoredFile | None
    history: StoredFile | None
    last_quarter: int
    also_standard: StoredFile | None
    """The ids of its download that the standard dataset has too."""


def read_downloads(build: Build, spec: Loans) -> list[Part]:
    """Make the stage's partitions."""
    (build.staging / _COPIES).mkdir(exist_ok=True)
    try:
        downloads = _find_downloads(build, spec)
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
    latest = max(summary["last_month"] for summary in summaries)
    # A file whose loans have all ended does not show when its release was cut off.
    ends = [summary["last_month"] if summary["open"] else latest for summary in summaries]
    pieces = [
        _Piece(
            name,
            str(download.origination.member),
            scan.file(f"{_SCANNED}/{name}/left_out.parquet"),
            scan.find(f"{_SCANNED}/{name}/loans.parquet"),
            scan.find(f"{_SCANNED}/{name}/history.parquet"),
            last_quarter=(end + 1) // 3 - 1,
            also_standard=shared.get(download_name),
        )
        for (download_name, download), scan, end in zip(downloads.items(), scans, ends, strict=True)
        for name in scan.summary["partitions"]
    ]
    report_scans(build, spec, list(downloads.values()), summaries, ends)
    selection = spec.only("where", "censor_at")
    parts = build.make_each(_select, {piece.name: (selection, piece) for piece in pieces})
    _refuse_if_too_new(spec, [part.summary for part in parts], latest)
    return parts


def _refuse_faults(scan: Part) -> None:
    if scan.summary["refusal"]:
        raise InputError(scan.summary["refusal"])


def _refuse_if_too_new(spec: Loans, partitions: list[dict[str, Any]], last_month: int) -> None:
    """Say so if no loan is at risk because the release ends too soon after they were made."""
    originations = [p["first_origination"] for p in partitions if p["first_origination"]]
    if not originations or any(partition["span"] for partition in partitions):
        return
    if min(originations) >= (last_month + 1) // 3 - 1:
        raise InputError(
            f"{spec.path}: the release ends in {month_label(last_month)}, before a whole quarter "
            f"has followed the loans' origination quarter, {quarter_label(min(originations))}, so "
            "no loan has a quarter at risk. Add older vintages, or use a later release."
        )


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
    keys = _read(own)["key"].to_numpy()
    shared = [np.intersect1d(keys, _read(other)["key"].to_numpy()) for other in standard]
    write_parquet(pa.table({"loan_id": id_texts(np.concatenate(shared))}), folder / file)


def _find_downloads(build: Build, spec: Loans) -> dict[str, Download]:
    paths = [path.absolute() for path in find_files(spec.path, "loans.path")]
    names = [f"survey-{part_name(path.name, build.hash_input(path))}" for path in paths]
    surveys = build.make_each(_survey, {n: (path,) for n, path in zip(names, paths, strict=True)})
    found = {survey.name: survey.summary for survey in surveys}
    files = [
        AgencyFile.from_json(path, saved)
        for name, path in zip(names, paths, strict=True)
        for saved in found[name]
    ]
    downloads = pair_files(files, spec)
    for file in files:
        (build.notes if file.layout else build.warnings).append(str(file))
    named: dict[str, Download] = {}
    for download in downloads:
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
    counts: Counter[str] = Counter()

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
        counts.update(partition.counts)
    for start in range(0, len(scan.without_records), _IDS_AT_ONCE):
        ids = id_texts(scan.without_records[start : start + _IDS_AT_ONCE])
        add(_left_out(ids, NO_RECORDS))
    write_parquet(pa.table({"key": scan.keys}), folder / _SCANNED / f"{name}.keys.parquet")
    counts["without_records"] = len(scan.without_records)
    counts["stopped"] = scan.open_until.total() - scan.open_until[scan.last_month]
    return {
        "partitions": names,
        "last_month": scan.last_month,
        "open": scan.open_until[scan.last_month],
        "counts": counts,
        "warnings": scan.warnings,
        "refusal": scan.refusal,
        "key_range": [int(scan.keys.min()), int(scan.keys.max())],
    }


def _select(spec: Loans, piece: _Piece, folder: Path) -> dict[str, Any]:
    file = f"{piece.name}.parquet"
    summary = {"name": piece.name, "source": piece.source, "loans": 0, "span": None, "warnings": []}
    summary["first_origination"] = None
    invalid, invalid_copies = _without_second_copies(_read(piece.left_out), piece)
    left_out = [invalid, invalid_copies]
    invalid = invalid.filter(invalid["status"].is_valid())  # those without records have none
    summary["outcomes"] = outcome_counts(invalid[:0], invalid, invalid[:0])
    if piece.loans and piece.history:
        everyone = _read(piece.loans).rename_columns({"line": LINE})
        loans, second_copies = _without_second_copies(everyone.drop_columns("records"), piece)
        loans, too_late = censor_after(loans, piece.last_quarter)
        late = loans.filter(too_late)
        too_new = quarter_of(late["origination_date"]) > piece.last_quarter
        loans, deselected = select_loans(loans.filter(~too_late) if len(late) else loans, spec)
        left_out += [
            second_copies,
            _left_out(late["loan_id"].filter(too_new), "originated after the last whole quarter"),
            _left_out(
                late["loan_id"].filter(~too_new), "first observed too late for a whole quarter"
            ),
            deselected,
        ]
        summary["outcomes"] = outcome_counts(loans, invalid, deselected)
        if len(wanted := loans if len(loans) else late):
            summary["first_origination"] = int(quarter_of(wanted["origination_date"]).min())
        if len(loans):
            _keep_history(piece.history, everyone, loans, folder / HISTORY / file)
        is_fixed = pc.equal(loans["product"], FIXED)
        fixed = loans.filter(is_fixed).drop_columns(["product", "margin"])
        others = loans.filter(pc.invert(is_fixed))
        for table, path in ((fixed, folder / file), (others, folder / OTHER_PRODUCTS / file)):
            if len(table):
                write_parquet(table, path)
        for product, reason in _PRODUCTS.items():
            ids = others["loan_id"].filter(pc.equal(others["product"], product))
            left_out.append(_left_out(ids, reason))
        summary |= {
            "loans": len(fixed),
            "span": loan_span(fixed),
            "history": len(loans) > 0,
            "other_products": len(others),
        }
    unused = pa.concat_tables(left_out).drop_columns("status")
    if len(unused):
        write_parquet(unused, folder / "_left_out" / file)
    return summary | {"left_out": Counter(unused["reason"].to_pylist())}


def _without_second_copies(rows: pa.Table, piece: _Piece) -> tuple[pa.Table, pa.Table]:
    """The rows of loans that are in no standard file, and the others as left out."""
    if piece.also_standard is None:
        return rows, _left_out(rows["loan_id"][:0], SECOND_COPY)
    twice = pc.is_in(rows["loan_id"], _read(piece.also_standard)["loan_id"].combine_chunks())
    return rows.filter(pc.invert(twice)), _left_out(rows["loan_id"].filter(twice), SECOND_COPY)


def _keep_history(scanned: StoredFile, everyone: pa.Table, kept: pa.Table, target: Path) -> None:
    target.parent.mkdir()
    if len(kept) < len(everyone):
        wanted = pc.is_in(everyone["loan_id"], kept["loan_id"].combine_chunks()).to_numpy()
        with _SCANS:
            rows = np.repeat(wanted, everyone["records"].to_numpy())
            _write_history(_read(scanned, ["loan_id"]).filter(rows), target)
        return
    link(scanned.path, target)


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


def _left_out(ids: pa.Array, reason: str) -> pa.Table:
    unknown = pa.nulls(len(ids), pa.string())
    return pa.table({"loan_id": ids, "reason": pa.repeat(reason, len(ids)), "status": unknown})
