"""The regression tables, and the figures of the fits' coefficients and baselines."""

from dataclasses import dataclass, replace
from pathlib import Path

from hazards.errors import naming
from hazards.estimators.options import BoostedOptions
from hazards.fitting.fit import Fit
from hazards.io.truth import read_truth
from hazards.reporting.comparison import compare, names_to_label
from hazards.reporting.notes import fit_warnings, warns_of_bias
from hazards.reporting.regression import gain_table, table
from hazards.reporting.term_labels import (
    CheckedLabels,
    is_misspelt,
    unmatched_labels,
    unmatched_warning,
)
from pipelines.exhibits.files import FIGURES, TABLES, write_table
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.study.models import is_published_spe
from pipelines.study.tables import Table
from pipelines.study.whole import Study

_MODELS_PER_TABLE = 4
_SELECTING_STAGES = ("loans", "panel", "transitions")


@dataclass(frozen=True)
class Regression:
    """All that one table shows. Its layout has the study's title and labels filled in.

    `biases` are the warnings that the loans or rows behind its models were selected by outcome.
    """

    name: str
    layout: Table
    saved: list[tuple[str, StoredFile]]
    biases: tuple[str, ...] = ()

    def fits(self) -> list[tuple[str, Fit]]:
        return [(heading, load_fit(file)) for heading, file in self.saved]

    def truth(self) -> dict[tuple[str, str], float] | None:
        return read_truth(self.layout.truth) if self.layout.truth else None


def regressions(inputs: Inputs) -> list[Regression]:
    """The study's regression tables. The first is its main one."""
    study, estimate = inputs.study, inputs.upstream["estimate"]
    found = []
    for name, layout in _layouts(study).items():
        wording = {"title": layout.title or study.title, "labels": study.labels | layout.labels}
        saved = [(study.model_labels[model], saved_fit(estimate, model)) for model in layout.models]
        found.append(
            Regression(name, layout.model_copy(update=wording), saved, _biases(inputs, layout))
        )
    return found


def _biases(inputs: Inputs, layout: Table) -> tuple[str, ...]:
    """The warnings of bias of the stages that made these models' rows."""
    rows = {inputs.study.models[model].rows for model in layout.models}
    stages = [stage for stage in _SELECTING_STAGES if stage in {"loans", *rows}]
    outputs = [inputs.upstream[stage] for stage in stages if stage in inputs.upstream]
    return tuple(text for output in outputs for text in output.warnings if warns_of_bias(text))


def _layouts(study: Study) -> dict[str, Table]:
    """The study's tables or, if it sets none, its hazard models a few to a table, then others.

    Each boosted model follows with a table of its own, of gains in place of coefficients.
    """
    boosted = [name for name, model in study.models.items() if isinstance(model, BoostedOptions)]
    gains = {f"gain_{name}": Table(models=(name,)) for name in boosted}
    if study.tables:
        return study.tables | gains
    others = {name: model for name, model in study.models.items() if name not in boosted}
    # A preset's many terms, or a multistate model's panels, would swamp a table that it shared.
    hazards = [name for name, m in study.hazard_models.items() if m.formulas and name in others]
    hazards = [name for name in hazards if others[name].estimator != "multistate"]
    sets = [hazards[k : k + _MODELS_PER_TABLE] for k in range(0, len(hazards), _MODELS_PER_TABLE)]
    sets += [[name] for name in others if name not in hazards]
    return {
        "estimates" + (f"_{number + 1}" if number else ""): Table(models=tuple(models))
        for number, models in enumerate(sets)
    } | gains


def baseline_models(study: Study) -> list[str]:
    """Every model, except that each table's first published SPE stands for the others."""
    spe = [name for name, model in study.models.items() if is_published_spe(model)]
    tables = _layouts(study).values()
    firsts = {next((name for name in layout.models if name in spe), None) for layout in tables}
    return [name for name in study.hazard_models if name not in spe or name in firsts]


