"""A column as its distinct texts, so that each is parsed once however often it occurs."""

import unicodedata
from collections.abc import Callable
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


@dataclass(frozen=True)
class Cells:
    """Row `i` holds `texts[codes[i]]`. Texts are trimmed and never null."""

    texts: pa.Array
    codes: IntArray

    @classmethod
    def of(cls, column: pa.Array) -> "Cells":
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
