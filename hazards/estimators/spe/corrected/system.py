"""The two weighted regressions on cell hazards as one system, fitted on ever finer cells.

With `m` and `S` the mean and covariance of a cell's terms, its log hazard is `g[age] + m'b + b'Sb /
2`, and the regressor is the derivative, `m + Sb`. The regression of the working response `ln mu +
(d - e) / e`, with weight `e`, has the normal equations `sum(regressor * (d - e)) = 0`. They are the
gradient of `sum(d ln mu - e)`, so Newton's method reaches the point at which the iterated
regression stops.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Block, Specification, Summary
from hazards.estimators.mle.layout import ABSORBED, Layout
from hazards.estimators.mle.maximum import identified
from hazards.estimators.mle.sums import hessian_of
from hazards.estimators.spe.corrected.cells import Cells, Cuts, Grid, count_cells, rows_as_cells
from hazards.fitting.identification import CollinearError
from hazards.fitting.newton import (
    Bordered,
    Derivatives,
    NotConvergedError,
    add_derivatives,
    invert,
    maximize,
)

_HIGHEST_LOG_HAZARD = 200.0
Result = TypeVar("Result")
BINS = (4, 8, 16, 32, 64)
SETTLED = 0.5
"""A move, in standard errors, that ends the refining."""


class Fitted(NamedTuple):
    """By cell: the first equation's regressors and then the second's; and for each cause the log
    hazard, and the mean and variance of `x'b`."""

    regressors: FloatArray
    log_hazards: FloatArray
    index_means: FloatArray
    index_variances: FloatArray

    @property
    def hazards(self) -> FloatArray:
        return np.exp(np.minimum(self.log_hazards, _HIGHEST_LOG_HAZARD))


def slopes_of(layout: Layout, theta: FloatArray) -> FloatArray:
    """Each cause's coefficient of every term: zero for those that its equation lacks."""
    slopes = np.zeros((2, len(layout.centres)))
    for k, (terms, offset, _) in enumerate(layout.equations):
        slopes[k, terms] = theta[offset : offset + len(terms)]
    return slopes


def fitted_cells(layout: Layout, theta: FloatArray, cells: Cells) -> Fitted:
    slopes = slopes_of(layout, theta)
    index_means = slopes @ cells.means
    index_variances, log_hazards = np.zeros_like(index_means), index_means.copy()
    regressors = []
    for k, (terms, _, effects) in enumerate(layout.equations):
        regressors.append(cells.means[terms])
        if len(cells.covariances):
            shifts = _times_slopes(slopes[k])[terms] @ cells.covariances
            regressors[k] += shifts
            index_variances[k] = slopes[k, terms] @ shifts
        log_hazards[k] += theta[effects].take(cells.age) + index_variances[k] / 2
        for first, codes in zip(layout.starts[k], cells.codes, strict=True):
            if first >= 0:
                log_hazards[k] += theta[first:].take(codes)
    return Fitted(np.vstack(regressors), log_hazards, index_means, index_variances)


def for_kernels(layout: Layout, regressors: FloatArray, cells: Cells) -> tuple[Layout, Block]:
    """The system as the likelihood's compiled sums read it. The equations share no regressor."""
    first, second = layout.equations
    lines = np.arange(len(regressors))
    equations = (
        first._replace(terms=lines[: len(first.terms)]),
        second._replace(terms=lines[len(first.terms) :]),
    )
    no_loans = [np.empty(0, dtype=np.int64)] * (len(Block._fields) - 3)
    block = Block._make([regressors, cells.codes, cells.age, *no_loans])
    return replace(layout, equations=equations, centres=np.zeros(len(lines))), block


def normal_equations(layout: Layout, theta: FloatArray, cells: Cells) -> Derivatives:
    """`sum(d ln mu - e)` over these cells, with its gradient and Hessian."""
    fitted = fitted_cells(layout, theta, cells)
    expected = fitted.hazards * cells.exposure
    residuals = cells.events - expected
    own, block = for_kernels(layout, fitted.regressors, cells)
    gradient = joint.head_scores(own, residuals, block, 0, np.zeros(len(cells.age), np.int64))[0]
    if levels := (layout.size - layout.head) // 2:  # of the largest absorbed factor
        by_level = (np.bincount(cells.codes[-1], own, levels) for own in residuals)
        gradient = np.concatenate([gradient, *by_level])
    hessian = hessian_of(own, block, expected)
    if len(cells.covariances):  # the regressors move with the slopes
        i, j = np.triu_indices(len(layout.centres))
        curvature = np.empty((len(layout.centres),) * 2)
        for k, (terms, offset, _) in enumerate(layout.equations):
            curvature[i, j] = curvature[j, i] = cells.covariances @ residuals[k]
            places = slice(offset, offset + len(terms))
            hessian.head[places, places] += curvature[np.ix_(terms, terms)]
    value = np.vdot(cells.events, fitted.log_hazards) - expected.sum()
    return float(value), gradient, hessian


