"""The covariance of any functions of the likelihood's parameters: plain, robust or clustered."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add

import numpy as np
from scipy import sparse

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.errors import InputError
from hazards.estimators.mle import joint, mixture
from hazards.estimators.mle.blocks import Block, Specification, Summary
from hazards.estimators.mle.layout import Layout
from hazards.fitting.covariance import (
    ClusterScores,
    Covariance,
    cluster_scores,
    clustered_covariance,
)
from hazards.fitting.newton import Bordered


def covariance_of(
    derivatives: FloatArray,
    solve: Callable[[FloatArray], FloatArray],
    kind: str,
    spec: Specification,
    blocks: Kept[Block, Summary],
    layout: Layout,
    theta: FloatArray,
) -> Covariance:
    """The covariance of functions of `theta`, whose `derivatives` D are (functions, parameters).

    `solve` applies the inverse information `inv(I)`. With `M` the sum of the scores' outer
    products, by row or by cluster, it is

        D inv(I) D'              unadjusted
        D inv(I) M inv(I) D'     robust or clustered
    """
    bread = solve(derivatives.T)
    if kind == "unadjusted":
        return Covariance.unadjusted(derivatives @ bread, spec.is_weighted)
    if not spec.clusters:
        meat = reduce(add, blocks.map(partial(_row_meat, layout, theta)))
        return Covariance(bread.T @ meat.times(bread), kind, [])

    # Scores are as long as the parameters, unless many are absorbed: then they take the bread.
    early = bread if layout.size > layout.head else None
    late = bread if early is None else np.eye(bread.shape[1])
    parts = blocks.map(partial(_cluster_sums, spec.clusters, layout, theta, early))
    return clustered_covariance(spec.clusters, parts, late.T)


def _row_meat(layout: Layout, theta: FloatArray, block: Block) -> Bordered:
    return joint.row_meat(layout, joint.row_scores(layout, theta, block), block)


def _cluster_sums(
    columns: Sequence[str],
    layout: Layout,
    theta: FloatArray,
    bread: FloatArray | None,
    block: Block,
) -> list[ClusterScores]:
    """With mass points the scores are by loan, and otherwise by row."""
    if len(theta) > layout.size:
        by_loan = mixture.loan_scores(layout, theta, block)
        return cluster_scores(
            columns, block, partial(_by_group_of_loans, by_loan, block), len(theta)
        )
    scores = joint.row_scores(layout, theta, block)
    return row_cluster_sums(columns, block, bread, layout, scores, block)


def row_cluster_sums(
    columns: Sequence[str],
    clustered: Block,
    bread: FloatArray | None,
    layout: Layout,
    scores: FloatArray,
    block: Block,
) -> list[ClusterScores]:
    """From the rows' `scores` in the two log hazards. `block` has their terms."""

    def row_products() -> FloatArray:
        meat = joint.row_meat(layout, scores, block)
        return meat.head if bread is None else bread.T @ meat.times(bread)

    sum_by_group = partial(_by_group, layout, scores, block, bread)
    width = layout.size if bread is None else bread.shape[1]
    return cluster_scores(columns, clustered, sum_by_group, width, row_products)


def _by_group(
    layout: Layout,
    scores: FloatArray,
    block: Block,
    bread: FloatArray | None,
    first_row: int,
    groups: IntArray,
) -> FloatArray:
    totals = joint.head_scores(layout, scores, block, first_row, groups)
    if bread is None:
        return totals
    rows = slice(first_row, first_row + len(groups))
    totals = totals @ bread[: layout.head]
    for own, levels in zip(scores, np.split(bread[layout.head :], 2), strict=True):
        places = (groups, block.codes[-1, rows])
        totals += sparse.csr_array((own[rows], places), (len(totals), len(levels))) @ levels
    return totals


def _by_group_of_loans(
    scores: FloatArray, block: Block, first_row: int, groups: IntArray
) -> FloatArray:
    """The loans' scores, (loans, parameters), summed by the group of their rows."""
    loan = np.searchsorted(block.end, first_row + np.arange(len(groups)), side="right")
    if np.any(groups[block.first[loan] - first_row] != groups):
        raise InputError("With mass points, cluster by a column that is fixed over a loan's life.")
    loans = slice(loan[0], loan[-1] + 1)
    totals = np.zeros((groups.max() + 1, scores.shape[1]))
    np.add.at(totals, groups[block.first[loans] - first_row], scores[loans])
    return totals
