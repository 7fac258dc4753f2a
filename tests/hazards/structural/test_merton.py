import math

import numpy as np
import pytest
from pytest import approx
from scipy.stats import lognorm

from hazards import InputError, MertonLoan
from hazards.structural.merton import distance_to_default


# Footnote 7 of the payment-status study prints 35.1%, 2% and 0.8%; these are its formula's digits.
@pytest.mark.parametrize(
    ("ltv", "years", "chance"), [(1, 1, 0.3503), (0.8, 1, 0.0196), (0.8, 30, 0.0079)]
)
def test_check_values(ltv, years, chance):
    loan = MertonLoan(ltv=ltv, years=years, rate=0.06, volatility=0.133)
    assert loan.default_probability == approx(chance, abs=5e-5)


@pytest.mark.parametrize("psychic_income", [0, 0.2])
def test_values_against_quadrature(psychic_income):
    loan = MertonLoan(ltv=1.1, years=4, rate=0.05, volatility=0.2, psychic_income=psychic_income)
    house, threshold = lognorm(0.4, scale=math.exp(0.12)), 1.1 - psychic_income
    put = math.exp(-0.2) * house.expect(lambda value: 1.1 - value, ub=threshold)
    assert loan.default_probability == approx(house.cdf(threshold))
    assert (loan.put_value, loan.debt_value) == approx((put, 1.1 * math.exp(-0.2) - put))


def test_psychic_income_above_the_debt_rules_out_default():
    loan = MertonLoan(psychic_income=1)
    assert (loan.default_probability, loan.put_value) == (0, 0)


def test_distance_passes_gaps_through_and_refuses_impossible_values():
    distances = distance_to_default([1, np.nan, 0], 0.2, 0.06, 1)
    np.testing.assert_allclose(distances, [0.2, np.nan, np.inf])
    with pytest.raises(InputError, match=r"years is 0.*above 0"):
        distance_to_default(1, 0.2, 0.06, [1, 0])
