"""A ready panel's files, stored as the partitions that the panel stage would have built."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from hazards.errors import InputError, listing, suggestion
from hazards.panel.covariates import LOOK_BACK_COVARIATES, OPTION_COVARIATES
from hazards.panel.groups import Grouping, groupings
from hazards.panel.origination import NEEDS
from hazards.panel.rows import loan_starts
from pipelines.readers.files import find_files
from pipelines.readers.panel.dealing import Source, deal, gather
from pipelines.readers.panel.opening import FIELDS
from pipelines.readers.panel.survey import (
    NUMERIC,
    Json,
    column_kinds,
    count_partitions,
    plan_file,
    survey_panel,
)
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.stored.panel import write_rows
from pipelines.study.panel import NEEDS_LOANS, FirstRows, NewRows, ReadyPanel
from pipelines.study.structural import COVARIATES

_HIGHEST_DECIMAL_LTV = 3
_ONE_ROW_AN_AGE = (
    "A loan counts as at risk only at the ages of its rows, so spells give wrong estimates. "
    "Give it a row for every period at risk, with any event on the last."
)


def read_panel(build: Build, spec: ReadyPanel) -> Json:
    """Store the partitions, and return the panel stage's summary less its headline and groups."""
    files = find_files(spec.path, "panel.path")
    rules = spec.without_path()
    jobs = {f"survey-{number}": (rules, file.absolute()) for number, file in enumerate(files)}
    surveys = [part.summary for part in build.make_each(_survey, jobs)]
    kinds = column_kinds(surveys, spec)
    _check_groups(groupings(build.study.groups), kinds)
    plans = [plan_file(survey, kinds, spec) for survey in surveys]
    for plan in plans:
        build.notes += plan["notes"]
        build.warnings += plan["warnings"]

    partitions = build.make("rows", _store, build.inputs, surveys, plans).summary
    totals: Counter[str] = Counter()
    for partition in partitions:
        totals.update(partition["counts"])
    if not isinstance(spec, NewRows):
        _describe(build, spec, totals, partitions)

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
    computed = (*OPTION_COVARIATES, *LOOK_BACK_COVARIATES, *COVARIATES, *NEEDS, "sato")
    why = f"Working it out {NEEDS_LOANS}. Add the column to the file, or leave it out of the model."
    return {
        **{name: totals[name] for name in ("loans", "rows", "prepayments", "defaults")},
        "partitions": [partition["file"] for partition in partitions],
        "columns": [*FIELDS, *kinds, *build.study.groups],
        "unavailable": dict.fromkeys(computed, why),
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


def _store(inputs: Inputs, surveys: list[Json], plans: list[Json], folder: Path) -> list[Json]:
    spec, folder = inputs.study.panel, folder.absolute()
    assert spec is not None
    files, partitions = find_files(spec.path, "panel.path"), count_partitions(surveys, spec)
    with TemporaryDirectory(dir=folder) as scratch:
        sources = [
            Source(file.absolute(), plan, bool(survey["delimiter"]), Path(scratch, str(number)))
            for number, (file, survey, plan) in enumerate(zip(files, surveys, plans, strict=True))
        ]
        list(inputs.map(partial(deal, spec, partitions), sources))
        write = partial(_write, sources, partitions, groupings(inputs.study.groups), folder)
        return [summary for summary in inputs.map(write, range(partitions)) if summary]


def _write(
    sources: Sequence[Source],
    partitions: int,
    groups: Mapping[str, Grouping],
    folder: Path,
    number: int,
) -> Json | None:
    rows = gather(sources, partitions, number)
    if rows.empty:
        return None
    for name, group in groups.items():
        rows[name] = group.cut(rows[group.of])
    file = f"rows-{number:05d}.parquet"
    write_rows(rows, folder, file)
    quarters = rows["quarter"].dropna().unique()[:2] if "quarter" in rows else []
    return {
        "file": file,
        "counts": _counts(rows),
        "ages": [int(rows["age"].min()), int(rows["age"].max())],
        "some_quarters": [str(quarter) for quarter in quarters],
    }


def _counts(rows: pd.DataFrame) -> dict[str, int]:
    starts, age = loan_starts(rows["loan_id"]), rows["age"].to_numpy()
    same_loan = np.diff(rows["loan_id"].cat.codes) == 0
    late = age[starts[:-1]] > 1
    counts = {
        "loans": len(starts) - 1,
        "rows": len(rows),
        "prepayments": np.sum(rows["event"] == 1),
        "defaults": np.sum(rows["event"] == 2),
        "late": late.sum(),
        "lone": np.sum(late & (np.diff(starts) == 1)),
        "gaps": np.sum(same_loan & (np.diff(age) > 1)),
    }
    if "quarter" in rows:
        counts["without_quarter"] = rows["quarter"].isna().sum()
    if "ltv" in rows and pd.api.types.is_numeric_dtype(rows["ltv"]):
        counts["with_ltv"] = rows["ltv"].count()
        counts["percent_ltv"] = np.sum(rows["ltv"] > _HIGHEST_DECIMAL_LTV)
    return {name: int(count) for name, count in counts.items()}


def _describe(build: Build, spec: ReadyPanel, totals: Counter[str], partitions: list[Json]) -> None:
    """Say what the rows cover, and refuse or doubt those that look like spells."""
    ages = [age for partition in partitions for age in partition["ages"]]
    loans, rows, lone, gaps = (totals[name] for name in ("loans", "rows", "lone", "gaps"))
    if not (spec.events.prepaid or spec.events.defaulted):
        build.notes.append("panel.events names no exit, so 1 is prepaid and 2 is defaulted.")
    if 0 < totals["with_ltv"] < rows:
        lacking = rows - totals["with_ltv"]
        build.warnings.append(f"{lacking:,} rows lack ltv, and are in no curve by LTV group.")
    if isinstance(spec, FirstRows) and any(" is sampled: " in text for text in build.warnings):
        return  # the first rows of a file may hold any part of a loan's life
    build.notes.append(
        f"Ages run from {min(ages)} to {max(ages)} {spec.period}s. {totals['late']:,} loans enter "
        f"after age 1, and {gaps:,} rows follow a gap, in which the loan is not at risk."
    )
    if absent := [name for name in ("prepayments", "defaults") if not totals[name]]:
        build.warnings.append(
            f"The panel has no {listing(absent)}. If it should have, correct panel.events."
        )
    quarters = {quarter for partition in partitions for quarter in partition["some_quarters"]}
    if loans == rows and len(quarters) == 1:  # a book seen for one period
        return
    if loans == rows and min(ages) < max(ages):
        raise InputError(
            f"{spec.path.name}: every loan has one row, and their ages differ, as in a table of "
            f"durations. {_ONE_ROW_AN_AGE} If the rows are one period of a book, date it in a "
            "column, quarter."
        )
    if 2 * lone > loans or 2 * gaps > rows - loans:
        build.warnings.append(
            f"{lone:,} loans have one row only, and {gaps:,} rows skip ages. {_ONE_ROW_AN_AGE}"
        )
