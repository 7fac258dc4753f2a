"""A whole study, read from its TOML file."""

import re
import tomllib
from pathlib import Path
from typing import Any, Self

from pydantic import Field, PrivateAttr, ValidationError, ValidationInfo, model_validator

from hazards.errors import InputError, suggestion
from hazards.estimators.options import BoostedOptions, SpeOptions
from hazards.estimators.table import ESTIMATORS
from hazards.io.options import NEEDS_LOANS, Loans, Market, Merge, ReadyPanel
from hazards.market.options import Section
from hazards.projection.options import ACTIVE_ONLY, NO_TREES_ON_PATHS, is_saved_fit
from hazards.reporting.options import Labels
from hazards.settings import explain
from pipelines.study.analysis import (
    Backtest,
    Cells,
    Curves,
    Group,
    Hypothesis,
    Lattice,
    Monthly,
    Sample,
    Structural,
    StructuralSection,
    Summary,
)
from pipelines.study.models import AnyHazardModel, Model, ModelSection
from pipelines.study.projections import Projection, validation_files
from pipelines.study.tables import Table
from pipelines.study.text import settings_text
from pipelines.study.weighting import Weighting


class Study(Section):
    seed: int = Field(0, ge=0)
    """The seed of every random draw: samples, hold-outs, restarts and paths."""
    title: str | None = None
    """The report's title, and that of any table of estimates without its own."""
    simulated: bool = False
    """Whether to mark tables and figures as made from simulated data."""
    loans: Loans | None = None
    """The loans: a table with one row a loan, a tape of live loans, or an agency's downloads."""
    panel: ReadyPanel | None = None
    """A ready panel, with one row for each loan and period at risk, in place of `[loans]` and
    `[market]`.
    """
    market: Market = Market()
    """The series that are joined to each loan by area and quarter. A quarter's value is the mean of
    its observations.
    """
    lattice: Lattice | None = None
    """The interest rate process behind `latpoption`. Without this section, it is estimated from
    `[market.rate]`.
    """
    merge: dict[str, Merge] = Field(default_factory=dict)
    """A file of further columns, joined by loan, or by loan and quarter. A loan without a match
    stays, with missing values.
    """
    variables: dict[str, str] = Field(default_factory=dict)
    """Your own columns, as name = expression: `burden = "amount / income"`, or `before = "lag(pneq,
    2)"`.
    """
    groups: dict[str, Group] = Field(default_factory=dict)
    """A category `NAME`, made by cutting a numeric column into bands."""
    cells: Cells | None = None
    """The cells of the published semiparametric estimator (SPE), whose hazards are in
    `cell_hazards.csv`.
    """
    sample: Sample = Sample()
    """The sample of loans on which the published SPE's regression runs."""
    models: dict[str, ModelSection] = Field(default_factory=dict)
    """A model to estimate. Its `estimator` decides which other keys it takes."""
    summaries: dict[str, Summary] = Field(default_factory=dict)
    """A table of summary statistics, such as a paper's Table 1."""
    curves: dict[str, Curves] = Field(default_factory=dict)
    """Cumulative incidence and Kaplan-Meier curves by group, with log-rank and Gray's tests."""
    tables: dict[str, Table] = Field(default_factory=dict)
    """A regression table. A study without any has tables of all its models, four to a table."""
    tests: dict[str, Hypothesis] = Field(default_factory=dict)
    """A hypothesis test: Wald, likelihood-ratio, linear restrictions or Vuong's."""
    projections: dict[str, Projection] = Field(default_factory=dict)
    """A projection of prepayments, defaults and losses, along simulated paths or stated scenarios,
    as in a stress test.
    """
    backtests: dict[str, Backtest] = Field(default_factory=dict)
    """A back-test, or out-of-time validation: fit up to a quarter, project from there, and compare
    with what happened.
    """
    structural: StructuralSection = Field(Structural(), validate_default=True)
    """The parameters of the structural model behind `lattice_default`, `market_cltv` and
    `distance_to_default`.
    """
    monthly: dict[str, Monthly] = Field(default_factory=dict)
    """A monthly covariate `NAME`, made from a market series, for models of payment status and
    spreads.
    """
    labels: Labels = Field(default_factory=dict)
    """How every table prints a term: `pneq = "Negative equity"`."""

    _folder: Path = PrivateAttr(default_factory=Path)

    @property
    def is_tape(self) -> bool:
        return bool(self.loans and self.loans.as_of)

    @property
    def saved_models(self) -> dict[str, Path]:
        """The file of each projection whose model is a saved fit."""
        return {
            name: self._folder / Path(spec.model).expanduser()
            for name, spec in self.projections.items()
            if is_saved_fit(spec.model) and spec.model not in self.models
        }

    @property
    def validation_files(self) -> dict[str, list[Path]]:
        """For each of the `saved_models`, the files that may hold its validation."""
        return {name: validation_files(file) for name, file in self.saved_models.items()}

    @property
    def hazard_models(self) -> dict[str, AnyHazardModel]:
        """The models of prepayment and default, which are fitted on the panel."""
        return {name: m for name, m in self.models.items() if isinstance(m, AnyHazardModel)}

    @property
    def boosted_models(self) -> list[str]:
        """The models that have trees in place of coefficients."""
        return [name for name, model in self.models.items() if isinstance(model, BoostedOptions)]

    @property
    def weighting(self) -> Weighting:
        """The hazard models' weights, as curves, projections and back-tests use them."""
        named = {name: getattr(m, "weights", None) for name, m in self.hazard_models.items()}
        return Weighting(by_model=named if any(named.values()) else {})

    @property
    def uses_the_panel(self) -> bool:
        return bool(self.hazard_models or self.cells or self.summaries or self.curves)

    @property
    def descriptive_labels(self) -> list[str]:
        """The keys of `labels` that name a column of a summary or of curves, or its values."""
        sections: list[Summary | Curves] = [*self.summaries.values(), *self.curves.values()]
        named = {name for section in sections for name in section.named}
        return [key for key in self.labels if key.partition("[")[0] in named]

    @property
    def merge_into_loans(self) -> dict[str, Merge]:
        """The files by loan, whose columns become the loans' own."""
        return {name: one for name, one in self.merge.items() if not (one.date or self.panel)}

    @property
    def merge_into_panel(self) -> dict[str, Merge]:
        return {name: one for name, one in self.merge.items() if one.date or self.panel}

    @property
    def status_variables(self) -> list[str]:
        """The variables that models of payment status name."""
        models = (m for m in self.models.values() if ESTIMATORS[m.estimator].rows == "transitions")
        words = re.findall(r"\w+", " ".join(str([*model.arguments.values()]) for model in models))
        return [name for name in self.variables if name in words]

    @property
    def as_text(self) -> str:
        return settings_text(self)

    @property
    def fit_options(self) -> dict[str, dict[str, Any]]:
        """The arguments of each model's function in the library."""
        return {name: self._options_of(model) for name, model in self.models.items()}

    def _options_of(self, model: Model) -> dict[str, Any]:
        options = model.arguments
        if "holdout" in options:  # the models that draw anything
            options["seed"] = self.seed
        if isinstance(model, SpeOptions) and not model.is_corrected:
            options["size"] = self.sample.size
            if model.cells is None and model.choose_cells is None:
                options["cells"] = list(self.cells.by) if self.cells else []
        return options

    @property
    def exhibit_wording(self) -> dict[str, tuple[str, dict[str, str], bool]]:
        """For each model that is no hazard model: its label, the terms' labels and `simulated`."""
        others = [name for name in self.models if name not in self.hazard_models]
        return {name: (self.model_labels[name], self.labels, self.simulated) for name in others}

    @property
    def model_labels(self) -> dict[str, str]:
        """The heading of each model in tables."""
        return {name: model.label or name for name, model in self.models.items()}

    @model_validator(mode="after")
    def _remember_the_folder(self, info: ValidationInfo) -> Self:
        self._folder = (info.context or {}).get("folder", Path())
        return self

    @model_validator(mode="after")
    def _a_tape_is_only_projected(self) -> Self:
        if not self.is_tape:
            return self
        sections = ("models", "cells", "summaries", "curves", "backtests", "monthly")
        wanting = [f"[{name}]" for name in sections if getattr(self, name)]
        wanting += [f"merge.{name}.date" for name in self.merge_into_panel]
        if wanting:
            raise ValueError(
                f"with loans.as_of the loans are a tape, which has no history for "
                f"{', '.join(wanting)}. Fit models in a study of their own, and name a saved fit "
                'here, as in model = "approved.json"'
            )
        for name, spec in self.projections.items():
            if spec.loans != "active":
                raise ValueError(f'projections.{name}: {ACTIVE_ONLY} Set loans = "active"')
        return self

    @model_validator(mode="after")
    def _a_ready_panel_suffices(self) -> Self:
        if self.panel is None:
            return self
        if self.loans:
            raise ValueError(
                "give either [loans], from which the panel is built, or a ready [panel], not both"
            )
        if self.market != Market() or self.lattice:
            raise ValueError(
                "a ready [panel] takes no [market] or [lattice]. Put the series in its file as "
                "columns, or build the panel from [loans]"
            )
        wanting = [f"models.{name}" for name in self.models if name not in self.hazard_models]
        for section in ("projections", "backtests", "monthly"):
            wanting += [f"{section}.{name}" for name in getattr(self, section)]
        if wanting:
            raise ValueError(
                f"each of these {NEEDS_LOANS}: {', '.join(wanting)}. Remove them, or build the "
                "panel from loans"
            )
        return self

    @model_validator(mode="after")
    def _names_can_be_used(self) -> Self:
        for section, names in (("groups", self.groups), ("market.series", self.market.series)):
            for name in names:
                if not re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII):
                    raise ValueError(
                        f"{section}.{name} becomes a term in formulas: start its name with a "
                        "letter, and use only letters, digits and _"
                    )
        for section in (
            "models",
            "tables",
            "projections",
            "backtests",
            "merge",
            "summaries",
            "curves",
        ):
            files = getattr(self, section)
            for name in files:
                if not re.fullmatch(r"[^\W_][\w .+-]{0,99}", name):
                    raise ValueError(
                        f"{section}.{name} names a file: use letters, digits, _ and -, and put "
                        "any other text in its label or title"
                    )
            if len({name.casefold() for name in files}) < len(files):
                raise ValueError(f"two names in [{section}] differ only in case: rename one")
        for name in self.tables:
            if name.casefold() in (
                "tests",
                "validation",
                "validation_by_state",
                "validation_roll_rates",
            ):
                raise ValueError(f"tables.{name} is the name of a built-in table: rename it")
        return self

    @model_validator(mode="after")
    def _models_exist(self) -> Self:
        named = [(f"tables.{name}.models", m) for name, t in self.tables.items() for m in t.models]
        for name, backtest in self.backtests.items():
            for model in backtest.models:
                if model not in self.hazard_models:
                    raise ValueError(
                        f"backtests.{name}.model names {model}, which is no hazard model. "
                        f"{suggestion(model, self.hazard_models)}"
                    )
        on_panel = {f"summaries.{name}.model": own.model for name, own in self.summaries.items()}
        for name, test in self.tests.items():
            if test.against is not None:
                on_panel[f"tests.{name}.model"] = test.model
                on_panel[f"tests.{name}.against"] = test.against
            named.append((f"tests.{name}.model", test.model))
            if test.restricted is not None:
                named.append((f"tests.{name}.restricted", test.restricted))
        for key, wanted in on_panel.items():
            if wanted is not None and wanted not in self.hazard_models:
                raise ValueError(
                    f"{key} names {wanted}, which is no hazard model. "
                    f"{suggestion(wanted, self.hazard_models)}"
                )
        for key, model in named:
            if model not in self.models:
                raise ValueError(
                    f"{key} names {model}, which is no model. {suggestion(model, self.models)}"
                )
            if model in self.boosted_models:
                raise ValueError(
                    f"{key} names {model}, whose boosted trees have no coefficients to show or "
                    f"test. Remove it: the table gain_{model} has each input's share of the gain"
                )
        return self

    @model_validator(mode="after")
    def _trees_stay_in_their_place(self) -> Self:
        for name, projection in self.projections.items():
            if projection.model in self.boosted_models:
                raise ValueError(f"projections.{name}: {NO_TREES_ON_PATHS.removesuffix('.')}")
        built_in = {f"gain_{model}".casefold() for model in self.boosted_models}
        for name in self.tables:
            if name.casefold() in built_in:
                raise ValueError(f"tables.{name} is the name of a built-in table: rename it")
        return self


def load_study(path: Path) -> Study:
    """Read and check a study file. Paths inside it are relative to the file."""
    try:
        raw = path.read_bytes()
        marked_wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        content = tomllib.loads(raw.decode("utf-16" if marked_wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"{path}: cannot read the study file ({error.strerror}). "
            "Check the path, or write one with `hazards init`."
        ) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save the study file as UTF-8.") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}.\nText needs quotes, and a path with "
            "backslashes needs single quotes."
        ) from error
    try:
        return Study.model_validate(content, context={"folder": path.parent})
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, Study)}") from error
