"""FRED's downloads. The series' id in the header says what a file holds; its name does not."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from hazards.errors import InputError, listing
from hazards.io.market.areas import area_identity
from hazards.io.market.source import NATION, Layout, Level, Source, stacked_fields
from hazards.io.options import FifteenYearRate, SeriesFile
from hazards.io.tables.opening import whole
from hazards.io.tables.table import Table
from hazards.io.text import name_key, postal_code
from hazards.market.observations import Role

_TRANSFORMS = r".+_(PCH|PC1|PCA|CHG|CH1|CCH|CCA|LOG)"
_KNOWN_BY_STATE = r"[A-Z]{2}(URN?|STHPI|UCSFRCONDOSMSAMID)"
_OTHER_THAN_MORTGAGES = rf"D?GS\d+|UNRATE|FEDFUNDS|{_KNOWN_BY_STATE}"
_FHFA, _ZILLOW = "FHFA's house price index", "Zillow's home values"
_NATIONAL = {
    "MORTGAGE30US": Source("the 30-year mortgage rate", "rate", rank=0),
    "MORTGAGE15US": Source("the 15-year mortgage rate", "other"),
    "UNRATE": Source("the unemployment rate", "other", name="unemploy", rank=2),
    "USSTHPI": Source(_FHFA, "house_prices", rank=1),
    "HPIPONM226N": Source("FHFA's purchase-only house price index", "house_prices", rank=2),
    "HPIPONM226S": Source("FHFA's purchase-only house price index", "house_prices", rank=3),
    "USAUCSFRCONDOSMSAMID": Source(_ZILLOW, "house_prices", rank=3),
}
_UNEMPLOYMENT = Source("the unemployment rate", "other", name="unemploy", rank=1)
_BY_STATE = {
    "UR": _UNEMPLOYMENT,
    "URN": _UNEMPLOYMENT,
    "STHPI": Source(_FHFA, "house_prices", rank=1),
    "UCSFRCONDOSMSAMID": Source(_ZILLOW, "house_prices", rank=3),
}

_CITIES = {
    "AT": "Atlanta",
    "BO": "Boston",
    "CE": "Cleveland",
    "CH": "Chicago",
    "CR": "Charlotte",
    "DA": "Dallas",
    "DE": "Detroit",
    "DN": "Denver",
    "LV": "Las Vegas",
    "LX": "Los Angeles",
    "MI": "Miami",
    "MN": "Minneapolis",
    "NY": "New York",
    "PH": "Phoenix",
    "PO": "Portland",
    "SD": "San Diego",
    "SE": "Seattle",
    "SF": "San Francisco",
    "TP": "Tampa",
    "WD": "Washington",
}
_WIDER = {"CSUSHPI": NATION, "SPCS20R": "Composite-20", "SPCS10R": "Composite-10"}
_KINDS = {
    "": "index",
    "C": "condominium index",
    "HT": "high-tier index",
    "MT": "middle-tier index",
    "LT": "low-tier index",
}
_ID = re.compile(
    rf"(?:(?P<city>{'|'.join(_CITIES)})XR|(?P<wider>{'|'.join(_WIDER)}))"
    r"(?P<kind>[A-Z]*?)(?P<adjustment>N?SA)?(?P<suffix>_\w+)?"
)


def describe(heading: str) -> Source:
    """What a series' id says that it holds, if it is a known one.

    >>> describe("CASTHPI").area, describe("MIXRNSA").area, describe("ATNHPIUS10180Q").area
    ('CA', 'Miami', '10180')
    """
    series = heading.upper()
    if source := case_shiller(series):
        return replace(source, role="other") if re.fullmatch(_TRANSFORMS, series) else source
    if source := _NATIONAL.get(series):
        return replace(source, what=f"{source.what} ({series})", level="nation", area=NATION)
    if local := re.fullmatch(r"ATNHPIUS(\d{5})([QA])", series):
        level: Level = "msa" if local[2] == "Q" else "county"
        what = f"{_FHFA} for a {'metro' if level == 'msa' else level} ({series})"
        return Source(what, "house_prices", level, local[1], family=f"ATNHPIUS {level}", rank=2)
    state, family = series[:2], series[2:]
    if (source := _BY_STATE.get(family)) and postal_code(state) == state:
        what = f"{source.what} ({series})"
        return replace(source, what=what, level="state", area=state, family=family)
    return Source()


def check_series_id(table: Table, heading: str, spec: SeriesFile, role: Role, key: str) -> None:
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
    if _local_indexes(ids, f"{key}.path", "a glob such as *XRNSA.csv"):
        return [None] * len(tables)
    states = _states_in(ids)
    if len(set(ids)) > 1 and not states:
        raise InputError(
            f"{key}.path names files of different series: {listing(sorted(set(ids)))}. Keep to "
            "one series for several states, such as CAUR and TXUR, with a glob such as *UR.csv."
        )
    if len(set(ids)) > 1 and spec.by is None and spec.area is None:
        raise InputError(
            f"{key}.path names files for {len(set(ids))} states. Set {key}.by to the loans' "
            f'column that holds them, such as by = "state", or choose one with {key}.area.'
        )
    return [*states] if states else [None] * len(tables)


def areas_layout(
    table: Table, spec: SeriesFile, role: Role, key: str, state: str | None
) -> Layout | None:
    """A download for one state, or one with a column for each of several states or cities."""
    ids = _series_ids(table)
    if len(ids) > 1 and _local_indexes(list(ids.values()), table.path.name, f"{key}.columns.value"):
        ids = _one_index(table, ids, spec, key)
        sources = [describe(name) for name in ids.values()]
        areas = [source.area for source in sources]
        source = min(sources, key=lambda source: source.level == "nation")
    else:
        areas = [state] if state else _states_in(list(ids.values())) if len(ids) > 1 else []
        if not areas:
            return None
        source = replace(describe(next(iter(ids.values()))), level="state")
    if len(areas) > 1 and source.what:
        what = re.sub(r" for .*| \(.*", "", source.what)
        source = replace(source, what=f"{what} for {len(areas)} areas", area="", family="")
    check_series_id(table, next(iter(ids.values())), spec, role, key)
    batch = whole(table, [_date_columns(table)[0], *ids])
    dates, *values = batch.columns
    pieces = [
        [pa.repeat(area, len(dates)), dates, column]
        for area, column in zip(areas, values, strict=True)
    ]
    return Layout(stacked_fields(table, pieces, batch.lines, spec, key), source)


def _local_indexes(ids: list[str], place: str, remedy: str) -> bool:
    """Whether the ids are Case-Shiller's, or FHFA's for metros or counties. None is a state's."""
    theirs = [name for name in ids if case_shiller(name)]
    if theirs and len(theirs) < len(ids):
        raise InputError(
            f"{place} has Case-Shiller's {listing(theirs)} among other series, and no "
            f"Case-Shiller index is a state's. Keep to one series, with {remedy}."
        )
    return bool(theirs) or all(describe(name).level in ("msa", "county") for name in ids)


