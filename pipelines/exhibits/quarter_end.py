"""The report of a run that fits nothing: its losses first, then a document of each model."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import pyarrow as pa

from hazards.data.quarters import quarter_label
from hazards.fitting.fit import Fit
from hazards.projection.frozen import load_model
from hazards.projection.options import CALIBRATED, FEDERAL_RESERVE, NAMED_MODELS
from hazards.published import federal_reserve_2025 as first_lien
from hazards.published.calibrated import calibrated_model
from hazards.published.dqvo_1996 import published_model
from hazards.reporting.footer import ESTIMATORS
from hazards.reporting.grid import Number, Row
from hazards.reporting.notes import fit_warnings
from hazards.reporting.regression import table
from hazards.reporting.table import Table
from hazards.reporting.term_labels import CheckedLabels
from hazards.validation.tables import POOLED, validation_table
from pipelines.exhibits.files import SIMULATED, TABLES, Exhibit, read_exhibits, write_table
from pipelines.running.files import checksum, read_json
from pipelines.running.inputs import Inputs
from pipelines.running.parts import Part
from pipelines.running.store import MANIFEST
from pipelines.stored.loans import data_end
from pipelines.study.projections import VALIDATION_CSV, Projection

_LOSS_TABLES = ("scenarios", "summary", "loss")  # the first of these that a projection has
_COVERAGE = re.compile(r"market\.[\w.]+: .*\d{4}Q\d to \d{4}Q\d")

_DEFAULTS = {
    "90_days": "90 days late or a credit exit",
    "180_days": "180 days late or a credit exit",
    "exit": "a credit exit, such as a short sale or the sale of REO",
}
_UNRECORDED_DEFAULT = (
    "that of the loans on which the model was fitted, which this run does not know. The severity "
    "must be a loss given that same default"
)
_HAZARDS = (
    "Competing hazards. Each quarter a surviving loan prepays or defaults with probabilities that "
    "depend on its age and covariates, which follow the paths of the market."
)
_STATES = (
    "A Markov chain over payment states. Each quarter a loan moves between states, prepays or "
    "defaults, with multinomial logit probabilities whose covariates follow the paths of the "
    "market."
)
_LOSS = (
    "A loan's expected loss is the sum over quarters of the probability of default (PD), times the "
    "balance at default (EAD), times the severity (LGD), discounted to the reporting date."
)
_LIMITS = (
    "The losses are expected values along the paths. They hold no qualitative adjustment.",
    "The coefficients describe the loans and years on which they were estimated. Other products, "
    "underwriting or markets may behave otherwise.",
    "Each house follows its index. Nothing is known of its own value since the loan was made.",
    "No new lending, draw or modification is projected, and the note rates stay fixed.",
    "Any interval shows the uncertainty of the coefficients alone, and not that of the severity, "
    "the scenarios or the form of the model.",
)
_IGNORES_ARREARS = "A late loan has the hazards of a current one, so its early losses are too low."
_NO_VALIDATION = (
    "No validation of this fit is at hand. To show it, name the fit in its own study's folder, "
    f"data/STUDY/estimate, or put that study's {VALIDATION_CSV} beside it."
)
_NOT_VALIDATED_HERE = "The coefficients are published ones. This run does not validate them."


@dataclass(frozen=True)
class ModelDocument:
    """What the page says of one projection's model. Facts and assumptions are by subject."""

    heading: str
    facts: Mapping[str, str]
    assumptions: Mapping[str, str]
    limits: Sequence[str]
    coefficients: Sequence[Exhibit]
    validation: Sequence[Exhibit]
    validation_note: str


@dataclass(frozen=True)
class QuarterEnd:
    """A run's exhibits by their places on the page, and the fits' warnings by source."""

    when: str
    losses: list[Exhibit]
    reconciliations: list[Exhibit]
    changes: list[Exhibit]
    documents: list[ModelDocument]
    others: list[Exhibit]
    warnings: list[tuple[str, str]]


