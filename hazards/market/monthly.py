"""The covariates that are made from series by area and month."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.quarters import month_label, month_of
from hazards.errors import InputError
from hazards.market.series import DatedSeries


@dataclass(frozen=True)
class MonthlyCovariate:
    """A series by month, or its spread over another. The two may have different kinds of area."""

    series: DatedSeries
    minus: DatedSeries | None = None

    def at(self, loans: pd.DataFrame, loan: IntArray, month: IntArray, key: str) -> FloatArray:
        """The value for each row's loan and month; NaN where the loan's area has none."""
        values = _at(self.series, loans, loan, month, key)
        return values if self.minus is None else values - _at(self.minus, loans, loan, month, key)


def level_covariates(
    name: str,
    means: pd.DataFrame,
    by: str | None,
    *,
    lag: int,
    lags: Iterable[int],
    max_gap: int,
    extend: int | None,
) -> dict[str, MonthlyCovariate]:
    """A series and its `lags`, from `area, month, value`. The settings count quarters."""
    series = DatedSeries.from_periods(means.assign(period=month_of(means["month"])), by)
    series = series.with_gaps_filled(max_gap=3 * max_gap, extend=3 * (extend or 0))
    series = replace(series, name=name).lagged(3 * lag)
    lagged = {f"{name}_lag{k}": MonthlyCovariate(series.lagged(3 * k)) for k in lags}
    return {name: MonthlyCovariate(series), **lagged}


def log_change(series: DatedSeries, months: int = 12) -> DatedSeries:
    """The log of each value over that of `months` before."""
    if np.any(series.values <= 0):
        raise InputError(
            f"{series.name} has values of zero or less, so it has no log change. Use its level."
        )
    logs = np.log(series.values)
    changes = np.full(logs.shape, np.nan)
    changes[:, months:] = logs[:, months:] - logs[:, :-months]
    return _transformed(series, changes)


def volatility(series: DatedSeries, months: int, window: int | None) -> DatedSeries:
    """The standard deviation of the last `window` log changes, or of all that an area has."""
    changes = log_change(series, months).values
    deviations = np.full(changes.shape, np.nan)
    if window is None:
        deviations[:] = pd.DataFrame(changes).std(axis=1).to_numpy()[:, None]
    elif window <= changes.shape[1]:
        for row, area in zip(deviations, changes, strict=True):
            row[window - 1 :] = sliding_window_view(area, window).std(axis=1, ddof=1)
    return _transformed(series, deviations)


def _transformed(series: DatedSeries, values: FloatArray) -> DatedSeries:
    if np.isnan(values).all():
        raise InputError(f"{series.name} is too short for its transform. Give a longer series.")
    return replace(series, values=values)


def _at(
    series: DatedSeries, loans: pd.DataFrame, loan: IntArray, month: IntArray, key: str
) -> FloatArray:
    first, last = int(month.min()), int(month.max())
    start, end = series.spans()[0]
    if first < start or last > end:
        raise InputError(
            f"{key} runs from {month_label(start)} to {month_label(end)}, after any lag and "
            f"transform, but there are transitions in "
            f"{month_label(first if first < start else last)}. Give a longer series for "
            f"{series.name}, set its extend, or narrow the loans (in a study, with loans.where or "
            "loans.censor_at)."
        )
    return series.window(first, last)[series.locate(loans)[loan], month - first]
