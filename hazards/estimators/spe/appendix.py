"""The sample's distributions: Tables A1-A6 of Deng, Quigley and Van Order (1996)."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError, listing
from hazards.estimators.spe.sampling import ZERO_CELL
from hazards.reporting.grid import Number, Row
from hazards.reporting.table import Table

Frequencies = list[tuple[str, int]]

# Each bin's label, its upper edge, and whether it holds that edge. It starts where the last ended.
Bins = Sequence[tuple[str, float, bool]]

_EQUITY: Bins = [
    ("Equity ratio ≤ 0.1", 0.1, True),
    ("0.1 < Equity ratio ≤ 0.2", 0.2, True),
    ("0.2 < Equity ratio ≤ 0.3", 0.3, True),
    ("0.3 < Equity ratio ≤ 0.4", 0.4, True),
    ("0.4 < Equity ratio ≤ 0.5", 0.5, True),
    ("Equity ratio > 0.5", np.inf, True),
]
_INCOME: Bins = [
    ("Ratio ≤ 60%", 0.6, True),
    ("60% < Ratio ≤ 100%", 1.0, True),
    ("100% < Ratio ≤ 150%", 1.5, True),
    ("150% < Ratio ≤ 200%", 2.0, True),  # the paper prints 120%, which overlaps the bin above
    ("Ratio > 200%", np.inf, True),
]
_LTV: Bins = [
    ("LTV ≤ 60", 0.6, True),
    ("60 < LTV ≤ 80", 0.8, True),
    ("80 < LTV < 90", 0.9, False),
    ("90 ≤ LTV < 95", 0.95, False),
    ("95 ≤ LTV ≤ 100", 1.0, True),
    ("LTV > 100", np.inf, True),  # not in the paper
]
_EVENTS = {2: "Default", 1: "Prepayment", 0: "Censored"}
_COLUMNS = ("Frequency", "Percent", "Cumulative frequency", "Cumulative percent")
_CENSORED = "A censored loan is counted in the last {} in which it was at risk."

# Rounding puts 0.8 on its edge whether it came from a division or from single precision.
_EDGE_DECIMALS = 7


def sample_note(loans: int, left_out: Mapping[str, int]) -> str:
    """What the SPE's sample of so many loans is, given the others by reason."""
    if not left_out:
        return f"This is the SPE's sample, which has all {loans:,} loans."
    note = f"This is the SPE's sample: {loans:,} of {loans + sum(left_out.values()):,} loans."
    if selected := left_out.get(ZERO_CELL):
        note += (
            f" It is selected by outcome: {selected:,} loans are left out because they end in a "
            "cell with no prepayment or no default. Its shares are not those of all loans."
        )
    return note


def appendix_tables(rows: pd.DataFrame, notes: Sequence[str] = ()) -> dict[str, Table]:
    """The tables by file name, `appendix_a1` to `appendix_a6`, from each sampled loan's last row.

    The rows need `age`, `event`, `eqr`, `ltv` and `vintage`. A4 is left out if they have no
    `income_ratio`. Every table counts every loan: missing values get a row of their own.
    """
    tables = termination_tables(rows, notes)
    eqr, ltv, vintage = (_numbers(rows, name) for name in ("eqr", "ltv", "vintage"))

    def add(number: str, subject: str, heading: str, found: Frequencies, *own_notes: str) -> None:
        table = _table(number, subject, heading, found, len(rows), (*own_notes, *notes))
        tables[f"appendix_{number.lower()}"] = table

    censored = _CENSORED.format("quarter")
    add("A3", "equity ratios at termination", "Equity ratio", _binned(eqr, _EQUITY), censored)
    if "income_ratio" in rows:
        incomes = _binned(_numbers(rows, "income_ratio"), _INCOME)
        add("A4", "borrower income at origination", "Income / area median", incomes)
    ltvs = _binned(ltv, _LTV)
    add("A5", "loan-to-value ratios at origination", "LTV (%)", ltvs if ltvs[-1][1] else ltvs[:-1])
    add("A6", "years of origination", "Year", _by_value(vintage))
    return tables


def termination_tables(
    rows: pd.DataFrame, notes: Sequence[str] = (), period: str = "quarter"
) -> dict[str, Table]:
    """`appendix_a1` and `appendix_a2`, which need only each last row's `age` and `event`."""
    if rows.empty:
        raise InputError("There are no loans for the appendix tables. Draw a sample that has some.")
    age, event = _numbers(rows, "age"), _numbers(rows, "event")
    unknown = set(event[~np.isnan(event)]) - _EVENTS.keys()
    if unknown:
        raise InputError(
            f"The sample's event column holds {listing(sorted(unknown))}. "
            "Use 0 for censored, 1 for prepaid and 2 for defaulted."
        )
    ages, heading = _by_value(age), f"Age ({period}s)"
    age_notes = (_CENSORED.format(period), *notes)
    events = [(label, int((event == code).sum())) for code, label in _EVENTS.items()]
    loans = len(rows)
    return {
        "appendix_a1": _table("A1", "loan age at termination", heading, ages, loans, age_notes),
        "appendix_a2": _table(
            "A2", "loan terminations", "Type of termination", events, loans, notes
        ),
    }


def _table(
    number: str, subject: str, heading: str, found: Frequencies, loans: int, notes: Sequence[str]
) -> Table:
    return Table(
        f"Distribution of {subject}",
        header=((heading, *_COLUMNS),),
        body=_frequency_rows(found, loans),
        notes=tuple(notes),
        number=number,
    )


def _numbers(rows: pd.DataFrame, name: str) -> FloatArray:
    if name not in rows:
        raise InputError(f"The appendix tables need a column {name}. Add it to the sample.")
    numbers = pd.to_numeric(rows[name].astype(object), errors="coerce")
    unread = rows[name][numbers.isna() & rows[name].notna()]
    if len(unread):
        raise InputError(
            f"The sample's {name} column holds {listing(unread.unique())}. "
            "The appendix tables need numbers there: correct them, or leave them empty."
        )
    return numbers.to_numpy(float, na_value=np.nan)


def _by_value(values: FloatArray) -> Frequencies:
    distinct, loans = np.unique(values[~np.isnan(values)], return_counts=True)
    return [(f"{value:.10g}", int(count)) for value, count in zip(distinct, loans, strict=True)]


def _binned(values: FloatArray, bins: Bins) -> Frequencies:
    rounded = values.round(_EDGE_DECIMALS)
    up_to = [np.sum(rounded <= edge if closed else rounded < edge) for _, edge, closed in bins]
    loans = np.diff(up_to, prepend=0)
    return [(label, int(count)) for (label, _, _), count in zip(bins, loans, strict=True)]


def _frequency_rows(found: Frequencies, total: int) -> tuple[Row, ...]:
    def count_and_percent(loans: int) -> Row:
        return Number(loans, digits=0), Number(100 * loans / total, digits=1)

    missing = total - sum(loans for _, loans in found)
    if missing:
        found = [*found, ("Missing", missing)]
    running = accumulate(loans for _, loans in found)
    return tuple(
        (label, *count_and_percent(loans), *count_and_percent(so_far))
        for (label, loans), so_far in zip(found, running, strict=True)
    )
