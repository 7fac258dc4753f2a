"""Sandwich covariances, clustered one way or two, from partitions that may share clusters.

With `s[g]` the sum of the scores in cluster `g` of `G`, and `B` the bread,

    V = G / (G - 1) * B (sum over g of s[g] s[g]') B'

Two ways give `V[first] + V[second] - V[both]` (Cameron, Gelbach and Miller 2011). An estimator
numbers each partition's clusters with `cluster_codes`, sums its own scores through
`cluster_scores`, and hands those to `clustered_covariance`.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Protocol, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import InputError
from hazards.formulas.design import codes_and_values, level_text

FEW_CLUSTERS = 30
UNADJUSTED_WEIGHTS = (
    "Unadjusted errors count a loan of weight 10 as ten loans. Use clustered errors."
)
_ROWS_AT_ONCE = 20_000
_MOST_SCORES = 100_000_000  # pairs of clusters times parameters, held while partitions are added
SumByGroup = Callable[[int, IntArray], FloatArray]
"""From a first row, and a group for it and each next one, the scores as (groups, parameters)."""


@dataclass(frozen=True)
class Covariance:
    """Where errors are clustered two ways, `one_way` has those by either way and by both.

    `counts` has the number of clusters of each way as a fit's statistic, such as `clusters_state`.
    """

    matrix: FloatArray
    description: str
    warnings: list[str]
    one_way: Sequence[FloatArray] = ()
    counts: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def unadjusted(cls, matrix: FloatArray, is_weighted: bool) -> Self:
        return cls(matrix, "unadjusted", [UNADJUSTED_WEIGHTS] if is_weighted else [])


class Clustered(Protocol):
    """A partition's rows, loan after loan: `cluster_codes`' arrays, and each loan's first row."""

    @property
    def clusters(self) -> IntArray: ...
    @property
    def cluster_names(self) -> np.ndarray: ...
    @property
    def first(self) -> IntArray: ...


@dataclass
class ClusterScores:
    """Scores by cluster. `products` sums the outer products of the `whole` ones. The `named` ones
    may go on in other partitions."""

    products: FloatArray | float = 0.0
    whole: int = 0
    named: dict[Hashable, FloatArray] = field(default_factory=dict)

    @classmethod
    def of(cls, names: Iterable[Hashable], scores: FloatArray) -> Self:
        found = cls()
        found._add_named(zip(names, scores, strict=True))
        return found

    def add(self, other: Self) -> None:
        self.products, self.whole = self.products + other.products, self.whole + other.whole
        self._add_named(other.named.items())

    @property
    def count(self) -> int:
        return self.whole + len(self.named)

    def meat(self) -> FloatArray:
        stacked = np.array([self.named[name] for name in sorted(self.named, key=repr)])
        return self.products + stacked.T @ stacked

    def _add_named(self, scores: Iterable[tuple[Hashable, FloatArray]]) -> None:
        for name, score in scores:
            self.named[name] = self.named[name] + score if name in self.named else score.copy()


def cluster_codes(
    columns: Sequence[str], rows: pd.DataFrame, starts: IntArray
) -> tuple[IntArray, np.ndarray]:
    """Each row's clusters as (columns, rows), and the name that each code stands for.

    Loans are numbered within the partition, and need no names.
    """
    clusters, names = np.empty((len(columns), len(rows)), dtype=np.int32), list[str]()
    for way, column in enumerate(columns):
        if column == "loan_id":
            clusters[way] = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        else:
            codes, values = codes_and_values(rows[column])
            clusters[way] = codes.astype(np.int32) + len(names)
            names += map(level_text, values)
    return clusters, np.array(names, dtype=str)


