"""Back-tests and validation by payment state, against matrix products and plain counts."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import hazards
from hazards.covariates.payment_states import STATES
from hazards.data import partitions
from hazards.projection import book
from hazards.validation import states as by_states
from tests.late_book import monthly_history

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

START, QUARTERS = pd.Period("1987Q1"), 4
FORMULA = "cltv + poption"


@pytest.fixture(scope="module")
def given():
    simulated = hazards.simulate(1500, seed=2, late_entry=0.2)
    loans = simulated.loans.assign(w=1 + np.arange(len(simulated.loans)) % 3)
    return {
        "loans": loans,
        "history": monthly_history(loans),
        "rate": simulated.rates.rename(columns={"area": "region"}),
        "house_prices": simulated.house_prices.rename(columns={"area": "metro"}),
        "variance": (0.005, 0.0018, 0),
    }


@pytest.fixture(scope="module")
def rows(given):
    return hazards.build_panel(**given)


@pytest.fixture(scope="module")
def fit(rows):
    return hazards.fit_multistate(
        rows, formula=FORMULA, prepay="poption", weights="w", holdout=str(START)
    )


def backtest(fit, given, **changes):
    return hazards.backtest(fit, **{"start": str(START), "quarters": QUARTERS} | given | changes)


@pytest.fixture(scope="module")
def result(fit, given):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(book, "_LOANS_PER_PARTITION", 800)
        patch.setattr(by_states, "_ROWS_AT_ONCE", 1000)
        return backtest(fit, given)


@pytest.fixture(scope="module")
def opening(rows):
    return rows[rows["quarter"] == str(START)].dropna(subset="payment_state").set_index("loan_id")


def test_a_back_test_is_the_product_of_each_loans_matrices(given, fit, result, opening):
    assert opening["forbearance"].any() and ("late_30 to current", "forbearance") in fit.params
    immortal = given["loans"].assign(status="censored", end_date=given["loans"]["end_date"].max())
    ahead = hazards.build_panel(**given | {"loans": immortal, "history": None})
    chances = pd.get_dummies(opening["payment_state"]).astype(float)
    ended, weight = 0, opening["w"]
    for quarter in pd.period_range(START, periods=QUARTERS).astype(str):
        own = ahead[ahead["quarter"] == quarter].set_index("loan_id").loc[opening.index]
        moved = sum(
            fit.predict(own.assign(payment_state=state, forbearance=0)).mul(chances[state], axis=0)
            for state in STATES
        )
        chances, ended = moved[list(STATES)], ended + moved[["prepay", "default"]]
        shares = result.states.query("quarter == @quarter")["predicted_share"]
        np.testing.assert_allclose(shares, weight @ chances / (weight @ chances).sum())
    predicted = ["predicted_prepay_cumulative", "predicted_default_cumulative"]
    np.testing.assert_allclose(result.quarters[predicted].iloc[-1], weight @ ended / weight.sum())
    final = result.by_state.groupby("payment_state").last()
    for state, own in weight.groupby(opening["payment_state"], observed=True):
        expected = own @ ended.loc[own.index] / own.sum()
        np.testing.assert_allclose(final.loc[state, predicted].astype(float), expected)
        assert final.loc[state, "loans"] == len(own)


def test_the_actual_side_counts_what_the_loans_did(rows, result, opening):
    at_risk = rows[rows["quarter"] == str(START)]
    unknown = at_risk["payment_state"].isna().sum()
    assert result.left_out["has no known payment_state at the start"] == unknown > 0
    assert result.quarters["at_risk"].iloc[0] == at_risk["w"].sum()
    later = rows[rows["loan_id"].isin(opening.index) & rows["quarter"].astype(str).ge(str(START))]
    last = later[later["quarter"] == "1987Q4"].groupby("next_payment_state", observed=False)["w"]
    shares = result.states.query("quarter == '1987Q4'")["actual_share"]
    np.testing.assert_allclose(shares, last.sum() / last.sum().sum())
    defaulted = later[(later["event"] == 2) & later["quarter"].astype(str).le("1987Q4")]["loan_id"]
    late = opening[opening["payment_state"] == "late_90"]["w"]
    found = result.by_state.query("payment_state == 'late_90'")["actual_default_cumulative"]
    assert 0 < found.iloc[-1] == pytest.approx(late[late.index.isin(defaulted)].sum() / late.sum())
    assert "Pooling the payment states flatters" in " ".join(result.table().notes)


def test_no_record_from_the_start_on_moves_a_prediction(given, fit, result):
    history = given["history"].copy()
    history.loc[history["month"] >= START.start_time, ["delinquency", "forbearance"]] = [4, True]
    other = backtest(fit, given, history=history)
    np.testing.assert_allclose(other.fit.params, fit.params, rtol=1e-6)
    for kind in ("quarters", "by_state", "states"):
        ours, theirs = (getattr(one, kind).filter(like="predicted") for one in (result, other))
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert not np.allclose(result.states["actual_share"], other.states["actual_share"])


def test_a_state_that_the_fit_never_saw_takes_the_nearest():
    moves = pd.DataFrame({"loan_id": range(40), "age": 1, "event": [0, 0, 1, 2] * 10})
    moves["payment_state"] = ["current"] * 20 + ["late_90"] * 20
    fit = hazards.fit_multistate(moves.assign(next_payment_state="current"), formula="1")
    assert by_states.fitted_states(fit).tolist() == [0, 0, 1, 1, 1, -1]
    counts = by_states.StateCounts(np.array([9, 0, 0, 4, 2, 0]), np.empty(0), np.empty(0))
    (warning,) = counts.warnings(["current", "late_90"])
    assert warning.startswith("2 loans start in late_180") and warning.endswith("in late_90.")


@pytest.mark.parametrize("term", ["payment_state", "was_late"])
def test_a_model_that_reads_later_states_is_refused(given, rows, term):
    own = hazards.add_variables(rows, {"was_late": "equals(payment_state, 'late_30')"})
    fit = hazards.fit_mle(own, prepay=term, default="cltv", baseline="1")
    with pytest.raises(hazards.InputError, match="would look ahead"):
        backtest(fit, given)


def test_a_rolling_back_test_sets_two_hazards_beside_the_states(given, rows, fit, result):
    plain = hazards.fit_mle(rows, prepay="poption", default="cltv", weights="w", baseline="1")
    rolled = backtest({"states": fit, "plain": plain}, given, start=[str(START)])
    ours = rolled.by_state.query("model == 'states'").drop(columns=["model", "start"])
    pd.testing.assert_frame_equal(ours, result.by_state, check_dtype=False, rtol=1e-6)
    final = rolled.by_state.groupby(["payment_state", "model"]).last().loc["late_90"]
    errors = (final["predicted_default_cumulative"] - final["actual_default_cumulative"]).abs()
    assert errors["states"] < errors["plain"]
    assert rolled.state_table().sections == ("states from 1987Q1", "plain from 1987Q1")
    axes = hazards.plot_states(rolled, state="late_30", ax=Figure().subplots())
    expected = 100 * result.states.query("payment_state == 'late_30'")["actual_share"]
    np.testing.assert_allclose(axes.lines[0].get_ydata(), expected)


def test_roll_rates_and_scores_by_state_are_those_of_the_rows(rows, fit, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 15_000)
    found = hazards.validate(fit, rows)
    own = rows[rows["quarter"].astype(str).ge(str(START)) & (rows["payment_state"] == "late_30")]
    chances, weight = fit.predict(own), own["w"]
    held = "sample == 'out of sample' and origin == 'late_30'"
    rates = found.roll_rates.query(held).set_index("destination")
    expected = (weight @ chances / weight.sum()).rename(
        {"prepay": "prepaid", "default": "defaulted"}
    )
    np.testing.assert_allclose(rates["predicted_rate"], expected[rates.index])
    assert rates["actual_rate"].sum() == pytest.approx(1)
    assert rates["actual_rate"]["prepaid"] == pytest.approx(
        np.average(own["event"] == 1, weights=weight)
    )

    gappy = own[own["next_payment_state"].isna() & (own["event"] == 0)]["quarter"].iloc[0]
    one = own[own["quarter"] == gappy]
    known = one.groupby("next_payment_state", observed=False)["w"].sum()
    cured = np.average(one["event"] == 0, weights=one["w"]) * known["current"] / known.sum()
    cures = found.roll_rates_by_quarter.query(f"{held} and destination == 'current'")
    assert cures.set_index("quarter")["actual_rate"][gappy] == pytest.approx(cured)
    axes = hazards.plot_roll_rates(found, "late_30 to current", ax=Figure().subplots())
    assert np.isclose(axes.lines[-2].get_ydata(), 100 * cured).any()

    scores = found.by_state.set_index(["sample", "cause", "payment_state"]).sort_index()
    risk = chances["prepay"].repeat(weight)
    prepaid = (own["event"] == 1).repeat(weight)
    pairs = stats.mannwhitneyu(risk[prepaid], risk[~prepaid]).statistic
    score = scores.loc["out of sample", "prepay", "late_30"]
    assert score["auc"] == pytest.approx(pairs / prepaid.sum() / (~prepaid).sum(), abs=2e-3)
    assert score["brier"] == pytest.approx(((risk - prepaid) ** 2).mean())


def test_every_other_use_answers_or_refuses(rows, fit):
    for use in (
        lambda: hazards.marginal_effects(fit, rows),
        lambda: hazards.plot_effect(fit, rows, "cltv"),
        lambda: hazards.plot_baselines(fit),
        lambda: hazards.vuong_test(fit, fit, rows),
    ):
        with pytest.raises(hazards.InputError, match="multistate model"):
            use()
    moves = ["current to prepaid", "reperforming to prepaid"]
    test = fit.restriction_test("{}:poption = {}:poption".format(*moves))
    labels = [(move, "poption") for move in moves]
    gap = np.array([1, -1])
    variance = gap @ fit.cov.loc[labels, labels].to_numpy() @ gap
    assert test.statistic == pytest.approx((gap @ fit.params[labels]) ** 2 / variance)
    table = hazards.table(fit)
    assert [row[0] for row in table.body].count("Constant") == len(table.sections) == len(STATES)
    assert "log odds against staying" in " ".join(table.notes)
