"""Two Dask workers on the loopback interface, against the run on this machine's threads."""

import json
import os
import shutil
import signal
import tomllib
from io import StringIO

import pandas as pd
import pyarrow.parquet as pq
import pytest
from distributed import Client, LocalCluster

import hazards
from hazards.fitting import newton
from pipelines.running import cluster as connection
from pipelines.running.build import Build
from tests import untidy_book
from tests.conftest import StudyFolder, needs_lightgbm
from tests.hazards.projection.test_committee import BUST, CALM, stated
from tests.late_book import monthly_history
from tests.pipelines.exhibits.test_quarter_end import TAPE, supervisory

SECTIONS = """
[models.mle]
estimator = "mle"
prepay = "poption + C(ltv_group)"
default = "pneq"
absorb = "region"
where = "ltv > 0.6"
cluster = ["metro", "quarter"]
holdout = 0.2

[projections.book]
model = "mle"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 8
paths = 10
draws = 40
process = { regional = true }
by_loan = true
"""

TERMS = 'prepay = "poption + purpose"\ndefault = "pneq + fico"'
LOSSES = "severity = { intercept = 0.1, cltv = 0.3 }\ndiscount_rate = 0.05\nquarters = 4"
ACTIVE = f'loans = "active"\nby_loan = true\n{LOSSES}'
STRESS = 'scenarios = { path = "stress.csv" }\nbaseline = "calm"\nby = ["vintage"]\ndraws = 0'

