"""Cox and Fine-Gray against R's stored output, lifelines, and their own definitions."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxTimeVaryingFitter

import hazards
from hazards import Fit, InputError, fit_cox, fit_fine_gray
from hazards.errors import DataWarning
from hazards.projection.engine.equations import check_hazard_model

R = Path(__file__).parent / "r"
COX = {"prepay": "x + z + g", "default": "x + z"}
MODELS = {"plain": {}, "weights": {"weights": "w"}, "strata": {"weights": "w", "strata": "pool"}}


@cache
def stored():
    return pd.read_csv(R / "partial.csv").groupby(["model", "name"])["value"].agg(list)


def r(model, name):
    return np.array(stored()[model, name])


def rows_of(loans):
    loans = loans[loans["exit"] > loans["entry"]]
    rows = loans.loc[loans.index.repeat(loans["exit"] - loans["entry"])].reset_index(drop=True)
    age = rows["entry"] + rows.groupby("loan_id").cumcount() + 1
    event, z = rows["event"] * (age == rows["exit"]), np.sin(rows["loan_id"] * age)
    quarter = (pd.Period("2005Q1") + (age + rows["loan_id"] % 4).to_numpy()).astype(str)
    return rows.assign(age=age, event=event, z=z, quarter=quarter)


def saved(fit):
    return Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))


@pytest.fixture(scope="module")
def loans():
    return pd.read_csv(R / "partial_loans.csv")


@pytest.fixture(scope="module")
def rows(loans):
    return rows_of(loans)


@pytest.fixture(autouse=True)
def several_partitions(monkeypatch):
    monkeypatch.setattr("hazards.data.partitions._ROWS_PER_PARTITION", 1500)
    monkeypatch.setattr("hazards.estimators.efron._EXITS_AT_ONCE", 100)
    monkeypatch.setattr("hazards.estimators.efron._ROWS_AT_ONCE", 500)
    monkeypatch.setattr("hazards.fitting.covariance._ROWS_AT_ONCE", 300)


@pytest.mark.parametrize("model", MODELS)
def test_cox_is_coxph_with_every_kind_of_error(rows, model):
    def by(*columns):  # coxph has no factor G / (G - 1)
        count = rows.groupby(list(columns)).ngroups
        return r(f"cox {model}", "_".join(columns)) * count / (count - 1)

    for options, expected in [
        ({"covariance": "unadjusted"}, r(f"cox {model}", "unadjusted")),
        ({"covariance": "robust"}, r(f"cox {model}", "row")),
        ({"covariance": "clustered"}, by("loan_id")),
        ({"cluster": "state"}, by("state")),
        ({"cluster": ["state", "age"]}, by("state") + by("age") - by("state", "age")),
    ]:
        fit = fit_cox(rows, **COX, **MODELS[model], **options)
        np.testing.assert_allclose(fit.params, r(f"cox {model}", "estimate"), atol=1e-8)
        np.testing.assert_allclose(fit.cov.to_numpy().ravel(), expected, rtol=1e-5, atol=1e-9)
    total = sum(fit.statistics[f"partial_log_likelihood_{cause}"] for cause in COX)
    assert total == pytest.approx(r(f"cox {model}", "log_likelihood")[0], rel=1e-10)
    assert (fit.statistics["clusters_state"], fit.statistics["clusters_age"]) == (35, 10)


def test_cox_is_lifelines(rows):
    frame = rows[["x", "z", "age", "pool"]].assign(start=rows["age"] - 1, ends=rows["event"] == 2)
    theirs = CoxTimeVaryingFitter().fit(frame, "ends", "start", "age", strata="pool")
    ours = fit_cox(rows, default="x + z", absorb="pool")
    np.testing.assert_allclose(ours.params, theirs.params_, atol=1e-5)
    np.testing.assert_allclose(ours.std_errors, theirs.standard_errors_, rtol=1e-5)


@pytest.mark.parametrize("estimator", [fit_cox, fit_fine_gray])
def test_clustered_errors_are_those_of_a_jackknife_in_the_weights(rows, estimator):
    """Cox's baselines and Fine-Gray's estimated weights are covered too."""
    rows = rows.assign(part=rows["state"] % 3)
    model = {"prepay": "x", "default": "x", "weights": "w", "strata": "pool"}
    fit, step = estimator(rows, **model, cluster="part"), 1e-5
    influence = []
    for part in range(3):
        moved = estimator(rows.assign(w=rows["w"] * (1 + step * (rows["part"] == part))), **model)
        influence.append((moved.parameters["estimate"] - fit.parameters["estimate"]) / step)
    expected = 3 / 2 * np.transpose(influence) @ influence
    # With weights, coxph's residuals share out the tied exits' mean weight only roughly.
    tolerance = 0.02 if estimator is fit_cox else 1e-4
    scale = np.sqrt(np.outer(*[np.diag(expected)] * 2))
    np.testing.assert_allclose(fit.joint_cov / scale, expected / scale, atol=tolerance)


def test_a_stratum_predicts_with_its_own_baseline(rows):
    fit = saved(fit_cox(rows, prepay="x", strata="pool", weights="w"))
    new = pd.DataFrame({"pool": [*"pppqqq"], "age": [1, 2, 3] * 2, "x": 0})
    hazards_by_age = -np.log1p(-fit.predict(new)["prepay"])
    cumulative = hazards_by_age.groupby(new["pool"]).cumsum()
    np.testing.assert_allclose(cumulative, r("cox strata", "cumulative_hazard"), rtol=1e-6)
    with pytest.warns(DataWarning, match="6 rows have a pool that the fit never saw"):
        common = -np.log1p(-fit.predict(new.assign(pool="new"))["prepay"])
    np.testing.assert_allclose(np.log(common[:3]), fit.baselines["log_hazard"][:3])
    assert fit.predict(new.assign(pool=None))["prepay"].isna().all()


def test_thin_strata_predict_their_events_and_are_not_projected(rows):
    rows = rows.assign(event=rows["event"].mask((rows["state"] == 1) & (rows["event"] == 2), 0))
    fit = saved(fit_cox(rows, prepay="x + x:age", default="x", strata=["state", "pool"]))
    assert fit.statistics["strata"] == 70
    predicted = fit.predict(rows)
    assert predicted["prepay"].sum() == pytest.approx(np.sum(rows["event"] == 1), rel=0.1)
    assert 0 < predicted["default"][rows["state"] == 1].mean() < predicted["default"].mean() / 2
    assert len(hazards.validate(fit, rows).scores) == 2
    with pytest.raises(InputError, match="a baseline for each stratum of state"):
        check_hazard_model(fit)
    with pytest.raises(InputError, match="damaged"):
        Fit.from_dict(fit.to_dict() | {"details": {}})
    with pytest.raises(InputError, match="collinear with the age effects within the strata"):
        fit_cox(rows, prepay="x + state", strata="state")


def test_a_half_life_weighs_each_row(rows):
    """Each row, made a loan of its own, can carry the same weight as a sampling weight."""
    quarters = pd.PeriodIndex(rows["quarter"], freq="Q").asi8
    split = rows.assign(loan_id=range(len(rows)), w=2.0 ** ((quarters - quarters.max()) / 4))
    expected = fit_cox(split.assign(quarter="2005Q1"), **COX, weights="w").params
    fit = fit_cox(rows, **COX, half_life=4, half_life_for="prepay")
    np.testing.assert_allclose(fit.params["prepay"], expected["prepay"], atol=1e-8)
    np.testing.assert_allclose(fit.params["default"], fit_cox(rows, **COX).params["default"])


@pytest.mark.parametrize(("cause", "code"), [("prepay", 1), ("default", 2)])
def test_fine_gray_is_crr(loans, cause, code):
    rows = rows_of(loans.assign(entry=0))
    alone, both = (fit_fine_gray(rows, **dict.fromkeys(own, "x + g")) for own in ([cause], COX))
    for fit in (alone, both):
        np.testing.assert_allclose(fit.params[cause], r(f"crr {code}", "estimate"), atol=1e-7)
        cov = fit.cov.loc[cause, cause].to_numpy().ravel()
        np.testing.assert_allclose(cov, r(f"crr {code}", "robust"), rtol=1e-6)
        likelihood = fit.statistics[f"pseudo_log_likelihood_{cause}"]
        assert likelihood == pytest.approx(r(f"crr {code}", "log_likelihood")[0], rel=1e-10)
    assert not any("censoring" in note for note in alone.notes)


@pytest.mark.parametrize(("model", "strata"), [("late", ()), ("late strata", "pool")])
def test_with_late_entry_fine_gray_is_finegray(rows, model, strata):
    fit = fit_fine_gray(rows, default="x + g", strata=strata)
    np.testing.assert_allclose(fit.params, r(f"finegray {model}", "estimate"), atol=1e-7)
    # R takes the weights as known.
    expected = np.sqrt(np.diag(r(f"finegray {model}", "robust").reshape(3, 3)))
    np.testing.assert_allclose(fit.std_errors, expected, rtol=0.02)


@pytest.mark.parametrize("entry", [{}, {"entry": 0}])
def test_without_terms_the_incidence_is_aalen_and_johansens(loans, entry):
    rows = rows_of(loans.assign(**entry))
    rows = rows[(rows["loan_id"] % 7 > 0) | (rows["age"] != 3)] if not entry else rows
    by_age = rows.pivot_table("w", "age", "event", "sum", fill_value=0)
    shares = by_age.div(by_age.sum(axis=1), axis=0)
    expected = shares[[1, 2]].mul(shares[0].cumprod().shift(fill_value=1), axis=0).cumsum()
    fit = saved(fit_fine_gray(rows, prepay="1", default="1", weights="w"))
    np.testing.assert_allclose(fit.predict_incidence(expected.reset_index()[["age"]]), expected)


def test_a_weight_of_two_is_a_loan_listed_twice(loans):
    twice = loans.loc[loans.index.repeat(loans["w"])].reset_index(drop=True)
    twice = twice.assign(original=twice["loan_id"], loan_id=twice.index)
    ours = fit_fine_gray(rows_of(loans), prepay="x + g", weights="w", covariance="clustered")
    theirs = fit_fine_gray(rows_of(twice), prepay="x + g", cluster="original")
    pd.testing.assert_frame_equal(ours.tidy(), theirs.tidy())
    pd.testing.assert_frame_equal(*(fit.predict_incidence(loans, 6) for fit in (ours, theirs)))


def test_predicted_incidence_follows_the_terms_and_stops_with_the_data(loans, rows):
    fit = saved(fit_fine_gray(rows, default="x + g", strata="pool"))
    new = pd.DataFrame({"x": [0, 1, np.nan, 0, 0], "g": [*"aaaad"], "pool": [*"qqqzq"]})
    with pytest.warns(DataWarning) as caught:
        first = fit.predict_incidence(new, age=1)["default"]
    assert first[1] / first[0] == pytest.approx(np.exp(fit.params["default", "x"]))
    assert first[2:].isna().all() and sum("no prediction" in str(w.message) for w in caught) == 3
    with pytest.warns(DataWarning, match="older than any loan"):
        assert fit.predict_incidence(loans, age=11)["default"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"default": "x + z"}, "fixed at origination, unlike z"),
        ({"default": "x:age"}, "fixed at origination, unlike age"),
        ({"default": "z", "where": "age == 1"}, "fixed at origination, unlike z"),
        ({"default": "fill(gappy)"}, "fixed at origination, unlike gappy"),
        ({"cluster": "quarter"}, "cluster names quarter, which changes"),
        ({"absorb": "quarter"}, "strata names quarter, which changes"),
        ({"where": "z > 0"}, "where names z, which changes"),
        ({"covariance": "unadjusted"}, 'Use "robust" or "clustered"'),
        ({"strata": "thin"}, "Every loan observed at age 1 in the stratum True ends there"),
    ],
)
def test_fine_gray_refuses(rows, options, message):
    thin = ((rows["exit"] == 1) & (rows["event"] > 0)) | (rows["entry"] == 3)
    rows = rows.assign(gappy=rows["x"].mask(rows["age"] == 2), thin=thin.astype(str))
    with pytest.raises(InputError, match=message):
        fit_fine_gray(rows, **{"default": "x"} | options)


def test_a_later_start_is_late_entry_and_is_warned_of(loans, rows):
    fit = fit_fine_gray(rows, default="x", where="age > 2")
    later = fit_fine_gray(rows_of(loans.assign(entry=loans["entry"].clip(2))), default="x")
    pd.testing.assert_frame_equal(fit.tidy(), later.tidy())
    assert "No loan is observed before age 3" in fit.warnings[0]


def test_fine_gray_is_never_taken_for_a_cause_specific_model(rows):
    fit = saved(fit_fine_gray(rows, prepay="x", default="x"))
    assert not fit.causes and fit.baselines.empty and "Fine-Gray" in hazards.table(fit).to_text()
    for use in (fit.predict, lambda rows: check_hazard_model(fit)):
        with pytest.raises(InputError, match="describes cumulative incidence"):
            use(rows)
    for function, more in [("validate", ()), ("marginal_effects", ()), ("plot_effect", ("x",))]:
        with pytest.raises(InputError, match="describes cumulative incidence"):
            getattr(hazards, function)(fit, rows, *more)
    for damage in ({"ages": {"prepay": [[1, 0]]}}, {"details": {}}, {"estimator": "cox"}):
        with pytest.raises(InputError, match="damaged"):
            Fit.from_dict(fit.to_dict() | damage)
    with pytest.raises(InputError, match="no Fine-Gray model"):
        fit_cox(rows, prepay="x").predict_incidence(rows)
