"""Ages and levels with no event: zero hazard in the fit, and pooled ages for prediction."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from hazards import Fit, InputError, fit_cox, fit_mle
from hazards.data import partitions

MODEL = {"prepay": "x", "default": "x"}
BOTH = pytest.mark.parametrize("estimator", [fit_mle, fit_cox])


def book(loans, seed, last=40, default=0.004, frailty=0.0):
    """Simulated loans whose hazards are flat in age: 0.05, and `default * exp(x / 2)`."""
    rng = np.random.default_rng(seed)
    x, scale = rng.normal(size=loans), np.exp(frailty * (rng.random(loans) < 0.4))
    prepays = rng.exponential(20 / scale)
    defaults = rng.exponential(1 / (default * np.exp(x / 2)))
    time = np.minimum(prepays, defaults)
    length = np.minimum(np.ceil(time), last).astype(int)
    end = np.where(time > last, 0, np.where(prepays < defaults, 1, 2))
    loan = np.repeat(np.arange(loans), length)
    rows = pd.DataFrame({"loan_id": loan, "x": x[loan], "end": end[loan]})
    rows["age"] = rows.groupby("loan_id").cumcount() + 1
    return rows.assign(event=np.where(rows["age"] == length[loan], end[loan], 0))


@pytest.fixture(scope="module")
def rows():
    return book(500, seed=1)


def test_the_fit_is_the_maximum_with_zero_hazard_at_event_free_ages():
    rows = book(150, seed=2, last=12, default=0.008)
    x, age, event = (rows[name].to_numpy() for name in ("x", "age", "event"))
    occurs = [np.isin(age, age[event == k]) for k in (1, 2)]
    assert not occurs[1].all()

    def loss(theta):
        a = occurs[0] * np.exp(theta[0] * x + theta[2 + age])
        b = occurs[1] * np.exp(theta[1] * x + theta[2] * x * age + theta[14 + age])
        own, total = np.where(event == 1, a, b)[event > 0], (a + b)[event > 0]
        return (a + b)[event == 0].sum() - np.log(own / total * -np.expm1(-total)).sum()

    plain = optimize.minimize(loss, np.r_[0, 0, 0, np.full(24, -3.0)], method="BFGS")
    fit = fit_mle(rows, prepay="x", default="x + x:age")
    np.testing.assert_allclose(fit.params, plain.x[:3], atol=1e-4)
    assert fit.statistics["log_likelihood"] == pytest.approx(-plain.fun, abs=1e-6)
    assert f"fit: {12 - len(set(age[event == 2]))} of 12" in fit.notes[-1]


@pytest.mark.parametrize("endings", [[1], [2], [1, 2, 2]])
def test_an_age_that_no_loan_survives_tells_nothing_of_the_slopes(rows, endings):
    last = pd.DataFrame({"event": endings, "age": 41, "x": 3.0})
    last["loan_id"] = rows.query("age == 40 and event == 0")["loan_id"].to_numpy()[: len(last)]
    fit, without = fit_mle(pd.concat([rows, last]), **MODEL), fit_mle(rows, **MODEL)
    np.testing.assert_allclose(fit.params, without.params, atol=1e-7)
    np.testing.assert_allclose(fit.std_errors, without.std_errors, rtol=1e-5)
    assert fit.predict(last).to_numpy().max() < 0.2


def test_cox_passes_over_a_last_loan_that_exits_alone(rows):
    loan = rows.query("age == 40 and event == 0").iloc[:1]
    fit = fit_cox(pd.concat([rows, loan.assign(age=41, event=1)]), **MODEL)
    np.testing.assert_allclose(fit.params, fit_cox(rows, **MODEL).params)


def test_a_pools_hazard_is_its_events_over_its_risk_with_a_counts_error(rows):
    fit = fit_mle(rows, **MODEL)
    slope, slope_error = fit.params["default", "x"], fit.std_errors["default", "x"]
    risk = np.exp(slope * rows["x"]) * np.where(rows["event"] > 0, 0.5, 1)
    pools = rows.assign(risk=risk).groupby(rows["age"].map(fit.ages["default"]))
    assert pools.ngroups > 1
    for row, pool in pools:
        events, mean = np.sum(pool["event"] == 2), np.average(pool["x"], weights=pool["risk"])
        assert events >= 10
        assert np.exp(fit.parameters["estimate"][row]) == pytest.approx(events / pool["risk"].sum())
        assert fit.joint_cov[row, row] == pytest.approx(
            1 / events + (mean * slope_error) ** 2, 0.02
        )


def test_pooled_hazards_predict_the_events_with_borrower_types():
    rows = book(1500, seed=3, frailty=2.0)
    rows["x"] = np.random.default_rng(0).normal(size=len(rows))
    rows["z"] = rows["x"] + 1.5 * (rows["event"] == 1)
    rows = rows[(rows["loan_id"] % 4 > 0) | (rows["age"] > 3)]
    fit = fit_mle(rows, prepay="z", default="x", mass_points=2, restarts=2)
    assert "no default event" in fit.notes[-1]
    assert fit.predict(rows)["default"].sum() == pytest.approx(np.sum(rows["event"] == 2), 0.03)


@BOTH
@pytest.mark.parametrize("term", ["x * age", "log(age)", "bs(age, df=4)", "C(age)", "I(age > 9)"])
def test_functions_of_age_alone_are_refused(rows, estimator, term):
    with pytest.raises(InputError, match="collinear with the age effects"):
        estimator(rows, prepay="x", default=term)


@pytest.mark.parametrize("twice", ["loan_id % 3 == 0", "end == 2"])
def test_weights_pool_as_copies_do_whatever_their_scale_and_the_partitions(
    rows, twice, monkeypatch
):
    copies = pd.concat([rows, rows.query(twice).eval("loan_id = loan_id + 1000")])
    expected = fit_mle(copies, **MODEL)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 1500)
    weighted = rows.assign(w=1 + rows.eval(twice)).sample(frac=1, random_state=0)
    fit = fit_mle(weighted, **MODEL, weights="w", covariance="unadjusted")
    pd.testing.assert_frame_equal(fit.baselines, expected.baselines, rtol=1e-6)
    for scale in (0.001, 2, 1000):
        rescaled = fit_mle(weighted.assign(w=weighted["w"] * scale), **MODEL, weights="w")
        found, wanted = (one.baselines["log_hazard"] for one in (rescaled, fit))
        np.testing.assert_allclose(found, wanted, rtol=1e-6)


@BOTH
@pytest.mark.parametrize("term", ["zone", "C(code)"])
def test_a_level_with_no_default_has_zero_hazard_even_as_the_base(rows, estimator, term):
    code = np.where((rows["end"] != 2) & (rows["loan_id"] < 20), 0, 1 + rows["loan_id"] % 2)
    rows = rows.assign(code=code, zone=np.array(list("abc"))[code])
    fit = estimator(rows, prepay=f"x + {term}", default=f"x + {term}")
    others = estimator(rows[code > 0], prepay="x", default=f"x + {term}")
    pd.testing.assert_series_equal(fit.params["default"], others.params["default"], atol=2e-3)
    assert len(fit.params["prepay"]) == 3
    if estimator is fit_mle:
        assert fit.likelihood_ratio_test(fit_mle(rows, **MODEL)).df == 4
    assert f"{term} with no default event" in fit.notes[0]
    predicted = Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False))).predict(rows)
    assert predicted["default"][code == 0].max() < 1e-50
    assert predicted["default"].sum() == pytest.approx(np.sum(rows["event"] == 2), 0.04)


@BOTH
@pytest.mark.parametrize("term", ["zone * x", "C(zone, Treatment('a'))", "C(zone, Sum)"])
def test_such_a_level_is_named_where_it_cannot_be_set_aside(rows, estimator, term):
    rows = rows.assign(zone=np.where((rows["end"] != 2) & (rows["loan_id"] < 20), "a", "b"))
    with pytest.raises(InputError, match=r"Separation: [^=]* = a has no default event\. Such"):
        estimator(rows, prepay="x", default=term.replace("Sum", "Sum()"))
