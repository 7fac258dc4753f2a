"""The Federal Reserve's supervisory scenarios: their tables, as paths from where the data end."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from hazards.covariates.registry import PRICES, RATE
from hazards.data.arguments import check_frame, check_names
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing, suggestion
from hazards.market.whole import Market
from hazards.scenarios.options import DatedOptions, Reversion
from hazards.scenarios.stated import (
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
from hazards.settings import explain

MORTGAGE, JOBLESS = "mortgage_rate", "unemployment"
VALUES = (MORTGAGE, PRICES, JOBLESS)
TEN_YEAR, THREE_MONTH = YIELDS = ("treasury_10y", "treasury_3m")
"""Only the Federal Reserve's own model needs them. They are NaN where unreadable."""
HEADINGS = {
    "scenario": ("Scenario Name", "Scenario"),
    "date": ("Date",),
    MORTGAGE: ("Mortgage rate",),
    PRICES: ("House Price Index (Level)", "House Price Index"),
    JOBLESS: ("Unemployment rate",),
    TEN_YEAR: ("10-year Treasury yield",),
    THREE_MONTH: ("3-month Treasury rate",),
}
"""Our names for the columns, and the headings that they go by. The first and `YIELDS` may lack."""

HISTORY_NAMES = ("actual", "historic", "historical", "history")
"""What the history is called in the column of scenarios."""
USUAL_SERIES = "unemploy"
_LATEST = 4  # the quarters by which scenarios may be moved later: to the end of their first year


def lacking(found: list[str]) -> str:
    """The headings of the needed columns that were not found."""
    return listing(HEADINGS[name][0] for name in ("date", *VALUES) if name not in found)


def by_scenario(rows: pd.DataFrame, refuse: Refuse) -> dict[str, pd.DataFrame]:
    """Each scenario's `VALUES`, indexed by consecutive quarters.

    `rows` has `scenario` as text, `date` as the quarter's number, and the `VALUES` as published.
    """
    refuse((rows["scenario"] == "").to_numpy(), "scenario", "is empty", "Name it in every row.")
    for name in VALUES:
        values = rows[name].to_numpy()
        refuse(np.isnan(values), name, "is empty", "Give every quarter a value.")
        if name == PRICES:
            refuse((values <= 0) | np.isinf(values), name, "is no level", "Give the index itself.")
        else:
            wrong = (values < 0.5) | (values >= 100)
            refuse(wrong, name, "is not between 0.5 and 100", "Give a percentage, such as 6.5.")
    check_consecutive(rows, refuse)
    kept = [name for name in (*VALUES, *YIELDS) if name in rows]
    return {
        str(name): own.set_index("date").sort_index()[kept]
        for name, own in rows.groupby("scenario", sort=False)
    }


def same_values(rows: pd.DataFrame, others: pd.DataFrame) -> bool:
    return rows[list(VALUES)].equals(others[list(VALUES)])


def only_history(found: dict[str, pd.DataFrame], source: str) -> pd.DataFrame:
    if len(found) > 1:
        raise InputError(
            f"{source} holds several scenarios: {listing(found)}. Give the historic table alone."
        )
    return next(iter(found.values()))


