"""A block of records, split into fields that are parsed when they are asked for.

Of the fields that are not needed month by month, one record is kept for each loan.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.lib.stride_tricks import as_strided

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.errors import InputError, listing
from hazards.io.agency import kernels
from hazards.io.agency.archives import LONGEST_LINE, Block, Member, blocks, too_long
from hazards.io.agency.layouts import COSTS, PROCEEDS, Layout
from hazards.io.agency.recognising import AgencyFile
from hazards.io.numbers import parse_numbers
from hazards.io.text import among, quoted

_AGAIN = "Correct it, or download the file again."
MOST_RECORDS = 1200
_NO_LINES: IntArray = np.zeros(0, np.int64)

_MONTHLY = ("balance", "delinquency", "zero_balance_code", "assistance", "foreclosed")
_OF_THE_EXIT = (
    *("removal_balance", "actual_loss", "last_paid", "disposed", "forgiven"),
    *("expenses", "unpaid_interest", *COSTS, *PROCEEDS),
)
_RULES = {
    **dict.fromkeys(("loan_id", "month", "exit_month", *_OF_THE_EXIT), kernels.FINAL),
    "seller": kernels.FIRST_FILLED,
    "msa": kernels.FIRST_FILLED,
    "current_rate": kernels.LAST_NONZERO,
    "deferred": kernels.BEFORE_FINAL,
}
"""Any other field is one of the loan's terms, and comes from the last record that has it."""


@dataclass(frozen=True)
class Fields:
    """A field that the layout lacks reads as blank."""

    member: Member
    layout: Layout
    data: np.ndarray
    ends: np.ndarray
    lines: IntArray

    @cached_property
    def positions(self) -> dict[str, int]:
        return self.layout.positions

    def __len__(self) -> int:
        return len(self.lines)

    def take(self, rows: IntArray | slice) -> Self:
        return replace(self, ends=self.ends[rows], lines=self.lines[rows])

    def numbers(self, name: str) -> FloatArray:
        if name not in self.positions:
            return np.full(len(self), np.nan)
        return self._parse(kernels.numbers, name, "is not a number")

    def readable_numbers(self, name: str, blank: float = np.nan) -> FloatArray:
        """Numbers that only serve a check: other text is NaN, and is not refused."""
        words, codes = self._distinct(name)
        texts = pa.array(words, pa.string())
        return np.where(among(texts, ("",)), blank, parse_numbers(texts, ".").values)[codes]

    def months(self, name: str, *, required: bool = False) -> IntArray:
        year_first = self.layout.agency == "freddie"
        form = "YYYYMM" if year_first else "MMYYYY, MM/YYYY or MM/01/YYYY"
        cause = f"is not a month of {kernels.FIRST_YEAR} to {kernels.LAST_YEAR}, written {form}"
        months = self._parse(kernels.months, name, cause, year_first)
        if required:
            self.refuse(months == kernels.NO_MONTH, name, cause)
        return months

    def keys(self, name: str) -> IntArray:
        """Ids or codes as numbers that sort as they do; 0 where blank."""
        if name not in self.positions:
            return np.zeros(len(self), np.int64)
        cause = f"is not {kernels.ID_LENGTH} or fewer digits and capitals"
        return self._parse(kernels.keys, name, cause)

    def is_among(self, name: str, letters: str) -> np.ndarray:
        """Where a flag is one of these capitals. Other text is no flag, and is not refused."""
        keys, unreadable = kernels.keys(self.data, self.ends, self.positions[name])
        if unreadable >= 0:
            words, codes = self._distinct(name)
            return np.isin([word.upper() for word in words], [*letters])[codes]
        return np.logical_or.reduce([keys == key_of_letter(letter) for letter in letters])

    def loan_keys(self) -> IntArray:
        keys = self.keys("loan_id")
        self.refuse(keys == 0, "loan_id", "is blank")
        return keys

    def delinquencies(self) -> IntArray:
        return self._parse(kernels.delinquencies, "delinquency", "is an unknown code")

    def labels(self, name: str, rename: Callable[[str], str | None] = str) -> pa.Array:
        """Text, null where it is blank or where `rename` gives None."""
        words, codes = self._distinct(name)
        return pa.array([rename(word) or None for word in words], pa.string()).take(codes)

    def coded(self, name: str, meanings: Mapping[str, Any], kind: pa.DataType) -> pa.Array:
        """What each code means. Blank is null, unless `meanings` says otherwise."""
        if name not in self.positions:
            return pa.nulls(len(self), kind)
        words, codes = self._distinct(name)
        unknown = np.array([word not in ("", *meanings) for word in words], dtype=bool)
        known = listing(filter(None, meanings), most=12)
        self.refuse(unknown[codes], name, f"is an unknown code (known: {known})")
        return pa.array([meanings.get(word) for word in words], kind).take(codes)

    def refuse(self, rows: np.ndarray, name: str, cause: str) -> None:
        if rows.any():
            raise self._refusal(int(np.argmax(rows)), name, cause)

    def _distinct(self, name: str) -> tuple[list[str], IntArray]:
        if name not in self.positions:
            return [""], np.zeros(len(self), np.int32)
        buffers = map(pa.py_buffer, kernels.texts(self.data, self.ends, self.positions[name]))
        texts = pc.dictionary_encode(
            pa.Array.from_buffers(pa.binary(), len(self), [None, *buffers])
        )
        return list(map(_decoded, texts.dictionary.to_pylist())), texts.indices.to_numpy()

    def _parse(self, parser: Callable[..., Any], name: str, cause: str, *more: Any) -> np.ndarray:
        values, unreadable = parser(self.data, self.ends, self.positions[name], *more)
        if unreadable >= 0:
            raise self._refusal(unreadable, name, cause)
        return np.asarray(values)

    def _refusal(self, row: int, name: str, cause: str) -> InputError:
        position = self.positions[name]
        start, end = self.ends[row, position - 1 : position + 1]
        text = quoted(_decoded(self.data[start + 1 : end].tobytes()).strip())
        return InputError(
            f"{self.member}, line {self._line(row, name)}, field {self.layout.positions[name]}: "
            f"{name} {text} {cause}. {_AGAIN}"
        )

    def _line(self, row: int, name: str) -> int:
        return int(self.lines[row])


