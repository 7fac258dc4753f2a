"""The published SPE's effects of age and of absorbed columns, and its errors by cluster."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import listing
from hazards.fitting.covariance import cluster_codes, cluster_scores, clustered_covariance
from hazards.fitting.fit import Fit
from hazards.fitting.reported import Reported
from hazards.formulas.design import level_text
from hazards.results.absorbed import EFFECT_COLUMNS

_OVERLAP = 1e-10  # the share of an effect's information that counts as none


class FixedEffects:
    """Weighted least squares on a dummy for each age, and for each level of the `absorbed` columns.

    Each column's effects have a weighted mean of zero, so the age effects are the average level's.
    The factor with most levels is eliminated by a Schur complement, and the others are few.
    """

    def __init__(
        self, age: IntArray, absorbed: pd.DataFrame | None = None, weights: FloatArray | None = None
    ) -> None:
        self.weights = np.ones(len(age)) if weights is None else weights
        position, self.ages = pd.factorize(age, sort=True)
        codes, self.levels = [position], dict[str, list[str]]()
        for name, values in () if absorbed is None else absorbed.items():
            own, distinct = pd.factorize(values)
            place, texts = pd.factorize(pd.Index(map(level_text, distinct.tolist())), sort=True)
            codes.append(place[own])
            self.levels[str(name)] = texts.tolist()
        bounds = np.cumsum([0, len(self.ages), *map(len, self.levels.values())])
        self.spans = [slice(start, end) for start, end in pairwise(bounds.tolist())]
        columns = (np.array(codes).T + bounds[:-1]).ravel()
        entries = np.ones(len(columns)), columns, np.arange(0, len(columns) + 1, len(codes))
        self.dummies = sparse.csr_array(entries, (len(age), bounds[-1]))
        self.totals = self.dummies.T @ self.weights

        self._largest = np.zeros(bounds[-1], dtype=bool)
        self._largest[self.spans[np.argmax(np.diff(bounds))]] = True
        self.count = int(self._largest.sum())
        if self.levels:
            weighted = sparse.diags_array(self.weights) @ self.dummies[:, ~self._largest]
            self._border = self.dummies[:, self._largest].T @ weighted
            shares = sparse.diags_array(1 / self.totals[self._largest]) @ self._border
            schur = self.dummies[:, ~self._largest].T @ weighted - self._border.T @ shares
            scale = np.outer(*[np.sqrt(self.totals[~self._largest])] * 2)
            inverse, rank = linalg.pinvh(schur.toarray() / scale, _OVERLAP, return_rank=True)
            self._inverse, self.count = inverse / scale, self.count + rank

    def describe(self, age_effects: str) -> str:
        """What a term that they explain is collinear with."""
        return age_effects + (f" and the absorbed {listing(self.levels)}" if self.levels else "")

    def of(self, values: FloatArray) -> FloatArray:
        """The effects that fit each column of `values`, as (effects, columns). Ages come first."""
        effects = self._solve(self.dummies.T @ (values * self.weights[:, None]))
        for span in self.spans[1:]:
            mean = self.totals[span] @ effects[span] / self.weights.sum()
            effects[span] -= mean
            effects[self.spans[0]] += mean
        return effects

    def age_influence(self) -> tuple[FloatArray, FloatArray]:
        """The matrix, (effects, ages), that takes the weighted sums by effect to the age effects;
        and the covariance of those if each row's variance is one over its weight."""
        reported = np.tile(self.totals[:, None] / self.weights.sum(), len(self.ages))
        reported[self.spans[0]] = np.eye(len(self.ages))
        influence = self._solve(reported)
        return influence, reported.T @ influence

    def table(
        self, cause: str, effects: FloatArray, events: FloatArray, rows: FloatArray
    ) -> pd.DataFrame:
        """A fit's absorbed effects, from all the `effects` and each row's counts."""
        counts, tables = (self.dummies.T @ np.column_stack([events, rows])).astype(int), []
        for (name, levels), span in zip(self.levels.items(), self.spans[1:], strict=True):
            columns = cause, name, levels, effects[span], "estimated", *counts[span].T
            tables.append(pd.DataFrame(dict(zip(EFFECT_COLUMNS, columns, strict=True))))
        return pd.concat(tables, ignore_index=True)

    def _solve(self, sums: FloatArray) -> FloatArray:
        """One solution of the normal equations. Where effects overlap there are many."""
        largest, solved = self._largest, np.empty(sums.shape)
        solved[largest] = sums[largest] / self.totals[largest, None]
        if self.levels:
            solved[~largest] = self._inverse @ (sums[~largest] - self._border.T @ solved[largest])
            solved[largest] -= self._border @ solved[~largest] / self.totals[largest, None]
        return solved


class _Clustered(NamedTuple):
    clusters: IntArray
    cluster_names: np.ndarray
    first: IntArray


def with_clusters(
    fit: Fit,
    columns: Sequence[str],
    rows: pd.DataFrame,
    influence: Callable[[sparse.csr_array], FloatArray],
) -> Fit:
    """The fit with errors clustered by columns of the regression's `rows`, one to a loan or cell.

    `influence` sums the rows' influence on the parameters over the groups of a `members_of`.
    """
    starts, size = np.arange(len(rows) + 1), len(fit.parameters)
    clustered = _Clustered(*cluster_codes(columns, rows, starts), starts[:-1])

    def by_group(first_row: int, groups: IntArray) -> FloatArray:
        return influence(members_of(groups, len(rows), first_row))

    scores = cluster_scores(columns, clustered, by_group, size)
    found = clustered_covariance(columns, [scores], np.eye(size))
    labels = fit.parameters[["kind", "equation", "term"]].itertuples(index=False, name=None)
    reported = Reported(labels=list(labels), own_variances=[0.0] * size)
    joint_cov, one_way_covs = reported.covariances(found)
    return replace(
        fit,
        covariance=found.description,
        joint_cov=joint_cov,
        one_way_covs=one_way_covs,
        statistics={**fit.statistics, **found.counts},
        warnings=(*fit.warnings, *reported.warnings, *found.warnings),
        notes=(*fit.notes, *reported.notes),
    )


def members_of(groups: IntArray, rows: int, first_row: int = 0) -> sparse.csr_array:
    """A matrix, (groups, rows), that marks the group of each row from `first_row` on."""
    entries = np.ones(len(groups)), (groups, first_row + np.arange(len(groups)))
    return sparse.csr_array(entries, (int(groups.max()) + 1, rows))
