"""Freddie Mac's Primary Mortgage Market Survey, as a text file and as a workbook."""

from collections.abc import Collection

from hazards.errors import InputError
from pipelines.readers.fields import Fields
from pipelines.readers.market.reshaping import split_line, text_lines, with_lines
from pipelines.readers.market.source import NATION, Layout, Role, Source
from pipelines.readers.names import name_key
from pipelines.readers.tables.table import Table
from pipelines.study.inputs import FifteenYearRate, SeriesFile

_TEXT = ["date", "pmms30", "pmms30p", "pmms15"]
_WORKBOOK = ["week", "frm", "points", "frm", "points"]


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
