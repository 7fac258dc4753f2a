"""The likelihood's specification, and one partition of the panel as the arrays that it reads."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.data.ages import CAUSES
from hazards.data.partitions import Partition, unique
from hazards.data.rows import (
    complete_rows,
    loan_draws,
    loan_starts,
    loan_weights,
    with_unobserved_ages,
)
from hazards.fitting.covariance import cluster_codes
from hazards.fitting.recency import Recency
from hazards.formulas.design import Design, required_by
from hazards.results.absorbed import level_codes
from hazards.results.prediction import match_earlier

CONSTANT = "(constant)"
_ROWS_AT_ONCE = 2**17  # a formula's working arrays are as large again as its columns
_FEWEST_CODED = 3  # levels; the one column of two levels is quicker as it is
Result = TypeVar("Result")


@dataclass(frozen=True)
class Coded:
    """A factor that enters by each row's level.

    A category has `design`, and `dummies` gives its levels' columns in each equation that has it.
    An absorbed factor has neither.
    """

    name: str
    levels: Sequence[object]
    design: Design | None = None
    dummies: Mapping[str, Sequence[str | None]] = field(default_factory=dict)

    def codes(self, rows: pd.DataFrame) -> IntArray:
        if self.design:
            return self.design.codes(self.name, rows)
        return level_codes(rows[self.name], self.levels)


@dataclass(frozen=True)
class Baseline:
    """The terms of a smooth baseline, with a row of `values` for each and a column for each age."""

    terms: Sequence[str]
    values: FloatArray


@dataclass(frozen=True, kw_only=True)
class Specification:
    """`designs` has the causes that are modelled, and `absorbed` each such column's levels.

    With `stand_in_ages`, loans get rows for the ages that they survived unobserved, and it gives
    the age whose effects such a row takes. `trends` names, by cause, terms to multiply by age;
    `CONSTANT` stands for age itself. Such a term is first centred on its `typical` value at each
    age, if it has one.
    """

    designs: Mapping[str, Design]
    weights: str | None = None
    recency: Recency | None = None
    clusters: Sequence[str] = ()
    absorbed: Mapping[str, Sequence[str]] = field(default_factory=dict)
    baseline: Baseline | None = None
    dense: bool = False
    stand_in_ages: IntArray | None = None
    trends: Mapping[str, Sequence[str]] = field(default_factory=dict)
    typical: Mapping[str, FloatArray] = field(default_factory=dict)

    @cached_property
    def coded(self) -> list[Coded]:
        """The rows of `Block.codes`. The absorbed factor with most levels comes last."""
        categories: dict[str, Coded] = {}
        for cause, design in () if self.dense else self.designs.items():
            for name, levels in design.levels.items():
                if len(levels) >= _FEWEST_CODED and (dummies := design.dummies(name)):
                    factor = categories.setdefault(name, Coded(name, levels, design, {}))
                    by_level = dict(zip(levels, dummies, strict=True))
                    own = {**factor.dummies, cause: [by_level[level] for level in factor.levels]}
                    categories[name] = Coded(name, factor.levels, factor.design, own)
        by_size = sorted(self.absorbed, key=lambda name: (len(self.absorbed[name]), name))
        return [*categories.values(), *(Coded(name, self.absorbed[name]) for name in by_size)]

    def own_terms(self, cause: str) -> list[str]:
        """A formula's terms that need a column."""
        coded = {term for factor in self.coded for term in factor.dummies.get(cause, ())}
        return [term for term in self.designs[cause].terms if term not in coded]

    def terms_of(self, cause: str) -> list[str]:
        """All of an equation's columns: the formula's, the baseline's, and the trends."""
        if cause not in self.designs:
            return []
        smooth = self.baseline.terms if self.baseline else ()
        return [*self.own_terms(cause), *smooth, *map(trend_of, self.trends.get(cause, ()))]

    @cached_property
    def terms(self) -> list[str]:
        """The rows of `Block.x`. A term of both equations is stored once."""
        return unique([term for cause in self.designs for term in self.terms_of(cause)])

    @property
    def covariates(self) -> list[str]:
        return unique([column for design in self.designs.values() for column in design.columns])

    @property
    def required(self) -> list[str]:
        """The columns that a row must have."""
        weights = [*filter(None, [self.weights]), *(["quarter"] if self.recency else [])]
        clusters = [name for name in self.clusters if name != "loan_id"]
        return unique([*required_by(self.designs), *weights, *clusters, *self.absorbed])

    @property
    def is_weighted(self) -> bool:
        return bool(self.weights or self.recency)

    def columns_for(self, rows: pd.DataFrame) -> FloatArray:
        """`Block.x` for some rows."""
        x = np.empty((len(self.terms), len(rows)))
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            some = slice(start, start + _ROWS_AT_ONCE)
            self._fill_columns(x[:, some], rows.iloc[some])
        return x

    def _fill_columns(self, x: FloatArray, rows: pd.DataFrame) -> None:
        place, age = {term: k for k, term in enumerate(self.terms)}, rows["age"].to_numpy(np.int64)
        arrays: dict[str, FloatArray] = {CONSTANT: np.ones(1)}
        for cause, design in self.designs.items():
            trends = self.trends.get(cause, ())
            wanted = [t for t in unique([*self.own_terms(cause), *trends]) if t not in arrays]
            if wanted:
                arrays |= dict(zip(wanted, design.arrays(rows, wanted), strict=True))
            for term in trends:
                centre = self.typical[term][age] if term in self.typical else 0
                arrays[trend_of(term)] = (arrays[term] - centre) * age
        for term in place.keys() & arrays.keys():
            x[place[term]] = arrays[term]
        self.fill_baseline(x, age)

    def fill_baseline(self, x: FloatArray, age: IntArray) -> None:
        if self.baseline:
            for term, values in zip(self.baseline.terms, self.baseline.values, strict=True):
                x[self.terms.index(term)] = values.take(age, mode="clip")


