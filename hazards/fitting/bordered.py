"""A Hessian whose last parameters are one factor's effects, which meet only in pairs.

A row has one level of the factor, so that level's two effects, one for each cause, are all that
meet. Thousands of levels are then eliminated at the cost of a few hundred parameters.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray


@dataclass(frozen=True)
class Bordered:
    """`head` is the square block of the other parameters. The levels follow, cause by cause:
    `border` has their rows against the head, `own` their diagonal, and `pair` each level's
    element between its two causes."""

    head: FloatArray
    border: FloatArray
    own: FloatArray
    pair: FloatArray

    @classmethod
    def of(cls, matrix: "FloatArray | Bordered") -> "Bordered":
        if isinstance(matrix, Bordered):
            return matrix
        return cls(matrix, np.empty((0, len(matrix))), np.empty(0), np.empty(0))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.head).all() and np.isfinite(self.own).all())

    @property
    def diagonal(self) -> FloatArray:
        return np.concatenate([self.head.diagonal(), self.own])

    def times(self, columns: FloatArray) -> FloatArray:
        """The whole matrix times some columns."""
        head, tail = np.split(columns, [len(self.head)])
        by_levels = _by_pairs(self.own, self.pair, tail)
        return np.vstack([self.head @ head + self.border.T @ tail, self.border @ head + by_levels])

    def eliminate(self, free: BoolArray) -> "Elimination":
        """Solve for the free levels, in terms of the other parameters."""
        prepay, default = np.split(np.where(free[len(self.head) :], self.own, 0), 2)
        pair = np.where((prepay != 0) & (default != 0), self.pair, 0)
        # A level that is fixed, or that nothing informs, stands in with a curvature of one.
        first, second = np.where(prepay != 0, prepay, -1), np.where(default != 0, default, -1)
        determinant = np.maximum(first * second - pair**2, 1e-12 * first * second + 1e-300)
        inverse_own = np.concatenate([(prepay != 0) * second, (default != 0) * first])
        inverse_own, inverse_pair = inverse_own / np.tile(determinant, 2), -pair / determinant
        reply = _by_pairs(inverse_own, inverse_pair, self.border)
        return Elimination(self.head - self.border.T @ reply, reply, inverse_own, inverse_pair)


@dataclass(frozen=True)
class Elimination:
    """`head` is the Hessian once the levels follow the other parameters, against `reply`."""

    head: FloatArray
    reply: FloatArray
    inverse_own: FloatArray
    inverse_pair: FloatArray

    def solve(self, head_inverse: FloatArray, columns: FloatArray) -> FloatArray:
        """The whole information's inverse times some columns, given the inverse of `-head`."""
        head, tail = np.split(columns, [len(self.head)])
        solved = head_inverse @ (head - self.reply.T @ tail)
        levels = -_by_pairs(self.inverse_own, self.inverse_pair, tail) - self.reply @ solved
        return np.vstack([solved, levels])


def _by_pairs(own: FloatArray, pair: FloatArray, columns: FloatArray) -> FloatArray:
    prepay, default = np.split(columns, 2)
    return own[:, None] * columns + np.vstack([pair[:, None] * default, pair[:, None] * prepay])
