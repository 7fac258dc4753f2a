"""The figures of back-tests."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hazards.data.ages import CAUSES
from hazards.data.quarters import quarter_number
from hazards.errors import InputError
from hazards.reporting.comparison import EQUATIONS
from hazards.reporting.plots.style import (
    add_legend,
    axes_or_new,
    check_choice,
    line_style,
    name_lines,
    new_figure,
    styled,
)
from hazards.validation.backtest import BacktestResult
from hazards.validation.rolling import NAIVE, RollingBacktest
from hazards.validation.tables import annual_rate

_SIDES = ("Actual", "Predicted")
_UNITS = {"hazard": "(% a quarter)", "cumulative": "so far (%)"}
_ANNUAL = {"prepay": "Prepayment (CPR, % a year)", "default": "Default (CDR, % a year)"}
_ACTUAL_STYLE: dict[str, Any] = {"color": "black", "linewidth": 1.8}
_NAIVE_STYLE: dict[str, Any] = {"color": "0.6", "linewidth": 0.8}


def plot_backtest(
    result: BacktestResult | RollingBacktest,
    ax: Axes | None = None,
    *,
    cause: str = "prepay",
    measure: str | None = None,
) -> Axes:
    """Draw a back-test's actual and predicted rates over calendar time.

    Parameters
    ----------
    result : BacktestResult or RollingBacktest
        What `backtest` returns. A rolling one gets a line for each model and start.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the plot gets a new figure.
    cause : {"prepay", "default"}
        The exit to draw.
    measure : {"cumulative", "hazard", "annual"}, optional
        The share so far, each quarter's rate, or the CPR or CDR. By default it is `"cumulative"`
        for one start, and `"annual"` for a rolling back-test.

    Returns
    -------
    matplotlib.axes.Axes
        With the measure, in percent, against the calendar year.

    Examples
    --------
    >>> import hazards
    >>> from matplotlib.figure import Figure
    >>> book = hazards.simulate(300)
    >>> market = {
    ...     "rate": book.rates.rename(columns={"area": "region"}),
    ...     "house_prices": book.house_prices.rename(columns={"area": "metro"}),
    ...     "variance": (0.005, 0.0018, 0),
    ... }
    >>> fit = hazards.fit_mle(book.panel(), prepay="poption", default="pneq")
    >>> result = hazards.backtest(fit, book.loans, **market, start="1987Q1", quarters=4)
    >>> plot_backtest(result, Figure().subplots(), measure="annual").get_ylabel()
    'Prepayment (CPR, % a year)'
    """
    if not isinstance(result, BacktestResult | RollingBacktest):
        raise InputError("plot_backtest draws the result of hazards.backtest. Give one.")
    check_choice("cause", cause, CAUSES)
    if measure is None:
        measure = "annual" if isinstance(result, RollingBacktest) else "cumulative"
    check_choice("measure", measure, [*_UNITS, "annual"])
    axes = axes_or_new(ax)
    if isinstance(result, RollingBacktest):
        name_lines(axes, "", *_draw_rolling(axes, result, cause, measure))
    else:
        _draw(axes, result, cause, measure)
        name_lines(axes, "", _SIDES)
    axes.set_xlabel("Calendar year")
    return axes


def backtest_figure(result: BacktestResult) -> Figure:
    """Both causes' hazards above their cumulative shares."""
    with styled():
        figure = new_figure(result.title, result.assumptions, 5.0)
        grid = figure.subplots(2, 2, sharex=True, squeeze=False)
        for axes_row, measure in zip(grid, _UNITS, strict=True):
            for axes, cause in zip(axes_row, CAUSES, strict=True):
                _draw(axes, result, cause, measure)
        for axes in grid[1]:
            axes.set_xlabel("Calendar year")
        add_legend(figure, "", _SIDES)
    return figure


def rolling_figure(result: RollingBacktest) -> Figure:
    """CPR above the annual default rate, over calendar time."""
    meaning = (
        "Each line follows the loans at risk at one start, from its dot. The naive forecast holds "
        "the rates of the four quarters before."
    )
    with styled():
        figure = new_figure(result.title, (meaning, *result.assumptions), 5.6)
        column = figure.subplots(2, 1, sharex=True, squeeze=False)[:, 0]
        for axes, cause in zip(column, CAUSES, strict=True):
            labels, handles = _draw_rolling(axes, result, cause, "annual")
        column[-1].set_xlabel("Calendar year")
        add_legend(figure, "", labels, handles)
    return figure


def _draw(axes: Axes, result: BacktestResult, cause: str, measure: str) -> None:
    for position, side in enumerate(_SIDES):
        points = _points(result.quarters, side.lower(), cause, measure)
        axes.plot(*points, label=side, **line_style(position))
    _finish(axes, cause, measure, most_ticks=5)


def _draw_rolling(
    axes: Axes, result: RollingBacktest, cause: str, measure: str
) -> tuple[list[str], list[Line2D]]:
    """Draw a line for each model and start, and return the legend's labels and handles."""
    by_model = dict(list(result.quarters.groupby("model", sort=False)))
    naive = by_model.pop(NAIVE)
    lines = [("Actual", naive, "actual", _ACTUAL_STYLE)]
    for position, (model, quarters) in enumerate(by_model.items()):
        lines.append((result.labels[model], quarters, "predicted", line_style(position)))
    lines.append((result.labels[NAIVE], naive, "predicted", _NAIVE_STYLE))
    for label, quarters, side, style in lines:
        for _, own in quarters.groupby("start"):
            points = _points(own, side, cause, measure)
            axes.plot(*points, label=label, marker="o", markevery=[0], markersize=2.5, **style)
    _finish(axes, cause, measure, most_ticks=8)
    return [line[0] for line in lines], [Line2D([], [], **line[-1]) for line in lines]


def _points(
    quarters: pd.DataFrame, side: str, cause: str, measure: str
) -> tuple[np.ndarray, pd.Series]:
    """The middle of each quarter as a year, and the measure in percent."""
    years = (np.array([quarter_number(label) for label in quarters["quarter"]]) + 0.5) / 4
    if measure == "annual":
        return years, annual_rate(quarters[f"{side}_{cause}_hazard"])
    return years, 100 * quarters[f"{side}_{cause}_{measure}"]


def _finish(axes: Axes, cause: str, measure: str, most_ticks: int) -> None:
    is_annual = measure == "annual"
    axes.set_ylabel(_ANNUAL[cause] if is_annual else f"{EQUATIONS[cause]} {_UNITS[measure]}")
    axes.set_ylim(0, None, auto=None)
    axes.locator_params(axis="x", integer=True, nbins=most_ticks)
    axes.ticklabel_format(axis="x", useOffset=False)
