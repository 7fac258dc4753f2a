"""Stata's .dta files, SAS data sets and SAS transport files of version 5, streamed.

Labelled values become their labels, and stored numbers the dates and decimals that were typed.
"""

import mmap
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import date, timedelta
from math import floor
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.io.sas.sas7bdat import SAS7BDATReader
from pandas.io.sas.sas_xport import XportReader

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError, listing
from hazards.io.files import check_columns
from hazards.io.options import TableFile
from hazards.io.tables.table import Batch, Table
from hazards.io.text import as_text

Unit = Literal["millisecond", "second", "day", "week", "month", "quarter", "half"]
_TAGGED, _END = b"<stata_dta>", b"</stata_dta>"
_UNITS: dict[str, Unit] = {
    "tc": "millisecond",
    "tC": "millisecond",
    "td": "day",
    "d": "day",
    "tw": "week",
    "tm": "month",
    "tq": "quarter",
    "th": "half",
}
_EXACT_FLOATS = 2**24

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
BATCH_ROWS = 65_536
_START = date(1960, 1, 1)
_IN_A_DAY = {"millisecond": 86_400_000, "second": 86_400, "day": 1}
_IN_A_YEAR = {"month": (12, "{}-{:02}"), "quarter": (4, "{}Q{}"), "half": (2, "{} half {}")}


def is_stata(start: bytes) -> bool:
    """Files from before Stata 13 open with their release, their byte order and a 1."""
    return start.startswith(_TAGGED) or bool(
        re.match(rb"[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01", start)
    )


def open_stata(path: Path, spec: TableFile) -> Table:
    with path.open("rb") as stream:
        tagged = stream.read(len(_TAGGED)) == _TAGGED
        size = stream.seek(0, 2)
        stream.seek(max(size - 64, 0))
        if tagged and _END not in stream.read():
            raise cut_short(path, "Stata", "its end is missing")
    with parsing(path, "Stata"), _reader(path) as reader:
        names = list(reader.variable_labels())
        check_columns(path.name, len(names))
        # pandas' own conversions lose whether a date is a day or a quarter, and refuse labels
        # that repeat. It has no public names for what they start from.
        formats, label_sets, rows = reader._fmtlist, reader._lbllist, reader._nobs
        if rows > size:
            raise cut_short(path, "Stata", f"it cannot hold its {rows:,} rows")
        labels = reader.value_labels()

    def batches() -> Iterator[Batch]:
        with parsing(path, "Stata"), _reader(path) as reader:
            for first in range(0, rows, BATCH_ROWS):
                frame = reader.read(count := min(BATCH_ROWS, rows - first))
                if len(frame) != count:
                    raise cut_short(path, "Stata", f"it has fewer than its {rows:,} rows")
                columns = [
                    _texts(frame.iloc[:, i], formats[i], labels.get(label_sets[i], {}), spec)
                    for i in range(len(names))
                ]
                rounded = _rounded_columns(path.name, frame, formats)
                table.warnings += [text for text in rounded if text not in table.warnings]
                yield Batch(columns, first + 1 + np.arange(count))

    table = Table(path, names, batches, notes=[f"{path.name}: read as a Stata file."])
    sets = {name: chosen for name, chosen in zip(names, label_sets, strict=True) if chosen}
    if labelled := [name for name in sets if sets[name] in labels]:
        table.notes.append(f"{path.name}: read by their value labels: {listing(labelled)}.")
    if lost := [name for name in sets if sets[name] not in labels]:
        table.warnings.append(
            f"{path.name} lacks the value labels of {listing(lost)}, so their codes are read. "
            "Check that the file is whole."
        )
    return table


def _reader(path: Path) -> Any:
    return pd.read_stata(path, iterator=True, convert_dates=False, convert_categoricals=False)


def _unit(display: str) -> Unit | None:
    match = re.match(r"%-?(t[cCdwmqh]|d)", display)
    return _UNITS[match[1]] if match else None


def _texts(column: pd.Series, display: str, labels: dict[int, str], spec: TableFile) -> pa.Array:
    if column.dtype == object:
        return pa.array(column, pa.string(), from_pandas=True).fill_null("")
    if unit := _unit(display):
        return dates_since_1960(column.to_numpy(np.float64), unit)
    texts = as_text(pa.array(column, from_pandas=True), spec.decimal or ".")
    if not labels:
        return texts
    labelled = column.astype(np.float64).map({float(code): text for code, text in labels.items()})
    return pc.coalesce(pa.array(labelled.astype(object), pa.string(), from_pandas=True), texts)


def _rounded_columns(file: str, frame: pd.DataFrame, formats: list[str]) -> list[str]:
    return [
        f"{file}: {name} is a float with values above {_EXACT_FLOATS:,}, so Stata has rounded "
        "them. If they are ids or dates, make the variable again as a long or a double."
        for (name, column), display in zip(frame.items(), formats, strict=True)
        if column.dtype == np.float32
        and (column.abs() > _EXACT_FLOATS).any()
        and _unit(display) in (None, "millisecond")
    ]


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
            entries = [cell.decode(encoding) if isinstance(cell, bytes) else "" for cell in column]
        except UnicodeError:
            raise InputError(
                f"{path.name}: the text of {variable.name} is not {encoding}. "
                f'Set {key}.encoding to its code page, such as "cp1252".'
            ) from None
        return pa.array(entries, pa.string())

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


def dates_since_1960(counts: FloatArray, unit: Unit) -> pa.Array:
    """Each count as a day, month or quarter, empty where missing.

    >>> dates_since_1960(np.array([184, -1, np.nan]), "quarter").to_pylist()
    ['2006Q1', '1959Q4', '']
    """
    if unit in _IN_A_DAY:
        counts, unit = np.floor(counts / _IN_A_DAY[unit]), "day"
    distinct, codes = np.unique(counts, return_inverse=True)
    return pa.array([_date(count, unit) for count in distinct.tolist()], pa.string()).take(codes)


def _date(count: float, unit: Unit) -> str:
    if np.isnan(count):
        return ""
    try:
        if unit == "day":
            return str(_START + timedelta(days=count))
        if unit == "week":  # Stata's year has 52, and the first starts on 1 January
            years, weeks = divmod(floor(count), 52)
            return str(date(_START.year + years, 1, 1) + timedelta(weeks=weeks))
        periods, form = _IN_A_YEAR[unit]
        years, period = divmod(floor(count), periods)
        return form.format(_START.year + years, period + 1)
    except (OverflowError, ValueError):
        return f"{unit} {count:g} from 1960"


def shortest_decimals(values: FloatArray, bits: int) -> FloatArray:
    """The decimals with fewest places that a fraction of `bits` bits cannot tell from the values.

    >>> shortest_decimals(np.array([0.7999997138977051, 180000.0]), 20).tolist()
    [0.8, 180000.0]
    """
    values = values.copy()
    open_rows = np.flatnonzero(np.abs(values) < 2**53)
    for places in range(13):
        stored = values[open_rows]
        rounded = stored.round(places)
        close = np.abs(rounded - stored) <= np.abs(stored) * 2.0**-bits
        values[open_rows[close]] = rounded[close]
        open_rows = open_rows[~close]
    return values


def cut_short(path: Path, kind: str, cause: str) -> InputError:
    return InputError(
        f"{path.name} cannot be read as a {kind} file ({cause}). "
        "It may be cut short: save or download it again, or export it as CSV."
    )


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Refuse a file on which pandas fails. It has no one kind of error for a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise cut_short(path, kind, cause) from None
