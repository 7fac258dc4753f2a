"""A panel in partitions of whole loans, which estimators read one at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Protocol, TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, IntArray
from hazards.compute.workers import Workers
from hazards.data.rows import in_loan_order

Result = TypeVar("Result")
_ROWS_PER_PARTITION = 250_000


class Partition(Protocol):
    """Some loans' rows, loan after loan and age after age."""

    def read(self, columns: Sequence[str]) -> pd.DataFrame: ...

    def read_before_entry(self, columns: Sequence[str]) -> pd.DataFrame | None:
        """The late entrants' quarters before they were first observed, if those are known."""


@dataclass(frozen=True)
class PartitionedPanel:
    """Partitions, and the workers that run a function on each.

    Functions and partitions may be sent to other machines: use module-level functions and
    `functools.partial`, and return something small. `rows` counts them before any selection.
    `variables` has the expression behind each column that is one of the user's variables.
    """

    columns: tuple[str, ...]
    partitions: tuple[Partition, ...]
    rows: int
    workers: Workers
    variables: Mapping[str, str] = field(default_factory=dict)

    def map(
        self, function: Callable[[pd.DataFrame], Result], columns: Sequence[str]
    ) -> Iterator[Result]:
        """`function` of each partition's frame of these columns, in order. A frame may be empty."""
        return self.workers.map(partial(_apply, function, unique(columns)), self.partitions)

    def select(
        self, keep: Callable[[pd.DataFrame], BoolArray], columns: Sequence[str]
    ) -> "PartitionedPanel":
        """The rows for which `keep`, given a partition's frame with these columns, is true."""
        selections = (_Selection(partition, keep, tuple(columns)) for partition in self.partitions)
        return replace(self, partitions=tuple(selections))


def partitioned(
    panel: pd.DataFrame | PartitionedPanel, before_entry: pd.DataFrame | None = None
) -> PartitionedPanel:
    """A user's frame, checked and cut between loans. A partitioned panel is returned as it is."""
    if isinstance(panel, PartitionedPanel):
        return panel
    variables = variables_of(panel)
    panel, starts = in_loan_order(panel)
    frames = (FramePartition(rows, before_entry) for rows in cut_between_loans(panel, starts))
    return PartitionedPanel(tuple(panel.columns), tuple(frames), len(panel), Workers(), variables)


def variables_of(panel: pd.DataFrame) -> dict[str, str]:
    """The definitions that `add_variables` left in a frame's `attrs`."""
    held = panel.attrs.get("variables")
    return dict(held) if isinstance(held, Mapping) else {}


def cut_between_loans(rows: pd.DataFrame, starts: IntArray) -> list[pd.DataFrame]:
    count = 1
    if len(rows) > _ROWS_PER_PARTITION:  # in pairs, since an odd one out would leave a core idle
        count = 2 * round(len(rows) / (2 * _ROWS_PER_PARTITION))
    marks = np.linspace(0, len(rows), count + 1)
    cuts = np.unique(starts[np.searchsorted(starts, marks)])
    return [rows.iloc[start:end] for start, end in pairwise(cuts)]


def unique(columns: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(columns))


@dataclass(frozen=True)
class FramePartition:
    """A partition that is already in memory."""

    rows: pd.DataFrame
    before_entry: pd.DataFrame | None

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame({name: self.rows[name] for name in columns}, copy=False)

    def read_before_entry(self, columns: Sequence[str]) -> pd.DataFrame | None:
        earlier = self.before_entry
        return None if earlier is None else earlier[[name for name in columns if name in earlier]]


@dataclass(frozen=True)
class _Selection:
    partition: Partition
    keep: Callable[[pd.DataFrame], BoolArray]
    columns: tuple[str, ...]

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        rows = self.partition.read(unique([*columns, *self.columns]))
        kept = np.flatnonzero(self.keep(rows))
        return rows[list(columns)] if len(kept) == len(rows) else rows[list(columns)].take(kept)

    def read_before_entry(self, columns: Sequence[str]) -> pd.DataFrame | None:
        return self.partition.read_before_entry(columns)


def _apply(
    function: Callable[[pd.DataFrame], Result], columns: Sequence[str], partition: Partition
) -> Result:
    return function(partition.read(columns))
