"""The transitions stage: each partition of loans becomes moves between payment states."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hazards.data.groups import Grouping, groupings
from hazards.data.partitions import cut_between_loans
from hazards.data.quarters import quarter_number
from hazards.errors import InputError
from hazards.market.monthly import MonthlyCovariate
from hazards.status.records import LEFT_OUT
from hazards.status.transitions import (
    NO_TRANSITIONS,
    OWN_COLUMNS,
    SKIPPED,
    loan_column_names,
    pair_months,
)
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stored.history import Records, record_sources
from pipelines.stored.monthly import monthly_covariates
from pipelines.stored.panel import partitioned_files
from pipelines.stored.parquet import write_parquet

_NOTES = {
    **SKIPPED,
    "censored": "Records after loans.censor_at",
    "unused": "Records of loans that the loans stage left out",
}
_WARNINGS = {
    "idle": "Loans without two consecutive months of known status",
    **LEFT_OUT,
}


@dataclass(frozen=True)
class _Specification:
    """What every partition is made with."""

    censor_at: str | None
    covariates: dict[str, MonthlyCovariate]
    groups: dict[str, Grouping]
    lenient: bool
    """Whether a group of a column that the transitions lack may be meant for the panel."""


def build(build: Build) -> dict[str, Any]:
    study, spec = build.study, build.study.loans
    assert spec is not None
    covariates = monthly_covariates(study, build.upstream["market"])
    counts: Counter[str] = Counter()
    sources = record_sources(build, spec, counts)
    groups = groupings(study.groups)
    shared = _Specification(spec.censor_at, covariates, groups, lenient=study.uses_the_panel)
    parts = build.make_each(_write, {name: (shared, name, one) for name, one in sources.items()})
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
        raise InputError(NO_TRANSITIONS)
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


def _roll(inputs: Inputs, files: list[StoredFile], summary: dict[str, Any], folder: Path) -> None:
    from pipelines.exhibits.data import write_roll_rates

    write_roll_rates(
        partitioned_files(files, summary, inputs.workers), inputs.study.simulated, folder
    )


def _write(shared: _Specification, name: str, source: Records, folder: Path) -> dict[str, Any]:
    loans, records, counts = source.read()
    if records is not None and shared.censor_at:
        followed = records["month"] // 3 <= quarter_number(shared.censor_at)
        records, counts["censored"] = records[followed], int((~followed).sum())
    names = loan_column_names(list(loans.columns))
    known = {*OWN_COLUMNS, *names.values(), *shared.covariates}
    groups = {n: g for n, g in shared.groups.items() if g.of in known or not shared.lenient}
    notes = [f"The loans' {old} is called {new} here." for old, new in names.items() if old != new]
    notes += [f"groups.{n} is for the panel alone." for n in shared.groups if n not in groups]
    summary: dict[str, Any] = {"files": [], "notes": notes, "lacking": Counter()}
    if records is not None and len(records):
        starts = np.flatnonzero(np.diff(records["loan"], prepend=-1, append=-1))
        for number, piece in enumerate(cut_between_loans(records, starts)):
            rows, skipped = pair_months(loans, piece, shared.covariates, groups)
            counts.update(skipped)
            if len(rows):
                summary["files"].append(f"{name}-{number:03d}.parquet")
                summary["columns"] = list(rows.columns)
                summary["lacking"].update({n: int(rows[n].isna().sum()) for n in shared.covariates})
                counts.update(rows=len(rows), loans=len(rows["loan_id"].cat.categories))
                write_parquet(rows, folder / summary["files"][-1])
    counts["idle"] = len(loans) - counts["loans"]
    return summary | {"counts": counts}
