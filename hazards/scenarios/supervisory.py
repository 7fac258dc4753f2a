"""The Federal Reserve's supervisory scenarios, as paths that start where a book ends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing, suggestion
from hazards.market.whole import Market
from hazards.projection.options import Reversion
from hazards.scenarios.paths import PRICES as INDEX
from hazards.scenarios.paths import RATE, Paths
from hazards.scenarios.stated_paths import StatedPaths
from hazards.scenarios.supervisory_rows import JOBLESS, MORTGAGE, PRICES

USUAL_SERIES = "unemploy"
_LONG_RUN = 80  # the quarters of history whose mean is the long run's


@dataclass(frozen=True)
class Supervisory:
    """Scenarios by name, and their history, as `supervisory_rows.by_scenario` gives them.

    `unemployment` names the series that the unemployment rate moves, if not the usual one.
    """

    scenarios: Mapping[str, pd.DataFrame]
    history: pd.DataFrame
    unemployment: str | None
    reversion: Reversion

    def __post_init__(self) -> None:
        if len(self.history) < 2:
            raise InputError("The history has only one quarter. Give the whole table.")
        for name, rows in self.scenarios.items():
            if rows.index[0] != self.start and not self._repeats_history(rows):
                raise InputError(
                    f"The scenario {name} starts in {quarter_label(rows.index[0])}, and the "
                    f"history ends in {quarter_label(self.start - 1)}. Give one year's scenarios "
                    "with the history that was published with them: the index is revised yearly."
                )

    def _repeats_history(self, rows: pd.DataFrame) -> bool:
        """Whether a scenario's table begins with the history's own rows, and goes on from them."""
        first = max(rows.index[0], self.history.index[0])
        own_past = rows.loc[first : self.start - 1]
        return first < self.start <= rows.index[-1] and own_past.equals(self.history.loc[first:])

    @property
    def start(self) -> int:
        """The scenarios' first quarter."""
        return int(self.history.index[-1]) + 1

    def paths(
        self, end: int, quarters: int, market: Market, delays: Mapping[str, Sequence[int]]
    ) -> StatedPaths:
        """The nation's paths over the `quarters` after `end`, each with its value in `end`.

        `delays` holds the `lag` of `market_rate`, `house_prices` and the further series, each
        followed by those of its 15-year rate or its fallbacks.
        """
        series = self._moved_series(market)
        # A series' name, with the column that moves it and the factor to its units.
        moved = {RATE: (MORTGAGE, 0.01)}
        if series:
            in_decimals = np.nanmax(market.series[series].values) < 1
            moved[series] = (JOBLESS, 0.01 if in_decimals else 1.0)
        lags = {name: delays.get(name, (0,)) for name in (*moved, INDEX)}
        self._check_dates(end, quarters, max(map(max, lags.values())), market)
        long_run, paths = _long_run(self.reversion, self.history), {}

        def seen(name: str, values: FloatArray, column: str, length: int) -> FloatArray:
            """By lag, so many values from that which the model sees in `end`."""
            whole = _continued(self.reversion, values, long_run[column], quarters)
            positions = [end - lag - int(self.history.index[0]) for lag in lags[name]]
            return np.array([whole[position : position + length] for position in positions])

        for scenario, rows in self.scenarios.items():
            known, levels, start = pd.concat([self.history, rows.loc[self.start :]]), {}, {}
            growth = seen(INDEX, _changes(known[PRICES]), PRICES, quarters)
            changes = {INDEX: growth}
            for name, (column, factor) in moved.items():
                values = factor * seen(name, known[column].to_numpy(), column, quarters + 1)
                start[name], levels[name] = float(values[0, 0]), values[0, 1:, None]
                changes[name] = values[:, 1:] - values[:, :1]
            shifts = {name: own - own[0] for name, own in changes.items() if len({*lags[name]}) > 1}
            paths[scenario] = Paths(growth[0][:, None], levels, start, shifts=shifts)
        return StatedPaths(
            paths, self._assumed(end, quarters, long_run), self._doubts(end, series, market)
        )

    def _moved_series(self, market: Market) -> str | None:
        if self.unemployment is None:
            return USUAL_SERIES if USUAL_SERIES in market.series else None
        own = [name for name in market.series if name.rpartition("_lag")[0] not in market.series]
        if self.unemployment not in own:
            offer = suggestion(self.unemployment, own)
            raise InputError(f"scenarios.unemployment: {self.unemployment} is no series. {offer}")
        return self.unemployment

    def _check_dates(self, end: int, quarters: int, delay: int, market: Market) -> None:
        ends, starts = quarter_label(end), quarter_label(self.start)
        if end >= self.start:
            raise InputError(
                f"The loans' data end in {ends}, and the scenarios start in {starts}, which is "
                f"not after that. Use a later year's scenarios, or set "
                f'{market.name("loans.censor_at")} = "{quarter_label(self.start - 1)}".'
            )
        if end - delay < self.history.index[0]:
            raise InputError(
                f"The history starts in {quarter_label(self.history.index[0])}, and loans whose "
                f"data end in {ends} need it from {quarter_label(end - delay)}. Give a longer one."
            )
        if end + quarters < self.start:
            raise InputError(
                f"The {quarters} quarters after {ends}, where the loans' data end, are over "
                f"before the scenarios start in {starts}. Raise quarters, or use earlier scenarios."
            )

    def _assumed(self, end: int, quarters: int, long_run: Mapping[str, float]) -> dict[str, str]:
        assumed = {
            "scenarios": f"start in {quarter_label(self.start)}; every area moves by the nation's "
            f"change since {quarter_label(end)}"
        }
        if any(end + quarters > rows.index[-1] for rows in self.scenarios.values()):
            assumed["reversion"] = (
                f"past a scenario's end, with a half-life of {self.reversion.half_life:g} "
                f"quarters, to a national mortgage rate of {long_run[MORTGAGE] / 100:.4g}, "
                f"unemployment of {long_run[JOBLESS]:.3g}% and house price growth of "
                f"{np.expm1(4 * long_run[PRICES]):.3g} a year"
            )
        return assumed

    def _doubts(self, end: int, series: str | None, market: Market) -> list[str]:
        doubts = []
        if end + 1 < self.start:
            between = dict.fromkeys(map(quarter_label, (end + 1, self.start - 1)))
            doubts.append(
                f"The loans' data end in {quarter_label(end)}, so the history fills "
                f"{' to '.join(between)}. The scenarios start in the projection's quarter "
                f"{self.start - end}."
            )
        if not series:
            remedy = "To follow it, give unemployment as a series, not as a column of the loans."
            if market.series:
                remedy = (
                    f"If it is one of {listing(market.series)}, name it in scenarios.unemployment."
                )
            doubts.append(
                f"The scenarios' unemployment moves nothing: no series is called {USUAL_SERIES}. "
                + remedy
            )
        return doubts


def _changes(index: pd.Series) -> FloatArray:
    return np.diff(np.log(index.to_numpy(dtype=float)))


def _long_run(rule: Reversion, history: pd.DataFrame) -> dict[str, float]:
    """The values approached: two percentages, and the log index's change in a quarter."""
    recent, prices = history[-_LONG_RUN:], history[PRICES][-_LONG_RUN - 1 :]
    growth = rule.house_price_growth
    return {
        MORTGAGE: 100 * rule.market_rate if rule.market_rate else recent[MORTGAGE].mean(),
        JOBLESS: rule.unemployment or recent[JOBLESS].mean(),
        PRICES: _changes(prices).mean() if growth is None else np.log1p(growth) / 4,
    }


def _continued(rule: Reversion, values: FloatArray, long_run: float, quarters: int) -> FloatArray:
    """The values, and as many further quarters."""
    kept = 0.5 ** (1 / rule.half_life) if rule.half_life else 0.0
    gaps = (values[-1] - long_run) * kept ** np.arange(1, quarters + 1)
    return np.concatenate([values, long_run + gaps])
