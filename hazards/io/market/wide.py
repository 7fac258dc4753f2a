"""Tables with a row for each area and the periods across.

Zillow's have months or quarters. CDC's divorce rates and the Census Bureau's incomes have years.
"""

import re

import numpy as np
import pyarrow as pa

from hazards.compute.arrays import BoolArray
from hazards.data.dates import YEAR
from hazards.errors import InputError, listing
from hazards.io.dates import read_dates
from hazards.io.market.areas import AREA_HEADINGS, as_code
from hazards.io.market.source import (
    NATION,
    Layout,
    Level,
    Source,
    derive,
    melt,
    restore_zeros,
    selected,
    set_field,
    stacked_fields,
)
from hazards.io.numbers import parse_numbers
from hazards.io.options import SeriesFile
from hazards.io.tables.opening import Fields, no_column, open_table, whole
from hazards.io.tables.table import Table
from hazards.io.text import NO_VALUE, TextColumn, counted, name_key, postal_code, quoted, tidy
from hazards.market.observations import Role

ZILLOW_HEADINGS = {
    "id": "RegionID",
    "area": "RegionName",
    "type": "RegionType",
    "state": "State",
    "city": "City",
    "state_fips": "StateCodeFIPS",
    "county_fips": "MunicipalCodeFIPS",
}
_LEVELS: dict[str, Level] = {
    "state": "state",
    "msa": "metro",
    "county": "county",
    "zip": "zip",
    "city": "city",
    "neighborhood": "region_id",
}
_LEAST_HOME_VALUE = 10_000  # dollars; typical rents, counts and ratios are below it

_YEAR = re.compile(r"((?:19|20)\d\d)(?:[.,]0+)?(?: ?\(.*\))?")
_PAIR = ["medianincome", "standarderror"]
_HEADINGS = ["state", "area", *map(str, range(1900, 2100))]


def months_across(
    table: Table, spec: SeriesFile, role: Role, key: str, stated: dict[str, int]
) -> Layout | None:
    """The table by area and date, if it has dates for headings."""
    if set(stated) - {"area"} or table.find("date") is not None:
        return None
    dates = _date_headings(table)
    zillow = table.find("RegionName") is not None
    if len(dates) < (1 if zillow else 2):
        return None
    file = table.path.name
    among_dates = range(min(dates), max(dates))
    if strays := [table.names[i] for i in among_dates if table.names[i] and i not in dates]:
        raise InputError(
            f"{file}: among the dates, the heading {quoted(strays[0])} is not one. "
            "Correct it, or remove its column."
        )
    if zillow:
        layout = _zillow_areas(table, spec, role, key, stated)
    else:
        layout = Layout(
            Fields(table, stated or _area_column(table, spec, key), spec, key), Source()
        )
        table.notes.append(f"{file}: read as a table of areas with the dates across.")
    melt(layout.fields, "date", dates)
    return layout


def _date_headings(table: Table) -> dict[int, str]:
    """By position. A year is left out: BLS puts annual averages among its months."""
    headings = [" ".join(name.split()) for name in table.names]
    readings = [read_dates(TextColumn.of(pa.array(headings)), first) for first in (False, True)]
    dated = np.any([~np.isnat(dates.start) & (dates.span != YEAR) for dates in readings], axis=0)
    return {int(i): headings[i] for i in np.flatnonzero(dated)}


def _area_column(table: Table, spec: SeriesFile, key: str) -> dict[str, int]:
    if (position := table.find(*filter(None, [spec.by]), *AREA_HEADINGS)) is not None:
        return {"area": position}
    if (position := table.find("series_id")) is not None:
        return {"series": position}
    raise no_column(table, "area", key)


