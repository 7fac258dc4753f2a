"""Numbers as Stata and SAS store them, turned back into the dates and decimals that were typed."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, timedelta
from math import floor
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError

Unit = Literal["millisecond", "second", "day", "week", "month", "quarter", "half"]

BATCH_ROWS = 65_536
_START = date(1960, 1, 1)
_IN_A_DAY = {"millisecond": 86_400_000, "second": 86_400, "day": 1}
_IN_A_YEAR = {"month": (12, "{}-{:02}"), "quarter": (4, "{}Q{}"), "half": (2, "{} half {}")}


def dates_since_1960(counts: FloatArray, unit: Unit) -> pa.Array:
    """Each count as a day, month or quarter, empty where missing.

    >>> dates_since_1960(np.array([184, -1, np.nan]), "quarter").to_pylist()
    ['2006Q1', '1959Q4', '']
    """
    if unit in _IN_A_DAY:
        counts, unit = np.floor(counts / _IN_A_DAY[unit]), "day"
    distinct, codes = np.unique(counts, return_inverse=True)
    return pa.array([_date(count, unit) for count in distinct.tolist()], pa.string()).take(codes)


def _date(count: float, unit: Unit) -> str:
    if np.isnan(count):
        return ""
    try:
        if unit == "day":
            return str(_START + timedelta(days=count))
        if unit == "week":  # Stata's year has 52, and the first starts on 1 January
            years, weeks = divmod(floor(count), 52)
            return str(date(_START.year + years, 1, 1) + timedelta(weeks=weeks))
        periods, form = _IN_A_YEAR[unit]
        years, period = divmod(floor(count), periods)
        return form.format(_START.year + years, period + 1)
    except (OverflowError, ValueError):
        return f"{unit} {count:g} from 1960"


def shortest_decimals(values: FloatArray, bits: int) -> FloatArray:
    """The decimals with fewest places that a fraction of `bits` bits cannot tell from the values.

    >>> shortest_decimals(np.array([0.7999997138977051, 180000.0]), 20).tolist()
    [0.8, 180000.0]
    """
    values = values.copy()
    open_rows = np.flatnonzero(np.abs(values) < 2**53)
    for places in range(13):
        stored = values[open_rows]
        rounded = stored.round(places)
        close = np.abs(rounded - stored) <= np.abs(stored) * 2.0**-bits
        values[open_rows[close]] = rounded[close]
        open_rows = open_rows[~close]
    return values


def cut_short(path: Path, kind: str, cause: str) -> InputError:
    return InputError(
        f"{path.name} cannot be read as a {kind} file ({cause}). "
        "It may be cut short: save or download it again, or export it as CSV."
    )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Refuse a file on which pandas fails. It has no one kind of error for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise cut_short(path, kind, cause) from None
