"""A few loans along every path, laid end to end for the kernels."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.panel.covariates import fill_annuities


class Schedules(NamedTuple):
    """Each loan's quarters at risk, and the value of its remaining payments of 1 at its note rate.

    That value is `values[places[loan] + q]` after `q` quarters.
    """

    live: IntArray
    places: IntArray
    values: FloatArray


class Batch(NamedTuple):
    """A cell is a quarter of one loan on one path. Cells lie by loan, then path, then quarter.

    The `k`th loan is number `loans[k]` of the opening loans, and its cells begin at `starts[k]`.
    """

    loans: IntArray
    starts: IntArray
    paths: int
    schedules: Schedules

    def only(self, k: int) -> "Batch":
        """The `k`th loan alone, with its cells where they are."""
        return self._replace(loans=self.loans[k : k + 1], starts=self.starts[k : k + 2])


def schedules_of(note_rates: FloatArray, left: IntArray, live: IntArray) -> Schedules:
    """Loans with one note rate share a run of values, which falls to zero."""
    distinct, runs = np.unique(note_rates, return_inverse=True)
    values = np.empty((len(distinct), left.max() + 1))
    _fill_falling_annuities(distinct, values)
    return Schedules(live, (runs + 1) * values.shape[1] - 1 - left, values.ravel())


def cut_into_batches(
    order: IntArray, groups: IntArray, schedules: Schedules, paths: int, cells: int
) -> Iterator[Batch]:
    """The loans in this `order`, about so many `cells` at a time, and one of `groups` at a time."""
    starts = np.append(0, np.cumsum(schedules.live[order] * paths))
    changes = (np.diff(starts[:-1] // cells) != 0) | (np.diff(groups[order]) != 0)
    for first, last in pairwise([0, *(np.flatnonzero(changes) + 1).tolist(), len(order)]):
        yield Batch(order[first:last], starts[first : last + 1] - starts[first], paths, schedules)


@kernel(inline="always")
def loan_of(batch: Batch, k: int) -> tuple[int, int, int, FloatArray]:
    """The `k`th loan's number, first cell, quarters at risk, and payments' values from now on."""
    loan, schedules = batch.loans[k], batch.schedules
    return loan, batch.starts[k], schedules.live[loan], schedules.values[schedules.places[loan] :]


@kernel(forceinline=True)
def first_cell(start: int, live: int, path: int) -> int:
    """Where a loan's path begins. Loops vectorise once the compiler knows it is not negative."""
    return max(start + path * live, 0)


@kernel()
def _fill_falling_annuities(rates: FloatArray, out: FloatArray) -> None:
    for k, rate in enumerate(rates):
        fill_annuities(rate, out[k, ::-1])
