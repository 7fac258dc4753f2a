"""Do the estimators recover known coefficients? Each replication draws a new market and new loans.

usage: python benchmarks/monte_carlo.py [REPLICATIONS] [PART ...]
parts: plain, late, types, spe, corrected, corrected_late, ages, logit, cox, fine_gray,
fine_gray_late
"""

import sys

import numpy as np
import pandas as pd
from measuring import heading, target

import hazards

TRUE = {
    "prepay": "poption + pneq + ltv + unemploy + divorce",
    "default": "pneq + ltv + unemploy + divorce",
}
OWN = {"prepay": "x + flag", "default": "x + flag"}
SLOPES = pd.Series([0.4, -0.3, -0.5, 0.6], pd.MultiIndex.from_product([OWN, ["x", "flag"]]))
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


def panel_of(loans: pd.DataFrame, late_entry: float, rng: np.random.Generator) -> pd.DataFrame:
    """The rows of loans with an `end` and an `event`, censored at ages 8 to 32. Some enter late."""
    last = np.minimum(loans["end"], rng.integers(8, 33, len(loans)))
    entry = (rng.random(len(loans)) < late_entry) * rng.integers(1, 8, len(loans))
    loans = loans.assign(loan_id=loans.index, entry=entry)
    rows = loans.loc[loans.index.repeat(np.maximum(last - entry, 0))].reset_index(drop=True)
    age = rows["entry"] + rows.groupby("loan_id").cumcount() + 1
    return rows.assign(age=age, event=rows["event"] * (age == rows["end"]))


def own_kind(kind: str, loans: int, late_entry: float, seed: int) -> hazards.Fit:
    """Draw loans for which the estimator's own model holds with `SLOPES`, and fit it."""
    rng, ages = np.random.default_rng(seed), np.arange(1, 34)
    book = pd.DataFrame({"x": rng.normal(size=loans), "flag": rng.integers(2, size=loans)})
    index = (book.to_numpy() @ SLOPES.unstack(0).loc[list(book), list(OWN)].to_numpy()).T
    rates = np.exp(index)[..., None] * np.array([0.03, 0.01])[:, None, None] * (ages / 12) ** 0.3
    draws = rng.random((loans, len(ages)))
    draws[:, -1] = 0  # every loan ends, if only after it is censored
    if kind == "fine_gray":
        # The default rates are subdistribution hazards. Loans that never default prepay.
        end = np.argmax(draws < rates[1], axis=1) + 1
        defaults, prepays_at = end < ages[-1], rng.geometric(np.minimum(rates[0, :, 11], 1))
        book = book.assign(end=np.where(defaults, end, prepays_at), event=1 + defaults)
        return hazards.fit_fine_gray(panel_of(book, late_entry, rng), default=OWN["default"])

    if kind == "cox":  # each stratum's baseline has its own shape, and x differs between them
        book["stratum"] = np.digitize(book["x"] + rng.normal(size=loans), [-0.5, 0.5])
        rates *= (ages / 12) ** (0.3 * (book[["stratum"]].to_numpy() - 1))
    total = rates.sum(axis=0)
    last = np.argmax(
        draws < (total / (1 + total) if kind == "logit" else -np.expm1(-total)), axis=1
    )
    defaults = rng.random(loans) < (rates[1] / total)[np.arange(loans), last]
    panel = panel_of(book.assign(end=last + 1, event=1 + defaults), late_entry, rng)
    if kind == "logit":
        return hazards.fit_logit(panel, **OWN)
    # Every default is kept, and one other loan in two.
    defaulted = panel.groupby("loan_id")["event"].transform("max") == 2
    kept = panel.assign(weight=2 - defaulted)[defaulted | (panel["loan_id"] % 2 == 0)]
    return hazards.fit_cox(kept, **OWN, strata="stratum", weights="weight")


def of_its_own_kind(kind: str, replications: int, loans: int, late_entry: float) -> None:
    heading(f"{kind}: {replications} x {loans:,} loans, late entry {late_entry}")
    fits = (own_kind(kind, loans, late_entry, seed) for seed in range(replications))
    check(summarise([record(fit, SLOPES[fit.params.index]) for fit in fits]))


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
        "logit": lambda: of_its_own_kind("logit", count, 2_000, 0.4),
        "cox": lambda: of_its_own_kind("cox", count, 2_000, 0.4),
        "fine_gray": lambda: of_its_own_kind("fine_gray", count, 2_000, 0.0),
        "fine_gray_late": lambda: of_its_own_kind("fine_gray", count, 2_000, 0.4),
    }
    for name in sys.argv[2:] or parts:
        parts[name]()
