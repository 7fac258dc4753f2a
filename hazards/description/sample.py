"""The loans or loan-quarters that a table describes, as blocks of numbers."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import Workers
from hazards.curves.counts import shared_categories
from hazards.data.ages import STATUSES
from hazards.data.arguments import check_frame, checked_panel
from hazards.data.partitions import FramePartition, Partition, PartitionedPanel, unique
from hazards.data.rows import has_values, loan_starts, require_columns, weights_of
from hazards.description.fitted_rows import check_hazard_model, fitted_rows, takes_last_rows
from hazards.description.options import OUTCOME, SummaryOptions, name_of
from hazards.description.statistics import Block, Blocks
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.formulas.conditions import Where
from hazards.formulas.design import codes_and_values

MOST_LEVELS = 100
MOST_GROUPS = 60

_ENDINGS = {OUTCOME: STATUSES, "event": ("no exit", *STATUSES[1:])}


class Size(NamedTuple):
    """A group's loans and rows, and the weight of its units."""

    loans: int
    rows: int
    weight: float


@dataclass(frozen=True)
class Units:
    """How a partition's rows become the units that are described.

    `levels` has the values of each column that is a category, and of each key of the groups.
    """

    options: SummaryOptions
    columns: Sequence[str]
    weights: str | None
    has_own_outcome: bool
    levels: Mapping[str, list[Any]]

    @property
    def by(self) -> list[str]:
        return unique([name_of(key) for key in self.options.by or ()])

    @property
    def names(self) -> list[str]:
        return unique([*map(name_of, self.columns), *self.by])

    @property
    def stored(self) -> list[str]:
        """The panel's columns that are read."""
        own = [name for name in self.names if name != OUTCOME or self.has_own_outcome]
        return unique(["loan_id", "event", *own, *filter(None, [self.weights])])

    @property
    def groups(self) -> list[tuple[Any, ...]]:
        """Every combination of the keys' levels, with None for a missing value."""
        return list(product(*([*self.levels[as_category(key)], None] for key in self.by)))

    def frame(self, rows: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray, FloatArray]:
        """The units' columns, their rows' positions, and their weights."""
        starts, event = loan_starts(rows["loan_id"]), rows["event"].to_numpy(dtype=np.int64)
        ended = np.repeat(event[starts[1:] - 1], np.diff(starts))
        coded = {"event": event} | ({} if self.has_own_outcome else {OUTCOME: ended})
        columns = dict(rows.items()) | {
            name: pd.Categorical.from_codes(codes, list(_ENDINGS[name]), ordered=True)
            for name, codes in coded.items()
        }
        units = pd.DataFrame({name: columns[name] for name in self.names}, index=rows.index)
        weight = weights_of(rows, self.weights)
        if self.options.unit == "rows":
            return units, np.arange(len(rows)), weight
        chosen = starts[:-1] if self.options.at == "first" else starts[1:] - 1
        return units.iloc[chosen], chosen, weight[chosen]

    def survey(self, rows: pd.DataFrame) -> tuple[dict[str, pd.Series], set[str]]:
        """The values of each category, and the columns that change within a loan."""
        units, seen = self.frame(rows)[0], {}
        for column in unique([*self.columns, *map(as_category, self.by)]):
            values = units[name_of(column)].dropna()
            is_number = pd.api.types.is_numeric_dtype(values) or values.empty
            if column != name_of(column) or not is_number:
                seen[column] = values.drop_duplicates()
                _check_levels(column, len(seen[column]))
        if self.options.unit == "rows":
            return seen, set()
        later = np.delete(np.arange(len(rows)), loan_starts(rows["loan_id"])[:-1])
        codes = {name: pd.factorize(rows[name])[0] for name in self.names if name in rows}
        return seen, {name for name, own in codes.items() if np.any(own[later] != own[later - 1])}

    def block(self, partition: Partition) -> tuple[Block, FloatArray]:
        """The units, and the `Size` of all of them and of each group, as (1 + groups, 3)."""
        rows = partition.read(self.stored)
        units, chosen, weight = self.frame(rows)
        group, groups = np.zeros(len(units), dtype=np.int64), len(self.groups)
        for key in map(as_category, self.by):
            missing = len(self.levels[key])
            codes = np.nan_to_num(self._numbers(key, units), nan=missing).astype(np.int64)
            group = group * (missing + 1) + codes
        order = np.argsort(group, kind="stable")
        values = np.array([self._numbers(column, units)[order] for column in self.columns])
        bounds = np.searchsorted(group[order], np.arange(groups + 1))

        lengths = np.diff(loan_starts(rows["loan_id"]))
        loan = np.repeat(np.arange(len(lengths)), lengths)[chosen]
        sizes = np.column_stack(
            [
                np.bincount(pd.unique(loan * groups + group) % groups, minlength=groups),
                np.bincount(group, lengths if self.options.unit == "loans" else None, groups),
                np.bincount(group, weight, groups),
            ]
        )
        whole = Size(len(lengths), len(rows), weight.sum())
        return Block(values, weight[order], bounds), np.vstack([whole, sizes])

    def _numbers(self, column: str, units: pd.DataFrame) -> FloatArray:
        """A number as it is, and a category as its place among the levels."""
        values = units[name_of(column)]
        if column in self.levels:
            codes, own = codes_and_values(values)
            places = {level: place for place, level in enumerate(self.levels[column])}
            return np.array([*(places.get(level, np.nan) for level in own), np.nan])[codes]
        if values.isna().all():
            return np.full(len(values), np.nan)
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(numbers).any():
            raise InputError(
                f"{column} is infinite on some rows, as a ratio to zero is, so it has no mean. "
                "Make those values missing, or leave the rows out with where."
            )
        return numbers


