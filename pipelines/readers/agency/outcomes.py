"""How and when each loan ended, from its monthly records."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from pipelines.readers.agency.digests import Digests
from pipelines.readers.agency.kernels import FORECLOSED, UNKNOWN
from pipelines.readers.agency.records import (
    CREDIT_EXITS,
    NOTE_SALE,
    PAYOFF,
    REPERFORMING_SALE,
    Records,
)
from pipelines.study.loans import Loans

_MISSED_PAYMENTS = {"180_days": 6, "90_days": 3, "exit": FORECLOSED + 1}
_REPERFORMING_BELOW = 3
CENSORED, PREPAID, DEFAULTED = range(3)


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
