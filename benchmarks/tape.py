"""A tape with a saved fit, against the same projection inside the study that fitted it.

    python benchmarks/tape.py [--loans 200000] [--keep FOLDER]

The book is that of stress.py. Both sides are the whole `hazards project` command. The study has
its loans, panel and fit stored already. The tape is timed so too, and then from its file on.
"""

import argparse
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from measuring import heading, run_hazards, target
from stress import END, STUDY, write_files

from hazards.projection.live_loans import scheduled_balances

ROUNDS = 2  # each side's best is compared


def write_tape(folder):
    loans = pd.read_parquet(folder / "loans.parquet").query("status == 'censored'")
    tape = loans.assign(balance=scheduled_balances(loans), days_past_due=0)
    tape.drop(columns=["status", "end_date"]).to_parquet(folder / "tape.parquet", index=False)
    shutil.copy(folder / "data" / "book" / "estimate" / "m.json", folder / "approved.json")
    text = (folder / "book.toml").read_text()
    text = text.replace('"loans.parquet"', f'"tape.parquet"\nas_of = "{END}"')
    text = text.replace('[models.m]\nestimator = "mle"\npreset = "forecast"\n', "")
    (folder / "tape.toml").write_text(text.replace('model = "m"', 'model = "approved.json"'))


def seconds(folder, study, stale):
    shutil.rmtree(folder / "data" / study / stale, ignore_errors=True)
    return run_hazards("project", folder / f"{study}.toml", "--out", folder).seconds


def compare(folder, size):
    heading(f"A tape of {size:,} simulated loans, three scenarios, lifetimes, the forecast preset")
    if not (folder / "book.toml").exists():
        write_files(folder, size)
        (folder / "book.toml").write_text(STUDY)
    seconds(folder, "book", "project")  # fits, and compiles
    write_tape(folder)
    sides = [("book", "project"), ("tape", ""), ("tape", "project")]
    study, whole, tape = np.min([[seconds(folder, *s) for s in sides] for _ in range(ROUNDS)], 0)
    print(f"In the study: {study:.1f} s. The tape: {tape:.1f} s, or {whole:.1f} s with its reading")
    ours, theirs = (
        pd.read_parquet(folder / "reports" / name / "projection_loans_book.parquet")
        for name in ("tape", "book")
    )
    gap = np.abs(ours["expected_loss"] / theirs["expected_loss"] - 1).max()
    target("The tape's time over the study's", tape / study, most=1.2)
    target("Largest relative difference in a loan's loss", gap, most=1e-9)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=200_000)
    parser.add_argument("--keep", type=Path, help="a folder for the study, reused if it is there")
    options = parser.parse_args()
    with TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        compare(folder, options.loans)
