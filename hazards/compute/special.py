"""exp, log and ln Phi for kernels that need them on every row.

The compiler can apply these polynomials to several rows at once, unlike the C library's functions.
"""

import math

import numpy as np
from scipy import special

from hazards.compute.arrays import FloatArray, kernel

_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest whole number in the low bits
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LN2 = math.log(2)
_LOWEST, _HIGHEST = -36.0, 9.0
_PIECES_PER_UNIT = 16
_DEGREE = 7


@kernel(fastmath={"contract"}, forceinline=True)
def fast_exp(x: float) -> float:
    """`exp(x)` to within two units in the last place, with `x` held between -700 and 700.

    With x = k ln 2 + r and k whole, exp(x) = 2^k exp(r), and exp(r) is its Taylor series to r^13.
    """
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


@kernel(fastmath={"contract"}, forceinline=True)
def fast_log(x: float) -> float:
    """`log(x)` to within four units in the last place, for `x` of 1e-300 or more, or NaN.

    With x = 2^k m and s = (m - 1) / (m + 1), ln x = k ln 2 + 2 (s + s^3 / 3 + ... + s^19 / 19).
    """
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


def _polynomials() -> FloatArray:
    """Each piece's coefficients, in the distance from its middle, through Chebyshev points."""
    points = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1)) / 2
    middles = np.arange(_LOWEST * _PIECES_PER_UNIT, _HIGHEST * _PIECES_PER_UNIT + 1) + 0.5
    values = special.log_ndtr((middles + points[:, None]) / _PIECES_PER_UNIT)
    return np.ascontiguousarray(np.linalg.solve(np.vander(points), values).T)


_POLYNOMIALS = _polynomials()


@kernel(fastmath={"contract"}, forceinline=True)
def log_normal_cdf(z: float) -> float:
    """`ln Phi(z)` to 13 digits. It stays finite where `Phi(z)` itself underflows.

    It is SciPy's `log_ndtr`, interpolated by short polynomials, which cost less than `erfc`.
    """
    if not _LOWEST < z < _HIGHEST:
        return _in_the_tails(z)
    position = (z - _LOWEST) * _PIECES_PER_UNIT
    piece = np.uint32(position)
    d, c = position - piece - 0.5, _POLYNOMIALS
    d2 = d * d
    high = (c[piece, 0] * d + c[piece, 1]) * d2 + (c[piece, 2] * d + c[piece, 3])
    low = (c[piece, 4] * d + c[piece, 5]) * d2 + (c[piece, 6] * d + c[piece, 7])
    return high * (d2 * d2) + low


@kernel()
def _in_the_tails(z: float) -> float:
    """Far below zero, Phi(z) = phi(z) / -z * (1 - 1/z^2 + 3/z^4 - 15/z^6 + 105/z^8)."""
    if z > 0:
        return 0.0
    t = 1 / (z * z)
    tail = 1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))
    return -z * z / 2 - math.log(-z * math.sqrt(2 * math.pi)) + math.log(tail)
