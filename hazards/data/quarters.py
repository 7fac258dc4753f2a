"""Calendar quarters as whole numbers (4 * year + quarter - 1), so that ages are differences."""

import numpy as np
from numpy.typing import ArrayLike

from hazards.compute.arrays import IntArray

QUARTER_PATTERN = r"\d{4}Q[1-4]"
"""What the whole of a quarter's label matches."""
_FEW_DATES = 1_000


def month_of(dates: ArrayLike) -> IntArray:
    """The number of each date's calendar month: 12 * year + month - 1."""
    dates = np.asarray(dates)
    if dates.dtype.kind == "M" and dates.size > _FEW_DATES:
        # The calendar is slow, so it is asked once for each day. NaT lies far before any day.
        days = dates.astype("datetime64[D]").view(np.int64)
        first, last = int(days.min()), int(days.max())
        if last - first < dates.size and last > np.iinfo(np.int64).min:
            return _months(np.arange(first, last + 1).view("datetime64[D]")).take(days - first)
    return _months(dates)


def _months(dates: np.ndarray) -> IntArray:
    return dates.astype("datetime64[M]").astype(np.int64) + 12 * 1970


def quarter_of(dates: ArrayLike) -> IntArray:
    """The number of each date's calendar quarter.

    >>> quarter_label(quarter_of(["2010-04-01"])[0])
    '2010Q2'
    """
    return month_of(dates) // 3


def quarter_label(quarter: int) -> str:
    """A quarter's number written as in `2010Q1`."""
    return f"{quarter // 4}Q{quarter % 4 + 1}"


def quarter_number(label: str) -> int:
    """The inverse of `quarter_label`."""
    year, quarter = label.split("Q")
    return 4 * int(year) + int(quarter) - 1


def month_label(month: int) -> str:
    """A month's number written as in `2010-01`."""
    return f"{month // 12}-{month % 12 + 1:02d}"
