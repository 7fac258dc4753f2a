"""Which columns of a file hold a series, told from its content."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.errors import InputError
from pipelines.readers.fields import Fields, mapped_columns, no_column
from pipelines.readers.names import name_key
from pipelines.readers.series_fhfa import FHFA_HEADINGS, fhfa_fields
from pipelines.readers.series_fred import check_series_id, state_fields
from pipelines.readers.series_survey import survey_fields, with_full_rows
from pipelines.readers.series_years import years_across
from pipelines.readers.tables.table import Table
from pipelines.readers.values.cells import Cells, counted, matching
from pipelines.readers.values.states import postal_code
from pipelines.study.inputs import SeriesFile

FIELDS = ("area", "date", "year", "quarter", "month", "value", "std_error")
_DATES = ("date", "observation_date", "period", "quarter", "month", "week", "time")
_AREAS = ("area", "state", "region", "msa", "cbsa", "metro", "county", "zip", "zip3")
_PERIODS = {name_key(name) for name in (*_DATES, "year", "yr")}
_BLS = ("FIPS Code", "State and area")


def expected_headings(spec: SeriesFile) -> list[str]:
    by = [spec.by] if spec.by else []
    return [*FIELDS, *_DATES, *_AREAS, *_BLS, *FHFA_HEADINGS, *by, *spec.columns.values()]


def series_fields(
    table: Table, spec: SeriesFile, role: str, key: str, state: str | None = None
) -> Fields:
    """The fields `date` and `value`, with `area` and `std_error` where the file has them.

    `state` is the one state that a FRED download is known to describe.
    """
    table = with_full_rows(table, spec, key, expected_headings(spec))
    stated = mapped_columns(table, spec, key, FIELDS)
    fields = fhfa_fields(table, spec, key, stated)
    if not stated:
        fields = (
            fields
            or state_fields(table, spec, role, key, state)
            or survey_fields(table, spec, role, key)
            or _bls_states(table, spec, role, key)
        )
        if not fields and not set(map(name_key, table.names)) & _PERIODS:
            fields = years_across(table, spec, role, key)
    if not fields and not any(table.names):
        raise InputError(
            f"{table.path.name} has no header, and is not one of FHFA's files of area, year, "
            "quarter and index. Add a first row that names the columns: area, date, value."
        )
    fields = fields or _tidy(table, spec, role, key, stated)
    return fields if "date" in fields.cells else _join_periods(fields)


def _bls_states(table: Table, spec: SeriesFile, role: str, key: str) -> Fields | None:
    if [name_key(name) for name in table.names[:2]] != [name_key(name) for name in _BLS]:
        return None
    file = table.path.name
    if role != "other":
        raise InputError(f"{file} holds BLS unemployment rates. Name another file in {key}.path.")
    fields = None
    if len(table.names) >= 11:
        fields = Fields(table, {"area": 0, "year": 2, "month": 3, "value": 10}, spec, key)
        data = np.cumsum(matching(fields.cells["area"].texts, r"^\d")[fields.cells["area"].codes])
        subheadings = {fields.cells["value"].text(row).lower() for row in np.flatnonzero(data == 0)}
    if fields is None or "rate" not in subheadings:
        raise InputError(
            f"{file} looks like the BLS table of states, but its eleventh column is not the "
            "unemployment rate. Download it again, or save it as area, date and value."
        )
    if not data.any():
        raise InputError(f"{file} has a header and no rows. Download it again.")
    fields.keep(data > 0)
    # Los Angeles County is 037 and New York city 51000. A spreadsheet turns 037 into North
    # Carolina's 37, so the names decide.
    named = Fields(table, {"area": 1}, spec, key)
    named.keep(data > 0)
    fields.cells["area"] = names = named.cells["area"]
    states = np.array([bool(postal_code(name)) for name in names.texts.to_pylist()])[names.codes]
    fields.keep(states)
    fields.headings |= {"area": "state", "year": "year", "value": "the unemployment rate"}
    table.notes.append(
        f"{file}: read as BLS unemployment rates by state, in percent, without "
        f"{counted(int((~states).sum()), 'row')} of counties and cities."
    )
    return fields


def _tidy(table: Table, spec: SeriesFile, role: str, key: str, positions: dict[str, int]) -> Fields:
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
    else:
        look("date", *_DATES)
    if "date" not in positions and "year" not in positions:
        raise no_column(table, "date", key)
    look("area", *([spec.by, "area"] if spec.by else _AREAS))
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
        if name and position not in positions.values() and name_key(name) not in (*_AREAS, *_DATES)
    ]
    if name_key(table.names[0]) == "observationdate" and len(table.names) > 1:
        # FRED writes its series' names in capitals, unlike a column that a person adds.
        spare = [i for i in spare if table.names[i].isupper()] or spare
    if "value" not in positions:
        if len(spare) != 1:
            raise no_column(table, "value", key)
        positions["value"] = spare[0]
    check_series_id(table, table.names[positions["value"]], spec, role, key)
    read = ", ".join(f"{name} from {table.names[i]}" for name, i in positions.items())
    table.notes.append(f"{table.path.name}: {read}.")
    return Fields(table, positions, spec, key)


def _join_periods(fields: Fields) -> Fields:
    """Make `date` from the year and its quarter or month."""

    def texts(name: str) -> pa.Array:
        cells = fields.cells[name]
        return pc.replace_substring_regex(cells.texts, r"[.,]0+$", "").take(cells.codes)

    dates, fields.headings["date"] = texts("year"), fields.headings["year"]
    for name, prefix, joint in (("quarter", "(?i)^q?0?", "Q"), ("month", r"(?i)^m(\d)", "-")):
        if name in fields.cells:
            part = pc.replace_substring_regex(
                texts(name), prefix, "" if joint == "Q" else r"\1", max_replacements=1
            )
            joined = pc.binary_join_element_wise(dates, part, joint)
            # Some tables have the year beside a period that repeats it, such as 2006Q1.
            dates = pc.if_else(matching(part, r"\d{4}"), texts(name), joined)
            fields.headings["date"] = f"year and {name}"
            break
    fields.cells["date"] = Cells.of(dates)
    return fields
