"""Refusing a parameter that lies outside its model's domain."""

import math

import numpy as np
from numpy.typing import ArrayLike

from hazards.errors import InputError


def check_range(
    name: str,
    value: ArrayLike,
    low: float,
    high: float,
    *,
    open_low: bool = False,
    open_high: bool = False,
) -> None:
    """Raise InputError unless every value is a finite number from `low` to `high`.

    >>> check_range("volatility", [0.1, 0], 0, math.inf, open_low=True)
    Traceback (most recent call last):
    hazards.errors.InputError: volatility is 0, outside its range. Use a finite number above 0.
    """
    bounds = []
    if math.isfinite(low):
        bounds.append(f" {'above' if open_low else 'at least'} {low:.10g}")
    if math.isfinite(high):
        bounds.append(f" {'below' if open_high else 'at most'} {high:.10g}")
    remedy = f"Use a {'' if len(bounds) == 2 else 'finite '}number{' and'.join(bounds)}."
    values = np.asarray(value)
    if values.dtype.kind not in "iuf":
        raise InputError(f"{name} is {value!r}, which is not a number. {remedy}")
    above = values > low if open_low else values >= low
    below = values < high if open_high else values <= high
    outside = values[~(above & below & np.isfinite(values))]
    if outside.size:
        count = f" ({outside.size:,} such values)" if outside.size > 1 else ""
        raise InputError(f"{name} is {outside[0]:.10g}, outside its range{count}. {remedy}")
