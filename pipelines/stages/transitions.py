"""The transitions stage: each partition of loans becomes moves between payment states."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from hazards.errors import InputError
from hazards.market.monthly import MonthlyCovariate
from hazards.panel.groups import Grouping
from hazards.panel.partitions import cut_between_loans
from hazards.quarters import month_of, quarter_number
from hazards.status.transitions import OWN_COLUMNS, build_transitions, loan_column_names
from pipelines.readers.agency.terms import FIXED
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stages.transitions_history import RECORDS, deal_records, table_records
from pipelines.stages.transitions_market import monthly_covariates
from pipelines.stored.loans import LINE
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.stored.transitions import partitioned_files
from pipelines.study.loans import Loans

_HISTORY, _OTHER_PRODUCTS = "_history", "_other_products"
_NOTES = {
    "gaps": "Gaps between a loan's months, which are no transition",
    "unknown": "Pairs of months with an unknown status, which are no transition",
    "censored": "Records after loans.censor_at",
    "unused": "Records of loans that the loans stage left out",
}
_WARNINGS = {
    "idle": "Loans without two consecutive months of known status",
    "unreadable": "Records left out for an unreadable value",
    "strangers": "Records left out because their loan_id is not in the loan table",
    "repeated": "Records left out because their loan has several for the month",
    "early": "Records left out because they precede their loan's origination",
    "late": "Records left out because they follow their loan's payoff",
}


@dataclass(frozen=True)
class _Recipe:
    """What every partition is made with."""

    censor_at: str | None
    covariates: dict[str, MonthlyCovariate]
    groups: dict[str, Grouping]
    lenient: bool
    """Whether a group of a column that the transitions lack may be meant for the panel."""


@dataclass(frozen=True)
class _AgencyRecords:
    fixed: StoredFile | None
    others: StoredFile | None
    history: StoredFile

    def read(self) -> tuple[pd.DataFrame, pd.DataFrame | None, Counter[str]]:
        """A partition's loans of every product, and their records by loan and month."""
        frames = []
        if self.fixed:
            frames.append(read_parquet(self.fixed).assign(product=FIXED, margin=np.nan))
        if self.others:
            frames.append(read_parquet(self.others))
        loans = pd.concat(frames, ignore_index=True).drop(columns=LINE)
        with pq.ParquetFile(self.history, read_dictionary=["loan_id"]) as stored:
            table = stored.read(use_threads=False)
        records = table.to_pandas(date_as_object=False, use_threads=False)
        ids = records.pop("loan_id").array
        records["loan"] = pd.Index(loans["loan_id"]).get_indexer(ids.categories)[ids.codes]
        records["month"] = month_of(records["month"])
        return loans, records, Counter()


@dataclass(frozen=True)
class _TableRecords:
    loans: StoredFile
    pieces: list[StoredFile]
    history_files: list[str]
    drop: bool

    def read(self) -> tuple[pd.DataFrame, pd.DataFrame | None, Counter[str]]:
        loans = read_parquet(self.loans).drop(columns=LINE)
        return loans, *table_records(self.pieces, loans, self.history_files, self.drop)


_Records = _AgencyRecords | _TableRecords


