"""A user's frames of rates, house prices and other series, as a market."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Union

import numpy as np
import pandas as pd
from pydantic import ValidationError

from hazards.compute.arrays import BoolArray
from hazards.data.arguments import check_frame
from hazards.data.dates import FrameDates
from hazards.data.quarters import quarter_of
from hazards.errors import DataWarning, InputError, listing, naming, suggestion
from hazards.house_prices.dispersion import Dispersion
from hazards.house_prices.repeat_sales import HousePriceIndex
from hazards.market.monthly import MonthlyCovariate, level_covariates
from hazards.market.observations import (
    Frequency,
    Observations,
    Role,
    check_levels,
    distinct_periods,
    usual_span,
)
from hazards.market.options import FIFTEEN_YEARS, TIMING, Lags, TermMonths, Timing, VarianceTerms
from hazards.market.series import HIGHEST_RATE, DatedSeries, area_key
from hazards.market.whole import Market, estimate_lattice, lattice_warnings, with_lags
from hazards.options.lattice import TianLattice
from hazards.settings import explain

Variance = Sequence[float] | Mapping[str, float] | Dispersion
SeriesLike = Union[pd.DataFrame, HousePriceIndex, "MarketSeries"]
_ONLY_FOR = {"fallback": "house_prices", "variance": "house_prices", "fifteen_year": "rate"}


class _Settings(Timing):
    lags: Lags
    max_term_months: TermMonths
    frequency: Frequency | None


@dataclass(frozen=True, eq=False)
class MarketSeries:
    """A market frame with its lags, its rule for gaps and any fallback.

    It serves wherever a frame does. A plain frame as `fallback` or `fifteen_year` takes this
    series' `lag`, `max_gap` and `extend`.

    Parameters
    ----------
    frame : DataFrame or HousePriceIndex
        `date`, `value` and any column of areas, or the result of `repeat_sales_index`.
    by : str, optional
        The loans' column that holds the areas, if the frame has another name for it. For a
        repeat-sales index it defaults to `area`, or else the one column that names those areas.
    lag : int
        Use the value of so many quarters earlier.
    lags : list of int
        Further lags, in quarters. Each adds a column such as `unemploy_lag4`.
    max_gap : int
        The longest gap that is interpolated, in quarters.
    extend : int, optional
        The quarters for which the last value is held: by default 0, or 4 if the series is annual.
    fallback : DataFrame or MarketSeries, optional
        For house prices, the index of the loans that this one does not serve.
    variance : tuple of float, optional
        For house prices, this index's own (A, B, C), as in `build_panel`.
    fifteen_year : DataFrame or MarketSeries, optional
        For the rate, that of the loans whose term is at most `max_term_months`.
    max_term_months : int
        The longest term that takes the `fifteen_year` rate.
    frequency : {"daily", "weekly", "monthly", "quarterly", "annual"}, optional
        By default the dates tell.

    Examples
    --------
    >>> from hazards import build_panel, simulate
    >>> book = simulate(200, seed=1)
    >>> panel = build_panel(
    ...     book.loans,
    ...     rate=MarketSeries(book.rates, by="region", lags=[1]),
    ...     house_prices=MarketSeries(book.house_prices, by="metro", variance=(0, 0.0025, 0)),
    ... )
    >>> panel[["age", "market_rate", "market_rate_lag1"]].head(2).round(3)
       age  market_rate  market_rate_lag1
    0    1        0.171             0.166
    1    2        0.163             0.171
    """

    frame: pd.DataFrame | HousePriceIndex
    _: KW_ONLY
    by: str | None = None
    lag: int = 0
    lags: Sequence[int] = ()
    max_gap: int = 4
    extend: int | None = None
    fallback: SeriesLike | None = None
    variance: Variance | None = None
    fifteen_year: SeriesLike | None = None
    max_term_months: int = FIFTEEN_YEARS
    frequency: Frequency | None = None

    def __post_init__(self) -> None:
        if np.ndim(self.lags) != 1:
            raise InputError(f"lags is {self.lags!r}. Give a list of quarters, such as [1, 4].")
        try:
            checked = _Settings(**{key: getattr(self, key) for key in _Settings.model_fields})
        except ValidationError as error:
            raise InputError(explain(error, _Settings)) from None
        for key, value in checked:
            object.__setattr__(self, key, value)


def market_from_frames(
    loans: pd.DataFrame,
    *,
    rate: SeriesLike,
    house_prices: SeriesLike,
    variance: Variance | None = None,
    series: Mapping[str, SeriesLike] | None = None,
    lattice: TianLattice | None = None,
) -> Market:
    """The market that a study would make of `build_panel`'s frames, for `checked_loans`."""
    if not isinstance(lattice, TianLattice | None):
        raise InputError("lattice must be a hazards.TianLattice, or None to estimate one.")
    given = _settings(rate, "rate")
    rates, locked = _rates(given, loans, "rate")
    lattice = lattice or estimate_lattice(rates)[0]
    _warn(lattice_warnings(lattice, rates) if lattice else [])
    if given.fifteen_year is not None:
        name = "rate.fifteen_year"
        short, short_locked = _rates(_settings(given.fifteen_year, name, given), loans, name)
        locked = locked.with_alternative("fifteen_year", short_locked)
        rates = rates.with_alternative("fifteen_year", short, max_term_months=given.max_term_months)

    further = with_lags("market_rate", rates, given.lags)
    for name, frame in _named(series).items():
        given = _settings(frame, f"series.{name}")
        further[name] = _quarterly(given, loans, f"series.{name}")
        further |= with_lags(name, further[name], given.lags)
    index, dispersion = _house_prices(house_prices, variance, loans)
    return Market(
        rate=rates,
        house_prices=index,
        dispersion=dispersion,
        lattice=lattice,
        series=further,
        locked_rate=locked,
        of_study=False,
    )


