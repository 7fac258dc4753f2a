"""The estimate stage: each model is fitted and saved apart from the others."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import InputError
from hazards.estimators.design import check_formulas, formula_columns
from hazards.estimators.results import Fit
from hazards.panel.origination import NEEDS
from pipelines.output.files import write_frame
from pipelines.running.build import Build
from pipelines.running.parts import REPORTS
from pipelines.running.store import Output
from pipelines.stages.stored_panel import stored_panel
from pipelines.study.models import Model


def build(build: Build) -> dict[str, Any]:
    models = build.study.models
    for name, model in models.items():
        with _naming(name):
            _check_terms(model, build.upstream["panel"])
    for name in build.console.track(models, len(models), "estimate"):
        inputs = [build.settings["models"][name], build.study.seed, build.upstream["panel"].digest]
        if models[name].estimator == "spe":
            inputs += [build.upstream["sample"].digest, build.study.sample.size]
        with _naming(name):
            build.write(f"model-{name}", partial(_fit, build, name), inputs)

    fits = {name: load_fit(build.parts.staging, name) for name in models}
    for name, fit in fits.items():
        build.ledger.update({f"model {name}: {why}": n for why, n in fit.left_out.items()})
        build.warnings += [f"Model {name}: {warning}" for warning in fit.warnings]
        build.warnings += [
            f"Model {name} leaves out {n:,} loans: each {why}." for why, n in fit.left_out.items()
        ]
    build.write("estimates", partial(_write_estimates, fits))
    return {"headline": f"{len(fits)} models", "models": list(fits)}


def load_fit(folder: Path, name: str) -> Fit:
    return Fit.from_dict(json.loads((folder / f"{name}.json").read_text(encoding="utf-8")))


@contextmanager
def _naming(model: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"models.{model}: {error}") from error


def _check_terms(model: Model, panel: Output) -> None:
    formulas = model.formulas
    for column in formula_columns(*formulas.values()):
        if column in panel.summary["columns"]:
            continue
        if why := panel.summary["unavailable"].get(column) or NEEDS.get(column):
            raise InputError(f"The panel has no {column}. {why}")
    check_formulas(formulas, panel.summary["columns"])


def _fit(build: Build, name: str, folder: Path) -> None:
    model = build.study.models[name]
    estimator = import_module(f"pipelines.stages.models.{model.estimator}")
    fit = estimator.fit(build, model, stored_panel(build))
    saved = json.dumps(fit.to_dict(), allow_nan=False)
    (folder / f"{name}.json").write_text(saved, encoding="utf-8")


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
