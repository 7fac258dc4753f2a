"""The forecast preset: formulas, a baseline and a half-life that suit the rows to be fitted."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from hazards.data.partitions import PartitionedPanel
from hazards.data.quarters import QUARTER_PATTERN
from hazards.errors import InputError, listing
from hazards.estimators.preset.choosing import (
    event_rows,
    events_of,
    fixed_by_loan,
    supported,
    with_sensible_sign,
)
from hazards.estimators.preset.terms import (
    AGE,
    CODES,
    COLUMNS,
    EQUATIONS,
    MARKET_COLUMNS,
    TEXT_COLUMNS,
    UNITS,
    Term,
)
from hazards.fitting.driver import as_plain_data
from hazards.formulas.design import formula_columns
from hazards.formulas.parsing import required_columns
from hazards.results.estimates import Estimates

HALF_LIFE = 16
"""In quarters."""

PRESET = "preset"
"""The key in a fit's `details`."""

NOTE_OPENING = "The preset "
"""How each of its notes begins."""

_EVENTS_FOR_SMOOTH_BASELINE = 30
_ESSENTIAL = ("incentive", "cltv")
_MOST_OUT_OF_RANGE = 0.25
# A column that may not be missing is given up if it would cost over this share of the loans.
_MOST_LACKING, _MOST_LACKING_IF_ESSENTIAL = 0.1, 0.5


