"""The panel stage: each partition of loans becomes a partition of loan-quarters."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.covariates.definitions import (
    OPTIONAL_COVARIATES,
    RESERVED_COVARIATES,
    optional_covariates,
)
from hazards.covariates.origination import NEEDS
from hazards.covariates.payment_states import COLUMNS as STATE_COLUMNS
from hazards.covariates.payment_states import HISTORY, STATE
from hazards.data.groups import Grouping, groupings
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing, suggestion
from hazards.formulas.variables import Variables, undefined_warnings
from hazards.io.files import Log, find_files
from hazards.io.loans.selection import LINE
from hazards.io.options import NEEDS_LOANS, NewRows, ReadyPanel
from hazards.io.panel.partitions import plan_panel, read_partitions, summarise_panel
from hazards.io.panel.survey import FIELDS, NUMERIC, Json, survey_panel
from hazards.market.whole import Market
from hazards.panel.building import Matches, expand_loans
from hazards.panel.matches import coverage
from hazards.panel.records import describe_states, stateless_rows
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stored.history import Histories, store_histories
from pipelines.stored.loans import LoansSummary, data_end, loan_files
from pipelines.stored.market import load_market, missing_covariates
from pipelines.stored.merges import MergedFile, report_merges, store_merges, with_merged
from pipelines.stored.panel import BEFORE_ENTRY, write_rows
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.study.analysis import COVARIATES

_OWN_STATES = (
    "Add a column of that name with each row's state as its period begins, or name yours in "
    "panel.columns."
)


def build(build: Build) -> dict[str, Any]:
    ready = build.study.panel
    derived = Variables.of(build.study.variables, groupings(build.study.groups))
    if ready:
        summary, phrases = _from_files(build, ready, derived), list[str]()
    else:
        files = store_merges(build, build.study.merge_into_panel)
        summary, phrases = _from_loans(build, _OwnColumns(files, derived))
    counts = (
        "{rows:,} rows of {loans:,} loans, with {prepayments:,} prepayments and "
        "{defaults:,} defaults".format(**summary)
    )
    groups = {name: group.model_dump() for name, group in build.study.groups.items()}
    if derived.expressions:
        summary["variables"] = derived.expressions
    return {"headline": "; ".join([counts, *phrases]), **summary, "groups": groups}


@dataclass(frozen=True)
class _OwnColumns:
    """What the study adds to each partition: merged files, and then variables and groups."""

    files: dict[str, MergedFile]
    derived: Variables

    @property
    def merged(self) -> list[str]:
        return [name for file in self.files.values() for name in file.columns]

    def add(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, Json]:
        """The rows with those columns, and their part of the `report`."""
        undefined: Counter[str] = Counter()
        rows, matches = with_merged(rows, self.files)
        for name, group in self.derived.groups.items():
            if name in rows and (group.of in self.merged or name in self.merged):
                raise InputError(f"groups.{name}: the panel has a column {name}. Rename one.")
        rows = self.derived.add(rows, undefined)
        return rows, {"merges": matches, "undefined": undefined}

    def report(self, build: Build, partitions: list[Json]) -> None:
        matches = (partition["merges"] for partition in partitions)
        report_merges(build, build.study.merge_into_panel, self.files, matches)
        undefined = sum((Counter(one["undefined"]) for one in partitions), Counter[str]())
        build.warnings += undefined_warnings(undefined)


def _from_loans(build: Build, own: _OwnColumns) -> tuple[dict[str, Any], list[str]]:
    """The summary, and phrases on how well the series serve the loans."""
    loans, series, index = (build.upstream[name] for name in ("loans", "market", "index"))
    market = load_market(series, index)
    if span := LoansSummary.of(loans).span:
        market.check_covers(*span)
    end = data_end(loans)
    histories = store_histories(build)
    arguments = {
        file.path.stem: (market, own, end, file, histories.files.get(file.name))
        for file in loan_files(loans)
    }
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
    own.report(build, filled)
    no_states = {} if histories.files else dict.fromkeys(STATE_COLUMNS, histories.why_none)
    summary = {
        **_report_states(build, histories, filled),
        **({"dated": own.merged} if own.merged else {}),
        "lacking": served.lacking,
        **totals,
        "partitions": [partition["file"] for partition in filled],
        "columns": filled[0]["columns"],
        "look_back": filled[0]["look_back"],
        "unavailable": missing_covariates(series) | no_states,
        "definitions": _definitions(build),
    }
    return summary, list(served.phrases)


def _definitions(build: Build) -> Json:
    """What a fit on this panel must remember, to be used outside the study."""
    spec, upstream = build.study.loans, build.upstream
    first, last = map(quarter_label, LoansSummary.of(upstream["loans"]).span[1:])
    found = {
        "lattice": upstream["market"].summary["lattice"],
        "variance": upstream["index"].summary["dispersion"],
        "first_quarter": first,
        "last_quarter": last,
    }
    if spec and spec.format != "table":
        found |= {"default": spec.default, "forbearance": spec.forbearance}
    return found


def _report_states(build: Build, histories: Histories, partitions: list[Json]) -> Json:
    """Say what the monthly records leave unknown. The result is for `PanelSummary`."""
    own_states = partitions[0]["own_states"]
    stateless = sum((Counter(one["stateless"]) for one in partitions), Counter[str]())
    lacking, faults = describe_states(histories.counts + stateless)
    build.notes += lacking
    build.warnings += faults
    if histories.files:
        build.notes += [f"{name} is the study's own, and not the history's." for name in own_states]
    found = {"own_states": own_states, "stateless": stateless}
    return {name: value for name, value in found.items() if value}


def _expand(
    market: Market,
    own: _OwnColumns,
    end: int,
    file: StoredFile,
    histories: StoredFile | None,
    folder: Path,
) -> dict[str, Any]:
    loans = read_parquet(file, categories=True).drop(columns=LINE)
    if histories:
        loans[HISTORY] = read_parquet(histories)[HISTORY]
    groups, account = own.derived.groups_before(own.merged), Json()
    panel = expand_loans(loans, market, groups, end)
    events = np.bincount(panel.rows.get("event", np.zeros(0, dtype=int)), minlength=3)
    added = [*own.merged, *own.derived.expressions, *own.derived.groups]
    theirs = {*loans.columns, *([*added, *market.series] if histories else ())}
    own_states, stateless = [name for name in STATE_COLUMNS if name in theirs], Counter[str]()
    if replaced := [n for n in own_states if n in added and n not in (*groups, *loans.columns)]:
        for frame in (panel.rows, panel.before_entry):
            if frame is not None:
                frame.drop(columns=replaced, errors="ignore", inplace=True)
    if len(panel.rows):
        if histories and STATE not in own_states:
            stateless = stateless_rows(panel.rows)
        rows, account = own.add(panel.rows)
        panel = replace(panel, rows=rows)
        write_rows(rows, folder, file.name)
    if panel.before_entry is not None:
        write_parquet(own.add(panel.before_entry)[0], folder / BEFORE_ENTRY / file.name)
    if len(panel.left_out):
        write_parquet(panel.left_out, folder / "_left_out" / file.name)
    return {
        **account,
        "own_states": own_states,
        "stateless": stateless,
        "file": file.name,
        "columns": list(panel.rows.columns),
        "look_back": optional_covariates(loans.columns, market.series, groups),
        "loans": len(loans) - len(panel.left_out),
        "rows": len(panel.rows),
        "prepayments": int(events[1]),
        "defaults": int(events[2]),
        "left_out": Counter(panel.left_out["reason"]),
        "matches": asdict(panel.matches),
    }


def _from_files(build: Build, spec: ReadyPanel, derived: Variables) -> dict[str, Any]:
    """Store a ready panel as the partitions that would have been built."""
    log, rules = Log(build.ledger, build.notes, build.warnings), spec.without_path()
    files = find_files(spec.path, "panel.path")
    jobs = {f"survey-{number}": (rules, file.absolute()) for number, file in enumerate(files)}
    surveys = [part.summary for part in build.make_each(_survey, jobs)]
    plans = plan_panel(surveys, spec, log)
    kinds = dict(plans[0]["kinds"])
    supplied = kinds if isinstance(spec, NewRows) else ()
    own = _OwnColumns(store_merges(build, build.study.merge_into_panel, supplied), derived)
    _check_groups(
        derived.groups, kinds | dict.fromkeys([*own.merged, *derived.expressions], "number")
    )
    partitions = build.make("rows", _store, build.inputs, own, surveys, plans).summary
    totals = summarise_panel(partitions, spec, log)
    own.report(build, partitions)
    dated = {
        "quarter": kinds.get("quarter") == "quarter" and not totals["without_quarter"],
        "vintage": kinds.get("vintage") == "year",
    }
    undated = [name for name in dated if name in kinds and not dated[name]]
    build.notes += [
        f"{name} does not date every row, as 2006Q1 does a quarter and 2006 a vintage, so "
        "validation does not group by it."
        for name in undated
    ]
    ltv_units = "percent" if 2 * totals["percent_ltv"] > totals["with_ltv"] else "decimal"
    computed = (*RESERVED_COVARIATES, *OPTIONAL_COVARIATES, *COVARIATES, *NEEDS, "sato")
    why = f"Working it out {NEEDS_LOANS}. Add the column to the file, or leave it out of the model."
    return {
        **{name: totals[name] for name in ("loans", "rows", "prepayments", "defaults")},
        "partitions": [partition["file"] for partition in partitions],
        "columns": [*FIELDS, *kinds, *own.merged, *derived.expressions, *derived.groups],
        "unavailable": dict.fromkeys(computed, why) | {STATE: _OWN_STATES},
        "lacking": {},
        "ready": True,
        "period": spec.period,
        "kinds": kinds,
        "undated": undated,
        "ltv_units": ltv_units if totals["with_ltv"] else None,
    }


def _survey(spec: ReadyPanel, file: Path, folder: Path) -> Json:
    return survey_panel(file, spec)


def _check_groups(groups: Mapping[str, Grouping], kinds: Mapping[str, str]) -> None:
    numbers = ["age", *(name for name, kind in kinds.items() if kind in NUMERIC)]
    for name, group in groups.items():
        if name in (*FIELDS, *kinds):
            raise InputError(f"groups.{name}: the panel already has a column {name}. Rename one.")
        if group.of not in numbers:
            raise InputError(
                f"groups.{name} is cut from {group.of}, which is no column of numbers in the "
                f"panel. {suggestion(group.of, numbers)}"
            )


def _store(
    inputs: Inputs, own: _OwnColumns, surveys: list[Json], plans: list[Json], folder: Path
) -> list[Json]:
    spec, folder = inputs.study.panel, folder.absolute()
    assert spec is not None
    write = partial(_write, own, folder)
    return read_partitions(spec, surveys, plans, write, inputs.map, folder)


def _write(own: _OwnColumns, folder: Path, rows: pd.DataFrame, number: int) -> Json:
    file = f"rows-{number:05d}.parquet"
    rows, account = own.add(rows)
    write_rows(rows, folder, file)
    return {"file": file, **account}
