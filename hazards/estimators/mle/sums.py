"""The compiled sums over rows from which gradients and Hessians are put together.

With `a` and `b` the two hazards, a row that survives adds `-(a + b)` to the log-likelihood. That
has no cross term, so its derivatives are weighted sums of the terms. Only events need more.

Rows come in tiles that fit the cache. A row has one effect of each factor in each equation: its
age, its level of a category, its fixed effect. So a factor costs a row the same however many levels
it has.
"""

import math
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.compute.special import fast_exp
from hazards.compute.vectors import add_scaled_row, lane_zeros
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Equation, Layout
from hazards.fitting.newton import Bordered

TILE = 512
Equations = tuple[Equation, Equation]


@kernel()
def load_tile(x: FloatArray, centres: FloatArray, start: int, size: int, tile: FloatArray) -> None:
    """Copy rows of every term, less its centre."""
    for term in range(len(centres)):
        source, target, centre = x[term, start : start + size], tile[term], centres[term]
        for row in range(size):
            target[row] = source[row] - centre


@kernel(fastmath={"contract"})
def exponentiate(tile: FloatArray, equation: Equation, theta: FloatArray, out: FloatArray) -> None:
    """Turn `out` from each row's effects into `exp(effects + x'b)`."""
    terms, offset, _ = equation
    for k in range(len(terms)):
        values, coefficient = tile[terms[k]], theta[offset + k]
        for row in range(len(out)):
            out[row] += coefficient * values[row]
    for row in range(len(out)):
        out[row] = fast_exp(out[row])


@kernel()
def event_terms(a: float, b: float, event: int) -> tuple[float, float, float, float, float, float]:
    """An event's log-probability and its derivatives in the two log hazards: 1, 2, 11, 12, 22.

    For a prepayment it is `ln a + f(a + b)`, with `f(t) = ln((1 - exp(-t)) / t)`. `slope` and
    `curve` are the first two derivatives of `f`.
    """
    total = a + b
    ended = -math.expm1(-total)
    if total < 0.01:  # the series, where the closed forms cancel
        slope, curve = -0.5 + total / 12 - total**3 / 720, 1 / 12 - total**2 / 240
    else:
        odds = (1 - ended) / ended
        slope, curve = odds - 1 / total, 1 / total**2 - odds * (1 + odds)
    return (
        math.log((a if event == 1 else b) * (ended / total)),
        (event == 1) + a * slope,
        (event == 2) + b * slope,
        a * slope + a * a * curve,
        a * b * curve,
        b * slope + b * b * curve,
    )


@kernel(forceinline=True)
def add_terms(
    x: FloatArray,
    centres: FloatArray,
    row: int,
    age: int,
    equation: Equation,
    scale: float,
    vector: FloatArray,
) -> None:
    """Add `scale` times the derivative of one row's log hazard to `vector`."""
    terms, offset, effects = equation
    vector[effects[age]] += scale
    for k in range(len(terms)):
        vector[offset + k] += scale * (x[terms[k], row] - centres[terms[k]])


def symmetric(upper: FloatArray) -> FloatArray:
    """The whole matrix from its upper triangle; the lower one holds zeros."""
    whole = upper + upper.T
    np.fill_diagonal(whole, upper.diagonal())
    return whole


class Tile(NamedTuple):
    """Some rows: their centred terms one to a line, and `across` one row to a line with a 1 after
    them; and `places[cause, factor]`, where each row's effect stands among the parameters."""

    terms: FloatArray
    across: FloatArray
    places: IntArray
    work: FloatArray


class Sums(NamedTuple):
    """Second derivatives, by what they are taken in.

    `slopes`: two slopes of one equation, from survivals; the upper triangle.
    `products`: two terms, from events; three blocks, for the equations 11, 12 and 22.
    `by_effect`: an effect, and each term and then a 1; a line for each of the two equations.
    `cross`: an effect and an earlier one in the head. `pair`: a bordering level's two effects.
    """

    slopes: FloatArray
    products: FloatArray
    by_effect: FloatArray
    cross: FloatArray
    pair: FloatArray


