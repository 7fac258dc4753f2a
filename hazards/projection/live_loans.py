"""The loans that are live when the data end: their opening rows, and their remaining lives."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.history import BALANCE_RATIO, up_to_now
from hazards.covariates.payment_states import STATE
from hazards.covariates.registry import PRICES, RATE
from hazards.data.ages import LIFE_COLUMNS, RiskWindows
from hazards.data.partitions import unique
from hazards.data.rows import loan_starts, weights_of
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.options.annuities import annuity
from hazards.panel.building import expand
from hazards.panel.tape import BALANCE, OWED
from hazards.projection.book import Book
from hazards.projection.engine import opening
from hazards.projection.engine.opening import AREA, OPENING, SOURCE, WEIGHT, Setting
from hazards.projection.options import LIFETIME, MOST_QUARTERS, Options
from hazards.projection.scope import why_frozen
from hazards.results import prediction

_OPENING_COLUMNS = ("age", "note_rate", "term_months", "ltv", "cltv", "poption", RATE)
ENDED_EARLIER = "was censored before the last quarter"
Spec = TypeVar("Spec", bound=Options)


def live_loans(loans: pd.DataFrame, quarter: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The loans that are live at the end of `quarter`, and those that were censored before it."""
    windows = RiskWindows.of(loans)
    live = are_live(windows, quarter)
    return _chosen(loans, live), _chosen(loans, are_running(windows) & ~live)


def _chosen(loans: pd.DataFrame, chosen: BoolArray) -> pd.DataFrame:
    """All of them, or none, are had without taking each column's values."""
    if chosen.all():
        return loans
    return loans[chosen] if chosen.any() else loans.iloc[:0]


def are_live(windows: RiskWindows, quarter: int) -> BoolArray:
    return are_running(windows) & (windows.end_quarter == quarter)


def are_running(windows: RiskWindows) -> BoolArray:
    matured = windows.end_quarter >= windows.origination + windows.term
    return (windows.event == 0) & ~matured


def scheduled_balances(loans: pd.DataFrame) -> FloatArray:
    """What each loan owed by its schedule when it was last seen. It is NaN without an amount.

    A tape's own balances stand in its place.
    """
    if has_balances(loans):
        return loans[OWED].to_numpy()
    if "amount" not in loans:
        return np.full(len(loans), np.nan)
    amounts = loans["amount"].to_numpy(dtype=float, na_value=np.nan)
    return _unpaid_shares(loans, RiskWindows.of(loans)) * amounts


def has_balances(loans: pd.DataFrame) -> bool:
    """Whether these are loans of a tape that states their balances."""
    return OWED in loans and BALANCE in loans


def at_balances(loans: pd.DataFrame) -> pd.DataFrame:
    """The loans with the `BALANCE_RATIO` of a tape. One without an amount keeps its schedule's."""
    if not has_balances(loans) or "amount" not in loans:
        return loans
    scheduled = _unpaid_shares(loans, RiskWindows.of(loans)) * loans["amount"]
    loans = loans.copy(deep=False)
    loans[BALANCE_RATIO] = (loans[OWED] / scheduled).fillna(1.0)
    return loans


def _unpaid_shares(loans: pd.DataFrame, windows: RiskWindows) -> FloatArray:
    rate, left = loans["note_rate"], windows.term - windows.exit_age
    return annuity(rate, left) / annuity(rate, windows.term)


def book_sums(
    series: DatedSeries, loans: pd.DataFrame, quarter: int, weights: str | None
) -> FloatArray:
    """The weighted sum of the loans' areas' values in `quarter`, and the sum of their weights."""
    values = series.window(quarter, quarter)[replace(series, alternatives=()).locate(loans), 0]
    weight = weights_of(loans, weights)
    known = np.isfinite(values * weight)
    return np.array([values[known] @ weight[known], weight[known].sum()])


