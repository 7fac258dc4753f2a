"""Where each parameter stands in the vector that the optimiser moves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.errors import InputError
from hazards.estimators.mle.blocks import Census, Recipe
from hazards.fitting.ages import check_ages
from hazards.fitting.empty_levels import NEVER, ZERO_HAZARD
from hazards.panel.ages import CAUSES

_CERTAIN = 100.0  # a log hazard that acts as infinity, and leaves the kernels' sums finite


class Equation(NamedTuple):
    """Its terms' rows in a block, its first coefficient's position, and each age's effect's."""

    terms: IntArray
    offset: int
    effects: IntArray


@dataclass(frozen=True)
class Layout:
    """Both equations' coefficients, then both sets of age effects, for terms less `centres`.

    Every age with an event of a kind has its own effect. Two sorts have their maximum at infinity,
    and are `fixed` there: the ages with no such event, and each age that no loan survives. If both
    kinds occur at the latter, the default effect stays free, to give the odds between them.
    """

    equations: tuple[Equation, Equation]
    centres: FloatArray
    labels: list[tuple[str, str, str]]
    start: FloatArray
    reach: FloatArray
    fixed: BoolArray
    exits: FloatArray
    weighted: FloatArray

    @classmethod
    def of(
        cls, recipe: Recipe, censuses: Sequence[Census], empty: Mapping[str, Sequence[str]]
    ) -> Self:
        """`empty` names, by cause, the columns of levels with zero hazard."""
        exits = _add_by_age([census.exits for census in censuses])
        weighted = _add_by_age([census.weighted for census in censuses])
        spread = np.max([c.highest for c in censuses], 0) - np.min([c.lowest for c in censuses], 0)
        labels = [
            (ZERO_HAZARD if term in empty[cause] else "coefficient", cause, term)
            for cause in CAUSES
            for term in recipe.designs[cause].terms
        ]
        fixed = [kind == ZERO_HAZARD for kind, *_ in labels]
        start = [NEVER if zero else 0.0 for zero in fixed]
        reach = [spread[recipe.terms.index(term)] for *_, term in labels]
        check_ages(int(np.count_nonzero(exits[1:].sum(axis=0))))
        equations, offset = [], 0
        for event, cause in enumerate(CAUSES, start=1):
            if not exits[event].any():
                raise InputError(
                    f"The loans in this model have no {cause} event, so that hazard cannot be "
                    "estimated. Use more loans, or a longer period."
                )
            # One place more than there are ages: the last always has zero hazard.
            effects = np.full(exits.shape[1] + 1, len(labels), dtype=np.uint32)
            labels.append(("baseline", cause, "ages with no event"))
            start.append(NEVER)
            fixed.append(True)
            for age in np.flatnonzero(exits[event]):
                survived = exits[0, age] > 0
                effects[age] = len(labels)
                labels.append(("baseline", cause, f"age {age}"))
                share = weighted[event, age] / weighted[:, age].sum()
                start.append(np.log(share) + (0 if survived else _CERTAIN))
                fixed.append(not survived and (event == 1 or not exits[1, age]))
            terms = np.array([recipe.terms.index(t) for t in recipe.designs[cause].terms], np.int64)
            equations.append(Equation(terms, offset, effects))
            offset += len(terms)
        reach += [1.0] * (len(labels) - len(reach))
        centres = sum(census.sums for census in censuses) / exits.sum()
        centres[[recipe.terms.index(term) for cause in CAUSES for term in empty[cause]]] = 0
        vectors = np.array(start), np.array(reach), np.array(fixed)
        return cls((equations[0], equations[1]), centres, labels, *vectors, exits, weighted)

    @property
    def unsurvived(self) -> BoolArray:
        """The ages at which every loan at risk ends."""
        return np.asarray((self.exits[0] == 0) & (self.exits.sum(axis=0) > 0))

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

    def ages(self) -> dict[str, dict[int, int]]:
        """Each cause's effect at every age from the youngest at risk to the oldest."""
        ages = range(np.flatnonzero(self.exits.sum(axis=0))[0], self.exits.shape[1])
        return {
            cause: {age: int(equation.effects[age]) for age in ages}
            for cause, equation in zip(CAUSES, self.equations, strict=True)
        }

    def uncentring(self, size: int) -> FloatArray:
        """The matrix that turns age effects at the terms' centres into effects at zero."""
        matrix = np.eye(size)
        for terms, offset, effects in self.equations:
            matrix[np.unique(effects), offset : offset + len(terms)] = -self.centres[terms]
        return matrix


def _add_by_age(tables: Sequence[FloatArray]) -> FloatArray:
    total = np.zeros((3, max(table.shape[1] for table in tables)))
    for table in tables:
        total[:, : table.shape[1]] += table
    return total
