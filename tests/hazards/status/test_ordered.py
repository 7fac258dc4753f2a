import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from hazards.compute.workers import Workers
from hazards.data.partitions import FramePartition
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.fitting.holdout import Holdout
from hazards.reporting.renderers.text import as_text
from hazards.status.ordered import fit_ordered_logit
from hazards.status.states import STATES, partitioned_transitions
from hazards.status.tables import status_tables


def transitions(size=3000):
    """The rows of r/polr.R. The true coefficients are 0.03 and 0.5, and the cuts 0.9 and 3.6."""
    i = np.arange(1, size + 1)
    rows = pd.DataFrame({"loan_id": i // 5, "ltv": 60 + i * 37 % 41, "arm": 1.0 * (i % 3 == 0)})
    latent = 0.03 * (rows.ltv - 80) + 0.5 * rows.arm + logit((i * 7919 % 1009 + 0.5) / 1009)
    y, previous = np.digitize(latent, [-1.5, 1.2]), 1 + i % 2
    return rows.assign(
        y=y,
        vintage=2005 + i // 5 % 2,
        previous=pd.Categorical.from_codes(previous, STATES, ordered=True),
        state=np.array(STATES)[previous + y - 1],
    )


ROWS = transitions()


def fit(rows=ROWS, **options):
    return fit_ordered_logit(rows, **{"formula": "ltv + arm", "holdout": 0, **options})


def test_agrees_with_polr():
    ours = fit(covariance="unadjusted")
    polr = pd.read_csv(Path(__file__).parent / "r" / "polr.csv")
    assert_allclose(ours.parameters.estimate, polr.estimate, rtol=1e-5)
    assert_allclose(np.sqrt(np.diag(ours.joint_cov)), polr.std_error, rtol=1e-5)


def test_agrees_with_statsmodels():
    model = OrderedModel(ROWS.y, ROWS[["ltv", "arm"]] - [80, 0], distr="logit")
    peer, ours = model.fit(method="newton", disp=False), fit()
    assert_allclose(ours.params, peer.params[:2], rtol=1e-5)
    assert_allclose(ours.statistics["log_likelihood"], peer.llf, rtol=1e-9)
    scores = pd.DataFrame(model.score_obs(peer.params.to_numpy())).groupby(ROWS.loan_id).sum()
    half = scores.to_numpy() @ peer.cov_params().to_numpy()
    errors = np.sqrt((half**2).sum(axis=0) * len(half) / (len(half) - 1))
    assert_allclose(ours.std_errors, errors[:2], rtol=1e-5)
    null, full = np.exp(2 * np.array([peer.llnull, peer.llf]) / len(ROWS))
    assert_allclose(ours.statistics["rescaled_r_squared"], (1 - null / full) / (1 - null), 1e-5)
    counts = ours.details["status_classification"].iloc[:3]
    predicted = peer.predict().argmax(axis=1)
    assert_allclose(counts.hit_rate, (predicted == ROWS.y).mean())
    assert_allclose(counts.always_unchanged, (ROWS.y == 1).mean())
    welch = stats.ttest_ind(ROWS.ltv[ROWS.y == 2], ROWS.ltv[ROWS.y == 0], equal_var=False)
    means = ours.details["status_means"].iloc[0]
    assert_allclose([means.t_worse_improved, means.p_worse_improved], tuple(welch), rtol=1e-7)


def test_recovers_known_coefficients():
    ours = fit(transitions(120_000))
    assert_allclose(ours.parameters.estimate, [0.03, 0.5, 0.9, 3.6], rtol=0.02)
    assert 49_000 < ours.details["status_effects"].rows[0] < 51_000


def test_effects_match_finite_differences():
    ours = fit(
        formula="ltv * arm",
        pooled={"both": ["ltv", "arm"]},
        what_if={"cut": {"add": {"ltv": -10}, "previous": "serious"}},
    )
    a, b, both, _, cut = ours.parameters.estimate

    def worse(ltv=ROWS.ltv, arm=ROWS.arm):
        return np.mean(expit(a * ltv + b * arm + both * ltv * arm - cut))

    effects, top = ours.details["status_effects"], ROWS.ltv.quantile(0.75)
    expected = worse(top) - worse(80), worse(arm=1) - worse(arm=0), worse(top, 1) - worse(80, 0)
    assert_allclose(effects.worse, expected)
    assert_allclose(effects.slope[0], (worse(80.001) - worse(79.999)) / 0.002, rtol=1e-6)
    own = ROWS[ROWS.previous == "serious"]
    change = worse(own.ltv - 10, own.arm) - worse(own.ltv, own.arm)
    assert_allclose(ours.details["status_what_if"].change[2], change)


def test_held_out_and_prepaid_rows_are_not_fitted_in_any_partitioning():
    rows = pd.concat([ROWS, ROWS.tail(1).assign(state="prepaid", ltv=np.nan)])
    parts = [rows[rows.loan_id < 99], rows[:0], rows[rows.loan_id >= 99]]
    panel = replace(
        partitioned_transitions(rows),
        partitions=tuple(FramePartition(part, None) for part in parts),
        workers=Workers(kept_bytes=0),
    )
    ours, held = fit(panel, holdout=0.25, seed=3), Holdout(0.25, 3).held(ROWS)
    assert_allclose(ours.joint_cov, fit(ROWS[~held]).joint_cov)
    assert ours.statistics["prepaid_left_out"] == 1
    counts = ours.details["status_classification"].tail(3)
    assert_allclose(
        counts[["improved", "unchanged", "worse"]].sum(axis=1), np.bincount(ROWS.y[held])
    )


def test_groups_are_fitted_apart_and_tabulated():
    rows = ROWS.assign(vintage=ROWS.vintage.where(ROWS.loan_id > 9, 1999))
    formula, cases = "previous + ltv + arm", {"cut": {"add": {"ltv": -10}}}
    signs = {"ltv": "+", "arm": "-"}
    ours = fit(rows, formula=formula, by="vintage", expected_signs=signs, what_if=cases)
    ours = Fit.from_dict(json.loads(json.dumps(ours.to_dict(), allow_nan=False)))
    alone = fit(rows[rows.vintage == 2006], formula=formula)
    found = ours.details["status_estimates"].query("group == '2006'")
    assert_allclose(found.estimate, alone.parameters.estimate)
    assert "No separate fit for vintage 1999" in ours.warnings[0]
    tables = status_tables(ours, "Status", {}, [])
    assert [str(row[-1]) for row in tables["signs"].body] == ["2", "0"]
    assert f"{alone.params['status', 'arm']:.3f}" in as_text(tables["by_group"])
    assert "previous=serious" in as_text(tables["effects"])


def test_few_loans_are_refused_or_warned_of_however_many_their_months():
    with pytest.raises(InputError, match="only 19 fitted loans"):
        fit(ROWS.assign(loan_id=ROWS.loan_id % 19))
    assert "fragile" in fit(ROWS.assign(loan_id=ROWS.loan_id % 39)).warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "state"}, "is the outcome"),
        ({"formula": "ltv + I(2 * ltv)"}, "collinear"),
        ({"formula": "y"}, "Separation|converge|flat"),
        ({"holdout": 1}, "holdout is 1"),
        ({"expected_signs": {"ltw": "+"}}, "Did you mean ltv"),
        ({"pooled": {"a": ["ltw"]}}, "Did you mean ltv"),
        ({"what_if": {"a": {"add": {"vintage": 1}}}}, "formula lacks"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        fit(**options)


def test_where_equals_choosing_the_rows_beforehand():
    fit = fit_ordered_logit(ROWS, formula="ltv + arm", where="vintage == 2006")
    plain = fit_ordered_logit(ROWS.query("vintage == 2006"), formula="ltv + arm")
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
    pd.testing.assert_frame_equal(fit.details["status_effects"], plain.details["status_effects"])
    assert fit.left_out["excluded by where"] == ROWS.query("vintage == 2005")["loan_id"].nunique()
