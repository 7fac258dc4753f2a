import tomllib
from pathlib import Path

import pandas as pd
import pytest

import hazards
from hazards.errors import InputError
from hazards.simulation import market as sales
from hazards.simulation.portfolio import simulate
from pipelines.commands import demo
from pipelines.commands.demo import write_demo
from pipelines.study.whole import load_study


@pytest.fixture(autouse=True)
def small_files(monkeypatch):
    monkeypatch.setattr(demo, "LOANS_PER_FILE", 100)
    monkeypatch.setattr(sales, "HOUSES_PER_METRO", 20)


def read_loans(folder):
    files = sorted((folder / "loans").iterdir())
    dates = ["origination_date", "end_date"]
    return pd.concat((pd.read_csv(file, parse_dates=dates) for file in files), ignore_index=True)


def test_the_files_hold_the_simulation_and_the_study_names_them(tmp_path):
    study = tomllib.loads(write_demo(tmp_path, 250, seed=7).read_text())
    truth = simulate(250, seed=7)
    assert (study["seed"], study["simulated"]) == (7, True)
    assert len(list(tmp_path.glob(study["loans"]["path"]))) == 3
    pd.testing.assert_frame_equal(read_loans(tmp_path), truth.loans, check_dtype=False)
    market = study["market"]
    for path, expected in [
        (market["rate"]["path"], truth.rates),
        (market["house_prices"]["sales"], truth.sales),
        *((market["series"][name]["path"], series) for name, series in truth.series.items()),
    ]:
        written = pd.read_csv(tmp_path / path, parse_dates=["date"])
        pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    assert pd.read_csv(tmp_path / "true_coefficients.csv").equals(truth.coefficients)


def test_the_study_is_valid_and_tabulates_every_model(tmp_path):
    study = load_study(write_demo(tmp_path, 50))
    tabulated = [model for table in study.tables.values() for model in table.models]
    assert tabulated == list(study.models)
    assert len(tabulated) == 15


def test_the_same_request_writes_nothing_and_keeps_edits(tmp_path, monkeypatch):
    study = write_demo(tmp_path, 50)
    study.write_text("edited")
    monkeypatch.delattr(demo, "simulate")
    assert write_demo(tmp_path, 50).read_text() == "edited"


def test_another_size_or_seed_replaces_every_loan(tmp_path):
    for size, seed in [(250, 1), (50, 1), (50, 2)]:
        write_demo(tmp_path, size, seed)
        assert read_loans(tmp_path).income.tolist() == simulate(size, seed).loans.income.tolist()


def test_a_lost_file_or_another_simulator_writes_again(tmp_path, monkeypatch):
    study = write_demo(tmp_path, 50)
    (tmp_path / "rates.csv").unlink()
    write_demo(tmp_path, 50)
    assert (tmp_path / "rates.csv").exists()
    study.write_text("edited")
    monkeypatch.setattr(demo, "SIMULATOR", demo.SIMULATOR[1:])
    assert write_demo(tmp_path, 50).read_text() != "edited"


def test_every_source_of_the_simulator_is_found():
    library = Path(hazards.__file__).parent
    assert [pattern for pattern in demo.SIMULATOR if not any(library.glob(pattern))] == []


def test_a_bad_size_leaves_the_earlier_demo_whole(tmp_path):
    write_demo(tmp_path, 50)
    with pytest.raises(InputError, match="size is 0"):
        write_demo(tmp_path, 0)
    assert len(read_loans(tmp_path)) == 50
