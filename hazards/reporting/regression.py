"""Regression tables in the layout of Deng, Quigley and Van Order (1996), Table 1.

Boosted trees have no coefficients, and get a table of each input's gain.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from hazards.errors import InputError, listing
from hazards.formulas.expressions import factors
from hazards.reporting.comparison import (
    EQUATIONS,
    Column,
    Comparison,
    Fit,
    Fits,
    Names,
    Truth,
    compare,
    equation_label,
)
from hazards.reporting.grid import Cell, Number, Row, Span
from hazards.reporting.table import Table
from hazards.reporting.term_labels import is_basis, term_label
from hazards.results.estimates import Estimates
from hazards.results.hypotheses import whole_term
from hazards.results.trees import GAIN

ESTIMATORS = {
    "spread": "OLS",
    "multinomial": "Multinomial logit",
    "spe": "SPE",
    "corrected_spe": "Corrected SPE",
    "mle": "MLE",
    "cox": "Cox",
    "ordered_logit": "Ordered logit",
}

# The footer, in order: label, and digits (None for the table's). A fit's `KEY` spans its model,
# and its `KEY_EQUATION` goes under that equation. Statistics that are not here are not shown.
STATISTICS: dict[str, tuple[str, int | None]] = {
    "residual_variance": ("Var. of residual", None),
    "residual_covariance": ("Cov. of residuals", None),
    "r_squared": ("R²", None),
    "lower_cut": ("Lower cut point", None),
    "upper_cut": ("Upper cut point", None),
    "rescaled_r_squared": ("Rescaled R²", None),
    "rows": ("Observations", 0),
    "loans": ("Loans", 0),
    "cells": ("Cells", 0),
    "prepayments": ("Prepayments", 0),
    "defaults": ("Defaults", 0),
    "log_likelihood": ("Log-likelihood", 1),
    "aic": ("AIC", 1),
    "bic": ("BIC", 1),
}

_OF_HAZARDS = ("spe", "corrected_spe", "mle", "cox")
_MOST_DIGITS = 10
_RATIOS_IN_INTERACTIONS = (
    "A term that also enters an interaction has its ratio where the other variable is zero, at its "
    "base level or at its spline's lower bound. The interaction's ratio multiplies that one."
)
_NOT_COMPARABLE = (
    "Log-likelihood, AIC and BIC compare only models with the same estimator, rows and weights."
)

Statistic = Literal["t", "se", "ci", "p"]
BENEATH = {"t": "absolute t-ratio", "se": "standard error", "ci": "95% interval", "p": "p-value"}
_USUAL_LEVELS = (0.1, 0.05, 0.01)
_MOST_LEVELS = 4
_T_DIGITS, _P_DIGITS = 2, 3
_Z_95 = float(special.ndtri(0.975))
_OF_RATIOS = {
    "t": "The t-ratio is the coefficient's, and tests a hazard ratio of 1.",
    "se": "A ratio's standard error is the ratio times the coefficient's.",
    "ci": "An interval's ends are the exponentials of the coefficient's.",
    "p": "The p-value tests a hazard ratio of 1.",
}

_DIRECTIONS = {1: "rises", -1: "falls", 0: ""}


def table(
    fits: Fits,
    *,
    title: str | None = None,
    statistic: Statistic = "t",
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    truth: Truth | None = None,
    notes: str | Sequence[str] = (),
    stars: bool | Sequence[float] = False,
    hazard_ratios: bool = False,
    keep: Names | None = None,
    drop: Names = (),
    order: Names = (),
) -> Table:
    """A regression table: each fit under its heading, with its equations side by side.

    `fits` is one fit, a list of fits, or a dict or list of headings and fits. Coefficients are in
    the fits' own units, with `digits` decimals. Beneath each is its `statistic`: the absolute
    t-ratio `"t"`, the standard error `"se"`, the 95% interval `"ci"` or the p-value `"p"`.
    `labels` renames whole terms or single variables, and warns of a key that matches nothing.
    `truth` adds columns of known values: a dict or series by equation and term, or a frame of
    `equation`, `term` and `value`. `notes` go at the foot, before the fits' own notes and warnings.

    `stars` marks p-values below 0.1, 0.05 and 0.01, or below the levels given. `hazard_ratios`
    shows `exp(coefficient)`. `keep` and `drop` choose the terms, and those in `order` come first;
    the name of a category or a spline stands for all of its columns.

    The result prints as text, and has `to_text`, `to_markdown`, `to_html`, `to_latex`, `to_csv`,
    `to_word` and `to_excel`.
    """
    whole = compare(fits, labels, truth)
    compared = whole.showing(keep, drop, order)
    fits, known = compared.fits, compared.truth
    title = title or _usual_title(compared)
    if statistic not in BENEATH:
        raise InputError(
            f'The table {title!r} asks for the statistic {statistic!r}. Use "t", "se", "ci" or "p".'
        )
    if not isinstance(digits, Integral) or not 0 <= digits <= _MOST_DIGITS:
        raise InputError(
            f"The table {title!r} asks for {digits!r} digits. Use 0 to {_MOST_DIGITS}."
        )
    entries = Entries(digits, statistic, star_levels(stars), hazard_ratios)
    notes = [notes] if isinstance(notes, str) else notes
    notes = [*entries.notes, *_omissions(whole, compared), *notes]
    if hazard_ratios:
        _check_ratios(compared)
        if any(len(factors(term)) > 1 for term in whole.labels):
            notes.append(_RATIOS_IN_INTERACTIONS)
        if any(len(fit.types) for _, fit in fits):
            notes.append("Ratios hold within a borrower type. The types' locations are in logs.")
    models = [(*named, own) for named, own in zip(fits, compared.columns, strict=True)]
    columns = [*known, *chain(*compared.columns)]

    body: list[Row] = []
    for term, label in compared.labels.items():
        pairs = [entries.pair(column.terms.get(term)) for column in columns]
        body += zip((label, ""), *pairs, strict=True)

    headings = [Span("True value", len(known))] if known else []
    headings += [Span(heading, len(own)) for heading, _, own in models]
    equations = (equation_label(c.equation) for c in columns)
    estimators = (
        Span(ESTIMATORS.get(fit.estimator, fit.estimator), len(own)) for _, fit, own in models
    )
    footer: list[Row] = [
        *_type_rows([(fit.types, own) for _, fit, own in models], digits),
        *_specification_rows(compared, labels or {}),
        *_statistic_rows([(fit.statistics, own) for _, fit, own in models], digits),
        ("Estimator", *estimators),
    ]
    return Table(
        title,
        header=(("", *headings), ("", *equations)),
        body=tuple(body),
        footer=tuple((row[0], *[""] * len(known), *row[1:]) for row in footer),
        notes=(_method_note(fits, statistic), *notes, *_fit_notes(fits)),
        beneath=BENEATH[statistic],
    )


def _usual_title(compared: Comparison) -> str:
    causes = {tuple(getattr(fit, "causes", ())) for _, fit in compared.fits}
    if len(causes) == 1 and len(alone := causes.pop()) == 1:
        return f"Estimates of {equation_label(alone[0]).lower()}"
    equations = {column.equation for column in chain(*compared.columns) if column.equation}
    return "Estimates of prepayment and default" if equations <= set(EQUATIONS) else "Estimates"


def _check_ratios(compared: Comparison) -> None:
    for heading, fit in compared.fits:
        if fit.estimator not in _OF_HAZARDS:
            raise InputError(
                f"{heading} is no hazard model, so it has no hazard ratios. Give it a table "
                "without hazard_ratios."
            )
    if bases := dict.fromkeys(whole_term(term) for term in compared.labels if is_basis(term)):
        raise InputError(
            f"The columns of {listing(bases)} have no hazard ratios one by one. Leave them out "
            "with drop, and plot the effect."
        )


def _omissions(whole: Comparison, shown: Comparison) -> list[str]:
    """A note on the terms that the models have and the table does not show."""
    partly_shown = set(map(whole_term, shown.labels))
    hidden = dict.fromkeys(
        term if whole_term(term) in partly_shown else whole_term(term)
        for term in whole.labels
        if term not in shown.labels
    )
    return [f"Fitted but not shown: {listing(hidden, most=20)}."] if hidden else []


def _option(fit: Fit, name: str) -> Any:
    return getattr(fit, "options", {}).get(name)


def _specification_rows(compared: Comparison, labels: Mapping[str, str]) -> Iterator[Row]:
    """Absorbed effects, the baseline and the sample, where any model departs from the usual."""
    fits = [fit for _, fit in compared.fits]
    absorbed = [getattr(fit, "absorbed", []) for fit in fits]
    rows = [
        (f"{labels.get(name, name)} effects", ["Yes" if name in own else "No" for own in absorbed])
        for name in dict.fromkeys(chain(*absorbed))
    ]
    smooth = [getattr(fit, "smooth_baseline", None) for fit in fits]
    if any(smooth):
        usual = ["Age effects" if fit.estimator in _OF_HAZARDS else "" for fit in fits]
        stated = (formula or own for formula, own in zip(smooth, usual, strict=True))
        rows.append(("Baseline", list(stated)))
    if any(_option(fit, "where") for fit in fits):
        rows.append(("Sample", [_option(fit, "where") or "All" for fit in fits]))
    for label, texts in rows:
        yield (label, *map(Span, texts, map(len, compared.columns)))


def _type_rows(
    models: Sequence[tuple[pd.DataFrame, Sequence[Column]]], digits: int
) -> Iterator[Row]:
    """Each borrower type's share, and its locations relative to the first, over their errors."""
    entries = Entries(digits, "se")
    found = [
        {(row.term, row.equation): (row.estimate, row.std_error) for row in types.itertuples()}
        for types, _ in models
    ]
    for position, name in enumerate(dict.fromkeys(term for own in found for term, _ in own)):
        shares, locations = [], []
        for own, (_, columns) in zip(found, models, strict=True):
            pair = entries.pair(own.get((name, "")))
            shares.append([Span(cell, len(columns)) for cell in pair])
            locations += [entries.pair(own.get((name, c.equation))) for c in columns]
        yield from zip((f"Share of {name}", "(standard error)"), *shares, strict=True)
        if position:
            yield from zip((f"Location of {name}", "(standard error)"), *locations, strict=True)


