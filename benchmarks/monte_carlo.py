"""Do the estimators recover known coefficients? Each replication draws a new market and new loans.

usage: python benchmarks/monte_carlo.py [REPLICATIONS] [PART ...]
parts: plain, late, types, spe, corrected, corrected_late, ages
"""

import sys

import pandas as pd
from measuring import heading, target

import hazards

TRUE = {
    "prepay": "poption + pneq + ltv + unemploy + divorce",
    "default": "pneq + ltv + unemploy + divorce",
}
TYPES = [(0.7, 0.0, 0.0), (0.3, 2.0, 0.7)]
CELLS = [
    ["metro", "income_group", "ltv_group"],
    ["vintage", "ltv_group"],
    ["vintage", "metro"],
]


def record(fit: hazards.Fit, truth: pd.Series) -> pd.DataFrame:
    table = fit.parameters.assign(std_error=fit.joint_cov.diagonal() ** 0.5)
    table = table.set_index(["equation", "term"]).loc[truth.index]
    return table[["estimate", "std_error"]].assign(truth=truth)


def summarise(records: list[pd.DataFrame]) -> pd.DataFrame:
    draws = pd.concat(records)
    draws["covered"] = (draws["estimate"] - draws["truth"]).abs() < 1.959964 * draws["std_error"]
    table = draws.groupby(level=[0, 1], sort=False).mean()
    table["bias_in_errors"] = (table["estimate"] - table["truth"]) / table["std_error"]
    print(table.round(3).to_string())
    return table


def truth_of(simulation) -> pd.Series:
    return simulation.coefficients.set_index(["equation", "term"])["value"]


def likelihood(replications: int, loans: int, late_entry: float, types: list | None) -> None:
    heading(f"Likelihood: {replications} x {loans:,} loans, late entry {late_entry}, types {types}")
    records = []
    for seed in range(replications):
        simulation = hazards.simulate(loans, seed, late_entry=late_entry, types=types)
        truth, options = truth_of(simulation), {}
        if types:
            truth["", "type 2"], truth["prepay", "type 2"], truth["default", "type 2"] = types[1]
            earlier = simulation.panel(before_entry=True)
            options = {"mass_points": 2, "restarts": 2, "seed": seed, "before_entry": earlier}
        try:
            records.append(record(hazards.fit_mle(simulation.panel(), **TRUE, **options), truth))
        except hazards.InputError as error:
            print(f"Seed {seed} has no estimate: {error}")
    check(summarise(records))


def corrected_spe(replications: int, loans: int, late_entry: float) -> None:
    heading(f"Corrected SPE: {replications} x {loans:,} loans, late entry {late_entry}")
    records, bins = [], []
    for seed in range(replications):
        simulation = hazards.simulate(loans, seed, late_entry=late_entry)
        try:
            fit = hazards.fit_spe(simulation.panel(), **TRUE, cells="auto")
        except hazards.InputError as error:
            print(f"Seed {seed} has no estimate: {error}")
            continue
        records.append(record(fit, truth_of(simulation)))
        bins.append(fit.statistics.get("bins", "rows"))
    print(f"Fits by their last step's bins: {pd.Series(bins).value_counts().to_dict()}")
    check(summarise(records))


def check(table: pd.DataFrame) -> None:
    target("Largest bias, in standard errors", table["bias_in_errors"].abs().max(), most=0.25)
    target("Lowest coverage", table["covered"].min(), least=0.92)
    target("Highest coverage", table["covered"].max(), most=0.98)


def age_interaction(replications: int, loans: int) -> None:
    """Small books have many ages with no default. The simulator's hazards are proportional."""
    heading(f"A true-zero ltv:age in the default equation: {replications} x {loans:,} loans")
    model = TRUE | {"default": TRUE["default"] + " + ltv:age"}
    ratios = {"Likelihood": [], "Cox": []}
    for seed in range(replications):
        panel = hazards.simulate(loans, seed).panel()
        for name, estimator in zip(ratios, (hazards.fit_mle, hazards.fit_cox), strict=True):
            try:
                fit = estimator(panel, **model)
            except hazards.InputError as error:
                print(f"Seed {seed} has no {name} estimate: {error}")
                continue
            ratios[name].append((fit.params / fit.std_errors)["default", "ltv:age"])
    for name, found in ratios.items():
        t = pd.Series(found)
        rejected = (t.abs() > 1.959964).mean()
        print(f"{name}: {len(t)} fits, mean t {t.mean():.3f}, {rejected:.1%} rejected at 5%")
        target(f"{name}: distance of the mean t from zero", abs(t.mean()), most=0.3)


def spe(replications: int, loans: int) -> None:
    records = {", ".join(cells): [] for cells in CELLS}
    for seed in range(replications):
        simulation = hazards.simulate(loans, seed)
        panel = simulation.panel()
        for cells, own in zip(CELLS, records.values(), strict=True):
            fit = hazards.fit_spe(panel, **TRUE, cells=cells, size=11_866, seed=seed)
            own.append(record(fit, truth_of(simulation)))
    for cells, own in records.items():
        heading(f"SPE with cells by {cells}: {replications} x {loans:,} loans")
        summarise(own)


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    parts = {
        "plain": lambda: likelihood(count, 10_000, 0.0, None),
        "late": lambda: likelihood(count, 10_000, 0.4, None),
        "types": lambda: likelihood(count // 2, 10_000, 0.4, TYPES),
        "spe": lambda: spe(count // 2, 30_000),
        "corrected": lambda: corrected_spe(count, 3_000, 0.0),
        "corrected_late": lambda: corrected_spe(count, 3_000, 0.4),
        "ages": lambda: age_interaction(count, 700),
    }
    for name in sys.argv[2:] or parts:
        parts[name]()
