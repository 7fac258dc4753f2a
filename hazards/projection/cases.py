"""A projection's cases, each with its paths, and warnings of values in the wrong units."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from itertools import product
from typing import Any, Self
from warnings import catch_warnings

import numpy as np
from numpy.typing import ArrayLike
from pydantic import ValidationError

from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import RATE
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, suggestion
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.projection.options import CALIBRATED, PUBLISHED, Options, SeverityTerms
from hazards.projection.severity import TERM_COLUMNS
from hazards.published import calibrated
from hazards.scenarios.options import PROCESS_KEYS, Process, Regional
from hazards.scenarios.paths import Paths, estimate_process
from hazards.scenarios.process import Regions, estimate_regions
from hazards.scenarios.stated import FASTEST_GROWTH, GROWTH
from hazards.settings import explain

FAR_OUTSIDE = "far outside the study's own values"
_FAR = 3  # times the highest value seen, or this far below the lowest
_TINY = 20  # times below the usual size; a decimal for a percentage is 100 times below


@dataclass(frozen=True)
class Extent:
    """The range of a covariate in the study, with the sum and count of its absolute values."""

    low: float
    high: float
    total: float
    count: int

    @classmethod
    def of(cls, values: ArrayLike) -> Self:
        numbers = np.asarray(values, dtype=float)
        known = numbers[np.isfinite(numbers)]
        low, high = known.min(initial=np.inf), known.max(initial=-np.inf)
        return cls(float(low), float(high), float(np.abs(known).sum()), known.size)

    @classmethod
    def combined(cls, parts: Iterable["Extent"]) -> Self:
        low, high, total, count = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(min(low), max(high), sum(total), sum(count))

    def warning(self, name: str, assumed: ArrayLike) -> str | None:
        """A warning if the assumed values lie far outside all that was seen.

        >>> Extent.of([4.0, 9.0]).warning("unemploy", [10.0, 14.0]) is None
        True
        >>> Extent.of([4.0, 9.0]).warning("unemploy", [0.1]).split(". ")[0]
        "unemploy is 0.1, far outside the study's own values, 4 to 9"
        """
        if self.count == 0:
            return None
        values = np.ravel(assumed)
        lowest, largest = values.min(), values[np.abs(values).argmax()]
        tiny = 0 < abs(largest) < self.total / self.count / _TINY
        if abs(largest) > _FAR * max(abs(self.low), abs(self.high)):
            shown = largest
        elif self.low > 0 and lowest < self.low / _FAR:
            shown = lowest
        elif tiny and not 0 < self.low <= largest:
            shown = largest
        else:
            return None
        return (
            f"{name} is {shown:.4g}, {FAR_OUTSIDE}, {self.low:.4g} to "
            f"{self.high:.4g}. It is used as written: check that it is in the same units."
        )


def combinations(cases: Mapping[str, Any]) -> list[dict[str, Any]]:
    lists = (values if isinstance(values, tuple) else (values,) for values in cases.values())
    return [dict(zip(cases, values, strict=True)) for values in product(*lists)]


class Scenarios:
    """The paths of each of a projection's scenarios, and what they assume.

    `filed` are the stated paths, if there are any. `book` holds each series' mean over the loans
    that are live in `quarter`: a stated path is read as the path of that mean.
    The calibrated 1996 model brings its own price process, and adds to every path's growth.
    """

    def __init__(
        self,
        spec: Options,
        market: Market,
        quarter: int,
        filed: Mapping[str, Paths],
        book: Mapping[str, float],
        is_calibrated: bool = False,
    ) -> None:
        self.is_calibrated = is_calibrated
        self.spec, self.market, self.filed, self.book = spec, market, filed, book
        self.quarter, self.when = quarter, quarter_label(quarter)
        self.rates = _mean_of_areas(market.rate, quarter)
        self.growth = _mean_of_areas(market.house_prices, quarter, growth=True)
        self.assumed: dict[str, str] = {}
        self.warnings: dict[str, str] = {}

    def build(self, seed: int) -> list[tuple[dict[str, Any], Paths]]:
        """Each scenario's stated values and its paths. What is not stated goes into `assumed`."""
        spec, found = self.spec, []
        keys = {RATE, *PROCESS_KEYS, *self.market.series}
        for case in combinations({key: v for key, v in spec.cases.items() if key in keys}):
            if text := [key for key, value in case.items() if isinstance(value, str)]:
                raise InputError(f"cases.{text[0]} is text. Give a number, without quotes.")
            rate = self._opening_rate(case)
            for name, paths in (self.filed or {"": self._drawn(case, rate, seed)}).items():
                found.append(({"scenario": name, **case}, self._completed(paths, case, rate)))
        if regions := self._regions(seed):
            found = [(case, replace(paths, regions=regions)) for case, paths in found]
        if self.is_calibrated:
            found = [(case, calibrated.with_extra_growth(paths)) for case, paths in found]
        self._describe_starts([paths for _, paths in found])
        return found

    def _opening_rate(self, case: Mapping[str, Any]) -> float:
        rate = float(case.get(RATE, self.rates[-1]))
        if np.isnan(rate):
            raise InputError(
                f"market.rate has no value in {self.when}, where the projection starts. Raise its "
                f"max_gap or extend, or, for new loans, state cases.{RATE}."
            )
        if not 0 < rate < 1:
            raise InputError(f"{RATE} starts at {rate:g}. State cases.{RATE} as a decimal: 0.065.")
        if RATE not in case:
            self.assumed[RATE] = f"starts at {rate:.4g}, the areas' mean in {self.when}"
        return rate

    def _drawn(self, case: Mapping[str, Any], rate: float, seed: int) -> Paths:
        stated = self.spec.process.model_dump(exclude_none=True, exclude={"regional"})
        stated |= {key: value for key, value in case.items() if key in PROCESS_KEYS}
        try:
            Process(**stated)
        except ValidationError as error:
            raise InputError(f"cases.{explain(error, Process)}") from error
        brought = calibrated.PROCESS if self.is_calibrated else {}
        process, bound = estimate_process(self.rates, self.growth, brought | stated)
        sources = dict.fromkeys(brought, "the calibrated model's") | dict.fromkeys(stated, "stated")
        for key, value in asdict(process).items():
            if not np.isfinite(value):
                raise InputError(f"{key} cannot be estimated from the series. State it in process.")
            if key not in case:
                self.assumed[key] = f"{value:.4g}, {sources.get(key, 'estimated')}"
        for key, which in bound.items():
            self._note_bound(key, getattr(process, key), which)
        latest = None
        if GROWTH not in stated and np.isfinite(self.growth[-1]):
            latest = 4 * self.growth[-1]
            self.assumed["log price growth"] = f"starts at {latest:.4g} a year, its latest value"
        return process.draw(self.spec.horizon, self.spec.paths, seed, rate, latest)

    def _regions(self, seed: int) -> Regions | None:
        asked = self.spec.process.regional
        if asked is False:
            return None
        stated = Regional() if asked is True else asked
        index = self.market.house_prices
        regions, bound = estimate_regions(
            index, self.quarter, seed, stated.reversion, stated.volatility
        )
        for key, value in stated:
            source = "estimated" if value is None else "stated"
            self.assumed[f"regional.{key}"] = f"{getattr(regions, key):.4g}, {source}"
        if stated.volatility is None:
            own = regions.volatilities[: index.own_rows]
            self.assumed["regional.volatility"] += f"; by area, {own.min():.3g} to {own.max():.3g}"
        if bound:
            self._note_bound("regional.reversion", regions.reversion, bound)
        self.assumed["regional growth"] = (
            f"each area's deviation starts at its mean over the year to {self.when}"
        )
        return regions

    def _note_bound(self, key: str, value: float, which: str) -> None:
        self.assumed[key] += f", at {which}"
        self.warnings[key] = (
            f"The estimate of {key} is held at {value:.4g}, {which}: the history to {self.when} "
            f"points beyond it. State {key} in process."
        )

    def _completed(self, paths: Paths, case: Mapping[str, Any], rate: float) -> Paths:
        """The paths with the case's constant series, and each series' start."""
        levels = {key: value for key, value in case.items() if key in self.market.series}
        if twice := levels.keys() & paths.series.keys():
            raise InputError(f"{min(twice)} is in both cases and the scenarios. Remove one.")
        series = {key: np.full(paths.growth.shape, value) for key, value in levels.items()}
        series |= paths.series
        start = {name: self.book[name] for name in series if name in self.book}
        if self.spec.loans == "new":
            start |= {RATE: rate, **levels}
        elif not self._rate_is_stated:
            start[RATE] = rate  # where the drawn paths begin, so that no loan's rate jumps
        if self.filed:  # a path that brings its own start is the nation's: only its change counts
            for name in paths.start.keys() & start.keys():
                series[name] = series[name] + (start[name] - paths.start[name])
            if series[RATE].min() <= 0:
                raise InputError(
                    f"A scenario's fall in rates takes {RATE} from {start[RATE]:.4g} to "
                    f"{series[RATE].min():.4g}. Start from a rate nearer to the nation's."
                )
        return replace(paths, series=series, start=start)

    @property
    def _rate_is_stated(self) -> bool:
        return bool(self.filed) or RATE in self.spec.cases

    def _describe_starts(self, scenarios: list[Paths]) -> None:
        for name, start in scenarios[0].start.items():
            basis = f"{start:.4g}, the live loans' mean in {self.when}"
            if self.spec.loans == "new":
                if name != RATE and name not in self.spec.cases:
                    self.assumed[name] = f"follows the scenario; its lags start from {basis}"
            elif name != RATE or self._rate_is_stated:
                firsts = np.array([paths.series[name][0].mean() for paths in scenarios])
                jumps = np.where(np.isclose(firsts, start, atol=0), 0, firsts - start)
                ends = dict.fromkeys(f"{jump:+.4g}" for jump in (min(jumps), max(jumps)))
                self.assumed[f"{name} path"] = (
                    f"moves every loan's value by its change from {basis}: "
                    f"by {' to '.join(ends)} in the first quarter"
                )
                self.assumed.pop(name, None)


