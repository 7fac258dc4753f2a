import numpy as np
import pytest
from scipy.interpolate import BSpline

from hazards.formulas.splines import basis_splines


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_the_basis_is_scipys(degree):
    knots = np.pad([0, 0.2, 0.5, 0.5, 1], degree, mode="edge")
    x = np.repeat(np.linspace(0, 1, 41), 2)
    expected = BSpline.design_matrix(x, knots, degree).toarray().T
    np.testing.assert_allclose(basis_splines(x, knots, degree), expected, atol=1e-14)
