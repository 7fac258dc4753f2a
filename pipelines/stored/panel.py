"""The stored loan-quarters and monthly transitions, each as a partitioned panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow.parquet as pq

from hazards.compute.workers import Workers
from hazards.covariates.definitions import FOLLOWING, RESERVED_COVARIATES
from hazards.covariates.origination import NEEDS
from hazards.covariates.payment_states import FORBEARANCE, STATE
from hazards.covariates.registry import RATE
from hazards.data.groups import Grouping, groupings
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import loan_starts
from hazards.errors import InputError
from hazards.estimators.options import MleOptions, MultistateOptions
from hazards.formulas.design import check_formulas, formula_columns
from hazards.formulas.variables import Variables
from hazards.panel.matches import ranked_areas
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.store import Output
from pipelines.stored.parquet import as_arrow, read_parquet, write_parquet
from pipelines.study.analysis import COVARIATES, Structural, structural_terms
from pipelines.study.models import AnyHazardModel

LAST_ROWS = "_last_rows"
"""The folder with each loan's last row alone, for the stages that need no other."""

READY_PERIOD = "_ready_period"
"""In a sample from a ready panel, the column that names the unit of age."""

BEFORE_ENTRY = "_before_entry"
"""The folder with late entrants' quarters before they were first observed."""


_MANY_STATELESS = 0.05


@dataclass(frozen=True)
class PanelSummary:
    """What the panel stage records for later ones.

    `unavailable` says why a covariate is absent. `lacking` counts, for each series and area, the
    loans without a value. `look_back` lists the `OPTIONAL_COVARIATES` that were computed, and
    are not the user's own. The later fields are set for a `ready` panel: `kinds` says what its
    further columns hold, and `undated` lists a `quarter` or `vintage` that is no full calendar.
    `variables` has the study's expressions, and `dated` the columns merged into a built panel.
    `own_states` lists the user's columns that have the name of one from a history, and `stateless`
    counts the rows with no payment state, and their exits.
    """

    partitions: list[str]
    columns: list[str]
    rows: int
    groups: dict[str, Grouping]
    unavailable: dict[str, str]
    lacking: dict[str, dict[str, int]]
    look_back: Sequence[str] = ()
    ready: bool = False
    period: str = "quarter"
    kinds: dict[str, str] = field(default_factory=dict)
    undated: Sequence[str] = ()
    ltv_units: str | None = "decimal"
    variables: dict[str, str] = field(default_factory=dict)
    dated: Sequence[str] = ()
    own_states: Sequence[str] = ()
    stateless: dict[str, int] = field(default_factory=dict)

    @property
    def derived(self) -> Variables:
        return Variables(self.variables, self.groups)

    @classmethod
    def of(cls, panel: Output) -> Self:
        names = {one.name for one in fields(cls)}
        stored = {name: value for name, value in panel.summary.items() if name in names}
        return cls(**stored | {"groups": groupings(stored["groups"])})


@dataclass(frozen=True)
class PanelFile:
    """One stored partition. Structural covariates are computed as it is read."""

    rows: StoredFile
    before_entry: StoredFile | None
    structural: Structural | None = None

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return self._read(self.rows, columns)

    def read_before_entry(self, columns: Sequence[str]) -> pd.DataFrame | None:
        return self._read(self.before_entry, columns) if self.before_entry else None

    def _read(self, path: StoredFile, columns: Sequence[str]) -> pd.DataFrame:
        derived = [name for name in columns if name in COVARIATES]
        if derived:  # a column of the user's own keeps its name
            stored = pq.read_schema(path).names
            derived = [name for name in derived if name not in stored]
        if not derived:
            return read_parquet(path, columns)
        if self.structural is None:
            raise InputError(f"{derived[0]} cannot be computed here. Use a model without it.")
        # Imported here, since most studies need no lattice and its kernels are slow to load.
        from hazards.structural.covariates import SOURCES, StructuralCovariates
        from hazards.structural.two_factor import TwoFactorMortgage

        rows = read_parquet(path, unique([*(c for c in columns if c not in derived), *SOURCES]))
        loan = TwoFactorMortgage(**self.structural.model_dump(exclude={"spread"}))
        covariates = StructuralCovariates(loan, self.structural.spread)
        return rows.assign(**covariates.compute(rows, derived))[list(columns)]


def write_rows(rows: pd.DataFrame, folder: Path, name: str) -> None:
    """Store a partition whose rows lie loan after loan, and apart from it each loan's last row."""
    table = as_arrow(rows)
    write_parquet(table, folder / name)
    write_parquet(table.take(loan_starts(rows["loan_id"])[1:] - 1), folder / LAST_ROWS / name)


def panel_files(panel: Output, structural: Structural | None = None) -> tuple[PanelFile, ...]:
    return tuple(
        PanelFile(panel.file(name), panel.find(f"{BEFORE_ENTRY}/{name}"), structural)
        for name in PanelSummary.of(panel).partitions
    )


def last_row_files(panel: Output) -> list[StoredFile]:
    """For each partition, the file with each loan's last row."""
    return [panel.file(f"{LAST_ROWS}/{name}") for name in PanelSummary.of(panel).partitions]


