"""The covariates that are fixed when a loan is made."""

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.groups import INCOME_GROUPS
from hazards.data.quarters import quarter_of
from hazards.errors import InputError
from hazards.market.series import DatedSeries
from hazards.market.whole import MEDIAN_INCOME, Market
from hazards.options.annuities import annuity

_LIFE_HISTORY = ("origination_date", "end_date", "first_observed", "status")
_INCOMES = f"It needs the loans' income, and {MEDIAN_INCOME} as a series or a loan column."

LOSSES = ("loss", "balance_at_default")
"""Loan columns that are known only after a default, and so are never covariates."""

NEEDS = {
    "income_ratio": _INCOMES,
    "income_group": _INCOMES,
    "payment_to_income": "It needs the loans' annual income, and their amount or monthly payment.",
}
"""What the optional covariates are made from."""


def loan_covariates(loans: pd.DataFrame, market: Market) -> pd.DataFrame:
    """The loans' own columns, without their outcome, and those that follow from them.

    `income` is annual. A loan table that has `income_ratio`, `income_group` or
    `payment_to_income` keeps its own.
    """
    fixed = loans.copy(deep=False)
    for name in {*_LIFE_HISTORY, *LOSSES} & {*loans.columns}:
        del fixed[name]  # unlike `drop`, this copies no other column
    fixed["vintage"] = (quarter_of(loans["origination_date"]) // 4).astype(np.int16)
    fixed["sato"] = loans["note_rate"] - at_origination(market.rate, loans)
    if "income" in loans:
        income = _positive(loans, "income")
        if "income_ratio" not in loans and MEDIAN_INCOME in loans:
            fixed["income_ratio"] = income / _positive(loans, MEDIAN_INCOME)
        elif "income_ratio" not in loans and MEDIAN_INCOME in market.series:
            fixed["income_ratio"] = income / at_origination(market.series[MEDIAN_INCOME], loans)
        if "payment_to_income" not in loans and ("payment" in loans or "amount" in loans):
            fixed["payment_to_income"] = 12 * _monthly_payment(loans) / income
    if "income_ratio" in fixed and "income_group" not in fixed:
        fixed["income_group"] = INCOME_GROUPS.cut(_positive(fixed, "income_ratio"))
    return fixed


def at_origination(series: DatedSeries, loans: pd.DataFrame) -> FloatArray:
    """The series in each loan's origination quarter."""
    quarters = quarter_of(loans["origination_date"])
    first = int(quarters.min())
    return series.window(first, int(quarters.max()))[series.locate(loans), quarters - first]


def _monthly_payment(loans: pd.DataFrame) -> FloatArray:
    stated = _positive(loans, "payment") if "payment" in loans else np.full(len(loans), np.nan)
    if "amount" not in loans:
        return stated
    level = _positive(loans, "amount") / annuity(loans["note_rate"], loans["term_months"], 12)
    return np.where(np.isnan(stated), level, stated)


def _positive(loans: pd.DataFrame, column: str) -> FloatArray:
    """A column of amounts. One of zero or less gives no ratio, so the loan lacks that covariate."""
    if not pd.api.types.is_numeric_dtype(loans[column]):
        raise InputError(
            f"The loans' column {column} holds text, where amounts are expected. "
            "Correct it, or give it another name in loans.columns."
        )
    values = loans[column].to_numpy(dtype=float)
    return np.where(values > 0, values, np.nan)
