"""A file's bytes, whether it is plain, gzip-compressed or the one file of a zip archive."""

import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hazards.errors import InputError, listing
from pipelines.readers.tables.limits import check_expansion

GZIP, ZIP = b"\x1f\x8b", b"PK\x03\x04"
# zipfile raises RuntimeError for a password or an unknown method, and ValueError for a bad offset.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
    EOFError,
    OSError,
    RuntimeError,
    ValueError,
)


@contextmanager
def unpacking(path: Path) -> Iterator[None]:
    """Turn the errors of a damaged archive into a refusal."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} cannot be read as a workbook or an archive ({error}). "
            "If it is cut short or has a password, save or download it again."
        ) from None


def is_workbook(path: Path) -> bool:
    """Whether a zip file is a spreadsheet's own format."""
    with unpacking(path), zipfile.ZipFile(path) as archive:
        return bool({"[Content_Types].xml", "content.xml"} & set(archive.namelist()))


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    with path.open("rb") as stream:
        start = stream.peek(4)[:4]
        if not start.startswith((GZIP, ZIP)):
            yield stream
            return
        with unpacking(path):
            packed = _only_member(path, stream) if start == ZIP else gzip.GzipFile(fileobj=stream)
        with packed, io.BufferedReader(_Unpacked(path, packed), 1 << 16) as unpacked:
            yield unpacked


def _only_member(path: Path, stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    members = [
        member
        for member in archive.infolist()
        if not member.is_dir()
        and not (name := PurePosixPath(member.filename)).name.startswith(".")
        and name.stem.lower() != "readme"
    ]
    if len(members) != 1:
        raise InputError(
            f"{path.name} holds {len(members):,} files ({listing(m.filename for m in members)}), "
            "and a table is read from an archive of one. Unpack it, and name the table."
        )
    check_expansion(path.name, path.stat().st_size, members[0].file_size)
    return archive.open(members[0])


class _Unpacked(io.RawIOBase):
    """Counts what comes out, since gzip does not state its size."""

    def __init__(self, path: Path, packed: IO[bytes] | gzip.GzipFile) -> None:
        self.path, self.packed, self.size, self.count = path, packed, path.stat().st_size, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with unpacking(self.path):
            data = self.packed.read(len(buffer))
        self.count += len(data)
        check_expansion(self.path.name, self.size, self.count)
        buffer[: len(data)] = data
        return len(data)