def expected_hessian(layout: Layout, theta: FloatArray, cells: Cells) -> Bordered:
    """Minus the regressors' cross-products, each cell weighted by its expected events."""
    fitted = fitted_cells(layout, theta, cells)
    own, block = for_kernels(layout, fitted.regressors, cells)
    return hessian_of(own, block, fitted.hazards * cells.exposure)


def identified_on_rows(
    spec: Specification, layout: Layout, blocks: Kept[Block, Summary]
) -> tuple[Layout, list[str]]:
    """Fix the absorbed effects that others account for. Cells are cut by every level, so the same
    ones overlap on them as on the rows."""
    hessians = blocks.map(
        partial(_on_rows, partial(expected_hessian, layout, layout.start), layout)
    )
    return identified(spec, layout, reduce(add, hessians))


def _times_slopes(slopes: FloatArray) -> FloatArray:
    """The matrix that turns `Cells.covariances` into `Sb`."""
    i, j = np.triu_indices(len(slopes))
    matrix, pairs = np.zeros((len(slopes), len(i))), np.arange(len(i))
    matrix[i, pairs], matrix[j, pairs] = slopes[j], slopes[i]
    return matrix


@dataclass(frozen=True)
class Table:
    """The cells that `cuts` give, in the order of their `keys`."""

    bins: int
    cuts: Cuts
    keys: IntArray
    cells: Cells


@dataclass(frozen=True)
class Step:
    """One fit. `bins` is None if each row is a cell. `moved` is the largest change of a
    coefficient from the step before, in standard errors, and NaN for the first step. `solve`
    applies the inverse information to some columns."""

    bins: int | None
    cells: int
    theta: FloatArray
    solve: Callable[[FloatArray], FloatArray]
    moved: float


def refine(
    spec: Specification, layout: Layout, blocks: Kept[Block, Summary], bins: int | None
) -> tuple[list[Step], Table | None]:
    """The steps, and the last one's cells. Those are None if each row is a cell.

    Stated `bins` are fitted after half as many, which show how far they are from settling.
    """
    grid = Grid.of(blocks.summaries)
    histograms = grid.histograms(blocks)
    steps: list[Step] = []
    for count in BINS if bins is None else (bins // 2, bins):
        cuts = Cuts.of(spec, layout, grid, histograms, count)
        counted = count_cells(blocks, layout, cuts)
        if counted is None:
            break
        table = Table(count, cuts, *counted)
        try:
            steps.append(_fit(spec, layout, blocks, table, steps))
        except (CollinearError, NotConvergedError):  # finer cells may tell the terms apart
            if count == bins:
                raise
        else:
            if count == bins or steps[-1].moved < SETTLED:
                return steps, table
        del table, counted  # one table in memory at a time
    return [*steps, _fit(spec, layout, blocks, None, steps)], None


def _fit(
    spec: Specification,
    layout: Layout,
    blocks: Kept[Block, Summary],
    table: Table | None,
    earlier: list[Step],
) -> Step:
    def over_cells(function: Callable[[Cells], Result]) -> Iterator[Result]:
        if table:
            return iter([function(table.cells)])
        return blocks.map(partial(_on_rows, function, layout))

    def hessian_at(theta: FloatArray) -> Bordered:
        return reduce(add, over_cells(partial(expected_hessian, layout, theta)))

    if not earlier:
        identified(spec, layout, hessian_at(layout.start))
    theta = maximize(
        lambda point: add_derivatives(over_cells(partial(normal_equations, layout, point))),
        earlier[-1].theta if earlier else layout.start,
        layout.names,
        ranges=layout.ranges,
        fixed=layout.fixed,
        may_drift=layout.of_kind(ABSORBED),
    ).point
    inverse, solve, _ = invert(hessian_at(theta), ~layout.fixed)
    moved = _largest_move(layout, theta - earlier[-1].theta, inverse) if earlier else np.nan
    if table:
        return Step(table.bins, len(table.keys), theta, solve, moved)
    return Step(None, int(layout.exits.sum()), theta, solve, moved)


def _on_rows(function: Callable[[Cells], Result], layout: Layout, block: Block) -> Result:
    return function(rows_as_cells(layout, block))


def _largest_move(layout: Layout, change: FloatArray, inverse: FloatArray) -> float:
    """In unadjusted errors, with weights scaled so that their unit does not matter."""
    slopes = np.flatnonzero(layout.of_kind("coefficient"))
    mean_weight = layout.weighted[1:].sum() / layout.exits[1:].sum()
    errors = np.sqrt(inverse.diagonal()[slopes] * mean_weight)
    return float(np.max(np.abs(change[slopes]) / errors, initial=0))
