"""Marginal effects and plots of effects, against finite differences of `Fit.predict`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from hazards import InputError, fit_cox, fit_mle, marginal_effects, plot_effect
from hazards.data import partitions
from hazards.effects.ratios import hazard_ratios
from hazards.errors import DataWarning
from hazards.fitting.holdout import Holdout
from tests.hazards.estimators.test_everyday import draw_rows


@pytest.fixture(scope="module")
def rows():
    rows = draw_rows(loans=500)
    return rows.assign(flag=rows["loan_id"] % 3 == 0, z=rows["z"].mask(rows["loan_id"] == 5))


@pytest.fixture(scope="module")
def fit(rows):
    formulas = {"prepay": "bs(x, df=4) + z * flag", "default": "x * kind + x:z"}
    return fit_mle(rows, **formulas, weights="w", where="vintage > 0", holdout=0.2)


def test_effects_and_errors_are_differences_of_predictions(fit, rows, monkeypatch):
    own = rows[Holdout.of(fit.options).kept(rows)].query("vintage > 0").dropna()
    below, above = ((own["x"] + h).clip(own["x"].min(), own["x"].max()) for h in (-1e-5, 1e-5))
    changes = [
        ("x", below, above, above - below),
        ("z", own["z"] - 1e-5, own["z"] + 1e-5, 2e-5),
        ("flag", 0, 1, 1),
        ("kind", "a", "b", 1),
        ("kind", "a", "c", 1),
    ]
    frames = [own.assign(**{name: at}) for name, *ends, _ in changes for at in ends]
    scales = np.array([own["w"] / own["w"].sum() / width for *_, width in changes])
    stacked = pd.concat(frames)

    def effects(shift):
        moved = replace(fit, parameters=fit.parameters.eval("estimate = estimate + @shift"))
        predicted = moved.predict(stacked).to_numpy().reshape(len(changes), 2, len(own), 2)
        return np.einsum("vrc,vr->cv", predicted[:, 1] - predicted[:, 0], scales).ravel()

    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 1500)
    found = marginal_effects(fit, rows.sample(frac=1, random_state=0))
    assert found["level"].tolist()[:5] == ["", "", "1", "b", "c"]
    at_fit = effects(0.0)
    np.testing.assert_allclose(found["estimate"], at_fit, rtol=1e-5)
    variances, directions = np.linalg.eigh(fit.joint_cov)
    steps = 1e-4 * directions * np.sqrt(variances.clip(0))
    slopes = np.array([(effects(step) - at_fit) / 1e-4 for step in steps.T])
    np.testing.assert_allclose(found["std_error"], np.linalg.norm(slopes, axis=0), rtol=2e-3)


def test_a_variable_without_a_derivative_and_another_panel_are_warned_of(rows):
    stepped = fit_mle(rows, prepay="x + I(x > 0) + z + z:age")
    with pytest.warns(DataWarning) as caught:
        found = marginal_effects(stepped, rows.query("vintage > 0"))
    assert found["variable"].tolist() == ["z"]
    for warning, words in zip(caught, ["I(x > 0)", "of age", "not the panel"], strict=True):
        assert words in str(warning.message)
    with pytest.raises(InputError, match="without borrower types"):
        marginal_effects(fit_cox(rows, prepay="x"), rows)


def test_a_level_with_no_event_gets_no_error_and_no_ratio(rows):
    calm = rows.assign(event=rows["event"].mask((rows["kind"] == "c") & (rows["event"] == 2), 0))
    fit = fit_mle(calm, prepay="x", default="kind")
    with pytest.warns(DataWarning, match="zero for kind = c"):
        found = marginal_effects(fit, calm)
    assert found["level"][found["std_error"].isna()].tolist() == ["c", "c"]
    assert hazard_ratios(fit, calm, "kind")["ratio"].isna().tolist() == [False, False, True]


def test_a_curve_is_the_ratio_of_predicted_hazards(fit, rows):
    ratios = hazard_ratios(fit, rows, "x", "prepay")
    held = rows.iloc[[0] * (len(ratios) + 1)].assign(x=[ratios["reference"][0], *ratios["value"]])
    exits = fit.predict(held)
    hazard = (-np.log1p(-exits.sum(axis=1)) * exits["prepay"] / exits.sum(axis=1)).to_numpy()
    np.testing.assert_allclose(ratios["ratio"], hazard[1:] / hazard[0])
    ax = plot_effect(fit, rows, "x", equation="prepay", ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[0].get_xydata(), ratios[["value", "ratio"]])
    np.testing.assert_allclose(ratios["value"].iloc[[0, -1]], [-2.33, 2.33], atol=0.2)


def test_each_curve_of_an_interaction_has_its_own_slope_and_band(fit, rows):
    ratios = hazard_ratios(fit, rows, "z", by="flag").query("curve == '1'")
    terms = [("prepay", "z"), ("prepay", "z:flag")]
    distance = ratios["value"] - ratios["reference"]
    slope, error = fit.params[terms].sum(), np.sqrt(fit.cov.loc[terms, terms].sum().sum())
    upper = slope * distance + 1.959964 * error * distance.abs()
    np.testing.assert_allclose(np.log(ratios["upper"]), upper, atol=1e-6)
    ax = plot_effect(fit, rows, "kind", by="x", ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b", "c"]
    assert len(ax.get_legend().get_texts()) == 3


@pytest.mark.parametrize(
    ("variable", "options", "message"),
    [
        ("x", {}, "Both hazards"),
        ("kinds", {}, "Did you mean kind"),
        ("kind", {"equation": "prepay"}, "prepay equation has no variable"),
        ("x", {"by": "flag"}, "no interaction"),
        ("age", {}, "baselines"),
    ],
)
def test_a_plot_that_cannot_be_drawn_is_refused(fit, rows, variable, options, message):
    with pytest.raises(InputError, match=message):
        plot_effect(fit, rows, variable, **options)