def trend_of(term: str) -> str:
    return f"{term} by age"


class Block(NamedTuple):
    """Terms by row, and for each loan the rows `first:end`, of which `entry:end` are observed.

    `x` is (terms, rows), `codes` (coded factors, rows), and `clusters` (ways, rows), whose numbers
    stand for `cluster_names`. `event` and `weight` are (loans,). `recency`, unless it is empty, is
    a further weight, (rows,). With borrower types, a loan that has gaps stands once for each run of
    observed rows, always with the same `first`, and the loans come in the order of their last ages.
    Only then are there `draws`: a uniform number for each loan, from its id.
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
    draws: FloatArray


@dataclass(frozen=True)
class Summary:
    """A block's summary statistics, which partitions add up.

    `exits` counts the observed rows, as (3, ages) by event code. `weighted` weighs them, and
    `sampled` weighs them by their loans' weights alone, with no half-life. `by_level` stacks those
    three for each absorbed factor, as (3, 3, levels). `sums`, `lowest` and `highest` are (terms,).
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

    def __init__(self, blocks: Kept[Block, Summary]) -> None:
        self._blocks = blocks
        self.summaries = [
            replace(
                summary,
                weighted=summary.sampled,
                by_level={name: counts[[0, 2, 2]] for name, counts in summary.by_level.items()},
            )
            for summary in blocks.summaries
        ]

    def map(self, function: Callable[[Block], Result]) -> Iterator[Result]:
        return self._blocks.map(partial(_without_recency, function))


def _without_recency(function: Callable[[Block], Result], block: Block) -> Result:
    return function(block._replace(recency=np.empty(0)))


