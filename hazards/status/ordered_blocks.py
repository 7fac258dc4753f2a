"""A partition of transitions as the arrays that the ordered logit reads on every pass."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.partitions import Partition, unique
from hazards.data.rows import complete_rows, loan_draws, loan_starts
from hazards.errors import InputError
from hazards.fitting.holdout import HELD_OUT, Holdout
from hazards.formulas.design import Design
from hazards.status.states import DESTINATIONS, PREPAID, state_codes

OUTCOMES = ("improved", "unchanged", "worse")
_GOLDEN = 0.6180339887498949  # its multiples spread a loan's months evenly over 0 to 1


class Block(NamedTuple):
    """`x` has a row for each term. `starts` is the first column of each fitted loan."""

    x: FloatArray
    outcome: IntArray
    starts: IntArray
    held_x: FloatArray
    held_outcome: IntArray


@dataclass(frozen=True)
class Census:
    """Of the fitted rows. `rows`, `loans_with`, `sums` and `squares` are by outcome.

    `unclassified` counts the held-out rows with values that the design does not cover.
    """

    loans: int
    rows: IntArray
    loans_with: IntArray
    sums: FloatArray
    squares: FloatArray
    lowest: FloatArray
    highest: FloatArray
    prepaid: int
    unclassified: int
    left_out: Counter[str]
    sample: pd.DataFrame


def not_prepaid(rows: pd.DataFrame) -> BoolArray:
    return np.asarray(state_codes(rows["state"]) != DESTINATIONS.index(PREPAID))


def outcome_codes(rows: pd.DataFrame) -> IntArray:
    """Each row's position in `OUTCOMES`."""
    change = state_codes(rows["state"]) - state_codes(rows["previous"])
    return (np.sign(change) + 1).astype(np.int8)


@dataclass(frozen=True)
class Recipe:
    """`sampled` is the share of the fitted rows that marginal effects are averaged over."""

    design: Design
    holdout: Holdout
    also_required: tuple[str, ...]
    sampled: float

    def split(self, partition: Partition) -> tuple[pd.DataFrame, pd.DataFrame, int, Counter[str]]:
        """The rows to fit, those held out, the number prepaid, and the loans left out."""
        needed = unique([*self.design.columns, *self.also_required])
        rows = partition.read(unique(["loan_id", "previous", "state", *needed]))
        if rows["loan_id"].isna().any():
            raise InputError("Some transitions have no loan_id. Give every row one.")
        if np.any(state_codes(rows["previous"]) == DESTINATIONS.index(PREPAID)):
            raise InputError("previous is prepaid on some rows. End a loan when it prepays.")
        staying = not_prepaid(rows)
        rows, lacking = complete_rows(rows if staying.all() else rows[staying], needed)
        held, left_out = rows.iloc[:0], Counter(lacking)
        if self.holdout.rule and len(rows):
            chosen = self.holdout.held(rows)
            rows, held = rows[~chosen], rows[chosen]
            left_out[HELD_OUT] = len(loan_starts(held["loan_id"])) - 1
        return rows, held, int((~staying).sum()), left_out

    def make(self, partition: Partition) -> tuple[Block, Census]:
        rows, held, prepaid, left_out = self.split(partition)
        (x, outcome), starts = self._arrays(rows), loan_starts(rows["loan_id"])
        known = self.design.accepts(held) if len(held) else np.ones(0, dtype=bool)
        marks = outcome == np.arange(3, dtype=np.int8)[:, None]
        weights = marks.astype(float)
        census = Census(
            loans=len(starts) - 1,
            rows=marks.sum(axis=1),
            loans_with=np.logical_or.reduceat(marks, starts[:-1], axis=1).sum(axis=1),
            sums=weights @ x.T,
            squares=weights @ (x * x).T,
            lowest=x.min(axis=1, initial=np.inf),
            highest=x.max(axis=1, initial=-np.inf),
            prepaid=prepaid,
            unclassified=int(np.sum(~known)),
            left_out=left_out,
            sample=rows.loc[self._drawn(rows, starts), self.design.columns],
        )
        return Block(x, outcome, starts[:-1], *self._arrays(held[known])), census

    def _arrays(self, rows: pd.DataFrame) -> tuple[FloatArray, IntArray]:
        if rows.empty:
            return np.empty((len(self.design.terms), 0)), np.empty(0, dtype=np.int8)
        return np.array(self.design.arrays(rows)), outcome_codes(rows)

    def _drawn(self, rows: pd.DataFrame, starts: IntArray) -> BoolArray:
        if not 0 < self.sampled < 1 or rows.empty:
            return np.full(len(rows), self.sampled >= 1)
        draws = loan_draws(rows["loan_id"].iloc[starts[:-1]], self.holdout.seed, "effects")
        months = np.arange(len(rows)) - np.repeat(starts[:-1], np.diff(starts))
        spread = np.repeat(draws, np.diff(starts)) + _GOLDEN * months
        return np.asarray(spread - np.floor(spread) < self.sampled)
