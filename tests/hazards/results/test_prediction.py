import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.fitting import ages
from hazards.fitting.fit import Fit, parameter_table
from hazards.formulas.design import Design

ROWS = pd.DataFrame({"loan_id": list("aaabb"), "age": [1, 2, 9, 1, 2], "x": [0, 1, 0, 2, 0.5]})
TYPES = {
    ("share", "", "type 1"): 0.7,
    ("share", "", "type 2"): 0.3,
    ("location", "prepay", "type 1"): 0,
    ("location", "default", "type 1"): 0,
    ("location", "prepay", "type 2"): np.log(3),
    ("location", "default", "type 2"): np.log(0.5),
}


def stated(estimator="mle", more=()):
    values = {
        ("coefficient", "prepay", "x"): np.log(2),
        ("baseline", "prepay", "age 1"): np.log(0.1),
        ("baseline", "prepay", "age 3"): np.log(0.2),
        ("baseline", "default", "age 1"): np.log(0.05),
        **dict(more),
    }
    return Fit(
        estimator=estimator,
        covariance="unadjusted",
        parameters=parameter_table(list(values), np.array(list(values.values()))),
        joint_cov=np.eye(len(values)),
        designs={"prepay": Design("x", ("x",), {}, {}), "default": Design("1", (), {}, {})},
        statistics={},
        ages={"prepay": {1: 1, 3: 2}, "default": {1: 3}},
    )


def exits(a, b):
    """The joint probabilities, in closed form."""
    return np.array([a, b]) / (a + b) * (1 - np.exp(-a - b))


def mixed(a, earlier):
    """Bayes' rule for the two TYPES, after quarters with these prepayment hazards."""
    faced = sum(earlier), 0.05 * len(earlier)
    one, two = 0.7 * np.exp(-sum(faced)), 0.3 * np.exp(-3 * faced[0] - 0.5 * faced[1])
    return (one * exits(a, 0.05) + two * exits(3 * a, 0.025)) / (one + two)


def test_probabilities_come_in_the_callers_order_with_gaps_as_nan():
    rows = ROWS.assign(x=[0, 1, 0, np.nan, 0.5]).iloc[::-1]
    predicted = stated().predict(rows.drop(columns="loan_id"))
    assert predicted.index.equals(rows.index)
    expected = [exits(a, 0.05) for a in (0.1, 0.4, 0.2, np.nan, 0.2 * 2**0.5)]
    np.testing.assert_allclose(predicted.sort_index(), expected)
    assert stated().predict(ROWS.iloc[:0]).shape == (0, 2)


def test_the_spe_predicts_its_hazards_and_never_more_than_certainty():
    predicted = stated("spe").predict(pd.DataFrame({"age": 1, "x": [1, 6, 5000]}))
    np.testing.assert_allclose(predicted.iloc[0], [0.2, 0.05])
    np.testing.assert_allclose(predicted.iloc[1:].sum(axis=1), 1)


def test_types_are_weighed_by_survival_so_far():
    fit, rows = stated(more=TYPES), pd.DataFrame({"loan_id": 7, "age": [1, 2, 3], "x": [0, 1, 2]})
    expected = [mixed(0.1, []), mixed(0.4, [0.1]), mixed(0.8, [0.1, 0.4])]
    np.testing.assert_allclose(fit.predict(rows.iloc[::-1]), expected[::-1])
    np.testing.assert_allclose(fit.predict(rows[2:], before_entry=rows[:2]), expected[2:])
    np.testing.assert_allclose(fit.predict(rows[2:]), [mixed(0.8, [0.4, 0.8])])
    # The row before a gap stands in for it, whether the gap is a blank or has no row.
    after_gap = [expected[0], [np.nan] * 2, mixed(0.8, [0.1, 0.2])]
    np.testing.assert_allclose(fit.predict(rows.assign(x=[0, np.nan, 2])), after_gap)
    np.testing.assert_allclose(fit.predict(rows.iloc[::2]), after_gap[::2])


@pytest.mark.parametrize("mass_points", [1, 2])
def test_a_saved_fits_predictions_multiply_to_its_likelihood(mass_points, monkeypatch):
    types = [(0.6, 0, 0), (0.4, 2, 1)]
    panel = hazards.simulate(1500, seed=2, late_entry=0.3, types=types).panel()
    # Keep the ages that have both kinds of event, and pool none: prediction is then the fit's own.
    monkeypatch.setattr(ages, "FEWEST_EVENTS", 1)
    counts = pd.crosstab(panel["age"], panel["event"])
    panel = panel[panel["age"].isin(counts.index[counts.all(axis=1)])]
    fit = hazards.fit_mle(
        panel, prepay="poption + ltv_group", default="pneq", mass_points=mass_points, restarts=1
    )
    saved = Fit.from_dict(json.loads(json.dumps(replace(fit, notes=("A note.",)).to_dict())))
    assert "Note: A note." in saved.summary()
    prepay, default = saved.predict(panel.drop(columns="event")).to_numpy().T
    chances = np.choose(panel["event"], [1 - prepay - default, prepay, default])
    assert np.log(chances).sum() == pytest.approx(fit.statistics["log_likelihood"], rel=1e-9)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.drop(columns="x"), "names x"),
        (ROWS.assign(age=1.5), "whole number"),
        (ROWS.assign(age=1), "one row per age"),
    ],
)
def test_unusable_rows_are_refused(rows, message):
    with pytest.raises(hazards.InputError, match=message):
        stated(more=TYPES).predict(rows)
