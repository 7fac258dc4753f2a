"""The loans drawn for the SPE."""

import pandas as pd

from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet

SAMPLE_FILE = "sample.parquet"


def load_sample(sample: Output) -> tuple[pd.DataFrame, dict[str, int]]:
    """The loans drawn, and the others counted by reason."""
    return read_parquet(sample.file(SAMPLE_FILE)), sample.summary["left_out"]
