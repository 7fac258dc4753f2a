import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hazards import InputError, TianLattice, poption
from hazards.options.annuities import annuity, implied_term

PAPER = TianLattice(mean=0.10, reversion=0.08, volatility=0.04)
rates = st.floats(0.01, 0.25)


# Check values computed apart from this code, from the formulas in docs/methods.md.
@pytest.mark.parametrize(
    ("market", "note", "left", "value", "stochastic", "flat"),
    [
        (0.10, 0.10, 100, 37.225330, 0.016420, 0.0),
        (0.08, 0.12, 100, 41.189833, 0.232847, 0.266819),
        (0.14, 0.09, 80, 29.127179, -0.268567, -0.381363),
        (0.03, 0.045, 110, 55.573455, -0.132243, 0.157908),
    ],
)
def test_check_values(market, note, left, value, stochastic, flat):
    assert PAPER.annuities(market, 120)[0, left] == pytest.approx(value, abs=5e-7)
    assert PAPER.latpoption(note, market, left) == pytest.approx(stochastic, abs=5e-7)
    assert poption(note, market, left) == pytest.approx(flat, abs=5e-7)


def test_step_and_bounds_are_those_that_deng_prints():
    assert PAPER.step == pytest.approx(0.01)
    assert PAPER.bounds[0] == pytest.approx(0.007633, abs=5e-7)
    assert PAPER.bounds[1] == pytest.approx(1.1824, abs=5e-5)


def test_finer_steps_converge_to_cox_ingersoll_ross_bond_prices():
    k, mu, s, rate = 0.08, 0.10, 0.04, 0.08
    years, gamma = np.arange(1, 61) / 4, np.sqrt(k**2 + 2 * s**2)
    below = (gamma + k) * np.expm1(gamma * years) + 2 * gamma
    level = (2 * gamma * np.exp((k + gamma) * years / 2) / below) ** (2 * k * mu / s**2)
    exact = np.sum(level * np.exp(-rate * 2 * np.expm1(gamma * years) / below))
    errors = [
        TianLattice(mean=mu, reversion=k, volatility=s, steps_per_quarter=n).annuities(rate, 60)
        for n in (1, 8, 64)
    ]
    errors = [abs(values[0, 60] / exact - 1) for values in errors]
    assert errors[2] < errors[1] / 6 < errors[0] / 36
    assert errors[2] < 1e-4


@given(rates, rates, st.integers(1, 120))
def test_a_still_lattice_gives_poption(note, market, left):
    still = TianLattice(mean=0.1, reversion=1e-9, volatility=1e-6)
    expected = poption(note, market, left)
    assert still.latpoption(note, market, left) == pytest.approx(expected, abs=1e-5)


@given(rates, rates, st.integers(1, 160))
def test_the_annuity_is_a_sum_and_the_option_has_the_sign_of_the_spread(note, market, left):
    assert annuity(note, left) == pytest.approx(np.sum((1 + note / 4) ** -np.arange(1, left + 1)))
    assert poption(note, market, left) * (note - market) >= -1e-15


@given(rates, st.integers(12, 480))
def test_the_term_follows_from_the_payment(rate, months):
    payment = 1000 * (rate / 12) / (1 - (1 + rate / 12) ** -months)
    assert implied_term(payment, 1000, rate) == pytest.approx(months)


def test_arrays_broadcast_and_missing_stays_missing():
    values = PAPER.latpoption([[0.12], [0.10]], [0.08, 0.10, np.nan], 100)
    assert np.diag(values) == pytest.approx([0.232847, 0.016420], abs=5e-7)
    assert np.isnan(values[:, 2]).all()


def test_the_estimate_recovers_a_simulated_process():
    k, mu, s, rng = 0.3, 0.07, 0.05, np.random.default_rng(1)
    scale, paths = s**2 * -np.expm1(-k / 4) / (4 * k), [np.full(100, mu)]
    for _ in range(600):  # the exact transition of the square-root process
        centre = paths[-1] * np.exp(-k / 4) / scale
        paths.append(scale * rng.noncentral_chisquare(4 * k * mu / s**2, centre))
    found = TianLattice.estimate(np.array(paths).T)
    assert (found.mean, found.volatility) == pytest.approx((mu, s), rel=0.02)
    assert found.reversion == pytest.approx(k, rel=0.07)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: poption(12, 8, 100), "note_rate must be an annual decimal"),
        (lambda: poption(0.1, 0.1, 0), "quarters_left"),
        (lambda: PAPER.latpoption(0.1, 0.1, 2.5), "whole number"),
        (lambda: TianLattice(mean=10, reversion=0.1, volatility=0.04), "mean is 10"),
        (lambda: TianLattice(mean=0.1, reversion=0.01, volatility=0.4), "volatility"),
        (lambda: TianLattice.estimate(0.03 * 1.02 ** np.arange(40)), "no reversion"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
