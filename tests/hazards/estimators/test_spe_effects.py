"""Fixed effects and clusters in the SPE, against the same models with dummies."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hazards import Fit, InputError, fit_mle, fit_spe
from tests.hazards.estimators.test_everyday import draw_rows

KINDS = {
    "loans": {"cells": ["kind", "band"]},
    "cell means": {"cells": ["kind", "band"], "regression": "cell_means"},
    "corrected": {"cells": "auto", "bins": 4},
}


@pytest.fixture(scope="module")
def rows():
    rows = draw_rows()
    first = rows.groupby("loan_id")["x"].transform("first")
    return rows.assign(band=pd.qcut(first, 4, labels=[*"pqrs"]).astype(str))


@pytest.mark.parametrize("errors", [{}, {"covariance": "unadjusted"}, {"cluster": "age"}])
@pytest.mark.parametrize("kind", KINDS)
def test_absorbed_effects_are_dummies(rows, kind, errors):
    options = KINDS[kind] | errors
    ours = fit_spe(rows, prepay="x + z", default="z", absorb=["kind", "band"], **options)
    ours = Fit.from_dict(json.loads(json.dumps(ours.to_dict(), allow_nan=False)))
    theirs = fit_spe(rows, prepay="x + z + kind + band", default="z + kind + band", **options)
    own = ours.params.index
    np.testing.assert_allclose(ours.params, theirs.params[own], rtol=1e-6)
    np.testing.assert_allclose(ours.cov, theirs.cov.loc[own, own], rtol=1e-5, atol=1e-12)
    np.testing.assert_allclose(ours.predict(rows), theirs.predict(rows), rtol=1e-5)
    assert ours.absorbed == ["kind", "band"]


@pytest.mark.parametrize("kind", ["loans", "cell means"])
def test_clusters_that_are_the_cells_give_the_usual_errors(rows, kind):
    rows = rows.assign(own=rows["kind"] + rows["band"] + rows["age"].astype(str))
    model = KINDS[kind] | {"prepay": "x", "default": "z", "cells": ["own"]}
    ours, usual = fit_spe(rows, **model, cluster="own"), fit_spe(rows, **model)
    cells = usual.statistics["cells"]
    assert (ours.covariance, ours.statistics["clusters_own"]) == ("clustered by own", cells)
    np.testing.assert_allclose(ours.joint_cov, usual.joint_cov * cells / (cells - 1), atol=1e-10)
    assert not any("split the cells" in warning for warning in ours.warnings)


def test_published_clusters_are_statsmodels(rows):
    """With the same terms in both equations, SUR is least squares."""
    cell = rows.groupby(["kind", "band", "age"])["event"]
    prepay, default = (cell.transform(lambda own, k=k: (own == k).mean()) for k in (1, 2))
    last = rows.assign(h=prepay)[
        (default > 0) & (prepay > 0) & ~rows.duplicated("loan_id", keep="last")
    ]
    ols = smf.ols("np.log(h) ~ x + C(age) + kind", last)
    groups = {"groups": pd.factorize(last["state"])[0], "use_correction": False}
    theirs, count = ols.fit(cov_type="cluster", cov_kwds=groups), last["state"].nunique()
    ours = fit_spe(rows, prepay="x", default="x", **KINDS["loans"], absorb="kind", cluster="state")
    assert ours.params["prepay", "x"] == pytest.approx(theirs.params["x"])
    expected = theirs.bse["x"] * np.sqrt(count / (count - 1))
    assert ours.std_errors["prepay", "x"] == pytest.approx(expected)
    assert any("split the cells" in warning for warning in ours.warnings)


def test_the_corrected_spe_follows_the_likelihood_with_a_baseline_and_a_half_life(rows):
    model = {"prepay": "x", "default": "z", "baseline": "log(age)", "half_life": 4}
    rows = rows.assign(quarter=(pd.Period("2005Q1") + rows["age"].to_numpy()).astype(str))
    model |= {"weights": "w", "absorb": "zone"}
    ours, theirs = fit_spe(rows, **model, cells="auto", bins=16), fit_mle(rows, **model)
    assert ((ours.params - theirs.params).abs() < 0.3 * theirs.std_errors).all()
    np.testing.assert_allclose(ours.std_errors, theirs.std_errors, rtol=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"absorb": "kind", "covariance": "bootstrap"}, "bootstrap cannot absorb"),
        ({"absorb": "zone", "regression": "cell_means"}, "Add zone to cells"),
        ({"cluster": "state", "regression": "cell_means"}, "Add state to cells"),
        ({"absorb": "kind", "default": "kind"}, "collinear with the age effects and the absorbed"),
        ({"half_life": 4}, 'half_life needs cells = "auto"'),
    ],
)
def test_the_published_spe_refuses(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit_spe(rows, **{"prepay": "x", "default": "z"} | KINDS["loans"] | options)
