"""Numbers as people write them: `6.5`, `6,5`, `80%`, `$180,000`, `1 234,5`, `(12.5)`.

Rates and ratios come in percent or as decimals, and leave as decimals.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.errors import InputError
from hazards.io.text import NO_VALUE, TextColumn, among, matching, plain_characters, quoted
from hazards.market.series import HIGHEST_RATE
from hazards.panel.loan_table import HIGHEST_LTV

_CURRENCY = r"(?:US\$|USD|[$€£])"
_UNIT = rf"(?: ?(?:%|{_CURRENCY}))?"
_DASH = "[-\u2013\u2014]"
_ACCOUNTING_FORMS = {
    rf"^(?:{_CURRENCY} ?{_DASH}|{_DASH} ?{_CURRENCY})$": "0",
    rf"^((?:{_CURRENCY} ?)?)\( ?([^()]*[^() ]) ?\)({_UNIT})$": r"-\1\2\3",
    rf"^(.*[^ ]) ?-({_UNIT})$": r"-\1\2",
}
"""A zero as a dash, a negative in brackets, and a trailing minus, each with its plain form."""
_TWO_WAYS = r"^[^\d.,]*[1-9]\d{0,2}[.,]\d{3}[^\d.,]*$"


@dataclass(frozen=True)
class Numbers:
    values: FloatArray
    """As written, so `80%` is 80. NaN where missing or unreadable."""
    percent: BoolArray
    unreadable: BoolArray

    def take(self, codes: IntArray) -> "Numbers":
        return Numbers(self.values[codes], self.percent[codes], self.unreadable[codes])


def read_numbers(column: TextColumn, decimal: str) -> Numbers:
    """One number a row."""
    return parse_numbers(column.texts, decimal).take(column.codes)


def parse_numbers(texts: pa.Array, decimal: str) -> Numbers:
    """One number a text, under the given decimal mark. Infinity is not a number.

    >>> parse_numbers(pa.array(["$180,000", "80%", "6,5", "inf"]), ".").values.tolist()
    [180000.0, 80.0, nan, nan]
    >>> parse_numbers(pa.array(["($1,204.50)", "1,204.50-", "$-", "(-5)"]), ".").values.tolist()
    [-1204.5, -1204.5, 0.0, nan]
    """
    missing = among(texts, NO_VALUE)
    percent = np.zeros(len(texts), dtype=bool)
    values = _plain(pc.if_else(missing, None, texts)) if decimal == "." else None
    if values is None:
        values, percent = _dressed(texts, decimal)
    values = np.where(np.isfinite(values), values, np.nan)
    return Numbers(values, percent, np.isnan(values) & ~missing)


def _plain(texts: pa.Array) -> FloatArray | None:
    try:
        texts[:16].cast(pa.float64())  # a failing cast is slow, so fail on a few
        return texts.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None


def _dressed(texts: pa.Array, decimal: str) -> tuple[FloatArray, BoolArray]:
    if pc.all(pc.string_is_ascii(texts)).as_py() is False:
        texts = pa.array([plain_characters(text) for text in texts.to_pylist()])
    texts = _without_accounting_forms(texts)
    mark, thousands = (r"\.", "[, ']") if decimal == "." else (",", "[. ']")
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+)"
    digits = rf"(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+-]?\d+)?"
    lead = rf"(?:[+-]?(?:{_CURRENCY} ?)?|{_CURRENCY} ?-)"
    valid = matching(texts, rf"^{lead}{digits}{_UNIT}$")
    bare = pc.replace_substring_regex(texts.filter(valid), rf"{thousands}|%|{_CURRENCY}", "")
    values = np.full(len(texts), np.nan)
    values[valid] = pc.replace_substring(bare, ",", ".").cast(pa.float64()).to_numpy()
    return values, valid & pc.ends_with(texts, "%").to_numpy(zero_copy_only=False)


def _without_accounting_forms(texts: pa.Array) -> pa.Array:
    """A text with two signs keeps both, and so stays unreadable."""
    if not matching(texts, rf"[(]|{_DASH}{_UNIT}$|  ").any():
        return texts
    texts = pc.replace_substring_regex(texts, rf"({_CURRENCY}) +", r"\1 ")
    for form, plain in _ACCOUNTING_FORMS.items():
        texts = pc.replace_substring_regex(texts, form, plain)
    return texts


def both_readings(texts: pa.Array) -> dict[str, Numbers]:
    """The texts under each decimal mark."""
    point = parse_numbers(texts, ".")
    marked = matching(texts, "[.,\uff0c\uff0e]")
    values = np.where(marked, np.nan, point.values)
    percent, unreadable = (
        point.percent.copy(),
        point.unreadable | (marked & ~np.isnan(point.values)),
    )
    if marked.any():
        again = marked & (point.unreadable | matching(texts, _TWO_WAYS))
        comma = _dressed(texts.filter(again), ",")
        values[again], percent[again] = np.where(np.isfinite(comma[0]), comma[0], np.nan), comma[1]
        unreadable[again] = np.isnan(values[again])
    return {".": point, ",": Numbers(values, percent, unreadable)}


def mark_evidence(column: TextColumn, readings: dict[str, Numbers]) -> dict[str, Any]:
    """How many rows need each decimal mark, and a text that reads differently under the two."""
    point, comma = ~np.isnan(readings["."].values), ~np.isnan(readings[","].values)
    either = np.flatnonzero(point & comma & (readings["."].values != readings[","].values))
    return {
        ".": int(column.counts[point & ~comma].sum()),
        ",": int(column.counts[comma & ~point].sum()),
        "either": column.texts[int(either[0])].as_py() if len(either) else None,
    }


def decide_mark(
    evidence: Iterable[dict[str, Any]], delimiter: str | None, file: str, key: str
) -> str:
    """A file's decimal mark: the one that most of its numbers need.

    Where none tells, a point is taken unless the file's delimiter leaves room for doubt.
    """
    columns = list(evidence)
    point, comma = (sum(column[mark] for column in columns) for mark in ".,")
    if comma > point and delimiter is None:
        # The file's typed numbers have been written out with a point by now.
        raise InputError(
            f'{file} holds numbers as text with a decimal comma. Set {key}.decimal = ",".'
        )
    if point or comma:
        return "." if point >= comma else ","
    for text in filter(None, (column["either"] for column in columns)):
        if delimiter == ";" or ("," in text and delimiter not in (",", None) and "$" not in text):
            raise InputError(
                f"{file}: {quoted(text)} may have a decimal mark or a thousands mark, and no "
                f'other number tells which. Set {key}.decimal = "." or ",".'
            )
    return "."


@dataclass(frozen=True)
class Fraction:
    """The sizes that tell a quantity's units."""

    divide: float
    """A bare number above this looks like percent."""
    most: float
    """The largest possible value, as a decimal."""

    def votes(self, numbers: Numbers, counts: IntArray) -> dict[str, int]:
        """The number of rows that look like each unit."""
        small = (numbers.values > 0) & (numbers.values <= self.divide) & ~numbers.percent
        large = (numbers.values > self.divide) | numbers.percent
        return {"percent": int(counts[large].sum()), "decimal": int(counts[small].sum())}

    def strays(self, numbers: Numbers, units: str) -> BoolArray:
        """Bare numbers that are possible only, or far likelier, in the other unit."""
        values = np.where(numbers.percent, np.nan, numbers.values)
        if units == "percent":
            return (values > 0) & (values <= self.divide)
        return (values > self.divide) & (values <= 100 * self.most)


RATE = Fraction(divide=0.4, most=HIGHEST_RATE)
LTV = Fraction(divide=3.0, most=HIGHEST_LTV)


def decide_units(votes: dict[str, int]) -> str:
    return "percent" if votes["percent"] >= votes["decimal"] else "decimal"


def as_decimals(numbers: Numbers, units: str) -> FloatArray:
    """Decimals rounded to 12 places, so that 95% is exactly 0.95."""
    in_percent = numbers.percent | (units == "percent")
    with np.errstate(over="ignore"):
        decimals: FloatArray = np.where(in_percent, numbers.values / 100, numbers.values)
        return decimals.round(12)
