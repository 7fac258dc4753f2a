"""A study of a ready panel. Expected numbers are the library's, on the same rows in one frame."""

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.errors import InputError
from hazards.io.panel import partitions
from hazards.io.tables import delimited
from tests.conftest import StudyFolder

STUDY = """
[panel]
path = "rows"
columns = { loan_id = "id", event = "status" }
events = { prepaid = [2], defaulted = [1] }
period = "month"
partition_size = 700

[groups]
band = { of = "credit_score", breaks = [0] }

[cells]
by = ["band"]

[models.first]
estimator = "mle"
prepay = "credit_score + kind"
default = "credit_score"
weights = "weight"
holdout = "2002Q1"
"""


@pytest.fixture(scope="module")
def rows():
    """Simulated loan-months from age 0, shuffled, with late entry, gaps and a missing value."""
    random = np.random.default_rng(1)
    loan, age = np.divmod(np.arange(2000 * 8), 8)
    score = random.normal(size=len(loan)).round(3)
    draw = random.random(len(loan))
    event = np.select([draw < 0.06 * np.exp(0.4 * score), draw > 0.95], [1, 2], 0)
    month = loan % 24 + age
    frame = pd.DataFrame({"loan_id": [f"{k:05d}" for k in loan], "age": age, "event": event})
    frame["quarter"] = [f"{2000 + k // 12}Q{k % 12 // 3 + 1}" for k in month]
    frame["credit_score"] = np.where(loan == 8, np.nan, score)
    frame["kind"], frame["weight"] = np.where(loan % 3, "house", "flat"), 1.0 + loan % 2
    exits_before = (frame["event"] > 0).groupby(loan).cumsum() - (event > 0)
    seen = (exits_before == 0) & (age >= loan % 4) & (random.random(len(loan)) > 0.05)
    return frame[seen].sample(frac=1, random_state=1)


@pytest.fixture
def ready(tmp_path, rows, command):
    theirs = rows.assign(event=rows["event"].map({0: 0, 1: 2, 2: 1}))
    theirs = theirs.rename(
        columns={"loan_id": "ID", "event": "Status", "credit_score": "Credit Score"}
    )
    (tmp_path / "rows").mkdir()
    theirs[::2].to_csv(tmp_path / "rows" / "a.csv", index=False, sep=";", decimal=",")
    theirs[1::2].to_parquet(tmp_path / "rows" / "b.parquet", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return StudyFolder(tmp_path, command)


@pytest.fixture
def small(tmp_path, command):
    def write(lines, more="", header="loan_id,age,event,x"):
        (tmp_path / "rows.csv").write_text("\n".join([header, *lines.split()]) + "\n")
        (tmp_path / "study.toml").write_text(f'[panel]\npath = "rows.csv"\n{more}')
        return StudyFolder(tmp_path, command)

    return write


def test_shuffled_files_give_the_librarys_fit_report_and_predictions(ready, rows, monkeypatch):
    monkeypatch.setattr(partitions, "ROUND_BYTES", 1)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 30_000)
    ready.add('[models.spe]\nestimator = "spe"\nprepay = "credit_score"\ndefault = "credit_score"')
    ready.run("run")
    expected = hazards.fit_mle(
        rows,
        prepay="credit_score + kind",
        default="credit_score",
        weights="weight",
        holdout="2002Q1",
    )
    np.testing.assert_allclose(ready.fit("first").params, expected.params, rtol=1e-6)
    np.testing.assert_allclose(ready.fit("first").std_errors, expected.std_errors, rtol=1e-6)
    assert len(list((ready.data / "panel").glob("*.parquet"))) == 3

    at_risk = ready.report("hazards_by_ltv.csv")["at_risk"]
    np.testing.assert_allclose(at_risk, rows.groupby("age")["weight"].sum())
    page = (ready.reports / "report.html").read_text()
    assert "By age 7 months, the shares defaulted and prepaid are" in page
    assert "Loan-months" in page
    assert "loan-quarter" not in page.lower()
    assert "Age (months)" in (ready.reports / "tables" / "appendix_a1.txt").read_text()
    results = hazards.open_study(ready.data)
    assert len(results.panel) == len(rows)
    with pytest.raises(InputError, match="ready panel"):
        _ = results.loans

    new = rows.dropna().head(50).sort_values(["loan_id", "age"])
    file = ready.folder / "new.csv"
    new.drop(columns=["event", "quarter"]).rename(columns={"loan_id": "id"}).to_csv(
        file, index=False
    )
    outcome = ready.command("predict", ready.file, "first", file, "--out", ready.folder)
    assert "Wrote 50 loan-months" in outcome.out, outcome.err
    predicted = ready.report("predictions_first.csv")[["prepay", "default"]]
    np.testing.assert_allclose(predicted, expected.predict(new), rtol=1e-5)


