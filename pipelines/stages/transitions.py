"""The transitions stage: each partition of loans becomes moves between payment states."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.data.groups import groupings
from hazards.data.partitions import cut_between_loans
from hazards.data.quarters import quarter_number
from hazards.errors import InputError, suggestion
from hazards.formulas.variables import Variables, undefined_warnings
from hazards.market.monthly import MonthlyCovariate
from hazards.panel.records import LEFT_OUT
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
    derived: Variables
    required: list[str]
    """The variables that a model of the transitions names."""
    lenient: bool
    """Whether a variable or group that the transitions cannot have may be meant for the panel."""


def build(build: Build) -> dict[str, Any]:
    study, spec = build.study, build.study.loans
    assert spec is not None
    covariates = monthly_covariates(study, build.upstream["market"])
    counts: Counter[str] = Counter()
    sources = record_sources(build, spec, counts)
    derived = Variables.of(study.variables, groupings(study.groups))
    shared = _Specification(
        spec.censor_at, covariates, derived, study.status_variables, lenient=study.uses_the_panel
    )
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
    undefined = (Counter(partition["undefined"]) for partition in partitions)
    build.warnings += undefined_warnings(sum(undefined, Counter[str]()))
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


def _for_transitions(shared: _Specification, columns: set[str]) -> Variables:
    """The variables and groups that the monthly rows, with these columns, can have."""
    derived = shared.derived
    for name in shared.required if shared.lenient else derived.expressions:
        if derived.look_back([name]):
            raise InputError(
                f"variables.{name} has a lag of the panel's ages, which the monthly transitions "
                "lack. Use it in hazard models alone, or lag a series in [monthly]."
            )
        if lacking := [one for one in derived.sources([name]) if one not in columns]:
            raise InputError(
                f"variables.{name} is made from {lacking[0]}, which the monthly transitions lack. "
                f"{suggestion(lacking[0], sorted(columns))}"
            )
    if not shared.lenient:
        return derived
    dated = [name for name, group in derived.groups.items() if group.of in ("year", "quarter")]
    usable = derived.made_from(columns).inputs
    return derived.only(n for n in usable if not set(derived.needed_for([n])) & set(dated))


def _with_variables(
    rows: pd.DataFrame, derived: Variables, names: dict[str, str], undefined: Counter[str]
) -> pd.DataFrame:
    """In a variable, as in the panel, `state` is the loan's own column and never the outcome."""
    if not derived.expressions:
        return rows
    months = rows["month"].array
    quarters = pd.PeriodIndex(months.categories, freq="M").asfreq("Q").astype(str)
    read = rows.assign(**{theirs: rows[ours] for theirs, ours in names.items() if theirs != ours})
    read["quarter"] = pd.Categorical(quarters).take(months.codes)
    added = derived.add(read, undefined)
    return rows.assign(**{name: added[name] for name in added if name not in read})


def _write(shared: _Specification, name: str, source: Records, folder: Path) -> dict[str, Any]:
    loans, records, counts = source.read()
    if records is not None and shared.censor_at:
        followed = records["month"] // 3 <= quarter_number(shared.censor_at)
        records, counts["censored"] = records[followed], int((~followed).sum())
    names = loan_column_names(list(loans.columns))
    known = {*OWN_COLUMNS, *names.values(), *shared.covariates}
    derived = _for_transitions(shared, {*(known - {"state"}), *names, "year", "quarter"})
    groups = derived.groups_before()
    notes = [f"The loans' {old} is called {new} here." for old, new in names.items() if old != new]
    for key, own in (("variables", shared.derived.expressions), ("groups", shared.derived.groups)):
        notes += [f"{key}.{n} is for the panel alone." for n in own if n not in derived.inputs]
    summary: dict[str, Any] = {"files": [], "notes": notes, "lacking": Counter()}
    summary["undefined"] = Counter()
    if records is not None and len(records):
        starts = np.flatnonzero(np.diff(records["loan"], prepend=-1, append=-1))
        for number, piece in enumerate(cut_between_loans(records, starts)):
            rows, skipped = pair_months(loans, piece, shared.covariates, groups)
            counts.update(skipped)
            if len(rows):
                rows = _with_variables(rows, derived, names, summary["undefined"])
                summary["files"].append(f"{name}-{number:03d}.parquet")
                summary["columns"] = list(rows.columns)
                summary["lacking"].update({n: int(rows[n].isna().sum()) for n in shared.covariates})
                counts.update(rows=len(rows), loans=len(rows["loan_id"].cat.categories))
                write_parquet(rows, folder / summary["files"][-1])
    counts["idle"] = len(loans) - counts["loans"]
    return summary | {"counts": counts}
