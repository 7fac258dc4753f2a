"""The loan table, read in three steps: survey each file, plan them together, read each file."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hazards.compute.arrays import IntArray
from hazards.errors import InputError
from pipelines.readers.loan_plan import plan_loans
from pipelines.readers.loan_rows import LoanRows
from pipelines.readers.loan_sample import open_loans
from pipelines.readers.loan_survey import survey_loans
from pipelines.readers.tables.table import Batch, Table
from pipelines.study.loans import Loans

__all__ = ["LoanBatch", "plan_loans", "read_loans", "survey_loans"]

# Column names are never blank, so these two cannot meet one of the file's.
_REASON, _LINE = " ", "  "


@dataclass(frozen=True)
class LoanBatch:
    loans: pa.Table
    left_out: pa.Table
    """`loan_id` and `reason`."""
    lines: IntArray
    """The line in the file of each loan kept."""


def read_loans(file: Path, plan: dict[str, Any], spec: Loans) -> Iterator[LoanBatch]:
    """The file's loans, `spec.partition_size` input rows at a time."""
    table = open_loans(file, spec)
    batches = table.batches()
    waiting: pa.Table | None = None
    for batch in batches:
        rows = LoanRows(batch, plan, spec)
        if rows.faults and spec.invalid == "stop":
            raise _refusal(table, batch, rows, batches)
        parsed = rows.table.append_column(_REASON, rows.reasons())
        parsed = parsed.append_column(_LINE, pa.array(batch.lines))
        waiting = parsed if waiting is None else pa.concat_tables([waiting, parsed])
        while waiting.num_rows >= spec.partition_size:
            yield _split(waiting.slice(0, spec.partition_size))
            waiting = waiting.slice(spec.partition_size)
    if waiting is not None and waiting.num_rows:
        yield _split(waiting)


def _split(rows: pa.Table) -> LoanBatch:
    fit = rows[_REASON].is_null().to_numpy()
    kept = rows if fit.all() else rows.filter(fit)
    left_out = rows.select(["loan_id", _REASON]).filter(~fit)
    return LoanBatch(
        kept.drop_columns([_REASON, _LINE]).combine_chunks(),
        left_out.rename_columns(["loan_id", "reason"]),
        kept[_LINE].to_numpy(),
    )


def _refusal(table: Table, batch: Batch, rows: LoanRows, rest: Iterator[Batch]) -> InputError:
    """The error for the first invalid row, with the count of its like in the whole file."""
    first = min(rows.faults, key=lambda fault: int(np.argmax(fault.rows)))
    row, count = int(np.argmax(first.rows)), int(first.rows.sum())
    for later in rest:
        faults = LoanRows(later, rows.plan, rows.spec).faults
        count += next((int(f.rows.sum()) for f in faults if f.reason == first.reason), 0)
    advice = f" {first.advice}," if first.advice else ""
    remedy = (
        f'Correct them,{advice} or set loans.invalid = "drop" to list them in the ledger and go on.'
    )
    return table.refusal(int(batch.lines[row]), first.cause, count, remedy)
