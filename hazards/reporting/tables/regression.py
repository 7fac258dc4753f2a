"""Regression tables in the layout of Deng, Quigley and Van Order (1996), Table 1."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Protocol

import pandas as pd

from hazards.errors import InputError
from hazards.reporting.table import Cell, Number, Row, Span, Table
from hazards.reporting.term_labels import factors, term_label

# Equations come in this order, and any others after them under their own names.
EQUATIONS = {"prepay": "Prepayment", "default": "Default"}
ESTIMATORS = {
    "spread": "OLS",
    "multinomial": "Multinomial logit",
    "spe": "SPE",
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

_BENEATH = {"t": "absolute t-ratio", "se": "standard error"}
_T_DIGITS = 2
_NOT_COMPARABLE = (
    "Log-likelihood, AIC and BIC compare only models with the same estimator, rows and weights."
)


class Fit(Protocol):
    """What a regression table needs from an estimator's result."""

    @property
    def estimator(self) -> str: ...

    @property
    def covariance(self) -> str:
        """Words that follow "standard errors are", such as "clustered by cell"."""

    @property
    def statistics(self) -> Mapping[str, float]: ...

    @property
    def warnings(self) -> Sequence[str]: ...

    @property
    def notes(self) -> Sequence[str]: ...

    @property
    def types(self) -> pd.DataFrame:
        """As `tidy`, with a `kind` that is "share" or "location"."""

    def tidy(self) -> pd.DataFrame:
        """Columns `equation`, `term`, `estimate` and `std_error`."""


@dataclass(frozen=True)
class _Column:
    """One equation of one model: the estimate and standard error of each term."""

    equation: str
    terms: Mapping[str, tuple[float, float | None]]


def regression_table(
    fits: Sequence[tuple[str, Fit]],
    *,
    title: str,
    labels: Mapping[str, str],
    digits: int = 3,
    statistic: Literal["t", "se"] = "t",
    notes: Sequence[str] = (),
    truth: Mapping[tuple[str, str], float] | None = None,
) -> Table:
    """Each fit under its heading, its equations side by side, the statistic beneath each estimate.

    As in the papers, t-ratios have no sign. `labels` renames whole terms or single factors.
    `truth`, the true value of each equation and term, comes before the fits.
    """
    if not fits:
        raise InputError(f"The table {title!r} has no models. Give it at least one.")
    if statistic not in _BENEATH:
        raise InputError(
            f'The table {title!r} asks for the statistic {statistic!r}. Use "t" or "se".'
        )
    if digits < 0:
        raise InputError(f"The table {title!r} asks for {digits} digits. Use 0 or more.")

    spellings: dict[str, str] = {}
    models = [(heading, fit, _columns(heading, fit, spellings)) for heading, fit in fits]
    known = _true_columns(truth or {}, spellings)
    columns = [*known, *(column for _, _, own in models for column in own)]
    terms = _merged_order(columns)

    body: list[Row] = []
    for term, label in zip(terms, _distinct_labels(terms, labels), strict=True):
        pairs = [_pair(column.terms.get(term), digits, statistic) for column in columns]
        body += zip((label, ""), *pairs, strict=True)

    headings = [Span("True value", len(known))] if known else []
    headings += [Span(heading, len(own)) for heading, _, own in models]
    equations = (equation_label(c.equation) for c in columns)
    estimators = (
        Span(ESTIMATORS.get(fit.estimator, fit.estimator), len(own)) for _, fit, own in models
    )
    footer: list[Row] = [
        *_type_rows([(fit.types, own) for _, fit, own in models], digits),
        *_statistic_rows([(fit.statistics, own) for _, fit, own in models], digits),
        ("Estimator", *estimators),
    ]
    return Table(
        title,
        header=(("", *headings), ("", *equations)),
        body=tuple(body),
        footer=tuple((row[0], *[""] * len(known), *row[1:]) for row in footer),
        notes=(_method_note(fits, statistic), *notes, *_fit_notes(fits)),
        beneath=_BENEATH[statistic],
    )


def equation_label(equation: str) -> str:
    return EQUATIONS.get(equation, equation.replace("_", " ").capitalize())