def make_block(spec: Specification, partition: Partition) -> tuple[Block, Summary]:
    rows = partition.read(unique(["loan_id", "age", "event", *spec.covariates, *spec.required]))
    rows, left_out = complete_rows(rows, spec.required)
    starts = loan_starts(rows["loan_id"])
    if has_types := spec.stand_in_ages is not None:
        rows, starts = _by_last_age(rows, starts)
    modelled = np.array([0, *(k * (cause in spec.designs) for k, cause in enumerate(CAUSES, 1))])
    codes = np.empty((len(spec.coded), len(rows)), dtype=np.uint16)
    for number, factor in enumerate(spec.coded if len(rows) else ()):
        codes[number] = factor.codes(rows)
    block = Block(
        spec.columns_for(rows),
        codes,
        rows["age"].to_numpy().astype(np.int16),
        *(starts[:-1].copy(), starts[:-1].copy(), starts[1:].copy()),
        modelled[rows["event"].to_numpy()[starts[1:] - 1].astype(np.int8)].astype(np.int8),
        loan_weights(spec.weights, rows, starts),
        *cluster_codes(spec.clusters, rows, starts),
        spec.recency.weights(rows["quarter"]) if spec.recency else np.empty(0),
        loan_draws(rows["loan_id"].iloc[starts[:-1]], 0, "types") if has_types else np.empty(0),
    )
    summary = _summary(spec, block, left_out)
    if spec.stand_in_ages is not None and _has_unobserved_ages(block):
        block, guessed = _with_histories(spec, spec.stand_in_ages, block, rows, partition)
        summary = replace(summary, guessed_histories=guessed)
    return block, summary


def _by_last_age(rows: pd.DataFrame, starts: IntArray) -> tuple[pd.DataFrame, IntArray]:
    """The loans in the order of their last ages, and their new `loan_starts`."""
    order = np.argsort(rows["age"].to_numpy()[starts[1:] - 1], kind="stable")
    lengths = np.diff(starts)[order]
    moved = np.append(0, lengths.cumsum())
    return rows.take(np.repeat(starts[order] - moved[:-1], lengths) + np.arange(len(rows))), moved


def _summary(spec: Specification, block: Block, left_out: dict[str, int]) -> Summary:
    by_row = by_loan = None
    if spec.is_weighted:
        by_loan = np.repeat(block.weight, block.end - block.entry)
        by_row = by_loan * block.recency if spec.recency else by_loan

    def count(keys: IntArray, size: int = 0) -> FloatArray:
        plain = _count_exits(block, keys, size, None)
        sampled = _count_exits(block, keys, size, by_loan) if spec.weights else plain
        weighted = _count_exits(block, keys, size, by_row) if spec.recency else sampled
        return np.array([plain, weighted, sampled])

    exits, weighted, sampled = count(block.age)
    return Summary(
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
            for factor, codes in zip(spec.coded, block.codes, strict=True)
            if factor.design is None
        },
    )


def _count_exits(block: Block, keys: IntArray, size: int, by_row: FloatArray | None) -> FloatArray:
    at_risk = np.bincount(keys, by_row, size).astype(float)
    last = keys[block.end - 1]
    ones = np.ones(len(last)) if by_row is None else by_row[block.end - 1]
    events = [np.bincount(last, ones * (block.event == k), len(at_risk)) for k in (1, 2)]
    return np.array([at_risk - events[0] - events[1], *events], dtype=float)


def _has_unobserved_ages(block: Block) -> bool:
    last_ages = block.age[block.end - 1]
    return bool(np.any(block.age[block.entry] > 1) or np.any(last_ages > block.end - block.entry))


def _with_histories(
    spec: Specification,
    stand_in_ages: IntArray,
    block: Block,
    rows: pd.DataFrame,
    partition: Partition,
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
    if "age" in spec.covariates:
        standing_in = rows.iloc[source[is_unobserved]].assign(age=term_age[is_unobserved])
        x[:, is_unobserved] = spec.columns_for(standing_in)
    earlier = partition.read_before_entry(unique(["loan_id", "age", *spec.covariates]))
    ids = rows["loan_id"].iloc[block.entry]
    known, owner, offset = match_earlier(spec.designs, earlier, ids, unseen)
    target = first[owner] + offset
    x[:, target] = spec.columns_for(known.assign(age=term_age[target]))
    spec.fill_baseline(x, age)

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
        draws=block.draws[loan],
    )
    return spells, int(np.sum(np.bincount(owner, minlength=len(unseen)) < unseen))
