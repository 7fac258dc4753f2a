"""Files of scenarios: numbered quarters, a dated forecast, or the Federal Reserve's tables."""

import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import nullcontext
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd

from hazards.covariates.registry import RATE
from hazards.data.dates import YEAR
from hazards.data.quarters import quarter_of
from hazards.errors import InputError, naming
from hazards.io.files import (
    TABLE_SUFFIXES,
    ZIP,
    check_expansion,
    find_files,
    is_workbook,
    unpacking,
)
from hazards.io.numbers import read_numbers
from hazards.io.options import ScenarioFile, TableFile
from hazards.io.tables.opening import Fields, open_table, sheets_with
from hazards.io.tables.table import Table
from hazards.io.text import matching, name_key
from hazards.scenarios.forecast import (
    COLUMNS,
    DatedForecast,
    check_forecast_columns,
    forecast_from_rows,
    names_quarter,
)
from hazards.scenarios.options import DatedOptions
from hazards.scenarios.paths import Paths
from hazards.scenarios.stated import GROWTH, LABELS, NEEDED, check_columns, paths_from_rows
from hazards.scenarios.supervisory import (
    HEADINGS,
    HISTORY_NAMES,
    VALUES,
    YIELDS,
    Supervisory,
    by_scenario,
    lacking,
    only_history,
    same_values,
)

ALL_HEADINGS = [heading for name in ("scenario", "date", *VALUES) for heading in HEADINGS[name]]
_FEWEST_HEADINGS = 3
"""A sheet with so many is meant for a domestic table, and is refused if it lacks the others."""
_RELEASE = re.compile(r"\d{4}_(proposed|final)_", re.IGNORECASE)


def read_dated(
    spec: ScenarioFile, series: Collection[str] = ()
) -> Supervisory | DatedForecast | None:
    """The Federal Reserve's scenarios or a forecast, or else None for numbered quarters."""
    if spec.history is not None:
        return read_supervisory(spec, spec.history)
    found = forecast_rows(spec, series)
    if found is None:
        return None
    rows, fields = found
    return forecast_from_rows(rows, fields.file, fields.refuse, spec)


def forecast_rows(
    spec: ScenarioFile, series: Collection[str] = ()
) -> tuple[pd.DataFrame, Fields] | None:
    """A forecast's rows, as `forecast_from_rows` takes them. A file without dates gives None."""
    table = _open_own(spec, [*COLUMNS, *NEEDED, *LABELS, *series])
    date = _date_position(table, spec)
    if date is None:
        return None
    positions = {name: at for name in COLUMNS if (at := table.find(name)) is not None}
    positions["date"] = date
    others = [name for at, name in enumerate(table.names) if at not in positions.values()]
    check_forecast_columns([*positions, *filter(None, others)], table.path.name)
    positions |= {name: at for name in others if (at := table.find(name)) is not None}
    fields = _named_fields(table, positions, spec)
    dates = fields.dates()
    fields.refuse(np.isnat(dates.start), "date", "is empty", "Write it as in 2024Q1.")
    fields.refuse(dates.span == YEAR, "date", "is a year", "Give each quarter a row, as in 2024Q1.")
    rows = pd.DataFrame({"date": quarter_of(dates.start)})
    if "scenario" in positions:
        rows["scenario"] = fields.labels("scenario")
    numeric = [name for name in positions if name not in rows]
    for name in numeric:
        texts = fields.columns[name].texts
        if name not in COLUMNS and not matching(texts, r"^\W*\d").any():
            raise InputError(
                f"{fields.file}: the column {name} holds no numbers, so it is no series. Remove it."
            )
    for name, numbers in zip(numeric, fields.numbers(*numeric), strict=True):
        rows[name] = numbers.values / np.where(numbers.percent & (name in (RATE, GROWTH)), 100, 1)
    return rows, fields


def _date_position(table: Table, spec: TableFile) -> int | None:
    """That of `date`, or of a `quarter` that holds 2024Q1 and the like in place of counts."""
    quarter = table.find("quarter")
    if quarter is None:
        return table.find("date")
    first = Fields(table, {"quarter": quarter}, spec, "scenarios").labels("quarter")[0]
    return quarter if names_quarter(first) and table.find("date") is None else None


