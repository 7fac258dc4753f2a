"""Both tests against statsmodels' own, on one of its Poisson regressions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from hazards.errors import InputError
from hazards.fitting.fit import Fit, parameter_table


def both(formula):
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"x": rng.random(200), "z": rng.random(200), "g": list("abcd") * 50})
    rows["y"] = rng.poisson(np.exp(0.4 * rows["x"]))
    peer = smf.poisson(f"y ~ {formula}", rows).fit(disp=0)
    labels = [("coefficient", "prepay", term) for term in peer.params.index]
    return peer, Fit(
        estimator="mle",
        covariance="unadjusted",
        parameters=parameter_table(labels, peer.params.to_numpy()),
        joint_cov=peer.cov_params().to_numpy(),
        designs={"prepay": None, "default": None},
        statistics={"log_likelihood": peer.llf, "rows": 200},
    )


def test_wald_matches_statsmodels_and_a_category_stands_for_its_columns():
    peer, fit = both("x + z + C(g)")
    expected = peer.wald_test(np.eye(6)[1:5], scalar=True)
    test = fit.wald_test(["g", "x", "C(g)[T.b]"])
    assert test.df == 4
    assert (test.statistic, test.p_value) == pytest.approx((expected.statistic, expected.pvalue))
    with pytest.raises(InputError, match="default equation has no term x"):
        fit.wald_test("x", "default")
    with pytest.raises(InputError, match="singular"):
        replace(fit, joint_cov=np.ones((6, 6))).wald_test(["x", "z"])


def test_the_likelihood_ratio_matches_statsmodels():
    peer, fit = both("x + z")
    test = fit.likelihood_ratio_test(both("1")[1])
    assert (test.df, test.statistic) == (2, pytest.approx(peer.llr, rel=1e-6))
    assert test.p_value == pytest.approx(stats.chi2.sf(peer.llr, 2), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "statistics", "message"),
    [
        ("g", {}, "not nested"),
        ("x + z + g", {}, "Swap them"),
        ("z + x", {}, "same terms"),
        ("x", {"rows": 199}, "different rows"),
        ("x", {"weighted": 1}, "weighted"),
        ("x", {"mass_points": 2}, "mass_points"),
        ("x", {"log_likelihood": 0}, "higher likelihood"),
    ],
)
def test_a_ratio_that_is_not_chi_square_is_refused(formula, statistics, message):
    restricted = both(formula)[1]
    restricted = replace(restricted, statistics=restricted.statistics | statistics)
    with pytest.raises(InputError, match=message):
        both("x + z")[1].likelihood_ratio_test(restricted)
