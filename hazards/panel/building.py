"""From a loan table and a market to one row per loan and quarter at risk."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.covariates.definitions import COVARIATES, RESERVED_COVARIATES, optional_covariates
from hazards.covariates.history import along_history
from hazards.covariates.origination import loan_covariates
from hazards.covariates.payment_states import HISTORY, state_columns
from hazards.covariates.registry import RATE
from hazards.data.ages import RiskWindows
from hazards.data.groups import Grouping
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, suggestion
from hazards.formulas.variables import Variables
from hazards.market.whole import Market

COMPUTED_COLUMNS = (
    "age",
    "event",
    "quarter",
    "year",
    "season",
    "vintage",
    "sato",
    *RESERVED_COVARIATES,
)
"""Names that the panel keeps for itself."""

NO_INDEX = "no house price index for its area"
INDEX_GAP = "no house price index for part of its life"


@dataclass(frozen=True)
class Matches:
    """How each series, by its key, serves a set of loans.

    `filled` counts the loans that use a value that was not observed, and `unmatched` those that
    lack a value, by area. `sources` counts those on a series' own rows and on each alternative's.
    `short_loans` counts those whose term qualifies them for a shorter rate. `short_history`
    counts, by covariate, those that look back to before their series has values. `served` counts
    those with a value in some quarter, and `index_holes` those kept whose index lacks a quarter.
    `outcomes` counts by status the loans that are kept, and then those dropped for their index.
    """

    filled: dict[str, int]
    unmatched: dict[str, dict[str, int]]
    sources: dict[str, list[int]]
    short_loans: int
    short_history: dict[str, int]
    served: dict[str, int]
    index_holes: int
    outcomes: list[list[int]]


@dataclass(frozen=True)
class Panel:
    """The rows of a set of loans, and an account of what was left out, filled or lacking.

    `left_out` has `loan_id` and `reason`. `before_entry` has the late entrants' earlier quarters,
    which are not at risk.
    """

    rows: pd.DataFrame
    left_out: pd.DataFrame
    matches: Matches
    before_entry: pd.DataFrame | None = None


def expand_loans(
    loans: pd.DataFrame,
    market: Market,
    groups: Mapping[str, Grouping] | None = None,
    end: int | None = None,
    variables: Mapping[str, str] | None = None,
) -> Panel:
    """Expand complete, valid loans into loan-quarters with every covariate.

    `end` is the quarter in which the data end. Give it when `loans` are only a part of them.
    """
    windows = RiskWindows.of(loans)
    if span := windows.span():
        market.check_covers(*span)
    if len(loans):
        market = market.followed_to(int(windows.end_quarter.max()) if end is None else end)
    reasons = _reasons_to_leave_out(loans, windows, market)
    keep = reasons == ""
    left_out = pd.DataFrame(
        {"loan_id": loans["loan_id"][~keep].astype(object), "reason": reasons[~keep]}
    )
    matches = _match_series(loans, windows, market, reasons)
    if not keep.any():
        return Panel(pd.DataFrame(), left_out, matches)

    rows = expand(loans[keep], windows.select(keep), market, groups, variables)
    late = keep & (windows.entry_age > 0)
    if not late.any():
        return Panel(rows, left_out, matches)
    before_entry = expand(
        loans[late], windows.select(late).before_entry(), market, groups, variables
    )
    return Panel(rows, left_out, matches, before_entry)


def expand(
    loans: pd.DataFrame,
    windows: RiskWindows,
    market: Market,
    groups: Mapping[str, Grouping] | None,
    variables: Mapping[str, str] | None = None,
    covariates: Mapping[str, FloatArray] | None = None,
) -> pd.DataFrame:
    """The rows of loans that each have at least one, and an area with a house price index.

    `covariates` are those `along_history`, if they have been worked out already.
    """
    fixed = loan_covariates(loans, market)
    for name in loans.columns.intersection(list(variables or ())):  # a book's loans have them
        del fixed[name]
    computed = [*RESERVED_COVARIATES, *optional_covariates(fixed, market.series, groups or ())]
    if market.lattice is None:
        computed.remove("latpoption")
    covariates = covariates or along_history(loans, windows, market, computed)
    varying = _calendar(windows) | {name: covariates[name] for name in computed}
    if HISTORY in fixed:  # the user's own column of one of these names wins
        states = state_columns(fixed.pop(HISTORY), varying["age"], varying["event"], windows.rows)
        own = {*fixed.columns, *market.series, *(groups or ()), *(variables or ())}
        varying |= {name: values for name, values in states.items() if name not in own}
    first, last = int(windows.first_quarter.min()), int(windows.last_quarter.max())
    for name, series in market.series.items():
        _check_free(name, market.name("market.series"), fixed, varying)
        grid = series.window(first, last)
        starts = series.locate(loans) % len(grid) * grid.shape[1] + windows.first_quarter - first
        varying[name] = _runs(grid.ravel(), starts, windows.rows, 1)
    derived = Variables(variables or {}, groups or {})
    for name, grouping in derived.groups_before().items():
        _add_group(name, grouping, fixed, varying)
    repeated = {name: _repeat(values, windows.rows) for name, values in fixed.items()}
    columns = {"loan_id": repeated.pop("loan_id"), **varying, **repeated}
    return derived.add(pd.DataFrame(columns, copy=False))


def _reasons_to_leave_out(loans: pd.DataFrame, windows: RiskWindows, market: Market) -> np.ndarray:
    """A later hole in a loan's index leaves it in, with missing values in those quarters."""
    index = market.house_prices
    house_rows = index.locate(loans)
    missing = index.count_gaps(house_rows, windows.origination, windows.origination)
    reasons = np.full(len(house_rows), "", dtype=object)
    reasons[missing > 0] = INDEX_GAP
    reasons[house_rows < 0] = NO_INDEX
    reasons[windows.rows == 0] = "ends in the quarter in which it was first observed"
    reasons[windows.entry_age >= windows.term - 1] = "matures before its first quarter at risk"
    return reasons


