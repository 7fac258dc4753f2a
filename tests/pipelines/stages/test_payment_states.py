"""Payment states from histories: in the readers, the library, the panel stage and `init`."""

import numpy as np
import pandas as pd
import pytest

import hazards
from benchmarks.agency_writer import LAYOUTS, agency_ids, write_agency
from hazards.errors import DataWarning, InputError

DATES = pd.date_range("2005", "2013", freq="QS")
MARKET = {
    "rate": pd.DataFrame({"date": DATES, "value": 0.05 + 0.004 * np.sin(np.arange(len(DATES)))}),
    "house_prices": pd.DataFrame({"date": DATES, "value": 100.0}),
}
LOANS = pd.DataFrame(
    {
        "loan_id": ["a", "b", "c"],
        "origination_date": "2010-01",
        "end_date": ["2011-03", "2010-11", "2010-09"],
        "status": ["censored", "prepaid", "defaulted"],
        "note_rate": 0.06,
        "ltv": 0.8,
        "term_months": 360,
    }
)
HISTORY = pd.DataFrame(
    [
        ("a", "2010-03", "1", "N", "N"),
        ("a", "2010-06", "2", "Y", "N"),
        ("a", "2010-09", "0", "", "Y"),
        ("a", "2010-12", "0", "N", "N"),
        ("a", "2011-03", "1", "N", "N"),
        ("b", "2010-06", "XX", "N", "N"),
        ("b", "2010-09", "4", "N", "N"),
    ],
    columns=["loan_id", "month", "delinquency", "forbearance", "modified"],
)
STATES = [
    *("late_30", "late_30", "reperforming", "reperforming"),
    *("current", "?", "late_90"),
    *("current", "?"),
]
FORBEARANCE = [0, 1, 0, 0, 0, 0, 0, 0, 0]
STUDY = """
[loans]
path = "loans.csv"
history = "history.csv"
partition_size = 2
[market.rate]
path = "rate.csv"
[market.house_prices]
path = "house_prices.csv"
variance = { A = 0.0, B = 0.0025, C = 0.0 }
"""
MODEL = '[models.m]\nestimator = "multistate"\nformula = "1"\n'


def states(rows):
    return rows["payment_state"].astype(object).fillna("?").tolist()


def build(loans=LOANS, history=HISTORY, **keys):
    return hazards.build_panel(loans, history=history, variance=(0, 0.0025, 0), **MARKET, **keys)


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(tmp_path, command):
    def run(stage="panel", more="", loans=LOANS, history=HISTORY):
        for name, frame in {"loans": loans, "history": history, **MARKET}.items():
            frame.to_csv(tmp_path / f"{name}.csv", index=False)
        (tmp_path / "s.toml").write_text(STUDY + more)
        return command(stage, tmp_path / "s.toml")

    return run


def stored(folder):
    return pd.read_parquet(folder / "data/s/panel").astype({"loan_id": str})


def test_the_library_counts_what_is_unknown_and_keeps_every_row():
    with pytest.warns(DataWarning) as caught:
        rows = build()
    said = " ".join(str(warning.message) for warning in caught)
    assert (states(rows), rows["forbearance"].tolist()) == (STATES, FORBEARANCE)
    assert "no monthly record: 1." in said
    assert "unknown status: 1." in said
    assert "2 rows, with 0 prepayments and 1 defaults" in said
    assert not [name for name in rows if name.startswith("_")]


def test_censoring_hides_the_later_states():
    rows = build(LOANS[:1], censor_at="2010Q3")
    assert rows["next_payment_state"].tolist() == ["late_30", "reperforming"]


def test_the_library_refuses_a_column_of_the_same_name():
    with pytest.raises(InputError, match="Rename yours"):
        build(LOANS.assign(forbearance=1))


def test_a_study_has_the_same_states_and_follows_an_edit(run, tmp_path):
    assert run().status == 0
    rows = stored(tmp_path)
    assert (states(rows), rows["forbearance"].tolist()) == (STATES, FORBEARANCE)
    assert run(history=HISTORY.replace({"XX": "1"})).status == 0
    assert states(stored(tmp_path))[5] == "late_30"


