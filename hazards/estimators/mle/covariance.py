"""The covariance of any functions of the likelihood's parameters: plain, robust or clustered."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from operator import add

import numpy as np
import pandas as pd
from scipy import sparse

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.errors import InputError
from hazards.estimators.mle import joint, mixture
from hazards.estimators.mle.blocks import Block, Specification, Summary
from hazards.estimators.mle.layout import Layout
from hazards.fitting.newton import Bordered
from hazards.results.sandwich import ClusterScores, clustered

UNADJUSTED_WEIGHTS = (
    "Unadjusted errors count a loan of weight 10 as ten loans. Use clustered errors."
)
_ROWS_AT_ONCE = 20_000
_MOST_SCORES = 100_000_000  # clusters times parameters, held while the partitions are added
Way = tuple[int, ...]
"""One or both rows of `Block.clusters`."""


@dataclass(frozen=True)
class Covariance:
    """Where errors are clustered two ways, `one_way` has those by either way and by both."""

    matrix: FloatArray
    description: str
    warnings: list[str]
    one_way: Sequence[FloatArray] = ()


def covariance_of(
    derivatives: FloatArray,
    solve: Callable[[FloatArray], FloatArray],
    kind: str,
    spec: Specification,
    blocks: Kept[Block, Summary],
    layout: Layout,
    theta: FloatArray,
) -> Covariance:
    """`derivatives` has a row for each function, and `solve` applies the inverse information."""
    bread = solve(derivatives.T)
    if kind == "unadjusted":
        doubts = [UNADJUSTED_WEIGHTS] if spec.is_weighted else []
        return Covariance(derivatives @ bread, kind, doubts)
    if not spec.clusters:
        meat = reduce(add, blocks.map(partial(_row_meat, layout, theta)))
        return Covariance(bread.T @ meat.times(bread), kind, [])

    # Scores are as long as the parameters, unless many are absorbed: then they take the bread.
    early = bread if layout.size > layout.head else None
    late = bread if early is None else np.eye(bread.shape[1])
    ways: list[Way] = [(0,), (1,), (0, 1)] if len(spec.clusters) == 2 else [(0,)]
    totals = [ClusterScores() for _ in ways]
    for found in blocks.map(partial(_cluster_sums, spec.clusters, ways, layout, theta, early)):
        for total, own in zip(totals, found, strict=True):
            total.add(own)
        if len(ways) > 1 and totals[2].count * len(late) * bool(totals[2].named) > _MOST_SCORES:
            raise InputError(
                f"{' and '.join(spec.clusters)} form too many pairs to hold: the limit is "
                f"{_MOST_SCORES:,} for pairs times parameters. Cluster by wider groups."
            )
    names = ["loan" if name == "loan_id" else name for name in spec.clusters]
    matrices, warnings = [], []
    for total, name in zip(totals, [*names, "both"], strict=False):
        matrix, doubts = clustered(late.T, total.meat(), total.count, name)
        matrices.append(matrix)
        warnings += doubts if name != "both" else []
    description = f"clustered by {' and '.join(names)}"
    if len(ways) == 1:
        return Covariance(matrices[0], description, warnings)
    first, second, both = matrices  # Cameron, Gelbach and Miller (2011)
    return Covariance(first + second - both, description, warnings, matrices)


def _row_meat(layout: Layout, theta: FloatArray, block: Block) -> Bordered:
    return joint.row_meat(layout, joint.row_scores(layout, theta, block), block)


def _cluster_sums(
    columns: Sequence[str],
    ways: Sequence[Way],
    layout: Layout,
    theta: FloatArray,
    bread: FloatArray | None,
    block: Block,
) -> list[ClusterScores]:
    """Clusters that lie within a loan are whole here. Others go back by name, to be added up."""
    has_types = len(theta) > layout.size
    scores = (mixture.loan_scores if has_types else joint.row_scores)(layout, theta, block)
    found = []
    for way in ways:
        groups, members = _groups(block.clusters[list(way)])
        is_whole = any(columns[k] == "loan_id" for k in way)
        sums = ClusterScores()
        if not len(groups):
            pass
        elif has_types:
            by_group = _by_group_of_loans(scores, groups, block)
            sums = _whole(by_group) if is_whole else _named(by_group, members, block)
        elif is_whole and len(members) == len(groups):
            meat = joint.row_meat(layout, scores, block)
            products = meat.head if bread is None else bread.T @ meat.times(bread)
            sums = ClusterScores(products, len(groups))
        elif is_whole:
            for rows in _between_loans(block):
                own = groups[rows] - groups[rows].min()
                sums.add(_whole(_by_group(layout, scores, block, rows.start, own, bread)))
        else:
            sums = _named(_by_group(layout, scores, block, 0, groups, bread), members, block)
        found.append(sums)
    return found


def _groups(clusters: IntArray) -> tuple[IntArray, IntArray]:
    """Each row's group, numbered as they appear, and each group's codes."""
    width = int(clusters.max(initial=0)) + 1
    keys = clusters[0] if len(clusters) == 1 else clusters[0].astype(np.int64) * width + clusters[1]
    groups, distinct = pd.factorize(keys)
    members = distinct[:, None] if len(clusters) == 1 else np.column_stack(divmod(distinct, width))
    return groups, members


def _whole(scores: FloatArray) -> ClusterScores:
    return ClusterScores(scores.T @ scores, len(scores))


def _named(scores: FloatArray, members: IntArray, block: Block) -> ClusterScores:
    names = map(tuple, block.cluster_names[members].tolist())
    return ClusterScores.of(names, scores)


def _between_loans(block: Block) -> Iterator[slice]:
    marks = np.arange(0, block.end[-1], _ROWS_AT_ONCE)
    cuts = np.unique([*block.first[np.searchsorted(block.end, marks, side="right")], block.end[-1]])
    return (slice(start, end) for start, end in pairwise(cuts.tolist()))


def _by_group(
    layout: Layout,
    scores: FloatArray,
    block: Block,
    first_row: int,
    groups: IntArray,
    bread: FloatArray | None,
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


def _by_group_of_loans(scores: FloatArray, groups: IntArray, block: Block) -> FloatArray:
    of_loan = groups[block.first]
    if np.any(of_loan[np.searchsorted(block.end, np.arange(len(groups)), side="right")] != groups):
        raise InputError("With mass points, cluster by a column that is fixed over a loan's life.")
    totals = np.zeros((of_loan.max() + 1, scores.shape[1]))
    np.add.at(totals, of_loan, scores)
    return totals
