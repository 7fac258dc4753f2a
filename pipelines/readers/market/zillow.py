"""Tables with a row for each area and the months or quarters across, such as Zillow's."""

import re

import numpy as np
import pyarrow as pa

from hazards.data.dates import YEAR
from hazards.errors import InputError, listing
from pipelines.readers.fields import Fields, no_column
from pipelines.readers.market.areas import AREA_HEADINGS, as_code
from pipelines.readers.market.reshaping import derive, melt, restore_zeros, set_field
from pipelines.readers.market.source import NATION, Layout, Level, Role, Source
from pipelines.readers.names import name_key
from pipelines.readers.tables.table import Table
from pipelines.readers.values.cells import Cells, quoted
from pipelines.readers.values.dates import read_dates
from pipelines.readers.values.numbers import parse_numbers
from pipelines.readers.values.states import postal_code
from pipelines.study.inputs import SeriesFile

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
    readings = [read_dates(Cells.of(pa.array(headings)), first) for first in (False, True)]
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
    if "type" in fields.cells:
        types = set(fields.labels("type", name_key)) - {"country", ""}
        if len(types) > 1:
            raise InputError(
                f"{fields.file} holds several kinds of area: {listing(sorted(types))}. "
                f"Choose one with {fields.key}.select.RegionType."
            )
        return _LEVELS.get(types.pop(), "") if types else ""
    names = [name for name in set(fields.labels("area")) if as_code(name) != NATION]
    if "county_fips" in fields.cells:
        return "county"
    if all(name[:1].isdigit() for name in names):
        return "zip"
    if "state" in fields.cells:
        return "region_id" if "city" in fields.cells else "city"
    return "state" if all(map(postal_code, names)) else "metro"


def _code_areas(fields: Fields, level: Level, as_written: bool) -> None:
    """Give each area a label of its own: the names of counties and cities recur among states."""
    fields.cells["name"] = fields.cells["area"]
    if level == "zip":
        restore_zeros(fields, "area", 5)
    elif as_written:
        return
    elif level in ("county", "city") and "state" in fields.cells:
        set_field(fields, "area", fields.labels("area") + ", " + fields.labels("state"))
    elif level in ("state", "metro"):
        derive(fields, "area", "area", lambda name: NATION if as_code(name) == NATION else name)
    elif level == "region_id" and "id" in fields.cells:
        fields.cells["area"] = fields.cells["id"]
    if level == "county" and {"state_fips", "county_fips"} <= set(fields.cells):
        restore_zeros(fields, "state_fips", 2)
        restore_zeros(fields, "county_fips", 3)
        fields.cells["name"] = fields.cells["area"]
        set_field(fields, "area", fields.labels("state_fips") + fields.labels("county_fips"))
    fields.cells = {name: fields.cells[name] for name in ("area", "name")}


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
