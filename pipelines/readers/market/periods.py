"""Dates from a year and its period: a quarter, a month, or one of BLS's codes."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.errors import InputError, listing
from pipelines.readers.fields import Fields
from pipelines.readers.market.reshaping import derive, rewrite, set_field, take_rows
from pipelines.readers.values.cells import Cells, counted, matching

_WHOLE_YEAR = r"(?i)^(M13|Q0?5|S0?3|A0?1|annual( average)?)$"
_HALF = r"(?i)^(S0?|half ?)[12]$"
_QUARTER = r"(?i)^(?:q|qtr ?)0?([1-4])$"
_MONTH = r"(?i)^(m\d\d?|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?)$"
_WITH_YEAR = r"\d{4}"


def join_periods(fields: Fields) -> None:
    """Make `date` from `year` and any `quarter`, `month` or `period`."""
    rewrite(fields, "year", r"[.,]0+$", "")
    name: str | None = next((n for n in ("quarter", "month", "period") if n in fields.cells), None)
    if name is not None:
        derive(fields, "period", name, lambda text: re.sub(r"[.,]0+$", "", text))
        name = _kind_of_period(fields) if name == "period" else name
    if name is None:
        fields.cells["date"], fields.headings["date"] = (
            fields.cells["year"],
            fields.headings["year"],
        )
        return
    if name == "quarter":
        rewrite(fields, "period", r"^0?(\d)$", r"Q\1")
    _drop_averages(fields)
    _split_halves(fields)
    derive(fields, "ending", "period", _ending)
    year, period, ending = (_column(fields, field) for field in ("year", "period", "ending"))
    joined = pc.binary_join_element_wise(year, ending, "")
    # Some tables have the year beside a period that repeats it, such as 2006Q1.
    fields.cells["date"] = Cells.of(pc.if_else(matching(period, _WITH_YEAR), period, joined))
    fields.headings["date"] = f"year and {name}"


def _ending(period: str) -> str:
    """What follows the year in a date.

    >>> [_ending(period) for period in ("M02", "Q03", "A01", "Feb", "7")]
    ['-02', 'Q3', '', '-Feb', '-7']
    """
    if re.match(_WHOLE_YEAR, period):
        return ""
    if quarter := re.match(_QUARTER, period):
        return f"Q{quarter[1]}"
    return "-" + re.sub(r"(?i)^m(?=\d)", "", period)


def _kind_of_period(fields: Fields) -> str | None:
    """Whether a column named period holds quarters, months or codes. None if it dates nothing."""
    texts = fields.cells["period"].texts
    if any(matching(texts, form).any() for form in (_WHOLE_YEAR, _HALF, _QUARTER, _MONTH)):
        return "period"
    if matching(texts, r"^\d{4}[-/ ]?[QqMm]\d\d?$").any():
        return "period"
    numbers = {int(text) for text in texts.to_pylist() if re.fullmatch(r"\d\d?", text)}
    if len(numbers) < 2:
        return None
    several_years = len(set(fields.labels("year"))) > 1
    if max(numbers) > 4:
        kind = "month"
    elif numbers == {1, 2, 3, 4} and several_years:
        kind = "quarter"
    else:
        heading = fields.headings["period"]
        raise InputError(
            f"{fields.file}: {heading} holds {listing(sorted(numbers))}, which may be months or "
            f'quarters. Set {fields.key}.columns.month or columns.quarter to "{heading}".'
        )
    fields.table.notes.append(f"{fields.file}: the periods are {kind}s.")
    return kind


def _drop_averages(fields: Fields) -> None:
    """Leave out the figures for years and half-years of areas that have shorter periods too."""
    for longer, words in ((_WHOLE_YEAR, "annual average"), (_HALF, "half-year average")):
        periods = fields.cells["period"]
        long = matching(periods.texts, longer)[periods.codes]
        shorter = ~long & ~matching(periods.texts, _WHOLE_YEAR)[periods.codes]
        areas = fields.cells["area"].codes if "area" in fields.cells else np.zeros(len(long))
        if (averages := long & np.isin(areas, areas[shorter])).any():
            fields.keep(~averages)
            note = f"{fields.file}: left out {counted(int(averages.sum()), words)}."
            fields.table.notes.append(note)


def _split_halves(fields: Fields) -> None:
    periods = fields.cells["period"]
    halves = np.flatnonzero(matching(periods.texts, _HALF)[periods.codes])
    if not len(halves):
        return
    labels = fields.labels("period")
    first = np.array([label.endswith("1") for label in labels[halves]])
    labels[halves] = np.where(first, "Q1", "Q3")
    take_rows(fields, np.concatenate([np.arange(len(labels)), halves]))
    set_field(fields, "period", [*labels, *np.where(first, "Q2", "Q4")])
    fields.table.notes.append(f"{fields.file}: a half-year's value holds for both its quarters.")


def _column(fields: Fields, name: str) -> pa.Array:
    return fields.cells[name].texts.take(fields.cells[name].codes)
