"""A tape: a lender's loans on one date, `as_of`, with what each owes and how late it is.

Files and frames are parsed apart, and both go through the checks here.
"""

import re
from collections.abc import Callable, Collection, Iterable

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.payment_states import FORBEARANCE
from hazards.data.arguments import check_frame
from hazards.data.dates import MONTH, FrameDates
from hazards.data.quarters import month_of
from hazards.errors import InputError, listing
from hazards.options.annuities import annuity
from hazards.panel.loan_table import (
    LONGEST_TERM,
    Flag,
    frame_flag,
    frame_numbers,
    frame_status,
    status_key,
)
from hazards.panel.records import (
    FORECLOSED,
    UNKNOWN,
    UNREADABLE,
    check_not_days,
    flag_of,
    missed_payments,
)

BALANCE, DAYS_LATE, DELINQUENCY = "balance", "days_past_due", "delinquency"
MATURITY = "maturity_date"
COLUMNS = (BALANCE, DAYS_LATE, DELINQUENCY, MATURITY)
OWED = "_owed"
"""The column of a tape's `balances`."""
LIVE_WORDS = ("active", "current", "live", "open")
"""Further words for the status `censored`."""

Totals = dict[str, list[float]]
"""By reason: the loans, what they owe, and how many of them have no known balance."""

_HEADINGS = {
    BALANCE: "(cur|curr|current|unpaid|outstanding)?(actual|principal|loan)?(balance|bal|upb)",
    DAYS_LATE: "(current)?(dayspastdue|dpd|daysdelinquent|dayslate|daysinarrears|delinquencydays)",
    DELINQUENCY: "(current)?(loan)?(delinquency|dlq)(status)?|missedpayments"
    "|months(delinquent|pastdue|inarrears)",
    MATURITY: "maturity(date)?",
}
_ADJUSTABLE_FLAGS = ("adjustable", "adjustable_rate", "is_adjustable", "arm", "is_arm", "arm_flag")
_PRODUCTS = ("rate_type", "interest_rate_type", "amortization_type", "product_type", "product")
_DEFAULT_FLAGS = ("foreclosure", "in_foreclosure", "foreclosure_flag", "reo", "reo_flag")
CODED = (DAYS_LATE, DELINQUENCY, *_ADJUSTABLE_FLAGS, *_PRODUCTS, *_DEFAULT_FLAGS, FORBEARANCE)
"""The columns that may mix numbers and words."""

_FIXED, _ADJUSTABLE, _INTEREST_ONLY = range(3)
_PRODUCT_WORDS = {  # the first that matches decides, as in "5/1 fixed-period ARM"
    _ADJUSTABLE: r"adjust|(?<![a-z])(arm|adj|var)(?![a-z])|variable|floating|hybrid|^a$",
    _INTEREST_ONLY: r"interest[ -]?only|(?<![a-z])io(?![a-z])",
    _FIXED: r"fixed|(?<![a-z])(frm|fix)(?![a-z])|^f$",
}
_BLANK = ("", "-", "--", "n/a", "na", "none")
_DAYS_A_MONTH = 30
_USUAL_TERMS = 60  # months: they are its multiples
_MOST_GROWTH = 2  # of a balance over the amount lent, by capitalised arrears
_OR_RENAME = "give the column another name if it means something else"


def tape_names(columns: Iterable[str]) -> dict[str, str]:
    """Our names for a tape's columns that go by other usual ones.

    >>> tape_names(["current_upb", "DPD", "original_balance"])
    {'current_upb': 'balance', 'DPD': 'days_past_due'}
    """
    keys = {name: re.sub(r"[\W_]", "", str(name).casefold()) for name in columns}
    names = {}
    for ours, pattern in _HEADINGS.items():
        found = [name for name, key in keys.items() if re.fullmatch(pattern, key)]
        if ours in keys or not found:
            continue
        if len(found) > 1:
            raise InputError(
                f"Any of {listing(found)} may be the tape's {ours}. Call one of them {ours}, in "
                "the table or in loans.columns."
            )
        names[found[0]] = ours
    return names