def _match_series(
    loans: pd.DataFrame, windows: RiskWindows, market: Market, reasons: np.ndarray
) -> Matches:
    filled, unmatched, sources, served, index_holes = {}, {}, {}, {}, 0
    for key, series in market.named_series().items():
        life = (series.locate(loans), windows.first_quarter, windows.last_quarter)
        uses_filled = series.count_filled(*life) > 0
        gaps = series.count_gaps(*life)
        served[key] = int(np.sum((gaps < windows.rows) & (reasons == "")))
        if series is market.house_prices:
            index_holes = int(np.sum((gaps > 0) & (reasons == "")))
            uses_filled |= series.count_filled(life[0], *[windows.origination] * 2) > 0
            lacking = (reasons == NO_INDEX) | (reasons == INDEX_GAP)
        else:
            lacking = (reasons == "") & (gaps > 0)
        filled[key] = int(np.sum(uses_filled & (reasons == "")))
        by = series.by
        if series.alternatives:
            used = series.source_of(life[0][reasons == ""])
            sources[key] = np.bincount(used, minlength=len(series.alternatives) + 1).tolist()
            if series.alternatives[-1].max_term_months is None:
                by = series.alternatives[-1].by
        areas = loans[by][lacking] if by else pd.Series(["all areas"] * lacking.sum())
        counts = areas.astype(str).mask(areas.isna(), "no area").value_counts()
        unmatched[key] = {str(area).removesuffix(".0"): int(n) for area, n in counts.items()}
    longest = max((other.max_term_months or 0 for other in market.rate.alternatives), default=0)
    is_short = loans["term_months"].to_numpy(dtype=float) <= longest
    short_loans = int(np.sum(is_short & (reasons == "")))
    short_history, first = {}, windows.first_quarter
    for name in optional_covariates(loans, market.series):
        if quarters := COVARIATES[name].look_back:
            series = market.rate if RATE in COVARIATES[name].follows else market.house_prices
            gaps = series.count_gaps(series.locate(loans), first - quarters, first - 1)
            short_history[name] = int(np.sum((gaps > 0) & (reasons == "")))
    sides = (reasons == "", (reasons == NO_INDEX) | (reasons == INDEX_GAP))
    outcomes = [np.bincount(windows.event[side], minlength=3).tolist() for side in sides]
    return Matches(
        filled, unmatched, sources, short_loans, short_history, served, index_holes, outcomes
    )


