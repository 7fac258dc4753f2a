"""One cause with absorbed effects, a smooth baseline and a subsample, against r/glm.R's output."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hazards import fit_mle, marginal_effects

STORED = Path(__file__).parent / "r"
MODEL = {"prepay": "x * g", "baseline": "bs(age, df=4)", "where": "vintage >= 1"}
R_ORDER = [0, 1, 2, 7, 8, 3, 4, 5, 6]  # R puts the interactions after the spline


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(STORED / "glm_panel.csv")


@pytest.mark.parametrize(
    ("errors", "cluster"),
    [("unadjusted", None), ("one_way", "zone"), ("two_way", ["zone", "date"])],
)
def test_estimates_and_errors_are_those_of_glm_and_sandwich(rows, errors, cluster):
    expected = pd.read_csv(STORED / "glm.csv").iloc[R_ORDER]
    fit = fit_mle(rows, **MODEL, absorb="zone", cluster=cluster)
    np.testing.assert_allclose(fit.params, expected["estimate"], atol=1e-6)
    np.testing.assert_allclose(fit.std_errors, expected[errors], rtol=1e-5)
    assert fit.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"].iloc[0])


def test_marginal_effects_are_rs(rows):
    expected = pd.read_csv(STORED / "glm_margins.csv")
    dummies = marginal_effects(fit_mle(rows, **MODEL | {"prepay": "x * g + C(zone)"}), rows)[:3]
    absorbed = marginal_effects(fit_mle(rows, **MODEL, absorb="zone"), rows)
    for found, tolerance in ((dummies, 1e-5), (absorbed, 0.005)):
        np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-5)
        np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=tolerance)


def test_the_test_of_proportionality_is_near_cox_zph(rows):
    """The likelihoods treat tied ages differently, so the statistics are not equal."""
    expected = pd.read_csv(STORED / "zph.csv")
    fit = fit_mle(rows, prepay="x + g", proportional_hazards=True)
    tests = fit.details["proportional_hazards"]
    assert tests["df"].tolist() == expected["df"].tolist()
    np.testing.assert_allclose(tests["statistic"], expected["chisq"], rtol=0.03)
