"""The validate stage: each model's predictions against what happened."""

from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import InputError, naming
from hazards.fitting.holdout import Holdout
from hazards.io.text import counted
from hazards.results.subdistribution import FINE_GRAY, why_not
from hazards.validation.roll_rates import roll_rate_table
from hazards.validation.scores import SAMPLES, score_fit
from hazards.validation.tables import POOLED, validation_table
from pipelines.exhibits.files import FIGURES, SIMULATED, TABLES, write_frame, write_table
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import Listing, StoredFile
from pipelines.running.parts import REPORTS, Part
from pipelines.running.plan import validated_models
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.panel import PanelSummary, stored_panel, structural_keys
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.study.models import AnyHazardModel

_FILES = {
    "scores": "validation.csv",
    "calibration": "calibration.csv",
    "stability": "validation_stability.csv",
}
_FILES_OF_STATES = ("by_state", "roll_rates", "roll_rates_by_quarter")


def build(build: Build) -> dict[str, Any]:
    study, estimate = build.study, build.upstream["estimate"]
    fine_gray = [name for name, m in study.hazard_models.items() if m.estimator == FINE_GRAY]
    names = validated_models(study) or list(study.hazard_models)
    names = [name for name in names if name not in fine_gray]
    unscored = [f"Model {name} is not validated. {why_not('validation')}" for name in fine_gray]
    if unscored and not names:
        raise InputError(unscored[0])
    build.notes += unscored
    if not names:
        raise InputError(
            "The study has no hazard model to validate. Add one, or use `hazards run`."
        )
    notes = [SIMULATED] if study.simulated else []
    period = PanelSummary.of(build.upstream["panel"]).period
    scored, model_notes = {}, []
    for name in build.inputs.console.track(names, len(names), "validate"):
        model, label = study.hazard_models[name], study.model_labels[name]
        inputs = build.inputs.only(keys=structural_keys(model), stages=["panel"])
        with naming(f"models.{name}"):
            scored[name] = build.make(
                f"model-{name}", _score, inputs, name, model, saved_fit(estimate, name)
            )
        build.make(f"figure-{name}", _draw, scored[name], name, label, notes, period)
        if model.where is not None:
            model_notes.append(f"{label}: only the rows where {model.where.strip()} are scored.")
        warnings = [f"{label}: {warning}" for warning in scored[name].summary["warnings"]]
        model_notes += warnings
        build.warnings += warnings
        for why, loans in scored[name].summary["left_out"].items():
            build.ledger[f"model {name}: {why}"] = loans
            model_notes.append(f"{label}: {loans:,} loans have unscored {period}s: each {why}.")
            fit_warned = why.startswith("lacks") and not why.endswith(f"({SAMPLES[1]})")
            if not fit_warned:
                build.warnings.append(model_notes[-1])
    labels = {name: study.model_labels[name] for name in names}
    weighted = [
        f"{labels[name]}: all but the loan-{period}s are weighted by {weights}."
        for name in names
        if (weights := getattr(study.hazard_models[name], "weights", None))
    ]
    build.make("reports", _report, scored, labels, [*notes, *model_notes, *weighted], period)
    return {"headline": counted(len(names), "model")}


def _score(
    inputs: Inputs, name: str, model: AnyHazardModel, saved: StoredFile, folder: Path
) -> dict[str, Any]:
    fit = load_fit(saved)
    holdout, weights = Holdout.of(fit.options), fit.options.get("weights")
    result = score_fit(fit, stored_panel(inputs, model), holdout, weights)
    write_parquet(result.scores, folder / "scores" / f"{name}.parquet")
    write_parquet(result.calibration, folder / "calibration" / f"{name}.parquet")
    assert result.stability is not None
    write_parquet(result.stability, folder / "stability" / f"{name}.parquet")
    for kind in _FILES_OF_STATES:
        if len(frame := getattr(result, kind)):
            write_parquet(frame, folder / kind / f"{name}.parquet")
    return {"left_out": result.left_out, "warnings": list(result.warnings)}


def _stored(scored: Listing, kind: str, name: str) -> pd.DataFrame:
    return read_parquet(scored.file(f"{kind}/{name}.parquet"))


def _draw(
    scored: Listing, name: str, label: str, notes: list[str], period: str, folder: Path
) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.validation.calibration_plot import calibration_figure
    from hazards.validation.state_plots import roll_rate_figure
    from pipelines.exhibits.pictures import save_figure

    figure = calibration_figure(_stored(scored, "calibration", name), label, notes, period)
    save_figure(figure, folder / FIGURES, f"validation_{name}")
    if rates := scored.find(f"roll_rates_by_quarter/{name}.parquet"):
        drawn = roll_rate_figure(read_parquet(rates), label, notes, period)
        if drawn is not None:
            save_figure(drawn, folder / FIGURES, f"roll_rates_{name}")


def _report(
    scored: dict[str, Part], labels: dict[str, str], notes: list[str], period: str, folder: Path
) -> None:
    for kind, file in _FILES.items():
        frames = {name: _stored(part, kind, name) for name, part in scored.items()}
        filled = {name: frame for name, frame in frames.items() if len(frame)}
        stacked = pd.concat(filled or frames, names=["model"])
        write_frame(stacked.reset_index("model"), folder / REPORTS / file)
    scores = [(labels[name], _stored(part, "scores", name)) for name, part in scored.items()]
    of_states = {kind: _of_states(scored, kind) for kind in _FILES_OF_STATES}
    pooled = [POOLED] if of_states["roll_rates"] else []
    write_table(validation_table(scores, [*pooled, *notes], period), folder / TABLES, "validation")
    for kind, frames in of_states.items():
        if frames:
            stacked = pd.concat(frames, names=["model"]).reset_index("model")
            write_frame(stacked, folder / REPORTS / f"validation_{kind}.csv")
        if frames and kind in ("by_state", "roll_rates"):
            headed = [(labels[name], frame) for name, frame in frames.items()]
            table = validation_table if kind == "by_state" else roll_rate_table
            write_table(table(headed, notes, period), folder / TABLES, f"validation_{kind}")


def _of_states(scored: dict[str, Part], kind: str) -> dict[str, pd.DataFrame]:
    """The frames of the models that have one of this kind."""
    files = {name: part.find(f"{kind}/{name}.parquet") for name, part in scored.items()}
    return {name: read_parquet(file) for name, file in files.items() if file}