def write_model(
    name: str,
    model: str,
    file: Path | None,
    validation: Sequence[Path],
    labels: dict[str, str],
    folder: Path,
) -> dict[str, object]:
    """Write a projection's coefficients and any validation, and return what else is known."""
    if model == FEDERAL_RESERVE:
        for ending, made in _first_lien_tables().items():
            write_table(made, folder / TABLES, f"model_{name}_{ending}")
        return {"has_states": True, "facts": {}, "warnings": [], "note": _NOT_VALIDATED_HERE}
    if file:
        fit, heading = load_model(file).fit, file.name
    else:
        fit, heading = calibrated_model() if model == CALIBRATED else published_model(), model
    notes = [] if fit.has_states else ["The baseline hazards by age are not shown."]
    made = table(
        {heading: fit},
        title=f"Coefficients of {heading}",
        statistic="se",
        labels=CheckedLabels(labels),
        notes=notes,
    )
    write_table(made, folder / TABLES, f"model_{name}_coefficients")
    if file is None:
        return {"has_states": False, "facts": {}, "warnings": [], "note": _NOT_VALIDATED_HERE}
    tables, note = _validation(file, validation)
    for ending, made in tables.items():
        write_table(made, folder / TABLES, f"model_{name}_{ending}")
    warnings = list(fit_warnings(fit))
    return {"has_states": fit.has_states, "facts": _fitted(fit), "warnings": warnings, "note": note}


def _fitted(fit: Fit) -> dict[str, str]:
    sizes = {"loans": "loans", "rows": "loan-quarters"}
    counts = [f"{fit.statistics[k]:,.0f} {sizes[k]}" for k in sizes if k in fit.statistics]
    estimator = ESTIMATORS.get(fit.estimator, fit.estimator)
    facts = {"Estimator": f"{estimator}, on {' and '.join(counts)}" if counts else estimator}
    if fit.variables:
        facts["Variables"] = "; ".join(f"{name} = {text}" for name, text in fit.variables.items())
    return facts


def _validation(model: Path, files: Sequence[Path]) -> tuple[dict[str, Table], str]:
    """The tables that `validation_files` give of this very fit, and where they come from."""
    if not files:
        return {}, _NO_VALIDATION
    try:
        if files[0].name == VALIDATION_CSV:
            rows = pd.read_csv(files[0], dtype={"model": str})
            names = rows["model"].unique()
            own = rows[rows["model"] == (names[0] if len(names) == 1 else model.stem)]
            if own.empty:
                return {}, f"{VALIDATION_CSV} beside the fit has no model called {model.stem}."
            made = validation_table([(own["model"].iloc[0], own)], [])
            return {"validation": made}, (
                f"From {VALIDATION_CSV} beside the fit. Nothing in that file proves that it is of "
                "this very fit. It scores the fitting study's loans, and not this book."
            )
        if not _is_of_this_fit(model, files):
            return {}, (
                "The validation in the fit's own study is not of this version of the fit. Run "
                "`hazards validate` on that study."
            )
        scores = {
            file.parent.name: pd.read_parquet(file) for file in files if file.name != MANIFEST
        }
        pooled = [POOLED] if "by_state" in scores else []
        tables = {"validation": validation_table([(model.stem, scores["scores"])], pooled)}
        if pooled:
            tables["validation_by_state"] = validation_table([(model.stem, scores["by_state"])], [])
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        return {}, f"The validation beside the fit cannot be read. {_NO_VALIDATION}"
    return tables, "From the study that made the fit. It scores that study's loans, not this book."


def _is_of_this_fit(model: Path, files: Sequence[Path]) -> bool:
    records = {file.parent.name: read_json(file) for file in files if file.name == MANIFEST}
    estimate, validate = records["estimate"], records["validate"]
    is_unedited = estimate["files"][model.resolve().name]["checksum"] == checksum(model)
    return bool(is_unedited and validate["upstream"]["estimate"] == estimate["digest"])


def _first_lien_tables() -> dict[str, Table]:
    def rows(coefficients: Mapping[str, tuple[float, ...]], width: int) -> tuple[Row, ...]:
        return tuple(
            (
                term,
                *(Number(value, 4) if value else "" for value in own),
                *[""] * (width - len(own)),
            )
            for term, own in coefficients.items()
        )

    bands = {f"updated LTV from {bound}": own for bound, own in first_lien.LTV_BANDS.items()}
    source = f"{NAMED_MODELS[FEDERAL_RESERVE]}. Rates, LTV and unemployment are in points."
    odds = (
        "The first two columns are from current, against staying current. The others are from "
        "late, against default. Age is in months, and a term 'over' a knot adds to the slope."
    )
    return {
        "coefficients": Table(
            "Coefficients of the moves between states",
            header=(("Term", *(name.capitalize() for name in first_lien.EQUATIONS)),),
            body=rows({**first_lien.LOGITS, **bands}, len(first_lien.EQUATIONS)),
            notes=(odds, source),
        ),
        "severity": Table(
            "Coefficients of the severity",
            header=(("Term", "Prime", "Alt-A", "Subprime"),),
            body=rows(first_lien.SEVERITY, 3),
            notes=(
                "They are not used if the study states a severity. Size is in $10,000s.",
                source,
            ),
        ),
    }


