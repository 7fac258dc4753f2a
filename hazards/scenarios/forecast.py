"""A user's own forecast: a few dated quarters for the nation, then reversion to the long run."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hazards.covariates.registry import PRICES, RATE
from hazards.data.arguments import check_frame
from hazards.data.dates import YEAR, FrameDates
from hazards.data.quarters import quarter_label, quarter_of
from hazards.errors import InputError, listing, suggestion
from hazards.market.series import HIGHEST_RATE, DatedSeries
from hazards.market.whole import Market
from hazards.scenarios.options import DatedOptions
from hazards.scenarios.stated import (
    FASTEST_GROWTH,
    GROWTH,
    LONG_RUN,
    Refuse,
    StatedPaths,
    check_consecutive,
    national_paths,
    refuse_rows,
    reversion_method,
    scale_assumed,
)
from hazards.scenarios.supervisory import (
    USUAL_SERIES,
    FedScenarios,
    Supervisory,
    checked_options,
    heading_key,
    supervisory_from_frames,
    unlagged_series,
)

INDEX = "house_price_index"
COLUMNS = ("scenario", "date", RATE, GROWTH, INDEX)
"""Any other column is one of the market's further series."""

_LARGEST_STEP = 1.3  # the factor by which an index may move in a quarter
_OTHER_UNITS = 10  # times beyond all of a series' history
_LOWEST_RATE = 0.001  # below it, a decimal was divided by 100 again


@dataclass(frozen=True, eq=False)
class Forecast:
    """A forecast of a few quarters and its reversion to the long run, for `project`'s `scenarios`.

    In CECL's terms, these are the reasonable and supportable period and its reversion.

    Parameters
    ----------
    scenarios : DataFrame
        The nation's values by `date` (2024Q1, or a day in it): `market_rate`, and either
        `house_price_growth` (both annual decimals) or `house_price_index`. It may have `scenario`
        and any of the further series, in their own units. Every area moves by the change from the
        row of the book's last quarter, or without that row from the areas' mean. An index needs it.
    reversion : dict, optional
        How the market goes on afterwards: `quarters` for a straight line (0 is at once), or
        `half_life` (8 quarters by default). The long run's `market_rate`, `house_price_growth`,
        `unemployment` (percent) and `series` (by name) are by default the means of the last 20
        years of the series that `project` is given.
    unemployment : str, optional
        The series that is the unemployment rate, if its name does not start with `unemploy`.
    house_price_scale : float
        Multiplies each forecast quarter's change in log house prices.

    Examples
    --------
    Prices fall at 10% a year for two quarters, in a made-up forecast for simulated loans:

    >>> import pandas as pd
    >>> rows = {"date": ["1992Q2", "1992Q3"], "market_rate": [0.08, 0.075]}
    >>> outlook = pd.DataFrame(rows).assign(house_price_growth=-0.1)
    >>> import hazards
    >>> simulated = hazards.simulate(500, seed=1)
    >>> result = hazards.project(
    ...     hazards.fit_mle(simulated.panel(), prepay="poption", default="pneq"),
    ...     simulated.loans,
    ...     rate=hazards.MarketSeries(simulated.rates, by="region"),
    ...     house_prices=hazards.MarketSeries(simulated.house_prices, by="metro"),
    ...     variance=(0, 0.0025, 0),
    ...     book="active",
    ...     quarters=20,
    ...     severity=0.3,
    ...     discount_rate=0.05,
    ...     draws=0,
    ...     scenarios=hazards.Forecast(outlook, reversion={"quarters": 4}),
    ... )
    >>> result.cases["loss_per_million"].round(-1).tolist()
    [3700.0]
    """

    scenarios: pd.DataFrame
    _: KW_ONLY
    reversion: Mapping[str, Any] | None = None
    unemployment: str | None = None
    house_price_scale: float = 1.0


