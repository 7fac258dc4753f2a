"""Keeping some of a panel's rows away from an estimator."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.arguments import check_whole
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import loan_draws, loan_starts, require_columns
from hazards.errors import InputError
from hazards.fitting.options import PanelOptions

HELD_OUT = "held out"


@dataclass(frozen=True)
class Holdout:
    """A share of the loans drawn with `seed`, or every row from a quarter such as `1988Q1` on."""

    rule: float | str
    seed: int = 0

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self | None:
        """The hold-out that an estimator's arguments `holdout` and `seed` ask for."""
        rule = PanelOptions.of({"holdout": options.get("holdout")}).holdout
        if rule is None:
            return None
        check_whole("seed", options["seed"], least=0)
        return cls(rule, options["seed"])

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
        require_columns(self.columns, panel.columns, "A hold-out by date")
        rows, loans = sum(panel.map(self._count, ["loan_id", *self.columns]), np.zeros(2, int))
        if rows in (0, panel.rows):
            raise InputError(
                f"holdout = {self.rule} holds out {'every' if rows else 'no'} row. "
                "Choose a share or a quarter that leaves rows on both sides."
            )
        kept = panel.select(self.kept, self.columns)
        if isinstance(self.rule, str):
            note = f"The {rows:,} rows from {self.rule} on are held out."
            # The count sets how many loans the knots are learnt from, so later rows must not.
            kept = replace(kept, rows=panel.rows - int(rows))
        else:
            note = f"{loans:,} loans, a random {100 * self.rule:g}%, are held out."
        return kept, int(loans), note

    def _count(self, rows: pd.DataFrame) -> np.ndarray:
        held = self.held(rows)
        return np.array([held.sum(), held[loan_starts(rows["loan_id"])[:-1]].sum()])
