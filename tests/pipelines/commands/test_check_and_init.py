"""`hazards check` and `hazards init`, on simulated files."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from benchmarks.agency_writer import agency_ids, write_agency
from hazards.io.loans import survey
from hazards.io.tables import delimited
from pipelines.study.whole import load_study


def test_check_gives_units_and_match_rates_and_keeps_nothing(study, simulation, monkeypatch):
    monkeypatch.chdir(study.folder)
    lost = simulation.loans["metro"].iloc[0]
    study.change("house_prices.csv", lambda frame: frame[frame["area"] != lost])
    before = sorted(study.folder.rglob("*"))
    outcome = study.command("check", study.file)
    assert outcome.status == 0, outcome.err
    share = (simulation.loans["metro"] != lost).mean()
    assert f"market.house_prices matches {share:.2%}" in outcome.out
    assert "note_rate is in decimals" in outcome.out
    assert "sampled" not in outcome.err
    assert sorted(study.folder.rglob("*")) == before


def test_check_samples_a_large_file_and_names_its_real_lines(study, monkeypatch):
    monkeypatch.setattr(survey, "SAMPLE_ROWS", 2000)
    monkeypatch.setattr(delimited, "BLOCK_CHARACTERS", 50_000)
    outcome = study.command("check", study.file)
    assert "1 in 4 of its 6,000 rows" in outcome.err
    assert "of 1,500 loans" in outcome.out
    study.change("loans.csv", lambda f: f.assign(status=f["status"].mask(f.index == 4000, "sold")))
    assert "line 4002" in study.command("check", study.file).err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("poption +", "popton +", "Did you mean poption"),
        ('["region",', '["regoin",', "Did you mean region"),
        ("rates.csv", "lost.csv", "does not exist"),
    ],
)
def test_check_refuses_what_a_run_would(study, old, new, message):
    study.edit(old, new)
    outcome = study.command("check", study.file)
    assert (outcome.status, outcome.err.count("Error:")) == (2, 1)
    assert message in outcome.err


def test_check_reads_scenarios_and_looks_at_projections_weights_and_backtests(study):
    study.change("loans.csv", lambda frame: frame[:300])
    header = "quarter,market_rate,house_price_growth"
    for name, text in {
        "good": f"{header},unemploy,\n1,0.07,0.01,0.08,",
        "nameless": f"{header},\n1,0.07,0.01,8",
        "dated": "Date,Mortgage rate\n2009 Q1,5.1",
        "empty": header,
        "lagged": f"{header},unemploy_lag1\n1,0.07,0.01,8",
    }.items():
        (study.folder / f"{name}.csv").write_text(f"{text}\n")
    study.add(
        '[models.m]\nestimator = "mle"\nprepay = "1"\ndefault = "1"\nweights = "amount"\n'
        '[backtests.b]\nmodel = "m"\nstart = "1988Q1"\n'
        '[projections.p]\nmodel = "first"\ndiscount_rate = 0.1\nseverity = 0.3\nquarters = 1\n'
        'scenarios = { path = "good.csv" }\ncases = { ltv = 0.9 }'
    )
    outcome = study.command("check", study.file)
    assert outcome.status == 0 and "unemploy in good.csv is 0.08, far outside" in outcome.err
    for old, new, message in [
        ("good.csv", "dated.csv", "has no column market_rate, house_price_growth"),
        ("good.csv", "nameless.csv", "has no heading"),
        ("good.csv", "empty.csv", "a header and no rows"),
        ("good.csv", "lagged.csv", "unemploy_lag1 is no series"),
        ("{ ltv = 0.9", "{ lvt = 0.9", "Did you mean ltv"),
        ('weights = "amount"', 'weights = "metro"', "The weights, metro, are text"),
        ("1988Q1", "2030Q1", "backtests.b: start is 2030Q1"),
    ]:
        study.edit(old, new)
        outcome = study.command("check", study.file)
        assert outcome.status == 2 and message in " ".join(outcome.err.split())
        study.edit(new, old)


def test_a_proposal_runs(tmp_path, study_files, command):
    (folder := tmp_path / "my [new] downloads").mkdir()
    for name, text in study_files.items():
        (folder / name.replace("loans", "it's #1 é")).write_text(text)
    (folder / "MORTGAGE30US.csv").write_text(
        "DATE,MORTGAGE30US_PCH\n2006-01-01,1.5\n2006-02-01,2\n"
    )
    (folder / "paper.pdf").write_bytes(b"%PDF\1\2")
    rates = pd.read_csv(folder / "rates.csv")
    rates[rates["date"] < "1990"].to_csv(folder / "rates.csv", index=False)
    outcome = command("init", file := tmp_path / "studies" / "my.toml", "--from", folder)
    assert outcome.status == 0, outcome.err
    study = load_study(file)
    assert study.loans.path.resolve() == folder / "it's #1 é.csv"
    assert study.loans.censor_at == "1989Q4"
    assert (study.market.rate.path.name, study.market.rate.by) == ("rates.csv", "region")
    assert (study.market.house_prices.by, study.market.series["unemploy"].by) == (
        "metro",
        "district",
    )
    assert outcome.out.count("Not used") == 2
    assert command("estimate", file, "--out", tmp_path).status == 0


def test_init_on_a_folder_joins_the_states_files(tmp_path, command, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "downloads").mkdir()
    assert command("init", "downloads").status == 2
    for name in ("CAUR", "TXUR", "GS1"):
        (folder / f"{name}.csv").write_text(f"DATE,{name}\n2006-01-01,4.5\n2006-02-01,4.6\n")
    assert "No file serves as [loans]" in command("init", "downloads").err
    series = load_study(tmp_path / "study.toml").market.series
    assert {name: (s.path.name, s.by) for name, s in series.items()} == {
        "unemploy": ("*UR.csv", "state"),
        "gs1": ("GS1.csv", None),
    }


def test_the_command_line_loads_without_the_numerical_stack():
    code = "import sys, pipelines.cli; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pandas", "pyarrow"} & set(loaded.stdout.split())


def test_sales_without_areas_give_one_index(tmp_path, command):
    rng = np.random.default_rng(1)
    sales = pd.DataFrame({"Parcel": np.repeat(range(400), 2)})
    quarters = np.ravel([sorted(rng.choice(range(0, 12), 2, replace=False)) for _ in range(400)])
    sales["Sale Date"] = [f"{2000 + q // 4}Q{1 + q % 4}" for q in quarters]
    sales["Sale Price"] = np.round(1e5 * np.exp(0.02 * quarters + rng.normal(0, 0.02, 800)))
    sales.to_csv(tmp_path / "deeds.csv", index=False)
    assert command("init", tmp_path / "my.toml", "--from", tmp_path).status == 0
    outcome = command("check", tmp_path / "my.toml")
    assert "one series for all loans, 2000Q1 to 2002Q4" in outcome.out, outcome.err


def test_an_agencys_pair_stays_together_among_other_downloads(tmp_path, command):
    loans = pd.DataFrame({"loan_id": agency_ids(1, "freddie-2023", 0)})
    loans["origination_date"] = pd.Timestamp("2010-01")
    records = pd.DataFrame({"loan": 0, "month": 12 * 2010 + np.arange(12), "balance": 1e5})
    records = records.assign(delinquency="0", code=0, plan="")
    write_agency(tmp_path / "in", "freddie-2023", loans, records, "2010Q1")
    (tmp_path / "in" / "GS1.csv").write_text("DATE,GS1\n2006-01-01,4.5\n2006-02-01,4.6\n")
    assert "Not used" not in command("init", tmp_path / "my.toml", "--from", tmp_path / "in").out
    outcome = command("check", tmp_path / "my.toml")
    assert "1 of 1 loans" in outcome.out, outcome.err
