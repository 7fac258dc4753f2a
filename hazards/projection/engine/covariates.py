"""The panel's covariates for loans that go on along paths."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.history import GROWTH_QUARTERS, new_lows, price_growths
from hazards.options.annuities import annuity
from hazards.options.lattice import TianLattice
from hazards.projection.engine.batches import Batch, batch_of
from hazards.projection.engine.covariate_kernels import (
    PriceTables,
    RateTables,
    SeriesTables,
    Sources,
)
from hazards.projection.engine.opening import OpeningLoans
from hazards.projection.past import PAST_RATES
from hazards.scenarios.paths import PRICES, RATE, Paths


class PathCovariates:
    """What the opening loans' moving covariates are made from, on these paths.

    A series without a path stays at each loan's value. A lag reaches back into the loan's columns
    `NAME_lag1`, `NAME_lag2` and so on; without them, the past is like the present.
    """

    def __init__(self, opening: OpeningLoans, paths: Paths) -> None:
        self.opening, self.paths, self.width = opening, paths, paths.growth.shape[1]
        self._rate_sources = opening.source_in(RATE) * (RATE in paths.shifts)
        self._series = {int(one): self._series_tables(one) for one in np.unique(self._rate_sources)}

    def batches(self, loans: IntArray) -> Iterator[tuple[Batch, Sources]]:
        """These loans, in batches that share their sources."""
        opening = self.opening
        rates = opening.rate_groups
        indexes = opening.source_in(PRICES) * (PRICES in self.paths.shifts)
        areas = opening.areas if self.paths.regions else indexes
        order = loans[np.lexsort((loans, areas[loans], rates[loans]))]
        changes = (np.diff(rates[order]) != 0) | (np.diff(areas[order]) != 0)
        rate_group = area = None
        for own in np.split(order, np.flatnonzero(changes) + 1):
            if rates[own[0]] != rate_group:
                rate_group, of_rates = rates[own[0]], self._rate_tables(own[0])
            if areas[own[0]] != area:
                area = areas[own[0]]
                of_prices = _price_tables(self.paths.growth_in(int(area), indexes[own[0]]))
            of_series = self._series[self._rate_sources[own[0]]]
            sources = Sources(opening.states, of_rates, of_prices, of_series)
            yield batch_of(own, opening.schedules, self.width), sources

    def _series_tables(self, rate_source: int) -> SeriesTables:
        opening = self.opening
        lagged = [opening.setting.lags.get(name, (name, 0)) for name in opening.series]
        lags = np.array([lag for _, lag in lagged], dtype=np.int64)
        tables = SeriesTables(
            slots=np.array([opening.slots.index(name) for name in opening.series], dtype=np.int64),
            lags=lags,
            floors=np.array([0.0 if series == RATE else -np.inf for series, _ in lagged]),
            paths=np.empty((len(lagged), self.width, opening.quarters)),
            gaps=np.empty((len(lagged), len(opening))),
            pasts=np.empty((len(lagged), len(opening), lags.max(initial=0))),
        )
        for number, (series, lag) in enumerate(lagged):
            path, tables.gaps[number] = self._path_and_gaps(series, rate_source)
            tables.paths[number] = path.T
            for q in range(lag):
                past = f"{series}_lag{lag - q - 1}"
                tables.pasts[number, :, q] = opening.numbers(past if past in opening else series)
        return tables

    def _path_and_gaps(self, series: str, rate_source: int) -> tuple[FloatArray, FloatArray]:
        """A series by quarter and path, and how far above it each loan's own stays."""
        paths, now = self.paths, self.opening.numbers(series)
        if series not in paths.series:
            return np.zeros(paths.growth.shape), now
        gaps = now - paths.start[series] if series in paths.start else np.zeros_like(now)
        return paths.series[series] + paths.shift(series, rate_source), gaps

    def _rate_tables(self, loan: int) -> RateTables:
        opening = self.opening
        path, gaps = self._path_and_gaps(RATE, self._rate_sources[loan])
        rates = np.maximum(path + gaps[loan], 0)
        before = np.vstack([np.full(self.width, opening.value(RATE, loan)), rates[:-1]])
        locked = (before + rates) / 2
        longest = -(-int(opening.left.max()) // 40) * 40  # so that partitions ask for one table

        def table(users: set[str], lattice: TianLattice | None, grid: FloatArray) -> FloatArray:
            if not users & opening.computed:
                return np.empty((0, 0, 0))
            return _inverse_annuities(lattice, grid.tobytes(), self.width, longest)

        lows = np.empty((0, 0))
        if "new_low" in opening.computed:
            past = np.array([opening.value(name, loan) for name in PAST_RATES])
            lows = np.ascontiguousarray(new_lows(_after(past, locked)))
        return RateTables(
            poption=table({"poption", "burnout"}, None, rates),
            latpoption=table({"latpoption"}, opening.setting.lattice, rates),
            incentive=table({"incentive", "incentive_burnout"}, None, locked),
            new_lows=lows,
        )


def _price_tables(growth: FloatArray) -> PriceTables:
    grown = np.cumsum(growth, axis=0)
    yearly = price_growths(_after(np.zeros(GROWTH_QUARTERS), grown))
    by_path = np.array(grown.T, order="C")
    return PriceTables(by_path, np.exp(-by_path), np.ascontiguousarray(yearly))


def _after(past: FloatArray, ahead: FloatArray) -> FloatArray:
    """One `past` and then the values `ahead`, by path and quarter."""
    return np.vstack([past[:, None].repeat(ahead.shape[1], axis=1), ahead]).T


def forget_annuities() -> None:
    """Free the tables that a projection's partitions shared. Each can take over 100 MB."""
    _inverse_annuities.cache_clear()


@lru_cache(maxsize=10)
def _inverse_annuities(
    lattice: TianLattice | None, rates: bytes, paths: int, longest: int
) -> FloatArray:
    """One over the market value of payments of 1, by those left at the start, path and quarter."""
    grid = np.frombuffer(rates).reshape(-1, paths)
    table = np.zeros((longest + 1, paths, len(grid)))
    for ahead, row in enumerate(grid[: longest - 1], start=1):
        most = longest - ahead
        if lattice is None:
            values = annuity(row, np.arange(1, most + 1)[:, None])
        else:
            values = lattice.annuities(row, most).T[1:]
        table[ahead + 1 :, :, ahead - 1] = 1 / values
    return table
