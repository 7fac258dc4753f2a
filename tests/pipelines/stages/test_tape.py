"""A tape and a frozen model, against the study that fitted it and against sums made by hand."""

import hashlib
import json
import tarfile
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.projection.frozen import load_model
from tests import untidy_book
from tests.late_book import monthly_history

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

PROJECTION = """
[projections.NAME]
model = "MODEL"
loans = "active"
quarters = 6
by_loan = true
paths = 1
draws = 0
discount_rate = "note_rate"
severity = 0.3
"""
MODELS = """
[variables]
equity_lost = "lag(cltv, 2) - ltv"
size = "amount / 100000"

[groups]
ltv_group = { of = "ltv", breaks = [0.8, 0.9] }
size_group = { of = "size", breaks = [0.8], labels = ["small", "large"] }

[models.m]
estimator = "mle"
prepay = "latpoption + unemploy + size_group"
default = "pneq + ltv_group + equity_lost"
weights = "w"

[models.states]
estimator = "multistate"
formula = "cltv"
weights = "w"
forbearance = false
"""
TAPE = """\
loan_id,origination_date,maturity_date,note_rate,ltv,amount,Current UPB,dpd,product
half,2021-11-15,2051-12-01,4.0,80,200000,96000,0,30-year fixed
late,2021-11-15,2051-12-01,4.0,80,200000,195000,95,FRM
gone,2021-11-15,2051-12-01,4.0,80,200000,190000,REO,FRM
arm,2021-11-15,2051-12-01,4.0,80,200000,1000,0,5/1 ARM
paid,2021-11-15,2051-12-01,4.0,80,200000,0,0,FRM
old,2008-06-01,2023-06-01,4.0,80,200000,200,0,FRM
new,2024-01-05,2054-02-01,4.0,80,200000,200000,0,FRM
blank,2021-11-15,2051-12-01,4.0,80,200000,,0,FRM
no-ltv,2021-11-15,2051-12-01,4.0,,200000,30,0,FRM
"""
RECONCILED = {
    "Projected, at the tape's balances": (2, 291_000),
    "In default and unresolved": (1, 190_000),
    "Left out: adjustable rate": (1, 1_000),
    "Left out: made after as_of": (1, 200_000),
    "Left out: matured": (1, 200),
    "Left out: no balance": (1, 0),
    "Left out: no ltv": (1, 30),
    "Left out: zero balance": (1, 0),
    "Owed": (9, 682_230),
}


def projection(name, model):
    return PROJECTION.replace("NAME", name).replace("MODEL", model)


def test_a_tape_of_a_studys_live_loans_gives_its_results(untidy):
    loans = pd.read_csv(untidy.folder / "loans.csv")
    monthly_history(loans).to_csv(untidy.folder / "history.csv", index=False)
    market = untidy_book.STUDY.partition("[groups]")[0]
    with_history = market.replace("[loans]", '[loans]\nhistory = "history.csv"')
    untidy.file.write_text(
        with_history + MODELS + projection("m", "m") + projection("states", "states")
    )
    untidy.run("project")
    names = ("m", "states")
    fitted = {n: pd.read_parquet(untidy.reports / f"projection_loans_{n}.parquet") for n in names}

    tape = untidy.copy("tape")
    live = loans[loans["status"] == "censored"].drop(columns=["status", "end_date"])
    live = live.merge(fitted["states"][["loan_id", "payment_state"]], how="left")
    live.to_csv(tape.folder / "loans.csv", index=False)
    text = market.partition("[lattice]")[0].replace("[loans]", '[loans]\nas_of = "1992-03"')
    for name in names:
        saved = (untidy.data / "estimate" / f"{name}.json").read_bytes()
        (tape.folder / f"{name}.json").write_bytes(saved)
        text += projection(name, f"{name}.json")
    tape.file.write_text(text)
    assert tape.run("project").rebuilt == ["loans", "market", "index", "project"]
    for name, expected in fitted.items():
        found = pd.read_parquet(tape.reports / f"projection_loans_{name}.parquet")
        assert len(expected) > 100
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
    assert hashlib.sha256(saved).hexdigest() in set(
        tape.report("projection_assumptions.csv")["assumption"]
    )

    (tape.folder / "m.json").write_text((tape.folder / "m.json").read_text() + "\n")
    assert tape.run("project").rebuilt == ["project"]
    tape.edit("B = 0.0018", "B = 0.003")
    tape.add("[lattice]\nmean = 0.09\nreversion = 0.08\nvolatility = 0.04")
    said = tape.run("project")
    assert "fitted with a lattice of mean = 0.1," in " ".join((said.out + said.err).split())
    assert "variance of A = 0.005, B = 0.0018" in " ".join((said.out + said.err).split())
    tape.add('[groups]\nltv_group = { of = "ltv", breaks = [0.7, 0.9] }')
    assert "groups.ltv_group differs" in tape.attempt("project").err


