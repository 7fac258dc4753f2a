"""The middle of a clustered covariance, from partitions that may share clusters."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.errors import InputError

FEW_CLUSTERS = 30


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


def add_cluster_scores(parts: Iterable[tuple[np.ndarray, FloatArray]]) -> tuple[FloatArray, int]:
    """From each partition's cluster names and scores: the outer products' sum, and the clusters."""
    total = ClusterScores()
    for names, scores in parts:
        total.add(ClusterScores.of(names.tolist(), scores))
    return total.meat(), total.count


def clustered(
    bread: FloatArray, meat: FloatArray, clusters: int, by: str
) -> tuple[FloatArray, list[str]]:
    """The sandwich with the usual `G / (G - 1)` correction, and a warning if clusters are few."""
    if clusters < 2:
        raise InputError(f"{by} has one value, so errors cannot be clustered by it. Name another.")
    warning = f"Only {clusters} clusters by {by}: the standard errors are probably too small."
    return clusters / (clusters - 1) * bread @ meat @ bread.T, [warning] * (clusters < FEW_CLUSTERS)


def two_way_variances(
    first: FloatArray, second: FloatArray, both: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """`first + second - both` (Cameron, Gelbach and Miller 2011), and where that is not positive.

    There the larger one-way variance stands in.
    """
    variances, larger = first + second - both, np.maximum(first, second)
    negative = (variances <= 0) & (larger > 0)
    return np.where(negative, larger, variances), negative