@dataclass(frozen=True)
class History:
    """Live loans' rows up to the start of the projection, and their quarters before entry."""

    rows: pd.DataFrame | None
    before_entry: pd.DataFrame | None

    @classmethod
    def of(cls, loans: pd.DataFrame, market: Market, setting: Setting) -> "History":
        def rows_in(windows: RiskWindows) -> pd.DataFrame | None:
            some = windows.rows > 0
            if not some.any():
                return None
            return expand(
                loans[some], windows.select(some), market, setting.groups, setting.variables
            )

        seen = RiskWindows.of(loans)
        # A late entrant that was first seen in the last quarter has survived that one too.
        seen = replace(seen, entry_age=np.minimum(seen.entry_age, np.maximum(seen.exit_age - 1, 0)))
        return cls(rows_in(seen), rows_in(seen.before_entry()))

    def survived(self, fit: Fit, ids: pd.Series, estimates: FloatArray | None = None) -> FloatArray:
        """`cumulative_hazards` of these loans, under the fit's estimates or under others."""
        survived = np.zeros((len(ids), 2))  # a loan of age 0 has faced no hazard
        if self.rows is None:
            return survived
        if estimates is not None:
            fit = replace(fit, parameters=fit.parameters.assign(estimate=estimates))
        own = self.rows["loan_id"].iloc[loan_starts(self.rows["loan_id"])[:-1]]
        found = pd.Index(own.to_numpy(dtype=object)).get_indexer(ids.to_numpy(dtype=object))
        hazards = prediction.cumulative_hazards(fit, self.rows, self.before_entry)
        survived[found >= 0] = hazards[found[found >= 0]]
        return survived


def opening_rows(
    loans: pd.DataFrame, market: Market, setting: Setting, weights: str | None = None
) -> pd.DataFrame:
    """Each live loan's row in the last quarter, with its area, weight, balance and past.

    The newest are of age 0. Balances are a tape's own or else as scheduled, and without an
    `amount` column every loan was made for the same amount.
    """
    loans, windows = at_balances(loans), RiskWindows.of(loans)
    rows, past = _last_rows(loans, windows, market, setting)
    added = {
        "loan_id": loans["loan_id"].to_numpy(dtype=object),
        **past,
        AREA: market.house_prices.locate(loans),
        WEIGHT: weights_of(rows, weights),
        OPENING: _unpaid_shares(loans, windows) * rows.get("amount", 1.0),
    }
    if has_balances(loans):
        added[OPENING] = loans[OWED].to_numpy()
    for name, series in {RATE: market.rate, PRICES: market.house_prices}.items():
        if series.alternatives:
            added[SOURCE[name]] = series.source_of(series.locate(loans))
    for name, longest in _longest_lags(setting, {RATE, *market.series}).items():
        series = market.rate if name == RATE else market.series[name]
        recent = series.window(setting.quarter - longest, setting.quarter)[series.locate(loans)]
        added |= {f"{name}_lag{k}": recent[:, longest - k] for k in range(1, longest)}
    return pd.DataFrame({**rows, **added}, copy=False)


def _last_rows(
    loans: pd.DataFrame, windows: RiskWindows, market: Market, setting: Setting
) -> tuple[pd.DataFrame, dict[str, FloatArray]]:
    """Each loan's row at its last age, with the past that the variables' lags go on from.

    With it comes the past that the covariates go on from.
    """
    look_back, latest = setting.derived.look_back(setting.variables), windows.last_row()
    first_read = np.maximum(latest.entry_age - look_back, windows.entry_age)
    recent = replace(latest, entry_age=np.minimum(first_read, latest.entry_age))
    numbered = loans.copy(deep=False)
    numbered["loan_id"] = np.arange(len(loans))  # text would be sorted into categories, slowly
    covariates, past = up_to_now(loans, recent, market, setting.quarter)
    rows = expand(numbered, recent, market, setting.groups, setting.variables, covariates)
    if not look_back:
        return rows, past
    last = np.cumsum(recent.rows) - 1
    pasts = setting.derived.pasts(rows, np.where(windows.rows > 0, last, -1))
    return pd.DataFrame({**rows.iloc[last].reset_index(drop=True), **pasts}, copy=False), past


