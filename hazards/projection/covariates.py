"""The panel's covariates for loans that go on along paths."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import InputError
from hazards.market.history import new_lows, price_growths
from hazards.options.annuities import annuity
from hazards.options.lattice import TianLattice
from hazards.panel.covariates import COMPUTED_COVARIATES, LOOK_BACK_COVARIATES, OPTION_COVARIATES
from hazards.panel.groups import Grouping
from hazards.panel.partitions import unique
from hazards.projection.kernels import (
    fill_early_growth,
    fill_incentives,
    fill_path_covariates,
    payment_values,
)
from hazards.projection.past import PASSED_UP, PAST_PRICES, PAST_RATES
from hazards.projection.paths import RATE, Paths

AREA, OPENING, SEVERITY = "_area", "_balance", "_severity"
"""A loan's row of `Setting.deviations`, its balance at the start, and its loss per unit."""

WEIGHT = "_weight"
"""How many loans a loan stands for in a pool. Without the column, each counts once."""

STATE = ("age", "note_rate", "term_months", "ltv", "cltv", "poption", "burnout", RATE)
"""The columns of a loan's latest panel row from which its projection starts."""

_INCENTIVES = {"incentive", "incentive_burnout"}


@dataclass(frozen=True, kw_only=True)
class Setting:
    """What the covariates need beside loans and paths.

    `deviations` are houses' standard deviations about their index, by area and age. `lags` gives
    each lagged column's series and lag. `quarter` is the last before the projection. `look_back`
    lists the `LOOK_BACK_COVARIATES` that follow the paths, since they are not the user's own.
    """

    deviations: FloatArray
    quarter: int
    lattice: TianLattice | None = None
    groups: Mapping[str, Grouping] = field(default_factory=dict)
    lags: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    look_back: Sequence[str] = LOOK_BACK_COVARIATES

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


