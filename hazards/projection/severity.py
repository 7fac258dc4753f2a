"""Loss given default (LGD): stated, estimated by bands of LTV, or regressed on CLTV at default."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hazards.compute.arrays import FloatArray
from hazards.covariates.history import along_history
from hazards.covariates.origination import LOSSES
from hazards.data.ages import RiskWindows
from hazards.data.groups import Grouping
from hazards.data.rows import weights_of
from hazards.errors import InputError
from hazards.market.whole import Market
from hazards.projection.book import Book
from hazards.projection.engine.flows import HIGHEST_SEVERITY
from hazards.projection.options import Options, SeverityBands, SeverityColumn, SeverityTerms
from hazards.projection.results.projected import Disclosures
from hazards.published import calibrated
from hazards.status.records import ARREARS, IS_OPEN

FEWEST_LOSSES = 10
USUAL_AMOUNT = 200_000
TERM_COLUMNS = {"mortgage_insurance": "mortgage_insurance", "log_amount": "amount"}
"""The terms that a loan brings to its severity, and the columns that they are made from."""
_RATE, _WEIGHT = "_loss_rate", "_weight"
_NEAR_ZERO, _MANY_BLANKS = 0.01, 0.1
_WITH_CURES = (
    "days late or a credit exit, so it must average in the loans that cure and lose nothing"
)
_DEFAULTS = {
    "90_days": f"90 {_WITH_CURES}",
    "180_days": f"180 {_WITH_CURES}",
    "exit": "a credit exit, such as a short sale or the sale of REO, from which no loan cures",
    None: "default as the loans' status records it, averaged over any such loans that cure",
}
_TERM_NAMES = {
    "cltv": "CLTV at default",
    "mortgage_insurance": "mortgage_insurance",
    "log_amount": f"ln(amount / {USUAL_AMOUNT:,})",
}


@dataclass(frozen=True)
class Severity:
    """One of `values` for each band of original LTV. An LTV on a break falls in the lower band.

    Any `slopes` add to it: in `cltv` at default, and in the `TERM_COLUMNS`' terms. A line that
    `is_bounded` is kept between 0 and `HIGHEST_SEVERITY`. With a `column`, each loan has its own.
    """

    breaks: tuple[float, ...]
    values: tuple[float, ...]
    slopes: Mapping[str, float] = field(default_factory=dict)
    is_bounded: bool = False
    column: str | None = None

    @classmethod
    def estimate(cls, breaks: tuple[float, ...], sums: FloatArray) -> Self:
        """Each band's losses over its balances at default, from `loss_sums`."""
        for band, count in zip(band_names(breaks), sums[0], strict=True):
            if count < FEWEST_LOSSES:
                raise InputError(
                    f"Only {count:.0f} defaults with {band} have a loss and a balance_at_default, "
                    f"and a severity needs {FEWEST_LOSSES}. Use fewer breaks, or state values."
                )
        return cls(breaks, tuple(sums[1] / sums[2]))

    @classmethod
    def of_terms(cls, intercept: float, slopes: Mapping[str, float]) -> Self:
        return cls((), (intercept,), slopes, is_bounded=True)

    @property
    def cltv_slope(self) -> float:
        return self.slopes.get("cltv", 0.0)

    @property
    def columns(self) -> list[str]:
        """Those that a loan must have, besides its LTV."""
        of_terms = [column for term, column in TERM_COLUMNS.items() if term in self.slopes]
        return [self.column] if self.column else of_terms

    def of(self, loans: pd.DataFrame) -> FloatArray:
        """Each loan's severity, less what its CLTV at default will add."""
        if self.column:
            return _own_severities(self.column, loans)
        severities = np.array(self.values)[_bands(self.breaks, loans["ltv"])]
        for term in TERM_COLUMNS:
            if term in self.slopes:
                severities = severities + self.slopes[term] * term_values(term, loans)
        is_complete = self.is_bounded and not self.cltv_slope
        return np.clip(severities, 0, HIGHEST_SEVERITY) if is_complete else severities


def _own_severities(column: str, loans: pd.DataFrame) -> FloatArray:
    values = pd.to_numeric(loans[column].astype(object), errors="coerce").astype(float)
    if len(wrong := loans[column][~values.between(0, HIGHEST_SEVERITY)]):
        raise InputError(
            f"The severity is the column {column}, and that is {wrong.iloc[0]} for {len(wrong):,} "
            f"loans or more. Give a decimal from 0 to {HIGHEST_SEVERITY:g}, such as 0.3."
        )
    return np.array(values)


