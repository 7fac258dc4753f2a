"""A batch's log hazards, as weighted sums of products of ramps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.projection.batches import Batch, first_cell, loan_of
from hazards.projection.kernels import clip
from hazards.projection.ramps import Ramp

_LOW, _HIGH, _OFFSET, _SLOPE, _IF_MISSING = range(5)


class Products(NamedTuple):
    """The distinct products of ramps: each column's, and where each one's ramps end.

    A ramp has a slot and a shape. The first product has no ramp. So many `simple` ones follow: one
    ramp each, which keeps a missing value missing, and whose weight is the same in every quarter.
    """

    of_column: IntArray
    ends: IntArray
    slots: IntArray
    shapes: FloatArray
    simple: int


class SharedParts(NamedTuple):
    """What multiplies each column's ramps on every path, for the loan in each of `places`.

    `fixed[place]` has the values of the `fixed_columns`. Those of the `timed_columns` change by the
    quarter, and run in `timed[column]` from `starts[place]`, which loans of a cohort share.
    """

    places: IntArray
    fixed_columns: IntArray
    fixed: FloatArray
    timed_columns: IntArray
    timed: FloatArray
    starts: IntArray


class Terms(NamedTuple):
    """A compiled equation. Each draw of the parameters has a baseline by age, and coefficients."""

    baselines: FloatArray
    coefficients: FloatArray
    shared: SharedParts
    products: Products


def lay_out(
    products: Sequence[tuple[Ramp, ...]], timed: Sequence[bool], slots: Sequence[str]
) -> Products:
    """The ramps of each column, for the kernel. Columns that have the same share a product."""
    changing = {product for product, is_timed in zip(products, timed, strict=True) if is_timed}

    def is_simple(product: tuple[Ramp, ...]) -> bool:
        return len(product) == 1 and math.isnan(product[0].if_missing) and product not in changing

    found = [product for product in dict.fromkeys(products) if product]
    distinct = [(), *sorted(found, key=is_simple, reverse=True)]
    ramps = [ramp for product in distinct for ramp in product]
    shapes = [(r.low, r.high, r.offset, r.slope, r.if_missing) for r in ramps]
    return Products(
        np.array([distinct.index(product) for product in products], dtype=np.int64),
        np.cumsum([len(product) for product in distinct], dtype=np.int64),
        np.array([slots.index(ramp.column) for ramp in ramps], dtype=np.int64),
        np.array(shapes, dtype=float).reshape(-1, 5),
        sum(map(is_simple, found)),
    )


@kernel(fastmath={"contract"})
def fill_log_hazards(
    batch: Batch,
    ages: IntArray,
    terms: Terms,
    draw: int,
    covariates: FloatArray,
    out: FloatArray,
) -> None:
    """Each column adds its coefficient, times its shared part, times its ramps.

    `ages` are the loans' at the start.
    """
    baseline, coefficients = terms.baselines[draw], terms.coefficients[draw]
    shared, products = terms.shared, terms.products
    of_column, ends, slots, shapes, simple = products
    longest = 0
    for loan in batch.loans:
        longest = max(longest, batch.schedules.live[loan])
    weights, by_quarter = np.empty(len(ends)), np.empty((len(ends), longest))
    running, cohort = np.empty(longest), -1
    for k in range(len(batch.loans)):
        loan, start, live, _ = loan_of(batch, k)
        if live == 0:
            continue
        place = shared.places[loan]
        if shared.starts[place] != cohort:
            cohort = shared.starts[place]
            _weigh_timed(shared, cohort, coefficients, of_column, by_quarter)
            by_age = baseline[ages[loan] + 1 : ages[loan] + 1 + longest]
            for q in range(len(by_age)):
                by_quarter[0, q] += by_age[q]
        weights[:] = 0.0
        for j, column in enumerate(shared.fixed_columns):
            weights[of_column[column]] += coefficients[column] * shared.fixed[place, j]
        constant = weights[0]
        for r in range(simple):
            constant += shapes[r, _OFFSET] * weights[r + 1]
        for path in range(batch.paths):
            first = first_cell(start, live, path)
            for q in range(live):
                out[first + q] = constant + by_quarter[0, q]
            for product in range(simple + 1, len(ends)):
                weight, lead, last = weights[product], ends[product - 1], ends[product] - 1
                slot, shape = slots[last], _shape(shapes, last)
                if lead == last:
                    for q in range(live):
                        ramp = _ramp(covariates[slot, first + q], shape)
                        out[first + q] += (weight + by_quarter[product, q]) * ramp
                    continue
                other, its_shape = slots[lead], _shape(shapes, lead)
                for q in range(live):
                    ramp = _ramp(covariates[other, first + q], its_shape)
                    running[q] = (weight + by_quarter[product, q]) * ramp
                for r in range(lead + 1, last):
                    other, its_shape = slots[r], _shape(shapes, r)
                    for q in range(live):
                        running[q] *= _ramp(covariates[other, first + q], its_shape)
                for q in range(live):
                    out[first + q] += running[q] * _ramp(covariates[slot, first + q], shape)
        _add_simple(products, weights, covariates, start, batch.starts[k + 1], out)


@kernel(fastmath={"contract"})
def _weigh_timed(
    shared: SharedParts, start: int, coefficients: FloatArray, of_column: IntArray, out: FloatArray
) -> None:
    """Each product's weight by quarter. Any quarters beyond the cohort's own are never read."""
    out[:] = 0.0
    for j, column in enumerate(shared.timed_columns):
        total, values = out[of_column[column]], shared.timed[j, start : start + out.shape[1]]
        for q in range(len(values)):
            total[q] += coefficients[column] * values[q]


@kernel(fastmath={"contract"}, forceinline=True)
def _add_simple(
    products: Products,
    weights: FloatArray,
    covariates: FloatArray,
    start: int,
    end: int,
    out: FloatArray,
) -> None:
    """Four ramps to a pass, which saves reading and writing the sum."""
    sums = out[start:end]
    for r in range(0, products.simple, 4):
        slot_a, low_a, high_a, a = _simple_ramp(r, products, weights)
        slot_b, low_b, high_b, b = _simple_ramp(r + 1, products, weights)
        slot_c, low_c, high_c, c = _simple_ramp(r + 2, products, weights)
        slot_d, low_d, high_d, d = _simple_ramp(r + 3, products, weights)
        of_a, of_b = covariates[slot_a, start:end], covariates[slot_b, start:end]
        of_c, of_d = covariates[slot_c, start:end], covariates[slot_d, start:end]
        for cell in range(len(sums)):
            total = sums[cell] + a * clip(of_a[cell], low_a, high_a)
            total += b * clip(of_b[cell], low_b, high_b)
            total += c * clip(of_c[cell], low_c, high_c)
            sums[cell] = total + d * clip(of_d[cell], low_d, high_d)


@kernel(forceinline=True)
def _simple_ramp(
    r: int, products: Products, weights: FloatArray
) -> tuple[int, float, float, float]:
    """A ramp's slot, bounds and weighted slope. Past the last ramp, one that adds nothing."""
    slots, shapes = products.slots, products.shapes
    if r >= products.simple:
        return slots[0], 0.0, 0.0, 0.0
    return slots[r], shapes[r, _LOW], shapes[r, _HIGH], shapes[r, _SLOPE] * weights[r + 1]


@kernel(inline="always")
def _shape(shapes: FloatArray, r: int) -> tuple[float, ...]:
    return shapes[r, 0], shapes[r, 1], shapes[r, 2], shapes[r, 3], shapes[r, 4]


@kernel(fastmath={"contract"}, forceinline=True)
def _ramp(value: float, shape: tuple[float, ...]) -> float:
    known = shape[_OFFSET] + shape[_SLOPE] * clip(value, shape[_LOW], shape[_HIGH])
    return shape[_IF_MISSING] if math.isnan(value) else known
