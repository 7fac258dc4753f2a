"""A small monthly simulation, as Freddie Mac's files, from `init` to a back-test by state."""

import pytest

from benchmarks.check_states import Book, by_state, complete_study


def test_defaults_by_starting_state_are_near_the_simulations_truth(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    book = Book(5_000)
    records, standings = book.records()
    book.write(tmp_path / "downloads", records)
    assert command("init", "s.toml", "--from", "downloads").status == 0
    complete_study(tmp_path / "s.toml", "180_days", [("plain", "2022Q1")])
    outcome = command("backtest", "s.toml")
    assert outcome.status == 0, outcome.err

    truth = book.truth(standings, "2022Q1", "180_days")["truth"]
    predicted = by_state(tmp_path / "reports/s", "plain_2022Q1")["predicted"]
    for state in ("current", "late_30", "all"):  # a few hundred defaults fit the model
        assert predicted[state] == pytest.approx(truth[state], rel=0.25)
