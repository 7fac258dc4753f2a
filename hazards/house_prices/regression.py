"""The three regressions of the weighted repeat-sales method, on one area's pairs of sales.

A pair's row of the design has one -1 and one +1, so the normal equations are sums over pairs of
periods and the design itself is never built.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.house_prices.dispersion import Dispersion


@dataclass(frozen=True)
class Pairs:
    """The periods in which houses were bought and sold, and the change in their log prices."""

    bought: IntArray
    sold: IntArray
    change: FloatArray

    def __len__(self) -> int:
        return len(self.change)

    @property
    def held(self) -> IntArray:
        return self.sold - self.bought

    def where(self, keep: BoolArray | slice) -> Self:
        return type(self)(self.bought[keep], self.sold[keep], self.change[keep])

    def positions(self) -> tuple[IntArray, IntArray, IntArray]:
        """The periods that have a sale, and where each purchase and each resale is among them."""
        periods = np.union1d(self.bought, self.sold)
        return periods, np.searchsorted(periods, self.bought), np.searchsorted(periods, self.sold)


@dataclass(frozen=True)
class LogIndex:
    """A log price level for each period, 0 in the first; a residual and leverage for each pair."""

    periods: IntArray
    level: FloatArray
    std_error: FloatArray
    residuals: FloatArray
    leverage: FloatArray


def in_main_set(pairs: Pairs) -> BoolArray:
    """Which pairs are in the connected set of periods that has most pairs (the earliest, if tied).

    No chain of sales leads from this set to any other, so their price levels cannot be compared.
    """
    if not len(pairs):
        return np.zeros(0, dtype=bool)
    periods, bought, sold = pairs.positions()
    links = coo_array((np.ones(len(pairs)), (bought, sold)), shape=(len(periods), len(periods)))
    _, set_of_period = connected_components(links, directed=False)
    set_of_pair = set_of_period[bought]
    main = set_of_period[np.argmax(np.bincount(set_of_pair)[set_of_period])]
    return np.asarray(set_of_pair == main)


def fit_log_index(pairs: Pairs, weights: FloatArray | None = None) -> LogIndex:
    """Regress the log price changes of connected pairs on -1/+1 period dummies."""
    periods, bought, sold = pairs.positions()
    size = len(periods)
    weight = np.ones(len(pairs)) if weights is None else weights
    links = np.bincount(bought * size + sold, weight, size * size).reshape(size, size)
    links = links + links.T
    normal = np.diag(links.sum(axis=1)) - links
    weighted_change = weight * pairs.change
    moments = np.bincount(sold, weighted_change, size) - np.bincount(bought, weighted_change, size)

    inverse = np.zeros((size, size))
    inverse[1:, 1:] = np.linalg.inv(normal[1:, 1:])
    level = inverse @ moments
    residuals = pairs.change - (level[sold] - level[bought])
    spare = len(pairs) - (size - 1)
    scale = np.sum(weight * residuals**2) / spare if spare else np.nan
    diagonal = np.diag(inverse)
    leverage = weight * (diagonal[bought] + diagonal[sold] - 2 * inverse[bought, sold])
    return LogIndex(periods, level, np.sqrt(scale * diagonal), residuals, leverage)


def fit_dispersion(held: IntArray, residuals: FloatArray) -> Dispersion:
    """Regress squared residuals on 1, the holding time and its square, with no negative slope."""
    holds, position, count = np.unique(held, return_inverse=True, return_counts=True)
    root = np.sqrt(count)
    design = np.vander(holds.astype(float), 3, increasing=True) * root[:, None]
    coefficients, _ = nnls(design, np.bincount(position, residuals**2) / root)
    return Dispersion(*map(float, coefficients))


def fit_weighted(pairs: Pairs) -> tuple[LogIndex, Dispersion]:
    """All three stages: the index, its residuals' variance, and the index weighted by that."""
    unweighted = fit_log_index(pairs)
    dispersion = fit_dispersion(pairs.held, unweighted.residuals)
    variance = dispersion.variance(pairs.held)
    if not variance.all():  # every pair lies exactly on the index
        return unweighted, dispersion
    return fit_log_index(pairs, variance.min() / variance), dispersion
