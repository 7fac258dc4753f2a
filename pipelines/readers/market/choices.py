"""One series from a file that holds several: by the study's `select`, or else by a rule."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hazards.errors import InputError, listing, suggestion
from pipelines.readers.fields import Fields
from pipelines.readers.tables.table import Batch, Table
from pipelines.readers.values.cells import Cells, counted
from pipelines.study.inputs import SeriesFile


def selected(table: Table, spec: SeriesFile, key: str) -> Table:
    """The table with only the rows that have the values in `select`, whatever their case."""
    for heading, wanted in spec.select.items():
        table = _rows_with(table, heading, wanted, key)
    return table


def _rows_with(table: Table, heading: str, wanted: str, key: str) -> Table:
    file = table.path.name
    if (position := table.find(heading)) is None:
        raise InputError(
            f"{file} has no column {heading}, which {key}.select names. "
            f"{suggestion(heading, filter(None, table.names))}"
        )
    kept, seen, left_out = [], set(), 0
    for batch in table.batches():
        cells = Cells.of(batch.columns[position])
        texts = cells.texts.to_pylist()
        rows = np.array([text.casefold() == wanted.casefold() for text in texts])[cells.codes]
        seen |= set(texts)
        left_out += int((~rows).sum())
        if rows.any():
            kept.append(Batch([column.filter(rows) for column in batch.columns], batch.lines[rows]))
    if not kept:
        raise InputError(
            f'{file}: {key}.select leaves no row whose {heading} is "{wanted}". '
            f"{suggestion(wanted, sorted(seen))}"
        )
    table.notes.append(f'{file}: left out {counted(left_out, "row")} not of {heading} "{wanted}".')

    def batches() -> Iterator[Batch]:
        return iter(kept)

    return replace(table, batches=batches)


def keep_preferred(fields: Fields, name: str, preferred: Sequence[str], remedy: str) -> str:
    """Keep the rows with the first of the `preferred` texts that a field has, and return it.

    `remedy` says how a study chooses for itself.
    """
    labels = fields.labels(name, str.lower)
    found = sorted(set(labels))
    if len(found) == 1:
        return str(found[0])
    heading = fields.headings[name]
    chosen = next((text for text in preferred if text in found), None)
    if chosen is None:
        raise InputError(f"{fields.file} holds several of {heading}: {listing(found)}. {remedy}")
    fields.keep(labels == chosen)
    others = listing(text for text in found if text != chosen)
    fields.table.notes.append(f"{fields.file}: read {heading} {chosen}, not {others}. {remedy}")
    return chosen