def start_compiler() -> None:
    """The first kernel to run takes a while to load. A caller that must wait anyway can do it."""
    kernels.separators(np.frombuffer(b"", np.uint8), np.empty(kernels.SPARE_PLACES, np.int32))


def run_starts(keys: IntArray) -> IntArray:
    """Where each loan's records begin, and after them the number of records."""
    return np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [len(keys)]])


def read_fields(file: AgencyFile) -> Iterator[Fields]:
    """The file's records, a block at a time. A block is valid until the next is asked for."""
    splitter = _Splitter(file)
    for pieces in blocks(file.member, file.skip):
        if len(fields := splitter.split(b"".join(pieces))):
            yield fields


def read_whole_loans(file: AgencyFile, text: Iterator[Block]) -> Iterator[tuple[Fields, IntArray]]:
    """The file's blocks of `text`, cut where a loan ends, with each record's loan key."""
    splitter, held, held_lines = _Splitter(file), b"", _NO_LINES
    for pieces in text:
        fields = splitter.split(b"".join((held, *pieces)), held_lines)
        if not len(fields):
            continue
        keys = fields.loan_keys()
        starts = run_starts(keys)
        if (long := np.diff(starts) > MOST_RECORDS).any():
            row = starts[np.argmax(long)]
            raise InputError(
                f"{file.member}, line {fields.lines[row]}: loan {id_texts(keys[[row]])[0]} has "
                f"more than {MOST_RECORDS:,} monthly records. Download the file again."
            )
        last_loan = starts[-2]  # it may go on in the next block
        held = fields.data[fields.ends[last_loan, 0] + 1 :].tobytes()
        held_lines = fields.lines[last_loan:]
        if last_loan:
            yield fields.take(slice(last_loan)), keys[:last_loan]
    if held:
        fields = splitter.split(held, held_lines)
        yield fields, fields.loan_keys()


