"""Regression tables in the layout of Deng, Quigley and Van Order (1996), Table 1.

Boosted trees have no coefficients, and get a table of each input's gain.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazards.errors import InputError
from hazards.reporting.comparison import (
    EQUATIONS,
    Column,
    Comparison,
    Fits,
    Names,
    Truth,
    compare,
    equation_label,
)
from hazards.reporting.footer import Models, footer_rows, hidden_dummies, statistic_rows
from hazards.reporting.grid import Cell, Number, Row, Span
from hazards.reporting.notes import BENEATH, table_notes
from hazards.reporting.options import NOTE_KINDS, STATISTICS, Statistic, TableOptions, Text
from hazards.reporting.table import Table
from hazards.reporting.term_labels import term_label
from hazards.results.estimates import Estimates
from hazards.results.trees import GAIN

__all__ = ["STATISTICS", "gain_table", "star_levels", "table"]

_USUAL_LEVELS = (0.1, 0.05, 0.01)
_MOST_LEVELS = 4
_T_DIGITS, _P_DIGITS = 2, 3
_Z_95 = float(special.ndtri(0.975))
_DIRECTIONS = {1: "rises", -1: "falls", 0: ""}
_SIDE_BY_SIDE = ("multinomial",)  # its few moves fit across a page

Moves = dict[tuple[str, str], Column]
"""A model's equations, by the panel and the column that each goes in."""


def table(
    fits: Fits,
    *,
    title: Text | None = None,
    statistic: Statistic = "t",
    digits: int = 3,
    labels: Mapping[str, Text] | None = None,
    truth: Truth | None = None,
    notes: Text | Sequence[Text] = (),
    stars: bool | Sequence[float] = False,
    hazard_ratios: bool = False,
    keep: Names | None = None,
    drop: Names = (),
    order: Names = (),
    statistics: Names | Mapping[str, Text] | None = None,
    extra_rows: Mapping[str, Sequence[Any]] | None = None,
    standard_notes: Names = NOTE_KINDS,
    diagnostics: bool = False,
) -> Table:
    r"""A regression table: each fit under its heading, with its equations side by side.

    A multistate model gets a panel for each starting state. A warning of bias stands under the
    table whatever the options say.

    Parameters
    ----------
    fits : Fit, list or dict
        One fit, a list of fits, or a dict or list of headings and fits.
    title : str or dict, optional
        The caption.
    statistic : {"t", "se", "ci", "p"}
        What stands beneath each estimate: the absolute t-ratio, the standard error, the 95%
        interval or the p-value.
    digits : int
        Decimals of the coefficients, which are in the fits' own units.
    labels : dict, optional
        New names for whole terms or single variables. A key that matches nothing gets a warning.
        Text is literal. For maths, give `{"latex": r"$\beta_1$", "text": "beta 1"}`.
    truth : dict, Series or DataFrame, optional
        Columns of known values: by equation and term, or a frame of `equation`, `term` and `value`.
    notes : str or list of str
        Notes of your own, which follow the standard ones.
    stars : bool or list of float
        Marks p-values below 0.1, 0.05 and 0.01, or below the levels given.
    hazard_ratios : bool
        Shows `exp(coefficient)`. A note says which kind of ratio that is in each model.
    keep, drop, order : str or list of str
        The terms to show, to hide and to put first. The name of a category or a spline stands for
        all of its columns. A hidden category gets a row of "Yes" and "No".
    statistics : list or dict, optional
        The rows at the foot, in order, such as `["rows", "clusters", "aic"]`. A dict also gives
        their labels. By default, all that the fits have, except `parameters`.
    extra_rows : dict, optional
        Rows of your own: a label, and one value for each model.
    standard_notes : list of str
        Which of the table's own notes to print, in order: `"errors"`, `"ratios"`, `"stars"`,
        `"bases"`, `"omitted"`, `"comparison"`, `"sample"` and `"warnings"`.
    diagnostics : bool
        Also prints the fits' `notes` on how they were made.

    Returns
    -------
    Table
        It prints as text, and has `to_text`, `to_markdown`, `to_html`, `to_latex`, `to_csv`,
        `to_word` and `to_excel`.

    Examples
    --------
    >>> import hazards
    >>> fit = hazards.fit_mle(hazards.simulate(300).panel(), prepay="poption")
    >>> made = table({"(1)": fit}, statistic="se", digits=2, statistics=["loans"])
    >>> print(made)  # doctest: +ELLIPSIS
    Estimates of prepayment
    ...
    POPTION         3.68
                   (0.37)
    ...
    Loans            300
    ...
    """
    options = TableOptions.of(locals())
    whole = compare(fits, labels, truth, options.extra_rows)
    shown = whole.showing(options.keep, options.drop, options.order)
    options.check_extra_rows(len(shown.fits))
    entries = Entries(
        options.digits, options.statistic, star_levels(options.stars), options.hazard_ratios
    )
    dummies = hidden_dummies(whole, shown)
    printed, unprinted = table_notes(whole, shown, dummies, entries.levels, options)

    known = [shown.truth] if shown.truth else []
    in_panels = any(
        " to " in column.equation
        for (_, fit), own in zip(shown.fits, shown.columns, strict=True)
        if fit.estimator not in _SIDE_BY_SIDE
        for column in own
    )
    moves = [_moves(own, in_panels) for own in (*known, *shown.columns)]
    columns = list(map(_columns_across, moves))
    models = [(fit, own) for (_, fit), own in zip(shown.fits, columns[len(known) :], strict=True)]
    blanks = [""] * len(columns[0]) if known else []

    body: list[Row] = []
    sections = []
    starts = dict.fromkeys(start for own in moves for start, _ in own)
    for start in sorted(starts, key=bool):  # rows without a panel's heading come first
        equations = [
            own.get((start, column.equation), Column("", {}))
            for own, across in zip(moves, columns, strict=True)
            for column in across
        ]
        rows = list(_estimate_rows(shown.labels, equations, entries))
        if start:
            sections.append(f"From {start.replace('_', ' ')}")
            rows.insert(0, (sections[-1], *[""] * len(equations)))
            rows += [(row[0], *blanks, *row[1:]) for row in _panel_counts(start, models, options)]
        body += rows

    headings = ["True value"] * len(known) + [heading for heading, _ in shown.fits]
    footer = [
        *_type_rows([(fit.types, own) for fit, own in models], options.digits),
        *footer_rows(models, dummies, options),
    ]
    return Table(
        options.title or _usual_title(shown),
        header=(
            ("", *map(Span, headings, map(len, columns))),
            ("", *(equation_label(column.equation) for column in chain(*columns))),
        ),
        body=tuple(body),
        footer=tuple((row[0], *blanks, *row[1:]) for row in footer),
        notes=tuple(printed),
        beneath=BENEATH[options.statistic],
        sections=tuple(sections),
        diagnostics=tuple(unprinted),
    )


