"""The estimate stage: each model is fitted and saved apart from the others."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.cells.sampling import NOT_DRAWN, ZERO_CELL
from hazards.errors import InputError
from hazards.estimators.design import check_formulas, formula_columns
from hazards.estimators.results import Fit
from hazards.panel.origination import NEEDS
from hazards.panel.partitions import unique
from hazards.validation.holdout import HELD_OUT, Holdout
from pipelines.output.files import write_frame
from pipelines.running.build import Build
from pipelines.running.parts import REPORTS
from pipelines.running.store import Output
from pipelines.stages.matches import losses_by_model
from pipelines.stages.stored_panel import stored_panel
from pipelines.study.models import Model, Spe
from pipelines.study.structural import COVARIATES, structural_terms

# Loans that a model leaves out by design. They are in the ledger, and need no warning.
_BY_DESIGN = (HELD_OUT, NOT_DRAWN, ZERO_CELL)
_SAME_OPENING = 40  # characters, by which warnings count as one kind


def build(build: Build) -> dict[str, Any]:
    models = build.study.models
    for name, model in models.items():
        with naming(f"models.{name}"):
            check_terms(model, build.upstream["panel"])
    for name in build.console.track(models, len(models), "estimate"):
        inputs = [build.settings["models"][name], build.study.seed, build.upstream["panel"].digest]
        if models[name].estimator == "spe":
            drawn = [build.upstream[s].digest for s in ("cells", "sample") if s in build.upstream]
            inputs += [drawn, build.study.sample.size]
        if structural_terms(models[name]):
            inputs.append(build.settings["structural"])
        with naming(f"models.{name}"):
            build.write(f"model-{name}", partial(_fit, build, name), inputs)

    fits = {name: load_fit(build.parts.staging, name) for name in models}
    for name, fit in fits.items():
        build.ledger.update({f"model {name}: {why}": n for why, n in fit.left_out.items()})
    build.warnings += _warnings(fits) + losses_by_model(build)
    build.write("estimates", partial(_write_estimates, fits))
    return {"headline": f"{len(fits)} models", "models": list(fits)}


def load_fit(folder: Path, name: str) -> Fit:
    return Fit.from_dict(json.loads((folder / f"{name}.json").read_text(encoding="utf-8")))


def holdout_of(model: Model, seed: int) -> Holdout | None:
    return None if model.holdout is None else Holdout(model.holdout, seed)


@contextmanager
def naming(place: str) -> Iterator[None]:
    """Say where any bad input lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def check_terms(model: Model, panel: Output) -> None:
    formulas = model.formulas
    for column in formula_columns(*formulas.values()):
        if column in panel.summary["columns"]:
            continue
        if why := panel.summary["unavailable"].get(column) or NEEDS.get(column):
            raise InputError(f"The panel has no {column}. {why}")
    check_formulas(formulas, unique([*panel.summary["columns"], *COVARIATES]))


def _fit(build: Build, name: str, folder: Path) -> None:
    model = build.study.models[name]
    stored = build.upstream["panel"].summary["columns"]
    derived = [term for term in structural_terms(model) if term not in stored]
    if derived and isinstance(model, Spe) and (model.cells, model.choose_cells) == (None, None):
        # The stored sample lacks these terms, so the same loans are drawn again from the panel.
        cells = build.study.cells
        model = model.model_copy(update={"cells": cells.by if cells else ()})
    estimator = import_module(f"pipelines.stages.models.{model.estimator}")
    if holdout := holdout_of(model, build.study.seed):
        training, loans, note = holdout.split(stored_panel(build))
        fit = estimator.fit(build, model, training)
        held = {HELD_OUT: loans} if loans else {}
        fit = replace(fit, left_out={**held, **fit.left_out}, notes=(note, *fit.notes))
    else:
        fit = estimator.fit(build, model, stored_panel(build))
    if derived:
        changed = build.study.structural.model_dump(exclude_defaults=True)
        but = "".join(f", {key} = {value}" for key, value in changed.items())
        note = f"Structural covariates ({', '.join(derived)}): the lattice's base case{but}."
        fit = replace(fit, notes=(*fit.notes, note))
    saved = json.dumps(fit.to_dict(), allow_nan=False)
    (folder / f"{name}.json").write_text(saved, encoding="utf-8")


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


def _write_estimates(fits: dict[str, Fit], folder: Path) -> None:
    estimates = pd.concat(fit.tidy(name) for name, fit in fits.items())
    baselines = pd.concat({name: fit.baselines for name, fit in fits.items()}, names=["model"])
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
