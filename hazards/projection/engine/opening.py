"""The loans as they stand when a projection opens, whatever paths they then follow."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.definitions import COVARIATES, OPTIONAL_COVARIATES, RESERVED_COVARIATES
from hazards.covariates.evaluation import SUMS, LoanStarts, schedules_of, wanted_slots
from hazards.covariates.history import PAST_COLUMNS, SUM_COLUMNS
from hazards.covariates.registry import PRICES, RATE, SERIES
from hazards.data.groups import Grouping
from hazards.data.quarters import quarter_label
from hazards.errors import InputError
from hazards.formulas.variables import Variables, lag_along_paths
from hazards.options.lattice import TianLattice

AREA, OPENING, SEVERITY = "_area", "_balance", "_severity"
"""A loan's row of `Setting.deviations`, its balance at the start, and its loss per unit."""

WEIGHT = "_weight"
"""How many loans a loan stands for in a pool. Without the column, each counts once."""

SOURCE = {RATE: "_rate_source", PRICES: "_index_source"}
"""A loan's `DatedSeries.source_of` in each. Without the column, it has the main series."""

UNPAID = "_unpaid"
"""The part of a late loan's opening balance that it should have repaid by now, if any."""
STATE = "_state"
"""The number of a loan's state in its model's chain. Without it, the model gives the chances."""
CLOCK = {"age", "season", "quarter", "year"}
"""The columns that advance alike on every path."""


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What the covariates need beside loans and paths.

    `deviations` are houses' standard deviations about their index, by area and age. `lags` gives
    each lagged column's series and lag. `quarter` is the last before the projection. `optional`
    lists the `OPTIONAL_COVARIATES` that follow the paths, since they are not the user's own.
    `series` names the market's further series, and `variables` are the user's. If the model has
    forbearance as a term, it lasts for `forbearance_quarters`.
    """

    deviations: FloatArray
    quarter: int
    lattice: TianLattice | None = None
    groups: Mapping[str, Grouping] = field(default_factory=dict)
    lags: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    optional: Sequence[str] = OPTIONAL_COVARIATES
    series: Sequence[str] = ()
    variables: Mapping[str, str] = field(default_factory=dict)
    forbearance_quarters: int | None = None

    @cached_property
    def derived(self) -> Variables:
        return Variables(self.variables, self.groups)

    @property
    def moving(self) -> set[str]:
        """The columns that may change along a path."""
        return {*CLOCK, *RESERVED_COVARIATES, *self.optional, *self.series}

    def sources(self, columns: Iterable[str]) -> list[str]:
        """The columns, with each variable and group replaced by what it is made from."""
        columns = list(columns)
        sources = self.derived.sources(columns)
        for name in ("quarter", "year"):
            if name in self.derived.sources(columns, given=self.variables):
                raise InputError(
                    f"The model uses {name}, whose effect is unknown for future dates, so it "
                    "cannot be computed along a path. Project a model without it, or with a "
                    'variable such as "year >= 2009".'
                )
        if "latpoption" in sources and self.lattice is None:
            raise InputError("The model uses latpoption, and there is no lattice. Add [lattice].")
        return sources


class OpeningLoans:
    """Some loans, each given by its latest panel row, whose `columns` are wanted for `quarters`.

    The paths give these `series`, which with the `computed` covariates are the `moving` ones. Each
    has a place among the `slots` of the kernels' working array. The loans are numbered in the
    `order` in which kernels will read them, so that neighbours' values lie together in memory.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        columns: list[str],
        setting: Setting,
        series: Collection[str],
        quarters: int,
    ) -> None:
        self.rows, self.columns, self.setting, self.quarters = rows, columns, setting, quarters
        keys = [rows[name].to_numpy(dtype=float) for name in ("term_months", "age", RATE)]
        self.order = np.lexsort(keys)
        self.sources = setting.sources(columns)
        defined = {*RESERVED_COVARIATES, *setting.optional}
        self.series = [n for n in self.sources if n in {*series, *setting.lags} - {RATE}]
        self.computed = [n for n in self.sources if n in defined and n not in self.series]
        self.moving = [*self.computed, *self.series]
        self.slots = {name: COVARIATES[name].slot for name in self.computed}
        self.slots |= {name: len(COVARIATES) + k for k, name in enumerate(self.series)}
        self.wanted = wanted_slots(self.computed)

        self.age, self.rates = self.numbers("age").astype(np.int64), self.numbers(RATE)
        self.weights = self.numbers(WEIGHT) if WEIGHT in rows else np.ones(len(rows))
        payments_left = np.ceil(self.numbers("term_months") / 3).astype(np.int64) - self.age
        self.at_risk = np.clip(payments_left - 1, 0, quarters)
        self.schedules = schedules_of(self.numbers("note_rate"), payments_left, self.at_risk)
        sums = np.zeros((len(SUMS), len(rows)))
        for own, name, column in zip(sums, SUMS, SUM_COLUMNS, strict=True):
            if self.wanted[COVARIATES[name].slot]:
                own[:] = self.numbers(column)
        self.starts = LoanStarts(
            ages=self.age,
            columns=np.zeros_like(self.age),
            maturities=payments_left,
            ltv_scales=self.numbers("cltv") / self.schedules.values[self.schedules.places],
            areas=self.numbers(AREA).astype(np.int64),
            deviations=np.ascontiguousarray(setting.deviations),
            sums=sums,
            final_sums=np.empty_like(sums),
        )
        self._past_groups: dict[str, IntArray] = {}

    def __len__(self) -> int:
        return len(self.order)

    def __contains__(self, column: str) -> bool:
        return column in self.rows

    def numbers(self, column: str) -> FloatArray:
        return self.rows[column].to_numpy(dtype=float, na_value=np.nan)[self.order]

    def source_in(self, series: str) -> IntArray:
        if SOURCE[series] not in self:
            return np.zeros(len(self), dtype=np.int64)
        return self.numbers(SOURCE[series]).astype(np.int64)

    def alike(self, columns: list[str]) -> IntArray:
        """A number for each loan, from 0, which the loans with the same values share."""
        groups = np.zeros(len(self), dtype=np.int64)
        for name in columns:
            codes, values = pd.factorize(self.rows[name])
            groups = pd.factorize(groups * (len(values) + 1) + codes + 1)[0]  # missing is -1
        return groups[self.order]

    def by_row(self, by_loan: FloatArray) -> FloatArray:
        """Results whose last axis but one is by loan, in the order of the rows that were given."""
        places = np.empty_like(self.order)
        places[self.order] = np.arange(len(self))
        return by_loan.take(places, axis=-2)

    @cached_property
    def rate_groups(self) -> IntArray:
        """A number that is the same for the loans that have the same path of rates."""
        return self.alike([RATE, *([SOURCE[RATE]] if SOURCE[RATE] in self else [])])

    def past_groups(self, follows: str) -> IntArray:
        """A number that is the same for the loans whose rates, or prices, have been the same."""
        if follows not in self._past_groups:
            past = [name for one in SERIES if SERIES[one] == follows for name in PAST_COLUMNS[one]]
            varying = [name for name in past if np.ptp(self.rows[name].to_numpy()) != 0]
            self._past_groups[follows] = self.alike(varying)
        return self._past_groups[follows]

    def past_of(self, series: str, loans: IntArray) -> FloatArray:
        """These loans' last quarters of one of the `SERIES`, with shape (loans, quarters)."""
        columns = [self.rows[name].to_numpy()[self.order[loans]] for name in PAST_COLUMNS[series]]
        return np.array(columns, dtype=float).reshape(len(columns), len(loans)).T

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
        found: dict[str, object] = {**moving, "age": self.age[loans] + ahead}
        if "year" in self.sources:
            found["year"] = (self.setting.quarter + ahead) // 4
        if "quarter" in self.sources:
            labels = [quarter_label(self.setting.quarter + k) for k in range(self.quarters + 1)]
            found["quarter"] = pd.Categorical.from_codes(ahead, labels)
        if "season" in self.sources:
            seasons = (self.setting.quarter + ahead) % 4
            found["season"] = pd.Categorical.from_codes(seasons, ["Q1", "Q2", "Q3", "Q4"])
        places = self.order[loans]
        for name in set(self.sources) - found.keys():
            found[name] = self.rows[name].array.take(places)
        derived, lag = self.setting.derived, partial(lag_along_paths, self.rows, places, ahead)
        found |= derived.compute(found, self.columns, lag)
        found["age"] = np.clip(self.age[loans] + ahead, *fitted_ages)
        found |= derived.at_ages(found, found["age"])
        return pd.DataFrame(found, copy=False)


def counted_within(lengths: IntArray) -> IntArray:
    """Runs of these lengths, each counted from 1.

    >>> counted_within(np.array([2, 0, 3])).tolist()
    [1, 2, 1, 2, 3]
    """
    starts = np.cumsum(lengths) - lengths
    return np.arange(lengths.sum()) - np.repeat(starts, lengths) + 1
