"""The Parquet files that stages hand over."""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from hazards.errors import InputError
from pipelines.running.listing import StoredFile
from pipelines.running.parts import FORMAT_VERSION

_INCOMPRESSIBLE: tuple[str, ...] = ("poption", "latpoption", "cltv", "eqr", "pneq", "logpneq")
_INCOMPRESSIBLE += ("incentive", "incentive_burnout")
_PAGE_ROWS = 65_536


def as_arrow(frame: pd.DataFrame) -> pa.Table:
    """One schema for every partition, whatever categories each happens to hold."""
    arrays = {name: _to_arrow(values) for name, values in frame.items()}
    # Missing numbers stay NaN, which is quicker to write and to read than a null.
    fields = [pa.field(name, a.type, not _is_number(a.type)) for name, a in arrays.items()]
    return pa.table(arrays, pa.schema(fields))


def write_parquet(rows: pd.DataFrame | pa.Table, path: Path) -> None:
    if isinstance(rows, pd.DataFrame):
        rows = as_arrow(rows)
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(
        rows.replace_schema_metadata({"format_version": str(FORMAT_VERSION)}),
        path,
        use_dictionary=[field.name for field in rows.schema if not _is_number(field.type)],
        compression={
            name: "none" if name in _INCOMPRESSIBLE else "lz4" for name in rows.column_names
        },
        write_statistics=False,
        write_batch_size=_PAGE_ROWS,
        max_rows_per_page=_PAGE_ROWS,
        row_group_size=max(len(rows), 1),
    )


@contextmanager
def appending_parquet(path: Path) -> Iterator[Callable[[pd.DataFrame], None]]:
    """A function that adds rows to a file, and keeps none. Without rows there is no file."""
    writer = None

    def append(rows: pd.DataFrame) -> None:
        nonlocal writer
        table = as_arrow(rows)
        if writer is None:
            path.parent.mkdir(parents=True, exist_ok=True)
            texts = [field.name for field in table.schema if not _is_number(field.type)]
            writer = stack.enter_context(pq.ParquetWriter(path, table.schema, use_dictionary=texts))
        writer.write_table(table)

    with ExitStack() as stack:
        yield append


def read_parquet(
    stored: StoredFile,
    columns: Sequence[str] | None = None,
    *,
    categories: bool = False,
    categories_except: Collection[str] | None = None,
) -> pd.DataFrame:
    """A stage file as a frame. Workers read one partition each, so this uses one thread.

    With `categories`, text columns become categorical. With `categories_except`, all but those
    do, and are read as the file's own dictionaries, which is far quicker for a few distinct values.
    """
    try:
        metadata, coded = pq.read_metadata(stored), []
        if categories_except is not None:
            texts = (own for own in metadata.schema.to_arrow_schema() if own.type == pa.string())
            coded = [own.name for own in texts if own.name not in categories_except]
        with pq.ParquetFile(stored, metadata=metadata, read_dictionary=coded) as file:
            table = file.read(None if columns is None else list(columns), use_threads=False)
    except (pa.ArrowInvalid, OSError) as error:
        raise InputError(f"{stored} is damaged ({error}). Delete it and run again.") from error
    return table.to_pandas(
        strings_to_categorical=categories,
        date_as_object=False,
        split_blocks=True,
        use_threads=False,
    )


def _to_arrow(values: pd.Series) -> pa.Array:
    if isinstance(values.dtype, pd.CategoricalDtype):
        missing = values.array.codes < 0
        return pa.DictionaryArray.from_arrays(
            pa.array(values.array.codes.astype(np.int32), mask=missing if missing.any() else None),
            pa.array(values.cat.categories.to_numpy()).cast(pa.string()),
            ordered=values.cat.ordered,
            safe=False,
        )
    if values.dtype == object:
        return pa.array(values, pa.string(), from_pandas=True)
    return pa.array(values.to_numpy())


def _is_number(kind: pa.DataType) -> bool:
    return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))
