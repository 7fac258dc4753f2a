"""Absorbed effects, subsamples, one cause, smooth baselines, two-way errors, proportionality.

Expected values come from the same model with dummies, from statsmodels, or from subsets of rows.
"""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from formulaic import model_matrix

from hazards import Fit, InputError, fit_cox, fit_mle, fit_spe
from hazards.data import partitions
from hazards.errors import DataWarning

MODEL = {"prepay": "x + z", "default": "x + kind"}
CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())


def draw_rows(loans=2500, seed=0, trend=0.0):
    """Late entrants with weights, in zones within states. `trend` lets x's effect change."""
    rng = np.random.default_rng(seed)
    zone = rng.integers(0, 24, loans)
    book = pd.DataFrame(
        {
            "loan_id": np.arange(loans),
            "zone": zone + 100.0,
            "state": [f"s{k}" for k in zone // 3],
            "vintage": rng.integers(0, 4, loans),
            "kind": rng.choice(["a", "b", "c"], loans),
            "z": rng.normal(size=loans) + zone / 20,
            "w": rng.integers(1, 4, loans),
            "entry": rng.choice([0, 0, 3], loans),
        }
    )
    rows = book.merge(pd.DataFrame({"age": range(1, 11)}), how="cross").query("age > entry")
    rows = rows.assign(x=rng.normal(size=len(rows)), quarter=rows["vintage"] + rows["age"])
    shift = np.sin(rows["zone"]) / 2 + rows["vintage"] / 10
    a = np.exp(-3 + (0.5 + trend * rows["age"]) * rows["x"] + 0.3 * rows["z"] + shift)
    b = np.exp(-3.4 - 0.4 * rows["x"] + 0.3 * (rows["kind"] == "b") - shift)
    ends = rng.random(len(rows)) < -np.expm1(-a - b)
    rows["event"] = ends * np.where(rng.random(len(rows)) < a / (a + b), 1, 2)
    return rows[ends.groupby(rows["loan_id"]).cumsum() - ends == 0].reset_index(drop=True)


@pytest.fixture(scope="module")
def rows():
    return draw_rows()


def with_dummies(*names):
    return {cause: " + ".join([f, *(f"C({name})" for name in names)]) for cause, f in MODEL.items()}


def assert_same_slopes(fit, expected):
    shared = fit.params.index
    np.testing.assert_allclose(fit.params, expected.params[shared], atol=1e-6)
    np.testing.assert_allclose(fit.cov, expected.cov.loc[shared, shared], rtol=1e-4, atol=1e-9)


def saved(fit):
    return Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))


@pytest.mark.parametrize(
    "errors",
    [
        {},
        {"covariance": "robust"},
        {"weights": "w"},
        {"cluster": "state"},
        {"cluster": ["state", "quarter"]},
        {"cluster": ["loan_id", "quarter"], "holdout": 0.2},
    ],
)
def test_absorbed_effects_equal_dummies_in_any_partitions(rows, errors, monkeypatch):
    # As plain numbers, the dummies take none of the code for levels.
    columns = pd.get_dummies(rows[["zone", "vintage"]].astype(int).astype(str), drop_first=True)
    wide = rows.join(columns.astype(float))
    plain = fit_mle(wide, **{c: " + ".join([f, *columns]) for c, f in MODEL.items()}, **errors)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 4000)
    coded = fit_mle(rows, **with_dummies("zone", "vintage"), **errors)
    absorbed = fit_mle(
        rows.sample(frac=1, random_state=1), **MODEL, absorb=["zone", "vintage"], **errors
    )
    assert_same_slopes(absorbed, plain)
    assert_same_slopes(absorbed, coded)
    assert absorbed.statistics | {"iterations": 0} == pytest.approx(
        plain.statistics | {"iterations": 0}
    )
    np.testing.assert_allclose(coded.baselines.iloc[:, 2:], plain.baselines.iloc[:, 2:], rtol=1e-4)
    np.testing.assert_allclose(saved(absorbed).predict(rows), plain.predict(wide), rtol=1e-5)
    assert absorbed.absorbed == ["vintage", "zone"] and len(absorbed.params) == 5


def test_levels_with_no_event_or_no_survivor_are_counted_and_predicted_between(rows):
    calm = rows.assign(event=rows["event"].mask((rows["zone"] == 100) & (rows["event"] == 2), 0))
    lone = calm.query("age == 1 and event == 1")[:1].assign(loan_id=-1, zone=999)
    fit = fit_mle(pd.concat([calm, lone]), **MODEL, absorb="zone")
    assert_same_slopes(fit, fit_mle(calm, **with_dummies("zone")))
    notes = " ".join(fit.notes)
    assert "no default event, and so zero hazard in the fit: 2 of 25" in notes
    assert "no loan survives, and so infinite prepay hazard in the fit: 1" in notes

    unseen = calm.assign(zone=7)
    with pytest.warns(DataWarning, match="zone that the fit never saw"):
        average = fit.predict(unseen)
    np.testing.assert_allclose(average.sum(), calm["event"].value_counts()[[1, 2]], rtol=0.06)
    in_zone = calm["zone"] == 100
    expected = average["default"][in_zone].sum()
    assert fit.predict(calm)["default"][in_zone].sum() == pytest.approx(
        expected / (1 + expected), rel=0.1
    )