@pytest.mark.parametrize(
    ("history", "words"),
    [
        (HISTORY.assign(delinquency=30), "look like days"),
        (HISTORY.drop(columns="month"), "no payment states"),
        (pd.concat([HISTORY, HISTORY[:1]]), "several for the month: 2"),
        (HISTORY.assign(forbearance=1500), "neither yes nor no"),
    ],
)
def test_a_faulty_history_does_not_stop_the_panel(run, tmp_path, history, words):
    outcome = run(history=history)
    assert outcome.status == 0
    assert words in outcome.out + outcome.err
    assert len(stored(tmp_path)) == len(STATES)


@pytest.mark.parametrize(
    "own",
    [
        {"loans": LOANS.assign(forbearance=7)},
        {"more": '[variables]\nforbearance = "7 + 0 * ltv"\n'},
    ],
)
def test_the_studys_own_column_stays_and_is_not_taken_for_the_historys(run, tmp_path, own):
    assert run(**own).status == 0
    assert set(stored(tmp_path)["forbearance"]) == {7}
    outcome = run("check", **own | {"more": own.get("more", "") + MODEL})
    assert outcome.status == 2
    assert "a column of its own by that name" in outcome.err


def test_init_finds_a_history(run, command, tmp_path):
    run("loans", history=HISTORY.rename(columns={"delinquency": "Missed Payments"}))
    assert command("init", tmp_path / "new.toml", "--from", tmp_path).status == 0
    assert '# estimator = "multistate"' in (tmp_path / "new.toml").read_text()
    assert command("panel", tmp_path / "new.toml").status == 0
    assert states(pd.read_parquet(tmp_path / "data/new/panel")) == STATES


def test_files_with_and_without_flags_are_read_together(tmp_path):
    HISTORY[:5].to_csv(tmp_path / "a.csv", index=False)
    HISTORY[5:].drop(columns=["forbearance", "modified"]).to_csv(tmp_path / "b.csv", index=False)
    assert np.flatnonzero(hazards.read_history(tmp_path)["forbearance"]).tolist() == [1]
    assert "modified" not in hazards.read_history(tmp_path / "b.csv")


@pytest.mark.parametrize("layout", ["freddie-2019", "freddie-2026", "fannie-legacy", "fannie-108"])
@pytest.mark.parametrize("other", ["N", "n/k"])
def test_each_layouts_flags_are_read(tmp_path, layout, other):
    loans = pd.DataFrame(
        {"loan_id": agency_ids(1, layout), "origination_date": pd.Timestamp("2010-01")}
    )
    records = pd.DataFrame({"loan": 0, "month": 12 * 2010 + np.arange(6), "delinquency": 0})
    records = records.assign(
        balance=1e5, code=0, plan=["", "F", "R", "T", "", ""], modified=["", other, *"NYPN"]
    )
    write_agency(tmp_path, layout, loans, records)
    history = hazards.read_history(tmp_path, format=LAYOUTS[layout][0])
    flags_plans = layout in ("freddie-2026", "fannie-108")
    assert np.flatnonzero(history["modified"]).tolist() == [3, 4]
    assert np.flatnonzero(history["forbearance"]).tolist() == [1] * flags_plans


def test_a_ready_panel_brings_its_own_states(tmp_path, command):
    rows = pd.DataFrame({"loan_id": range(100), "age": 1, "quarter": "2010Q1", "now": "late_90"})
    rows["event"] = [1] * 10 + [2] * 30 + [0] * 60
    rows["next_payment_state"] = [""] * 40 + ["late_90"] * 40 + ["current"] * 20
    rows.assign(forbearance=0).to_csv(tmp_path / "rows.csv", index=False)
    study = tmp_path / "s.toml"
    study.write_text('[panel]\npath = "rows.csv"\ncolumns = { payment_state = "now" }\n' + MODEL)
    assert command("estimate", study).status == 0
    chances = hazards.open_study(study).fits["m"].predict(stored(tmp_path)[:1])
    assert chances[["prepay", "default", "current"]].iloc[0].tolist() == pytest.approx(
        [0.1, 0.3, 0.2]
    )
