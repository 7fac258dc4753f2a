"""A user's frame of loans, checked as a study checks its loan table."""

import warnings
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.ages import HAZARD_COLUMNS, STATUSES
from hazards.data.arguments import check_frame
from hazards.data.dates import YEAR, FrameDates
from hazards.data.exclusions import uneven_exclusion
from hazards.errors import DataWarning, InputError, suggestion
from hazards.market.series import HIGHEST_RATE
from hazards.options.annuities import implied_term
from hazards.panel.building import COMPUTED_COLUMNS

FIELDS = (
    "loan_id",
    "origination_date",
    "end_date",
    "first_observed",
    "note_rate",
    "ltv",
    "term_months",
    "status",
)
SOURCES = {"term_months": ("payment", "amount"), "ltv": ("amount", "purchase_price")}
"""The columns from which a field is worked out where it is absent."""

HIGHEST_LTV = 5.0
LONGEST_TERM_YEARS = 50
LONGEST_LIFE_YEARS = 60
_TAKEN = (*COMPUTED_COLUMNS, "cell", *HAZARD_COLUMNS)


def checked_loans(
    loans: pd.DataFrame, *, for_panel: bool = True
) -> tuple[pd.DataFrame, Counter[str]]:
    """The loans that have every field, and the others counted by the first that they lack.

    `loans` has the loan table's columns, with rates and ratios in decimals. An invalid value is
    refused. The result is a new frame with timestamps, a `first_observed`, and a fresh index.
    `for_panel` renames the columns whose names the panel uses.
    """
    loans = check_frame("loans", loans)
    _require_fields(loans)
    further = {name: _plain(values) for name, values in loans.items() if name not in FIELDS}
    note_rate = _fraction(loans, "note_rate", _numbers(loans, "note_rate"), HIGHEST_RATE)
    fields = {
        "loan_id": _ids(loans),
        **_dates(loans),
        "note_rate": note_rate,
        "ltv": _ltv(loans),
        "term_months": _term(loans, note_rate),
        "status": _status(loans),
    }
    table = pd.DataFrame(fields | further)
    renamed = panel_names(list(table.columns)) if for_panel else {}
    for old, new in renamed.items():
        message = f"The panel computes its own {old}, so the loans' column is called {new}."
        warnings.warn(message, DataWarning, stacklevel=3)

    left_out: Counter[str] = Counter()
    every_status = table["status"].value_counts().reindex(STATUSES, fill_value=0)
    for name in FIELDS:
        lacking = table[name].isna()
        if name != "first_observed" and lacking.any():
            left_out[f"no {name}"] = int(lacking.sum())
            table = table[~lacking]
    if table.empty:
        raise InputError(f"No loan is left to use: {by_reason(left_out) or 'loans has no rows'}.")
    kept = table["status"].value_counts().reindex(STATUSES, fill_value=0)
    if uneven := uneven_exclusion(every_status - kept, kept, "The loans that lack a field"):
        warnings.warn(uneven, DataWarning, stacklevel=3)
    return table.rename(columns=renamed).reset_index(drop=True), left_out


def panel_names(columns: Sequence[str]) -> dict[str, str]:
    """New names for the loan columns whose own the panel uses.

    >>> panel_names(["ltv", "age"])
    {'age': 'loan_age'}
    """
    names = {name: name for name in columns if name in _TAKEN}
    for name in names:
        while names[name] in columns:
            names[name] = f"loan_{names[name]}"
    return names


def by_reason(left_out: Counter[str]) -> str:
    """Counts of loans in words, the largest first."""
    return "; ".join(f"{reason} ({loans:,})" for reason, loans in left_out.most_common())


def _require_fields(loans: pd.DataFrame) -> None:
    spare = [str(name) for name in loans.columns if name not in FIELDS]
    for name in FIELDS:
        if name not in loans and name != "first_observed" and not _derivable(loans, name):
            hint = suggestion(name, spare) if spare else "Add it."
            raise InputError(f"loans has no column {name}. {hint}")


def _derivable(loans: pd.DataFrame, name: str) -> bool:
    return name in SOURCES and all(source in loans for source in SOURCES[name])


def _refuse(loans: pd.DataFrame, rows: BoolArray, name: str, cause: str, remedy: str) -> None:
    """Refuse the table if any of `rows` is true, and show the first such loan's `name`."""
    if rows.any():
        first = loans.iloc[int(np.argmax(rows))]
        value = f" {first[name]}" if name in loans and pd.notna(first[name]) else ""
        raise InputError(
            f"Loan {first['loan_id']}: {name}{value} {cause} ({rows.sum():,} of {len(rows):,} "
            f"loans). {remedy}"
        )


def _plain(values: pd.Series) -> np.ndarray | pd.Categorical:
    """A column as NumPy's numbers, categories or text, whatever pandas held it in."""
    values = values.infer_objects()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.array
    if pd.api.types.is_numeric_dtype(values):
        whole = isinstance(values.dtype, np.dtype) and values.dtype.kind in "iub"
        return values.to_numpy() if whole else values.to_numpy(dtype=float, na_value=np.nan)
    return values.astype(str).astype(object).where(values.notna(), None).to_numpy()


