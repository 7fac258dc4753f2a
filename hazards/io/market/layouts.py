"""Which columns of a file hold a series, told from its content.

Plain tables, dates in two columns and Freddie Mac's mortgage rate survey are read here. The other
publishers have modules of their own.
"""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.errors import InputError, listing
from hazards.io.market import bls
from hazards.io.market.areas import AREA_HEADINGS
from hazards.io.market.fhfa import FHFA_HEADINGS, fhfa_layout, with_even_rows
from hazards.io.market.fred import areas_layout, check_series_id, describe
from hazards.io.market.source import (
    NATION,
    Layout,
    Source,
    derive,
    rewrite,
    selected,
    set_field,
    split_line,
    take_rows,
    text_lines,
    with_lines,
)
from hazards.io.market.wide import months_across, years_across
from hazards.io.options import FifteenYearRate, SeriesFile
from hazards.io.tables.opening import Fields, mapped_columns, no_column, open_table
from hazards.io.tables.table import Table
from hazards.io.text import TextColumn, counted, matching, name_key
from hazards.market.observations import Role

FIELDS = ("area", "date", "year", "quarter", "month", "value", "std_error")
_DATES = ("date", "observation_date", "period", "quarter", "month", "week", "time")
_PERIODS = {name_key(name) for name in (*_DATES, "year", "yr")}
_PUBLISHED = (*bls.BLS_HEADINGS, *FHFA_HEADINGS, "RegionID", "RegionName", "SizeRank", "series_id")

_WHOLE_YEAR = r"(?i)^(M13|Q0?5|S0?3|A0?1|annual( average)?)$"
_HALF = r"(?i)^(S0?|half ?)[12]$"
_QUARTER = r"(?i)^(?:q|qtr ?)0?([1-4])$"
_MONTH = r"(?i)^(m\d\d?|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?)$"
_WITH_YEAR = r"\d{4}"
_TEXT = ["date", "pmms30", "pmms30p", "pmms15"]
_WORKBOOK = ["week", "frm", "points", "frm", "points"]


def expected_headings(spec: SeriesFile) -> list[str]:
    by = [spec.by] if spec.by else []
    return [*FIELDS, *_DATES, *AREA_HEADINGS, *_PUBLISHED, *by, *spec.columns.values()]


def open_series(path: Path, spec: SeriesFile, key: str) -> Table:
    return bls.open_response(path) or open_table(path, spec, key, expected_headings(spec))


def find_layout(
    table: Table, spec: SeriesFile, role: Role, key: str, state: str | None = None
) -> Layout:
    """The fields `date` and `value`, with `area` and `std_error` where the file has them.

    `state` is the one state that a FRED download is known to describe.
    """
    table = with_full_rows(table, spec, key, expected_headings(spec))
    table = with_even_rows(table, spec, key, expected_headings(spec))
    table = selected(table, spec, key)
    stated = mapped_columns(table, spec, key, FIELDS)
    layout = fhfa_layout(table, spec, key, stated) or months_across(table, spec, role, key, stated)
    if not stated:
        layout = (
            layout
            or areas_layout(table, spec, role, key, state)
            or survey_layout(table, spec, role, key)
            or bls.states_layout(table, spec, role, key)
            or bls.report_layout(table, spec, key)
        )
        if not layout and not set(map(name_key, table.names)) & _PERIODS:
            layout = years_across(table, spec, role, key)
    if not layout and not any(table.names):
        raise InputError(
            f"{table.path.name} has no header, and is not one of FHFA's files of area, year, "
            "quarter and index. Add a first row that names the columns: area, date, value."
        )
    layout = bls.identified(layout or _tidy(table, spec, role, key, stated), spec, role)
    fields, source = layout.fields, layout.source
    if "area" not in fields.columns and source.area and source.level != "nation":
        set_field(fields, "area", source.area)
    if "date" not in fields.columns:
        join_periods(fields)
    return layout


