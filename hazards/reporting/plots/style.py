"""The look that all figures share, and the steps that all plots repeat."""

import io
import math
import textwrap
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from statistics import NormalDist
from typing import Any

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hazards.errors import InputError, suggestion
from hazards.reporting.grid import code_point, one_line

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
# Each format's options. The metadata would differ between machines or days, and zlib's level 3
# takes half the time of its usual one for a twelfth more bytes.
FORMATS: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"Creator": None, "Producer": None, "CreationDate": None}},
}

Z_95 = NormalDist().inv_cdf(0.975)
DISTINCT_LINES = len(_COLOURS) * len(_DASHES)
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Properties with which text is drawn as written, whatever the user's settings."""

_WIDTH = 7.0  # inches, without the legend
_LEGEND_ROWS = 14
_LEGEND_LINE = 24  # characters, as is the next
_NOTE_LINE = 110


@contextmanager
def styled() -> Iterator[None]:
    """Our settings in place of the user's, for as long as a figure is drawn or saved."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def render(figure: Figure) -> list[bytes]:
    """The figure in each of the `FORMATS`. Equal data give equal bytes."""
    images = []
    with styled():
        # With a layout engine, each saving would draw twice and move the axes a little.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        for suffix, options in FORMATS.items():
            image = io.BytesIO()
            figure.savefig(image, format=suffix, **deepcopy(options))  # it adds to them
            images.append(image.getvalue())
    return images


def line_style(position: int) -> dict[str, Any]:
    """The colour and dashes of a figure's nth line. Either alone tells neighbours apart."""
    dashes = _DASHES[position % len(_DASHES)]
    return {
        "color": _COLOURS[position % len(_COLOURS)],
        "linestyle": (0, dashes) if dashes else "-",
    }


def axes_or_new(ax: Axes | None, height: float | None = None) -> Axes:
    """The axes given, or those of a new pyplot figure that is at least `height` inches tall."""
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a back end, which a study has no need of

    figure, axes = pyplot.subplots(layout="constrained")
    figure.set_figheight(max(figure.get_figheight(), height or 0))
    return axes


def check_choice(kind: str, chosen: str, known: Collection[str]) -> None:
    if chosen not in known:
        raise InputError(f"There is no {kind} {chosen!r} to draw. {suggestion(str(chosen), known)}")


def whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def age_axis(axes: Axes, period: str = "quarter") -> None:
    check_choice("period", period, ("quarter", "month"))
    axes.set_xlabel(f"Loan age ({period}s)")
    axes.set_xlim(0, None, auto=None)
    whole_ticks(axes)


def name_lines(
    axes: Axes, title: str, labels: Sequence[str], handles: Sequence[Line2D] = ()
) -> None:
    """A legend inside the axes, by default for the lines of `line_style`."""
    if labels:
        columns = math.ceil(len(labels) / _LEGEND_ROWS)
        legend = axes.legend(handles or _lines(labels), labels, title=title, ncols=columns)
        for text in (legend.get_title(), *legend.get_texts()):
            text.set(**LITERAL)


def _lines(labels: Sequence[str]) -> list[Line2D]:
    return [Line2D([], [], **line_style(position)) for position in range(len(labels))]


def new_figure(title: str, notes: Sequence[str], height: float) -> Figure:
    """An empty figure, `height` inches tall, with its notes at the foot. Call it when `styled`."""
    figure = Figure(figsize=(_WIDTH, height), layout="constrained")
    figure.suptitle(drawable(title, _NOTE_LINE - 30), x=0.01, ha="left", fontsize=11)
    foot = "\n".join(drawable(note, _NOTE_LINE) for note in notes if note)
    if foot:
        figure.supxlabel(foot, x=0.01, ha="left", fontsize=8, color="0.25")
        figure.set_figheight(height + 0.14 * foot.count("\n"))
    return figure


def add_legend(
    figure: Figure, title: str, labels: Sequence[str], handles: Sequence[Artist] = ()
) -> None:
    """As `name_lines`, but on the right of the figure, which is widened to make room."""
    if not labels:
        return
    legend = figure.legend(
        handles or _lines(labels),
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
