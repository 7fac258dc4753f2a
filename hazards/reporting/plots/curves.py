"""Figures of hazards, survival and cumulative incidence against loan age, one line per group."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from hazards.curves.counts import add_counts, with_hazards
from hazards.errors import InputError, suggestion
from hazards.reporting.plots.style import add_legend, line_style, new_figure, styled
from pipelines.exhibits.findings import weighting_of

FEW_AT_RISK = 100

_CAUSES = {"prepay": "prepayment", "default": "default"}
_SURVIVAL_PANELS = {"any": "Either exit", "prepay": "Prepayment alone", "default": "Default alone"}
_INCIDENCE_PANELS = {"prepaid": "Prepaid", "defaulted": "Defaulted"}
_KEY_NAMES = {"ltv_group": "LTV group"}

Keys = str | Sequence[str]


def hazard_figure(
    hazards: pd.DataFrame, by: Keys, cause: Literal["prepay", "default"], note: str = ""
) -> Figure:
    """Conditional rates and loans at risk, after Deng, Quigley and Van Order (1996), figs 1-2.

    `hazards` holds cell counts, which are pooled over any keys but `by`. An age with fewer than
    FEW_AT_RISK loans is a hollow point off the line, and does not set the scale.
    """
    if cause not in _CAUSES:
        raise InputError(f"There is no cause {cause!r} to draw. {suggestion(cause, _CAUSES)}")
    keys = _keys(by)
    cells = with_hazards(add_counts([hazards], keys))
    cells = cells.assign(rate=100 * cells[f"{cause}_hazard"], few=cells["at_risk"] < FEW_AT_RISK)
    groups = _groups(cells, keys)
    top = 1.08 * _first_positive(cells.loc[~cells["few"], "rate"].max(), cells["rate"].max(), 1)

    caveat = ""
    if cells["few"].any():
        caveat = f"Hollow points are ages with fewer than {FEW_AT_RISK} loans at risk."
    if (cells["rate"] > top).any():
        caveat += " Triangles mark those above the scale."
    with styled():
        notes = [caveat, weighting_of(hazards), note]
        figure = new_figure(f"Conditional {_CAUSES[cause]} rates", notes, height=5)
        rates, at_risk = figure.subplots(2, sharex=True, height_ratios=[3, 1])
        for position, (_, group) in enumerate(groups):
            _draw_rates(rates, at_risk, group, position, top)
        rates.set(ylim=(0, top), ylabel=f"{_CAUSES[cause].capitalize()} rate (% per quarter)")
        at_risk.set(yscale="log", ylabel="Loans at risk\n(log scale)")
        at_risk.set_ylim(0.8 * 10 ** np.floor(np.log10(cells["at_risk"].min())), None)
        at_risk.yaxis.set_major_formatter("{x:,.10g}")
        at_risk.yaxis.set_minor_locator(NullLocator())
        _age_axis(at_risk)
        figure.align_ylabels()
        _name_groups(figure, keys, groups)
    return figure


def survival_figure(curves: pd.DataFrame, by: Keys, note: str = "") -> Figure:
    """The result of `survival_curves`, a panel per cause. `by` names all of its keys."""
    keys = _keys(by)
    groups = _groups(curves, keys, once=["cause", "age"])
    caveat = (
        "Bands are pointwise 95% intervals, and each panel has its own scale. A curve for one "
        "cause alone treats the other as censoring: it is not the share of loans that remain."
    )
    if weighting := weighting_of(curves):
        caveat += f" {weighting} Bands leave out the error of sampling the book."
    with styled():
        figure = new_figure("Kaplan-Meier survival", [caveat, note], height=3.8)
        panels = figure.subplots(1, len(_SURVIVAL_PANELS), sharex=True)
        for axes, (cause, title) in zip(panels, _SURVIVAL_PANELS.items(), strict=True):
            for position, (_, group) in enumerate(groups):
                curve = group[group["cause"] == cause]
                style = line_style(position)
                axes.step(*_steps(curve, "survival", start=1), where="post", **style)
                (ages, lower), (_, upper) = (
                    _steps(curve, end, start=1) for end in ("lower", "upper")
                )
                axes.fill_between(
                    ages, lower, upper, step="post", color=style["color"], alpha=0.15, linewidth=0
                )
            lowest, highest = axes.get_ylim()
            axes.set(title=title, ylim=(max(lowest, 0), min(highest, 101)))
            _age_axis(axes)
        panels[0].set_ylabel("Survival (%)")
        _name_groups(figure, keys, groups)
    return figure


def incidence_figure(incidence: pd.DataFrame, by: Keys, note: str = "") -> Figure:
    """The result of `cumulative_incidence`, a panel per exit. `by` names all of its keys."""
    keys = _keys(by)
    groups = _groups(incidence, keys)
    with styled():
        notes = ["Each panel has its own scale.", weighting_of(incidence), note]
        figure = new_figure("Cumulative prepayment and default", notes, height=3.8)
        panels = figure.subplots(1, len(_INCIDENCE_PANELS), sharex=True)
        for axes, (column, title) in zip(panels, _INCIDENCE_PANELS.items(), strict=True):
            for position, (_, group) in enumerate(groups):
                axes.step(*_steps(group, column, start=0), where="post", **line_style(position))
            axes.set(ylabel=f"{title} so far (% of loans)", ylim=(0, None))
            _age_axis(axes)
        _name_groups(figure, keys, groups)
    return figure


def _keys(by: Keys) -> list[str]:
    return [by] if isinstance(by, str) else list(by)


def _groups(
    frame: pd.DataFrame, keys: list[str], once: Sequence[str] = ("age",)
) -> list[tuple[str, pd.DataFrame]]:
    """Each group's label and its rows by age. A group has one row per value of `once`."""
    for key in keys:
        if key not in frame:
            raise InputError(f"There is no column {key} to draw lines by. {suggestion(key, frame)}")
    if frame.empty:
        raise InputError("There are no loans at risk to draw. Group by a column that has values.")
    if frame.duplicated([*keys, *once]).any():
        raise InputError("The curves have more keys than the figure. Draw them by all their keys.")
    frame = frame.sort_values("age", kind="stable")
    if not keys:
        return [("", frame)]
    return [(", ".join(map(str, key)), rows) for key, rows in frame.groupby(keys, observed=True)]