def monthly_from_frames(
    loans: pd.DataFrame, rate: SeriesLike | None, series: Mapping[str, SeriesLike] | None
) -> dict[str, MonthlyCovariate]:
    """The covariates that a study's transitions would have of these frames."""
    frames = {name: (f"series.{name}", frame) for name, frame in _named(series).items()}
    if rate is not None:
        frames = {"market_rate": ("rate", rate), **frames}
    covariates: dict[str, MonthlyCovariate] = {}
    for name, (place, frame) in frames.items():
        given = _settings(frame, place)
        if given.fifteen_year is not None:
            _warn(
                ["market_rate is the main rate for every loan here. Give others among the series."]
            )
        observations, by = _observed(given, loans, place)
        timing = {key: getattr(given, key) for key in (*TIMING, "lags")}
        covariates |= level_covariates(name, observations.by_month(), by, **timing)
    return covariates


def _named(series: Mapping[str, SeriesLike] | None) -> Mapping[str, SeriesLike]:
    if not isinstance(series, Mapping | None):
        raise InputError('series must name its frames, as in {"unemploy": frame}.')
    return series or {}


def _settings(given: SeriesLike, name: str, parent: MarketSeries | None = None) -> MarketSeries:
    """The series with its settings, once each is known to apply to it."""
    if not isinstance(given, MarketSeries):
        timing = {key: getattr(parent, key) for key in TIMING if parent}
        return MarketSeries(given, **timing)
    role = "house_prices" if _role(name) == "house_prices" else name
    unsuited = [key for key, only in _ONLY_FOR.items() if only != role]
    unsuited = [key for key in unsuited if getattr(given, key) is not None]
    if len(given.lags) and (parent or role == "house_prices"):
        unsuited.append("lags")
    if unsuited:
        raise InputError(f"{name} cannot have {listing(unsuited)}. Remove that setting.")
    return given


def _house_prices(
    house_prices: SeriesLike, variance: Variance | None, loans: pd.DataFrame
) -> tuple[DatedSeries, dict[str, Dispersion]]:
    """The index with its fallbacks as further rows, and the dispersion of every row."""
    given = _settings(house_prices, "house_prices")
    if variance is not None:
        if given.variance is not None:
            raise InputError("house_prices has a variance of its own. Give only one.")
        given = replace(given, variance=variance)
    index = _quarterly(given, loans, "house_prices")
    dispersion = _dispersion(given, index, "house_prices")
    level = "fallback"
    while given.fallback is not None:
        name, above = f"house_prices.{level}", given
        given = _settings(given.fallback, name, above)
        if given.variance is None and not isinstance(given.frame, HousePriceIndex):
            given = replace(given, variance=above.variance)
        other = _quarterly(given, loans, name)
        index = index.with_alternative(level, other)
        dispersion |= {f"{level}:{area}": d for area, d in _dispersion(given, other, name).items()}
        level += ".fallback"
    return index, dispersion


def _dispersion(given: MarketSeries, index: DatedSeries, name: str) -> dict[str, Dispersion]:
    """A stated variance comes before that of a repeat-sales index."""
    if given.variance is None and isinstance(given.frame, HousePriceIndex):
        return dict(given.frame.dispersion)
    try:
        stated = Dispersion(**VarianceTerms.model_validate(given.variance).model_dump())
    except ValidationError:
        raise InputError(
            f"{name} needs the dispersion of single houses around it, as A, B and C in "
            "A + B*k + C*k^2 after k quarters, with A and B not negative. Give, for example, "
            "variance=(0, 0.0025, 0)."
        ) from None
    _warn(list(filter(None, [stated.warning()])))
    return dict.fromkeys(index.areas, stated)


def _rates(given: MarketSeries, loans: pd.DataFrame, name: str) -> tuple[DatedSeries, DatedSeries]:
    """A rate by quarter, and as borrowers locked it."""
    observations, by = _observed(given, loans, name)
    rate = _by_quarter(observations, by, given, loans, name)
    return rate, observations.locked(rate, given.lag)


