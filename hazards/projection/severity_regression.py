"""A severity that follows the market: realised loss rates regressed on CLTV, insurance and size."""

from collections import Counter
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hazards.covariates.panel import option_covariates
from hazards.data.ages import RiskWindows
from hazards.data.rows import weights_of
from hazards.errors import InputError
from hazards.market.whole import Market
from hazards.projection.book import Book
from hazards.projection.severity import (
    FEWEST_LOSSES,
    TERM_COLUMNS,
    Severity,
    defaulted_loans,
    term_values,
)

_RATE, _WEIGHT = "_loss_rate", "_weight"


@dataclass(frozen=True)
class SeverityRegression:
    """`errors` are robust standard errors by term. `unused` says why a term is not in the model.

    `left_out` counts the defaults that are not among those `used`, by what they lack.
    """

    severity: Severity
    errors: dict[str, float]
    unused: dict[str, str]
    used: int
    left_out: Counter[str]
    mean: float
    r_squared: float
    cltv_range: tuple[float, float]


def regress_severity(book: Book, weights: str | None) -> SeverityRegression:
    """Least squares, each default weighted by its balance, so that the fitted losses add up."""
    import statsmodels.api as sm  # slow to load

    rows = pd.concat(book.map(partial(_defaults, book.market, weights)), ignore_index=True)
    unused = {
        term: f"the loans have no {column}"
        for term, column in TERM_COLUMNS.items()
        if term not in rows or rows[term].isna().all()
    }
    terms = ["cltv", *(term for term in TERM_COLUMNS if term not in unused)]
    wanted = {_RATE: "a loss and its balance", _WEIGHT: "a weight", "cltv": "an index"}
    left_out = Counter[str]()
    for name, what in (wanted | {term: TERM_COLUMNS[term] for term in terms[1:]}).items():
        known = np.isfinite(rows[name])
        left_out[what] += int(np.sum(~known))
        rows = rows[known]
    for term in [term for term in terms[1:] if rows[term].nunique() == 1]:
        unused[term] = "it is the same in every default"
        terms.remove(term)

    design = rows[terms].assign(intercept=1.0)[["intercept", *terms]]
    _check_design(design)
    fitted = sm.WLS(rows[_RATE], design, weights=rows[_WEIGHT]).fit(cov_type="HC1")
    slopes = fitted.params.drop("intercept").to_dict()
    return SeverityRegression(
        severity=Severity.of_terms(float(fitted.params["intercept"]), slopes),
        errors=fitted.bse.to_dict(),
        unused=unused,
        used=len(rows),
        left_out=+left_out,
        mean=float(np.average(rows[_RATE], weights=rows[_WEIGHT])),
        r_squared=float(fitted.rsquared),
        cltv_range=(float(rows["cltv"].min()), float(rows["cltv"].max())),
    )


def _defaults(market: Market, weights: str | None, loans: pd.DataFrame) -> pd.DataFrame:
    """A row for each default, with the panel's CLTV in its last quarter."""
    defaults = defaulted_loans(loans)
    balance = defaults["balance_at_default"].to_numpy(dtype=float, na_value=np.nan)
    balance = np.where(balance > 0, balance, np.nan)
    rows = {
        _RATE: defaults["loss"].to_numpy(dtype=float, na_value=np.nan) / balance,
        _WEIGHT: weights_of(defaults, weights) * balance,
        "cltv": np.empty(0),
    }
    if len(defaults):
        last_quarter = RiskWindows.of(defaults).last_row()
        rows["cltv"] = option_covariates(defaults, last_quarter, market)["cltv"]
    for term, column in TERM_COLUMNS.items():
        if column in defaults:
            rows[term] = term_values(term, defaults)
    return pd.DataFrame(rows)


def _check_design(design: pd.DataFrame) -> None:
    remedy = "State the coefficients, as in severity = { intercept = 0.1, cltv = 0.3 }"
    needed = FEWEST_LOSSES * design.shape[1]
    if len(design) < needed:
        raise InputError(
            f"Only {len(design):,} defaults have a loss, a balance_at_default and every term, and "
            f"the severity regression needs {needed}. {remedy}."
        )
    if np.linalg.matrix_rank(design.to_numpy()) < design.shape[1]:
        raise InputError(
            f"The severity regression's terms are collinear in the defaults. {remedy}."
        )
