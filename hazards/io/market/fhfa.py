"""FHFA's house price indexes: quarterly, monthly and annual, and the master file of them all."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from hazards.errors import InputError
from hazards.io.market.areas import AREA_HEADINGS, as_code, level_of_column, rows_of_area
from hazards.io.market.source import (
    NATION,
    Layout,
    Level,
    Source,
    keep_preferred,
    melt,
    restore_zeros,
    rewrite,
    split_line,
    text_lines,
    with_lines,
)
from hazards.io.options import SeriesFile
from hazards.io.tables.opening import Fields
from hazards.io.tables.table import Table, filled
from hazards.io.text import NO_VALUE, among, counted, name_key, postal_code, quoted

_INDEXES = (
    "index_nsa",
    "index_po_nsa",
    "index_not_seasonally_adjusted",
    "index_po_not_seasonally_adjusted",
    "Not Seasonally-Adjusted Purchase-Only Index (1991Q1=100)",
    "index_sa",
    "Seasonally-Adjusted Purchase-Only Index (1991Q1=100)",
)
_ANNUAL_SIGNS = ("HPI with 1990 base", "HPI with 2000 base", "hpi1990", "Annual Change (%)")
# The narrowest areas come first, since a file of counties names their states too.
_AREAS: dict[str, Level] = {
    "place_id": "",
    "tract": "tract",
    "Five-Digit ZIP Code": "zip",
    "Three-Digit ZIP Code": "zip3",
    "FIPS code": "county",
    "cbsa": "msa",
    "city": "msa",
    "Abbreviation": "state",
    "state": "state",
    "division": "division",
}
_NAMES = ("place_name", "metro_name", "name", "county")
_DIGITS = {"zip3": 3, "zip": 5, "county": 5, "tract": 11}
_WORDS = {
    "msa": "metro",
    "zip3": "three-digit ZIP code",
    "zip": "ZIP code",
    "division": "census division",
}
_NON_METRO = ["state", "year", "quarter", "index", "standarderror"]
_MASTER_RULE = {
    "hpi_type": ("traditional",),
    "hpi_flavor": ("all-transactions", "purchase-only", "expanded-data"),
    "frequency": ("quarterly", "monthly"),
}
_PERIOD = r"\d{4}([.,]0+)? [1-4]([.,]0+)?"
FHFA_HEADINGS = ("yr", "qtr", *_INDEXES, *_ANNUAL_SIGNS, "Three-Digit ZIP Code", "place_id")

_OPTIONAL = ("", "note", "notes", "warning", "standarderror", "rstderr")


@dataclass(frozen=True)
class Columns:
    positions: dict[str, int]
    level: Level
    what: str = "FHFA's house price index"
    rank: int = 1


def fhfa_layout(table: Table, spec: SeriesFile, key: str, stated: dict[str, int]) -> Layout | None:
    """The index, if the table is one of FHFA's. `stated` may choose other values or areas."""
    if set(stated) - {"value", "area"}:
        return None
    if any(table.names):
        columns = columns_with_header(table, spec)
    else:
        first = next(table.batches(), None)
        row = [column[0].as_py() for column in first.columns] if first else []
        columns = columns_without_header(row)
    if columns is None:
        return _monthly(table, spec, key, stated)
    positions, level, what = columns.positions | stated, columns.level, columns.what
    if positions.get("area") != columns.positions.get("area"):
        level = ""
    fields = Fields(table, positions, spec, key)
    _drop_remarks(fields)
    if "frequency" in positions:
        what, level = _choose_in_master(fields, spec)
    if "std_error" in positions:
        # The file has ( 7.13), which a spreadsheet takes for -7.13.
        rewrite(fields, "std_error", r"^(?:\(\s*(.*?)\s*\)|-([\d.,]+))$", r"\1\2")
    if level in _DIGITS:
        restore_zeros(fields, "area", _DIGITS[level])
    what += f" by {_WORDS.get(level, level)}" if level not in ("", "nation") else ""
    column = f", from {' '.join(fields.headings['value'].split())}" if any(table.names) else ""
    table.notes.append(f"{table.path.name}: read as {what}{column}.")
    area = NATION if level == "nation" else ""
    return Layout(fields, Source(what, "house_prices", level, area, rank=columns.rank))


