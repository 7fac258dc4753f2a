"""The dates in a user's frame: timestamps, periods, or text that starts with the year."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import IntArray
from hazards.errors import InputError

DAY, MONTH, QUARTER, YEAR = 0, 1, 3, 12
"""How many months a date names."""


@dataclass(frozen=True)
class FrameDates:
    """Each date's first day, NaT where it is missing, and the months that it names."""

    start: np.ndarray
    span: IntArray

    @classmethod
    def of(cls, values: pd.Series, place: str) -> Self:
        """Read a column. `place` names it in a refusal.

        >>> FrameDates.of(pd.Series(["2006Q2", "2006-02", "2006-02-15"]), "date").last.astype(str)
        array(['2006-06-30', '2006-02-28', '2006-02-15'], dtype='<U28')
        """
        codes, distinct = pd.factorize(values)
        texts = pd.Series(np.asarray(distinct, dtype=object)).astype(str).str.strip()
        texts = texts.str.replace(r"\.0$", "", regex=True)  # 200602 in a column of floats
        parts = texts.str.extract(
            r"^(?P<year>\d{4})(?:[- ]?[Qq](?P<quarter>[1-4])|"
            r"(?:[-/](?P<month>\d\d?)(?:[-/](?P<day>\d\d?)(?:[T ]\d.*)?)?)|"
            r"(?P<packed_month>\d\d)(?P<packed_day>\d\d)?)?$"
        ).astype(float)
        month = parts["month"].fillna(parts["packed_month"])
        day = parts["day"].fillna(parts["packed_day"])
        named = [day.notna(), month.notna(), parts["quarter"].notna()]
        span = np.select(named, [DAY, MONTH, QUARTER], YEAR)
        month = month.fillna(3 * parts["quarter"] - 2).fillna(1)
        packed = (10_000 * parts["year"] + 100 * month + day.fillna(1)).fillna(0).astype(int)
        start = pd.to_datetime(packed.astype(str), format="%Y%m%d", errors="coerce")
        unreadable = start.isna() & (texts != "")
        if unreadable.any():
            raise InputError(
                f"{place} holds {texts[unreadable].iloc[0]!r}, which cannot be read as a date. "
                "Write dates as 2006-02-15, 2006-02 or 2006Q1, or convert them with "
                "pandas.to_datetime."
            )
        days = np.append(start.to_numpy().astype("datetime64[D]"), np.datetime64("NaT", "D"))
        return cls(days[codes], np.append(span, DAY)[codes])

    @property
    def last(self) -> np.ndarray:
        """The last day of the period that each date names."""
        if not self.span.any():
            return self.start
        following = self.start.astype("datetime64[M]") + self.span.astype("timedelta64[M]")
        return np.where(self.span == DAY, self.start, following - np.timedelta64(1, "D"))
