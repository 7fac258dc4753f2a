"""The model by payment states, against r/multistate.R's output and against counts."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.covariates.payment_states import last_states, payment_histories, state_columns
from hazards.data import partitions
from hazards.estimators.preset.preset import key_lines

STORED = Path(__file__).parent / "r"


@pytest.fixture(scope="module")
def rows():
    return pd.read_csv(STORED / "multistate_panel.csv")


def stored(model):
    found = pd.read_csv(STORED / "multistate.csv")
    return found[found["model"] == model].set_index(["equation", "term"])


@pytest.mark.parametrize("errors", ["unadjusted", "clustered"])
def test_estimates_and_errors_are_those_of_multinom(rows, errors, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 700)
    shuffled = rows.sample(frac=1, random_state=0)
    fit = hazards.fit_multistate(
        shuffled, formula="x + flag", weights="w", where="age < 10", covariance=errors
    )
    expected = stored("complete").loc[fit.params.index]
    assert len(expected) == len(stored("complete"))
    np.testing.assert_allclose(fit.params, expected["estimate"], atol=2e-6)
    np.testing.assert_allclose(fit.std_errors, expected[errors], rtol=1e-5)


def test_a_row_that_ends_in_an_unknown_state_counts_as_survived(rows):
    fit = hazards.fit_multistate(rows, formula="x + flag")
    np.testing.assert_allclose(
        fit.params, stored("censored").loc[fit.params.index, "estimate"], atol=2e-6
    )
    assert fit.statistics["unknown_outcomes"] == len(rows.query("age == 10 and event == 0"))


def test_hiding_states_at_random_leaves_the_exits_rates_as_they_were(rows):
    hidden = np.random.default_rng(0).random(len(rows)) < 0.4
    gappy = rows.assign(payment_state=rows["payment_state"].mask(hidden))
    predicted = hazards.fit_multistate(gappy, formula="1").predict(gappy)
    late = gappy["payment_state"] == "late_90"
    assert predicted["default"][late].mean() == pytest.approx((gappy["event"][late] == 2).mean())
    assert predicted[hidden].isna().all(axis=None)


def test_a_move_has_its_own_formula_and_a_rare_one_fewer_terms(rows):
    few = rows[rows["loan_id"] <= 150]
    fit = hazards.fit_multistate(few, formula="x + flag", moves={"current to late_30": "log(age)"})
    assert fit.params["current to late_30"].index.tolist() == ["constant", "log(age)"]
    loans = fit.details["moves"].set_index(["origin", "destination"])["loans"]
    assert loans["late_30", "prepaid"] < 30
    assert len(fit.params["late_30 to prepaid"]) == max(loans["late_30", "prepaid"] // 10, 1)
    assert any(note.startswith("late_30 to prepaid is") for note in fit.notes)
    saved = hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict())))
    pd.testing.assert_frame_equal(saved.predict(few), fit.predict(few))
    np.testing.assert_allclose(fit.predict(few).sum(axis=1), 1)


def test_loans_in_forbearance_do_not_teach_that_late_loans_never_default(rows):
    late = rows[rows["payment_state"] == "late_90"]
    paused = late.assign(loan_id=-late["loan_id"], event=0, next_payment_state="late_90")
    known = rows.assign(next_payment_state=rows.groupby("loan_id")["payment_state"].shift(-1))
    both = pd.concat([known.assign(forbearance=0), paused.assign(forbearance=1)])
    usual = hazards.fit_multistate(known, formula="x").predict(late)
    fit = hazards.fit_multistate(both, formula="x")
    np.testing.assert_allclose(fit.predict(late.assign(forbearance=0)), usual, atol=1e-6)
    assert fit.predict(late.assign(forbearance=1))["default"].max() < 1e-50
    unaware = hazards.fit_multistate(both, formula="x", forbearance=False).predict(late)
    assert unaware["default"].mean() < 0.6 * usual["default"].mean()


def test_a_state_in_which_no_loan_stays():
    rows = pd.DataFrame({"loan_id": range(50), "age": 1, "payment_state": "late_90"})
    rows = rows.assign(event=[2] * 30 + [0] * 20, next_payment_state="reperforming")
    fit = hazards.fit_multistate(rows, formula="1")
    assert fit.predict(rows[:1]).iloc[0].to_dict() == pytest.approx(
        {"prepay": 0, "default": 0.6, "reperforming": 0.4, "late_90": 0}
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x + I(2 * x)"}, "collinear with x"),
        ({"formula": "x", "moves": {"late_30 to curent": "x"}}, "late_30 to current"),
        ({"formula": "x + payment_state"}, "remove payment_state"),
        ({"formula": "x", "where": "next_payment_state == 'current'"}, "by their outcome"),
        ({"formula": "x", "moves": {"late_180 to current": "z"}}, "z"),
        ({"formula": "x", "where": "age == 10 and x > 99"}, "where"),
        ({}, "either a formula"),
    ],
)
def test_refusals(rows, options, message):
    with pytest.raises(hazards.InputError, match=message):
        hazards.fit_multistate(rows, **options)


@pytest.mark.filterwarnings("ignore:.*do not meet the fit")
def test_own_states_categories_two_way_clusters_and_empty_partitions(rows, monkeypatch):
    rows = rows.assign(kind=np.where(rows["flag"], "b", "a"), area=rows["loan_id"] % 20)
    options = {"cluster": ["area", "age"], "holdout": 0.2, "where": "loan_id > 150"}
    usual = hazards.fit_multistate(rows, formula="x + flag", **options)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 400)
    days = rows["payment_state"].map({"current": 0.0, "late_30": 30.0, "late_90": 120.0})
    own = hazards.fit_multistate(rows.assign(payment_state=days), formula="x + kind", **options)
    np.testing.assert_allclose(own.params, usual.params, atol=1e-8)
    np.testing.assert_allclose(own.std_errors, usual.std_errors, rtol=1e-6)
    predicted = own.predict(rows.assign(payment_state=days.astype(int)))
    assert predicted.columns.tolist() == ["prepay", "default", "0", "30", "120"]
    np.testing.assert_allclose(predicted, usual.predict(rows), atol=1e-8)
    with pytest.raises(hazards.InputError, match="rename the state"):
        hazards.fit_multistate(rows.replace("late_90", "default"), formula="x")


def test_a_move_that_no_usable_row_makes_is_said_and_costs_no_rows(rows):
    gappy = rows.assign(z=rows["x"].mask(rows["event"] == 2))
    unused = hazards.fit_multistate(gappy, formula="x", moves={"current to late_90": "z"})
    assert unused.statistics["rows"] == len(rows)
    assert "current to late_90, so that formula in moves is not used" in unused.warnings[0]
    lost = hazards.fit_multistate(gappy, formula="x", default="z")
    assert any("moves from late_90 to defaulted is left out" in one for one in lost.warnings)


@pytest.mark.parametrize("loans", [60, 1500])
def test_the_presets_keys_give_the_same_fit(panel, loans):
    rows = panel[pd.factorize(panel["loan_id"])[0] < loans].copy()
    chance = 0.02 + 0.1 * rows["cltv"] + 0.5 * (rows["event"].shift(-1) == 2)
    is_late = np.random.default_rng(0).random(len(rows)) < chance
    rows["next_payment_state"] = np.where(is_late, "late_30", "current")
    opening = rows.groupby("loan_id", observed=True)["next_payment_state"].shift()
    rows["payment_state"] = opening.fillna("current")
    fit = hazards.fit_multistate(rows, preset="forecast")
    keys = tomllib.loads("\n".join(key_lines(fit.details["preset"])))
    assert "cltv" in keys["moves"]["current to late_30"]
    pd.testing.assert_series_equal(hazards.fit_multistate(rows, **keys).params, fit.params)
    saved = hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict())))
    assert saved.predict(rows)["prepay"].sum() == pytest.approx(np.sum(rows["event"] == 1))


@pytest.mark.parametrize(
    "damage",
    [
        lambda saved: saved["details"].pop("moves"),
        lambda saved: saved["details"]["moves"]["rows"].pop(),
        lambda saved: saved["designs"].popitem(),
        lambda saved: saved["ages"].popitem(),
        lambda saved: saved.update(estimator="logit"),
    ],
)
def test_a_damaged_saved_fit_is_refused(rows, damage):
    saved = json.loads(json.dumps(hazards.fit_multistate(rows, formula="x").to_dict()))
    damage(saved)
    with pytest.raises(hazards.InputError):
        hazards.Fit.from_dict(saved)


def test_a_loans_states_follow_its_records():
    loans = pd.DataFrame(
        {
            "origination_date": pd.to_datetime(["2010-02-01", "2010-02-01"]),
            "end_date": pd.to_datetime(["2011-08-01", "2010-09-01"]),
            "status": "censored",
            "term_months": 360,
        }
    )
    april = 12 * 2010 + 3
    first = [0, 0, 1, 2, 3, 0, 0, 0, -1, 4, 5, 6, 7, 8, 3, 3, 2]  # April 2010 to August 2011
    records = pd.DataFrame(
        {
            "loan": [0] * len(first) + [1] * 6,
            "month": [*range(april, april + len(first)), *range(april, april + 6)],
            "delinquency": first + [0] * 6,
        }
    )
    records["modified"] = (records["loan"] == 1) & (records["month"] == april + 3)
    records["forbearance"] = records["delinquency"] == 6
    histories = payment_histories(loans, records)
    ages = np.array([1, 2, 3, 4, 5, 6, 1, 2])
    found = pd.DataFrame(state_columns(histories, ages, 0 * ages, np.array([6, 2]))).astype(str)
    ends = ["late_30", "reperforming", "nan", "late_180", "late_90", "late_30"]
    assert found["payment_state"].tolist() == ["current", *ends[:-1], "current", "current"]
    assert found["next_payment_state"].tolist() == [*ends, "current", "reperforming"]
    assert found["forbearance"].tolist() == list("00001000")
    assert [own.tolist() for own in last_states(histories)] == [[2, 1], [False, False], [3, 0]]
