"""What the trees may split on, and in which inputs they must be monotone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from hazards.data.partitions import PartitionedPanel
from hazards.errors import InputError, listing
from hazards.estimators.preset.preset import forecast_columns
from hazards.estimators.preset.terms import COLUMNS
from hazards.formulas.design import Design
from hazards.results.trees import input_terms

_MOST_LEVELS = 60
_DIRECTIONS = {
    "prepay": {
        **dict.fromkeys(("incentive", "poption", "latpoption", "new_low"), 1),
        **dict.fromkeys(("price_growth", "eqr"), 1),
        **dict.fromkeys(("cltv", "pneq", "logpneq", "unemploy"), -1),
    },
    "default": {
        **dict.fromkeys(("cltv", "pneq", "logpneq", "unemploy"), 1),
        **dict.fromkeys(("price_growth", "eqr"), -1),
    },
}


@dataclass(frozen=True)
class _Seen:
    """Whether a column has gaps and numbers in some rows, and its values if it is text."""

    has_gaps: bool
    has_numbers: bool
    levels: frozenset[str]


def forecast_formula(panel: PartitionedPanel) -> tuple[str, list[str]]:
    """A formula of the forecast columns by which no row is lost, and the columns that it lacks.

    A market term without gaps stands bare, so that no median replaces a series that ends early.
    """
    columns = [name for name in forecast_columns(panel.columns) if name != "age"]
    surveys = list(panel.map(partial(_survey, columns), ["age", *columns]))
    terms, lacked = ["age"], [name for name in COLUMNS if name not in panel.columns]
    for name in columns:
        seen = [survey[name] for survey in surveys]
        has_gaps = any(one.has_gaps for one in seen)
        if levels := sorted(frozenset[str]().union(*(one.levels for one in seen))):
            terms += _dummies(name, levels)
        elif not any(one.has_numbers for one in seen):
            lacked.append(f"{name} (no values)")
        elif has_gaps:
            terms += [f"fill({name})", f"missing({name})"]
        else:
            terms.append(name if name in _DIRECTIONS["prepay"] else f"fill({name})")
    return " + ".join(terms), lacked


def directions(cause: str, design: Design) -> list[int]:
    """For each input, 1 if the cause's probability may only rise with it, -1 if only fall, or 0."""
    bare = _DIRECTIONS[cause]
    known = bare | {f"fill({name})": sign for name, sign in bare.items()}
    return [known.get(term, 0) for term in input_terms(design)]


def _survey(columns: Sequence[str], rows: pd.DataFrame) -> Mapping[str, _Seen]:
    found = {}
    for name in columns:
        values, gaps = rows[name], rows[name].isna()
        if pd.api.types.is_numeric_dtype(values):
            found[name] = _Seen(bool(gaps.any()), not gaps.all(), frozenset())
        else:
            found[name] = _Seen(bool(gaps.any()), False, frozenset(values[~gaps].unique()))
    return found


def _dummies(name: str, levels: Sequence[str]) -> list[str]:
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"{name} is text with {len(levels):,} values ({listing(levels)}), and the limit is "
            f"{_MOST_LEVELS}. Give it as numbers, or write the model's formulas."
        )
    return [f"equals({name}, {level!r})" for level in levels]
