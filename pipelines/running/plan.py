"""The stages: what each needs before it, and which keys of the study it reads.

A stage's code is `pipelines.stages.NAME.build`. It is imported only when the stage has to run.
"""

from collections.abc import Callable
from dataclasses import dataclass

from hazards.errors import InputError, naming
from hazards.estimators.options import SpeOptions
from hazards.estimators.table import ESTIMATORS
from hazards.io.files import find_files
from hazards.io.options import NEEDS_LOANS
from pipelines.running.inputs import value_of
from pipelines.study.models import is_published_spe
from pipelines.study.whole import Study


@dataclass(frozen=True)
class Stage:
    """`requires` must be in the study; `reads` may be. The stage can read no other key."""

    purpose: str
    needs: Callable[[Study], tuple[str, ...]] = lambda study: ()
    requires: tuple[str, ...] = ()
    reads: tuple[str, ...] = ()


def _sample_if_used(study: Study) -> tuple[str, ...]:
    used = any(
        isinstance(model, SpeOptions)
        and not model.is_corrected
        and (study.cells or (model.cells, model.choose_cells) == (None, None))
        for model in study.models.values()
    )
    return ("cells", "sample") if used else ()


def _estimate_needs(study: Study) -> tuple[str, ...]:
    rows = [ESTIMATORS[model.estimator].rows for model in study.models.values()]
    needs = [*rows, "market"] if "loans" in rows else rows
    return (*dict.fromkeys(needs), *_sample_if_used(study))


def _describe_needs(study: Study) -> tuple[str, ...]:
    of_a_model = any(summary.model for summary in study.summaries.values())
    return ("panel", *["estimate"] * of_a_model)


def _describe_if_used(study: Study) -> list[str]:
    return ["describe"] if study.summaries or study.curves else []


def _tables_needs(study: Study) -> tuple[str, ...]:
    """A table repeats any warning of bias from the stages that chose its models' rows."""
    own = ["loans"] if study.loans else []
    own += ["panel", "cells"] if study.hazard_models else []
    own += ["transitions"] * any(model.rows == "transitions" for model in study.models.values())
    return (*dict.fromkeys([*own, *_sample_if_used(study)]), "estimate", *_describe_if_used(study))


def _project_needs(study: Study) -> tuple[str, ...]:
    if study.is_tape:
        return ("loans", "market", *["index"] * bool(study.market.house_prices))
    fitted = any(spec.model in study.models for spec in study.projections.values())
    return ("loans", "market", "index", "panel", *["estimate"] * fitted)


def _report_needs(study: Study) -> tuple[str, ...]:
    if study.is_tape or (study.projections and not study.models):
        return tuple(_with_needs(study, ["project", *_describe_if_used(study)]))
    optional = {
        "validate": validated_models(study),
        "project": study.projections,
        "backtest": study.backtests,
    }
    return tuple(_with_needs(study, ["tables", *(name for name in optional if optional[name])]))


STAGES = {
    "loans": Stage("Read and check the loans.", requires=("loans",), reads=("merge_into_loans",)),
    "market": Stage(
        "Read mortgage rates and other series, by quarter.",
        reads=("market.rate", "market.series", "lattice"),
    ),
    "index": Stage(
        "Estimate the repeat-sales index, or read a published one.",
        requires=("market.house_prices",),
    ),
    "panel": Stage(
        "Build the loan-quarters and their covariates, or read a ready panel.",
        needs=lambda study: () if study.panel else ("loans", "market", "index"),
        requires=("market.rate",),
        reads=("groups", "variables", "merge_into_panel", "panel", "loans"),
    ),
    "cells": Stage(
        "Count Kaplan-Meier hazards by cell and age.",
        needs=lambda study: ("panel",),
        reads=("cells", "weighting"),
    ),
    "sample": Stage(
        "Draw the loans to which cell hazards are mapped.",
        needs=lambda study: ("panel", "cells"),
        requires=("cells",),
        reads=("sample", "seed"),
    ),
    "transitions": Stage(
        "Build the monthly moves between payment states, and roll rates.",
        needs=lambda study: ("loans", "market"),
        reads=(
            "loans",
            "market.rate",
            "market.series",
            "groups",
            "variables",
            "status_variables",
            "monthly",
            "simulated",
            "uses_the_panel",
        ),
    ),
    "estimate": Stage(
        "Fit the models.",
        needs=_estimate_needs,
        requires=("models",),
        reads=(
            "hazard_models",
            "fit_options",
            "exhibit_wording",
            "groups",
            "variables",
            "structural",
        ),
    ),
    "describe": Stage(
        "Write summary statistics, and curves by group with their tests.",
        needs=_describe_needs,
        reads=(
            "summaries",
            "curves",
            "hazard_models",
            "structural",
            "weighting",
            "labels",
            "simulated",
        ),
    ),
    "validate": Stage(
        "Compare the models' predictions with what happened.",
        needs=lambda study: ("panel", "estimate"),
        reads=("hazard_models", "structural", "model_labels", "simulated"),
    ),
    "tables": Stage(
        "Write the tables and figures.",
        needs=_tables_needs,
        reads=(
            "models",
            "hazard_models",
            "tables",
            "tests",
            "descriptive_labels",
            "structural",
            "labels",
            "model_labels",
            "title",
            "simulated",
        ),
    ),
    "project": Stage(
        "Project prepayments, defaults and losses.",
        needs=_project_needs,
        requires=("projections",),
        reads=(
            "seed",
            "loans",
            "market.rate",
            "market.house_prices",
            "market.series",
            "hazard_models",
            "model_labels",
            "labels",
            "simulated",
            "weighting",
            "saved_models",
            "is_tape",
            "groups",
            "variables",
            "lattice",
        ),
    ),
    "backtest": Stage(
        "Fit up to a date, and compare the projection with what followed.",
        needs=lambda study: ("loans", "market", "index", "panel"),
        requires=("backtests",),
        reads=(
            "hazard_models",
            "fit_options",
            "model_labels",
            "simulated",
            "weighting",
            "lattice",
            "market.house_prices",
        ),
    ),
    "report": Stage(
        "Write report.html.",
        needs=_report_needs,
        reads=(
            *Study.model_fields,
            "hazard_models",
            "model_labels",
            "descriptive_labels",
            "as_text",
            "saved_models",
            "validation_files",
        ),
    ),
}