def _tidy(
    table: Table, spec: SeriesFile, role: Role, key: str, positions: dict[str, int]
) -> Layout:
    def look(name: str, *headings: str) -> None:
        found = (table.find(heading) for heading in headings)
        free = (i for i in found if i is not None and i not in positions.values())
        if name not in positions and (position := next(free, None)) is not None:
            positions[name] = position

    if "year" not in positions:
        look("date", "date", "observation_date")
    if "date" not in positions:
        look("year", "year", "yr")
    if "year" in positions:
        if "quarter" not in positions:
            look("month", "month")
        if "month" not in positions:
            look("quarter", "quarter", "qtr")
        if "month" not in positions and "quarter" not in positions:
            look("period", "period")
        if {"month", "quarter", "period"} & set(positions):
            look("series", "series_id")
        if table.find("labor force") is not None:  # BLS's report on one area
            look("value", "unemployment rate")
    else:
        look("date", *_DATES)
    if "date" not in positions and "year" not in positions:
        raise no_column(table, "date", key)
    look("area", *([spec.by, "area"] if spec.by else AREA_HEADINGS))
    look("std_error", "std_error", "standard_error")
    look(
        "value",
        "value",
        key.rpartition(".")[2],
        *(["index", "hpi"] if role == "house_prices" else []),
    )
    spare = [
        position
        for position, name in enumerate(table.names)
        if name
        and position not in positions.values()
        and name_key(name) not in (*AREA_HEADINGS, *_DATES)
    ]
    if name_key(table.names[0]) == "observationdate" and len(table.names) > 1:
        # FRED writes its series' names in capitals, unlike a column that a person adds.
        spare = [i for i in spare if table.names[i].isupper()] or spare
    if "value" not in positions:
        if len(spare) != 1:
            raise no_column(table, "value", key)
        positions["value"] = spare[0]
    heading = table.names[positions["value"]]
    check_series_id(table, heading, spec, role, key)
    source = Source() if "area" in positions else describe(heading)
    read = ", ".join(f"{name} from {table.names[i]}" for name, i in positions.items())
    table.notes.append(f"{table.path.name}: {read}.")
    if source.role == "house_prices":
        table.notes.append(f"{table.path.name}: read as {source.what}.")
    return Layout(Fields(table, positions, spec, key), source)


def join_periods(fields: Fields) -> None:
    """Make `date` from `year` and any `quarter`, `month` or `period`."""
    rewrite(fields, "year", r"[.,]0+$", "")
    name: str | None = next(
        (n for n in ("quarter", "month", "period") if n in fields.columns), None
    )
    if name is not None:
        derive(fields, "period", name, lambda text: re.sub(r"[.,]0+$", "", text))
        name = _kind_of_period(fields) if name == "period" else name
    if name is None:
        fields.columns["date"], fields.headings["date"] = (
            fields.columns["year"],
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
    fields.columns["date"] = TextColumn.of(pc.if_else(matching(period, _WITH_YEAR), period, joined))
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
    texts = fields.columns["period"].texts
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
        periods = fields.columns["period"]
        long = matching(periods.texts, longer)[periods.codes]
        shorter = ~long & ~matching(periods.texts, _WHOLE_YEAR)[periods.codes]
        areas = fields.columns["area"].codes if "area" in fields.columns else np.zeros(len(long))
        if (averages := long & np.isin(areas, areas[shorter])).any():
            fields.keep(~averages)
            note = f"{fields.file}: left out {counted(int(averages.sum()), words)}."
            fields.table.notes.append(note)


def _split_halves(fields: Fields) -> None:
    periods = fields.columns["period"]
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
    return fields.columns[name].texts.take(fields.columns[name].codes)


def survey_layout(table: Table, spec: SeriesFile, role: Role, key: str) -> Layout | None:
    """The 30-year rate, or the 15-year rate for the section that asks for it."""
    years = 15 if isinstance(spec, FifteenYearRate) else 30
    date: int | None
    value: int | None
    if [name_key(name) for name in table.names[:5]] == _WORKBOOK:
        date, value = 0, 1 if years == 30 else 3
    else:
        value = table.find(f"pmms{years}")
        date = None if value is None else table.find("date")
    if date is None or value is None:
        return None
    file = table.path.name
    if role == "house_prices":
        raise InputError(f"{file} holds mortgage rates. Name a house price index in {key}.path.")
    what = f"the {years}-year rate of Freddie Mac's survey"
    table.notes.append(f"{file}: read as {what}.")
    fields = Fields(table, {"date": date, "value": value}, spec, key)
    fields.headings["value"] = f"the {years}-year rate"
    return Layout(fields, Source(what, "rate", "nation", NATION, rank=1))


def with_full_rows(table: Table, spec: SeriesFile, key: str, expected: Collection[str]) -> Table:
    """The table with the survey's short rows completed; any other table as it is.

    Since November 2022 the text file's rows stop after the 15-year rate.
    """
    width = len(_TEXT) + (not table.names[-1])  # some programs end each row with a delimiter
    mark, spare = table.delimiter, len(table.names) - width
    if mark is None or spare < 1 or [name_key(name) for name in table.names[:4]] != _TEXT:
        return table
    lines = text_lines(table, spec, key)
    short = [len(split_line(line, mark)) == width for line in lines]
    if len(lines) > 1 and not short[-2]:
        short[-1] = False  # a long row that was cut off
    full = [line + mark * spare * pad for line, pad in zip(lines, short, strict=True)]
    return with_lines(table, full, spec, key, expected)
