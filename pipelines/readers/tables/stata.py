"""Stata's .dta files, streamed. Labelled values become their labels, and dates their text."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hazards.errors import listing
from pipelines.readers.tables.limits import check_columns
from pipelines.readers.tables.stored_numbers import (
    BATCH_ROWS,
    Unit,
    cut_short,
    dates_since_1960,
    parsing,
)
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.values.cells import as_text
from pipelines.study.inputs import TableFile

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
