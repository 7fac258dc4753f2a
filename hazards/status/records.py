"""Loans' monthly records: `loan` (a position in the loan table), `month` and `delinquency`."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.quarters import month_of
from hazards.errors import InputError
from hazards.status.transitions import FORECLOSED, UNKNOWN

UNREADABLE = -2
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


def record_faults(records: pd.DataFrame, loans: pd.DataFrame) -> dict[str, tuple[BoolArray, str]]:
    """For each kind of fault in records sorted by loan and month, its rows and its wording."""
    loan, month = records["loan"].to_numpy(), records["month"].to_numpy()
    prepaid = (loans["status"] == "prepaid").to_numpy()[loan]
    made, ended = (month_of(loans[name])[loan] for name in ("origination_date", "end_date"))
    repeated = records.duplicated(["loan", "month"], keep=False).to_numpy()
    return {
        "repeated": (repeated, "has more than one record for"),
        "early": (month < made, "is not yet made in"),
        "late": (prepaid & (month > ended), "is prepaid before its record for"),
    }


def with_payoffs(records: pd.DataFrame, loans: pd.DataFrame) -> pd.DataFrame:
    """The records with `prepaid`, which is true in the month that a prepaid loan ends."""
    prepaid, end = (loans["status"] == "prepaid").to_numpy(), month_of(loans["end_date"])
    loan = records["loan"].to_numpy()
    paid = np.intersect1d(np.flatnonzero(prepaid), loan)
    payoffs = pd.DataFrame({"loan": paid, "month": end[paid]})
    payoffs = payoffs.assign(delinquency=UNKNOWN, balance=0.0, prepaid=True)
    is_payoff = prepaid[loan] & (records["month"].to_numpy() == end[loan])
    others = records[~is_payoff].assign(prepaid=False)
    return pd.concat([others[payoffs.columns], payoffs]).sort_values(["loan", "month"])