def _zillow_areas(
    table: Table, spec: SeriesFile, role: Role, key: str, stated: dict[str, int]
) -> Layout:
    file = table.path.name
    if table.find("BaseDate") is not None:
        raise InputError(
            f"{file} holds Zillow's forecasts of growth, not a history. "
            f"Name its home value index (ZHVI) in {key}.path."
        )
    if role == "rate":
        raise InputError(f"{file} is a table of Zillow's. Name mortgage rates in {key}.path.")
    found = {name: table.find(heading) for name, heading in ZILLOW_HEADINGS.items()}
    positions = {name: position for name, position in found.items() if position is not None}
    fields = Fields(table, positions | stated, spec, key)
    level: Level = ""
    if positions | stated == positions:
        level = _level(fields)
        _code_areas(fields, level, as_written=bool(stated))
    elif stated["area"] == positions.get("id"):
        level = "region_id"  # which must not be taken for a state's FIPS code
    values = _holds_home_values(table, spec)
    what = "Zillow's home values" if values else "a series of Zillow's"
    what += f" by {level}" if level else ""
    table.notes.append(f"{file}: read as {what}, with the months across.")
    if role == "house_prices" and not values:
        table.warnings.append(
            f"{file} does not look like Zillow's home value index (ZHVI), by its name or the size "
            f"of its values. Rents and listings have the same layout: check {key}.path."
        )
    segment = re.search(r"(?i)bdrmcnt|bedroom|_condo|tier_0\.0_|tier_0\.67_|(bottom|top)tier", file)
    rank = 5 if segment else 2
    return Layout(fields, Source(what, "house_prices" if values else "other", level, rank=rank))


def _level(fields: Fields) -> Level:
    """From RegionType, or from the columns and names in the older files that lack it."""
    if "type" in fields.columns:
        types = set(fields.labels("type", name_key)) - {"country", ""}
        if len(types) > 1:
            raise InputError(
                f"{fields.file} holds several kinds of area: {listing(sorted(types))}. "
                f"Choose one with {fields.key}.select.RegionType."
            )
        return _LEVELS.get(types.pop(), "") if types else ""
    names = [name for name in set(fields.labels("area")) if as_code(name) != NATION]
    if "county_fips" in fields.columns:
        return "county"
    if all(name[:1].isdigit() for name in names):
        return "zip"
    if "state" in fields.columns:
        return "region_id" if "city" in fields.columns else "city"
    return "state" if all(map(postal_code, names)) else "metro"


def _code_areas(fields: Fields, level: Level, as_written: bool) -> None:
    """Give each area a label of its own: the names of counties and cities recur among states."""
    fields.columns["name"] = fields.columns["area"]
    if level == "zip":
        restore_zeros(fields, "area", 5)
    elif as_written:
        return
    elif level in ("county", "city") and "state" in fields.columns:
        set_field(fields, "area", fields.labels("area") + ", " + fields.labels("state"))
    elif level in ("state", "metro"):
        derive(fields, "area", "area", lambda name: NATION if as_code(name) == NATION else name)
    elif level == "region_id" and "id" in fields.columns:
        fields.columns["area"] = fields.columns["id"]
    if level == "county" and {"state_fips", "county_fips"} <= set(fields.columns):
        restore_zeros(fields, "state_fips", 2)
        restore_zeros(fields, "county_fips", 3)
        fields.columns["name"] = fields.columns["area"]
        set_field(fields, "area", fields.labels("state_fips") + fields.labels("county_fips"))
    fields.columns = {name: fields.columns[name] for name in ("area", "name")}


def _holds_home_values(table: Table, spec: SeriesFile) -> bool:
    """All of Zillow's series share one layout, so only their names and sizes tell them apart."""
    file = table.path.name.lower()
    if "zhvi" in file:
        return True
    if re.search(r"_uc_|zori|zri|median|invent", file):
        return False
    latest = next(table.batches()).columns[max(_date_headings(table))]
    values = parse_numbers(latest, spec.decimal or ".").values
    values = values[~np.isnan(values)]
    return not len(values) or bool(np.median(values) >= _LEAST_HOME_VALUE)


