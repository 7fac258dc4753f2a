"""Sections and tables are those of Krainer, LeRoy and O (2009), FRBSF Working Paper 2009-20."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import expm

from hazards import InputError, PerpetualMortgage

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
markets = st.builds(
    PerpetualMortgage,
    coupon=st.floats(0.8, 2),
    volatility=st.floats(0.05, 0.5),
    growth=st.floats(-0.02, 0.05),
)


def test_table_3():
    paper = pd.read_csv(Path(__file__).with_name("krainer_leroy_o_table_3.csv")).dropna()
    ours = []
    for row in paper.itertuples():
        costs = {"borrower_cost": row.borrower_cost, "lender_cost": row.lender_cost}
        s = PerpetualMortgage(coupon=row.coupon, volatility=row.sigma, **costs).solve()
        ours.append([100 * s.ltv, 100 * s.mortgage_yield, 100 * s.recovery, s.default_point])
    gaps = np.abs(
        paper[["ltv_pct", "yield_pct", "recovery_pct", "default_point"]].to_numpy() - ours
    )
    assert gaps.size == 192
    assert gaps.max() < 0.015


def test_second_lien_makes_the_first_safe_as_in_section_1_5():
    alone = PerpetualMortgage(coupon=1.25, volatility=0.1).solve()
    both = PerpetualMortgage(coupon=1.75, volatility=0.1).solve()
    first, second = both.liens(alone.ltv)
    assert (alone.default_point, both.default_point) == approx((0.625, 0.875))
    assert (first.ltv, second.ltv) == approx((0.711, 0.240), abs=5e-4)
    assert (first.recovery, first.mortgage_yield) == approx((1, 0.07))
    assert alone.mortgage_yield == approx(0.0703, abs=5e-5)


def test_a_junior_lien_that_recovers_nothing_is_worth_its_coupon_until_default():
    _, second = PerpetualMortgage(coupon=1.75, volatility=0.1).solve().liens(0.9)
    assert second.recovery == 0
    assert second.mortgage_yield == approx(0.07 / (1 - 0.875**7))  # the negative root is -7


@quick
@given(markets, st.floats(0, 8), st.floats(0, 8))
def test_value_matching_and_smooth_pasting_at_default(loan, borrower, lender):
    s = replace(loan, borrower_cost=borrower, lender_cost=lender).solve()
    just_above = s.default_point * (1 + 1e-7)
    assert s.equity(just_above) == approx(-borrower, abs=1e-9)
    assert s.mortgage_value(just_above) == approx(just_above * loan.house_price - lender, abs=1e-3)
    assert (s.equity(just_above) + borrower) / (just_above - s.default_point) == approx(0, abs=1e-2)


@quick
@given(markets, st.floats(0.01, 0.95))
def test_value_matching_and_smooth_pasting_with_prepayment(loan, share):
    held = loan.solve()
    penalty = share * (loan.safe_value - held.mortgage_value(1))
    assume(penalty > 1e-6)
    s = replace(loan, prepay_penalty=penalty).solve()
    low, high, step = s.default_point, s.prepay_point, 1e-7
    assert low <= held.default_point and 1 < high < math.inf
    assert s.mortgage_value(high) - s.mortgage_value(1) == approx(penalty)
    assert s.equity(low + step) / step == approx(0, abs=1e-2)
    assert (s.mortgage_value(high) - s.mortgage_value(high - step)) / step == approx(0, abs=1e-2)
    # Equation 1.4, by central differences.
    x = math.sqrt(low * high)
    h = 1e-4 * x
    down, here, up = s.equity([x - h, x, x + h])
    diffusion = (x * loan.volatility) ** 2 / 2 * (up - 2 * here + down) / h**2
    drift = loan.growth * x * (up - down) / (2 * h)
    assert diffusion + drift - loan.discount_rate * here == approx(loan.coupon - x, abs=1e-4)


def test_prepayment_boundaries():
    s = PerpetualMortgage(coupon=1.5, volatility=0.15, prepay_penalty=0.25).solve()
    # A separate solution of equations 2.4 to 2.6.
    assert (s.default_point, s.prepay_point, s.ltv) == approx(
        (0.65014, 1.23735, 0.785896), abs=5e-6
    )


@pytest.mark.parametrize(
    ("cost", "peak", "ltv", "last"),
    [("borrower_cost", 2.38, 1.10, 2.82), ("lender_cost", 1.83, 0.78, 2.26)],
)
def test_the_curve_bends_back_as_in_sections_2_1_and_2_2(cost, peak, ltv, last):
    loan = PerpetualMortgage(**{cost: 8})
    whole, undominated = loan.ltv_yield_curve(40, dominated=True), loan.ltv_yield_curve(40)
    assert undominated["coupon"].iloc[-1] == approx(peak, abs=0.011)
    assert undominated["ltv"].iloc[-1] == approx(ltv, abs=0.005)
    assert undominated["ltv"].is_monotonic_increasing
    assert whole["coupon"].iloc[-1] == approx(last, abs=0.005)
    assert whole["dominated"].tolist() == (whole["coupon"] > undominated["coupon"].max()).tolist()


@quick
@given(markets, st.floats(0, 8), st.floats(0, 8), st.floats(0.05, 0.99))
def test_the_coupon_for_an_ltv_is_the_lowest(loan, borrower, lender, share):
    loan = replace(loan, borrower_cost=borrower, lender_cost=lender)
    most = loan.largest_loan().solve().ltv
    found = loan.with_ltv(share * most)
    assert found.solve().ltv == approx(share * most)
    for coupon in np.linspace(0.01, 5, 25):
        limit = share * most if coupon < found.coupon else most
        assert replace(loan, coupon=coupon).solve().ltv <= limit + 1e-9


def test_a_cost_too_small_to_give_a_riskless_coupon_is_no_cost():
    tiny, none = (PerpetualMortgage(volatility=0.5, growth=0, borrower_cost=c) for c in (5e-324, 0))
    assert tiny.largest_loan().coupon == approx(none.largest_loan().coupon)


def test_the_coupon_for_an_ltv_with_prepayment():
    assert PerpetualMortgage(prepay_penalty=0.25).with_ltv(0.785896).coupon == approx(1.5, abs=1e-5)


def test_calibration_recovers_panel_7_of_table_3():
    loan = PerpetualMortgage(volatility=0.1).calibrated(ltv=0.9508, spread=0.00362, recovery=0.6048)
    assert (loan.coupon, loan.borrower_cost, loan.lender_cost) == approx((1.75, 4, 4), abs=0.01)


@pytest.mark.parametrize("penalty", [None, 0.25])
@pytest.mark.parametrize(("years", "growth"), [(3, 0.03), (10, -0.02)])
def test_default_probability_against_a_markov_chain(penalty, years, growth):
    s = PerpetualMortgage(prepay_penalty=penalty).solve()
    logs, h = np.linspace(*np.log([s.default_point, min(s.prepay_point, 6)]), 150, retstep=True)
    spread, drift = 0.15**2 / (2 * h**2), (growth - 0.15**2 / 2) / (2 * h)
    rates = (spread + drift) * np.eye(150, k=1) + (spread - drift) * np.eye(150, k=-1)
    rates -= 2 * spread * np.eye(150)
    rates[[0, -1]] = 0
    expected = np.interp(0, logs, expm(rates * years)[:, 0])
    assert s.default_probability(years, growth=growth) == approx(expected, abs=5e-4)


def test_corners():
    never = PerpetualMortgage(coupon=0.5, borrower_cost=8).solve()  # footnote 16
    assert (never.default_point, never.default_probability(100)) == (0, 0)
    assert never.mortgage_yield == approx(0.07) and math.isnan(never.recovery)
    at_once = PerpetualMortgage(coupon=3, lender_cost=8).solve()  # section 2.2
    assert (at_once.ltv, at_once.recovery, at_once.default_probability(0)) == approx((0.68, 1, 1))
    held = PerpetualMortgage(prepay_penalty=5).solve()
    assert (held.prepay_point, held.ltv) == (math.inf, PerpetualMortgage().solve().ltv)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: PerpetualMortgage(growth=0.07), "growth is 0.07.*below 0.07"),
        (lambda: PerpetualMortgage(coupon=math.nan), "coupon is nan.*above 0"),
        (lambda: PerpetualMortgage(volatility="15%"), "volatility.*not a number.*at most 1"),
        (lambda: PerpetualMortgage(prepay_penalty=1, lender_cost=1), "default is costless"),
        (lambda: PerpetualMortgage(lender_cost=8).with_ltv(0.95), "ltv is 0.95.*at most 0.7769"),
        (lambda: PerpetualMortgage().calibrated(ltv=0.8, spread=0.05, recovery=0.6), "No loan"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()
