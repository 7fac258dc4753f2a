"""The loans stage's partitions."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow.parquet as pq

from hazards.data.groups import groupings
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.quarters import quarter_of
from hazards.errors import InputError
from hazards.formulas.variables import Variables
from hazards.io.loans.selection import LINE, ids_of
from pipelines.running.inputs import Inputs
from pipelines.running.listing import Listing, StoredFile
from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet

HISTORY = "_history"
"""The folder with each partition's monthly records, those of its other products included."""
OTHER_PRODUCTS = "_other_products"
"""The folder with each partition's adjustable-rate and interest-only loans."""
MERGED = "_merged"
"""The folder with each file of loans again, with the columns that the study merges by loan."""


@dataclass(frozen=True)
class LoansSummary:
    """What the loans stage records for later ones.

    `history` names the partitions with monthly records. `span` is that of `RiskWindows`, or empty
    if no loan is ever at risk. `kinds` says what each further column of a loan table is read as.
    """

    partitions: list[str]
    history: list[str]
    span: list[int]
    kinds: dict[str, str]

    @classmethod
    def of(cls, loans: Output) -> Self:
        stored = loans.summary
        return cls(stored["partitions"], stored["history"], stored["span"], stored.get("kinds", {}))


@dataclass(frozen=True)
class StoredLoans:
    """A partition's summary, with its files of loans and of those left out where it has any."""

    summary: dict[str, Any]
    loans: StoredFile | None
    left_out: StoredFile | None

    @classmethod
    def of(cls, part: Listing, summary: dict[str, Any]) -> "StoredLoans":
        file = f"{summary['name']}.parquet"
        return cls(summary, part.find(file), part.find(f"_left_out/{file}"))

    def ids(self) -> pd.DataFrame:
        loans = read_parquet(self.loans, ["loan_id", LINE]) if self.loans else None
        left_out = read_parquet(self.left_out, ["loan_id", "reason"]) if self.left_out else None
        return ids_of(loans, left_out, self.summary["source"])


def loan_file(loans: Output, name: str) -> StoredFile | None:
    """The loans in the file of this name, if there is one, with any merged columns."""
    merged = loans.find(f"{MERGED}/{name}")
    return replace(merged, name=name) if merged else loans.find(name)


def loan_files(loans: Output) -> list[StoredFile]:
    """The partitions that the loans stage wrote."""
    files = (loan_file(loans, f"{name}.parquet") for name in LoansSummary.of(loans).partitions)
    return [file for file in files if file]


def is_sampled(output: Output) -> bool:
    return any(" is sampled: " in warning for warning in output.warnings)


def data_end(loans: Output) -> int:
    """The quarter of the latest `end_date` among the loans stage's loans."""
    dates = (read_parquet(file, ["end_date"])["end_date"] for file in loan_files(loans))
    return max(int(quarter_of(ends).max()) for ends in dates)


@dataclass(frozen=True)
class LoanFile:
    """A partition with the study's variables and groups. A column that it lacks is missing."""

    file: StoredFile
    derived: Variables

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        derived = self.derived.only(columns)
        wanted, stored = derived.sources(columns), pq.read_schema(self.file).names
        wanted = unique([*wanted, "origination_date"])
        rows = read_parquet(self.file, [name for name in wanted if name in stored])
        rows = rows.reindex(columns=wanted)
        rows["vintage"] = rows["origination_date"].dt.year
        return derived.add(rows)[list(columns)]

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def stored_loans(inputs: Inputs) -> PartitionedPanel:
    """The loans of every product, with the variables and groups of their columns alone."""
    loans = inputs.upstream["loans"]
    others = loans.under(f"{MERGED}/{OTHER_PRODUCTS}") or loans.under(OTHER_PRODUCTS)
    files = [*loan_files(loans), *others]
    columns = unique([name for file in files for name in pq.read_schema(file).names])
    derived = Variables.of(inputs.settings.get("variables"), groupings(inputs.study.groups))
    if taken := derived.expressions.keys() & set(columns):
        raise InputError(f"variables.{min(taken)}: the loans have such a column. Rename one.")
    derived = derived.made_from([*columns, "vintage"])
    partitions = tuple(LoanFile(file, derived) for file in files)
    rows = sum(pq.read_metadata(file).num_rows for file in files)
    return PartitionedPanel(
        tuple(unique([*columns, *derived.inputs])), partitions, rows, inputs.workers
    )


def part_name(stem: str, digest: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', stem).strip('-')[:40] or 'loans'}-{digest[:8]}"


def refuse_copy(file: Path, name: str, taken: Container[str]) -> None:
    """A part's name holds a hash of its file, so only a copy can take another's."""
    if name in taken:
        raise InputError(
            f"{file} is a copy of another file in loans.path, so each loan_id would be a "
            "duplicate. Remove one."
        )
