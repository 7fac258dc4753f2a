"""Boosted trees in a study. Expected numbers are the library's, on the same rows in one frame."""

import sys

import numpy as np
import pytest

import hazards
from tests.conftest import needs_lightgbm

MODEL = '[models.trees]\nestimator = "boosted"\ntrees = 8\n'
BACKTEST = '[backtests.late]\nmodel = "trees"\nstart = "1988Q1"\nquarters = 4\n'


@needs_lightgbm
def test_a_study_of_trees_alone_reports_backtests_and_predicts(study):
    study.change("loans.csv", lambda loans: loans[::5])
    text = study.file.read_text()
    study.file.write_text(text[: text.index("[cells]")])
    study.add(f'{MODEL}holdout = "1988Q1"\n{BACKTEST}')
    study.run("run", "--threads", 1)
    panel = hazards.open_study(study.data).panel
    expected = hazards.fit_boosted(panel, trees=8, holdout="1988Q1", seed=1)
    assert study.fit("trees").trees == expected.trees

    first = expected.predict(panel[panel["quarter"] == "1988Q1"]).mean()
    predicted = study.report("backtest_late.csv").iloc[0]
    for cause in ("prepay", "default"):
        assert predicted[f"predicted_{cause}_hazard"] == pytest.approx(first[cause], rel=1e-6)
    scores = hazards.validate(expected, panel).scores
    np.testing.assert_allclose(study.report("validation.csv")["brier"], scores["brier"], rtol=1e-6)
    assert study.report("gain.csv")["share"].sum() == pytest.approx(2)
    assert "share of the gain" in (study.reports / "report.html").read_text()

    new = study.folder / "new.csv"
    new.write_text("".join((study.folder / "loans.csv").read_text().splitlines(True)[:20]))
    assert study.command("predict", study.file, "trees", new, "--out", study.folder).status == 0
    written = study.report("predictions_trees.csv")
    same = written[["loan_id", "age"]].astype({"loan_id": str}).merge(panel)
    np.testing.assert_allclose(written[["prepay", "default"]], expected.predict(same), rtol=1e-6)


@needs_lightgbm
def test_the_regression_table_leaves_trees_to_a_table_of_their_own(study):
    study.change("loans.csv", lambda loans: loans[::3])
    study.add(f'{MODEL}prepay = "poption"')
    study.run("tables", "--threads", 1)
    assert "trees" not in (study.reports / "tables" / "estimates.txt").read_text()
    assert "leave this model out" in " ".join(
        (study.reports / "tables" / "gain_trees.txt").read_text().split()
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ('absorb = "region"', 'boosted has no key absorb. Remove it, or use estimator = "mle"'),
        ("mass_points = 2", "boosted has no key mass_points"),
        ('preset = "forecast"\nprepay = "ltv"', "preset"),
        ('[tables.t]\nmodels = ["first", "trees"]', "no coefficients"),
        ('[tests.t]\nmodel = "trees"\nterms = ["ltv"]', "no coefficients"),
        (
            '[projections.p]\nmodel = "trees"\ndiscount_rate = 0.05\nseverity = 0.3',
            "cannot be projected",
        ),
        ("", 'models.trees: estimator = "boosted" needs LightGBM'),
    ],
)
def test_refusals_come_before_any_work(study, monkeypatch, more, message):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    study.add(MODEL + more)
    for outcome in (study.attempt("run"), study.command("check", study.file)):
        assert outcome.status == 2 and message in " ".join(outcome.err.split())
    assert not study.data.exists()
