"""What the SPE is fitted on: the hazards of its cells, and its sample of loans."""

import pandas as pd

from pipelines.running.listing import StoredFile
from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet

UNWEIGHTED = "unweighted_cell_hazards.parquet"
"""In a study with weights, the cells for the SPE, which takes none."""

SAMPLE_FILE = "sample.parquet"


def unweighted_cells(cells: Output) -> tuple[StoredFile, list[str]]:
    """The file of cell hazards that counts each loan once, and the cells' keys."""
    return cells.find(UNWEIGHTED) or cells.file("cell_hazards.parquet"), cells.summary["by"]


def load_sample(sample: Output) -> tuple[pd.DataFrame, dict[str, int]]:
    """The loans drawn, and the others counted by reason."""
    return read_parquet(sample.file(SAMPLE_FILE)), sample.summary["left_out"]
