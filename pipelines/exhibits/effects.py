"""The marginal effects and plots of effects that a study's tables ask for."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from hazards.effects.marginal import average_effects
from hazards.effects.ratios import equations_with, hazard_ratios
from hazards.effects.tables import marginal_effects_table
from hazards.effects.variables import check_no_states
from hazards.errors import InputError, naming, suggestion
from hazards.reporting.notes import fit_warnings
from hazards.reporting.term_labels import term_label
from hazards.results.prediction import covariates_of, has_types
from hazards.results.subdistribution import check_cause_specific
from pipelines.exhibits.estimates import Regression, distinct_heading, regressions
from pipelines.exhibits.files import FIGURES, TABLES, write_frame, write_table
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS, Part
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.panel import stored_panel, structural_keys
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.study.models import AnyHazardModel

Source = tuple[Inputs, AnyHazardModel, StoredFile]
"""What reads a model's panel, the model, and its fit."""


def make_marginal_effects(build: Build, notes: list[str]) -> None:
    """Each model's effects are worked out once, and apart from the tables that show them."""
    averaged: dict[str, Part] = {}
    for regression in regressions(build.inputs):
        if not regression.layout.marginal_effects:
            continue
        for name in regression.layout.models:
            if name not in averaged:
                with naming(f"tables.{regression.name}.marginal_effects, model {name}"):
                    source = _source(build, name)
                    averaged[name] = build.make(f"marginal-{name}", _average, source, name)
                build.warnings += [f"Model {name}: {warning}" for warning in averaged[name].summary]
        own = {name: averaged[name] for name in regression.layout.models}
        warnings = {name: part.summary for name, part in own.items()}
        build.make(f"margins-{regression.name}", _write_table, regression, own, warnings, notes)
    if averaged:
        build.make("margins", _write_all, averaged)


def make_effect_plots(build: Build, notes: list[str]) -> None:
    """A figure for each plot that a table names, and each of its models that has the variables."""
    drawn = set()
    for regression in regressions(build.inputs):
        for plot in regression.layout.effect_plots:
            variable, _, other = (word.strip() for word in plot.partition(" by "))
            by = other or None
            with naming(f"tables.{regression.name}.effect_plots"):
                for name in _models_with(regression, variable, by):
                    stem = f"effect_{name}_{variable}" + (f"_by_{by}" if by else "")
                    if (name, variable, by) not in drawn:
                        drawn.add((name, variable, by))
                        wording = distinct_heading(build.study, name), regression.layout.labels
                        source = _source(build, name)
                        build.make(stem, _draw, source, variable, by, stem, *wording, notes)


def _source(build: Build, name: str) -> Source:
    model = build.study.hazard_models.get(name)
    if model is None:
        raise InputError("Effects need a hazard model. Give this one a table without them.")
    inputs = build.inputs.only(keys=structural_keys(model), stages=["panel"])
    return inputs, model, saved_fit(build.upstream["estimate"], name)


def _models_with(regression: Regression, variable: str, by: str | None) -> list[str]:
    fits = dict(zip(regression.layout.models, (fit for _, fit in regression.fits()), strict=True))
    if names := [name for name, fit in fits.items() if equations_with(fit, variable, by)]:
        return names
    for fit in fits.values():
        if any(variable in design.columns for design in fit.designs.values()):
            check_cause_specific(fit, "plot of effects on the hazards")
            check_no_states(fit)
    known = [column for fit in fits.values() if fit.causes for column in covariates_of(fit)]
    if by and variable in known:
        raise InputError(
            f"No hazard model of the table has an interaction of {variable} with {by}."
        )
    advice = suggestion(variable, (column for column in known if column != variable))
    raise InputError(f"No hazard model of the table has {variable} in a formula. {advice}")


def _average(source: Source, name: str, folder: Path) -> list[str]:
    inputs, model, saved = source
    effects, warnings = average_effects(load_fit(saved), stored_panel(inputs, model))
    write_parquet(effects, folder / "marginal_effects" / f"{name}.parquet")
    return warnings


def _stored(averaged: Mapping[str, Part], name: str) -> pd.DataFrame:
    effects = read_parquet(averaged[name].file(f"marginal_effects/{name}.parquet"))
    return effects.astype(dict.fromkeys(["equation", "variable", "level", "base"], object))


def _write_table(
    regression: Regression,
    averaged: Mapping[str, Part],
    warnings: Mapping[str, list[str]],
    notes: list[str],
    folder: Path,
) -> None:
    models = [
        (heading, fit, _stored(averaged, name), warnings[name])
        for name, (heading, fit) in zip(regression.layout.models, regression.fits(), strict=True)
    ]
    layout = regression.layout.model_dump(include={"statistic", "digits", "labels", "stars"})
    table = marginal_effects_table(models, [*notes, *regression.biases], **layout)
    write_table(table, folder / TABLES, f"{regression.name}_marginal_effects")


def _write_all(averaged: Mapping[str, Part], folder: Path) -> None:
    stacked = pd.concat({name: _stored(averaged, name) for name in averaged}, names=["model"])
    write_frame(stacked.reset_index("model"), folder / REPORTS / "marginal_effects.csv")


def _draw(
    source: Source,
    variable: str,
    by: str | None,
    stem: str,
    heading: str,
    labels: Mapping[str, str],
    notes: list[str],
    folder: Path,
) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.effects.plots import effect_figure
    from pipelines.exhibits.pictures import save_figure

    inputs, model, saved = source
    fit = load_fit(saved)
    ratios = hazard_ratios(fit, stored_panel(inputs, model), variable, by=by)
    notes = [*(f"Warning: {warning}" for warning in fit_warnings(fit)), *notes]
    if has_types(fit):
        notes.insert(0, "The ratios hold within a borrower type.")
    names = term_label(variable, labels), by and term_label(by, labels)
    save_figure(effect_figure(ratios, *names, heading, notes), folder / FIGURES, stem)
