"""The Bureau of Labor Statistics: its table of states, its reports, and its series' ids."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa

from hazards.errors import InputError, listing
from hazards.io.market.areas import level_of_column, rows_of_area
from hazards.io.market.source import (
    NATION,
    Layout,
    Level,
    Source,
    derive,
    keep_preferred,
    melt,
    rewrite,
    set_field,
)
from hazards.io.options import SeriesFile
from hazards.io.tables.opening import Fields, open_table
from hazards.io.tables.table import Batch, Table
from hazards.io.text import as_state, counted, matching, name_key, postal_code
from hazards.market.observations import Role

BLS_HEADINGS = ("FIPS Code", "State and area")
# Local Area Unemployment Statistics: adjustment, kind of area, its code, and the measure.
_LOCAL = re.compile(r"LA([SU])([A-Z]{2})(\w{13})(\d\d)")
_LEVELS: dict[str, Level] = {"ST": "state", "CN": "county", "MT": "msa", "DV": "msa", "MC": "msa"}
_RATE = "03"
_NATIONAL_RATES = ("LNS14000000", "LNU04000000")
_PERIOD_HEADING = r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|qtr[1-4]|half[12]|annual"
_FOOTNOTE = r"\s*\([A-Z0-9, ]{1,5}\)$"


def states_layout(table: Table, spec: SeriesFile, role: Role, key: str) -> Layout | None:
    """The workbook of all states, ststdsadata.xlsx."""
    if [name_key(name) for name in table.names[:2]] != [name_key(name) for name in BLS_HEADINGS]:
        return None
    file = table.path.name
    if role != "other":
        raise InputError(f"{file} holds BLS unemployment rates. Name another file in {key}.path.")
    fields = None
    if len(table.names) >= 11:
        fields = Fields(table, {"area": 0, "year": 2, "month": 3, "value": 10}, spec, key)
        data = np.cumsum(
            matching(fields.columns["area"].texts, r"^\d")[fields.columns["area"].codes]
        )
        subheadings = {
            fields.columns["value"].text(row).lower() for row in np.flatnonzero(data == 0)
        }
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
    fields.columns["area"] = names = named.columns["area"]
    states = np.array([bool(postal_code(name)) for name in names.texts.to_pylist()])[names.codes]
    fields.keep(states)
    fields.headings |= {"area": "state", "year": "year", "value": "the unemployment rate"}
    table.notes.append(
        f"{file}: read as BLS unemployment rates by state, in percent, without "
        f"{counted(int((~states).sum()), 'row')} of counties and cities."
    )
    return Layout(fields, _rates("state"))


def report_layout(table: Table, spec: SeriesFile, key: str) -> Layout | None:
    """One series with a row for each year and its months, quarters or halves across."""
    year = table.find("year")
    named = {i: name for i, name in enumerate(table.names) if name and i != year}
    periods = all(re.fullmatch(_PERIOD_HEADING, name_key(name)) for name in named.values())
    if year is None or len(named) < 2 or not periods:
        return None
    fields = Fields(table, {"year": year}, spec, key)
    melt(fields, "period", named)
    table.notes.append(f"{table.path.name}: read as one series with each year's periods across.")
    return Layout(fields, Source())


def identified(layout: Layout, spec: SeriesFile, role: Role) -> Layout:
    """A table by year and period, narrowed to one series and given the areas that its ids name."""
    fields = layout.fields
    if "series" not in fields.columns and (series_id := _id_in_titles(fields, spec)):
        set_field(fields, "series", series_id)
    if "series" not in fields.columns:
        return layout
    rewrite(fields, "value", r"^(.+?)" + _FOOTNOTE, r"\1")  # 4.1(P) is a preliminary 4.1
    ids = sorted(set(fields.labels("series")) - {""})
    if not ids:
        return layout
    if "area" in fields.columns:
        _check_one_series_each(fields)
        return layout
    if all(map(_LOCAL.fullmatch, ids)):
        fields.refuse(fields.labels("series") == "", "value", "has no series", "Add its id.")
        source = _local_areas(fields, spec)
    elif len(ids) > 1:
        raise _several_series(fields, ids)
    elif ids[0] in _NATIONAL_RATES:
        source = replace(_rates("nation"), what="BLS's unemployment rate", area=NATION, rank=3)
    else:
        return Layout(fields, Source(f"the series {ids[0]}", name=ids[0].lower()))
    if role != "other":
        raise InputError(f"{fields.file} holds {source.what}. Name another in {fields.key}.path.")
    fields.table.notes.append(f"{fields.file}: read as {source.what}.")
    return Layout(fields, source)


def _rates(level: Level) -> Source:
    what = f"BLS unemployment rates by {level or 'area'}"
    return Source(what, "other", level, name="unemploy", rank=0)


def _id_in_titles(fields: Fields, spec: SeriesFile) -> str | None:
    """A report names its series above the table, beside the words Series Id."""
    if "period" not in fields.columns or "area" in fields.columns:
        return None
    try:
        names = open_table(fields.table.path, spec, fields.key, ["Series Id"]).names
    except InputError:  # no sheet of the workbook stands out
        return None
    return names[1] if len(names) > 1 and names[0].lower() == "series id:" else None


def _check_one_series_each(fields: Fields) -> None:
    """An area may change its series over time, so only ids that share a period are refused."""
    names = [
        name
        for name in ("area", "year", "period", "month", "quarter", "date")
        if name in fields.columns
    ]
    periods = np.column_stack([fields.columns[name].codes for name in names])
    with_ids = np.column_stack([periods, fields.columns["series"].codes])
    if len(np.unique(with_ids, axis=0)) > len(np.unique(periods, axis=0)):
        raise _several_series(fields, sorted(set(fields.labels("series"))))


def _several_series(fields: Fields, ids: list[str]) -> InputError:
    return InputError(
        f"{fields.file} holds {len(ids):,} series ({listing(ids)}).\nChoose one, as in "
        f'{fields.key}.select = {{ series_id = "{ids[0]}" }}.'
    )


def _local_areas(fields: Fields, spec: SeriesFile) -> Source:
    """Keep one measure and adjustment, with each row's area as a state, county or metro code."""
    derive(fields, "area", "series", _area_of)
    derive(fields, "level", "series", lambda series: _LEVELS.get(series[3:5], ""))
    derive(fields, "measure", "series", lambda series: series[-2:])
    derive(fields, "adjustment", "series", lambda s: "seasonal" if s[2:3] == "S" else "none")
    if spec.area is not None:
        rows = rows_of_area(fields, spec.area, "state")
    else:
        rows = fields.labels("level") == (level_of_column(spec.by) or None)
    if rows.any():
        fields.keep(rows)
    remedy = f"{fields.key}.select.series_id chooses one series."
    measure = keep_preferred(fields, "measure", [_RATE], remedy)
    adjustment = keep_preferred(fields, "adjustment", ["seasonal"], remedy)
    levels = set(fields.labels("level"))
    source = _rates(levels.pop() if len(levels) == 1 else "")
    source = replace(source, family=f"BLS measure {measure}, adjustment {adjustment}")
    if measure == _RATE:
        return source
    return replace(source, what=f"BLS's local labor series {measure}", name=f"labor_{measure}")


