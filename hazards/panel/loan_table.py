"""The checks on each row of a loan table, and a user's frame of loans put through them.

Files and frames are parsed apart. The parsed values of both go through the `checked_` functions.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any
from warnings import warn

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
OUTCOMES = ("end_date", "status")
"""The fields that a tape does without."""
SOURCES = {"term_months": ("payment", "amount"), "ltv": ("amount", "purchase_price")}
"""The columns from which a field is worked out where it is absent."""

HIGHEST_LTV = 5.0
HIGHEST_AGENCY_LTV = 9.98
"""The agencies' refinancing programmes had no ceiling, and their files have room for this."""
LONGEST_TERM_YEARS = 50
LONGEST_TERM = 12 * LONGEST_TERM_YEARS
FIXED = "fixed_rate"
STILL_ACTIVE = "give a loan that is still active the last date observed"
LONGEST_LIFE_YEARS = 60
_TAKEN = (*COMPUTED_COLUMNS, "cell", *HAZARD_COLUMNS)


Flag = Callable[[str, BoolArray, str, str], None]
"""Takes a fault: its reason in the ledger, its rows, its cause and any advice.

In the cause, `{name}` stands for a field's name and its value on the first of the rows.
"""
Sources = Callable[[str], list[FloatArray] | None]
"""Gives the values of a field's `SOURCES`, if the table has both."""


def checked_dates(
    made: FrameDates, end: FrameDates, first: FrameDates, flag: Flag
) -> dict[str, np.ndarray]:
    """The days of origination, of the end and of first observation, in their order in time."""
    for rows, name, side, other in (
        (end.last < made.start, "end_date", "before", "origination_date"),
        (first.last < made.start, "first_observed", "before", "origination_date"),
        (first.start > end.last, "first_observed", "after", "end_date"),
    ):
        flag(f"{name} {side} {other}", rows, f"{{{name}}} is {side} {{{other}}}", "")
    flag(
        f"end_date over {LONGEST_LIFE_YEARS} years after origination_date",
        end.start - made.last > np.timedelta64(int(365.25 * LONGEST_LIFE_YEARS), "D"),
        f"{{end_date}} is more than {LONGEST_LIFE_YEARS} years after {{origination_date}}, "
        "which is the limit",
        STILL_ACTIVE,
    )
    # An end in 2006-02 does not precede an origination on 2006-02-15: it moves up to that day.
    entered, ended = np.maximum(first.start, made.start), np.maximum(end.start, made.start)
    return {
        "origination_date": made.start,
        "end_date": np.where(entered > ended, entered, ended),
        "first_observed": entered,
    }


def check_fraction(name: str, decimals: FloatArray, most: float, flag: Flag) -> None:
    cause = f"{{{name}}} is not above 0 and at most {most:.0%}"
    flag(f"impossible {name}", (decimals <= 0) | (decimals > most), cause, "")


def checked_ltv(stated: FloatArray, sources: Sources, flag: Flag) -> FloatArray:
    """The LTV, which is amount / purchase_price where none is stated."""
    wanting = np.isnan(stated)
    if not wanting.any() or not (given := sources("ltv")):
        return stated
    with np.errstate(all="ignore"):
        derived = np.round(given[0] / given[1], 12)
    usable = _with_positive_sources("ltv", given, wanting & ~np.isnan(derived), flag)
    flag(
        "impossible amount or purchase_price",
        usable & ((derived <= 0) | (derived > HIGHEST_LTV)),
        f"{{amount}} over {{purchase_price}} is not above 0 and at most {HIGHEST_LTV:.0%}",
        "",
    )
    return np.where(usable, derived, stated)


def checked_term(
    stated: FloatArray, note_rate: FloatArray, sources: Sources, flag: Flag
) -> FloatArray:
    """The term in whole months. Where none is stated, that in which payment repays amount."""
    term, bounds = stated.round(), f"a term of 1 to {LONGEST_TERM} months"
    impossible = (term < 1) | (term > LONGEST_TERM)
    flag("impossible term_months", impossible, f"{{term_months}} is not {bounds}", "")
    if not np.isnan(term).any() or not (given := sources("term_months")):
        return term
    payment, amount = given
    with np.errstate(all="ignore"):
        wanting = np.isnan(term) & ~np.isnan(payment + amount + note_rate)
        derived = np.round(implied_term(payment, amount, note_rate))
    usable = _with_positive_sources("term_months", given, wanting, flag)
    flag(
        "payment does not repay amount",
        usable & ~((derived >= 1) & (derived <= LONGEST_TERM)),
        f"a monthly {{payment}} does not repay {{amount}} at {{note_rate}} in {bounds}",
        "",
    )
    return np.where(usable, derived, term)


def _with_positive_sources(
    name: str, given: list[FloatArray], rows: BoolArray, flag: Flag
) -> BoolArray:
    """Those of the rows whose sources are above 0. Two codes such as -999 make no ratio of 1."""
    for source, values in zip(SOURCES[name], given, strict=True):
        flag(f"impossible {source}", rows & (values <= 0), f"{{{source}}} is not above 0", "")
    return rows & (given[0] > 0) & (given[1] > 0)


def status_key(text: str) -> str:
    """Case and spacing do not count, and the code 01 is 1 and 1.0 too."""
    text = unicodedata.normalize("NFKC", text)
    if code := re.fullmatch(r"(-?\d{1,9})(\.0+)?", text):
        return str(int(code[1]))
    return " ".join(text.casefold().replace("_", " ").split())


