"""The ordered logit's arrays and likelihood. `theta` is the coefficients, then both cut points.

With `a` and `b` the cut points less the index, the middle outcome's `F(b) - F(a)` equals `F(b) (1 -
F(a)) (1 - exp(a - b))`: two binary logits and a constant, with no cancellation.
"""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
from hazards.compute.special import fast_exp
from hazards.data.partitions import Partition, unique
from hazards.data.rows import complete_rows, loan_draws, loan_starts
from hazards.errors import InputError
from hazards.fitting.holdout import HELD_OUT, Holdout
from hazards.fitting.newton import Derivatives
from hazards.formulas.design import Design
from hazards.status.states import DESTINATIONS, PREPAID, state_codes

OUTCOMES = ("improved", "unchanged", "worse")
_GOLDEN = 0.6180339887498949  # its multiples spread a loan's months evenly over 0 to 1
_ROWS_IN_CACHE = 8192


class Block(NamedTuple):
    """`x` has a row for each term. `starts` is the first column of each fitted loan."""

    x: FloatArray
    outcome: IntArray
    starts: IntArray
    held_x: FloatArray
    held_outcome: IntArray


@dataclass(frozen=True)
class Summary:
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
class Specification:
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

    def make(self, partition: Partition) -> tuple[Block, Summary]:
        rows, held, prepaid, left_out = self.split(partition)
        (x, outcome), starts = self._arrays(rows), loan_starts(rows["loan_id"])
        known = self.design.accepts(held) if len(held) else np.ones(0, dtype=bool)
        marks = outcome == np.arange(3, dtype=np.int8)[:, None]
        weights = marks.astype(float)
        summary = Summary(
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
        return Block(x, outcome, starts[:-1], *self._arrays(held[known])), summary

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


def probabilities(theta: FloatArray, x: FloatArray) -> FloatArray:
    """The outcomes' probabilities, (3, rows), from `x`, (terms, rows).

    P(improved) = F(lower cut - x'b),  P(worse) = F(x'b - upper cut),  F logistic
    """
    index = theta[:-2] @ x
    improved, worse = expit(theta[-2] - index), expit(index - theta[-1])
    return np.array([improved, 1 - improved - worse, worse])


def derivatives(centres: FloatArray, theta: FloatArray, block: Block) -> Derivatives:
    """Of a block, with the terms measured from `centres`. The cut points must be in order."""
    size = len(theta)
    value, gradient, information = 0.0, np.zeros(size), np.zeros((size, size))
    for first in range(0, len(block.outcome), _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        x = block.x[:, rows] - centres[:, None]
        parts = _row_parts(theta[:-2] @ x, block.outcome[rows], theta[-2], theta[-1])
        with np.errstate(divide="ignore"):
            value += np.log(parts[0]).sum()
        crossed, totals = parts[1:] @ x.T, parts[1:].sum(axis=1)
        gradient[:-2] -= crossed[0] + crossed[1]
        gradient[-2:] += totals[:2]
        information[:-2, :-2] += (x * (parts[3] + parts[4])) @ x.T
        information[-2:, :-2] -= crossed[2:]
        information[-2:, -2:] += np.diag(totals[2:])
    information[:-2, -2:] = information[-2:, :-2].T
    unchanged, pull = np.count_nonzero(block.outcome == 1), 1 / np.expm1(theta[-1] - theta[-2])
    apart = np.array([-1.0, 1.0])
    gradient[-2:] += unchanged * pull * apart
    information[-2:, -2:] += unchanged * pull * (1 + pull) * np.outer(apart, apart)
    return float(value - unchanged * np.log1p(pull)), gradient, -information


def loan_meat(centres: FloatArray, theta: FloatArray, block: Block) -> FloatArray:
    """The sum of the outer products of the loans' scores."""
    x = block.x - centres[:, None]
    _, low, high, _, _ = _row_parts(theta[:-2] @ x, block.outcome, theta[-2], theta[-1])
    pull = (block.outcome == 1) / np.expm1(theta[-1] - theta[-2])
    x *= -(low + high)
    scores = np.array([np.add.reduceat(row, block.starts) for row in (*x, low - pull, high + pull)])
    return scores @ scores.T


@kernel(fastmath={"contract"})
def _row_parts(index: FloatArray, outcome: IntArray, low: float, high: float) -> FloatArray:
    """The two binary logits' joint likelihood, their scores and their curvatures."""
    parts = np.empty((5, len(index)))
    for row in range(len(index)):
        odds_low, odds_high = fast_exp(index[row] - low), fast_exp(index[row] - high)
        below_low, below_high = 1 / (1 + odds_low), 1 / (1 + odds_high)
        above_low, above_high = odds_low * below_low, odds_high * below_high
        better, same, worse = outcome[row] == 0, outcome[row] == 1, outcome[row] == 2
        parts[0, row] = better * below_low + same * above_low * below_high + worse * above_high
        parts[1, row] = better * above_low - same * below_low
        parts[2, row] = same * above_high - worse * below_high
        parts[3, row] = (1 - worse) * below_low * above_low
        parts[4, row] = (1 - better) * below_high * above_high
    return parts
