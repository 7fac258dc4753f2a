import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

from hazards.errors import InputError
from hazards.structural.covariates import SOURCES, StructuralCovariates, solve_row
from hazards.structural.two_factor import TwoFactorMortgage

COVARIATES = StructuralCovariates(TwoFactorMortgage(), 0.006)
NAMES = ["lattice_default", "market_cltv"]


def computed(rows, covariates=COVARIATES):
    return pd.DataFrame(covariates.compute(pd.DataFrame(rows, columns=SOURCES), NAMES))


@pytest.mark.parametrize("cltv", [0.95, 0.98, 1.0, 1.013, 1.05])
def test_two_months_from_maturity_default_is_a_bivariate_normal(cltv):
    # The last choice is a put struck at the payment, so Black and Scholes give the boundary before.
    loan = TwoFactorMortgage(default_cost=0, psa=0, can_prepay=False, rate_volatility=1e-8)
    deviation, growth = 0.1 / 12**0.5, (0.096 - 0.05) / 12
    houses = np.linspace(1.5, 2.5, 10_001)  # in payments
    d2 = (np.log(houses) + growth) / deviation - deviation / 2
    last_cost = norm.cdf(d2) + houses * np.exp(growth) * norm.cdf(-d2 - deviation)
    boundary = np.interp(0, houses - 1 - last_cost / 1.008, houses)

    house, drift = (1 / 1.0085 + 1 / 1.0085**2) / cltv, (0.11 - 0.05 - 0.005) / 12
    clearances = np.log(house / np.array([boundary, 1])) + drift * np.array([1, 2])
    survival = multivariate_normal(cov=[[1, 1], [1, 2]]).cdf(clearances / deviation)
    assert solve_row(loan, cltv, 358)[0] == pytest.approx(1 - survival, abs=0.005)
    assert solve_row(loan, cltv, 358, 16)[0] == pytest.approx(1 - survival, abs=0.0002)


def test_default_rises_smoothly_with_cltv():
    loan, cltvs = TwoFactorMortgage(term=60), np.linspace(1.08, 1.14, 25)
    rises = np.diff([solve_row(loan, cltv, 12)[0] for cltv in cltvs])
    assert rises.min() > 0
    assert np.abs(np.diff(rises)).max() < 0.005


def test_finer_nodes_converge():
    coarse, fine, finest = (solve_row(TwoFactorMortgage(), 1.1, 300, n)[0] for n in (2, 4, 16))
    assert abs(fine - finest) < abs(coarse - finest) / 2 < 0.003


def test_rows_between_nodes_match_fine_solves():
    random, count = np.random.default_rng(1), 30
    note = random.uniform(0.09, 0.1, count)
    market, cltv = note + random.uniform(-0.03, 0.03, count), random.uniform(1.0, 1.2, count)
    rows = np.column_stack([random.integers(0, 41, count), [121] * count, note, market, cltv])
    beyond_the_grids = [(8, 121, 0.1, 0.1, 3.0), (8, 121, 0.16, 0.04, 1.05)]
    rows = np.vstack([rows, beyond_the_grids])
    found = computed(rows)
    default, value = np.transpose(
        [solve_row(COVARIATES.loan_of(*row[1:4]), row[4], int(3 * row[0]), 4) for row in rows]
    )
    assert ((default > 0.1) & (default < 0.9)).sum() >= 10
    np.testing.assert_allclose(found["lattice_default"], default, atol=0.02)
    np.testing.assert_allclose(found["market_cltv"], value * rows[:, 4], atol=0.003)


def test_rows_whose_balance_is_near_the_cost_of_default_match_fine_solves():
    cltvs, loan = np.linspace(2.0, 2.5, 11), COVARIATES.loan_of(360, 0.0683, 0.0583)
    found = computed([(115, 360, 0.0683, 0.0583, cltv) for cltv in cltvs])
    default = [solve_row(loan, cltv, 345, 4)[0] for cltv in cltvs]
    assert default[0] < 0.1 < 0.9 < default[-1]
    np.testing.assert_allclose(found["lattice_default"], default, atol=0.02)


@pytest.mark.parametrize("cltv", [0.1, 0.8, 1.1, 3.0])
def test_the_value_is_close_to_the_papers_tree(cltv):
    tree = COVARIATES.loan_of(121, 0.095, 0.1).market_cltv(bcltv=cltv, age=24)
    found = computed([(8, 121, 0.095, 0.1, cltv)])
    assert found["market_cltv"][0] == pytest.approx(tree, rel=0.002)


def test_a_row_without_a_market_rate_has_no_covariates():
    assert computed([(8, 121, 0.1, np.nan, 1.0)]).isna().all(axis=None)


def test_the_foster_van_order_correction_is_refused():
    corrected = StructuralCovariates(TwoFactorMortgage(foster_van_order=True), 0.006)
    with pytest.raises(InputError, match="foster_van_order"):
        computed([(8, 121, 0.1, 0.11, 1.0)], corrected)
