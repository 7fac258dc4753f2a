"""A performance file's monthly records in batches of whole loans, and how each loan ended."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple, Self

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.io.agency.archives import Block
from hazards.io.agency.fields import Digests, Fields, key_of_letter, read_whole_loans, run_starts
from hazards.io.agency.kernels import FORECLOSED, UNKNOWN
from hazards.io.agency.recognising import AgencyFile
from hazards.io.options import Loans

BATCH_RECORDS = 1_000_000

PAYOFF, NOTE_SALE, REPERFORMING_SALE = 1, 15, 16
CREDIT_EXITS = (2, 3, 9, NOTE_SALE)
_CODES = (PAYOFF, *CREDIT_EXITS, 6, REPERFORMING_SALE, 96)
_FORBEARANCE = key_of_letter("F")
_MODIFIED = "YP"  # Freddie Mac marks the months after a modification with P

_MISSED_PAYMENTS = {"180_days": 6, "90_days": 3, "exit": FORECLOSED + 1}
_REPERFORMING_BELOW = 3
CENSORED, PREPAID, DEFAULTED = range(3)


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
    file: AgencyFile, text: Iterator[Block], most_loans: int, most_blocks: int | None = None
) -> Iterator[list[Records]]:
    """Batches in the file's order, of `most_loans` loans or about `BATCH_RECORDS` records.

    Each comes in pieces, so that the thread that reads need not be the one that joins them.
    """
    waiting: list[Records] = []
    loans = records = 0
    for fields, keys in islice(read_whole_loans(file, text), most_blocks):
        block = _parse(fields, keys)
        start, size = 0, len(block.counts)
        while start < size:
            end = min(start + most_loans - loans, size)
            waiting.append(block if end - start == size else block.loans(start, end))
            loans, records = loans + end - start, records + len(waiting[-1].columns["key"])
            start = end
            if loans == most_loans or records > BATCH_RECORDS:
                yield waiting
                waiting, loans, records = [], 0, 0
    if waiting:
        yield waiting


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
        "modified": fields.is_among("modified", _MODIFIED),
    }
    counts = np.diff(starts)
    if ((months[1:] < months[:-1]) & (keys[1:] == keys[:-1])).any():
        order = np.lexsort((code, months, np.repeat(np.arange(len(counts)), counts)))
        columns = {name: values[order] for name, values in columns.items()}
        fields = fields.take(order)
    return Records(columns, Digests.of(fields, starts), counts)


class _Walk(NamedTuple):
    """For each loan, the record at which something first happens, or -1."""

    late: IntArray
    forborne: IntArray
    repeated: IntArray
    after_exit: IntArray
    gap: IntArray
    last_status: IntArray
    balance_when_late: FloatArray
    last_balance: FloatArray


@dataclass(frozen=True)
class Lives:
    """A batch's loans in the order of their ids, and each one's records in the order of time."""

    records: dict[str, np.ndarray]
    starts: IntArray
    digests: Digests
    walk: _Walk
    code: IntArray
    """The zero-balance code, or 0 for a loan that is still open."""
    resold: int
    """How many note sales were taken for re-performing ones."""

    def first(self, name: str) -> np.ndarray:
        return self.records[name][self.starts[:-1]]

    def last(self, name: str) -> np.ndarray:
        return self.records[name][self.starts[1:] - 1]

    def ends(self, maturity: FloatArray, spec: Loans) -> tuple[IntArray, IntArray]:
        """The record at which each loan leaves the study, and its status then."""
        last, late, forborne = self.starts[1:] - 1, self.walk.late, self.walk.forborne
        status = np.where(self.prepaid(maturity), PREPAID, CENSORED)
        status[np.isin(self.code, CREDIT_EXITS) | (late >= 0)] = DEFAULTED
        end = np.where(late >= 0, late, last)
        if spec.forbearance == "censored":
            leaves = (forborne >= 0) & (forborne <= end)
            end, status = np.where(leaves, forborne, end), np.where(leaves, CENSORED, status)
        return end, status

    def prepaid(self, maturity: FloatArray) -> np.ndarray:
        return (self.code == PAYOFF) & (self.last("month") < maturity)


def follow(batch: Records, spec: Loans, mixes_note_sales: bool) -> Lives:
    """The batch must have each loan's records together."""
    batch = batch.by_id()
    records, starts = batch.columns, batch.starts
    walk = _Walk(
        *_walk(
            starts,
            records["month"],
            records["delinquency"],
            records["balance"],
            records["code"],
            records["forborne"],
            _MISSED_PAYMENTS[spec.default],
            spec.forbearance == "ignored",
        )
    )
    code = records["code"][starts[1:] - 1]
    resold = (code == NOTE_SALE) & mixes_note_sales
    resold &= (walk.last_status != UNKNOWN) & (walk.last_status < _REPERFORMING_BELOW)
    code[resold] = REPERFORMING_SALE
    return Lives(records, starts, batch.digests, walk, code, int(resold.sum()))


@kernel()
def _walk(
    starts: IntArray,
    month: IntArray,
    delinquency: IntArray,
    balance: FloatArray,
    code: IntArray,
    in_forbearance: np.ndarray,
    missed_payments: int,
    excuse_forbearance: bool,
) -> tuple[np.ndarray, ...]:
    loans = len(starts) - 1
    late, forborne, repeated = np.full(loans, -1), np.full(loans, -1), np.full(loans, -1)
    after_exit, gap, status = np.full(loans, -1), np.full(loans, -1), np.full(loans, UNKNOWN)
    balance_when_late, last_balance = np.full(loans, np.nan), np.full(loans, np.nan)
    for loan in range(loans):
        for row in range(starts[loan], starts[loan + 1]):
            if row > starts[loan]:
                step = month[row] - month[row - 1]
                if step == 0 and repeated[loan] < 0:
                    repeated[loan] = row
                if step > 1 and gap[loan] < 0:
                    gap[loan] = row
                if code[row - 1] and after_exit[loan] < 0:
                    after_exit[loan] = row
            if balance[row] > 0:
                last_balance[loan] = balance[row]
            # A final record may show 0 whatever the arrears were, so it can only add to them.
            if delinquency[row] != UNKNOWN and (code[row] == 0 or delinquency[row] > status[loan]):
                status[loan] = delinquency[row]
            if in_forbearance[row] and forborne[loan] < 0:
                forborne[loan] = row
            excused = excuse_forbearance and in_forbearance[row] and delinquency[row] < FORECLOSED
            if delinquency[row] >= missed_payments and late[loan] < 0 and not excused:
                late[loan], balance_when_late[loan] = row, last_balance[loan]
    return late, forborne, repeated, after_exit, gap, status, balance_when_late, last_balance
