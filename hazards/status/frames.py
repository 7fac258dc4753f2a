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
    """Pair each loan's consecutive months into moves between payment states.

    The states are `current`, `late` (one or two missed payments), `serious` (three or more),
    `foreclosure` and `prepaid`. A gap or an unknown status gives no transition.

    Parameters
    ----------
    loans : DataFrame
        The loan table, as `build_panel` takes it. A prepaid loan pays off in the month of its
        `end_date`. Loans that were read with `censor_at` stop there.
    history : DataFrame
        `loan_id`, `month`, `delinquency` and optionally `balance`, or the result of `read_history`.
        `delinquency` is the number of missed payments, or foreclosure, bankruptcy or REO, and NaN
        where it is unknown.
    rate : DataFrame or MarketSeries, optional
        The market's mortgage rate in annual decimals, with `date` and `value`. It gives the column
        `market_rate`.
    series : dict of str to DataFrame or MarketSeries, optional
        Further market series, by the name of their column. Each is averaged by month.
    groups : dict, optional
        Columns to cut into bands, as in `{"ltv_group": {"of": "ltv", "breaks": [0.8, 0.9]}}`.

    Returns
    -------
    DataFrame
        One row for each loan and pair of months: `loan_id`, the later `month`, the states
        `previous` and `state`, `loan_age_months`, `vintage`, the earlier month's `balance`, the
        loans' own columns, and the later month's series. What is left out gives a warning, and
        `attrs["left_out"]` counts the loans by reason.

    Examples
    --------
    >>> loan = {"loan_id": "A", "origination_date": "2010-01", "end_date": "2010-04"}
    >>> loan |= {"status": "prepaid", "note_rate": 0.05, "ltv": 0.8, "term_months": 360}
    >>> months = ["2010-01", "2010-02", "2010-03"]
    >>> history = pd.DataFrame({"loan_id": "A", "month": months, "delinquency": [0, 1, 0]})
    >>> build_transitions(pd.DataFrame([loan]), history)[["month", "previous", "state"]]
         month previous    state
    0  2010-02  current     late
    1  2010-03     late  current
    2  2010-04  current  prepaid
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
