"""What Cox and Fine-Gray share: rows in strata, and sums of their terms over risk sets.

A partial likelihood compares each exit with the others of its stratum at risk at its age. It needs
only sums by stratum and age, which add across partitions. The terms are laid out as in the joint
likelihood, whose compiled sums serve here too, with a constant for each cause that stays at zero.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.ages import CAUSES
from hazards.data.partitions import FramePartition, Partition, PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_starts
from hazards.errors import InputError, listing
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Baseline, Block, Specification, Summary, make_block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.sums import hessian_of
from hazards.fitting.driver import add_left_out, no_usable_rows
from hazards.fitting.identification import check_rank
from hazards.fitting.newton import Derivatives, Maximum, maximize
from hazards.results.strata import strata_in, stratum_codes

MOST_STRATA = 50_000
MOST_SUMS = 20_000_000
"""The numbers that a table by stratum and age may hold."""
CONSTANT_ONLY = Baseline((), np.empty((0, 1)))
"""The `baseline` of every `Specification` here."""
# From zero, a full Newton step overshoots on a long-tailed term such as PNEQ, and must be undone.
_SHORTER_STEPS = 3
_NO_LOANS = np.empty(0, dtype=np.int64)


@dataclass(frozen=True)
class Strata:
    """The columns, and a name for each combination of their values. No column is one stratum."""

    columns: Sequence[str]
    names: Sequence[str]

    @classmethod
    def of(cls, panel: PartitionedPanel, columns: Sequence[str]) -> Self:
        if not columns:
            return cls(columns, [""])
        names: set[str] = set()
        for own in panel.map(partial(_names_in, columns), columns):
            names |= own
            if len(names) > MOST_STRATA:
                raise InputError(
                    f"The strata of {listing(columns)} number over {MOST_STRATA:,}, the limit. "
                    "Group them."
                )
        return cls(columns, sorted(names))

    def check_size(self, sums: int) -> None:
        if sums > MOST_SUMS:
            raise InputError(
                f"The sums by stratum, age and term number {sums:,}, and the limit is "
                f"{MOST_SUMS:,}. Use fewer strata or fewer terms."
            )


def _names_in(columns: Sequence[str], rows: pd.DataFrame) -> set[str]:
    return {name for name in strata_in(rows, columns)[1] if name is not None}


class Rows(NamedTuple):
    """One partition's rows, loan after loan. Each is at risk from the age `since` to its `age`.

    `x`, `codes` and the clusters are a `Block`'s, and `first` has each loan's first row. `weight`
    is the loan's, and `recency` a half-life's. Either is empty if there is none.
    """

    x: FloatArray
    codes: IntArray
    stratum: IntArray
    since: IntArray
    age: IntArray
    event: IntArray
    weight: FloatArray
    recency: FloatArray
    clusters: IntArray
    cluster_names: np.ndarray
    first: IntArray

    @property
    def weights(self) -> FloatArray:
        """Each row's sampling weight."""
        return self.weight if len(self.weight) else np.ones(len(self.age))

    @property
    def for_kernels(self) -> Block:
        return Block._make([self.x, self.codes, self.age, *[_NO_LOANS] * (len(Block._fields) - 3)])


class Counted(NamedTuple):
    """The joint likelihood's summary of a partition's `Rows`, and the panel's rows by event."""

    summary: Summary
    events: IntArray


def make_rows(
    spec: Specification, strata: Strata, as_spells: bool, partition: Partition
) -> tuple[Rows, Counted]:
    """The complete rows or, `as_spells`, the last of each run of consecutive ages."""
    required = unique([*spec.required, *strata.columns])
    frame = partition.read(unique(["loan_id", "age", "event", *spec.covariates, *required]))
    frame, left_out = complete_rows(frame, required)
    events = np.bincount(frame["event"].to_numpy(np.int8), minlength=3)
    since = np.empty(0, dtype=np.int16)
    if as_spells and len(frame):
        age = frame["age"].to_numpy(np.int16)
        opens = np.append(True, np.diff(age) != 1)
        opens[loan_starts(frame["loan_id"])[:-1]] = True
        frame, since = frame[np.roll(opens, -1)], age[opens]
    block, summary = make_block(spec, FramePartition(frame, None))
    rows = Rows(
        block.x,
        block.codes,
        stratum_codes(frame, strata.columns, strata.names).astype(np.uint16),
        since,
        block.age,
        frame["event"].to_numpy(np.int8),
        np.repeat(block.weight, block.end - block.entry) if spec.weights else np.empty(0),
        block.recency,
        block.clusters,
        block.cluster_names,
        block.first,
    )
    return rows, Counted(replace(summary, left_out=left_out), events)


def counts_of(parts: Sequence[Counted]) -> dict[str, int]:
    """The statistics that count the sample."""
    events = np.sum([part.events for part in parts], axis=0).tolist()
    loans = sum(part.summary.loans for part in parts)
    return {"loans": loans, "rows": sum(events), "prepayments": events[1], "defaults": events[2]}


def left_out_of(parts: Sequence[Counted]) -> dict[str, int]:
    return add_left_out(part.summary.left_out for part in parts)


