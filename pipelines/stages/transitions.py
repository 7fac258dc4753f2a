"""The transitions stage: each partition of loans becomes moves between payment states."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from hazards.errors import InputError
from hazards.panel.groups import Grouping
from hazards.panel.partitions import PartitionedPanel, cut_between_loans
from hazards.quarters import month_of, quarter_number
from hazards.status.monthly import MonthlyCovariate
from hazards.status.transitions import OWN_COLUMNS, build_transitions, loan_column_names
from pipelines.readers.agency.terms import FIXED
from pipelines.running.build import Build
from pipelines.running.parts import Part, Parts
from pipelines.stages.loan_selection import LINE
from pipelines.stages.parquet import read_parquet, write_parquet
from pipelines.stages.transitions_history import RECORDS, deal_records, table_records
from pipelines.stages.transitions_market import monthly_covariates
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
class TransitionFile:
    path: Path

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return read_parquet(self.path, columns)

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


@dataclass(frozen=True)
class _Recipe:
    """What every partition is made with. `history_files` is None for agency files."""

    spec: Loans
    loans: Path
    history_files: list[str] | None
    covariates: dict[str, MonthlyCovariate]
    groups: dict[str, Grouping]
    lenient: bool
    """Whether a group of a column that the transitions lack may be meant for the panel."""


def stored_transitions(build: Build) -> PartitionedPanel:
    stored = build.upstream["transitions"]
    return _partitioned(build, stored.folder, stored.summary)


def build(build: Build) -> dict[str, Any]:
    from pipelines.stages.roll_rates import write_roll_rates

    spec, loans, market = build.study.loans, build.upstream["loans"], build.upstream["market"]
    assert spec is not None
    covariates = monthly_covariates(build.study, market)
    counts: Counter[str] = Counter()
    files, sources = _sources(build, spec, counts)
    groups = {name: Grouping(**group.model_dump()) for name, group in build.study.groups.items()}
    lenient = bool(build.study.hazard_models or build.study.cells)
    recipe = _Recipe(spec, loans.folder.absolute(), files, covariates, groups, lenient)
    timing = build.study.market.model_dump(mode="json", include={"rate", "series"})
    shared = [market.digest, timing, spec.censor_at, lenient]
    shared += [build.settings["groups"], build.settings["monthly"]]
    expand = partial(_expand, build.parts, recipe, shared)
    partitions = [build.keep(part) for part in build.map(expand, sources)]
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
        "groups": build.settings["groups"],
    }
    transitions = _partitioned(build, build.parts.staging, summary)
    build.write("roll_rates", partial(write_roll_rates, build, transitions))
    return summary


def _sources(
    build: Build, spec: Loans, counts: Counter[str]
) -> tuple[list[str] | None, list[tuple[str, Any]]]:
    """The history table's files, if there is one, and each partition with what it depends on."""
    loans = build.upstream["loans"]
    if spec.format != "table":
        sources: list[tuple[str, Any]] = []
        for name in loans.summary["history"]:
            kinds = {"partitions": "", "other_products": f"{_OTHER_PRODUCTS}/"}
            folders = [f"{_HISTORY}/", *(kinds[k] for k in kinds if name in loans.summary[k])]
            sources.append((name, [loans.hash_of(f"{place}{name}.parquet") for place in folders]))
        return None, sources
    if spec.history is None:
        raise InputError(
            "Transitions need each loan's monthly payment status. Set loans.history to a table of "
            "loan_id, month and delinquency, or use Freddie Mac's or Fannie Mae's files."
        )
    inputs = [build.settings["loans"], loans.digest]
    dealt = build.write("history", partial(deal_records, spec, loans), inputs)
    counts.update(dealt["counts"])
    build.notes += dealt["notes"]
    build.warnings += dealt["warnings"]
    return dealt["files"], [(name, inputs) for name in loans.summary["partitions"]]


def _partitioned(build: Build, folder: Path, summary: dict[str, Any]) -> PartitionedPanel:
    files = tuple(TransitionFile(folder.absolute() / name) for name in summary["partitions"])
    return PartitionedPanel(tuple(summary["columns"]), files, summary["rows"], build.workers)


def _expand(parts: Parts, recipe: _Recipe, shared: Any, source: tuple[str, Any]) -> Part:
    name, inputs = source
    write = partial(_write, recipe, name, parts.staging / RECORDS / name)
    return parts.make(name, [inputs, shared], write)


def _write(recipe: _Recipe, name: str, dealt: Path, folder: Path) -> dict[str, Any]:
    spec, file = recipe.spec, f"{name}.parquet"
    records: pd.DataFrame | None
    if recipe.history_files is None:
        (loans, records), counts = _agency_records(recipe.loans, file), Counter[str]()
    else:
        loans = read_parquet(recipe.loans / file).drop(columns=LINE)
        records, counts = table_records(dealt, loans, recipe.history_files, spec.invalid == "drop")
    if records is not None and spec.censor_at:
        followed = records["month"] // 3 <= quarter_number(spec.censor_at)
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


def _agency_records(folder: Path, file: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A partition's loans of every product, and their records, which come by loan and month."""
    frames = []
    if (folder / file).exists():
        frames.append(read_parquet(folder / file).assign(product=FIXED, margin=np.nan))
    if (folder / _OTHER_PRODUCTS / file).exists():
        frames.append(read_parquet(folder / _OTHER_PRODUCTS / file))
    loans = pd.concat(frames, ignore_index=True).drop(columns=LINE)
    with pq.ParquetFile(folder / _HISTORY / file, read_dictionary=["loan_id"]) as stored:
        records = stored.read(use_threads=False).to_pandas(date_as_object=False, use_threads=False)
    ids = records.pop("loan_id").array
    records["loan"] = pd.Index(loans["loan_id"]).get_indexer(ids.categories)[ids.codes]
    records["month"] = month_of(records["month"])
    return loans, records
