"""Plots of what is estimated: coefficients, baseline hazards and house price indexes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hazards.errors import InputError
from hazards.reporting.comparison import Column, Comparison, Fits, Truth, compare, equation_label
from hazards.reporting.plots.style import (
    LITERAL,
    Z_95,
    add_legend,
    age_axis,
    axes_or_new,
    check_choice,
    drawable,
    line_style,
    name_lines,
    new_figure,
    styled,
    whole_ticks,
)
from hazards.results.estimates import Estimates, require_coefficients
from hazards.results.multistate import CONSTANT

_MARKERS = "osD^vP"
_MOST_ROWS, _MOST_ROWS_IN_A_PANEL = 200, 30
_MOST_PANELS = 8
_BAND = 0.75  # the share of a row over which the fits are spread
_LABEL_LINE = 28  # characters
_LINE_HEIGHT = 0.16  # inches

# Each row's label, by its equation and term.
Rows = Mapping[tuple[str, str], str]

MOST_NAMED = 7


def plot_coefficients(
    fits: Fits,
    *,
    equation: str | None = None,
    labels: Mapping[str, str] | None = None,
    truth: Truth | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each coefficient, in its term's own units, with its 95% interval.

    A point is hollow if its interval includes zero, and a cross if it has no standard error.
    Intercepts are not drawn. A plot takes up to 200 coefficients.

    Parameters
    ----------
    fits : Fit, list or dict
        One fit, a list of fits, or a dict of headings and fits.
    equation : str, optional
        The one to draw, such as `"prepay"` or `"default"`. By default all are drawn.
    labels : dict, optional
        New names for terms or variables, as in `table`.
    truth : dict, Series or DataFrame, optional
        Known values to mark, as in `table`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the plot gets a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With a row for each term, and a point for each fit.

    Examples
    --------
    >>> import hazards
    >>> from matplotlib.figure import Figure
    >>> fit = hazards.fit_mle(hazards.simulate(300).panel(), prepay="poption + ltv")
    >>> axes = plot_coefficients(fit, labels={"poption": "Call option"}, ax=Figure().subplots())
    >>> [label.get_text() for label in axes.get_yticklabels()]
    ['Call option', 'LTV']
    """
    compared = compare(fits, labels, truth)
    by_equation = _rows_by_equation(compared)
    if equation is not None:
        check_choice("equation", equation, by_equation)
        by_equation = {equation: by_equation[equation]}
    rows = {
        (name, term): f"{equation_label(name)}: {label}" if len(by_equation) > 1 else label
        for own in by_equation.values()
        for (name, term), label in own.items()
    }
    if not 0 < len(rows) <= _MOST_ROWS:
        raise InputError(
            f"There are {len(rows):,} coefficients to draw, and a plot takes 1 to {_MOST_ROWS}. "
            "Use a table."
        )
    ax = axes_or_new(ax, 1 + _rows_height(compared, rows))
    _draw(ax, compared, rows)
    if len(by_equation) == 1:
        ax.set_title(equation_label(next(iter(by_equation))), **LITERAL)
    name_lines(ax, "", *_legend(compared))
    return ax


def coefficient_figure(compared: Comparison, notes: Sequence[str]) -> Figure | None:
    """The plot of `plot_coefficients` with a panel per equation, if there is a coefficient."""
    by_equation = _rows_by_equation(compared)
    if not by_equation:
        return None
    caveat = (
        "Bars are 95% intervals, and a hollow point's includes zero. Each coefficient is per unit "
        "of its own term, so a small one may matter."
    )
    if len(by_equation) > _MOST_PANELS:
        caveat += f" Only the first {_MOST_PANELS} of {len(by_equation)} equations are drawn."
        by_equation = dict(list(by_equation.items())[:_MOST_PANELS])
    longest = max(map(len, by_equation.values()))
    if longest > _MOST_ROWS_IN_A_PANEL:
        longest = _MOST_ROWS_IN_A_PANEL
        caveat += f" Only each equation's first {longest} terms are drawn."
    if any(np.isnan(error or 0) for own in compared.columns for _, error in _values(own).values()):
        caveat += " A cross has no standard error."
    panels = {
        equation: {key: drawable(rows[key], _LABEL_LINE) for key in list(rows)[:longest]}
        for equation, rows in by_equation.items()
    }
    across = min(len(by_equation), 2)
    down = math.ceil(len(by_equation) / across)
    height = 0.6 + down * (0.9 + max(_rows_height(compared, rows) for rows in panels.values()))
    with styled():
        figure = new_figure("Coefficients", [caveat, *notes], height)
        for place, (equation, rows) in enumerate(panels.items(), start=1):
            axes = figure.add_subplot(down, across, place)
            _draw(axes, compared, rows)
            axes.set_title(drawable(equation_label(equation), 2 * _LABEL_LINE))
        add_legend(figure, "", *_legend(compared))
    return figure


def _rows_by_equation(compared: Comparison) -> dict[str, Rows]:
    keys = (key for own in compared.columns for key in _values(own))
    estimated = dict.fromkeys(key for key in keys if key[1] in compared.labels)
    return {
        equation: {
            (equation, term): label
            for term, label in compared.labels.items()
            if (equation, term) in estimated
        }
        for equation in dict.fromkeys(equation for equation, _ in estimated)
    }


def _values(columns: Sequence[Column]) -> dict[tuple[str, str], tuple[float, float | None]]:
    return {
        (column.equation, term): result
        for column in columns
        for term, result in column.terms.items()
        if term != "Intercept" and not (term == CONSTANT and " to " in column.equation)
    }


