"""Evaluating the definitions for a batch of loans, along history or along many future paths.

A row is one quarter of one loan on one path. A batch's rows lie loan after loan, path after path
and quarter after quarter, so that one scenario vectorises as well as 300 paths do.
"""

from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
from hazards.compute.special import fast_log
from hazards.covariates.definitions import (
    AMORTISED_LTV,
    COVARIATES,
    INVERSE_ANNUITIES,
    INVERSE_DEVIATION,
    LOG_AMORTISED_LTV,
    PAYMENTS,
)
from hazards.covariates.registry import SERIES, Covariate
from hazards.options.annuities import annuity
from hazards.options.lattice import TianLattice

ROWS_IN_CACHE = 4_000
SUMS = [name for name, one in COVARIATES.items() if one.kind == "sum"]
LOOK_BACK = {
    series: max(one.look_back if series in one.inputs else 0 for one in COVARIATES.values())
    for series in SERIES
}
"""How many earlier quarters of each series the definitions read."""
_LEAST_DEVIATION = 1e-12  # with no dispersion, PNEQ is 0 or 1
_TABLE_STEP = 40  # quarters; tables are rounded up to it, so that partitions share them

ROW_OPTIONS = {"fastmath": {"contract"}, "_nrt": False, "no_cfunc_wrapper": False}
row_kernel = kernel(**ROW_OPTIONS)
"""A kernel that allocates nothing, and so counts no references, which are slow to compile.

Other kernels can call it by its address.
"""
row_step = kernel(inline="always")
"""A part of such a kernel. On its own it would be compiled once, and then again in its caller."""


class Schedules(NamedTuple):
    """Each loan's number of `quarters`, and the value of its remaining payments of 1.

    After `q` quarters that is `values[places[loan] + q]`, at the note rate.
    """

    quarters: IntArray
    places: IntArray
    values: FloatArray


class Batch(NamedTuple):
    """Its `k`th loan is number `loans[k]`, whose rows begin at `starts[k]`."""

    loans: IntArray
    starts: IntArray
    paths: int
    schedules: Schedules


class LoanStarts(NamedTuple):
    """Each loan just before its first row. It reads the market's tables from its `columns` on.

    `maturities` counts the quarters from the tables' start to its last payment. `ltv_scales` is
    its `amortised_ltv` over its `payments`. `deviations` has shape (areas, ages). `sums` has shape
    (SUMS, loans), and `final_sums` gets the same after each loan's last row.
    """

    ages: IntArray
    columns: IntArray
    maturities: IntArray
    ltv_scales: FloatArray
    areas: IntArray
    deviations: FloatArray
    sums: FloatArray
    final_sums: FloatArray


class MarketTables(NamedTuple):
    """The `of_market` covariates of rates, or of prices, that go to these `slots`.

    `values` has shape (slots, lines, quarters), and a loan on a path reads the line
    `lines[loan] + path`. Future paths share their lines, but each area has a past of its own: in
    the first quarters a loan reads `early[slot, pasts[loan], path]` instead.
    """

    slots: IntArray
    values: FloatArray
    lines: IntArray
    early: FloatArray
    pasts: IntArray


class Sources(NamedTuple):
    """All that the kernel reads. `inverse_annuities` have shape (maturities, lines, quarters)."""

    wanted: BoolArray
    loans: LoanStarts
    rates: MarketTables
    prices: MarketTables
    inverse_annuities: tuple[FloatArray, ...]


def wanted_slots(names: Collection[str]) -> BoolArray:
    needed = COVARIATES.needed_for(list(names))
    return np.array([name in needed for name in COVARIATES])


def of_market(wanted: BoolArray, follows: str) -> list[Covariate]:
    """The wanted covariates that are functions of the rate alone, or of prices alone."""
    chosen = (one for one in COVARIATES.values() if wanted[one.slot] and one.kind == "market")
    return [one for one in chosen if follows in one.follows]


def tabulate(covariate: Covariate, grids: Mapping[str, FloatArray]) -> FloatArray:
    """An `of_market` covariate, from grids of shape (lines, LOOK_BACK[series] + quarters)."""
    (series,) = covariate.inputs
    return np.asarray(
        covariate.function(grids[series][:, LOOK_BACK[series] - covariate.look_back :])
    )


