"""The loans as they stand when a projection opens, whatever paths they then follow."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.history import price_growths
from hazards.covariates.panel import COMPUTED_COVARIATES, LOOK_BACK_COVARIATES, OPTION_COVARIATES
from hazards.data.groups import Grouping
from hazards.data.partitions import unique
from hazards.errors import InputError
from hazards.options.lattice import TianLattice
from hazards.projection.engine.batches import schedules_of
from hazards.projection.engine.covariate_kernels import LoanStates
from hazards.projection.past import PASSED_UP, PAST_PRICES, PAST_RATES
from hazards.scenarios.paths import PRICES, RATE

AREA, OPENING, SEVERITY = "_area", "_balance", "_severity"
"""A loan's row of `Setting.deviations`, its balance at the start, and its loss per unit."""

WEIGHT = "_weight"
"""How many loans a loan stands for in a pool. Without the column, each counts once."""

SOURCE = {RATE: "_rate_source", PRICES: "_index_source"}
"""A loan's `DatedSeries.source_of` in each. Without the column, it has the main series."""

STATE = ("age", "note_rate", "term_months", "ltv", "cltv", "poption", "burnout", RATE)
"""The columns of a loan's latest panel row from which its projection starts."""


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What the covariates need beside loans and paths.

    `deviations` are houses' standard deviations about their index, by area and age. `lags` gives
    each lagged column's series and lag. `quarter` is the last before the projection. `look_back`
    lists the `LOOK_BACK_COVARIATES` that follow the paths, since they are not the user's own.
    `series` names the market's further series.
    """

    deviations: FloatArray
    quarter: int
    lattice: TianLattice | None = None
    groups: Mapping[str, Grouping] = field(default_factory=dict)
    lags: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    look_back: Sequence[str] = LOOK_BACK_COVARIATES
    series: Sequence[str] = ()

    @property
    def moving(self) -> set[str]:
        """The columns that may change along a path."""
        return {"age", "season", *OPTION_COVARIATES, *self.look_back, *self.series}

    def sources(self, columns: Iterable[str]) -> list[str]:
        """The columns, with each group replaced by what it is cut from."""
        sources = unique([self.groups[c].of if c in self.groups else c for c in columns])
        for name in ("quarter", "year"):
            if name in sources:
                raise InputError(
                    f"The model uses {name}, whose effect is unknown for future dates, so it "
                    "cannot be computed along a path. Project a model without it."
                )
        if "latpoption" in sources and self.lattice is None:
            raise InputError("The model uses latpoption, and there is no lattice. Add [lattice].")
        return sources


class OpeningLoans:
    """Some loans, each given by its latest panel row, whose `columns` are wanted for `quarters`.

    The paths give these `series`, which with the `computed` covariates are the `moving` ones. Each
    has a place among the `slots`. A loan has `left` payments to make, and is at risk in `live` of
    the quarters. The covariates that look back need the columns of `hazards.projection.past`.

    The loans are numbered in the `order` in which kernels will read them, so that neighbours'
    values lie together in memory.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        columns: list[str],
        setting: Setting,
        series: Collection[str],
        quarters: int,
    ) -> None:
        self._rows, self.columns, self.setting, self.quarters = rows, columns, setting, quarters
        keys = [rows[name].to_numpy(dtype=float) for name in ("term_months", "age", RATE)]
        self.order = np.lexsort(keys)
        self.sources = setting.sources(columns)
        self.slots = unique([*COMPUTED_COVARIATES, *series, *setting.lags])
        all_series = {RATE, *series, *setting.lags}
        follow = {*OPTION_COVARIATES, *setting.look_back, *all_series}
        self.moving = [name for name in self.sources if name in follow]
        self.series = [name for name in self.moving if name in all_series]
        self.computed = {*self.moving} - all_series
        self.age = self.numbers("age").astype(np.int64)
        self.left = np.ceil(self.numbers("term_months") / 3).astype(np.int64) - self.age
        self.live = np.clip(self.left - 1, 0, quarters)
        self.schedules = schedules_of(self.numbers("note_rate"), self.left, self.live)
        self.areas = self.numbers(AREA).astype(np.int64)
        self.weights = self.numbers(WEIGHT) if WEIGHT in rows else np.ones(len(rows))

    def __len__(self) -> int:
        return len(self.order)

    def __contains__(self, column: str) -> bool:
        return column in self._rows

    def numbers(self, column: str) -> FloatArray:
        return self._rows[column].to_numpy(dtype=float, na_value=np.nan)[self.order]

    def value(self, column: str, loan: int) -> float:
        return float(self._rows[column].iat[self.order[loan]])

    def source_in(self, series: str) -> IntArray:
        if SOURCE[series] not in self:
            return np.zeros(len(self), dtype=np.int64)
        return self.numbers(SOURCE[series]).astype(np.int64)

    def alike(self, columns: list[str]) -> IntArray:
        """A number for each loan, from 0, which the loans with the same values share."""
        groups = self._rows.groupby(columns, dropna=False, observed=True)
        return groups.ngroup().to_numpy(dtype=np.int64)[self.order]

    def by_row(self, by_loan: FloatArray) -> FloatArray:
        """Results whose last axis but one is by loan, in the order of the rows that were given."""
        return by_loan.take(np.argsort(self.order), axis=-2)

    @cached_property
    def rate_groups(self) -> IntArray:
        """A number that is the same for the loans whose market rates have been the same."""
        past = PAST_RATES if "new_low" in self.computed else []
        keys = [*past, SOURCE[RATE]] if SOURCE[RATE] in self else past
        varying = [name for name in keys if np.ptp(self.numbers(name)) != 0]
        return self.alike([RATE, *varying])

    @cached_property
    def states(self) -> LoanStates:
        last_chance = np.where(self.age > 0, np.maximum(self.numbers("poption"), 0), 0)
        has_burnout = "incentive_burnout" in self.computed
        return LoanStates(
            wanted=np.array([name in self.computed for name in COMPUTED_COVARIATES]),
            ages=self.age,
            left=self.left,
            areas=self.areas,
            cltvs=self.numbers("cltv"),
            passed_up=self.numbers("burnout") + last_chance,
            incentives=1 + self.numbers(PASSED_UP) if has_burnout else np.empty(0),
            early_growth=self._early_growth(),
            deviations=np.ascontiguousarray(self.setting.deviations),
        )

    def _early_growth(self) -> FloatArray:
        """By loan and quarter, the first year's `price_growth` as a line in the path's growth."""
        if "price_growth" not in self.computed:
            return np.empty((0, 0, 0))
        past = np.array([self.numbers(name) for name in PAST_PRICES])
        ones = np.ones((min(len(past), self.quarters), len(self)))
        at_zero, at_one = (price_growths(np.vstack([past, level * ones]).T) for level in (0, 1))
        return np.ascontiguousarray(np.dstack([at_zero, at_one - at_zero]))

    def frame(
        self,
        loans: IntArray,
        ahead: IntArray,
        moving: Mapping[str, FloatArray],
        fitted_ages: tuple[int, int],
    ) -> pd.DataFrame:
        """Rows for these loans, so many quarters ahead, with these values of `self.moving`.

        `age` stays between the youngest and the oldest fitted, as it does in the baseline.
        """
        found: dict[str, object] = {**moving, "age": np.clip(self.age[loans] + ahead, *fitted_ages)}
        if "season" in self.sources:
            seasons = (self.setting.quarter + ahead) % 4
            found["season"] = pd.Categorical.from_codes(seasons, ["Q1", "Q2", "Q3", "Q4"])
        places = self.order[loans]
        for name in set(self.sources) - found.keys():
            found[name] = self._rows[name].array.take(places)
        for name in set(self.columns) & self.setting.groups.keys():
            grouping = self.setting.groups[name]
            found[name] = grouping.cut(np.asarray(found[grouping.of]))
        return pd.DataFrame(found, copy=False)


def counted_within(lengths: IntArray) -> IntArray:
    """Runs of these lengths, each counted from 1.

    >>> counted_within(np.array([2, 0, 3])).tolist()
    [1, 2, 1, 2, 3]
    """
    starts = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) - np.repeat(starts, lengths) + 1
