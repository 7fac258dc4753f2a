"""The line chart, and the table of one case, that the closed-form models share."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from hazards.reporting.grid import Number
from hazards.reporting.plots.style import line_style, new_figure, styled
from hazards.reporting.table import Table
from pipelines.commands.structural.command import Value, settings_text
from pipelines.exhibits.pictures import save_figure


@contextmanager
def chart(path: Path, title: str, note: str, x: str, y: str) -> Iterator[Axes]:
    """Axes to draw on, saved afterwards with a legend as `path`.png and .pdf."""
    with styled():
        figure = new_figure(title, [note], 4.2)
        axes = figure.subplots()
        axes.set(xlabel=x, ylabel=y)
        yield axes
        axes.legend()
        save_figure(figure, path.parent, path.name)


def draw(axes: Axes, x: ArrayLike, y: ArrayLike, label: str) -> None:
    axes.plot(x, y, label=label, **line_style(len(axes.lines)))


def case_table(
    title: str, parameters: Mapping[str, Value], results: Mapping[str, float], notes: Sequence[str]
) -> Table:
    return Table(
        title=title,
        header=(("Result", "Value"),),
        body=tuple((name, Number(value, 4)) for name, value in results.items()),
        notes=(f"Parameters: {settings_text(parameters, without=results)}.", *notes),
    )
