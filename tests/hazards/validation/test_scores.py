"""Streamed scores against SciPy's Mann-Whitney statistic and plain pandas."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hazards
from hazards.data import partitions
from hazards.data.partitions import partitioned
from hazards.fitting.holdout import Holdout
from hazards.validation.scores import score_fit


@pytest.fixture(scope="module")
def fit(panel):
    return hazards.fit_mle(panel, prepay="poption + pneq", default="pneq + ltv")


def test_scores_match_direct_computation(fit, panel):
    result = score_fit(fit, partitioned(panel), Holdout("1986Q1"))
    predicted, late = fit.predict(panel), panel["year"] >= 1986
    assert len(result.scores) == 4
    for score in result.scores.itertuples():
        chosen = late == (score.sample == "out of sample")
        risk = predicted.loc[chosen, score.cause]
        actual = panel.loc[chosen, "event"] == {"prepay": 1, "default": 2}[score.cause]
        wins = stats.mannwhitneyu(risk[actual], risk[~actual]).statistic
        assert score.auc == pytest.approx(wins / actual.sum() / (~actual).sum(), abs=5e-5)
        assert score.brier == pytest.approx(((actual - risk) ** 2).mean())
        own = result.calibration.query("sample == @score.sample and cause == @score.cause")
        for by in ("age", "quarter", "vintage"):
            groups = own[own["by"] == by]
            for column, values in (("actual_rate", actual), ("predicted_rate", risk)):
                means = values.groupby(panel.loc[chosen, by], observed=True).mean()
                assert groups["group"].tolist() == means.index.astype(str).tolist()
                np.testing.assert_allclose(groups[column], means)
        deciles = risk.groupby(pd.qcut(risk, 10), observed=True).mean()
        np.testing.assert_allclose(
            own.query("by == 'decile'")["predicted_rate"], deciles, rtol=0.01
        )


def test_partitions_change_nothing(fit, panel, monkeypatch):
    whole = score_fit(fit, partitioned(panel), Holdout(0.25, 1))
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 40_000)
    shuffled = partitioned(panel.sample(frac=1, random_state=1))
    pieces = score_fit(fit, shuffled, Holdout(0.25, 1))
    pd.testing.assert_frame_equal(whole.scores, pieces.scores, rtol=1e-10)
    pd.testing.assert_frame_equal(whole.calibration, pieces.calibration, rtol=1e-10)


def test_a_weight_of_two_is_a_loan_counted_twice(fit, panel):
    twice = panel[panel["ltv"] > 0.8]
    copies = pd.concat([panel, twice.assign(loan_id="copy " + twice["loan_id"].astype(str))])
    copied = score_fit(fit, partitioned(copies.astype({"loan_id": str}))).scores
    weighted = score_fit(fit, partitioned(panel.assign(w=1 + (panel["ltv"] > 0.8))), weights="w")
    pd.testing.assert_frame_equal(weighted.scores.drop(columns="rows"), copied.drop(columns="rows"))


def test_a_row_that_lacks_a_covariate_is_counted_and_not_scored(fit, panel):
    result = score_fit(fit, partitioned(panel.assign(pneq=panel["pneq"].mask(panel.index == 0))))
    assert result.left_out == {"lacks pneq (in sample)": 1}
    assert result.scores["rows"][0] == len(panel) - 1


def test_a_holdout_takes_whole_loans_and_leaves_both_sides(panel):
    held = pd.Series(Holdout(0.25, 1).held(panel)).groupby(panel["loan_id"], observed=True).mean()
    assert set(held) == {0, 1}
    assert held.mean() == pytest.approx(0.25, abs=0.02)  # 3.5 binomial standard errors
    assert Holdout(0.25, 1).split(partitioned(panel))[1] == held.sum()
    for quarter, message in (("1900Q1", "every row"), ("2100Q1", "no row")):
        with pytest.raises(hazards.InputError, match=message):
            Holdout(quarter).split(partitioned(panel))


def test_values_beyond_a_spline_lose_only_their_own_quarters(panel):
    early = panel["year"] < 1986
    fit = hazards.fit_mle(panel[early], prepay="bs(poption, df=3)", default="pneq")
    beyond = ~panel["poption"].between(*panel["poption"][early].agg(["min", "max"]))
    result = score_fit(fit, partitioned(panel), Holdout("1986Q1"))
    assert result.scores["rows"].iloc[-1] == (~early & ~beyond).sum()
    assert list(result.left_out.values()) == [panel["loan_id"][beyond].nunique()]
