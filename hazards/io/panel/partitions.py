"""A ready panel's rows, in any order, as partitions of whole loans in bounded memory.

Each file is hash-partitioned into an Arrow file, in rounds of one batch for each partition. A
partition is then gathered from its batch of every round.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.exclusions import uneven_exclusion
from hazards.data.rows import loan_starts
from hazards.errors import InputError, listing
from hazards.io.files import Log, find_files
from hazards.io.options import FirstRows, NewRows, ReadyPanel
from hazards.io.panel.rows import (
    LINE,
    MONTH_NUMBER,
    START_NAMES,
    expand_spells,
    gaps_closed,
    read_rows,
    start_evidence,
    stated_start,
)
from hazards.io.panel.survey import (
    NUMERIC,
    Json,
    column_kinds,
    count_partitions,
    plan_file,
)
from hazards.io.text import counted, name_key, quoted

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

ROUND_BYTES = 32 << 20
_FILE = " file"


@dataclass(frozen=True)
class Source:
    """One of the panel's files, its plan, and where its rows go."""

    file: Path
    plan: dict[str, Any]
    is_text: bool
    spilled: Path

    def place(self, line: int) -> str:
        return f"{self.file.name}, {'line' if self.is_text else 'row'} {line}"


def plan_panel(surveys: list[Json], spec: ReadyPanel, log: Log) -> list[Json]:
    """A plan for each file. All have the same `kinds` of further columns."""
    kinds = column_kinds(surveys, spec)
    plans = [plan_file(survey, kinds, spec) for survey in surveys]
    for plan in plans:
        log.notes += plan["notes"]
        log.warnings += plan["warnings"]
    return plans


def summarise_panel(partitions: list[Json], spec: ReadyPanel, log: Log) -> Counter[str]:
    """The counts of `read_partitions` added up. Rows that are no periods at risk are refused."""
    totals: Counter[str] = Counter()
    for partition in partitions:
        totals.update(partition["counts"])
    if start := partitions[0]["start"]:
        log.notes.append(
            f"Each row covers the {spec.period}s after its {start} up to its age, and becomes one "
            "row for each, with its values unchanged and any event on the last."
        )
    _report_duplicates(log, totals, partitions)
    if not isinstance(spec, NewRows):
        _describe(log, spec, totals, partitions)
    return totals


def read_partitions(
    spec: ReadyPanel,
    surveys: list[Json],
    plans: list[Json],
    take: Callable[[pd.DataFrame, int], Json],
    run: Callable[..., Iterable[Any]],
    folder: Path | None = None,
) -> list[Json]:
    """Hand each partition's rows and number to `take`, and add a summary to what it returns.

    `run` maps a function over items, perhaps on workers. Scratch files lie under `folder`.
    """
    files, partitions = find_files(spec.path, "panel.path"), count_partitions(surveys, spec)
    with TemporaryDirectory(dir=folder) as scratch:
        sources = [
            Source(file.absolute(), plan, bool(survey["delimiter"]), Path(scratch, str(number)))
            for number, (file, survey, plan) in enumerate(zip(files, surveys, plans, strict=True))
        ]
        list(run(partial(hash_partition, spec, partitions), sources))
        read = partial(gather, sources, partitions)
        numbers = [name for name, kind in plans[0]["kinds"] if kind in NUMERIC]
        start = stated_start(spec, numbers)
        for name in numbers:
            if spec.start is None and start is None and name_key(name) in START_NAMES:
                found = run(partial(_evidence, read, spec, name), range(partitions))
                evidence = sum(map(Counter[str], found), Counter[str]())
                if evidence["joined"] and evidence["widened"] and not evidence["impossible"]:
                    start = name
        one = partial(_take, read, spec, start, take)
        return [summary for summary in run(one, range(partitions)) if summary]


def _evidence(read: _Gather, spec: ReadyPanel, name: str, number: int) -> dict[str, int]:
    rows, _ = read(number, spec, None)
    return start_evidence(rows, name)


