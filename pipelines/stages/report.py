"""The report stage: report.html, from whatever the other stages have found and drawn."""

from typing import Any

from pipelines.exhibits.data import draw_index
from pipelines.exhibits.estimates import (
    baseline_models,
    distinct_heading,
    draw_baseline,
    draw_coefficients,
    regressions,
    unused_label_warnings,
)
from pipelines.exhibits.files import SIMULATED
from pipelines.exhibits.page import write_page
from pipelines.running.build import Build
from pipelines.stored.fits import saved_fit
from pipelines.stored.panel import PanelSummary


def build(build: Build) -> dict[str, Any]:
    study, estimate = build.study, build.upstream["estimate"]
    notes = [SIMULATED] if study.simulated else []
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
    build.warnings += unused_label_warnings(build.inputs)
    page = build.make("page", write_page, build.inputs, drawings, build.input_hashes, notes)
    return {"headline": page.summary}
