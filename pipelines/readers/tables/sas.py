"""SAS data sets (.sas7bdat) and version 5 transport files (.xpt), streamed."""

import mmap
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.io.sas.sas7bdat import SAS7BDATReader
from pandas.io.sas.sas_xport import XportReader

from hazards.errors import InputError
from pipelines.readers.tables.limits import check_columns
from pipelines.readers.tables.stored_numbers import (
    BATCH_ROWS,
    cut_short,
    dates_since_1960,
    parsing,
    shortest_decimals,
)
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.values.cells import as_text
from pipelines.study.inputs import TableFile

_DATA_SET = bytes(12) + b"\xc2\xea\x81\x60"
_TRANSPORT, _MEMBER = b"HEADER RECORD*******LIB", b"HEADER RECORD*******MEMBER"
_CARD = 80
_SECONDS = re.compile(
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]+|NLDATM[A-Z]*|[BE]8601D[NTXZ]|IS8601D[NTZ]"
)
_DAYS = re.compile(
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|QTRR?|MONTH|MONNAME"
    r"|JULIAN|(WEEK|WORD)DAT[EX]|NLDATE[A-Z]*|([BE]|IS)8601DA"
)


@dataclass(frozen=True)
class _Variable:
    name: str
    display: str
    length: int
    """In bytes. A number of fewer than 8 has lost the end of its fraction."""


def is_sas(start: bytes) -> bool:
    return start.startswith((_DATA_SET, _TRANSPORT))


def open_sas(path: Path, spec: TableFile, key: str, start: bytes) -> Table:
    if start.startswith(_TRANSPORT + b"V8"):
        raise InputError(
            f"{path.name} is a SAS transport file of version 8, and only version 5 is read. "
            "Save it as version 5, .sas7bdat or CSV."
        )
    opener = _data_set if start.startswith(_DATA_SET) else _transport
    with parsing(path, "SAS"):
        reader, variables, rows = opener(path)
        reader.close()
    check_columns(path.name, len(variables))
    marked = getattr(reader, "inferred_encoding", "unknown")
    encoding = spec.encoding or ("utf-8" if marked.startswith("unknown") else marked)

    def texts(column: pd.Series, variable: _Variable) -> pa.Array:
        if column.dtype != object:
            return _numbers(column.to_numpy(np.float64), variable, spec.decimal or ".")
        try:
            cells = [cell.decode(encoding) if isinstance(cell, bytes) else "" for cell in column]
        except UnicodeError:
            raise InputError(
                f"{path.name}: the text of {variable.name} is not {encoding}. "
                f'Set {key}.encoding to its code page, such as "cp1252".'
            ) from None
        return pa.array(cells, pa.string())

    def batches() -> Iterator[Batch]:
        with parsing(path, "SAS"), closing(opener(path)[0]) as reader:
            for first in range(0, rows, BATCH_ROWS):
                frame = reader.read(count := min(BATCH_ROWS, rows - first))
                if len(frame) != count:
                    raise cut_short(path, "SAS", f"it has fewer than its {rows:,} rows")
                columns = [texts(frame.iloc[:, i], v) for i, v in enumerate(variables)]
                yield Batch(columns, first + 1 + np.arange(count))

    names = [variable.name for variable in variables]
    return Table(path, names, batches, notes=[f"{path.name}: read as a SAS file."])


def _data_set(path: Path) -> tuple[Any, list[_Variable], int]:
    reader: Any = SAS7BDATReader(path, convert_dates=False, convert_text=False)
    if (path.stat().st_size - reader.header_length) % reader._page_length:
        reader.close()
        raise cut_short(path, "SAS", "it ends within a page")
    variables = [_Variable(column.name, column.format, column.length) for column in reader.columns]
    return reader, variables, reader.row_count


def _transport(path: Path) -> tuple[Any, list[_Variable], int]:
    if path.stat().st_size % _CARD:
        raise cut_short(path, "SAS", f"its length is no multiple of {_CARD}")
    reader: Any = XportReader(path, encoding=None)
    try:
        # pandas takes blank text near the end for padding, and would lose the last row.
        reader.nobs = _transport_rows(path, reader.record_start, reader.record_length)
    except InputError:
        reader.close()
        raise
    variables = [
        _Variable(field["name"].decode(), field["nform"].decode(), field["field_length"])
        for field in reader.fields
    ]
    return reader, variables, reader.nobs


def _transport_rows(path: Path, start: int, length: int) -> int:
    """The file states no count: rows run to its end, and blanks fill the last 80 bytes."""
    with path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(_MEMBER, start) >= 0:
            raise InputError(f"{path.name} holds several SAS data sets. Save the table alone.")
        size = len(data) - start
        padding = min(_CARD - 1, _CARD - len(data[-_CARD:].rstrip(b" ")), size)
    rows = -((padding - size) // length)
    if not rows or rows * length > size:
        raise cut_short(path, "SAS", "it ends within a row" if rows else "it has no rows")
    return rows


def _numbers(values: np.ndarray, variable: _Variable, decimal: str) -> pa.Array:
    values = np.where(np.abs(values) < 1e-78, 0.0, values)  # pandas reads a transported 0 as 5e-79
    display = re.sub(r"[\d.]*$", "", variable.display.strip().upper())
    if _SECONDS.fullmatch(display):
        return dates_since_1960(values, "second")
    if _DAYS.fullmatch(display):
        return dates_since_1960(values, "day")
    values = shortest_decimals(values, min(8 * variable.length - 12, 51))
    return as_text(pa.array(values, from_pandas=True), decimal)
