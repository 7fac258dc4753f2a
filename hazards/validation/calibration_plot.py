"""A model's actual and predicted rates by age, calendar quarter, vintage and decile of risk."""

from collections.abc import Sequence
from typing import Protocol

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hazards.curves.plots import FEW_AT_RISK
from hazards.data.arguments import as_pandas
from hazards.data.quarters import quarter_number
from hazards.errors import InputError
from hazards.reporting.comparison import EQUATIONS
from hazards.reporting.plots.style import (
    axes_or_new,
    check_choice,
    line_style,
    new_figure,
    styled,
    whole_ticks,
)

_GROUPINGS = {
    "age": "Age ({period}s)",
    "quarter": "Calendar quarter",
    "vintage": "Year of origination",
    "decile": "Decile of predicted risk",
}
_COLUMNS = {"sample", "cause", "by", "group", "rows", "actual_rate", "predicted_rate"}


class Validated(Protocol):
    @property
    def calibration(self) -> pd.DataFrame: ...


def plot_calibration(
    validation: Validated | pd.DataFrame,
    *,
    cause: str | None = None,
    by: str = "decile",
    legend: bool = True,
    period: str = "quarter",
    ax: Axes | None = None,
) -> Axes:
    """Draw a cause's actual and predicted rates by decile of risk, age, quarter or vintage.

    Groups of fewer than 100 rows are not drawn.

    Parameters
    ----------
    validation : Validation or DataFrame
        What `validate` returns, or its `calibration`.
    cause : {"prepay", "default"}, optional
        By default, the first that was modelled.
    by : {"decile", "age", "quarter", "vintage"}
        The groups along the horizontal axis.
    legend : bool
        Whether to draw the legend.
    period : {"quarter", "month"}
        The unit of age, for the axes' labels.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the plot gets a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With rates in percent a period: points for the actual ones, and lines for the predicted.

    Examples
    --------
    >>> import hazards
    >>> from matplotlib.figure import Figure
    >>> panel = hazards.simulate(300).panel()
    >>> checked = hazards.validate(hazards.fit_mle(panel, prepay="poption"), panel)
    >>> axes = plot_calibration(checked, ax=Figure().subplots())
    >>> [line.get_label() for line in axes.lines]
    ['Actual, in sample', 'Predicted, in sample']
    """
    validation = as_pandas("validation", validation)
    rates = validation if isinstance(validation, pd.DataFrame) else None
    if rates is None:
        rates = getattr(validation, "calibration", pd.DataFrame())
    if not set(rates) >= _COLUMNS or not _causes_in(rates):
        raise InputError("There is no calibration to draw. Give what validate returns.")
    causes = _causes_in(rates)
    cause = causes[0] if cause is None else cause
    check_choice("cause", cause, causes)
    check_choice("grouping", by, rates["by"].unique())
    rates = rates[(rates["by"] == by) & (rates["cause"] == cause)]
    if rates.duplicated(["sample", "group"]).any():
        raise InputError("The calibration is of several models. Pick one model's rows.")

    ax = axes_or_new(ax)
    for position, (sample, rows) in enumerate(rates.groupby("sample")):
        rows = rows[rows["rows"] >= FEW_AT_RISK]
        if rows.empty:
            continue
        x = rows["group"].map(quarter_number) / 4 if by == "quarter" else rows["group"].astype(int)
        style, marker = line_style(position), "ox"[position]
        actual, predicted = 100 * rows["actual_rate"], 100 * rows["predicted_rate"]
        ax.plot(x, actual, marker, markersize=2.5, color=style["color"], label=f"Actual, {sample}")
        lone = "_" if len(rows) == 1 else ""
        ax.plot(x, predicted, **style, marker=lone, label=f"Predicted, {sample}")
    ax.set(xlabel=_GROUPINGS[by].format(period=period))
    ax.set(ylabel=f"{EQUATIONS[cause]} (% per {period})")
    ax.set_ylim(0, None, auto=None)
    whole_ticks(ax)
    if legend and ax.lines:
        ax.legend(fontsize="small")
    return ax


def calibration_figure(
    calibration: pd.DataFrame, heading: str, notes: Sequence[str], period: str = "quarter"
) -> Figure:
    """`plot_calibration` with a panel for each grouping and cause."""
    if (calibration["rows"] < FEW_AT_RISK).any():
        notes = [f"Groups of fewer than {FEW_AT_RISK} loan-{period}s are not drawn.", *notes]
    groupings = [by for by in _GROUPINGS if by in set(calibration["by"])]
    causes = _causes_in(calibration)
    with styled():
        figure = new_figure(f"Actual and predicted rates: {heading}", notes, 2 * len(groupings))
        grid = figure.subplots(len(groupings), len(causes), squeeze=False)
        for panels, by in zip(grid, groupings, strict=True):
            for axes, cause in zip(panels, causes, strict=True):
                plot_calibration(
                    calibration,
                    cause=cause,
                    by=by,
                    legend=axes is grid[-1, -1],
                    period=period,
                    ax=axes,
                )
                axes.set_ylabel(f"% per {period}" if axes is panels[0] else "")
        for axes, cause in zip(grid[0], causes, strict=True):
            axes.set_title(EQUATIONS[cause])
    return figure


def _causes_in(calibration: pd.DataFrame) -> list[str]:
    return [cause for cause in EQUATIONS if (calibration["cause"] == cause).any()]