@dataclass(frozen=True)
class Sample:
    """The rows to describe. `changing` names the columns that change within a loan.

    `is_loan_table` says that the caller gave one row per loan, so there are no rows to count.
    """

    panel: PartitionedPanel
    units: Units
    changing: Sequence[str]
    is_loan_table: bool
    notes: Sequence[str]
    warnings: Sequence[str]

    @classmethod
    def of(
        cls, panel: pd.DataFrame | PartitionedPanel, options: SummaryOptions, fit: Fit | None
    ) -> Self:
        given = panel if isinstance(panel, PartitionedPanel) else check_frame("panel", panel)
        is_loan_table = "event" not in given.columns
        if is_loan_table:
            rows, warnings = _loan_table(given, options, fit), list[str]()
        else:
            rows, warnings = checked_panel(given)
        if fit is None:
            columns, weights = options.columns, options.weights
        else:
            check_hazard_model("model", fit)
            columns, weights = options.columns or (*_variables(fit),), fit.options.get("weights")
        if not columns:
            raise InputError("Name the columns to describe, or give a model that has some.")

        units = Units(options, unique(columns), weights, OUTCOME in rows.columns, {})
        has_outcome = not is_loan_table or "status" in rows.columns
        known = [*given.columns, *[OUTCOME] * has_outcome]
        require_columns(map(name_of, columns), known, "columns")
        require_columns(units.by, known, "by")
        require_columns(filter(None, [weights]), given.columns, "weights")
        if fit is None:
            rows, notes, lacking = _chosen_rows(rows, options)
        else:
            rows, notes, lacking = _model_rows(rows, options, fit), _model_notes(fit), []

        seen, changing = zip(*rows.map(units.survey, units.stored), strict=True)
        units = Units(options, units.columns, weights, units.has_own_outcome, _levels(seen))
        if math.prod(len(units.levels[as_category(key)]) for key in units.by) > MOST_GROUPS:
            raise InputError(
                f"Grouping by {listing(units.by)} makes more than {MOST_GROUPS} groups. Name fewer "
                "columns, or cut a number into groups first."
            )
        changed = [name for name in units.names if name in set().union(*changing)]
        return cls(rows, units, changed, is_loan_table, notes, [*warnings, *lacking])

    @contextmanager
    def blocks(self) -> Iterator[Blocks]:
        """The workers hold them, with `Units.block`'s sizes as their summaries."""
        with self.panel.workers.keep(self.units.block, self.panel.partitions) as blocks:
            yield blocks


