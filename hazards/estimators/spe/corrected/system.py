"""The two weighted regressions on cell hazards, as one system.

With `m` and `S` the mean and covariance of a cell's terms, its log hazard is
`g[age] + m'b + b'Sb / 2`, and the regressor is the derivative, `m + Sb`. The regression of the
working response `ln mu + (d - e) / e`, with weight `e`, has the normal equations
`sum(regressor * (d - e)) = 0`. They are the gradient of `sum(d ln mu - e)`, so Newton's method
reaches the point at which the iterated regression stops.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.sums import hessian_of
from hazards.estimators.spe.corrected.cells import Cells
from hazards.fitting.newton import Derivatives

_HIGHEST_LOG_HAZARD = 200.0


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
    hessian = -_cross_products(own, block, expected)
    if len(cells.covariances):  # the regressors move with the slopes
        i, j = np.triu_indices(len(layout.centres))
        curvature = np.empty((len(layout.centres),) * 2)
        for k, (terms, offset, _) in enumerate(layout.equations):
            curvature[i, j] = curvature[j, i] = cells.covariances @ residuals[k]
            places = slice(offset, offset + len(terms))
            hessian[places, places] += curvature[np.ix_(terms, terms)]
    value = np.vdot(cells.events, fitted.log_hazards) - expected.sum()
    return float(value), gradient, hessian


def information(layout: Layout, theta: FloatArray, cells: Cells) -> FloatArray:
    """The regressors' cross-products, each cell weighted by its expected events."""
    fitted = fitted_cells(layout, theta, cells)
    own, block = for_kernels(layout, fitted.regressors, cells)
    return _cross_products(own, block, fitted.hazards * cells.exposure)


def _cross_products(layout: Layout, block: Block, weights: FloatArray) -> FloatArray:
    return -hessian_of(layout, block, weights, np.empty(0, np.int64), np.empty((0, 3))).head


def _times_slopes(slopes: FloatArray) -> FloatArray:
    """The matrix that turns `Cells.covariances` into `Sb`."""
    i, j = np.triu_indices(len(slopes))
    matrix, pairs = np.zeros((len(slopes), len(i))), np.arange(len(i))
    matrix[i, pairs], matrix[j, pairs] = slopes[j], slopes[i]
    return matrix
