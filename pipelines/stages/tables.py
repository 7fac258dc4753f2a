"""The tables stage: regression tables, the 1996 paper's appendix, and figures."""

from pathlib import Path
from typing import Any

from pipelines.output.appendix import appendix_tables
from pipelines.output.files import write_table
from pipelines.output.plain_text import as_text
from pipelines.output.regression import regression_table
from pipelines.running.build import Build
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.running.store import Output
from pipelines.stages.cells import LTV_GROUP
from pipelines.stages.estimate import load_fit, saved_fit
from pipelines.stages.hypotheses import write_tests
from pipelines.stages.parquet import read_parquet
from pipelines.stages.sample import SAMPLE_FILE
from pipelines.stages.truth import read_truth
from pipelines.study.analysis import Table
from pipelines.study.whole import Study

TABLES, FIGURES = Path(REPORTS, "tables"), Path(REPORTS, "figures")
SIMULATED = "The loans and markets are simulated."
_MODELS_PER_TABLE = 4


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


def table_layouts(study: Study) -> dict[str, Table]:
    """The study's tables or, if it sets none, its hazard models a few to a table, then others."""
    if study.tables:
        return study.tables
    hazards = list(study.hazard_models)
    sets = [hazards[k : k + _MODELS_PER_TABLE] for k in range(0, len(hazards), _MODELS_PER_TABLE)]
    sets += [[name] for name in study.models if name not in hazards]
    return {
        "estimates" + (f"_{number + 1}" if number else ""): Table(models=tuple(models))
        for number, models in enumerate(sets)
    }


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
    from pipelines.output.figure_style import save_figure
    from pipelines.output.figures import hazard_figure, incidence_figure, survival_figure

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
