"""One partition of the panel as the arrays that the kernels read."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.data.ages import CAUSES
from hazards.data.partitions import Partition, unique
from hazards.data.rows import complete_rows, loan_starts, loan_weights, with_unobserved_ages
from hazards.estimators.mle.recipe import Recipe
from hazards.formulas.design import codes_and_values, level_text
from hazards.results.prediction import match_earlier

Result = TypeVar("Result")


class Block(NamedTuple):
    """Terms by row, and for each loan the rows `first:end`, of which `entry:end` are observed.

    `x` has a row for each term, `codes` for each coded factor, and `clusters` for each way of
    clustering. The numbers in the last stand for `cluster_names`. `weight` is by loan, and
    `recency`, unless it is empty, is a further weight for each row. With borrower types, a loan
    that has gaps stands once for each run of observed rows, always with the same `first`.
    """

    x: FloatArray
    codes: IntArray
    age: IntArray
    first: IntArray
    entry: IntArray
    end: IntArray
    event: IntArray
    weight: FloatArray
    clusters: IntArray
    cluster_names: np.ndarray
    recency: FloatArray


@dataclass(frozen=True)
class Census:
    """What a block holds. `exits[event, age]` counts observed rows, and `weighted` weighs them.

    `sampled` weighs them by their loans' weights alone, with no half-life. `by_level` has all three
    for each absorbed factor, with its levels in place of the ages.
    """

    loans: int
    left_out: dict[str, int]
    exits: FloatArray
    weighted: FloatArray
    sampled: FloatArray
    sums: FloatArray
    lowest: FloatArray
    highest: FloatArray
    lightest: float
    heaviest: float
    by_level: dict[str, FloatArray]
    guessed_histories: int = 0


class WithoutRecency:
    """Kept blocks, as they would be without a half-life."""

    def __init__(self, blocks: Kept[Block, Census]) -> None:
        self._blocks = blocks
        self.summaries = [
            replace(
                census,
                weighted=census.sampled,
                by_level={name: counts[[0, 2, 2]] for name, counts in census.by_level.items()},
            )
            for census in blocks.summaries
        ]

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self._blocks.map(partial(_without_recency, function))


def _without_recency(function: Callable[[Block], Result], block: Block) -> Result:
    return function(block._replace(recency=np.empty(0)))


def make_block(recipe: Recipe, partition: Partition) -> tuple[Block, Census]:
    rows = partition.read(unique(["loan_id", "age", "event", *recipe.covariates, *recipe.required]))
    rows, left_out = complete_rows(rows, recipe.required)
    starts = loan_starts(rows["loan_id"])
    modelled = np.array([0, *(k * (cause in recipe.designs) for k, cause in enumerate(CAUSES, 1))])
    codes = np.empty((len(recipe.coded), len(rows)), dtype=np.uint16)
    for number, factor in enumerate(recipe.coded if len(rows) else ()):
        codes[number] = factor.codes(rows)
    block = Block(
        recipe.columns_for(rows),
        codes,
        rows["age"].to_numpy().astype(np.int16),
        *(starts[:-1].copy(), starts[:-1].copy(), starts[1:].copy()),
        modelled[rows["event"].to_numpy()[starts[1:] - 1].astype(np.int8)].astype(np.int8),
        loan_weights(recipe.weights, rows, starts),
        *_clusters(recipe, rows, starts),
        recipe.recency.weights(rows["quarter"]) if recipe.recency else np.empty(0),
    )
    census = _census(recipe, block, left_out)
    if recipe.stand_in_ages is not None and _has_unobserved_ages(block):
        block, guessed = _with_histories(recipe, recipe.stand_in_ages, block, rows, partition)
        census = replace(census, guessed_histories=guessed)
    return block, census


def _census(recipe: Recipe, block: Block, left_out: dict[str, int]) -> Census:
    by_row = by_loan = None
    if recipe.is_weighted:
        by_loan = np.repeat(block.weight, block.end - block.entry)
        by_row = by_loan * block.recency if recipe.recency else by_loan

    def count(keys: IntArray, size: int = 0) -> FloatArray:
        plain = _count_exits(block, keys, size, None)
        sampled = _count_exits(block, keys, size, by_loan) if recipe.weights else plain
        weighted = _count_exits(block, keys, size, by_row) if recipe.recency else sampled
        return np.array([plain, weighted, sampled])

    exits, weighted, sampled = count(block.age)
    return Census(
        loans=len(block.event),
        left_out=left_out,
        exits=exits,
        weighted=weighted,
        sampled=sampled,
        sums=block.x.sum(axis=1),
        lowest=block.x.min(axis=1, initial=np.inf),
        highest=block.x.max(axis=1, initial=-np.inf),
        lightest=block.weight.min(initial=np.inf),
        heaviest=block.weight.max(initial=0),
        by_level={
            factor.name: count(codes, len(factor.levels))
            for factor, codes in zip(recipe.coded, block.codes, strict=True)
            if factor.design is None
        },
    )


def _count_exits(block: Block, keys: IntArray, size: int, by_row: FloatArray | None) -> FloatArray:
    at_risk = np.bincount(keys, by_row, size).astype(float)
    last = keys[block.end - 1]
    ones = np.ones(len(last)) if by_row is None else by_row[block.end - 1]
    events = [np.bincount(last, ones * (block.event == k), len(at_risk)) for k in (1, 2)]
    return np.array([at_risk - events[0] - events[1], *events], dtype=float)


def _clusters(recipe: Recipe, rows: pd.DataFrame, starts: IntArray) -> tuple[IntArray, np.ndarray]:
    """Loans are numbered within the block, and need no names."""
    clusters, names = np.empty((len(recipe.clusters), len(rows)), dtype=np.int32), list[str]()
    for way, column in enumerate(recipe.clusters):
        if column == "loan_id":
            clusters[way] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        else:
            codes, values = codes_and_values(rows[column])
            clusters[way] = codes.astype(np.int32) + len(names)
            names += map(level_text, values)
    return clusters, np.array(names, dtype=str)


def _has_unobserved_ages(block: Block) -> bool:
    last_ages = block.age[block.end - 1]
    return bool(np.any(block.age[block.entry] > 1) or np.any(last_ages > block.end - block.entry))


def _with_histories(
    recipe: Recipe, stand_in_ages: IntArray, block: Block, rows: pd.DataFrame, partition: Partition
) -> tuple[Block, int]:
    """Add the ages that each loan survived unobserved, and count the late entrants guessed at.

    Each run of observed rows becomes a spell that enters late, after all the loan's earlier ages.
    Where those have no known terms, the row before stands in, or else the first.
    """
    starts = np.append(block.entry, len(block.age))
    age, source, places = with_unobserved_ages(block.age, starts)
    unseen = np.maximum(block.age[block.entry].astype(np.int64) - 1, 0)
    first = places[block.entry] - unseen
    is_unobserved = np.ones(len(age), dtype=bool)
    is_unobserved[places] = False

    effect_age, x = age.copy(), block.x.take(source, axis=1)
    effect_age[is_unobserved] = stand_in_ages[age[is_unobserved]]
    term_age = np.minimum(effect_age, len(stand_in_ages) - 1)
    if "age" in recipe.covariates:
        standing_in = rows.iloc[source[is_unobserved]].assign(age=term_age[is_unobserved])
        x[:, is_unobserved] = recipe.columns_for(standing_in)
    earlier = partition.read_before_entry(unique(["loan_id", "age", *recipe.covariates]))
    ids = rows["loan_id"].iloc[block.entry]
    known, owner, offset = match_earlier(recipe.designs, earlier, ids, unseen)
    target = first[owner] + offset
    x[:, target] = recipe.columns_for(known.assign(age=term_age[target]))
    recipe.fill_baseline(x, age)

    opens = np.append(True, np.diff(places) > 1)
    opens[block.entry] = True
    entry_rows = np.flatnonzero(opens)
    end_rows = np.append(entry_rows[1:], len(places))
    loan = np.searchsorted(block.end, entry_rows, side="right")
    spells = block._replace(
        x=x,
        codes=block.codes[:, source],
        age=effect_age.astype(np.int16),
        first=first[loan],
        entry=places[entry_rows],
        end=places[end_rows - 1] + 1,
        event=np.where(end_rows == block.end[loan], block.event[loan], 0).astype(np.int8),
        weight=block.weight[loan],
        clusters=block.clusters[:, source],
    )
    return spells, int(np.sum(np.bincount(owner, minlength=len(unseen)) < unseen))