def check_cases(spec: Options, series: Collection[str], covariates: Collection[str]) -> None:
    """Refuse a key of `cases` that is not the market's or, for new loans, a covariate."""
    known = [RATE, *PROCESS_KEYS, *series]
    if spec.loans == "new":
        known += covariates
        if isinstance(spec.severity, SeverityTerms):
            known += TERM_COLUMNS.values()
    for key in spec.cases:
        if key in known:
            continue
        if spec.loans == "new":
            raise InputError(f"cases.{key} is no covariate. {suggestion(key, known)}")
        raise InputError(
            f"cases.{key}: active loans keep their own values, and cases vary only the "
            f"market. {suggestion(key, known)}"
        )


def unit_warnings(spec: Options, filed: Mapping[str, Paths], market: Market) -> Iterator[str]:
    """A warning for each series whose cases or scenarios seem to be in other units than its own."""
    for name, series in {RATE: market.rate, **market.series}.items():
        history = Extent.of(series.values)
        stated = np.ravel(spec.cases.get(name, ()))
        numbers = stated.size and stated.dtype.kind == "f"
        if numbers and (warning := history.warning(f"cases.{name}", stated)):
            yield warning
        warnings = (
            history.warning(f"{name} in {_place(spec, scenario)}", paths.series[name])
            for scenario, paths in filed.items()
            if name in paths.series
        )
        if warning := next(filter(None, warnings), None):
            yield warning
    for scenario, paths in filed.items():
        if paths.start:  # dated scenarios have checked their own growth
            continue
        if (fastest := np.abs(np.expm1(4 * paths.growth)).max()) >= FASTEST_GROWTH:
            yield (
                f"{GROWTH} in {_place(spec, scenario)} moves prices by {fastest:.0%} a year. It is "
                "an annual decimal: write 0.005 for half a percent."
            )
            break
    unemployment = market.series.get("unemploy")
    if (
        spec.model in (PUBLISHED, CALIBRATED)
        and unemployment
        and np.nanmax(unemployment.values) < 1
    ):
        yield "The published model takes unemploy in percent, and the study's is always below 1."


def _place(spec: Options, scenario: str) -> str:
    return spec.scenarios_name + (f" (scenario {scenario})" if scenario else "")


def _mean_of_areas(series: DatedSeries, last: int, growth: bool = False) -> FloatArray:
    """A century of the series, or of its log change, up to the quarter `last`."""
    values = series.window(last - 400, last)[: series.own_rows]
    with catch_warnings(action="ignore", category=RuntimeWarning):  # empty quarters
        return np.nanmean(np.diff(np.log(values)) if growth else values[:, 1:], axis=0)
