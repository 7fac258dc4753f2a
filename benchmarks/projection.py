"""10,000 loans by 300 paths by 60 quarters, against the same sums in plain vectorised NumPy.

    python benchmarks/projection.py [--loans 10000]

Each side runs in a process of its own: ours on one thread, then in partitions on every core, as
the stage runs a portfolio. The loans are simulated.
"""

import argparse
import json
import sys
import time

import numpy as np
from measuring import heading, run, target
from scipy.special import ndtr

import hazards
from hazards.compute.workers import Workers
from hazards.projection.covariates import AREA, OPENING, SEVERITY, Setting
from hazards.projection.flows import Projector
from hazards.projection.paths import MarketProcess

QUARTERS, PATHS, DISCOUNT_RATE = 60, 300, 0.1
NUMPY_CHUNK = 10  # loans at a time; whole arrays would take 1.3 GiB each, and are slower


def problem(size):
    """A fitted model, and loans of many ages that each have 60 quarters left."""
    simulation = hazards.simulate(10_000, seed=1)
    panel, formula = simulation.panel(), "pneq + ltv + unemploy + divorce"
    fit = hazards.fit_mle(panel, prepay=f"poption + {formula}", default=formula)
    loans = panel[panel["age"] < 59].sample(size, random_state=1)
    loans = loans.assign(**{AREA: 0, OPENING: loans["amount"], SEVERITY: 0.3}, market_rate=0.09)
    process = MarketProcess(
        rate_mean=0.1,
        rate_reversion=0.08,
        rate_volatility=0.04,
        house_price_growth=0.03,
        growth_reversion=0.5,
        growth_volatility=0.04,
        correlation=0.2,
    )
    setting = Setting(deviations=np.sqrt(simulation.market.variances(120)), quarter=0)
    return Projector(fit, setting, process.draw(QUARTERS, PATHS, 1, 0.09), DISCOUNT_RATE), loans


def with_hazards(projector, loans):
    return projector.pool(loans).totals


def in_partitions(projector, loans):
    partitions = [loans[start : start + 2500] for start in range(0, len(loans), 2500)]
    return sum(flows.totals for flows in Workers().map(projector.pool, partitions))


def with_numpy(projector, loans):
    """Only the three totals by quarter and path, where the product also sums balances."""
    fit, ahead = projector.fit, np.arange(1, QUARTERS + 1)[:, None]
    rates, index = projector.paths.series["market_rate"], np.exp(projector.paths.growth.cumsum(0))
    params, baselines = fit.params.to_dict(), {}
    for cause, rows in fit.baselines.groupby("equation"):
        by_age = rows.set_index("age")["log_hazard"].reindex(range(121))
        baselines[cause] = by_age.bfill().ffill().to_numpy()
    names = ["age", "note_rate", "cltv", "ltv", "unemploy", "divorce", OPENING, SEVERITY]
    columns = {name: loans[name].to_numpy()[:, None, None] for name in names}

    def annuity(rate, payments):
        return (1 - (1 + rate / 4) ** -payments) / (rate / 4)

    sums = np.zeros((3, QUARTERS, PATHS))
    for start in range(0, len(loans), NUMPY_CHUNK):
        x = {name: values[start : start + NUMPY_CHUNK] for name, values in columns.items()}
        age = x["age"] + ahead
        owed, now = annuity(x["note_rate"], 120 - age), annuity(x["note_rate"], 120 - x["age"])
        x["poption"] = 1 - owed / annuity(rates, 120 - age)
        cltv = x["cltv"] * owed / now / index
        x["pneq"] = ndtr(np.log(cltv) / projector.setting.deviations[0, age])
        a, b = (
            np.exp(
                sum(
                    (params[cause, term] * x[term] for term in fit.designs[cause].terms[::-1]),
                    baselines[cause][age],
                )
            )
            for cause in ("prepay", "default")
        )
        total = a + b
        stays = np.exp(-total)
        exits = np.cumprod(stays, axis=1) / stays * (1 - stays) / total
        defaulted = exits * b
        opening = x[OPENING] * annuity(x["note_rate"], 121 - age) / now
        sums[0] += (exits * a).sum(axis=0)
        sums[1] += defaulted.sum(axis=0)
        sums[2] += (defaulted * (opening * x[SEVERITY] / (1 + DISCOUNT_RATE / 4) ** ahead)).sum(0)
    return sums.sum(axis=1).mean(axis=1)


SIDES = {"one-thread": with_hazards, "all-cores": in_partitions, "numpy": with_numpy}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loans", type=int, default=10_000)
    parser.add_argument("--side", choices=SIDES)
    options = parser.parse_args()
    if options.side:
        work = SIDES[options.side]
        projector, loans = problem(options.loans)
        work(projector, loans[:2])  # compiles
        started = time.perf_counter()
        totals = work(projector, loans)
        print(json.dumps([time.perf_counter() - started, *totals]))
        return
    heading(f"Projection of {options.loans:,} loans, {PATHS} paths, {QUARTERS} quarters")
    (one, _), (ours, gib), (theirs, _) = (run_side(side, options.loans) for side in SIDES)
    print(f"Speed over NumPy on one thread: {theirs[0] / one[0]:.2f}")
    target("Speed over NumPy", theirs[0] / ours[0], least=5)
    target("Peak memory, GiB", gib, most=2)
    target("Largest relative difference", np.abs(ours[1:] / theirs[1:] - 1).max(), most=1e-9)


def run_side(side, loans):
    done = run(sys.executable, __file__, "--side", side, "--loans", loans)
    figures = np.array(json.loads(done.output))
    print(f"{side}: {figures[0]:.2f} s, {done.gib:.2f} GiB")
    return figures, done.gib


if __name__ == "__main__":
    main()
