"""The table and figure of a back-test."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from hazards.quarters import quarter_number
from hazards.reporting.plots.style import add_legend, line_style, new_figure, styled
from hazards.reporting.table import Number, Row, Span, Table
from hazards.reporting.tables.regression import EQUATIONS

_SIDES = ("actual", "predicted")
_YEARS = (1, 2, 3, 5, 10, 15, 20)


def backtest_table(result: pd.DataFrame, title: str, notes: Sequence[str]) -> Table:
    """Cumulative shares after whole years and at the end, with the errors."""
    ends = sorted({*(4 * years for years in _YEARS if 4 * years < len(result)), len(result)})
    body: list[Row] = []
    for quarters in ends:
        row, cells = result.iloc[quarters - 1], list[Number]()
        for cause in ("prepay", "default"):
            actual, predicted = (row[f"{side}_{cause}_cumulative"] for side in _SIDES)
            cells += [Number(x, 2, percent=True) for x in (actual, predicted, predicted - actual)]
        body.append((f"{row['quarter']} ({quarters} quarters)", *cells))
    return Table(
        title,
        header=(
            ("", Span("Prepaid", 3), Span("Defaulted", 3)),
            ("By", *("Actual", "Predicted", "Error") * 2),
        ),
        body=tuple(body),
        notes=("The error is the predicted share less the actual one.", *notes),
    )


def backtest_figure(result: pd.DataFrame, title: str, notes: Sequence[str]) -> Figure:
    years = (np.array([quarter_number(label) for label in result["quarter"]]) + 0.5) / 4
    measures = {"hazard": "(% a quarter)", "cumulative": "so far (%)"}
    with styled():
        figure = new_figure(title, notes, 5.0)
        grid = figure.subplots(2, 2, sharex=True, squeeze=False)
        for axes_row, (measure, unit) in zip(grid, measures.items(), strict=True):
            for axes, cause in zip(axes_row, ("prepay", "default"), strict=True):
                for position, side in enumerate(_SIDES):
                    values = 100 * result[f"{side}_{cause}_{measure}"]
                    axes.plot(years, values, **line_style(position))
                axes.set(ylabel=f"{EQUATIONS[cause]} {unit}", ylim=(0, None))
                axes.locator_params(axis="x", integer=True, nbins=5)
                axes.ticklabel_format(axis="x", useOffset=False)
        for axes in grid[1]:
            axes.set_xlabel("Calendar year")
        add_legend(figure, "", ["Actual", "Predicted"])
    return figure
