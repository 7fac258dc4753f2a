"""10,000 loans by 300 paths by 60 quarters, against the same sums in plain vectorised NumPy.

    python benchmarks/projection.py [--loans 10000] [--model papers|forecast]

Each side runs in a process of its own: ours on one thread, then in partitions on every core, as
the stage runs a portfolio. The loans are simulated. The papers' model is linear; the forecasting
one has splines and interactions in the path covariates.
"""

import argparse
import json
import sys
import time
from functools import partial
from itertools import pairwise

import numpy as np
from measuring import heading, run, target
from scipy.special import ndtr

import hazards
from hazards.compute.workers import Workers
from hazards.covariates.history import PAST_COLUMNS, SUM_COLUMNS
from hazards.projection.engine.opening import AREA, OPENING, SEVERITY, Setting
from hazards.projection.engine.projector import Projector
from hazards.scenarios.paths import MarketProcess

QUARTERS, PATHS, DISCOUNT_RATE = 60, 300, 0.1
NUMPY_CHUNK = 10  # loans at a time; whole arrays would take 1.3 GiB each, and are slower
LEAST_SPEED = {"papers": 5, "forecast": 4}

KNOTS = {
    "incentive": [-0.2, -0.05, 0, 0.03, 0.06, 0.1, 0.15, 0.25],
    "cltv": [0.3, 0.5, 0.6, 0.7, 0.8, 1],
    "fico": [620, 660, 700, 740, 780],
    "sato": [-0.004, 0, 0.004],
}
SPLINES = {name: f"ls({name}, knots={knots})" for name, knots in KNOTS.items()}
SHARED = [SPLINES["cltv"], SPLINES["fico"], SPLINES["sato"], "price_growth", "log(amount)"]
SHARED += ["minimum(unemploy, 10)", "ltv", "divorce", "season"]
OF_PREPAYMENT = [SPLINES["incentive"], "new_low", "incentive_burnout"]
OF_PREPAYMENT += [
    f"maximum(incentive, 0):{x}" for x in ("incentive_burnout", "log(amount)", "fico")
]
OF_PREPAYMENT += ["clip(incentive, 0, 0.2):clip(cltv, 0.5, 1.2)"]
FORMULAS = {
    "papers": ("poption + pneq + ltv + unemploy + divorce", "pneq + ltv + unemploy + divorce"),
    "forecast": (" + ".join(OF_PREPAYMENT + SHARED), " + ".join(["incentive", *SHARED])),
}


def problem(size, model):
    """A fitted model, and loans of many ages that each have 60 quarters left."""
    simulation = hazards.simulate(10_000, seed=1)
    panel, (prepay, default) = simulation.panel(), FORMULAS[model]
    panel["fico"] = np.random.default_rng(1).normal(710, 50, 10_000)[panel["loan_id"].cat.codes]
    fit = hazards.fit_mle(panel, prepay=prepay, default=default)
    loans = panel[panel["age"] < 59].sample(size, random_state=1)
    loans = loans.assign(**{AREA: 0, OPENING: loans["amount"], SEVERITY: 0.3}, market_rate=0.09)
    loans[SUM_COLUMNS[1]] = np.expm1(loans["incentive_burnout"])
    loans[PAST_COLUMNS["locked_rate"]] = 0.09
    loans[PAST_COLUMNS["log_index"]] = np.outer(loans["price_growth"], [-0.75, -0.5, -0.25, 0])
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
    return Projector(fit, setting, DISCOUNT_RATE), process.draw(QUARTERS, PATHS, 1, 0.09), loans


def with_hazards(projector, paths, loans):
    (flows,), _ = projector.together(loans, [paths])
    return flows.totals


def in_partitions(projector, paths, loans):
    partitions = [loans[start : start + 2500] for start in range(0, len(loans), 2500)]
    return sum(Workers().map(partial(with_hazards, projector, paths), partitions))


def annuity(rate, payments):
    return (1 - (1 + rate / 4) ** -payments) / (rate / 4)


def market_terms(paths):
    """What is the same for every loan: the locked rate, its new lows, and later price growth."""
    rates = np.vstack([np.full((13, PATHS), 0.09), paths.series["market_rate"]])
    locked = (rates[1:] + rates[:-1]) / 2
    least = np.array([locked[q : q + 12].min(axis=0) for q in range(QUARTERS)])
    growth = paths.growth.cumsum(0)
    growth[4:] = growth[4:] - growth[:-4]
    return locked[12:], np.maximum(least - locked[12:], 0), growth


