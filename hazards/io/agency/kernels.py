"""Compiled loops over the bytes of pipe-separated records.

`ends[row, j]` is the place of the separator before field `j + 1`, so that the field at position
`p` lies between `ends[row, p - 1]` and `ends[row, p]`. A parser returns its values and the first
row that it cannot read, or -1.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.io.text import NO_VALUE

PIPE, LINE_FEED, SPACE, QUOTE, POINT, SLASH, MINUS, PLUS, ZERO, NINE = b'|\n "./-+09'
LETTER_A, LETTER_R, LETTER_X, LETTER_Z = b"ARXZ"
OPENING, CLOSING = b"()"
_BLANK_WORDS = tuple(int.from_bytes(word.encode()) for word in NO_VALUE if word)
"""The words for no value, each with its bytes packed into one number."""
_LONGEST_BLANK = max(len(word.encode()) for word in NO_VALUE)
_PADDING = sum(1 << byte for byte in b' \t\r"')

SPARE_PLACES = 8
ID_LENGTH = 12
FIRST_YEAR, LAST_YEAR = 1950, 2099
NO_MONTH = -1
UNKNOWN, FORECLOSED = -1, 1000
FINAL, FIRST_FILLED, LAST_FILLED, LAST_NONZERO, BEFORE_FINAL = range(5)
"""Which of a loan's records a field is taken from."""

# These helpers make no array, and counting references to their arguments would double the time.
_inlined = kernel(forceinline=True, _nrt=False)


@intrinsic
def _matches(_: Any, data: Any, start: Any, byte: Any) -> Any:
    """A bit for each of the 64 bytes from `start`, set where it is `byte`: one vector compare."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        vector = ir.VectorType(ir.IntType(8), 64)
        place = builder.bitcast(builder.gep(array.data, [arguments[1]]), vector.as_pointer())
        wanted, first = ir.Constant(vector, None), ir.Constant(ir.IntType(32), 0)
        wanted = builder.insert_element(wanted, arguments[2], first)
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), 64), None)
        wanted = builder.shuffle_vector(wanted, wanted, everywhere)
        equal = builder.icmp_unsigned("==", builder.load(place, align=1), wanted)
        return builder.bitcast(equal, ir.IntType(64))

    return types.uint64(data, types.int64, types.uint8), generate


@_inlined
def _count_bits(bits: np.uint64) -> int:
    count = 0
    while bits:  # the compiler makes one instruction of this
        count += 1
        bits &= bits - np.uint64(1)
    return count


@kernel()
def separators(data: np.ndarray, places: np.ndarray) -> tuple[int, int]:
    """Put the place of each pipe and line feed in `places[1:]`; count them, and the lines.

    `places` must be `SPARE_PLACES` longer than the data.
    """
    places[0] = -1
    found, lines, whole = 1, 0, len(data) // 64 * 64
    for start in range(0, whole, 64):
        feeds: Any = _matches(data, start, np.uint8(LINE_FEED))  # type: ignore[call-arg]
        marks = feeds | _matches(data, start, np.uint8(PIPE))
        slot = found
        found += _count_bits(marks)
        lines += _count_bits(feeds)
        while marks:  # several at a time, with no branch: the next round overwrites any excess
            for _ in range(SPARE_PLACES):
                places[np.uint64(slot)] = start + np.int64(trailing_zeros(marks))
                marks &= marks - np.uint64(1)
                slot += 1
    for i in range(whole, len(data)):
        places[found] = i
        found += (data[i] == PIPE) | (data[i] == LINE_FEED)
        lines += data[i] == LINE_FEED
    return found - 1, lines


@_inlined
def _is_padding(byte: int) -> bool:
    return byte <= QUOTE and (_PADDING >> byte) & 1 == 1


@_inlined
def _trimmed(data: np.ndarray, ends: np.ndarray, row: int, position: int) -> tuple[int, int]:
    """Where a field's text starts and ends. A word such as NULL stands for a blank."""
    start, end = ends[row, position - 1] + 1, ends[row, position] + 0  # both 64-bit
    while start < end and _is_padding(data[np.uint64(start)]):
        start += 1
    while start < end and _is_padding(data[np.uint64(end - 1)]):
        end -= 1
    if 0 < end - start <= _LONGEST_BLANK and not ZERO <= data[np.uint64(start)] <= NINE:
        word = 0
        for i in range(start, end):
            word = 256 * word + data[np.uint64(i)]
        if word in _BLANK_WORDS:
            end = start
    return start, end


