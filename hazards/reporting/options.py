"""The options of a regression table, for `hazards.table` and a study's `[tables.NAME]` alike.

Nothing here imports the numerical stack, since the command line reads a study before it needs that.
"""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationError,
    model_validator,
)

from hazards.errors import InputError, suggestion
from hazards.market.options import Section
from hazards.reporting.maths import as_label
from hazards.settings import Choice, advised, explain, refusal

# A fit's statistics: label, and digits (None for the table's). A fit's `KEY` spans its model, and
# its `KEY_EQUATION` goes under that equation.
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
    "clusters": ("Clusters", 0),
    "prepayments": ("Prepayments", 0),
    "defaults": ("Defaults", 0),
    "log_likelihood": ("Log-likelihood", 1),
    "pseudo_log_likelihood": ("Log pseudo-likelihood", 1),
    "aic": ("AIC", 1),
    "bic": ("BIC", 1),
    "parameters": ("Parameters", 0),
}
FOOTER = ("baseline", "sample", "weights", *STATISTICS, "estimator")
"""The rows that `statistics` can name, in their usual order."""

NOTE_KINDS = ("errors", "ratios", "stars", "bases", "omitted", "comparison", "sample", "warnings")
Statistic = Literal["t", "se", "ci", "p"]
Text = str | Mapping[str, str]
"""Literal text, or a mapping of `latex` and `text`."""


def _label(given: Any) -> str:
    try:
        return as_label(given)
    except InputError as error:
        raise ValueError(str(error)) from None


def _as_list(value: Any) -> Any:
    is_one = isinstance(value, str | Mapping) or not isinstance(value, Iterable)
    return [value] if is_one else list(value)


def _entry(value: Any) -> str | float | None:
    """One model's value in a row of the user's own."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(value, Real) and not math.isfinite(value):
        raise refusal(value, 'Give finite numbers or text, and "" for an empty cell.')
    if value is None or isinstance(value, bool | Integral):
        return value if value is None or isinstance(value, bool) else int(value)
    return float(value) if isinstance(value, Real) else _label(value)


def _footer_names(given: Any) -> tuple[str, ...] | dict[str, str]:
    names = list(given) if isinstance(given, Mapping) else _as_list(given)
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise refusal(given, 'Name each row once, as in ["rows", "log_likelihood"].')
    if isinstance(given, Mapping):
        return {name: _label(label) for name, label in given.items()}
    return tuple(names)


Label = Annotated[str, PlainValidator(_label)]
Labels = dict[str, Label]
_Names = Annotated[
    tuple[str, ...], BeforeValidator(_as_list), advised("Give a name, or a list of names, as text.")
]
_Entries = Annotated[tuple[Annotated[Any, PlainValidator(_entry)], ...], BeforeValidator(_as_list)]


class TableOptions(Section):
    """The layout of a regression table."""

    title: Label | None = None
    """The caption. Left out, it is the study's `title`, or else says what was estimated."""
    statistic: Annotated[Statistic, Choice] = "t"
    """What stands beneath each estimate: the absolute t-ratio, the standard error, the 95%
    confidence interval or the p-value."""
    digits: Annotated[int, Field(ge=0, le=10), advised("Use 0 to 10.")] = 3
    """Decimals of the estimates, from 0 to 10."""
    labels: Labels = Field(default_factory=dict)
    """New names for terms, variables or levels, as in `{ pneq = "Put option" }`. They are added to
    the study's `[labels]`. For maths, give `{ latex = ..., text = ... }`."""
    stars: bool | tuple[float, ...] = False
    """`true` marks two-sided p-values below 0.1, 0.05 and 0.01. Or give up to four levels, as in
    `[0.05, 0.01]`."""
    hazard_ratios: bool = False
    """Show `exp(coefficient)`. A note says which kind of ratio that is in each model."""
    keep: _Names | None = None
    """The terms to show; by default all. A category's or a spline's name stands for all of its
    columns."""
    drop: _Names = ()
    """The terms to hide. A category that is hidden altogether gets a row of "Yes" and "No"."""
    order: _Names = ()
    """The terms to put first."""
    statistics: Annotated[Any, PlainValidator(_footer_names)] | None = None
    """The rows at the foot, in order, as in `["rows", "aic"]`. `{ rows = "Loan-quarters" }` also
    labels them. By default, all that any model has, except `parameters`."""
    extra_rows: dict[str, _Entries] = Field(default_factory=dict)
    """Rows of your own: a label, and a list with one value a model. A value is text, a number, or
    `true` or `false` for "Yes" or "No". Empty text leaves the cell empty."""
    notes: Annotated[tuple[Label, ...], BeforeValidator(_as_list)] = ()
    """Notes of your own, which follow the standard ones."""
    standard_notes: _Names = NOTE_KINDS
    """Which of the table's own notes to print, in order. A warning of bias is always printed."""
    diagnostics: bool = False
    """Also print the fits' diagnostic notes, such as the count of pooled ages, in the table's
    files."""

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's `locals()`, checked. None stands for the default."""
        given = {
            key: value.item() if getattr(value, "ndim", None) == 0 else value
            for key, value in arguments.items()
            if key in cls.model_fields and value is not None
        }
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError(explain(error, cls)) from None

    def check_extra_rows(self, models: int) -> None:
        for label, values in self.extra_rows.items():
            if len(values) != models:
                raise InputError(
                    f"extra_rows needs one value a model, which makes {models}, and {label} has "
                    f'{len(values)}. Use "" for an empty cell.'
                )

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        offered = {"statistics": (*FOOTER, *self.extra_rows), "standard_notes": NOTE_KINDS}
        for key, known in offered.items():
            for name in getattr(self, key) or ():
                if name not in known:
                    raise ValueError(
                        f"{key} names {name}, which is unknown. {suggestion(name, known)}"
                    )
        if not all(label.strip() for label in self.extra_rows):
            raise ValueError("extra_rows has a row without a label. Give it one")
        return self
