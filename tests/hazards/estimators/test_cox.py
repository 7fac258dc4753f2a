import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hazards import Fit, InputError
from hazards.estimators.cox import fit_cox
from hazards.estimators.spe.sampling import NOT_DRAWN

R = Path(__file__).parent / "r"


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(R / "coxph_panel.csv")


def test_agrees_with_coxph_under_late_entry(rows):
    fit = fit_cox(rows, prepay="x + g", default="x")
    r = pd.read_csv(R / "coxph.csv", index_col="name")
    likelihoods, r = r.loc["log_likelihood"], r.drop("log_likelihood")
    # The oldest age has under ten defaults, and so shares a hazard with the one before.
    r, pooled = r[:-2], r["estimate"][-2:]
    assert pooled.min() < fit.parameters["estimate"].iloc[-1] < pooled.max()
    np.testing.assert_allclose(fit.parameters["estimate"][:-1], r["estimate"], atol=1e-5)
    known = r["std_error"].notna().to_numpy()
    errors = np.sqrt(np.diag(fit.joint_cov))[:-1]
    np.testing.assert_allclose(errors[known], r["std_error"][known], rtol=1e-5)
    for cause, value in zip(likelihoods["equation"], likelihoods["estimate"], strict=True):
        assert fit.statistics[f"partial_log_likelihood_{cause}"] == pytest.approx(value, rel=1e-9)
    saved = Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))
    assert saved.summary() == fit.summary()


def test_an_age_without_an_event_shares_the_next_ages_baseline():
    # Closed form: one default in the 4 + 3 + 1 rows of ages 1 to 3.
    rows = pd.DataFrame(
        {"loan_id": list("abbccddd"), "age": [1, 1, 2, 1, 2, 1, 2, 3], "event": [1, 0, 2] + [0] * 5}
    )
    baselines = fit_cox(rows, prepay="1", default="1").baselines.query("equation == 'default'")
    assert baselines["age"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(np.exp(baselines["log_hazard"]), 1 / 8)


def test_a_large_panel_is_sampled_by_loan_whatever_its_partitions(rows, monkeypatch):
    rows = rows.assign(x=rows["x"].mask(rows["loan_id"] <= 7))
    model = {"prepay": "x", "default": "x", "max_rows": 500}
    fit = fit_cox(rows, **model)
    assert 490 < fit.statistics["rows"] <= 500
    assert fit.left_out == {"lacks x": 7, NOT_DRAWN: 293 - fit.statistics["loans"]}
    assert f"{fit.statistics['loans']} of 293 loans" in fit.notes[0]
    monkeypatch.setattr("hazards.data.partitions._ROWS_PER_PARTITION", 200)
    shuffled = fit_cox(rows.sample(frac=1, random_state=0), **model)
    np.testing.assert_allclose(shuffled.params, fit.params, rtol=1e-6)
    assert not np.allclose(fit_cox(rows, **model, seed=1).params, fit.params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + I(2 * x)", r"I\(2 \* x\) in the default formula is collinear with x"),
        ("x + age", "age in the default formula is collinear with the age effects"),
        ("x + safe", "Separation by safe in the default equation: it"),
        ("x + mixed", "Separation by x in the default equation, mixed in the default equation"),
    ],
)
def test_terms_without_an_estimate_are_named(rows, formula, message):
    safe = (rows["event"] != 2) & (rows["loan_id"] % 5 == 0)
    with pytest.raises(InputError, match=message):
        fit_cox(rows.assign(safe=1.0 * safe, mixed=rows["x"] + safe), prepay="1", default=formula)


def test_a_cause_without_events_is_refused(rows):
    with pytest.raises(InputError, match="ends in a default event"):
        fit_cox(rows.assign(event=rows["event"] % 2), prepay="x", default="x")
