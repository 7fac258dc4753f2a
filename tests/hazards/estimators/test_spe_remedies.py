import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from hazards import InputError, fit_spe
from hazards.data.partitions import partitioned
from hazards.data.rows import loan_draws
from hazards.estimators.spe.bootstrap import _copies
from hazards.estimators.spe.fit import score_cells
from hazards.estimators.spe.sampling import ZERO_CELL

MODEL = {"prepay": "seen + hidden", "default": "seen", "cells": ["group"]}


def simulate(loans, seed=0, groups=20):
    """Both slopes are 0.3. Cells hold all of `seen` and a fifth of the variance of `hidden`."""
    rng = np.random.default_rng(seed)
    group, angle = rng.integers(groups, size=loans), 2 * np.pi / groups
    frame = pd.DataFrame({"loan_id": np.arange(loans), "group": group})
    frame["seen"] = np.sqrt(2) * np.sin(group * angle)
    frame["hidden"] = np.sqrt(0.4) * np.cos(group * angle) + rng.normal(0, np.sqrt(0.8), loans)
    frame["noise"] = rng.integers(30, size=loans)
    rows = frame.merge(pd.DataFrame({"age": [1, 2, 3]}), how="cross")
    prepay = 0.08 * np.exp(0.3 * rows["seen"] + 0.3 * rows["hidden"])
    draw = rng.random(len(rows))
    rows["event"] = np.select([draw < prepay, draw > 1 - 0.04 * np.exp(0.3 * rows["seen"])], [1, 2])
    return rows[rows.groupby("loan_id")["event"].cumsum() == rows["event"]]


@pytest.fixture(scope="module")
def rows():
    return simulate(3000)


def test_the_share_between_cells_predicts_the_shrinkage():
    fit = fit_spe(simulate(60_000), **MODEL)
    table = fit.details["visibility"]
    np.testing.assert_allclose(table["between_share"], [1, 0.2, 1], atol=0.02)
    np.testing.assert_allclose(fit.params, 0.3 * table["own_between_share"], atol=0.03)
    (warning,) = fit.warnings
    assert "in hidden (" in warning
    assert 'estimator = "mle"' in warning


def test_a_thin_sample_does_not_mistake_noise_for_variation_between_cells():
    fit = fit_spe(simulate(60_000, groups=200), **{**MODEL, "prepay": "noise"}, size=900)
    assert fit.statistics["cells"] > 300
    assert fit.statistics["least_between_share_prepay"] < 0.15


def test_cells_that_see_every_term_draw_no_warning():
    assert not fit_spe(simulate(20_000), **{**MODEL, "prepay": "seen"}).warnings


def test_zero_cells_are_counted_and_warned_of():
    fit = fit_spe(simulate(3000, groups=150), **MODEL, size=500)
    assert fit.statistics["zero_cell_share"] == fit.left_out[ZERO_CELL] / 3000
    assert f"{fit.left_out[ZERO_CELL] / 3000:.0%} of loans" in fit.warnings[1]


@pytest.mark.parametrize(("ours", "theirs"), [("clustered", "HC0"), ("unadjusted", "nonrobust")])
def test_cell_means_agree_with_statsmodels(rows, ours, theirs):
    fit = fit_spe(rows, **MODEL, regression="cell_means", covariance=ours)
    for code, cause in enumerate(["prepay", "default"], start=1):
        grouped = rows.assign(hazard=rows["event"] == code).groupby(["group", "age"])
        cells = grouped.mean().assign(events=grouped["hazard"].sum()).reset_index()
        cells = cells[cells["events"] > 0]
        formula = f"np.log(hazard) ~ 0 + C(age) + {MODEL[cause]}"
        peer = smf.wls(formula, cells, weights=cells["events"]).fit(cov_type=theirs)
        ages = fit.baselines[fit.baselines["equation"] == cause]
        np.testing.assert_allclose([*ages["log_hazard"], *fit.params[cause]], peer.params)
        np.testing.assert_allclose([*ages["std_error"], *fit.std_errors[cause]], peer.bse)