def cluster_scores(
    columns: Sequence[str],
    rows: Clustered,
    sum_by_group: SumByGroup,
    width: int,
    row_products: Callable[[], FloatArray] | None = None,
) -> list[ClusterScores]:
    """One partition's scores, of `width` parameters, for each way of clustering by `columns`.

    Clusters that lie within a loan are whole here. Others go back by name, to be added up. Where
    each row is a cluster, `row_products` may give the sum of their outer products more quickly.
    """
    found = [ClusterScores() for _ in _ways(columns)]
    if not len(rows.first):
        return found
    for way, total in zip(_ways(columns), found, strict=True):
        groups, members = _groups(rows.clusters[way])
        if all(columns[k] != "loan_id" for k in way):
            _check_pairs(columns, len(members) if len(way) == 2 else 0, width)
            names = map(tuple, rows.cluster_names[members].tolist())
            total.add(ClusterScores.of(names, sum_by_group(0, groups)))
        elif row_products and len(members) == len(groups):
            total.add(ClusterScores(row_products(), len(groups)))
        else:
            cuts = rows.first[np.unique(rows.first // _ROWS_AT_ONCE, return_index=True)[1]]
            for start, end in pairwise([*cuts.tolist(), len(groups)]):
                scores = sum_by_group(start, groups[start:end] - groups[start])
                total.add(ClusterScores(scores.T @ scores, len(scores)))
    return found


def clustered_covariance(
    columns: Sequence[str], parts: Iterable[Sequence[ClusterScores]], bread: FloatArray
) -> Covariance:
    """From each partition's `cluster_scores`. `bread` has shape (functions, parameters)."""
    totals = [ClusterScores() for _ in _ways(columns)]
    for part in parts:
        for total, own in zip(totals, part, strict=True):
            total.add(own)
        _check_pairs(columns, len(totals[-1].named) if len(columns) == 2 else 0, bread.shape[1])
    names = ["loan" if name == "loan_id" else name for name in columns]
    matrices, warnings = [], []
    for way, total in zip(_ways(columns), totals, strict=True):
        matrix, few_clusters = clustered(bread, total.meat(), total.count, names[way[0]])
        matrices.append(matrix)
        warnings += few_clusters if len(way) == 1 else []
    description = f"clustered by {' and '.join(names)}"
    counts = {f"clusters_{name}": totals[way].count for way, name in enumerate(names)}
    if len(columns) == 1:
        return Covariance(matrices[0], description, warnings, counts=counts)
    first, second, both = matrices
    return Covariance(first + second - both, description, warnings, matrices, counts)


def clustered(
    bread: FloatArray, meat: FloatArray, clusters: int, by: str
) -> tuple[FloatArray, list[str]]:
    """`G / (G - 1) * bread meat bread'`, and a warning if the `G` clusters are few.

    `bread` is (functions, parameters), and `meat` is (parameters, parameters).
    """
    if clusters < 2:
        raise InputError(f"{by} has one value, so errors cannot be clustered by it. Name another.")
    warning = f"Only {clusters} clusters by {by}: the standard errors are probably too small."
    return clusters / (clusters - 1) * bread @ meat @ bread.T, [warning] * (clusters < FEW_CLUSTERS)


def _ways(columns: Sequence[str]) -> list[list[int]]:
    """The columns' places: of the one, or of either and then of both."""
    return [[0], [1], [0, 1]] if len(columns) == 2 else [[0]]


def _groups(clusters: IntArray) -> tuple[IntArray, IntArray]:
    """Each row's group, numbered as they appear, and each group's codes."""
    width = int(clusters.max(initial=0)) + 1
    keys = clusters[0] if len(clusters) == 1 else clusters[0].astype(np.int64) * width + clusters[1]
    groups, distinct = pd.factorize(keys)
    members = distinct[:, None] if len(clusters) == 1 else np.column_stack(divmod(distinct, width))
    return groups, members


def _check_pairs(columns: Sequence[str], pairs: int, width: int) -> None:
    if pairs * width > _MOST_SCORES:
        raise InputError(
            f"{' and '.join(columns)} form too many pairs to hold: the limit is "
            f"{_MOST_SCORES:,} for pairs times parameters. Cluster by wider groups."
        )
