"""Interruptions, full disks, rival runs, foreign files and limits."""

import errno
import json
from pathlib import Path

import pandas as pd
import pytest

from pipelines.running.resources import Resources
from pipelines.running.runner import locked, store_for
from pipelines.stages import panel as panel_stage


@pytest.mark.parametrize(
    ("stop", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left"), 2)]
)
def test_a_stopped_stage_resumes_at_its_partition(study, panel, monkeypatch, stop, status):
    write = panel_stage.write_rows

    def fail_in_the_third(rows, folder, name):
        write(rows, folder, name)
        path = folder / name
        if path.stem.endswith("00002"):
            path.write_bytes(path.read_bytes()[:1000])
            raise stop

    with monkeypatch.context() as patch:
        patch.setattr(panel_stage, "write_rows", fail_in_the_third)
        assert study.attempt("panel", "--threads", 1).status == status
    assert not (study.data / "panel").exists()
    assert "2 of 3 parts reused" in study.run("panel").out
    assert len(pd.read_parquet(study.data / "panel", columns=["age"])) == len(panel)


def test_a_stop_between_the_two_renames_loses_nothing(study):
    study.run("loans")
    (study.data / "loans").rename(study.data / "_staging" / "loans.retired")
    assert study.run("loans").rebuilt == []


def test_another_file_reprocesses_only_its_own_loans(study, simulation):
    study.edit('"loans.csv"', '"loans*.csv"')
    study.run("panel")
    more = simulation.loans[:500].assign(loan_id=lambda frame: frame["loan_id"] + "b")
    more.to_csv(study.folder / "loans_2.csv", index=False)
    lines = study.run("panel").out.splitlines()
    assert "2 of 4 parts reused" in lines[0]  # the first file's survey and its partitions
    assert "3 of 4 parts reused" in lines[3]


def test_a_second_run_is_refused(study):
    with locked(store_for(study.file, study.folder)):
        assert "Another run is writing" in study.attempt("loans").err


def test_a_newer_format_is_named_and_left_alone(study):
    study.run("loans")
    path = study.data / "loans" / "_manifest.json"
    newer = json.dumps(json.loads(path.read_text()) | {"format_version": 99})
    path.write_text(newer)
    for command in ("loans", "clean"):
        assert f"{path} has format version 99" in study.attempt(command).err
    assert path.read_text() == newer


def test_an_input_among_the_outputs_is_refused(study):
    study.run("index")
    study.edit('"house_prices.csv"', '"reports/study/house_price_index.csv"')
    assert "lies among this study's own outputs" in study.attempt("index").err


def test_cleaning_removes_only_what_we_wrote(study):
    def files():
        return {path: path.read_bytes() for path in study.folder.rglob("*") if path.is_file()}

    before = files()
    study.run()
    mine = [study.data / "panel" / "mine.parquet", study.reports / "estimates.csv"]
    for path in mine:
        path.write_text("edited")
    study.run("clean")
    assert files() == before | dict.fromkeys(mine, b"edited")


def test_the_budget_limits_threads_and_arrays(study):
    assert Resources(threads=2, memory="1GB").share_out() == (1, 0)
    assert Resources(threads=2, memory="4 GiB").share_out()[1] / 2**30 == pytest.approx(2.6)
    assert "such as 4GB" in study.attempt("loans", "--memory", "4").err
    assert "--nthreads" in study.attempt("loans", "--threads", 2, "--scheduler", "127.0.0.1:1").err


def test_a_report_that_is_open_elsewhere_is_named_and_no_report_changes(study, monkeypatch):
    """Windows refuses to replace a file that Excel holds. That is imitated here."""
    replace, held = Path.replace, {"ledger.csv"}

    def refuse_if_held(path, target):
        if target.parent == study.reports and target.name in held:
            raise PermissionError(errno.EACCES, "Access is denied", str(path))
        return replace(path, target)

    study.run()
    before = study.report_bytes()
    monkeypatch.setattr(Path, "replace", refuse_if_held)
    study.run()
    study.edit("size = 1000", "size = 900")
    outcome = study.attempt()
    assert outcome.status == 2 and f"close {study.reports / 'ledger.csv'}" in outcome.err
    assert study.report_bytes() == before
    held.clear()
    assert study.run().rebuilt == []
    assert study.report_bytes()["estimates.csv"] != before["estimates.csv"]


def test_two_outputs_cannot_share_a_name(study):
    study.add('[tables.appendix_a1]\nmodels = ["first"]')
    assert "would be called tables/appendix_a1" in study.attempt("tables").err
