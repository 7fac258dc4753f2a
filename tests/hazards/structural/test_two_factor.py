from dataclasses import astuple

import numpy as np
import pytest

from hazards.errors import InputError
from hazards.structural.two_factor import TwoFactorMortgage


def default(bcltv, **parameters):
    return TwoFactorMortgage(**parameters).default_probability(bcltv=bcltv)


@pytest.mark.parametrize(
    ("bcltv", "costly", "paper", "allowed"),
    [  # Table 2, and how far from it a separate NumPy reading of the appendix lies
        (0.9, True, (0.6, 7, 0.5), (0, 0.6, 0)),
        (1.1, True, (69, 2, 35), (2.7, 0.1, 1.8)),
        (0.9, False, (0.8, 35, 4), (0.1, 5.1, 0.2)),
        (1.1, False, (66, 4, 75), (1.3, 0.3, 0.7)),
    ],
)
def test_table_2(bcltv, costly, paper, allowed):
    ends = TwoFactorMortgage(psa=1.5, cost_after_trigger=costly).terminations(bcltv=bcltv)
    ours = 100 * np.array([ends.default, ends.triggered_share, ends.default_given_trigger])
    assert (np.abs(ours - paper) <= np.add(allowed, 0.05)).all(), ours


def test_the_papers_findings():
    assert default(0.9, house_volatility=0.05) < default(0.9) < default(0.9, house_volatility=0.15)
    assert default(1.1, house_volatility=0.05) > default(1.1) > default(1.1, house_volatility=0.15)
    for bcltv in (0.9, 1.0, 1.1):
        assert default(bcltv) > default(bcltv, spot_rate=0.12) > default(bcltv, spot_rate=0.15)
        assert default(bcltv, default_cost=0) > default(bcltv) > default(bcltv, default_cost=1e4)
    assert default(1.1, spot_rate=0.13, foster_van_order=True) < default(1.1, spot_rate=0.13)


@pytest.mark.parametrize("seed", range(8))
def test_probabilities_sum_to_one(seed):
    a, b, c, d = np.random.default_rng(seed).random(4)
    loan = TwoFactorMortgage(spot_rate=0.15 * a, psa=3 * b, foster_van_order=seed % 2 == 0)
    ends = astuple(loan.terminations(bcltv=0.6 + c * 0.6, age=int(359 * d), horizon=120))
    assert min(ends) >= 0
    assert sum(ends) == pytest.approx(1, abs=1e-12)


def test_without_options_the_loan_is_an_annuity():
    loan = TwoFactorMortgage(can_default=False, can_prepay=False, psa=0, rate_volatility=1e-8)
    assert loan.payment == pytest.approx(803.15, abs=0.005)  # Table 1
    assert loan.value(bcltv=1.2) == pytest.approx(loan.payment * (1 - 1.008**-300) / 0.008)
    assert loan.fair_coupon() == pytest.approx(0.096, abs=1e-6)


def test_boundaries_give_the_first_months_defaults():
    loan = TwoFactorMortgage()
    for bcltv, defaults in ((0.8, False), (1.5, True)):
        assert loan.default_probability(bcltv=bcltv, horizon=1) == pytest.approx(float(defaults))
        found = loan.boundaries(bcltv=bcltv, horizon=1)["default_below"]
        assert found.notna().tolist() == [defaults] * 2


@pytest.mark.parametrize(
    "wrong", [{"house_volatility": 0.01}, {"psa": -1}, {"term": 12.5}, {"coupon": np.nan}]
)
def test_a_parameter_outside_its_range_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        TwoFactorMortgage(**wrong)