def check_events(parts: Sequence[Counted], causes: Sequence[str], remedy: str) -> None:
    counts = counts_of(parts)
    if not counts["loans"]:
        raise no_usable_rows(left_out_of(parts))
    for cause in causes:
        if not any(part.events[1 + CAUSES.index(cause)] for part in parts):
            raise InputError(
                f"None of the {counts['loans']:,} loans used ends in a {cause} event. {remedy}."
            )


@dataclass(frozen=True)
class Regressors:
    """Both equations' terms, less their centres, with a column for each of the P parameters.

    An array by cause, (..., 2), is spread over the columns by `by_column`.
    """

    layout: Layout

    @classmethod
    def of(
        cls, spec: Specification, parts: Sequence[Counted], empty: Mapping[str, Sequence[str]]
    ) -> Self:
        layout = Layout.of(spec, [part.summary for part in parts], empty)
        is_constant = layout.of_kind("baseline")
        start = np.where(is_constant, 0, layout.start)
        return cls(replace(layout, start=start, fixed=layout.fixed | is_constant))

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def constants(self) -> list[int]:
        """The column that is 1 in each equation, whose sums are those of the values alone."""
        return [int(equation.effects[0]) for equation in self.layout.equations]

    @cached_property
    def same_cause(self) -> BoolArray:
        return np.equal.outer(self.layout.causes, self.layout.causes)

    def by_column(self, by_cause: FloatArray) -> FloatArray:
        return by_cause[..., self.layout.causes]

    def centre_index(self, theta: FloatArray) -> FloatArray:
        """By cause, the `x'b` of the centres."""
        return self._slopes(theta) @ self.layout.centres

    def risks(self, theta: FloatArray, rows: Rows) -> FloatArray:
        """By cause, each row's `exp(x'b)` times its sampling weight, as (2, rows)."""
        index = self._slopes(theta) @ rows.x
        index -= self.centre_index(theta)[:, None]
        for own, starts in zip(index, self.layout.starts, strict=True):
            for first, codes in zip(starts, rows.codes, strict=True):
                if first >= 0:
                    own += theta[first:].take(codes)
        with np.errstate(over="ignore"):  # a step that long is refused for its likelihood
            np.exp(index, out=index)
        if len(rows.weight):
            index *= rows.weight
        return index

    def sums(
        self, values: FloatArray, rows: Rows, groups: IntArray, count: int, first_row: int = 0
    ) -> FloatArray:
        """Each column times its cause's `values`, (2, rows), summed by group: (count, P).

        `groups` are those of the rows from `first_row` on.
        """
        groups = groups.astype(np.int64, copy=False)
        sums = joint.head_scores(self.layout, values, rows.for_kernels, first_row, groups)
        return np.pad(sums, ((0, count - len(sums)), (0, 0)))

    def products(self, values: FloatArray, rows: Rows) -> FloatArray:
        """Within each equation, the sum of `x x'` times its `values`: (P, P)."""
        return -hessian_of(self.layout, rows.for_kernels, values).head

    def maximum(
        self,
        evaluate: Callable[[FloatArray], tuple[FloatArray, FloatArray, FloatArray, FloatArray]],
        spec: Specification,
        strata: Strata,
    ) -> Maximum:
        """`evaluate` gives each cause's log-likelihood, the gradient, and the two parts of the
        information: the risk sets' mean `x x'`, and the outer products of their mean `x`."""

        def derivatives(theta: FloatArray) -> Derivatives:
            with np.errstate(all="ignore"):
                values, gradient, products, of_means = evaluate(theta)
                return float(values.sum()), gradient, of_means - products

        layout = self.layout
        values, gradient, products, of_means = evaluate(layout.start)
        self._check_rank(products, of_means, spec, strata)
        return maximize(
            derivatives,
            layout.start,
            layout.names,
            ranges=_SHORTER_STEPS * layout.ranges,
            fixed=layout.fixed,
            at_start=(float(values.sum()), gradient, of_means - products),
        )

    def _check_rank(
        self, products: FloatArray, of_means: FloatArray, spec: Specification, strata: Strata
    ) -> None:
        layout, effects = self.layout, "the age effects"
        if strata.columns:
            effects += f" within the strata of {listing(strata.columns)}"
        centres = np.zeros(self.size)
        for terms, offset, _ in layout.equations:
            centres[offset : offset + len(terms)] = layout.centres[terms]
        # Centring leaves an error of the order of a term's size, even if the term is constant.
        squares = products.diagonal()
        total = squares + 1e-9 * centres**2 * self.by_column(squares[self.constants])
        places = {label: place for place, label in enumerate(layout.labels)}
        for cause, design in spec.designs.items():
            names = [term for term in design.terms if ("coefficient", cause, term) in places]
            own = [places["coefficient", cause, term] for term in names]
            within = (products - of_means)[np.ix_(own, own)]
            check_rank(within, 1e3 * total[own], names, cause, effects)

    def _slopes(self, theta: FloatArray) -> FloatArray:
        slopes = np.zeros((2, len(self.layout.centres)))
        for own, (terms, offset, _) in zip(slopes, self.layout.equations, strict=True):
            own[terms] = theta[offset : offset + len(terms)]
        return slopes


def ratio(above: FloatArray, below: FloatArray) -> FloatArray:
    """`above / below`, and zero where `below` is not positive, as in an empty risk set."""
    shape = np.broadcast_shapes(above.shape, below.shape)
    return np.divide(above, below, out=np.zeros(shape), where=below > 0)