def build(build: Build) -> dict[str, Any]:
    study, spec = build.study, build.study.loans
    assert spec is not None
    covariates = monthly_covariates(study, build.upstream["market"])
    counts: Counter[str] = Counter()
    sources = _sources(build, spec, counts)
    groups = {name: Grouping(**group.model_dump()) for name, group in study.groups.items()}
    recipe = _Recipe(spec.censor_at, covariates, groups, lenient=study.uses_the_panel)
    parts = build.make_each(_write, {name: (recipe, name, one) for name, one in sources.items()})
    partitions = [part.summary for part in parts]
    lacking: Counter[str] = Counter()
    for partition in partitions:
        counts.update(partition["counts"])
        lacking.update(partition["lacking"])
    for messages, texts in ((build.notes, _NOTES), (build.warnings, _WARNINGS)):
        messages += [f"{text}: {counts[key]:,}." for key, text in texts.items() if counts[key]]
    build.notes += dict.fromkeys(note for partition in partitions for note in partition["notes"])
    build.warnings += [
        f"{name} has no value for the area and month of {count:,} transitions."
        for name, count in (+lacking).items()
    ]
    if counts["rows"] == 0:
        raise InputError(
            "No loan has two consecutive months of known status, so there are no transitions. "
            "Check that the history is monthly and has the loans' ids."
        )
    summary = {
        "headline": f"{counts['rows']:,} monthly transitions of {counts['loans']:,} loans",
        "rows": counts["rows"],
        "loans": counts["loans"],
        "counts": dict(+counts),
        "partitions": [file for partition in partitions for file in partition["files"]],
        "columns": next(partition["columns"] for partition in partitions if partition["files"]),
        "groups": {name: group.model_dump() for name, group in study.groups.items()},
    }
    files = [part.file(name) for part in parts for name in part.summary["files"]]
    build.make("roll_rates", _roll, build.inputs.only(keys=["simulated"]), files, summary)
    return summary


def _sources(build: Build, spec: Loans, counts: Counter[str]) -> dict[str, _Records]:
    """Where each partition's loans and monthly records lie."""
    loans = build.upstream["loans"]
    if spec.format != "table":
        return {
            name: _AgencyRecords(
                loans.find(f"{name}.parquet"),
                loans.find(f"{_OTHER_PRODUCTS}/{name}.parquet"),
                loans.file(f"{_HISTORY}/{name}.parquet"),
            )
            for name in loans.summary["history"]
        }
    if spec.history is None:
        raise InputError(
            "Transitions need each loan's monthly payment status. Set loans.history to a table of "
            "loan_id, month and delinquency, or use Freddie Mac's or Fannie Mae's files."
        )
    drop = spec.invalid == "drop"
    dealt = build.make("history", deal_records, spec.history, drop, loans)
    counts.update(dealt.summary["counts"])
    build.notes += dealt.summary["notes"]
    build.warnings += dealt.summary["warnings"]
    return {
        name: _TableRecords(
            loans.file(f"{name}.parquet"),
            dealt.under(f"{RECORDS}/{name}"),
            dealt.summary["files"],
            drop,
        )
        for name in loans.summary["partitions"]
    }


def _roll(inputs: Inputs, files: list[StoredFile], summary: dict[str, Any], folder: Path) -> None:
    from pipelines.exhibits.roll_rates import write_roll_rates

    write_roll_rates(
        partitioned_files(files, summary, inputs.workers), inputs.study.simulated, folder
    )


def _write(recipe: _Recipe, name: str, source: _Records, folder: Path) -> dict[str, Any]:
    loans, records, counts = source.read()
    if records is not None and recipe.censor_at:
        followed = records["month"] // 3 <= quarter_number(recipe.censor_at)
        records, counts["censored"] = records[followed], int((~followed).sum())
    names = loan_column_names(list(loans.columns))
    known = {*OWN_COLUMNS, *names.values(), *recipe.covariates}
    groups = {n: g for n, g in recipe.groups.items() if g.of in known or not recipe.lenient}
    notes = [f"The loans' {old} is called {new} here." for old, new in names.items() if old != new]
    notes += [f"groups.{n} is for the panel alone." for n in recipe.groups if n not in groups]
    summary: dict[str, Any] = {"files": [], "notes": notes, "lacking": Counter()}
    if records is not None and len(records):
        starts = np.flatnonzero(np.diff(records["loan"], prepend=-1, append=-1))
        for number, piece in enumerate(cut_between_loans(records, starts)):
            rows, skipped = build_transitions(loans, piece, recipe.covariates, groups)
            counts.update(skipped)
            if len(rows):
                summary["files"].append(f"{name}-{number:03d}.parquet")
                summary["columns"] = list(rows.columns)
                summary["lacking"].update({n: int(rows[n].isna().sum()) for n in recipe.covariates})
                counts.update(rows=len(rows), loans=len(rows["loan_id"].cat.categories))
                write_parquet(rows, folder / summary["files"][-1])
    counts["idle"] = len(loans) - counts["loans"]
    return summary | {"counts": counts}
