"""The report stage: report.html, from whatever the other stages have found and drawn."""

from pathlib import Path
from typing import Any

import pandas as pd

from hazards.projection.results.projected import Computed, Disclosures, Projected
from pipelines.exhibits.data import draw_index
from pipelines.exhibits.estimates import (
    baseline_models,
    distinct_heading,
    draw_baseline,
    draw_coefficients,
    regressions,
    unused_label_warnings,
)
from pipelines.exhibits.files import FIGURES, SIMULATED
from pipelines.exhibits.page import write_page, write_quarter_end_page
from pipelines.exhibits.quarter_end import write_model
from pipelines.running.build import Build
from pipelines.running.listing import StoredFile
from pipelines.running.parts import Part
from pipelines.stored.fits import saved_fit
from pipelines.stored.loans import data_end
from pipelines.stored.panel import PanelSummary
from pipelines.stored.parquet import read_parquet
from pipelines.study.projections import Projection


def build(build: Build) -> dict[str, Any]:
    study = build.study
    notes = [SIMULATED] if study.simulated else []
    if not study.models:
        return _build_quarter_end(build, notes)
    estimate = build.upstream["estimate"]
    main = regressions(build.inputs)[0]
    drawings = {"coefficients": [build.make("coefficients", draw_coefficients, main, notes)]}
    if index := build.upstream.get("index"):
        spec = study.market.house_prices
        drawings["index"] = [build.make("index", draw_index, index, spec, notes)]
    drawings["baselines"] = []
    models = baseline_models(study)
    for name in build.inputs.console.track(models, len(models), "report"):
        period = PanelSummary.of(build.upstream["panel"]).period
        arguments = saved_fit(estimate, name), name, distinct_heading(study, name), notes, period
        drawings["baselines"].append(build.make(f"baseline-{name}", draw_baseline, *arguments))
    drawings["states"] = _make_state_figures(build, notes)
    build.warnings += unused_label_warnings(build.inputs)
    page = build.make("page", write_page, build.inputs, drawings, build.input_hashes, notes)
    return {"headline": page.summary}


def _build_quarter_end(build: Build, notes: list[str]) -> dict[str, Any]:
    study, models = build.study, []
    for name, spec in study.projections.items():
        files = study.saved_models.get(name), study.validation_files.get(name, [])
        arguments = name, spec.model, *files, study.labels
        models.append(build.make(f"model-{name}", write_model, *arguments))
    page = build.make(
        "page", write_quarter_end_page, build.inputs, models, build.input_hashes, notes
    )
    return dict(page.summary)


def _make_state_figures(build: Build, notes: list[str]) -> list[Part]:
    """One for each back-test and projection of the active loans that share a multistate model."""
    study, parts = build.study, []
    for name, spec in study.projections.items():
        model = study.models.get(spec.model)
        if spec.loans != "active" or model is None or model.estimator != "multistate":
            continue
        project, end = build.upstream["project"], data_end(build.upstream["loans"])
        frames = [project.file(f"{kind}/{name}.parquet") for kind in ("cases", "quarters")]
        for test in (test for test, own in study.backtests.items() if spec.model in own.models):
            shares = build.upstream["backtest"].file(f"states/{test}.parquet")
            title = f"Payment states: back-test {test}, then {spec.title or name}"
            said = [f"Model: {study.model_labels[spec.model]}.", *notes]
            stem = f"states_{test}_then_{name}"
            arguments = shares, spec, frames, end, study.labels, title, said, stem
            parts.append(build.make(stem, _draw_states, *arguments))
    return parts


def _draw_states(
    backtest: StoredFile,
    spec: Projection,
    frames: list[StoredFile],
    end: int,
    labels: dict[str, str],
    title: str,
    notes: list[str],
    stem: str,
    folder: Path,
) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.validation.state_plots import states_figure
    from pipelines.exhibits.pictures import save_figure

    shares, (cases, quarters), none = (
        read_parquet(backtest),
        map(read_parquet, frames),
        pd.DataFrame(),
    )
    if "model" in shares:
        shares = shares[shares["model"] == spec.model]
    computed = Computed(cases, quarters, Disclosures(), none, none, none, end)
    projected = Projected(
        spec=spec, computed=computed, title=title, model=spec.model, labels=labels
    )
    save_figure(states_figure(shares, projected, title, notes), folder / FIGURES, stem)
