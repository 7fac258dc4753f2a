"""formulaic's B-splines, compiled. Each row has only `degree + 1` columns that are not zero.

SciPy's `BSpline` gives the same columns, but takes two to ten times as long.
"""

import numpy as np

from hazards.compute.arrays import FloatArray, kernel


def basis_splines(x: FloatArray, knots: FloatArray, degree: int) -> FloatArray:
    """The basis, as (len(knots) - degree - 1, len(x)). `knots` repeat each bound of `x`."""
    widths = np.array([np.roll(knots, -step) - knots for step in range(degree + 1)])
    inverse_widths = np.divide(1, widths, out=np.zeros_like(widths), where=widths > 0)
    basis = np.zeros((len(knots) - degree - 1, len(x)))
    _fill_basis(np.array(x, dtype=float), knots, inverse_widths, basis)
    return basis


@kernel()
def _fill_basis(
    x: FloatArray, knots: FloatArray, inverse_widths: FloatArray, basis: FloatArray
) -> None:
    """The Cox-de Boor recursion, raising the degree `d` one step at a time. With knots `t`,

    B[i, d] = r[i] B[i, d - 1] + (1 - r[i + 1]) B[i + 1, d - 1]
    r[i] = (x - t[i]) / (t[i + d] - t[i])
    """
    degree = len(inverse_widths) - 1
    values, span = np.empty(degree + 1), degree
    for row in range(len(x)):
        if row == 0 or x[row] != x[row - 1]:  # a loan's own values repeat
            span = degree
            for k in range(degree + 1, len(basis)):
                span += x[row] >= knots[k]
            values[degree] = 1.0
            for step in range(1, degree + 1):
                values[degree - step] = 0.0
                for k in range(degree - step + 1, degree + 1):
                    first = span - degree + k
                    rising = (x[row] - knots[first]) * inverse_widths[step, first]
                    values[k - 1] += (1 - rising) * values[k]
                    values[k] *= rising
        for k in range(degree + 1):
            basis[span - degree + k, row] = values[k]