def years_across(table: Table, spec: SeriesFile, role: Role, key: str) -> Layout | None:
    """The table by area and year, if its first column is followed by years."""
    table = selected(open_table(table.path, spec, key, _HEADINGS), spec, key)
    file = table.path.name
    years = {i: found[1] for i, name in enumerate(table.names) if (found := _YEAR.fullmatch(name))}
    if len(years) < 2 or min(years) != 1:
        return None
    if role != "other":
        raise InputError(
            f"{file} has years across, like the tables of divorce rates and incomes. Name it in "
            f"[market.series.NAME], or save it as area, date and value for [{key}]."
        )
    if others := [name for i, name in enumerate(table.names) if i and name and i not in years]:
        raise InputError(
            f"{file}: among the years, the heading {quoted(others[0])} is not one. "
            "Correct it, or remove its column."
        )
    batch = whole(table, range(len(table.names)))
    grid = np.array([tidy(column).to_pylist() for column in batch.columns], dtype=object).T
    census = [name_key(cell) for cell in grid[0, 1:3]] == _PAIR
    if census:
        _check_pairs(file, grid[0], years)
        keep, years = _current_dollars(table, grid), _once_each(table, years)
    else:
        keep = np.ones(len(grid), dtype=bool)
        table.notes.append(f"{file}: read as a table of areas by year.")
        unnamed = [i for i in range(1, grid.shape[1]) if i not in years and any(grid[:, i])]
        if unnamed:
            raise InputError(
                f"{file}: column {unnamed[0] + 1} has values and no year above them. "
                "Add the year, or remove the column."
            )
    national = keep & np.array([name_key(name) == "unitedstates" for name in grid[:, 0]])
    national &= spec.area is None
    if national.any():
        table.notes.append(f"{file}: the row for the United States is not read.")
    grid, lines = grid[keep & ~national], batch.lines[keep & ~national]
    _note_holes(table, grid, years)
    pieces = [
        [grid[:, 0], [year] * len(grid), *grid[:, i : i + 1 + census].T]
        for i, year in years.items()
    ]
    arrays = [[pa.array(column, pa.string()) for column in piece] for piece in pieces]
    return Layout(stacked_fields(table, arrays, lines, spec, key), _source(table, census))


def _source(table: Table, census: bool) -> Source:
    if census:
        return Source("the Census Bureau's median incomes", "other", name="median_income", rank=0)
    # The note on the rows above the table quotes its title.
    if any("divorce rates" in note.removeprefix(table.path.name).lower() for note in table.notes):
        return Source("divorce rates", "other", name="divorce", rank=0)
    return Source("a table of areas by year", "other")


def _check_pairs(file: str, subheadings: np.ndarray, years: dict[int, str]) -> None:
    found = {i: name_key(name) for i, name in enumerate(subheadings) if i and name}
    if found != {i + k: name for i in years for k, name in enumerate(_PAIR)}:
        raise InputError(
            f"{file} looks like the Census Bureau's Table H-8, but its years do not each have a "
            "median and a standard error. Download it again, or save it as area, date and value."
        )


def _current_dollars(table: Table, grid: np.ndarray) -> BoolArray:
    """The rows of Table H-8 in current dollars. A second table repeats them in constant dollars."""
    file, labels = table.path.name, [name_key(name) for name in grid[:, 0]]
    titles = [row for row, label in enumerate(labels) if label.endswith("dollars")]
    rows = np.arange(len(grid))
    if not titles:
        table.warnings.append(
            f"{file} has one table of incomes where the Census Bureau publishes two. Check that "
            "it is whole and in current dollars, as the loans' incomes are."
        )
        return rows > 0
    table.notes.append(f"{file}: read as the Census Bureau's median incomes, in current dollars.")
    if labels[titles[0]] == "currentdollars":
        return rows > titles[0] + 2
    return (rows > 0) & (rows < titles[0])


def _once_each(table: Table, years: dict[int, str]) -> dict[int, str]:
    """Of a year given under two methods, the column on the side of the later years."""
    order = sorted(years, reverse=years[min(years)] < years[max(years)])
    chosen: dict[str, int] = {}
    for position in order:
        chosen.setdefault(years[position], position)
    if twice := sorted({chosen[year] for i, year in years.items() if chosen[year] != i}):
        table.notes.append(
            f"{table.path.name}: of the years given twice, read the columns "
            f"{listing(quoted(table.names[i]) for i in twice)}."
        )
    return {position: year for year, position in chosen.items()}


def _note_holes(table: Table, grid: np.ndarray, years: dict[int, str]) -> None:
    given = {int(year) for year in years.values()}
    if absent := sorted(set(range(min(given), max(given))) - given):
        table.notes.append(f"{table.path.name}: no column for {listing(absent, 12)}.")
    empty = np.isin(grid[:, list(years)], NO_VALUE).sum(axis=1)
    holes = [
        f"{grid[row, 0]} ({empty[row]})" for row in np.argsort(-empty, kind="stable") if empty[row]
    ]
    if holes:
        table.notes.append(
            f"{table.path.name}: of {counted(len(years), 'year')}, some have no value in "
            f"{listing(holes, 60)}."
        )
