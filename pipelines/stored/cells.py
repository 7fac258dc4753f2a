"""The cells stage's hazards and curves."""

from pipelines.running.listing import StoredFile
from pipelines.running.store import Output

UNWEIGHTED = "unweighted_cell_hazards.parquet"
"""In a study with weights, the cells for the SPE, which takes none."""


def unweighted_cells(cells: Output) -> tuple[StoredFile, list[str]]:
    """The file of cell hazards that counts each loan once, and the cells' keys."""
    return cells.find(UNWEIGHTED) or cells.file("cell_hazards.parquet"), cells.summary["by"]