def unread_warnings(columns: Collection[str]) -> list[str]:
    """A warning for each column that looks like the balance or the arrears which a tape lacks."""
    lookalikes = {}
    if BALANCE not in columns:
        lookalikes[BALANCE] = r"^(?!.*(orig|default)).*(balance|upb|(^|_)bal($|_))"
    if DAYS_LATE not in columns and DELINQUENCY not in columns:
        lookalikes[f"{DAYS_LATE} or {DELINQUENCY}"] = r"delinq|dlq|dpd|past_?due|arrears"
    return [
        f"{name} is not read as the tape's {ours}. If it is that, give it that name."
        for ours, pattern in lookalikes.items()
        for name in columns
        if re.search(pattern, str(name), re.IGNORECASE)
    ]


def term_to_maturity(
    stated: FloatArray, made: FrameDates, maturity: FrameDates, flag: Flag
) -> FloatArray:
    """The term in months, which runs to the maturity date where none is stated.

    The first payment may come a month or two late, and a tape may date a loan by it. So 359 to 362
    months are a term of 360, and likewise for the other multiples of five years.
    """
    wanting = np.isnan(stated) & ~np.isnat(made.start) & ~np.isnat(maturity.start)
    is_vague = wanting & (maturity.span > MONTH)
    flag(f"unreadable {MATURITY}", is_vague, f"{{{MATURITY}}} names no month", "")
    months = np.where(wanting & ~is_vague, month_of(maturity.start) - month_of(made.start), np.nan)
    usual = _USUAL_TERMS * np.round(months / _USUAL_TERMS)
    months = np.where((usual > 0) & (months >= usual - 1) & (months <= usual + 2), usual, months)
    is_impossible = (months < 1) | (months > LONGEST_TERM)
    cause = f"{{{MATURITY}}} is not 1 to {LONGEST_TERM} months after {{origination_date}}"
    flag(f"impossible {MATURITY}", is_impossible, cause, "")
    return np.where(wanting & ~is_impossible, months, stated)


def as_it_stood(
    as_of: str, days: dict[str, np.ndarray], status: np.ndarray
) -> dict[str, np.ndarray]:
    """The loans' `days` and `status` on `as_of`. A loan is live unless it had ended by then."""
    day, end = np.datetime64(as_of), days["end_date"]
    ends = np.where(end <= day, end, np.fmax(day, days["origination_date"]))
    return {
        "origination_date": days["origination_date"],
        "end_date": ends,
        "first_observed": np.minimum(days["first_observed"], ends),
        "status": np.where((end > day) | pd.isna(status), "censored", status),
    }


def check_tape(loans: pd.DataFrame, flag: Flag) -> None:
    """Flag the faults in a tape's own columns. Its balances and amounts are numbers by now."""
    balance, amount = _column(loans, BALANCE), _column(loans, "amount")
    is_bare = loans.reindex(columns=["origination_date", "term_months"]).isna().all(axis=1)
    flag(
        "a row of totals",
        is_bare.to_numpy() & (balance > 0),
        "{balance} has no origination_date or term beside it, as in a row of totals",
        "remove any such row",
    )
    flag("impossible balance", (balance < 0) | np.isinf(balance), "{balance} is not 0 or more", "")
    flag("impossible amount", (amount <= 0) & (balance != 0), "{amount} is not above 0", "")
    flag(
        "balance far above amount",
        (amount > 0) & (balance > _MOST_GROWTH * amount),
        "{balance} is over twice the {amount} that was lent",
        "give both in the same units",
    )
    wanted: dict[str, tuple[Callable[[str], int], str]] = {
        DAYS_LATE: (_days_as_missed, "a number of days from 0, foreclosure, bankruptcy or REO"),
        DELINQUENCY: (_missed, "a number of missed payments, foreclosure, bankruptcy or REO"),
        **dict.fromkeys([*_DEFAULT_FLAGS, FORBEARANCE], (_yes, "yes or no")),
    }
    if product := _product_column(loans):
        wanted[product] = (_product_reader(product), "known as a fixed or an adjustable rate")
    for name, (read, what) in wanted.items():
        if name in loans:
            is_unread = _decoded(loans[name], read) == UNREADABLE
            flag(f"unreadable {name}", is_unread, f"{{{name}}} is not {what}", _OR_RENAME)


