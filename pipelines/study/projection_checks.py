"""What can be said of a projection before its model is fitted. `hazards check` says it too."""

from collections.abc import Collection

from hazards.data.ages import CAUSES
from hazards.errors import InputError, naming, suggestion
from hazards.formulas.design import formula_columns
from hazards.projection.cases import check_cases
from hazards.projection.engine.equations import NO_HAZARD_MODEL
from hazards.projection.options import NAMED_MODELS
from hazards.projection.results.breakdowns import check_by
from hazards.projection.scope import check_both_causes, check_scope
from hazards.published.dqvo_1996 import COLUMNS
from hazards.results.strata import check_one_baseline
from hazards.results.subdistribution import check_cause_specific
from hazards.validation.rolling import check_comparable
from pipelines.study.analysis import Backtest
from pipelines.study.whole import Study


def check_projection(study: Study, name: str, panel_columns: Collection[str] | None) -> None:
    """Refuse a model, a projection or, if the panel is known, a covariate that is named in vain."""
    spec, models = study.projections[name], [*study.model_labels, *NAMED_MODELS]
    is_saved = name in study.saved_models
    if spec.model not in models and not is_saved:
        offer = suggestion(spec.model, models)
        raise InputError(f"{spec.model} is no model. {offer} A saved fit's name ends in .json.")
    if spec.model in study.model_labels and spec.model not in study.hazard_models:
        raise InputError(NO_HAZARD_MODEL)
    if spec.compare is not None and spec.compare not in study.projections:
        offer = suggestion(spec.compare, study.projections)
        raise InputError(f"compare names no projection. {offer}")
    if panel_columns is not None and not is_saved:
        model = study.hazard_models.get(spec.model)
        covariates = formula_columns(*model.formulas.values()) if model else COLUMNS
        check_cases(spec, study.market.series, [*covariates, *panel_columns])
        check_by(spec.by, panel_columns)


def check_models_ahead(study: Study) -> None:
    """Refuse a projection or a back-test whose model cannot be followed into the future."""
    for name, spec in study.projections.items():
        if spec.model in study.hazard_models:
            with naming(f"projections.{name}"):
                _check_ahead(study, spec.model, on_paths=True)
    for name, test in study.backtests.items():
        with naming(f"backtests.{name}"):
            for model in test.models:
                _check_ahead(study, model, on_paths=False)
            if test.is_rolling:
                check_same_book(study, test)


def check_same_book(study: Study, test: Backtest) -> None:
    """Refuse a rolling back-test whose models would be scored on different loans or weights."""
    models, weighting = study.hazard_models, study.weighting
    check_comparable({m: (models[m].where, weighting.for_model(m)) for m in test.models})


def _check_ahead(study: Study, model: str, on_paths: bool) -> None:
    section = study.hazard_models[model]
    check_cause_specific(section, "projection" if on_paths else "back-test")
    check_one_baseline(getattr(section, "stratifying", ()))
    check_both_causes([cause for cause in CAUSES if cause in section.formulas])
    check_scope(
        study.fit_options[model], study.groups, study.market.series, on_paths, study.variables
    )
