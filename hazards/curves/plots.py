"""Hazards, survival and cumulative incidence against loan age, one line per group.

In each frame, the columns that stand before `age` name the groups.
"""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from hazards.data.arguments import as_pandas
from hazards.errors import InputError
from hazards.reporting.comparison import EQUATIONS
from hazards.reporting.plots.style import (
    DISTINCT_LINES,
    add_legend,
    age_axis,
    axes_or_new,
    check_choice,
    line_style,
    name_lines,
    new_figure,
    styled,
)

FEW_AT_RISK = 100

_EXITS = {"prepay": "prepaid", "default": "defaulted"}
_KEY_NAMES = {"ltv_group": "LTV group"}

Cause = Literal["prepay", "default"]
Exit = Literal["any", "prepay", "default"]

_SURVIVAL_PANELS: dict[Exit, str] = {
    "any": "Either exit",
    "prepay": "Prepayment alone",
    "default": "Default alone",
}


def plot_hazards(
    hazards: pd.DataFrame,
    *,
    cause: Cause = "prepay",
    legend: bool = True,
    period: str = "quarter",
    ax: Axes | None = None,
) -> Axes:
    """Draw an exit's empirical hazard, in percent a period, against age.

    An age with fewer than 100 loans at risk is a hollow point off the line, and does not set the
    scale. Above the scale it is a triangle.

    Parameters
    ----------
    hazards : DataFrame
        The result of `cell_hazards`. Each of its groups gets a line.
    cause : {"prepay", "default"}
        The exit.
    legend : bool
        Whether to name the groups.
    period : {"quarter", "month"}
        The unit of age.
    ax : Axes, optional
        Where to draw. By default the plot gets a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from hazards import cell_hazards
    >>> panel = pd.DataFrame({"loan_id": range(4), "age": 1, "event": [0, 1, 2, 2]})
    >>> plot_hazards(cell_hazards(panel), cause="default", ax=Figure().subplots()).get_ylabel()
    'Default rate (% per quarter)'
    """
    check_choice("cause", cause, EQUATIONS)
    hazards, column = as_pandas("hazards", hazards), f"{cause}_hazard"
    groups = _groups(hazards, ["at_risk", column], "cell_hazards")
    firm_rates = hazards.loc[hazards["at_risk"] >= FEW_AT_RISK, column]
    top = 108 * _first_positive(firm_rates.max(), hazards[column].max(), 0.01)

    ax = axes_or_new(ax)
    for position, cells in enumerate(groups):
        rates, few = 100 * cells[column], cells["at_risk"] < FEW_AT_RISK
        _draw_line(ax, rates.mask(few), position)
        _draw_hollow(ax, rates[few], position, top)
    ax.set(ylim=(0, top), ylabel=f"{EQUATIONS[cause]} rate (% per {period})")
    age_axis(ax, period)
    if legend:
        name_lines(ax, *_names(hazards))
    return ax


def plot_incidence(
    incidence: pd.DataFrame,
    *,
    cause: Cause = "prepay",
    legend: bool = True,
    period: str = "quarter",
    ax: Axes | None = None,
) -> Axes:
    """Draw an exit's cumulative incidence, in percent of loans, against age.

    Parameters
    ----------
    incidence : DataFrame
        The result of `incidence`. Each of its groups gets a line. If it was made with `bands=True`,
        the 95% bands are shaded.
    cause : {"prepay", "default"}
        The exit.
    legend : bool
        Whether to name the groups.
    period : {"quarter", "month"}
        The unit of age.
    ax : Axes, optional
        Where to draw. By default the plot gets a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from hazards import incidence
    >>> panel = pd.DataFrame({"loan_id": range(4), "age": 1, "event": [0, 1, 2, 2]})
    >>> ax = plot_incidence(incidence(panel), cause="default", ax=Figure().subplots())
    >>> ax.lines[0].get_ydata().tolist()
    [0.0, 50.0]
    """
    check_choice("cause", cause, EQUATIONS)
    incidence, column = as_pandas("incidence", incidence), _EXITS[cause]
    groups = _groups(incidence, [column, "surviving"], "incidence")

    ax = axes_or_new(ax)
    for position, curve in enumerate(groups):
        ax.step(*_steps(curve[column], start=0), where="post", **line_style(position))
        if {f"{column}_lower", f"{column}_upper"} <= set(curve):
            _draw_band(ax, curve[f"{column}_lower"], curve[f"{column}_upper"], position, start=0)
    ax.set_ylabel(f"{column.capitalize()} so far (% of loans)")
    ax.set_ylim(0, None, auto=None)
    age_axis(ax, period)
    if legend:
        name_lines(ax, *_names(incidence))
    return ax