def empty_tile(layout: Layout) -> Tile:
    terms = len(layout.centres)
    across = lane_zeros(TILE, terms + 1)
    across[:, terms] = 1
    places = np.zeros((2, 1 + layout.starts.shape[1], TILE), dtype=np.uint32)
    lines = lane_zeros(terms, TILE + 1)  # lines of exactly 4 KiB would evict each other
    return Tile(lines, across, places, lane_zeros(1, TILE)[0])


def no_sums(layout: Layout) -> Sums:
    terms = len(layout.centres)
    return Sums(
        slopes=np.zeros((layout.slopes, layout.slopes)),
        products=lane_zeros(3 * terms, terms + 1),
        by_effect=lane_zeros(2 * layout.size, terms + 1),
        cross=np.zeros((layout.size, layout.head)),
        pair=np.zeros((layout.size - layout.head) // 2),
    )


def assembled(layout: Layout, sums: Sums) -> Bordered:
    """The Hessian. It takes over the memory of `sums`."""
    first, second = (equation.terms for equation in layout.equations)
    count, lower, slopes = len(layout.centres), sums.cross, layout.slopes
    h11, h12, h22 = sums.products.reshape(3, count, sums.products.shape[1])
    events = np.block(
        [
            [h11[np.ix_(first, first)], h12[np.ix_(first, second)]],
            [h12[np.ix_(second, first)], h22[np.ix_(second, second)]],
        ]
    )
    lower[:slopes, :slopes] = np.tril(events) + sums.slopes.T
    lower[slopes:, : len(first)] = sums.by_effect[2 * slopes :: 2, first]
    lower[slopes:, len(first) : slopes] = sums.by_effect[2 * slopes + 1 :: 2, second]
    own, head = own_curvatures(layout, sums), lower[: layout.head]
    diagonal = head.diagonal() + own[: layout.head]
    head = head + head.T
    np.fill_diagonal(head, diagonal)
    return Bordered(head, lower[layout.head :], own[layout.head :], sums.pair)


def own_curvatures(layout: Layout, sums: Sums) -> FloatArray:
    """The Hessian's diagonal in the effects, and zero in the slopes."""
    return sums.by_effect[2 * np.arange(layout.size) + layout.causes, len(layout.centres)]


def hessian_of(
    layout: Layout, block: Block, hazards: FloatArray, rows: IntArray, curvatures: FloatArray
) -> Bordered:
    """The second derivatives of `-sum(hazards)`, plus those (11, 12, 22) that some rows have.

    `hazards` has a line for each cause, or is empty. `rows` ascend.
    """
    sums, data = no_sums(layout), (block.x, layout.centres, block.age, block.codes)
    model = (layout.equations, layout.starts)
    _add_all(*data, *model, hazards, rows, curvatures, empty_tile(layout), sums)
    return assembled(layout, sums)


@kernel()
def _add_all(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    equations: Equations,
    starts: IntArray,
    hazards: FloatArray,
    rows: IntArray,
    curvatures: FloatArray,
    tile: Tile,
    sums: Sums,
) -> None:
    first = 0
    for start in range(0, len(age), TILE):
        size, last = load_rows(x, centres, age, codes, equations, starts, start, tile), first
        for cause in range(2 if hazards.size else 0):
            own = hazards[cause, start : start + size]
            add_survivals(tile, equations[cause], starts[cause], cause, own, sums)
        while last < len(rows) and rows[last] < start + size:
            last += 1
        add_curvatures(tile, starts, rows[first:last] - start, curvatures[first:last], sums)
        first = last


@kernel()
def load_rows(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    codes: IntArray,
    equations: Equations,
    starts: IntArray,
    start: int,
    tile: Tile,
) -> int:
    """Fill the tile with the rows from `start`, and count them."""
    size, across = min(TILE, len(age) - start), tile.across
    load_tile(x, centres, start, size, tile.terms)
    lines, in_fours = tile.terms, len(centres) - len(centres) % 4
    for j in range(0, in_fours, 4):  # four terms share a visit to each row
        for row in range(size):
            for k in range(4):
                across[row, j + k] = lines[j + k, row]
    for j in range(in_fours, len(centres)):
        for row in range(size):
            across[row, j] = lines[j, row]
    ages = age[start : start + size]
    for cause in range(2):
        effects, places = equations[cause].effects, tile.places[cause, 0]
        for row in range(size):
            places[row] = effects[np.uint16(ages[row])]
        for factor in range(len(codes)):
            own, places = codes[factor, start : start + size], tile.places[cause, factor + 1]
            for row in range(size):
                places[row] = starts[cause, factor] + own[row]
    return size


@kernel(fastmath={"contract", "reassoc"})
def add_survivals(
    tile: Tile, equation: Equation, starts: IntArray, cause: int, hazard: FloatArray, sums: Sums
) -> float:
    """Return `-sum(hazard)`, and add its second derivatives.

    `starts` gives the place of each coded factor's first level, or -1 if this equation lacks it.
    """
    size, by_effect, cross, across = len(hazard), sums.by_effect, sums.cross, tile.across
    for factor in range(len(starts) + 1):
        if factor == 0 or starts[factor - 1] >= 0:
            places = tile.places[cause, factor]
            for row in range(size):
                add_scaled_row(by_effect, 2 * places[row] + cause, across, row, -hazard[row])
            for other in range(factor):
                if other == 0 or starts[other - 1] >= 0:
                    theirs = tile.places[cause, other]
                    for row in range(size):
                        cross[places[row], theirs[row]] -= hazard[row]
    _add_products(tile, equation, hazard, sums.slopes)
    total = 0.0
    for row in range(size):
        total += hazard[row]
    return -total


@kernel(fastmath={"contract", "reassoc"})
def _add_products(tile: Tile, equation: Equation, hazard: FloatArray, upper: FloatArray) -> None:
    """Each term with those after it. Four share a pass, which then waits less for its loads."""
    (terms, offset, _), lines, work, size = equation, tile.terms, tile.work, len(hazard)
    for j in range(len(terms)):
        values, singly = lines[terms[j]], j + (len(terms) - j) % 4
        for row in range(size):
            work[row] = hazard[row] * values[row]
        for k in range(j, singly):
            others, product = lines[terms[k]], 0.0
            for row in range(size):
                product += work[row] * others[row]
            upper[offset + j, offset + k] -= product
        for k in range(singly, len(terms), 4):
            x0, x1 = lines[terms[k]], lines[terms[k + 1]]
            x2, x3 = lines[terms[k + 2]], lines[terms[k + 3]]
            p0 = p1 = p2 = p3 = 0.0
            for row in range(size):
                p0 += work[row] * x0[row]
                p1 += work[row] * x1[row]
                p2 += work[row] * x2[row]
                p3 += work[row] * x3[row]
            for n, product in enumerate((p0, p1, p2, p3)):
                upper[offset + j, offset + k + n] -= product


@kernel()
def add_curvatures(
    tile: Tile, starts: IntArray, rows: IntArray, curvatures: FloatArray, sums: Sums
) -> None:
    """Add the second derivatives (11, 12, 22) that some of the tile's rows have."""
    across, places, terms = tile.across, tile.places, len(tile.terms)
    products, by_effect, cross = sums.products, sums.by_effect, sums.cross
    # Each of a row's effects as its cause and factor, in the order of the parameters.
    effects = [(0, 0), (1, 0)]
    for factor in range(starts.shape[1]):
        effects += [(cause, factor + 1) for cause in range(2) if starts[cause, factor] >= 0]
    for n, row in enumerate(rows):
        for block in range(3):
            for term in range(terms):
                scale = curvatures[n, block] * across[row, term]
                add_scaled_row(products, block * terms + term, across, row, scale)
        for k, (cause, factor) in enumerate(effects):
            place = places[cause, factor, row]
            for other in range(2):
                add_scaled_row(
                    by_effect, 2 * place + other, across, row, curvatures[n, cause + other]
                )
            for before in range(k):
                other, their_factor = effects[before]
                theirs, curvature = places[other, their_factor, row], curvatures[n, cause + other]
                if theirs < cross.shape[1]:
                    cross[place, theirs] += curvature
                else:
                    sums.pair[theirs - cross.shape[1]] += curvature
