"""The middle of a clustered covariance, from partitions that may share clusters."""

from collections.abc import Iterable

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError

FEW_CLUSTERS = 30


def add_cluster_scores(parts: Iterable[tuple[np.ndarray, FloatArray]]) -> tuple[FloatArray, int]:
    """From each partition's cluster names and scores: the outer products' sum, and the clusters."""
    totals: dict[str, FloatArray] = {}
    for names, scores in parts:
        for name, score in zip(names.tolist(), scores, strict=True):
            totals[name] = totals[name] + score if name in totals else score.copy()
    stacked = np.array([totals[name] for name in sorted(totals)])
    return stacked.T @ stacked, len(totals)


def clustered(
    bread: FloatArray, meat: FloatArray, clusters: int, by: str
) -> tuple[FloatArray, list[str]]:
    """The sandwich with the usual `G / (G - 1)` correction, and a warning if clusters are few."""
    if clusters < 2:
        raise InputError(f"{by} has one value, so errors cannot be clustered by it. Name another.")
    warning = f"Only {clusters} clusters by {by}: the standard errors are probably too small."
    return clusters / (clusters - 1) * bread @ meat @ bread, [warning] * (clusters < FEW_CLUSTERS)
