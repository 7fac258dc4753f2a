"""formulaic's B-splines, compiled.

SciPy's `BSpline` gives the same columns, but takes several times as long.
"""

import numpy as np

from hazards.compute.arrays import FloatArray, kernel

_ROWS_AT_ONCE = 256


def basis_splines(x: FloatArray, knots: FloatArray, degree: int) -> FloatArray:
    """The basis, as (len(knots) - degree - 1, len(x)). `knots` repeat each bound of `x`."""
    widths = np.array([np.roll(knots, -step) - knots for step in range(degree + 1)])
    inverse_widths = np.divide(1, widths, out=np.zeros_like(widths), where=widths > 0)
    basis = np.empty((len(knots) - degree - 1, len(x)))
    _fill_basis(np.array(x, dtype=float), knots, inverse_widths, basis)
    return basis


@kernel(_nrt=False)
def _fill_basis(
    x: FloatArray, knots: FloatArray, inverse_widths: FloatArray, basis: FloatArray
) -> None:
    """The Cox-de Boor recursion, raising the degree `d` one step at a time. With knots `t`,

    B[i, d] = r[i] B[i, d - 1] + (1 - r[i + 1]) B[i + 1, d - 1]
    r[i] = (x - t[i]) / (t[i + d] - t[i])
    """
    degree, count = len(inverse_widths) - 1, len(basis)
    for start in range(0, len(x), _ROWS_AT_ONCE):
        values = x[start : start + _ROWS_AT_ONCE]
        for i in range(count):  # each span from a knot up to the next; the last has no end
            low = knots[i] if i >= degree else np.inf
            high, own = knots[i + 1] if i < count - 1 else np.inf, basis[i, start:]
            for row in range(len(values)):
                own[row] = (low <= values[row]) & (values[row] < high)
        for step in range(1, degree + 1):
            for i in range(degree - step + 1, count):
                knot, inverse_width = knots[i], inverse_widths[step, i]
                before, own = basis[i - 1, start:], basis[i, start:]
                for row in range(len(values)):
                    rising = (values[row] - knot) * inverse_width
                    before[row] += (1 - rising) * own[row]
                    own[row] *= rising