def check_counts_payments(values: Iterable[object], place: str) -> None:
    """Refuse a tape whose distinct values of `delinquency` are days."""
    try:
        check_not_days((_missed(status_key(str(value))) for value in values), place)
    except InputError as error:
        raise InputError(f"{error} Or call the column {DAYS_LATE}.") from None


def arrears(loans: pd.DataFrame) -> FloatArray | None:
    """Each loan's missed payments, `FORECLOSED`, or NaN. Of several columns, the worst counts."""
    readers = {DAYS_LATE: _days_as_missed, DELINQUENCY: _missed}
    found = [_decoded(loans[name], read) for name, read in readers.items() if name in loans]
    found += [
        np.where(is_flagged(loans, name), FORECLOSED, UNKNOWN)
        for name in _DEFAULT_FLAGS
        if name in loans
    ]
    if not found:
        return None
    worst = np.max(found, axis=0)
    return np.where(worst >= 0, worst, np.nan)


def is_flagged(loans: pd.DataFrame, name: str) -> BoolArray:
    return _decoded(loans[name], _yes) == 1


def balances(loans: pd.DataFrame, as_of: str) -> FloatArray:
    """What each loan owes: its `balance`, or on a tape without any, what its schedule says."""
    return _column(loans, BALANCE) if BALANCE in loans else _scheduled(loans, as_of)


def _scheduled(loans: pd.DataFrame, as_of: str) -> FloatArray:
    term, rate = np.ceil(_column(loans, "term_months") / 3), _column(loans, "note_rate")
    left = np.clip(term - _ages(loans, as_of), 0, term)
    amount = _column(loans, "amount") if "amount" in loans else 1.0
    has_ended = loans["status"].isin(["prepaid", "defaulted"])
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(has_ended, 0.0, amount * annuity(rate, left) / annuity(rate, term))


def reasons_to_list(loans: pd.DataFrame, as_of: str) -> np.ndarray:
    """Why each of a tape's valid loans is listed and not projected, or else an empty text."""
    day, balance = np.datetime64(as_of), _column(loans, BALANCE)
    is_live = (loans["status"] == "censored").to_numpy()
    is_unresolved = (loans["status"] == "defaulted").to_numpy() & (balance > 0)
    has_matured = _ages(loans, as_of) >= np.ceil(_column(loans, "term_months") / 3)
    products = np.full(len(loans), _FIXED)
    if name := _product_column(loans):
        products = _decoded(loans[name], _product_reader(name))
    was_seen = month_of(loans["end_date"]) // 3 >= month_of(day) // 3
    reasons = {
        "made after as_of": loans["origination_date"].to_numpy() > day,
        "zero balance": balance == 0,
        "ended by as_of": ~is_live & ~is_unresolved,
        "no balance": np.isnan(balance) & (BALANCE in loans),
        "matured": has_matured,
        "adjustable rate": products == _ADJUSTABLE,
        "interest only": products == _INTEREST_ONLY,
        f"no {name}": products == UNKNOWN,
        "last seen before as_of": is_live & ~was_seen,
    }
    first = np.select(list(reasons.values()), list(range(len(reasons))), len(reasons))
    return np.array([*reasons, ""], dtype=object)[first]


def totals_by_reason(loans: pd.DataFrame, reasons: np.ndarray, as_of: str) -> Totals:
    owed = pd.Series(balances(loans, as_of))
    return {
        str(reason): [len(own), float(own.sum()), int(own.isna().sum())]
        for reason, own in owed.groupby(reasons)
    }


def added_totals(parts: Iterable[Totals]) -> Totals:
    whole: Totals = {}
    for part in parts:
        for reason, sums in part.items():
            whole[reason] = np.add(whole.get(reason, 0), sums).tolist()
    return whole