@dataclass(frozen=True, repr=False)
class Preset:
    """What the forecast preset chose. It prints as lines for a study file.

    Attributes
    ----------
    options : dict
        Arguments of `fit_mle`, which are also keys of a study's model.
    notes : tuple of str
        The columns that it lacked, and the terms that it left out.
    warnings : tuple of str
        What it lacked and can hardly do without, and columns that seem to be in other units.
    """

    options: Mapping[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    default_terms: tuple[Term, ...] = ()

    def with_sensible_signs(self, fit: Estimates) -> Self | None:
        """The preset less a default slope whose sign in this `fit` makes no sense; or None."""
        if not self.default_terms:
            return None
        ratios = (fit.params / fit.std_errors.fillna(1))["default"]
        if not (found := with_sensible_sign(self.default_terms, ratios)):
            return None
        terms, wrong = found
        is_gone = all(term.name != wrong.name for term in terms)
        what = wrong.name if is_gone else f"a knot of {wrong.name}"
        note = f"The preset left {what} out of the default equation, for a slope of the wrong sign."
        warnings = list(self.warnings)
        if is_gone and wrong.text == "cltv":
            warnings.append(
                "The preset's default hazard does not follow CLTV, as these loans give it the "
                "wrong sign. It cannot serve a stress test of house prices. Use more loans."
            )
        return replace(
            self,
            options={**self.options, "default": _joined(terms) or "1"},
            notes=tuple(dict.fromkeys([*self.notes, note])),
            warnings=tuple(warnings),
            default_terms=tuple(terms),
        )

    def to_frame(self) -> pd.DataFrame:
        """Each `key`, with its `value` as a study file has it."""
        rows = [(key, json.dumps(value)) for key, value in as_plain_data(self.options).items()]
        return pd.DataFrame(rows, columns=["key", "value"])

    def __repr__(self) -> str:
        comments = [f"# {text}" for text in (*self.notes, *self.warnings)]
        return "\n".join([*key_lines(self.to_frame()), *comments])


def forecast_columns(available: Collection[str]) -> list[str]:
    """Those of the preset's columns that are `available`.

    >>> forecast_columns(["loan_id", "fico", "state", "age"])
    ['age', 'fico']
    """
    return [name for name in COLUMNS if name in available]


def key_lines(chosen: pd.DataFrame) -> list[str]:
    """A fit's `details["preset"]` as lines for a study file."""
    return [f"{key} = {value}" for key, value in zip(chosen["key"], chosen["value"], strict=True)]


def choose(
    panel: PartitionedPanel,
    *,
    half_life: float | None = None,
    half_life_for: str | None = None,
    weighs_recency: bool = True,
    baseline: str | None = None,
    absorbed: Collection[str] = (),
    also_required: Sequence[str] = (),
) -> Preset:
    """The preset for these rows alone. A `half_life` or a `baseline` that is given stays."""
    present = forecast_columns(panel.columns)
    calendar = ["quarter"] if "quarter" in panel.columns else []
    ended = event_rows(panel, [*present, *calendar], also_required)
    if ended.empty:
        raise InputError("No loan prepays or defaults in these rows. Use more loans or quarters.")
    events, lacked = _usable(ended, present)
    notes = [f"The preset lacked {', '.join(lacked)}."] if lacked else []
    warnings = [
        f"The preset has no {name}, so its forecasts do not follow {MARKET_COLUMNS[name]}. Supply "
        "that column."
        for name in _ESSENTIAL
        if name not in events
    ]
    misread = {name: why for name in events if (why := _other_units(name, events[name]))}
    warnings += misread.values()
    warnings += [
        f"The preset's {name} is fixed over each loan's life, so its forecasts do not follow "
        f"{MARKET_COLUMNS[name]} through it. Rename your own column {name}."
        for name in fixed_by_loan(panel, [name for name in MARKET_COLUMNS if name in events])
    ]
    if half_life is None and weighs_recency:
        if calendar and ended["quarter"].astype(str).str.fullmatch(QUARTER_PATTERN).all():
            # Refinancing changes with the times, but the last crisis must not be forgotten.
            half_life, half_life_for = HALF_LIFE, half_life_for or "prepay"
        else:
            notes.append("The preset lacked each row's quarter, so it set no half_life.")

    by_cause = {cause: own for cause in EQUATIONS if len(own := events_of(cause, events))}
    age_terms = [] if baseline else _age_terms(list(by_cause.values()))
    free = set(events.columns) - set(absorbed)
    options: dict[str, Any] = {}
    default_terms = list[Term]()
    for cause, terms in EQUATIONS.items():
        if cause not in by_cause:
            warnings.append(f"The preset found no {cause} event, and wrote no formula for it.")
            continue
        possible = [term for term in terms if free.issuperset(formula_columns(term.formula))]
        chosen = supported(possible, by_cause[cause], age_terms)
        options[cause] = _joined(chosen) or "1"
        default_terms = chosen if cause == "default" else default_terms
        names = {term.name for term in chosen}
        if not chosen:
            warnings.append(
                f"The preset's {cause} hazard depends on age alone: no term can be estimated from "
                f"its events, which number {len(by_cause[cause]):,}. Use more loans."
            )
        elif omitted := [
            term.name
            for term in possible
            if term.name not in names and misread.keys().isdisjoint(formula_columns(term.formula))
        ]:
            notes.append(
                f"The preset left out of the {cause} equation, for too few events or too little "
                f"variation: {', '.join(omitted)}."
            )
    options |= {"baseline": baseline or _joined(age_terms), "half_life": half_life}
    options["half_life_for"] = half_life_for if half_life else None
    if half_life_for and half_life_for not in by_cause:
        options["half_life"] = options["half_life_for"] = None
    stated = {key: value for key, value in options.items() if value}
    return Preset(stated, tuple(notes), tuple(warnings), tuple(default_terms))


def _usable(events: pd.DataFrame, present: Sequence[str]) -> tuple[pd.DataFrame, list[str]]:
    """The events of the loans that a fit would keep, with the columns that can be used; and the
    other columns, each with any reason."""
    required = required_columns(*(t.formula for terms in EQUATIONS.values() for t in terms))
    usable, lacked = [], []
    for name in COLUMNS:
        if name not in present:
            lacked.append(name)
        elif fault := _fault(name, events[name], name in required):
            lacked.append(f"{name} ({fault})")
        else:
            usable.append(name)
    complete = events.dropna(subset=[name for name in usable if name in required])
    numbers = {name: float for name in usable if name not in TEXT_COLUMNS}
    return complete[["event", *usable]].astype(numbers), lacked


def _fault(name: str, values: pd.Series, is_required: bool) -> str | None:
    if values.isna().all():
        return "no values"
    if name in TEXT_COLUMNS:
        is_text = pd.api.types.infer_dtype(values.dropna().astype(object)) == "string"
        return None if is_text else "not text"
    if not pd.api.types.is_numeric_dtype(values):
        return "not numbers"
    lacking = values.isna().mean()
    most = _MOST_LACKING_IF_ESSENTIAL if name in _ESSENTIAL else _MOST_LACKING
    if is_required and lacking > most:
        return f"missing for {lacking:.0%} of the loans that ended"
    return None


def _other_units(name: str, values: pd.Series) -> str | None:
    """A warning for a column that the terms' bounds would make constant, or nearly so."""
    values = values.dropna()
    if name in CODES and len(values) and not values.isin(CODES[name]).any():
        found, expected = listing(sorted(set(values))), listing(CODES[name])
        return (
            f"The preset's {name} seems to be in other codes: it has {found}, and the terms expect "
            f"{expected}. Recode it."
        )
    if name not in UNITS:
        return None
    lowest, highest, unit = UNITS[name]
    share = 1 - values.between(lowest, highest).mean()
    if not share > _MOST_OUT_OF_RANGE:
        return None
    return (
        f"The preset's {name} seems to be in other units: {share:.0%} of its values lie outside "
        f"the preset's range, {lowest:g} to {highest:g}, and its median is {values.median():.4g}. "
        f"The terms expect {unit}. Convert it."
    )


def _age_terms(by_cause: Sequence[pd.DataFrame]) -> list[Term]:
    """The baseline that every cause can bear. Without one, ages have pooled effects."""
    if min(map(len, by_cause), default=0) < _EVENTS_FOR_SMOOTH_BASELINE:
        return []
    terms = list(AGE)
    for events in by_cause:
        terms = supported(terms, events)
    return terms


def _joined(terms: Sequence[Term]) -> str:
    return " + ".join(term.formula for term in terms)