class PathCovariates:
    """The `columns` of some loans, each given by its latest panel row. Not for sharing by threads.

    A series without a path stays at each loan's value. A lag reaches back into the loan's columns
    `NAME_lag1`, `NAME_lag2` and so on; without them, the past is like the present. The covariates
    that look back need the columns of `hazards.projection.past`.
    """

    def __init__(
        self, loans: pd.DataFrame, columns: list[str], setting: Setting, paths: Paths
    ) -> None:
        self.loans, self.columns, self.setting, self.paths = loans, columns, setting, paths
        self.sources = setting.sources(columns)
        self.slots = unique([*COMPUTED_COVARIATES, *paths.series, *setting.lags])
        series = {RATE, *paths.series, *setting.lags}
        follow = {*OPTION_COVARIATES, *setting.look_back, *series}
        self.moving = [name for name in self.sources if name in follow]
        self.quarters, self.width = paths.growth.shape
        self._state = {name: loans[name].to_numpy(dtype=float) for name in STATE}
        self.age = self._state["age"].astype(np.int64)
        self.left = np.ceil(self._state["term_months"] / 3).astype(np.int64) - self.age
        self.live = np.clip(self.left - 1, 0, self.quarters)
        self._areas = loans[AREA].to_numpy()
        self._wanted = np.isin(OPTION_COVARIATES, self.moving)
        self._plain = [name for name in self.moving if name in series]
        self._look_back = {*self.moving} & {*setting.look_back}
        self._past_rates = np.empty((len(loans), 0))
        if self._look_back:
            self._passed_up = loans[PASSED_UP].to_numpy(dtype=float)
            self._past_rates = loans[PAST_RATES].to_numpy(dtype=float)
        self._lows_of = b""
        self._growth = np.ascontiguousarray(np.cumsum(paths.growth, axis=0))
        self._out = np.zeros((len(self.slots), self.quarters, self.width))
        self._rate = np.nan
        if "price_growth" in self._look_back:
            self._prepare_price_growth()

    def order(self) -> IntArray:
        """The loans in an order in which neighbours read the same parts of the same tables."""
        return np.lexsort((self.left, *self._past_rates.T, self._state[RATE]))

    def payments(self, loan: int) -> FloatArray:
        return payment_values(self._state["note_rate"][loan], self.left[loan])

    def along_paths(self, loan: int) -> FloatArray:
        """A loan's covariates by slot, quarter and path, until the next call overwrites them."""
        state, first = self._state, self.age[loan] + 1
        if state[RATE][loan] != self._rate:
            self._follow_rate(loan)
        passed_up = max(state["poption"][loan], 0.0) if self.age[loan] else 0.0
        payments = self.payments(loan)
        fill_path_covariates(
            payments,
            state["cltv"][loan],
            state["burnout"][loan] + passed_up,
            self.setting.deviations[self._areas[loan], first : first + self.live[loan]],
            self._tables,
            self._wanted,
            self._out,
        )
        if self._look_back:
            self._fill_look_back(loan, payments)
        for name in self._plain:
            series, lag = self.setting.lags.get(name, (name, 0))
            out = self._out[self.slots.index(name)]
            out[lag:] = self._series(series, loan)[: max(self.quarters - lag, 0)]
            for q in range(min(lag, self.quarters)):
                past = f"{series}_lag{lag - q - 1}"
                out[q] = self.loans[past if past in self.loans else series].iat[loan]
        return self._out

    def frame(
        self, loans: IntArray, ahead: IntArray, moving: Mapping[str, FloatArray]
    ) -> pd.DataFrame:
        """Rows for these loans, so many quarters ahead, with these values of `self.moving`."""
        found: dict[str, object] = {**moving, "age": self.age[loans] + ahead}
        if "season" in self.sources:
            seasons = (self.setting.quarter + ahead) % 4
            found["season"] = pd.Categorical.from_codes(seasons, ["Q1", "Q2", "Q3", "Q4"])
        for name in set(self.sources) - found.keys():
            found[name] = self.loans[name].array.take(loans)
        for name in set(self.columns) & self.setting.groups.keys():
            grouping = self.setting.groups[name]
            found[name] = grouping.cut(np.asarray(found[grouping.of]))
        return pd.DataFrame(found, copy=False)

    def _series(self, name: str, loan: int) -> FloatArray:
        now = float(self.loans[name].iat[loan])
        if name not in self.paths.series:
            return np.full((self.quarters, 1), now)
        gap = now - self.paths.start[name] if name in self.paths.start else 0.0
        values = self.paths.series[name] + gap
        return np.maximum(values, 0) if name == RATE else values

    def _follow_rate(self, loan: int) -> None:
        """Make the tables that serve all loans which start at this one's market rate."""
        self._rate, rates = self._state[RATE][loan], self._series(RATE, loan)
        before = np.vstack([np.full(self.width, self._rate), rates[:-1]])
        self._locked, self._lows_of = (before + rates) / 2, b""
        longest = -(-int(self.left.max()) // 40) * 40  # so that partitions ask for the same table

        def table(used: object, lattice: TianLattice | None, grid: FloatArray) -> FloatArray:
            if not used:
                return np.empty((0, 0, 0))
            return _inverse_annuities(lattice, grid.tobytes(), self.width, longest)

        self._tables = (
            table({"poption", "burnout"} & {*self.moving}, None, rates),
            table("latpoption" in self.moving, self.setting.lattice, rates),
            self._growth,
            np.exp(-self._growth),
        )
        self._at_locked = table(_INCENTIVES & self._look_back, None, self._locked)

    def _fill_look_back(self, loan: int, payments: FloatArray) -> None:
        if self._at_locked.size:
            passed_up, live = self._passed_up[loan], self.live[loan]
            fill_incentives(payments, passed_up, self._at_locked, live, self._out)
        if "new_low" in self._look_back and self._past_rates[loan].tobytes() != self._lows_of:
            self._lows_of = self._past_rates[loan].tobytes()
            locked = _after(self._past_rates[loan], self._locked)
            self._out[self.slots.index("new_low")] = new_lows(locked).T
        if "price_growth" in self._look_back:
            fill_early_growth(self._early_growth[loan], self._growth, self._out)

    def _prepare_price_growth(self) -> None:
        """Only the first year's differs between loans, and it is linear in the path's growth."""
        past = self.loans[PAST_PRICES].to_numpy(dtype=float)
        shared = price_growths(_after(np.zeros(len(PAST_PRICES)), self._growth))
        self._out[self.slots.index("price_growth")] = shared.T
        ones = np.ones((len(past), min(len(PAST_PRICES), self.quarters)))
        at_zero, at_one = (price_growths(np.hstack([past, level * ones])) for level in (0, 1))
        self._early_growth = np.ascontiguousarray(np.dstack([at_zero, at_one - at_zero]))


def _after(past: FloatArray, ahead: FloatArray) -> FloatArray:
    """One `past` and then the values `ahead`, by path and quarter."""
    return np.vstack([past[:, None].repeat(ahead.shape[1], axis=1), ahead]).T


@lru_cache(maxsize=10)
def _inverse_annuities(
    lattice: TianLattice | None, rates: bytes, paths: int, longest: int
) -> FloatArray:
    """One over the market value of payments of 1, by quarter, payments left and path."""
    grid = np.frombuffer(rates).reshape(-1, paths)
    table = np.zeros((len(grid), longest + 1, paths))
    for values, row in zip(table, grid, strict=True):
        if lattice is None:
            values[1:] = 1 / annuity(row, np.arange(1, longest + 1)[:, None])
        else:
            values[1:] = 1 / lattice.annuities(row, longest).T[1:]
    return table
