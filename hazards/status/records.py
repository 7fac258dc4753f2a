"""What loans' monthly records say of each loan when the data end."""

import pandas as pd

from hazards.data.quarters import month_of

REPORTED, ARREARS, IS_OPEN = STANDING = ("_reported_balance", "_missed_payments", "_is_open")
"""A loan's balance, its missed payments, and 1 or 0 for whether it owes, by its servicer's
records when the data end. Each is NaN where they do not say."""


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