def distinct_heading(study: Study, model: str) -> str:
    """The model's label, with its name if another model has the same label."""
    labels = study.model_labels
    shared = list(labels.values()).count(labels[model]) > 1
    return f"{labels[model]} [{model}]" if shared else labels[model]


def label_warnings(inputs: Inputs) -> list[str]:
    """The keys of a table's own labels that match nothing in it, and the study's misspelt ones."""
    found = []
    for regression in regressions(inputs):
        layout = inputs.study.tables.get(regression.name)
        if layout and layout.labels:
            fits = (fit for _, fit in regression.fits())
            names = names_to_label(
                fits, [*(term for _, term in regression.truth() or ()), *layout.extra_rows]
            )
            place, keys = f"tables.{regression.name}.labels", unmatched_labels(layout.labels, names)
            found += [unmatched_warning(place, key, names) for key in keys]
    keys, names = _unmatched_in_study(inputs)
    return found + [unmatched_warning("labels", k, names) for k in keys if is_misspelt(k, names)]


def unused_label_warnings(inputs: Inputs) -> list[str]:
    """The study's other unmatched labels. They may be a projection's, whose keys and groups'
    values take labels too, so only a stage that sees the whole study can tell."""
    if inputs.study.projections:
        return []
    keys, names = _unmatched_in_study(inputs)
    return [unmatched_warning("labels", key, names) for key in keys if not is_misspelt(key, names)]


def _unmatched_in_study(inputs: Inputs) -> tuple[list[str], set[str]]:
    """The keys of the study's labels that no model has, and the names that the models have."""
    study = inputs.study
    if not study.labels:
        return [], set()
    fits = (load_fit(saved_fit(inputs.upstream["estimate"], name)) for name in study.models)
    true = (term for regression in regressions(inputs) for _, term in regression.truth() or ())
    own_rows = (label for layout in study.tables.values() for label in layout.extra_rows)
    names = names_to_label(fits, [*true, *own_rows]) | set(study.descriptive_labels)
    return unmatched_labels(study.labels, names), names


def write_regression(regression: Regression, notes: list[str], folder: Path) -> str:
    """Write the table, and return it as text for the console, with its diagnostic notes."""
    layout = regression.layout
    options = layout.arguments
    options["labels"] = CheckedLabels(layout.labels)
    notes = [*layout.notes, *notes, *regression.biases]
    fits, truth = regression.fits(), regression.truth()
    heading, first = fits[0]
    if first.trees:
        shown = gain_table(first, heading, layout.labels, notes)
    else:
        with naming(f"tables.{regression.name}"):
            shown = table(fits, truth=truth, **options | {"notes": notes})
    write_table(shown, folder / TABLES, regression.name)
    return replace(shown, notes=(*shown.notes, *shown.diagnostics)).to_text()


def draw_coefficients(regression: Regression, notes: list[str], folder: Path) -> None:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.reporting.plots.estimates import coefficient_figure
    from pipelines.exhibits.pictures import save_figure

    fits = regression.fits()
    if any(fit.trees for _, fit in fits):
        return
    if warned := [heading for heading, fit in fits if fit_warnings(fit)]:
        notes = [f"Read the report's warnings on {', '.join(warned)}.", *notes]
    layout = regression.layout
    compared = compare(fits, CheckedLabels(layout.labels), regression.truth())
    if figure := coefficient_figure(
        compared.showing(layout.keep, layout.drop, layout.order), notes
    ):
        save_figure(figure, folder / FIGURES, "coefficients")


def draw_baseline(
    saved: StoredFile, name: str, heading: str, notes: list[str], period: str, folder: Path
) -> None:
    from hazards.reporting.plots.estimates import baseline_figure
    from pipelines.exhibits.pictures import save_figure

    fit = load_fit(saved)
    if len(fit.baselines):
        notes = [*(f"Warning: {warning}" for warning in fit_warnings(fit)), *notes]
        figure = baseline_figure(fit, heading, notes, period)
        save_figure(figure, folder / FIGURES, f"baseline_{name}")
