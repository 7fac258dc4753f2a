"""Where each parameter stands in the vector that the optimiser moves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from hazards.arrays import FloatArray, IntArray
from hazards.errors import InputError
from hazards.estimators.likelihood.blocks import Census, Recipe
from hazards.panel.ages import CAUSES


class Equation(NamedTuple):
    """Its terms' rows in a block, its first coefficient's position, and each age's effect's."""

    terms: IntArray
    offset: int
    effects: IntArray


@dataclass(frozen=True)
class Layout:
    """Both equations' coefficients, then both sets of age effects, for terms less `centres`."""

    equations: tuple[Equation, Equation]
    centres: FloatArray
    labels: list[tuple[str, str, str]]
    start: FloatArray
    reach: FloatArray
    exits: FloatArray

    @classmethod
    def of(cls, recipe: Recipe, censuses: Sequence[Census]) -> Self:
        exits = _add_by_age([census.exits for census in censuses])
        weighted = _add_by_age([census.weighted for census in censuses])
        spread = np.max([c.highest for c in censuses], 0) - np.min([c.lowest for c in censuses], 0)
        labels = [("coefficient", c, term) for c in CAUSES for term in recipe.designs[c].terms]
        start, reach = [0.0] * len(labels), [spread[recipe.terms.index(t)] for *_, t in labels]
        equations, offset = [], 0
        for event, cause in enumerate(CAUSES, start=1):
            pool = pool_ages(exits[event], exits[0], cause)
            terms = np.array([recipe.terms.index(t) for t in recipe.designs[cause].terms], np.int64)
            equations.append(Equation(terms, offset, (len(labels) + pool).astype(np.uint32)))
            offset += len(terms)
            for number in range(pool.max() + 1):
                ages = np.flatnonzero((pool == number) & (exits.sum(axis=0) > 0))
                span = f"age {ages[0]}" if len(ages) == 1 else f"ages {ages[0]}-{ages[-1]}"
                labels.append(("baseline", cause, span))
                start.append(np.log(weighted[event, ages].sum() / weighted[:, ages].sum()))
                reach.append(1.0)
        centres = sum(census.sums for census in censuses) / exits.sum()
        both = (equations[0], equations[1])
        return cls(both, centres, labels, np.array(start), np.array(reach), exits)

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


def pool_ages(events: FloatArray, survivals: FloatArray, cause: str) -> IntArray:
    """The number of each age's effect, from its events of one kind and its survivals.

    An age with no event shares the effect of the next older age that has one, and trailing ages
    share the last. So does an age that no loan survives, whose own effect would be infinite.

    >>> pool_ages(np.array([0, 0, 2, 1, 0, 1]), np.array([0, 9, 7, 6, 0, 0]), "prepay").tolist()
    [0, 0, 0, 1, 1, 1]
    """
    pool = np.zeros(len(events), dtype=np.int64)
    closed, survived, had_event = 0, False, False
    for age in range(len(events)):
        pool[age] = closed
        survived, had_event = survived or survivals[age] > 0, had_event or events[age] > 0
        if survived and had_event and events[age] > 0:
            closed, survived, had_event = closed + 1, False, False
    if not events.any():
        raise InputError(
            f"The loans in this model have no {cause} event, so that hazard cannot be estimated. "
            "Use more loans, or a longer period."
        )
    return np.minimum(pool, max(closed - 1, 0))


def _add_by_age(tables: Sequence[FloatArray]) -> FloatArray:
    total = np.zeros((3, max(table.shape[1] for table in tables)))
    for table in tables:
        total[:, : table.shape[1]] += table
    return total
