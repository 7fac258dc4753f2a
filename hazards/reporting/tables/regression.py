"""Regression tables in the layout of Deng, Quigley and Van Order (1996), Table 1."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from numbers import Integral
from typing import Literal

import pandas as pd

from hazards.errors import InputError
from hazards.reporting.comparison import (
    EQUATIONS,
    Column,
    Fit,
    Fits,
    Truth,
    compare,
    equation_label,
)
from hazards.reporting.table import Cell, Number, Row, Span, Table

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
_T_DIGITS, _MOST_DIGITS = 2, 10
_NOT_COMPARABLE = (
    "Log-likelihood, AIC and BIC compare only models with the same estimator, rows and weights."
)


def table(
    fits: Fits,
    *,
    title: str | None = None,
    statistic: Literal["t", "se"] = "t",
    digits: int = 3,
    labels: Mapping[str, str] | None = None,
    truth: Truth | None = None,
    notes: str | Sequence[str] = (),
) -> Table:
    """A regression table: each fit under its heading, with its equations side by side.

    `fits` is one fit, a list of fits, or a dict or list of headings and fits. Coefficients are in
    the fits' own units, with `digits` decimals. Beneath each is its absolute t-ratio, or with
    `statistic="se"` its standard error. `labels` renames whole terms or single variables. `truth`
    adds columns of known values: a dict or series by equation and term, or a frame of `equation`,
    `term` and `value`. `notes` go at the foot, before the fits' own notes and warnings.

    The result prints as text, and has `to_text`, `to_markdown`, `to_html`, `to_latex`, `to_csv`,
    `to_word` and `to_excel`.
    """
    compared = compare(fits, labels, truth)
    fits, known = compared.fits, compared.truth
    title = title or _usual_title(compared.columns)
    if statistic not in _BENEATH:
        raise InputError(
            f'The table {title!r} asks for the statistic {statistic!r}. Use "t" or "se".'
        )
    if not isinstance(digits, Integral) or not 0 <= digits <= _MOST_DIGITS:
        raise InputError(
            f"The table {title!r} asks for {digits!r} digits. Use 0 to {_MOST_DIGITS}."
        )
    notes = [notes] if isinstance(notes, str) else notes
    models = [(*named, own) for named, own in zip(fits, compared.columns, strict=True)]
    columns = [*known, *chain(*compared.columns)]

    body: list[Row] = []
    for term, label in compared.labels.items():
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


def _usual_title(columns: Sequence[Sequence[Column]]) -> str:
    equations = {column.equation for column in chain(*columns) if column.equation}
    return "Estimates of prepayment and default" if equations <= set(EQUATIONS) else "Estimates"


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
    models: Sequence[tuple[pd.DataFrame, Sequence[Column]]], digits: int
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
    return f"Beneath each estimate is its {_BENEATH[statistic]}. Standard errors are {kinds}."