@dataclass(frozen=True)
class NationalHistory:
    """The mean of a series' areas by calendar quarter, up to the book's last.

    For house prices it is the mean change in the log index. `observed` has the last 20 years'
    quarters that have a value. `held` has every quarter: an area keeps its last value.
    """

    observed: pd.Series
    held: pd.Series

    @classmethod
    def of(
        cls, series: DatedSeries, lags: Sequence[int], end: int, is_index: bool
    ) -> "NationalHistory":
        first = end - max(LONG_RUN, *lags)
        seen = series.window(first + lags[0], end + lags[0])[: series.own_rows]
        values = pd.DataFrame(seen.T, index=range(first, end + 1))
        held = values.ffill().bfill()
        if is_index:
            values, held = values.apply(np.log).diff(), held.apply(np.log).diff()
        return cls(values.iloc[-LONG_RUN:].mean(axis=1).dropna(), held.mean(axis=1))


@dataclass(frozen=True)
class DatedForecast:
    """Each scenario's values by consecutive quarters, which start in the same one.

    Only the first row may have empty cells. `source` is what messages call the forecast.
    """

    scenarios: Mapping[str, pd.DataFrame]
    source: str
    options: DatedOptions

    @property
    def _first(self) -> pd.DataFrame:
        return next(iter(self.scenarios.values()))

    @property
    def start(self) -> int:
        """The earliest quarter that the rows can be a forecast of."""
        has_gaps = any(rows.iloc[0].isna().any() for rows in self.scenarios.values())
        return int(self._first.index[0]) + (has_gaps or INDEX in self._first)

    def paths(
        self, end: int, quarters: int, market: Market, delays: Mapping[str, Sequence[int]]
    ) -> StatedPaths:
        """The nation's paths over the `quarters` after `end`, as `Supervisory.paths` gives them."""
        self._check_dates(end)
        columns = self._columns(market)
        series = {RATE: market.rate, PRICES: market.house_prices, **market.series}
        lags = {name: delays.get(name, (0,)) for name in columns}
        history = {
            name: NationalHistory.of(series[name], lags[name], end, is_index=name == PRICES)
            for name in columns
        }
        stated = self._stated_long_run(columns, market)
        self._check_units(columns, stated, market)
        for name in columns:
            if history[name].observed.empty:
                raise InputError(
                    f"{self.source} moves {name}, which has no history in the 20 years to "
                    f"{quarter_label(end)} to go on from. Give a longer series."
                )
        long_run = {name: stated.get(name, history[name].observed.mean()) for name in columns}
        rule, paths = self.options.reversion, {}
        for scenario, rows in self.scenarios.items():
            known = {
                name: _after_history(rows[column].dropna(), history[name].held)
                for name, column in columns.items()
                if name != PRICES
            }
            known[PRICES] = self._growth(rows, end).combine_first(history[PRICES].held)
            paths[scenario] = national_paths(known, long_run, rule, end, quarters, lags)
        longest_lag = max(map(max, lags.values()))
        assumed = self._assumed(end, columns, history, longest_lag)
        for name, value in long_run.items():
            first, last = map(quarter_label, history[name].observed.index[[0, -1]])
            basis = "stated" if name in stated else f"the history's mean from {first} to {last}"
            if name == PRICES:
                assumed[f"long-run {GROWTH}"] = f"{np.expm1(4 * value):.4g} a year, {basis}"
            else:
                assumed[f"long-run {name}"] = f"{value:.4g}, {basis}"
        assumed |= scale_assumed(self.options.house_price_scale)
        return StatedPaths(paths, assumed, list(self._warnings(end, longest_lag)))

    def _check_dates(self, end: int) -> None:
        first, ends = int(self._first.index[0]), quarter_label(end)
        if first > end + 1:
            raise InputError(
                f"{self.source} starts in {quarter_label(first)}, and the loans' data end in "
                f"{ends}. Give it every quarter from {quarter_label(end + 1)} on."
            )
        for name, rows in self.scenarios.items():
            place = f"{self.source} (scenario {name})" if name else self.source
            if rows.index[-1] <= end:
                raise InputError(
                    f"{place} ends in {quarter_label(rows.index[-1])}, and the loans' data end in "
                    f"{ends}. Give a forecast of the quarters from {quarter_label(end + 1)} on."
                )
            if empty := [column for column in rows if rows.loc[end + 1 :, column].isna().any()]:
                raise InputError(
                    f"{place} has no {empty[0]} for {quarter_label(first)}. Give every quarter "
                    f"after {ends}, where the loans' data end, a value."
                )
            if not rows.loc[:end].equals(self._first.loc[:end]):
                raise InputError(
                    f"{self.source}: the scenarios differ in or before {ends}, where the loans' "
                    "data end. Give them the same actual values up to then, or date the forecast "
                    f"from {quarter_label(end + 1)}."
                )
        if INDEX in self._first and np.isnan(self._first[INDEX].get(end, np.nan)):
            raise InputError(
                f"{self.source} has no {INDEX} for {ends}, where the loans' data end, so its first "
                f"change is unknown. Add that quarter's row, or give {GROWTH}."
            )

    def _columns(self, market: Market) -> dict[str, str]:
        """The column that moves each series, whatever its case and punctuation."""
        series = unlagged_series(market)
        by_key = {heading_key(name): name for name in series}
        columns = {RATE: RATE, PRICES: INDEX if INDEX in self._first else GROWTH}
        for column in self._first.columns.drop(list(columns.values())):
            name = column if column in series else by_key.get(heading_key(column))
            if name is None:
                offer = suggestion(column, [*series, *COLUMNS])
                raise InputError(f"{self.source}: {column} is no series. {offer}")
            if name in columns:
                raise InputError(f"{self.source} has two columns for {name}. Remove one.")
            columns[name] = column
        return columns

    def _unemployment(self, columns: Mapping[str, str]) -> str | None:
        named, further = self.options.unemployment, list(columns)[2:]
        if named is not None and named not in further:
            offer = suggestion(named, further)
            raise InputError(f"scenarios.unemployment: {self.source} has no {named}. {offer}")
        alike = [name for name in further if name.lower().startswith(USUAL_SERIES)]
        if named is None and USUAL_SERIES in alike:
            return USUAL_SERIES
        return named or (alike[0] if len(alike) == 1 else None)

    def _stated_long_run(self, columns: Mapping[str, str], market: Market) -> dict[str, float]:
        """By series and in its units. That of prices is the log index's change in a quarter."""
        rule, further = self.options.reversion, list(columns)[2:]
        stated, unemployment = dict(rule.series), self._unemployment(columns)
        if unknown := stated.keys() - further:
            raise InputError(
                f"reversion.series.{min(unknown)} is none of the further series of {self.source}. "
                f"It has {listing(further) or 'none'}."
            )
        if rule.unemployment is not None:
            if unemployment is None:
                raise InputError(
                    f"reversion.unemployment is stated, and {self.source} has no {USUAL_SERIES}. "
                    "Add that column, or name yours in scenarios.unemployment."
                )
            if unemployment in stated:
                raise InputError(
                    f"reversion has both unemployment and series.{unemployment}. Remove one."
                )
            in_decimals = np.nanmax(market.series[unemployment].values) < 1
            stated[unemployment] = rule.unemployment * (0.01 if in_decimals else 1)
        if rule.market_rate is not None:
            stated[RATE] = rule.market_rate
        if rule.house_price_growth is not None:
            stated[PRICES] = np.log1p(rule.house_price_growth) / 4
        return stated

    def _check_units(
        self, columns: Mapping[str, str], stated: Mapping[str, float], market: Market
    ) -> None:
        """Refuse a percentage for a decimal, or the reverse, in a further series."""
        for name, column in list(columns.items())[2:]:
            history = market.series[name].values
            low, high = np.nanmin(history), np.nanmax(history)
            values = pd.concat(rows[column] for rows in self.scenarios.values()).dropna()
            places = {f"{self.source}: {column}": values.to_numpy()}
            is_unemployment = name == self._unemployment(columns)
            if name in stated:
                places[f"reversion.series.{name}"] = np.array([stated[name]])
            for place, numbers in places.items():
                wrong = np.abs(numbers) > _OTHER_UNITS * (max(-low, high) or np.inf)
                small = np.abs(numbers) < low / _OTHER_UNITS
                # Another series, such as a short rate, may well fall to nearly nothing.
                if is_unemployment or (np.abs(values) < low / _OTHER_UNITS).all():
                    wrong |= small
                if wrong.any():
                    raise InputError(
                        f"{place} is {numbers[wrong][0]:g}, and the market's series runs from "
                        f"{low:.4g} to {high:.4g}. Give it in the same units, percent or decimals."
                    )

    def _growth(self, rows: pd.DataFrame, end: int) -> pd.Series:
        """The change in the log index by quarter, scaled after `end`."""
        if INDEX in rows:
            growth = rows[INDEX].apply(np.log).diff()
        else:
            growth = rows[GROWTH].apply(np.log1p) / 4
        return growth * np.where(growth.index > end, self.options.house_price_scale, 1)

    def _assumed(
        self,
        end: int,
        columns: Mapping[str, str],
        history: Mapping[str, NationalHistory],
        longest_lag: int,
    ) -> dict[str, str]:
        ends = quarter_label(end)
        lasts = sorted({int(rows.index[-1]) for rows in self.scenarios.values()})
        assumed = {
            "scenarios": f"a forecast from {quarter_label(end + 1)} to "
            f"{' or '.join(map(quarter_label, lasts))}; every area moves from its own level by "
            f"the nation's change since {ends}"
        }
        for name, column in columns.items():
            if name != PRICES:
                value, basis = self._first[column].get(end, np.nan), "the forecast's own row"
                if np.isnan(value):
                    value = history[name].held[end]
                    basis = "the areas' latest mean, since the forecast has no value for it"
                assumed[f"national {name}"] = f"{value:.4g} in {ends}, {basis}"
        if longest_lag:
            assumed["lags"] = (
                f"a lagged series follows that much later; quarters up to {ends} that the forecast "
                "lacks move as the areas' mean did, and not at all where that has ended"
            )
        method = reversion_method(self.options.reversion)
        return assumed | {"reversion": f"past the forecast's end, {method}, to the long run"}

    def _warnings(self, end: int, longest_lag: int) -> Iterator[str]:
        first = int(self._first.index[0])
        if first < end - longest_lag:
            yield (
                f"{self.source} starts in {quarter_label(first)}, and the loans' data end in "
                f"{quarter_label(end)}. Its rows up to then are taken as actual values, and are "
                "not projected. If it is an earlier quarter's forecast, give this quarter's."
            )
        if GROWTH in self._first:
            fastest = max(rows[GROWTH].abs().max() for rows in self.scenarios.values())
            if fastest >= FASTEST_GROWTH:
                yield (
                    f"{GROWTH} in {self.source} moves prices by {fastest:.0%} a year. It is an "
                    "annual decimal: write 0.005 for half a percent."
                )


