"""Flat-ended splines, terms that keep loans with missing values, and weights by recency."""

import json

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.errors import InputError
from hazards.formulas.design import Design

TERMS = (
    "ls(x, knots=[-1, 0, 1]) + ls(fill(fico), knots=[650, 750]) + missing(fico) + equals(use, 'I')"
)
BY_HAND = "low + high + score + unscored + investor"


@pytest.fixture(scope="module")
def panel():
    """Simulated loans of ten start quarters, some with no score or no use."""
    rng = np.random.default_rng(3)
    loans, ages = 1500, 6
    loan, age = np.repeat(np.arange(loans), ages), np.tile(np.arange(1, ages + 1), loans)
    x = rng.normal(size=len(loan))
    event = rng.choice(3, len(loan), p=[0.85, 0.1, 0.05]) * (rng.random(len(loan)) < 0.7 + x / 8)
    fico = np.where(rng.random(loans) < 0.1, np.nan, rng.normal(700, 50, loans))
    quarter = 8000 + loan % 10 + age
    rows = pd.DataFrame({"loan_id": loan, "age": age, "event": event, "x": x, "fico": fico[loan]})
    rows["use"] = rng.choice(np.array(["I", "P", None]), loans)[loan]
    rows["quarter"] = [f"{number // 4}Q{number % 4 + 1}" for number in quarter]
    rows["back"] = quarter.max() - quarter
    ended_before = (rows["event"] > 0).groupby(loan).cumsum() - (rows["event"] > 0)
    rows = rows[ended_before == 0].reset_index(drop=True)
    return rows.assign(
        low=rows["x"].clip(-1, 0) + 1,
        high=rows["x"].clip(0, 1),
        score=rows["fico"].fillna(rows["fico"].median()).clip(650, 750) - 650,
        unscored=rows["fico"].isna() * 1.0,
        investor=(rows["use"] == "I") * 1.0,
    )


def slopes(fit):
    return fit.parameters.query("kind == 'coefficient'")["estimate"].to_numpy()


@pytest.mark.parametrize("fit", [hazards.fit_mle, hazards.fit_cox])
def test_the_functions_equal_columns_made_by_hand_and_drop_no_loan(panel, fit):
    ours, theirs = (fit(panel, prepay=terms, default=terms) for terms in (TERMS, BY_HAND))
    assert not ours.left_out
    np.testing.assert_allclose(slopes(ours), slopes(theirs), rtol=1e-7)
    saved = hazards.Fit.from_dict(json.loads(json.dumps(ours.to_dict())))
    unscored = panel[panel["fico"].isna()]  # the fill is the fit's, not these rows'
    np.testing.assert_allclose(saved.predict(unscored), theirs.predict(unscored), rtol=1e-7)


def test_a_marginal_effect_moves_only_the_values_that_are_known(panel):
    fit = hazards.fit_mle(panel, prepay="fill(fico) + missing(fico)")
    higher = fit.predict(panel.assign(fico=panel["fico"] + 0.01)) - fit.predict(panel)
    (effect,) = hazards.marginal_effects(fit, panel)["estimate"]
    assert effect == pytest.approx(higher["prepay"].mean() / 0.01, rel=1e-4)


def test_a_column_used_bare_elsewhere_still_drops_its_loans(panel):
    fit = hazards.fit_mle(panel, prepay="fill(fico)", default="fico")
    assert fit.left_out == {"lacks fico": panel.loc[panel["fico"].isna(), "loan_id"].nunique()}


def test_a_spline_is_flat_beyond_its_knots():
    design = Design.learn("ls(x, knots=[0, 1, 3])", pd.DataFrame({"x": [0.5, 2.0]}))
    rows = pd.DataFrame({"x": [-50, 0.5, 2, 1e9]})
    assert design.accepts(rows).all()
    assert design.matrix(rows).tolist() == [[0, 0], [0.5, 0], [1, 1], [1, 2]]


def test_columns_may_have_the_functions_names(panel):
    ours = hazards.fit_mle(panel.rename(columns={"x": "missing"}), prepay="abs(missing)")
    np.testing.assert_allclose(slopes(ours), slopes(hazards.fit_mle(panel, prepay="abs(x)")))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("ls(x)", "rising knots"),
        ("ls(x, knots=[1, 1])", "rising knots"),
        ("ls(x, knots=[0, x])", "rising knots"),
        ("fill(use)", "needs numbers"),
        ("equals(use, 1)", "holds text"),
        ("equals(x, 'I')", "holds numbers"),
    ],
)
def test_bad_calls_are_refused(panel, formula, message):
    with pytest.raises(InputError, match=message):
        hazards.fit_mle(panel, prepay=formula)


def test_the_published_spe_refuses_to_fill(panel):
    with pytest.raises(InputError, match="leaves out loans with missing values"):
        hazards.fit_spe(panel, prepay="fill(fico)", default="x", cells=["investor"])


def test_half_life_equals_rows_repeated_by_their_weight(panel):
    """With a half-life of one quarter, the weights of the last four are as 8, 4, 2 and 1."""
    rows = panel[panel["back"] < 4].assign(w=lambda own: 1 + own["loan_id"] % 2)
    model = {"prepay": "x", "default": "x", "baseline": "age"}
    fit = hazards.fit_mle(rows, half_life=1, weights="w", **model)
    copies = rows.loc[rows.index.repeat(rows["w"] * 2 ** (3 - rows["back"]))]
    copies = copies.assign(loan_id=np.arange(len(copies)), quarter="2000Q1")
    plain = hazards.fit_mle(copies, **model)
    np.testing.assert_allclose(fit.parameters["estimate"], plain.parameters["estimate"], atol=1e-6)
    assert fit.covariance == "clustered by loan"
    assert "halves for every 1 quarters before 2003Q4" in " ".join(fit.notes)


def test_half_life_counts_back_from_the_last_quarter_fitted(panel):
    held = hazards.fit_mle(panel, prepay="x", half_life=4, holdout="2003Q1")
    cut = hazards.fit_mle(panel[panel["quarter"] < "2003Q1"], prepay="x", half_life=4)
    assert held.statistics["log_likelihood"] == pytest.approx(cut.statistics["log_likelihood"])
    with pytest.raises(InputError, match="not chi-square"):
        cut.likelihood_ratio_test(cut)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"half_life": 0}, "1 or more"), ({"half_life": 8, "mass_points": 2}, "mass_points")],
)
def test_a_half_life_that_cannot_work_is_refused(panel, options, message):
    with pytest.raises(InputError, match=message):
        hazards.fit_mle(panel, prepay="x", default="x", **options)
