"""The loans stage's partitions."""

from dataclasses import dataclass
from typing import Any

from hazards.quarters import quarter_of
from pipelines.running.listing import Listing, StoredFile
from pipelines.running.store import Output
from pipelines.stored.parquet import read_parquet

LINE = "_line"
"""The column that holds each loan's line in its input file."""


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


def loan_files(loans: Output) -> list[StoredFile]:
    """The partitions that the loans stage wrote."""
    return [loans.file(f"{name}.parquet") for name in loans.summary["partitions"]]


def data_end(loans: Output) -> int:
    """The quarter of the latest `end_date` among the loans stage's loans."""
    dates = (read_parquet(file, ["end_date"])["end_date"] for file in loan_files(loans))
    return max(int(quarter_of(ends).max()) for ends in dates)