def _after_history(forecast: pd.Series, history: pd.Series) -> pd.Series:
    """The forecast after the areas' mean, which is moved to meet any quarter that both have."""
    first = forecast.index[0]
    gap = forecast[first] - history[first] if first in history.index else 0.0
    return forecast.combine_first(history + gap)


def names_quarter(value: object) -> bool:
    """Whether a value is written like 2024Q1 or Q1 2024, and not as a count."""
    return re.search(r"(?i)\d{4}\W?q[1-4]|(q[1-4]|[1-4]q)\W?\d\d", str(value)) is not None


def check_forecast_columns(columns: Sequence[str], source: str) -> None:
    if twice := {name for name in columns if columns.count(name) > 1}:
        raise InputError(f"{source} has two columns called {min(twice)}. Remove one.")
    if GROWTH in columns and INDEX in columns:
        raise InputError(f"{source} has both {GROWTH} and {INDEX}. Remove one.")
    missing = [name for name in ("date", RATE) if name not in columns]
    missing += [] if {GROWTH, INDEX} & {*columns} else [GROWTH]
    if missing:
        raise InputError(
            f"{source} has no column {listing(missing)}. A forecast needs date (2024Q1, ...), "
            f"{RATE} and {GROWTH} (annual decimals, such as 0.065 and -0.1), or {INDEX} in place "
            "of the last."
        )


