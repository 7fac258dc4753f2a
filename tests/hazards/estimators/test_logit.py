"""The logit on loan-quarters, against r/multinom.R's output and against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data import partitions
from hazards.estimators.logit import fit_logit

STORED = Path(__file__).parent / "r"
BOTH = {"prepay": "x + g", "default": "x + g"}
MODELS = {"ages": BOTH, "smooth": {**BOTH, "baseline": "log(age)", "weights": "w"}}
ERRORS = {
    "unadjusted": {"covariance": "unadjusted"},
    "robust": {"covariance": "robust"},
    "loan": {"covariance": "clustered"},
    "two_way": {"cluster": ["zone", "date"]},
}


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(STORED / "glm_panel.csv").assign(w=lambda own: 1 + own["loan_id"] % 3)


@pytest.mark.parametrize("errors", ERRORS)
@pytest.mark.parametrize("model", MODELS)
def test_estimates_and_errors_are_those_of_multinom(rows, model, errors, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 1500)
    expected = pd.read_csv(STORED / "multinom.csv").query("model == @model")
    fit = fit_logit(rows, **MODELS[model], **ERRORS[errors])
    known = expected[errors].notna().to_numpy()  # R has no root of a negative two-way variance
    np.testing.assert_allclose(fit.params, expected["estimate"], atol=2e-6)
    np.testing.assert_allclose(fit.std_errors[known], expected[errors][known], rtol=1e-5)
    assert fit.statistics["log_likelihood"] == pytest.approx(expected["log_likelihood"].iloc[0])


def test_a_saved_fits_predictions_give_its_likelihood(rows):
    saved = fit_logit(rows, **MODELS["smooth"]).to_dict()
    assert saved["format_version"] == 3  # an earlier release would take its odds for hazards
    fit = hazards.Fit.from_dict(saved)
    exits = fit.predict(rows).to_numpy()
    made = np.column_stack([1 - exits.sum(axis=1), exits])[np.arange(len(rows)), rows["event"]]
    assert np.log(made) @ rows["w"] == pytest.approx(fit.statistics["log_likelihood"], rel=1e-10)


def test_pooled_ages_predict_their_events_and_have_the_errors_of_a_proportion(rows):
    few = rows[rows["loan_id"] <= 150]
    fit = fit_logit(few, default="1")
    pools = few["age"].map(fit.ages["default"])
    assert pools.nunique() < few["age"].nunique()
    counts = (few["event"] == 2).groupby(pools).agg(["sum", "size"])
    share = counts["sum"] / counts["size"]
    np.testing.assert_allclose(fit.parameters["estimate"], np.log(share / (1 - share)))
    # The ages' own rates differ a little, which lowers the variance of their total.
    binomial = (counts["size"] * share * (1 - share)) ** -0.5
    np.testing.assert_allclose(np.sqrt(np.diag(fit.joint_cov)), binomial, rtol=0.02)


def test_centring_a_term_in_age_changes_no_prediction(rows):
    few = rows[rows["loan_id"] <= 150]
    plain, moved = (
        fit_logit(own, prepay="x + x:age", default="x").predict(own)
        for own in (few, few.assign(x=few["x"] + 1000))
    )
    np.testing.assert_allclose(plain, moved, rtol=1e-6)


def test_an_age_that_no_loan_survives_and_a_level_with_no_event(rows):
    last = rows.groupby("loan_id").tail(1).query("event == 0")[:3].assign(age=13, event=[1, 2, 1])
    longer = pd.concat([rows, last])
    longer.loc[(longer["g"] == "c") & (longer["event"] == 2), "event"] = 0
    fit = fit_logit(longer, **BOTH)
    predicted = fit.predict(longer)
    assert predicted["default"][longer["g"] == "c"].max() < 1e-50
    assert 0.02 < predicted["prepay"][longer["age"] == 13].mean() < 0.3


def test_marginal_effects_are_the_slopes_of_the_predictions(rows):
    fit = fit_logit(rows, **BOTH)
    below, above = (fit.predict(rows.assign(x=rows["x"] + step)).mean() for step in (-1e-5, 1e-5))
    effects = hazards.marginal_effects(fit, rows).query("variable == 'x'")
    np.testing.assert_allclose(effects["estimate"], (above - below) / 2e-5, rtol=1e-4)


def test_a_collinear_term_is_refused_by_name(rows):
    with pytest.raises(hazards.InputError, match="age in the prepay formula is collinear"):
        fit_logit(rows, prepay="x + age")
