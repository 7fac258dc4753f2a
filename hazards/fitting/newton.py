"""Newton's method with safeguards, for any likelihood that gives its gradient and Hessian.

The Hessian may be `Bordered` by one factor's fixed effects. Thousands of those are eliminated by a
Schur complement, at the cost of a few hundred parameters.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.linalg import lapack

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.errors import InputError, listing

Derivatives = tuple[float, FloatArray, Any]
"""A log-likelihood, its gradient, and its Hessian as an array or as `Bordered`."""
_GAIN_AT_MAXIMUM = 1e-11  # the step is then within 3e-6 standard errors
_GAIN_ON_A_PLATEAU = 1e-6
_SETTLED = 1e-3  # a change in a linear predictor that counts as none
_FLAT = 1e-11  # curvature, as a share of the parameters' own, that counts as none
_LONGEST_STEP = 10.0
_LARGEST_RATE_STEP = 0.9


@dataclass(frozen=True)
class Bordered:
    """A Hessian whose last parameters are the fixed effects of one factor with L levels.

        H = [[A, B'],
             [B, D ]]

    `head` is A, (P, P), for the other parameters, and `border` is B, (2L, P), cause after cause. A
    row has one level, so only a level's own two effects meet in D: `own` is its diagonal, (2L,),
    and `pair` each level's element between its two causes, (L,).
    """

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
        """`H @ columns`, for columns of shape (P + 2L, K)."""
        head, tail = np.split(columns, [len(self.head)])
        by_levels = _by_pairs(self.own, self.pair, tail)
        return np.vstack([self.head @ head + self.border.T @ tail, self.border @ head + by_levels])

    def eliminate(self, free: BoolArray) -> "Elimination":
        """Eliminate the levels that are `free`, (P + 2L,). D is inverted in 2 by 2 blocks."""
        prepay, default = np.split(np.where(free[len(self.head) :], self.own, 0), 2)
        pair = np.where((prepay != 0) & (default != 0), self.pair, 0)
        # A level that is fixed, or that nothing informs, stands in with a curvature of one.
        first, second = np.where(prepay != 0, prepay, -1), np.where(default != 0, default, -1)
        determinant = np.maximum(first * second - pair**2, 1e-12 * first * second + 1e-300)
        inverse_own = np.concatenate([(prepay != 0) * second, (default != 0) * first])
        inverse_own, inverse_pair = inverse_own / np.tile(determinant, 2), -pair / determinant
        projection = _by_pairs(inverse_own, inverse_pair, self.border)
        return Elimination(
            self.head - self.border.T @ projection, projection, inverse_own, inverse_pair
        )


@dataclass(frozen=True)
class Elimination:
    """`head` is the Schur complement `A - B' inv(D) B` of a `Bordered` Hessian, (P, P).

    It is the Hessian of the likelihood with the fixed effects concentrated out. `projection` is
    `inv(D) B`, (2L, P), and `inverse_own` and `inverse_pair` hold `inv(D)` as `Bordered` holds D.
    """

    head: FloatArray
    projection: FloatArray
    inverse_own: FloatArray
    inverse_pair: FloatArray

    def solve(self, head_inverse: FloatArray, columns: FloatArray) -> FloatArray:
        """`inv(-H) @ columns`, by block elimination. `head_inverse` is `inv(-head)`.

        With the columns split into `u`, (P, K), and `v`, (2L, K), the result stacks

            x = head_inverse (u - projection' v)
            y = -inv(D) v - projection x
        """
        head, tail = np.split(columns, [len(self.head)])
        solved = head_inverse @ (head - self.projection.T @ tail)
        levels = -_by_pairs(self.inverse_own, self.inverse_pair, tail) - self.projection @ solved
        return np.vstack([solved, levels])


def _by_pairs(own: FloatArray, pair: FloatArray, columns: FloatArray) -> FloatArray:
    prepay, default = np.split(columns, 2)
    return own[:, None] * columns + np.vstack([pair[:, None] * default, pair[:, None] * prepay])


class NotConvergedError(InputError):
    """The likelihood has no maximum, or none was reached."""


@dataclass(frozen=True)
class Maximum:
    """`cov` is the inverse of the observed information, with zeros for parameters `at_limit`.

    It leaves out a bordering factor's levels. `solve` applies the whole inverse to some columns.
    """

    point: FloatArray
    value: float
    cov: FloatArray
    at_limit: BoolArray
    iterations: int
    solve: Callable[[FloatArray], FloatArray]
    is_rough: bool = False


def add_derivatives(parts: Iterable[Derivatives]) -> Derivatives:
    """The sum over partitions, in their order."""
    remaining = iter(parts)
    value, gradient, hessian = next(remaining)
    for part in remaining:
        value, gradient, hessian = value + part[0], gradient + part[1], hessian + part[2]
    return value, gradient, hessian


def maximize(
    evaluate: Callable[[FloatArray], Derivatives],
    start: FloatArray,
    names: Sequence[str],
    *,
    ranges: FloatArray,
    limits: FloatArray | None = None,
    fixed: BoolArray | None = None,
    may_drift: BoolArray | None = None,
    at_start: Derivatives | None = None,
    is_near: Callable[[float, float], bool] | None = None,
    log_rates: BoolArray | None = None,
    most_iterations: int = 100,
) -> Maximum:
    """Climb from `start`, or raise `NotConvergedError` with the names of the parameters at fault.

    With gradient `g` and Hessian `H`, a step is `inv(-H) g`, halved until the likelihood does not
    fall. It stops when the gain `g' inv(-H) g` and the step are both negligible. Every array has
    shape (parameters,).

    `ranges` has the range of each parameter's term, so that a step times it is the most that a
    linear predictor moves. Under separation the gain vanishes while those moves do not. `limits`
    bounds absolute values, and parameters that are `fixed` stay at their start. Those that
    `may_drift` can head for infinity, and are left where they gain nothing more.

    Where a rough maximum will do, `is_near` is asked of each step, with the value that it promises
    and its gain. `log_rates` marks effects in a log hazard whose starts are off by more than the
    rest. Their first step `s` is taken as `ln(1 + s)`, which is exact for one such effect alone.
    """
    limits = np.full(len(start), np.inf) if limits is None else limits
    fixed = np.zeros(len(start), dtype=bool) if fixed is None else fixed
    watched = np.ones(len(start), dtype=bool) if may_drift is None else ~may_drift
    point, (value, gradient, hessian) = start, at_start or evaluate(start)
    drifting, longest = 0, _LONGEST_STEP
    for iteration in range(1, most_iterations + 1):
        at_limit = np.abs(point) >= limits
        free = ~fixed & ~(at_limit & (gradient * point > 0))
        while True:
            inverse, solve, flattest = invert(hessian, free)
            step = solve(gradient[:, None])[:, 0]
            if not (outward := free & at_limit & (step * point > 0)).any():
                break
            free &= ~outward
        gain, moves = float(gradient @ step), np.abs(step) * ranges * watched
        if gain < _GAIN_AT_MAXIMUM and moves.max() < _SETTLED:
            if flattest is not None:
                raise NotConvergedError(
                    f"The likelihood is flat in {_leading(names, np.abs(flattest))}: these cannot "
                    "be told apart. Remove a term, or use more loans."
                )
            return Maximum(point + step, value + gain / 2, inverse, ~free, iteration, solve)
        if is_near and is_near(value + gain / 2, gain) and moves.max() < _LONGEST_STEP:
            near = _within(limits, point, step)
            return Maximum(near, value + gain / 2, inverse, ~free, iteration, solve, is_rough=True)
        drifting = drifting + 1 if gain < _GAIN_ON_A_PLATEAU and moves.max() >= _SETTLED else 0
        if drifting > 3:
            raise NotConvergedError(
                f"Separation by {_leading(names, moves)}: it predicts some outcomes perfectly, so "
                "its estimate runs off to infinity. Remove the term, or merge its rare categories."
            )
        if log_rates is not None and iteration == 1:
            np.log1p(step, out=step, where=log_rates & (np.abs(step) < _LARGEST_RATE_STEP))
        step *= min(1.0, longest / np.max(np.abs(step) * ranges))
        longest *= 2  # outliers make a term's ranges far more than its typical move
        for _ in range(40):
            trial = _within(limits, point, step)
            found = evaluate(trial)
            if found[0] >= value - 1e-12 * abs(value) and Bordered.of(found[2]).is_finite:
                break
            step /= 2
            longest = max(_LONGEST_STEP, longest / 4)
        else:
            break
        point, (value, gradient, hessian) = trial, found
    raise NotConvergedError(
        f"The fit did not converge in {iteration} iterations; still moving: "
        f"{_leading(names, moves)}. Look for outliers or rare categories there, or remove terms."
    )


def _within(limits: FloatArray, point: FloatArray, step: FloatArray) -> FloatArray:
    """The step's end, or where it meets a limit: parameters that ran on would overshoot."""
    beyond = np.abs(point + step) > limits
    room = (limits - np.sign(step) * point)[beyond] / np.abs(step[beyond])
    return np.clip(point + step * np.min(room * (1 + 1e-12), initial=1), -limits, limits)


def invert(
    hessian: FloatArray | Bordered, free: BoolArray
) -> tuple[FloatArray, Callable[[FloatArray], FloatArray], FloatArray | None]:
    """`Maximum.cov` and `Maximum.solve`, and a direction in which the likelihood is flat."""
    eliminated = Bordered.of(hessian).eliminate(free)
    in_head = free[: len(eliminated.head)]
    inverse, flattest = np.zeros_like(eliminated.head), None
    if in_head.any():
        inverse, flattest = _inverse_information(eliminated.head, in_head)
    return inverse, partial(eliminated.solve, inverse), flattest


def _inverse_information(
    hessian: FloatArray, free: BoolArray
) -> tuple[FloatArray, FloatArray | None]:
    """A positive definite inverse, and the direction at fault if it had to be made so."""
    information = -hessian[free][:, free]
    scale = np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-150))
    scales, inverse = np.outer(scale, scale), np.zeros_like(hessian)
    factor, failed = lapack.dpotrf(information / scales)
    if not failed and factor.diagonal().min() ** 2 > 1e4 * _FLAT:
        root = lapack.dtrtri(factor)[0]
        inverse[np.outer(free, free)] = (root @ root.T / scales).ravel()
        return inverse, None
    curvatures, directions = np.linalg.eigh(information / scales)
    mended = directions / np.maximum(np.abs(curvatures), _FLAT) @ directions.T
    inverse[np.ix_(free, free)] = mended / scales
    flattest = np.zeros(len(free))
    flattest[free] = directions[:, 0]
    return inverse, flattest if curvatures[0] < _FLAT else None


def _leading(names: Sequence[str], sizes: FloatArray) -> str:
    """The names with the largest sizes, in the order of the parameters."""
    return listing((names[k] for k in range(len(sizes)) if sizes[k] >= 0.2 * sizes.max()), most=4)