def plot_survival(
    survival: pd.DataFrame,
    *,
    cause: Exit = "any",
    bands: bool = True,
    legend: bool = True,
    period: str = "quarter",
    ax: Axes | None = None,
) -> Axes:
    """Draw Kaplan-Meier survival, in percent, against age.

    Parameters
    ----------
    survival : DataFrame
        The result of `survival`. Each of its groups gets a line.
    cause : {"any", "prepay", "default"}
        The exit. The curve of one cause treats the other as censoring.
    bands, legend : bool
        Whether to shade the pointwise 95% bands, and to name the groups.
    period : {"quarter", "month"}
        The unit of age.
    ax : Axes, optional
        Where to draw. By default the plot gets a new figure.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> from hazards import survival
    >>> panel = pd.DataFrame({"loan_id": range(4), "age": 1, "event": [0, 1, 2, 2]})
    >>> plot_survival(survival(panel), ax=Figure().subplots()).get_ylabel()
    'Survival (%)'
    """
    check_choice("cause", cause, _SURVIVAL_PANELS)
    curves = as_pandas("survival", survival)
    _require(curves, ["cause", "survival", "lower", "upper"], "survival")
    if not (curves["cause"] == cause).any():
        raise InputError(f"No row has the cause {cause}. Give all that survival returns.")
    curves = curves[curves["cause"] == cause].drop(columns="cause")
    groups = _groups(curves)

    ax = axes_or_new(ax)
    for position, curve in enumerate(groups):
        ax.step(*_steps(curve["survival"], start=1), where="post", **line_style(position))
        if bands:
            _draw_band(ax, curve["lower"], curve["upper"], position, start=1)
    lowest, highest = ax.get_ylim()
    ax.set_ylim(max(lowest, 0), min(highest, 101), auto=None)
    ax.set_ylabel("Survival (%)")
    age_axis(ax, period)
    if legend:
        name_lines(ax, *_names(curves))
    return ax


def hazard_figure(
    hazards: pd.DataFrame, cause: Cause, notes: Sequence[str] = (), period: str = "quarter"
) -> Figure:
    """`plot_hazards` over the loans at risk: Deng, Quigley and Van Order (1996), figs 1-2."""
    caveat = ""
    if (hazards["at_risk"] < FEW_AT_RISK).any():
        caveat = (
            f"Hollow points are ages with fewer than {FEW_AT_RISK} loans at risk. "
            "Any above the scale are triangles."
        )
    with styled():
        title = f"Conditional {EQUATIONS[cause].lower()} rates"
        figure = new_figure(title, [caveat, *notes], height=5)
        rates, at_risk = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        plot_hazards(hazards, cause=cause, legend=False, period=period, ax=rates).set_xlabel("")
        for position, cells in enumerate(_groups(hazards)):
            _draw_line(at_risk, cells["at_risk"], position)
        at_risk.set(yscale="log", ylabel="Loans at risk\n(log scale)")
        at_risk.set_ylim(0.8 * 10 ** np.floor(np.log10(hazards["at_risk"].min())), None)
        at_risk.yaxis.set_major_formatter("{x:,.10g}")
        at_risk.yaxis.set_minor_locator(NullLocator())
        age_axis(at_risk, period)
        figure.align_ylabels()
        add_legend(figure, *_names(hazards))
    return figure


def survival_figure(
    curves: pd.DataFrame,
    notes: Sequence[str] = (),
    period: str = "quarter",
    title: str | None = None,
) -> Figure:
    """The result of `survival_curves`, a panel per cause."""
    caveat = (
        "Bands are pointwise 95% intervals, and each panel has its own scale. A curve for one "
        "cause alone treats the other as censoring: it is not the share of loans that remain."
    )
    with styled():
        figure = new_figure(title or "Kaplan-Meier survival", [caveat, *notes], height=3.8)
        panels = figure.subplots(1, len(_SURVIVAL_PANELS), sharex=True)
        for axes, cause in zip(panels, _SURVIVAL_PANELS, strict=True):
            plot_survival(curves, cause=cause, legend=False, period=period, ax=axes)
            axes.set(title=_SURVIVAL_PANELS[cause], ylabel="")
        panels[0].set_ylabel("Survival (%)")
        add_legend(figure, *_names(curves.drop(columns="cause")))
    return figure


