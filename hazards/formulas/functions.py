"""The functions that formulas have besides NumPy's and formulaic's."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.utils.stateful_transforms import stateful_transform

from hazards.compute.arrays import FloatArray


def ls(x: Any, knots: Sequence[float]) -> Any:
    """A linear spline that is flat beyond its outer knots. Each column's coefficient is the slope
    between two knots.

    >>> ls([0.5, 0.7, 2.0], knots=[0.6, 0.8, 1.0])[2].round(2).tolist()
    [0.0, 0.0, 0.2]
    """
    values = _numbers(x, "ls")
    columns = {
        number: np.clip(values, low, high) - low
        for number, (low, high) in enumerate(pairwise(knots), start=1)
    }
    return FactorValues(columns, kind="numerical")


@stateful_transform
def fill(x: Any, _state: Any = None) -> FloatArray:
    """A number, with the median of the fitted rows where it is missing."""
    values = _numbers(x, "fill")
    is_missing = np.isnan(values)
    if "median" not in _state:
        if is_missing.all():
            raise ValueError("every value is missing, so there is no median to fill with.")
        _state["median"] = float(np.median(values[~is_missing]))
    return np.where(is_missing, _state["median"], values)


def missing(x: Any) -> FloatArray:
    """1 where a value is missing, and otherwise 0."""
    return np.asarray(pd.isna(x), dtype=float)


def equals(x: Any, value: str | float) -> FloatArray:
    """1 where a column has this value, and 0 where it has another or none."""
    values = pd.Series(x)
    is_text = not pd.api.types.is_numeric_dtype(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        is_text = values.cat.categories.inferred_type == "string"
    if is_text != isinstance(value, str) and values.notna().any():
        raise ValueError(f"the column holds {'text' if is_text else 'numbers'}, unlike {value!r}.")
    return np.asarray(values == value, dtype=float)


OWN_FUNCTIONS = {"ls": ls, "fill": fill, "missing": missing, "equals": equals}
TAKE_GAPS = ("fill", "missing", "equals")
"""A column that is only ever the first argument of these may have missing values."""


def _numbers(x: Any, function: str) -> FloatArray:
    values = pd.Series(x, copy=False)
    if not pd.api.types.is_numeric_dtype(values) and values.notna().any():
        raise ValueError(f"{function} needs numbers, and is given text.")
    return np.asarray(values, dtype=float)
