"""Where each parameter stands in the vector that the optimiser moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.ages import CAUSES
from hazards.errors import InputError
from hazards.estimators.mle.blocks import Coded, Specification, Summary
from hazards.fitting.ages import check_ages
from hazards.fitting.identification import NEVER
from hazards.fitting.reported import Label
from hazards.results.estimates import ZERO_HAZARD

ABSORBED, BASE = "absorbed", "base"
_LARGEST_BORDER = 50_000_000  # elements of the Hessian
_CERTAIN = 100.0  # a log hazard that acts as infinity, and leaves the kernels' sums finite


class Equation(NamedTuple):
    """Its terms' rows in a block, its first coefficient's position, and each age's effect's."""

    terms: IntArray
    offset: int
    effects: IntArray


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Both equations' coefficients, for terms less `centres`, and their age effects. Then
    each coded factor's levels, from `starts[cause, factor]`. All but the largest absorbed
    factor make up the `head`.

    Every age or absorbed level with an event of a kind has its own effect. Two sorts have their
    maximum at infinity, and are `fixed` there: those with no such event, and those that no loan
    survives. If both kinds occur in the latter, the default effect stays free, to give the odds.
    """

    equations: tuple[Equation, Equation]
    starts: IntArray
    causes: IntArray
    head: int
    centres: FloatArray
    labels: list[Label]
    start: FloatArray
    ranges: FloatArray
    fixed: BoolArray
    exits: FloatArray
    weighted: FloatArray
    by_level: dict[str, FloatArray]
    smooth: bool

    @classmethod
    def of(
        cls, spec: Specification, summaries: Sequence[Summary], empty: Mapping[str, Sequence[str]]
    ) -> Self:
        """`empty` names, by cause, the columns of levels with zero hazard."""
        exits = add_by_age([summary.exits for summary in summaries])
        weighted = add_by_age([summary.weighted for summary in summaries])
        by_level = {
            n: np.sum([c.by_level[n][:2] for c in summaries], axis=0) for n in spec.absorbed
        }
        spread = np.max([c.highest for c in summaries], 0) - np.min(
            [c.lowest for c in summaries], 0
        )
        centres = sum(summary.sums for summary in summaries) / exits.sum()
        if spec.baseline is None:
            check_ages(int(np.count_nonzero(exits[1:].sum(axis=0))))

        vector, slopes = _Vector(), []
        for cause in CAUSES:
            terms = np.array([spec.terms.index(t) for t in spec.terms_of(cause)], np.int64)
            slopes.append((terms, len(vector.labels)))
            for term in terms:
                vector.add_slope(cause, spec.terms[term], empty[cause], spread[term])
                if spec.terms[term] in empty[cause]:
                    centres[term] = 0
        first, second = (
            Equation(*slopes[k], vector.add_ages(spec, k + 1, exits, weighted)) for k in (0, 1)
        )
        head = len(vector.labels)
        starts = np.full((2, len(spec.coded)), -1, dtype=np.int64)
        for number, factor in enumerate(spec.coded):
            head = len(vector.labels)
            for k, cause in enumerate(CAUSES):
                if factor.design is None:
                    starts[k, number] = vector.add_absorbed(factor, k + 1, by_level[factor.name])
                elif cause in factor.dummies:
                    starts[k, number] = vector.add_category(factor, cause, empty[cause])
        head = head if spec.absorbed else len(vector.labels)
        _check_size(head, len(vector.labels) - head)
        return cls(
            equations=(first, second),
            starts=starts,
            causes=np.array([CAUSES.index(cause) for _, cause, _ in vector.labels]),
            head=head,
            centres=centres,
            labels=vector.labels,
            start=np.array(vector.start),
            ranges=np.array(vector.ranges),
            fixed=np.array(vector.fixed),
            exits=exits,
            weighted=weighted,
            by_level=by_level,
            smooth=spec.baseline is not None,
        )

    @property
    def unsurvived(self) -> BoolArray:
        """The ages whose free effects are infinite, as every loan at risk ends."""
        return np.asarray((self.exits[0] == 0) & (self.exits.sum(axis=0) > 0) & (not self.smooth))

    @property
    def slopes(self) -> int:
        return sum(len(equation.terms) for equation in self.equations)

    @cached_property
    def effects(self) -> IntArray:
        """By cause, the place of each age's effect."""
        return np.array([equation.effects for equation in self.equations])

    def of_kind(self, kind: str, cause: str | None = None) -> BoolArray:
        return np.array([k == kind and cause in (None, own) for k, own, _ in self.labels])

    @property
    def stand_in_ages(self) -> IntArray:
        """Whose effects a late entrant faced at each age before it was observed.

        An age with no loans at risk takes the next older one's. The entrant did survive an age
        that no observed loan survives, so there it gets the place with zero hazard.
        """
        seen = np.flatnonzero(self.exits.sum(axis=0))
        ages = seen[np.searchsorted(seen, np.arange(self.exits.shape[1]))]
        return np.where(self.unsurvived[ages], self.exits.shape[1], ages)

    @property
    def size(self) -> int:
        return len(self.labels)

    @property
    def names(self) -> list[str]:
        return [f"{term} in the {equation} equation" for _, equation, term in self.labels]


