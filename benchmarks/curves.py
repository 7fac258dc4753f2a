"""How often the incidence bands cover the truth, and how often the tests reject a true hypothesis.

Simulated loans have constant hazards in three groups that are alike, except that more of them enter
late in some. The weighted sample keeps every default and one in five of the other loans.

    python benchmarks/curves.py [REPLICATIONS]
"""

import sys

import numpy as np
import pandas as pd

from hazards.curves.comparisons import Groups
from hazards.curves.incidence import curves_of
from hazards.curves.risk_sets import RiskSets

PREPAY, DEFAULT, OLDEST, LOANS, ONE_IN = 0.08, 0.01, 12, 6000, 5


def simulate(rng: np.random.Generator) -> pd.DataFrame:
    group, life = rng.integers(3, size=LOANS), rng.geometric(PREPAY + DEFAULT, LOANS)
    entry = rng.integers(1, 6, LOANS) * (rng.random(LOANS) < 0.25 * group)
    last = np.minimum(life, rng.integers(6, 2 * OLDEST, LOANS).clip(max=OLDEST))
    event = (1 + (rng.random(LOANS) < DEFAULT / (PREPAY + DEFAULT))) * (last == life)
    drawn = (event == 2) | (rng.random(LOANS) < 1 / ONE_IN)
    weight = np.where(event == 2, 1, ONE_IN)
    loans = pd.DataFrame({"loan_id": range(LOANS), "group": group, "w": weight, "drawn": drawn})
    loan = np.repeat(np.arange(LOANS), np.maximum(last - entry, 0))
    age = entry[loan] + 1 + np.arange(len(loan)) - np.searchsorted(loan, loan)
    return loans.iloc[loan].assign(age=age, event=event[loan] * (age == last[loan]))


def outcomes(panel: pd.DataFrame, weights: str | None) -> dict[str, float]:
    risk_sets = RiskSets.of(panel, "group", weights, None)
    oldest = curves_of(risk_sets, bands=True)[1].query(f"age == {OLDEST}")
    surviving = (1 - PREPAY - DEFAULT) ** OLDEST
    prepaid, defaulted = (1 - surviving) * np.array([PREPAY, DEFAULT]) / (PREPAY + DEFAULT)
    truths = {"": surviving, "prepaid_": prepaid, "defaulted_": defaulted}
    found = {
        f"{name or 'surviving_'}covered": np.mean(
            (oldest[f"{name}lower"] <= truth) & (truth <= oldest[f"{name}upper"])
        )
        for name, truth in truths.items()
    }
    tests, _ = Groups.of(risk_sets).every_test()
    return found | {f"{test.method} {test.cause} rejects": test.p_value < 0.05 for test in tests}


def main(replications: int = 300) -> None:
    rng, whole, sampled = np.random.default_rng(1), [], []
    for _ in range(replications):
        panel = simulate(rng)
        whole.append(outcomes(panel, None))
        sampled.append(outcomes(panel[panel["drawn"]], "w"))
    shares = {"every loan": pd.DataFrame(whole).mean(), "weighted": pd.DataFrame(sampled).mean()}
    print((100 * pd.DataFrame(shares)).round(1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
