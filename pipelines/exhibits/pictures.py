"""Saving a figure among a stage's reports."""

import io
from pathlib import Path

from matplotlib.figure import Figure

from hazards.reporting.grid import one_line
from hazards.reporting.plots.style import styled
from pipelines.exhibits.files import list_figure, new_path

_METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "pdf": {"Creator": None, "Producer": None, "CreationDate": None},
}


def save_figure(figure: Figure, folder: Path, name: str) -> list[Path]:
    """Write `name.png` and `name.pdf`, and return their paths. Equal data give equal bytes.

    A figure saved among a stage's reports also appears in report.html, its title as alt text.
    """
    paths = []
    with styled():
        # Each drawing would move the axes a little, so lay them out once.
        if figure.get_constrained_layout():
            figure.draw_without_rendering()
            figure.set_layout_engine("none")
        for suffix, metadata in _METADATA.items():
            image = io.BytesIO()
            figure.savefig(image, format=suffix, metadata=metadata)
            paths.append(new_path(folder, name, suffix))
            paths[-1].write_bytes(image.getvalue())
    list_figure(one_line(figure.get_suptitle()) or name, folder, name)
    return paths
