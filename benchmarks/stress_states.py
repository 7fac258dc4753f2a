"""A stress test by payment states, against the same with two exits.

    python benchmarks/stress_states.py [--loans 1000000] [--partition-size 100000] [--keep FOLDER]

The book and its three scenarios are those of stress.py, and its loans get simulated states. The
models by states have five states and 22 moves. Each side runs in a process of its own, from the
stored loan table to a Parquet file of each loan's results over its lifetime.
"""

import argparse
import json
import sys
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import stress
from measuring import heading, run, run_hazards, target

import hazards
from hazards.covariates.payment_states import STATES
from pipelines.running.process import tune_process
from pipelines.stored.parquet import appending_parquet

FORMULA = "cltv + fico + unemploy + poption"
SIDES = {
    "two exits, four terms": partial(hazards.fit_mle, prepay=FORMULA, default=FORMULA),
    "states, four terms": partial(hazards.fit_multistate, formula=FORMULA),
    "two exits, preset": partial(hazards.fit_mle, preset="forecast"),
    "states, preset": partial(hazards.fit_multistate, preset="forecast"),
}
SHARES = [0.8, 0.05, 0.07, 0.04, 0.04]
# By state, the odds of the next one, if the loan survives.
ODDS = np.array(
    [[96, 0, 3, 1, 0], [0, 80, 15, 5, 0], [35, 5, 40, 20, 0], [0, 15, 10, 30, 45], [0, 6, 2, 4, 88]]
)


def draw_states(count, rng):
    return rng.choice(len(STATES), count, p=SHARES)


def fit_models(folder):
    panel, rng = hazards.open_study(folder / "book.toml", folder).panel, np.random.default_rng(1)
    panel = panel[panel["loan_id"].astype(str) < "M"]  # the loans that ended
    opening = draw_states(len(panel), rng)
    opening[(panel["event"] == 2) & (opening < 3)] = 4
    chances = (ODDS / ODDS.sum(axis=1, keepdims=True)).cumsum(axis=1)[opening, :-1]
    closing = (rng.random((len(panel), 1)) > chances).sum(axis=1)
    panel = panel.assign(
        payment_state=pd.Categorical.from_codes(opening, STATES),
        next_payment_state=pd.Categorical.from_codes(closing, STATES),
    )
    for side, fit in SIDES.items():
        (folder / f"{side}.json").write_text(json.dumps(fit(panel).to_dict()))


def with_states(read, columns=None):
    loans = read(columns)
    codes = draw_states(len(loans), np.random.default_rng(len(loans)))
    return loans.assign(payment_state=pd.Categorical.from_codes(codes, STATES))


def time_side(side, folder):
    tune_process()
    book, _, spec, scenarios = stress.stored(folder, None)
    book = replace(book, partitions=[partial(with_states, read) for read in book.partitions])
    fit = hazards.Fit.from_dict(json.loads((folder / f"{side}.json").read_text()))
    some_loans = book.partitions[-1]()[-100:]
    few = replace(book, partitions=[lambda columns=None: some_loans])
    stress.with_hazards(few, fit, spec, scenarios, len)  # compiles
    started, cpu = time.perf_counter(), time.process_time()
    with appending_parquet(folder / "by_loan.parquet") as append:
        stress.with_hazards(book, fit, spec, scenarios, append)
    print(json.dumps([time.perf_counter() - started, time.process_time() - cpu]))


def compare(folder, size, partition_size):
    heading(f"{size:,} simulated loans, three scenarios, lifetimes")
    study, seconds = folder / "book.toml", {}
    if not study.exists():
        stress.write_files(folder, size)
    study.write_text(stress.STUDY.replace("[loans]", f"[loans]\npartition_size = {partition_size}"))
    run_hazards("estimate", study, "--out", folder)
    fit_models(folder)
    for side in SIDES:
        done = run(sys.executable, __file__, "--side", side, "--keep", folder)
        seconds[side], cpu = json.loads(done.output)
        print(f"{side}: {seconds[side]:.1f} s, {cpu:.1f} CPU s")
        target("Peak memory, GiB", done.gib, most=2)
    for terms in ("four terms", "preset"):
        ratio = seconds[f"states, {terms}"] / seconds[f"two exits, {terms}"]
        target(f"Time over that of two exits, {terms}", ratio, most=4)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=1_000_000)
    parser.add_argument("--partition-size", type=int, default=100_000)
    parser.add_argument("--keep", type=Path, help="a folder for the study, reused if it is there")
    parser.add_argument("--side", choices=SIDES)
    options = parser.parse_args()
    if options.side:
        time_side(options.side, options.keep)
    else:
        with TemporaryDirectory() as scratch:
            (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
            compare(folder, options.loans, options.partition_size)