def _quarterly(given: MarketSeries, loans: pd.DataFrame, name: str) -> DatedSeries:
    return _by_quarter(*_observed(given, loans, name), given, loans, name)


def _by_quarter(
    observations: Observations, by: str | None, given: MarketSeries, loans: pd.DataFrame, name: str
) -> DatedSeries:
    first = quarter_of(loans["origination_date"]).min() - given.lag - max(given.lags, default=0)
    last = quarter_of(loans["end_date"]).max() + 1 - given.lag
    _warn(observations.partial_quarters(name, needed=range(first, last + 1)))
    with naming(name):
        return observations.by_quarter(
            by, lag=given.lag, max_gap=given.max_gap, extend=given.extend
        )


def _observed(
    given: MarketSeries, loans: pd.DataFrame, name: str
) -> tuple[Observations, str | None]:
    """The checked values of a series, and the loans' column that holds its areas."""
    frame, by = given.frame, given.by
    if isinstance(frame, HousePriceIndex):
        _warn(frame.warnings)
        by = by or _column_of_areas(list(frame.dispersion), loans)
        columns = {"quarter": "date", "index": "value"} | ({"area": "area"} if by else {})
        frame = frame.index[list(columns)].rename(columns=columns)
    frame = check_frame(name, frame)
    with naming(name):
        areas = _area_column(frame)
        if by and not areas:
            raise InputError(f'by is "{by}", but the frame has no column of areas. Add one.')
        by = by or areas
        if by and by not in loans:
            raise InputError(
                f"its areas go by {by}, which is no column of the loans. Name the column of "
                f"areas as the loans do. {suggestion(by, map(str, loans))}"
            )
        return _observations(frame, areas, _role(name), given.frequency), by


def _column_of_areas(areas: list[str], loans: pd.DataFrame) -> str | None:
    """The loans' column for a repeat-sales index, whose own is always called `area`."""
    if areas == [""]:
        return None
    if "area" in loans:
        return "area"
    keys = set(map(area_key, areas))
    texts = loans.select_dtypes(["object", "category", "string"]).drop(
        columns="loan_id", errors="ignore"
    )
    holders = [name for name in texts if keys & set(map(area_key, texts[name].dropna().unique()))]
    if len(holders) != 1:
        raise InputError(
            f"Say which column of the loans holds the index's areas ({listing(areas, 3)}), as in "
            'house_prices=hazards.MarketSeries(index, by="metro").'
        )
    return str(holders[0])


def _area_column(frame: pd.DataFrame) -> str | None:
    others = [name for name in frame.columns if name not in ("date", "value", "std_error")]
    if "date" not in frame or "value" not in frame or len(others) > 1:
        raise InputError(
            f"the frame has {listing(frame.columns, 10)}. Give the columns date and value, and "
            "for areas one more, named as in the loans."
        )
    return others[0] if others else None


def _observations(
    frame: pd.DataFrame, areas: str | None, role: Role, frequency: Frequency | None
) -> Observations:
    def refuse(rows: BoolArray, column: str, cause: str, remedy: str) -> None:
        if rows.any():
            raise InputError(f"the {column} {frame[column][rows].iloc[0]} {cause}. {remedy}")

    dates = FrameDates.of(frame["date"], "date")
    values = pd.to_numeric(frame["value"], errors="coerce").to_numpy(float, na_value=np.nan)
    present = frame["value"].notna().to_numpy()
    if not present.any():
        raise InputError("the frame has no values.")
    names = frame[areas].to_numpy(dtype=object) if areas else np.full(len(frame), "")
    refuse(present & ~np.isfinite(values), "value", "is not a number", "Give NaN if it is missing.")
    refuse(present & pd.isna(names), "value", f"has no {areas}", "Name its area, or remove it.")
    span = usual_span(dates, present, refuse)
    in_percent = (values > HIGHEST_RATE) & (role == "rate")
    refuse(
        in_percent, "value", "looks like percent", "Give decimals, such as 0.065 for 6.5 percent."
    )
    check_levels(values, role, refuse)
    columns = {
        "area": pd.Categorical(names.astype(str)),
        "date": dates.start.astype("datetime64[ns]"),
        "value": values,
    }
    rows, frequency = distinct_periods(pd.DataFrame(columns), span, frequency)
    clashes = rows[rows.duplicated(["area", "date"])]
    if len(clashes):
        area, date = clashes.iloc[0][["area", "date"]]
        raise InputError(
            f"there are two values for {date:%Y-%m-%d}{f' in {area}' if area else ''}. Keep one "
            "for each area and period, and give areas a column of their own."
        )
    return Observations(rows.astype({"area": str}), frequency)


def _role(name: str) -> Role:
    roles: dict[str, Role] = {"rate": "rate", "house_prices": "house_prices"}
    return roles.get(name.partition(".")[0], "other")


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, DataWarning, stacklevel=4)
