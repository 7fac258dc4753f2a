"""What a fit remembers of the user's own columns, so that no projection freezes one unsaid."""

from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import IntArray
from hazards.covariates.definitions import OPTIONAL_COVARIATES
from hazards.data.arguments import names_in
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import gaps_in, loan_starts, run_starts
from hazards.errors import InputError
from hazards.formulas.variables import Variables
from hazards.panel.building import COMPUTED_COLUMNS
from hazards.panel.loan_table import FIELDS
from hazards.results.estimates import Estimates
from hazards.results.prediction import covariates_of, where_of

Fitted = TypeVar("Fitted", bound=Estimates)

_GLANCE = 2_000  # rows


def with_definitions(fit: Fitted, panel: PartitionedPanel) -> Fitted:
    """The fit with the `variables` of the panel that it reads, and its `time_varying` columns.

    A definition is forgotten if its column has since been given other values.
    """
    where = where_of(fit)
    named = [*covariates_of(fit), *(where.columns if where else ())]
    for key in ("weights", "cluster", "strata", "cells"):
        named += names_in(key, fit.options.get(key) or ())
    try:
        defined = Variables.of(panel.variables).only(named)
    except InputError:  # a frame's attrs may hold anything
        defined = Variables()
    columns = [name for name in (*defined.inputs, *defined.sources(named)) if name in panel.columns]
    changed: set[str] = set()
    if defined.expressions:
        calendar = {"loan_id", "age", "quarter"} & set(panel.columns)
        changed.update(*panel.map(partial(_changed, defined), [*columns, *calendar]))
    kept = {name: text for name, text in defined.expressions.items() if name not in changed}
    defined = Variables(kept).only(named)

    known = {*COMPUTED_COLUMNS, *OPTIONAL_COVARIATES, *FIELDS}
    own = [n for n in defined.sources(covariates_of(fit)) if n in panel.columns and n not in known]
    varying = set[str]().union(*panel.map(_varying, ["loan_id", *own])) if own else set()
    return replace(fit, variables=defined.expressions, time_varying=tuple(sorted(varying)))


def _changed(defined: Variables, rows: pd.DataFrame) -> list[str]:
    """The variables that differ from their definitions. A lag may outlast the row that it read."""
    changed, at_hand = [], {*rows.columns, *(["year"] if "quarter" in rows else [])}
    for name, inputs in defined.inputs.items():
        if name not in rows or not set(inputs) <= at_hand:
            continue
        expected = pd.Series(defined.compute(rows.drop(columns=name), [name])[name], rows.index)
        is_known = rows[name].notna().to_numpy()
        if pd.api.types.is_numeric_dtype(expected) and pd.api.types.is_numeric_dtype(rows[name]):
            agrees = np.isclose(expected, rows[name].astype(float), rtol=1e-5, atol=1e-7)
        else:
            agrees = expected.to_numpy(dtype=object) == rows[name].to_numpy(object, na_value=None)
        if ages := defined.look_back([name]):  # only rows with all their past can be judged
            is_known &= rows.groupby("loan_id", observed=True)["age"].diff(ages).eq(ages).to_numpy()
        if not agrees[is_known].all():
            changed.append(name)
    return changed


def _varying(rows: pd.DataFrame) -> list[str]:
    """The columns that take two values within some loan. Most that do so show it at a glance."""
    names, glance = [name for name in rows if name != "loan_id"], rows.iloc[:_GLANCE]
    found = [name for name in names if _varies(glance[name], loan_starts(glance["loan_id"]))]
    if others := [name for name in names if name not in found]:
        starts = loan_starts(rows["loan_id"])
        found += [name for name in others if _varies(rows[name], starts)]
    return found


def _varies(values: pd.Series, starts: IntArray) -> bool:
    if not pd.api.types.is_numeric_dtype(values) and values.dtype != "category":
        values = values.astype("category")
    if gaps_in(values) is None:
        is_start = np.zeros(len(values) + 1, dtype=bool)
        is_start[starts] = True
        return not is_start[run_starts(values)].all()
    if values.dtype == "category":
        values = values.cat.codes.where(values.notna())
    numbers, firsts = values.to_numpy(dtype=float, na_value=np.nan), starts[:-1]
    return bool(np.any(np.fmax.reduceat(numbers, firsts) > np.fmin.reduceat(numbers, firsts)))
