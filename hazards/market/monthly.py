"""Market series by area and month, and the covariates made from them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import InputError
from hazards.market.series import QuarterlySeries
from hazards.quarters import month_of


def month_label(month: int) -> str:
    """A month's number written as in `2010-01`."""
    return f"{month // 12}-{month % 12 + 1:02d}"


@dataclass(frozen=True)
class MonthlySeries:
    """A series by area and month. `grid` is the panel's kind of series, with a column a month."""

    name: str
    grid: QuarterlySeries

    @classmethod
    def from_frame(
        cls, name: str, rows: pd.DataFrame, by: str | None = None, max_gap: int = 0, extend: int = 0
    ) -> Self:
        """From `area, month, value`, bridging `max_gap` months and holding for `extend` more."""
        grid = QuarterlySeries.from_grid(rows.assign(quarter=month_of(rows["month"])), by)
        return cls(name, grid.with_gaps_filled(max_gap=max_gap, extend=extend))

    def lagged(self, months: int) -> Self:
        return replace(self, grid=self.grid.lagged(months))

    def scaled(self, factor: float) -> Self:
        return self._with(self.grid.values * factor)

    def log_change(self, months: int = 12) -> Self:
        """The log of each value over that of `months` before."""
        if np.any(self.grid.values <= 0):
            raise InputError(
                f"{self.name} has values of zero or less, so it has no log change. Use its level."
            )
        logs = np.log(self.grid.values)
        changes = np.full(logs.shape, np.nan)
        changes[:, months:] = logs[:, months:] - logs[:, :-months]
        return self._with(changes)

    def volatility(self, months: int = 12, window: int | None = None) -> Self:
        """The standard deviation of the last `window` log changes, or of all that an area has."""
        changes = self.log_change(months).grid.values
        deviations = np.full(changes.shape, np.nan)
        if window is None:
            deviations[:] = pd.DataFrame(changes).std(axis=1).to_numpy()[:, None]
        elif window <= changes.shape[1]:
            for row, area in zip(deviations, changes, strict=True):
                row[window - 1 :] = sliding_window_view(area, window).std(axis=1, ddof=1)
        return self._with(deviations)

    def at(self, loans: pd.DataFrame, loan: IntArray, month: IntArray, key: str) -> FloatArray:
        """The value for each row's loan and month; NaN where the loan's area has none."""
        first, last = int(month.min()), int(month.max())
        start, end = self.grid.spans()[0]
        if first < start or last > end:
            raise InputError(
                f"{key} runs from {month_label(start)} to {month_label(end)}, after any lag and "
                f"transform, but there are transitions in "
                f"{month_label(first if first < start else last)}. Give a longer series for "
                f"{self.name}, set its extend, or narrow the loans with loans.where or "
                "loans.censor_at."
            )
        return self.grid.window(first, last)[self.grid.locate(loans)[loan], month - first]

    def _with(self, values: FloatArray) -> Self:
        if np.isnan(values).all():
            raise InputError(f"{self.name} is too short for its transform. Give a longer series.")
        return replace(self, grid=replace(self.grid, values=values))


@dataclass(frozen=True)
class MonthlyCovariate:
    """A series, or its spread over another. The two may have different kinds of area."""

    series: MonthlySeries
    minus: MonthlySeries | None = None

    def at(self, loans: pd.DataFrame, loan: IntArray, month: IntArray, key: str) -> FloatArray:
        values = self.series.at(loans, loan, month, key)
        return values if self.minus is None else values - self.minus.at(loans, loan, month, key)
