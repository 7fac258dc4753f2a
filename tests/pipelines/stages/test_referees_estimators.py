"""The logit, stratified Cox and Fine-Gray through the commands, on the untidy book."""

import pandas as pd
import pytest

import hazards

MODELS = """
[models.odds]
estimator = "logit"
prepay = "poption"
default = "pneq"
weights = "w"

[models.stratified]
estimator = "cox"
prepay = "poption"
default = "pneq"
strata = "purpose"
cluster = "region"
weights = "w"
holdout = 0.2

[models.incidence]
estimator = "fine_gray"
prepay = "ltv"
default = "ltv + fico"
absorb = "purpose"
weights = "w"

[tables.referee]
models = ["odds", "stratified", "incidence"]
"""


def test_a_study_with_all_three_runs_as_the_library_does(untidy):
    untidy.add(MODELS)
    assert untidy.command("check", untidy.file).status == 0
    untidy.run("run", "--threads", 1)
    validated = set(untidy.report("validation.csv")["model"])
    assert {"odds", "stratified"} <= validated and "incidence" not in validated
    (page,) = untidy.folder.rglob("reports/*/*.html")
    assert "Fine-Gray" in page.read_text("utf-8")
    stored = hazards.open_study(untidy.file, untidy.folder)
    for name, estimator in (("stratified", hazards.fit_cox), ("incidence", hazards.fit_fine_gray)):
        fit = stored.fits[name]
        pd.testing.assert_frame_equal(estimator(stored.panel, **fit.options).tidy(), fit.tidy())

    untidy.run("predict", "incidence", untidy.folder / "loans.csv")
    predicted = untidy.report("predictions_incidence.csv").dropna()
    assert list(predicted)[-2:] == ["prepay_incidence", "default_incidence"]
    assert predicted.groupby("loan_id")["default_incidence"].diff().min() == 0


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('[backtests.x]\nmodel = "incidence"\nstart = "1985Q1"', "so it has no back-test"),
        ('[backtests.x]\nmodel = "stratified"\nstart = "1985Q1"', "baseline for each stratum"),
        ('[models.x]\nestimator = "fine_gray"\nprepay = "pneq"', "at origination, unlike pneq"),
    ],
)
def test_check_refuses(untidy, section, message):
    untidy.add(MODELS + section)
    outcome = untidy.command("check", untidy.file)
    assert outcome.status == 2 and message in " ".join(outcome.err.split())
