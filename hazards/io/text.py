"""A file's text: columns by their distinct texts, headings, and the names of US states.

Each distinct text is parsed once, however often it occurs.
"""

import re
import unicodedata
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from typing import SupportsInt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hazards.compute.arrays import BoolArray, FloatArray, IntArray

PADDING = " \t\r\n\0\u00a0\u202f\u200b\u3000\ufeff"
MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>", "NaT")
NO_VALUE = (*MISSING, "na", "n.a.", "None", "none", "-", "--", "---", "\u2013", "\u2014")
"""Missing among numbers and dates. Among words, `None` or a dash may be a category."""

# Postal code, FIPS 5-2 code, name.
_STATES = """
AL 01 Alabama; AK 02 Alaska; AZ 04 Arizona; AR 05 Arkansas; CA 06 California; CO 08 Colorado;
CT 09 Connecticut; DE 10 Delaware; DC 11 District of Columbia; FL 12 Florida; GA 13 Georgia;
HI 15 Hawaii; ID 16 Idaho; IL 17 Illinois; IN 18 Indiana; IA 19 Iowa; KS 20 Kansas; KY 21 Kentucky;
LA 22 Louisiana; ME 23 Maine; MD 24 Maryland; MA 25 Massachusetts; MI 26 Michigan; MN 27 Minnesota;
MS 28 Mississippi; MO 29 Missouri; MT 30 Montana; NE 31 Nebraska; NV 32 Nevada; NH 33 New Hampshire;
NJ 34 New Jersey; NM 35 New Mexico; NY 36 New York; NC 37 North Carolina; ND 38 North Dakota;
OH 39 Ohio; OK 40 Oklahoma; OR 41 Oregon; PA 42 Pennsylvania; RI 44 Rhode Island;
SC 45 South Carolina; SD 46 South Dakota; TN 47 Tennessee; TX 48 Texas; UT 49 Utah; VT 50 Vermont;
VA 51 Virginia; WA 53 Washington; WV 54 West Virginia; WI 55 Wisconsin; WY 56 Wyoming;
AS 60 American Samoa; GU 66 Guam; MP 69 Northern Mariana Islands; PR 72 Puerto Rico;
VI 78 Virgin Islands
"""
_ROWS = [entry.split(maxsplit=2) for entry in _STATES.split(";")]
_BY_FIPS = {int(fips): code for code, fips, _ in _ROWS}
_OTHER_PLACES = {"city", "metro", "msa", "cbsa", "county", "town"}


@dataclass(frozen=True)
class TextColumn:
    """Row `i` holds `texts[codes[i]]`. Texts are trimmed and never null."""

    texts: pa.Array
    codes: IntArray

    @classmethod
    def of(cls, column: pa.Array) -> "TextColumn":
        encoded = column.dictionary_encode()
        return cls(tidy(encoded.dictionary), encoded.indices.to_numpy())

    @cached_property
    def counts(self) -> IntArray:
        """The number of rows that hold each text."""
        return np.bincount(self.codes, minlength=len(self.texts))

    def text(self, row: SupportsInt) -> str:
        return self.texts[int(self.codes[int(row)])].as_py()

    def labels(self, rename: Callable[[str], str] | None = None) -> pa.Array:
        """The rows as text, null where missing."""
        texts = self.texts
        if rename is not None:
            texts = pa.array([rename(text) for text in texts.to_pylist()], pa.string())
        return pc.if_else(among(self.texts, MISSING), None, texts).take(self.codes)


def tidy(texts: pa.Array) -> pa.Array:
    """Texts without padding, with plain spaces and composed accents: equal words are equal."""
    texts = pc.utf8_trim(texts, PADDING)
    if pc.all(pc.string_is_ascii(texts)).as_py() is False:
        texts = pc.replace_substring_regex(texts, "[\u00a0\u202f]", " ")
        return pa.array([unicodedata.normalize("NFC", text) for text in texts.to_pylist()])
    return texts


def plain_characters(text: str) -> str:
    """A number or a date with its wide and typographic signs made plain."""
    if any(unicodedata.category(letter) == "No" for letter in text):
        return text  # a raised footnote mark or a fraction must not turn into a digit
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2019", "'")


