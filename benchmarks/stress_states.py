"""A stress test by payment states, against the same with two exits.

    python benchmarks/stress_states.py [--loans 1000000] [--partition-size 20000] [--keep FOLDER]

The book and its three scenarios are those of stress.py, and its loans get simulated states. The
models by states have five states and 22 moves. Each side runs in a process of its own, from the
stored loan table to a Parquet file of each loan's results over its lifetime.
"""

import json
import sys
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import stress
from measuring import heading, run, run_hazards, target

import hazards
from hazards.covariates.payment_states import STATES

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
    book, _, spec, scenarios = stress.stored(folder, None)
    book = replace(book, partitions=[partial(with_states, read) for read in book.partitions])
    fit = hazards.Fit.from_dict(json.loads((folder / f"{side}.json").read_text()))
    stress.time_work(stress.with_hazards, book, (fit, spec, scenarios), folder / "by_loan.parquet")


def compare(study, size):
    heading(f"{size:,} simulated loans, three scenarios, lifetimes")
    folder, seconds = study.parent, {}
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
    stress.main(__doc__, SIDES, time_side, compare)
