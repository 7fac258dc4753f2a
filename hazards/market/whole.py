"""Everything outside the loan table that the covariates depend on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.data.quarters import quarter_label
from hazards.errors import InputError
from hazards.house_prices.dispersion import Dispersion
from hazards.market.series import DatedSeries
from hazards.options.lattice import TianLattice

MEDIAN_INCOME = "median_income"
"""The series, or loan column, against which a borrower's `income` is measured."""


@dataclass(frozen=True, kw_only=True)
class Market:
    """Mortgage rates, house prices with their dispersion by area, and any further series.

    `locked_rate` has the rows of `rate`, and its means over quarters moved back by a rate lock.
    `of_study` says whether messages name a study's keys, or the library's arguments.
    """

    rate: DatedSeries
    house_prices: DatedSeries
    dispersion: Mapping[str, Dispersion]
    lattice: TianLattice | None = None
    series: Mapping[str, DatedSeries] = field(default_factory=dict)
    locked_rate: DatedSeries | None = None
    of_study: bool = True

    def name(self, key: str) -> str:
        """What the user calls a study's key: `market.rate` is the library's `rate`."""
        return key if self.of_study else key.partition(".")[2]

    def setting(self, key: str, setting: str) -> str:
        """What the user calls a setting of the series with this key."""
        return f"{key}.{setting}" if self.of_study else f"MarketSeries({setting}=...)"

    def named_series(self) -> dict[str, DatedSeries]:
        """Every series under its key in a study file."""
        further = {f"market.series.{name}": series for name, series in self.series.items()}
        return {"market.rate": self.rate, "market.house_prices": self.house_prices, **further}

    def followed_to(self, end: int) -> Self:
        """The market for loan data that end in the quarter `end`."""
        return replace(
            self,
            rate=self.rate.followed_to(end),
            house_prices=self.house_prices.followed_to(end),
            series={name: series.followed_to(end) for name, series in self.series.items()},
        )

    def variances(self, most_age: int) -> FloatArray:
        """The variance of a house's log price around its index, by area and age."""
        ages = np.arange(most_age + 1)
        return np.array([self.dispersion[area].variance(ages) for area in self.house_prices.areas])

    def check_covers(self, first_origination: int, first_quarter: int, last_quarter: int) -> None:
        """Refuse a series that starts after the loans or ends before them.

        Leaving out the loans that outlive a series would select them by their outcome, and so
        would moving them to another. A series may start late if another serves the early loans.
        """
        for key, series in self.named_series().items():
            start = first_origination if series is self.house_prices else first_quarter
            keys = [key, *(f"{key}.{other.name}" for other in series.alternatives)]
            fallbacks = sum(other.max_term_months is None for other in series.alternatives)
            for number, (first, last) in enumerate(series.spans()):
                needed = start if number == fallbacks else max(start, min(first, last_quarter))
                if last < last_quarter or (number == fallbacks and first > start):
                    raise self._not_covered(keys[number], (first, last), (needed, last_quarter))

    def _not_covered(self, key: str, has: tuple[int, int], needed: tuple[int, int]) -> InputError:
        first, last = map(quarter_label, has)
        vintage = -(-has[0] // 4)
        if has[0] <= needed[0]:
            remedy = (
                f'stop following the loans with {self.name("loans.censor_at")} = "{last}", or '
                f"hold its last value with {self.setting(key, 'extend')}"
            )
        elif self.of_study:
            remedy = f'keep later loans with loans.where = "vintage >= {vintage}"'
        else:
            remedy = f"keep only the loans made from {vintage} on"
        return InputError(
            f"{self.name(key)} does not cover the loans: it runs from {first} to {last}, and they "
            f"need {' to '.join(map(quarter_label, needed))}.\nUse a longer series, or {remedy}."
        )


def with_lags(name: str, series: DatedSeries, lags: Iterable[int]) -> dict[str, DatedSeries]:
    """The series' lags, in quarters, by the names of their columns."""
    return {f"{name}_lag{lag}": series.lagged(lag) for lag in lags}


def estimate_lattice(rate: DatedSeries) -> tuple[TianLattice | None, str]:
    """The lattice of the rates that were observed, or else None and the reason."""
    try:
        return TianLattice.estimate(np.where(rate.filled, np.nan, rate.values)), ""
    except InputError as error:
        return None, str(error)


def lattice_warnings(lattice: TianLattice, rate: DatedSeries) -> list[str]:
    """A warning if the lattice does not reach all the rates."""
    lower, upper = lattice.bounds
    if lower <= np.nanmin(rate.values) and np.nanmax(rate.values) <= upper:
        return []
    return [
        f"Some mortgage rates lie outside the lattice's bounds, {lower:.4g} to {upper:.4g}, "
        "where latpoption is unreliable. Check the lattice's parameters."
    ]
