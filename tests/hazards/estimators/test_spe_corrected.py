"""The corrected SPE against linearmodels' SUR, statsmodels' Poisson fit, and the likelihood."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.system import SUR

from hazards import Fit, fit_mle, fit_spe
from hazards.data import partitions
from hazards.errors import InputError
from hazards.estimators.spe.corrected import cells

MODEL = {"prepay": "x + z", "default": "x"}
CAUSES = {"prepay": 1, "default": 2}


@pytest.fixture(scope="module")
def book():
    """Simulated loans of five ages, a third of them entering late."""
    rng, loans = np.random.default_rng(3), 3000
    rows = pd.DataFrame({"loan_id": np.arange(loans).repeat(5), "age": np.tile(range(1, 6), loans)})
    rows["x"], rows["z"] = rng.normal(size=len(rows)), rng.uniform(size=loans).repeat(5)
    rows["zone"] = rng.choice(list("abcd"), loans).repeat(5)
    rows["period"] = rows["age"] + rows["loan_id"] % 40
    rows["w"] = 1 + rows["loan_id"] % 2
    prepay, default = np.exp(-2.7 + 0.5 * rows["x"] + rows["z"]), np.exp(-3.3 - 0.6 * rows["x"])
    ends = rng.exponential(size=len(rows)) < prepay + default
    rows["event"] = ends * (1 + (rng.uniform(size=len(rows)) * (prepay + default) < default))
    is_live = ends.groupby(rows["loan_id"]).cumsum() == ends
    return rows[is_live & ((rows["loan_id"] % 3 > 0) | (rows["age"] > 2))].reset_index(drop=True)


def corrected(rows, **options):
    return fit_spe(rows, **{**MODEL, "cells": "auto", **options})


def assert_near(fit, likelihood):
    assert ((fit.params - likelihood.params).abs() < 0.6 * likelihood.std_errors).all()
    np.testing.assert_allclose(fit.std_errors, likelihood.std_errors, rtol=0.15)


def test_it_is_the_sur_of_the_cells_working_responses(book):
    # Four clumps of x, which four bins keep apart. The outer two have a spread.
    clump = np.select([book["x"] < -0.8, book["x"] < 0.3, book["x"] < 1], [0, 1, 2], 3)
    inside = np.where(np.isin(clump, [0, 3]), 0.1 * book["z"], 0)
    rows = book.assign(x=np.array([0, 1.4, 1.8, 3])[clump] + inside, clump=clump)
    fit = corrected(rows, prepay="x", bins=4, covariance="unadjusted")
    rows["time"] = 1 - (rows["event"] > 0) / 2
    sums = rows.assign(first=rows["time"] * rows["x"], second=rows["time"] * rows["x"] ** 2)
    sums = sums.assign(**{cause: rows["event"] == k for cause, k in CAUSES.items()})
    sums = sums.groupby(["age", "clump"])[["time", "first", "second", *CAUSES]].sum().reset_index()
    mean = sums["first"] / sums["time"]
    variance = sums["second"] / sums["time"] - mean**2
    effects, system = fit.baselines.set_index(["equation", "age"])["log_hazard"], {}
    for cause in CAUSES:
        b = fit.params[cause, "x"]
        log_hazard = effects[cause][sums["age"]].to_numpy() + mean * b + variance * b**2 / 2
        expected = np.exp(log_hazard) * sums["time"]
        # The regressor carries twice the variance term, so the response takes it once more.
        response = log_hazard + variance * b**2 / 2 + (sums[cause] - expected) / expected
        terms = pd.get_dummies(sums["age"], prefix="age", dtype=float).assign(x=mean + variance * b)
        root = np.sqrt(expected)
        system[cause] = (response * root, terms.mul(root, axis=0))
    peer = SUR(system, sigma=np.eye(2)).fit(method="gls", cov_type="unadjusted")
    names = ["prepay_x", "default_x"]
    assert fit.statistics["cells"] == len(sums) == 20
    np.testing.assert_allclose(fit.params, peer.params[names], rtol=1e-7)
    unit_variances = [sm.OLS(*system[cause]).fit().normalized_cov_params for cause in CAUSES]
    np.testing.assert_allclose(np.diag(fit.cov), [own.loc["x", "x"] for own in unit_variances])


@pytest.mark.parametrize("cluster", [["loan_id"], ["period"], ["loan_id", "period"]])
def test_with_too_many_cells_it_is_a_poisson_regression_on_the_rows(book, cluster, monkeypatch):
    monkeypatch.setattr(cells, "MOST_SUMS", 100)
    fit = corrected(book, cluster=cluster)
    assert "Each row is a cell" in fit.notes[0]
    own = pd.concat([book[["x", "z"]], pd.get_dummies(book["age"], dtype=float)], axis=1).to_numpy()
    terms = np.delete(np.kron(np.eye(2), own), own.shape[1] + 1, axis=1)
    events = np.concatenate([book["event"] == k for k in CAUSES.values()]).astype(float)
    time = np.tile(1 - (book["event"] > 0) / 2, 2)
    groups = np.tile(book[cluster].to_numpy(), (2, 1)).squeeze()
    peer = sm.GLM(events, terms, sm.families.Poisson(), exposure=time).fit(
        cov_type="cluster", cov_kwds={"groups": groups}, tol=1e-12
    )
    slopes = [0, 1, own.shape[1]]
    np.testing.assert_allclose(fit.params, peer.params[slopes], rtol=1e-6)
    # The peer also divides by the rows less the parameters. The equations' covariance is here too.
    np.testing.assert_allclose(fit.cov, peer.cov_params()[np.ix_(slopes, slopes)], rtol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": "robust", "holdout": 0.2, "where": "z > 0.1"},
        {"cluster": ["period", "loan_id"], "weights": "w"},
        {"prepay": "bs(x, df=4) + zone", "default": "x * z + zone", "covariance": "clustered"},
    ],
)
def test_it_settles_near_the_likelihood(book, options):
    fit, likelihood = corrected(book, **options), fit_mle(book, **{**MODEL, **options})
    assert_near(fit, likelihood)
    assert (fit.left_out, fit.covariance) == (likelihood.left_out, likelihood.covariance)
    steps = fit.details["refinement"].pivot(index="bins", columns=["equation", "term"])["estimate"]
    np.testing.assert_allclose(steps.iloc[-1][fit.params.index], fit.params)
    assert 0 < fit.statistics["last_move"] < 0.5


def test_partitions_change_nothing_and_weights_are_copies(book, monkeypatch):
    options = {"cluster": "period", "bins": 8, "prepay": "x + z + zone"}
    weighted = corrected(book, weights="w", **options)
    twins = book[book["w"] == 2].assign(loan_id=lambda rows: rows["loan_id"] + 10_000)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 2000)
    copied = corrected(pd.concat([twins, book], ignore_index=True), **options)
    np.testing.assert_allclose(copied.params, weighted.params, rtol=1e-7)
    np.testing.assert_allclose(copied.joint_cov, weighted.joint_cov, rtol=1e-5, atol=1e-12)


def test_a_saved_fit_predicts_with_gaps_empty_levels_and_event_free_ages(book):
    never = (book["event"] == 2) & ((book["zone"] == "a") | (book["age"] == 2))
    rows = book.assign(event=book["event"].mask(never, 0), z=book["z"].mask(book["loan_id"] == 1))
    model = {**MODEL, "default": "x + zone"}
    fit = Fit.from_dict(json.loads(json.dumps(corrected(rows, **model).to_dict())))
    likelihood = fit_mle(rows, **model)
    assert_near(fit, likelihood)
    assert fit.left_out == {"lacks z": 1}
    predicted = fit.predict(rows)
    assert predicted["default"][rows["zone"] == "a"].max() < 1e-50
    np.testing.assert_allclose(predicted.mean(), likelihood.predict(rows).mean(), rtol=0.01)


def test_an_age_that_ends_every_loan_biases_nothing_and_one_that_ends_most_warns(book):
    matures = (book["age"] == 5) & (book["event"] == 0)
    rows = book.assign(event=book["event"].mask(matures, 1))
    fit = corrected(rows)
    assert_near(fit, fit_mle(book[book["age"] < 5], **MODEL))
    assert fit.warnings == ()
    most = book.assign(event=book["event"].mask(matures & (book["loan_id"] % 9 > 0), 1))
    assert "half a period at risk" in corrected(most).warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 100}, "size does not apply"),
        ({"regression": "cell_means"}, "regression does not apply"),
        ({"replications": 5}, "replications does not apply"),
        ({"choose_cells": [["zone"], ["w"]]}, "choose_cells does not apply"),
        ({"covariance": "bootstrap"}, 'covariance = "bootstrap" does not apply'),
        ({"bins": 3}, "bins is 3"),
        ({"bins": 5000}, "the limit is 1,000"),
        ({"prepay": "x + I(2 * x)"}, "collinear"),
        ({"cells": ["zone"], "bins": 8}, "bins needs"),
        ({"cells": ["zone"], "weights": "w"}, "weights needs"),
        ({"cells": ["zone"], "baseline": "log(age)"}, "baseline needs"),
    ],
)
def test_what_does_not_apply_is_refused(book, options, message):
    with pytest.raises(InputError, match=message):
        corrected(book, **options)
