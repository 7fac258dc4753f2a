"""The monthly transitions of a user's frames, built as a study builds them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.arguments import as_pandas, check_frame
from hazards.data.dates import FrameDates
from hazards.data.groups import groupings
from hazards.data.quarters import month_of, quarter_number, quarter_of
from hazards.data.rows import require_columns
from hazards.errors import DataWarning, InputError
from hazards.market.frames import SeriesLike, monthly_from_frames
from hazards.panel.loan_table import by_reason, checked_loans, reading_of
from hazards.status.records import (
    IS_PAYOFF,
    LEFT_OUT,
    agency_standing,
    check_not_days,
    checked_records,
    missed_payments,
    table_standing,
    value_faults,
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
        Or the result of `read_history`. Loans that were read with `censor_at` stop there.

    The other arguments are those of `build_panel`. Series are averaged by month, and a row has
    those of its later month. What is left out gives a warning, and `.attrs["left_out"]` counts it.
    """
    loans = as_pandas("loans", loans)
    usable, left_out = checked_loans(loans, for_panel=False)
    covariates = monthly_from_frames(usable, rate, series)
    drop = reading_of(history).get("invalid") == "drop"
    records, counts = _records(_parsed(history), usable, loans, drop)
    if censor_at := reading_of(loans).get("censor_at"):
        records = records[records["month"] // 3 <= quarter_number(censor_at)]
    rows, skipped = pair_months(usable, records, covariates, groupings(groups))
    if rows.empty:
        raise InputError(NO_TRANSITIONS)
    idle = len(usable) - rows["loan_id"].nunique()
    left_out += Counter({"no two consecutive months of known status": idle})

    wording = SKIPPED | LEFT_OUT | {"unused": "Records of loans that are left out"}
    warnings = [f"{wording[kind]}: {count:,}." for kind, count in (skipped + counts).items()]
    for name in covariates:
        if lacking := int(rows[name].isna().sum()):
            warnings.append(
                f"{name} has no value for the area and month of {lacking:,} transitions."
            )
    if left_out:
        warnings.append(f"{left_out.total():,} loans are left out: {by_reason(left_out)}.")
    for warning in warnings:
        warn(warning, DataWarning, stacklevel=2)
    rows.attrs["left_out"] = dict(left_out)
    return rows


def standing_of(history: pd.DataFrame, loans: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Each `loan_id` with its `STANDING` when the checked `loans` end, and any warning.

    A faulty record stops no projection: it is counted. An agency's history also gives the loans
    that are not among `loans`.
    """
    records, end = _parsed(history), int(quarter_of(loans["end_date"]).max())
    if IS_PAYOFF in records:
        return agency_standing(records.sort_values(["loan_id", "month"]), end), []
    records, counts = _records(records, loans, loans, drop=True)
    if records.empty:
        raise InputError("history has no record of these loans. Check its loan_id.")
    faulty = counts.total() - counts["strangers"]
    warning = (
        f"{faulty:,} records of history are faulty, and are left out of the loans' arrears and "
        "balances. build_transitions says why."
    )
    return table_standing(records, loans, end), [warning] if faulty else []


def _parsed(history: pd.DataFrame) -> pd.DataFrame:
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


def _records(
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
