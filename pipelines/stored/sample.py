"""The loans drawn for the SPE."""

SAMPLE_FILE = "sample.parquet"