def usable_loans(
    fit: Fit,
    loans: pd.DataFrame,
    rows: pd.DataFrame,
    market: Market,
    setting: Setting,
    weights: str | None,
    of_severity: Sequence[str],
) -> tuple[pd.DataFrame, FloatArray | None, dict[str, pd.DataFrame]]:
    """Of the `opening_rows`, those that can be projected, their `cumulative_hazards`, and the rest.

    The others are listed by reason. The columns `of_severity` are needed too.
    """
    if absent := {*prediction.covariates_of(fit)} - {*rows.columns}:
        name = min(absent)
        remedy = (
            why_frozen(name) if name in fit.time_varying else "Supply it, or project new loans."
        )
        raise InputError(f"The loans have no {name}. {remedy}")
    rows = prediction.variables_at_fitted_ages(fit, rows)
    if absent := {*of_severity} - {*rows.columns}:
        raise InputError(f"The severity uses {min(absent)}, which the loans lack. Remove the term.")
    left_out: dict[str, pd.DataFrame] = {}

    def keep(rows: pd.DataFrame, usable: BoolArray, reason: str) -> pd.DataFrame:
        if usable.all():
            return rows
        others = loans.iloc[rows.index[~usable]]
        left_out[reason] = pd.concat([left_out.get(reason), others])
        return rows[usable]

    rows = keep(rows, rows["cltv"].notna().to_numpy(), "lacks a house price index")
    for name in [*_needed(prediction.required_of(fit), setting, weights), *of_severity]:
        rows = keep(rows, pd.notna(rows[name].array), f"lacks {name}")
    rows = keep(rows, (rows[OPENING] > 0).to_numpy(), "lacks amount")
    if fit.has_states:
        rows = keep(rows, rows[STATE].notna().to_numpy(), f"lacks {STATE}")
        rows = keep(rows, (rows[opening.STATE] >= 0).to_numpy(), "is in a state that the fit lacks")
    at_risk = rows.copy(deep=False)
    at_risk["age"] = np.clip(rows["age"], fit.youngest_age, fit.oldest_age)
    rows = keep(rows, prediction.accepted_rows(fit, at_risk), prediction.OUT_OF_RANGE)
    if rows.empty or not prediction.has_types(fit):
        return rows, None, left_out
    survived = History.of(loans.iloc[rows.index], market, setting).survived(fit, rows["loan_id"])
    known = np.isfinite(survived.sum(axis=1))
    rows = keep(rows, known, "has an earlier quarter with no prediction")
    return rows, survived[known], left_out


def _needed(covariates: Sequence[str], setting: Setting, weights: str | None) -> list[str]:
    """The columns that a loan must have to be projected."""
    # A variable may provide for a loan's own missing value, but a path needs one to start from.
    sources = [name for name in setting.sources(covariates) if name in setting.moving]
    needed = [*covariates, *sources]
    for series, lag in (setting.lags[name] for name in sources if name in setting.lags):
        needed += [series, *(f"{series}_lag{k}" for k in range(1, lag))]
    needed += _OPENING_COLUMNS
    return unique([*needed, weights] if weights else needed)


def _longest_lags(setting: Setting, of: Collection[str]) -> dict[str, int]:
    longest: dict[str, int] = {}
    for series, lag in setting.lags.values():
        if series in of:
            longest[series] = max(lag, longest.get(series, 0))
    return longest


def with_horizon(spec: Spec, book: Book) -> Spec:
    """The options with a number of quarters: for a lifetime, until the last loan matures."""
    if spec.quarters != LIFETIME:
        return spec
    if spec.loans == "active":
        quarters = max(book.map(partial(_longest_left, book.end), LIFE_COLUMNS))
    elif "term_months" in spec.cases:
        quarters = _longest_stated(spec)
    else:
        quarters = max(book.map(_longest_term, LIFE_COLUMNS))
    if quarters > MOST_QUARTERS:
        raise InputError(
            f'quarters = "{LIFETIME}" would be {quarters} quarters, and a projection has at most '
            f"{MOST_QUARTERS}. Check the loans' term_months, or give a number of quarters."
        )
    return spec.model_copy(update={"quarters": max(quarters, 1)})


def _longest_left(quarter: int, loans: pd.DataFrame) -> int:
    windows = RiskWindows.of(loans)
    return int((windows.term - windows.exit_age)[are_live(windows, quarter)].max(initial=0))


def _longest_term(loans: pd.DataFrame) -> int:
    return int(RiskWindows.of(loans).term.max(initial=0))


def _longest_stated(spec: Options) -> int:
    stated = spec.cases["term_months"]
    terms = stated if isinstance(stated, tuple) else (stated,)
    if any(isinstance(months, str) for months in terms):
        raise InputError("cases.term_months is text. Give a number, without quotes.")
    return math.ceil(max(map(float, terms)) / 3)
