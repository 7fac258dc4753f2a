"""The validate stage: each model's predictions against what happened."""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import InputError
from hazards.validation.scores import SAMPLES, validate
from pipelines.output.files import write_frame, write_table
from pipelines.output.validation import validation_table
from pipelines.running.build import Build
from pipelines.running.parts import REPORTS
from pipelines.running.plan import validated_models
from pipelines.stages.estimate import holdout_of, load_fit, naming
from pipelines.stages.parquet import read_parquet, write_parquet
from pipelines.stages.stored_panel import stored_panel
from pipelines.stages.tables import FIGURES, SIMULATED, TABLES


def build(build: Build) -> dict[str, Any]:
    study, estimate = build.study, build.upstream["estimate"]
    names = validated_models(study) or list(study.hazard_models)
    if not names:
        raise InputError(
            "The study has no hazard model to validate. Add one, or use `hazards run`."
        )
    notes = [SIMULATED] if study.simulated else []
    scored, unscored = {}, []
    for name in build.console.track(names, len(names), "validate"):
        label = study.model_labels[name]
        inputs = [
            estimate.hash_of(f"{name}.json"),
            build.upstream["panel"].digest,
            build.settings["models"][name],
            study.seed,
        ]
        with naming(f"models.{name}"):
            left_out = build.write(f"model-{name}", partial(_score, build, name), inputs)
        scored[name] = [build.kept[-1].digest, label, inputs]
        build.write(f"figure-{name}", partial(_draw, build, name, notes), [scored[name], notes])
        for why, loans in left_out.items():
            build.ledger[f"model {name}: {why}"] = loans
            unscored.append(f"{label}: {loans:,} loans have unscored quarters: each {why}.")
            if not why.startswith("lacks") or why.endswith(
                f"({SAMPLES[1]})"
            ):  # else the fit warned
                build.warnings.append(unscored[-1])
    build.write("reports", partial(_report, build, names, [*notes, *unscored]), [scored, notes])
    return {"headline": f"{len(names)} models"}


def _score(build: Build, name: str, folder: Path) -> dict[str, int]:
    model, fit = build.study.hazard_models[name], load_fit(build.upstream["estimate"].folder, name)
    holdout, weights = holdout_of(model, build.study.seed), getattr(model, "weights", None)
    result = validate(fit, stored_panel(build), holdout, weights)
    if result.scores.empty:
        raise InputError(
            f"No loan can be scored: each {' or '.join(result.left_out)}. Supply that covariate."
        )
    write_parquet(result.scores, folder / "scores" / f"{name}.parquet")
    write_parquet(result.calibration, folder / "calibration" / f"{name}.parquet")
    return result.left_out


def _stored(build: Build, kind: str, name: str) -> pd.DataFrame:
    return read_parquet(build.parts.staging / kind / f"{name}.parquet")


def _draw(build: Build, name: str, notes: list[str], folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from pipelines.output.calibration_figure import calibration_figure
    from pipelines.output.figure_style import save_figure

    label = build.study.model_labels[name]
    figure = calibration_figure(_stored(build, "calibration", name), label, notes)
    save_figure(figure, folder / FIGURES, f"validation_{name}")


def _report(build: Build, names: list[str], notes: list[str], folder: Path) -> None:
    for kind, file in (("scores", "validation.csv"), ("calibration", "calibration.csv")):
        frames = pd.concat({name: _stored(build, kind, name) for name in names}, names=["model"])
        write_frame(frames.reset_index("model"), folder / REPORTS / file)
    labels, models = build.study.model_labels, build.study.hazard_models
    for name in names:
        if weights := getattr(models[name], "weights", None):
            notes = [
                *notes,
                f"{labels[name]}: all but the loan-quarters are weighted by {weights}.",
            ]
    scores = [(labels[name], _stored(build, "scores", name)) for name in names]
    write_table(validation_table(scores, notes), folder / TABLES, "validation")