@dataclass(frozen=True)
class Supervisory:
    """Scenarios by name and their history, as `by_scenario` gives them, and the `DatedOptions`.

    The tables' `further` columns move the market's series of the same names.
    """

    scenarios: Mapping[str, pd.DataFrame]
    history: pd.DataFrame
    unemployment: str | None
    reversion: Reversion
    house_price_scale: float = 1.0
    further: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.reversion.series:
            raise InputError(
                "reversion.series is for a forecast of your own. For the Federal Reserve's "
                "scenarios, state reversion.unemployment."
            )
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
        is_around_start = first < self.start <= rows.index[-1]
        return is_around_start and same_values(own_past, self.history.loc[first:])

    @property
    def start(self) -> int:
        """The scenarios' first quarter."""
        return int(self.history.index[-1]) + 1

    def history_to(self, end: int) -> pd.DataFrame:
        """The whole history, with its last values held through the quarter `end` if that is later.

        The scenarios then follow `end`, so that their whole shock lies ahead of the book.
        """
        if end >= self.start + _LATEST:
            last = quarter_label(self.start + _LATEST - 1)
            raise InputError(
                f"The loans' data end in {quarter_label(end)}, and scenarios that start in "
                f"{quarter_label(self.start)} serve books up to {last}. Use a later year's "
                "scenarios, or the book as of an earlier date."
            )
        quarters = pd.RangeIndex(self.history.index[0], max(end + 1, self.start), name="date")
        return self.history.reindex(quarters, method="ffill")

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
        moved |= {name: (name, 1.0) for name in self.further}
        past = self.history_to(end)[[*VALUES, *self.further]]
        longest = max(lag for name in (*moved, PRICES) for lag in delays.get(name, (0,)))
        self._check_dates(end, quarters, longest)
        later = int(past.index[-1]) + 1 - self.start
        published = _long_run(self.reversion, self.history)
        published |= {name: self.history[name].iloc[-LONG_RUN:].mean() for name in self.further}
        long_run = {name: factor * published[column] for name, (column, factor) in moved.items()}
        long_run[PRICES] = published[PRICES]
        paths = {}
        for scenario, rows in self.scenarios.items():
            own = rows.loc[self.start :, past.columns]
            whole = pd.concat([past, own.set_axis(own.index + later)])
            known = {name: factor * whole[column] for name, (column, factor) in moved.items()}
            scale = np.where(whole.index > past.index[-1], self.house_price_scale, 1)
            known[PRICES] = scale * _changes(whole[PRICES])
            paths[scenario] = national_paths(known, long_run, self.reversion, end, quarters, delays)
        assumed = self._assumed(end, quarters, later, published)
        return StatedPaths(paths, assumed, self._warnings(end, series, market))

    def _moved_series(self, market: Market) -> str | None:
        if self.unemployment is None:
            return USUAL_SERIES if USUAL_SERIES in market.series else None
        own = unlagged_series(market)
        if self.unemployment not in own:
            offer = suggestion(self.unemployment, own)
            raise InputError(f"scenarios.unemployment: {self.unemployment} is no series. {offer}")
        return self.unemployment

    def _check_dates(self, end: int, quarters: int, delay: int) -> None:
        ends, starts = quarter_label(end), quarter_label(self.start)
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

    def _assumed(
        self, end: int, quarters: int, later: int, long_run: Mapping[str, float]
    ) -> dict[str, str]:
        starts, ends = quarter_label(self.start), quarter_label(end)
        assumed = {
            "scenarios": f"start in {starts}; every area moves by the nation's change since {ends}"
        }
        if later:
            jump_off = quarter_label(self.start - 1)
            assumed["scenarios"] = (
                f"are moved to start in {quarter_label(end + 1)}, not {starts} as published, "
                f"so that the whole shock lies ahead; every area moves from its own level in "
                f"{ends} by the scenario's change since {jump_off}, and the nation's values of "
                f"{jump_off} are held in between"
            )
        if any(end + quarters > rows.index[-1] + later for rows in self.scenarios.values()):
            assumed["reversion"] = (
                f"past a scenario's end, {reversion_method(self.reversion)}, "
                f"to a national mortgage rate of {long_run[MORTGAGE] / 100:.4g}, "
                f"unemployment of {long_run[JOBLESS]:.3g}% and house price growth of "
                f"{np.expm1(4 * long_run[PRICES]):.3g} a year"
            )
            first, last = map(quarter_label, self.history.index[-LONG_RUN:][[0, -1]])
            mean = f"the history's mean from {first} to {last}"
            assumed["long run"] = "; ".join(
                f"{key} is {mean if getattr(self.reversion, key) is None else 'stated'}"
                for key in (RATE, JOBLESS, GROWTH)
            )
        return assumed | scale_assumed(self.house_price_scale)

    def _warnings(self, end: int, series: str | None, market: Market) -> list[str]:
        warnings = []
        if end + 1 < self.start:
            between = dict.fromkeys(map(quarter_label, (end + 1, self.start - 1)))
            warnings.append(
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
            warnings.append(
                f"The scenarios' unemployment moves nothing: no series is called {USUAL_SERIES}. "
                + remedy
            )
        return warnings


def unlagged_series(market: Market) -> list[str]:
    """The further series, less those that are lags of another or of the rate."""
    lagged = {RATE, *market.series}
    return [name for name in market.series if name.rpartition("_lag")[0] not in lagged]


def _changes(index: pd.Series) -> pd.Series:
    """Each quarter's change in the log index, which the first lacks."""
    return pd.Series(np.log(index.to_numpy(dtype=float)), index.index).diff()


def _long_run(rule: Reversion, history: pd.DataFrame) -> dict[str, float]:
    """The values approached: two percentages, and the log index's change in a quarter."""
    recent, prices = history.iloc[-LONG_RUN:], history[PRICES].iloc[-LONG_RUN - 1 :]
    growth = rule.house_price_growth
    return {
        MORTGAGE: 100 * rule.market_rate if rule.market_rate else recent[MORTGAGE].mean(),
        JOBLESS: rule.unemployment or recent[JOBLESS].mean(),
        PRICES: _changes(prices).mean() if growth is None else np.log1p(growth) / 4,
    }


@dataclass(frozen=True, eq=False)
class FedScenarios:
    """The Federal Reserve's supervisory scenarios, for the `scenarios` of `project`.

    Every area moves from its own level by the nation's change in the mortgage rate, house prices
    and unemployment. `read_scenarios` makes one from the files of a CCAR or DFAST stress test.

    Parameters
    ----------
    scenarios : DataFrame
        One year's domestic tables as `pandas.read_csv` gives them, joined by `pandas.concat`.
        Rates are in percent, and `Date` is as in "2024 Q1" or "2024-03-31".
    history : DataFrame
        The historic domestic table that was published with them.
    unemployment : str, optional
        The series that the unemployment rate moves, by default `unemploy`.
    reversion : dict, optional
        How the market goes on past a scenario's end: `half_life` (8 quarters by default), or
        `quarters` for a straight line. The long run's `market_rate`, `house_price_growth` (annual
        decimals) and `unemployment` (percent) are by default the means of the history's last 20
        years.
    house_price_scale : float
        Multiplies each scenario's changes in log house prices, for a model that was fitted on an
        index that moves less than the Federal Reserve's.

    Examples
    --------
    A made-up table, of two quarters' history and a scenario of two, for simulated loans:

    >>> import pandas as pd
    >>> table = pd.DataFrame(
    ...     {
    ...         "Date": ["1991 Q4", "1992 Q1", "1992 Q2", "1992 Q3"],
    ...         "Mortgage rate": [8.7, 8.7, 8.2, 7.7],
    ...         "House Price Index": [99, 100, 95, 90],
    ...         "Unemployment rate": [7.1, 7.4, 8.5, 9.5],
    ...     }
    ... )
    >>> import hazards
    >>> simulated = hazards.simulate(500, seed=1)
    >>> result = hazards.project(
    ...     hazards.fit_mle(simulated.panel(), prepay="poption", default="pneq + unemploy"),
    ...     simulated.loans,
    ...     rate=hazards.MarketSeries(simulated.rates, by="region"),
    ...     house_prices=hazards.MarketSeries(simulated.house_prices, by="metro"),
    ...     variance=(0, 0.0025, 0),
    ...     book="active",
    ...     quarters=20,
    ...     severity=0.3,
    ...     discount_rate=0.05,
    ...     draws=0,
    ...     series={"unemploy": hazards.MarketSeries(simulated.series["unemploy"], by="district")},
    ...     scenarios=hazards.FedScenarios(table[2:], history=table[:2]),
    ... )
    >>> result.cases["loss_per_million"].round(-2).tolist()
    [8100.0]
    """

    scenarios: pd.DataFrame
    _: KW_ONLY
    history: pd.DataFrame
    unemployment: str | None = None
    reversion: Mapping[str, Any] | None = None
    house_price_scale: float = 1.0


def supervisory_from_frames(given: FedScenarios) -> Supervisory:
    keys = checked_options(given.unemployment, given.reversion, given.house_price_scale)
    history = only_history(_read(given.history, "history"), "history")
    scenarios = _read(given.scenarios, "scenarios")
    return Supervisory(
        scenarios, history, keys.unemployment, keys.reversion, keys.house_price_scale
    )


def checked_options(unemployment: object, reversion: object, scale: object) -> DatedOptions:
    """The library's arguments, checked as a study's keys are."""
    check_names(unemployment=unemployment)
    keys = {
        "unemployment": unemployment,
        "reversion": {} if reversion is None else reversion,
        "house_price_scale": scale,
    }
    try:
        return DatedOptions.model_validate(keys)
    except ValidationError as error:
        raise InputError(explain(error, DatedOptions)) from None


def _read(frame: pd.DataFrame, source: str) -> dict[str, pd.DataFrame]:
    frame = check_frame(source, frame)
    ours = {
        heading_key(heading): name for name, headings in HEADINGS.items() for heading in headings
    }
    names = [ours.get(heading_key(str(heading)), "") for heading in frame.columns]
    if missing := lacking(names):
        raise InputError(f"{source} has no column {missing}. Give the domestic table.")
    frame = frame.set_axis(names, axis=1).drop(columns="", errors="ignore")
    if frame.empty or frame.columns.has_duplicates:
        raise InputError(f"{source} has no rows, or a column twice. Give the table as published.")
    refuse = partial(refuse_rows, frame, source=source)
    quarters = np.array([_quarter(date) for date in frame["date"]])
    refuse(quarters < 0, "date", "is no quarter", "Write it as in 2024 Q1.")
    rows = pd.DataFrame({"date": quarters, "scenario": source})
    if "scenario" in frame:
        rows["scenario"] = ["" if pd.isna(name) else str(name) for name in frame["scenario"]]
    for name in VALUES:
        if frame[name].dtype.kind not in "iuf":
            raise InputError(f"{source}: {name} holds {frame[name].dtype}. Give numbers.")
        rows[name] = frame[name].to_numpy(dtype=float, na_value=np.nan)
    for name in frame.columns.intersection(YIELDS):
        yields = pd.to_numeric(frame[name], errors="coerce")
        rows[name] = yields.to_numpy(dtype=float, na_value=np.nan)
    return by_scenario(rows, refuse)


def heading_key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.casefold())


def _quarter(date: object) -> int:
    """The quarter's number, or -1."""
    if isinstance(date, str):
        with suppress(ValueError):
            date = pd.Timestamp(datetime.strptime(date.strip(), "%Y-%m-%d"))
    if isinstance(date, pd.Timestamp | pd.Period):
        return 4 * date.year + date.quarter - 1
    forms = (r"(?P<year>\d{4})q(?P<quarter>[1-4])", r"q(?P<quarter>[1-4])(?P<year>\d{4})")
    for form in forms:
        if match := re.fullmatch(form, heading_key(str(date))):
            return 4 * int(match["year"]) + int(match["quarter"]) - 1
    return -1
