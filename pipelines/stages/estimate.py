"""The estimate stage: each model is fitted and saved apart from the others."""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import naming
from hazards.estimators.options import SpeOptions, SpreadOptions
from hazards.estimators.preset.preset import NOTE_OPENING, PRESET, key_lines
from hazards.estimators.spe.sampling import NOT_DRAWN, ZERO_CELL
from hazards.estimators.table import fit_model
from hazards.fitting.fit import Fit
from hazards.fitting.holdout import HELD_OUT
from hazards.formulas.conditions import EXCLUDED
from hazards.io.text import counted
from pipelines.exhibits.files import SIMULATED, write_frame
from pipelines.exhibits.models import write_model_exhibits
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.stored.cells import load_sample
from pipelines.stored.fits import load_fit, saved_fit, write_fit
from pipelines.stored.loans import stored_loans
from pipelines.stored.market import treasury_series
from pipelines.stored.panel import (
    PanelSummary,
    check_terms,
    losses_by_model,
    stored_panel,
    stored_transitions,
    structural_keys,
)
from pipelines.study.analysis import structural_terms
from pipelines.study.models import AnyHazardModel, Model

# Loans that a model leaves out by design. They are in the ledger, and need no warning.
_BY_DESIGN = (HELD_OUT, EXCLUDED, NOT_DRAWN, ZERO_CELL)
_SAME_OPENING = 40  # characters, by which warnings count as one kind


def build(build: Build) -> dict[str, Any]:
    study, saved = build.study, {}
    for name, hazard_model in study.hazard_models.items():
        with naming(f"models.{name}"):
            check_terms(hazard_model, build.upstream["panel"])
    for name in build.inputs.console.track(study.models, len(study.models), "estimate"):
        model, options = study.models[name], study.fit_options[name]
        inputs = _needed(build.inputs, model)
        with naming(f"models.{name}"):
            part = build.make(f"model-{name}", _save, inputs, name, model, options)
            saved[name] = saved_fit(part, name)
            if name not in study.hazard_models:
                label, labels, simulated = study.exhibit_wording[name]
                wording = label, labels, [SIMULATED] if simulated else []
                build.make(f"exhibits-{name}", write_model_exhibits, name, saved[name], *wording)

    fits = {name: load_fit(file) for name, file in saved.items()}
    for name, fit in fits.items():
        build.ledger.update({f"model {name}: {why}": n for why, n in fit.left_out.items()})
        build.notes += _preset_notes(name, fit)
    build.warnings += _warnings(fits) + (losses_by_model(build) if study.hazard_models else [])
    build.make("estimates", _write_estimates, saved)
    return {"headline": counted(len(fits), "model"), "models": list(fits)}


def _needed(inputs: Inputs, model: Model) -> Inputs:
    """What a model's fit reads besides its options."""
    if isinstance(model, SpreadOptions):
        return inputs.only(keys=["groups", "variables"], stages=["loans", "market"])
    if not isinstance(model, AnyHazardModel):
        return inputs.only(stages=[model.rows])
    stages = ["panel", "sample"] if _fits_on_stored_sample(model) else ["panel"]
    return inputs.only(keys=structural_keys(model), stages=stages)


def _save(inputs: Inputs, name: str, model: Model, options: dict[str, Any], folder: Path) -> None:
    record = None
    if isinstance(model, SpreadOptions):
        fit = _fit_spread(inputs, model, options)
    elif isinstance(model, AnyHazardModel):
        period = PanelSummary.of(inputs.upstream["panel"]).period
        fit = replace(_fit_hazards(inputs, model, options), period=period)
        panel = inputs.upstream["panel"].summary
        record = {key: panel.get(key, {}) for key in ("groups", "variables")}
        record |= panel.get("definitions", {})
    else:
        fit = fit_model(model.estimator, stored_transitions(inputs), **options)
    write_fit(fit, folder, name, record)


def _fits_on_stored_sample(model: Model) -> bool:
    """Whether the sample stage has drawn the very loans that this model would draw."""
    if not isinstance(model, SpeOptions) or structural_terms(model):
        return False
    keys = ("cells", "choose_cells", "holdout", "where", "regression", "absorb", "cluster")
    has_own_rows = model.changed(*keys)
    return not has_own_rows and model.errors != "bootstrap"


def _fit_hazards(inputs: Inputs, model: AnyHazardModel, options: dict[str, Any]) -> Fit:
    if isinstance(model, SpeOptions) and _fits_on_stored_sample(model):
        from hazards.estimators.spe.sur import fit_sample
        from hazards.fitting.ages import with_borrowed_age_effects
        from hazards.fitting.driver import with_data_checks

        rows, unsampled = load_sample(inputs.upstream["sample"])
        fit = fit_sample(
            rows,
            prepay=model.prepay,
            default=model.default,
            covariance=options["covariance"],
            unsampled=unsampled,
        )
        panel = stored_panel(inputs, model)
        fit = replace(fit, options=options, notes=(*fit.notes, *model.notes))
        fit = with_borrowed_age_effects(fit, panel)
        fit = with_data_checks(fit, panel)
        if "rows_left_out" not in fit.statistics:  # otherwise the model's cells are its own
            return fit

    fit, notes = fit_model(model.estimator, stored_panel(inputs, model), **options), []
    if isinstance(model, SpeOptions) and isinstance(model.cells, tuple):
        notes.append(f"Cells are by {', '.join(dict.fromkeys([*model.cells, 'age']))}.")
    stored = inputs.upstream["panel"].summary["columns"]
    if derived := [term for term in structural_terms(model) if term not in stored]:
        changed = inputs.study.structural.model_dump(exclude_defaults=True)
        but = "".join(f", {key} = {value}" for key, value in changed.items())
        notes.append(f"Structural covariates ({', '.join(derived)}): the lattice's base case{but}.")
    return replace(fit, notes=(*fit.notes, *notes))


def _fit_spread(inputs: Inputs, model: SpreadOptions, options: dict[str, Any]) -> Fit:
    treasury, warnings = None, list[str]()
    if model.product == "fixed" or model.treasury:
        treasury, warnings = treasury_series(inputs.upstream["market"], model.treasury)
    fit = fit_model("spread", stored_loans(inputs), **options | {"treasury": treasury})
    return replace(fit, warnings=(*warnings, *fit.warnings))


def _preset_notes(name: str, fit: Fit) -> list[str]:
    """The keys that a preset chose, to be copied into a study, and then what it lacked."""
    if PRESET not in fit.details:
        return []
    lines = [f"Model {name}: its preset stands for these keys.", *key_lines(fit.details[PRESET])]
    lines += [f"# {note}" for note in fit.notes if note.startswith(NOTE_OPENING)]
    return ["\n".join(lines)]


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