@pytest.mark.parametrize("regression", ["loans", "cell_means"])
def test_the_bootstrap_equals_refitting_on_copied_loans(rows, regression):
    model = {**MODEL, "regression": regression}
    fit = fit_spe(rows, **model, covariance="bootstrap", replications=4, seed=3)
    keys = (loan_draws(pd.Series(range(3000)), 3, "bootstrap") * 2.0**53).astype(np.uint64)
    refits = []
    for copies in _copies(keys, 0, np.ones(4)).T:
        times = copies[rows["loan_id"]]
        parts = [rows.assign(loan_id=rows["loan_id"] + 3000 * k)[times > k] for k in range(12)]
        refits.append(fit_spe(pd.concat(parts), **model).parameters["estimate"])
    np.testing.assert_allclose(fit.joint_cov, np.cov(np.transpose(refits)), atol=1e-10)
    assert fit.params.equals(fit_spe(rows, **model).params)


def test_copies_are_independent_poisson_draws():
    keys = np.random.default_rng(0).integers(2**53, size=100_000).astype(np.uint64)
    copies = _copies(keys, 0, np.array([1, 1, 0.3]))
    np.testing.assert_allclose(copies.mean(axis=0), [1, 1, 0.3], atol=0.015)
    np.testing.assert_allclose(np.cov(copies.T), np.diag([1, 1, 0.3]), atol=0.02)


def test_the_bootstrap_redoes_the_draw(rows):
    model = {**MODEL, "prepay": "seen + bs(hidden, df=3)", "replications": 40}
    few, every = (fit_spe(rows, **model, covariance="bootstrap", size=n) for n in (150, "all"))
    assert (few.std_errors["prepay"] > 1.3 * every.std_errors["prepay"]).iloc[1:].all()


@pytest.mark.parametrize("options", [{"size": 900}, {"regression": "cell_means"}])
def test_partitions_change_nothing_and_every_loan_is_counted(rows, options, monkeypatch):
    rows = rows.assign(
        hidden=rows["hidden"].mask(rows["loan_id"] < 400),
        group=rows["group"].mask(rows["loan_id"] >= 2990),
    )
    model = {**MODEL, **options, "covariance": "bootstrap", "replications": 5}
    whole = fit_spe(rows, **model)
    monkeypatch.setattr("hazards.data.partitions._ROWS_PER_PARTITION", 900)
    split = fit_spe(rows[::-1], **model)
    np.testing.assert_allclose(split.params, whole.params)
    np.testing.assert_allclose(split.joint_cov, whole.joint_cov, atol=1e-10)
    assert split.left_out == whole.left_out
    assert split.left_out["no group, so no cell"] == 10
    assert split.statistics["loans"] + sum(split.left_out.values()) == 3000
    json.dumps(split.to_dict(), allow_nan=False)


def test_scores_equal_leaving_out_each_loan_in_turn():
    rows = simulate(150)
    exits = np.column_stack([rows["event"] == 1, rows["event"] == 2]).astype(float)
    loan, age, group = (rows[name].to_numpy() for name in ("loan_id", "age", "group"))
    errors = np.zeros((2, 2))
    for k in range(len(rows)):
        peers = (loan != loan[k]) & (age == age[k])
        cell = peers & (group == group[k])
        guesses = [exits[peers].mean(axis=0), exits[cell if cell.any() else peers].mean(axis=0)]
        errors += (exits[k] - guesses) ** 2
    scores = score_cells(partitioned(rows), [["group"], []])[["skill_prepay", "skill_default"]]
    np.testing.assert_allclose(scores, [1 - errors[1] / errors[0], [0, 0]], atol=1e-12)


def test_the_cells_that_drive_the_hazards_are_chosen(rows):
    candidates = [["noise"], ["group"], ["group", "noise"]]
    fit = fit_spe(rows, **{**MODEL, "cells": None}, choose_cells=candidates)
    assert fit.details["cell_choice"]["chosen"].tolist() == [False, True, False]
    assert "by group, age" in fit.notes[0]
    assert fit.params.equals(fit_spe(rows, **MODEL).params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"choose_cells": [["group"], ["noise"]]}, "not both"),
        ({"cells": ["grup"]}, "Did you mean group"),
        ({"regression": "means"}, "cell_means"),
        ({"covariance": "robust"}, "bootstrap"),
        ({"size": 0}, "size is 0"),
        ({"replications": 1}, "2 or more"),
        ({"cells": [], "regression": "cell_means"}, "too few usable rows"),
    ],
)
def test_bad_options_are_named(rows, options, message):
    with pytest.raises(InputError, match=message):
        fit_spe(rows, **{**MODEL, **options})
