"""Two quarter-end runs on simulated tapes: the page, the console, and the change between them."""

import hashlib
import html
import shutil

import numpy as np
import pandas as pd
import pytest

import hazards
from tests.conftest import StudyFolder

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

STUDY = """
[loans]
path = "tape.csv"
as_of = "2023-09"
partition_size = 3

[projections.book]
model = "MODEL"
title = "<b>R&D</b>"
loans = "active"
quarters = 8
by_loan = true
draws = 0
discount_rate = "note_rate"
severity = 0.3
scenarios = { path = "fed.csv", history = "historic.csv" }
"""
TAPE = pd.DataFrame(
    {
        "loan_id": list("abcde"),
        "origination_date": "2021-11-15",
        "term_months": 360,
        "note_rate": 0.04,
        "ltv": 0.9,
        "amount": 2e5,
        "balance": 1.9e5,
        "fico": 700,
        "delinquency": [0, 0, 0, 4, 4],
    }
)
FIT = 'estimator = "mle"\nprepay = "poption"\ndefault = "pneq"'


def supervisory():
    """A made-up history, and a scenario in which prices fall."""
    dates = pd.period_range("2019Q1", "2027Q1", freq="Q")
    prices = 100 * 0.98 ** np.maximum(np.arange(len(dates)) - 19, 0)
    rows = pd.DataFrame({"Date": dates.strftime("%Y Q%q"), "House Price Index (Level)": prices})
    rows = rows.assign(**{"Mortgage rate": 5.0, "Unemployment rate": 4.0})
    rows = rows.assign(**{"10-year Treasury yield": 3.0, "3-month Treasury rate": 2.0})
    return rows[20:].assign(Scenario="Bust"), rows[:20].assign(Scenario="Actual")


def page_of(study):
    return (study.reports / "report.html").read_text(encoding="utf-8")


def test_the_report_opens_with_the_loss_and_documents_the_model(study):
    study.file.write_text(study.file.read_text().partition("[groups]")[0] + f"[models.m]\n{FIT}")
    study.run("validate")
    model = study.data / "estimate" / "m.json"
    run = StudyFolder(study.folder / "quarter", study.command)
    run.folder.mkdir()
    for name, frame in zip(("tape", "fed", "historic"), (TAPE, *supervisory()), strict=True):
        frame.to_csv(run.folder / f"{name}.csv", index=False)
    run.file.write_text(STUDY.replace("MODEL", model.as_posix()))

    console = run.run("run").out
    loss = run.report("projection_losses.csv")["expected_loss"][0]
    assert f"{loss:,.0f}" in console.partition("Results are in")[2]
    page = page_of(run)
    order = [f"{loss:,.0f}", "the balance owed after 2023Q3", "Warning, project", "Definition of"]
    places = [page.index(text) for text in order]
    assert places == sorted(places) and "<b>" not in page and html.escape("<b>R&D</b>") in page
    assert page.count("are late when the data end") == 1
    assert hashlib.sha256(model.read_bytes()).hexdigest() in page.partition("Appendix <")[0]
    assert f"{study.fit('m').params['default', 'pneq']:.3f}" in page
    auc = f"{study.report('validation.csv')['auc'][0]:.3f}"
    assert auc in page.partition("<h3>Validation")[2].partition("<h3>")[0]

    run.add('previous = "reports/study"')
    assert "among this study's own outputs" in run.attempt("run").err
    shutil.copytree(run.reports, run.folder / "last")
    shutil.copy(model, run.folder / "approved.json")
    run.edit("reports/study", "last/report.html")
    run.edit(model.as_posix(), "approved.json")
    run.edit("2023-09", "2023-12")
    run.change("tape.csv", lambda tape: tape[1:])
    run.run("run")
    change = run.report("projection_change.csv").iloc[0]
    earlier = pd.read_parquet(run.folder / "last" / "projection_loans_book.parquet")
    assert change["loans_that_left"] == pytest.approx(-earlier["expected_loss"][0])
    assert change["previous_loss"] == pytest.approx(loss)
    assert (change["change_of_forecast"], change["change_of_model"]) == (0, 0)
    assert "No validation of this fit" in page_of(run) and "Loans that left" in page_of(run)

    shutil.copy(study.reports / "validation.csv", run.folder)
    assert run.run("run").rebuilt == ["report"] and "beside the fit." in page_of(run)
    (run.folder / "last" / "projection_basis_book.json").write_text("{}")
    assert "damaged" in run.attempt("run").err


def test_the_federal_reserves_model_serves_in_either_run():
    scenarios, history = supervisory()

    def project(tape, as_of, model="federal_reserve_2025", **keys):
        keys |= {"book": "active", "by_loan": True, "quarters": 8, "discount_rate": 0, "draws": 0}
        tables = hazards.FedScenarios(scenarios, history=history)
        return hazards.project(model, tape, as_of=as_of, scenarios=tables, **keys)

    before, tape = project(TAPE, "2023-09"), TAPE.assign(delinquency=[4, 4, 0, 0, 7])
    after = project(tape, "2023-12", previous=before)
    then, aged, now = (
        one.loans["expected_loss"] for one in (before, project(TAPE, "2023-12"), after)
    )
    expected = {
        "loans_that_left": -then[4],
        "ageing_and_balances": (aged - then)[:4].sum(),
        "changes_of_state": now.sum() - aged[:4].sum(),
        "change_of_forecast": 0,
        "projected_in_one_run": 0,
    }
    assert after.change.iloc[0][[*expected]].to_dict() == pytest.approx(expected)

    fit = hazards.fit_mle(hazards.simulate(900).panel(), prepay="poption", default="cltv")
    own = project(TAPE, "2023-09", fit, severity=0.3, previous=before)
    step = own.loans["expected_loss"].sum() - then.sum()
    assert own.change["change_of_model"][0] == pytest.approx(step)
    back = project(TAPE, "2023-09", previous=own)
    assert back.change["change_of_model"][0] == pytest.approx(-step)


def test_a_study_of_a_published_model_alone_gets_the_page(study):
    head = study.file.read_text().partition("[groups]")[0]
    keys = 'model = "dqvo_1996_published"\nseverity = 0.3\ndiscount_rate = 0.1\nquarters = 4'
    cases = 'paths = 1\ncases = { divorce = 5, income_group = "INCL" }'
    study.file.write_text(f"{head}[projections.paper]\n{keys}\n{cases}")
    assert "outcomes after 1 years" in study.run("run").out.partition("Results are in")[2]
    assert "Coefficients of dqvo_1996_published" in page_of(study)