def _open_own(spec: ScenarioFile, expected: Collection[str]) -> Table:
    """The one table of a user's own scenarios."""
    path, *more = find_files(spec.path, "scenarios.path")
    table = open_table(path, spec, "scenarios", expected)
    if table.find("quarter") is None and (is_domestic(table) or is_international(table)):
        raise InputError(
            f"{path.name} is one of the Federal Reserve's tables. Name the historic domestic table "
            "that was published with it in scenarios.history. (A forecast of your own has "
            f"{RATE}, in decimals.)"
        )
    if more:
        raise InputError(
            "scenarios.path matches several files, as only the Federal Reserve's may. Join them "
            "in one, with a column scenario."
        )
    return table


def _named_fields(table: Table, positions: dict[str, int], spec: TableFile) -> Fields:
    """These columns. Any other has no heading and must be empty, as after a last separator."""
    others = [at for at in range(len(table.names)) if at not in positions.values()]
    unnamed = {f"column {at + 1}": at for at in others}
    fields = Fields(table, positions | unnamed, spec, "scenarios")
    for name in unnamed:
        fields.refuse(fields.labels(name) != "", name, "has no heading", "Name or remove it.")
    return fields


def read_numbered(spec: ScenarioFile, quarters: int, series: Collection[str]) -> dict[str, Paths]:
    """Paths by scenario, from a file of numbered quarters that may move these further `series`."""
    rows, fields = numbered_rows(spec, series)
    return paths_from_rows(rows, quarters, fields.file, fields.refuse)


def numbered_rows(
    spec: ScenarioFile, series: Collection[str] | None
) -> tuple[pd.DataFrame, Fields]:
    """Such a file's rows, with both `LABELS`. Without `series`, any other column is one."""
    allowed = [*NEEDED, *LABELS, *(series or ())]
    table = _open_own(spec, allowed)
    file = table.path.name
    if keys := spec.model_fields_set & DatedOptions.model_fields.keys():
        raise InputError(
            f"scenarios.{min(keys)} is for dated scenarios. Give {file} a column date (2024Q1, "
            "...) in place of quarter or, for the Federal Reserve's files, give their history."
        )
    positions = {name: at for name in allowed if (at := table.find(name)) is not None}
    if series is None:
        series = [
            name for at, name in enumerate(table.names) if name and at not in positions.values()
        ]
        positions |= {name: at for name in series if (at := table.find(name)) is not None}
    others = {at: name for at, name in enumerate(table.names) if at not in positions.values()}
    check_columns([*positions, *filter(None, others.values())], series, file)
    fields = _named_fields(table, positions, spec)
    labels = {name: fields.labels(name) if name in positions else "" for name in LABELS}
    rows = pd.DataFrame(labels, fields.lines)
    numeric = [name for name in positions if name not in LABELS]
    for name, numbers in zip(numeric, fields.numbers(*numeric), strict=True):
        rows[name] = numbers.values / np.where(numbers.percent & (name in NEEDED), 100, 1)
    return rows, fields


class DomesticTable(NamedTuple):
    source: str
    """The words for it in messages."""
    sheet: str
    """Empty unless it is one of several in a workbook."""
    scenarios: dict[str, pd.DataFrame]


def is_domestic(table: Table) -> bool:
    return not lacking(list(_positions(table)))


def is_international(table: Table) -> bool:
    """Whether it is the table of other countries that is published beside each domestic one."""
    has_euro_area = any(name_key(name).startswith("euroarea") for name in table.names)
    return has_euro_area and not is_domestic(table)


def read_supervisory(spec: ScenarioFile, history: Path) -> Supervisory:
    """The scenarios of `spec.path`, which may also match the history and international tables."""
    past, *others = find_files(history, "scenarios.history")
    if others:
        raise InputError("scenarios.history matches several files. Name the historic table alone.")
    history_source, actual = _read_history(past, spec)
    scenarios, sources = {}, dict[str, str]()
    for file in find_files(spec.path, "scenarios.path"):
        is_history = file.samefile(past)
        if is_history and len(domestic_sheets(file)) < 2:
            continue
        for source, _, found in domestic_tables(file, spec):
            if is_history and source == history_source:
                continue
            _check_one_release(source, history_source)
            for name, rows in found.items():
                if name in sources:
                    raise InputError(
                        f"The scenario {name} is in both {sources[name]} and {source}. "
                        "Narrow scenarios.path, or rename one."
                    )
                if name.casefold() in HISTORY_NAMES and same_values(rows, actual):
                    continue
                scenarios[name], sources[name] = rows, source
    if not scenarios:
        raise InputError(f"{spec.path.name} holds no domestic scenario. Correct scenarios.path.")
    return Supervisory(scenarios, actual, spec.unemployment, spec.reversion, spec.house_price_scale)


