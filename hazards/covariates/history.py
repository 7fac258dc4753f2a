"""The covariates along the one path that came about, and the past that a future path goes on from.

A grid has a line for each area of its series, then one of NaN for the loans with none.
"""

from collections.abc import Sequence
from dataclasses import replace
from warnings import catch_warnings

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates import evaluation
from hazards.covariates.definitions import COLUMNS, COVARIATES
from hazards.covariates.evaluation import LOOK_BACK, SUMS, Batch, Sources, row_kernel
from hazards.covariates.registry import PRICES, RATE, SERIES
from hazards.data.ages import RiskWindows
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.options.annuities import annuity

PAST_COLUMNS = {series: [f"_{series}_{k}" for k in range(n)] for series, n in LOOK_BACK.items()}
"""The columns in which a projected loan carries each series' last quarters, oldest first."""
SUM_COLUMNS = [f"_{name}_so_far" for name in SUMS]
"""Those in which it carries each summed covariate, its last quarter included."""
BALANCE_RATIO = "_balance_ratio"
"""A loan's balance over its scheduled one, by which its CLTV moves. Without the column it is 1."""
_LOANS_AT_ONCE, _RATE_AREAS_AT_ONCE = 50_000, 32  # which bound the tables' memory
_ROWS_AT_ONCE = 16_000
_DECADE = 40  # partitions whose tables start in the same decade share them


def along_history(
    loans: pd.DataFrame, windows: RiskWindows, market: Market, names: Sequence[str]
) -> dict[str, FloatArray]:
    """One array for each covariate named, loan after loan and age after age."""
    history = _History(loans, windows, market)
    opening_sums = history.sums_through(windows.entry_age)
    values, _ = history.evaluate(windows, names, opening_sums)
    return dict(zip(names, values, strict=True))


def up_to_now(
    loans: pd.DataFrame, windows: RiskWindows, market: Market, quarter: int
) -> tuple[dict[str, FloatArray], dict[str, FloatArray]]:
    """For windows that end in `quarter`: every covariate `along_history`, and each loan's past.

    That is its `PAST_COLUMNS` and `SUM_COLUMNS`.
    """
    history = _History(loans, windows, market)
    names = [name for name in COLUMNS if name != "latpoption" or market.lattice]
    values, sums = history.evaluate(windows, names, history.sums_through(windows.entry_age), SUMS)
    sums[:, windows.exit_age == 0] = 0.0  # sums begin at age 1
    past = dict(zip(SUM_COLUMNS, sums, strict=True))
    for series, grid in _recent_grids(market, quarter).items():
        own = grid.T.take(history.lines[SERIES[series]], axis=1)
        past |= dict(zip(PAST_COLUMNS[series], own, strict=True))
    return dict(zip(names, values, strict=True)), past


def typical_past(
    market: Market, opening_rates: FloatArray, sources: IntArray, areas: IntArray, quarter: int
) -> dict[str, FloatArray]:
    """The past of new loans. Rates are their `sources`' means, moved to end at `opening_rates`.

    Prices are those of each loan's area, or the areas' mean where that is -1.
    """
    columns = dict.fromkeys(SUM_COLUMNS, np.zeros(len(areas)))
    for series, grid in _recent_grids(market, quarter).items():
        if SERIES[series] == RATE:
            spreads = means_by_source(market.rate, grid - market.rate.window(quarter, quarter))
            own = opening_rates[:, None] + spreads[sources]
        else:
            grid[-1] = means_by_source(market.house_prices, grid)[0]
            own = grid[areas]
        columns |= dict(zip(PAST_COLUMNS[series], own.T, strict=True))
    return columns


def means_by_source(series: DatedSeries, grid: FloatArray) -> FloatArray:
    """A grid's mean over the series' own areas, and then over those of each alternative."""
    blocks = np.split(grid[:-1], [other.first_row for other in series.alternatives])
    with catch_warnings(action="ignore", category=RuntimeWarning):  # empty quarters
        return np.array([np.nanmean(block, axis=0) for block in blocks])


def locked_rates(market: Market, first: int, last: int) -> FloatArray:
    """The rate at which the loans that close in each quarter were locked."""
    between = market.rate.midway().window(first, last)
    if market.locked_rate is None:
        return between
    observed = market.locked_rate.window(first, last)
    return np.where(np.isnan(observed), between, observed)


def _grids(market: Market, first: int, last: int) -> dict[str, FloatArray]:
    """Each of the `SERIES` from its `LOOK_BACK` before `first`, to `last`."""
    return {
        "rate": market.rate.window(first - LOOK_BACK["rate"], last),
        "locked_rate": locked_rates(market, first - LOOK_BACK["locked_rate"], last),
        "log_index": np.log(market.house_prices.window(first - LOOK_BACK["log_index"], last)),
    }


def _recent_grids(market: Market, quarter: int) -> dict[str, FloatArray]:
    """Each series' `LOOK_BACK` quarters up to this one. The log index is 0 in it."""
    grids = {name: grid[:, 1:] for name, grid in _grids(market, quarter, quarter).items()}
    grids["log_index"] = grids["log_index"] - grids["log_index"][:, -1:]
    grids["log_index"][:, -1:] = 0.0
    return grids


