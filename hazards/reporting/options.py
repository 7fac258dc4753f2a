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
    """`hazards.table` says what each means."""

    title: Label | None = None
    statistic: Annotated[Statistic, Choice] = "t"
    digits: Annotated[int, Field(ge=0, le=10), advised("Use 0 to 10.")] = 3
    labels: Labels = Field(default_factory=dict)
    stars: bool | tuple[float, ...] = False
    hazard_ratios: bool = False
    keep: _Names | None = None
    drop: _Names = ()
    order: _Names = ()
    statistics: Annotated[Any, PlainValidator(_footer_names)] | None = None
    extra_rows: dict[str, _Entries] = Field(default_factory=dict)
    notes: Annotated[tuple[Label, ...], BeforeValidator(_as_list)] = ()
    standard_notes: _Names = NOTE_KINDS
    diagnostics: bool = False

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
