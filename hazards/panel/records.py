"""Loans' monthly records: `loan` (a position in the loan table), `month` and `delinquency`.

Their checks are here, for files and frames alike.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates.payment_states import FORBEARANCE, HISTORY, STATE, payment_histories
from hazards.data.arguments import check_frame
from hazards.data.dates import MONTH, FrameDates
from hazards.data.quarters import month_label, month_of
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.panel.loan_table import reading_of

UNKNOWN, FORECLOSED = -1, 1000
"""The `delinquency` of an unknown status, and of foreclosure, bankruptcy or REO."""
UNREADABLE = -2
IS_PAYOFF = "is_payoff"
"""The column of an agency's history that marks the month of a prepayment."""
FLAGS = (FORBEARANCE, "modified")
"""A history's optional columns of yes or no."""
LEFT_OUT = {
    "unreadable": "Records left out for an unreadable value",
    "strangers": "Records left out because their loan_id is not in the loan table",
    "repeated": "Records left out because their loan has several for the month",
    "early": "Records left out because they precede their loan's origination",
    "late": "Records left out because they follow their loan's payoff",
}
"""The wording of each count of faulty records."""
OMISSIONS = {
    "unrecorded": "Loans with no monthly record",
    "gaps": "Gaps between a loan's monthly records",
    "unknown": "Monthly records of unknown status",
}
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


def flag_of(text: str) -> bool | None:
    """What a value of one of the `FLAGS` says, if anything. Freddie Mac's P is a prior month's yes.

    >>> [flag_of(text) for text in ("Y", "1.0", "TRUE", "no", "", "F")]
    [True, True, True, False, False, None]
    """
    word = re.sub(r"[.,]0+$", "", text.strip().casefold())
    if word in ("1", "y", "yes", "true", "p"):
        return True
    return False if word in ("", "0", "n", "no", "false") else None


def unread_flag(place: str, name: str, text: str) -> str:
    return (
        f"{place}: {name} holds {text!r}, which is neither yes nor no, so the column is not used "
        "for payment states. Recode it as 1 and 0, or rename it."
    )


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
    flags = {name: False for name in FLAGS if name in records}
    payoffs = payoffs.assign(delinquency=UNKNOWN, balance=0.0, prepaid=True, **flags)
    is_payoff = prepaid[loan] & (records["month"].to_numpy() == end[loan])
    others = records[~is_payoff].assign(prepaid=False)
    return pd.concat([others[payoffs.columns], payoffs]).sort_values(["loan", "month"])


def with_histories(
    loans: pd.DataFrame, history: pd.DataFrame
) -> tuple[pd.DataFrame, Counter[str], list[str]]:
    """The checked `loans` with their `HISTORY`, counts of what the records lack or get wrong, and
    a warning for each flag that cannot be read."""
    history = check_frame("history", history)
    flags, warnings = {}, []
    for name in history.columns.intersection(FLAGS):
        codes, values = pd.factorize(history[name])
        meanings = [flag_of(str(value)) for value in values]
        if None in meanings:
            warnings.append(unread_flag("history", name, str(values[meanings.index(None)])))
        else:
            flags[name] = np.array([*meanings, False])[codes]
    records, counts = records_of(parsed_history(history).assign(**flags), loans, loans, drop=True)
    del counts["strangers"], counts["unused"]  # a history may serve more loans than these
    histories = payment_histories(loans, records)
    return loans.assign(**{HISTORY: histories}), counts + omissions(records, len(loans)), warnings


def omissions(records: pd.DataFrame | None, loans: int) -> Counter[str]:
    """Counts of what the records of the first so many loans do not say, by `OMISSIONS`."""
    if records is None:
        return Counter(unrecorded=loans)
    loan, month = records["loan"].to_numpy(), records["month"].to_numpy()
    is_open = (loan < loans) & (records["balance"].to_numpy() != 0)
    is_next = (loan[1:] == loan[:-1]) & (loan[1:] < loans)
    return Counter(
        unrecorded=loans - int(np.count_nonzero(np.bincount(loan)[:loans])),
        gaps=int(np.sum(is_next & (np.diff(month) > 1))),
        unknown=int(np.sum(is_open & (records["delinquency"].to_numpy() == UNKNOWN))),
    )


