"""What a downloaded file holds, found by handing it to the readers."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from hazards.errors import InputError
from pipelines.readers.agency.recognising import sniff_agency
from pipelines.readers.loan_columns import FIELDS, name_columns
from pipelines.readers.names import name_key, snake_case
from pipelines.readers.series import Observations, read_series
from pipelines.readers.series_fred import check_series_id
from pipelines.readers.tables.opening import open_table
from pipelines.readers.tables.table import Table
from pipelines.stages.market import by_quarter
from pipelines.study.inputs import Rate, SeriesFile, TableFile
from pipelines.study.loans import Loans

Kind = Literal["table", "freddie", "fannie", "sales", "rate", "house_prices", "other"]

LARGEST_SERIES = 50_000_000
"""Bytes. A larger file is not tried as a series, which is read whole."""

_SALES = {
    "house_id": ("house_id", "parcel", "parcel_id", "parcel_number", "property_id", "pin", "pinx"),
    "date": ("date", "sale_date"),
    "price": ("price", "sale_price", "sale_amount"),
}
_NATIONAL = SeriesFile.model_validate({})
_AREAS = ("region", "msa", "cbsa", "metro", "county", "zip", "zip3")
_HEADINGS = [*FIELDS, *(heading for choices in _SALES.values() for heading in choices), "value"]
# What the readers' notes say of a file, its role, and its name in formulas. The better come first.
_SIGNS: tuple[tuple[str, Kind, str], ...] = (
    (r"value from mortgage30us\b", "rate", ""),
    (r"freddie mac's survey", "rate", ""),
    (r"value from (mortgage|market)?[ _]?rate\b", "rate", ""),
    (r"fhfa's house price index by \w+\.", "house_prices", ""),
    (r"fhfa's house price index|value from (index|hpi|\w\wsthpi)\b", "house_prices", ""),
    (r"bls unemployment|value from (\w\wurn?|unrate)\b", "other", "unemploy"),
    (r"census bureau's median incomes", "other", "median_income"),
    (r"divorce rates", "other", "divorce"),
)
# A tidy table of area, date and value does not say what it holds, so its file's name has to.
_NAMES: tuple[tuple[str, Kind], ...] = (
    (r"(mortgage|market)?rates?", "rate"),
    (r"houseprices?(index)?|hpi", "house_prices"),
)


@dataclass(frozen=True)
class Download:
    path: Path
    kind: Kind
    what: str
    """The words for it in the study's comments."""
    rank: int = 0
    """Of two files for one purpose, that with the lower rank is preferred."""
    name: str = ""
    areas: frozenset[str] = frozenset()
    quarters: tuple[int, int] | None = None
    columns: dict[str, str] = field(default_factory=dict)
    state_series: str = ""
    """UR for FRED's CAUR: what the files of one series for different states share."""


def recognise(path: Path) -> Download:
    """Raises InputError, with the reason, for a file that a study cannot use as it stands."""
    if (agency := sniff_agency(path)) == "freddie":
        return Download(path, "freddie", "Freddie Mac's loan-level files")
    if agency == "fannie":
        return Download(path, "fannie", "Fannie Mae's loan-level files")
    table = open_table(path, TableFile(), "its section", _HEADINGS, glance=True)
    if sum(table.find(name) is not None for name in FIELDS) >= 2:
        name_columns(table, Loans.model_validate({"path": path}))
        return Download(path, "table", "a table with one row a loan")
    sales = {ours: table.find(*headings) for ours, headings in _SALES.items()}
    if None not in sales.values():
        columns = {ours: table.names[i] for ours, i in sales.items() if i is not None}
        what = "house sales, from which one index for all loans is estimated"
        return Download(path, "sales", what, columns=columns)
    if path.stat().st_size > LARGEST_SERIES:
        raise InputError(
            "It has none of the headings of loans or sales, and is large for a series."
        )
    return _series(table)


def _series(table: Table) -> Download:
    path, heading = table.path, table.names[-1].upper()
    if heading.startswith("MORTGAGE"):
        check_series_id(table, heading, _NATIONAL, "rate", "market.rate")
    area = next((table.names[i] for a in _AREAS if (i := table.find(a)) is not None), None)
    tidy = area is not None and table.find("index_nsa") is None
    observations, spec = _observations(path, {"area": area} if area and tidy else {})
    fred = len(table.names) == 2 and name_key(table.names[0]) in ("date", "observationdate")
    said = " ".join([*observations.notes, f"value from {heading}" if fred else ""]).lower()
    said = said.replace(path.name.lower(), "")
    signs = [(rank, *sign) for rank, sign in enumerate(_SIGNS) if re.search(sign[0], said)]
    what = f"{heading}, {observations.frequency}" if fred else f"a {observations.frequency} series"
    if found := re.search(r"read as (.*?)[,.]", " ".join(observations.notes)):
        what = f"{found[1]}, {observations.frequency}"
    kind: Kind
    if signs:
        rank, _, kind, name = signs[0]
    else:
        rank, name = len(_SIGNS), snake_case(heading if fred and heading != "VALUE" else path.stem)
        named = (role for pattern, role in _NAMES if re.fullmatch(pattern, name_key(name)))
        kind = next(named, "other")
        what += "" if fred else ", taken for what its name says"
    if kind == "rate":  # as a rate, it meets further checks
        read_series(Rate(path=path, **spec.model_dump()), path, "rate", "market.rate")
    series = by_quarter(observations, spec)
    areas = frozenset(observations.frame["area"]) - {""}
    return Download(
        path,
        kind,
        what,
        rank,
        name,
        areas,
        (series.first_quarter, series.last_quarter),
        dict(spec.columns),
        heading[2:] if fred and areas else "",
    )


def _observations(path: Path, columns: dict[str, str]) -> tuple[Observations, SeriesFile]:
    """The series by area, or else as one for all loans."""
    key = "market.series.NAME"
    regional = SeriesFile.model_validate(
        {"by": snake_case(columns.get("area", "state")), "columns": columns}
    )
    try:
        return read_series(regional, path, "other", key), regional
    except InputError as error:
        if f"{key}.by is" not in str(error):
            raise
    return read_series(_NATIONAL, path, "other", key), _NATIONAL