def forecast_columns(x, owed, left, market):
    """The forecasting model's columns by name. Those that no path moves stay small arrays."""
    locked, new_low, growth = market
    incentive = 1 - owed / annuity(locked, left)
    positive = np.maximum(incentive, 0)
    burnout = np.log1p(x[SUM_COLUMNS[1]] + np.cumsum(positive, axis=1) - positive)
    earlier = np.zeros(owed.shape)
    earlier[:, :4] = np.hstack([x[name] for name in PAST_COLUMNS["log_index"]])
    size, seasons = np.log(x["amount"]), np.arange(1, QUARTERS + 1)[:, None] % 4
    x = x | {"incentive": incentive, "incentive_burnout": burnout, "log(amount)": size}
    x |= {"new_low": new_low, "price_growth": growth - earlier}
    x |= {f"season[T.Q{k + 1}]": seasons == k for k in (1, 2, 3)}
    x["minimum(unemploy, 10)"] = np.minimum(x["unemploy"], 10)
    for name in ("incentive_burnout", "log(amount)", "fico"):
        x[f"maximum(incentive, 0):{name}"] = positive * x[name]
    x[OF_PREPAYMENT[-1]] = np.clip(incentive, 0, 0.2) * np.clip(x["cltv"], 0.5, 1.2)
    for name, knots in KNOTS.items():
        for k, (low, high) in enumerate(pairwise(knots), start=1):
            x[f"{SPLINES[name]}[{k}]"] = np.clip(x[name], low, high) - low
    return x


def with_numpy(projector, paths, loans):
    """Only the three totals by quarter and path, where the product also sums balances."""
    fit, ahead = projector.fit, np.arange(1, QUARTERS + 1)[:, None]
    rates, index = paths.series["market_rate"], np.exp(paths.growth.cumsum(0))
    params, baselines = fit.params.to_dict(), {}
    for cause, rows in fit.baselines.groupby("equation"):
        by_age = rows.set_index("age")["log_hazard"].reindex(range(121))
        baselines[cause] = by_age.bfill().ffill().to_numpy()
    names = ["age", "note_rate", "cltv", "ltv", "unemploy", "divorce", OPENING, SEVERITY]
    names += ["amount", "fico", "sato", SUM_COLUMNS[1], *PAST_COLUMNS["log_index"]]
    columns = {name: loans[name].to_numpy()[:, None, None] for name in names}
    market = market_terms(paths)
    sums = np.zeros((3, QUARTERS, PATHS))
    for start in range(0, len(loans), NUMPY_CHUNK):
        x = {name: values[start : start + NUMPY_CHUNK] for name, values in columns.items()}
        age = x["age"] + ahead
        owed, now = annuity(x["note_rate"], 120 - age), annuity(x["note_rate"], 120 - x["age"])
        x["cltv"] = x["cltv"] * owed / now / index
        if ("prepay", "poption") in params:
            x["poption"] = 1 - owed / annuity(rates, 120 - age)
            x["pneq"] = ndtr(np.log(x["cltv"]) / projector.setting.deviations[0, age])
        else:
            x = forecast_columns(x, owed, 120 - age, market)
        small_first = {c: sorted(d.terms, key=lambda t: x[t].size) for c, d in fit.designs.items()}
        a, b = (
            np.exp(
                sum(
                    (params[cause, term] * x[term] for term in small_first[cause]),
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
    parser.add_argument("--model", choices=FORMULAS, help="by default, both")
    parser.add_argument("--side", choices=SIDES)
    options = parser.parse_args()
    if options.side:
        work = SIDES[options.side]
        projector, paths, loans = problem(options.loans, options.model)
        work(projector, paths, loans[:2])  # compiles
        started, cpu = time.perf_counter(), time.process_time()
        totals = work(projector, paths, loans)
        print(json.dumps([time.perf_counter() - started, time.process_time() - cpu, *totals]))
        return
    for model in [options.model] if options.model else FORMULAS:
        compare(model, options.loans)


def compare(model, loans):
    heading(f"The {model} model on {loans:,} loans, {PATHS} paths, {QUARTERS} quarters")
    (one, _), (ours, gib), (theirs, _) = (run_side(side, model, loans) for side in SIDES)
    target("Speed over NumPy on one thread, in CPU seconds", theirs[1] / one[1], least=4)
    target("Speed over NumPy", theirs[0] / ours[0], least=LEAST_SPEED[model])
    target("Peak memory, GiB", gib, most=2)
    target("Largest relative difference", np.abs(ours[2:] / theirs[2:] - 1).max(), most=1e-9)


def run_side(side, model, loans):
    done = run(sys.executable, __file__, "--side", side, "--model", model, "--loans", loans)
    figures = np.array(json.loads(done.output))
    print(f"{side}: {figures[0]:.2f} s, {figures[1]:.2f} CPU s, {done.gib:.2f} GiB")
    return figures, done.gib


if __name__ == "__main__":
    main()
