"""An agency file as blocks of whole lines, in an encoding in which a digit is one byte."""

import codecs
from collections.abc import Callable, Iterator

from hazards.errors import InputError
from pipelines.readers.agency.archives import Member

LONGEST_LINE = 4096
BLOCK_BYTES = 2**21
HEAD_BYTES = 2**15

_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def first_lines(start: bytes) -> list[str]:
    """The whole lines among a file's first `HEAD_BYTES`."""
    text = _narrowing(start)(start).removeprefix(codecs.BOM_UTF8).decode(errors="replace")
    lines = text.split("\n")
    return lines[:-1] if len(start) == HEAD_BYTES and len(lines) > 1 else lines


def blocks(member: Member, skip: int) -> Iterator[tuple[bytes | memoryview, ...]]:
    """The lines after the first `skip`, each block in pieces. A block ends with a line feed."""
    with member.open() as stream:
        start = stream.read(HEAD_BYTES)
        narrow = _narrowing(start)
        rest = narrow(start).removeprefix(codecs.BOM_UTF8).split(b"\n", skip)[-1]
        while block := stream.read(BLOCK_BYTES):
            block = narrow(block)
            if end := block.rfind(b"\n") + 1:
                yield rest, memoryview(block)[:end]
                rest = block[end:]
            elif len(rest := rest + block) - rest.rfind(b"\n") > LONGEST_LINE:
                break  # whoever splits the block refuses the line, by its number
        if rest := rest.rstrip(b"\x1a"):
            yield rest, b"" if rest.endswith(b"\n") else b"\n"


def too_long(member: Member, line: int) -> InputError:
    return InputError(
        f"{member}, line {line}: the line is longer than {LONGEST_LINE:,} bytes, and no agency "
        "record is. Download the file again."
    )


def _narrowing(start: bytes) -> Callable[[bytes], bytes]:
    """What turns this file's bytes into UTF-8 or a code page, with line feeds."""
    wide = next((name for mark, name in _WIDE_MARKS if start.startswith(mark)), None)
    for name, high_bytes in (("utf-16-le", start[1:200:2]), ("utf-16-be", start[:200:2])):
        if not wide and high_bytes.count(0) > 0.9 * len(high_bytes):
            wide = name
    decoder = codecs.getincrementaldecoder(wide)(errors="replace") if wide else None
    returns_only = b"\n" not in start and b"\r" in start

    def narrow(block: bytes) -> bytes:
        block = decoder.decode(block).encode() if decoder else block
        return block.replace(b"\r", b"\n") if returns_only else block

    return narrow