def columns_with_header(table: Table, spec: SeriesFile) -> Columns | None:
    if [name_key(name) for name in table.names if name] == _NON_METRO:
        fields = ("area", "year", "quarter", "value", "std_error")
        positions = dict(zip(fields, (i for i, n in enumerate(table.names) if n), strict=True))
        return Columns(positions, "state", "an index laid out like FHFA's non-metro index", 8)
    annual = table.find(*_ANNUAL_SIGNS) is not None
    found = {"year": table.find("yr", "year")}
    found["value"] = table.find("hpi") if annual else table.find(*_INDEXES)
    if (quarter := table.find("qtr", "quarter")) is not None:
        found["quarter"] = quarter
    elif table.find("frequency") is not None:
        found |= {name: table.find(name) for name in ("period", "frequency")}
    elif not annual:
        found["period"] = table.find("period")
    if None in found.values():
        return None
    heading = next((heading for heading in _AREAS if table.find(heading) is not None), None)
    level = _AREAS[heading] if heading else ""
    found["area"] = table.find(*filter(None, [heading, spec.by]), *AREA_HEADINGS, "place_name")
    found["name"] = table.find(*_NAMES)
    if "frequency" in found:
        found |= {name: table.find(name) for name in (*_MASTER_RULE, "level")}
    positions = {name: position for name, position in found.items() if position is not None}
    if not annual:
        return Columns(positions, level)
    national = name_key(table.names[0]) == "year" and "area" not in positions
    return Columns(positions, "nation" if national else level, "FHFA's annual house price index", 7)


def columns_without_header(first_row: list[str]) -> Columns | None:
    """The all-transactions files: area, year, quarter, index, and a metro's name and error."""
    row = [cell.strip() for cell in first_row]
    if len(row) < 4:
        return None
    if re.fullmatch(_PERIOD, " ".join(row[1:3])) and only_remarks(row[4:]):
        positions = {"area": 0, "year": 1, "quarter": 2, "value": 3}
        if postal_code(row[0]) and not row[0][:1].isdigit():
            return Columns(positions, "state", rank=0)
        if as_code(row[0]) == NATION or as_code(row[0]).startswith("DV_"):
            return Columns(positions, "division", rank=0)
    metro = re.fullmatch(rf"\d{{5}}([.,]0+)? {_PERIOD}", " ".join(row[1:4]))
    if metro and len(row) > 4 and only_remarks(row[6:]):
        errors = {"std_error": 5} if len(row) > 5 else {}
        positions = {"name": 0, "area": 1, "year": 2, "quarter": 3, "value": 4, **errors}
        return Columns(positions, "msa", rank=0)
    return None


def only_remarks(entries: list[str]) -> bool:
    """Whether each cell is empty, a mark or words, and so none is a number."""
    texts = (cell.strip() for cell in entries)
    return all(text in (*NO_VALUE, "*") or re.search(r"[^\W\d_]{2}", text) for text in texts)


def _drop_remarks(fields: Fields) -> None:
    """Leave out the rows that have neither a year nor a value."""
    year, value = (fields.columns[name] for name in ("year", "value"))
    remarks = among(year.texts, ("",))[year.codes] & among(value.texts, ("",))[value.codes]
    if remarks.any() and not remarks.all():
        fields.keep(~remarks)
        count = counted(int(remarks.sum()), "row")
        fields.table.notes.append(f"{fields.file}: skipped {count} without a year or a value.")


def _choose_in_master(fields: Fields, spec: SeriesFile) -> tuple[str, Level]:
    """Keep one of the master file's indexes, and return its words and the level of its areas."""

    def narrow(rows: np.ndarray) -> bool:
        if rows.any() and not rows.all():
            fields.keep(rows)
        return bool(rows.any())

    level: Level = ""
    if spec.area is not None and "area" in fields.columns:
        narrow(rows_of_area(fields, spec.area))
    elif "level" in fields.columns:
        levels, wanted = fields.labels("level", str.lower), level_of_column(spec.by)
        if wanted and narrow(levels == wanted):
            level = wanted if name_key(fields.headings.get("area", "")) == "placeid" else ""
    if name_key(fields.headings["value"]) == "indexsa":  # not every index is adjusted
        values = fields.columns["value"]
        narrow(~among(values.texts, NO_VALUE)[values.codes])
    chosen = {
        name: keep_preferred(fields, name, order, f"{fields.key}.select.{name} chooses.")
        for name, order in _MASTER_RULE.items()
        if name in fields.columns
    }
    period = {"quarterly": "quarter", "monthly": "month"}.get(chosen.pop("frequency"))
    if period is None:
        raise InputError(
            f"{fields.file}: the frequency is neither monthly nor quarterly, as it is in FHFA's "
            f"master file. Name the columns of the dates in {fields.key}.columns."
        )
    if "period" in fields.columns:
        fields.columns[period] = fields.columns.pop("period")
    return " ".join(["FHFA's", *chosen.values(), "house price index"]), level


