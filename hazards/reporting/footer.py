"""The rows under a regression table's estimates: effects, specification and statistics."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Any

from hazards.errors import InputError
from hazards.formulas.expressions import factors
from hazards.reporting.comparison import Column, Comparison, Fit, option_of
from hazards.reporting.grid import Cell, Number, Row, Span
from hazards.reporting.maths import joined
from hazards.reporting.options import FOOTER, STATISTICS, TableOptions
from hazards.reporting.term_labels import TIMES, categories_of, own_label

ESTIMATORS = {
    "spread": "OLS",
    "multinomial": "Multinomial logit",
    "spe": "SPE",
    "corrected_spe": "Corrected SPE",
    "mle": "MLE",
    "cox": "Cox",
    "ordered_logit": "Ordered logit",
    "logit": "Multinomial logit",
    "fine_gray": "Fine-Gray",
    "multistate": "Multistate logit",
}
"""Headings. An estimator that is not here goes by its own name."""

_WITH_AGE_EFFECTS = ("spe", "corrected_spe", "mle", "cox", "logit", "fine_gray")
_ONLY_ON_REQUEST = ("parameters",)

Models = Sequence[tuple[Fit, Sequence[Column]]]
"""Each fit, with the columns that it has in the table."""


def footer_rows(models: Models, dummies: Sequence[str], options: TableOptions) -> list[Row]:
    """Effects and strata, the user's own rows, and then the rows that `statistics` chooses.

    `dummies` are the terms that a row of effects stands for. A row of the user's own takes the
    place of a usual one with the same label.
    """
    own = {
        name: _spanning(
            own_label(name, options.labels) or name,
            [_stated(value, options.digits) for value in values],
            models,
        )
        for name, values in options.extra_rows.items()
    }
    chosen = options.statistics
    if chosen is None:
        chosen = [name for name in FOOTER if name not in _ONLY_ON_REQUEST]
    rows: list[Row] = []
    for name in chosen:
        found = [own[name]] if name in own else _usual_rows(name, models, options)
        if not found and options.statistics is not None:
            raise InputError(f"statistics names {name}, which no model here has. Remove it.")
        if isinstance(chosen, Mapping):
            found = [_relabelled(row, chosen[name], len(found) > 1) for row in found]
        rows += found
    effects = [*_effect_rows(models, dummies, options.labels), *_strata(models, options.labels)]
    taken = {row[0] for row in (*effects, *rows)}
    added = [row for name, row in own.items() if name not in taken and name not in chosen]
    replacing = {name: row for name, row in own.items() if name not in chosen}
    return [replacing.get(str(row[0]), row) for row in (*effects, *added, *rows)]


def hidden_dummies(whole: Comparison, shown: Comparison) -> list[str]:
    """The columns of the categories that the models have and the table shows no level of."""
    in_view = {frozenset(categories_of(term)) for term in shown.labels}
    return [
        term
        for term in whole.labels
        if (names := categories_of(term)) and frozenset(names) not in in_view
    ]


def statistic_rows(key: str, models: Models, digits: int, suffix: str = "") -> list[Row]:
    """The row of a statistic, if any fit has it. `suffix` follows the key in the fits' names."""
    label, own_digits = STATISTICS[key]
    places, key = digits if own_digits is None else own_digits, key + suffix
    cells: list[Cell] = []
    for fit, columns in models:
        values = [fit.statistics.get(f"{key}_{column.equation}") for column in columns]
        if key in fit.statistics and all(value is None for value in values):
            cells.append(Span(Number(fit.statistics[key], places), len(columns)))
        else:
            cells += ["" if value is None else Number(value, places) for value in values]
    return [(label, *cells)] if any(cell != "" for cell in cells) else []


def cluster_counts(fit: Fit) -> dict[str, float]:
    """The number of clusters in each way of clustering, where the fit has recorded it."""
    counts = {
        key.removeprefix("clusters_"): count
        for key, count in fit.statistics.items()
        if key.startswith("clusters_")
    }
    for way, key in (("loan", "loans"), ("cell", "cells")):
        if fit.covariance == f"clustered by {way}" and key in fit.statistics:
            counts.setdefault(way, fit.statistics[key])
    return counts


