"""The figure of a model's baseline hazards, a panel per equation."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from hazards.reporting.plots.style import line_style, new_figure, styled
from hazards.reporting.tables.regression import equation_label


def baseline_figure(baselines: pd.DataFrame, heading: str, notes: Sequence[str]) -> Figure:
    """`Fit.baselines` with pointwise 95% intervals. An age without an estimate is a gap."""
    caveat = "The log hazard when every term is zero. Bars are pointwise 95% intervals."
    equations = baselines.groupby("equation", sort=False)
    colour = line_style(0)["color"]
    with styled():
        figure = new_figure(f"Baseline hazards: {heading}", [caveat, *notes], height=2.9)
        panels = figure.subplots(1, equations.ngroups, squeeze=False)[0]
        for axes, (equation, rows) in zip(panels, equations, strict=True):
            ages, level = rows["age"], rows["log_hazard"]
            margin = ndtri(0.975) * rows["std_error"]
            axes.vlines(ages, level - margin, level + margin, color=colour, alpha=0.4)
            axes.plot(ages, level, ".", color=colour, markersize=4)
            axes.set(title=equation_label(str(equation)), xlabel="Loan age (quarters)")
            axes.set_xlim(0, None)
            axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
        panels[0].set_ylabel("Log of the quarterly hazard")
    return figure