def _monthly(table: Table, spec: SeriesFile, key: str, stated: dict[str, int]) -> Layout | None:
    """The monthly workbook, with two columns for each division: USA (NSA) and USA (SA)."""
    headings = {
        position: (as_code(found[1].strip()), found[2])
        for position, name in enumerate(table.names)
        if (found := re.fullmatch(r"(?s)(.+)\((N?SA)\)", name))
    }
    areas = {i: area for i, (area, _) in headings.items() if area == NATION or area[:3] == "DV_"}
    month = table.find("month")
    if month is None or not areas or "area" in stated or not set(stated.values()) <= set(areas):
        return None
    kind = headings[stated["value"]][1] if stated else min(kind for _, kind in headings.values())
    if stated and spec.by is None:
        areas = {stated["value"]: areas[stated["value"]]}
    fields = Fields(table, {"date": month}, spec, key)
    melt(fields, "area", {i: area for i, area in areas.items() if headings[i][1] == kind})
    what = "FHFA's monthly purchase-only house price index by census division"
    table.notes.append(f"{table.path.name}: read as {what}, from the columns marked {kind}.")
    return Layout(fields, Source(what, "house_prices", "division", rank=1))


def with_even_rows(table: Table, spec: SeriesFile, key: str, expected: Collection[str]) -> Table:
    """One of FHFA's text files with every row as wide as the table; any other table as it is."""
    if table.delimiter is None or (any(table.names) and not columns_with_header(table, spec)):
        return table
    try:
        batches = list(table.batches())
    except InputError:
        pass  # raised again by the reading below, or by the caller, unless remarks were the cause
    else:
        return replace(table, batches=lambda: iter(batches))
    lines = text_lines(table, spec, key)
    rows = [split_line(line, table.delimiter) for line in lines]
    if (shape := _shape(table, rows)) is None:
        return table
    start, needed, width = shape
    # Where rows start with a name, a last line of words may be a row that was cut off.
    may_be_cut = len(lines) - 1 if start < len(rows) and " " in "".join(rows[start][:1]) else None
    remarks, last_line = [], lines[-1]
    for number, row in enumerate(rows[start:], start):
        if lines[number].count('"') % 2 or not filled(row):
            continue
        if only_remarks(row) and len(lines[number].split()) >= 3 and number != may_be_cut:
            remarks.append((number, lines[number]))
            lines[number] = ""
        elif len(row) != width and len(row) >= needed and only_remarks(row[width:]):
            if filled(row[width:]):
                remarks.append((number, filled(row[width:])[-1]))
            lines[number] = _joined((row + [""] * width)[:width], table.delimiter)
    mended = with_lines(table, lines, spec, key, expected)
    file = table.path.name
    if remarks:
        number, text = remarks[0]
        mended.notes.append(
            f"{file}: skipped {counted(len(remarks), 'remark')}, the first on line {number + 1}: "
            f"{quoted(text)}."
        )
    if last_line and lines[-1] and len(rows[-1]) < width:
        mended.warnings.append(
            f"{file}, line {len(lines)}: the file stops without a line end, so its last value, "
            f"{quoted(rows[-1][-1])}, may be cut. If it is whole, add a line end."
        )
    return mended


def _shape(table: Table, rows: list[list[str]]) -> tuple[int, int, int] | None:
    """The first row of data, the fields that each row needs, and the table's width."""
    for number, row in enumerate(rows):
        if any(table.names) and [cell.strip() for cell in row] == table.names:
            needed = max(i for i, name in enumerate(table.names) if name_key(name) not in _OPTIONAL)
            return number + 1, needed + 1, len(row)
        if not any(table.names) and (columns := columns_without_header(row)):
            return number, columns.positions["value"] + 1, max(columns.positions.values()) + 1
    return None


def _joined(row: list[str], delimiter: str) -> str:
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter, lineterminator="").writerow(row)
    return line.getvalue()