def as_text(column: pa.Array, decimal: str = ".") -> pa.Array:
    """A typed column as a person would write it, empty where null.

    >>> as_text(pa.array([10180.0, 0.5, None])).to_pylist()
    ['10180', '0.5', '']
    """
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    texts = column.cast(pa.string())
    if pa.types.is_floating(column.type):
        values = column.to_numpy(zero_copy_only=False).astype(np.float64)
        texts = _without_widening(texts, values)
        long_whole = (np.abs(values) >= 1e9) & (np.abs(values) < 2**53) & (values == values.round())
        if long_whole.any():
            digits = pa.array(np.where(long_whole, values, 0).astype(np.int64)).cast(pa.string())
            texts = pc.if_else(long_whole, digits, texts)
    if decimal != "." and (pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)):
        texts = pc.replace_substring(texts, ".", decimal)
    return texts.fill_null("")


def _without_widening(texts: pa.Array, values: FloatArray) -> pa.Array:
    """A 4-byte 0.8 that was saved in 8 bytes is 0.800000011920929, above a break at 0.8."""
    with np.errstate(over="ignore", invalid="ignore"):
        narrow = values.astype(np.float32)
        widened = (narrow == values) & (values != values.round(9))
    if not widened.any():
        return texts
    short = pa.array(narrow).cast(pa.string())
    typed = matching(pc.replace_substring(short, ".", ""), r"^-?0*\d{1,7}(e.*)?$")
    return pc.if_else(widened & typed, short, texts)


def among(texts: pa.Array, words: tuple[str, ...]) -> BoolArray:
    return pc.is_in(texts, pa.array(words)).to_numpy(zero_copy_only=False)


def matching(texts: pa.Array, pattern: str) -> BoolArray:
    return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)


def quoted(text: str) -> str:
    """A cell for a message: in quotes, on one line, cut short when long."""
    shown = "".join(letter if letter.isprintable() else " " for letter in text[:60])
    return f'"{shown}..."' if len(text) > 60 else f'"{shown}"'


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "row"), counted(1200, "such row")
    ('1 row', '1,200 such rows')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def name_key(name: str) -> str:
    """What two spellings of one name share.

    >>> name_key("Note Rate (%)") == name_key("note_rate")
    True
    """
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def snake_case(name: str) -> str:
    """A heading as a name that a formula can use.

    >>> [snake_case(name) for name in ("CreditScore", "DTI (%)", "2nd lien")]
    ['credit_score', 'dti', 'x2nd_lien']
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", name))
    joined = "_".join(re.findall(r"[^\W_]+", spaced.lower()))
    return f"x{joined}" if joined[:1].isdigit() else joined


_BY_WORD = {name_key(word): code for code, _, name in _ROWS for word in (code, name)}
_BY_WORD |= {"washingtondc": "DC", "usvirginislands": "VI"}


def postal_code(text: str) -> str | None:
    """
    >>> [postal_code(text) for text in ("tx", "New York", "06", "037")]
    ['TX', 'NY', 'CA', None]
    """
    if fips := re.fullmatch(r"(\d\d?)(\.0+)?", text):
        return _BY_FIPS.get(int(fips[1]))
    return _BY_WORD.get(name_key(text))


def as_state(text: str) -> str:
    """The postal code, or the text itself when it names no state."""
    return postal_code(text) or text


def names_states(name: str) -> bool:
    """Whether a column's name says that it holds states.

    >>> names_states("property_state"), names_states("metro")
    (True, False)
    """
    pattern = r"(property|prop|us)?(state|st)(code|fips|fip|fp|name|id)?"
    return re.fullmatch(pattern, name_key(name)) is not None


def holds_states(name: str, texts: Collection[str]) -> bool:
    """Whether a column with these distinct texts is one of states.

    Numbers are FIPS codes only under a name that says so, and New York may be a city.

    >>> holds_states("state", ["6", "48"]), holds_states("region", ["6", "48"])
    (True, False)
    >>> holds_states("st", ["1"]), holds_states("state", ["0", "1", "2"])
    (False, False)
    """
    words = set(snake_case(name).split("_"))
    states = [text for text in texts if postal_code(text)]
    if words & _OTHER_PLACES or not states or _are_flags(name, texts):
        return False
    if names_states(name) or name_key(name) == "fips":
        return 2 * len(states) >= len(texts)
    return sum(not text[0].isdigit() for text in states) >= 0.8 * len(texts)


def _are_flags(name: str, texts: Collection[str]) -> bool:
    """Whether single digits are a flag, such as Stata's `_st`, or number a loan's states."""
    codes = {text.removesuffix(".0") for text in texts}
    if "fip" in name_key(name) or not all(re.fullmatch(r"\d", code) for code in codes):
        return False
    return not all(map(postal_code, codes)) or (name_key(name) == "st" and codes == {"1"})
