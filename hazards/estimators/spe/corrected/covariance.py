"""The corrected SPE's covariance, within and between its equations.

A loan passes through many cells, and a cell holds many clusters. So each cell's residual is split
among its rows, which keep the cell's regressors, and the rows are then summed by cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.errors import InputError
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Block, Census
from hazards.estimators.mle.covariance import Covariance
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.options import Options
from hazards.estimators.spe.corrected.cells import Cuts, rows_as_cells
from hazards.estimators.spe.corrected.refining import Step, Table
from hazards.estimators.spe.corrected.system import Fitted, fitted_cells, for_kernels, slopes_of
from hazards.fitting.driver import sum_over
from hazards.results.sandwich import ClusterScores, clustered

_ROWS_AT_ONCE = 20_000
_MOST_SCORES = 100_000_000  # clusters times parameters, held while the partitions are added


@dataclass(frozen=True)
class _Residuals:
    """`by_cell` has the cuts, the cells' keys and their fit. It is None if each row is a cell."""

    layout: Layout
    theta: FloatArray
    by_cell: tuple[Cuts, IntArray, Fitted] | None

    def of(self, block: Block) -> tuple[Layout, FloatArray, Block]:
        """The rows' residuals, between the other two arguments of the compiled sums."""
        rows = rows_as_cells(self.layout, block)
        if self.by_cell is None:
            fitted = fitted_cells(self.layout, self.theta, rows)
            hazards = fitted.hazards
        else:
            cuts, keys, cells = self.by_cell
            own, distinct = pd.factorize(cuts.keys(block), sort=True)
            cell = np.searchsorted(keys, distinct)[own]
            fitted = Fitted(*(values.take(cell, axis=1) for values in cells))
            # What a row adds to its cell's expected events, through the mean and the covariance.
            gap = slopes_of(self.layout, self.theta) @ rows.means - fitted.index_means
            hazards = fitted.hazards * (1 + gap + (gap**2 - fitted.index_variances) / 2)
        layout, regressors = for_kernels(self.layout, fitted.regressors, rows)
        return layout, rows.events - hazards * rows.exposure, regressors


def system_covariance(
    derivatives: FloatArray,
    options: Options,
    blocks: Kept[Block, Census],
    layout: Layout,
    step: Step,
    table: Table | None,
) -> Covariance:
    """`derivatives` has a row for each function of the parameters that is reported."""
    bread = derivatives @ step.inverse_information
    if options.covariance == "unadjusted":
        doubt = "Unadjusted errors count a loan of weight 10 as ten loans. Use clustered errors."
        return Covariance(bread @ derivatives.T, "unadjusted", [doubt] if options.weights else [])
    by_cell = None
    if table:
        by_cell = table.cuts, table.keys, fitted_cells(layout, step.theta, table.cells)
    residuals = _Residuals(layout, step.theta, by_cell)
    if options.covariance == "robust":
        meat = sum_over(blocks, partial(_row_products, residuals))
        return Covariance(bread @ meat @ bread.T, "robust", [])

    columns = options.clusters
    ways = [[0], [1], [0, 1]] if len(columns) == 2 else [[0]]
    totals = [ClusterScores() for _ in ways]
    for found in blocks.map(partial(_cluster_scores, residuals, columns, ways)):
        for total, own in zip(totals, found, strict=True):
            total.add(own)
            _check_size(len(total.named), layout)
    names = ["loan" if name == "loan_id" else name for name in columns]
    matrices, warnings = [], []
    for way, total in zip(ways, totals, strict=True):
        matrix, doubts = clustered(bread, total.meat(), total.count, names[way[0]])
        matrices.append(matrix)
        warnings += doubts if len(way) == 1 else []
    description = f"clustered by {' and '.join(names)}"
    if len(ways) == 1:
        return Covariance(matrices[0], description, warnings)
    first, second, both = matrices  # Cameron, Gelbach and Miller (2011)
    return Covariance(first + second - both, description, warnings, matrices)


def _row_products(residuals: _Residuals, block: Block) -> FloatArray:
    return joint.row_meat(*residuals.of(block)).head


def _cluster_scores(
    residuals: _Residuals, columns: Sequence[str], ways: Sequence[list[int]], block: Block
) -> list[ClusterScores]:
    """Clusters that lie within a loan are whole here. Others go back by name, to be added up."""
    found = [ClusterScores() for _ in ways]
    if not len(block.age):
        return found
    scores = partial(joint.head_scores, *residuals.of(block))
    for way, total in zip(ways, found, strict=True):
        codes = block.clusters[way]
        keys = np.ravel_multi_index(tuple(codes), codes.max(axis=1) + 1)
        if any(columns[k] == "loan_id" for k in way):
            first_rows = block.first[np.unique(block.first // _ROWS_AT_ONCE, return_index=True)[1]]
            for start, end in pairwise([*first_rows.tolist(), len(keys)]):
                sums = scores(start, pd.factorize(keys[start:end])[0])
                total.add(ClusterScores(sums.T @ sums, len(sums)))
        else:
            _, first_rows, groups = np.unique(keys, return_index=True, return_inverse=True)
            _check_size(len(first_rows), residuals.layout)
            names = map(tuple, block.cluster_names[codes[:, first_rows].T].tolist())
            total.add(ClusterScores.of(names, scores(0, groups)))
    return found


def _check_size(clusters: int, layout: Layout) -> None:
    if clusters * layout.size > _MOST_SCORES:
        raise InputError(
            f"There are too many clusters to hold: the limit is {_MOST_SCORES:,} for clusters, or "
            "their pairs, times parameters. Cluster by wider groups."
        )