def _fit_notes(fits: Sequence[tuple[str, Fit]]) -> list[str]:
    """The fits' notes and then their warnings, each once with the headings that it is about."""
    about: dict[str, list[str]] = {}
    for kind in ("notes", "warnings"):
        for heading, fit in fits:
            for text in getattr(fit, kind):
                about.setdefault(text, []).append(heading)
    notes = [f"{', '.join(headings)}: {text}" for text, headings in about.items()]
    likelihoods = {
        (
            fit.estimator,
            fit.statistics.get("rows"),
            fit.statistics.get("weighted", 0),
            _option(fit, "where"),
            _option(fit, "half_life"),
            *getattr(fit, "causes", ()),
        )
        for _, fit in fits
        if "log_likelihood" in fit.statistics
    }
    if len(likelihoods) > 1:
        notes.insert(0, _NOT_COMPARABLE)
    return notes


def _statistic_rows(
    models: Sequence[tuple[Mapping[str, float], Sequence[Column]]], digits: int
) -> Iterator[Row]:
    for key, (label, own_digits) in STATISTICS.items():
        places = digits if own_digits is None else own_digits
        cells: list[Cell] = []
        for statistics, columns in models:
            values = [statistics.get(f"{key}_{column.equation}") for column in columns]
            if key in statistics and all(value is None for value in values):
                cells.append(Span(Number(statistics[key], places), len(columns)))
            else:
                cells += ["" if value is None else Number(value, places) for value in values]
        if any(cell != "" for cell in cells):
            yield (label, *cells)


