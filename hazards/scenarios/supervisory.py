"""The Federal Reserve's supervisory scenarios: their tables, as paths from where the data end."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from datetime import datetime
from functools import partial

import numpy as np
import pandas as pd
from pydantic import ValidationError

from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import PRICES, RATE
from hazards.data.arguments import check_frame, check_names
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing, suggestion
from hazards.market.whole import Market
from hazards.scenarios.options import Reversion
from hazards.scenarios.paths import Paths
from hazards.scenarios.stated import Refuse, StatedPaths, refuse_rows
from hazards.settings import explain

MORTGAGE, JOBLESS = "mortgage_rate", "unemployment"
VALUES = (MORTGAGE, PRICES, JOBLESS)
HEADINGS = {
    "scenario": ("Scenario Name", "Scenario"),
    "date": ("Date",),
    MORTGAGE: ("Mortgage rate",),
    PRICES: ("House Price Index (Level)", "House Price Index"),
    JOBLESS: ("Unemployment rate",),
}
"""Our names for the columns, and the headings that they go by. Only the first may be absent."""

HISTORY_NAMES = ("actual", "historic", "historical", "history")
"""What the history is called in the column of scenarios."""
USUAL_SERIES = "unemploy"
_LONG_RUN = 80  # the quarters of history whose mean is the long run's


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
    twice = rows.duplicated(["scenario", "date"]).to_numpy()
    refuse(twice, "date", "repeats a quarter of its scenario", "Remove one.")
    after_gap = rows.sort_values("date").groupby("scenario")["date"].diff() > 1
    if after_gap.any():
        missing = quarter_label(rows["date"][after_gap.idxmax()] - 1)
        marks = rows.index == after_gap.idxmax()
        refuse(marks, "date", f"has no {missing} before it", "Give every quarter a row.")
    return {
        str(name): own.set_index("date").sort_index()[list(VALUES)]
        for name, own in rows.groupby("scenario", sort=False)
    }


def only_history(found: dict[str, pd.DataFrame], source: str) -> pd.DataFrame:
    if len(found) > 1:
        raise InputError(
            f"{source} holds several scenarios: {listing(found)}. Give the historic table alone."
        )
    return next(iter(found.values()))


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
        lags = {name: delays.get(name, (0,)) for name in (*moved, PRICES)}
        self._check_dates(end, quarters, max(map(max, lags.values())), market)
        long_run, paths = _long_run(self.reversion, self.history), {}

        def seen(name: str, values: FloatArray, column: str, length: int) -> FloatArray:
            """By lag, so many values from that which the model sees in `end`."""
            whole = _continued(self.reversion, values, long_run[column], quarters)
            positions = [end - lag - int(self.history.index[0]) for lag in lags[name]]
            return np.array([whole[position : position + length] for position in positions])

        for scenario, rows in self.scenarios.items():
            known, levels, start = pd.concat([self.history, rows.loc[self.start :]]), {}, {}
            growth = seen(PRICES, _changes(known[PRICES]), PRICES, quarters)
            changes = {PRICES: growth}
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


@dataclass(frozen=True, eq=False)
class FedScenarios:
    """The Federal Reserve's supervisory scenarios, for the `scenarios` of `project`.

    scenarios: one year's domestic tables as `pandas.read_csv` gives them, joined by
        `pandas.concat`. Rates are in percent, and `Date` is as in "2024 Q1" or "2024-03-31".
    history: the historic domestic table that was published with them.
    unemployment: the series that the unemployment rate moves, by default `unemploy`.
    reversion: how the market goes on past a scenario's end. Any of `half_life` (8 quarters) and
        the long run's `market_rate`, `house_price_growth` (annual decimals) and `unemployment`
        (percent), which are by default the means of the history's last 20 years.
    """

    scenarios: pd.DataFrame
    _: KW_ONLY
    history: pd.DataFrame
    unemployment: str | None = None
    reversion: Mapping[str, float] | None = None


def supervisory_from_frames(given: FedScenarios) -> Supervisory:
    check_names(unemployment=given.unemployment)
    try:
        reversion = Reversion.model_validate(given.reversion or {})
    except ValidationError as error:
        raise InputError(f"reversion: {explain(error, Reversion)}") from None
    history = only_history(_read(given.history, "history"), "history")
    return Supervisory(_read(given.scenarios, "scenarios"), history, given.unemployment, reversion)


def _read(frame: pd.DataFrame, source: str) -> dict[str, pd.DataFrame]:
    frame = check_frame(source, frame)
    ours = {_key(heading): name for name, headings in HEADINGS.items() for heading in headings}
    names = [ours.get(_key(str(heading)), "") for heading in frame.columns]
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
    return by_scenario(rows, refuse)


def _key(heading: str) -> str:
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
        if match := re.fullmatch(form, _key(str(date))):
            return 4 * int(match["year"]) + int(match["quarter"]) - 1
    return -1