def forecast_from_rows(
    rows: pd.DataFrame, source: str, refuse: Refuse, options: DatedOptions
) -> DatedForecast:
    """`rows` has `date` as the quarter's number, any `scenario` as text, and otherwise numbers."""
    if "scenario" in rows:
        refuse((rows["scenario"] == "").to_numpy(), "scenario", "is empty", "Name it in every row.")
    else:
        rows = rows.assign(scenario="")
    check_consecutive(rows, refuse)
    firsts, earliest = rows.groupby("scenario")["date"].transform("min"), rows["date"].min()
    is_first = rows["date"] == firsts
    leader = rows["scenario"][rows["date"].idxmin()]
    cause = f'starts later than "{leader}", which has {quarter_label(earliest)}'
    remedy = "Start all scenarios in one quarter, and spell each one's name alike in its rows."
    refuse((is_first & (firsts > earliest)).to_numpy(), "scenario", cause, remedy)
    for name in rows.columns.drop(["scenario", "date"]):
        is_empty = rows[name].isna() & ~is_first
        refuse(is_empty.to_numpy(), name, "is empty", "Give every quarter a value.")
        refuse(np.isinf(rows[name].to_numpy()), name, "is infinite", "Give a finite number.")
    decimal = "Give an annual decimal, such as 0.065 for 6.5%."
    is_no_rate = (rows[RATE] < _LOWEST_RATE) | (rows[RATE] > HIGHEST_RATE)
    refuse(
        is_no_rate.to_numpy(), RATE, f"is not between {_LOWEST_RATE} and {HIGHEST_RATE}", decimal
    )
    if GROWTH in rows:
        refuse((rows[GROWTH].abs() >= 1).to_numpy(), GROWTH, "is not between -1 and 1", decimal)
    else:
        remedy = f"Give the index itself, on one base, or call its growth {GROWTH}."
        refuse((rows[INDEX] <= 0).to_numpy(), INDEX, "is no level", remedy)
        step = rows[INDEX] / rows.sort_values("date").groupby("scenario")[INDEX].shift()
        jumps = (step > _LARGEST_STEP) | (step < 1 / _LARGEST_STEP)
        refuse(jumps.to_numpy(), INDEX, "is too far from the quarter before", remedy)
    scenarios = {
        str(name): own.drop(columns="scenario").set_index("date").sort_index()
        for name, own in rows.groupby("scenario", sort=False)
    }
    return DatedForecast(scenarios, source, options)


