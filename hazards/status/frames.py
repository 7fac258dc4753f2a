"""The monthly transitions of a user's frames, built as a study builds them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any
from warnings import warn

import pandas as pd

from hazards.data.arguments import as_pandas
from hazards.data.groups import groupings
from hazards.data.quarters import quarter_number, quarter_of
from hazards.errors import DataWarning, InputError
from hazards.market.frames import SeriesLike, monthly_from_frames
from hazards.panel.loan_table import by_reason, checked_loans, reading_of
from hazards.panel.records import (
    IS_PAYOFF,
    LEFT_OUT,
    parsed_history,
    records_of,
)
from hazards.status.records import agency_standing, table_standing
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
    records, counts = records_of(parsed_history(history), usable, loans, drop)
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
    records, end = parsed_history(history), int(quarter_of(loans["end_date"]).max())
    if IS_PAYOFF in records:
        return agency_standing(records.sort_values(["loan_id", "month"]), end), []
    records, counts = records_of(records, loans, loans, drop=True)
    if records.empty:
        raise InputError("history has no record of these loans. Check its loan_id.")
    faulty = counts.total() - counts["strangers"]
    warning = (
        f"{faulty:,} records of history are faulty, and are left out of the loans' arrears and "
        "balances. build_transitions says why."
    )
    return table_standing(records, loans, end), [warning] if faulty else []