def _method_note(fits: Sequence[tuple[str, Fit]], statistic: str) -> str:
    headings: dict[str, list[str]] = {}
    for heading, fit in fits:
        headings.setdefault(fit.covariance, []).append(heading)
    kinds = "; ".join(
        f"{covariance} in {', '.join(names)}" if len(headings) > 1 else covariance
        for covariance, names in headings.items()
    )
    return f"Beneath each estimate is its {BENEATH[statistic]}. Standard errors are {kinds}."


@dataclass(frozen=True)
class Entries:
    """An estimate gets a star for each of `levels` that its two-sided p-value is below."""

    digits: int
    statistic: str
    levels: tuple[float, ...] = ()
    hazard_ratios: bool = False

    def pair(self, result: tuple[float, float | None] | None) -> tuple[str | Number, str | Number]:
        """The cell of an estimate with this standard error, and the cell beneath it."""
        if result is None:
            return "", ""
        estimate, std_error = result
        shown = self._scaled(estimate)
        if std_error is None or math.isnan(std_error):
            return Number(shown, self.digits), ""
        ratio = abs(estimate) / std_error if std_error > 0 else math.nan
        p_value = 2 * float(special.ndtr(-ratio))
        if self.statistic == "t":
            beneath = Number(ratio, _T_DIGITS, parentheses=True)
        elif self.statistic == "p":
            beneath = Number(p_value, _P_DIGITS, parentheses=True)
        elif self.statistic == "se":
            slope = shown if self.hazard_ratios else 1
            beneath = Number(slope * std_error, self.digits, parentheses=True)
        else:
            lower, upper = (self._scaled(estimate + z * std_error) for z in (-_Z_95, _Z_95))
            beneath = Number(lower, self.digits, upper=upper)
        stars = sum(p_value < level for level in self.levels)
        return Number(shown, self.digits, stars=stars), beneath

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.hazard_ratios:
            notes.append(
                "Estimates are hazard ratios, exp(coefficient), for one unit of the term. "
                + _OF_RATIOS[self.statistic]
            )
        if self.levels:
            marks = (f"{'*' * n} p < {level:g}" for n, level in enumerate(self.levels, start=1))
            notes.append(f"Two-sided tests of no effect: {', '.join(marks)}.")
        return notes

    def _scaled(self, coefficient: float) -> float:
        with np.errstate(over="ignore"):
            return float(np.exp(coefficient)) if self.hazard_ratios else coefficient


