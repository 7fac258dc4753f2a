"""A million simulated loans under three scenarios for their lifetimes, against vectorised NumPy.

    python benchmarks/stress.py [--loans 1000000] [--partition-size 20000] [--keep FOLDER]

The model is the forecast preset, fitted to 60,000 other simulated loans. The scenarios are made up,
in the Federal Reserve's layout. Each side runs in a process of its own, from the stored loan table
to a Parquet file of each loan's results. The whole `hazards project` command is timed too, with its
start-up, intervals and reports.
"""

import argparse
import json
import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from measuring import heading, run, run_hazards, target
from stored_study import book_and_fit
from stress_numpy import numpy_results

import hazards
from hazards.projection.engine.opening import Setting
from hazards.projection.live_loans import live_loans, opening_rows, with_horizon
from hazards.projection.results.breakdowns import REPORTED
from hazards.projection.steps import project_book
from pipelines.running.process import tune_process
from pipelines.stored.market import read_scenarios
from pipelines.stored.parquet import appending_parquet
from pipelines.study.whole import load_study

END, FITTED_LOANS, OLDEST = pd.Period("1992Q1"), 60_000, 32
ROUNDS = 3  # each side's best is compared
# The mortgage rate's and unemployment's rise in points, and the log index's, over 13 quarters.
SCENARIOS = {"Baseline": (-0.5, 0, 0.1), "Adverse": (1, 3, -0.1), "Severe": (-3, 6, -0.35)}
STUDY = """
[loans]
path = "loans.parquet"

[market.rate]
path = "rates.csv"

[market.house_prices]
path = "house_prices.csv"
by = "metro"
variance = { A = 0.005, B = 0.0018, C = 0.0 }

[market.series.unemploy]
path = "unemploy.csv"
by = "district"

[models.m]
estimator = "mle"
preset = "forecast"

[projections.book]
model = "m"
loans = "active"
quarters = "lifetime"
by_loan = true
scenarios = { path = "scenarios.csv", history = "history.csv" }
discount_rate = 0.05
severity = 0.3
"""


def write_files(folder, size):
    """The live loans are up to eight years old, and are first seen in the last quarter."""
    simulation, rng = hazards.simulate(FITTED_LOANS, seed=1), np.random.default_rng(1)
    rates = simulation.rates.groupby("date", as_index=False)["value"].mean()
    by_quarter = rates.groupby(rates["date"].dt.to_period("Q"))["value"].mean()
    ended = simulation.loans[simulation.loans["status"] != "censored"]
    made = pd.PeriodIndex.from_ordinals(END.ordinal - rng.integers(0, OLDEST, size), freq="Q")
    live = simulation.loans.sample(size, replace=True, random_state=1).assign(
        loan_id=[f"M{number:08d}" for number in range(size)],
        origination_date=made.start_time,
        first_observed=END.start_time,
        end_date=END.end_time.normalize(),
        status="censored",
        note_rate=(by_quarter[made].to_numpy() + rng.normal(0, 0.003, size)).round(4),
    )
    loans = pd.concat([ended.assign(first_observed=ended["origination_date"]), live])
    count = len(loans)
    loans = loans.assign(
        fico=rng.normal(720, 50, count).round(),
        dti=rng.uniform(0.15, 0.5, count).round(2),
        borrowers=rng.integers(1, 3, count),
        purpose=rng.choice(["purchase", "cash_out"], count),
        occupancy=rng.choice(["primary", "investment"], count, p=[0.9, 0.1]),
        relief_refinance=rng.binomial(1, 0.1, count),
    )
    loans.to_parquet(folder / "loans.parquet", index=False)
    rates.to_csv(folder / "rates.csv", index=False)
    simulation.house_prices.to_csv(folder / "house_prices.csv", index=False)
    simulation.series["unemploy"].to_csv(folder / "unemploy.csv", index=False)

    def table(name, first, share, rate=0, jobless=0, growth=0):
        dates = pd.period_range(first, periods=len(share)).strftime("%Y Q%q")
        values = {"Mortgage rate": 9 + rate * share, "Unemployment rate": 6 + jobless * share}
        index = {"House Price Index (Level)": 100 * np.exp(growth * share)}
        return pd.DataFrame({"Scenario Name": name, "Date": dates, **values, **index})

    table("Actual", END - 40, np.linspace(-1, 0, 41), growth=0.4).to_csv(
        folder / "history.csv", index=False
    )
    share = np.arange(1, 14) / 13
    tables = [table(name, END + 1, share, *moves) for name, moves in SCENARIOS.items()]
    pd.concat(tables).to_csv(folder / "scenarios.csv", index=False)