def annuity_tables(
    wanted: BoolArray, grids: Mapping[str, FloatArray], lattice: TianLattice | None, longest: int
) -> tuple[FloatArray, ...]:
    """`Sources.inverse_annuities`, for maturities up to `longest`."""
    longest = -(-longest // _TABLE_STEP) * _TABLE_STEP
    tables = []
    for slot, series, own in zip(
        INVERSE_ANNUITIES, ("rate", "locked_rate", "rate"), (None, None, lattice), strict=True
    ):
        rates = grids[series][:, LOOK_BACK[series] :]
        if wanted[slot]:
            tables.append(_inverse_annuities(own, rates.T.tobytes(), len(rates), longest))
        else:
            tables.append(np.empty((0, 0, 0)))
    return tuple(tables)


def forget_annuities() -> None:
    """Free the tables that a projection's partitions shared. Each can take over 100 MB."""
    _inverse_annuities.cache_clear()


@lru_cache(maxsize=10)
def _inverse_annuities(
    lattice: TianLattice | None, rates: bytes, lines: int, longest: int
) -> FloatArray:
    """`table[maturity, line, q] = 1 / a(rates[q, line], maturity - q - 1)`."""
    grid = np.frombuffer(rates).reshape(-1, lines)
    table = np.zeros((longest + 1, lines, len(grid)))
    for ahead, row in enumerate(grid[: longest - 1], start=1):
        most = longest - ahead
        if lattice is None:
            values = annuity(row, np.arange(1, most + 1)[:, None])
        else:
            values = lattice.annuities(row, most).T[1:]
        table[ahead + 1 :, :, ahead - 1] = 1 / values
    return table


def schedules_of(note_rates: FloatArray, left: IntArray, quarters: IntArray) -> Schedules:
    """For loans with so many payments `left`. Those with one note rate share a run of values."""
    distinct, runs = np.unique(note_rates, return_inverse=True)
    values = np.empty((len(distinct), left.max() + 1))
    _fill_falling_annuities(distinct, values)
    return Schedules(quarters, (runs + 1) * values.shape[1] - 1 - left, values.ravel())


def batch_of(loans: IntArray, schedules: Schedules, paths: int) -> Batch:
    starts = np.append(0, np.cumsum(schedules.quarters[loans] * paths))
    return Batch(loans, starts, paths, schedules)


def piece_bounds(batch: Batch, rows: int) -> IntArray:
    """The loans that begin pieces of about so many rows, and then the number of loans.

    A piece has less than `rows` plus its last loan's.
    """
    return np.flatnonzero(np.diff(batch.starts[:-1] // rows, prepend=-1, append=-1))


def pieces_of(batch: Batch, rows: int) -> Iterator[Batch]:
    for first, last in pairwise(piece_bounds(batch, rows)):
        starts = batch.starts[first : last + 1] - batch.starts[first]
        yield batch._replace(loans=batch.loans[first:last], starts=starts)


@kernel(forceinline=True)
def first_row(start: int, quarters: int, path: int) -> int:
    """Where a loan's path begins. Loops vectorise once the compiler knows it is not negative."""
    return max(start + path * quarters, 0)


@row_kernel
def fill_covariates(batch: Batch, sources: Sources, out: FloatArray) -> None:
    """Set `out[slot, row]` for every wanted slot: what is given, and then each definition."""
    wanted, loans, rates, prices, inverse_annuities = sources
    _fill_from_schedules(batch, wanted, loans, out)
    for k in range(len(INVERSE_ANNUITIES)):
        if wanted[INVERSE_ANNUITIES[k]]:
            _fill_annuities(
                batch, loans, rates.lines, inverse_annuities[k], out[INVERSE_ANNUITIES[k]]
            )
    for tables in (rates, prices):
        _fill_from_tables(batch, loans.columns, tables, out)
    _apply_definitions(batch, wanted, loans, out)


@row_kernel
def _fill_falling_annuities(rates: FloatArray, out: FloatArray) -> None:
    """`out[k, -1 - n] = a(rates[k], n)`, by `a(n) = (1 + a(n - 1)) / (1 + r / 4)`."""
    for k in range(len(rates)):
        discount, value = 1 / (1 + rates[k] / 4), 0.0
        for place in range(out.shape[1] - 1, -1, -1):
            out[k, place] = value
            value = discount * (1 + value)


@row_step
def _fill_from_schedules(
    batch: Batch, wanted: BoolArray, loans: LoanStarts, out: FloatArray
) -> None:
    """What no path moves is worked out on the first path, and copied to the others."""
    schedules, deviations = batch.schedules, loans.deviations
    for k in range(len(batch.loans)):
        loan, start = batch.loans[k], max(batch.starts[k], 0)
        quarters, place = schedules.quarters[loan], max(schedules.places[loan] + 1, 0)
        scale, area, age = loans.ltv_scales[loan], loans.areas[loan], max(loans.ages[loan] + 1, 0)
        for q in range(quarters):
            out[PAYMENTS, start + q] = schedules.values[place + q]
        for q in range(quarters if wanted[AMORTISED_LTV] or wanted[LOG_AMORTISED_LTV] else 0):
            out[AMORTISED_LTV, start + q] = scale * schedules.values[place + q]
        for q in range(quarters if wanted[LOG_AMORTISED_LTV] else 0):
            out[LOG_AMORTISED_LTV, start + q] = fast_log(out[AMORTISED_LTV, start + q])
        for q in range(quarters if wanted[INVERSE_DEVIATION] else 0):
            out[INVERSE_DEVIATION, start + q] = 1 / max(deviations[area, age + q], _LEAST_DEVIATION)
        for slot in (PAYMENTS, AMORTISED_LTV, LOG_AMORTISED_LTV, INVERSE_DEVIATION):
            for path in range(1, batch.paths if wanted[slot] else 0):
                first = first_row(start, quarters, path)
                for q in range(quarters):
                    out[slot, first + q] = out[slot, start + q]


@row_step
def _fill_annuities(
    batch: Batch, loans: LoanStarts, lines: IntArray, table: FloatArray, out: FloatArray
) -> None:
    for k in range(len(batch.loans)):
        loan = batch.loans[k]
        quarters, column = batch.schedules.quarters[loan], max(loans.columns[loan], 0)
        maturity, line = loans.maturities[loan], lines[loan]
        for path in range(batch.paths):
            first = first_row(batch.starts[k], quarters, path)
            for q in range(quarters):
                out[first + q] = table[maturity, line + path, column + q]


@row_step
def _fill_from_tables(
    batch: Batch, columns: IntArray, tables: MarketTables, out: FloatArray
) -> None:
    slots, values, lines, early, pasts = tables
    for number in range(len(slots)):
        slot = slots[number]
        for k in range(len(batch.loans)):
            loan = batch.loans[k]
            quarters, column, line = (
                batch.schedules.quarters[loan],
                max(columns[loan], 0),
                lines[loan],
            )
            for path in range(batch.paths):
                first = first_row(batch.starts[k], quarters, path)
                for q in range(quarters):
                    out[slot, first + q] = values[number, line + path, column + q]
                for q in range(min(quarters, early.shape[3])):
                    out[slot, first + q] = early[number, pasts[loan], path, q]


@row_step
def _sum_earlier(batch: Batch, loans: LoanStarts, number: int, out: FloatArray, slot: int) -> None:
    """Replace each row's value by the loan's opening sum plus the values of its earlier rows."""
    for k in range(len(batch.loans)):
        loan = batch.loans[k]
        quarters = batch.schedules.quarters[loan]
        for path in range(batch.paths):
            first, total = first_row(batch.starts[k], quarters, path), loans.sums[number, loan]
            for row in range(first, first + quarters):
                out[slot, row], total = total, total + out[slot, row]
            loans.final_sums[number, loan] = total


def _definitions_in_turn() -> Any:
    """The step of `fill_covariates` that applies each wanted definition to every row.

    Numba cannot loop over functions, so its source is written out from the registry.
    """
    inlined = numba.njit(inline="always")
    names: dict[str, Any] = {"__name__": __name__, "_sum_earlier": _sum_earlier}
    lines = ["def apply(batch, wanted, loans, out):", "    rows = batch.starts[-1]"]
    for one in COVARIATES.values():
        if one.kind not in ("loan", "sum"):
            continue
        names[f"define_{one.name}"] = inlined(one.function)
        inputs = ", ".join(f"out[{COVARIATES[name].slot}, row]" for name in one.inputs)
        lines += [
            f"    if wanted[{one.slot}]:",
            "        for row in range(rows):",
            f"            out[{one.slot}, row] = define_{one.name}({inputs})",
        ]
        if one.kind == "sum":
            number = SUMS.index(one.name)
            lines.append(f"        _sum_earlier(batch, loans, {number}, out, {one.slot})")
    exec("\n".join(lines), names)
    return inlined(names["apply"])


_apply_definitions = _definitions_in_turn()