def arranged(inputs: Inputs, models: Sequence[Part]) -> QuarterEnd:
    """The project stage's exhibits, and the parts that `write_model` made for each projection."""
    project, study = inputs.upstream["project"], inputs.study
    warned = {warning.partition(": ")[2] for warning in project.warnings}
    exhibits = {one.stem: _without({*warned, SIMULATED}, one) for one in read_exhibits(project)}
    when = quarter_label(data_end(inputs.upstream["loans"]))
    found = QuarterEnd(when, [], [], [], [], [], [])
    for (name, spec), model in zip(study.projections.items(), models, strict=True):
        stem = f"tables/projection_{name}_"
        first = next(ending for ending in _LOSS_TABLES if stem + ending in exhibits)
        places = {
            first: found.losses,
            "comparison": found.losses,
            "reconciliation": found.reconciliations,
            "change": found.changes,
        }
        for ending, place in places.items():
            if stem + ending in exhibits:
                place.append(exhibits.pop(stem + ending))
        assumptions = exhibits.pop(f"{stem}assumptions").table
        assert assumptions is not None
        assumed = {str(subject): str(text) for subject, text in assumptions.body}
        found.documents.append(_document(inputs, name, spec, when, assumed, model))
        found.warnings.extend(
            (f"the fit of {name}", warning)
            for warning in model.summary["warnings"]
            if not any(warning in said for said in warned)
        )
    found.others.extend(exhibits.values())
    return found


def _without(shown: set[str], exhibit: Exhibit) -> Exhibit:
    """A table less the notes that the page has `shown` once for all."""
    if exhibit.table is None:
        return exhibit
    notes = tuple(note for note in exhibit.table.notes if note not in shown)
    return replace(exhibit, table=replace(exhibit.table, notes=notes))


def _document(
    inputs: Inputs, name: str, spec: Projection, when: str, assumed: dict[str, str], model: Part
) -> ModelDocument:
    """What has a place among the facts is taken out of `assumed`."""
    known, is_published = model.summary, spec.model in NAMED_MODELS
    facts = {"Model": NAMED_MODELS[spec.model]} if is_published else {}
    if not is_published:
        facts["Model's file"] = assumed.pop("model file")
        facts["Its SHA-256"] = assumed.pop("model SHA-256")
    facts |= known["facts"]
    facts["Definition of default"] = assumed.pop("default", "") or _default(inputs, name)
    facts["Method"] = f"{_STATES if known['has_states'] else _HAZARDS} {_LOSS}"
    facts["Date of the loans"] = assumed.pop("as_of", f"the end of {when}")
    if not is_published:
        facts["Dates of the fit's data"] = assumed.pop(
            "model's data", "the fit does not record them"
        )
    coverage = list(_market_dates(inputs))
    coverage += [assumed.pop("market")] if "market" in assumed else []
    facts["The market's data"] = " ".join(coverage)
    if "scenarios" in assumed:
        facts["The scenarios"] = assumed.pop("scenarios")
    exhibits = read_exhibits(model)
    validation = [one for one in exhibits if one.stem.startswith(f"tables/model_{name}_validation")]
    return ModelDocument(
        heading=spec.title or name,
        facts=facts,
        assumptions=assumed,
        limits=[*([] if known["has_states"] else [_IGNORES_ARREARS]), *_LIMITS],
        coefficients=[one for one in exhibits if one not in validation],
        validation=validation,
        validation_note=known["note"],
    )


def _default(inputs: Inputs, name: str) -> str:
    file = inputs.study.saved_models.get(name)
    recorded = load_model(file).record.default if file else None
    return f"{_DEFAULTS[recorded]}, as in the fit" if recorded else _UNRECORDED_DEFAULT


def _market_dates(inputs: Inputs) -> Iterator[str]:
    for stage in ("market", "index"):
        notes = inputs.upstream[stage].notes if stage in inputs.upstream else ()
        yield from filter(_COVERAGE.match, notes)
