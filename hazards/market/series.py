"""Market series by area and period, and how loans find theirs."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.ages import RiskWindows
from hazards.data.quarters import quarter_label, quarter_number, quarter_of
from hazards.errors import InputError, suggestion

HIGHEST_RATE = 0.4
"""An annual rate above this is taken for a percentage."""


def area_key(area: object) -> str:
    """An area's name without the differences that files introduce: case, spaces, zeros.

    >>> area_key(" 01440"), area_key(1440.0), area_key("North  East")
    ('1440', '1440', 'north east')
    """
    text = " ".join(str(area).split()).casefold()
    number = re.fullmatch(r"0*(\d+)(\.0*)?", text)
    return number[1] if number else text


@dataclass(frozen=True)
class Alternative:
    """A second series, stacked under the first from `first_row` on, and the loans that take it.

    With `max_term_months`, these are the loans of at most that term made in or after the quarter
    `since`. Without it, they are the loans for which the rows above lack a quarter.
    """

    name: str
    first_row: int
    areas: tuple[str, ...]
    by: str | None
    since: int
    max_term_months: int | None = None


@dataclass(frozen=True)
class DatedSeries:
    """One row of `values` per area and one column per period; NaN where there is no value.

    The periods are numbered from `first`. They are quarters for the panel, and months for the
    transitions, whose messages use the series' `name`.

    `by` names the loans' column that holds the area. Without it there is one row for all loans.
    `filled` marks the values that were not observed. The rows of any `alternatives` come last;
    a loan keeps to one row all its life. That row must serve it until maturity or `horizon`, the
    quarter in which the loan data end, however early the loan itself ended.
    """

    areas: tuple[str, ...]
    first: int
    values: FloatArray
    filled: BoolArray
    by: str | None = None
    alternatives: tuple[Alternative, ...] = ()
    horizon: int | None = None
    name: str = ""

    @classmethod
    def from_observations(
        cls, observations: pd.DataFrame, *, by: str | None = None, annual: bool = False
    ) -> Self:
        """Average `area, date, value` rows by quarter. Annual values hold for their year."""
        frame = pd.DataFrame(
            {
                "area": observations.get("area", ""),
                "period": quarter_of(observations["date"]),
                "value": observations["value"],
            }
        )
        if annual:
            year = frame["period"] // 4
            frame = pd.concat(frame.assign(period=4 * year + k) for k in range(4))
        ordered = frame.sort_values(["area", "period", "value"])
        return cls.from_periods(ordered.groupby(["area", "period"], as_index=False).mean(), by)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, *, by: str | None = None) -> Self:
        """The inverse of `to_frame`."""
        numbers = {label: quarter_number(label) for label in frame["quarter"].unique()}
        return cls.from_periods(frame.assign(period=frame["quarter"].map(numbers)), by)

    @classmethod
    def from_periods(cls, frame: pd.DataFrame, by: str | None) -> Self:
        """From rows of `area`, `period` (a number), `value` and optionally `filled`."""
        frame = frame[frame["value"].notna()]
        if frame.empty:
            raise InputError("The series has no values.")
        row, areas = pd.factorize(frame["area"], sort=True)
        if len({area_key(area) for area in areas}) < len(areas):
            keys = pd.Series(areas.map(area_key))
            twins = " and ".join(map(repr, areas[keys == keys[keys.duplicated()].iloc[0]]))
            raise InputError(f"The areas {twins} are the same area spelt twice. Use one spelling.")
        first = int(frame["period"].min())
        column = frame["period"].to_numpy() - first
        values = np.full((len(areas), column.max() + 1), np.nan)
        values[row, column] = frame["value"]
        filled = np.zeros(values.shape, dtype=bool)
        filled[row, column] = frame.get("filled", False)
        return cls(tuple(map(str, areas)), first, values, filled, by)

    def to_frame(self) -> pd.DataFrame:
        """The known values as rows of `area, quarter, value, filled`."""
        row, column = np.nonzero(np.isfinite(self.values))
        labels = [quarter_label(self.first + k) for k in range(self.values.shape[1])]
        return pd.DataFrame(
            {
                "area": np.array(self.areas, dtype=object)[row],
                "quarter": np.array(labels, dtype=object)[column],
                "value": self.values[row, column],
                "filled": self.filled[row, column],
            }
        )

    @property
    def last(self) -> int:
        return self.first + self.values.shape[1] - 1

    @property
    def own_rows(self) -> int:
        """How many rows come before those of any alternative."""
        return self.alternatives[0].first_row if self.alternatives else len(self.areas)

    def midway(self) -> Self:
        """The mean of each period's value and the last one's, or its own if that is lacking."""
        before = self.window(self.first - 1, self.last - 1)[:-1]
        means = np.where(np.isnan(before), self.values, (before + self.values) / 2)
        return replace(self, values=means)

    def lagged(self, periods: int) -> Self:
        """The series as seen `periods` later."""
        return replace(self, first=self.first + periods)

    def scaled(self, factor: float) -> Self:
        return replace(self, values=self.values * factor)

    def with_gaps_filled(self, *, max_gap: int, extend: int = 0) -> Self:
        """Interpolate gaps of up to `max_gap` periods, and hold last values for `extend` more."""
        values = np.pad(self.values, ((0, 0), (0, extend)), constant_values=np.nan)
        observed = np.isfinite(values) & ~np.pad(self.filled, ((0, 0), (0, extend)))
        for row in values:
            known = np.flatnonzero(np.isfinite(row))
            for gap in np.flatnonzero((np.diff(known) > 1) & (np.diff(known) <= max_gap + 1)):
                start, end = known[gap], known[gap + 1]
                row[start : end + 1] = np.linspace(row[start], row[end], end - start + 1)
            row[known[-1] + 1 : known[-1] + 1 + extend] = row[known[-1]]
        return replace(self, values=values, filled=np.isfinite(values) & ~observed)

    def followed_to(self, end: int) -> Self:
        """The series for loan data that end in the quarter `end`.

        A loan that is made and ends in that quarter has its row in the next. Where the series has
        no value for the next, that of `end` is held.
        """
        first, last = min(self.first, end), max(self.last, end + 1)
        values = self.window(first, last)[:-1]
        filled = self._cut(self.filled, first, last, False)[:-1]
        now, then = end - first, end - first + 1
        held = np.isnan(values[:, then]) & np.isfinite(values[:, now])
        values[held, then], filled[held, then] = values[held, now], True
        horizon = min(end, *(last for _, last in self.spans()))
        return replace(self, first=first, values=values, filled=filled, horizon=horizon)

    def with_alternative(
        self, name: str, other: "DatedSeries", *, max_term_months: int | None = None
    ) -> Self:
        """Stack `other` as further rows, named `NAME:AREA`: for short loans, or as a fallback."""
        first = min(self.first, other.first)
        last = max(self.last, other.last)
        alternative = Alternative(
            name, len(self.areas), other.areas, other.by, other.first, max_term_months
        )
        return replace(
            self,
            areas=(*self.areas, *(f"{name}:{area}" for area in other.areas)),
            first=first,
            values=np.vstack([part.window(first, last)[:-1] for part in (self, other)]),
            filled=np.vstack([s._cut(s.filled, first, last, False)[:-1] for s in (self, other)]),
            alternatives=(*self.alternatives, alternative),
        )

    def source_of(self, rows: IntArray) -> IntArray:
        """For each row, 0 if it is the series' own, or else its alternative's number from 1."""
        starts = [alternative.first_row for alternative in self.alternatives]
        return np.searchsorted(np.array(starts, dtype=np.int64), rows, side="right")

    def spans(self) -> list[tuple[int, int]]:
        """The first and last period of the series' own rows, then of each alternative."""
        blocks = np.split(self.values, [other.first_row for other in self.alternatives])
        known = (self.first + np.flatnonzero(np.isfinite(b).any(axis=0)) for b in blocks)
        return [(int(quarters[0]), int(quarters[-1])) for quarters in known]

    def locate(self, loans: pd.DataFrame) -> IntArray:
        """Each loan's row of `values`, or -1 where its area is missing or has no series."""
        rows = _rows_by_area(loans, self.by, self.areas[: self.own_rows])
        for other in self.alternatives:
            theirs = _rows_by_area(loans, other.by, other.areas)
            if other.max_term_months is None:
                life = self.possible_life(loans)
                takes = self.count_gaps(rows, life.origination, life.last_quarter) > 0
            else:
                takes = loans["term_months"].to_numpy(dtype=float) <= other.max_term_months
                takes &= quarter_of(loans["origination_date"]) >= other.since
            rows = np.where(takes & (theirs >= 0), other.first_row + theirs, rows)
        return rows

    def possible_life(self, loans: pd.DataFrame) -> RiskWindows:
        """The quarters for which the loans may need the series, which no outcome changes."""
        horizon = self.last if self.horizon is None else self.horizon
        return RiskWindows.of(loans).until(horizon)

    def window(self, first: int, last: int) -> FloatArray:
        """The values of periods `first` to `last`, with a last row of NaN for row -1."""
        return self._cut(self.values, first, last, np.nan)

    def count_gaps(self, rows: IntArray, first: IntArray, last: IntArray) -> IntArray:
        """For each loan, the quarters from `first` to `last` that have no value."""
        return self._count(np.isnan(self.values), True, rows, first, last)

    def count_filled(self, rows: IntArray, first: IntArray, last: IntArray) -> IntArray:
        """For each loan, the quarters from `first` to `last` whose value was not observed."""
        return self._count(self.filled, False, rows, first, last)

    def _count(
        self, marks: BoolArray, outside: bool, rows: IntArray, first: IntArray, last: IntArray
    ) -> IntArray:
        if len(rows) == 0:
            return np.zeros(0, dtype=np.int64)
        start, end = int(first.min()) - 1, int(np.maximum(first, last).max())
        running = np.cumsum(self._cut(marks, start, end, outside), axis=1)
        return running[rows, np.maximum(last, first - 1) - start] - running[rows, first - 1 - start]

    def _cut(self, grid: np.ndarray, first: int, last: int, outside: float) -> np.ndarray:
        cut = np.full((len(self.areas) + 1, last - first + 1), outside, dtype=grid.dtype)
        start, end = max(first, self.first), min(last, self.last) + 1
        if start < end:
            source = slice(start - self.first, end - self.first)
            cut[:-1, start - first : end - first] = grid[:, source]
        return cut


def _rows_by_area(loans: pd.DataFrame, by: str | None, areas: tuple[str, ...]) -> IntArray:
    if by is None:
        return np.zeros(len(loans), dtype=np.int64)
    if by not in loans:
        raise InputError(f'by = "{by}" names no column of the loans. {suggestion(by, loans)}')
    codes, names = pd.factorize(loans[by])
    rows = {area_key(area): row for row, area in enumerate(areas)}
    return np.array([*(rows.get(area_key(name), -1) for name in names), -1])[codes]
