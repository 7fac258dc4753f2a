"""The look that all figures share, and saving them."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D

from hazards.reporting.table import code_point, one_line

# Okabe and Ito's colours, less the yellow. Seven colours and eight dashes make 56 distinct lines.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9"]
_DASHES = [
    (),
    (4, 1.5),
    (1, 1.2),
    (5, 1.2, 1, 1.2),
    (8, 2),
    (4, 1, 1, 1, 1, 1),
    (2, 2.5),
    (7, 1, 3, 1),
]
_FONT = "DejaVu Sans"  # comes with matplotlib, so it is the same on every machine
_SETTINGS = {
    "font.family": _FONT,
    "font.size": 9,
    "text.parse_math": False,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.9",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "legend.handlelength": 3,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
}
_WIDTH = 7.0  # inches, without the legend
_LEGEND_ROWS = 14
_LEGEND_LINE = 24  # characters, as is the next
_NOTE_LINE = 110


@contextmanager
def styled() -> Iterator[None]:
    """Our settings in place of the user's, for as long as a figure is drawn or saved."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def line_style(position: int) -> dict[str, Any]:
    """The colour and dashes of a figure's nth line. Either alone tells neighbours apart."""
    dashes = _DASHES[position % len(_DASHES)]
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "linestyle": (0, dashes) if dashes else "-",
    }


def new_figure(title: str, notes: Sequence[str], height: float) -> Figure:
    """An empty figure, `height` inches tall, with its notes at the foot. Call it when `styled`."""
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    figure.suptitle(drawable(title, _NOTE_LINE - 30), x=0.01, ha="left", fontsize=11)
    foot = "\n".join(drawable(note, _NOTE_LINE) for note in notes if note)
    if foot:
        figure.supxlabel(foot, x=0.01, ha="left", fontsize=8, color="0.25")
        figure.set_figheight(height + 0.14 * foot.count("\n"))
    return figure


def add_legend(figure: Figure, title: str, labels: Sequence[str]) -> None:
    """Name the lines of `line_style` on the right, widening the figure to make room."""
    if not labels:
        return
    legend = figure.legend(
        [Line2D([], [], **line_style(position)) for position in range(len(labels))],
        [drawable(label, _LEGEND_LINE) for label in labels],
        title=drawable(title, _LEGEND_LINE),
        loc="outside right center",
        ncols=math.ceil(len(labels) / _LEGEND_ROWS),
    )
    box = legend.get_window_extent()
    width, height = box.width / figure.dpi, box.height / figure.dpi
    figure.set_size_inches(_WIDTH + width, max(figure.get_figheight(), height + 1))


def drawable(text: str, width: int) -> str:
    """The text, wrapped, with code points for characters that would be drawn as empty boxes."""
    font = get_font(findfont(FontProperties(family=[_FONT])))
    shown = "".join(c if font.get_char_index(ord(c)) else code_point(c) for c in one_line(text))
    return textwrap.fill(shown, width, break_on_hyphens=False)
