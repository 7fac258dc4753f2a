"""The tables stage: regression tables, effects, tests, the 1996 paper's appendix, and curves."""

from pathlib import Path
from typing import Any

from hazards.io.text import counted
from pipelines.exhibits.data import draw_curves, write_appendix
from pipelines.exhibits.effects import make_effect_plots, make_marginal_effects
from pipelines.exhibits.estimates import (
    distinct_heading,
    label_warnings,
    regressions,
    write_regression,
)
from pipelines.exhibits.files import FIGURES, SIMULATED, TABLES
from pipelines.exhibits.models import write_proportionality, write_tests
from pipelines.running.build import Build
from pipelines.stored.cells import SAMPLE_FILE
from pipelines.stored.fits import saved_fit


def build(build: Build) -> dict[str, Any]:
    notes = [SIMULATED] if build.study.simulated else []
    written = [
        build.make(f"table-{regression.name}", write_regression, regression, notes)
        for regression in regressions(build.inputs)
    ]
    build.warnings += label_warnings(build.inputs)
    make_marginal_effects(build, notes)
    make_effect_plots(build, notes)
    tested = [
        (distinct_heading(build.study, name), saved_fit(build.upstream["estimate"], name))
        for name, model in build.study.hazard_models.items()
        if getattr(model, "proportional_hazards", False)
    ]
    if tested:
        build.make("proportionality", write_proportionality, tested, build.study.labels, notes)
    if build.study.tests:
        build.make("tests", write_tests, build.inputs, notes)
    if sample := build.upstream.get("sample"):
        left_out = sample.summary["left_out"]
        build.make("appendix", write_appendix, sample.file(SAMPLE_FILE), left_out, notes)
    if cells := build.upstream.get("cells"):
        build.make("figures", draw_curves, cells, notes)

    files = [Path(name) for name in build.files]
    tables = {file.stem for file in files if file.parent == TABLES}
    figures = {file.stem for file in files if file.parent == FIGURES}
    headline = f"{counted(len(tables), 'table')} and {counted(len(figures), 'figure')}"
    return {"headline": headline, "first_table": written[0].summary}