class _Splitter:
    """Splits a file's blocks in turn, counting their lines."""

    def __init__(self, file: AgencyFile) -> None:
        assert file.layout is not None
        self._member, self._layout, self._line = file.member, file.layout, file.skip + 1
        self._places = np.empty(0, np.int32)

    def split(self, block: bytes, held_lines: IntArray = _NO_LINES) -> Fields:
        """The block may begin with `held_lines`, which were counted with an earlier one."""
        width = self._layout.width + self._layout.closing_pipe
        if len(self._places) < len(block) + kernels.SPARE_PLACES:
            self._places = np.empty(len(block) + 2**17, np.int32)
        data, places = np.frombuffer(block, np.uint8), self._places
        found, count = kernels.separators(data, places)
        new = count - len(held_lines)
        lines: IntArray = np.concatenate([held_lines, np.arange(self._line, self._line + new)])
        self._line += new
        line_ends = places[: found + 1 : width].copy()
        lengths = np.diff(line_ends)
        if (
            found != count * width
            or (data[line_ends[1:]] != kernels.LINE_FEED).any()
            or not width < lengths.min() <= lengths.max() <= LONGEST_LINE
        ):
            data, lines = _without_blank_lines(self._member, block, lines, width)
            kernels.separators(data, places)
        step = places.itemsize
        ends = as_strided(places, (len(lines), width + 1), (width * step, step))
        return Fields(self._member, self._layout, data, ends, lines)


def _without_blank_lines(
    member: Member, block: bytes, lines: IntArray, width: int
) -> tuple[np.ndarray, IntArray]:
    """The block's records and their line numbers. Any other line but a blank one is refused."""
    kept = {}
    for line, text in zip(lines.tolist(), block.split(b"\n"), strict=False):
        if len(text) >= LONGEST_LINE:
            raise too_long(member, line)
        if not text.strip(b" \t\r|"):
            continue
        if (found := text.count(b"|") + 1) != width:
            raise InputError(
                f"{member}, line {line}: {found} fields, where the lines before it have {width}. "
                "The file is cut short or damaged. Download it again."
            )
        kept[line] = text + b"\n"
    return np.frombuffer(b"".join(kept.values()), np.uint8), np.array(list(kept), np.int64)


def _decoded(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", errors="replace")


def id_texts(keys: IntArray) -> pa.Array:
    """The inverse of `Fields.keys`."""
    alphabet = np.frombuffer(b"\x000123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ", np.uint8)
    powers = 37 ** np.arange(kernels.ID_LENGTH - 1, -1, -1, dtype=np.int64)
    letters = alphabet[keys[:, None] // powers % 37]
    return pa.array(letters.view(f"S{kernels.ID_LENGTH}").ravel(), pa.binary()).cast(pa.string())


@dataclass(frozen=True)
class Digests(Fields):
    """`lines` has each loan's first line, and `sources` the line of each of its fields."""

    sources: IntArray
    restated: BoolArray

    @classmethod
    def of(cls, records: Fields, starts: IntArray) -> Self:
        """The records of a loan run from its start to the next, in the order of time."""
        _, positions, rules = _plan(records.layout)
        rows, restated = kernels.choose_records(
            records.data, records.ends, starts, positions, rules
        )
        data, ends = kernels.copy_fields(records.data, records.ends, rows, positions)
        first_lines, sources = records.lines[starts[:-1]], records.lines[rows]
        return cls(records.member, records.layout, data, ends, first_lines, sources, restated)

    @classmethod
    def join(cls, pieces: Sequence[Self]) -> Self:
        """The pieces' loans, which must lie in their `data` in order."""
        texts, ends, size = [], [], 0
        for piece in pieces:
            start, end = int(piece.ends[0, 0]) + 1, int(piece.ends[-1, -1]) + 1
            texts.append(piece.data[start:end].tobytes())
            ends.append(piece.ends + (size - start))
            size += end - start
        return replace(
            pieces[0],
            data=np.frombuffer(b"".join(texts), np.uint8),
            ends=np.concatenate(ends),
            lines=np.concatenate([piece.lines for piece in pieces]),
            sources=np.concatenate([piece.sources for piece in pieces]),
            restated=np.concatenate([piece.restated for piece in pieces]),
        )

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(_plan(self.layout)[0], start=1)}

    def take(self, rows: IntArray | slice) -> Self:
        return replace(super().take(rows), sources=self.sources[rows], restated=self.restated[rows])

    def _line(self, row: int, name: str) -> int:
        return int(self.sources[row, self.positions[name] - 1])


@cache
def _plan(layout: Layout) -> tuple[list[str], IntArray, IntArray]:
    """The names, positions and rules of a digest's fields."""
    positions = {name: at for name, at in layout.positions.items() if name not in _MONTHLY}
    rules = [_RULES.get(name, kernels.LAST_FILLED) for name in positions]
    return list(positions), np.array(list(positions.values())), np.array(rules)


def key_of_letter(letter: str) -> int:
    """What `Fields.keys` gives for a single capital."""
    return int((ord(letter) - kernels.LETTER_A + 11) * 37 ** (kernels.ID_LENGTH - 1))
