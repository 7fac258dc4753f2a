"""Variables and merged files in a study of simulated loans, against pandas and the library."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards
from hazards.errors import DataWarning, InputError
from tests.conftest import StudyFolder
from tests.pipelines.running import editable_studies

OWN = """
[merge.scores]
path = "scores.csv"
on = "Loan No"

[merge.jobs]
path = "jobs.csv"
date = "month"

[variables]
before = "lag(pneq, 2)"
after = "year >= 1985"
burden = "amount / income"
good = "credit_score > 700"
was_idle = "lag(idle)"

[groups.load]
of = "burden"
breaks = [2]
"""


@pytest.fixture
def own(untidy):
    """The untidy study with scores for most loans, and a dated file for a few."""
    ids = pd.read_csv(untidy.folder / "loans.csv")["loan_id"]
    rng = np.random.default_rng(0)
    scores = pd.DataFrame({"Loan No": [*ids[50:], "stranger"]})
    scores["Credit Score"] = rng.integers(600, 800, len(scores))
    scores.to_csv(untidy.folder / "scores.csv", index=False)
    months = pd.DataFrame({"month": pd.period_range("1976-02", "1992-02", freq="M")[::3]})
    jobs = ids[:400].to_frame().merge(months, how="cross")
    jobs.assign(idle=rng.integers(0, 2, len(jobs))).to_csv(untidy.folder / "jobs.csv", index=False)
    untidy.edit("pneq + ltv + fico", "before + burden + good")
    untidy.edit("unemploy + purpose", "after + load")
    untidy.edit("[projections.new]\n", '[projections.new]\nloans = "active"\nby = "load"\n')
    untidy.add(OWN)
    return untidy


def test_a_study_with_variables_and_merged_files(own):
    assert "scores.csv matches" in own.command("check", own.file).out
    assert "jobs.csv matches" in own.run("project").err
    stored = hazards.open_study(own.data)
    panel, loans = stored.panel.astype({"loan_id": str, "quarter": str}), stored.loans
    scores, jobs = (pd.read_csv(own.folder / name) for name in ("scores.csv", "jobs.csv"))
    jobs["quarter"] = pd.PeriodIndex(jobs["month"], freq="Q").astype(str)
    keys = panel[["loan_id", "age", "quarter"]]
    score = panel["loan_id"].map(scores.set_index("Loan No")["Credit Score"])
    earlier = keys.merge(panel[["loan_id", "pneq"]].assign(age=panel["age"] + 2), how="left")
    assert_allclose(panel["idle"], keys.merge(jobs, how="left")["idle"])
    assert_allclose(panel["before"], earlier["pneq"])
    assert_allclose(panel["good"], (score > 700).where(score.notna()).astype(float))
    assert ((panel["load"] == ">2") == (panel["amount"] / panel["income"] > 2)).all()

    ledger = own.report("ledger.csv")
    matched, rows = loans["loan_id"].isin(scores["Loan No"]).sum(), panel["idle"].count()
    assert ledger["loans"][ledger["reason"].str.startswith("merge")].tolist() == [
        *(matched, len(loans) - matched, len(scores) - matched),
        *(rows, len(panel) - rows, len(jobs) - rows),
    ]
    assert own.fit("m").variables.keys() == {"before", "after", "burden", "good"}
    assert set(own.report("projection_losses.csv")["group"]) >= {"<=2", ">2"}

    target = own.folder / "predicted.csv"
    predict = ("predict", own.file, "m", own.folder / "loans.csv", "--out", own.folder)
    assert "left out: merge" not in own.command(*predict, "--to", target).err
    expected = own.fit("m").predict(stored.panel.drop(columns=["before", "after", "good"]))
    assert_allclose(pd.read_csv(target)[["prepay", "default"]], expected, rtol=1e-6)


def test_an_edit_reruns_only_the_stages_that_read_it(own):
    own.run("panel")
    own.edit("year >= 1985", "year >= 1986")
    assert own.run("panel").rebuilt == ["panel"]
    own.change("jobs.csv", lambda rows: rows[10:])
    assert own.run("panel").rebuilt == ["panel"]
    own.change("scores.csv", lambda rows: rows[10:])
    assert own.run("panel").rebuilt == ["loans", "panel"]
    assert hazards.open_study(own.data).loans["credit_score"].isna().sum() == 60


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("amount / income", "amount / incme", "variables.burden: incme is no column"),
        ("amount / income", "load == '>2'", "in a circle"),
        ("after =", "cltv =", "already a column cltv"),
        ("after + load", "was_idle", "reads idle, which is merged by date"),
        ('weights = "w"', 'where = "after"', "where names after, which changes"),
        ('date = "month"', "", "is a duplicate"),
        ('"jobs.csv"', '"job.csv"', "Correct merge.jobs.path"),
    ],
)
def test_check_foresees_a_refusal(own, old, new, message):
    own.edit(old, new)
    outcome = own.command("check", own.file)
    assert (outcome.status, message in " ".join(outcome.err.split())) == (2, True), outcome.err


def test_the_transitions_have_the_variables_that_they_can(own):
    loans = pd.read_csv(own.folder / "loans.csv").query("status == 'censored'")[:60]
    own.change("loans.csv", lambda rows: rows.assign(state="CA"))
    months = pd.DataFrame({"month": pd.period_range("1989-10", "1990-03", freq="M")})
    history = loans[["loan_id"]].merge(months, how="cross").assign(delinquency=0)
    history.to_csv(own.folder / "history.csv", index=False)
    own.edit('path = "loans.csv"', 'path = "loans.csv"\nhistory = "history.csv"\ninvalid = "drop"')
    own.edit('"year >= 1985"', "\"year >= 1990 and state == 'CA'\"")
    own.run("transitions")
    rows = hazards.open_study(own.data).transitions
    assert {"good", "load"} <= set(rows) and "before" not in rows
    assert_allclose(rows["burden"], rows["amount"] / rows["income"])
    assert_allclose(rows["after"], rows["month"].astype(str) >= "1990")
    own.add('[models.moves]\nestimator = "multinomial"\nformula = "before"')
    assert "variables.before has a lag" in own.attempt("transitions").err


def test_a_ready_panel_gets_the_year_from_its_quarters(tmp_path, command):
    editable_studies.write_panels(tmp_path)
    study = StudyFolder(tmp_path, command)
    study.change("panel.csv", lambda rows: rows.sample(frac=1, random_state=0))
    study.file.write_text(
        '[panel]\npath = "panel.csv"\ncolumns = { age = "quarters" }\npartition_size = 200\n'
        'events = { prepaid = ["1", "3"], defaulted = ["2"], censored = ["0"] }\n'
        '[merge.own]\npath = "own.csv"\ncolumns = { mark = "score" }\n'
        '[variables]\nafter = "year >= 1985"\nchange = "diff(pneq) * mark"\n'
        '[groups]\nrose = { of = "change", breaks = [0] }'
    )
    study.run("panel")
    panel = hazards.open_study(study.data).panel
    mark = panel["loan_id"].map(pd.read_csv(tmp_path / "own.csv", index_col="loan_id")["score"])
    change = panel.groupby("loan_id", observed=True)["pneq"].diff() * mark.astype(float)
    assert_allclose(panel["change"], change)
    assert_allclose(panel["after"], panel["quarter"].astype(str) >= "1985")
    assert ((panel["rose"] == ">0") == (change > 0)).all()


def merged(tmp_path, rows, text, **keys):
    (tmp_path / "own.csv").write_text(text)
    return hazards.merge_file(rows, tmp_path / "own.csv", **keys)


def test_ids_match_as_text_and_every_row_is_kept(tmp_path):
    rows = pd.DataFrame({"loan_id": ["7", "007", "8", "7"]}, index=[5, 5, 1, 0])
    rows.attrs["period"] = "month"
    with pytest.warns(DataWarning, match=r'matches 2 of 3 loans \(66.6%\).* such as loan "8"'):
        found = merged(tmp_path, rows, "loan_id;x;zip\n007;1,5;01234\n 7 ;2,5;\n9;3;99501\n")
    assert_allclose(found["x"], [2.5, 1.5, np.nan, 2.5])
    assert found["zip"].tolist() == [np.nan, "01234", np.nan, np.nan]
    assert found.index.equals(rows.index) and found.attrs["period"] == "month"
    assert list(found.attrs["matches"].values()) == [2, 1, 1]
    numbered = merged(tmp_path, pd.DataFrame({"loan_id": [7.0]}), "loan_id,x\n007,1\n7,2\n")
    assert numbered["x"].tolist() == [2]


def test_a_match_that_depends_on_the_outcome_gives_a_warning(tmp_path, simulation):
    loans = simulation.loans
    text = loans.query("status != 'defaulted'")[["loan_id"]].assign(x=1).to_csv(index=False)
    with pytest.warns(DataWarning, match="without a match are selected by outcome"):
        merged(tmp_path, loans, text)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("loan_id,x\na,1\na,1\n", {}, 'line 3: loan "a" is a duplicate'),
        ("loan_id,d,x\na,2006-01,1\na,2006-02,2\n", {"date": "d"}, "a duplicate in 2006Q1"),
        ("loan_id,d,x\na,2006,1\n", {"date": "d"}, "tells no quarter"),
        ("loan_id,ltv\na,1\n", {}, "already has a column ltv"),
        ("loan_id,x\n,1\n", {}, "is no loan's id"),
        ("loan,x\na,1\n", {}, "has no column loan_id. Did you mean loan?"),
        ("loan_id,x\na,1\n", {"columns": ["y"]}, "has no column y"),
        ("loan_id,x\na,1\nb,2\nc,many\n", {}, '"many" is not a number'),
    ],
)
def test_a_bad_file_is_refused(tmp_path, text, keys, message):
    rows = pd.DataFrame({"loan_id": ["a"], "quarter": "2006Q1", "ltv": 0.8})
    with pytest.raises(InputError, match=message):
        merged(tmp_path, rows, text, **keys)