@_inlined
def _whole(data: np.ndarray, ends: np.ndarray, row: int, position: int) -> tuple[int, int]:
    """A field without the `.0` that a whole number gains when a file is saved again."""
    start, end = _trimmed(data, ends, row, position)
    if end - start > 2 and data[end - 2] == POINT and data[end - 1] == ZERO:
        end -= 2
    return start, end


@kernel()
def numbers(data: np.ndarray, ends: np.ndarray, position: int) -> tuple[FloatArray, int]:
    values = np.full(len(ends), np.nan)
    for row in range(len(ends)):
        start, end = _trimmed(data, ends, row, position)
        if start == end:
            continue
        sign, first, last = -1.0, data[start], data[end - 1]
        if first == MINUS:
            start += 1
        elif first == OPENING and last == CLOSING:
            start, end = start + 1, end - 1
        elif last == MINUS:
            end -= 1
        else:
            sign = 1.0
            start += first == PLUS
        digits, count, point = 0, 0, -1
        for i in range(start, end):
            byte = data[np.uint64(i)]
            if ZERO <= byte <= NINE and count < 18:
                digits, count = 10 * digits + (byte - ZERO), count + 1
            elif byte == POINT and point < 0:
                point = count
            else:
                return values, row
        if count == 0:
            return values, row
        scale = 1.0
        for _ in range(count - point if point >= 0 else 0):
            scale *= 10
        values[row] = sign * digits / scale
    return values, -1


@kernel()
def months(
    data: np.ndarray, ends: np.ndarray, position: int, year_first: bool
) -> tuple[IntArray, int]:
    """`YYYYMM`, or else `MMYYYY`, `MM/YYYY` and `MM/01/YYYY`, as 12 * year + month - 1."""
    values = np.full(len(ends), NO_MONTH, np.int32)
    for row in range(len(ends)):
        start, end = _whole(data, ends, row, position)
        if start == end:
            continue
        if end - start > 10:
            return values, row
        number, month, slashes = 0, 0, 0
        for i in range(start, end):
            byte = data[np.uint64(i)]
            if ZERO <= byte <= NINE:
                number = 10 * number + (byte - ZERO)
            elif byte == SLASH and not year_first and slashes == 0:
                month, number, slashes = number, 0, 1
            elif byte == SLASH and slashes == 1 and number == 1:
                number, slashes = 0, 2
            else:
                return values, row
        year = number
        if year_first:
            year, month = number // 100, number % 100
        elif slashes == 0:
            month, year = number // 10_000, number % 10_000
        if not (1 <= month <= 12 and FIRST_YEAR <= year <= LAST_YEAR):
            return values, row
        values[row] = 12 * year + month - 1
    return values, -1


@_inlined
def _eight_bytes(data: np.ndarray, start: int) -> np.uint64:
    """As one number, which the compiler reads with one load."""
    word = np.uint64(0)
    for i in range(8):
        word |= np.uint64(data[np.uint64(start + i)]) << np.uint64(8 * i)
    return word


@kernel()
def keys(data: np.ndarray, ends: np.ndarray, position: int) -> tuple[IntArray, int]:
    """Up to twelve digits and capitals as a number that sorts as the text does; blank is 0."""
    values = np.zeros(len(ends), np.int64)
    key, previous, size = 0, 0, 0
    for row in range(len(ends)):
        start, end = _whole(data, ends, row, position)
        if start == end:
            continue
        if end - start > ID_LENGTH:
            return values, row
        if (
            8 <= size == end - start
            and _eight_bytes(data, start) == _eight_bytes(data, previous)
            and _eight_bytes(data, end - 8) == _eight_bytes(data, previous + size - 8)
        ):
            values[row] = key
            continue
        key, previous, size = 0, start, end - start
        for i in range(start, end):
            byte = data[np.uint64(i)]
            if ZERO <= byte <= NINE:
                key = 37 * key + (byte - ZERO + 1)
            elif LETTER_A <= byte <= LETTER_Z:
                key = 37 * key + (byte - LETTER_A + 11)
            else:
                return values, row
        for _ in range(ID_LENGTH - (end - start)):
            key *= 37
        values[row] = key
    return values, -1


