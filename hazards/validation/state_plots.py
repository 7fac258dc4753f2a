"""Plots of payment states over time: roll rates, and each state's share of the book."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hazards.covariates.payment_states import LATE, STATE, STATES
from hazards.data.quarters import quarter_number
from hazards.errors import InputError
from hazards.projection.results.projected import Projected
from hazards.reporting.comparison import equation_label
from hazards.reporting.plots.style import (
    add_legend,
    axes_or_new,
    check_choice,
    line_style,
    name_lines,
    new_figure,
    styled,
)
from hazards.results.multistate import move_name
from hazards.validation.backtest import BacktestResult
from hazards.validation.rolling import RollingBacktest
from hazards.validation.scores import SAMPLES, Validation

_ALL_LATE = "late"
_FEWEST_ROWS = 20  # in a quarter, for its roll rates to be drawn
_MOST_MOVES = 15
_MOST_CASES = 6
_ACTUAL_STYLE: dict[str, Any] = {"color": "black", "linewidth": 1.8}
_PROJECTED = (1, 2, 3, 5, 6, 8)  # line styles that are neither black nor the back-test's


def plot_states(
    backtest: BacktestResult | RollingBacktest,
    projection: Projected | None = None,
    *,
    state: str = _ALL_LATE,
    ax: Axes | None = None,
) -> Axes:
    """Draw a payment state's share of the live loans, through a back-test and a projection.

    Parameters
    ----------
    backtest : BacktestResult or RollingBacktest
        What `backtest` returns for one multistate model, from one start or several.
    projection : Projected, optional
        What `project` returns for the active loans under a multistate model. Each of its first six
        cases gets a line.
    state : str
        A payment state, or `"late"` for the three late states together.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the plot gets a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With the percent of the live loans against calendar time.

    Examples
    --------
    Here each simulated loan has a one in ten chance of being a payment behind at a quarter's end.

    >>> import hazards
    >>> from matplotlib.figure import Figure
    >>> book = hazards.simulate(100)
    >>> market = {
    ...     "rate": book.rates.rename(columns={"area": "region"}),
    ...     "house_prices": book.house_prices.rename(columns={"area": "metro"}),
    ...     "variance": (0.005, 0.0018, 0),
    ... }
    >>> rows = book.panel().query("event == 0")
    >>> market["history"] = rows[["loan_id"]].assign(
    ...     month=pd.PeriodIndex(rows["quarter"], freq="Q").asfreq("M").astype(str),
    ...     delinquency=np.random.default_rng(0).binomial(1, 0.1, len(rows)),
    ... )
    >>> fit = hazards.fit_multistate(hazards.build_panel(book.loans, **market), formula="1")
    >>> result = hazards.backtest(fit, book.loans, **market, start="1986Q1", quarters=4)
    >>> plot_states(result, ax=Figure().subplots()).get_ylabel()
    'Late (% of the live loans)'
    """
    shares = getattr(backtest, "states", None)
    if not isinstance(shares, pd.DataFrame) or shares.empty:
        raise InputError("There are no states to draw. Give the back-test of a multistate model.")
    if "model" in shares and shares["model"].nunique() > 1:
        raise InputError("The back-test is of several multistate models. Back-test one alone.")
    if projection is not None and not (
        isinstance(projection, Projected) and has_shares(projection)
    ):
        raise InputError(
            "The projection has no payment states. Give what project returns for a multistate "
            'model, with book="active".'
        )
    check_choice("state", state, [_ALL_LATE, *_states_in(shares, projection)])
    ax = axes_or_new(ax)
    name_lines(ax, "", *_draw_shares(ax, shares, projection, state))
    ax.set(xlabel="Calendar year", ylabel=f"{equation_label(state)} (% of the live loans)")
    return ax


def has_shares(projection: Projected) -> bool:
    """Whether it follows the active loans through their payment states."""
    return projection.spec.loans == "active" and bool(_projected_states(projection))


def states_figure(
    shares: pd.DataFrame, projection: Projected | None, title: str, notes: Sequence[str]
) -> Figure:
    """`plot_states` with a panel for each state. `shares` are one model's back-test's `states`."""
    meaning = ["Shares are of the live loans whose state is known, at each quarter's end."]
    if projection is not None:
        meaning.append(
            "A back-test follows the loans at risk at its start. The projection follows all that "
            "are live when the data end, newer ones too, so the lines need not meet."
        )
        if len(projection.rows) > _MOST_CASES:
            meaning.append(f"Only the projection's first {_MOST_CASES} cases are drawn.")
    states = _states_in(shares, projection)
    with styled():
        figure, panels = _panels(title, [*meaning, *notes], len(states), across=2, height=2.0)
        for axes, state in zip(panels, states, strict=True):
            legend = _draw_shares(axes, shares, projection, state)
            axes.set_title(equation_label(state))
        for axes in panels[::2]:
            axes.set_ylabel("% of the live loans")
        add_legend(figure, "", *legend)
    return figure


def _projected_states(projection: Projected) -> list[str]:
    return [state for state in STATES if f"share_{state}" in projection.computed.quarters]


def _states_in(shares: pd.DataFrame, projection: Projected | None) -> list[str]:
    found = {*shares[STATE], *(_projected_states(projection) if projection else ())}
    return [state for state in STATES if state in found]


def _draw_shares(
    axes: Axes, shares: pd.DataFrame, projection: Projected | None, state: str
) -> tuple[list[str], list[Line2D]]:
    """Draw the lines, and return the legend's labels and handles."""
    chosen = LATE if state == _ALL_LATE else [state]
    legend = [("Actual", _ACTUAL_STYLE), ("Back-test", line_style(0))]
    for _, own in shares.groupby("start") if "start" in shares else [(None, shares)]:
        for (label, style), column in zip(legend, ("actual_share", "predicted_share"), strict=True):
            share = own[column] * own[STATE].isin(chosen)
            by_quarter = share.groupby(own["quarter"]).sum(min_count=1)
            years = (by_quarter.index.map(quarter_number) + 1) / 4
            axes.plot(years, 100 * by_quarter, label=label, **style)
    if projection is not None:
        quarters, states = projection.computed.quarters, _projected_states(projection)
        for case, position in zip(projection.rows.to_dict("records"), _PROJECTED, strict=False):
            own = quarters[quarters["case"] == case["case"]]
            live = own[[f"share_{name}" for name in states]].set_axis(states, axis="columns")
            share = live.filter(chosen).sum(axis=1) / live.sum(axis=1)
            label = projection.describe(case, projection.keys) or "Projection"
            legend.append((label, line_style(position)))
            years = (projection.computed.end + own["quarter"] + 1) / 4
            axes.plot(years, 100 * share, label=label, **line_style(position))
        axes.axvline((projection.computed.end + 1) / 4, color="0.5", linewidth=0.8)
    if state != STATES[0]:
        axes.set_ylim(0, None, auto=None)
    _year_ticks(axes)
    return [label for label, _ in legend], [Line2D([], [], **style) for _, style in legend]


