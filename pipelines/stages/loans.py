"""The loans stage: input files to checked partitions of whole loans."""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from hazards.errors import InputError, listing
from pipelines.readers.agency.layouts import AGENCIES
from pipelines.readers.agency.recognising import sniff_agency
from pipelines.readers.files import find_loan_tables
from pipelines.readers.loan_table import LoanBatch, plan_loans, read_loans, survey_loans
from pipelines.running.build import Build
from pipelines.running.parts import Part, Parts
from pipelines.stages.loan_selection import (
    LINE,
    check_unique_ids,
    loan_span,
    part_name,
    renamed_columns,
    select_loans,
)
from pipelines.stages.parquet import write_parquet
from pipelines.study.loans import Loans


@dataclass(frozen=True)
class _Source:
    """One input file, with all that its partitions depend on."""

    file: Path
    name: str
    inputs: list[Any]
    plan: dict[str, Any] | None = None


def build(build: Build) -> dict[str, Any]:
    spec = build.study.loans
    assert spec is not None
    if spec.format == "table":
        return _summary(build, spec, _read_tables(build, spec))
    from pipelines.stages.agency_loans import read_downloads  # it loads the compiler

    return _summary(build, spec, read_downloads(build, spec))


def _read_tables(build: Build, spec: Loans) -> list[dict[str, Any]]:
    settings = {key: value for key, value in build.settings["loans"].items() if key != "path"}
    sources = []
    for file in find_loan_tables(spec.path):
        if agency := sniff_agency(file):
            raise InputError(
                f"{file.name} holds {AGENCIES[agency]}'s records, not a table with one row per "
                f'loan. Set loans.format = "{agency}", or leave the file out of loans.path.'
            )
        digest = build.hash_input(file)
        name = part_name(file.stem, digest)
        sources.append(_Source(file.absolute(), name, [digest, file.name, settings]))

    surveys = [build.keep(part) for part in build.map(partial(_survey, build.parts, spec), sources)]
    plans = plan_loans(surveys, spec)
    planned = [
        _Source(source.file, source.name, [*source.inputs, plan], plan)
        for source, plan in zip(sources, plans, strict=True)
    ]
    partitions = []
    for source, part in zip(
        planned, build.map(partial(_read, build.parts, spec), planned), strict=True
    ):
        partitions += [{**summary, "source": source.file.name} for summary in build.keep(part)]
    for plan in plans:
        build.notes += plan["notes"]
        build.warnings += plan["warnings"]
    return partitions


def _summary(build: Build, spec: Loans, partitions: list[dict[str, Any]]) -> dict[str, Any]:
    for partition in partitions:
        build.ledger.update(partition["left_out"])
        build.warnings += partition["warnings"]

    check_unique_ids(build, partitions)
    loans = sum(partition["loans"] for partition in partitions)
    if loans == 0:
        reasons = listing(f"{reason} ({n:,})" for reason, n in build.ledger.most_common())
        raise InputError(
            f"{spec.path}: no loan is left to use: {reasons or 'it has no rows'}. "
            "Check the file and the [loans] section."
        )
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


def _survey(parts: Parts, spec: Loans, source: _Source) -> Part:
    name = f"survey-{source.name}"
    return parts.make(name, source.inputs, lambda _: survey_loans(source.file, spec))


def _read(parts: Parts, spec: Loans, source: _Source) -> Part:
    """One file's partitions. Each is a part of its own, so an interrupted file resumes."""
    if found := parts.find(source.name, source.inputs):
        return found
    assert source.plan is not None
    pieces = []
    for number, batch in enumerate(read_loans(source.file, source.plan, spec)):
        name = f"{source.name}-{number:05d}"
        pieces.append(parts.make(name, source.inputs, partial(_write, name, batch, spec)))
    files = {name: file for piece in pieces for name, file in piece.files.items()}
    return parts.record(source.name, source.inputs, files, [piece.summary for piece in pieces])


def _write(name: str, batch: LoanBatch, spec: Loans, folder: Path) -> dict[str, Any]:
    loans, warnings = renamed_columns(batch.loans)
    loans = loans.append_column(LINE, pa.array(batch.lines, pa.int64()))
    loans, deselected = select_loans(loans, spec)
    left_out = pa.concat_tables([batch.left_out.cast(deselected.schema), deselected])
    if len(loans):
        write_parquet(loans, folder / f"{name}.parquet")
    if len(left_out):
        write_parquet(left_out, folder / "_left_out" / f"{name}.parquet")
    return {
        "name": name,
        "loans": len(loans),
        "left_out": Counter(left_out["reason"].to_pylist()),
        "span": loan_span(loans),
        "warnings": warnings,
    }
