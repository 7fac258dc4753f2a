import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from linearmodels.system import SUR

from hazards import Fit, InputError, fit_spe
from hazards.curves.counts import count_cells, with_hazards
from hazards.estimators.spe.sampling import ZERO_CELL, combine_samples, draw_sample
from hazards.estimators.spe.sur import fit_sample

R = Path(__file__).parent / "r"
CELLS = ["region", "ltv_group"]
MODEL = {"prepay": "poption + pneq", "default": "pneq + ltv", "cells": CELLS}


@pytest.fixture(scope="module")
def sample():
    return pd.read_csv(R / "systemfit_sample.csv")


def test_agrees_with_systemfit(sample):
    fit = fit_sample(sample, prepay="x + z:g", default="z + g", covariance="unadjusted")
    r = pd.read_csv(R / "systemfit.csv", index_col="name")
    is_age = r.index.str.contains("age")
    slopes = r[~is_age].dropna()
    np.testing.assert_allclose(fit.params, slopes["estimate"], rtol=1e-9)
    np.testing.assert_allclose(fit.std_errors, slopes["std_error"], rtol=1e-9)
    np.testing.assert_allclose(fit.baselines[["log_hazard", "std_error"]], r[is_age], rtol=1e-9)
    for name, value in r["estimate"][r["std_error"].isna()].items():
        assert fit.statistics[name] == pytest.approx(value, rel=1e-9)


def test_clustered_errors_equal_those_with_age_dummies(sample):
    fit = fit_sample(sample, prepay="x", default="z")
    ages = pd.get_dummies(sample["age"], prefix="age", dtype=float)
    peer = SUR(
        {
            "prepay": (np.log(sample["prepay_hazard"]), ages.join(sample["x"])),
            "default": (np.log(sample["default_hazard"]), ages.join(sample["z"])),
        }
    ).fit(method="gls", cov_type="clustered", clusters=sample[["cell"]])
    order = [5, 11, *range(5), *range(6, 11)]
    np.testing.assert_allclose(fit.joint_cov, peer.cov.iloc[order, order], rtol=1e-7, atol=1e-13)


def test_the_sample_holds_last_rows_with_their_cells_hazards(panel):
    hazards = with_hazards(count_cells(panel, CELLS))
    drawn = combine_samples([draw_sample(panel, hazards, CELLS, "all", 0)], "all")
    events = pd.get_dummies(panel["event"]).groupby(
        [panel[k] for k in [*CELLS, "age"]], observed=True
    )
    plain = panel.join(events.transform("mean")).groupby("loan_id", observed=True).tail(1)
    plain = plain[(plain[1] > 0) & (plain[2] > 0)]
    assert drawn.rows["loan_id"].tolist() == sorted(plain["loan_id"])
    plain = plain.set_index("loan_id").loc[drawn.rows["loan_id"]]
    np.testing.assert_allclose(drawn.rows[["prepay_hazard", "default_hazard"]], plain[[1, 2]])
    np.testing.assert_array_equal(drawn.rows["poption"], plain["poption"])
    assert drawn.left_out == {ZERO_CELL: 6000 - len(plain)}


def test_the_seed_alone_decides_the_sample(panel):
    fit = fit_spe(panel, **MODEL, size=800, seed=5)
    shuffled = fit_spe(panel.sample(frac=1, random_state=1), **MODEL, size=800, seed=5)
    assert fit.params.equals(shuffled.params)
    assert not fit.params.equals(fit_spe(panel, **MODEL, size=800, seed=6).params)
    assert fit.statistics["loans"] == 800 == 6000 - sum(fit.left_out.values())


def test_units_change_only_the_coefficients_scale(sample):
    plain = fit_sample(sample, prepay="x + z", default="z")
    dollars = fit_sample(sample.assign(x=sample["x"] * 1e9), prepay="x + z", default="z")
    np.testing.assert_allclose(dollars.params * [1e9, 1, 1], plain.params, rtol=1e-8)
    np.testing.assert_allclose(dollars.std_errors * [1e9, 1, 1], plain.std_errors, rtol=1e-8)


def test_a_saved_fit_builds_the_same_terms_for_other_rows(sample):
    prepay = "bs(x, df=4) + C(g, Treatment('b')) + center(x):z + C(z > 0)"
    default = "poly(z, 2) + cr(x, df=3, constraints='center') + log(abs(z))"
    fit = fit_sample(sample, prepay=prepay, default=default)
    saved = Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))
    assert saved.summary() == fit.summary()
    for cause, design in saved.designs.items():
        whole = fit.designs[cause].matrix(sample)
        np.testing.assert_allclose(design.matrix(sample[7:9]), whole[7:9], rtol=1e-12)
    with pytest.raises(InputError, match="takes the value d, which the fitted model never saw"):
        saved.designs["prepay"].matrix(sample.assign(g="d"))


def test_loans_that_lack_a_covariate_are_counted(sample):
    gappy = sample.assign(x=sample["x"].mask(sample.index < 7))
    assert fit_sample(gappy, prepay="x", default="z").left_out == {"lacks x": 7}
    assert fit_sample(gappy, prepay="z", default="z").statistics["loans"] == 300


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z + I(x - 2 * z)", r"I\(x - 2 \* z\) in the prepay formula is collinear with x, z"),
        ("x + age", "age in the prepay formula is collinear with the age effects"),
        ("log(x)", r"log\(x\) is infinite or undefined"),
        ("lgo(x)", "Did you mean log"),
        ("I(x.mean())", "not offered"),
        ("I(x[0])", "not allowed"),
        ("y ~ x", "without ~"),
        ("x +", "Cannot read the formula"),
        ("1", "has no term"),
        ("prepay_hazard", "no column"),
    ],
)
def test_bad_formulas_are_named(sample, formula, message):
    with pytest.raises(InputError, match=message):
        fit_sample(sample, prepay=formula, default="z")


def test_a_panel_with_a_repeated_row_is_refused(panel):
    with pytest.raises(InputError, match="two rows at age 1"):
        fit_spe(pd.concat([panel, panel[:1]]), **MODEL)
