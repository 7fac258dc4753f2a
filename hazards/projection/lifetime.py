"""How many quarters `quarters = "lifetime"` stands for."""

import math
from functools import partial
from typing import TypeVar

import pandas as pd

from hazards.data.ages import LIFE_COLUMNS, RiskWindows
from hazards.errors import InputError
from hazards.projection.active import are_live
from hazards.projection.book import Book
from hazards.projection.options import LIFETIME, MOST_QUARTERS, Options

Spec = TypeVar("Spec", bound=Options)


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
