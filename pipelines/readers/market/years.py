"""Tables with a row for each area and the years across: CDC's divorce rates, Census's incomes."""

import re

import numpy as np
import pyarrow as pa

from hazards.compute.arrays import BoolArray
from hazards.errors import InputError, listing
from pipelines.readers.market.choices import selected
from pipelines.readers.market.reshaping import stacked_fields
from pipelines.readers.market.source import Layout, Role, Source
from pipelines.readers.names import name_key
from pipelines.readers.tables.opening import open_table, whole
from pipelines.readers.tables.table import Table
from pipelines.readers.values.cells import NO_VALUE, counted, quoted, tidy
from pipelines.study.inputs import SeriesFile

_YEAR = re.compile(r"((?:19|20)\d\d)(?:[.,]0+)?(?: ?\(.*\))?")
_PAIR = ["medianincome", "standarderror"]
_HEADINGS = ["state", "area", *map(str, range(1900, 2100))]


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