def term_values(term: str, loans: pd.DataFrame) -> FloatArray:
    """The insured share of each loan, or the log of its amount over `USUAL_AMOUNT`."""
    column = TERM_COLUMNS[term]
    if not pd.api.types.is_numeric_dtype(loans[column]) and loans[column].notna().any():
        raise InputError(f"The severity uses {column}, which holds text. Give numbers.")
    values = loans[column].astype(float).to_numpy()
    if term == "log_amount":
        return np.log(np.where(values > 0, values, np.nan) / USUAL_AMOUNT)
    if len(wrong := values[(values < 0) | (values > 1)]):
        raise InputError(
            f"The severity uses {column}, the insured share of a loan, and it is {wrong[0]:g}. "
            "Give a decimal from 0 to 1, such as 0.25."
        )
    return values


def defaulted_loans(loans: pd.DataFrame) -> pd.DataFrame:
    """Those that a severity can be estimated from, if their losses are known.

    One that is current again and still open has lost 0 so far.
    """
    for name in LOSSES:
        if name not in loans or not pd.api.types.is_numeric_dtype(loans[name]):
            raise InputError(
                f"Severity cannot be estimated: the loans have no numbers in a column {name}. "
                "Add them, or state it, as in severity = 0.3."
            )
    defaults = loans[RiskWindows.of(loans).event == 2]
    return defaults.assign(loss=defaults["loss"].mask(_open_defaults(defaults)[0], 0.0))


