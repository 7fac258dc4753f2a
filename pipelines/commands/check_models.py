"""What `hazards check` can tell of the models, tests and tables without fitting anything."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import pyarrow.parquet as pq

from hazards.compute.workers import Workers
from hazards.covariates.payment_states import STATE
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import require_columns, weights_of
from hazards.effects.variables import check_no_states
from hazards.errors import InputError, naming, suggestion
from hazards.estimators.fine_gray import check_fixed
from hazards.estimators.multistate.outcomes import NO_STATES, find_moves, with_next_states
from hazards.estimators.multistate.terms import Formulas
from hazards.estimators.options import (
    FineGrayOptions,
    MleOptions,
    MultistateOptions,
    OrderedLogitOptions,
    SpeOptions,
    SpreadOptions,
)
from hazards.estimators.preset.terms import COLUMNS
from hazards.fitting.holdout import Holdout
from hazards.fitting.options import StatusOptions
from hazards.formulas.conditions import Where
from hazards.formulas.design import check_formulas, formula_columns
from hazards.formulas.learning import learn_designs
from hazards.formulas.variables import Variables
from hazards.io.loans.selection import LINE
from hazards.reporting.regression import star_levels
from hazards.reporting.term_labels import name_key, names_of
from hazards.results.hypotheses import whole_term
from hazards.results.subdistribution import check_cause_specific
from hazards.status.ordered import check_expected_signs
from hazards.status.subsample import own_transitions
from hazards.status.transitions import OWN_COLUMNS, loan_column_names
from hazards.validation import vuong
from hazards.validation.hindsight import columns_named
from hazards.validation.states import check_no_later_states
from pipelines.running.console import Console
from pipelines.running.store import Output
from pipelines.stored.loans import OTHER_PRODUCTS, is_sampled, loan_files
from pipelines.stored.market import treasury_series
from pipelines.stored.monthly import monthly_covariates
from pipelines.stored.panel import (
    PanelSummary,
    check_terms,
    last_row_files,
    panel_files,
    partitioned_files,
)
from pipelines.stored.parquet import read_parquet
from pipelines.study.analysis import COVARIATES, Hypothesis, structural_terms
from pipelines.study.models import AnyHazardModel
from pipelines.study.tables import Table
from pipelines.study.whole import Study


def loan_columns(loans: Output) -> list[str]:
    """The columns of the stored loans of every product."""
    files = [*loan_files(loans), *loans.under(OTHER_PRODUCTS)]
    names = dict.fromkeys(name for file in files for name in pq.read_schema(file).names)
    return [name for name in names if name != LINE]


@dataclass
class ModelCheck:
    """`outputs` are the stages that were run. What needs any other is not checked."""

    study: Study
    outputs: dict[str, Output]
    workers: Workers
    console: Console
    warnings: list[str] = field(default_factory=list)
    terms: dict[str, dict[str, tuple[str, ...]]] = field(default_factory=dict)
    """The columns of each equation, for the hazard models whose designs are known."""

    @property
    def sampled(self) -> bool:
        return any(map(is_sampled, self.outputs.values()))

    def run(self) -> list[str]:
        """Raise the run's refusal, or return the warnings."""
        study, checked = self.study, []
        if study.cells and "panel" in self.outputs:
            require_columns(study.cells.by, self._cell_columns(), "cells.by")
        if "panel" in self.outputs:
            self._descriptions()
        for name, model in study.models.items():
            if ("panel" if isinstance(model, AnyHazardModel) else "loans") not in self.outputs:
                continue
            with naming(f"models.{name}"):
                if isinstance(model, AnyHazardModel):
                    self._hazard_model(name, model)
                elif isinstance(model, SpreadOptions):
                    self._spread(model)
                elif isinstance(model, StatusOptions):
                    self._status_model(name, model)
            checked.append(name)
        if checked:
            self.console.say(f"models    every term exists in {', '.join(checked)}")
        for name, test in study.tests.items():
            with naming(f"tests.{name}"):
                self._test(test)
        for name, table in study.tables.items():
            self._table(name, table)
        for name, backtest in study.backtests.items() if "loans" in self.outputs else ():
            with naming(f"backtests.{name}"):
                for tested in backtest.models:
                    self._no_look_ahead(tested)
        return self.warnings

    def _no_look_ahead(self, model: str) -> None:
        study = self.study
        derived = Variables(study.variables, study.groups)  # type: ignore[arg-type]
        check_no_later_states(
            derived.sources(columns_named(study.fit_options[model])),
            [*loan_columns(self.outputs["loans"]), *study.market.series, *derived.inputs],
            isinstance(study.models[model], MultistateOptions),
        )

    @contextmanager
    def _of_the_rows(self, model: str) -> Iterator[None]:
        """A fault that depends on the rows. In a sample of them it is only a warning."""
        try:
            yield
        except InputError as error:
            if not self.sampled:
                raise
            self.warnings.append(f"models.{model}: {error} This is in the sample's rows.")

    def _descriptions(self) -> None:
        columns = [*PanelSummary.of(self.outputs["panel"]).columns, "outcome", *COVARIATES]
        for kind in ("summaries", "curves"):
            for name, own in getattr(self.study, kind).items():
                named = [*own.named, *filter(None, [own.weights])]
                named += Where(own.where).columns if own.where else ()
                require_columns(named, columns, f"{kind}.{name}")

    def _cell_columns(self) -> list[str]:
        columns = PanelSummary.of(self.outputs["panel"]).columns
        return [name for name in columns if name not in ("loan_id", "event")]

    def _hazard_model(self, name: str, model: AnyHazardModel) -> None:
        stored, options = self.outputs["panel"], self.study.fit_options[name]
        summary = PanelSummary.of(stored)
        check_terms(model, stored)
        if isinstance(model, MultistateOptions) and STATE not in summary.columns:
            raise InputError(NO_STATES)
        for key, named in model.other_columns.items():
            require_columns(named, summary.columns, key)
        if isinstance(model, MleOptions) and model.preset:
            lacking = ", ".join(c for c in COLUMNS if c not in summary.columns) or "no column"
            self.console.say(
                f"preset    model {name} lacks {lacking}. Its terms are chosen when it is fitted."
            )
        if isinstance(model, SpeOptions):
            if isinstance(model.cells, tuple):
                require_columns(model.cells, self._cell_columns(), "cells")
            for cells in model.choose_cells or ():
                require_columns(cells, self._cell_columns(), "choose_cells")
        weights = getattr(model, "weights", None)
        require_columns([weights] if weights else [], summary.columns, "weights")
        for file in last_row_files(stored) if weights or model.where is not None else []:
            rows = read_parquet(file)
            if model.where is not None:
                Where(model.where).met(rows)
            if weights:
                weights_of(rows, weights)
        files = panel_files(stored)
        panel = PartitionedPanel(tuple(summary.columns), files, summary.rows, self.workers)
        if isinstance(model, FineGrayOptions):
            if terms := structural_terms(model):
                raise InputError(
                    "Fine-Gray takes only covariates that are fixed at origination, unlike "
                    f'{terms[0]}. Remove it, or use estimator = "cox" or "mle".'
                )
            check_fixed(model, panel)
        with self._of_the_rows(name):
            if isinstance(model, MultistateOptions):
                panel = with_next_states(panel)
                Formulas.stated(model, *find_moves(panel))
            if model.where is not None:
                panel = Where(model.where).restrict(panel)[0]
            if holdout := Holdout.of(options):
                panel = holdout.split(panel)[0]
            if model.formulas and not structural_terms(model):  # those are slow to compute
                designs = learn_designs(panel, model.formulas, takes_gaps=True)
                self.terms[name] = {cause: design.terms for cause, design in designs.items()}

    def _status_model(self, name: str, model: StatusOptions) -> None:
        stored = self.outputs.get("transitions")
        if stored:
            columns = stored.summary["columns"]
        else:
            own = loan_column_names([*loan_columns(self.outputs["loans"]), "product", "margin"])
            covariates = monthly_covariates(self.study, self.outputs["market"])
            columns = [
                *OWN_COLUMNS,
                *own.values(),
                *covariates,
                *self.study.groups,
                *self.study.variables,
            ]
        check_formulas({"status": model.formula}, columns)
        if model.where is not None:
            require_columns(Where(model.where).columns, columns, "where")
        if isinstance(model, OrderedLogitOptions):
            require_columns([model.by] if model.by else [], columns, "by")
        if not stored:
            return
        files = [stored.file(file) for file in stored.summary["partitions"]]
        rows = partitioned_files(files, stored.summary, self.workers)
        rows = own_transitions(rows, model.where)[0]
        terms = learn_designs(rows, {"status": model.formula}, takes_gaps=True)["status"].terms
        if isinstance(model, OrderedLogitOptions):
            check_expected_signs(model.expected_signs, terms)

    def _spread(self, model: SpreadOptions) -> None:
        if model.product == "fixed" or model.treasury:
            treasury_series(self.outputs["market"], model.treasury)
        columns = [*loan_columns(self.outputs["loans"]), *self.study.groups, *self.study.variables]
        if model.where is not None:
            columns.append("vintage")
            require_columns(Where(model.where).columns, columns, "where")
        require_columns([model.area] if model.area else [], columns, "The key area")
        if model.area is None and not {"msa", "state"} & set(columns):
            raise InputError("The loans have no msa or state. Name a column in area, or set false.")
        if model.formula:
            check_formulas({"spread": model.formula}, [*columns, "adjustable", "spread"])

    def _test(self, test: Hypothesis) -> None:
        if test.restricted is not None:
            for name in (test.model, test.restricted):
                model = self.study.models[name]
                if model.estimator in ("cox", "fine_gray", "spe"):
                    raise InputError(
                        f"This {model.estimator} fit has no likelihood. Use a Wald test."
                    )
                if getattr(model, "weights", None) or getattr(model, "half_life", None):
                    raise InputError(
                        "A weighted likelihood's ratio is not chi-square. Use a Wald test."
                    )
        for name in filter(None, [test.model, test.against]):
            if test.against and isinstance(self.study.models[name], MultistateOptions):
                raise InputError(vuong.NO_STATES)
        if isinstance(self.study.models[test.model], MultistateOptions):
            if test.equation and " to " not in test.equation:
                raise InputError(
                    f"There is no equation {test.equation}. Name a move, such as "
                    '"current to prepaid".'
                )
            return  # only the fit shows which moves occur, and which terms they keep
        if (equations := self.terms.get(test.model)) is None:
            return
        if test.equation and test.equation not in equations:
            advice = suggestion(test.equation, equations)
            raise InputError(f"There is no equation {test.equation}. {advice}")
        if not self._has_only_its_terms(test.model):
            return
        terms = [
            t for cause, own in equations.items() if test.equation in (None, cause) for t in own
        ]
        for name in test.terms:
            if not self._is_among(name, terms):
                place = f"The {test.equation} equation" if test.equation else "The model"
                advice = suggestion(name, map(whole_term, terms))
                raise InputError(f"{place} has no term {name}. {advice}")

    def _table(self, name: str, table: Table) -> None:
        with naming(f"tables.{name}"):
            star_levels(table.stars)
        shown = [self.study.models[model] for model in table.models]
        by_states = [model for model in shown if isinstance(model, MultistateOptions)]
        if by_states and (table.marginal_effects or (table.effect_plots and by_states == shown)):
            with naming(f"tables.{name}"):
                check_no_states(by_states[0])
        if not all(model in self.terms for model in table.models):
            return
        terms = [t for model in table.models for own in self.terms[model].values() for t in own]
        for option in ("keep", "drop", "order") * all(map(self._has_only_its_terms, table.models)):
            for term in getattr(table, option) or ():
                if not self._is_among(term, terms):
                    raise InputError(
                        f"tables.{name}: {option} names {term}, which no model here has. "
                        f"{suggestion(term, map(whole_term, terms))}"
                    )
        models = [self.study.hazard_models[model] for model in table.models]
        known = formula_columns(*(text for model in models for text in model.formulas.values()))
        for model in models if table.marginal_effects else ():
            with naming(f"tables.{name}.marginal_effects"):
                check_cause_specific(model, "marginal effects")
        for variable in (plot.partition(" by ")[0].strip() for plot in table.effect_plots):
            if variable not in known:
                raise InputError(
                    f"tables.{name}.effect_plots: No hazard model of the table has {variable} in "
                    f"a formula. {suggestion(variable, known)}"
                )

    def _has_only_its_terms(self, name: str) -> bool:
        """Whether a model's coefficients are those of its formulas, and no others."""
        model = self.study.models[name]
        if isinstance(model, MultistateOptions):
            return False
        return getattr(model, "mass_points", 1) == 1 and getattr(model, "baseline", None) is None

    def _is_among(self, name: str, terms: Collection[str]) -> bool:
        """A sample may lack a category, so there any level of a term will do."""
        spellings = {name, re.sub(r"\bC\((\w+)\)", r"\1", name)}
        spellings |= {whole_term(name)} if self.sampled else set()
        return any(name_key(one) in names_of(term) for one in spellings for term in terms)
