"""Where a stage puts what is published."""

from pathlib import Path

from pipelines.running.parts import REPORTS

TABLES, FIGURES = Path(REPORTS, "tables"), Path(REPORTS, "figures")
SIMULATED = "The loans and markets are simulated."