def incidence_figure(
    incidence: pd.DataFrame,
    notes: Sequence[str] = (),
    period: str = "quarter",
    title: str | None = None,
) -> Figure:
    """`plot_incidence` for both causes, side by side."""
    with styled():
        bands = "Bands are pointwise 95% intervals. " * ("prepaid_lower" in incidence)
        notes = [f"{bands}Each panel has its own scale.", *notes]
        figure = new_figure(title or "Cumulative prepayment and default", notes, height=3.8)
        prepaid, defaulted = figure.subplots(1, 2, sharex=True)
        plot_incidence(incidence, cause="prepay", legend=False, period=period, ax=prepaid)
        plot_incidence(incidence, cause="default", legend=False, period=period, ax=defaulted)
        add_legend(figure, *_names(incidence))
    return figure


def _keys(frame: pd.DataFrame) -> list[str]:
    return list(frame.columns[: frame.columns.get_loc("age")])


def _require(frame: pd.DataFrame, needed: Sequence[str], source: str) -> None:
    for column in ("age", *needed):
        if not isinstance(frame, pd.DataFrame) or column not in frame:
            raise InputError(f"There is no column {column} to draw. Give what {source} returns.")


def _groups(
    frame: pd.DataFrame, needed: Sequence[str] = (), source: str = ""
) -> list[pd.DataFrame]:
    """Each group's rows, indexed by age. The function `source` gives the `needed` columns."""
    _require(frame, needed, source)
    if frame.empty:
        raise InputError("There are no loans at risk to draw. Group by a column that has values.")
    keys = _keys(frame)
    if frame.duplicated([*keys, "age"]).any():
        raise InputError("A group has two rows for one age. Put all grouping columns before age.")
    groups = [frame]
    if keys:
        groups = [rows for _, rows in frame.groupby(keys, observed=True, sort=False, dropna=False)]
    if len(groups) > DISTINCT_LINES:
        raise InputError(
            f"There are {len(groups):,} groups, and a plot tells {DISTINCT_LINES} lines apart. "
            "Group by fewer columns, or pick some groups' rows."
        )
    return [rows.astype({"age": int}).set_index("age").sort_index() for rows in groups]


def _names(frame: pd.DataFrame) -> tuple[str, list[str]]:
    """A legend's title, and its labels in the order of `_groups`."""
    keys = _keys(frame)
    values = frame[keys].drop_duplicates().itertuples(index=False) if keys else ()
    title = ", ".join(_KEY_NAMES.get(key, str(key)) for key in keys)
    return title, [", ".join(map(str, group)) for group in values]


def _first_positive(*values: float) -> float:
    return next(value for value in values if value > 0)


def _draw_line(axes: Axes, by_age: pd.Series, position: int) -> None:
    """The line breaks at an age with no value, and a dot shows a value that has no neighbour."""
    values = by_age.reindex(range(by_age.index.min(), by_age.index.max() + 1))
    alone = values.notna() & values.shift(1).isna() & values.shift(-1).isna()
    axes.plot(values.index, values, marker=".", markevery=alone.tolist(), **line_style(position))


def _draw_band(axes: Axes, lower: pd.Series, upper: pd.Series, position: int, start: float) -> None:
    (ages, low), (_, high) = _steps(lower, start), _steps(upper, start)
    colour = line_style(position)["color"]
    axes.fill_between(ages, low, high, step="post", color=colour, alpha=0.15, linewidth=0)


def _draw_hollow(axes: Axes, rates: pd.Series, position: int, top: float) -> None:
    for marker, points in (("o", rates[rates <= top]), ("^", rates[rates > top])):
        if len(points):
            axes.scatter(
                points.index,
                points.clip(upper=top),
                s=14,
                marker=marker,
                facecolors="none",
                edgecolors=line_style(position)["color"],
                linewidths=0.7,
                clip_on=False,
            )


def _steps(shares: pd.Series, start: float) -> tuple[list[int], list[float]]:
    """Ages and percentages, from the start of the first period at risk."""
    ages = shares.index.tolist()
    return [ages[0] - 1, *ages], [100 * start, *(100 * shares)]
