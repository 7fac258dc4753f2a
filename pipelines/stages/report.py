"""The report stage: report.html, from whatever the other stages have found and drawn."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pipelines.exhibits.findings import (
    Finding,
    cautions,
    coefficient_findings,
    incidence_findings,
    validation_findings,
)
from pipelines.exhibits.layouts import table_layouts
from pipelines.exhibits.listing import Exhibit, read_exhibits
from pipelines.exhibits.page import Account, Page, Section, as_html
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS, Part
from pipelines.running.provenance import versions
from pipelines.running.store import Output
from pipelines.stored.cells import LTV_GROUP
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.market import load_series
from pipelines.stored.parquet import read_parquet
from pipelines.stored.reports import FIGURES, SIMULATED
from pipelines.study.inputs import HousePrices
from pipelines.study.text import paths_in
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
    drawings: dict[str, list[Part]] = {"House prices": [], "Baselines": []}
    if index := build.upstream.get("index"):
        drawn = build.make("index", _draw_index, index, study.market.house_prices, notes)
        drawings["House prices"].append(drawn)
    models = _models_drawn(study)
    for name in build.inputs.console.track(models, len(models), "report"):
        arguments = saved_fit(estimate, name), name, _heading(study, name), notes
        drawings["Baselines"].append(build.make(f"baseline-{name}", _draw_baseline, *arguments))
    build.make("page", _write_page, build.inputs, drawings, build.input_hashes, notes)
    sections = _sections(build.inputs, drawings)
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


def _draw_index(index: Output, spec: HousePrices, notes: list[str], folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.reporting.plots.house_prices import index_figure
    from pipelines.exhibits.pictures import save_figure

    series = load_series(index, index.summary | {"alternatives": []})
    values = series.lagged(-spec.lag).to_frame()
    title = "Published house price index" if spec.path else "Repeat-sales house price index"
    if filled := int(values["filled"].sum()):
        notes = [f"{filled:,} of the {len(values):,} values are filled in.", *notes]
    if spec.fallback:
        notes = ["Fallback indexes are not drawn.", *notes]
    save_figure(index_figure(values, title, notes), folder / FIGURES, "house_price_index")


def _draw_baseline(
    saved: StoredFile, name: str, heading: str, notes: list[str], folder: Path
) -> None:
    from hazards.reporting.plots.baselines import baseline_figure
    from pipelines.exhibits.pictures import save_figure

    fit = load_fit(saved)
    if len(baselines := fit.baselines):
        notes = [*(f"Warning: {caution}" for caution in cautions(fit)), *notes]
        figure = baseline_figure(baselines, heading, notes)
        save_figure(figure, folder / FIGURES, f"baseline_{name}")


def _sections(inputs: Inputs, drawings: dict[str, list[Part]]) -> list[Section]:
    headings = {stage: heading for heading, stages in _SECTIONS.items() for stage in stages}
    found: dict[str, list[Exhibit]] = {heading: [] for heading in _SECTIONS}
    for heading, parts in drawings.items():
        found[heading] += [exhibit for part in parts for exhibit in read_exhibits(part)]
    appendix = []
    for stage, output in inputs.upstream.items():
        for exhibit in read_exhibits(output):
            if stage == "tables" and exhibit.table and exhibit.table.number.startswith("A"):
                appendix.append(exhibit)
            elif stage == "tables" and exhibit.stem.endswith("_by_ltv") and not exhibit.table:
                found["Hazards and incidence"].append(exhibit)
            else:
                found.setdefault(headings.get(stage, stage.capitalize()), []).append(exhibit)
    found[_APPENDIX] = appendix
    return [Section(heading, exhibits) for heading, exhibits in found.items() if exhibits]


def _findings(inputs: Inputs) -> Iterator[Finding]:
    study, upstream = inputs.study, inputs.upstream
    if "cells" in upstream:
        yield Finding(f"The panel has {upstream['panel'].summary['headline']}.")
        incidence, hazards = (
            read_parquet(upstream["cells"].file(f"{kind}_by_ltv.parquet"))
            for kind in ("incidence", "hazards")
        )
        yield from incidence_findings(incidence, hazards, LTV_GROUP)

    tabled = [(model, table) for table in table_layouts(study).values() for model in table.models]
    preference = {"mle": 0, "spe": 2}
    lead, table = min(tabled, key=lambda pair: preference.get(study.models[pair[0]].estimator, 1))
    fit, heading = load_fit(saved_fit(upstream["estimate"], lead)), _heading(study, lead)
    yield from coefficient_findings(heading, fit, study.labels | table.labels)
    scores = f"scores/{lead}.parquet"
    if "validate" in upstream and scores in upstream["validate"].files:
        yield from validation_findings(heading, read_parquet(upstream["validate"].file(scores)))
    for output in upstream.values():
        yield from map(Finding, output.summary.get("findings", ()))


def _write_page(
    inputs: Inputs,
    drawings: dict[str, list[Part]],
    hashes: dict[str, str],
    notes: list[str],
    folder: Path,
) -> None:
    study, upstream = inputs.study, inputs.upstream
    parents = {path.parent for path in paths_in(dict(inputs.settings)) if path.is_absolute()}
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
        findings=list(_findings(inputs)),
        accounts=accounts,
        sections=_sections(inputs, drawings),
        settings=study.as_text,
        seed=study.seed,
        inputs=hashes,
        versions=versions(),
    )
    (folder / REPORTS).mkdir()
    (folder / REPORTS / PAGE).write_text(as_html(page), encoding="utf-8", newline="\n")
