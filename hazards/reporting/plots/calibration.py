"""A model's actual and predicted rates by age, calendar quarter, vintage and decile of risk."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hazards.quarters import quarter_number
from hazards.reporting.plots.curves import FEW_AT_RISK
from hazards.reporting.plots.style import line_style, new_figure, styled
from hazards.reporting.tables.regression import EQUATIONS

_AXES = {
    "age": "Age (quarters)",
    "quarter": "Calendar quarter",
    "vintage": "Year of origination",
    "decile": "Decile of predicted risk",
}


def calibration_figure(calibration: pd.DataFrame, heading: str, notes: Sequence[str]) -> Figure:
    """`Validation.calibration`, a panel for each grouping and cause."""
    shown = calibration[calibration["rows"] >= FEW_AT_RISK]
    if len(shown) < len(calibration):
        notes = [f"Groups of fewer than {FEW_AT_RISK} loan-quarters are not drawn.", *notes]
    with styled():
        figure = new_figure(f"Actual and predicted rates: {heading}", notes, height=8)
        grid = figure.subplots(len(_AXES), len(EQUATIONS))
        for panels, (by, label) in zip(grid, _AXES.items(), strict=True):
            for axes, cause in zip(panels, EQUATIONS, strict=True):
                _draw(axes, shown[(shown["by"] == by) & (shown["cause"] == cause)], by)
                axes.set(xlabel=label, ylim=(0, None))
            panels[0].set_ylabel("% per quarter")
        for axes, title in zip(grid[0], EQUATIONS.values(), strict=True):
            axes.set_title(title)
        if grid[-1, -1].lines:
            grid[-1, -1].legend(loc="upper left", fontsize=8)
    return figure


def _draw(axes: Axes, groups: pd.DataFrame, by: str) -> None:
    for position, (sample, rows) in enumerate(groups.groupby("sample")):
        x = rows["group"].map(quarter_number) / 4 if by == "quarter" else rows["group"].astype(int)
        style = line_style(position)
        actual, predicted = 100 * rows["actual_rate"], 100 * rows["predicted_rate"]
        marker = "ox"[position]
        axes.plot(
            x, actual, marker, markersize=2.5, color=style["color"], label=f"Actual, {sample}"
        )
        lone = "_" if len(rows) == 1 else ""
        axes.plot(x, predicted, **style, marker=lone, label=f"Predicted, {sample}")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