def test_thin_levels_warn_and_nested_ones_are_noted(rows):
    thin = fit_mle(rows.assign(zip=rows["loan_id"] % 700), **MODEL, absorb="zip")
    assert "too thin to trust" in thin.warnings[0]
    by_zone, nested = (fit_mle(rows, **MODEL, absorb=a) for a in ("zone", ["zone", "state"]))
    assert fit_mle(rows, **MODEL, absorb="state").warnings == ()
    assert "overlap, so 7 more" in nested.notes[0]
    assert_same_slopes(nested, by_zone)
    np.testing.assert_allclose(nested.predict(rows), by_zone.predict(rows), rtol=1e-5)
    with pytest.raises(InputError, match=r"state\[T.s1\].*collinear with .* absorbed zone"):
        fit_mle(rows, prepay="x + state", default="x", absorb="zone")


@pytest.mark.parametrize("baseline", ["log(age)", "bs(age, df=5)"])
def test_one_cause_with_a_smooth_baseline_is_a_cloglog_regression(rows, baseline):
    fit = fit_mle(rows, default="x + kind", baseline=baseline)
    design = model_matrix(f"x + kind + {baseline}", rows)
    model = sm.GLM(rows["event"] == 2, design, CLOGLOG)
    expected = model.fit(tol=1e-12)
    np.testing.assert_allclose(fit.params["default"], expected.params[1:], atol=1e-5)
    observed = np.linalg.inv(-model.hessian(expected.params, observed=True))
    np.testing.assert_allclose(fit.std_errors, np.sqrt(observed.diagonal())[1:], rtol=1e-4)
    assert fit.statistics["log_likelihood"] == pytest.approx(expected.llf)
    predicted = saved(fit).predict(rows)
    assert list(predicted) == ["default"]
    np.testing.assert_allclose(predicted["default"], expected.fittedvalues, rtol=1e-4)


def test_a_baseline_of_age_dummies_is_the_free_one(rows):
    free, stated = (fit_mle(rows, **MODEL, absorb="zone", baseline=b) for b in (None, "C(age)"))
    assert_same_slopes(free, stated)
    np.testing.assert_allclose(stated.baselines.iloc[:, 2:], free.baselines.iloc[:, 2:], rtol=1e-5)


def test_two_way_errors_are_the_two_one_way_less_their_crossing(rows):
    rows = rows.assign(both=rows["zone"] * 100 + rows["quarter"], own=rows.index)
    for first, crossing in (("zone", "both"), ("loan_id", "own")):
        one, other, both, two_way = (
            fit_mle(rows, **MODEL, cluster=by)
            for by in (first, "quarter", crossing, [first, "quarter"])
        )
        np.testing.assert_allclose(two_way.cov, one.cov + other.cov - both.cov, atol=1e-10)
    assert two_way.covariance == "clustered by loan and quarter"
    assert two_way.statistics["clusters_loan"] == rows["loan_id"].nunique()
    assert two_way.statistics["clusters_quarter"] == rows["quarter"].nunique()


@pytest.mark.parametrize("estimator", [fit_mle, fit_cox, fit_spe])
def test_where_is_the_fit_on_those_rows(rows, estimator):
    model = {"prepay": "x", "default": "z", **({"cells": ["kind"]} if estimator is fit_spe else {})}
    gappy, condition = (
        rows.assign(w=rows["w"].mask(rows["zone"] == 101)),
        "w != 2 and state < 's6' and age > 1",
    )
    fit = estimator(gappy, **model, where=condition, holdout=0.1)
    chosen = gappy.dropna().query(condition)
    assert_same_slopes(fit, estimator(chosen, **model, holdout=0.1))
    assert (
        fit.left_out["excluded by where"] == rows["loan_id"].nunique() - chosen["loan_id"].nunique()
    )


def test_cox_fits_one_cause_as_it_does_beside_the_other(rows):
    assert_same_slopes(saved(fit_cox(rows, default="x + kind")), fit_cox(rows, **MODEL))


@pytest.mark.parametrize("errors", [{}, {"weights": "w", "absorb": "zone"}])
def test_the_test_of_proportionality_finds_the_term_that_changes(errors):
    rows = draw_rows(trend=0.06)
    tests = fit_mle(rows, **MODEL, **errors, proportional_hazards=True).details[
        "proportional_hazards"
    ]
    tests = tests.set_index(["equation", "term"])
    wald = fit_mle(rows, **MODEL | {"prepay": "x + z + x:age"}, **errors).wald_test("x:age")
    assert tests["statistic"]["prepay", "x"] == pytest.approx(wald.statistic, rel=0.15)
    assert tests["p_value"]["prepay", "x"] < 1e-3 < tests["p_value"]["default"].min()
    assert tests["df"]["default"].to_dict() == {"x": 1, "kind": 2, "(all)": 3}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prepay": None, "default": None}, "Give a formula"),
        ({"absorb": "zone", "mass_points": 2}, "cannot be combined"),
        ({"prepay": None, "mass_points": 2}, "both prepay and default"),
        ({"absorb": "loan_id"}, "cannot name loan_id"),
        ({"absorb": ["zones"]}, "Did you mean zone"),
        ({"baseline": "log(x)"}, "in age alone"),
        ({"cluster": ["zone", "state", "quarter"]}, "Name one, or two"),
        ({"where": "event != 1"}, "by their outcome"),
        ({"where": "x > 99"}, "No row meets"),
        ({"where": "x + 1"}, "true or false"),
        ({"where": "open('a')"}, "not offered"),
    ],
)
def test_what_cannot_work_is_refused(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit_mle(rows, **MODEL | options)
