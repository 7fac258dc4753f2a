"""The panel stage: each partition of loans becomes a partition of loan-quarters."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from hazards.covariates.panel import look_back_covariates
from hazards.data.groups import Grouping, groupings
from hazards.errors import InputError, listing
from hazards.market.whole import Market
from hazards.panel.building import Matches, expand_loans
from hazards.panel.matches import coverage
from pipelines.readers.panel.partitions import read_panel
from pipelines.running.build import Build
from pipelines.running.listing import StoredFile
from pipelines.stored.loans import LINE, LoansSummary, data_end, loan_files
from pipelines.stored.market import load_market, missing_covariates
from pipelines.stored.panel import BEFORE_ENTRY, write_rows
from pipelines.stored.parquet import read_parquet, write_parquet


def build(build: Build) -> dict[str, Any]:
    ready = build.study.panel
    summary, phrases = (read_panel(build, ready), []) if ready else _from_loans(build)
    counts = (
        "{rows:,} rows of {loans:,} loans, with {prepayments:,} prepayments and "
        "{defaults:,} defaults".format(**summary)
    )
    groups = {name: group.model_dump() for name, group in build.study.groups.items()}
    return {"headline": "; ".join([counts, *phrases]), **summary, "groups": groups}


def _from_loans(build: Build) -> tuple[dict[str, Any], list[str]]:
    """The summary, and phrases on how well the series serve the loans."""
    loans, series, index = (build.upstream[name] for name in ("loans", "market", "index"))
    market = load_market(series, index)
    if span := LoansSummary.of(loans).span:
        market.check_covers(*span)
    groups = groupings(build.study.groups)
    end = data_end(loans)
    arguments = {file.path.stem: (market, groups, end, file) for file in loan_files(loans)}
    partitions = [part.summary for part in build.make_each(_expand, arguments)]
    for partition in partitions:
        build.ledger.update(partition["left_out"])
    totals = {
        name: sum(partition[name] for partition in partitions)
        for name in ("loans", "rows", "prepayments", "defaults")
    }
    matches = [Matches(**partition["matches"]) for partition in partitions]
    served = coverage(market, matches, totals["loans"], build.ledger)
    build.notes += served.notes
    build.warnings += served.warnings
    if totals["rows"] == 0:
        raise InputError(
            f"The panel has no rows. Every loan is left out: {listing(build.ledger)}. "
            "Check the loans' dates."
        )
    filled = [partition for partition in partitions if partition["rows"]]
    summary = {
        "lacking": served.lacking,
        **totals,
        "partitions": [partition["file"] for partition in filled],
        "columns": filled[0]["columns"],
        "look_back": filled[0]["look_back"],
        "unavailable": missing_covariates(series),
    }
    return summary, list(served.phrases)


def _expand(
    market: Market, groups: Mapping[str, Grouping], end: int, file: StoredFile, folder: Path
) -> dict[str, Any]:
    loans = read_parquet(file, categories=True).drop(columns=LINE)
    panel = expand_loans(loans, market, groups, end)
    events = np.bincount(panel.rows.get("event", np.zeros(0, dtype=int)), minlength=3)
    if len(panel.rows):
        write_rows(panel.rows, folder, file.name)
    if panel.before_entry is not None:
        write_parquet(panel.before_entry, folder / BEFORE_ENTRY / file.name)
    if len(panel.left_out):
        write_parquet(panel.left_out, folder / "_left_out" / file.name)
    return {
        "file": file.name,
        "columns": list(panel.rows.columns),
        "look_back": look_back_covariates(loans.columns, market.series, groups),
        "loans": len(loans) - len(panel.left_out),
        "rows": len(panel.rows),
        "prepayments": int(events[1]),
        "defaults": int(events[2]),
        "left_out": Counter(panel.left_out["reason"]),
        "matches": asdict(panel.matches),
    }