def _rows_height(compared: Comparison, rows: Rows) -> float:
    """In inches, with room for every fit's point and for the label with most lines."""
    lines = max(label.count("\n") + 1 for label in rows.values())
    return len(rows) * max(0.22 + 0.05 * len(compared.fits), _LINE_HEIGHT * lines + 0.04)


def _point_style(position: int) -> dict:
    marker = _MARKERS[position % len(_MARKERS)]
    return {"color": line_style(position)["color"], "marker": marker}


def _legend(compared: Comparison) -> tuple[list[str], list[Line2D]]:
    labels = [heading for heading, _ in compared.fits]
    handles = [Line2D([], [], markersize=4, **_point_style(k)) for k in range(len(labels))]
    if compared.truth:
        labels.append("True value")
        handles.append(Line2D([], [], color="black", marker="|", markersize=10, linestyle=""))
    return (labels, handles) if len(labels) > 1 else ([], [])


def _draw(axes: Axes, compared: Comparison, rows: Rows) -> None:
    def located(columns: Sequence[Column]) -> np.ndarray:
        """The row numbers, estimates and standard errors of the terms that the columns have."""
        values = _values(columns)
        found = [(row, *values[key]) for row, key in enumerate(rows) if key in values]
        return np.array(found, dtype=float).reshape(-1, 3).T

    axes.axvline(0, color="0.5", linewidth=0.8)
    for position, columns in enumerate(compared.columns):
        row, estimate, std_error = located(columns)
        y = row + _BAND * ((position + 0.5) / len(compared.columns) - 0.5)
        style, known = _point_style(position), ~np.isnan(std_error)
        if not known.all():  # a hollow point would say that it may be zero, and a full one not
            axes.scatter(estimate[~known], y[~known], s=16, color=style["color"], marker="x")
        y, estimate, margin = y[known], estimate[known], Z_95 * std_error[known]
        axes.hlines(y, estimate - margin, estimate + margin, color=style["color"])
        fills = [style["color"] if clear else "white" for clear in abs(estimate) > margin]
        axes.scatter(estimate, y, s=16, facecolors=fills, zorder=3, **style)
    if compared.truth:
        row, value, _ = located(compared.truth)
        axes.vlines(value, row - _BAND / 2, row + _BAND / 2, color="black", linewidth=1, zorder=4)
    axes.set_yticks(range(len(rows)), list(rows.values()), **LITERAL)
    axes.set(xlabel="Coefficient", ylim=(len(rows) - 0.5, -0.5))
    axes.grid(False, axis="y")
    for row in range(1, len(rows), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="0.5", alpha=0.08, linewidth=0)


def plot_baselines(
    fit: Estimates, *, equation: str | None = None, period: str = "quarter", ax: Axes | None = None
) -> Axes:
    """Draw the baseline hazard by age: the log of a period's hazard when every term is zero.

    Bars are pointwise 95% intervals, and an age without an estimate is a gap.

    Parameters
    ----------
    fit : Fit
        A hazard model. Boosted trees and multistate models have no baseline.
    equation : {"prepay", "default"}, optional
        The one to draw. By default both are drawn.
    period : {"quarter", "month"}
        The unit of age, for the axes' labels.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the plot gets a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With the log hazard against age.

    Examples
    --------
    >>> import hazards
    >>> from matplotlib.figure import Figure
    >>> fit = hazards.fit_mle(hazards.simulate(300).panel(), prepay="poption")
    >>> plot_baselines(fit, ax=Figure().subplots()).get_ylabel()
    'Log of the quarterly hazard'
    """
    require_coefficients(fit, "baseline hazards")
    if isinstance(fit, Estimates) and fit.has_states:
        raise InputError(
            "A multistate model has no baseline hazards: each move has a constant, and age acts "
            "through its formula. Use table or plot_coefficients."
        )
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


def index_figure(index: pd.DataFrame, title: str, notes: Sequence[str]) -> Figure:
    """`index` has `area`, `quarter` such as 1990Q1, and `value`, which is drawn as it stands.

    Of many areas, those with the most, median and least growth are named, and the rest are grey.
    """
    quarters = index["quarter"].astype(str)
    years = quarters.str[:4].astype(int) + (quarters.str[-1].astype(int) - 1) / 4
    wide = index.assign(year=years).pivot(index="year", columns="area", values="value")
    wide = wide.dropna(axis="columns", how="all")
    named, caveat = list(wide), ""
    if len(named) > MOST_NAMED:
        ranked = (wide.ffill().iloc[-1] / wide.bfill().iloc[0]).sort_values(kind="stable").index
        named = [ranked[-1], ranked[len(ranked) // 2], ranked[0]]
        caveat = (
            f"Of {len(ranked):,} areas, those with the most, median and least growth from their "
            "first quarter to their last are named. The rest are grey."
        )
    with styled():
        figure = new_figure(title, [caveat, *notes], height=3.8)
        axes = figure.subplots()
        rest = [wide[area].reset_index().to_numpy() for area in wide if area not in named]
        axes.add_collection(LineCollection(rest, colors="0.78", linewidths=0.6))
        for position, area in enumerate(named):
            axes.plot(wide.index, wide[area], **line_style(position))
        axes.set(xlabel="Year", ylabel="House prices (index points)")
        whole_ticks(axes)
        if len(named) > 1:
            add_legend(figure, "Area", [str(area) for area in named])
    return figure
