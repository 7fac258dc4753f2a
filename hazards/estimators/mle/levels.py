"""Compiled steps for factors that enter by a code on each row: categories and absorbed effects.

A row touches one level of a factor, however many it has. A loan's rows mostly share theirs, so
sums are taken over runs of like rows, as differences of running sums.
"""

from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.estimators.mle.layout import Equation, Layout
from hazards.estimators.mle.rows import Equations, symmetric
from hazards.fitting.bordered import Bordered


class LevelSums(NamedTuple):
    """The Hessian's rows for the levels, which stand after the `first` other parameters.

    `cross` has each level's elements left of the diagonal, up to the bordering factor.
    """

    first: int
    cross: FloatArray
    own: FloatArray
    pair: FloatArray


def no_sums(layout: Layout) -> LevelSums:
    levels, bordering = layout.size - layout.core, layout.size - layout.head
    cross = np.zeros((levels, layout.head))
    return LevelSums(layout.core, cross, np.zeros(levels), np.zeros(bordering // 2))


def assembled(upper: FloatArray, sums: LevelSums) -> Bordered:
    """The whole Hessian, from the upper triangle of its core and the levels' rows."""
    core, size = len(upper), sums.cross.shape[1]
    head = np.zeros((size, size))
    head[:core, :core], head[:, core:] = upper, sums.cross[: size - core].T
    head[range(core, size), range(core, size)] = sums.own[: size - core]
    return Bordered(symmetric(head), sums.cross[size - core :], sums.own[size - core :], sums.pair)


@kernel()
def add_level_effects(
    codes: IntArray, start: int, size: int, starts: IntArray, theta: FloatArray, out: FloatArray
) -> None:
    """`starts` gives the place of each factor's first level, or -1 if this equation lacks it."""
    for factor, first in enumerate(starts):
        if first >= 0:
            own, effects = codes[factor, start : start + size], theta[first:]
            for row in range(size):
                out[row] += effects[own[row]]


@kernel(fastmath={"contract"})
def add_level_survivals(
    tile: FloatArray,
    age: IntArray,
    codes: IntArray,
    start: int,
    equation: Equation,
    starts: IntArray,
    hazard: FloatArray,
    gradient: FloatArray,
    sums: LevelSums,
    running: FloatArray,
    ends: IntArray,
) -> None:
    """The levels' share of the derivatives of `-sum(hazard)`. `running` and `ends` are scratch."""
    terms, offset, effects = equation
    size, width = len(age), len(terms)
    _running_sums(tile, terms, hazard, size, running)
    for factor, first in enumerate(starts):
        if first < 0:
            continue
        own, cross = codes[factor, start : start + size], sums.cross[first - sums.first :]
        for row in range(size):
            cross[own[row], effects[np.uint16(age[row])]] -= hazard[row]
        begin = 0
        for end in ends[: _run_ends(own, own, ends)]:
            level, total = own[begin], running[end, width] - running[begin, width]
            gradient[first + level] -= total
            sums.own[first - sums.first + level] -= total
            for k in range(width):
                cross[level, offset + k] -= running[end, k] - running[begin, k]
            begin = end
        for other in range(factor):
            if starts[other] >= 0:
                theirs, begin = codes[other, start : start + size], 0
                for end in ends[: _run_ends(own, theirs, ends)]:
                    total = running[end, width] - running[begin, width]
                    cross[own[begin], starts[other] + theirs[begin]] -= total
                    begin = end


@kernel(fastmath={"contract"})
def _running_sums(
    tile: FloatArray, terms: IntArray, hazard: FloatArray, size: int, running: FloatArray
) -> None:
    """Row `r` gets the sums over the rows before it of the hazard times each term, then alone."""
    width, total = len(terms), 0.0
    in_fours = width - width % 4  # each sum waits for its last, so four run side by side
    for j in range(0, in_fours, 4):
        x0, x1, x2, x3 = tile[terms[j]], tile[terms[j + 1]], tile[terms[j + 2]], tile[terms[j + 3]]
        s0 = s1 = s2 = s3 = 0.0
        for row in range(size):
            own, line = hazard[row], running[row + 1]
            s0, s1, s2, s3 = (
                s0 + own * x0[row],
                s1 + own * x1[row],
                s2 + own * x2[row],
                s3 + own * x3[row],
            )
            line[j], line[j + 1], line[j + 2], line[j + 3] = s0, s1, s2, s3
    for j in range(in_fours, width):
        values, weighted = tile[terms[j]], 0.0
        for row in range(size):
            weighted += hazard[row] * values[row]
            running[row + 1, j] = weighted
    for row in range(size):
        total += hazard[row]
        running[row + 1, width] = total


@kernel()
def _run_ends(one: IntArray, other: IntArray, ends: IntArray) -> int:
    """Fill `ends` with the end of each run in which neither code changes, and count the runs."""
    count = 0
    for row in range(1, len(one)):
        ends[count] = row
        count += (one[row] != one[row - 1]) | (other[row] != other[row - 1])
    ends[count] = len(one)
    return count + 1


@kernel()
def add_level_curvatures(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    equations: Equations,
    starts: IntArray,
    rows: IntArray,
    curvatures: FloatArray,
    sums: LevelSums,
) -> None:
    """Carry some rows' second derivatives (11, 12, 22) to their levels' rows of the Hessian."""
    head, places = sums.cross.shape[1], np.empty((2 * len(codes), 2), np.int64)
    for n, row in enumerate(rows):
        count = 0
        for factor in range(len(codes)):
            for cause in range(2):
                if starts[cause, factor] >= 0:
                    places[count, 0] = starts[cause, factor] + codes[factor, row]
                    places[count, 1] = cause
                    count += 1
        for k in range(count):
            level, cause = places[k, 0] - sums.first, places[k, 1]
            sums.own[level] += curvatures[n, 2 * cause]
            for other in range(2):
                terms, offset, effects = equations[other]
                curvature = curvatures[n, cause + other]
                sums.cross[level, effects[age[row]]] += curvature
                for j, term in enumerate(terms):
                    sums.cross[level, offset + j] += curvature * (x[term, row] - centres[term])
            for earlier in range(k):
                place, curvature = places[earlier, 0], curvatures[n, cause + places[earlier, 1]]
                if place < head:
                    sums.cross[level, place] += curvature
                else:
                    sums.pair[place - head] += curvature


@kernel(forceinline=True)
def add_levels(
    codes: IntArray, row: int, starts: IntArray, scale: float, vector: FloatArray
) -> None:
    """Add `scale` to the place of each of a row's levels that `vector` is long enough to have."""
    for factor in range(len(starts)):
        if 0 <= starts[factor] < len(vector):
            vector[starts[factor] + codes[factor, row]] += scale
