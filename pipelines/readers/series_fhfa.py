"""FHFA's house price indexes: by state, metro and three-digit ZIP code, and purchase-only."""

import re

import pyarrow.compute as pc

from pipelines.readers.fields import Fields
from pipelines.readers.tables.table import Table
from pipelines.readers.values.cells import Cells
from pipelines.readers.values.states import postal_code
from pipelines.study.inputs import SeriesFile

_ZIP = "Three-Digit ZIP Code"
FHFA_HEADINGS = ("yr", "qtr", "index_nsa", "index_sa", _ZIP)
_PERIOD = r"\d{4}([.,]0+)? [1-4]([.,]0+)?"


def fhfa_fields(table: Table, spec: SeriesFile, key: str, stated: dict[str, int]) -> Fields | None:
    """The index, if the table is one of FHFA's. `stated` may choose another column of values."""
    found = _with_header(table) if any(table.names) else _without_header(table)
    if found is None or set(stated) - {"value"}:
        return None
    kind, positions = found
    fields = Fields(table, positions | stated, spec, key)
    column = f", from {fields.headings['value']}" if any(table.names) else ""
    table.notes.append(f"{table.path.name}: read as FHFA's house price index by {kind}{column}.")
    if "std_error" in positions:
        # The file has ( 7.13), which a spreadsheet takes for -7.13.
        _rewrite(fields, "std_error", r"^(?:\(\s*(.*?)\s*\)|-([\d.,]+))$", r"\1\2")
    if kind == "three-digit ZIP code":
        _rewrite(fields, "area", r"^(\d)(?:\.0+)?$", r"00\1")
        _rewrite(fields, "area", r"^(\d\d)(?:\.0+)?$", r"0\1")
    return fields


def _rewrite(fields: Fields, name: str, pattern: str, replacement: str) -> None:
    cells = fields.cells[name]
    texts = pc.replace_substring_regex(cells.texts, pattern, replacement)
    fields.cells[name] = Cells.of(texts.take(cells.codes))


def _with_header(table: Table) -> tuple[str, dict[str, int]] | None:
    if (value := table.find("index_nsa")) is None:
        return None
    year, quarter = table.find("yr", "year"), table.find("qtr", "quarter")
    for kind, heading in (("state", "state"), ("metro", "cbsa"), ("three-digit ZIP code", _ZIP)):
        if (area := table.find(heading)) is not None and year is not None and quarter is not None:
            return kind, {"area": area, "year": year, "quarter": quarter, "value": value}
    return None


def _without_header(table: Table) -> tuple[str, dict[str, int]] | None:
    first = next(table.batches(), None)
    if first is None or len(table.names) < 4:
        return None
    row = [column[0].as_py().strip() for column in first.columns]
    state = postal_code(row[0]) and not row[0][:1].isdigit()
    if state and re.fullmatch(_PERIOD, " ".join(row[1:3])) and not any(row[4:]):
        return "state", {"area": 0, "year": 1, "quarter": 2, "value": 3}
    metro = re.fullmatch(rf"\d{{5}}([.,]0+)? {_PERIOD}", " ".join(row[1:4]))
    if metro and len(row) > 4 and not any(row[6:]):
        errors = {"std_error": 5} if len(row) > 5 else {}
        return "metro", {"area": 1, "year": 2, "quarter": 3, "value": 4, **errors}
    return None
