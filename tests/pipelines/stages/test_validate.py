import json

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.fitting.holdout import Holdout

FORMULAS = {"prepay": "poption + pneq", "default": "pneq + ltv"}
MODEL = '[models.joint]\nestimator = "mle"\nprepay = "poption + pneq"\ndefault = "pneq + ltv"\n'


def saved(study, name):
    text = (study.data / "estimate" / f"{name}.json").read_text()
    return hazards.Fit.from_dict(json.loads(text))


def test_a_holdout_is_kept_from_the_fit_and_scored(study, panel):
    study.add(MODEL + "holdout = 0.25")
    outcome, held = study.run("run"), Holdout(0.25, 1).held(panel)
    assert "held out" not in outcome.err
    expected = hazards.fit_mle(panel[~held], **FORMULAS)
    np.testing.assert_allclose(saved(study, "joint").params, expected.params, rtol=1e-6)
    ledger = study.report("ledger.csv").set_index("reason")["loans"]
    assert ledger["model joint: held out"] == panel["loan_id"][held].nunique()
    scores = study.report("validation.csv").set_index(["model", "sample", "cause"])
    assert len(scores) == 4
    assert scores["predicted"]["joint", "out of sample", "default"] == pytest.approx(
        expected.predict(panel[held])["default"].sum(), rel=1e-6
    )
    assert b"a random 25%" in study.report_bytes()["tables/estimates.md"]

    figure = study.data / "validate" / "_reports" / "figures" / "validation_joint.png"
    drawn = figure.stat().st_mtime_ns
    study.edit("poption + pneq + unemploy", "poption")
    assert "3 of 3 parts reused" in study.run("validate").out
    assert figure.stat().st_mtime_ns == drawn


def test_an_spe_never_sees_its_holdout(study, panel):
    study.edit('estimator = "spe"', 'estimator = "spe"\nholdout = "1989Q1"')
    study.run()
    expected = hazards.fit_spe(
        panel[panel["year"] < 1989],
        prepay="poption + pneq + unemploy",
        default="pneq + ltv",
        cells=["region", "ltv_group"],
        size=1000,
        seed=1,
    )
    np.testing.assert_allclose(saved(study, "first").params, expected.params, rtol=1e-6)


def test_tests_and_the_truth_refit_nothing(study):
    study.add(MODEL + MODEL.replace("joint", "short").replace(" + ltv", ""))
    study.run()
    (study.folder / "truth.csv").write_text("equation,term,value\nprepay,poption,4\n")
    study.add('[tables.both]\nmodels = ["joint", "first"]\ntruth = "truth.csv"')
    study.add('[tests.wald]\nmodel = "joint"\nterms = ["ltv"]')
    study.add('[tests.ratio]\nmodel = "joint"\nrestricted = "short"')
    assert study.run("tables").rebuilt == ["tables"]
    full, short = saved(study, "joint"), saved(study, "short")
    gain = full.statistics["log_likelihood"] - short.statistics["log_likelihood"]
    expected = [full.tidy()["t_ratio"].iloc[-1] ** 2, 2 * gain]
    np.testing.assert_allclose(study.report("tests.csv")["statistic"], expected)
    table = study.report("tables/both.csv")
    assert table.loc[table.iloc[:, 0] == "POPTION", "True value: Prepayment"].item() == 4

    (study.folder / "truth.csv").write_text("equation,term,value\nprepay,poption,four\n")
    assert "truth.csv, line 2" in study.attempt("tables").err
    study.edit('restricted = "short"', 'restricted = "shorts"')
    assert "Did you mean short?" in study.attempt("tables").err


def test_new_loans_get_the_saved_models_probabilities(study, panel):
    study.add(MODEL.replace("poption + pneq", "poption + purpose"))
    study.change("loans.csv", lambda loans: loans.assign(purpose=["buy", "refinance"] * 3000))
    study.run()
    new = pd.read_csv(study.folder / "loans.csv", dtype=str).head(40)
    new.loc[0, "metro"], new.loc[1, "purpose"], new.loc[2, "purpose"] = "Atlantis", "build", None
    new.to_csv(study.folder / "new.csv", index=False)
    arguments = ("predict", study.file, "joint", study.folder / "new.csv", "--out", study.folder)
    outcome = study.command(*arguments)
    assert outcome.status == 0, outcome.err
    assert "estimate" not in outcome.rebuilt
    for reason in ("no house price index", "lacks purpose", "never saw"):
        assert reason in outcome.err
    written = study.report("predictions_joint.csv").astype({"loan_id": str}).dropna()
    rows = panel.astype({"loan_id": str}).merge(new.loc[3:, ["loan_id", "purpose"]])
    assert written["loan_id"].tolist() == rows["loan_id"].tolist()
    expected = saved(study, "joint").predict(rows)
    np.testing.assert_allclose(written[["prepay", "default"]], expected, rtol=1e-6)

    assert study.command(*arguments, "--to", study.folder / "new.parquet").status == 0
    stored = pd.read_parquet(study.folder / "new.parquet").dropna()
    np.testing.assert_allclose(stored["prepay"], written["prepay"])
    assert study.command(*arguments, "--to", study.folder / "new.csv").status == 2
    assert study.run().rebuilt == []


@pytest.mark.parametrize("values", [["1", "1", "X", "Y", "Z"], ["CA", "other", "NV", "NY", "TX"]])
def test_new_loans_columns_are_read_as_the_studys_were(study, panel, values):
    study.add(MODEL.replace("pneq + ltv", "pneq + grade"))
    study.change("loans.csv", lambda loans: loans.assign(grade=values * 1200))
    new = pd.read_csv(study.folder / "loans.csv", dtype=str).head(2)
    new.assign(grade=new["grade"].replace("CA", "California")).to_csv(study.folder / "new.csv")
    arguments = ("predict", study.file, "joint", study.folder / "new.csv", "--out", study.folder)
    assert study.command(*arguments).status == 0
    rows = panel.astype({"loan_id": str}).merge(new[["loan_id", "grade"]])
    expected = saved(study, "joint").predict(rows)["default"]
    np.testing.assert_allclose(study.report("predictions_joint.csv")["default"], expected, 1e-6)


def test_one_warning_names_all_its_models(study):
    study.change("loans.csv", lambda loans: loans.assign(score=[None, *map(str, range(5999))]))
    study.add((MODEL + MODEL.replace("joint", "other")).replace("ltv", "score"))
    assert study.run().err.count("joint leaves out 1 loans: each lacks score. Likewise other") == 1


def test_an_spe_with_its_own_cells_needs_no_section_and_follows_the_sample_size(study):
    study.edit('[cells]\nby = ["region", "ltv_group"]', "")
    study.edit('estimator = "spe"', 'estimator = "spe"\ncells = ["region", "ltv_group"]')
    study.run()
    study.edit("size = 1000", "size = 900")
    study.run()
    assert saved(study, "first").statistics["loans"] == 900
