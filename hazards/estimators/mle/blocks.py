"""One partition of the panel as the arrays that the kernels read."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import InputError
from hazards.fitting.prediction import match_earlier
from hazards.formulas.design import Design
from hazards.panel.partitions import Partition, unique
from hazards.panel.rows import complete_loans, loan_starts


class Block(NamedTuple):
    """Terms by row, and for each loan the rows `first:end`, of which `entry:end` are observed.

    `x` has one row per term. `cluster` numbers each row's cluster, or is empty.
    """

    x: FloatArray
    age: IntArray
    first: IntArray
    entry: IntArray
    end: IntArray
    event: IntArray
    weight: FloatArray
    cluster: IntArray
    cluster_names: np.ndarray


@dataclass(frozen=True)
class Census:
    """What a block holds. `exits[event, age]` counts observed rows, and `weighted` weighs them."""

    loans: int
    left_out: dict[str, int]
    exits: FloatArray
    weighted: FloatArray
    sums: FloatArray
    lowest: FloatArray
    highest: FloatArray
    lightest: float
    heaviest: float
    guessed_histories: int


@dataclass(frozen=True)
class Recipe:
    """How to make blocks. With `histories`, late entrants get their rows before entry too.

    `stand_in_ages` gives the age whose effects such a row takes, at each age.
    """

    designs: Mapping[str, Design]
    weights: str | None
    cluster: str | None
    histories: bool
    stand_in_ages: IntArray | None = None

    @property
    def terms(self) -> list[str]:
        """The rows of `Block.x`. A term of both equations is stored once."""
        return unique([term for design in self.designs.values() for term in design.terms])

    @property
    def covariates(self) -> list[str]:
        return unique([column for design in self.designs.values() for column in design.columns])

    def make(self, partition: Partition) -> tuple[Block, Census]:
        needed = [*self.covariates, *filter(None, (self.weights, self.cluster))]
        rows = partition.read(unique(["loan_id", "age", "event", *needed]))
        rows, left_out = complete_loans(rows, needed)
        starts = loan_starts(rows["loan_id"])
        age = rows["age"].to_numpy().astype(np.int16)
        event = rows["event"].to_numpy()[starts[1:] - 1].astype(np.int8)
        weight = self._loan_weights(rows, starts)
        x = self._terms_of(rows)
        codes, names = pd.factorize(rows[self.cluster]) if self.cluster else ((), ())
        block = Block(
            *(x, age, starts[:-1].copy(), starts[:-1].copy(), starts[1:].copy(), event, weight),
            np.asarray(codes, dtype=np.int32),
            np.asarray(names, dtype=str),
        )
        exits = _count_exits(block, None)
        weighted = _count_exits(block, weight) if self.weights else exits
        ranges = x.sum(axis=1), x.min(axis=1, initial=np.inf), x.max(axis=1, initial=-np.inf)
        guessed = 0
        if self.histories and np.any(age[block.entry] > 1):
            block, guessed = self._with_histories(block, rows, partition)
        extremes = weight.min(initial=np.inf), weight.max(initial=0)
        return block, Census(len(event), left_out, exits, weighted, *ranges, *extremes, guessed)

    def _terms_of(self, rows: pd.DataFrame) -> FloatArray:
        terms = self.terms
        x = np.empty((len(terms), len(rows)))
        if len(rows):
            arrays: dict[str, FloatArray] = {}
            for design in self.designs.values():
                if not set(design.terms) <= set(arrays):
                    arrays |= dict(zip(design.terms, design.arrays(rows), strict=True))
            for k, term in enumerate(terms):
                x[k] = arrays[term]
        return x

    def _loan_weights(self, rows: pd.DataFrame, starts: IntArray) -> FloatArray:
        if self.weights is None:
            return np.ones(len(starts) - 1)
        if not pd.api.types.is_numeric_dtype(rows[self.weights]):
            raise InputError(f"The weights, {self.weights}, are text. Name a column of numbers.")
        by_row = rows[self.weights].to_numpy(dtype=float)
        weight = by_row[starts[:-1]]
        wrong = (by_row != np.repeat(weight, np.diff(starts))) | (by_row <= 0) | np.isinf(by_row)
        if wrong.any():
            raise InputError(
                f"Loan {rows['loan_id'].iloc[wrong.argmax()]} has the weight "
                f"{by_row[wrong.argmax()]:g} in {self.weights}. Give each loan one weight above 0."
            )
        return weight

    def _with_histories(
        self, block: Block, rows: pd.DataFrame, partition: Partition
    ) -> tuple[Block, int]:
        """Put each loan's earlier ages before it. Where unknown, its first terms stand in."""
        unseen = np.maximum(block.age[block.entry].astype(np.int64) - 1, 0)
        end = np.cumsum(unseen + block.end - block.entry)
        first = np.concatenate([[0], end[:-1]])
        loan = np.repeat(np.arange(len(end)), end - first)
        position = np.arange(end[-1]) - first[loan]
        source = block.entry[loan] + np.maximum(position - unseen[loan], 0)
        guessed = position < unseen[loan]
        x = block.x.take(source, axis=1)
        age = np.where(guessed, position + 1, block.age[source]).astype(np.int16)
        if self.stand_in_ages is not None:
            age[guessed] = self.stand_in_ages[age[guessed]]

        earlier = partition.read_before_entry(unique(["loan_id", "age", *self.covariates]))
        ids = rows["loan_id"].iloc[block.entry]
        known, owner, offset = match_earlier(self.designs, earlier, ids, unseen)
        target = first[owner] + offset
        x[:, target], guessed[target] = self._terms_of(known), False
        cluster = block.cluster[source] if len(block.cluster) else block.cluster
        block = block._replace(
            x=x, age=age, first=first, entry=first + unseen, end=end, cluster=cluster
        )
        return block, len(np.unique(loan[guessed]))


def _count_exits(block: Block, weight: FloatArray | None) -> FloatArray:
    by_row = None if weight is None else np.repeat(weight, block.end - block.entry)
    at_risk = np.bincount(block.age, by_row).astype(float)
    last_age = block.age[block.end - 1]
    ones = np.ones(len(last_age)) if weight is None else weight
    events = [np.bincount(last_age, ones * (block.event == k), len(at_risk)) for k in (1, 2)]
    return np.array([at_risk - events[0] - events[1], *events], dtype=float)