def _moves(columns: Sequence[Column], in_panels: bool) -> Moves:
    """In panels, the equation "current to late" goes in the panel "current", under "to late"."""
    moves = {}
    for column in columns:
        start, to, end = column.equation.partition(" to ")
        moves[(start, f"to {end}") if in_panels and to else ("", column.equation)] = column
    return moves


def _columns_across(moves: Moves) -> list[Column]:
    """A model's columns, each with its terms in all panels. Live states come before exits."""
    ends: dict[str, dict[str, tuple[float, float | None]]] = {}
    for (_, end), column in moves.items():
        ends.setdefault(end, {}).update(column.terms)
    order = dict.fromkeys([*(f"to {start}" for start, _ in moves), *ends])
    return [Column(end, ends[end]) for end in order if end in ends]


def _estimate_rows(
    labels: Mapping[str, str], equations: Sequence[Column], entries: "Entries"
) -> Iterator[Row]:
    for term, label in labels.items():
        if any(term in equation.terms for equation in equations):
            pairs = [entries.pair(equation.terms.get(term)) for equation in equations]
            yield from zip((label, ""), *pairs, strict=True)


def _panel_counts(start: str, models: Models, options: TableOptions) -> Iterator[Row]:
    """The chosen statistics that a fit has for one starting state, such as `rows_current`."""
    chosen = tuple(STATISTICS) if options.statistics is None else options.statistics
    for key in filter(STATISTICS.__contains__, chosen):
        for label, *cells in statistic_rows(key, models, options.digits, f"_{start}"):
            yield (chosen[key] if isinstance(chosen, Mapping) else label, *cells)


def _usual_title(compared: Comparison) -> str:
    causes = {tuple(getattr(fit, "causes", ())) for _, fit in compared.fits}
    if all(fit.estimator == "multistate" for _, fit in compared.fits):
        return "Estimates of the moves between payment states"
    if len(causes) == 1 and len(alone := causes.pop()) == 1:
        return f"Estimates of {equation_label(alone[0]).lower()}"
    equations = {column.equation for column in chain(*compared.columns) if column.equation}
    return "Estimates of prepayment and default" if equations <= set(EQUATIONS) else "Estimates"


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
