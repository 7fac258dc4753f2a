"""One partition of the panel as the arrays that the kernels read."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.estimators.mle.recipe import Recipe
from hazards.fitting.prediction import match_earlier
from hazards.formulas.design import codes_and_values, level_text
from hazards.panel.ages import CAUSES
from hazards.panel.partitions import Partition, unique
from hazards.panel.rows import complete_loans, loan_starts
from hazards.panel.weights import loan_weights


class Block(NamedTuple):
    """Terms by row, and for each loan the rows `first:end`, of which `entry:end` are observed.

    `x` has a row for each term, `codes` for each coded factor, and `clusters` for each way of
    clustering. The numbers in the last stand for `cluster_names`. `weight` is by loan, and
    `recency`, unless it is empty, is a further weight for each row.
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

    `by_level` has both for each absorbed factor, with its levels in place of the ages.
    """

    loans: int
    left_out: dict[str, int]
    exits: FloatArray
    weighted: FloatArray
    sums: FloatArray
    lowest: FloatArray
    highest: FloatArray
    lightest: float
    heaviest: float
    by_level: dict[str, FloatArray]
    guessed_histories: int = 0


def make_block(recipe: Recipe, partition: Partition) -> tuple[Block, Census]:
    rows = partition.read(unique(["loan_id", "age", "event", *recipe.covariates, *recipe.required]))
    rows, left_out = complete_loans(rows, recipe.required)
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
    if recipe.histories and np.any(block.age[block.entry] > 1):
        block, guessed = _with_histories(recipe, block, rows, partition)
        census = replace(census, guessed_histories=guessed)
    return block, census


def _census(recipe: Recipe, block: Block, left_out: dict[str, int]) -> Census:
    by_row = None
    if recipe.is_weighted:
        by_row = np.repeat(block.weight, block.end - block.entry)
        by_row *= block.recency if recipe.recency else 1

    def count(keys: IntArray, size: int = 0) -> FloatArray:
        plain = _count_exits(block, keys, size, None)
        weighted = plain if by_row is None else _count_exits(block, keys, size, by_row)
        return np.array([plain, weighted])

    exits, weighted = count(block.age)
    return Census(
        loans=len(block.event),
        left_out=left_out,
        exits=exits,
        weighted=weighted,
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


def _with_histories(
    recipe: Recipe, block: Block, rows: pd.DataFrame, partition: Partition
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
    recipe.fill_baseline(x, age)
    if recipe.stand_in_ages is not None:
        age[guessed] = recipe.stand_in_ages[age[guessed]]

    earlier = partition.read_before_entry(unique(["loan_id", "age", *recipe.covariates]))
    ids = rows["loan_id"].iloc[block.entry]
    known, owner, offset = match_earlier(recipe.designs, earlier, ids, unseen)
    target = first[owner] + offset
    x[:, target], guessed[target] = recipe.columns_for(known), False
    codes, clusters = block.codes[:, source], block.clusters[:, source]
    block = block._replace(
        x=x, codes=codes, age=age, first=first, entry=first + unseen, end=end, clusters=clusters
    )
    return block, len(np.unique(loan[guessed]))
