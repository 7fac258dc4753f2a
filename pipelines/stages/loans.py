"""The loans stage: input files to checked partitions of whole loans."""

from collections.abc import Collection, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from hazards.errors import InputError
from hazards.io.agency.recognising import loan_tables
from hazards.io.files import Log
from hazards.io.loans.rows import LoanBatch, read_batches, select_batch
from hazards.io.loans.selection import check_unique_ids, count_loans
from hazards.io.loans.survey import plan_loans, survey_loans
from hazards.io.options import Loans, NewLoans
from hazards.panel import tape
from pipelines.running.build import Build
from pipelines.running.files import hash_json
from pipelines.running.listing import StoredFile
from pipelines.running.parts import Writer
from pipelines.running.publishing import LEDGER_BALANCES
from pipelines.stored.loans import MERGED, OTHER_PRODUCTS, StoredLoans, part_name, refuse_copy
from pipelines.stored.merges import Matches, MergedFile, report_merges, store_merges, with_merged
from pipelines.stored.parquet import as_arrow, write_parquet


def build(build: Build) -> dict[str, Any]:
    spec = build.study.loans
    assert spec is not None
    if spec.format == "table":
        partitions, kinds = _read_tables(build, spec)
        summary = _summary(build, spec, partitions) | {"kinds": kinds}
        _merge(build, supplied=kinds if isinstance(spec, NewLoans) else ())
        return summary | (_tape_summary(build, spec.as_of, partitions) if spec.as_of else {})
    from pipelines.stored.downloads import read_downloads  # it loads the compiler

    parts = read_downloads(build, spec)
    summary = _summary(build, spec, [StoredLoans.of(part, part.summary) for part in parts])
    _merge(build, supplied=())
    return summary


def _tape_summary(build: Build, as_of: str, partitions: list[StoredLoans]) -> dict[str, Any]:
    """The tape's totals, of the loans in use and by each reason for leaving one out."""
    totals = tape.added_totals(partition.summary["tape"] for partition in partitions)
    loans, owed, _ = map(sum, zip(*totals.values(), strict=True))
    used, used_owe, _ = totals.pop("")
    return {
        "headline": f"{loans:,.0f} loans owe {owed:,.2f} on {as_of}; {used:,.0f} that owe "
        f"{used_owe:,.2f} are in use",
        LEDGER_BALANCES: {reason: own[1] for reason, own in totals.items()},
    }


def _merge(build: Build, supplied: Collection[str]) -> None:
    """Store each partition again with the merged columns, so that a new file rereads no loan."""
    partitions = {
        name: part.file(name)
        for part in build.kept
        for name in part.files
        if name.endswith(".parquet") and name.rpartition("/")[0] in ("", OTHER_PRODUCTS)
    }
    merges = build.study.merge_into_loans
    if files := store_merges(build, merges, supplied):
        merged = {name for file in files.values() for name in file.columns}
        unchecked = merged & {*tape.COLUMNS, *tape.CODED, *tape.tape_names(merged)}
        if unchecked and build.study.loans and build.study.loans.as_of:
            raise InputError(
                f"A merge adds {min(unchecked)}, which must be checked with the tape. Put it in "
                "the tape itself, or give it another name in the merge's columns."
            )
        jobs = {f"merged-{n.replace('/', '-')}": (files, file) for n, file in partitions.items()}
        parts = build.make_each(_write_merged, jobs)
        report_merges(build, merges, files, (part.summary for part in parts))


def _write_merged(files: dict[str, MergedFile], file: StoredFile, folder: Path) -> Matches:
    table = pq.read_table(file.path)
    loans, matches = with_merged(table.to_pandas(date_as_object=False), files)
    added = as_arrow(loans.drop(columns=table.column_names))
    for name in added.column_names:
        table = table.append_column(name, added[name])
    write_parquet(table, folder / MERGED / file.name)
    return matches


def _read_tables(build: Build, spec: Loans) -> tuple[list[StoredLoans], dict[str, str]]:
    """The partitions, and what each further column is read as."""
    files: dict[str, Path] = {}
    for file in loan_tables(spec.path):
        name = part_name(file.stem, hash_json([file.name, build.hash_input(file)]))
        refuse_copy(file, name, files)
        files[name] = file.absolute()

    rules = spec.without_paths()
    surveys = build.make_each(_survey, {f"survey-{n}": (rules, file) for n, file in files.items()})
    plans = plan_loans([survey.summary for survey in surveys], spec)
    for plan in plans:
        build.notes += plan["notes"]
        build.warnings += plan["warnings"]
    planned = {
        name: (rules, name, files[name], plan) for name, plan in zip(files, plans, strict=True)
    }
    partitions = [
        StoredLoans.of(part, {**summary, "source": files[part.name].name})
        for part in build.make_each(_read, planned, in_pieces=True)
        for summary in part.summary
    ]
    return partitions, dict(plans[0]["kinds"])


def _summary(build: Build, spec: Loans, stored: list[StoredLoans]) -> dict[str, Any]:
    partitions = [partition.summary for partition in stored]
    rows = sum(one["loans"] + sum(one["left_out"].values()) for one in partitions)
    check_unique_ids([partition.ids for partition in stored], rows, build.inputs.map)
    loans = count_loans(partitions, spec, Log(build.ledger, build.notes, build.warnings))
    spans = [partition["span"] for partition in partitions if partition["span"]]
    read = loans + build.ledger.total()
    return {
        "headline": f"{loans:,} of {read:,} loans",
        "read": read,
        "loans": loans,
        "partitions": [partition["name"] for partition in partitions if partition["loans"]],
        **{
            kind: [partition["name"] for partition in partitions if partition.get(kind)]
            for kind in ("history", "other_products")
        },
        "span": [
            pick(ends)
            for pick, ends in zip((min, min, max), zip(*spans, strict=True), strict=False)
        ],
    }


def _survey(spec: Loans, file: Path, folder: Path) -> dict[str, Any]:
    return survey_loans(file, spec)


def _read(spec: Loans, name: str, file: Path, plan: dict[str, Any]) -> Iterator[tuple[str, Writer]]:
    """One file's partitions. Each is a piece of its own, so an interrupted file resumes."""
    for number, batch in enumerate(read_batches(file, plan, spec)):
        piece = f"{name}-{number:05d}"
        yield piece, partial(_write, piece, batch, spec)


def _write(name: str, batch: LoanBatch, spec: Loans, folder: Path) -> dict[str, Any]:
    selection, left_out_rows = select_batch(batch, spec)
    tables = {"": selection.loans, "_left_out": selection.left_out, "_left_out_rows": left_out_rows}
    for subfolder, table in tables.items():
        if table is not None and len(table):
            write_parquet(table, folder / subfolder / f"{name}.parquet")
    return {"name": name, **selection.summary}
