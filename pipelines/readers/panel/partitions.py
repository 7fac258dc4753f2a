"""A ready panel's files, stored as the partitions that the panel stage would have built."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from hazards.covariates.origination import NEEDS
from hazards.covariates.panel import LOOK_BACK_COVARIATES, OPTION_COVARIATES
from hazards.data.exclusions import uneven_exclusion
from hazards.data.groups import Grouping, groupings
from hazards.data.rows import loan_starts
from hazards.errors import InputError, listing, suggestion
from pipelines.readers.files import find_files
from pipelines.readers.names import name_key
from pipelines.readers.panel.dealing import Source, deal, gather
from pipelines.readers.panel.opening import FIELDS
from pipelines.readers.panel.spells import START_NAMES, gaps_closed, start_evidence, stated_start
from pipelines.readers.panel.survey import (
    NUMERIC,
    Json,
    column_kinds,
    count_partitions,
    plan_file,
    survey_panel,
)
from pipelines.readers.values.cells import counted
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.stored.panel import write_rows
from pipelines.study.analysis import COVARIATES
from pipelines.study.panel import NEEDS_LOANS, FirstRows, NewRows, ReadyPanel

_Gather = Callable[[int, ReadyPanel, str | None], tuple[pd.DataFrame, list[int]]]
_HIGHEST_DECIMAL_LTV = 3
_ONE_ROW_AN_AGE = (
    "A loan counts as at risk only at the ages of its rows, so spells give wrong estimates. "
    "Give it a row for every period at risk, with any event on the last. If each row covers "
    "several periods, name the column of its starting age in panel.start."
)
_FEWEST_CLOSED = 5  # fewer matches may be chance
_RARE_GAPS = 0.02
"""Of the periods. If the loans were at risk in the gaps, every hazard is too high by as much."""
DUPLICATE_ROWS = "exact duplicate rows (a count of rows; no loan is lost)"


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
    if start := partitions[0]["start"]:
        build.notes.append(
            f"Each row covers the {spec.period}s after its {start} up to its age, and becomes one "
            "row for each, with its values unchanged and any event on the last."
        )
    _report_duplicates(build, totals, partitions)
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
        read = partial(gather, sources, partitions)
        numbers = [name for name, kind in plans[0]["kinds"] if kind in NUMERIC]
        start = stated_start(spec, numbers)
        for name in numbers:
            if spec.start is None and start is None and name_key(name) in START_NAMES:
                found = inputs.map(partial(_evidence, read, spec, name), range(partitions))
                evidence = sum(map(Counter, found), Counter())
                if evidence["joined"] and evidence["widened"] and not evidence["impossible"]:
                    start = name
        write = partial(_write, read, spec, start, groupings(inputs.study.groups), folder)
        return [summary for summary in inputs.map(write, range(partitions)) if summary]


def _evidence(read: _Gather, spec: ReadyPanel, name: str, number: int) -> dict[str, int]:
    rows, _ = read(number, spec, None)
    return start_evidence(rows, name)


def _write(
    read: _Gather,
    spec: ReadyPanel,
    start: str | None,
    groups: Mapping[str, Grouping],
    folder: Path,
    number: int,
) -> Json | None:
    rows, duplicates = read(number, spec, start)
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
        "start": start,
        "duplicates": duplicates,
        "gaps_closed": gaps_closed(rows),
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
        "skipped": np.sum(np.diff(age)[same_loan] - 1),
    }
    if "quarter" in rows:
        counts["without_quarter"] = rows["quarter"].isna().sum()
    if "ltv" in rows and pd.api.types.is_numeric_dtype(rows["ltv"]):
        counts["with_ltv"] = rows["ltv"].count()
        counts["percent_ltv"] = np.sum(rows["ltv"] > _HIGHEST_DECIMAL_LTV)
    return {name: int(count) for name, count in counts.items()}


def _report_duplicates(build: Build, totals: Counter[str], partitions: list[Json]) -> None:
    dropped = np.sum([partition["duplicates"] for partition in partitions], axis=0)
    if not dropped.any():
        return
    build.ledger[DUPLICATE_ROWS] = count = int(dropped.sum())
    exits = [totals["prepayments"], totals["defaults"]]
    kept = [totals["rows"] - sum(exits), *exits]
    if uneven_exclusion(dropped, kept, "The duplicates"):
        build.warnings.append(
            f"The {counted(count, 'duplicate row')} dropped are selected by outcome: "
            f"{dropped[1]:,} are prepaid and {dropped[2]:,} defaulted. If they stand for other "
            "loans, give those their own ids, or the rows a column of weights."
        )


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
    if loans == rows and min(ages) < max(ages) and not partitions[0]["start"]:
        raise InputError(
            f"{spec.path.name}: every loan has one row, and their ages differ, as in a table of "
            f"durations. {_ONE_ROW_AN_AGE} If the rows are one period of a book, date it in a "
            "column, quarter."
        )
    closing = sum((Counter(partition["gaps_closed"]) for partition in partitions), Counter[str]())
    starts = [name for name, count in closing.items() if count == gaps >= _FEWEST_CLOSED]
    skipped = totals["skipped"] / (rows + totals["skipped"])
    if starts and spec.start is None:
        build.warnings.append(
            f"{gaps:,} rows skip ages, and on each {starts[0]} is the previous row's age, as in "
            f'start-stop rows. If so, every hazard is too high: set panel.start = "{starts[0]}". '
            "If the gaps are real, set panel.start = false."
        )
    elif 2 * lone > loans and not partitions[0]["start"]:
        build.warnings.append(
            f"{lone:,} loans have one row only, and {gaps:,} rows skip ages. {_ONE_ROW_AN_AGE}"
        )
    elif skipped > _RARE_GAPS and spec.start is not False and not partitions[0]["start"]:
        build.warnings.append(
            f"{gaps:,} rows skip ages, which leaves out {skipped:.0%} of the loans' "
            f"{spec.period}s. {_ONE_ROW_AN_AGE} If the gaps are real, set panel.start = false."
        )
