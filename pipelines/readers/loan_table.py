"""The loan table, read in three steps: survey each file, plan them together, read each file."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hazards.compute.arrays import IntArray
from hazards.errors import InputError
from pipelines.readers.loan_plan import plan_loans
from pipelines.readers.loan_rows import LoanRows
from pipelines.readers.loan_sample import open_loans
from pipelines.readers.loan_selection import NO_STATUS, count_statuses
from pipelines.readers.loan_survey import survey_loans
from pipelines.readers.tables.table import Batch, Table
from pipelines.study.loans import Loans

__all__ = ["LoanBatch", "plan_loans", "read_loans", "survey_loans"]

# Column names are never blank, so these two cannot meet one of the file's.
_REASON, _LINE = " ", "  "
_FEW_LOANS = 10
"""Dropping fewer than these is always offered."""


@dataclass(frozen=True)
class LoanBatch:
    loans: pa.Table
    left_out: pa.Table
    """`loan_id` and `reason`."""
    unfit: pa.Table
    """The rows of those left out, as far as they could be read."""
    lines: IntArray
    """The line in the file of each loan kept."""


def read_loans(file: Path, plan: dict[str, Any], spec: Loans) -> Iterator[LoanBatch]:
    """The file's loans, `spec.partition_size` input rows at a time."""
    table = open_loans(file, spec)
    batches = table.batches()
    waiting: pa.Table | None = None
    statuses: Counter[str] = Counter()
    for batch in batches:
        rows = LoanRows(batch, plan, spec)
        if rows.faults and spec.invalid == "stop":
            raise _refusal(table, batch, rows, batches, statuses)
        statuses.update(count_statuses(rows.table))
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
        rows.drop_columns([_REASON, _LINE]).filter(~fit),
        kept[_LINE].to_numpy(),
    )


def _refusal(
    table: Table, batch: Batch, rows: LoanRows, rest: Iterator[Batch], statuses: Counter[str]
) -> InputError:
    """The error for the first invalid row, with the count of its like in the whole file.

    `statuses` counts the rows before the batch.
    """
    first = min(rows.faults, key=lambda fault: int(np.argmax(fault.rows)))
    faulty: Counter[str] = Counter()
    for parsed in chain([rows], (LoanRows(later, rows.plan, rows.spec) for later in rest)):
        statuses.update(count_statuses(parsed.table))
        for fault in parsed.faults:
            if fault.reason == first.reason:
                faulty.update(count_statuses(parsed.table.filter(fault.rows)))
    if lost := _lost_by_dropping(faulty, statuses):
        advice = f", or {first.advice}" if first.advice else ""
        remedy = f"Correct them{advice}. Leaving them out would lose {lost}."
    else:
        advice = f" {first.advice}," if first.advice else ""
        remedy = (
            f'Correct them,{advice} or set loans.invalid = "drop" to list them in the ledger and '
            "go on."
        )
    line = int(batch.lines[np.argmax(first.rows)])
    return table.refusal(line, first.cause, faulty.total(), remedy)


def _lost_by_dropping(faulty: Counter[str], everyone: Counter[str]) -> str | None:
    """What speaks against dropping the faulty loans. Both counts are by status."""
    if faulty.total() < _FEW_LOANS:
        return None
    for status, count in faulty.most_common():
        if count == everyone[status] >= _FEW_LOANS:
            return (
                "every loan with such a status" if status == NO_STATUS else f"every {status} loan"
            )
    return "most of the file" if 2 * faulty.total() > everyone.total() else None
