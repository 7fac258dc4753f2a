"""The loans stage's partitions."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import pandas as pd
import pyarrow.parquet as pq

from hazards.data.groups import Grouping, groupings
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.quarters import quarter_of
from hazards.errors import InputError
from hazards.io.loans.selection import LINE, ids_of
from pipelines.running.inputs import Inputs
from pipelines.running.listing import Listing, StoredFile
from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet

HISTORY = "_history"
"""The folder with each partition's monthly records, those of its other products included."""
OTHER_PRODUCTS = "_other_products"
"""The folder with each partition's adjustable-rate and interest-only loans."""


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


def loan_files(loans: Output) -> list[StoredFile]:
    """The partitions that the loans stage wrote."""
    return [loans.file(f"{name}.parquet") for name in LoansSummary.of(loans).partitions]


def data_end(loans: Output) -> int:
    """The quarter of the latest `end_date` among the loans stage's loans."""
    dates = (read_parquet(file, ["end_date"])["end_date"] for file in loan_files(loans))
    return max(int(quarter_of(ends).max()) for ends in dates)


@dataclass(frozen=True)
class LoanFile:
    """A partition with the study's groups. A column that only others have is missing here."""

    file: StoredFile
    groups: Mapping[str, Grouping]

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        groups = {name: group for name, group in self.groups.items() if name in columns}
        wanted = unique([*columns, *(group.of for group in groups.values())])
        stored = pq.read_schema(self.file).names
        rows = read_parquet(self.file, [name for name in wanted if name in stored])
        rows = rows.reindex(columns=wanted)
        for name, group in groups.items():
            rows[name] = group.cut(rows[group.of])
        return rows[list(columns)]

    def read_before_entry(self, columns: Sequence[str]) -> None:
        return None


def stored_loans(inputs: Inputs) -> PartitionedPanel:
    """The loans of every product, with the groups that are cut from their columns."""
    loans = inputs.upstream["loans"]
    files = [*loan_files(loans), *loans.under(OTHER_PRODUCTS)]
    columns = unique([name for file in files for name in pq.read_schema(file).names])
    groups = {
        name: cut for name, cut in groupings(inputs.study.groups).items() if cut.of in columns
    }
    partitions = tuple(LoanFile(file, groups) for file in files)
    rows = sum(pq.read_metadata(file).num_rows for file in files)
    return PartitionedPanel(tuple(unique([*columns, *groups])), partitions, rows, inputs.workers)


def part_name(stem: str, digest: str) -> str:
    return f"{re.sub(r'[^A-Za-z0-9]+', '-', stem).strip('-')[:40] or 'loans'}-{digest[:8]}"


def refuse_copy(file: Path, name: str, taken: Container[str]) -> None:
    """A part's name holds a hash of its file, so only a copy can take another's."""
    if name in taken:
        raise InputError(
            f"{file} is a copy of another file in loans.path, so each loan_id would be a "
            "duplicate. Remove one."
        )
