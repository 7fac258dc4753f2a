"""The loans stage for agency files: scan each download once, then cut and select its loans.

A scan depends on its own files and the definition of default alone. So another quarter's file,
another cut-off or another `loans.where` reads no monthly record again.
"""

import os
import shutil
import threading
from collections import Counter
from dataclasses import dataclass
from functools import partial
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
from pipelines.running.parts import FORMAT_VERSION, Part, Parts
from pipelines.stages.loan_selection import LINE, censor_after, loan_span, part_name, select_loans
from pipelines.stages.parquet import write_parquet
from pipelines.study.loans import Loans

HISTORY = "_history"
"""The folder with each partition's monthly records, those of its other products included."""
OTHER_PRODUCTS = "_other_products"
"""The folder with each partition's adjustable-rate and interest-only loans."""

_SCANNED = "_scanned"
_SCAN_KEYS = {"default", "forbearance", "invalid", "partition_size"}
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
class _Source:
    download: Download
    name: str
    inputs: list[Any]


@dataclass(frozen=True)
class _Piece:
    """A scanned partition, and the last quarter in which its loans are followed."""

    name: str
    source: str
    scan_key: str
    last_quarter: int


def read_downloads(build: Build, spec: Loans) -> list[dict[str, Any]]:
    """Make the stage's partitions, and return their summaries."""
    sources = _find_sources(build, spec)
    scans = list(build.map(partial(_scan, build.parts, spec), sources))
    summaries = [build.keep(scan) for scan in scans]
    latest = max(summary["last_month"] for summary in summaries)
    # A file whose loans have all ended does not show when its release was cut off.
    ends = [summary["last_month"] if summary["open"] else latest for summary in summaries]
    pieces = [
        _Piece(name, str(source.download.origination.member), scan.key, (end + 1) // 3 - 1)
        for source, scan, end in zip(sources, scans, ends, strict=True)
        for name in scan.summary["partitions"]
    ]
    _report(build, spec, sources, summaries, ends)
    return [build.keep(part) for part in build.map(partial(_select, build.parts, spec), pieces)]


def _find_sources(build: Build, spec: Loans) -> list[_Source]:
    paths = find_files(spec.path, "loans.path")
    digests = {path.absolute(): build.hash_input(path) for path in paths}
    surveys = build.map(partial(_survey, build.parts), list(digests.items()))
    files = [
        AgencyFile.from_json(path, saved)
        for path, survey in zip(digests, surveys, strict=True)
        for saved in build.keep(survey)
    ]
    downloads = pair_files(files, spec)
    for file in files:
        (build.notes if file.layout else build.warnings).append(str(file))
    sources = []
    for download in downloads:
        members = (download.origination.member, download.performance.member)
        contents = [[digests[member.file], str(member)] for member in members]
        name = part_name(members[0].path.stem, hash_json(contents))
        sources.append(_Source(download, name, [contents, spec.model_dump(include=_SCAN_KEYS)]))
    return sources


def _survey(parts: Parts, hashed: tuple[Path, str]) -> Part:
    path, digest = hashed
    return parts.make(
        f"survey-{part_name(path.name, digest)}",
        [digest, path.name],
        lambda _: [file.as_json() for file in recognise(path)],
    )


def _scan(parts: Parts, spec: Loans, source: _Source) -> Part:
    with _SCANS:
        return parts.make(f"scan-{source.name}", source.inputs, partial(_write_scan, spec, source))


def _write_scan(spec: Loans, source: _Source, folder: Path) -> dict[str, Any]:
    scan = Scan(source.download, spec)
    names: list[str] = []
    counts: Counter[str] = Counter()

    def add(left_out: pa.Table) -> Path:
        names.append(f"{source.name}-{len(names):05d}")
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


def _select(parts: Parts, spec: Loans, piece: _Piece) -> Part:
    inputs = [piece.scan_key, piece.last_quarter, spec.where, spec.censor_at]
    scanned = parts.staging / _SCANNED / piece.name
    return parts.make(piece.name, inputs, partial(_write_selection, spec, piece, scanned))


def _write_selection(spec: Loans, piece: _Piece, scanned: Path, folder: Path) -> dict[str, Any]:
    file, left_out = f"{piece.name}.parquet", [_read(scanned / "left_out.parquet")]
    summary = {"name": piece.name, "source": piece.source, "loans": 0, "span": None, "warnings": []}
    if (scanned / "loans.parquet").exists():
        everyone = _read(scanned / "loans.parquet").rename_columns({"line": LINE})
        loans, too_late = censor_after(everyone.drop_columns("records"), piece.last_quarter)
        late_ids = loans["loan_id"].filter(too_late)
        loans, deselected = select_loans(loans.filter(~too_late), spec)
        left_out += [_left_out(late_ids, "first observed too late for a whole quarter"), deselected]
        if len(loans):
            _keep_history(scanned / "history.parquet", everyone, loans, folder / HISTORY / file)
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


def _keep_history(scanned: Path, everyone: pa.Table, kept: pa.Table, target: Path) -> None:
    target.parent.mkdir()
    if len(kept) < len(everyone):
        wanted = pc.is_in(everyone["loan_id"], kept["loan_id"].combine_chunks()).to_numpy()
        with _SCANS:
            rows = np.repeat(wanted, everyone["records"].to_numpy())
            _write_history(_read(scanned, ["loan_id"]).filter(rows), target)
        return
    try:
        os.link(scanned, target)
    except OSError:  # a file system without hard links
        shutil.copy2(scanned, target)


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


def _read(path: Path, coded: list[str] | None = None) -> pa.Table:
    with pq.ParquetFile(path, read_dictionary=coded) as file:
        return file.read(use_threads=False).replace_schema_metadata()


def _left_out(ids: pa.Array, reason: str) -> pa.Table:
    return pa.table({"loan_id": ids, "reason": pa.repeat(reason, len(ids))})


def _report(
    build: Build, spec: Loans, sources: list[_Source], scans: list[dict[str, Any]], ends: list[int]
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
    monthly = [source.download.performance for source in sources]
    unmarked = [f.member for f in monthly if f.layout and "assistance" not in f.layout.positions]
    if unmarked and spec.forbearance != "counted":
        build.warnings.append(
            f"loans.forbearance has no effect on {listing(unmarked)}: the layout does not mark it."
        )