class _History:
    """Some loans on the market that came about."""

    def __init__(self, loans: pd.DataFrame, windows: RiskWindows, market: Market) -> None:
        self.windows, self.market = windows, market
        self.note_rates = loans["note_rate"].to_numpy(dtype=float)
        self.first = int(windows.origination.min()) // _DECADE * _DECADE
        last = max(int(windows.last_quarter.max()), market.rate.last)
        self.grids = _grids(market, self.first, last)
        self.lines = {
            RATE: market.rate.locate(loans) % len(self.grids["rate"]),
            PRICES: market.house_prices.locate(loans) % len(self.grids["log_index"]),
        }
        index = market.house_prices.window(self.first, last)
        price = index[self.lines[PRICES], windows.origination - self.first]
        ltv = (loans["ltv"] * loans.get(BALANCE_RATIO, 1.0)).to_numpy(dtype=float)
        self.ltv_scales = ltv * price / annuity(self.note_rates, windows.term)

    def sums_through(self, ages: IntArray) -> FloatArray:
        """Each of the `SUMS` over each loan's ages from 1 to these, with shape (SUMS, loans)."""
        zeros = np.zeros((len(SUMS), len(ages)))
        if not np.any(ages > 0):
            return zeros
        earlier = replace(self.windows, entry_age=np.zeros_like(ages), exit_age=ages)
        return self.evaluate(earlier, [], zeros, also_wanted=SUMS)[1]

    def evaluate(
        self,
        windows: RiskWindows,
        names: Sequence[str],
        sums: FloatArray,
        also_wanted: Sequence[str] = (),
    ) -> tuple[FloatArray, FloatArray]:
        """The covariates on the windows' rows, with shape (names, rows), and the final sums."""
        wanted = evaluation.wanted_slots([*names, *also_wanted])
        slots = np.array([COVARIATES[name].slot for name in names], dtype=np.int64)
        out, final_sums = np.empty((len(names), int(windows.rows.sum()))), sums.copy()
        targets = np.cumsum(windows.rows) - windows.rows
        variances = self.market.variances(int(windows.term.max()))
        deviations = np.sqrt(np.vstack([variances, np.full(variances.shape[1], np.nan)]))
        scratch = np.empty((len(COVARIATES), _ROWS_AT_ONCE + int(windows.rows.max())))
        blocks = self.lines[RATE] // _RATE_AREAS_AT_ONCE
        for block in np.flatnonzero(np.bincount(blocks)):
            members = np.flatnonzero(blocks == block)
            for chosen in np.split(members, range(_LOANS_AT_ONCE, len(members), _LOANS_AT_ONCE)):
                own = windows.select(chosen)
                starts = evaluation.LoanStarts(
                    ages=own.entry_age,
                    columns=own.first_quarter - self.first,
                    maturities=own.origination + own.term + 1 - self.first,
                    ltv_scales=self.ltv_scales[chosen],
                    areas=self.lines[PRICES][chosen],
                    deviations=deviations,
                    sums=sums.take(chosen, axis=1),
                    final_sums=sums.take(chosen, axis=1),
                )
                left = own.term - own.entry_age
                schedules = evaluation.schedules_of(self.note_rates[chosen], left, own.rows)
                batch = evaluation.batch_of(np.arange(len(chosen)), schedules, 1)
                sources = self._sources(wanted, starts, chosen, int(block) * _RATE_AREAS_AT_ONCE)
                own_targets = targets[chosen]
                for piece in evaluation.pieces_of(batch, _ROWS_AT_ONCE):
                    evaluation.fill_covariates(piece, sources, scratch)
                    _copy_rows(piece, scratch, slots, own_targets, out)
                final_sums[:, chosen] = starts.final_sums
        return out, final_sums

    def _sources(
        self, wanted: BoolArray, starts: evaluation.LoanStarts, chosen: IntArray, first_line: int
    ) -> Sources:
        """For loans whose lines of rates lie in the block that begins at `first_line`."""
        block = slice(first_line, first_line + _RATE_AREAS_AT_ONCE)
        grids = {s: g[block] if SERIES[s] == RATE else g for s, g in self.grids.items()}
        lines = {RATE: self.lines[RATE][chosen] - first_line, PRICES: self.lines[PRICES][chosen]}
        tables = []
        for follows in (RATE, PRICES):
            covariates = evaluation.of_market(wanted, follows)
            values = [evaluation.tabulate(one, grids) for one in covariates]
            tables.append(
                evaluation.MarketTables(
                    slots=np.array([one.slot for one in covariates], dtype=np.int64),
                    values=np.array(values) if values else np.empty((0, 0, 0)),
                    lines=lines[follows],
                    early=np.empty((0, 0, 0, 0)),
                    pasts=np.empty(0, dtype=np.int64),
                )
            )
        longest = int(starts.maturities.max())
        annuities = evaluation.annuity_tables(wanted, grids, self.market.lattice, longest)
        return Sources(wanted, starts, tables[0], tables[1], annuities)


@row_kernel
def _copy_rows(
    piece: Batch, scratch: FloatArray, slots: IntArray, targets: IntArray, out: FloatArray
) -> None:
    """Copy each loan's rows of these `slots` to its place among the `targets`."""
    for number in range(len(slots)):
        slot = slots[number]
        for k in range(len(piece.loans)):
            start, target = max(piece.starts[k], 0), max(targets[piece.loans[k]], 0)
            for q in range(piece.starts[k + 1] - start):
                out[number, target + q] = scratch[slot, start + q]
