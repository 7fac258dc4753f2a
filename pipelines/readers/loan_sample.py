"""A bounded sample of a loan file, for a quick look at one of any size."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pipelines.readers.loan_columns import expected_headings
from pipelines.readers.tables.opening import open_table
from pipelines.readers.tables.table import Batch, Table
from pipelines.study.loans import Loans

SAMPLE_ROWS = 50_000
REACH = 10
"""A sample is spread over at most this many times its own number of rows."""


class SampledLoans(Loans):
    """A `[loans]` section whose files are each read for at most `most_rows` rows."""

    most_rows: int

    @classmethod
    def of(cls, spec: Loans, files: int) -> "SampledLoans":
        return cls.model_construct(**dict(spec), most_rows=max(SAMPLE_ROWS // files, 100))


def open_loans(file: Path, spec: Loans) -> Table:
    """A loan file's table, thinned if the section asks for a sample. Rows keep their lines."""
    if not isinstance(spec, SampledLoans):
        return open_table(file, spec, "loans", expected_headings(spec))
    table = open_table(file, spec, "loans", expected_headings(spec), glance=True)
    return replace(table, batches=lambda: _thinned(table, spec.most_rows))


def _thinned(table: Table, most: int) -> Iterator[Batch]:
    kept: list[tuple[Batch, np.ndarray]] = []
    seen, stride, scope = 0, 1, "its"
    for batch in table.batches():
        if seen >= REACH * most:
            scope = "its first"
            break
        kept.append((batch, seen + np.arange(len(batch.lines))))
        seen += len(batch.lines)
        while seen > stride * most:
            stride *= 2
        kept = [
            (b.filter(places % stride == 0), places[places % stride == 0]) for b, places in kept
        ]
    if stride > 1:
        table.warnings.append(
            f"{table.path.name} is sampled: 1 in {stride:,} of {scope} {seen:,} rows. Counts, "
            "dates and match rates are the sample's, and a run may meet faults in other rows."
        )
    yield from (batch for batch, places in kept if len(places))