@pytest.fixture(scope="module")
def approved(tmp_path_factory, panel):
    """A fit in CLTV and unemployment, saved as a study of an agency's loans would save it."""
    fit = hazards.fit_mle(panel, prepay="poption", default="cltv + unemploy")
    path = tmp_path_factory.mktemp("approved") / "approved.json"
    path.write_text(json.dumps(fit.to_dict() | {"study": {"default": "180_days"}}))
    return path


def supervisory():
    """Made-up history, in which prices have risen by a quarter since 2021Q4, and a scenario."""
    dates = pd.period_range("2019Q1", "2024Q4", freq="Q")
    prices = np.where(dates <= pd.Period("2021Q4"), 100.0, 125.0)
    rows = pd.DataFrame({"Date": dates.strftime("%Y Q%q"), "House Price Index (Level)": prices})
    rows = rows.assign(**{"Mortgage rate": 5.0, "Unemployment rate": 4.0})
    return rows[20:].assign(Scenario="Calm"), rows[:20].assign(Scenario="Actual")


def project(model, loans, **keys):
    scenarios, history = supervisory()
    keys = {
        "scenarios": hazards.FedScenarios(scenarios, history=history),
        "book": "active",
        "by_loan": True,
    } | keys
    return hazards.project(
        model, loans, severity=0.3, discount_rate=0.0, quarters=4, draws=0, **keys
    )


def as_dict(reconciliation):
    return {row.item: (row.loans, row.balance) for row in reconciliation.itertuples()}


def test_every_loan_of_a_tape_is_accounted_for(approved, tmp_path, command):
    (tmp_path / "tape.csv").write_text(TAPE)
    read = project(approved, hazards.read_loans(tmp_path / "tape.csv", as_of="2023-12"))
    frame = pd.read_csv(tmp_path / "tape.csv").eval("note_rate = note_rate / 100\nltv = ltv / 100")
    given = project(str(approved), frame, as_of="2023Q4")
    assert as_dict(read.reconciliation) == as_dict(given.reconciliation) == RECONCILED
    assert read.experience["observed"].isna().all()

    for name, rows in zip(("fed", "historic"), supervisory(), strict=True):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "approved.json").write_bytes(approved.read_bytes())
    study = tmp_path / "study.toml"
    study.write_text(
        '[loans]\npath = "tape.csv"\nas_of = 2023-12-31\npartition_size = 4\n'
        + projection("book", "approved.json").replace("6", "4").replace("paths = 1\n", "")
        + 'scenarios = { path = "fed.csv", history = "historic.csv" }'
    )
    checked = command("check", study)
    assert "9 loans owe 682,230.00" in checked.out, checked.err
    assert "adjustable rate: 1, which owe 1,000.00" in checked.out
    outcome = command("project", study, "--out", tmp_path)
    assert outcome.status == 0, outcome.err
    reports = tmp_path / "reports" / "study"
    assert as_dict(pd.read_csv(reports / "projection_reconciliation.csv")) == RECONCILED
    stored = pd.read_parquet(reports / "projection_loans_book.parquet")
    assert stored["pd"].tolist() == pytest.approx(read.loans["pd"].tolist(), rel=1e-9)
    assert stored["balance"].tolist() == [96_000, 195_000]


def test_init_proposes_a_tapes_study(approved, tmp_path, command):
    for name in ("tape_2023Q3.csv", "tape_2023Q4.csv"):
        (tmp_path / name).write_text(TAPE)
    for name, rows in zip(("fed", "historic"), supervisory(), strict=True):
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "approved.json").write_bytes(approved.read_bytes())
    assert command("init", tmp_path / "my.toml", "--from", tmp_path).status == 0
    study = tomllib.loads((tmp_path / "my.toml").read_text())
    assert study["loans"] == {"path": "tape_2023Q4.csv", "as_of": "2023-12-31"}
    assert study["projections"]["book"]["model"] == "approved.json"
    assert command("check", tmp_path / "my.toml").status == 0