def plot_roll_rates(validation: Validation, move: str, *, ax: Axes | None = None) -> Axes:
    """Draw a move's actual and predicted roll rate by calendar quarter.

    Parameters
    ----------
    validation : Validation
        What `validate` returns for a multistate model.
    move : str
        Such as `"late_30 to current"`. A quarter in which fewer than 20 loans begin in its first
        state is not drawn.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default the plot gets a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        With the percent that make the move against calendar time.

    Examples
    --------
    Of 100 late loans, 20 cure.

    >>> import hazards
    >>> from matplotlib.figure import Figure
    >>> rows = pd.DataFrame({"loan_id": range(100), "age": 1, "payment_state": "late_90"})
    >>> rows["quarter"] = pd.Period("2010Q1")
    >>> rows["event"] = [1] * 10 + [2] * 30 + [0] * 60
    >>> rows["next_payment_state"] = ["late_90"] * 80 + ["current"] * 20
    >>> checked = hazards.validate(hazards.fit_multistate(rows, formula="1"), rows)
    >>> axes = plot_roll_rates(checked, "late_90 to current", ax=Figure().subplots())
    >>> axes.lines[0].get_ydata().round(1)
    array([20.])
    """
    if not isinstance(validation, Validation) or validation.roll_rates_by_quarter.empty:
        raise InputError(
            "There are no roll rates to draw. Give what validate returns for a multistate model, "
            "on a panel with a column quarter."
        )
    by_move = _by_move(validation.roll_rates_by_quarter)
    check_choice("move", move, by_move)
    ax = axes_or_new(ax)
    _draw_rates(ax, by_move[move])
    ax.set(xlabel="Calendar year", ylabel=f"{equation_label(move)} (%)")
    name_lines(ax, "", *_rate_legend(by_move[move]))
    return ax


