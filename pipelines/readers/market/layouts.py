"""Which columns of a file hold a series, told from its content."""

from pathlib import Path

from hazards.errors import InputError
from pipelines.readers.fields import Fields, mapped_columns, no_column
from pipelines.readers.market import bls
from pipelines.readers.market.areas import AREA_HEADINGS
from pipelines.readers.market.choices import selected
from pipelines.readers.market.fhfa import FHFA_HEADINGS, fhfa_layout
from pipelines.readers.market.fhfa_remarks import with_even_rows
from pipelines.readers.market.fred import areas_layout, check_series_id, describe
from pipelines.readers.market.periods import join_periods
from pipelines.readers.market.reshaping import set_field
from pipelines.readers.market.source import Layout, Role, Source
from pipelines.readers.market.survey import survey_layout, with_full_rows
from pipelines.readers.market.years import years_across
from pipelines.readers.market.zillow import months_across
from pipelines.readers.names import name_key
from pipelines.readers.tables.opening import open_table
from pipelines.readers.tables.table import Table
from pipelines.study.inputs import SeriesFile

FIELDS = ("area", "date", "year", "quarter", "month", "value", "std_error")
_DATES = ("date", "observation_date", "period", "quarter", "month", "week", "time")
_PERIODS = {name_key(name) for name in (*_DATES, "year", "yr")}
_PUBLISHED = (*bls.BLS_HEADINGS, *FHFA_HEADINGS, "RegionID", "RegionName", "SizeRank", "series_id")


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
    if "area" not in fields.cells and source.area and source.level != "nation":
        set_field(fields, "area", source.area)
    if "date" not in fields.cells:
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
