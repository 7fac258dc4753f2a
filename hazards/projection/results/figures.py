"""A projection's figures: its course over time, loss curves by case, and two models compared."""

import math
from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hazards.errors import InputError
from hazards.projection.results.projected import Projected
from hazards.reporting.plots.style import (
    DISTINCT_LINES,
    add_legend,
    axes_or_new,
    check_choice,
    drawable,
    line_style,
    name_lines,
    new_figure,
    styled,
)

_MOST_LINES, _MOST_PANELS = 8, 12
_YEARS = "Years ahead"
_COURSE = ("cpr", "cdr", "cumulative_default", "cumulative_loss_per_million")
_MEASURES = {
    "cpr": ("CPR (% a year)", 100),
    "cdr": ("CDR (% a year)", 100),
    "cumulative_prepay": ("Cumulative prepayment (% of loans)", 100),
    "cumulative_default": ("Cumulative default (% of loans)", 100),
    "cumulative_loss_per_million": ("Cumulative loss (PV per million)", 1),
}
_MARKET = {
    "market_rate": ("Mortgage rate (%)", 100),
    "house_prices": ("House prices (start = 100)", 100),
}


def plot_projection(
    result: Projected, ax: Axes | None = None, *, measure: str = "cumulative_default"
) -> Axes:
    """Draw a line for each of a projection's cases over the years ahead.

    With one or two cases, a cumulative measure has bands from the 5th to the 95th percentile of
    paths.

    Parameters
    ----------
    result : ProjectionResult
        What `project` returned.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on, by default new ones.
    measure : str
        "cumulative_default" or "cumulative_prepay" (percent of loans), "cpr" or "cdr" (percent a
        year), or "cumulative_loss_per_million" (present value).

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> import hazards
    >>> simulated = hazards.simulate(500, seed=1)
    >>> result = hazards.project(
    ...     hazards.fit_mle(simulated.panel(), prepay="poption", default="pneq"),
    ...     simulated.loans,
    ...     rate=hazards.MarketSeries(simulated.rates, by="region"),
    ...     house_prices=hazards.MarketSeries(simulated.house_prices, by="metro"),
    ...     variance=(0, 0.0025, 0),
    ...     book="active",
    ...     quarters=20,
    ...     severity=0.3,
    ...     discount_rate=0.05,
    ...     draws=0,
    ...     paths=20,
    ...     cases={"house_price_growth": [0.04, -0.04]},
    ... )
    >>> axes = hazards.plot_projection(result, Figure().subplots())
    >>> [round(float(line.get_ydata()[-1]), 1) for line in axes.lines]  # percent defaulted
    [1.0, 1.2]
    """
    if not isinstance(result, Projected):
        raise InputError("plot_projection draws the result of hazards.project. Give one.")
    check_choice("measure", measure, _MEASURES)
    if len(result.rows) > DISTINCT_LINES:
        raise InputError(f"At most {DISTINCT_LINES} cases can be told apart. Project fewer.")
    axes = axes_or_new(ax)
    _draw_measure(axes, result, measure)
    name_lines(axes, "", _case_names(result))
    return axes


def projection_figures(
    projected: Projected, other: Projected | None
) -> Iterator[tuple[str, Figure]]:
    """The figures, with the endings of their files' names."""
    if other is not None:
        if len(projected.rows) + len(other.rows) > _MOST_LINES:
            raise InputError(f"compare draws at most {_MOST_LINES} cases. Use fewer.")
        yield "prepay", _comparison(projected, other, "prepay", "prepayment")
        yield "default", _comparison(projected, other, "default", "default")
    if by := projected.spec.figures_by:
        for number, (_, cases) in enumerate(projected.rows.groupby(by, sort=False), 1):
            yield f"losses_{number}", _losses(projected, cases, by)
    if len(projected.rows) <= _MOST_LINES:
        yield "course", _course(projected)
    for ending, case, rows in projected.fans():
        yield ending, _fan(projected, case, rows)


def _curves(projected: Projected, cases: pd.DataFrame) -> Iterator[tuple[dict, pd.DataFrame]]:
    quarters = projected.computed.quarters
    for case in cases.to_dict("records"):
        rows = quarters[quarters["case"] == case["case"]]
        yield case, rows.assign(years=rows["quarter"] / 4)


def _course(projected: Projected) -> Figure:
    band = "Bands run from the 5th to the 95th percentile of paths." if _shaded(projected) else ""
    with styled():
        figure = new_figure(projected.title, [projected.source, band, *projected.notes], height=5.4)
        for axes, measure in zip(figure.subplots(2, 2).flat, _COURSE, strict=True):
            _draw_measure(axes, projected, measure)
        add_legend(figure, "", _case_names(projected))
    return figure


def _draw_measure(axes: Axes, projected: Projected, measure: str) -> None:
    """A line for each case."""
    label, unit = _MEASURES[measure]
    for position, (_, rows) in enumerate(_curves(projected, projected.rows)):
        style = line_style(position)
        axes.plot(rows["years"], unit * rows[measure], **style)
        if _shaded(projected) and f"{measure}_p05" in rows:
            low, high = unit * rows[f"{measure}_p05"], unit * rows[f"{measure}_p95"]
            axes.fill_between(rows["years"], low, high, color=style["color"], alpha=0.15)
    axes.set(xlabel=_YEARS, ylabel=label)
    axes.set_xlim(0, None, auto=None)
    axes.set_ylim(0, None, auto=None)


def _fan(projected: Projected, case: str, percentiles: pd.DataFrame) -> Figure:
    """The market's paths and the losses that follow, as bands about their medians."""
    title = f"{projected.title}: the spread of paths" + (f", {case}" if case else "")
    meaning = (
        "Bands show the market's uncertainty alone. House prices and rates are those of the book "
        "as a whole, before any area's own deviation."
    )
    notes = [projected.fan_source(percentiles), meaning, *projected.notes]
    color = line_style(0)["color"]
    with styled():
        figure = new_figure(title, notes, height=5.4)
        by_measure = percentiles.groupby("measure", sort=False)
        for axes, (measure, rows) in zip(figure.subplots(2, 2).flat, by_measure, strict=True):
            label, unit = (_MEASURES | _MARKET)[str(measure)]
            years, values = rows["quarter"] / 4, unit * rows.filter(regex=r"^p\d\d$")
            (median,) = axes.plot(years, values["p50"], color=color)
            bands = [
                axes.fill_between(years, values[low], values[high], color=color, alpha=alpha, lw=0)
                for low, high, alpha in (("p25", "p75", 0.3), ("p05", "p95", 0.15))
            ]
            axes.set(xlabel=_YEARS, ylabel=label, xlim=(0, None))
            if measure in _MEASURES:
                axes.set_ylim(0, None)
        names = ["Median", "25th to 75th percentile", "5th to 95th percentile"]
        add_legend(figure, "", names, [median, *bands])
    return figure


def _shaded(projected: Projected) -> bool:
    return len(projected.rows) <= 2 and projected.rows["paths"].max() > 1


def _case_names(projected: Projected) -> list[str]:
    """There are none if there is but one case."""
    cases = projected.rows.to_dict("records") if projected.keys else []
    return [projected.describe(case, projected.keys) for case in cases]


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
            for case, rows in _curves(one, one.rows):
                shares = 100 * rows[f"cumulative_{cause}"]
                axes.plot(rows["years"], shares, **line_style(len(names)))
                names.append(", ".join(filter(None, [one.title, one.describe(case, one.keys)])))
        axes.set(xlabel=_YEARS, ylabel="% of loans", xlim=(0, None), ylim=(0, None))
        add_legend(figure, "", names)
    return figure
