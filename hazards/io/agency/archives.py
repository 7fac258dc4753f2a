"""Agency files, on disk or inside zip archives, as blocks of whole lines. No text is unpacked."""

import codecs
import errno
import hashlib
import shutil
import zipfile
import zlib
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from tempfile import TemporaryFile, gettempdir
from typing import IO, TypeVar

from filelock import FileLock

from hazards.errors import InputError

Item = TypeVar("Item")
Block = tuple[bytes | memoryview, ...]

MOST_EXPANSION = 250
MOST_MEMBERS = 10_000
DEEPEST_NESTING = 3
_HARMLESS_BYTES = 2**24
_DOCUMENTS = (".pdf", ".xlsx", ".xls", ".docx", ".doc", ".html", ".md", ".r", ".sas", ".py")

LONGEST_LINE = 4096
BLOCK_BYTES = 2**21
HEAD_BYTES = 2**15
_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Member:
    """A file, or the file that `inside` leads to through the archive and those nested in it."""

    file: Path
    inside: tuple[str, ...] = ()
    copies: Path | None = field(default=None, compare=False)
    """The folder for copies of nested archives. Without one, each is a temporary file."""

    def __str__(self) -> str:
        return "/".join((self.file.name, *self.inside))

    @property
    def path(self) -> PurePosixPath:
        return PurePosixPath(self.file.as_posix(), *(name.lstrip("/") for name in self.inside))

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with _reading(self), ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(self.file.open("rb"))
            for depth, name in enumerate(self.inside):
                if depth:
                    nested = replace(self, inside=self.inside[:depth])
                    stream = stack.enter_context(_seekable(nested, stream))
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(name))
            yield stream


@dataclass
class Allowance:
    """How many bytes of nested archives may still be opened, and those that were passed over."""

    size: float
    unopened: list[Member]


def first_bytes(
    file: Path, size: int, allowance: Allowance | None = None, copies: Path | None = None
) -> list[tuple[Member, bytes]]:
    """How the file begins or, if it is an archive, how each data file in it does."""
    member = Member(file, copies=copies)
    with member.open() as stream:
        start = stream.read(size)
        if not _is_archive(member, start):
            return [(member, start)]
        walk = _Walk(file.stat().st_size, size, allowance or Allowance(float("inf"), []))
        return list(walk.through(member, stream))


@dataclass
class _Walk:
    packed: int
    size: int
    allowance: Allowance
    expanded: int = 0
    members: int = 0

    def through(self, outer: Member, stream: IO[bytes]) -> Iterator[tuple[Member, bytes]]:
        with _reading(outer), zipfile.ZipFile(stream) as archive:
            entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
            self._check(outer, entries)
            for entry in filter(_holds_data, entries):
                member = replace(outer, inside=(*outer.inside, entry.filename))
                with _reading(member), archive.open(entry) as inner:
                    start = inner.read(self.size)
                    if not _is_archive(member, start):
                        yield member, start
                    elif entry.file_size > self.allowance.size:
                        self.allowance.unopened.append(member)
                    else:
                        self.allowance.size -= entry.file_size
                        inner.seek(0)
                        with _seekable(member, inner) as copy:
                            yield from self.through(member, copy)

    def _check(self, outer: Member, entries: list[zipfile.ZipInfo]) -> None:
        self.members += len(entries)
        self.expanded += sum(entry.file_size for entry in entries)
        if len(outer.inside) >= DEEPEST_NESTING:
            cause = f"archives are nested more than {DEEPEST_NESTING} deep"
        elif self.members > MOST_MEMBERS:
            cause = f"the archive holds more than {MOST_MEMBERS:,} files"
        elif self.expanded > max(MOST_EXPANSION * self.packed, _HARMLESS_BYTES):
            cause = f"the archive expands to more than {MOST_EXPANSION} times its size"
        elif len({entry.filename for entry in entries}) < len(entries):
            cause = "two files in the archive have the same name"
        else:
            return
        raise InputError(f"{outer}: {cause}. If you trust it, unpack it and name the files.")


def _is_archive(member: Member, start: bytes) -> bool:
    return start.startswith((b"PK\x03\x04", b"PK\x05\x06")) and member.path.suffix.lower() not in (
        *_DOCUMENTS,
        ".xlsm",
        ".ods",
    )


def _holds_data(entry: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(entry.filename)
    return not (
        entry.is_dir()
        or path.name.startswith(".")
        or "__MACOSX" in path.parts
        or path.suffix.lower() in _DOCUMENTS
        or path.stem.lower() == "readme"
    )


@contextmanager
def _seekable(archive: Member, stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """A copy of a nested archive. The outermost ones are kept, since many files lie in each."""
    if archive.copies is None or len(archive.inside) > 1:
        with _writing(archive), TemporaryFile(dir=archive.copies) as copy:
            shutil.copyfileobj(stream, copy, 2**20)
            copy.flush()
            yield copy
        return
    status = archive.file.stat()
    identity = repr((str(archive.path), status.st_size, status.st_mtime_ns))
    kept = archive.copies / hashlib.sha256(identity.encode()).hexdigest()[:32]
    with _writing(archive), FileLock(kept.with_suffix(".lock")):
        if not kept.exists():
            draft = kept.with_suffix(".part")
            with draft.open("wb") as target:
                shutil.copyfileobj(stream, target, 2**20)
            draft.replace(kept)
    with kept.open("rb") as whole:
        yield whole


@contextmanager
def _writing(archive: Member) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        folder, setting = (archive.copies, "--out") if archive.copies else (gettempdir(), "TMPDIR")
        raise InputError(
            f"{folder} is full: it has no room for a copy of {archive}, an archive inside an "
            f"archive. Free some space, or choose another disk with {setting}."
        ) from None


@contextmanager
def _reading(member: Member) -> Iterator[None]:
    try:
        yield
    except (zipfile.BadZipFile, zlib.error, EOFError, UnicodeDecodeError) as error:
        raise InputError(
            f"{member} is damaged or cut short ({error}). Download it again."
        ) from None
    except RuntimeError as error:  # a password, or a method such as Deflate64
        if not member.inside and member.file.suffix.lower() != ".zip":
            raise
        cause = "it needs a password" if "encrypted" in str(error) else str(error)
        raise InputError(
            f"{member} cannot be read inside its archive ({cause}). Unpack it, and name the files."
        ) from None
    except OSError as error:
        raise InputError(f"{member} cannot be read: {error.strerror or error}. Check it.") from None


def first_lines(start: bytes) -> list[str]:
    """The whole lines among a file's first `HEAD_BYTES`."""
    text = _narrowing(start)(start).removeprefix(codecs.BOM_UTF8).decode(errors="replace")
    lines = text.split("\n")
    return lines[:-1] if len(start) == HEAD_BYTES and len(lines) > 1 else lines


def blocks(member: Member, skip: int) -> Iterator[Block]:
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


@contextmanager
def ahead(items: Iterator[Item], count: int) -> Iterator[Iterator[Item]]:
    """The items, of which another thread makes the next `count` while the caller works."""

    def in_turn() -> Iterator[Item]:
        while (item := coming.popleft().result()) is not None:
            coming.append(maker.submit(next, items, None))
            yield item

    maker = ThreadPoolExecutor(1)
    try:
        coming = deque(maker.submit(next, items, None) for _ in range(count))
        yield in_turn()
    finally:
        maker.shutdown(cancel_futures=True)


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
