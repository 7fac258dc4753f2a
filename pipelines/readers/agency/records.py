"""A performance file's monthly records, in batches of whole loans."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Self

import numpy as np

from hazards.compute.arrays import IntArray
from pipelines.readers.agency.digests import Digests
from pipelines.readers.agency.fields import Fields, read_whole_loans, run_starts
from pipelines.readers.agency.recognising import AgencyFile

BATCH_RECORDS = 1_000_000

PAYOFF, NOTE_SALE, REPERFORMING_SALE = 1, 15, 16
CREDIT_EXITS = (2, 3, 9, NOTE_SALE)
_CODES = (PAYOFF, *CREDIT_EXITS, 6, REPERFORMING_SALE, 96)
_FORBEARANCE = 16 * 37**11  # the key of "F"


@dataclass(frozen=True)
class Records:
    """Monthly columns, each loan's in the order of time, and a digest of each loan."""

    columns: dict[str, np.ndarray]
    digests: Digests
    counts: IntArray
    """How many records each loan has."""

    @property
    def starts(self) -> IntArray:
        """Where each loan's records begin, and after them the number of records."""
        return np.concatenate([[0], np.cumsum(self.counts)])

    @classmethod
    def join(cls, pieces: list[Self]) -> Self:
        return cls(
            {name: np.concatenate([p.columns[name] for p in pieces]) for name in pieces[0].columns},
            Digests.join([piece.digests for piece in pieces]),
            np.concatenate([piece.counts for piece in pieces]),
        )

    def loans(self, start: int, end: int) -> Self:
        rows = slice(*self.starts[[start, end]])
        columns = {name: values[rows] for name, values in self.columns.items()}
        return type(self)(columns, self.digests.take(slice(start, end)), self.counts[start:end])

    def by_id(self) -> Self:
        starts = self.starts[:-1]
        order = np.argsort(self.columns["key"][starts], kind="stable")
        if (np.diff(order) == 1).all():
            return self
        counts = self.counts[order]
        moved_by = starts[order] - (np.cumsum(counts) - counts)
        rows = np.arange(counts.sum()) + np.repeat(moved_by, counts)
        columns = {name: values[rows] for name, values in self.columns.items()}
        return type(self)(columns, self.digests.take(order), counts)


def read_records(
    file: AgencyFile, most_loans: int, most_blocks: int | None = None
) -> Iterator[Records]:
    """Batches in the file's order, of `most_loans` loans or about `BATCH_RECORDS` records."""
    waiting: list[Records] = []
    loans = records = 0
    for fields, keys in islice(read_whole_loans(file), most_blocks):
        block = _parse(fields, keys)
        start, size = 0, len(block.counts)
        while start < size:
            end = min(start + most_loans - loans, size)
            waiting.append(block if end - start == size else block.loans(start, end))
            loans, records = loans + end - start, records + len(waiting[-1].columns["key"])
            start = end
            if loans == most_loans or records > BATCH_RECORDS:
                batch = Records.join(waiting)
                waiting, loans, records = [], 0, 0
                yield batch
    if waiting:
        yield Records.join(waiting)


def _parse(fields: Fields, keys: IntArray) -> Records:
    codes = fields.numbers("zero_balance_code")
    ending = np.flatnonzero(~np.isnan(codes))
    if not set(codes[ending].tolist()) <= set(_CODES):
        known = ", ".join(f"{code:02d}" for code in sorted(_CODES))
        unknown = ~np.isnan(codes) & ~np.isin(codes, _CODES)
        fields.refuse(unknown, "zero_balance_code", f"is an unknown code (known: {known})")
    code = np.zeros(len(fields), np.int8)
    code[ending] = codes[ending]
    months, starts = fields.months("month", required=True), run_starts(keys)
    columns = {
        "key": keys,
        "line": fields.lines,
        "month": months,
        "delinquency": fields.delinquencies(),
        "balance": fields.numbers("balance"),
        "code": code,
        "forborne": fields.keys("assistance") == _FORBEARANCE,
    }
    counts = np.diff(starts)
    if ((months[1:] < months[:-1]) & (keys[1:] == keys[:-1])).any():
        order = np.lexsort((code, months, np.repeat(np.arange(len(counts)), counts)))
        columns = {name: values[order] for name, values in columns.items()}
        fields = fields.take(order)
    return Records(columns, Digests.of(fields, starts), counts)
