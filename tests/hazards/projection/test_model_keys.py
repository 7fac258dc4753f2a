"""Absorbed effects, subsamples, one cause and smooth baselines after the fit, on simulated loans.

Expected values come from the same model with dummies, from the loans filtered beforehand, and from
`Fit.predict` or closed forms.
"""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards
from hazards.errors import DataWarning, InputError
from hazards.projection.engine.projector import draw_parameters
from hazards.validation.calibration_plot import calibration_figure

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

FORMULAS = {"prepay": "poption", "default": "pneq"}
SHORT = {"severity": 0.3, "discount_rate": 0.05, "quarters": 5, "paths": 3, "draws": 0}
RESULTS = ["prepay_probability", "default_probability", "loss_per_million"]
WHERE = "ltv > 0.75 and vintage >= 1978 and lender != 'c'"


@pytest.fixture(scope="module")
def book(simulation):
    lender = np.array(list("abc"))[np.arange(len(simulation.loans)) % 3]
    return {
        "loans": simulation.loans.assign(lender=lender)[::2],
        "rate": hazards.MarketSeries(simulation.rates, by="region"),
        "house_prices": hazards.MarketSeries(simulation.house_prices, by="metro"),
        "variance": (0.005, 0.0018, 0),
        "groups": {"money": {"of": "poption", "breaks": [0.05]}},
    }


@pytest.fixture(scope="module")
def rows(book):
    return hazards.build_panel(**book)


def fitted(rows, **options):
    """As it is after saving."""
    fit = hazards.fit_mle(rows, **FORMULAS | {"baseline": "log(age)"} | options)
    return hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict())))


def projected(fit, frames, **options):
    return hazards.project(fit, **frames, **SHORT | options)


@pytest.mark.parametrize("absorb", [["lender", "season"], ["lender", "money"]])
def test_absorbed_effects_project_and_back_test_as_dummies(book, rows, absorb):
    absorbed = fitted(rows, absorb=absorb)
    dummies = fitted(rows, **{key: " + ".join([one, *absorb]) for key, one in FORMULAS.items()})
    for options in ({"book": "active"}, {"cases": {"lender": ["a", "c"]}}):
        found, expected = (projected(fit, book, **options).cases for fit in (absorbed, dummies))
        assert_allclose(found[RESULTS], expected[RESULTS], rtol=1e-5)
    found, expected = (hazards.backtest(f, **book, start="1988Q1") for f in (absorbed, dummies))
    pd.testing.assert_frame_equal(found.quarters, expected.quarters, rtol=1e-5)


def test_unseen_and_unstated_levels_take_the_average(book, rows):
    fit = fitted(rows[rows["lender"] != "c"], absorb="lender")
    unstated = projected(fit, book, draws=40)
    unseen = projected(fit, book, cases={"lender": ["c", "a"]})
    assert_allclose(unseen.cases[RESULTS][:1], unstated.cases[RESULTS], rtol=1e-12)
    assert not np.allclose(unseen.cases[RESULTS][1:], unstated.cases[RESULTS], rtol=1e-4)
    assert "1 new loans have a lender that the fit never saw" in " ".join(unseen.warnings)
    said = unstated.assumptions.to_csv()
    assert "the average of its absorbed" in said and "effects of lender stay fixed" in said

    loans = book["loans"]
    live = (loans["lender"] == "c") & (loans["status"] == "censored")
    live &= loans["end_date"].dt.to_period("Q") == loans["end_date"].max().to_period("Q")
    with pytest.warns(DataWarning, match=f"{live.sum():,} loans have a lender that"):
        projected(fit, book, book="active")
    with pytest.warns(DataWarning, match=f"{(rows['lender'] == 'c').sum():,} scored rows have a"):
        hazards.validate(fit, rows)


def test_a_back_test_counts_the_loans_of_unseen_levels(book, rows):
    result = hazards.backtest(fitted(rows, absorb="vintage"), **book, start="1982Q2", quarters=2)
    newest = rows.query("quarter == '1982Q2' and vintage == 1982")
    assert len(newest) and f"{len(newest):,} loans have a vintage" in " ".join(result.warnings)


def test_the_corrected_spe_back_tests_as_the_likelihood_does(book, rows):
    fits = hazards.fit_spe(rows, **FORMULAS, cells="auto"), hazards.fit_mle(rows, **FORMULAS)
    found, expected = (hazards.backtest(fit, **book, start="1988Q1") for fit in fits)
    pd.testing.assert_frame_equal(found.quarters, expected.quarters, rtol=0.1)


def test_a_projection_says_that_its_process_is_at_a_bound(book, rows, simulation):
    falling = simulation.rates.copy()
    falling["value"] = 0.13 - 0.1 * falling["date"].rank(method="dense", pct=True) ** 2
    result = projected(fitted(rows), book | {"rate": hazards.MarketSeries(falling, by="region")})
    assert "rate_mean is held at 0.03, the lowest rate seen" in " ".join(result.warnings)
    assert "estimated, at the lowest rate seen" in result.assumptions.to_csv()


