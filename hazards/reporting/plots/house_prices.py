"""The figure of house price indexes, one line per area."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from hazards.reporting.plots.style import add_legend, line_style, new_figure, styled, whole_ticks

MOST_NAMED = 7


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
