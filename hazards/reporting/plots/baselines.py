"""A model's baseline hazards against loan age."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hazards.errors import InputError
from hazards.reporting.comparison import equation_label
from hazards.reporting.plots.style import (
    Z_95,
    age_axis,
    axes_or_new,
    check_choice,
    line_style,
    name_lines,
    new_figure,
    styled,
)
from hazards.results.estimates import Estimates, require_coefficients


def plot_baselines(
    fit: Estimates, *, equation: str | None = None, period: str = "quarter", ax: Axes | None = None
) -> Axes:
    """Draw the log of a period's hazard when every term is zero, by age. Returns the axes.

    Bars are pointwise 95% intervals, and an age without an estimate is a gap. `equation` picks
    "prepay" or "default"; otherwise both are drawn. `period`, "quarter" or "month", names the unit
    of age. Without `ax`, the plot gets a new figure.
    """
    require_coefficients(fit, "baseline hazards")
    if not isinstance(fit, Estimates) or (baselines := fit.baselines).empty:
        raise InputError("There are no baseline hazards to draw. Give one fit of a hazard model.")
    equations = list(baselines["equation"].unique())
    if equation is not None:
        check_choice("equation", equation, equations)
        equations = [equation]

    ax = axes_or_new(ax)
    points = []
    for position, name in enumerate(equations):
        rows = baselines[baselines["equation"] == name]
        ages, level, margin = rows["age"], rows["log_hazard"], Z_95 * rows["std_error"]
        colour = line_style(position)["color"]
        ax.vlines(ages, level - margin, level + margin, color=colour, alpha=0.4)
        points += ax.plot(ages, level, ".", color=colour, markersize=4)
    ax.set_ylabel(f"Log of the {period}ly hazard")
    age_axis(ax, period)
    if len(equations) > 1:
        name_lines(ax, "", [equation_label(name) for name in equations], points)
    else:
        ax.set_title(equation_label(equations[0]))
    return ax


def baseline_figure(
    fit: Estimates, heading: str, notes: Sequence[str], period: str = "quarter"
) -> Figure:
    """`plot_baselines` with a panel per equation."""
    caveat = "The log hazard when every term is zero. Bars are pointwise 95% intervals."
    equations = fit.baselines["equation"].unique()
    with styled():
        figure = new_figure(f"Baseline hazards: {heading}", [caveat, *notes], height=2.9)
        panels = figure.subplots(1, len(equations), squeeze=False)[0]
        for axes, equation in zip(panels, equations, strict=True):
            plot_baselines(fit, equation=equation, period=period, ax=axes)
        for axes in panels[1:]:
            axes.set_ylabel("")
    return figure
