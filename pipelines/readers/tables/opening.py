"""Open any table, telling its format from its first bytes."""

from collections.abc import Collection
from pathlib import Path

import numpy as np
import pyarrow as pa

from hazards.errors import InputError
from pipelines.readers.tables.archives import GZIP, ZIP, is_workbook, open_bytes
from pipelines.readers.tables.delimited import open_delimited
from pipelines.readers.tables.parquet import open_parquet
from pipelines.readers.tables.sas import is_sas, open_sas
from pipelines.readers.tables.stata import is_stata, open_stata
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.tables.workbook_size import check_workbook_size
from pipelines.readers.tables.workbooks import matching_headings, open_workbook
from pipelines.study.inputs import TableFile

_PARQUET, _OLD_WORKBOOK = b"PAR1", b"\xd0\xcf\x11\xe0"
_COMPRESSED = (b"BZh9", b"\xfd7zX", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf")


def open_table(
    path: Path, spec: TableFile, key: str, expected: Collection[str], glance: bool = False
) -> Table:
    """The table in a file.

    `key` names the study's section in messages. `expected` holds headings that the table may
    have, by which its header is told from the titles above it. `glance` is for a caller
    that wants only the first rows of a file that may be huge.
    """
    start = _first_bytes(path, key)
    if start.startswith(_PARQUET):
        return open_parquet(path, spec)
    if _is_sound_workbook(path, start):
        return open_workbook(path, spec, key, expected)
    if is_stata(start):
        return open_stata(path, spec)
    if is_sas(start):
        return open_sas(path, spec, key, start)
    if start.startswith((GZIP, ZIP)):
        with open_bytes(path) as unpacked:
            start = unpacked.read(256)
        if (
            start.startswith((GZIP, ZIP, _PARQUET, _OLD_WORKBOOK))
            or is_stata(start)
            or is_sas(start)
        ):
            raise InputError(
                f"{path.name} is compressed, and what it holds is not text. "
                f"Unpack it, and name the table in [{key}]."
            )
    if start.startswith(_COMPRESSED):
        raise InputError(f"{path.name} is compressed. Unpack it, and name the table in [{key}].")
    if start.lstrip().lower().startswith((b"<!doctype", b"<html", b"version https://git-lfs")):
        raise InputError(
            f"{path.name} is a web page or a pointer, not the data. Download the table again."
        )
    return open_delimited(path, spec, key, expected, glance)


def sheets_with(path: Path, key: str, expected: Collection[str], fewest: int) -> list[str]:
    """The sheets that have at least `fewest` of the expected headings, if the file has sheets."""
    if not _is_sound_workbook(path, _first_bytes(path, key)):
        return []
    return [sheet for sheet, count in matching_headings(path, expected).items() if count >= fewest]


def _first_bytes(path: Path, key: str) -> bytes:
    try:
        with path.open("rb") as stream:
            return stream.read(256)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path in [{key}]."
        ) from None


def _is_sound_workbook(path: Path, start: bytes) -> bool:
    """Whether it is a workbook. One that is too large is refused."""
    if start.startswith(ZIP) and is_workbook(path):
        check_workbook_size(path)
        return True
    return start.startswith(_OLD_WORKBOOK)


def whole(table: Table, positions: Collection[int]) -> Batch:
    """All rows of some columns, in the order given."""
    parts = [([batch.columns[i] for i in positions], batch.lines) for batch in table.batches()]
    if not parts:
        raise InputError(f"{table.path.name} has a header and no rows. Export it again.")
    columns = zip(*(columns for columns, _ in parts), strict=True)
    lines = np.concatenate([lines for _, lines in parts])
    return Batch([pa.concat_arrays(list(pieces)) for pieces in columns], lines)
