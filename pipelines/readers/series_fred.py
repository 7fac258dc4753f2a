"""FRED's downloads. The series' id in the header says what a file holds; its name does not."""

import re
from collections.abc import Sequence

import pyarrow as pa

from hazards.errors import InputError, listing
from pipelines.readers.fields import Fields
from pipelines.readers.names import name_key
from pipelines.readers.series_years import stacked_fields
from pipelines.readers.tables.opening import whole
from pipelines.readers.tables.table import Table
from pipelines.readers.values.states import postal_code
from pipelines.study.inputs import FifteenYearRate, SeriesFile

_TRANSFORMS = r".+_(PCH|PC1|PCA|CHG|CH1|CCH|CCA|LOG)"
_KNOWN_BY_STATE = r"[A-Z]{2}(URN?|STHPI)"
_OTHER_THAN_MORTGAGES = rf"D?GS\d+|UNRATE|FEDFUNDS|{_KNOWN_BY_STATE}"


def check_series_id(table: Table, heading: str, spec: SeriesFile, role: str, key: str) -> None:
    """Refuse, or warn of, a series that its id shows to be the wrong one for its section."""
    file, series = table.path.name, heading.upper()
    if role != "other" and re.fullmatch(_TRANSFORMS, series):
        raise InputError(
            f"{file}: {heading} is FRED's name for changes or logarithms of a series, "
            f"and [{key}] needs its level. Download it again in its own units."
        )
    if isinstance(spec, FifteenYearRate) and series in ("MORTGAGE30US", "PMMS30"):
        raise InputError(
            f"{file} holds the 30-year rate ({heading}). Name MORTGAGE15US or one of Freddie "
            f"Mac's survey files in {key}.path."
        )
    if role == "rate" and re.fullmatch(_OTHER_THAN_MORTGAGES, series):
        table.warnings.append(
            f"{file}: {heading} is not a mortgage rate, but [{key}] takes it for one. "
            "Further series belong in [market.series.NAME]."
        )


def states_of_files(tables: Sequence[Table], spec: SeriesFile, key: str) -> list[str | None]:
    """Each file's state, if all are downloads of one series for one state each."""
    ids = [name for found in map(_series_ids, tables) if len(found) == 1 for name in found.values()]
    if len(ids) < len(tables) or spec.columns:
        return [None] * len(tables)
    states = _states_in(ids)
    if len(set(ids)) > 1 and not states:
        raise InputError(
            f"{key}.path names files of different series: {listing(sorted(set(ids)))}. Keep to "
            "one series for several states, such as CAUR and TXUR, with a glob such as *UR.csv."
        )
    if len(set(ids)) > 1 and spec.by is None:
        raise InputError(
            f"{key}.path names files for {len(set(ids))} states. Set {key}.by to the loans' "
            'column that holds them, such as by = "state".'
        )
    return [*states] if states and spec.by else [None] * len(tables)


def state_fields(
    table: Table, spec: SeriesFile, role: str, key: str, state: str | None
) -> Fields | None:
    """A download for one state, or one with a column for each of several."""
    ids = _series_ids(table)
    names = list(ids.values())
    states = [state] if state else _states_in(names) if len(ids) > 1 else []
    if not states:
        return None
    check_series_id(table, names[0], spec, role, key)
    batch = whole(table, [_date_columns(table)[0], *ids])
    dates, *values = batch.columns
    pieces = [
        [pa.repeat(area, len(dates)), dates, column]
        for area, column in zip(states, values, strict=True)
    ]
    return stacked_fields(table, pieces, batch.lines, spec, key)


def _series_ids(table: Table) -> dict[int, str]:
    """The headings beside the date by position, if all could be FRED's ids."""
    dates = _date_columns(table)
    names = {i: name for i, name in enumerate(table.names) if name and i not in dates}
    # FRED writes its ids in capitals, unlike a column that a person adds.
    if any(re.fullmatch(_KNOWN_BY_STATE, name) for name in names.values()):
        names = {i: name for i, name in names.items() if name.isupper()}
    possible = len(dates) == 1 and all(re.fullmatch(r"\w+", name) for name in names.values())
    return {i: name.upper() for i, name in names.items()} if possible else {}


def _date_columns(table: Table) -> list[int]:
    keys = map(name_key, table.names)
    return [i for i, key in enumerate(keys) if key in ("date", "observationdate")]


def _states_in(ids: list[str]) -> list[str]:
    """The postal codes in ids that differ in nothing else.

    >>> _states_in(["CAUR", "COUR"]), _states_in(["CAUR", "TXSTHPI"]), _states_in(["GS1"])
    (['CA', 'CO'], [], [])
    """
    if len(set(ids)) == 1:
        starts = [0] if re.fullmatch(_KNOWN_BY_STATE, ids[0]) else []
    else:
        starts = list(range(len(ids[0]) - 1))
    readings = [
        codes
        for at in starts
        if len({name[:at] + name[at + 2 :] for name in ids}) == 1
        and all(postal_code(code) == code for code in (name[at : at + 2] for name in ids))
        and (codes := [name[at : at + 2] for name in ids])
    ]
    return readings[0] if len(readings) == 1 else []
