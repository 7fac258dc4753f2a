"""The severity that a projection's options ask for, and what there is to say about it."""

from functools import partial

import numpy as np

from hazards.errors import InputError
from hazards.projection.book import Book
from hazards.projection.kernels import HIGHEST_SEVERITY
from hazards.projection.options import Options, SeverityBands, SeverityTerms
from hazards.projection.results import Remarks
from hazards.projection.severity import (
    USUAL_AMOUNT,
    Severity,
    band_names,
    default_counts,
    loss_sums,
)
from hazards.projection.severity_regression import regress_severity
from hazards.published import calibrated

_NEAR_ZERO, _MANY_BLANKS = 0.01, 0.1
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
        for band, mean in zip(band_names(breaks), severity.values, strict=True):
            _check_mean(mean, f" at {band}" if breaks else "", remarks)
        _remark_on_unknown_losses(book, remarks)
        known, _, _, defaults = sums.sum(axis=1)
        source = f"estimated from the {known:,.0f} of {defaults:,.0f} defaults with a known loss"
    bands = zip(band_names(severity.breaks), severity.values, strict=True)
    values = [f"{value:.3g} at {band}" for band, value in bands]
    remarks.assumed["severity"] = "; ".join([*values, source])
    return severity


def _regressed(book: Book, weights: str | None, remarks: Remarks) -> Severity:
    found = regress_severity(book, weights)
    _check_mean(found.mean, "", remarks)
    _remark_on_unknown_losses(book, remarks)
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


def _check_mean(mean: float, band: str, remarks: Remarks) -> None:
    """Refuse an estimate that could not be stated, and warn of one near 0."""
    found = f"The defaults{band} lost {mean:.3g} of their balance on average"
    remedy = "Give loss and balance_at_default as amounts in the same units, with a loss positive"
    if not 0 <= mean <= HIGHEST_SEVERITY:
        raise InputError(
            f"{found}, and a severity lies between 0 and {HIGHEST_SEVERITY:g}. {remedy}, or state "
            "the severity."
        )
    if mean < _NEAR_ZERO:
        remarks.warn(f"{found}, so the estimated severity is next to nothing. {remedy}.")


def _remark_on_unknown_losses(book: Book, remarks: Remarks) -> None:
    defaults, cured, unresolved, blank = np.sum(list(book.map(default_counts)), axis=0)
    rules = {
        f"{cured:,.0f} are current again and count as a loss of 0 so far": cured,
        f"{unresolved:,.0f} are unresolved and left out": unresolved,
        f"{blank:,.0f} have no figure and are left out (write 0 where nothing was lost)": blank,
    }
    if not (found := "; ".join(rule for rule, count in rules.items() if count)):
        return
    remarks.assumed["defaults with no final loss"] = f"of {defaults:,.0f} defaults, {found}"
    if cured or unresolved or blank > _MANY_BLANKS * defaults:
        remarks.warn(
            f"The estimated severity may be biased, since not all of the {defaults:,.0f} defaults "
            f"have a final loss: {found}."
        )


def _formula(severity: Severity) -> str:
    terms = (
        f" {'-' if slope < 0 else '+'} {abs(slope):.3g} * {_TERM_NAMES[term]}"
        for term, slope in severity.slopes.items()
    )
    return f"{severity.values[0]:.3g}{''.join(terms)}, kept between 0 and {HIGHEST_SEVERITY:g}"
