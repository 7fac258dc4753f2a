"""Keeping some of a panel's rows away from an estimator."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.errors import InputError
from hazards.panel.partitions import PartitionedPanel
from hazards.panel.rows import loan_draws, loan_starts

HELD_OUT = "held out"


@dataclass(frozen=True)
class Holdout:
    """A share of the loans drawn with `seed`, or every row from a quarter such as `1988Q1` on."""

    rule: float | str
    seed: int = 0

    @property
    def columns(self) -> list[str]:
        return ["quarter" if isinstance(self.rule, str) else "loan_id"]

    def held(self, rows: pd.DataFrame) -> BoolArray:
        if isinstance(self.rule, str):
            quarters = rows["quarter"].astype("category").array
            return np.asarray(quarters.categories.astype(str) >= self.rule)[quarters.codes]
        starts = loan_starts(rows["loan_id"])
        draws = loan_draws(rows["loan_id"].iloc[starts[:-1]], self.seed, "holdout")
        return np.repeat(draws < self.rule, np.diff(starts))

    def kept(self, rows: pd.DataFrame) -> BoolArray:
        return ~self.held(rows)

    def split(self, panel: PartitionedPanel) -> tuple[PartitionedPanel, int, str]:
        """The rows to fit on, the number of loans that have none, and a sentence on the rest."""
        rows, loans = sum(panel.map(self._count, ["loan_id", *self.columns]), np.zeros(2, int))
        if rows in (0, panel.rows):
            raise InputError(
                f"holdout = {self.rule} holds out {'every' if rows else 'no'} row. "
                "Choose a share or a quarter that leaves rows on both sides."
            )
        if isinstance(self.rule, str):
            note = f"The {rows:,} loan-quarters from {self.rule} on are held out."
        else:
            note = f"{loans:,} loans, a random {100 * self.rule:g}%, are held out."
        return panel.select(self.kept, self.columns), int(loans), note

    def _count(self, rows: pd.DataFrame) -> np.ndarray:
        held = self.held(rows)
        return np.array([held.sum(), held[loan_starts(rows["loan_id"])[:-1]].sum()])
