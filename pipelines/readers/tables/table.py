"""What every kind of file becomes: named columns of text, in batches that know their lines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa

from hazards.compute.arrays import BoolArray, IntArray
from hazards.errors import InputError, listing
from pipelines.readers.names import name_key
from pipelines.readers.values.cells import counted


@dataclass(frozen=True)
class Batch:
    columns: list[pa.Array]
    """Strings, never null."""
    lines: IntArray
    """Where each row starts in the file, from 1."""

    def filter(self, rows: BoolArray) -> "Batch":
        return Batch([column.filter(rows) for column in self.columns], self.lines[rows])


@dataclass
class Table:
    path: Path
    names: list[str]
    """The headings as written; all empty when the file has none."""
    batches: Callable[[], Iterator[Batch]]
    """The rows, without titles, blank rows and footnotes."""
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    """Complete once the batches have been read."""
    warnings: list[str] = field(default_factory=list)

    def find(self, *headings: str) -> int | None:
        """The position of the first of these headings that the table has."""
        for heading in headings:
            if (position := find_column(self.names, heading, self.path.name)) is not None:
                return position
        return None

    def refusal(self, line: int, cause: str, count: int, remedy: str) -> InputError:
        """The error for `count` rows that share a fault, the first of them at `line`."""
        place = f"{self.path.name}, {'line' if self.delimiter else 'row'} {line}"
        return InputError(f"{place}: {cause} ({counted(count, 'such row')}).\n{remedy}")


def find_column(names: list[str], heading: str, file: str) -> int | None:
    """The position of a heading, whatever its case and punctuation unless that tells two apart."""
    wanted = name_key(heading)
    alike = [i for i, name in enumerate(names) if name == heading and name]
    alike = alike or [i for i, name in enumerate(names) if wanted and name_key(name) == wanted]
    if len(alike) > 1:
        raise InputError(
            f"{file}: columns {listing(i + 1 for i in alike)} are all named {heading}. "
            "Rename or remove all but one."
        )
    return alike[0] if alike else None
