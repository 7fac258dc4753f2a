"""The Parquet files that stages hand over."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hazards.errors import InputError
from hazards.panel.rows import loan_starts
from pipelines.running.parts import FORMAT_VERSION


def write_parquet(rows: pd.DataFrame | pa.Table, path: Path) -> None:
    """Write with one schema for every partition, whatever categories each happens to hold."""
    if isinstance(rows, pd.DataFrame):
        rows = pa.table({name: _to_arrow(values) for name, values in rows.items()})
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        rows.replace_schema_metadata({"format_version": str(FORMAT_VERSION)}),
        path,
        use_dictionary=[field.name for field in rows.schema if not _is_number(field.type)],
        compression="lz4",
        write_statistics=False,
        write_batch_size=16_384,
        row_group_size=max(len(rows), 1),
    )


def read_parquet(path: Path, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """A stage file as a frame. Workers read one partition each, so this uses one thread."""
    with _opened(path) as file:
        return _to_pandas(file.read(None if columns is None else list(columns), use_threads=False))


def read_last_rows(path: Path) -> pd.DataFrame:
    """Each loan's last row of a panel partition, without holding all the columns at once."""
    last = loan_starts(read_parquet(path, ["loan_id"])["loan_id"])[1:] - 1
    with _opened(path) as file:
        names = file.schema_arrow.names
        columns = [file.read([name], use_threads=False)[name].take(last) for name in names]
    return _to_pandas(pa.table(columns, names))


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(path) as file:
            yield file
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it and run again.") from error


def _to_pandas(table: pa.Table) -> pd.DataFrame:
    return table.to_pandas(date_as_object=False, split_blocks=True, use_threads=False)


def _to_arrow(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = values.array.codes.astype(np.int32)
        missing = codes < 0
        return pa.DictionaryArray.from_arrays(
            pa.array(codes, mask=missing if missing.any() else None),
            pa.array(values.cat.categories.astype(str), pa.string()),
            ordered=values.cat.ordered,
            safe=False,
        )
    if values.dtype == object:
        return pa.array(values, pa.string(), from_pandas=True)
    return pa.array(values.to_numpy())


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))
