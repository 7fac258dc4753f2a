"""The severity that a projection's options ask for, and what there is to say about it."""

from functools import partial

import numpy as np

from hazards.projection import calibrated
from hazards.projection.book import Book
from hazards.projection.kernels import HIGHEST_SEVERITY
from hazards.projection.options import Options, SeverityBands, SeverityTerms
from hazards.projection.results import Remarks
from hazards.projection.severity import USUAL_AMOUNT, Severity, band_names, loss_sums
from hazards.projection.severity_regression import regress_severity

_TERM_NAMES = {
    "cltv": "CLTV at default",
    "mortgage_insurance": "mortgage_insurance",
    "log_amount": f"ln(amount / {USUAL_AMOUNT:,})",
}


def chosen_severity(book: Book, spec: Options, weights: str | None, remarks: Remarks) -> Severity:
    given = spec.severity
    if given == "regression":
        return _regressed(book, weights, remarks)
    if isinstance(given, SeverityTerms):
        slopes = {term: slope for term in _TERM_NAMES if (slope := getattr(given, term))}
        severity = Severity.of_terms(given.intercept, slopes)
        remarks.assumed["severity"] = f"{_formula(severity)}; stated"
        return severity

    breaks, source = given.breaks if isinstance(given, SeverityBands) else (), "stated"
    if isinstance(given, float):
        severity = Severity((), (given,))
    elif given == "calibrated":
        severity, source = calibrated.SEVERITY, calibrated.SOURCE
    elif isinstance(given, SeverityBands) and given.values:
        severity = Severity(breaks, given.values)
    else:
        sums = np.sum(list(book.map(partial(loss_sums, breaks, weights=weights))), axis=0)
        severity = Severity.estimate(breaks, sums)
        known, _, _, defaults = sums.sum(axis=1)
        source = f"estimated from the {known:,.0f} of {defaults:,.0f} defaults with a known loss"
    bands = zip(band_names(severity.breaks), severity.values, strict=True)
    values = [f"{value:.3g} at {band}" for band, value in bands]
    remarks.assumed["severity"] = "; ".join([*values, source])
    return severity


def _regressed(book: Book, weights: str | None, remarks: Remarks) -> Severity:
    found = regress_severity(book, weights)
    severity, assumed = found.severity, remarks.assumed
    assumed["severity"] = f"{_formula(severity)}; estimated"
    lowest, highest = found.cltv_range
    lacking = "".join(f"; {count:,} more lack {what}" for what, count in found.left_out.items())
    assumed["severity regression"] = (
        f"on {found.used:,} defaults at CLTVs of {lowest:.2f} to {highest:.2f}, weighted by "
        f"balance, with an R-squared of {found.r_squared:.2f}{lacking}"
    )
    for term, value in {"intercept": severity.values[0], **severity.slopes}.items():
        error = found.errors[term]
        assumed[f"severity: {term}"] = f"estimate {value:.4g}, standard error {error:.2g}"
    assumed |= {f"severity: {term}": f"left out: {why}" for term, why in found.unused.items()}
    if severity.cltv_slope < 2 * found.errors["cltv"]:
        remarks.warnings.append(
            f"The severity's slope in CLTV is {severity.cltv_slope:.2g}, with a standard error of "
            f"{found.errors['cltv']:.2g}, so these defaults do not show that losses deepen as "
            "prices fall. For a stress test, state the coefficients."
        )
    return severity


def _formula(severity: Severity) -> str:
    terms = (
        f" {'-' if slope < 0 else '+'} {abs(slope):.3g} * {_TERM_NAMES[term]}"
        for term, slope in severity.slopes.items()
    )
    return f"{severity.values[0]:.3g}{''.join(terms)}, kept between 0 and {HIGHEST_SEVERITY:g}"
