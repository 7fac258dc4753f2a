"""Several fits lined up by equation and term, as a table or a plot shows them."""

import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from numbers import Real
from typing import Any, Protocol, TypeAlias, runtime_checkable

import pandas as pd

from hazards.data.arguments import as_pandas, names_in
from hazards.errors import DataWarning, InputError, suggestion
from hazards.formulas.design import level_text
from hazards.formulas.expressions import factors
from hazards.reporting.maths import as_label, joined
from hazards.reporting.options import Text
from hazards.reporting.term_labels import (
    CheckedLabels,
    label_keys,
    may_serve_another_table,
    name_key,
    names_of,
    own_label,
    segment_of,
    term_label,
    unmatched_labels,
    unmatched_warning,
)
from hazards.results.estimates import require_coefficients
from hazards.results.hypotheses import whole_term

# Equations come in this order, and any others after them under their own names.
EQUATIONS = {"prepay": "Prepayment", "default": "Default"}
_OF_AN_EQUATION = ("residual_variance", "r_squared")
_TRUTH_FORMS = (
    'Give numbers by equation and term, as in {("prepay", "poption"): 4.0}, or a frame with the '
    "columns equation, term and value."
)


@runtime_checkable
class Fit(Protocol):
    """What a table or a plot needs from an estimator's result."""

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


Fits = Fit | Mapping[str, Fit] | Sequence[Fit] | Sequence[tuple[str, Fit]]
Names = str | Sequence[str]
Truth: TypeAlias = Mapping[tuple[str, str], float] | pd.Series | pd.DataFrame


@dataclass(frozen=True)
class Column:
    """One equation of one model: the estimate and standard error of each term."""

    equation: str
    terms: Mapping[str, tuple[float, float | None]]


@dataclass(frozen=True)
class Comparison:
    """Fits lined up term by term, for a table or a plot.

    `columns` holds each fit's equations, and `labels` every term's label, in the order of showing.
    `spellings` has the names that the fits give a term, such as a:b and b:a.
    """

    fits: Sequence[tuple[str, Fit]]
    columns: Sequence[Sequence[Column]]
    truth: Sequence[Column]
    labels: Mapping[str, str]
    spellings: Mapping[str, Sequence[str]]

    def showing(self, keep: Names | None, drop: Names, order: Names) -> "Comparison":
        """With only the terms kept and not dropped, and those of `order` first."""
        kept = list(self.labels) if keep is None else self._named("keep", keep)
        wanted = set(kept) - set(self._named("drop", drop))
        if self.labels and not wanted:
            raise InputError("keep and drop leave no term to show. Keep at least one.")
        terms = [term for term in (*self._named("order", order), *self.labels) if term in wanted]
        return replace(self, labels={term: self.labels[term] for term in terms})

    def _named(self, option: str, names: Names) -> list[str]:
        terms = []
        for name in names_in(option, names):
            found = [
                term
                for term in self.labels
                if any(name_key(name) in names_of(one) for one in self.spellings[term])
            ]
            if not found:
                advice = suggestion(name, map(whole_term, self.labels))
                raise InputError(f"{option} names {name}, which no model here has. {advice}")
            terms += found
        return terms


def compare(
    fits: Fits, labels: Mapping[str, Text] | None, truth: Truth | None, own_rows: Iterable[str] = ()
) -> Comparison:
    """Check and line up the arguments that `hazards.table` describes.

    `own_rows` are the names of the user's own rows, which take labels too.
    """
    headed = _headed(fits)
    spellings: dict[str, list[str]] = {}
    columns = [_columns(heading, fit, spellings) for heading, fit in headed]
    known = [] if truth is None else _true_columns(truth, spellings)
    terms = _segments_together(_merged_order([*known, *chain(*columns)]))
    warn_of_labels(labels, [fit for _, fit in headed], [*terms, *own_rows], stacklevel=4)
    by_term = {own[0]: own for own in spellings.values()}
    shown = _distinct_labels([by_term[term] for term in terms], labels or {})
    return Comparison(headed, columns, known, dict(zip(terms, shown, strict=True)), by_term)


def names_to_label(fits: Iterable[Any], other_terms: Iterable[str] = ()) -> set[str]:
    """The keys that `labels` can have for these fits, base levels and absorbed columns included."""
    terms = set(other_terms)
    for fit in fits:
        terms |= {*fit.tidy()["term"], *getattr(fit, "absorbed", ())}
        terms |= {*fit.covariance.partition(" by ")[2].split(" and ")} - {""}
        for key in ("weights", "strata"):
            terms |= {*names_in(key, option_of(fit, key) or ())}
        for design in getattr(fit, "designs", {}).values():
            terms |= {*design.terms, *design.columns}
            for factor, levels in design.levels.items():
                terms |= {f"{factor}[T.{level_text(level)}]" for level in levels}
        for frame in getattr(fit, "details", {}).values():
            terms |= {*map(str, frame.get("variable", ())), *map(str, frame.get("input", ()))}
    return {key for term in terms for key in label_keys(term)}


