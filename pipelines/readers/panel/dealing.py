"""Rows in any order become partitions of whole loans, with a bounded number of rows in memory.

Each file is dealt into an Arrow file, in rounds of one batch for each partition. A partition is
then gathered from its batch of every round.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError
from pipelines.readers.panel.rows import LINE, read_rows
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


def gather(sources: Sequence[Source], partitions: int, number: int) -> pd.DataFrame:
    """One partition, by loan and age, with text as sorted categories. It may be empty."""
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
    _check_sequence(rows, sources)
    return rows.drop(columns=[LINE, _FILE]).reset_index(drop=True)


def _check_sequence(rows: pd.DataFrame, sources: Sequence[Source]) -> None:
    """Refuse a repeated period, and a row after an exit."""

    def place(row: int) -> str:
        return sources[rows[_FILE].iloc[row]].place(rows[LINE].iloc[row])

    age, event = rows["age"].to_numpy(), rows["event"].to_numpy()
    same_loan = np.diff(rows["loan_id"].cat.codes) == 0
    repeated = same_loan & (np.diff(age) == 0)
    faulty = repeated | (same_loan & (event[:-1] != 0))
    if not faulty.any():
        return
    earlier = int(np.argmax(faulty))
    later = earlier + 1
    subject = f"{place(later)}: loan {quoted(rows['loan_id'].iloc[later])}"
    if repeated[earlier]:
        raise InputError(
            f"{subject} has age {age[later]} twice; the other is at {place(earlier)}.\n"
            "Keep one row for each loan and period."
        )
    outcome = "prepaid" if event[earlier] == 1 else "defaulted"
    raise InputError(
        f"{subject} has a row at age {age[later]}, after its exit: it {outcome} at age "
        f"{age[earlier]} ({place(earlier)}).\nRemove the rows after each loan's exit, or correct "
        "panel.events."
    )
