"""The figure of a back-test."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hazards.panel.ages import CAUSES
from hazards.quarters import quarter_number
from hazards.reporting.comparison import EQUATIONS
from hazards.reporting.plots.style import add_legend, line_style, new_figure, styled
from hazards.validation.backtest import BacktestResult

_SIDES = ("Actual", "Predicted")
_UNITS = {"hazard": "(% a quarter)", "cumulative": "so far (%)"}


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
    axes.set(ylabel=f"{EQUATIONS[cause]} {_UNITS[measure]}", ylim=(0, None))
    axes.locator_params(axis="x", integer=True, nbins=5)
    axes.ticklabel_format(axis="x", useOffset=False)