def _ids(loans: pd.DataFrame) -> np.ndarray | pd.Categorical:
    ids = loans["loan_id"]
    repeated = (ids.duplicated() & ids.notna()).to_numpy()
    _refuse(loans, repeated, "loan_id", "is a duplicate", "Give each loan one row and its own id.")
    return ids.to_numpy() if pd.api.types.is_numeric_dtype(ids) else _plain(ids)


def _status(loans: pd.DataFrame) -> np.ndarray:
    words = loans["status"].astype("string").str.strip().str.lower().fillna("")
    known = words.isin(STATUSES).to_numpy(dtype=bool)
    unknown = ~known & (words != "").to_numpy(dtype=bool)
    _refuse(loans, unknown, "status", "is unknown", "Use prepaid, defaulted or censored.")
    return words.astype(object).where(known, None).to_numpy()


def _dates(loans: pd.DataFrame) -> dict[str, np.ndarray]:
    def read(name: str) -> FrameDates:
        values = loans[name] if name in loans else pd.Series([None] * len(loans))
        dates = FrameDates.of(values, f"The loans' {name}")
        only_year = (dates.span == YEAR) & ~np.isnat(dates.start)
        _refuse(loans, only_year, name, "is only a year", "Give its quarter or month too.")
        return dates

    made, end, first = map(read, ("origination_date", "end_date", "first_observed"))
    longest_life = np.timedelta64(int(365.25 * LONGEST_LIFE_YEARS), "D")
    too_late = f"is over {LONGEST_LIFE_YEARS} years after origination_date"
    for rows, name, cause in (
        (end.last < made.start, "end_date", "is before origination_date"),
        (end.start - made.last > longest_life, "end_date", too_late),
        (first.last < made.start, "first_observed", "is before origination_date"),
        (first.start > end.last, "first_observed", "is after end_date"),
    ):
        _refuse(loans, rows, name, cause, "Correct the dates, or drop these loans.")
    # An end in 2006-02 does not precede an origination on 2006-02-15: it moves up to that day.
    entered, ended = np.maximum(first.start, made.start), np.maximum(end.start, made.start)
    days = {
        "origination_date": made.start,
        "end_date": np.where(entered > ended, entered, ended),
        "first_observed": entered,
    }
    return {name: values.astype("datetime64[ns]") for name, values in days.items()}


def _numbers(loans: pd.DataFrame, name: str) -> FloatArray:
    if name not in loans:
        return np.full(len(loans), np.nan)
    values = loans[name]
    if values.dtype == np.float32:  # through text, so that 0.8 stays on a break at 0.8
        values = values.astype(str).astype(float)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unreadable = np.isnan(numbers) & values.notna().to_numpy()
    _refuse(loans, unreadable, name, "is not a number", "Give numbers, or NaN where it is missing.")
    return numbers


def _fraction(loans: pd.DataFrame, name: str, values: FloatArray, most: float) -> FloatArray:
    in_percent = "Give decimals, such as 0.065 for 6.5 percent."
    _refuse(loans, values > most, name, f"is above {most:g}, and looks like percent", in_percent)
    _refuse(loans, values <= 0, name, "is not above 0", "Give NaN where it is missing.")
    return values.round(12)


def _ltv(loans: pd.DataFrame) -> FloatArray:
    ltv = _numbers(loans, "ltv")
    if np.isnan(ltv).any() and _derivable(loans, "ltv"):
        with np.errstate(divide="ignore", invalid="ignore"):
            derived = _numbers(loans, "amount") / _numbers(loans, "purchase_price")
        impossible = np.isnan(ltv) & ((derived <= 0) | (derived > HIGHEST_LTV))
        cause = "gives an impossible ltv with amount"
        _refuse(loans, impossible, "purchase_price", cause, "Correct them, or give ltv.")
        ltv = np.where(np.isnan(ltv), derived, ltv)
    return _fraction(loans, "ltv", ltv, HIGHEST_LTV)


def _term(loans: pd.DataFrame, note_rate: FloatArray) -> FloatArray:
    term, longest = _numbers(loans, "term_months").round(), 12 * LONGEST_TERM_YEARS
    bounds = f"a term of 1 to {longest} months"
    _refuse(loans, (term < 1) | (term > longest), "term_months", f"is not {bounds}", "Correct it.")
    if not np.isnan(term).all() and np.nanmax(term) <= LONGEST_TERM_YEARS:
        message = f"No term_months is above {LONGEST_TERM_YEARS}. If they are years, give months."
        warnings.warn(message, DataWarning, stacklevel=4)
    if np.isnan(term).any() and _derivable(loans, "term_months"):
        payment, amount = _numbers(loans, "payment"), _numbers(loans, "amount")
        wanted = np.isnan(term) & ~np.isnan(payment + amount + note_rate)
        with np.errstate(divide="ignore", invalid="ignore"):
            derived = np.round(implied_term(payment, amount, note_rate))
        impossible = wanted & ~((derived >= 1) & (derived <= longest))
        cause = f"does not repay amount in {bounds}"
        _refuse(loans, impossible, "payment", cause, "Give the monthly payment, or term_months.")
        term = np.where(wanted, derived, term)
    return term
