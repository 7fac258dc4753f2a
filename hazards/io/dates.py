"""Days, months, quarters and years in their usual spellings."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray
from hazards.data.dates import DAY, MONTH, QUARTER, YEAR, FrameDates
from hazards.errors import InputError
from hazards.io.text import NO_VALUE, TextColumn, among, plain_characters, quoted

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = (
    r"(?i)(?:T|,? +|:)\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)?$"
)
_Y, _Y2 = r"(?P<year>\d{4})", r"(?P<year>\d{4}|\d\d)"
_M, _D, _NAME = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})\.?"
_Q = r"(?P<quarter>[1-4])"
_SPELLINGS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"{_Y}[-/.]{_M}[-/.]{_D}",
        rf"{_Y}(?:[-/]| ?-?m){_M}",
        rf"{_Y}\.(?P<month>0[1-9]|1[0-2])",
        r"(?P<year>(?:18|19|20|21)\d\d)(?:(?P<month>\d\d)(?P<day>\d\d)?)?(?:\.0+)?",
        rf"{_M}[-/.]{_Y}",
        rf"(?P<month>0[1-9]|1[0-2]){_Y}",
        rf"{_Y}[-/:_ ]?q{_Q}",
        rf"q{_Q}[-/ ]?{_Y2}",
        rf"{_Q}q[-/ ]?{_Y2}",
        rf"{_D}[-/. ]*{_NAME}[-/, ]*{_Y2}",
        rf"{_NAME}[-/, ]*{_Y2}",
        rf"{_NAME}[-/ ]*{_D}[-/, ]+{_Y2}",
        rf"{_Y}[-/ ]{_NAME}(?:[-/ ]{_D})?",
    )
]
# With dashes, 06-02-01 could also have its year first, so a short year needs slashes or points.
_EITHER_ORDER = re.compile(r"(\d\d?)[-/.](\d\d?)(?:[-/.](\d{4})|[/.](\d\d))", re.ASCII)
_EPOCH = date(1970, 1, 1).toordinal()
_NO_DATE = (np.iinfo(np.int64).min, DAY, False)


@dataclass(frozen=True)
class Dates(FrameDates):
    """A file's dates. `start` is NaT also where they are `unreadable`."""

    unreadable: BoolArray


def read_dates(column: TextColumn, day_first: bool) -> Dates:
    """One date a row. A time of day is ignored: the date is the one written."""
    days = _without_time(column)
    parsed = [parse_date(text, day_first) for text in days.texts.to_pylist()]
    table = np.array(parsed, dtype=np.int64).reshape(-1, 3)
    start = table[:, 0].astype("datetime64[D]")
    unreadable = np.isnat(start) & ~among(days.texts, NO_VALUE)
    return Dates(start[days.codes], table[days.codes, 1], unreadable[days.codes])


def why_no_date(text: str, day_first: bool) -> str:
    """The words that follow an unreadable date in a message."""
    if re.fullmatch(r"\d{5}([.,]\d+)?", text):
        # Excel, Stata and SAS count from different days.
        return "looks like a count of days, whose start is unknown: save the column as dates"
    if parse_date(text, not day_first) != parse_date(text, day_first):
        return f"is not a date with the {'day' if day_first else 'month'} first"
    return "is not a day, month or quarter such as 2006-02-15, 2006-02 or 2006Q1"


def _without_time(column: TextColumn) -> TextColumn:
    if not pc.any(pc.match_substring(column.texts, ":")).as_py():
        return column
    days = TextColumn.of(pc.replace_substring_regex(column.texts, _TIME, ""))
    return TextColumn(days.texts, days.codes[column.codes])


@lru_cache(maxsize=1 << 17)
def parse_date(text: str, day_first: bool) -> tuple[int, int, bool]:
    """Days since 1970 (NaT's number if no date), the span, and whether the year has two digits."""
    text = (text if text.isascii() else plain_characters(text)).lower()
    parts: dict[str, Any]
    if match := _EITHER_ORDER.fullmatch(text):
        day, month = match.group(1, 2) if day_first else match.group(2, 1)
        parts = {"year": match[3] or match[4], "month": month, "day": day}
    elif match := next(filter(None, (form.fullmatch(text) for form in _SPELLINGS)), None):
        parts = {name: part for name, part in match.groupdict().items() if part}
    else:
        return _NO_DATE
    year, short = int(parts["year"]), len(parts["year"]) == 2
    if short:
        year += 1900 if year >= 50 else 2000
    span = DAY if "day" in parts else MONTH if "month" in parts else YEAR
    if "quarter" in parts:
        parts["month"], span = 3 * int(parts["quarter"]) - 2, QUARTER
    month = parts.get("month", 1)
    try:
        start = date(year, int(_MONTHS.get(month, month)), int(parts.get("day", 1)))
    except ValueError:
        return _NO_DATE
    return (start.toordinal() - _EPOCH, span, short) if 1800 <= year < 2200 else _NO_DATE


def is_date(text: str) -> bool:
    """Whether a text is a date in either order of day and month."""
    return parse_date(text, True) != _NO_DATE or parse_date(text, False) != _NO_DATE


def order_evidence(column: TextColumn, earlier: dict[str, Any] | None = None) -> dict[str, Any]:
    """What dates such as 3/4/2006 say of their order, added to the `earlier` evidence."""
    found = earlier or {"day": 0, "month": 0, "either": None, "pairs": [], "short_year": None}
    pairs = {tuple(pair) for pair in found["pairs"]}
    days = _without_time(column)
    for text, count in zip(days.texts.to_pylist(), days.counts.tolist(), strict=True):
        by_day, by_month = parse_date(text, True), parse_date(text, False)
        if by_day[2] or by_month[2]:
            found["short_year"] = found["short_year"] or text
        if by_day == by_month:
            continue
        if _NO_DATE in (by_day, by_month):
            found["day" if by_month == _NO_DATE else "month"] += count
        else:
            found["either"] = found["either"] or text
            start = date.fromordinal(by_month[0] + _EPOCH)
            pairs.add((start.month, start.day))
    return {**found, "pairs": [list(pair) for pair in sorted(pairs)]}


def decide_order(
    evidence: Iterable[dict[str, Any]], stated: bool | None, file: str, key: str
) -> tuple[bool, list[str]]:
    """Whether a file's dates have the day first, and notes that say how they were read."""
    columns = list(evidence)
    day, month = (sum(column[order] for column in columns) for order in ("day", "month"))
    either = next(filter(None, (column["either"] for column in columns)), None)
    short = next(filter(None, (column["short_year"] for column in columns)), None)
    notes = [f"{file}: two-digit years, as in {quoted(short)}, are 1950 to 2049."] if short else []
    if not (day or month or either):
        return bool(stated), notes
    firsts, seconds = ({pair[i] for column in columns for pair in column["pairs"]} for i in (0, 1))
    if stated is not None:
        day_first = stated
    elif day or month:
        day_first = day > month
    elif {1} in (firsts, seconds) and any(len(seen - {1}) >= 3 for seen in (firsts, seconds)):
        day_first = firsts == {1}  # the firsts of several months, rather than days of January
    else:
        raise InputError(
            f"{file}: {quoted(either or '')} may have the day or the month first, and no other "
            f"date tells which. Set {key}.day_first = true or false."
        )
    return day_first, [*notes, f"{file}: dates have the {'day' if day_first else 'month'} first."]
