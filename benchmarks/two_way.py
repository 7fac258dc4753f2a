"""How often 95% intervals hold the truth when whole areas and whole dates share a shock.

usage: python benchmarks/two_way.py [REPLICATIONS]

Each area and each quarter shifts both log hazards, and x varies by area and by quarter too. The
model leaves the shocks out, so the truth is the slope that it finds in a hundred times the data.
"""

import sys

import numpy as np
import pandas as pd
from measuring import heading, target

import hazards

AREAS, QUARTERS, AGES, LOANS = 60, 60, 8, 8_000
LEVELS = {"prepay": -3.0, "default": -3.5}
SLOPES = {"prepay": 0.5, "default": -0.3}
WAYS = {"none": None, "area": "area", "quarter": "quarter", "both": ["area", "quarter"]}


def draw_rows(rng: np.random.Generator, scale: int = 1) -> pd.DataFrame:
    areas, quarters, loans = AREAS * scale**2, QUARTERS * scale**2, LOANS * scale**2
    loan, age = np.divmod(np.arange(loans * AGES), AGES)
    area, quarter = rng.integers(0, areas, loans)[loan], rng.integers(0, quarters, loans)[loan]
    quarter = (quarter + age) % quarters

    def by_area_and_date(deviation: float) -> np.ndarray:
        return rng.normal(0, deviation, areas)[area] + rng.normal(0, deviation, quarters)[quarter]

    x = by_area_and_date(0.5) + rng.normal(0, 0.7, len(loan))
    a, b = (np.exp(LEVELS[c] + SLOPES[c] * x + by_area_and_date(0.3)) for c in SLOPES)
    ends = rng.random(len(loan)) < -np.expm1(-a - b)
    event = ends * np.where(rng.random(len(loan)) < a / (a + b), 1, 2)
    at_risk = (ends.reshape(-1, AGES).cumsum(axis=1).ravel() - ends) == 0
    columns = {"loan_id": loan, "age": age + 1, "event": event, "area": area, "quarter": quarter}
    return pd.DataFrame({**columns, "x": x})[at_risk]


def main(replications: int) -> None:
    heading(
        f"{replications} books of {LOANS:,} simulated loans, {AREAS} areas, {QUARTERS} quarters"
    )
    rng = np.random.default_rng(1)
    truth = hazards.fit_mle(draw_rows(rng, scale=10), prepay="x", default="x").params
    covered = {name: [] for name in WAYS}
    for _ in range(replications):
        rows = draw_rows(rng)
        for name, cluster in WAYS.items():
            fit = hazards.fit_mle(rows, prepay="x", default="x", cluster=cluster)
            covered[name].append((fit.params - truth).abs() < 1.96 * fit.std_errors)
    shares = pd.DataFrame({name: 100 * pd.DataFrame(own).mean() for name, own in covered.items()})
    print(shares.rename_axis(columns="clustered by").round(1))
    for (cause, _), share in shares["both"].items():
        target(f"Two-way coverage for {cause}, %", share, least=92, most=98)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 400)
