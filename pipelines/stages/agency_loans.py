"""The loans stage for agency files: scan each download once, then cut and select its loans.

A scan depends on its own files and the definition of default alone. So another quarter's file,
another cut-off or another `loans.where` reads no monthly record again.
"""

import threading
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from hazards.errors import listing
from hazards.quarters import quarter_label
from pipelines.readers.agency.fields import id_texts
from pipelines.readers.agency.recognising import AgencyFile, Download, pair_files, recognise
from pipelines.readers.agency.scanning import NO_RECORDS, Scan, month_label
from pipelines.readers.agency.terms import FIXED
from pipelines.readers.files import find_files
from pipelines.running.build import Build
from pipelines.running.files import hash_json
from pipelines.running.listing import StoredFile
from pipelines.running.parts import FORMAT_VERSION, Part, link
from pipelines.stages.loan_selection import (
    LINE,
    censor_after,
    loan_span,
    part_name,
    refuse_copy,
    select_loans,
)
from pipelines.stages.parquet import write_parquet
from pipelines.study.loans import Loans

HISTORY = "_history"
"""The folder with each partition's monthly records, those of its other products included."""
OTHER_PRODUCTS = "_other_products"
"""The folder with each partition's adjustable-rate and interest-only loans."""

_SCANNED = "_scanned"
_SCAN_KEYS = ("default", "forbearance", "invalid", "partition_size")
_IDS_AT_ONCE = 200_000
_SCANS = threading.BoundedSemaphore(3)
"""Each scan holds a few hundred MB, so their number must not grow with the cores."""

_PRODUCTS = {
    "adjustable_rate": "adjustable-rate loan",
    "adjustable_interest_only": "adjustable-rate loan",
    "interest_only": "interest-only loan",
}
_DEFAULTS = {
    "180_days": "the earlier of 180 days late and a credit exit",
    "90_days": "the earlier of 90 days late and a credit exit",
    "exit": "a credit exit",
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


def read_downloads(build: Build, spec: Loans) -> list[Part]:
    """Make the stage's partitions."""
    downloads = _find_downloads(build, spec)
    rules = spec.only(*_SCAN_KEYS)
    scans = build.make_each(
        _scan, {f"scan-{name}": (rules, name, download) for name, download in downloads.items()}
    )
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
        )
        for download, scan, end in zip(downloads.values(), scans, ends, strict=True)
        for name in scan.summary["partitions"]
    ]
    _report(build, spec, list(downloads.values()), summaries, ends)
    selection = spec.only("where", "censor_at")
    return build.make_each(_select, {piece.name: (selection, piece) for piece in pieces})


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
    return [file.as_json() for file in recognise(path)]


def _scan(spec: Loans, name: str, download: Download, folder: Path) -> dict[str, Any]:
    with _SCANS:
        return _write_scan(spec, name, download, folder)


def _write_scan(spec: Loans, name: str, download: Download, folder: Path) -> dict[str, Any]:
    scan = Scan(download, spec)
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
        counts.update(partition.counts)
    for start in range(0, len(scan.without_records), _IDS_AT_ONCE):
        ids = id_texts(scan.without_records[start : start + _IDS_AT_ONCE])
        add(_left_out(ids, NO_RECORDS))
    counts["without_records"] = len(scan.without_records)
    counts["stopped"] = scan.open_until.total() - scan.open_until[scan.last_month]
    return {
        "partitions": names,
        "last_month": scan.last_month,
        "open": scan.open_until[scan.last_month],
        "counts": counts,
        "warnings": scan.warnings,
    }


def _select(spec: Loans, piece: _Piece, folder: Path) -> dict[str, Any]:
    file, left_out = f"{piece.name}.parquet", [_read(piece.left_out)]
    summary = {"name": piece.name, "source": piece.source, "loans": 0, "span": None, "warnings": []}
    if piece.loans and piece.history:
        everyone = _read(piece.loans).rename_columns({"line": LINE})
        loans, too_late = censor_after(everyone.drop_columns("records"), piece.last_quarter)
        late_ids = loans["loan_id"].filter(too_late)
        loans, deselected = select_loans(loans.filter(~too_late), spec)
        left_out += [_left_out(late_ids, "first observed too late for a whole quarter"), deselected]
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
    unused = pa.concat_tables(left_out)
    if len(unused):
        write_parquet(unused, folder / "_left_out" / file)
    return summary | {"left_out": Counter(unused["reason"].to_pylist())}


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
    return pa.table({"loan_id": ids, "reason": pa.repeat(reason, len(ids))})


def _report(
    build: Build,
    spec: Loans,
    downloads: list[Download],
    scans: list[dict[str, Any]],
    ends: list[int],
) -> None:
    counts: Counter[str] = sum((Counter(scan["counts"]) for scan in scans), Counter())
    build.notes.append(
        f"{counts['records']:,} monthly records are read. Default is {_DEFAULTS[spec.default]}."
    )
    for end in sorted(set(ends)):
        if end % 3 != 2:
            build.notes.append(
                f"The records end in {month_label(end)}, within a quarter, so the loans are "
                f"followed to the end of {quarter_label(end // 3 - 1)}."
            )
    if len(set(ends)) > 1:
        build.warnings.append(
            f"The files end in different months ({listing(map(month_label, sorted(set(ends))))}). "
            "Each is followed to its own last whole quarter; loans.censor_at sets one for all."
        )
    build.warnings += [warning for scan in scans for warning in scan["warnings"]]
    findings = {
        "resold": "note sales (code 15) were under 90 days late, and are censored as "
        "re-performing: before April 2023 Freddie Mac gave both kinds of sale that code.",
        "gaps": "loans lack a month or more between their first and last records.",
    }
    doubts = {
        "without_records": "loans have no monthly records, and are left out.",
        "stopped": "loans stop before their file's last month with no zero-balance code, and are "
        "followed to their last record.",
        "forborne_defaults": "loans reach the default threshold while in forbearance, and count "
        'as defaults. Set loans.forbearance = "ignored" or "censored" if they should not.',
    }
    for messages, sentences in ((build.notes, findings), (build.warnings, doubts)):
        messages += [f"{counts[key]:,} {text}" for key, text in sentences.items() if counts[key]]
    monthly = [download.performance for download in downloads]
    unmarked = [f.member for f in monthly if f.layout and "assistance" not in f.layout.positions]
    if unmarked and spec.forbearance != "counted":
        build.warnings.append(
            f"loans.forbearance has no effect on {listing(unmarked)}: the layout does not mark it."
        )
