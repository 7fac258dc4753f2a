"""Which of a file's areas serve the loans: each its own under `by`, or one for all."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hazards.compute.arrays import BoolArray
from hazards.errors import InputError, listing, suggestion
from hazards.io.market.source import NATION, Layout, Level
from hazards.io.options import SeriesFile
from hazards.io.tables.opening import Fields
from hazards.io.text import as_state, holds_states, name_key, names_states, snake_case

AREA_HEADINGS = ("area", "state", "region", "msa", "cbsa", "metro", "county", "zip", "zip3")
_DIVISIONS = {
    "East North Central": "DV_ENC",
    "East South Central": "DV_ESC",
    "Middle Atlantic": "DV_MA",
    "Mountain": "DV_MT",
    "New England": "DV_NE",
    "Pacific": "DV_PAC",
    "South Atlantic": "DV_SA",
    "West North Central": "DV_WNC",
    "West South Central": "DV_WSC",
}
_CODES = {name_key(name + end): c for name, c in _DIVISIONS.items() for end in ("", "division")}
_CODES |= dict.fromkeys(("usa", "us", "unitedstates", "national", "usnational"), NATION)


def as_code(text: str) -> str:
    """FHFA's code for the nation or a census division, and any other text as it is.

    >>> [as_code(text) for text in ("United States", "New England", "Ohio")]
    ['USA', 'DV_NE', 'Ohio']
    """
    return _CODES.get(name_key(text), text)


def area_identity(text: str, states: bool = False) -> str:
    """What two spellings of an area share. Among `states`, a name is its postal code."""
    text = as_state(text) if states else text
    if number := re.fullmatch(r"0*(\d+)(\.0+)?", text):
        return number[1]
    return name_key(as_code(text))


def level_of_column(by: str | None) -> Level:
    """The kind of area that the name of a loans' column announces, if any."""
    words = set(snake_case(by or "").split("_"))
    if names_states(by or ""):
        return "state"
    if words & {"msa", "cbsa", "metro"}:
        return "msa"
    return "county" if "county" in words else ""


def rows_of_area(fields: Fields, area: str, level: Level = "") -> BoolArray:
    """The rows whose area has this code or, failing that, this name."""
    texts = fields.columns["area"].texts.to_pylist()
    states = level == "state" if level else holds_states(fields.headings["area"], texts)
    wanted = area_identity(area, states)
    rows = np.zeros(len(fields.lines), dtype=bool)
    for column in (fields.columns[name] for name in ("area", "name") if name in fields.columns):
        same = [area_identity(text, states) == wanted for text in column.texts.to_pylist()]
        if (rows := np.array(same, dtype=bool)[column.codes]).any():
            break
    found = {fields.columns["area"].text(row) for row in np.flatnonzero(rows)}
    if len({area_identity(code, states) for code in found}) > 1:
        raise InputError(
            f'{fields.file} has several areas named "{area}": {listing(sorted(found))}. '
            f"Set {fields.key}.area to one of these."
        )
    return rows


def serving_layouts(layouts: Sequence[Layout], spec: SeriesFile, key: str) -> list[Layout]:
    """The files, and within them the rows, that the section's `area` or `by` calls for."""
    if spec.area is not None:
        return _with_area(layouts, spec.area, key)
    for layout in layouts:
        fields, source = layout.fields, layout.source
        if spec.by and names_states(spec.by) and source.level not in ("", "state"):
            example = source.area or fields.columns["area"].text(0)
            raise InputError(
                f"{fields.file} is {source.what}, which is not by state, but {key}.by is "
                f'"{spec.by}".\nName a file of states or another column of the loans, or replace '
                f'by with area = "{example}" to let that one area serve all loans.'
            )
    return list(layouts)


def _with_area(layouts: Sequence[Layout], area: str, key: str) -> list[Layout]:
    kept, known = [], set()
    for layout in layouts:
        fields, source = layout.fields, layout.source
        if "area" in fields.columns:
            known |= set(fields.columns["area"].texts.to_pylist())
            if (rows := rows_of_area(fields, area, source.level)).any():
                fields.keep(rows)
                kept.append(layout)
        elif source.area:
            known.add(source.area)
            if area_identity(area) == area_identity(source.area):
                kept.append(layout)
        else:
            raise InputError(
                f'{fields.file} has no column of areas, but {key}.area is "{area}".\nRemove area '
                f'if the file is one series, or set {key}.columns.area = "YOUR COLUMN".'
            )
    if not kept:
        first = layouts[0]
        files = first.fields.file if len(layouts) == 1 else f"{key}.path"
        what = f" ({first.source.what})" if first.source.what else ""
        raise InputError(
            f'{files}{what} has no area "{area}", which {key}.area names. '
            f"{suggestion(area, sorted(known - {''}))}"
        )
    for layout in kept:
        note = f"{layout.fields.file}: the area {area} serves all loans."
        layout.fields.table.notes.append(note)
    return kept


def areas_of_rows(
    layout: Layout, spec: SeriesFile, present: BoolArray
) -> NDArray[np.object_] | str:
    """Each row's area as the loans have it, or "" for one series that serves all loans."""
    fields, source = layout.fields, layout.source
    if spec.by is None:
        if spec.area is None and "area" in fields.columns:
            _check_one_area(layout, present)
        return ""
    if "area" not in fields.columns:
        file, key = fields.file, fields.key
        what = f" ({source.what})" if source.what else ""
        raise InputError(
            f'{file}{what} has no column {spec.by} or area, but {key}.by is "{spec.by}".\nRemove '
            f'by for a national series, or set {key}.columns.area = "YOUR COLUMN".'
        )
    # Under its level's name, the city of New York is not taken for the state.
    areas = fields.areas(source.level or spec.by)
    fields.refuse(present & (areas == ""), "value", "has no area", "Add it, or remove them.")
    return areas


def _check_one_area(layout: Layout, present: BoolArray) -> None:
    fields, source = layout.fields, layout.source
    file, key = fields.file, fields.key
    names = sorted(set(fields.labels("area")[present]))
    if len(names) > 1:
        example = next((name for name in names if as_code(name) == NATION), names[-1])
        raise InputError(
            f"{file} has {len(names):,} areas ({listing(names)}).\nSet {key}.by to the loans' "
            f'column that holds them, such as by = "state", or let one serve all loans: '
            f'{key}.area = "{example}".'
        )
    if source.level == "city":
        fields.table.warnings.append(
            f"{file} is {source.what}, and it serves all loans wherever they are. "
            f'If that is meant, set {key}.area = "{names[0]}".'
        )
    elif names[0]:
        fields.table.notes.append(f"{file}: its one area, {names[0]}, serves all loans.")