def reading_of(frame: object) -> dict[str, Any]:
    """What `read_loans` or `read_history` recorded of a frame. Others' frames have nothing."""
    return frame.attrs if isinstance(frame, pd.DataFrame) else {}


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
    is_agency = reading_of(loans).get("format", "table") != "table"
    if for_panel and is_agency and "product" in loans and (loans["product"] != FIXED).any():
        raise InputError(
            "Panels and projections are of fixed-rate loans, and these have other products. Read "
            'them without products="all", which is for build_transitions.'
        )
    flag, sources = frame_flag(loans), partial(_sources, loans)
    note_rate = _fraction(loans, "note_rate", HIGHEST_RATE)
    ltv = _fraction(loans, "ltv", HIGHEST_AGENCY_LTV if is_agency else HIGHEST_LTV)
    fields = {
        "loan_id": _ids(loans),
        **_dates(loans),
        "note_rate": note_rate,
        "ltv": checked_ltv(ltv, sources, flag),
        "term_months": checked_term(_stated_term(loans), note_rate, sources, flag),
        "status": frame_status(loans),
    }
    table = pd.DataFrame(fields | further)
    renamed = panel_names(list(table.columns)) if for_panel else {}
    for old, new in renamed.items():
        message = f"The panel computes its own {old}, so the loans' column is called {new}."
        warn(message, DataWarning, stacklevel=3)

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
        warn(uneven, DataWarning, stacklevel=3)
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
            hint += " A tape of live loans needs as_of in its place." * (name in OUTCOMES)
            raise InputError(f"loans has no column {name}. {hint}")


def _derivable(loans: pd.DataFrame, name: str) -> bool:
    return name in SOURCES and all(source in loans for source in SOURCES[name])


def frame_flag(loans: pd.DataFrame) -> Flag:
    """The `Flag` of a frame: any fault stops it."""
    return partial(_refuse, loans)


def _refuse(loans: pd.DataFrame, reason: str, rows: BoolArray, cause: str, advice: str) -> None:
    if not rows.any():
        return
    first = loans.iloc[int(np.argmax(rows))]
    cause = re.sub(r"\{(\w+)\}", lambda name: f"{name[1]} {first[name[1]]}", cause)
    remedy = advice[0].upper() + advice[1:] if advice else "Correct them, or drop these loans"
    raise InputError(
        f"Loan {first['loan_id']}: {cause} ({rows.sum():,} of {len(rows):,} loans). {remedy}."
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
    advice = "give each loan one row and its own id"
    _refuse(loans, "duplicate", repeated, "{loan_id} is a duplicate", advice)
    return ids.to_numpy() if pd.api.types.is_numeric_dtype(ids) else _plain(ids)


def frame_status(loans: pd.DataFrame, live_words: Sequence[str] = ()) -> np.ndarray:
    codes, texts = pd.factorize(loans["status"])
    words = np.array([*(status_key(str(text)) for text in texts), ""], dtype=object)
    words[np.isin(words, live_words)] = "censored"
    known = np.isin(words, STATUSES)
    unknown, advice = (~known & (words != ""))[codes], "use prepaid, defaulted or censored"
    _refuse(loans, "unknown status", unknown, "{status} is unknown", advice)
    words[~known] = None
    return words[codes]


def _dates(loans: pd.DataFrame) -> dict[str, np.ndarray]:
    def read(name: str) -> FrameDates:
        values = loans[name] if name in loans else pd.Series([None] * len(loans))
        dates = FrameDates.of(values, f"The loans' {name}")
        only_year, advice = (dates.span == YEAR) & ~np.isnat(dates.start), "give its month too"
        _refuse(loans, f"unreadable {name}", only_year, f"{{{name}}} is only a year", advice)
        return dates

    made, end, first = map(read, ("origination_date", "end_date", "first_observed"))
    days = checked_dates(made, end, first, frame_flag(loans))
    return {name: values.astype("datetime64[ns]") for name, values in days.items()}


def frame_numbers(loans: pd.DataFrame, name: str) -> FloatArray:
    if name not in loans:
        return np.full(len(loans), np.nan)
    values = loans[name]
    if values.dtype == np.float32:  # through text, so that 0.8 stays on a break at 0.8
        values = values.astype(str).astype(float)
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    unreadable = np.isnan(numbers) & values.notna().to_numpy()
    advice = "give numbers, or NaN where it is missing"
    _refuse(loans, f"unreadable {name}", unreadable, f"{{{name}}} is not a number", advice)
    return numbers


def _fraction(loans: pd.DataFrame, name: str, most: float) -> FloatArray:
    values = frame_numbers(loans, name).round(12)
    cause = f"{{{name}}} is above {most:g}, and looks like percent"
    advice = "give decimals, such as 0.065 for 6.5 percent"
    _refuse(loans, f"{name} in other units", values > most, cause, advice)
    check_fraction(name, values, most, frame_flag(loans))
    return values


def _sources(loans: pd.DataFrame, name: str) -> list[FloatArray] | None:
    return [frame_numbers(loans, one) for one in SOURCES[name]] if _derivable(loans, name) else None


def _stated_term(loans: pd.DataFrame) -> FloatArray:
    term = frame_numbers(loans, "term_months")
    if not np.isnan(term).all() and 1 <= np.nanmax(term) <= LONGEST_TERM_YEARS:
        message = f"No term_months is above {LONGEST_TERM_YEARS}. If they are years, give months."
        warn(message, DataWarning, stacklevel=4)
    return term
