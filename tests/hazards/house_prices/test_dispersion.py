import numpy as np
import pytest

from hazards.errors import InputError
from hazards.house_prices.dispersion import Dispersion


def test_variance_is_quadratic_in_quarters():
    # 0.01 + 0.002 * 10 + 0.0001 * 100
    assert Dispersion(0.01, 0.002, 0.0001).variance([0, 10]) == pytest.approx([0.01, 0.04])


def test_a_negative_c_holds_the_variance_at_its_peak():
    # The peak is at 0.002 / (2 * 0.00001) = 100 quarters, where the variance is 0.2 - 0.1.
    variance = Dispersion(0, 0.002, -0.00001).variance([50, 100, 400])
    assert variance == pytest.approx([0.075, 0.1, 0.1])


def test_only_implausible_dispersions_warn():
    assert Dispersion(0, 0.0025, 0).warning() is None
    assert "0.800, implausibly high" in Dispersion(0.64, 0, 0).warning()
    assert "0.000, implausibly low" in Dispersion(0, 0, 0).warning()


@pytest.mark.parametrize("values", [(-0.1, 0, 0), (0, -0.1, 0), (0, 0.1, np.nan), (np.inf, 0, 0)])
def test_impossible_values_are_refused(values):
    with pytest.raises(InputError, match="finite numbers"):
        Dispersion(*values)
