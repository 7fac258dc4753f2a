"""The panel's covariates for loans that go on along paths."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.market.history import GROWTH_QUARTERS, new_lows, price_growths
from hazards.options.annuities import annuity
from hazards.options.lattice import TianLattice
from hazards.projection import covariate_kernels as kernels
from hazards.projection.batches import Batch, cut_into_batches
from hazards.projection.opening import OpeningLoans
from hazards.projection.past import PASSED_UP, PAST_RATES
from hazards.projection.paths import RATE, Paths


@dataclass(frozen=True)
class _RateTables:
    """For the loans with one history of rates: `inverse_annuities` by option, and the new lows."""

    inverse_annuities: dict[str, FloatArray]
    new_lows: FloatArray | None


@dataclass(frozen=True)
class _PriceTables:
    """By path and quarter: the log index's change since the start, and what follows from it."""

    grown: FloatArray
    deflators: FloatArray
    yearly: FloatArray


class PathCovariates:
    """The moving covariates of the opening loans on these paths. Not for sharing by threads.

    A series without a path stays at each loan's value. A lag reaches back into the loan's columns
    `NAME_lag1`, `NAME_lag2` and so on; without them, the past is like the present.
    """

    def __init__(self, opening: OpeningLoans, paths: Paths) -> None:
        self.opening, self.paths, self.width = opening, paths, paths.growth.shape[1]
        self._wanted = {*opening.moving} - {*opening.series}
        if "burnout" in self._wanted:
            self._wanted.add("poption")
        if "incentive_burnout" in self._wanted:
            self._wanted.add("incentive")
            self._one_plus_incentives = 1 + opening.numbers(PASSED_UP)
        last_chance = np.where(opening.age > 0, np.maximum(opening.numbers("poption"), 0), 0)
        self._passed_up = opening.numbers("burnout") + last_chance
        self._cltvs = opening.numbers("cltv")
        self._series = {name: self._series_arguments(name) for name in opening.series}

    def batches(self, loans: IntArray, cells: int) -> Iterator[tuple[Batch, FloatArray]]:
        """These loans, about so many cells at a time, with their covariates by slot and cell.

        Each batch overwrites the last one's covariates. Neighbours read the same tables.
        """
        opening = self.opening
        rates = opening.rate_groups
        areas = opening.areas if self.paths.regions else np.zeros_like(rates)
        keys = (opening.age, opening.left, areas, rates)
        order = loans[np.lexsort([key[loans] for key in keys])]
        groups = rates * (areas.max() + 2) + areas + 1
        out = np.empty((len(opening.slots), cells + self.width * opening.quarters))
        rows = dict(zip(opening.slots, out, strict=True))
        rate_group = area = None
        for batch in cut_into_batches(order, groups, opening.schedules, self.width, cells):
            first = batch.loans[0]
            if rates[first] != rate_group:
                rate_group, of_rates = rates[first], self._rate_tables(first)
            if areas[first] != area:
                area = areas[first]
                of_prices = _price_tables(self.paths.growth_in(int(area)))
            cells_used = batch.starts[-1]
            own = {name: row[:cells_used] for name, row in rows.items()}
            self._fill_from_rates(batch, of_rates, own)
            self._fill_from_prices(batch, of_prices, own)
            for name, arguments in self._series.items():
                kernels.fill_series(batch, *arguments, own[name])
            yield batch, out

    def _fill_from_rates(
        self, batch: Batch, tables: _RateTables, out: dict[str, FloatArray]
    ) -> None:
        for name, table in tables.inverse_annuities.items():
            kernels.fill_options(batch, self.opening.left, table, out[name])
        if "burnout" in self._wanted:
            kernels.fill_burnouts(batch, self._passed_up, out["poption"], out["burnout"])
        if "incentive_burnout" in self._wanted:
            sums = out["incentive_burnout"]
            kernels.fill_burnouts(batch, self._one_plus_incentives, out["incentive"], sums)
            kernels.take_logs(sums)
        if tables.new_lows is not None:
            kernels.fill_shared(batch, tables.new_lows, out["new_low"])

    def _fill_from_prices(
        self, batch: Batch, tables: _PriceTables, out: dict[str, FloatArray]
    ) -> None:
        opening, wanted = self.opening, self._wanted
        if "cltv" in wanted or "eqr" in wanted:
            kernels.fill_cltvs(batch, self._cltvs, tables.deflators, out["cltv"])
        if "eqr" in wanted:
            np.subtract(1, out["cltv"], out=out["eqr"])
        if "pneq" in wanted or "logpneq" in wanted:
            houses, deviations = (
                (self._cltvs, opening.areas, opening.age),
                opening.setting.deviations,
            )
            kernels.fill_negative_equity(
                batch, houses, deviations, tables.grown, out["pneq"], out["logpneq"]
            )
        if "price_growth" in wanted:
            growth = out["price_growth"]
            kernels.fill_shared(batch, tables.yearly, growth)
            kernels.fill_early_growth(batch, opening.early_growth, tables.grown, growth)

    def _series_arguments(self, name: str) -> tuple[FloatArray, FloatArray, float, FloatArray]:
        """Those of `fill_series`, for a series or a lag of one."""
        rows = self.opening.rows
        series, lag = self.opening.setting.lags.get(name, (name, 0))
        earlier = (f"{series}_lag{k}" for k in reversed(range(lag)))
        pasts = rows[[past if past in rows else series for past in earlier]]
        table, gaps = self._path_and_gaps(series)
        floor = 0.0 if series == RATE else -np.inf
        return np.array(table.T, order="C"), gaps, floor, np.array(pasts, dtype=float, order="C")

    def _path_and_gaps(self, series: str) -> tuple[FloatArray, FloatArray]:
        """A series by quarter and path, and how far above it each loan's own stays."""
        paths, now = self.paths, self.opening.numbers(series)
        if series not in paths.series:
            return np.zeros(paths.growth.shape), now
        gaps = now - paths.start[series] if series in paths.start else np.zeros_like(now)
        return np.asarray(paths.series[series], dtype=float), gaps

    def _rate_tables(self, loan: int) -> _RateTables:
        opening = self.opening
        path, gaps = self._path_and_gaps(RATE)
        rates = np.maximum(path + gaps[loan], 0)
        before = np.vstack([np.full(self.width, opening.rows[RATE].iat[loan]), rates[:-1]])
        locked = (before + rates) / 2
        longest = -(-int(opening.left.max()) // 40) * 40  # so that partitions ask for one table
        options = {
            "poption": (None, rates),
            "latpoption": (opening.setting.lattice, rates),
            "incentive": (None, locked),
        }
        tables = {
            name: _inverse_annuities(lattice, grid.tobytes(), self.width, longest)
            for name, (lattice, grid) in options.items()
            if name in self._wanted
        }
        if "new_low" not in self._wanted:
            return _RateTables(tables, None)
        past = np.array([opening.rows[name].iat[loan] for name in PAST_RATES], dtype=float)
        return _RateTables(tables, np.ascontiguousarray(new_lows(_after(past, locked))))


def _price_tables(growth: FloatArray) -> _PriceTables:
    grown = np.cumsum(growth, axis=0)
    yearly = price_growths(_after(np.zeros(GROWTH_QUARTERS), grown))
    by_path = np.array(grown.T, order="C")
    return _PriceTables(by_path, np.exp(-by_path), np.ascontiguousarray(yearly))


def _after(past: FloatArray, ahead: FloatArray) -> FloatArray:
    """One `past` and then the values `ahead`, by path and quarter."""
    return np.vstack([past[:, None].repeat(ahead.shape[1], axis=1), ahead]).T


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