def _open_defaults(defaults: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Of the defaults that still owe and have no loss: those that have cured, and the others."""
    standing = defaults.reindex(columns=[IS_OPEN, ARREARS])
    is_open = (standing[IS_OPEN] == 1) & defaults["loss"].isna()
    return is_open & (standing[ARREARS] == 0), is_open & (standing[ARREARS] != 0)


def default_counts(loans: pd.DataFrame) -> FloatArray:
    """The defaults: all, those cured and open, those unresolved, others with no figure, and
    those that closed with no loss."""
    defaults = loans[RiskWindows.of(loans).event == 2]
    cured, unresolved = _open_defaults(defaults)
    blank = defaults["loss"].isna() & ~cured & ~unresolved
    kinds = (cured, unresolved, blank, defaults["loss"] == 0)
    return np.array([len(defaults), *(kind.sum() for kind in kinds)], dtype=float)


def loss_sums(
    breaks: tuple[float, ...], loans: pd.DataFrame, weights: str | None = None
) -> FloatArray:
    """By band: the defaults with a known loss, their losses, their balances, and all defaults.

    Losses and balances are weighted; the defaults are counted.
    """
    defaults = defaulted_loans(loans)
    weight = weights_of(defaults, weights)
    loss, balance = (weight * defaults[name].to_numpy(dtype=float) for name in LOSSES)
    known = np.isfinite(loss) & np.isfinite(balance) & (balance > 0)
    bands = _bands(breaks, defaults["ltv"])
    terms = (known, np.where(known, loss, 0), np.where(known, balance, 0), None)
    return np.array([np.bincount(bands, term, len(breaks) + 1) for term in terms], dtype=float)


def band_names(breaks: tuple[float, ...]) -> list[str]:
    return [f"LTV {name}" for name in Grouping("ltv", breaks).names] if breaks else ["any LTV"]


def _bands(breaks: tuple[float, ...], ltv: ArrayLike) -> np.ndarray:
    return Grouping("ltv", breaks).cut(ltv).codes if breaks else np.zeros(np.size(ltv), dtype=int)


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
        rows["cltv"] = along_history(defaults, last_quarter, market, ["cltv"])["cltv"]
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


def chosen_severity(
    book: Book, spec: Options, weights: str | None, disclosures: Disclosures
) -> Severity:
    """The severity that the options ask for. The assumptions say what it is a loss given."""
    severity = _severity(book, spec, weights, disclosures)
    disclosures.assumed["severity is the loss given"] = _DEFAULTS.get(book.default, _DEFAULTS[None])
    return severity


def _severity(book: Book, spec: Options, weights: str | None, disclosures: Disclosures) -> Severity:
    given = spec.severity
    if isinstance(given, SeverityColumn):
        disclosures.assumed["severity"] = f"each loan's {given.column}"
        return Severity((), (), column=given.column)
    if given == "regression":
        return _regressed(book, weights, disclosures)
    if isinstance(given, SeverityTerms):
        slopes = {term: slope for term in _TERM_NAMES if (slope := getattr(given, term))}
        severity = Severity.of_terms(given.intercept, slopes)
        disclosures.assumed["severity"] = f"{_formula(severity)}; stated"
        return severity

    breaks, source = given.breaks if isinstance(given, SeverityBands) else (), "stated"
    if isinstance(given, float):
        severity = Severity((), (given,))
    elif given == "calibrated":
        severity, source = (
            Severity(calibrated.SEVERITY_BREAKS, calibrated.SEVERITIES),
            calibrated.SOURCE,
        )
    elif isinstance(given, SeverityBands) and given.values:
        severity = Severity(breaks, given.values)
    else:
        sums = np.sum(list(book.map(partial(loss_sums, breaks, weights=weights))), axis=0)
        severity = Severity.estimate(breaks, sums)
        for band, mean in zip(band_names(breaks), severity.values, strict=True):
            _check_mean(mean, f" at {band}" if breaks else "", disclosures)
        _remark_on_unknown_losses(book, disclosures)
        known, _, _, defaults = sums.sum(axis=1)
        source = f"estimated from the {known:,.0f} of {defaults:,.0f} defaults with a known loss"
    bands = zip(band_names(severity.breaks), severity.values, strict=True)
    values = [f"{value:.3g} at {band}" for band, value in bands]
    disclosures.assumed["severity"] = "; ".join([*values, source])
    return severity


def _regressed(book: Book, weights: str | None, disclosures: Disclosures) -> Severity:
    found = regress_severity(book, weights)
    _check_mean(found.mean, "", disclosures)
    _remark_on_unknown_losses(book, disclosures)
    severity, assumed = found.severity, disclosures.assumed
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
        disclosures.warnings.append(
            f"The severity's slope in CLTV is {severity.cltv_slope:.2g}, with a standard error of "
            f"{found.errors['cltv']:.2g}, so these defaults do not show that losses deepen as "
            "prices fall. For a stress test, state the coefficients."
        )
    return severity


def _check_mean(mean: float, band: str, disclosures: Disclosures) -> None:
    """Refuse an estimate that could not be stated, and warn of one near 0."""
    found = f"The defaults{band} lost {mean:.3g} of their balance on average"
    remedy = "Give loss and balance_at_default as amounts in the same units, with a loss positive"
    if not 0 <= mean <= HIGHEST_SEVERITY:
        raise InputError(
            f"{found}, and a severity lies between 0 and {HIGHEST_SEVERITY:g}. {remedy}, or state "
            "the severity."
        )
    if mean < _NEAR_ZERO:
        disclosures.warn(f"{found}, so the estimated severity is next to nothing. {remedy}.")


def _remark_on_unknown_losses(book: Book, disclosures: Disclosures) -> None:
    defaults, cured, unresolved, blank, whole = np.sum(list(book.map(default_counts)), axis=0)
    if whole:
        disclosures.assumed["defaults that lost nothing"] = (
            f"{whole:,.0f} of {defaults:,.0f} have a loss of 0, and count in the severity"
        )
    rules = {
        f"{cured:,.0f} are current again and count as a loss of 0 so far": cured,
        f"{unresolved:,.0f} are unresolved and left out": unresolved,
        f"{blank:,.0f} have no figure and are left out (write 0 where nothing was lost)": blank,
    }
    if not (found := "; ".join(rule for rule, count in rules.items() if count)):
        return
    disclosures.assumed["defaults with no final loss"] = f"of {defaults:,.0f} defaults, {found}"
    if cured or unresolved or blank > _MANY_BLANKS * defaults:
        disclosures.warn(
            f"The estimated severity may be biased, since not all of the {defaults:,.0f} defaults "
            f"have a final loss: {found}."
        )


def _formula(severity: Severity) -> str:
    terms = (
        f" {'-' if slope < 0 else '+'} {abs(slope):.3g} * {_TERM_NAMES[term]}"
        for term, slope in severity.slopes.items()
    )
    return f"{severity.values[0]:.3g}{''.join(terms)}, kept between 0 and {HIGHEST_SEVERITY:g}"
