"""One record for each loan, of the fields that are not needed month by month.

Fannie Mae repeats a loan's terms on every record and corrects them later, and an exit record
leaves blank some of what its loss needs. So each field has a rule for which record gives it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from hazards.compute.arrays import BoolArray, IntArray
from pipelines.readers.agency import kernels
from pipelines.readers.agency.fields import Fields
from pipelines.readers.agency.layouts import COSTS, PROCEEDS, Layout

_MONTHLY = ("balance", "delinquency", "zero_balance_code", "assistance", "foreclosed")
_OF_THE_EXIT = (
    *("removal_balance", "actual_loss", "last_paid", "disposed", "forgiven"),
    *("expenses", "unpaid_interest", *COSTS, *PROCEEDS),
)
_RULES = {
    **dict.fromkeys(("loan_id", "month", "exit_month", *_OF_THE_EXIT), kernels.FINAL),
    "seller": kernels.FIRST_FILLED,
    "msa": kernels.FIRST_FILLED,
    "current_rate": kernels.LAST_NONZERO,
    "deferred": kernels.BEFORE_FINAL,
}
"""Any other field is one of the loan's terms, and comes from the last record that has it."""


@dataclass(frozen=True)
class Digests(Fields):
    """`lines` has each loan's first line, and `sources` the line of each of its fields."""

    sources: IntArray
    restated: BoolArray

    @classmethod
    def of(cls, records: Fields, starts: IntArray) -> Self:
        """The records of a loan run from its start to the next, in the order of time."""
        _, positions, rules = _plan(records.layout)
        rows, restated = kernels.choose_records(
            records.data, records.ends, starts, positions, rules
        )
        data, ends = kernels.copy_fields(records.data, records.ends, rows, positions)
        first_lines, sources = records.lines[starts[:-1]], records.lines[rows]
        return cls(records.member, records.layout, data, ends, first_lines, sources, restated)

    @classmethod
    def join(cls, pieces: Sequence[Self]) -> Self:
        """The pieces' loans, which must lie in their `data` in order."""
        texts, ends, size = [], [], 0
        for piece in pieces:
            start, end = int(piece.ends[0, 0]) + 1, int(piece.ends[-1, -1]) + 1
            texts.append(piece.data[start:end].tobytes())
            ends.append(piece.ends + (size - start))
            size += end - start
        return replace(
            pieces[0],
            data=np.frombuffer(b"".join(texts), np.uint8),
            ends=np.concatenate(ends),
            lines=np.concatenate([piece.lines for piece in pieces]),
            sources=np.concatenate([piece.sources for piece in pieces]),
            restated=np.concatenate([piece.restated for piece in pieces]),
        )

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(_plan(self.layout)[0], start=1)}

    def take(self, rows: IntArray | slice) -> Self:
        return replace(super().take(rows), sources=self.sources[rows], restated=self.restated[rows])

    def _line(self, row: int, name: str) -> int:
        return int(self.sources[row, self.positions[name] - 1])


@cache
def _plan(layout: Layout) -> tuple[list[str], IntArray, IntArray]:
    """The names, positions and rules of a digest's fields."""
    positions = {name: at for name, at in layout.positions.items() if name not in _MONTHLY}
    rules = [_RULES.get(name, kernels.LAST_FILLED) for name in positions]
    return list(positions), np.array(list(positions.values())), np.array(rules)
