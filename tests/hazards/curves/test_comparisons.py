"""Bands and tests between groups, against R's output from r/comparisons.R on simulated loans."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from hazards.curves.comparisons import gray_test, logrank_test
from hazards.curves.incidence import incidence, survival
from hazards.curves.plots import plot_incidence, plot_survival
from hazards.data import partitions
from hazards.errors import DataWarning, InputError

R = Path(__file__).parent / "r"
LOANS = pd.read_csv(R / "compared_loans.csv")
ERRORS = pd.read_csv(R / "standard_errors.csv")
TESTS = pd.read_csv(R / "group_tests.csv", index_col="cause")


def expanded(loans):
    rows = loans.loc[loans.index.repeat(loans["exit"] - loans["entry"])]
    rows = rows.assign(age=rows["entry"] + 1 + rows.groupby(level=0).cumcount().to_numpy())
    return rows.assign(event=rows["event"] * (rows["age"] == rows["exit"]))


LATE, FROM_BIRTH = expanded(LOANS), expanded(LOANS.assign(entry=0))


def at_rs_ages(curves):
    return ERRORS[["group", "age"]].merge(curves)


@pytest.mark.parametrize("exits", ["prepaid", "defaulted"])
def test_errors_of_incidence_are_survfits_and_near_cmprsks(exits):
    for weights, column in ((None, exits), ("w", f"weighted_{exits}")):
        found = at_rs_ages(incidence(LATE, "group", weights, bands=True))
        assert_allclose(found[f"{exits}_std_error"], ERRORS[column], atol=1e-9)
        spread = np.exp(1.959964 * ERRORS[column] / found[exits] / np.log(found[exits]))
        assert_allclose(found[f"{exits}_upper"], found[exits] ** spread, atol=1e-6)
    found = at_rs_ages(incidence(FROM_BIRTH, "group", bands=True)).query("age <= 6")
    aalens = ERRORS.loc[found.index, f"cuminc_{exits}"]  # another estimator of the same variance
    assert_allclose(found[f"{exits}_std_error"], aalens, rtol=0.02)


@pytest.mark.parametrize(("cause", "column"), [("any", "surviving"), ("default", "km")])
def test_weighted_survival_has_survfits_robust_band(cause, column):
    found = at_rs_ages(survival(LATE, "group", "w").query("cause == @cause")).query("survival > 0")
    share, error = found["survival"], ERRORS.loc[found.index, f"weighted_{column}"]
    assert_allclose(found["upper"], share ** np.exp(1.959964 * error / share / np.log(share)), 1e-6)


@pytest.mark.parametrize("cause", TESTS.index)
def test_the_logrank_test_is_rs(cause):
    found = [
        logrank_test(FROM_BIRTH, "group", cause),
        logrank_test(LATE, "group", cause),
        logrank_test(LATE, "group", cause, weights="w"),
    ]
    expected = TESTS.loc[cause, ["survdiff", "late_entry", "weighted"]]
    assert_allclose([test.statistic for test in found], expected, rtol=1e-9)
    assert [test.df for test in found] == [2, 2, 2]
    assert found[0].p_value == pytest.approx(np.exp(-expected["survdiff"] / 2))


@pytest.mark.parametrize("cause", ["prepay", "default"])
def test_grays_test_is_cmprsks(cause):
    test = gray_test(FROM_BIRTH, "group", cause)
    assert (test.statistic, test.df) == (pytest.approx(TESTS.loc[cause, "gray"], rel=1e-9), 2)


def test_the_weighted_gray_test_is_the_jackknife_of_its_score():
    loans = LOANS[LOANS["group"] != "c"].reset_index(drop=True)
    ages, is_a = np.arange(1, loans["exit"].max() + 1), loans[["group"]].to_numpy() == "a"
    at_risk = (loans[["entry"]].to_numpy() < ages) & (ages <= loans[["exit"]].to_numpy())
    ends, event = loans[["exit"]].to_numpy() == ages, loans[["event"]].to_numpy()

    def score(w):
        sets, defaults = [], []
        for own in (is_a, ~is_a):
            n, d, either = (
                w @ (own & x) for x in (at_risk, ends & (event == 2), ends & (event > 0))
            )
            n = np.maximum(n, 1e-30)
            before = np.r_[1, np.cumprod(1 - either / n)[:-1]]
            sets.append(n * np.r_[1, 1 - np.cumsum(before * d / n)[:-1]] / np.maximum(before, 1e-9))
            defaults.append(d)
        return np.sum(defaults[0] - sum(defaults) * sets[0] / sum(sets))

    w = loans["w"].to_numpy()
    influence = [(score(w + step) - score(w - step)) / 2e-4 for step in np.diag(1e-4 * w)]
    found = gray_test(expanded(loans), "group", "default", weights="w")
    assert found.statistic == pytest.approx(score(w) ** 2 / np.sum(np.square(influence)), rel=1e-6)


def test_the_weights_scale_and_the_partitions_change_nothing(monkeypatch):
    def results(rows):
        tests = (test(rows, "group", "default", weights="w") for test in (logrank_test, gray_test))
        return incidence(rows, "group", "w", bands=True), [test.statistic for test in tests]

    curves, statistics = results(LATE)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 400)
    doubled, again = results(LATE.sort_values("group").eval("w = 2 * w"))
    assert_frame_equal(curves, doubled, atol=1e-7)
    assert again == pytest.approx(statistics)


def test_a_loan_that_changes_group_is_a_late_entrant_to_the_next():
    moving = LATE.assign(group=np.where(LATE["age"] > 2 + LATE["loan_id"] % 3, "old", "young"))
    apart = moving.assign(loan_id=2 * moving["loan_id"] + (moving["group"] == "old"))
    assert_frame_equal(*(incidence(rows, "group", "w", bands=True) for rows in (moving, apart)))
    assert logrank_test(moving, "group") == logrank_test(apart, "group")
    with pytest.raises(InputError, match="loans move between"):
        gray_test(moving, "group", "default")
    with pytest.raises(InputError, match=r"old at 3.*age >= 3"):
        gray_test(apart, "group", "default")
    assert gray_test(apart, "group", "default", where="age >= 3").df == 1


def test_rows_without_a_group_or_a_weight_are_left_out_with_a_warning():
    gaps = LATE.assign(
        group=LATE["group"].mask(LATE["loan_id"] <= 20), w=LATE["w"].mask(LATE["loan_id"] > 440)
    )
    with pytest.warns(DataWarning, match="lack") as caught:
        found = incidence(gaps, "group", "w", bands=True)
    assert len(caught) == 2
    expected = incidence(LATE, "group", "w", where="loan_id > 20 and loan_id <= 440", bands=True)
    assert_frame_equal(found, expected)


def test_tests_that_cannot_be_made_are_refused_or_warned_of():
    with pytest.raises(InputError, match="by makes 1"):
        logrank_test(LATE, "group", where="group == 'a'")
    with pytest.raises(InputError, match="No loan has defaulted"):
        gray_test(LATE.assign(event=LATE["event"] % 2), "group", "default")
    with pytest.warns(DataWarning, match="Fewer than 10 loans have defaulted"):
        logrank_test(LATE, "group", "default", weights="w", where="loan_id < 60")


def test_the_plots_shade_the_bands():
    def shaded(plot, curves, **options):
        axes = plot(curves, cause="default", ax=Figure().subplots(), **options)
        return [band.get_paths()[0].vertices[:, 1] for band in axes.collections]

    banded, curves = incidence(LATE, "group", bands=True), survival(LATE, "group")
    highest = [band.max() for band in shaded(plot_incidence, banded)]
    assert_allclose(highest, 100 * banded.groupby("group")["defaulted_upper"].max())
    lowest = [band.min() for band in shaded(plot_survival, curves)]
    assert_allclose(
        lowest, 100 * curves.query("cause == 'default'").groupby("group")["lower"].min()
    )
    assert (
        shaded(plot_incidence, incidence(LATE)) == shaded(plot_survival, curves, bands=False) == []
    )
    with pytest.raises(InputError, match="what survival returns"):
        plot_survival(banded)