def _name_groups(figure: Figure, keys: list[str], groups: list[tuple[str, pd.DataFrame]]) -> None:
    if keys:
        title = ", ".join(_KEY_NAMES.get(key, key) for key in keys)
        add_legend(figure, title, [label for label, _ in groups])


def _first_positive(*values: float) -> float:
    return next(value for value in values if value > 0)


def _draw_rates(rates: Axes, at_risk: Axes, cells: pd.DataFrame, position: int, top: float) -> None:
    style = line_style(position)
    # Lines break at an age with no row, and a dot shows a value that has no neighbour to join.
    ages = cells.set_index("age").reindex(range(cells["age"].min(), cells["age"].max() + 1))
    firm = ages["rate"].where(ages["at_risk"] >= FEW_AT_RISK)
    for axes, values in ((rates, firm), (at_risk, ages["at_risk"])):
        alone = values.notna() & values.shift(1).isna() & values.shift(-1).isna()
        axes.plot(ages.index, values, marker=".", markevery=alone.tolist(), **style)

    few = cells[cells["few"]]
    for marker, points in (("o", few[few["rate"] <= top]), ("^", few[few["rate"] > top])):
        if len(points):
            rates.scatter(
                points["age"],
                points["rate"].clip(upper=top),
                s=14,
                marker=marker,
                facecolors="none",
                edgecolors=style["color"],
                linewidths=0.7,
                clip_on=False,
            )


def _steps(curve: pd.DataFrame, column: str, start: float) -> tuple[list[int], list[float]]:
    """Ages and percentages, from the start of the first quarter at risk."""
    ages = curve["age"].tolist()
    return [ages[0] - 1, *ages], [100 * start, *(100 * curve[column])]


def _age_axis(axes: Axes) -> None:
    axes.set(xlabel="Loan age (quarters)", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
