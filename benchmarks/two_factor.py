"""The two-factor lattice against plain NumPy, and the covariates' cost and interpolation error."""

import time

import numpy as np
import pandas as pd
from measuring import best_of

from hazards.structural.covariates import StructuralCovariates
from hazards.structural.two_factor import TwoFactorMortgage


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


def main() -> None:
    loan, rows = TwoFactorMortgage(), simulated_rows(1_000_000)
    np.testing.assert_allclose(loan.value(bcltv=1.0), plain_numpy(1.0), rtol=1e-10)
    plain = best_of(5, lambda: plain_numpy(1.0))
    ours = best_of(20, lambda: loan.default_probability(bcltv=1.0))
    print(f"One lattice: {ours:.4f} s, NumPy {plain:.4f} s: {plain / ours:.1f} times (target 5)")

    covariates, start = StructuralCovariates(loan, 0.006), time.perf_counter()
    found = covariates.compute(rows, ["lattice_default", "market_cltv"])
    cost = time.perf_counter() - start
    print(f"A million rows: {cost:.1f} s, or {cost / plain:.0f} NumPy lattices (target 1,000)")

    checked, direct = rows[:1500], []
    for age, term, note, market, cltv in checked.to_numpy():
        own, state = covariates.loan_of(term, note, market), {"bcltv": cltv, "age": 3 * age}
        direct.append((own.default_probability(**state), own.market_cltv(**state)))
    for name, exact in zip(found, np.transpose(direct), strict=True):
        errors = np.abs(found[name][: len(exact)] - exact)
        for label, some in (
            ("all", errors),
            ("CLTV 0.9-1.2", errors[checked["cltv"].between(0.9, 1.2)]),
        ):
            print(
                f"Error of {name}, {label} ({len(some)} rows): mean {some.mean():.5f}, "
                f"99th percentile {np.quantile(some, 0.99):.5f}, largest {some.max():.5f}"
            )
    if plain / ours < 5 or cost / plain > 1000:
        raise SystemExit("A target is missed.")


if __name__ == "__main__":
    main()