def _one_index(table: Table, ids: dict[int, str], spec: SeriesFile, key: str) -> dict[int, str]:
    """The columns for the section's area, or all; they may differ in nothing but their area."""
    wanted = area_identity(spec.area or "")
    ids = {
        i: name for i, name in ids.items() if area_identity(describe(name).area) == wanted
    } or ids
    families = {describe(name).family: name for name in ids.values()}
    if len(families) > 1:
        kinds = (f"{name} is {describe(name).what}" for name in families.values())
        raise InputError(
            f"{table.path.name} holds different indexes: {listing(kinds, 3)}. "
            f"Choose one with {key}.columns.value."
        )
    return ids


def _series_ids(table: Table) -> dict[int, str]:
    """The headings beside the date by position, if all could be FRED's ids."""
    dates = _date_columns(table)
    names = {i: name for i, name in enumerate(table.names) if name and i not in dates}
    # FRED writes its ids in capitals, unlike a column that a person adds.
    if any(re.fullmatch(_KNOWN_BY_STATE, name) or case_shiller(name) for name in names.values()):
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


def case_shiller(series_id: str) -> Source | None:
    """What an id names, if it is one of Case-Shiller's.

    >>> case_shiller("MIXRHTNSA").what
    "Case-Shiller's high-tier index for Miami"
    """
    if not (found := _ID.fullmatch(series_id)):
        return None
    city, kind, adjustment = found["city"], found["kind"], found["adjustment"] or ""
    area = _CITIES[city] if city else _WIDER[found["wider"]]
    adjusted = adjustment == "SA"
    words = f"{'seasonally adjusted ' * adjusted}{_KINDS.get(kind, 'series')}"
    return Source(
        f"Case-Shiller's {words} for {area}",
        "house_prices" if kind in _KINDS else "other",
        "city" if city else "nation",
        area,
        series_id.lower(),
        family=f"Case-Shiller {kind}{adjustment}{found['suffix'] or ''}",
        rank=2 + adjusted + 2 * (area != NATION) + 2 * bool(kind),
    )
