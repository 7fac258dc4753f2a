"""The report stage: report.html, from whatever the other stages have found and drawn."""

import os
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from pipelines.output.exhibits import Exhibit, read_exhibits
from pipelines.output.findings import (
    Finding,
    cautions,
    coefficient_findings,
    incidence_findings,
    validation_findings,
)
from pipelines.output.page import Account, Page, Section, as_html
from pipelines.output.settings_text import paths_in, settings_text
from pipelines.running.build import Build
from pipelines.running.parts import REPORTS
from pipelines.running.provenance import versions
from pipelines.stages.cells import LTV_GROUP
from pipelines.stages.estimate import load_fit
from pipelines.stages.market import load_series
from pipelines.stages.parquet import read_parquet
from pipelines.stages.tables import FIGURES, SIMULATED, table_layouts
from pipelines.study.whole import Study

PAGE = "report.html"

# The sections in order, and the stages whose tables and figures each one shows. Any other stage
# gets a section under its own name, before the appendix.
_SECTIONS = {
    "House prices": ("index",),
    "Hazards and incidence": ("cells",),
    "Estimates": ("tables", "estimate"),
    "Baselines": (),
    "Validation": ("validate",),
    "Projections": ("project",),
    "Back-tests": ("backtest",),
}
_APPENDIX = "The sample"


def build(build: Build) -> dict[str, Any]:
    study, estimate = build.study, build.upstream["estimate"]
    notes = [SIMULATED] if study.simulated else []
    if index := build.upstream.get("index"):
        build.write("index", partial(_draw_index, build, notes), [index.digest, notes])
    drawn = _models_drawn(study)
    for name in build.console.track(drawn, len(drawn), "report"):
        inputs = [estimate.hash_of(f"{name}.json"), _heading(study, name), notes]
        build.write(f"baseline-{name}", partial(_draw_baseline, build, name, notes), inputs)
    sections = _sections(build)
    shown = [[output.key, output.digest] for output in build.upstream.values()]
    build.write("page", partial(_write_page, build, sections, notes), [shown, settings_text(study)])
    exhibits = [exhibit for section in sections for exhibit in section.exhibits]
    tables = sum(exhibit.table is not None for exhibit in exhibits)
    return {"headline": f"{PAGE}, with {tables} tables and {len(exhibits) - tables} figures"}


def _models_drawn(study: Study) -> list[str]:
    """Every model, except that each table's first SPE model stands for the other SPE models."""
    spe = [name for name, model in study.models.items() if model.estimator == "spe"]
    tables = table_layouts(study).values()
    firsts = {next((name for name in table.models if name in spe), None) for table in tables}
    return [name for name in study.hazard_models if name not in spe or name in firsts]


def _heading(study: Study, model: str) -> str:
    """The model's label, with its name if another model has the same label."""
    labels = study.model_labels
    shared = list(labels.values()).count(labels[model]) > 1
    return f"{labels[model]} [{model}]" if shared else labels[model]


def _draw_index(build: Build, notes: list[str], folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from pipelines.output.figure_style import save_figure
    from pipelines.output.index_figure import index_figure

    index, spec = build.upstream["index"], build.study.market.house_prices
    assert spec is not None
    series = load_series(index.folder, index.summary | {"alternatives": []})
    values = series.lagged(-spec.lag).to_frame()
    title = "Published house price index" if spec.path else "Repeat-sales house price index"
    if filled := int(values["filled"].sum()):
        notes = [f"{filled:,} of the {len(values):,} values are filled in.", *notes]
    if spec.fallback:
        notes = ["Fallback indexes are not drawn.", *notes]
    save_figure(index_figure(values, title, notes), folder / FIGURES, "house_price_index")


def _draw_baseline(build: Build, name: str, notes: list[str], folder: Path) -> None:
    from pipelines.output.baseline_figure import baseline_figure
    from pipelines.output.figure_style import save_figure

    fit = load_fit(build.upstream["estimate"].folder, name)
    if len(baselines := fit.baselines):
        notes = [*(f"Warning: {caution}" for caution in cautions(fit)), *notes]
        figure = baseline_figure(baselines, _heading(build.study, name), notes)
        save_figure(figure, folder / FIGURES, f"baseline_{name}")


def _sections(build: Build) -> list[Section]:
    headings = {stage: heading for heading, stages in _SECTIONS.items() for stage in stages}
    found: dict[str, list[Exhibit]] = {heading: [] for heading in _SECTIONS}
    for part in build.kept:
        heading = "House prices" if part.name == "index" else "Baselines"
        found[heading] += read_exhibits(build.parts.staging, part.files)
    appendix = []
    for stage, output in build.upstream.items():
        for exhibit in read_exhibits(output.folder, output.files):
            if stage == "tables" and exhibit.table and exhibit.table.number.startswith("A"):
                appendix.append(exhibit)
            elif stage == "tables" and exhibit.stem.endswith("_by_ltv") and not exhibit.table:
                found["Hazards and incidence"].append(exhibit)
            else:
                found.setdefault(headings.get(stage, stage.capitalize()), []).append(exhibit)
    found[_APPENDIX] = appendix
    return [Section(heading, exhibits) for heading, exhibits in found.items() if exhibits]


def _findings(build: Build) -> Iterator[Finding]:
    study, upstream = build.study, build.upstream
    if "cells" in upstream:
        yield Finding(f"The panel has {upstream['panel'].summary['headline']}.")
        incidence, hazards = (
            read_parquet(upstream["cells"].folder / f"{kind}_by_ltv.parquet")
            for kind in ("incidence", "hazards")
        )
        yield from incidence_findings(incidence, hazards, LTV_GROUP)

    tabled = [(model, table) for table in table_layouts(study).values() for model in table.models]
    preference = {"mle": 0, "spe": 2}
    lead, table = min(tabled, key=lambda pair: preference.get(study.models[pair[0]].estimator, 1))
    fit, heading = load_fit(upstream["estimate"].folder, lead), _heading(study, lead)
    yield from coefficient_findings(heading, fit, study.labels | table.labels)
    scores = f"scores/{lead}.parquet"
    if "validate" in upstream and scores in upstream["validate"].files:
        yield from validation_findings(heading, read_parquet(upstream["validate"].folder / scores))
    for output in upstream.values():
        yield from map(Finding, output.summary.get("findings", ()))


def _write_page(build: Build, sections: list[Section], notes: list[str], folder: Path) -> None:
    study, upstream = build.study, build.upstream
    parents = {path.parent for path in paths_in(study) if path.is_absolute()}
    folders = sorted((f"{parent}{os.sep}" for parent in parents if parent.name), reverse=True)

    def without_folders(text: str) -> str:
        for name in folders:
            text = text.replace(name, "")
        return text

    accounts = [
        Account(
            stage,
            output.summary["headline"],
            [without_folders(note) for note in output.notes],
            [without_folders(warning) for warning in output.warnings],
            {without_folders(reason): loans for reason, loans in output.ledger.items()},
        )
        for stage, output in upstream.items()
    ]
    page = Page(
        title=study.title or "Mortgage prepayment and default",
        notices=notes,
        findings=list(_findings(build)),
        accounts=accounts,
        sections=sections,
        settings=settings_text(study),
        seed=study.seed,
        inputs={name: sha for output in upstream.values() for name, sha in output.inputs.items()},
        versions=versions(),
    )
    (folder / REPORTS).mkdir()
    (folder / REPORTS / PAGE).write_text(as_html(page), encoding="utf-8", newline="\n")
