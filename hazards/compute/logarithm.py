"""A logarithm that the compiler can apply to several rows at once, unlike the C library's."""

import math

import numpy as np

from hazards.compute.arrays import kernel

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LN2 = math.log(2)


@kernel(fastmath={"contract"}, forceinline=True)
def fast_log(x: float) -> float:
    """`log(x)` to within four units in the last place, for `x` of 1e-300 or more, or NaN."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (twos << 52)).view(np.float64)
    s = (near_one - 1) / (near_one + 1)  # log is 2 atanh(s), and s is within 0.172 of zero
    s2 = s * s
    s4 = s2 * s2
    s8 = s4 * s4
    low = (2 / 3 + s2 * (2 / 5)) + s4 * (2 / 7 + s2 * (2 / 9))
    middle = (2 / 11 + s2 * (2 / 13)) + s4 * (2 / 15 + s2 * (2 / 17))
    series = s * (2 + s2 * (low + s8 * (middle + s8 * (2 / 19))))
    return np.int32(twos) * _LN2 + series if x < math.inf else x