def roll_rate_figure(
    rates: pd.DataFrame, heading: str, notes: Sequence[str], period: str = "quarter"
) -> Figure | None:
    """`plot_roll_rates` with a panel for each of the commonest moves, if any can be drawn."""
    rates = rates[(rates["rows"] >= _FEWEST_ROWS) & (rates["origin"] != rates["destination"])]
    by_move = _by_move(rates)
    if not by_move:
        return None
    ranked = sorted(by_move, key=lambda move: -by_move[move]["transitions"].sum())
    ranked.sort(key=lambda move: not move.endswith(" to defaulted"))
    moves = [move for move in by_move if move in ranked[:_MOST_MOVES]]
    meaning = f"A quarter with fewer than {_FEWEST_ROWS} loan-{period}s in a state is not drawn."
    if len(moves) < len(by_move):
        meaning += f" Of {len(by_move)} moves, those to default and the commonest are drawn."
    with styled():
        title = f"Roll rates, actual and predicted: {heading}"
        figure, panels = _panels(title, [meaning, *notes], len(moves), across=3, height=1.6)
        for axes, move in zip(panels, moves, strict=True):
            _draw_rates(axes, by_move[move])
            axes.set_title(equation_label(move))
        for axes in panels[::3]:
            axes.set_ylabel(f"% per {period}")
        add_legend(figure, "", *_rate_legend(rates))
    return figure


def _by_move(rates: pd.DataFrame) -> dict[str, pd.DataFrame]:
    moves = rates.groupby(["origin", "destination"], sort=False)
    return {move_name(str(origin), str(destination)): own for (origin, destination), own in moves}


def _rate_styles(sample: str) -> dict[str, dict[str, Any]]:
    position = SAMPLES.index(sample)
    line = line_style(position)
    points = {"color": line["color"], "marker": "ox"[position], "markersize": 2.5, "linestyle": ""}
    return {"actual": points, "predicted": line | {"marker": "_", "markersize": 2}}


def _rate_legend(rates: pd.DataFrame) -> tuple[list[str], list[Line2D]]:
    styles = {
        f"{side.capitalize()}, {sample}": style
        for sample in rates["sample"].unique()
        for side, style in _rate_styles(sample).items()
    }
    return list(styles), [Line2D([], [], **style) for style in styles.values()]


def _draw_rates(axes: Axes, rates: pd.DataFrame) -> None:
    for sample, own in rates[rates["rows"] >= _FEWEST_ROWS].groupby("sample"):
        own = own.set_index(own["quarter"].map(quarter_number))
        own = own.reindex(np.arange(own.index.min(), own.index.max() + 1))  # a gap breaks the line
        for side, style in _rate_styles(str(sample)).items():
            axes.plot((own.index + 0.5) / 4, 100 * own[f"{side}_rate"], **style)
    axes.set_ylim(0, None, auto=None)
    _year_ticks(axes)


def _year_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True, steps=[1, 2, 5, 10]))
    axes.ticklabel_format(useOffset=False)


def _panels(
    title: str, notes: Sequence[str], count: int, across: int, height: float
) -> tuple[Figure, list[Axes]]:
    """A figure with so many panels, each `height` inches tall, on one axis of calendar time."""
    across = min(across, count)
    down = math.ceil(count / across)
    figure = new_figure(title, notes, 0.9 + down * height)
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for axes in panels[1:]:
        axes.sharex(panels[0])
    for axes in panels[-across:]:
        axes.set_xlabel("Calendar year")
    return figure, panels
