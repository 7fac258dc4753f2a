"""Loans along every path, laid end to end for the kernels."""

from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.covariates.panel import fill_annuities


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


def schedules_of(note_rates: FloatArray, left: IntArray, live: IntArray) -> Schedules:
    """Loans with one note rate share a run of values, which falls to zero."""
    distinct, runs = np.unique(note_rates, return_inverse=True)
    values = np.empty((len(distinct), left.max() + 1))
    _fill_falling_annuities(distinct, values)
    return Schedules(live, (runs + 1) * values.shape[1] - 1 - left, values.ravel())


def batch_of(loans: IntArray, schedules: Schedules, paths: int) -> Batch:
    return Batch(loans, np.append(0, np.cumsum(schedules.live[loans] * paths)), paths, schedules)


@kernel()
def piece_of(batch: Batch, first: int, cells: int) -> Batch:
    """The loans from the `first` on: as many as have at most so many cells, or else one."""
    start, last = batch.starts[first], first + 1
    while last < len(batch.loans) and batch.starts[last + 1] - start <= cells:
        last += 1
    starts = np.empty(last - first + 1, dtype=np.int64)
    for k in range(len(starts)):
        starts[k] = batch.starts[first + k] - start
    return Batch(batch.loans[first:last], starts, batch.paths, batch.schedules)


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
