"""The multistate model's specification, and one partition as its arrays and their summary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.payment_states import NEXT_STATE, STATE
from hazards.data.partitions import Partition, unique
from hazards.data.rows import complete_rows, loan_starts, loan_weights
from hazards.estimators.multistate.outcomes import outcomes_of
from hazards.estimators.multistate.terms import (
    Moments,
)
from hazards.estimators.options import MultistateOptions
from hazards.fitting.driver import (
    add_left_out,
)
from hazards.fitting.multinomial import Block
from hazards.fitting.recency import Recency
from hazards.formulas.design import Design, formula_columns, required_by
from hazards.results.multistate import (
    CONSTANT,
    EXITS,
    state_codes,
)


@dataclass(frozen=True)
class Specification:
    """`designs` has each move's, by its name. Moves with one formula share a design."""

    states: Sequence[str]
    designs: Mapping[str, Design]
    options: MultistateOptions
    recency: Recency | None

    @property
    def outcomes(self) -> list[str]:
        return [*self.states, *EXITS]

    @cached_property
    def distinct(self) -> dict[str, Design]:
        return {design.formula: design for design in self.designs.values()}

    @cached_property
    def terms(self) -> list[str]:
        """Those of `Block.x`."""
        return unique([CONSTANT, *(term for one in self.distinct.values() for term in one.terms)])

    def places_of(self, design: Design) -> IntArray:
        return np.array([self.terms.index(term) for term in design.terms], dtype=np.int64)


class Summary(NamedTuple):
    """`counts`, `weighted` and `movers`, which counts loans, are laid out as `Block.counts`."""

    counts: IntArray
    weighted: FloatArray
    movers: IntArray
    loans_by_state: IntArray
    moments: Moments
    lowest: FloatArray
    highest: FloatArray
    ages: tuple[float, float]
    loans: int
    left_out: dict[str, int]


def make_block(spec: Specification, partition: Partition) -> tuple[Block, Summary]:
    options, covariates = spec.options, formula_columns(*spec.distinct)
    required = unique([*required_by(spec.distinct), *options.columns])
    rows = partition.read(unique(["loan_id", "age", "event", NEXT_STATE, *covariates, *required]))
    rows, left_out = complete_rows(rows, required)
    values = dict.fromkeys(spec.terms[1:], np.empty(0))
    for design in spec.distinct.values() if len(rows) else ():
        if wanted := [term for term in design.terms if not len(values[term])]:
            values |= zip(wanted, design.arrays(rows, wanted), strict=True)
    starts, weight = loan_starts(rows["loan_id"]), None
    if options.weights:
        weight = np.repeat(loan_weights(options.weights, rows, starts), np.diff(starts))
    if spec.recency:
        weight = spec.recency.weights(rows["quarter"]) * (1 if weight is None else weight)
    state, outcome = state_codes(rows[STATE], spec.states), outcomes_of(rows, spec.states)
    shape, loans = (len(spec.states), len(spec.outcomes)), len(starts) - 1
    block = Block.of(rows, [*values.values()], state, outcome, shape, weight, options.clusters)
    made = np.zeros((shape[0], shape[1] + 1, loans), dtype=bool)
    opens = np.append(True, (state[1:] != state[:-1]) | (outcome[1:] != outcome[:-1]))[: len(rows)]
    opens[starts[:-1]] = True
    news = np.flatnonzero(opens)  # most rows only repeat the one before
    made[state[news], outcome[news], np.repeat(np.arange(loans), np.diff(starts))[news]] = True
    age = rows["age"].to_numpy()
    return block, Summary(
        counts=block.counts,
        weighted=block.weighted_counts,
        movers=np.count_nonzero(made, axis=2),
        loans_by_state=np.count_nonzero(made.any(axis=1), axis=1),
        moments=Moments.of(block),
        lowest=block.x.min(axis=1, initial=np.inf),
        highest=block.x.max(axis=1, initial=-np.inf),
        ages=(age.min(), age.max()) if len(age) else (np.inf, -np.inf),
        loans=loans,
        left_out=left_out,
    )


def add_summaries(parts: Sequence[Summary]) -> Summary:
    return Summary(
        counts=np.sum([part.counts for part in parts], axis=0),
        weighted=np.sum([part.weighted for part in parts], axis=0),
        movers=np.sum([part.movers for part in parts], axis=0),
        loans_by_state=np.sum([part.loans_by_state for part in parts], axis=0),
        moments=Moments.pooled([part.moments for part in parts]),
        lowest=np.min([part.lowest for part in parts], axis=0),
        highest=np.max([part.highest for part in parts], axis=0),
        ages=(min(part.ages[0] for part in parts), max(part.ages[1] for part in parts)),
        loans=sum(part.loans for part in parts),
        left_out=add_left_out(part.left_out for part in parts),
    )