@dataclass
class _Vector:
    """The parameters as they are laid out. Each method adds some to the end."""

    labels: list[Label] = field(default_factory=list)
    start: list[float] = field(default_factory=list)
    ranges: list[float] = field(default_factory=list)
    fixed: list[bool] = field(default_factory=list)

    def add(self, label: Label, start: float, fixed: bool, span: float = 1.0) -> int:
        self.labels.append(label)
        self.start.append(start)
        self.ranges.append(span)
        self.fixed.append(fixed)
        return len(self.labels) - 1

    def add_slope(self, cause: str, term: str, empty: Sequence[str], span: float = 1.0) -> None:
        if term in empty:
            self.add((ZERO_HAZARD, cause, term), NEVER, True)
        else:
            self.add(("coefficient", cause, term), 0.0, False, span)

    def add_ages(
        self, spec: Specification, event: int, exits: FloatArray, weighted: FloatArray
    ) -> IntArray:
        """Returns each age's place, and then one more that always has zero hazard."""
        cause = CAUSES[event - 1]
        if cause in spec.designs and not exits[event].any():
            raise InputError(
                f"The loans in this model have no {cause} event, so that hazard cannot be "
                "estimated. Use more loans or a longer period, or leave its formula out."
            )
        never = self.add(("baseline", cause, "ages with no event"), NEVER, True)
        effects = np.full(exits.shape[1] + 1, never, dtype=np.uint32)
        if spec.baseline and cause in spec.designs:
            share = weighted[event].sum() / weighted.sum()
            effects[:-1] = self.add(("baseline", cause, "constant"), np.log(share), False)
            return effects
        for age in np.flatnonzero(exits[event]):
            share = weighted[event, age] / weighted[:, age].sum()
            label = ("baseline", cause, f"age {age}")
            effects[age] = self._add_effect(label, event, exits[:, age], np.log(share))
        return effects

    def add_category(self, factor: Coded, cause: str, empty: Sequence[str]) -> int:
        for term in factor.dummies[cause]:
            if term is None:
                self.add((BASE, cause, factor.name), 0.0, True)
            else:
                self.add_slope(cause, term, empty)
        return len(self.labels) - len(factor.levels)

    def add_absorbed(self, factor: Coded, event: int, counts: FloatArray) -> int:
        exits, weighted = counts
        overall, at_risk = weighted[event].sum() / weighted.sum(), weighted.sum(axis=0)
        for code, level in enumerate(factor.levels):
            label = (ABSORBED, CAUSES[event - 1], f"{factor.name} = {level}")
            if exits[event, code]:
                ratio = weighted[event, code] / at_risk[code] / overall
                self._add_effect(label, event, exits[:, code], np.log(ratio))
            else:
                self.add(label, NEVER, True)
        return len(self.labels) - len(factor.levels)

    def _add_effect(self, label: Label, event: int, exits: FloatArray, start: float) -> int:
        if exits[0] > 0:
            return self.add(label, start, False)
        return self.add(label, start + _CERTAIN, fixed=event == 1 or not exits[1])


def _check_size(head: int, bordering: int) -> None:
    if head * bordering > _LARGEST_BORDER:
        raise InputError(
            f"{bordering:,} absorbed effects beside {head:,} other parameters are over the limit "
            f"of {_LARGEST_BORDER:,} for their product. Absorb fewer levels, or use fewer terms."
        )


def add_by_age(tables: Sequence[FloatArray]) -> FloatArray:
    total = np.zeros((3, max(table.shape[1] for table in tables)))
    for table in tables:
        total[:, : table.shape[1]] += table
    return total