def stateless_rows(rows: pd.DataFrame) -> Counter[str]:
    """Counts of a panel's rows whose `payment_state` is not known, and of their exits."""
    events = np.bincount(rows["event"].to_numpy()[rows[STATE].isna().to_numpy()], minlength=3)
    return Counter(rows=int(events.sum()), prepayments=int(events[1]), defaults=int(events[2]))


def describe_states(counts: Counter[str]) -> tuple[list[str], list[str]]:
    """In words: the `omissions` and `stateless_rows`, and then any faulty records."""
    lacking = [f"{words}: {counts[kind]:,}." for kind, words in OMISSIONS.items() if counts[kind]]
    if counts["rows"]:
        lacking.append(
            f"{counts['rows']:,} rows, with {counts['prepayments']:,} prepayments and "
            f"{counts['defaults']:,} defaults, have no {STATE}: the quarter before has no known "
            "status in its last month. They stay in the panel."
        )
    faults = [f"{words}: {counts[kind]:,}." for kind, words in LEFT_OUT.items() if counts[kind]]
    return lacking, [f"Payment states: {fault[0].lower()}{fault[1:]}" for fault in faults]


def parsed_history(history: pd.DataFrame) -> pd.DataFrame:
    """The history with checked values: `month` as a number, and `delinquency` as a code."""
    history = check_frame("history", history)
    require_columns(("loan_id", "month", "delinquency"), history.columns, "A history")
    dates = FrameDates.of(history["month"], "The history's month")
    codes, texts = pd.factorize(history["delinquency"])
    meanings = [missed_payments(str(text).strip()) for text in (*texts, "unknown")]
    check_not_days(meanings, "history")
    delinquency = np.array(meanings, dtype=np.int16)[codes]
    given = history["balance"] if "balance" in history else pd.Series(np.nan, history.index)
    balance = pd.to_numeric(given, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    faults = value_faults(dates, delinquency, balance, given.notna().to_numpy())
    for name, (rows, cause) in faults.items():
        _refuse(history, rows, name, cause)
    kept = {name: history[name].array for name in ("loan_id", IS_PAYOFF) if name in history}
    values = {"month": month_of(dates.start), "delinquency": delinquency, "balance": balance}
    return pd.DataFrame(kept | values)


def records_of(
    parsed: pd.DataFrame, usable: pd.DataFrame, given: pd.DataFrame, drop: bool
) -> tuple[pd.DataFrame, Counter[str]]:
    """The records of the `usable` loans as `pair_months` takes them, and counts of the others.

    `given` are all the caller's loans. With `drop`, a faulty record is counted and not refused.
    """
    codes, ids = pd.factorize(parsed["loan_id"], use_na_sentinel=False)
    indexes = [pd.Index(np.asarray(one)) for one in (ids, usable["loan_id"], given["loan_id"])]
    if len({pd.api.types.is_numeric_dtype(one) for one in indexes}) > 1:  # a file's ids are text
        indexes = [one.astype(str).str.removesuffix(".0") for one in indexes]
    recorded, used, known = indexes
    loan, absent = used.get_indexer(recorded)[codes], ~recorded.isin(known)
    # The loans that `read_loans` left out are counted and not named, so only their number tells.
    unread = sum(reading_of(given).get("left_out", {}).values())
    are_left_out = IS_PAYOFF in parsed or absent.sum() <= unread
    if not (are_left_out or drop):
        _refuse(parsed, absent[codes], "loan_id", "is not in the loans")
    counts = Counter({"unused" if are_left_out else "strangers": int(absent[codes].sum())})
    records = parsed.drop(columns="loan_id").assign(loan=loan)[loan >= 0]
    records = records.sort_values(["loan", "month"])
    if IS_PAYOFF in records:  # the agency's reader has checked them
        return records.rename(columns={IS_PAYOFF: "prepaid"}), counts

    def refuse(row: int, cause: str, count: int) -> None:
        loan_id = usable["loan_id"].iloc[records["loan"].iloc[row]]
        raise InputError(f"history: loan {loan_id} {cause} ({count:,} rows). Correct or drop them.")

    records, faults = checked_records(records, usable, None if drop else refuse)
    return records, counts + faults


def _refuse(history: pd.DataFrame, rows: BoolArray, name: str, cause: str) -> None:
    if rows.any():
        value = history[name].iloc[int(np.argmax(rows))]
        raise InputError(f"history: {name} {value} {cause} ({rows.sum():,} rows). Correct it.")
