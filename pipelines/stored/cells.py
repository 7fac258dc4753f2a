"""The cells stage's hazards and curves."""

LTV_GROUP = "ltv_group"
UNWEIGHTED = "unweighted_cell_hazards.parquet"
"""In a study with weights, the cells for the SPE, which takes none."""
