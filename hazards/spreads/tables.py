"""The tables of a spread model: buckets, summary, correlations and cumulative default."""

from collections.abc import Mapping, Sequence

import pandas as pd

from hazards.fitting.fit import Fit
from hazards.reporting.grid import Number, Row
from hazards.reporting.table import Table
from hazards.reporting.term_labels import term_label

FEWEST_AT_RISK = 30
INCIDENCE = (
    "Share of loans that have defaulted, with prepayment as a competing exit. All of the study's "
    f"loans count. LTV bands include their upper end. Ages with fewer than {FEWEST_AT_RISK} loans "
    "at risk are not shown."
)
_EVERY_LOAN = "All of the study's loans, of every product. Rates and ratios are as stored."
_YEARS = (1, 2, 3, 5, 10)


def spread_tables(
    fit: Fit, label: str, labels: Mapping[str, str], notes: Sequence[str]
) -> dict[str, Table]:
    """Each table by the last word of its file's name."""
    errors = (
        f"Standard errors, in parentheses, are {fit.covariance}. All columns use the same loans."
    )
    pairs = "Each pair uses the loans that have both."
    contents = {
        "buckets": ("spread by LTV", _buckets(fit), (errors, *fit.notes, *fit.warnings)),
        "summary": ("summary statistics", _summary(fit, labels), (_EVERY_LOAN,)),
        "correlations": ("correlations", _correlations(fit, labels), (_EVERY_LOAN, pairs)),
        "default": ("cumulative default", _default(fit), (INCIDENCE,)),
    }
    return {
        name: Table(f"{label}: {title}", (rows[0],), tuple(rows[1:]), notes=(*own, *notes))
        for name, (title, rows, own) in contents.items()
    }


def shown_curves(fit: Fit) -> pd.DataFrame:
    """Cumulative default at the ages that have enough loans at risk to show."""
    curves = fit.details["spread_default"]
    return curves[curves["at_risk"] >= FEWEST_AT_RISK]


def _buckets(fit: Fit) -> list[Row]:
    frame = fit.details["spread_buckets"]
    headings = [(f"{k.capitalize()} controls", "Std. error") for k in frame["controls"].unique()]
    rows: list[Row] = [("LTV", "Loans", *(text for pair in headings for text in pair))]
    for bucket, own in frame.groupby("bucket", sort=False):
        cells: list[str | Number] = []
        for row in own.itertuples():
            error = "" if pd.isna(row.std_error) else Number(row.std_error, parentheses=True)
            is_base = bucket == frame["bucket"].iloc[0]
            cells += ("base" if is_base else Number(row.estimate), error)
        rows.append((bucket, Number(own["loans"].iloc[0], 0), *cells))
    return rows


def _summary(fit: Fit, labels: Mapping[str, str]) -> list[Row]:
    rows: list[Row] = [("Variable", "Vintage", "Loans", "Mean", "Std. dev.")]
    for name, own in fit.details["spread_summary"].groupby("variable", sort=False):
        digits = 0 if own["mean"].abs().max() > 1000 else 4 if own["mean"].max() < 1 else 1
        for row in (own if len(own) > 2 else own[:1]).itertuples():
            figures = Number(row.loans, 0), Number(row.mean, digits), Number(row.std_dev, digits)
            rows.append((term_label(name, labels), row.vintage, *figures))
    return rows


def _correlations(fit: Fit, labels: Mapping[str, str]) -> list[Row]:
    frame = fit.details["spread_correlations"]
    varying = frame.dropna(subset="correlation")["variable"].unique()
    matrix = frame.pivot(index="variable", columns="other", values="correlation")
    names = [term_label(name, labels) for name in varying]
    body = zip(names, matrix.loc[varying, varying].to_numpy(), strict=True)
    rows: list[Row] = [("", *names)]
    for name, values in body:
        rows.append((name, *(Number(round(value, 2), 2) for value in values)))
    return rows


def _default(fit: Fit) -> list[Row]:
    rows: list[Row] = [("Product", "LTV", "Group", *(f"Year {year}" for year in _YEARS))]
    keys = ["split", "product", "ltv_band", "group"]
    for (split, product, band, group), own in shown_curves(fit).groupby(keys, sort=False):
        shares = dict(zip(own["age"], own["defaulted"], strict=True))
        cells = (Number(shares[4 * y], 1, percent=True) if 4 * y in shares else "" for y in _YEARS)
        name = "All" if split == "all" else f"{split.replace('_', ' ').capitalize()} {group}"
        rows.append((product.capitalize(), band, name, *cells))
    return rows
