"""The forecast preset: formulas, a baseline and a half-life that suit the rows to be fitted."""

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hazards.errors import InputError
from hazards.fitting.arguments import checked_panel
from hazards.fitting.driver import as_plain_data
from hazards.forecasting.choosing import supported
from hazards.forecasting.events import event_rows, events_of
from hazards.forecasting.terms import AGE, COLUMNS, EQUATIONS, TEXT_COLUMNS, Term
from hazards.formulas.design import formula_columns
from hazards.formulas.gaps import required_columns
from hazards.panel.partitions import PartitionedPanel
from hazards.quarters import QUARTER_PATTERN

HALF_LIFE = 16
"""In quarters."""

PRESET = "preset"
"""The key in a fit's `details`."""

NOTE_OPENING = "The preset "
"""How each of its notes begins."""

_EVENTS_FOR_SMOOTH_BASELINE = 30
_ESSENTIAL = {"incentive": "interest rates", "cltv": "house prices"}
# A column that may not be missing is given up if it would cost over this share of the loans.
_MOST_LACKING, _MOST_LACKING_IF_ESSENTIAL = 0.1, 0.5


@dataclass(frozen=True, repr=False)
class Preset:
    """What the preset chose. `options` are arguments of `fit_mle`, and keys of a study's model.

    `notes` say what it lacked and what it left out, and `warnings` what it can hardly do without.
    It prints as lines for a study file.
    """

    options: Mapping[str, Any]
    notes: tuple[str, ...]
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """Each `key`, with its `value` as a study file has it."""
        rows = [(key, json.dumps(value)) for key, value in as_plain_data(self.options).items()]
        return pd.DataFrame(rows, columns=["key", "value"])

    def __repr__(self) -> str:
        remarks = [f"# {remark}" for remark in (*self.notes, *self.warnings)]
        return "\n".join([*key_lines(self.to_frame()), *remarks])


def forecast_preset(panel: pd.DataFrame | PartitionedPanel) -> Preset:
    """The formulas, baseline and half-life that `fit_mle(panel, preset="forecast")` would use.

    panel: one row per loan and quarter of age, as `build_panel` makes it. Loan columns are known by
        the agency readers' names and units, and unemployment as `unemploy`, in percent.

    Edit the result's `options`, and pass them to `fit_mle`.
    """
    return choose(checked_panel(panel)[0])


def forecast_columns(available: Collection[str]) -> list[str]:
    """Those of the preset's columns that are `available`.

    >>> forecast_columns(["loan_id", "fico", "state", "age"])
    ['age', 'fico']
    """
    return [name for name in COLUMNS if name in available]


def key_lines(chosen: pd.DataFrame) -> list[str]:
    """A fit's `details["preset"]` as lines for a study file."""
    return [f"{key} = {value}" for key, value in zip(chosen["key"], chosen["value"], strict=True)]


def check_preset(preset: object, prepay: object, default: object) -> None:
    if not isinstance(preset, str) or preset != "forecast":
        raise InputError(f'preset is {preset!r}. Use "forecast", or leave it out.')
    if prepay is not None or default is not None:
        raise InputError(
            "A preset writes the formulas, so prepay and default cannot stand beside it. To edit "
            "them, copy them from forecast_preset(panel) and leave preset out."
        )


def choose(
    panel: PartitionedPanel,
    *,
    half_life: float | None = None,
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
        f"The preset has no {name}, so its forecasts do not follow {driver}. Supply that column."
        for name, driver in _ESSENTIAL.items()
        if name not in events
    ]
    if half_life is None and weighs_recency:
        if calendar and ended["quarter"].astype(str).str.fullmatch(QUARTER_PATTERN).all():
            half_life = HALF_LIFE
        else:
            notes.append("The preset lacked each row's quarter, so it set no half_life.")

    by_cause = {cause: own for cause in EQUATIONS if len(own := events_of(cause, events))}
    age_terms = [] if baseline else _age_terms(list(by_cause.values()))
    free = set(events.columns) - set(absorbed)
    options: dict[str, Any] = {}
    for cause, terms in EQUATIONS.items():
        if cause not in by_cause:
            warnings.append(f"The preset found no {cause} event, and wrote no formula for it.")
            continue
        possible = [term for term in terms if free.issuperset(formula_columns(term.formula))]
        chosen = supported(possible, by_cause[cause], age_terms)
        options[cause] = _joined(chosen) or "1"
        names = {term.name for term in chosen}
        if not chosen:
            warnings.append(
                f"The preset's {cause} hazard depends on age alone: no term can be estimated from "
                f"its events, which number {len(by_cause[cause]):,}. Use more loans."
            )
        elif omitted := [term.name for term in possible if term.name not in names]:
            notes.append(
                f"The preset left out of the {cause} equation, for too few events or too little "
                f"variation: {', '.join(omitted)}."
            )
    options |= {"baseline": baseline or _joined(age_terms), "half_life": half_life}
    stated = {key: value for key, value in options.items() if value}
    return Preset(stated, tuple(notes), tuple(warnings))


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