def as_category(name: str) -> str:
    return f"C({name})"


def _loan_table(loans: Any, options: SummaryOptions, fit: Fit | None) -> PartitionedPanel:
    """A table of loans as a panel in which each has one row."""
    repeats = "loan_id" in loans and not loans["loan_id"].is_unique
    if fit is not None or options.unit == "rows" or repeats or loans.empty:
        raise InputError(
            "The frame has no column event, so it is no panel. Give the panel; or give a table "
            'with one row for each loan, without a model or unit = "rows".'
        )
    event = np.zeros(len(loans), dtype=np.int64)
    if OUTCOME in options.named and OUTCOME not in loans:
        require_columns(["status"], loans.columns, OUTCOME)
        event = pd.Index(STATUSES).get_indexer(loans["status"])
        if np.any(event < 0):
            unknown = listing(loans["status"][event < 0].unique())
            raise InputError(f"Unknown status {unknown}. Use {listing(STATUSES)}.")
    ids = loans["loan_id"] if "loan_id" in loans else np.arange(len(loans))
    rows = loans.assign(loan_id=ids, event=event)
    return PartitionedPanel((*rows.columns,), (FramePartition(rows, None),), len(rows), Workers(1))


def _chosen_rows(
    rows: PartitionedPanel, options: SummaryOptions
) -> tuple[PartitionedPanel, list[str], list[str]]:
    """Those that meet `where` and have a weight, with notes and warnings."""
    notes, warnings = [], []
    if options.where is not None:
        rows, _, note = Where(options.where).restrict(rows)
        notes.append(note.replace("Fitted on", "Based on", 1))
    if weights := options.weights:
        weighted = rows.select(partial(has_values, [weights]), [weights])
        lacking = rows.rows - sum(weighted.map(len, [weights]))
        if lacking == rows.rows:
            raise InputError(f"No loan has a weight in {weights}. Name another column.")
        if lacking:
            rows = weighted
            warnings.append(f"{lacking:,} rows lack {weights}, and are left out.")
    return rows, notes, warnings


def _model_rows(rows: PartitionedPanel, options: SummaryOptions, fit: Fit) -> PartitionedPanel:
    if stated := options.changed("where", "weights"):
        raise InputError(
            f"A model brings its own sample and weights, so {stated[0]} cannot stand beside it. "
            "Remove either. To see a part of the sample, use by."
        )
    return fitted_rows(fit, rows)


def _model_notes(fit: Fit) -> list[str]:
    options, notes = fit.options, []
    if where := options.get("where"):
        notes.append(f"It has only the rows where {where.strip()}.")
    if options.get("holdout"):
        notes.append("The hold-out is not in it.")
    if takes_last_rows(fit):
        notes.append("The published SPE takes each loan's last row alone.")
    if options.get("half_life"):
        notes.append("The half-life weights the fit, but not this table.")
    return [" ".join(["The sample is the one that the model was fitted on.", *notes])]


def _variables(fit: Fit) -> list[str]:
    """The columns of a model's formulas, as categories where the formulas take them so."""
    designs = fit.designs.values()
    factors = (factor for design in designs for factor in design.levels)
    categories = {match[1] for factor in factors if (match := re.match(r"C\((\w+)[,)]", factor))}
    names = unique([name for design in designs for name in design.columns])
    return [as_category(name) if name in categories else name for name in names]


def _levels(seen: Sequence[Mapping[str, pd.Series]]) -> dict[str, list[Any]]:
    """The values that occur in each category, in an order that no partitioning changes."""
    levels = {}
    for column in unique([column for part in seen for column in part]):
        parts = [part[column] for part in seen if column in part]
        occurring = {value for part in parts for value in part}
        _check_levels(column, len(occurring))
        ordered = shared_categories(name_of(column), parts).categories
        levels[column] = [level for level in ordered if level in occurring]
    return levels


def _check_levels(column: str, count: int) -> None:
    if count > MOST_LEVELS:
        raise InputError(
            f"{name_of(column)} has more than {MOST_LEVELS} values, too many to show one by one. "
            "Leave it out by naming the columns, or cut it into groups first."
        )
