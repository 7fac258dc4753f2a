"""Saving a figure among a stage's reports."""

from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from hazards.reporting.grid import one_line
from hazards.reporting.plots.style import FORMATS, render
from pipelines.exhibits.files import list_figure, new_path
from pipelines.running.background import write_later


def save_figure(figure: Figure, folder: Path, name: str) -> list[Path]:
    """Write `name.png` and `name.pdf`, and return their paths. Equal data give equal bytes.

    A figure saved among a stage's reports also appears in report.html, its title as alt text.
    """
    paths = [new_path(folder, name, suffix) for suffix in FORMATS]
    write_later(paths, partial(render, figure))
    list_figure(one_line(figure.get_suptitle()) or name, folder, name)
    return paths
