"""The two-factor lattice against plain NumPy, and the covariates' cost and error."""

import time

import numpy as np
import pandas as pd
from measuring import best_of
from scipy.signal import fftconvolve
from scipy.stats import binom

from hazards.structural.covariates import StructuralCovariates, solve_row
from hazards.structural.two_factor import TwoFactorMortgage, balances, rate_up, schedule

CHECKED_ROWS = 1500
FINENESS = 4  # of the reference: house nodes to a month's standard deviation
LARGEST_ERROR = 0.03


def plain_numpy(bcltv: float) -> float:
    """The base case's value at 60 months: the backward pass alone, a month at a time."""
    rate, up, trigger = 0.0085, np.exp(0.1 / 12**0.5), 0.0025
    payment = 90_000 * rate / (1 - (1 + rate) ** -360)
    owed = payment * (1 - (1 + rate) ** -np.arange(300.0, -1, -1)) / rate
    value = np.minimum(owed[0] / bcltv * up ** np.arange(-300.0, 301, 2) + 5000, payment)
    value = np.tile(value, (301, 1))
    for k in range(299, -1, -1):
        levels = np.arange(-k, k + 1, 2.0)
        spot = 0.096 + 0.01 / 12**0.5 * levels[:, None]
        p = np.clip((np.exp((spot - 0.05) / 12) - 1 / up) / (up - 1 / up), 0, 1)
        q = np.clip(0.5 + 0.1 * (0.096 - spot) / (0.02 * 12**0.5), 0, 1)
        value = q * value[1:] + (1 - q) * value[:-1]
        value = (p * value[:, 1:] + (1 - p) * value[:, :-1]) / (1 + spot / 12)
        if k:
            default = owed[0] / bcltv * up**levels + 5000
            forced = np.minimum(default, owed[k] + payment)
            value = (1 - trigger) * (value + payment) + trigger * forced
            value = np.minimum(value, np.minimum(default, payment + 1.005 * owed[k] + 500))
    return float(value[0, 0])


def stepped_tree(loan: TwoFactorMortgage, cltv: float, age: int, steps: int) -> float:
    """One-year default with an even number of binomial house steps a month.

    It shares no numerical method with the covariates: the nodes are fixed prices, and each makes
    one choice, as in the paper. So it converges slowly, and in jumps.
    """
    log_up = loan.house_volatility / np.sqrt(12 * steps)
    half = int(12 * loan.house_volatility / (2 * log_up))
    houses = balances(loan)[age] / cltv * np.exp(2 * log_up * np.arange(-half, half + 1))
    rates = loan.spot_rate + loan.rate_volatility / np.sqrt(12) * np.arange(-24, 25)
    rising = rate_up(loan, rates)[:, None]
    payoffs, refinancings, triggers = schedule(loan)

    def chances(returns: np.ndarray) -> np.ndarray:
        growth = np.exp((returns[:, None] - loan.rental_rate) / (12 * steps))
        up = (growth - np.exp(-log_up)) / (2 * np.sinh(log_up))
        return binom.pmf(np.arange(steps, -1, -1), steps, up)

    def expected(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        padded = np.pad(values, ((1, 1), (steps // 2, steps // 2)), mode="edge")
        mixed = rising * padded[2:] + (1 - rising) * padded[:-2]
        return fftconvolve(mixed, weights, mode="valid", axes=1)

    neutral, actual = chances(rates), chances(np.full(len(rates), loan.housing_return))
    value = default = np.zeros((len(rates), len(houses)))
    defaulting = houses + loan.default_cost
    for month in range(loan.term, age, -1):
        trigger, stopping = triggers[month], np.minimum(defaulting, refinancings[month])
        waiting = (1 - trigger) * (loan.payment + value)
        waiting += trigger * np.minimum(defaulting, payoffs[month])
        value = expected(np.minimum(stopping, waiting), neutral) / (1 + rates[:, None] / 12)
        if month <= age + 12:
            later = trigger * (defaulting < payoffs[month]) + (1 - trigger) * default
            outcome = np.where(stopping < waiting, defaulting < refinancings[month], later)
            default = expected(outcome, actual)
    return float(default[len(rates) // 2, half])


def simulated_rows(count: int) -> pd.DataFrame:
    random = np.random.default_rng(1)
    term, note = random.choice([180, 360], count), random.uniform(0.03, 0.15, count)
    columns = {
        "age": random.integers(1, term // 3),
        "term_months": term,
        "note_rate": note,
        "market_rate": note + random.uniform(-0.03, 0.03, count),
        "cltv": random.uniform(0.05, 1.4, count),
    }
    return pd.DataFrame(columns)


def report_errors(covariates: StructuralCovariates, rows: pd.DataFrame) -> float:
    """Print the covariates' errors, and the reference's own. Returns default's largest error."""
    found = covariates.compute(rows, ["lattice_default", "market_cltv"])
    cases = [
        (covariates.loan_of(term, note, market), cltv, int(3 * age))
        for age, term, note, market, cltv in rows.to_numpy()
    ]
    default, value = np.transpose([solve_row(*case, FINENESS) for case in cases])
    errors = {
        "lattice_default": np.abs(found["lattice_default"] - default),
        "market_cltv": np.abs(found["market_cltv"] - value * rows["cltv"].to_numpy()),
    }
    near = rows["cltv"].between(0.9, 1.2).to_numpy()
    for name, error in errors.items():
        for label, some in (("all", error), ("CLTV 0.9-1.2", error[near])):
            print(
                f"Error of {name}, {label} ({len(some)} rows): mean {some.mean():.5f}, "
                f"99th percentile {np.quantile(some, 0.99):.5f}, largest {some.max():.5f}"
            )

    worst = [cases[row] for row in np.argsort(errors["lattice_default"])[-10:]]
    finest = np.array([solve_row(*case, 16)[0] for case in worst])
    print("On the ten worst rows, the largest distance from 16 nodes to a standard deviation:")
    for fineness in (1, 2, 4, 8):
        coarser = [solve_row(*case, fineness)[0] for case in worst]
        print(f"  {fineness} nodes: {np.abs(coarser - finest).max():.5f}")
    for steps in (16, 256, 2048):
        trees = [stepped_tree(*case, steps) for case in worst]
        print(f"  a plain tree of {steps} steps a month: {np.abs(trees - finest).max():.5f}")
    return float(errors["lattice_default"].max())


def main() -> None:
    loan, rows = TwoFactorMortgage(), simulated_rows(1_000_000)
    np.testing.assert_allclose(loan.value(bcltv=1.0), plain_numpy(1.0), rtol=1e-10)
    plain = best_of(5, lambda: plain_numpy(1.0))
    ours = best_of(20, lambda: loan.default_probability(bcltv=1.0))
    print(f"One lattice: {ours:.4f} s, NumPy {plain:.4f} s: {plain / ours:.1f} times (target 5)")

    covariates, start = StructuralCovariates(loan, 0.006), time.perf_counter()
    covariates.compute(rows, ["lattice_default", "market_cltv"])
    cost = time.perf_counter() - start
    print(f"A million rows: {cost:.1f} s, or {cost / plain:.0f} NumPy lattices (target 1,000)")

    error = report_errors(covariates, rows[:CHECKED_ROWS])
    if plain / ours < 5 or cost / plain > 1000 or error > LARGEST_ERROR:
        raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main()