def star_levels(stars: bool | Sequence[float]) -> tuple[float, ...]:
    """The levels that the option `stars` asks for, from one star's down."""
    if isinstance(stars, bool):
        return _USUAL_LEVELS if stars else ()
    levels = list(stars) if isinstance(stars, list | tuple) else []
    are_shares = all(isinstance(level, Real) and 0 < float(level) < 1 for level in levels)
    if not are_shares or not 0 < len(set(levels)) == len(levels) <= _MOST_LEVELS:
        raise InputError(
            f"stars is {stars!r}. Give true, or up to {_MOST_LEVELS} different levels between 0 "
            "and 1, such as [0.05, 0.01, 0.001]."
        )
    return tuple(sorted(map(float, levels), reverse=True))


def gain_table(
    fit: Estimates, heading: str, labels: Mapping[str, str], notes: Sequence[str] = ()
) -> Table:
    """Each input's share of each exit's gain. A column's gaps and levels count as that column."""
    gain = fit.details[GAIN]
    gain = gain.assign(input=gain["input"].map(_column_of))
    summed = gain.groupby(["input", "equation"])[["share", "direction"]].sum()
    totals = gain.groupby("input")["share"].sum().sort_values(ascending=False, kind="stable")
    body: list[Row] = []
    for name in totals.index:
        cells: list[Cell] = []
        for cause in fit.causes:
            if (name, cause) in summed.index:
                share, direction = summed.loc[name, cause]
                cells += [Number(share, 1, percent=True), _DIRECTIONS.get(direction, "")]
            else:
                cells += ["", ""]
        body.append((term_label(name, labels), *cells))
    return Table(
        f"Boosted trees, each input's share of the gain: {heading}",
        header=(
            ("", *(Span(equation_label(cause), 2) for cause in fit.causes)),
            ("Input", *("Share", "Monotone") * len(fit.causes)),
        ),
        body=tuple(body),
        notes=(
            "The gain is the rise in the fitted rows' likelihood from the splits on an input. It "
            "is no effect and no test, and it favours inputs with many values. Trees have no "
            "coefficients, so regression tables and plots leave this model out.",
            *notes,
            *fit.notes,
            *(f"Warning: {warning}" for warning in fit.warnings),
        ),
    )


def _column_of(term: str) -> str:
    """
    >>> _column_of("equals(purpose, 'C')"), _column_of("fill(fico):ltv")
    ('purpose', 'fill(fico):ltv')
    """
    match = re.fullmatch(r"(?:fill|missing)\((\w+)\)|equals\((\w+), '[^']*'\)", term)
    return (match[1] or match[2]) if match else term
