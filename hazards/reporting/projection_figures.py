"""A projection's figures: its course over time, loss curves by case, and two models compared."""

import math
from collections.abc import Iterator

import pandas as pd
from matplotlib.figure import Figure

from hazards.errors import InputError
from hazards.reporting.plots.style import add_legend, drawable, line_style, new_figure, styled
from hazards.reporting.projection_tables import Projected

_MOST_LINES, _MOST_PANELS = 8, 12
_YEARS = "Years ahead"
_COURSE = {
    "cpr": ("CPR (% a year)", 100),
    "cdr": ("CDR (% a year)", 100),
    "cumulative_default": ("Cumulative default (% of loans)", 100),
    "cumulative_loss_per_million": ("Cumulative loss (PV per million)", 1),
}


def projection_figures(
    projected: Projected, other: Projected | None
) -> Iterator[tuple[str, Figure]]:
    """The figures, with the endings of their files' names."""
    if other is not None:
        if len(projected.cases) + len(other.cases) > _MOST_LINES:
            raise InputError(f"compare draws at most {_MOST_LINES} cases. Use fewer.")
        yield "prepay", _comparison(projected, other, "prepay", "prepayment")
        yield "default", _comparison(projected, other, "default", "default")
    if by := projected.spec.figures_by:
        for number, (_, cases) in enumerate(projected.cases.groupby(by, sort=False), 1):
            yield f"losses_{number}", _losses(projected, cases, by)
    if len(projected.cases) <= _MOST_LINES:
        yield "course", _course(projected)


def _curves(projected: Projected, cases: pd.DataFrame) -> Iterator[tuple[dict, pd.DataFrame]]:
    for case in cases.to_dict("records"):
        rows = projected.quarters[projected.quarters["case"] == case["case"]]
        yield case, rows.assign(years=rows["quarter"] / 4)


def _course(projected: Projected) -> Figure:
    curves = list(_curves(projected, projected.cases))
    shaded = len(curves) <= 2 and projected.cases["paths"].max() > 1
    band = "Bands run from the 5th to the 95th percentile of paths." if shaded else ""
    with styled():
        figure = new_figure(projected.title, [projected.source, band, *projected.notes], height=5.4)
        grid = figure.subplots(2, 2)
        for axes, (column, (label, unit)) in zip(grid.flat, _COURSE.items(), strict=True):
            for position, (_, rows) in enumerate(curves):
                style = line_style(position)
                axes.plot(rows["years"], unit * rows[column], **style)
                if shaded and f"{column}_p05" in rows:
                    low, high = unit * rows[f"{column}_p05"], unit * rows[f"{column}_p95"]
                    axes.fill_between(rows["years"], low, high, color=style["color"], alpha=0.15)
            axes.set(xlabel=_YEARS, ylabel=label, xlim=(0, None), ylim=(0, None))
        if projected.keys:
            add_legend(figure, "", [projected.describe(c, projected.keys) for c, _ in curves])
    return figure


def _losses(projected: Projected, cases: pd.DataFrame, by: str) -> Figure:
    """A line for each value of the last other key, and a panel for each combination of the rest."""
    *apart, lines = [key for key in projected.keys if key != by] or [by]
    panels = [rows for _, rows in cases.groupby(apart, sort=False)] if apart else [cases]
    if len(panels) > _MOST_PANELS:
        raise InputError(f"figures_by draws at most {_MOST_PANELS} panels a figure. Use fewer.")
    columns = min(len(panels), 3)
    height = math.ceil(len(panels) / columns)
    title = f"Present value of default losses: {projected.describe(cases.iloc[0], [by])}"
    with styled():
        figure = new_figure(title, [projected.source, *projected.notes], height=1.2 + 2 * height)
        grid = figure.subplots(height, columns, sharex=True, sharey=True, squeeze=False)
        for axes, panel in zip(grid.flat, panels, strict=False):
            for position, (_, rows) in enumerate(_curves(projected, panel)):
                axes.plot(rows["years"], rows["loss_per_million"], **line_style(position))
            names = (drawable(projected.describe(panel.iloc[0], [key]), 30) for key in apart)
            axes.set_title("\n".join(names))
        for axes in grid.flat[len(panels) :]:
            axes.set_visible(False)
        grid[0, 0].set(xlim=(0, None), ylim=(0, None))
        for axes in grid[-1]:
            axes.set_xlabel(_YEARS)
        for axes in grid[:, 0]:
            axes.set_ylabel("Per million, each quarter")
        values = [projected.shown(lines, value) for value in cases[lines].unique()]
        add_legend(figure, projected.label(lines), values)
    return figure


def _comparison(first: Projected, second: Projected, cause: str, noun: str) -> Figure:
    notes = [f"{one.title}. {one.source}" for one in (first, second)]
    with styled():
        figure = new_figure(f"Projected cumulative {noun}", [*notes, *first.notes], height=3.8)
        axes = figure.subplots()
        names: list[str] = []
        for one in (first, second):
            for case, rows in _curves(one, one.cases):
                shares = 100 * rows[f"cumulative_{cause}"]
                axes.plot(rows["years"], shares, **line_style(len(names)))
                names.append(", ".join(filter(None, [one.title, one.describe(case, one.keys)])))
        axes.set(xlabel=_YEARS, ylabel="% of loans", xlim=(0, None), ylim=(0, None))
        add_legend(figure, "", names)
    return figure
