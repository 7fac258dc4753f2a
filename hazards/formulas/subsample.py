"""A model's own sample: the rows that meet its `where`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.arguments import check_names
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import loan_starts, require_columns
from hazards.errors import InputError
from hazards.formulas.conditions import rows_meeting
from hazards.formulas.expressions import columns_in

EXCLUDED = "excluded by where"


@dataclass(frozen=True)
class Where:
    """A condition on a row's columns. A row that lacks one of them does not meet it."""

    condition: str

    def __post_init__(self) -> None:
        check_names(where=self.condition)
        if outcomes := {"event", "status", "end_date"} & set(self.columns):
            raise InputError(
                f"where names {min(outcomes)}, and choosing rows by their outcome biases every "
                "hazard. To model one exit alone, leave the other's formula out."
            )

    @property
    def columns(self) -> list[str]:
        return columns_in(self.condition)

    def met(self, rows: pd.DataFrame) -> BoolArray:
        own = rows[self.columns]
        return rows_meeting(self.condition, own, "where") & own.notna().all(axis=1).to_numpy()

    def restrict(self, panel: PartitionedPanel) -> tuple[PartitionedPanel, dict[str, int], str]:
        """The rows that meet it, the loans that have none, and a sentence on them."""
        require_columns(self.columns, panel.columns, "where")
        counts = panel.map(self._count, ["loan_id", *self.columns])
        rows, lacking, loans = sum(counts, np.zeros(3, int)).tolist()
        if rows == 0:
            raise InputError(f"No row meets where = `{self.condition}`. Widen it.")
        note = f"Fitted on the {rows:,} of {panel.rows:,} rows where {self.condition.strip()}."
        if lacking:
            note += f" Of the others, {lacking:,} lack a value that it names."
        chosen = replace(panel.select(self.met, self.columns), rows=rows)
        return chosen, {EXCLUDED: loans} if loans else {}, note

    def _count(self, rows: pd.DataFrame) -> np.ndarray:
        met, starts = self.met(rows), loan_starts(rows["loan_id"])[:-1]
        unused = np.sum(~np.logical_or.reduceat(met, starts)) if len(rows) else 0
        return np.array([met.sum(), rows[self.columns].isna().any(axis=1).sum(), unused])
