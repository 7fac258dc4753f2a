"""Loans' monthly records: `loan` (a position in the loan table), `month` and `delinquency`.

Their checks are here, for files and frames alike, and what they say of a loan when the data end.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.dates import MONTH, FrameDates
from hazards.data.quarters import month_label, month_of
from hazards.errors import InputError
from hazards.status.transitions import FORECLOSED, UNKNOWN

UNREADABLE = -2
IS_PAYOFF = "is_payoff"
"""The column of an agency's history that marks the month of a prepayment."""
REPORTED, ARREARS, IS_OPEN = STANDING = ("_reported_balance", "_missed_payments", "_is_open")
"""A loan's balance, its missed payments, and 1 or 0 for whether it owes, by its servicer's
records when the data end. Each is NaN where they do not say."""
LEFT_OUT = {
    "unreadable": "Records left out for an unreadable value",
    "strangers": "Records left out because their loan_id is not in the loan table",
    "repeated": "Records left out because their loan has several for the month",
    "early": "Records left out because they precede their loan's origination",
    "late": "Records left out because they follow their loan's payoff",
}
"""The wording of each count of faulty records."""
_MARKERS = ("f", "fc", "foreclosure", "b", "bk", "bankruptcy", "r", "ra", "reo")


def missed_payments(text: str) -> int:
    """The `delinquency` that a status stands for.

    >>> [missed_payments(text) for text in ("02", "3.0", "REO", "XX", "", "1.5", "-1")]
    [2, 3, 1000, -1, -1, -2, -2]
    """
    if number := re.fullmatch(r"([0-9]{1,3})([.,]0+)?", text):
        return int(number[1])
    if text.casefold() in ("", "x", "xx", "unknown"):
        return UNKNOWN
    return FORECLOSED if text.casefold() in _MARKERS else UNREADABLE


def check_not_days(delinquencies: Iterable[int], place: str) -> None:
    """Refuse a history that counts days late."""
    late = [count for count in delinquencies if 0 < count < FORECLOSED]
    if late and all(count % 30 == 0 for count in late):
        raise InputError(
            f"{place}: delinquency holds only multiples of 30, which look like days. "
            "Give the number of missed payments: 1 for 30 days."
        )


def value_faults(
    months: FrameDates, delinquency: IntArray, balance: FloatArray, has_balance: BoolArray
) -> dict[str, tuple[BoolArray, str]]:
    """For each field, the rows on which it is wrong, and the words that follow their value."""
    return {
        "month": (
            np.isnat(months.start) | (months.span > MONTH),
            "is not a month or a day, such as 2010-01",
        ),
        "delinquency": (
            delinquency == UNREADABLE,
            "is not a number of missed payments, foreclosure, bankruptcy or REO",
        ),
        "balance": (has_balance & ~(balance >= 0), "is not an amount of 0 or more"),
    }


def checked_records(
    records: pd.DataFrame, loans: pd.DataFrame, refuse: Callable[[int, str, int], None] | None
) -> tuple[pd.DataFrame, Counter[str]]:
    """The records that suit their loans, with the payoffs, and counts of the others by kind.

    `records` are sorted by loan and month. Any `refuse` is given the first faulty one's position,
    the words that follow its loan's id, and the number of its like.
    """
    loan, month = records["loan"].to_numpy(), records["month"].to_numpy()
    prepaid = (loans["status"] == "prepaid").to_numpy()[loan]
    made, ended = (month_of(loans[name])[loan] for name in ("origination_date", "end_date"))
    repeated = records.duplicated(["loan", "month"], keep=False).to_numpy()
    faults = {
        "repeated": (repeated, "has more than one record for"),
        "early": (month < made, "is not yet made in"),
        "late": (prepaid & (month > ended), "is prepaid before its record for"),
    }
    keep, counts = np.ones(len(records), dtype=bool), Counter[str]()
    for kind, (faulty, cause) in faults.items():
        if refuse and faulty.any():
            row = int(np.argmax(faulty))
            refuse(row, f"{cause} {month_label(month[row])}", int(faulty.sum()))
        counts[kind] = int(np.sum(faulty & keep))
        keep &= ~faulty
    return _with_payoffs(records[keep], loans), counts


def _with_payoffs(records: pd.DataFrame, loans: pd.DataFrame) -> pd.DataFrame:
    """The records with `prepaid`, which is true in the month that a prepaid loan ends."""
    prepaid, end = (loans["status"] == "prepaid").to_numpy(), month_of(loans["end_date"])
    loan = records["loan"].to_numpy()
    paid = np.intersect1d(np.flatnonzero(prepaid), loan)
    payoffs = pd.DataFrame({"loan": paid, "month": end[paid]})
    payoffs = payoffs.assign(delinquency=UNKNOWN, balance=0.0, prepaid=True)
    is_payoff = prepaid[loan] & (records["month"].to_numpy() == end[loan])
    others = records[~is_payoff].assign(prepaid=False)
    return pd.concat([others[payoffs.columns], payoffs]).sort_values(["loan", "month"])


def agency_standing(records: pd.DataFrame, end: int) -> pd.DataFrame:
    """The `STANDING` in the quarter `end`, by `loan_id`.

    A loan is open until a record with a zero-balance code, whose balance is 0.
    """
    latest = _latest(records, "loan_id", end).drop(columns="month")
    latest[IS_OPEN] = (latest[REPORTED] != 0).astype(float)
    return latest.reset_index().astype({"loan_id": object})


def table_standing(records: pd.DataFrame, loans: pd.DataFrame, end: int) -> pd.DataFrame:
    """The `STANDING` by `loan_id`, of the loans that have a record in the quarter `end`."""
    latest = _latest(records, "loan", end)
    latest = latest[latest["month"] // 3 == end]
    own = loans.iloc[latest.index].set_axis(latest.index)
    has_loss = own.reindex(columns=["loss"])["loss"].notna()
    is_settled = has_loss & (latest["month"] <= month_of(own["end_date"]))
    has_ended = (own["status"] == "prepaid") | ((own["status"] == "defaulted") & is_settled)
    latest[IS_OPEN] = (~has_ended & (latest[REPORTED] != 0)).astype(float)
    return latest.drop(columns="month").assign(loan_id=own["loan_id"])


def _latest(records: pd.DataFrame, by: str, end: int) -> pd.DataFrame:
    """Each loan's last month up to the quarter `end`, and its last known arrears and balance."""
    records = records[records["month"] // 3 <= end]
    known = {
        "month": records["month"],
        REPORTED: records["balance"],
        ARREARS: records["delinquency"].where(records["delinquency"] >= 0).astype(float),
    }
    return pd.DataFrame(known).groupby(records[by], observed=True).last()