def test_a_rerun_after_edits_equals_a_fresh_run(ready):
    ready.run()
    before = ready.report("estimates.csv")
    ready.edit("prepaid = [2], defaulted = [1]", "prepaid = [1], defaulted = [2]")
    ready.edit("700", "1100")
    ready.run()
    fresh = ready.copy("fresh")
    fresh.run()
    assert ready.report_bytes() == fresh.report_bytes()
    assert not before.equals(ready.report("estimates.csv"))
    assert ready.run().rebuilt == []
    assert "every term exists" in ready.command("check", ready.file).out


def test_a_quarter_or_vintage_that_is_no_date_is_an_ordinary_column(ready, rows):
    (ready.folder / "rows" / "b.parquet").unlink()
    odd = rows.assign(
        quarter=rows["age"] % 4, vintage="old", status=rows["event"], id=rows["loan_id"]
    )
    odd.drop(columns="loan_id").to_csv(ready.folder / "rows" / "a.csv", index=False)
    assert "A hold-out by date needs a column quarter" in ready.attempt().err
    ready.edit('"2002Q1"', "0.2")
    ready.run("validate")
    assert set(ready.report("calibration.csv")["by"]) == {"age", "decile"}


def test_words_dates_and_percent_ltvs_with_one_kind_of_exit(small):
    lines = "b,1,Prepaid,95,2006-04 a,1,0,70,2006-04-30 b,0,censored,95,2006Q1 a,2,1.0,70,2006-07"
    study = small(lines, header="Loan ID,Age,Event,LTV,quarter")
    study.run("cells")
    panel = hazards.open_study(study.data).panel
    assert panel["event"].tolist() == [0, 1, 0, 1]
    assert panel["ltv"].tolist() == [70, 70, 95, 95]
    assert panel["quarter"].tolist() == ["2006Q2", "2006Q3", "2006Q1", "2006Q2"]
    assert set(study.report("hazards_by_ltv.csv")["ltv_group"]) == {"<=80", ">90"}


GOOD = "a,1,0,1 a,2,1,2"
MODEL = '[models.m]\nestimator = "mle"\nprepay = "{}"\ndefault = "x"\n'


@pytest.mark.parametrize(
    ("lines", "more", "message"),
    [
        ("a,1,0,1 a,2,7,1 b,1,7,1", "", 'line 3: event "7" is no known event (2 such rows)'),
        ("a,1,0,1 a,2,2,1", "events = { defaulted = [1] }", 'line 3: event "2" is no known'),
        (GOOD, "events = { prepaid = [1], defaulted = [1] }", "under both"),
        ("a,1,0,1 a,,0,1 b,1,0,1", "", 'rows.csv, line 3: age "" is missing'),
        ("a,1.5,0,1 a,2,0,1", "", 'rows.csv, line 2: age "1.5" is no whole number'),
        ("a,1,0,1 ,2,0,1 b,1,0,1", "", 'line 3: loan_id "" is missing'),
        ("a,1,0,1 b,1,0,1 a,1,0,1", "", 'line 4: loan "a" has age 1 twice'),
        ("a,3,0,1 a,2,2,1", "", 'line 2: loan "a" has a row at age 3, after its exit'),
        ("a,1,0,1 a,2,0,z a,3,0,1", "", 'line 3: x "z" is not a number'),
        ("a,3,1,1 b,5,0,1", "", "a table of durations"),
        (GOOD, '[loans]\npath = "rows.csv"', "not both"),
        (GOOD, '[market.rate]\npath = "rows.csv"', "takes no [market]"),
        (GOOD, '[models.m]\nestimator = "multinomial"\nformula = "x"', "needs [loans] and"),
        (GOOD, MODEL.format("poption"), "no poption. Working it out needs [loans] and [market]"),
        (GOOD, MODEL.format("lattice_default"), "needs [loans] and [market]"),
    ],
)
def test_bad_input_gets_one_message(small, lines, more, message):
    outcome = small(lines, more).attempt("run")
    assert outcome.status == 2
    assert message in " ".join(outcome.err.split())


def test_a_stage_that_needs_a_market_says_so(small):
    assert "The project stage needs [loans] and [market]" in small(GOOD).attempt("project").err


def test_init_proposes_a_ready_panel(small):
    study = small(GOOD)
    study.file.unlink()
    assert study.command("init", study.file, "--from", study.folder).status == 0
    assert "2 rows of 1 loans, with 1 prepayments" in study.run("run").out