def test_the_balance_sets_the_cltv(approved, tmp_path):
    (tmp_path / "tape.csv").write_text(TAPE)
    loans = hazards.read_loans(tmp_path / "tape.csv", as_of="2023-12")
    assert loans["term_months"].tolist()[:2] == [360, 360]
    first = project(approved, loans, schedules=["half"]).schedules.iloc[0]

    def annuity(payments):
        return (1 - 1.01**-payments) / 0.01

    cltv = 0.8 * 96_000 / 200_000 / 1.25 * annuity(111) / annuity(112)
    poption = 1 - annuity(111) / ((1 - 1.0125**-111) / 0.0125)
    row = pd.DataFrame({"age": [9], "cltv": cltv, "poption": poption, "unemploy": 4.0})
    expected = load_model(approved).fit.predict(row)["default"].iloc[0]
    assert first["pd"] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("96000", "-96000", "line 2: balance .* is not 0 or more"),
        ("96000", "96k", 'line 2: balance "96k" is not a number'),
        ("96000", "9600000", "is over twice the amount 200000"),
        (",95,", ",late,", 'line 3: days_past_due "late" is not a number of days'),
        ("5/1 ARM", "jumbo", 'line 5: product "jumbo" is not known as a fixed'),
        ("2023-06-01", "2003-06-01", "line 7: maturity_date 2003-06-01 is not 1 to 600 months"),
        ("no-ltv,2021-11-15,2051-12-01,4.0,,200000", "All,,,,,", "as in a row of totals"),
        (",amount,", ",Loan Balance,", "Any of loan_balance, current_upb may be"),
    ],
)
def test_a_wrong_value_is_refused(tmp_path, old, new, message):
    (tmp_path / "tape.csv").write_text(TAPE.replace(old, new))
    with pytest.raises(hazards.InputError, match=message):
        hazards.read_loans(tmp_path / "tape.csv", as_of="2023-12")


def test_what_cannot_work_is_refused(approved, tmp_path):
    (tmp_path / "tape.csv").write_text(TAPE)
    loans = hazards.read_loans(tmp_path / "tape.csv", as_of="2023-12")
    needy = tmp_path / "needy.json"
    needy.write_text(approved.read_text().replace("unemploy", "fico"))
    for model, keys, message in [
        (approved, {"as_of": "2023-09"}, "were read as of 2023-12-31"),
        (approved, {"as_of": "12/2023"}, "Give a date as in"),
        (approved, {"book": "new", "by_loan": False}, "no history to draw new loans from"),
        (approved, {"scenarios": None}, "needs mortgage rates and house prices"),
        (needy, {}, "The model needs fico"),
        (tmp_path / "tape.csv", {}, "is not JSON"),
    ]:
        with pytest.raises(hazards.InputError, match=message):
            project(model, loans, **keys)


@pytest.mark.parametrize("release", ["11e8fb7", "7f49346"])
def test_a_released_fit_with_types_gives_on_a_tape_what_it_gives_on_the_book(release, tmp_path):
    with tarfile.open(Path(__file__).parents[2] / "released" / f"{release}.tar.xz") as archive:
        names = ["data/study/estimate/types.json", "loans.csv", "rates.csv", "house_prices.csv"]
        archive.extractall(tmp_path, map(archive.getmember, names), filter="data")
    path, loans = tmp_path / names[0], hazards.read_loans(tmp_path / "loans.csv")
    market = {
        "rate": hazards.read_rate(tmp_path / "rates.csv"),
        "house_prices": hazards.read_house_prices(tmp_path / "house_prices.csv", by="msa"),
        "variance": (0.005, 0.0018, 0),
        "scenarios": None,
        "paths": 1,
    }
    expected = project(load_model(path).fit, loans, **market).loans
    live = loans[loans["loan_id"].isin(expected["loan_id"])].drop(columns=["status", "end_date"])
    found = project(path, live, as_of=loans["end_date"].max(), **market).loans
    pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
