"""Rows in any order become partitions of whole loans, with a bounded number of rows in memory.

Each file is dealt into an Arrow file, in rounds of one batch for each partition. A partition is
then gathered from its batch of every round.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.errors import InputError, listing
from pipelines.readers.panel.rows import LINE, MONTH_NUMBER, read_rows
from pipelines.readers.panel.spells import expand_spells
from pipelines.readers.values.cells import quoted
from pipelines.study.panel import ReadyPanel

ROUND_BYTES = 32 << 20
_FILE = " file"


@dataclass(frozen=True)
class Source:
    """One of the panel's files, its plan, and where its rows are dealt to."""

    file: Path
    plan: dict[str, Any]
    is_text: bool
    dealt: Path

    def place(self, line: int) -> str:
        return f"{self.file.name}, {'line' if self.is_text else 'row'} {line}"


def deal(spec: ReadyPanel, partitions: int, source: Source) -> None:
    """Read and check the source's rows, and write them to `source.dealt`."""
    rounds = _rounds(read_rows(source.file, source.plan, spec))
    first = next(rounds)
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_file(str(source.dealt), first[0].schema, options=options) as writer:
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
        with pa.OSFile(str(source.dealt)) as stream:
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
