"""The panel's rows as the arrays that trees are grown on, in an order of their own.

LightGBM bins its inputs on a sample that it draws by position. So the rows are put in an order
that depends on neither the partitions nor the file's order, with the defaults last.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import half_of_memory
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import complete_rows, loan_draws, loan_starts, loan_weights
from hazards.errors import InputError
from hazards.fitting.driver import add_left_out
from hazards.fitting.recency import Recency
from hazards.formulas.design import Design
from hazards.results.trees import input_matrix, input_terms

DEFAULTED = 2
_PROGRAM_BYTES = 600 * 2**20
_BYTES_PER_INPUT = 6  # single precision, and LightGBM's bins
_BYTES_PER_ROW = 80  # labels, weights, gradients and the rows' order


class _Outcomes(NamedTuple):
    draw: FloatArray
    age: IntArray
    event: IntArray
    weight: FloatArray
    loans: int
    left_out: Mapping[str, int]


@dataclass(frozen=True)
class Rows:
    """Each row's `event` and `weight`, whose mean is 1. `places` are each partition's rows'."""

    panel: PartitionedPanel
    required: Sequence[str]
    places: Sequence[IntArray]
    event: IntArray
    weight: FloatArray
    loans: int
    oldest_age: int
    left_out: Mapping[str, int]

    @classmethod
    def of(
        cls,
        panel: PartitionedPanel,
        designs: Mapping[str, Design],
        required: Sequence[str],
        weights: str | None,
        recency: Recency | None,
    ) -> Self:
        """The rows of the loans that have the `required` columns, if they fit in memory."""
        parts, count = [], 0
        inputs = max(len(input_terms(design)) for design in designs.values())
        read = partial(_outcomes, required, weights, recency)
        for part in panel.map(read, ["loan_id", "age", "event", *required]):
            parts.append(part)
            count += len(part.age)
            _check_memory(count, inputs, panel.workers.memory or half_of_memory())
        left_out = add_left_out(part.left_out for part in parts)
        if not count:
            lacks = " or ".join(left_out) or "is held out"
            raise InputError(
                f"No usable rows: every loan {lacks}. Supply that, or change the model."
            )
        draw, age, event, weight = (np.concatenate([part[k] for part in parts]) for k in range(4))
        order = np.lexsort((age, draw, event == DEFAULTED))
        places = np.empty(count, dtype=np.int64)
        places[order] = np.arange(count)
        ends = np.cumsum([0, *(len(part.age) for part in parts)])
        weight = weight[order]
        return cls(
            panel=panel,
            required=required,
            places=[places[start:end] for start, end in pairwise(ends)],
            event=event[order],
            weight=(weight / weight.mean()).astype(np.float32),
            loans=sum(part.loans for part in parts),
            oldest_age=int(age.max()),
            left_out=left_out,
        )

    def inputs(self, design: Design) -> np.ndarray:
        """A row for each row and a column for each input, in single precision."""
        matrix = np.empty((len(self.event), len(input_terms(design))), dtype=np.float32)
        columns = ["loan_id", "age", *design.columns, *self.required]
        blocks = self.panel.map(partial(_inputs, design, self.required), columns)
        for places, block in zip(self.places, blocks, strict=True):
            matrix[places] = block
        return matrix


def _check_memory(rows: int, inputs: int, allowed: int) -> None:
    most = (allowed - _PROGRAM_BYTES) // (inputs * _BYTES_PER_INPUT + _BYTES_PER_ROW)
    if rows > most:
        raise InputError(
            f"Boosted trees hold every row in memory, and {allowed / 2**30:.1f} GiB is enough for "
            f"{max(most, 0):,} rows of {inputs} inputs. The panel has more. Raise --memory, or "
            "fit on a share of the loans, as with holdout = 0.5."
        )


def _outcomes(
    required: Sequence[str], weights: str | None, recency: Recency | None, rows: pd.DataFrame
) -> _Outcomes:
    rows, left_out = complete_rows(rows, required)
    starts = loan_starts(rows["loan_id"])
    lengths = np.diff(starts)
    weight = np.repeat(loan_weights(weights, rows, starts), lengths)
    return _Outcomes(
        draw=np.repeat(loan_draws(rows["loan_id"].iloc[starts[:-1]], 0, "boosted"), lengths),
        age=rows["age"].to_numpy().astype(np.int16),
        event=rows["event"].to_numpy().astype(np.int8),
        weight=weight * recency.weights(rows["quarter"]) if recency and len(rows) else weight,
        loans=len(lengths),
        left_out=left_out,
    )


def _inputs(design: Design, required: Sequence[str], rows: pd.DataFrame) -> np.ndarray:
    rows = complete_rows(rows, required)[0]
    if rows.empty:
        return np.empty((0, len(input_terms(design))), dtype=np.float32)
    return input_matrix(design, rows)