def _read_history(file: Path, spec: TableFile) -> tuple[str, pd.DataFrame]:
    """Of several sheets, the history is the one named for it, or else the one in `spec.sheet`."""
    tables = list(domestic_tables(file, spec.model_copy(update={"sheet": None})))
    named = [one for one in tables if name_key(one.sheet).startswith(HISTORY_NAMES)]
    tables = named or [one for one in tables if one.sheet == spec.sheet] or tables
    if len(tables) != 1:
        raise InputError(
            f"{file.name} holds {len(tables)} domestic tables. Name the historic domestic "
            "table in scenarios.history, or call its sheet History."
        )
    return tables[0].source, only_history(tables[0].scenarios, tables[0].source)


def read_domestic(table: Table, spec: TableFile, sheet: str = "") -> dict[str, pd.DataFrame]:
    """A table's scenarios. One without a name takes that of the `sheet`, or else its file's."""
    positions = _positions(table)
    if missing := lacking(list(positions)):
        raise InputError(
            f"{table.path.name} has no column {missing}. With scenarios.history, every file must "
            "be one of the Federal Reserve's tables."
        )
    fields = Fields(table, positions, spec, "scenarios")
    days = fields.dates().start
    fields.refuse(np.isnat(days), "date", "is empty", "Write it as in 2024 Q1.")
    names = fields.labels("scenario") if "scenario" in positions else sheet or table.path.stem
    rows = pd.DataFrame({"date": quarter_of(days), "scenario": names})
    for name, numbers in zip(VALUES, fields.numbers(*VALUES), strict=True):
        rows[name] = numbers.values
    for name in (name for name in YIELDS if name in positions):
        column = fields.columns[name]
        has_comma = matching(column.texts, r"^\s*-?\d+,\d+\s*%?$").any()  # no yield has thousands
        rows[name] = read_numbers(column, spec.decimal or ("," if has_comma else ".")).values
    return by_scenario(rows, fields.refuse)


def domestic_sheets(file: Path) -> list[str]:
    return sheets_with(file, "scenarios", ALL_HEADINGS, _FEWEST_HEADINGS)


def domestic_tables(file: Path, spec: TableFile) -> Iterator[DomesticTable]:
    """Each table in a file, its sheets or its archive, apart from the international ones."""
    for path in _unpacked(file):
        place = file.name if path == file else f"{path.name} of {file.name}"
        sheets = domestic_sheets(path)
        for sheet in sheets if sheets and spec.sheet is None else [spec.sheet]:
            own = spec.model_copy(update={"sheet": sheet})
            name = sheet if sheet and len(sheets) > 1 else ""
            with naming(f"sheet {name}") if name else nullcontext():
                table = open_table(path, own, "scenarios", ALL_HEADINGS)
                if is_international(table):
                    continue
                scenarios = read_domestic(table, own, name)
            yield DomesticTable(f"sheet {name} of {place}" if name else place, name, scenarios)


def _unpacked(file: Path) -> Iterator[Path]:
    """The file itself, or each file of a zip archive, which lasts until the next is asked for."""
    with unpacking(file), file.open("rb") as stream:
        is_zip = stream.read(len(ZIP)) == ZIP
    if not is_zip or is_workbook(file):
        yield file
        return
    with unpacking(file), zipfile.ZipFile(file) as archive:
        members = [member for member in archive.infolist() if _is_table(member)]
        if not members:
            yield file
            return
        check_expansion(file.name, file.stat().st_size, sum(m.file_size for m in members))
        for member in members:
            with TemporaryDirectory() as folder:
                yield Path(archive.extract(member, folder))


def _is_table(member: zipfile.ZipInfo) -> bool:
    name = PurePosixPath(member.filename)
    is_aside = name.name.startswith(".") or name.stem.lower() == "readme"
    return name.suffix.lower() in TABLE_SUFFIXES and not is_aside


def _check_one_release(source: str, history: str) -> None:
    """A year's proposed and final tables have the same quarters, so their names tell them apart."""
    releases = {word.lower() for name in (source, history) for word in _RELEASE.findall(name)}
    if len(releases) > 1:
        raise InputError(
            f"One of {source} and {history} is proposed and the other is final. Give the scenarios "
            "with the history that was published with them: its values were revised."
        )


def _positions(table: Table) -> dict[str, int]:
    found = {name: table.find(*headings) for name, headings in HEADINGS.items()}
    return {name: at for name, at in found.items() if at is not None}