def dated_from_frames(given: object) -> Supervisory | DatedForecast | None:
    """The `scenarios` of `project`, unless there are none or their quarters are numbered."""
    if given is None:
        return None
    if isinstance(given, FedScenarios):
        return supervisory_from_frames(given)
    if isinstance(given, Forecast):
        options = checked_options(given.unemployment, given.reversion, given.house_price_scale)
        return _from_frame(_with_our_names(given.scenarios), options)
    frame = _with_our_names(given)
    is_dated = "date" in frame and "quarter" not in frame
    return _from_frame(frame, DatedOptions()) if is_dated else None


def _with_our_names(given: object) -> pd.DataFrame:
    """The frame with the `COLUMNS` spelt our way. A `quarter` of 2024Q1 and so on is its `date`."""
    frame = check_frame("scenarios", given)
    ours = {heading_key(name): name for name in (*COLUMNS, "quarter")}
    names = [ours.get(heading_key(str(name)), str(name)) for name in frame.columns]
    if "quarter" in names and "date" not in names and len(frame):
        position = names.index("quarter")
        if names_quarter(frame.iloc[0, position]):
            names[position] = "date"
    return frame.set_axis(names, axis=1)


def _from_frame(frame: pd.DataFrame, options: DatedOptions) -> DatedForecast:
    check_forecast_columns(list(frame.columns), "scenarios")
    if frame.empty:
        raise InputError("scenarios has no rows. Give each quarter of the forecast one.")
    refuse = partial(refuse_rows, frame)
    dates = FrameDates.of(frame["date"], "scenarios: date")
    refuse(np.isnat(dates.start), "date", "is empty", "Write it as in 2024Q1.")
    refuse(dates.span == YEAR, "date", "is a year", "Give each quarter a row, as in 2024Q1.")
    rows = pd.DataFrame({"date": quarter_of(dates.start)})
    if "scenario" in frame:
        rows["scenario"] = ["" if pd.isna(name) else str(name) for name in frame["scenario"]]
    for name in frame.columns.drop(list(rows.columns)):
        if frame[name].dtype.kind not in "iuf":
            raise InputError(f"scenarios: {name} holds {frame[name].dtype}. Give numbers.")
        rows[name] = frame[name].to_numpy(dtype=float, na_value=np.nan)
    return forecast_from_rows(rows, "scenarios", refuse, options)
