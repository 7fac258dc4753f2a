"""The sentences in which report.html states its findings, each worked out from the results."""

import pandas as pd

from hazards.reporting.comparison import equation_label
from hazards.reporting.grid import Number

WEIGHTING = "_weighting"
"""In a study with weights, the column of stored curves that says how they are weighted."""

_LEAST_AT_RISK = 100
_OLDEST_AGE = {"quarter": 40, "month": 120}


def incidence_findings(
    incidence: pd.DataFrame, hazards: pd.DataFrame, by: str, period: str = "quarter"
) -> list[str]:
    """Cumulative default and prepayment at the oldest age at which the groups are well observed.

    Curves without the column `by` are those of all loans together.
    """
    firm = hazards[(hazards["at_risk"] >= _LEAST_AT_RISK) & (hazards["age"] <= _OLDEST_AGE[period])]
    if firm.empty:
        return []
    grouped = by in hazards
    age = int(firm.groupby(by, observed=True)["age"].max().min() if grouped else firm["age"].max())
    keys = [by, "age"] if grouped else ["age"]
    rows = incidence.merge(firm.loc[firm["age"] == age, keys]).to_dict("records")
    shares = "; ".join(
        f"{Number(row['defaulted'], 1, percent=True)} and {Number(row['prepaid'], 1, percent=True)}"
        + (f" for {row[by]}" if grouped else "")
        for row in rows
    )
    scope = " in each LTV group" if grouped else ""
    text = f"By age {age} {period}s, the shares defaulted and prepaid{scope} are {shares}."
    return [f"{text} {weighting_of(incidence)}".strip()] if rows else []


def weighting_of(curves: pd.DataFrame) -> str:
    """The sentence on weights that goes with these curves, if any."""
    return str(curves[WEIGHTING].iloc[0]) if WEIGHTING in curves and len(curves) else ""


def validation_findings(heading: str, scores: pd.DataFrame) -> list[str]:
    """Predicted against actual exits, out of sample if the model has a hold-out."""
    sample = scores["sample"].iloc[-1]
    causes = "; ".join(
        f"{equation_label(row.cause).lower()} {Number(row.predicted, 0)} against "
        f"{Number(row.actual, 0)} (AUC {Number(row.auc)})"
        for row in scores[scores["sample"] == sample].itertuples()
    )
    return [f"Exits predicted by {heading} against actual exits, {sample}: {causes}."]


def state_findings(heading: str, by_state: pd.DataFrame) -> list[str]:
    """A multistate model's AUC of default within each starting state that has one."""
    sample = by_state["sample"].iloc[-1]
    own = by_state[(by_state["sample"] == sample) & (by_state["cause"] == "default")]
    states = ", ".join(
        f"{Number(row.auc)} for {equation_label(row.payment_state).lower()}"
        for row in own.dropna(subset="auc").itertuples()
    )
    text = f"Pooling the states flatters {heading}. Within them, its AUC of default is {states}."
    return [text] if states else []