def _calendar(windows: RiskWindows) -> dict[str, Any]:
    ends = np.cumsum(windows.rows)
    numbers = np.arange(windows.last_quarter.max() + 1, dtype=np.int16)
    age = _runs(numbers, windows.entry_age + 1, windows.rows, 1)
    quarter = _runs(numbers, windows.first_quarter, windows.rows, 1)
    event = np.zeros(len(age), dtype=np.int8)
    event[ends - 1] = windows.event
    first, last = int(windows.first_quarter.min()), int(windows.last_quarter.max())
    labels = [quarter_label(number) for number in range(first, last + 1)]
    return {
        "age": age,
        "event": event,
        "quarter": pd.Categorical.from_codes(quarter - first, labels, validate=False),
        "year": quarter >> 2,
        "season": pd.Categorical.from_codes(quarter & 3, ["Q1", "Q2", "Q3", "Q4"], validate=False),
    }


def _add_group(name: str, grouping: Grouping, fixed: pd.DataFrame, varying: dict[str, Any]) -> None:
    if name != "income_group":  # a study may cut its own
        _check_free(name, "groups", fixed, varying)
    holder = fixed if grouping.of in fixed else varying
    if grouping.of not in holder:
        raise InputError(
            f"groups.{name} is cut from {grouping.of}, which the panel does not have. "
            f"{suggestion(grouping.of, [*fixed, *varying])}"
        )
    if not pd.api.types.is_numeric_dtype(holder[grouping.of]):
        raise InputError(f"groups.{name} is cut from {grouping.of}, which is text. Name a number.")
    holder[name] = grouping.cut(holder[grouping.of])


def _check_free(name: str, section: str, fixed: pd.DataFrame, varying: dict[str, Any]) -> None:
    if name in fixed or name in varying:
        raise InputError(f"{section}.{name}: the panel already has a column {name}. Rename one.")


def _repeat(values: pd.Series, rows: IntArray) -> np.ndarray | pd.Categorical:
    """A loan's value on each of its rows. Text becomes categories, sorted except for the ids."""

    def repeated(own: np.ndarray) -> np.ndarray:
        return own if (rows == 1).all() else _runs(own, np.arange(len(rows)), rows, 0)

    if pd.api.types.is_numeric_dtype(values):
        return repeated(np.array(values))
    levels = values.astype("category").array
    if not levels.ordered and values.name != "loan_id":
        levels = levels.reorder_categories(levels.categories.sort_values())
    codes, dtype = np.array(levels.codes), levels.dtype
    return pd.Categorical.from_codes(repeated(codes), dtype=dtype, validate=False)


def _runs(source: np.ndarray, starts: IntArray, lengths: IntArray, step: int) -> np.ndarray:
    """For each loan, a run of `source` from its start (`step` 1), or that value repeated (0)."""
    out = np.empty(lengths.sum(), dtype=source.dtype)  # NumPy asks for huge pages; numba does not
    _fill_runs(source, starts, lengths, step, out)
    return out


@kernel()
def _fill_runs(
    source: np.ndarray, starts: IntArray, lengths: IntArray, step: int, out: np.ndarray
) -> None:
    row = 0
    for loan, length in enumerate(lengths):
        run, values = out[row : row + length], source[starts[loan] :]
        if step == 0:
            run[:] = values[0]
        else:
            for k in range(length):
                run[k] = values[k]
        row += length
