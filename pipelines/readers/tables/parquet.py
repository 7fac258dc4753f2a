"""Parquet files. Their values pass through text, so that one set of rules reads every format."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from hazards.errors import InputError
from pipelines.readers.tables.limits import check_columns
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.values.cells import as_text
from pipelines.study.inputs import TableFile

_BATCH_ROWS = 65_536


def open_parquet(path: Path, spec: TableFile) -> Table:
    try:
        schema = pq.read_schema(path)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise _damaged(path, error) from None
    check_columns(path.name, len(schema))
    nested = [field.name for field in schema if pa.types.is_nested(field.type)]
    kept = [
        position
        for position, name in enumerate(schema.names)
        if name not in nested and not name.startswith("__index_level_")
    ]

    def batches() -> Iterator[Batch]:
        row = 1
        try:
            with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 20) as file:
                for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
                    columns = [as_text(batch.column(i), spec.decimal or ".") for i in kept]
                    yield Batch(columns, row + np.arange(batch.num_rows))
                    row += batch.num_rows
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise _damaged(path, error) from None

    warnings = [f"{path.name}: {name} holds lists or records and was not read." for name in nested]
    return Table(path, [schema.names[i] for i in kept], batches, warnings=warnings)


def _damaged(path: Path, error: Exception) -> InputError:
    return InputError(
        f"{path.name} cannot be read as Parquet ({str(error).strip()}). "
        "It may be cut short: write or download it again."
    )
