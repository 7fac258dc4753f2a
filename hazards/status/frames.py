"""The monthly transitions of a user's frames, built as a study builds them."""

import warnings
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.arguments import as_pandas, check_frame
from hazards.data.dates import MONTH, FrameDates
from hazards.data.groups import groupings
from hazards.data.quarters import month_label, month_of
from hazards.data.rows import require_columns
from hazards.errors import DataWarning, InputError
from hazards.market.frames import SeriesLike, monthly_from_frames
from hazards.panel.loan_table import by_reason, checked_loans
from hazards.status.records import (
    UNREADABLE,
    check_not_days,
    missed_payments,
    record_faults,
    with_payoffs,
)
from hazards.status.transitions import NO_TRANSITIONS, SKIPPED, pair_months


def build_transitions(
    loans: pd.DataFrame,
    history: pd.DataFrame,
    *,
    rate: SeriesLike | None = None,
    series: Mapping[str, SeriesLike] | None = None,
    groups: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """One row for each loan and pair of consecutive months, from `previous` to `state`.

    history: `loan_id`, `month`, `delinquency` and optionally `balance`. `delinquency` is the number
        of missed payments, or foreclosure, bankruptcy or REO, and NaN where it is unknown.

    The other arguments are those of `build_panel`. Series are averaged by month, and a row has
    those of its later month. What is left out gives a warning, and `.attrs["left_out"]` counts it.
    """
    loans = as_pandas("loans", loans)
    usable, left_out = checked_loans(loans, for_panel=False)
    covariates = monthly_from_frames(usable, rate, series)
    records = _records(history, usable, loans["loan_id"])
    rows, skipped = pair_months(usable, records, covariates, groupings(groups))
    if rows.empty:
        raise InputError(NO_TRANSITIONS)
    idle = len(usable) - rows["loan_id"].nunique()
    left_out += Counter({"no two consecutive months of known status": idle})

    doubts = [f"{SKIPPED[kind]}: {count:,}." for kind, count in (+skipped).items()]
    for name in covariates:
        if lacking := int(rows[name].isna().sum()):
            doubts.append(f"{name} has no value for the area and month of {lacking:,} transitions.")
    if left_out:
        doubts.append(f"{left_out.total():,} loans are left out: {by_reason(left_out)}.")
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=2)
    rows.attrs["left_out"] = dict(left_out)
    return rows


def _records(history: pd.DataFrame, loans: pd.DataFrame, all_ids: pd.Series) -> pd.DataFrame:
    """The history of the usable `loans`, checked, as `pair_months` takes it."""
    history = check_frame("history", history)
    require_columns(("loan_id", "month", "delinquency"), history.columns, "A history")

    def refuse(rows: BoolArray, name: str, cause: str) -> None:
        if rows.any():
            value = history[name].iloc[int(np.argmax(rows))]
            raise InputError(f"history: {name} {value} {cause} ({rows.sum():,} rows). Correct it.")

    refuse(~history["loan_id"].isin(all_ids).to_numpy(), "loan_id", "is not in the loans")
    dates = FrameDates.of(history["month"], "The history's month")
    refuse(np.isnat(dates.start) | (dates.span > MONTH), "month", "is not a month or a day")
    codes, texts = pd.factorize(history["delinquency"])
    meanings = [missed_payments(str(text).strip()) for text in (*texts, "unknown")]
    check_not_days(meanings, "history")
    delinquency = np.array(meanings, dtype=np.int16)[codes]
    cause = "is not a number of missed payments, foreclosure, bankruptcy or REO"
    refuse(delinquency == UNREADABLE, "delinquency", cause)
    balance = np.full(len(history), np.nan)
    if "balance" in history:
        numbers = pd.to_numeric(history["balance"], errors="coerce")
        balance = numbers.to_numpy(dtype=float, na_value=np.nan)
        unfit = history["balance"].notna().to_numpy() & ~(balance >= 0)
        refuse(unfit, "balance", "is not an amount of 0 or more")

    loan = pd.Index(loans["loan_id"].to_numpy()).get_indexer(history["loan_id"].to_numpy())
    columns = {"month": month_of(dates.start), "delinquency": delinquency, "balance": balance}
    records = pd.DataFrame({"loan": loan, **columns})[loan >= 0].sort_values(["loan", "month"])
    for faulty, cause in record_faults(records, loans).values():
        if faulty.any():
            position, month = records.loc[faulty, ["loan", "month"]].iloc[0]
            raise InputError(
                f"history: loan {loans['loan_id'].iloc[position]} {cause} {month_label(month)} "
                f"({faulty.sum():,} rows). Correct or drop them."
            )
    return with_payoffs(records, loans)
