"""The describe stage: summary statistics, correlations, and curves by group with their tests."""

from typing import Any

from hazards.errors import InputError, naming
from hazards.io.text import counted
from pipelines.exhibits.describing import write_curves, write_summary
from pipelines.exhibits.files import SIMULATED
from pipelines.running.build import Build
from pipelines.stored.fits import saved_fit
from pipelines.stored.panel import structural_keys
from pipelines.study.analysis import Curves, Summary


def build(build: Build) -> dict[str, Any]:
    study = build.study
    if not study.summaries and not study.curves:
        raise InputError(
            "The describe stage needs a [summaries.NAME] or [curves.NAME] section. Add one."
        )
    for name, summary in study.summaries.items():
        model = study.hazard_models[summary.model] if summary.model else None
        inputs = build.inputs.only(keys=structural_keys(model) if model else [], stages=["panel"])
        saved = saved_fit(build.upstream["estimate"], summary.model) if summary.model else None
        settled, notes = _settled(build, summary)
        with naming(f"summaries.{name}"):
            arguments = inputs, name, settled, model, saved, notes
            part = build.make(f"summary-{name}", write_summary, *arguments)
        build.warnings += [f"summaries.{name}: {warning}" for warning in part.summary]
    for name, curves in study.curves.items():
        inputs = build.inputs.only(stages=["panel"])
        with naming(f"curves.{name}"):
            part = build.make(
                f"curves-{name}", write_curves, inputs, name, *_settled(build, curves)
            )
        build.warnings += [f"curves.{name}: {warning}" for warning in part.summary]
    summaries, sets = (
        counted(len(study.summaries), "summary table"),
        counted(len(study.curves), "set"),
    )
    return {"headline": f"{summaries} and {sets} of curves"}


def _settled(build: Build, section: Summary | Curves) -> tuple[Summary | Curves, list[str]]:
    """The section with the study's labels and, unless it says otherwise, the book's weights."""
    study, weights = build.study, section.weights or None
    notes = [SIMULATED] if study.simulated else []
    if section.weights is None and not getattr(section, "model", None):
        weights = study.weighting.of_book
        if study.weighting.statement and not weights:
            notes.append(study.weighting.statement)
    filled = {"weights": weights, "labels": study.labels | section.labels}
    return section.model_copy(update=filled), notes
