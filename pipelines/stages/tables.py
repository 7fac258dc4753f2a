"""The tables stage: regression tables, the 1996 paper's appendix, and figures."""

from pathlib import Path
from typing import Any

from hazards.reporting.renderers.plain_text import as_text
from hazards.reporting.tables.appendix import appendix_tables
from hazards.reporting.tables.regression import regression_table
from pipelines.exhibits.files import write_table
from pipelines.exhibits.hypotheses import write_tests
from pipelines.exhibits.layouts import table_layouts
from pipelines.readers.truth import read_truth
from pipelines.running.build import Build
from pipelines.running.listing import StoredFile
from pipelines.running.store import Output
from pipelines.stored.cells import LTV_GROUP
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.parquet import read_parquet
from pipelines.stored.reports import FIGURES, SIMULATED, TABLES
from pipelines.stored.sample import SAMPLE_FILE
from pipelines.study.analysis import Table


def build(build: Build) -> dict[str, Any]:
    notes = [SIMULATED] if build.study.simulated else []
    cells, sample = build.upstream.get("cells"), build.upstream.get("sample")
    texts = [_keep_regression(build, *item, notes) for item in table_layouts(build.study).items()]
    if build.study.tests:
        build.make("tests", write_tests, build.inputs, notes)
    if sample:
        build.make("appendix", _write_appendix, sample.file(SAMPLE_FILE), notes)
    if cells:
        build.make("figures", _write_figures, cells, notes)
    files = [Path(name) for name in build.files]
    tables, figures = (len({f.stem for f in files if f.parent == at}) for at in (TABLES, FIGURES))
    return {"headline": f"{tables} tables and {figures} figures", "first_table": texts[0]}


def _keep_regression(build: Build, name: str, layout: Table, notes: list[str]) -> str:
    """Write one table unless nothing that it shows has changed, and return it as text."""
    study, estimate = build.study, build.upstream["estimate"]
    subject = " of prepayment and default" * (set(layout.models) <= set(study.hazard_models))
    title = layout.title or study.title or f"Estimates{subject}"
    shown = layout.model_copy(update={"title": title, "labels": study.labels | layout.labels})
    fits = [(study.model_labels[model], saved_fit(estimate, model)) for model in layout.models]
    return str(build.make(f"table-{name}", _write_regression, name, shown, fits, notes).summary)


def _write_regression(
    name: str, layout: Table, fits: list[tuple[str, StoredFile]], notes: list[str], folder: Path
) -> str:
    table = regression_table(
        [(label, load_fit(saved)) for label, saved in fits],
        title=layout.title or "",
        labels=layout.labels,
        digits=layout.digits,
        statistic=layout.statistic,
        notes=notes,
        truth=read_truth(layout.truth) if layout.truth else None,
    )
    write_table(table, folder / TABLES, name)
    return as_text(table)


def _write_appendix(sample: StoredFile, notes: list[str], folder: Path) -> None:
    for name, table in appendix_tables(read_parquet(sample), notes).items():
        write_table(table, folder / TABLES, name)


def _write_figures(cells: Output, notes: list[str], folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.reporting.plots.curves import hazard_figure, incidence_figure, survival_figure
    from pipelines.exhibits.pictures import save_figure

    hazards, survival, incidence = (
        read_parquet(cells.file(f"{name}_by_ltv.parquet"))
        for name in ("hazards", "survival", "incidence")
    )
    note = " ".join(notes)
    for name, figure in {
        "prepayment_rates_by_ltv": hazard_figure(hazards, LTV_GROUP, "prepay", note),
        "default_rates_by_ltv": hazard_figure(hazards, LTV_GROUP, "default", note),
        "survival_by_ltv": survival_figure(survival, LTV_GROUP, note),
        "incidence_by_ltv": incidence_figure(incidence, LTV_GROUP, note),
    }.items():
        save_figure(figure, folder / FIGURES, name)
