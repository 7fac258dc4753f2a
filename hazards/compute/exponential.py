"""An exponential that the compiler can apply to several rows at once, unlike the C library's."""

import numpy as np

from hazards.compute.arrays import kernel

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10


@kernel(fastmath={"contract"}, forceinline=True)
def fast_exp(x: float) -> float:
    """`exp(x)` to within two units in the last place, with `x` held between -700 and 700."""
    x = min(max(x, -700.0), 700.0)
    shifted = x * 1.4426950408889634 + _ROUNDER
    twos = shifted - _ROUNDER
    r = x - twos * _LN2_HIGH - twos * _LN2_LOW
    r2 = r * r  # in short independent pieces, which the processor works on together
    r4 = r2 * r2
    low = (1 / 2 + r * (1 / 6)) + r2 * (1 / 24 + r * (1 / 120))
    middle = (1 / 720 + r * (1 / 5040)) + r2 * (1 / 40320 + r * (1 / 362880))
    high = (1 / 3628800 + r * (1 / 39916800)) + r2 * (1 / 479001600 + r * (1 / 6227020800))
    series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)))
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return series * power