# Two partitions, with weights, late entry, missing values and holes in the market.
BOOK = untidy_book.STUDY.partition("[models.m]")[0]
BOOK = BOOK.replace("[loans]", '[loans]\nhistory = "history.csv"')
BOOK += f"""
[cells]
by = ["ltv_group"]

[sample]
size = 600

[models.likelihood]
estimator = "mle"
{TERMS}
weights = "w"
holdout = 0.2

[models.fixed_effects]
estimator = "mle"
{TERMS}
absorb = "metro"
cluster = "district"

[models.types]
estimator = "mle"
{TERMS}
mass_points = 2
restarts = 1

[models.preset]
estimator = "mle"
preset = "forecast"

[models.cox]
estimator = "cox"
{TERMS}
strata = "region"
cluster = "metro"

[models.fine_gray]
estimator = "fine_gray"
prepay = "ltv"
default = "ltv + fico"

[models.logit]
estimator = "logit"
{TERMS}
half_life = 40

[models.multistate]
estimator = "multistate"
formula = "cltv"
where = "ltv > 0.6"
cluster = "metro"

[models.published_spe]
estimator = "spe"
prepay = "poption"
default = "pneq"

[models.corrected_spe]
estimator = "spe"
{TERMS}
cells = "auto"
bins = 8
cluster = "metro"

[tables.effects]
models = ["likelihood"]
marginal_effects = true

[projections.new_loans]
model = "likelihood"
{LOSSES}
paths = 4
draws = 0
cases = {{ ltv = [0.8, 0.95] }}

[projections.active_loans]
model = "likelihood"
{ACTIVE}
paths = 4
draws = 0

[projections.stress_test]
model = "likelihood"
{ACTIVE}
{STRESS}

[projections.by_states]
model = "multistate"
{ACTIVE}
paths = 2
draws = 0

[backtests.by_states]
model = "multistate"
start = "1989Q1"
quarters = 4

[backtests.rolling]
model = "likelihood"
start = ["1988Q1", "1989Q1"]
quarters = 4
"""
TREES = f"""
[models.trees]
estimator = "boosted"
{TERMS}
trees = 5
"""
ON_TAPE = """
loans = "active"
quarters = 8
by_loan = true
draws = 0
discount_rate = 0.05
scenarios = { path = "fed.csv", history = "historic.csv" }
"""
TAPE_STUDY = f"""
[loans]
path = "tape.csv"
as_of = "2023-09"
partition_size = 3

[projections.frozen]
model = "frozen.json"
severity = 0.3
{ON_TAPE}
[projections.federal_reserve]
model = "federal_reserve_2025"
{ON_TAPE}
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


@pytest.fixture
def compare(tmp_path, cluster, command, monkeypatch):
    """Run a study on threads and on the workers, and require the same results of both.

    Each of the `parts` must give the workers a task for each of the two partitions. It must also
    read the last partition in this process with threads, and never with workers.
    """
    opened, tasks, reads = [], {}, {}
    make = Build.make

    class NotedFile(pq.ParquetFile):
        def __init__(self, source, **options):
            super().__init__(source, **options)
            self.name = str(source)

        def read(self, columns=None, **options):
            if columns != ["end_date"]:  # every run looks up the date on which the data end
                opened.append(self.name)
            return super().read(columns, **options)

    def watch_and_make(build, name, *arguments):
        opened.clear()
        before = cluster.scheduler.n_tasks
        part = make(build, name, *arguments)
        if not part.reused:
            tasks[name] = cluster.scheduler.n_tasks - before
            reads[name] = sum(file.endswith("-00001.parquet") for file in opened)
        return part

    monkeypatch.setattr(pq, "ParquetFile", NotedFile)
    monkeypatch.setattr(Build, "make", watch_and_make)

    def run(text, files, stages, parts):
        here = StudyFolder(tmp_path / "threads", command)
        here.folder.mkdir()
        for name, content in {**files, "study.toml": text}.items():
            (here.folder / name).write_text(content)
        there = here.copy("workers")
        for stage in stages:
            here.run(stage)
        assert [part for part in parts if tasks[part] or not reads[part]] == []
        for stage in stages:
            there.run(stage, "--scheduler", cluster.scheduler_address)
        assert [part for part in parts if tasks[part] < 2 or reads[part]] == []
        for suffix, read in (("csv", pd.read_csv), ("parquet", pd.read_parquet)):
            for file in here.reports.glob(f"*.{suffix}"):
                found = read(there.reports / file.name)
                pd.testing.assert_frame_equal(found, read(file), rtol=1e-9, atol=0, obj=file.name)
        return there

    return run


def as_csv(**frames):
    return {f"{name}.csv": frame.to_csv(index=False) for name, frame in frames.items()}


def test_every_estimator_projection_and_backtest_runs_on_the_workers(compare, untidy_texts):
    text = BOOK if needs_lightgbm.args[0] else BOOK + TREES
    sections = tomllib.loads(text)
    parts = ["cells", "sample", *(f"model-{name}" for name in sections["models"])]
    parts += [f"projection-{name}" for name in sections["projections"]]
    parts += ["marginal-likelihood", "backtest-by_states", "trial-rolling,likelihood,1989Q1"]
    history = monthly_history(pd.read_csv(StringIO(untidy_texts["loans.csv"])))
    files = untidy_texts | as_csv(history=history, stress=stated(calm=CALM, bust=BUST))
    study = compare(text, files, ["tables", "project", "backtest"], parts)
    assert set(study.report("estimates.csv")["model"]) >= sections["models"].keys() - {"trees"}
    assert set(study.report("projection.csv")["projection"]) == sections["projections"].keys()
    reports = "marginal_effects", "projection_attribution", "backtest_rolling_scores"
    for name in (*reports, "backtest_by_states_states"):
        assert len(study.report(f"{name}.csv"))


def test_a_frozen_fit_and_the_federal_reserves_model_project_a_tape_there(compare, panel):
    fit = hazards.fit_mle(panel, prepay="poption", default="cltv")
    scenarios, history = supervisory()
    files = as_csv(tape=TAPE, fed=scenarios, historic=history)
    files["frozen.json"] = json.dumps(fit.to_dict())
    names = ("frozen", "federal_reserve")
    study = compare(TAPE_STUDY, files, ["project"], [f"projection-{name}" for name in names])
    for name in names:
        by_loan = pd.read_parquet(study.reports / f"projection_loans_{name}.parquet")
        assert list(by_loan["loan_id"]) == list(TAPE["loan_id"])
        assert by_loan["expected_loss"].all()


def test_workers_give_the_local_results_even_if_one_is_killed(study, cluster, monkeypatch):
    study.add(SECTIONS)
    study.edit("partition_size = 2500", "partition_size = 1000")
    study.run("project")
    files = ("estimates", "projection", "projection_losses", "ledger")
    local = {f"{name}.csv": study.report(f"{name}.csv") for name in files}
    by_loan = pd.read_parquet(study.reports / "projection_loans_book.parquet")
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
    on_workers = pd.read_parquet(study.reports / "projection_loans_book.parquet")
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
