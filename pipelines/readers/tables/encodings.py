"""A text file's encoding: marked, stated, UTF-8, or the Western Windows code page."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

from hazards.errors import InputError
from pipelines.readers.tables.archives import open_bytes

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western text has its accents singly or in pairs, and five bytes that are never used.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")
_GLANCE_BLOCKS = 64


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """The text, in an encoding that `find_encoding` has checked."""
    with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding, "replace") as text:
        yield text


def find_encoding(
    path: Path, stated: str | None, key: str, glance: bool = False
) -> tuple[str, list[str]]:
    """The encoding, and a warning if it was a guess.

    It is checked against the whole file or, at a `glance`, the first 64 MiB.
    """
    most = _GLANCE_BLOCKS if glance else None
    with open_bytes(path) as stream:
        start = stream.read(4096)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if start.startswith(codecs.BOM_UTF8):
        marked = "utf-8-sig"
    encoding = marked or stated or _unmarked_utf16(start) or "utf-8"
    line = _first_bad_line(path, encoding, most)
    if line is None:
        return encoding, []
    if marked:
        raise InputError(
            f"{path.name}, line {line}: the file is marked as {marked.removesuffix('-sig')} but "
            "is damaged or cut short here. Save or download it again."
        )
    if (
        not stated
        and encoding == "utf-8"
        and not any(map(_NOT_WESTERN.search, _blocks(path, most)))
    ):
        return "cp1252", [
            f"{path.name} is not UTF-8 (line {line}) and was read as Windows-1252. "
            f"If its accents look wrong, set {key}.encoding."
        ]
    raise InputError(
        f"{path.name}, line {line}: the text is not {encoding}. Save the file as UTF-8, or set "
        f'{key}.encoding to its code page, such as "cp1252", "cp1251", "gbk" or "cp932".'
    )


def _unmarked_utf16(start: bytes) -> str | None:
    for name, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes):
            return name
    return None


def _blocks(path: Path, most: int | None) -> Iterator[bytes]:
    with open_bytes(path) as stream:
        yield from islice(iter(lambda: stream.read(1 << 20), b""), most)


def _first_bad_line(path: Path, encoding: str, most: int | None) -> int | None:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        count = 0
        for block in _blocks(path, most):
            decoder.decode(block)
            count += 1
        decoder.decode(b"", final=count != most)
    except UnicodeDecodeError:
        return _first_replaced_line(path, encoding)
    except UnicodeError:  # UTF-16 was stated, and the file has no mark for its byte order
        return 1
    return None


def _first_replaced_line(path: Path, encoding: str) -> int:
    line = 1
    with suppress(UnicodeError), open_text(path, encoding) as stream:
        while block := stream.read(1 << 20):
            before, found, _ = block.partition("\ufffd")
            line += before.count("\n")
            if found:
                break
    return line
