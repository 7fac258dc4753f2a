"""A log hazard on every path, as a weighted sum of products of ramps."""

import math
from collections.abc import Sequence

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.projection.kernels import add_times
from hazards.projection.ramps import Ramp

Products = tuple[IntArray, IntArray, IntArray, FloatArray, int]
"""Each column's product; where each product's ramps end; each ramp's slot and shape; and how many
products are simple. The first product has no ramp. The simple ones follow: one ramp each, which
keeps a missing value missing."""

_LOW, _HIGH, _OFFSET, _SLOPE, _IF_MISSING = range(5)


def lay_out(products: Sequence[tuple[Ramp, ...]], slots: Sequence[str]) -> Products:
    """The ramps of each column, for the kernel. Columns that have the same share a product."""

    def is_simple(product: tuple[Ramp, ...]) -> bool:
        return len(product) == 1 and math.isnan(product[0].if_missing)

    found = [product for product in dict.fromkeys(products) if product]
    distinct = [(), *sorted(found, key=is_simple, reverse=True)]
    ramps = [ramp for product in distinct for ramp in product]
    shapes = [(r.low, r.high, r.offset, r.slope, r.if_missing) for r in ramps]
    return (
        np.array([distinct.index(product) for product in products], dtype=np.int64),
        np.cumsum([len(product) for product in distinct], dtype=np.int64),
        np.array([slots.index(ramp.column) for ramp in ramps], dtype=np.int64),
        np.array(shapes, dtype=float).reshape(-1, 5),
        sum(map(is_simple, found)),
    )


@kernel(fastmath={"contract"})
def fill_log_hazards(
    values: FloatArray,
    start: int,
    coefficients: FloatArray,
    baseline: FloatArray,
    products: Products,
    covariates: FloatArray,
    out: FloatArray,
) -> None:
    """Set `out[quarter, path]` for the quarters of `baseline`.

    A column adds its coefficient, times `values[column, start + quarter]`, times its ramps.
    """
    of_column, ends, slots, shapes, simple = products
    quarters, paths = len(baseline), out.shape[1]
    weights = np.zeros((len(ends), quarters))
    for column, product in enumerate(of_column):
        add_times(weights[product], coefficients[column], values[column, start : start + quarters])
    constants, running = baseline + weights[0], np.empty(paths)
    for r in range(simple):
        add_times(constants, shapes[r, _OFFSET], weights[r + 1])
    for q in range(quarters):
        for p in range(paths):
            out[q, p] = constants[q]
        for r in range(0, simple, 4):  # four to a pass, which saves reading and writing the sum
            slot_a, low_a, high_a, a = _simple_ramp(r, simple, slots, shapes, weights, q)
            slot_b, low_b, high_b, b = _simple_ramp(r + 1, simple, slots, shapes, weights, q)
            slot_c, low_c, high_c, c = _simple_ramp(r + 2, simple, slots, shapes, weights, q)
            slot_d, low_d, high_d, d = _simple_ramp(r + 3, simple, slots, shapes, weights, q)
            for p in range(paths):
                total = out[q, p] + a * _clip(covariates[slot_a, q, p], low_a, high_a)
                total += b * _clip(covariates[slot_b, q, p], low_b, high_b)
                total += c * _clip(covariates[slot_c, q, p], low_c, high_c)
                out[q, p] = total + d * _clip(covariates[slot_d, q, p], low_d, high_d)
        for k in range(simple + 1, len(ends)):
            first, last = ends[k - 1], ends[k] - 1
            slot, shape, weight = slots[last], _shape(shapes, last), weights[k, q]
            if first == last:
                for p in range(paths):
                    out[q, p] += weight * _ramp(covariates[slot, q, p], shape)
                continue
            other, its_shape = slots[first], _shape(shapes, first)
            for p in range(paths):
                running[p] = weight * _ramp(covariates[other, q, p], its_shape)
            for r in range(first + 1, last):
                other, its_shape = slots[r], _shape(shapes, r)
                for p in range(paths):
                    running[p] *= _ramp(covariates[other, q, p], its_shape)
            for p in range(paths):
                out[q, p] += running[p] * _ramp(covariates[slot, q, p], shape)


@kernel(inline="always")
def _simple_ramp(
    r: int, simple: int, slots: IntArray, shapes: FloatArray, weights: FloatArray, q: int
) -> tuple[int, float, float, float]:
    """A ramp's slot, bounds and weighted slope. Past the last ramp, one that adds nothing."""
    if r >= simple:
        return slots[0], 0.0, 0.0, 0.0
    return slots[r], shapes[r, _LOW], shapes[r, _HIGH], shapes[r, _SLOPE] * weights[r + 1, q]


@kernel(inline="always")
def _shape(shapes: FloatArray, r: int) -> tuple[float, ...]:
    return shapes[r, 0], shapes[r, 1], shapes[r, 2], shapes[r, 3], shapes[r, 4]


@kernel(fastmath={"contract"}, forceinline=True)
def _ramp(value: float, shape: tuple[float, ...]) -> float:
    known = shape[_OFFSET] + shape[_SLOPE] * _clip(value, shape[_LOW], shape[_HIGH])
    return shape[_IF_MISSING] if math.isnan(value) else known


@kernel(forceinline=True)
def _clip(value: float, low: float, high: float) -> float:
    """Unlike `min` and `max`, this keeps NaN."""
    raised = low if low > value else value
    return high if high < raised else raised
