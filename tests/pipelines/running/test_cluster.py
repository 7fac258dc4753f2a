"""Two Dask workers on the loopback interface, against the run on this machine's threads."""

import os
import shutil
import signal

import pandas as pd
import pytest
from distributed import Client, LocalCluster

from hazards.fitting import newton
from pipelines.running import cluster as connection
from tests.hazards.projection.test_committee import BUST, CALM, stated
from tests.late_book import monthly_history

SECTIONS = """
[models.mle]
estimator = "mle"
prepay = "poption + C(ltv_group)"
default = "pneq"
absorb = "region"
where = "ltv > 0.6"
cluster = ["metro", "quarter"]
holdout = 0.2

[models.states]
estimator = "multistate"
formula = "cltv"
where = "ltv > 0.6"
cluster = "metro"

[projections.states]
model = "states"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 4
paths = 2
draws = 0

[projections.book]
model = "mle"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 8
paths = 10
draws = 40
process = { regional = true }

[projections.stress]
model = "mle"
loans = "active"
severity = { intercept = 0.1, cltv = 0.3 }
discount_rate = 0.05
quarters = 10
scenarios = { path = "stress.csv" }
baseline = "calm"
by = ["vintage"]
by_loan = true
draws = 0
"""


@pytest.fixture(scope="module")
def cluster():
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=50,
    ) as local:
        yield local


def test_workers_give_the_local_results_even_if_one_is_killed(study, cluster, monkeypatch):
    study.add(SECTIONS)
    study.edit("partition_size = 2500", "partition_size = 1000")
    study.edit('path = "loans.csv"', 'path = "loans.csv"\nhistory = "history.csv"')
    history = monthly_history(pd.read_csv(study.folder / "loans.csv")[::10])
    history.to_csv(study.folder / "history.csv", index=False)
    stated(calm=CALM, bust=BUST).to_csv(study.folder / "stress.csv", index=False)
    study.run("project")
    files = ("estimates", "projection", "projection_losses", "projection_attribution", "ledger")
    local = {f"{name}.csv": study.report(f"{name}.csv") for name in files}
    by_loan = pd.read_parquet(study.reports / "projection_loans_stress.parquet")
    shutil.rmtree(study.data)
    shutil.rmtree(study.reports)

    step, killed = newton._inverse_information, []

    def kill_a_worker_then_step(*arguments):
        if not killed:  # between two iterations, when the workers hold the likelihood's arrays
            with Client(cluster, set_as_default=False) as client:
                held = client.has_what()
                busiest = max(held, key=lambda worker: len(held[worker]))
                killed.append(len(held[busiest]))
                os.kill(client.run(os.getpid, workers=[busiest])[busiest], signal.SIGKILL)
        return step(*arguments)

    monkeypatch.setattr(newton, "_inverse_information", kill_a_worker_then_step)
    study.run("project", "--scheduler", cluster.scheduler_address)
    assert killed[0] >= 3
    for name, expected in local.items():
        pd.testing.assert_frame_equal(study.report(name), expected, rtol=1e-9, atol=0)
    on_workers = pd.read_parquet(study.reports / "projection_loans_stress.parquet")
    pd.testing.assert_frame_equal(on_workers, by_loan, rtol=1e-9, atol=0)

    study.change("loans.csv", lambda frame: frame.drop(columns="note_rate"))
    outcome = study.attempt("loans", "--scheduler", cluster.scheduler_address)
    assert outcome.status == 2 and "note_rate" in outcome.err


@pytest.mark.parametrize("lost", ["scheduler", "workers"])
def test_a_lost_cluster_gets_one_message_and_the_run_resumes(study, monkeypatch, lost):
    submit = connection._Cluster.submit
    local = LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=50,
    )

    def lose_it_then_submit(*arguments):
        if lost == "scheduler":
            local.close()
        else:
            local.sync(next(iter(local.workers.values())).close)
        return submit(*arguments)

    with local, monkeypatch.context() as patch:
        patch.setattr(connection._Cluster, "submit", lose_it_then_submit)
        patch.setattr(connection, "WAIT_SECONDS", 2)
        patch.setattr(connection, "PATIENCE_SECONDS", 0)
        outcome = study.attempt("loans", "--scheduler", local.scheduler_address)
    assert outcome.status == 2 and len(outcome.err.strip().splitlines()) == 1
    assert lost in outcome.err and "the same command resumes" in outcome.err
    assert study.run("loans").rebuilt == ["loans"]
