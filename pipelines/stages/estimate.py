"""The estimate stage: each model is fitted and saved apart from the others."""

import json
import re
from collections import defaultdict
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import pandas as pd

from hazards.errors import naming
from hazards.estimators.spe.sampling import NOT_DRAWN, ZERO_CELL
from hazards.fitting.holdout import HELD_OUT, Holdout
from hazards.fitting.results import Fit
from pipelines.exhibits.files import write_frame
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.stages.matches import losses_by_model
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.panel import check_terms, stored_panel, structural_keys
from pipelines.study.models import AnyHazardModel, Model, Spe
from pipelines.study.structural import structural_terms

# Loans that a model leaves out by design. They are in the ledger, and need no warning.
_BY_DESIGN = (HELD_OUT, NOT_DRAWN, ZERO_CELL)
_SAME_OPENING = 40  # characters, by which warnings count as one kind


def build(build: Build) -> dict[str, Any]:
    study, models = build.study, build.study.models
    for name, hazard_model in study.hazard_models.items():
        with naming(f"models.{name}"):
            check_terms(hazard_model, build.upstream["panel"])
    saved = {}
    for name in build.inputs.console.track(models, len(models), "estimate"):
        model = models[name]
        with naming(f"models.{name}"):
            part = build.make(f"model-{name}", _save, _needed(build.inputs, model), name, model)
            saved[name] = saved_fit(part, name)
            if name not in study.hazard_models:
                wording = replace(build.inputs.only(), settings=study.exhibit_wording)
                build.make(f"exhibits-{name}", _exhibit, wording, name, model, saved[name])

    fits = {name: load_fit(file) for name, file in saved.items()}
    for name, fit in fits.items():
        build.ledger.update({f"model {name}: {why}": n for why, n in fit.left_out.items()})
    build.warnings += _warnings(fits) + (losses_by_model(build) if study.hazard_models else [])
    build.make("estimates", _write_estimates, saved)
    return {"headline": f"{len(fits)} models", "models": list(fits)}


def holdout_of(model: AnyHazardModel, seed: int) -> Holdout | None:
    return None if model.holdout is None else Holdout(model.holdout, seed)


def _needed(inputs: Inputs, model: Model) -> Inputs:
    """What a model's fit reads besides its own section."""
    if not isinstance(model, AnyHazardModel):
        stages = ("loans", "market") if model.estimator == "spread" else ("transitions",)
        return inputs.only(keys=["seed", "groups"], stages=stages)
    keys = ["seed", *structural_keys(model)]
    if isinstance(model, Spe):
        return inputs.only(keys=[*keys, "cells", "sample"], stages=["panel", "cells", "sample"])
    return inputs.only(keys=keys, stages=["panel"])


def _save(inputs: Inputs, name: str, model: Model, folder: Path) -> None:
    if isinstance(model, AnyHazardModel):
        fit = _fit_hazards(inputs, model)
    else:
        fit = _estimator(model).fit(inputs, model)
    saved = json.dumps(fit.to_dict(), allow_nan=False)
    (folder / f"{name}.json").write_text(saved, encoding="utf-8")


def _exhibit(wording: Inputs, name: str, model: Model, saved: StoredFile, folder: Path) -> None:
    _estimator(model).exhibit(wording, name, load_fit(saved), folder)


def _estimator(model: Model) -> ModuleType:
    return import_module(f"pipelines.stages.models.{model.estimator}")


def _fit_hazards(inputs: Inputs, model: AnyHazardModel) -> Fit:
    stored = inputs.upstream["panel"].summary["columns"]
    derived = [term for term in structural_terms(model) if term not in stored]
    if derived and isinstance(model, Spe) and (model.cells, model.choose_cells) == (None, None):
        # The stored sample lacks these terms, so the same loans are drawn again from the panel.
        cells = inputs.study.cells
        model = model.model_copy(update={"cells": cells.by if cells else ()})
    estimator = _estimator(model)
    if holdout := holdout_of(model, inputs.study.seed):
        training, loans, note = holdout.split(stored_panel(inputs, model))
        fit = estimator.fit(inputs, model, training)
        held = {HELD_OUT: loans} if loans else {}
        fit = replace(fit, left_out={**held, **fit.left_out}, notes=(note, *fit.notes))
    else:
        fit = estimator.fit(inputs, model, stored_panel(inputs, model))
    if derived:
        changed = inputs.study.structural.model_dump(exclude_defaults=True)
        but = "".join(f", {key} = {value}" for key, value in changed.items())
        note = f"Structural covariates ({', '.join(derived)}): the lattice's base case{but}."
        fit = replace(fit, notes=(*fit.notes, note))
    return fit


def _warnings(fits: dict[str, Fit]) -> list[str]:
    """Each kind of warning once, with the first model's figures, and the others that give it."""
    givers = defaultdict(list)
    for name, fit in fits.items():
        for warning in fit.warnings:
            kind = re.sub(r"[\d.,]", "", warning)[:_SAME_OPENING]
            givers[kind].append((name, f"Model {name}: {warning}"))
        for why, loans in fit.left_out.items():
            if not why.startswith(_BY_DESIGN):
                givers[why].append((name, f"Model {name} leaves out {loans:,} loans: each {why}."))
    return [
        found[0][1]
        + (f" Likewise {', '.join(name for name, _ in found[1:])}." if found[1:] else "")
        for found in givers.values()
    ]


def _write_estimates(saved: dict[str, StoredFile], folder: Path) -> None:
    fits = {name: load_fit(file) for name, file in saved.items()}
    estimates = pd.concat(fit.tidy(name) for name, fit in fits.items())
    by_model = {name: fit.baselines for name, fit in fits.items()}
    filled = {name: frame for name, frame in by_model.items() if len(frame)}
    baselines = pd.concat(filled or by_model, names=["model"])
    statistics = [(name, *item) for name, fit in fits.items() for item in fit.statistics.items()]
    write_frame(estimates, folder / REPORTS / "estimates.csv")
    write_frame(baselines.reset_index("model"), folder / REPORTS / "baselines.csv")
    write_frame(
        pd.DataFrame(statistics, columns=["model", "statistic", "value"]),
        folder / REPORTS / "statistics.csv",
    )
    details: dict[str, dict[str, pd.DataFrame]] = defaultdict(dict)
    for name, fit in fits.items():
        for subject, frame in {"types": fit.types, **fit.details}.items():
            if len(frame):
                details[subject][name] = frame
    for subject, frames in details.items():
        stacked = pd.concat(frames, names=["model"]).reset_index("model")
        write_frame(stacked, folder / REPORTS / f"{subject}.csv")