def _usual_rows(name: str, models: Models, options: TableOptions) -> list[Row]:
    fits, is_asked = [fit for fit, _ in models], options.statistics is not None
    if name == "clusters":
        return _cluster_rows(models, options.labels)
    if name in STATISTICS:
        return statistic_rows(name, models, options.digits)
    if name == "estimator":
        return [_spanning("Estimator", list(map(_estimator, fits)), models)]
    if name == "baseline":
        stated = [getattr(fit, "smooth_baseline", None) for fit in fits]
        usual = ["Age effects" if fit.estimator in _WITH_AGE_EFFECTS else "" for fit in fits]
    elif name == "sample":
        stated, usual = [option_of(fit, "where") for fit in fits], ["All"] * len(fits)
    else:
        columns = (option_of(fit, "weights") for fit in fits)
        stated = [column and _column_label(column, options.labels) for column in columns]
        usual = ["None"] * len(fits)
    texts = [text or otherwise for text, otherwise in zip(stated, usual, strict=True)]
    return [_spanning(name.capitalize(), texts, models)] if any(stated) or is_asked else []


def _estimator(fit: Fit) -> str:
    if fit.estimator == "logit" and fit.tidy()["equation"].nunique() == 1:
        return "Logit"
    return ESTIMATORS.get(fit.estimator, fit.estimator)


def _cluster_rows(models: Models, labels: Mapping[str, str]) -> list[Row]:
    counts = [cluster_counts(fit) for fit, _ in models]
    ways = dict.fromkeys(chain(*counts))
    return [
        _spanning(
            joined("Clusters (", _column_label(way, labels), ")") if len(ways) > 1 else "Clusters",
            [Number(own[way], 0) if way in own else "" for own in counts],
            models,
        )
        for way in ways
    ]


def _effect_rows(
    models: Models, dummies: Sequence[str], labels: Mapping[str, str]
) -> Iterator[Row]:
    """A row for each absorbed column or hidden category. Either way of fitting it is a "Yes"."""
    absorbed = [[name] for fit, _ in models for name in getattr(fit, "absorbed", ())]
    named: dict[frozenset[str], str] = {}
    for names in absorbed:
        named.setdefault(frozenset(names), _column_label(names[0], labels))
    for term in dummies:
        names = categories_of(term)
        parts = (
            own_label(expression, labels) or _column_label(name, labels)
            for name, (expression, _) in zip(names, factors(term), strict=True)
        )
        named.setdefault(frozenset(names), joined(*parts, between=TIMES))
    for effects, label in named.items():
        cells: list[Cell] = []
        for fit, columns in models:
            is_absorbed = any({name} == effects for name in getattr(fit, "absorbed", ()))
            answers = [
                _stated(
                    is_absorbed or effects in map(frozenset, map(categories_of, column.terms)), 0
                )
                for column in columns
            ]
            cells += [Span(answers[0], len(columns))] if len(set(answers)) == 1 else answers
        yield (joined(label, " effects"), *cells)


def _strata(models: Models, labels: Mapping[str, str]) -> Iterator[Row]:
    stated = (option_of(fit, "strata") or () for fit, _ in models)
    strata = [[names] if isinstance(names, str) else names for names in stated]
    if any(strata):
        texts = [
            joined(*(_column_label(name, labels) for name in names), between=TIMES) or "None"
            for names in strata
        ]
        yield _spanning("Strata", texts, models)


def _column_label(name: str, labels: Mapping[str, str]) -> str:
    return own_label(name, labels) or name


def _stated(value: Any, digits: int) -> str | Number:
    if isinstance(value, bool):
        return "Yes" if value else "No"
    if isinstance(value, int | float):
        return Number(value, 0 if isinstance(value, int) else digits)
    return value or ""


def _spanning(label: str, contents: Sequence[str | Number], models: Models) -> Row:
    widths = (len(columns) for _, columns in models)
    return (label, *map(Span, contents, widths))


def _relabelled(row: Row, label: str, is_one_of_several: bool) -> Row:
    """Several rows of clusters keep the words that tell them apart."""
    way = str(row[0]).removeprefix("Clusters") if is_one_of_several else ""
    return (joined(label, way), *row[1:])
