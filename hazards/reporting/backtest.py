"""The figure of a back-test."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hazards.errors import InputError
from hazards.panel.ages import CAUSES
from hazards.quarters import quarter_number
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

_SIDES = ("Actual", "Predicted")
_UNITS = {"hazard": "(% a quarter)", "cumulative": "so far (%)"}


def plot_backtest(
    result: BacktestResult,
    ax: Axes | None = None,
    *,
    cause: str = "prepay",
    measure: str = "cumulative",
) -> Axes:
    """Draw a back-test's actual and predicted rates over calendar time, and return the axes.

    cause: "prepay" or "default".
    measure: "cumulative" for the share so far, or "hazard" for each quarter's, both in percent.
    """
    if not isinstance(result, BacktestResult):
        raise InputError("plot_backtest draws the result of hazards.backtest. Give one.")
    check_choice("cause", cause, CAUSES)
    check_choice("measure", measure, _UNITS)
    axes = axes_or_new(ax)
    _draw(axes, result, cause, measure)
    axes.set_xlabel("Calendar year")
    name_lines(axes, "", _SIDES)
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


def _draw(axes: Axes, result: BacktestResult, cause: str, measure: str) -> None:
    quarters = np.array([quarter_number(label) for label in result.quarters["quarter"]])
    years = (quarters + 0.5) / 4
    for position, side in enumerate(_SIDES):
        percent = 100 * result.quarters[f"{side.lower()}_{cause}_{measure}"]
        axes.plot(years, percent, label=side, **line_style(position))
    axes.set_ylabel(f"{EQUATIONS[cause]} {_UNITS[measure]}")
    axes.set_ylim(0, None, auto=None)
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.ticklabel_format(axis="x", useOffset=False)