def _columns(heading: str, fit: Fit, spellings: dict[str, str]) -> list[_Column]:
    """The fit's equations. `spellings` gathers terms, so that a:b and b:a share a row."""
    found: dict[str, dict[str, tuple[float, float]]] = {}
    for row in fit.tidy().itertuples():
        term = _spelled(row.term, spellings)
        terms = found.setdefault(row.equation, {})
        if term in terms:
            raise ValueError(f"{heading} has two estimates of {term} in {row.equation}.")
        terms[term] = (float(row.estimate), float(row.std_error))
    # An equation that has only its baseline still has statistics to show.
    stated = {name for name in EQUATIONS for key in STATISTICS if f"{key}_{name}" in fit.statistics}
    order = [name for name in dict.fromkeys([*EQUATIONS, *found]) if name in stated | found.keys()]
    return [_Column(name, found.get(name, {})) for name in order] or [_Column("", {})]


def _spelled(term: str, spellings: dict[str, str]) -> str:
    return spellings.setdefault(repr(sorted(factors(term), key=repr)), term)


def _true_columns(
    truth: Mapping[tuple[str, str], float], spellings: dict[str, str]
) -> list[_Column]:
    found: dict[str, dict[str, tuple[float, None]]] = {name: {} for name in EQUATIONS}
    for (equation, term), value in truth.items():
        found.setdefault(equation, {})[_spelled(term, spellings)] = (value, None)
    return [_Column(equation, terms) for equation, terms in found.items() if terms]


def _merged_order(columns: Sequence[_Column]) -> list[str]:
    """Every term once. A new one goes before the next known term of its own equation."""
    merged: list[str] = []
    for column in columns:
        position = len(merged)
        for term in reversed(list(column.terms)):
            if term in merged:
                position = merged.index(term)
            else:
                merged.insert(position, term)
    return merged


def _distinct_labels(terms: Sequence[str], labels: Mapping[str, str]) -> list[str]:
    """The labels, with the term added where two rows would otherwise read alike."""
    plain = [term_label(term, labels).strip() or term for term in terms]
    uses = Counter(plain)
    return [
        label if uses[label] == 1 or term in labels else f"{label} ({term})"
        for term, label in zip(terms, plain, strict=True)
    ]


def _pair(
    result: tuple[float, float | None] | None, digits: int, statistic: str
) -> tuple[str | Number, str | Number]:
    if result is None:
        return "", ""
    estimate, std_error = result
    if std_error is None:
        return Number(estimate, digits), ""
    if statistic == "se":
        return Number(estimate, digits), Number(std_error, digits, parentheses=True)
    ratio = abs(estimate) / std_error if std_error > 0 else math.nan
    return Number(estimate, digits), Number(ratio, _T_DIGITS, parentheses=True)


def _type_rows(
    models: Sequence[tuple[pd.DataFrame, Sequence[_Column]]], digits: int
) -> Iterator[Row]:
    """Each borrower type's share, and its locations relative to the first, over their errors."""
    found = [
        {(row.term, row.equation): (row.estimate, row.std_error) for row in types.itertuples()}
        for types, _ in models
    ]
    for position, name in enumerate(dict.fromkeys(term for own in found for term, _ in own)):
        shares, locations = [], []
        for own, (_, columns) in zip(found, models, strict=True):
            pair = _pair(own.get((name, "")), digits, "se")
            shares.append([Span(cell, len(columns)) for cell in pair])
            locations += [_pair(own.get((name, c.equation)), digits, "se") for c in columns]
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
        (fit.estimator, fit.statistics.get("rows"), fit.statistics.get("weighted", 0))
        for _, fit in fits
        if "log_likelihood" in fit.statistics
    }
    if len(likelihoods) > 1:
        notes.insert(0, _NOT_COMPARABLE)
    return notes


def _statistic_rows(
    models: Sequence[tuple[Mapping[str, float], Sequence[_Column]]], digits: int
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
    return f"Beneath each estimate is its {_BENEATH[statistic]}. Standard errors are {kinds}."
