"""Fitting on finer and finer cells, until the estimates settle."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.estimators.mle.blocks import Block, Census
from hazards.estimators.mle.identification import identified
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.recipe import Recipe
from hazards.estimators.spe.corrected.cells import Cells, Cuts, Grid, count_cells, rows_as_cells
from hazards.estimators.spe.corrected.system import information, normal_equations
from hazards.fitting.bordered import Bordered
from hazards.fitting.collinearity import CollinearError
from hazards.fitting.newton import NotConvergedError, add_derivatives, invert, maximize

Result = TypeVar("Result")
BINS = (4, 8, 16, 32, 64)
SETTLED = 0.5
"""A move, in standard errors, that ends the refining."""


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
    coefficient from the step before, in standard errors, and NaN for the first step."""

    bins: int | None
    cells: int
    theta: FloatArray
    inverse_information: FloatArray
    moved: float


def refine(
    recipe: Recipe, layout: Layout, blocks: Kept[Block, Census], bins: int | None
) -> tuple[list[Step], Table | None]:
    """The steps, and the last one's cells. Those are None if each row is a cell.

    Stated `bins` are fitted after half as many, which show how far they are from settling.
    """
    grid = Grid.of(blocks.summaries)
    histograms = grid.histograms(blocks)
    steps: list[Step] = []
    for count in BINS if bins is None else (bins // 2, bins):
        cuts = Cuts.of(recipe, layout, grid, histograms, count)
        counted = count_cells(blocks, layout, cuts)
        if counted is None:
            break
        table = Table(count, cuts, *counted)
        try:
            steps.append(_fit(recipe, layout, blocks, table, steps))
        except (CollinearError, NotConvergedError):  # finer cells may tell the terms apart
            if count == bins:
                raise
        else:
            if count == bins or steps[-1].moved < SETTLED:
                return steps, table
        del table, counted  # one table in memory at a time
    return [*steps, _fit(recipe, layout, blocks, None, steps)], None


def _fit(
    recipe: Recipe,
    layout: Layout,
    blocks: Kept[Block, Census],
    table: Table | None,
    earlier: list[Step],
) -> Step:
    def over_cells(function: Callable[[Cells], Result]) -> Iterator[Result]:
        if table:
            return iter([function(table.cells)])
        return blocks.map(partial(_on_rows, function, layout))

    def information_at(theta: FloatArray) -> FloatArray:
        return sum(over_cells(partial(information, layout, theta)), np.zeros(1))

    if not earlier:
        identified(recipe, layout, Bordered.of(-information_at(layout.start)))
    theta = maximize(
        lambda point: add_derivatives(over_cells(partial(normal_equations, layout, point))),
        earlier[-1].theta if earlier else layout.start,
        layout.names,
        reach=layout.reach,
        fixed=layout.fixed,
    ).point
    inverse = invert(-information_at(theta), ~layout.fixed)[0]
    moved = _largest_move(layout, theta - earlier[-1].theta, inverse) if earlier else np.nan
    if table:
        return Step(table.bins, len(table.keys), theta, inverse, moved)
    return Step(None, int(layout.exits.sum()), theta, inverse, moved)


def _on_rows(function: Callable[[Cells], Result], layout: Layout, block: Block) -> Result:
    return function(rows_as_cells(layout, block))


def _largest_move(layout: Layout, change: FloatArray, inverse: FloatArray) -> float:
    """In unadjusted errors, with weights scaled so that their unit does not matter."""
    slopes = layout.of_kind("coefficient")
    mean_weight = layout.weighted[1:].sum() / layout.exits[1:].sum()
    errors = np.sqrt(inverse.diagonal()[slopes] * mean_weight)
    return float(np.max(np.abs(change[slopes]) / errors, initial=0))
