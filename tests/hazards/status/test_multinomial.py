import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

from hazards import InputError
from hazards.status.multinomial import fit_multinomial
from hazards.status.states import roll_rates

# From each state: the moves, staying first, and their true constants and slopes.
TRUE = {
    "current": (["current", "late", "prepaid"], [[0, -1.5, -2], [0, 0.8, -0.5]]),
    "late": (["late", "current", "serious"], [[0, 0, -1], [0, -0.6, 0.4]]),
}


@pytest.fixture(scope="module")
def moves():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"loan_id": np.arange(12_000) // 4, "x": rng.normal(size=12_000)})
    rows["previous"], rows["month"] = rng.choice(list(TRUE), len(rows)), np.tile(list("1234"), 3000)
    for previous, (states, coefficients) in TRUE.items():
        own = rows["previous"] == previous
        utility = sm.add_constant(rows["x"][own].to_numpy()) @ coefficients
        rows.loc[own, "state"] = np.array(states)[
            (utility + rng.gumbel(size=utility.shape)).argmax(1)
        ]
    return rows


def test_agrees_with_mnlogit_and_recovers_the_truth(moves):
    fit, total = fit_multinomial(moves, formula="x"), 0
    clustered = fit_multinomial(moves, formula="x", covariance="clustered")
    for previous, (states, coefficients) in TRUE.items():
        own = moves[moves["previous"] == previous]
        model = sm.MNLogit(
            own["state"].map(states.index).to_numpy(), sm.add_constant(own["x"].to_numpy())
        )
        peer = model.fit(disp=0)
        names = [f"{previous} to {state}" for state in states[1:]]
        np.testing.assert_allclose(fit.params[names], peer.params.T.ravel(), rtol=1e-7)
        np.testing.assert_allclose(fit.std_errors[names], peer.bse.T.ravel(), rtol=1e-6)
        assert (abs(peer.params - np.array(coefficients)[:, 1:]) < 3.5 * peer.bse).all()
        scores = pd.DataFrame(model.score_obs(peer.params.ravel("F"))).groupby(
            own["loan_id"].to_numpy()
        )
        influence = scores.sum().to_numpy() @ peer.cov_params()
        expected = np.sqrt((influence**2).sum(axis=0) * 3000 / 2999)
        np.testing.assert_allclose(clustered.std_errors[names], expected, rtol=1e-6)
        total += peer.llf
    assert fit.statistics["log_likelihood"] == pytest.approx(total)


def test_constants_alone_are_the_roll_rates_and_project_as_their_power(moves):
    shares = pd.crosstab(moves["previous"], moves["state"], normalize="index")
    found = roll_rates(moves).pivot(index="previous", columns="state", values="share")
    np.testing.assert_allclose(found.loc[shares.index, shares.columns], shares)
    fit = fit_multinomial(moves, formula="1")
    odds = [0, fit.params["late to current", "constant"], fit.params["late to serious", "constant"]]
    np.testing.assert_allclose(special.softmax(odds), shares.loc["late", TRUE["late"][0]])

    matrix = pd.DataFrame(np.eye(4), shares.columns, shares.columns)
    matrix.loc[shares.index] = shares
    last = moves.query("month == '4' and state != 'prepaid'")["state"].value_counts(normalize=True)
    expected = last.reindex(shares.columns, fill_value=0).to_numpy() @ np.linalg.matrix_power(
        matrix, 12
    )
    np.testing.assert_allclose(fit.details["status_projection"][shares.columns].iloc[12], expected)


def test_rare_moves_get_a_constant_and_too_few_are_refused(moves):
    rare = moves.assign(state=moves["state"].mask(moves.index < 5, "foreclosure"))
    fit = fit_multinomial(rare, formula="x")
    assert list(fit.params["late to foreclosure"].index) == ["constant"]
    assert "late to foreclosure" in fit.notes[1]
    with pytest.raises(InputError, match="Too few loans change state"):
        fit_multinomial(moves[:40], formula="x")


def test_where_equals_choosing_the_rows_beforehand(moves):
    fit = fit_multinomial(moves, formula="x", where="x > -1")
    plain = fit_multinomial(moves.query("x > -1"), formula="x")
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
    assert fit.left_out["excluded by where"] == 3000 - plain.statistics["loans"]
    assert not fit_multinomial(moves, formula="x", where="previous == 'late'").details
    with pytest.raises(InputError, match="state is the outcome"):
        fit_multinomial(moves, formula="x", where="state != 'late'")