def warn_of_labels(
    labels: Mapping[str, Text] | None, fits: Sequence[Any], terms: Sequence[str], stacklevel: int
) -> None:
    """Warn of each key that matches nothing, unless it may well be meant for another table."""
    if labels and not isinstance(labels, CheckedLabels):
        names = names_to_label(fits, terms)
        for key in map(str, unmatched_labels(labels, names)):
            if not may_serve_another_table(key, names):
                warnings.warn(unmatched_warning("labels", key, names), DataWarning, stacklevel)


def option_of(fit: Fit, name: str) -> Any:
    """An argument that the fit was made with, or None."""
    return getattr(fit, "options", {}).get(name)


def equation_label(equation: str) -> str:
    return EQUATIONS.get(equation, equation.replace("_", " ").capitalize())


def _headed(fits: Any) -> list[tuple[str, Fit]]:
    if isinstance(fits, Mapping):
        fits = list(fits.items())
    elif not isinstance(fits, list | tuple):
        fits = [fits]
    if not fits:
        raise InputError("There are no models to show. Give at least one fit.")
    headed = []
    for number, item in enumerate(fits, start=1):
        has_heading = isinstance(item, tuple) and len(item) == 2
        heading, fit = item if has_heading else (f"Model {number}", item)
        if not isinstance(fit, Fit):
            raise InputError(
                f"{heading} is a {type(fit).__name__}, not a fit. Give what an estimator such as "
                "fit_mle returns."
            )
        require_coefficients(fit, f"regression table or coefficient plot of {heading}")
        is_label = isinstance(heading, str | Mapping)
        headed.append((as_label(heading) if is_label else str(heading), fit))
    return headed


def _columns(heading: str, fit: Fit, spellings: dict[str, list[str]]) -> list[Column]:
    """The fit's equations. `spellings` gathers terms, so that a:b and b:a share a row."""
    found: dict[str, dict[str, tuple[float, float]]] = {}
    for row in fit.tidy().itertuples():
        term = _spelled(row.term, spellings)
        terms = found.setdefault(row.equation, {})
        if term in terms:
            raise ValueError(f"{heading} has two estimates of {term} in {row.equation}.")
        terms[term] = (float(row.estimate), float(row.std_error))
    # An equation that has only its baseline still has statistics to show.
    keys = [(name, f"{key}_{name}") for name in EQUATIONS for key in _OF_AN_EQUATION]
    stated = {name for name, key in keys if key in fit.statistics}
    order = [name for name in dict.fromkeys([*EQUATIONS, *found]) if name in stated | found.keys()]
    return [Column(name, found.get(name, {})) for name in order] or [Column("", {})]


def _spelled(term: str, spellings: dict[str, list[str]]) -> str:
    """The first name of this column. Two linear splines may have a segment in common."""
    parts = (repr(segment_of(*factor) or factor) for factor in factors(term))
    own = spellings.setdefault(repr(sorted(parts)), [])
    own.append(term)
    return own[0]


def _true_columns(truth: Any, spellings: dict[str, list[str]]) -> list[Column]:
    truth = as_pandas("truth", truth)
    if isinstance(truth, pd.DataFrame) and {"equation", "term", "value"} <= set(truth):
        truth = truth.set_index(["equation", "term"])["value"]
    if not isinstance(truth, Mapping | pd.Series):
        raise InputError(f"truth cannot be read. {_TRUTH_FORMS}")
    found: dict[str, dict[str, tuple[float, None]]] = {name: {} for name in EQUATIONS}
    for key, value in truth.items():
        is_pair = isinstance(key, tuple) and len(key) == 2
        if not is_pair or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"truth holds {value!r} for {key!r}. {_TRUTH_FORMS}")
        terms, term = found.setdefault(key[0], {}), _spelled(key[1], spellings)
        if term in terms:
            raise InputError(f"truth has two values of {term} in {key[0]}. Keep one.")
        terms[term] = (float(value), None)
    return [Column(equation, terms) for equation, terms in found.items() if terms]


def _merged_order(columns: Sequence[Column]) -> list[str]:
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


def _segments_together(terms: Sequence[str]) -> list[str]:
    """The terms, with each variable's segments in rising order where the first of them stood."""
    groups: dict[object, dict[str, tuple[float, ...]]] = {}
    for term in terms:
        first, *others = factors(term)
        segment = None if others else segment_of(*first)
        groups.setdefault(segment[:1] if segment else term, {})[term] = (
            segment[1:] if segment else ()
        )
    return [term for knots in groups.values() for term in sorted(knots, key=knots.__getitem__)]


def _distinct_labels(spellings: Sequence[Sequence[str]], labels: Mapping[str, Text]) -> list[str]:
    """Each term's label, with the term added where two rows would otherwise read alike."""
    terms = [
        next((one for one in own if term_label(one, labels) != term_label(one, {})), own[0])
        for own in spellings
    ]
    given = [term_label(term, labels) for term in terms]
    plain = [label if label.strip() else term for label, term in zip(given, terms, strict=True)]
    uses = Counter(plain)
    return [
        label
        if uses[label] == 1 or own_label(term, labels) is not None
        else joined(label, f" ({term})")
        for term, label in zip(terms, plain, strict=True)
    ]
