"""The logarithm of the normal distribution function, for kernels that need it on every row.

It is SciPy's `log_ndtr`, interpolated by short polynomials, which cost less than `erfc`.
"""

import math

import numpy as np
from scipy import special

from hazards.compute.arrays import FloatArray, kernel

_LOWEST, _HIGHEST = -36.0, 9.0
_PIECES_PER_UNIT = 16
_DEGREE = 7


def _polynomials() -> FloatArray:
    """Each piece's coefficients, in the distance from its middle, through Chebyshev points."""
    points = np.cos(np.pi * (np.arange(_DEGREE + 1) + 0.5) / (_DEGREE + 1)) / 2
    middles = np.arange(_LOWEST * _PIECES_PER_UNIT, _HIGHEST * _PIECES_PER_UNIT + 1) + 0.5
    values = special.log_ndtr((middles + points[:, None]) / _PIECES_PER_UNIT)
    return np.ascontiguousarray(np.linalg.solve(np.vander(points), values).T)


_POLYNOMIALS = _polynomials()


@kernel(fastmath={"contract"}, forceinline=True)
def log_normal_cdf(z: float) -> float:
    """`ln Phi(z)` to 13 digits. It stays finite where `Phi(z)` itself underflows."""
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
    if z > 0:
        return 0.0
    t = 1 / (z * z)  # the asymptotic series
    tail = 1 - t * (1 - 3 * t * (1 - 5 * t * (1 - 7 * t)))
    return -z * z / 2 - math.log(-z * math.sqrt(2 * math.pi)) + math.log(tail)
