"""From a path to the files that it names, and from a file, plain or compressed, to its bytes."""

import glob
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO, Any

from hazards.errors import InputError, listing, suggestion

TABLE_SUFFIXES = (
    ".csv",
    ".tsv",
    ".txt",
    ".parquet",
    ".pq",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".ods",
    ".dta",
    ".sas7bdat",
    ".xpt",
    ".gz",
    ".zip",
)

_LOAN_KEYS = ("loans.path", "NEW_LOANS")
_AGENCY_NAME = re.compile(
    r"(historical_data|sample_|orig_|perf_|acquisition_|performance_|\d{4}Q[1-4])"
    r".*\.(txt(_\d+)?|csv|zip)",
    re.IGNORECASE,
)

LONGEST_LINE = 100_000
MOST_COLUMNS = 2_000
MOST_CELLS = 50_000_000
"""In the rectangle from a sheet's first cell to its last, which is held in memory."""
LARGEST_WORKBOOK = 2_000_000_000
"""Bytes, unpacked."""
MOST_EXPANSION = 200
FREE_EXPANSION = 100_000_000
"""A file may unpack to this many bytes however small it is."""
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


@dataclass
class Log:
    """What a reader has to say. `ledger` counts what it leaves out, by reason."""

    ledger: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def find_files(path: Path, key: str) -> list[Path]:
    """The file itself, the matches of a glob, or the tables in a folder, sorted.

    `key` is the study key that holds the path, such as `loans.path`. A folder of loans also
    gives its zip archives, and the files with an agency's names down to two folders below it.
    """
    try:
        if path.is_file():
            return [path]
        if path.is_dir():
            return _tables_in(path, key)
        if any(mark in str(path) for mark in "*?["):
            return _matches(path, key)
        beside = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check {key}.") from None
    nearest = suggestion(path.name, beside)
    hint = f" {nearest}" if nearest.startswith("Did") else ""
    raise InputError(
        f"{path} does not exist.{hint} Correct {key}, which is relative to the study file."
    )


def _downloads_in(folder: Path) -> list[Path]:
    found = [file for file in folder.iterdir() if file.suffix.lower() == ".zip"]
    for pattern in ("*", "*/*", "*/*/*"):
        found += [file for file in folder.glob(pattern) if _AGENCY_NAME.fullmatch(file.name)]
    return [
        file
        for file in found
        if file.is_file() and all(_is_data(Path(part)) for part in file.relative_to(folder).parts)
    ]


def _tables_in(folder: Path, key: str) -> list[Path]:
    entries = sorted(entry for entry in folder.iterdir() if _is_data(entry))
    files = [file for file in entries if file.is_file() and file.suffix.lower() in TABLE_SUFFIXES]
    if key in _LOAN_KEYS:
        files = sorted({*files, *_downloads_in(folder)})
    if not files:
        raise InputError(
            f"The folder {folder} holds no table ({', '.join(TABLE_SUFFIXES)}). Correct {key}; "
            "a glob such as folder/**/*.csv reaches subfolders and other endings."
        )
    return files


def _matches(pattern: Path, key: str) -> list[Path]:
    # A folder that exists is taken literally, so brackets in its name are not a pattern.
    root = next(folder for folder in pattern.parents if folder.is_dir())
    names = glob.glob(str(pattern.relative_to(root)), root_dir=root, recursive=True)  # noqa: PTH207
    files = sorted(file for name in names if (file := root / name).is_file() and _is_data(file))
    if not files:
        raise InputError(
            f"No file matches {pattern}. Correct {key}, which is relative to the study file."
        )
    return files


def _is_data(file: Path) -> bool:
    """False for hidden files, a spreadsheet's lock files and a folder's README."""
    return not file.name.startswith((".", "~$")) and file.stem.lower() != "readme"


def check_columns(file: str, columns: int) -> None:
    if columns > MOST_COLUMNS:
        raise InputError(
            f"{file} has {columns:,} columns, and the limit is {MOST_COLUMNS:,}. "
            "Save it with the columns that the study needs."
        )


def check_expansion(file: str, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_EXPANSION, MOST_EXPANSION * packed):
        raise InputError(
            f"{file} unpacks to more than {MOST_EXPANSION} times its size, which is the limit. "
            "If it is a real table, unpack it or save it as CSV, and name that file."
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