def completed_tape(loans: pd.DataFrame, as_of: str) -> pd.DataFrame:
    """A user's frame, checked as a tape and with the columns that `checked_loans` needs."""
    given = check_frame("loans", loans)
    loans = given.rename(columns=tape_names(given.columns)).reset_index(drop=True)
    for name in ("loan_id", "origination_date"):
        if name not in loans:
            raise InputError(f"loans has no column {name}. Add it.")

    def dates(name: str) -> FrameDates:
        return FrameDates.of(loans.reindex(columns=[name])[name], f"The loans' {name}")

    flag, made = frame_flag(loans), dates("origination_date")
    numbers = [name for name in (BALANCE, "amount", "term_months") if name in loans]
    found: dict[str, np.ndarray] = {name: frame_numbers(loans, name) for name in numbers}
    if MATURITY in loans:
        stated = frame_numbers(loans, "term_months")
        found["term_months"] = term_to_maturity(stated, made, dates(MATURITY), flag)
    check_tape(loans.assign(**found), flag)
    if DELINQUENCY in loans:
        check_counts_payments(loans[DELINQUENCY].dropna().unique(), "loans")
    status = frame_status(loans, LIVE_WORDS) if "status" in loans else np.full(len(loans), None)
    ends = dates("end_date")
    cause = "{end_date} is before {origination_date}"
    flag("end_date before origination_date", ends.last < made.start, cause, "")
    days = {
        "origination_date": made.start,
        "end_date": np.maximum(ends.start, made.start),
        "first_observed": np.maximum(dates("first_observed").start, made.start),
    }
    found |= as_it_stood(as_of, days, status)
    del found["origination_date"]  # as it was given, for the checks that follow
    return loans.assign(**found)


def _column(loans: pd.DataFrame, name: str) -> FloatArray:
    if name not in loans:
        return np.full(len(loans), np.nan)
    return pd.to_numeric(loans[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _ages(loans: pd.DataFrame, as_of: str) -> FloatArray:
    """In calendar quarters."""
    made = loans["origination_date"].to_numpy()
    ages = month_of(np.datetime64(as_of)) // 3 - month_of(made) // 3
    return np.where(np.isnat(made), np.nan, ages)


def _decoded(values: pd.Series, read: Callable[[str], int]) -> np.ndarray:
    """`read` of each value's `status_key`. A missing one is an empty text."""
    codes, distinct = pd.factorize(values)
    keys = [*(status_key(str(value)) for value in distinct), ""]
    return np.array([read("" if key in _BLANK else key) for key in keys])[codes]


def _missed(key: str) -> int:
    if key in ("c", "current"):
        return 0
    missed = missed_payments(key.removeprefix("in "))
    return UNREADABLE if LONGEST_TERM < missed < FORECLOSED else missed


def _days_as_missed(key: str) -> int:
    """
    >>> [_days_as_missed(key) for key in ("29", "30", "1,200", "reo", "-5")]
    [0, 1, 40, 1000, -2]
    """
    if not re.fullmatch(r"[0-9]{1,9}|[0-9]{1,2},[0-9]{3}", key):
        return UNREADABLE if key[:1].isdigit() else _missed(key)
    missed = int(key.replace(",", "")) // _DAYS_A_MONTH
    return UNREADABLE if missed > LONGEST_TERM else missed


def _yes(key: str) -> int:
    meaning = flag_of(key)
    return UNREADABLE if meaning is None else int(meaning)


def _product(key: str) -> int:
    found = (kind for kind, pattern in _PRODUCT_WORDS.items() if re.search(pattern, key))
    return next(found, UNREADABLE) if key else UNKNOWN


def _is_adjustable(key: str) -> int:
    meaning = flag_of(key)
    if meaning is None:
        return _product(key)
    return _ADJUSTABLE if meaning else _FIXED


def _product_column(loans: pd.DataFrame) -> str | None:
    return next((name for name in (*_ADJUSTABLE_FLAGS, *_PRODUCTS) if name in loans), None)


def _product_reader(column: str) -> Callable[[str], int]:
    return _is_adjustable if column in _ADJUSTABLE_FLAGS else _product