def _area_of(series_id: str) -> str:
    """
    >>> _area_of("LASST480000000000003"), _area_of("LAUMT481018000000003")
    ('TX', '10180')
    """
    kind, code = series_id[3:5], series_id[5:-2]
    codes = {"state": as_state(code[:2]), "county": code[:5], "msa": code[2:7]}
    return codes.get(_LEVELS.get(kind, ""), kind + code)


def open_response(path: Path) -> Table | None:
    """An answer of BLS's API, saved as JSON, with a row for each observation."""
    try:
        with path.open("rb") as stream:
            if not re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"(status|Results)"', stream.read(256)):
                return None
    except OSError:
        return None  # opening it as a table says why
    try:
        results = json.loads(path.read_bytes())["Results"]
        rows = [
            [series["seriesID"], point["year"], point["period"], point["value"]]
            for result in (results if isinstance(results, list) else [results])
            for series in result["series"]
            for point in series["data"]
        ]
    except (ValueError, LookupError, TypeError, RecursionError):
        rows = []
    if not rows:
        raise InputError(
            f"{path.name} is JSON, but not a whole answer of BLS's API with observations. "
            "Download it again, or save it as date and value."
        )

    def batches() -> Iterator[Batch]:
        columns = [pa.array(map(str, column), pa.string()) for column in zip(*rows, strict=True)]
        yield Batch(columns, np.arange(1, len(rows) + 1))

    return Table(path, ["series_id", "year", "period", "value"], batches)