def stages_for(study: Study, targets: list[str]) -> list[str]:
    """The targets and all that they need, in running order, once the study is known to suffice."""
    order = _with_needs(study, targets)
    if study.panel and {"loans", "market", "index"} & set(order):
        raise InputError(f"The {order[-1]} stage {NEEDS_LOANS}. Build the panel from loans.")
    if study.is_tape and {"panel", "transitions"} & set(order):
        raise InputError(
            f"The {order[-1]} stage needs the loans' history, and with loans.as_of they are a "
            "tape. Project it with `hazards run`."
        )
    for name, path in study.saved_models.items() if "project" in order else ():
        if find_files(path, f"projections.{name}.model") != [path]:
            raise InputError(f"projections.{name}.model is a folder or a glob. Name one saved fit.")
    for name, merge in study.merge.items():
        if ("loans" if name in study.merge_into_loans else "panel") in order:
            find_files(merge.path, f"merge.{name}.path")  # refuses a wrong path by its key
    for name in order:
        if name == "panel" and study.panel:  # it is read, so it needs no rate
            continue
        for key in STAGES[name].requires:
            if not value_of(study, key):
                section = f"{key}.NAME" if key in ("models", "projections", "backtests") else key
                raise InputError(
                    f"The {name} stage needs a [{section}] section in the study. Add one; "
                    "`hazards init` writes an example."
                )
    return order


def check_extras(study: Study, stages: list[str]) -> None:
    """Refuse, before any of these stages runs, a model whose optional package is absent."""
    if study.boosted_models and {"estimate", "backtest"} & set(stages):
        from hazards.results.trees import load_lightgbm  # it brings the numerical stack

        with naming(f"models.{study.boosted_models[0]}"):
            load_lightgbm()


def _with_needs(study: Study, targets: list[str]) -> list[str]:
    wanted = set(targets)
    for name in reversed(STAGES):
        if name in wanted:
            wanted.update(STAGES[name].needs(study))
    return [name for name in STAGES if name in wanted]


def validated_models(study: Study) -> list[str]:
    """The models that `hazards run` validates: all but Fine-Gray's, which predict no quarter, and
    published SPEs without a hold-out."""
    models = [(name, m) for name, m in study.hazard_models.items() if m.estimator != "fine_gray"]
    return [name for name, model in models if not is_published_spe(model) or model.holdout]


def default_targets(study: Study) -> list[str]:
    """What `hazards run` makes: as much as the study has sections for."""
    market = study.market
    if study.models:
        return ["report"]
    if study.is_tape:
        return ["report"] if study.projections else ["loans"]
    asked = ["sample"] * bool(study.cells) + ["report"] * bool(study.projections)
    if asked := asked + _describe_if_used(study):
        return asked
    if study.panel or (study.loans and market.rate and market.house_prices):
        return ["panel"]
    given = {
        "loans": study.loans,
        "market": market.rate or market.series,
        "index": market.house_prices,
    }
    return [name for name, section in given.items() if section] or ["loans"]