@kernel()
def delinquencies(data: np.ndarray, ends: np.ndarray, position: int) -> tuple[IntArray, int]:
    """Missed payments. `R` and `RA` are foreclosed; blank, `X`, `XX`, -1 and -2 are unknown."""
    values = np.full(len(ends), UNKNOWN, np.int16)
    for row in range(len(ends)):
        start, end = _whole(data, ends, row, position)
        size = end - start
        if size == 0:
            continue
        first, last = data[start], data[end - 1]
        if size <= 2 and first == LETTER_X and last == LETTER_X:
            continue
        if size == 2 and first == MINUS and ZERO + 1 <= last <= ZERO + 2:
            continue
        if first == LETTER_R and (size == 1 or (size == 2 and last == LETTER_A)):
            values[row] = FORECLOSED
            continue
        missed = 0
        for i in range(start, end):
            if size > 3 or not ZERO <= data[i] <= NINE:
                return values, row
            missed = 10 * missed + (data[i] - ZERO)
        values[row] = missed
    return values, -1


@kernel()
def texts(data: np.ndarray, ends: np.ndarray, position: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and bytes of an Arrow array."""
    offsets = np.zeros(len(ends) + 1, np.int32)
    room = 0
    for row in range(len(ends)):
        room += ends[row, position] - ends[row, position - 1]
    content, filled = np.empty(room, np.uint8), 0
    for row in range(len(ends)):
        start, end = _trimmed(data, ends, row, position)
        for i in range(start, end):
            content[filled] = data[i]
            filled += 1
        offsets[row + 1] = filled
    return offsets, content


@kernel()
def choose_records(
    data: np.ndarray, ends: np.ndarray, starts: IntArray, positions: IntArray, rules: IntArray
) -> tuple[IntArray, np.ndarray]:
    """For each loan and field, the row that the field's rule picks, or else the loan's last.

    Also whether a `LAST_FILLED` field of the loan differs from what its first record gives.
    """
    rows = np.empty((len(starts) - 1, len(positions)), np.int64)
    restated = np.zeros(len(rows), np.bool_)
    for loan in range(len(rows)):
        first, last = starts[loan], starts[loan + 1] - 1
        for field in range(len(positions)):
            position, rule = positions[field], rules[field]
            rows[loan, field] = last
            row, step, tries = last, -1, last - first + 1
            if rule == FINAL:
                tries = 0
            elif rule == FIRST_FILLED:
                row, step = first, 1
            elif rule == BEFORE_FINAL:
                row, tries = max(last - 1, first), 1
            for _ in range(tries):
                start, end = _trimmed(data, ends, row, position)
                while rule == LAST_NONZERO and start < end and POINT <= data[start] <= ZERO:
                    start += 1
                if start < end:
                    rows[loan, field] = row
                    if rule == LAST_FILLED:
                        was, was_end = _trimmed(data, ends, first, position)
                        same = was_end - was == end - start
                        for i in range(end - start if same else 0):
                            same &= data[start + i] == data[was + i]
                        restated[loan] |= was < was_end and not same
                    break
                row += step
    return rows, restated


@kernel()
def copy_fields(
    data: np.ndarray, ends: np.ndarray, rows: IntArray, positions: IntArray
) -> tuple[np.ndarray, np.ndarray]:
    """New `data` and `ends`, in which each field of a record comes from a row of its own."""
    new_ends, place = np.empty((len(rows), len(positions) + 1), np.int32), -1
    for loan in range(len(rows)):
        new_ends[loan, 0] = place
        for field in range(len(positions)):
            row, position = rows[loan, field], positions[field]
            place += ends[row, position] - ends[row, position - 1]
            new_ends[loan, field + 1] = place
    content, place = np.empty(place + 1, np.uint8), 0
    for loan in range(len(rows)):
        for field in range(len(positions)):
            row, position = rows[loan, field], positions[field]
            for i in range(ends[row, position - 1] + 1, ends[row, position] + 1):
                content[place] = data[i]
                place += 1
    return content, new_ends