def stored_panel(inputs: Inputs, model: AnyHazardModel | None = None) -> PartitionedPanel:
    """The panel, with the structural covariates that a model names."""
    panel, terms = inputs.upstream["panel"], structural_terms(model) if model else []
    files = panel_files(panel, inputs.study.structural if terms else None)
    summary = PanelSummary.of(panel)
    # Validation takes any column with one of these names for a calendar, and groups by it.
    hidden = summary.undated if inputs.stage == "validate" else ()
    columns = tuple(name for name in unique([*summary.columns, *terms]) if name not in hidden)
    return PartitionedPanel(columns, files, summary.rows, inputs.workers, summary.variables)


def structural_keys(model: AnyHazardModel) -> list[str]:
    """The keys of the study that `stored_panel` reads for a model."""
    return ["structural"] if structural_terms(model) else []


def check_terms(model: AnyHazardModel, panel: Output, *, fitting: bool = True) -> None:
    """Refuse a model whose terms, or whose hold-out if it is to be fitted, the panel lacks."""
    formulas, summary = model.formulas, PanelSummary.of(panel)
    has_states = isinstance(model, MultistateOptions)
    if isinstance(model, MultistateOptions):
        for name in summary.own_states:
            if name != FORBEARANCE or model.forbearance:
                raise InputError(
                    f"A multistate model takes {name} from the loans' monthly history, but the "
                    "study has a column of its own by that name. Rename it: for a column of the "
                    f'loans, set loans.columns = {{ own_{name} = "{name}" }}.'
                )
    for column in [*[STATE] * has_states, *formula_columns(*formulas.values())]:
        if column in summary.columns:
            continue
        if why := summary.unavailable.get(column) or NEEDS.get(column):
            raise InputError(f"The panel has no {column}. {why}")
    check_formulas(formulas, unique([*summary.columns, *COVARIATES]))
    if isinstance(model, MleOptions) and model.preset and summary.period != "quarter":
        raise InputError(
            f"The preset's knots are in quarters, and this panel's rows are {summary.period}s. "
            "Write formulas, or give the study the loans."
        )
    dated = "quarter" in summary.columns and "quarter" not in summary.undated
    if fitting and isinstance(model.holdout, str) and not dated:
        raise InputError(
            "A hold-out by date needs a column quarter, with a date such as 2006Q1 or 2006-02 on "
            "every row. Add it, name yours in panel.columns, or hold out a share of the loans."
        )


def check_not_dated(model: AnyHazardModel, panel: Output) -> None:
    """Refuse to project or back-test a model that reads a column merged by date."""
    summary = PanelSummary.of(panel)
    named = formula_columns(*model.formulas.values())
    named += [name for key, own in model.other_columns.items() if key != "cluster" for name in own]
    for name in summary.derived.sources(named):
        if name in summary.dated:
            raise InputError(
                f"The model reads {name}, which is merged by date. It is unknown for a loan's "
                "future, and for the quarters after its exit, so it cannot follow a path. Project "
                "or back-test a model without it, or give it as a market series."
            )


def losses_by_model(build: Build) -> list[str]:
    """For a stage after the panel: a warning for each model that uses a series with holes."""
    panel = PanelSummary.of(build.upstream["panel"])
    warnings = []
    for name, model in build.study.hazard_models.items():
        columns = formula_columns(*model.formulas.values())
        columns += panel.derived.sources(columns)
        computed = {*RESERVED_COVARIATES, *panel.look_back}
        from_the_rate = {*COVARIATES, *(FOLLOWING[RATE] & computed)}
        keys = {"market.rate" if c in from_the_rate else f"market.series.{c}" for c in columns}
        warnings += [
            f"Model {name} uses {key}, which lacks values for {sum(areas.values()):,} loans, in "
            f"{ranked_areas(areas)}."
            for key, areas in panel.lacking.items()
            if key in keys
        ]
        if isinstance(model, MultistateOptions) and panel.stateless:
            warnings += _stateless_warnings(name, panel.stateless, build.upstream["panel"].summary)
    return warnings


def _stateless_warnings(
    model: str, stateless: Mapping[str, int], totals: Mapping[str, Any]
) -> list[str]:
    """Records that stop before a loan does hide its exit, so exits are compared with rows."""
    shares = {
        kind: stateless.get(kind, 0) / max(totals[kind], 1)
        for kind in ("rows", "prepayments", "defaults")
    }
    if max(shares.values()) <= _MANY_STATELESS:
        return []
    return [
        f"Model {model} cannot use the rows with no {STATE}: {shares['rows']:.1%} of the panel, "
        f"with {shares['prepayments']:.1%} of its prepayments and {shares['defaults']:.1%} of its "
        "defaults. If these shares differ, its rates are biased. Give each loan's records up to "
        "its end_date."
    ]


@dataclass(frozen=True)
class TransitionFile:
    path: StoredFile

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return read_parquet(self.path, columns)

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def stored_transitions(inputs: Inputs) -> PartitionedPanel:
    stored = inputs.upstream["transitions"]
    files = [stored.file(name) for name in stored.summary["partitions"]]
    return partitioned_files(files, stored.summary, inputs.workers)


def partitioned_files(
    files: list[StoredFile], summary: dict[str, Any], workers: Workers
) -> PartitionedPanel:
    partitions = tuple(map(TransitionFile, files))
    return PartitionedPanel(tuple(summary["columns"]), partitions, summary["rows"], workers)
