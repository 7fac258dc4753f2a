"""FRED's ids of the Case-Shiller indexes, which begin with a city's code and not a state's."""

import re

from pipelines.readers.market.source import NATION, Source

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
