"""The sentences with which report.html opens, each worked out from the results."""

from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from hazards.fitting.results import Fit
from hazards.reporting.table import Number
from hazards.reporting.tables.regression import ESTIMATORS, equation_label
from hazards.reporting.term_labels import term_label

SPE_CAUTION = (
    "The SPE sees only variation between cells, so its coefficients can be biased. "
    'Check them with estimator = "mle".'
)
WEIGHTING = "_weighting"
"""In a study with weights, the column of stored curves that says how they are weighted."""

_LEAST_AT_RISK = 100
_OLDEST_AGE = 40  # quarters
_MOST_TERMS = 6


@dataclass(frozen=True)
class Finding:
    """A statement, and the warnings without which it must not be read."""

    text: str
    cautions: tuple[str, ...] = ()


def incidence_findings(incidence: pd.DataFrame, hazards: pd.DataFrame, by: str) -> list[Finding]:
    """Cumulative default and prepayment at the oldest age at which the groups are well observed."""
    firm = hazards[(hazards["at_risk"] >= _LEAST_AT_RISK) & (hazards["age"] <= _OLDEST_AGE)]
    if firm.empty:
        return []
    age = int(firm.groupby(by, observed=True)["age"].max().min())
    rows = incidence.merge(firm.loc[firm["age"] == age, [by, "age"]]).to_dict("records")
    shares = "; ".join(
        f"{Number(row['defaulted'], 1, percent=True)} and {Number(row['prepaid'], 1, percent=True)}"
        f" for {row[by]}"
        for row in rows
    )
    text = (
        f"By age {age} quarters, the shares defaulted and prepaid in each LTV group are {shares}."
    )
    return [Finding(f"{text} {weighting_of(incidence)}".strip())] if rows else []


def weighting_of(curves: pd.DataFrame) -> str:
    """The sentence on weights that goes with these curves, if any."""
    return str(curves[WEIGHTING].iloc[0]) if WEIGHTING in curves and len(curves) else ""


def coefficient_findings(heading: str, fit: Fit, labels: Mapping[str, str]) -> list[Finding]:
    """Each equation's clearest coefficients, with the fit's warnings."""
    sentences = []
    for equation, rows in fit.tidy().groupby("equation", sort=False):
        rows = rows[rows["term"] != "Intercept"]
        clear = rows[(rows["lower"] > 0) | (rows["upper"] < 0)]
        shown = clear.loc[clear["t_ratio"].abs().nlargest(_MOST_TERMS).index]
        terms = "; ".join(
            f"{term_label(row.term, labels)} {Number(row.estimate)} "
            f"({Number(row.lower)} to {Number(row.upper)})"
            for row in shown.itertuples()
        )
        which = f", most clearly {terms}" if len(shown) < len(clear) else f": {terms}"
        if len(rows):
            sentences.append(
                f"{equation_label(str(equation))}: the interval excludes zero for "
                f"{len(clear)} of {len(rows)} coefficients{which if terms else ''}."
            )
    estimator = ESTIMATORS.get(fit.estimator, fit.estimator)
    text = "\n".join([f"Estimates of {heading} ({estimator}), with 95% intervals.", *sentences])
    return [Finding(text, cautions(fit))] if sentences else []


def cautions(fit: Fit) -> tuple[str, ...]:
    """The fit's warnings. An SPE fit always has one."""
    return tuple(fit.warnings) or ((SPE_CAUTION,) if fit.estimator == "spe" else ())


def validation_findings(heading: str, scores: pd.DataFrame) -> list[Finding]:
    """Predicted against actual exits, out of sample if the model has a hold-out."""
    sample = scores["sample"].iloc[-1]
    causes = "; ".join(
        f"{equation_label(row.cause).lower()} {Number(row.predicted, 0)} against "
        f"{Number(row.actual, 0)} (AUC {Number(row.auc)})"
        for row in scores[scores["sample"] == sample].itertuples()
    )
    return [Finding(f"Exits predicted by {heading} against actual exits, {sample}: {causes}.")]
