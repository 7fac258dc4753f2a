"""A variable's effect on the hazards, with its band."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from hazards.data.partitions import PartitionedPanel
from hazards.effects.ratios import hazard_ratios
from hazards.errors import InputError
from hazards.reporting.comparison import equation_label, warn_of_labels
from hazards.reporting.plots.style import (
    LITERAL,
    add_legend,
    axes_or_new,
    drawable,
    line_style,
    name_lines,
    new_figure,
    styled,
)
from hazards.reporting.term_labels import term_label
from hazards.results.estimates import Estimates

_BAND = 0.6  # the share of a category's room over which the curves' points are spread
_MOST_LEVEL_LABELS = 5  # that stand upright
_MOST_AT_FULL_SIZE, _AXIS_POINTS = 18, 160  # labels, and the points of type that a panel holds
_LABEL_LINE = 40  # characters
_METHOD = (
    "Hazard ratios with pointwise 95% intervals. Other variables are at their medians or commonest "
    "values. A number runs from its 1st to its 99th percentile."
)


def plot_effect(
    fit: Estimates,
    panel: pd.DataFrame | PartitionedPanel,
    variable: str,
    *,
    equation: str | None = None,
    by: str | None = None,
    labels: Mapping[str, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a variable's hazard ratio against its typical value, with a 95% band.

    Typical is the median, or a category's commonest value, on the rows that were fitted. Other
    variables are held there. A number runs from its 1st to its 99th percentile.

    Parameters
    ----------
    fit : Fit
        A hazard model with coefficients, other than Fine-Gray's or a multistate one.
    panel : DataFrame
        The panel that it was fitted on.
    variable : str
        A column that the formulas read. It acts through all of its terms.
    equation : {"prepay", "default"}, optional
        Needed if both have the variable.
    by : str, optional
        A variable that interacts with it. Each of up to 12 values gets a curve, or a number's 10th,
        50th and 90th percentiles do.
    labels : dict, optional
        New names for the variables.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the plot gets a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With the hazard ratio, on a log scale, against the variable.

    Examples
    --------
    >>> import hazards
    >>> from matplotlib.figure import Figure
    >>> panel = hazards.simulate(300).panel()
    >>> fit = hazards.fit_mle(panel, prepay="poption + I(poption**2)")
    >>> plot_effect(fit, panel, "poption", ax=Figure().subplots()).get_ylabel()
    'Hazard ratio against -0.0795 (log scale)'
    """
    ratios, labels = hazard_ratios(fit, panel, variable, equation, by), labels or {}
    if ratios["equation"].nunique() > 1:
        raise InputError(f'Both hazards have {variable}. Give equation="prepay" or "default".')
    warn_of_labels(labels, [fit], (), stacklevel=3)
    ax = axes_or_new(ax)
    _draw(ax, ratios, term_label(variable, labels))
    if by is not None:
        name_lines(ax, term_label(by, labels), list(ratios["curve"].unique()))
    return ax


def effect_figure(
    ratios: pd.DataFrame, variable: str, by: str | None, heading: str, notes: Sequence[str]
) -> Figure:
    """The plot of `plot_effect` with a panel per equation. `variable` and `by` are labels."""
    equations = ratios.groupby("equation", sort=False)
    with styled():
        figure = new_figure(f"Effect of {variable}: {heading}", [_METHOD, *notes], 3.6)
        for place, (_, own) in enumerate(equations, start=1):
            _draw(
                figure.add_subplot(1, len(equations), place), own, drawable(variable, _LABEL_LINE)
            )
        if by is not None:
            add_legend(figure, by, list(ratios["curve"].unique()))
    return figure


def _draw(axes: Axes, ratios: pd.DataFrame, label: str) -> None:
    reference, curves = ratios["reference"].iloc[0], ratios.groupby("curve", sort=False)
    is_category = isinstance(reference, str)
    for position, (_, own) in enumerate(curves):
        style = line_style(position)
        colour, ends = style["color"], (own["lower"], own["upper"])
        if is_category:
            x = np.arange(len(own)) + _BAND * ((position + 0.5) / len(curves) - 0.5)
            axes.vlines(x, *ends, **style)
            axes.plot(x, own["ratio"], "o", color=colour, markersize=4)
        else:
            axes.fill_between(own["value"], *ends, color=colour, alpha=0.18, linewidth=0)
            axes.plot(own["value"], own["ratio"], **style)
    if is_category:
        levels = [
            drawable(level + (" (no event)" if np.isnan(ratio) else ""), _LABEL_LINE)
            for level, ratio in zip(own["value"], own["ratio"], strict=True)
        ]
        is_crowded = len(levels) * (max(map(len, levels)) + 1) > _LABEL_LINE
        turn = 90 if is_crowded or len(levels) > _MOST_LEVEL_LABELS else 0
        axes.set_xticks(range(len(levels)), levels, rotation=turn, **LITERAL)
        if len(levels) > _MOST_AT_FULL_SIZE:
            axes.tick_params("x", labelsize=_AXIS_POINTS / len(levels))
        axes.set_xlim(-0.5, len(levels) - 0.5)
    axes.axhline(1, color="0.5", linewidth=0.8, zorder=1)
    _ratio_axis(axes)
    against = drawable(reference, _LABEL_LINE) if is_category else f"{reference:,.6g}"
    if not is_category and abs(reference) < 100:
        against = f"{reference:.3g}"
    axes.set_xlabel(label, **LITERAL)
    axes.set_ylabel(f"Hazard ratio against {against} (log scale)", **LITERAL)
    axes.set_title(equation_label(ratios["equation"].iloc[0]), **LITERAL)


def _ratio_axis(axes: Axes) -> None:
    """A logarithmic axis with plain numbers, and enough of them however short it is."""
    axes.set_yscale("log")
    least, most = axes.get_ylim()
    if most < 8 * least:
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    else:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if most < 1000 * least else (1,)))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter("{x:g}")
