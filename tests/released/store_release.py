"""Store what a release offers and writes, for `test_promises.py`. Never replace a stored release.

Run it with a checkout of that release first on PYTHONPATH:

    python tests/released/store_release.py COMMIT
"""

import json
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import interface
import pandas as pd

import hazards
from hazards.simulation.histories import simulate_histories

HERE = Path(__file__).resolve().parent
STUDY = """
title = "A small simulated study"
simulated = true
seed = 1

[loans]
path = "loans.csv"
history = "history.csv"
partition_size = 250

[market.rate]
path = "rates.csv"

[market.house_prices]
path = "house_prices.csv"
by = "msa"
variance = { A = 0.005, B = 0.0018, C = 0.0 }

[market.series.treasury]
path = "treasury.csv"
lags = [1]

[lattice]
mean = 0.06
reversion = 0.08
volatility = 0.04

[groups]
ltv_group = { of = "ltv", breaks = [0.8] }

[cells]
by = ["ltv_group"]

[models.mle]
estimator = "mle"
prepay = "poption + bs(center(ltv), df=3) + C(vintage > 2004)"
default = "pneq + scale(fico) + ltv_group"
holdout = 0.2

[models.types]
estimator = "mle"
prepay = "poption"
default = "pneq"
mass_points = 2

[models.cox]
estimator = "cox"
prepay = "poption + poly(ltv, 2)"
default = "pneq + treasury_lag1"

[models.spe]
estimator = "spe"
prepay = "latpoption + ltv"
default = "pneq"

[models.absorbed]
estimator = "mle"
prepay = "ls(incentive, knots=[-0.1, 0, 0.2]) + fill(fico)"
default = "pneq"
absorb = "msa"
cluster = "msa"
baseline = "log(age)"
half_life = 8

[models.preset]
estimator = "mle"
preset = "forecast"

[models.corrected]
estimator = "spe"
cells = "auto"
prepay = "poption"
default = "pneq"

[models.ordered_logit]
estimator = "ordered_logit"
formula = "previous + ltv + cr(fico, df=3, constraints='center')"

[models.multinomial]
estimator = "multinomial"
formula = "ltv + fico"

[models.spread]
estimator = "spread"
formula = "fico + no_doc"

[tests.equity]
model = "mle"
terms = ["pneq"]

[projections.book]
model = "cox"
loans = "active"
severity = 0.3
discount_rate = 0.05
quarters = 4
paths = 5
draws = 40
by_loan = true
process = { rate_mean = 0.06, rate_reversion = 0.1, rate_volatility = 0.04 }

[backtests.last]
model = "cox"
start = "2009Q1"
"""
ROWS_PREDICTED = 150
MOSTLY_PICTURES = ("validate", "tables", "backtest", "report")


def write_inputs(folder):
    simulation = simulate_histories(500, seed=1)
    rates = simulation.treasury.assign(value=simulation.treasury["value"] + 2)
    names = ("loans", "history", "house_prices", "treasury")
    for name, frame in {**{n: getattr(simulation, n) for n in names}, "rates": rates}.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    (folder / "study.toml").write_text(STUDY)


def predictions(folder):
    """Each saved fit's estimates, and what a hazard model predicts for the panel's first rows."""
    data, found = folder / "data" / "study", {}
    rows = pd.read_parquet(data / "panel")[:ROWS_PREDICTED]
    for file in sorted((data / "estimate").glob("[a-z]*.json")):
        fit = hazards.Fit.from_dict(json.loads(file.read_text()))
        found[file.stem] = {"tidy": fit.tidy().to_dict("list")}
        if fit.causes:
            found[file.stem]["predicted"] = fit.predict(rows).to_dict("list")
    return found


def boosted(folder):
    """Saved trees and their predictions. They stand apart, as not every machine has LightGBM."""
    panel = pd.read_parquet(folder / "data" / "study" / "panel")
    fit = hazards.fit_boosted(panel, prepay="poption + ltv", default="pneq", trees=5)
    predicted = fit.predict(panel[:ROWS_PREDICTED])
    return {"saved": fit.to_dict(), "predicted": predicted.to_dict("list")}


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def main(commit):
    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_inputs(folder)
        command = [sys.executable, "-m", "pipelines", "run", "study.toml"]
        subprocess.run(command, cwd=folder, check=True)
        (folder / "fits.json").write_text(json.dumps(predictions(folder)))
        (folder / "boosted.json").write_text(json.dumps(boosted(folder)))
        offered = interface.describe() | {"reports": interface.reports(folder / "reports/study")}
        shutil.rmtree(folder / "reports")
        for stage in MOSTLY_PICTURES:
            shutil.rmtree(folder / "data" / "study" / stage)
        with tarfile.open(HERE / f"{commit}.tar.xz", "x:xz") as archive:
            for path in sorted(folder.iterdir()):
                archive.add(path, path.name, filter=anonymous)
    lines = json.dumps(offered).replace('], "', '],\n"').replace(', ".', ',\n".')
    (HERE / f"{commit}.json").write_text(lines + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
