"""The further tables and figures that the payment-status and spread models get."""

from collections.abc import Mapping
from pathlib import Path

from hazards.spreads.tables import spread_tables
from hazards.status.tables import status_projection_table, status_tables
from pipelines.exhibits.files import write_table
from pipelines.running.listing import StoredFile
from pipelines.stored.fits import load_fit
from pipelines.stored.reports import FIGURES, TABLES


def write_model_exhibits(
    name: str,
    saved: StoredFile,
    label: str,
    labels: Mapping[str, str],
    notes: list[str],
    folder: Path,
) -> None:
    fit, tables = load_fit(saved), {}
    if fit.estimator == "ordered_logit":
        tables = status_tables(fit, label, labels, notes)
    elif fit.estimator == "spread":
        tables = spread_tables(fit, label, labels, notes)
    elif "status_projection" in fit.details:
        table = status_projection_table(fit, label, notes)
        write_table(table, folder / TABLES, f"status_projection_{name}")
    for subject, table in tables.items():
        write_table(table, folder / TABLES, f"{name}_{subject}")
    if fit.estimator == "spread":
        # Imported here, since matplotlib is slow to load.
        from hazards.spreads.plots import spread_figures
        from pipelines.exhibits.pictures import save_figure

        for subject, figure in spread_figures(fit, label, notes).items():
            save_figure(figure, folder / FIGURES, f"{name}_{subject}")
