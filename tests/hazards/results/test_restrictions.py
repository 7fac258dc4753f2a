"""Linear restrictions against statsmodels and a reparametrised fit, and Vuong's test."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import hazards
from hazards.data import partitions
from hazards.errors import InputError
from hazards.estimators.logit import fit_logit
from hazards.fitting.fit import Fit, parameter_table
from hazards.validation.vuong import vuong_test

TERMS = [
    ("prepay", "a"),
    ("prepay", "a:b"),
    ("prepay", "C(g)[T.<=0.8]"),
    ("default", "a"),
    ("default", "ls(a, knots=[0, 1 - 0.5])[1]"),
]
RNG = np.random.default_rng(1)
PEER = sm.OLS(RNG.normal(size=50), RNG.normal(size=(50, 5))).fit(cov_type="HC1")
FIT = Fit(
    estimator="mle",
    covariance="robust",
    parameters=parameter_table([("coefficient", *term) for term in TERMS], PEER.params),
    joint_cov=PEER.cov_params(),
    designs={"prepay": None, "default": None},
    statistics={},
)


@pytest.mark.parametrize(
    ("ours", "equation", "theirs"),
    [
        ("prepay:a = default:a", None, "x1 = x4"),
        ("2*a + b : a == 1", "prepay", "2*x1 + x2 = 1"),
        ("-(g[<=0.8] - 1e-1) / 4 = ls(a,knots=[0,1-0.5])[1]", None, "0.025 - 0.25*x3 = x5"),
        (["a = a:b = default:a", "prepay:a*2 = 2*default:a"], "prepay", "x1 = x2, x2 = x4"),
        ("a:b = 0, prepay:C(g)[T.<=0.8] = .5", None, "x2 = 0, x3 = 0.5"),
    ],
)
def test_restrictions_match_statsmodels(ours, equation, theirs):
    test, expected = FIT.restriction_test(ours, equation), PEER.wald_test(theirs, scalar=True)
    assert (test.statistic, test.p_value) == pytest.approx((expected.statistic, expected.pvalue))
    assert FIT.restriction_test(test.restrictions) == test


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ("a = 0", "any of prepay:a, default:a"),
        ("prepay:aa = 0", "no coefficient prepay:aa. Did you mean prepay:a"),
        ("default:a:b = 0", "no coefficient default:a:b"),
        ("prepay:a * default:a = 1", "no linear restriction"),
        ("prepay:a >= 1", "no linear restriction"),
        ("prepay:a / 0 = 1", "no linear restriction"),
        ("prepay:a", "no linear restriction"),
        ("exp(prepay:a) = 1", "no coefficient exp"),
        ("a:b = b:a", "restricts no coefficient"),
        (["a:b = 0", "2*a:b = 1"], "contradict"),
        ([], "at least one"),
    ],
)
def test_what_is_no_linear_restriction_is_refused(restrictions, message):
    with pytest.raises(InputError, match=message):
        FIT.restriction_test(restrictions)


def test_equations_fitted_apart_are_tested_apart():
    cov = linalg.block_diag(FIT.joint_cov[:3, :3], FIT.joint_cov[3:, 3:])
    cox = replace(FIT, estimator="cox", joint_cov=cov)
    assert cox.restriction_test("prepay:a = a:b") == FIT.restriction_test("prepay:a = a:b")
    with pytest.raises(InputError, match="no covariance between its prepay and default"):
        cox.restriction_test("prepay:a = default:a")
    with pytest.raises(InputError, match="use restriction_test"):
        cox.wald_test("prepay:a = default:a")


@pytest.fixture(scope="module")
def rows(panel):
    loan = pd.factorize(panel["loan_id"])[0]
    kept = (loan % 2 == 0) & ((loan % 7 > 0) | (panel["age"] > 3))
    return panel.assign(w=1 + loan % 3)[kept]


def test_vuongs_statistic_is_that_of_statsmodels_likelihoods(rows, monkeypatch):
    own, by_loan = rows.query("age <= 20"), []
    for terms in (["poption"], ["latpoption", "ltv"]):
        x = sm.add_constant(own[["age", *terms]].astype(float))
        family, y = sm.families.Binomial(), (own["event"] == 1).astype(float)
        peer = sm.GLM(y, x, family, var_weights=own["w"]).fit()
        by_row = own["w"] * np.log(peer.mu * y + (1 - peer.mu) * (1 - y))
        by_loan.append(by_row.groupby(own["loan_id"], observed=True).sum())
    ratio = by_loan[0] - by_loan[1]
    error, unit = (
        ratio.std(ddof=0) * np.sqrt(len(ratio)),
        own.drop_duplicates("loan_id")["w"].mean(),
    )

    shared = {"baseline": "age", "weights": "w", "where": "age <= 20"}
    fits = [fit_logit(rows, prepay=terms, **shared) for terms in ("poption", "latpoption + ltv")]
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 30_000)
    test = vuong_test(*fits, rows)
    assert test.statistic == pytest.approx(ratio.sum() / error, rel=1e-5)
    assert test.aic_statistic == pytest.approx((ratio.sum() + unit) / error, rel=1e-5)
    assert vuong_test(*fits[::-1], rows).statistic == -test.statistic


def test_vuongs_ratio_is_the_gap_between_the_fits_likelihoods(rows):
    shared = {"default": "pneq", "holdout": 0.2, "baseline": "log(age)"}
    first = hazards.fit_mle(rows, prepay="poption", **shared)
    for second in (
        hazards.fit_mle(rows, prepay="latpoption", mass_points=2, restarts=1, **shared),
        fit_logit(rows, prepay="poption", **shared),
    ):
        gap = first.statistics["log_likelihood"] - second.statistics["log_likelihood"]
        assert vuong_test(first, second, rows).log_likelihood_ratio == pytest.approx(gap, abs=1e-5)
    with pytest.raises(InputError, match="on this panel"):
        vuong_test(first, second, rows.eval("poption = 3 * poption"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prepay": "poption + ltv"}, "nests the other"),
        ({"prepay": "I(2 * poption)"}, "one model written in two ways"),
        ({"where": "ltv > 0.7"}, "different rows"),
        ({"weights": "w"}, "differ in weights"),
        ({"default": "pneq"}, "different exits"),
        ({"half_life": 20}, "half-life"),
    ],
)
def test_vuongs_test_refuses(rows, options, message):
    first = hazards.fit_mle(rows, prepay="poption")
    with pytest.raises(InputError, match=message):
        vuong_test(first, hazards.fit_mle(rows, **{"prepay": "latpoption", **options}), rows)


def test_vuongs_test_refuses_as_many_rows_of_other_loans(rows):
    twice = pd.concat(rows.assign(loan_id=rows["loan_id"].astype(str) + k, half=k) for k in "ab")
    first = hazards.fit_mle(twice, prepay="poption", where="half == 'a'")
    with pytest.raises(InputError, match="as many, but other ones"):
        vuong_test(first, hazards.fit_mle(twice, prepay="ltv", where="half == 'b'"), twice)