def test_where_equals_choosing_the_loans_beforehand(book, rows):
    loans = book["loans"].assign(vintage=book["loans"]["origination_date"].dt.year)
    chosen = book | {"loans": loans.query(WHERE).drop(columns="vintage")}
    own, others = rows.query(WHERE), rows.drop(rows.query(WHERE).index)
    fit, plain = fitted(rows, where=WHERE), fitted(own)
    for kind in ("new", "active"):
        found, expected = projected(fit, book, book=kind), projected(plain, chosen, book=kind)
        assert_allclose(found.cases[RESULTS], expected.cases[RESULTS], rtol=1e-7)
    whole = projected(plain, book, book="active").cases["loans"][0]
    assert found.left_out["excluded by where"] == whole - found.cases["loans"][0] > 0

    found = hazards.backtest(fit, **book, start="1988Q1")
    expected = hazards.backtest(plain, **chosen, start="1988Q1")
    pd.testing.assert_frame_equal(found.quarters, expected.quarters, rtol=1e-7)
    assert found.left_out["excluded by where"] == (others["quarter"] == "1988Q1").sum()
    scores = hazards.validate(fit, rows).scores
    pd.testing.assert_frame_equal(scores, hazards.validate(plain, own).scores, rtol=1e-7)
    with pytest.warns(DataWarning, match=f"{len(others):,} rows do not meet"):
        fit.predict(rows)
    with pytest.warns(DataWarning, match="1 new loans do not meet"):
        projected(fit, book, cases={"ltv": [0.7, 0.9], "vintage": 1980, "lender": "a"})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "age > 2"}, "where names age, which changes"),
        ({"where": "money == '>0.05'"}, "where names money, which changes"),
        ({"absorb": "year"}, "absorbs year, whose effect is unknown"),
        ({"default": None}, "no default equation"),
    ],
)
def test_what_cannot_be_followed_is_refused(book, rows, options, message):
    fit = fitted(rows, **options)
    with pytest.raises(InputError, match=message):
        projected(fit, book)
    with pytest.raises(InputError, match=message):
        hazards.backtest(fit, **book, start="1988Q1")


def test_one_cause_is_scored_and_drawn_alone(rows):
    fit = fitted(rows, prepay=None)
    result = hazards.validate(fit, rows)
    (score,) = result.scores.to_dict("records")
    assert (score["cause"], score["actual"]) == ("default", (rows["event"] == 2).sum())
    assert score["predicted"] == pytest.approx(fit.predict(rows)["default"].sum())
    assert score["predicted"] == pytest.approx(score["actual"], rel=0.03)
    titles = {axes.get_title() for axes in calibration_figure(result.calibration, "m", []).axes}
    assert titles == {"Default", ""}


def test_a_smooth_baseline_is_projected_by_its_formula_up_to_the_oldest_age(book, rows):
    fit = fitted(rows[rows["age"] <= 24], prepay="ltv", default="ltv")
    found = projected(fit, book, quarters=30, cases={"ltv": 0.9}).quarters
    slopes, first = fit.params, fit.baselines.query("age == 1").set_index("equation")["log_hazard"]
    age = np.minimum(np.arange(1, 31), 24)
    prepay, default = (
        np.exp(first[cause] + 0.9 * slopes[cause, "ltv"]) * age ** slopes[cause, "log(age)"]
        for cause in FORMULAS
    )
    total = prepay + default
    assert_allclose(found["prepay_hazard"], prepay / total * -np.expm1(-total), rtol=1e-7)
    ratio = slopes["prepay", "log(age)"] / fit.std_errors["prepay", "log(age)"]
    assert fit.wald_test("log(age)", "prepay").statistic == pytest.approx(ratio**2)


def test_draws_keep_the_variances_of_a_singular_or_indefinite_covariance(rows):
    fit = fitted(rows)
    draws, errors = draw_parameters(fit, 10_000, 1), np.sqrt(np.diag(fit.joint_cov))
    assert_allclose(draws.std(axis=0), errors, rtol=0.03)
    slope = fit.parameters.query("equation == 'prepay' and term == 'log(age)'").index[0]
    rise = draws[:, fit.ages["prepay"][10]] - draws[:, fit.ages["prepay"][1]]
    assert_allclose(rise, np.log(10) * draws[:, slope], atol=1e-5)

    opposed = np.outer(errors, errors) * (1.5 * np.eye(len(errors)) - 0.5)
    draws = draw_parameters(replace(fit, joint_cov=opposed), 10_000, 1)
    assert_allclose(draws.std(axis=0), errors, rtol=0.04)
