from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from hazards.curves.counts import count_cells, with_hazards
from hazards.curves.incidence import cumulative_incidence, survival_curves
from hazards.errors import InputError

R = Path(__file__).parent / "r"  # simulated loans and R's results for them, from r/curves.R
LOANS = pd.read_csv(R / "simulated_loans.csv")


def counted(loans):
    rows = loans.loc[loans.index.repeat(loans["exit"] - loans["entry"])]
    rows = rows.assign(age=rows["entry"] + 1 + rows.groupby(level=0).cumcount().to_numpy())
    return count_cells(rows.assign(event=rows["event"] * (rows["age"] == rows["exit"])), ["group"])


def counts_of(*rows):
    return pd.DataFrame(rows, columns=["age", "at_risk", "prepaid", "defaulted"])


@pytest.mark.parametrize(("cause", "code"), [("prepay", 1), ("default", 2)])
def test_hazards_and_curves_agree_with_lifelines_on_loan_durations(cause, code):
    loans = LOANS[LOANS["group"] == "low"]
    assert (loans["entry"] > 0).sum() > 30
    hazards = with_hazards(counted(loans))
    spells = {
        "durations": loans["exit"],
        "event_observed": loans["event"] == code,
        "entry": loans["entry"],
        "timeline": hazards["age"],
    }
    cumulative = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(**spells).cumulative_hazard_
    assert_allclose(hazards[f"{cause}_hazard"].cumsum(), cumulative.iloc[:, 0], atol=1e-12)

    peer = KaplanMeierFitter().fit(**spells)
    curve = survival_curves(hazards, []).query("cause == @cause")
    assert_allclose(curve["survival"], peer.survival_function_.iloc[:, 0], atol=1e-12)
    assert_allclose(curve[["lower", "upper"]], peer.confidence_interval_, atol=1e-12)


def test_curves_and_bands_agree_with_survfit_under_late_entry():
    expected = pd.read_csv(R / "survfit_survival.csv")
    for limit in ("lower", "upper"):  # R gives no band where the curve is 0 or 1
        expected[limit] = expected[limit].fillna(expected["survival"])
    assert_frame_equal(survival_curves(counted(LOANS), ["group"]), expected, rtol=1e-9)


def test_band_is_greenwoods_on_the_log_log_scale():
    curve = survival_curves(counts_of((1, 100, 8, 2), (2, 120, 20, 4)), []).iloc[1]
    survival = 0.9 * 0.8
    spread = 1.959964 * np.sqrt(10 / (100 * 90) + 24 / (120 * 96)) / -np.log(survival)
    expected = [survival, survival ** np.exp(spread), survival ** np.exp(-spread)]
    assert curve[["survival", "lower", "upper"]].tolist() == pytest.approx(expected)


def test_incidence_agrees_with_cmprsk():
    incidence = cumulative_incidence(counted(LOANS.assign(entry=0)), ["group"])
    expected = pd.read_csv(R / "cmprsk_incidence.csv")
    assert_frame_equal(incidence.drop(columns="surviving"), expected, rtol=1e-12)


def test_incidence_agrees_with_multi_state_survfit_under_late_entry():
    expected = pd.read_csv(R / "survfit_incidence.csv")
    assert_frame_equal(cumulative_incidence(counted(LOANS), ["group"]), expected, rtol=1e-12)


def test_a_risk_set_may_empty_and_fill_again():
    counts = counts_of((3, 4, 1, 0), (9, 2, 0, 1), (10, 1, 0, 0), (11, 1, 1, 0), (12, 5, 1, 0))
    alive = survival_curves(counts, []).query("cause == 'any'")
    assert alive["age"].tolist() == [3, 9, 10, 11, 12]
    assert_allclose(alive["survival"], [3 / 4, 3 / 8, 3 / 8, 0, 0])
    assert_allclose(cumulative_incidence(counts, []).iloc[-1], [12, 5 / 8, 3 / 8, 0])


@pytest.mark.parametrize("seed", range(8))
def test_both_estimators_tell_one_story(seed):
    rng = np.random.default_rng(seed)
    at_risk = rng.integers(1, 10 ** rng.integers(1, 11), size=1 + 3 * seed)
    prepaid = rng.binomial(at_risk, 0.3)
    ages = np.cumsum(rng.integers(1, 3, len(at_risk)))
    counts = counts_of(
        *zip(ages, at_risk, prepaid, rng.binomial(at_risk - prepaid, 0.1), strict=True)
    )
    curves, incidence = survival_curves(counts, []), cumulative_incidence(counts, [])
    assert_allclose(incidence[["prepaid", "defaulted", "surviving"]].sum(axis=1), 1)
    assert_allclose(curves.query("cause == 'any'")["survival"], incidence["surviving"])
    assert curves["survival"].between(curves["lower"], curves["upper"]).all()


def test_keys_left_out_are_summed_over():
    pooled = counted(LOANS.assign(group="all"))
    for curve in (survival_curves, cumulative_incidence):
        assert_frame_equal(curve(counted(LOANS), []), curve(pooled, []))


def test_no_counts_give_no_rows():
    for curve in (survival_curves, cumulative_incidence):
        empty = curve(counted(LOANS)[:0], ["group"])
        assert empty.empty
        assert list(empty) == list(curve(counted(LOANS), ["group"]))


def test_a_key_named_like_a_result_is_refused():
    with pytest.raises(InputError, match="grouped by cause"):
        survival_curves(counted(LOANS).rename(columns={"group": "cause"}), ["cause"])
