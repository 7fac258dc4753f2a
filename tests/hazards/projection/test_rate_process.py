"""The default process on series whose plain regression gives no usable one."""

import numpy as np
import pytest
from scipy import optimize

from hazards import TianLattice
from hazards.errors import InputError
from hazards.scenarios.paths import estimate_process
from hazards.scenarios.process import estimate_rate_process

NOISE = np.random.default_rng(5).normal(size=(2, 120))
FALLING = np.linspace(0.11, 0.03, 120) + 0.0005 * NOISE[0]
GROWTH = 0.01 + 0.005 * NOISE[1]


def test_a_falling_rate_reverts_to_its_lowest_as_a_general_solver_finds():
    with pytest.raises(InputError):
        TianLattice.estimate(FALLING)
    found, bound = estimate_rate_process(FALLING)

    def errors(parameters):
        mean, reversion = parameters
        expected = mean + np.exp(-reversion / 4) * (FALLING[:-1] - mean)
        return 1e3 * (FALLING[1:] - expected) / np.sqrt(FALLING[:-1])

    limits = ([FALLING.min(), 0.02], [FALLING.max(), 18])
    peer = optimize.least_squares(errors, [0.06, 0.5], bounds=limits, xtol=1e-14, ftol=1e-14)
    assert [found["rate_mean"], found["rate_reversion"]] == pytest.approx(peer.x, rel=1e-4)
    assert bound == {"rate_mean": "the lowest rate seen"}


def test_a_bound_is_named_only_where_the_estimate_is_used():
    booming = 0.001 * 1.03 ** np.arange(120) + 1e-5 * NOISE[1]
    process, bound = estimate_process(FALLING, booming, {"rate_mean": 0.06})
    assert (process.rate_mean, process.growth_reversion) == pytest.approx((0.06, 0.02))
    assert bound == {"growth_reversion": "the slowest reversion allowed"}


@pytest.mark.parametrize("seed", range(20))
def test_any_random_walk_gives_positive_paths(seed):
    rates = 0.07 * np.exp(np.random.default_rng(seed).normal(0, 0.06, 120).cumsum())
    process, _ = estimate_process(rates, GROWTH, {})
    drawn = process.draw(120, 20, seed, rates[-1]).series["market_rate"]
    assert np.all((drawn > 0) & (drawn < 1))


def test_a_short_series_is_still_refused():
    with pytest.raises(InputError, match="State rate_mean"):
        estimate_rate_process(FALLING[:8])
