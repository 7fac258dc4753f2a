"""The market's tables for loans that go on along future paths, and the further series."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates import evaluation
from hazards.covariates.evaluation import (
    LOOK_BACK,
    Batch,
    MarketTables,
    Sources,
    first_row,
    row_kernel,
)
from hazards.covariates.registry import PRICES, RATE
from hazards.projection.engine.opening import OpeningLoans
from hazards.scenarios.paths import Paths


class SeriesTables(NamedTuple):
    """For each series or lag of one: its slot, lag and least value, its path, and the loans' own.

    `paths` has shape (series, paths, quarters). A loan stays `gaps[series, loan]` above the path,
    and its `pasts[series, loan]` serve for as many quarters as the lag.
    """

    slots: IntArray
    lags: IntArray
    floors: FloatArray
    paths: FloatArray
    gaps: FloatArray
    pasts: FloatArray


class PathCovariates:
    """What the opening loans' moving covariates are made from, on these paths.

    A series without a path stays at each loan's value. A lag reaches back into the loan's columns
    `NAME_lag1`, `NAME_lag2` and so on; without them, the past is like the present.
    """

    def __init__(self, opening: OpeningLoans, paths: Paths) -> None:
        self.opening, self.paths, self.width = opening, paths, paths.growth.shape[1]
        self._rate_sources = opening.source_in(RATE) * (RATE in paths.shifts)
        self._series = {int(one): self._series_tables(one) for one in np.unique(self._rate_sources)}
        self._first_lines = np.zeros(len(opening), dtype=np.int64)

    def batches(self, loans: IntArray) -> Iterator[tuple[Batch, Sources, SeriesTables]]:
        """These loans, in batches that share their paths of rates and of prices."""
        opening = self.opening
        rates = opening.rate_groups
        indexes = opening.source_in(PRICES) * (PRICES in self.paths.shifts)
        areas = opening.starts.areas if self.paths.regions else indexes
        order = loans[np.lexsort((loans, areas[loans], rates[loans]))]
        changes = (np.diff(rates[order]) != 0) | (np.diff(areas[order]) != 0)
        longest = int(opening.starts.maturities.max())
        for own in np.split(order, np.flatnonzero(changes) + 1):
            growth = self.paths.growth_in(int(areas[own[0]]), indexes[own[0]])
            future = {**self._rates_of(own[0]), "log_index": np.cumsum(growth, axis=0).T}
            grids = {
                series: np.hstack([np.full((self.width, LOOK_BACK[series]), np.nan), grid])
                for series, grid in future.items()
            }
            sources = Sources(
                opening.wanted,
                opening.starts,
                self._tables(RATE, grids, own),
                self._tables(PRICES, grids, own),
                evaluation.annuity_tables(opening.wanted, grids, opening.setting.lattice, longest),
            )
            batch = evaluation.batch_of(own, opening.schedules, self.width)
            yield batch, sources, self._series[self._rate_sources[own[0]]]

    def _rates_of(self, loan: int) -> dict[str, FloatArray]:
        """By path and quarter. A quarter's refinancers locked midway from the quarter before."""
        path, gaps = self._path_and_gaps(RATE, self._rate_sources[loan])
        rates = np.maximum(path + gaps[loan], 0)
        before = np.vstack([np.full(self.width, self.opening.rates[loan]), rates[:-1]])
        return {"rate": rates.T, "locked_rate": ((before + rates) / 2).T}

    def _tables(
        self, follows: str, grids: Mapping[str, FloatArray], loans: IntArray
    ) -> MarketTables:
        """`grids` have no past. The first quarters are tabulated again, after each loan's own."""
        opening = self.opening
        covariates = evaluation.of_market(opening.wanted, follows)
        reach = min(max((one.look_back for one in covariates), default=0), opening.quarters)
        values = np.empty((len(covariates), self.width, opening.quarters))
        for table, covariate in zip(values, covariates, strict=True):
            table[:] = evaluation.tabulate(covariate, grids)
        early, pasts = np.empty((len(covariates), 0, self.width, 0)), self._first_lines
        if reach:
            pasts = np.zeros(len(opening), dtype=np.int64)
            groups = opening.past_groups(follows)[loans]
            _, leaders, pasts[loans] = np.unique(groups, return_index=True, return_inverse=True)
            joined = {}
            for series in {series for one in covariates for series in one.inputs}:
                past = opening.past_of(series, loans[leaders]).repeat(self.width, axis=0)
                ahead = grids[series][:, LOOK_BACK[series] :][:, :reach]
                joined[series] = np.hstack([past, np.tile(ahead, (len(leaders), 1))])
            early = np.array([evaluation.tabulate(one, joined) for one in covariates])
            early = np.ascontiguousarray(early.reshape(len(covariates), -1, self.width, reach))
        slots = np.array([one.slot for one in covariates], dtype=np.int64)
        return MarketTables(slots, values, self._first_lines, early, pasts)

    def _series_tables(self, rate_source: int) -> SeriesTables:
        opening = self.opening
        lagged = [opening.setting.lags.get(name, (name, 0)) for name in opening.series]
        lags = np.array([lag for _, lag in lagged], dtype=np.int64)
        tables = SeriesTables(
            slots=np.array([opening.slots[name] for name in opening.series], dtype=np.int64),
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
        paths = self.paths
        now = self.opening.rates if series == RATE else self.opening.numbers(series)
        if series not in paths.series:
            return np.zeros(paths.growth.shape), now
        gaps = now - paths.start[series] if series in paths.start else np.zeros_like(now)
        return paths.series[series] + paths.shift(series, rate_source), gaps


@row_kernel
def fill_series(batch: Batch, series: SeriesTables, out: FloatArray) -> None:
    """Set `out[slot, row]` for each further series and each lag."""
    for number in range(len(series.slots)):
        slot, lag, floor = series.slots[number], series.lags[number], series.floors[number]
        for k in range(len(batch.loans)):
            loan = batch.loans[k]
            quarters, gap = batch.schedules.quarters[loan], series.gaps[number, loan]
            for path in range(batch.paths):
                first = first_row(batch.starts[k], quarters, path)
                later = first_row(batch.starts[k] + lag, quarters, path)
                for q in range(min(lag, quarters)):
                    out[slot, first + q] = series.pasts[number, loan, q]
                for q in range(quarters - lag):
                    value = series.paths[number, path, q] + gap
                    out[slot, later + q] = floor if value < floor else value
