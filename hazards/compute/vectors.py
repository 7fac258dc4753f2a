"""Arithmetic on a few numbers at once. The compiler does this by itself only in long loops."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from hazards.compute.arrays import FloatArray, kernel

LANES = 8


def _lanes(context: Any, target: Any, at: Any, source: Any, start: Any, scale: Any) -> Any:
    """`target[at : at + LANES] += scale * source[start : start + LANES]`, on the flat data."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def pointer(position: int) -> Any:
            array = context.make_array(signature.args[position])(
                context, builder, arguments[position]
            )
            element = builder.gep(array.data, [arguments[position + 1]])
            return builder.bitcast(element, vector.as_pointer())

        scales = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            scales = builder.insert_element(scales, arguments[4], ir.IntType(32)(lane))
        scaled = builder.fmul(scales, builder.load(pointer(2), align=8), flags=["contract"])
        total = builder.fadd(builder.load(pointer(0), align=8), scaled, flags=["contract"])
        builder.store(total, pointer(0), align=8)
        return context.get_dummy_value()

    return types.void(target, types.intp, source, types.intp, types.float64), generate


_add_lanes: Any = intrinsic(_lanes)


@kernel(inline="always")
def add_scaled_row(
    target: FloatArray, into: int, source: FloatArray, row: int, scale: float
) -> None:
    """`target[into] += scale * source[row]`, for matrices of one width from `lane_zeros`."""
    width = source.shape[1]
    for lane in range(0, width, LANES):
        _add_lanes(target, into * width + lane, source, row * width + lane, scale)


def lane_zeros(rows: int, least_width: int) -> FloatArray:
    """A matrix of zeros whose rows are whole sets of lanes, each set on one cache line."""
    width = -(-least_width // LANES) * LANES
    memory = np.zeros(rows * width + LANES)
    start = -(memory.ctypes.data // 8) % LANES
    return memory[start : start + rows * width].reshape(rows, width)
