"""The loans stage: input files to checked partitions of whole loans."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hazards.errors import InputError, listing
from pipelines.readers.agency.layouts import AGENCIES
from pipelines.readers.agency.recognising import sniff_agency
from pipelines.readers.files import find_loan_tables
from pipelines.readers.loan_plan import plan_loans
from pipelines.readers.loan_selection import (
    check_unique_ids,
    exclusion_warnings,
    loan_span,
    outcome_counts,
    part_name,
    refuse_copy,
    renamed_columns,
    select_loans,
)
from pipelines.readers.loan_survey import survey_loans
from pipelines.readers.loan_table import LoanBatch, read_loans
from pipelines.running.build import Build
from pipelines.running.files import hash_json
from pipelines.running.parts import Writer
from pipelines.stored.loans import LINE, StoredLoans
from pipelines.stored.parquet import write_parquet
from pipelines.study.loans import Loans, NewLoans


def build(build: Build) -> dict[str, Any]:
    spec = build.study.loans
    assert spec is not None
    if spec.format == "table":
        partitions, kinds = _read_tables(build, spec)
        return _summary(build, spec, partitions) | {"kinds": kinds}
    from pipelines.readers.agency.downloads import read_downloads  # it loads the compiler

    parts = read_downloads(build, spec)
    return _summary(build, spec, [StoredLoans.of(part, part.summary) for part in parts])


def _read_tables(build: Build, spec: Loans) -> tuple[list[StoredLoans], dict[str, str]]:
    """The partitions, and what each further column is read as."""
    files: dict[str, Path] = {}
    for file in find_loan_tables(spec.path):
        if agency := sniff_agency(file):
            raise InputError(
                f"{file.name} holds {AGENCIES[agency]}'s records, not a table with one row per "
                f'loan. Set loans.format = "{agency}", or leave the file out of loans.path.'
            )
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
    for partition in partitions:
        build.ledger.update(partition["left_out"])
        build.warnings += partition["warnings"]

    check_unique_ids(build, stored)
    loans = sum(partition["loans"] for partition in partitions)
    if loans == 0:
        reasons = listing(f"{reason} ({n:,})" for reason, n in build.ledger.most_common())
        raise InputError(
            f"{spec.path}: no loan is left to use: {reasons or 'it has no rows'}. "
            "Check the file and the [loans] section."
        )
    if not isinstance(spec, NewLoans):  # nothing is estimated from those
        outcomes = [partition["outcomes"] for partition in partitions]
        build.warnings += exclusion_warnings(outcomes, spec.where)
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
    for number, batch in enumerate(read_loans(file, plan, spec)):
        piece = f"{name}-{number:05d}"
        yield piece, partial(_write, piece, batch, spec)


def _write(name: str, batch: LoanBatch, spec: Loans, folder: Path) -> dict[str, Any]:
    loans, warnings = renamed_columns(batch.loans)
    loans = loans.append_column(LINE, pa.array(batch.lines, pa.int64()))
    fit = loans.drop_columns(LINE)
    loans, deselected = select_loans(loans, spec)
    invalid = batch.left_out.append_column("status", batch.unfit["status"])
    left_out = pa.concat_tables([invalid.cast(deselected.schema), deselected]).drop_columns(
        "status"
    )
    if len(loans):
        write_parquet(loans, folder / f"{name}.parquet")
    if len(left_out):
        write_parquet(left_out, folder / "_left_out" / f"{name}.parquet")
        unwanted = fit.filter(pc.is_in(fit["loan_id"], deselected["loan_id"].combine_chunks()))
        rows = pa.concat_tables([batch.unfit.rename_columns(fit.column_names), unwanted])
        if len(rows) == len(left_out):  # else an id repeats, which the stage goes on to refuse
            rows = rows.append_column("_reason", left_out["reason"])
            write_parquet(rows, folder / "_left_out_rows" / f"{name}.parquet")
    return {
        "name": name,
        "loans": len(loans),
        "left_out": Counter(left_out["reason"].to_pylist()),
        "outcomes": outcome_counts(loans, invalid, deselected),
        "span": loan_span(loans),
        "warnings": warnings,
    }
