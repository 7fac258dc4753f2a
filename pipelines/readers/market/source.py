"""What a market file holds, as far as its content says."""

from dataclasses import dataclass
from typing import Literal

from pipelines.readers.fields import Fields

Role = Literal["rate", "house_prices", "other"]
Level = Literal[
    "",
    "nation",
    "division",
    "state",
    "msa",
    "metro",
    "city",
    "county",
    "zip3",
    "zip",
    "tract",
    "region_id",
]
"""The kind of area, empty if unknown or mixed.

An `msa` is a code, a `metro` a name, and a `region_id` one of Zillow's own numbers.
"""

NATION = "USA"
LAST_RANK = 9


@dataclass(frozen=True)
class Source:
    what: str = ""
    """The publisher and the series in words. Empty for a plain table."""
    role: Role | None = None
    level: Level = ""
    area: str = ""
    """The one area of a file that has no column of areas."""
    name: str = ""
    """A name for the series in formulas."""
    family: str = ""
    """What the files of one series for different areas share, such as UR for FRED's CAUR."""
    rank: int = LAST_RANK
    """Of two files for one purpose, `hazards init` prefers the lower rank."""


@dataclass(frozen=True)
class Layout:
    fields: Fields
    """`date` and `value`, and perhaps `std_error`, `area` and the area's `name`."""
    source: Source