def stored(folder, threads):
    """The study's stored book and fit, its projection without intervals, and its scenarios."""
    study = load_study(folder / "book.toml")
    book, fit = book_and_fit(folder / "data" / "book", "m", threads)
    spec = with_horizon(study.projections["book"], book)
    scenarios = read_scenarios(spec.scenarios, spec.horizon, study, book.market, book.end).paths
    return book, fit, spec.model_copy(update={"draws": 0}), scenarios


def with_hazards(book, fit, spec, scenarios, append):
    project_book(fit, book, spec, stated_paths=scenarios, weights=None, seed=0, take_loans=append)


def with_numpy(book, fit, spec, scenarios, append):
    """It borrows our reading of a loan's last row, and sums nothing by quarter."""
    setting = Setting(deviations=np.empty((0, 0)), quarter=book.end)
    for read in book.partitions:
        live, _ = live_loans(read(), book.end)
        if len(live):
            rows = opening_rows(live, book.market, setting)
            append(numpy_results(fit, rows, book.end, scenarios, spec.severity, spec.discount_rate))


SIDES = {
    "all-cores": (with_hazards, None),
    "one-thread": (with_hazards, 1),
    "numpy": (with_numpy, 1),
}


def time_work(work, book, others, path):
    """Print the seconds, and the CPU seconds, from the stored loans to the results at `path`."""
    some_loans = book.partitions[-1]()[-100:]
    work(replace(book, partitions=[lambda columns=None: some_loans]), *others, len)  # compiles
    started, cpu = time.perf_counter(), time.process_time()
    with appending_parquet(path) as append:
        work(book, *others, append)
    print(json.dumps([time.perf_counter() - started, time.process_time() - cpu]))


def time_side(side, folder):
    work, threads = SIDES[side]
    book, *others = stored(folder, threads)
    time_work(work, book, others, folder / f"{side}.parquet")


def compare(study, size):
    heading(f"{size:,} simulated loans, three scenarios, lifetimes, the forecast preset")
    folder, seconds = study.parent, {}
    run_hazards("project", study, "--out", folder)  # fits, and compiles
    shutil.rmtree(folder / "data" / "book" / "project")
    command = run_hazards("project", study, "--out", folder)
    for side in [*SIDES] * ROUNDS:
        done = run(sys.executable, __file__, "--side", side, "--keep", folder)
        wall, cpu = json.loads(done.output)
        seconds[side] = min(seconds.get(side, (wall, cpu)), (wall, cpu))
        print(f"{side}: {wall:.1f} s, {cpu:.1f} CPU s, {done.gib:.2f} GiB")
    print(f"hazards project, with start-up and reports: {command.seconds:.1f} s")
    ours, theirs = (
        pd.read_parquet(folder / f"{side}.parquet").sort_values(["scenario", "loan_id"])
        for side in ("all-cores", "numpy")
    )
    ratios = ours[list(REPORTED)].to_numpy() / theirs[list(REPORTED)].to_numpy()
    print(
        f"On one thread, in CPU seconds: {seconds['numpy'][1] / seconds['one-thread'][1]:.2f} times"
    )
    target("Speed over NumPy", seconds["numpy"][0] / seconds["all-cores"][0], least=6)
    target("Peak memory of the command, GiB", command.gib, most=2)
    target("Largest relative difference in a loan's result", np.abs(ratios - 1).max(), most=1e-9)


def main(description, sides, time_side, compare):
    """The command line, which stress_states.py shares."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--loans", type=int, default=1_000_000)
    parser.add_argument("--partition-size", type=int, help="by default, a study's own default")
    parser.add_argument("--keep", type=Path, help="a folder for the study, reused if it is there")
    parser.add_argument("--side", choices=sides)
    options = parser.parse_args()
    if options.side:
        tune_process()  # as the command does, and it suits NumPy too
        time_side(options.side, options.keep)
        return
    with TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        if not (study := folder / "book.toml").exists():
            write_files(folder, options.loans)
        stated = f"\npartition_size = {options.partition_size}" if options.partition_size else ""
        study.write_text(STUDY.replace("[loans]", f"[loans]{stated}"))
        compare(study, options.loans)


if __name__ == "__main__":
    main(__doc__, SIDES, time_side, compare)