def _take(
    read: _Gather,
    spec: ReadyPanel,
    start: str | None,
    take: Callable[[pd.DataFrame, int], Json],
    number: int,
) -> Json | None:
    rows, duplicates = read(number, spec, start)
    if rows.empty:
        return None
    quarters = rows["quarter"].dropna().unique()[:2] if "quarter" in rows else []
    return take(rows, number) | {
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


def _report_duplicates(log: Log, totals: Counter[str], partitions: list[Json]) -> None:
    dropped = np.sum([partition["duplicates"] for partition in partitions], axis=0)
    if not dropped.any():
        return
    log.ledger[DUPLICATE_ROWS] = count = int(dropped.sum())
    exits = [totals["prepayments"], totals["defaults"]]
    kept = [totals["rows"] - sum(exits), *exits]
    if uneven_exclusion(dropped, kept, "The duplicates"):
        log.warnings.append(
            f"The {counted(count, 'duplicate row')} dropped are selected by outcome: "
            f"{dropped[1]:,} are prepaid and {dropped[2]:,} defaulted. If they stand for other "
            "loans, give those their own ids, or the rows a column of weights."
        )


def _describe(log: Log, spec: ReadyPanel, totals: Counter[str], partitions: list[Json]) -> None:
    """Say what the rows cover, and refuse or warn of those that look like spells."""
    ages = [age for partition in partitions for age in partition["ages"]]
    loans, rows, lone, gaps = (totals[name] for name in ("loans", "rows", "lone", "gaps"))
    if not (spec.events.prepaid or spec.events.defaulted):
        log.notes.append("panel.events names no exit, so 1 is prepaid and 2 is defaulted.")
    if 0 < totals["with_ltv"] < rows:
        lacking = rows - totals["with_ltv"]
        log.warnings.append(f"{lacking:,} rows lack ltv, and are in no curve by LTV group.")
    if isinstance(spec, FirstRows) and any(" is sampled: " in text for text in log.warnings):
        return  # the first rows of a file may hold any part of a loan's life
    log.notes.append(
        f"Ages run from {min(ages)} to {max(ages)} {spec.period}s. {totals['late']:,} loans enter "
        f"after age 1, and {gaps:,} rows follow a gap, in which the loan is not at risk."
    )
    if absent := [name for name in ("prepayments", "defaults") if not totals[name]]:
        log.warnings.append(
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
        log.warnings.append(
            f"{gaps:,} rows skip ages, and on each {starts[0]} is the previous row's age, as in "
            f'start-stop rows. If so, every hazard is too high: set panel.start = "{starts[0]}". '
            "If the gaps are real, set panel.start = false."
        )
    elif 2 * lone > loans and not partitions[0]["start"]:
        log.warnings.append(
            f"{lone:,} loans have one row only, and {gaps:,} rows skip ages. {_ONE_ROW_AN_AGE}"
        )
    elif skipped > _RARE_GAPS and spec.start is not False and not partitions[0]["start"]:
        log.warnings.append(
            f"{gaps:,} rows skip ages, which leaves out {skipped:.0%} of the loans' "
            f"{spec.period}s. {_ONE_ROW_AN_AGE} If the gaps are real, set panel.start = false."
        )


def hash_partition(spec: ReadyPanel, partitions: int, source: Source) -> None:
    """Read and check the source's rows, and write them to `source.spilled`."""
    rounds = _rounds(read_rows(source.file, source.plan, spec))
    first = next(rounds)
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_file(str(source.spilled), first[0].schema, options=options) as writer:
        for rows, draws in chain([first], rounds):
            partition = (draws * partitions).astype(np.int64)
            order = np.argsort(partition, kind="stable")
            (ordered,) = rows.take(order).combine_chunks().to_batches()
            edges = np.searchsorted(partition[order], np.arange(partitions + 1))
            for start, end in pairwise(edges):
                writer.write_batch(ordered.slice(start, end - start))


def _rounds(
    batches: Iterable[tuple[pa.Table, FloatArray]],
) -> Iterator[tuple[pa.Table, FloatArray]]:
    tables, draws = [], []
    for rows, own_draws in batches:
        if len(rows):
            tables.append(rows)
            draws.append(own_draws)
        if sum(table.nbytes for table in tables) >= ROUND_BYTES:
            yield pa.concat_tables(tables), np.concatenate(draws)
            tables, draws = [], []
    if tables:
        yield pa.concat_tables(tables), np.concatenate(draws)


def gather(
    sources: Sequence[Source], partitions: int, number: int, spec: ReadyPanel, start: str | None
) -> tuple[pd.DataFrame, list[int]]:
    """One partition, by loan and age, with text as sorted categories. It may be empty.

    Rows are expanded to periods by any column `start`. Also returned are the counts of exact
    duplicates dropped, by event.
    """
    tables = []
    for position, source in enumerate(sources):
        with pa.OSFile(str(source.spilled)) as stream:
            reader = pa.ipc.open_file(stream)
            own = range(number, reader.num_record_batches, partitions)
            table = pa.Table.from_batches([reader.get_batch(k) for k in own])
        tables.append(table.append_column(_FILE, pa.array(np.full(len(table), position))))
    rows = pa.concat_tables(tables).to_pandas(strings_to_categorical=True, use_threads=False)
    for name in rows.select_dtypes("category"):
        rows[name] = rows[name].cat.reorder_categories(rows[name].cat.categories.sort_values())
    rows = rows.take(np.lexsort((rows["age"], rows["loan_id"].cat.codes)))
    duplicates = _exact_duplicates(rows)
    dropped = [0, 0, 0]
    if spec.invalid == "drop" and duplicates.any():
        dropped = np.bincount(rows["event"][duplicates], minlength=3).tolist()
        rows, duplicates = rows[~duplicates], duplicates[~duplicates]
    _check_sequence(rows, sources, duplicates)
    if start and len(rows):
        rows = expand_spells(rows, start, spec.period, partial(_subject, rows, sources))
    rows = rows.drop(columns=[LINE, _FILE, MONTH_NUMBER], errors="ignore")
    return rows.reset_index(drop=True), dropped


def _exact_duplicates(rows: pd.DataFrame) -> BoolArray:
    """The rows that repeat an earlier one in every column."""
    repeated = (np.diff(rows["loan_id"].cat.codes) == 0) & (np.diff(rows["age"]) == 0)
    if not repeated.any():
        return np.zeros(len(rows), dtype=bool)
    return rows.drop(columns=[LINE, _FILE]).duplicated().to_numpy()


def _place(rows: pd.DataFrame, sources: Sequence[Source], row: int) -> str:
    return sources[rows[_FILE].iloc[row]].place(rows[LINE].iloc[row])


def _subject(rows: pd.DataFrame, sources: Sequence[Source], row: int) -> str:
    return f"{_place(rows, sources, row)}: loan {quoted(rows['loan_id'].iloc[row])}"


def _check_sequence(rows: pd.DataFrame, sources: Sequence[Source], duplicates: BoolArray) -> None:
    """Refuse a repeated period, and a row after an exit."""
    age, event = rows["age"].to_numpy(), rows["event"].to_numpy()
    same_loan = np.diff(rows["loan_id"].cat.codes) == 0
    repeated = same_loan & (np.diff(age) == 0)
    faulty = repeated | (same_loan & (event[:-1] != 0))
    if not faulty.any():
        return
    earlier = int(np.argmax(faulty))
    later = earlier + 1
    subject, other = _subject(rows, sources, later), _place(rows, sources, earlier)
    if repeated[earlier]:
        remedy = "Keep one row for each loan and period."
        if duplicates[later]:
            remedy += ' To drop exact duplicates and count them, set panel.invalid = "drop".'
        else:
            pair = rows.iloc[[earlier, later]].drop(columns=[LINE, _FILE])
            differing = [name for name in pair if pair[name].nunique(dropna=False) > 1]
            remedy += f" These differ in {listing(name.strip() for name in differing)}."
            if sources[0].plan["age_sources"]:
                remedy += ' If the rows are months, set panel.period = "month".'
        raise InputError(
            f"{subject} has age {age[later]} twice; the other is at {other}.\n{remedy}"
        )
    outcome = "prepaid" if event[earlier] == 1 else "defaulted"
    raise InputError(
        f"{subject} has a row at age {age[later]}, after its exit: it {outcome} at age "
        f"{age[earlier]} ({other}).\nRemove the rows after each loan's exit, or correct "
        "panel.events."
    )
