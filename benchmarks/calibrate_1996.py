"""Calibrate what Deng, Quigley and Van Order (1996) leave out to a third of their Tables 2 and 3.

    python benchmarks/calibrate_1996.py fit     # sees the calibration cells only
    python benchmarks/calibrate_1996.py check   # `hazards.project` against all the others

The cells: number the values of unemployment, growth, income and LTV from 0, in the paper's order.
A case calibrates if its four numbers add up to a multiple of 3. That is one LTV in each row of
each table: 24 of the 72 cases, and 48 of the 144 cells.

The form: start from `FIRST`. Add whichever of `EXTENSIONS` most lowers the root mean square log
error of those 48 cells, for as long as one lowers it by a fifth for each unknown that it adds.
"""

import argparse
import warnings
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize, special

import hazards
from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import RATE
from hazards.errors import DataWarning
from hazards.options.annuities import annuity
from hazards.projection.options import CALIBRATED
from hazards.projection.project import ProjectionResult
from hazards.published.dqvo_1996 import MONTHS, PSA, REFERENCE, SDA, published_model, quarterly
from hazards.scenarios.paths import MarketProcess

CASES = {
    "unemploy": [8.0, 4.0],
    "house_price_growth": [0.10, 0.05, 0.0],
    "income_group": ["INCLL", "INCL", "INCH", "INCHH"],
    "ltv": [0.9, 0.95, 1.0],
}
MEASURES = ["default_probability", "loss_per_million"]

# Not calibrated. The rate process is that of Deng (1995), and the discount rate is the paper's.
RATES = {"rate_mean": 0.10, "rate_reversion": 0.08, "rate_volatility": 0.04, "correlation": 0.0}
NOTE_RATE, DISCOUNT_RATE, TERM = 0.10, 0.10, 120
AGES = np.arange(1, 61)

# Each unknown's first guess and bounds. A, B and C are those of the variance, by quarters.
UNKNOWNS = {
    "prepay_level": (2.0, 0.05, 12.0),
    "default_level": (1.5, 0.01, 30.0),
    "B": (0.001, 1e-6, 0.02),
    "growth_volatility": (0.05, 0.0, 0.5),
    "A": (0.002, 0.0, 0.2),
    "C": (1e-5, 0.0, 0.001),
    "growth_reversion": (1.0, 0.02, 20.0),
    "opening_growth": (0.05, -0.2, 0.4),
    "extra_growth": (0.03, -0.1, 0.2),
    "extra_equity": (0.1, -0.3, 0.6),
    "prepay_ramp": (30.0, 1.0, 180.0),
    "default_peak": (60.0, 3.0, 360.0),
    "default_power": (1.5, 0.0, 8.0),
}
FIRST = ("prepay_level", "default_level", "B", "growth_volatility")
EXTENSIONS = [
    ("A",),
    ("C",),
    ("growth_reversion",),
    ("opening_growth",),
    ("extra_growth",),
    ("extra_equity",),
    ("prepay_ramp",),
    ("default_peak", "default_power"),
]
SHIFTS_OF_PRICES = ("opening_growth", "extra_growth", "extra_equity")
ENOUGH_GAIN = 0.8
SEARCH_PATHS, FINAL_PATHS = 200, 2000

Values = dict[str, float]


@dataclass(frozen=True)
class Reading:
    """How the paper's variables are read. The defaults are the product's reading."""

    unemploy_unit: float = 1.0
    ltv_unit: float = 1.0
    pneq_unit: float = 1.0
    variance_power: float = 0.5


OURS = Reading()
OTHER_READINGS = {
    "unemployment as a decimal": Reading(unemploy_unit=0.01),
    "LTV in percent": Reading(ltv_unit=100),
    "PNEQ in percent": Reading(pneq_unit=100),
    "PNEQ divides by the variance, not its root": Reading(variance_power=1.0),
}


def paper_cells() -> pd.DataFrame:
    """A row for each case, with its two printed cells and whether it `calibrates`."""
    printed = pd.read_csv(Path(__file__).with_name("dqvo_1996_tables_2_3.csv"))
    cells = printed.assign(
        unemploy=printed["unemployment_pct"].astype(float),
        income_group=printed["income_group"].str.upper(),
        default_probability=printed["default_pct_15y"] / 100,
    )
    numbers = sum(cells[key].map(values.index) for key, values in CASES.items())
    return cells[[*CASES, *MEASURES]].assign(calibrates=numbers % 3 == 0)


@lru_cache(maxsize=12)
def market(
    growth: float, volatility: float, reversion: float, opening: float | None, paths: int
) -> tuple[FloatArray, FloatArray]:
    """The log index and the mortgage rate, by quarter and path."""
    process = MarketProcess(
        **RATES, house_price_growth=growth, growth_volatility=volatility, growth_reversion=reversion
    )
    drawn = process.draw(len(AGES), paths, 0, NOTE_RATE, opening)
    return drawn.growth.cumsum(axis=0), drawn.series[RATE]


class Replica:
    """Model 4's projection of some cells in plain NumPy, quick enough to search with."""

    def __init__(self, cells: pd.DataFrame, paths: int, reading: Reading = OURS) -> None:
        self.cells, self.paths, self.reading = cells, paths, reading
        rows = published_model().parameters.query("kind == 'coefficient'")
        self.slopes = rows.set_index(["equation", "term"])["estimate"].to_dict()
        self.balance = annuity(NOTE_RATE, TERM - np.arange(61)) / annuity(NOTE_RATE, TERM)
        left = (TERM - AGES)[:, None]
        rates = market(0.0, 0.0, 1.0, None, paths)[1]
        self.poption = 1 - annuity(NOTE_RATE, left) / annuity(rates, left)

    def project(self, values: Values) -> FloatArray:
        """Each case's default probability, and its loss per million at a severity of 1."""
        baselines = self._baselines(values)
        exposure = 1e6 * self.balance[:-1] * (1 + DISCOUNT_RATE / 4) ** -AGES
        pneqs, found = {}, []
        for case in self.cells.itertuples():
            key = case.house_price_growth, case.ltv
            if key not in pneqs:
                pneqs[key] = self._pneq(values, *key)
            prepay, default = (
                baseline[:, None] * self._relative_hazard(cause, case, pneqs[key])
                for cause, baseline in baselines.items()
            )
            scale = 1 / np.maximum(prepay + default, 1)
            defaults = default * scale
            defaults[1:] *= np.cumprod(1 - (prepay + default) * scale, axis=0)[:-1]
            by_quarter = defaults.mean(axis=1)
            found.append((by_quarter.sum(), by_quarter @ exposure))
        return np.array(found)

    def errors(self, values: Values) -> tuple[FloatArray, pd.Series]:
        """The log errors of both tables, at the severities by LTV that make them least."""
        projected = np.maximum(self.project(values), 1e-12)
        errors = np.log(projected / self.cells[MEASURES])
        excess = errors["loss_per_million"].groupby(self.cells["ltv"]).mean()
        errors["loss_per_million"] -= self.cells["ltv"].map(excess)
        return errors.to_numpy().ravel(), np.exp(-excess)

    def _baselines(self, values: Values) -> dict[str, FloatArray]:
        prepay, default = PSA, SDA
        if "prepay_ramp" in values:
            prepay = PSA.max() * np.minimum(MONTHS / values["prepay_ramp"], 1)
        if "default_peak" in values:
            relative_age = MONTHS / values["default_peak"]
            hump = (relative_age * np.exp(1 - relative_age)) ** values["default_power"]
            default = SDA.max() * hump
        return {
            "prepay": quarterly(values.get("prepay_level", 1) * prepay)[: len(AGES)],
            "default": quarterly(values["default_level"] * default)[: len(AGES)],
        }

    def _pneq(self, values: Values, growth: float, ltv: float) -> FloatArray:
        reversion, opening = values.get("growth_reversion", 1.0), values.get("opening_growth")
        index = market(growth, values["growth_volatility"], reversion, opening, self.paths)[0]
        variance = values.get("A", 0) + values["B"] * AGES + values.get("C", 0) * AGES**2
        extra = values.get("extra_equity", 0) + values.get("extra_growth", 0) * AGES / 4
        log_cltv = (np.log(ltv * self.balance[1:]) - extra)[:, None] - index
        return special.ndtr(log_cltv / variance[:, None] ** self.reading.variance_power)

    def _relative_hazard(self, cause: str, case: tuple, pneq: FloatArray) -> FloatArray:
        slopes, reading = self.slopes, self.reading
        unemploy = (case.unemploy - REFERENCE["unemploy"]) * reading.unemploy_unit
        ltv = (case.ltv - REFERENCE["ltv"]) * reading.ltv_unit
        effect = slopes[cause, f"pneq:income_group[{case.income_group}]"] * reading.pneq_unit * pneq
        effect += slopes[cause, "unemploy"] * unemploy + slopes[cause, "ltv"] * ltv
        if cause == "prepay":
            effect += slopes[cause, "poption"] * self.poption
        return np.exp(np.minimum(effect, 300))


def solve(replica: Replica, names: tuple[str, ...], start: Values) -> tuple[float, Values]:
    """The least root mean square log error with these unknowns, and their values."""
    guess, low, high = np.array([UNKNOWNS[name] for name in names]).T
    first = np.array([start.get(name, UNKNOWNS[name][0]) for name in names])

    def named(scaled: FloatArray) -> Values:
        return dict(zip(names, scaled * guess, strict=True))

    found = optimize.least_squares(
        lambda scaled: replica.errors(named(scaled))[0],
        np.clip(first, low, high) / guess,
        bounds=(low / guess, high / guess),
        ftol=1e-3,
        max_nfev=40,
    )
    return float(np.sqrt(np.mean(found.fun**2))), named(found.x)


def show(label: str, error: float, values: Values) -> None:
    listed = ", ".join(f"{name} {value:.3g}" for name, value in values.items())
    print(f"{error:6.1%}  {label}: {listed}", flush=True)


def fit() -> None:
    """Choose the form, try the other readings, and print the values."""
    cells = paper_cells().query("calibrates")
    replica = Replica(cells, SEARCH_PATHS)
    error, values = solve(replica, FIRST, {})
    show("first form", error, values)
    while unused := [names for names in EXTENSIONS if names[0] not in values]:
        trials = [solve(replica, (*values, *names), values) for names in unused]
        for names, trial in zip(unused, trials, strict=True):
            show(f"  with {names[0]}", *trial)
        gains = [(after / error) ** (1 / (len(more) - len(values))) for after, more in trials]
        if min(gains) > ENOUGH_GAIN:
            break
        error, values = trials[np.argmin(gains)]
        show("taken", error, values)
    for label, reading in OTHER_READINGS.items():
        show(label, *solve(Replica(cells, SEARCH_PATHS, reading), tuple(values), values))
    unshifted = tuple(name for name in UNKNOWNS if name not in SHIFTS_OF_PRICES)
    show("every unknown, with prices as the tables state them", *solve(replica, unshifted, {}))
    standard = tuple(name for name in unshifted if not name.startswith("prepay"))
    show("the same, with prepayment at 100% PSA", *solve(replica, standard, {}))
    replica = Replica(cells, FINAL_PATHS)
    error, values = solve(replica, tuple(values), values)
    severities = {f"severity at {ltv}": value for ltv, value in replica.errors(values)[1].items()}
    show("calibrated", error, values | severities)


def project_cases(paths: int, seed: int, **changes: object) -> ProjectionResult:
    """The paper's cases from the product. They state all that the simulated loans could lend."""
    book = hazards.simulate(50, seed=1)
    arguments = {
        "rate": hazards.MarketSeries(book.rates, by="region"),
        "house_prices": hazards.MarketSeries(book.house_prices, by="metro"),
        "variance": book.dispersion,
        "severity": "calibrated",
        "discount_rate": DISCOUNT_RATE,
        "process": RATES,
        "cases": {**CASES, RATE: NOTE_RATE, "divorce": REFERENCE["divorce"]},
    }
    return hazards.project(CALIBRATED, book.loans, paths=paths, seed=seed, **arguments | changes)


def relative_errors(result: ProjectionResult) -> pd.DataFrame:
    """`paper_cells`, with each cell replaced by the projection's error as a share of it."""
    paper = paper_cells().set_index(list(CASES))
    errors = result.cases.set_index(list(CASES))[MEASURES] / paper[MEASURES] - 1
    return errors.join(paper["calibrates"])


def check() -> None:
    """Print the errors of the product's values, on other paths than those they were fitted on."""
    warnings.simplefilter("ignore", DataWarning)
    for paths in (300, 2000, 10_000):
        errors = relative_errors(project_cases(paths, seed=1))
        sizes = errors[MEASURES].abs().groupby(errors["calibrates"]).agg(["size", "median", "max"])
        print(f"\n{paths:,} paths\n{sizes.round(3).to_string()}")
    held_out = errors[~errors["calibrates"]]
    for measure in MEASURES:
        worst = held_out[measure].abs().idxmax()
        print(f"worst {measure}: {held_out[measure][worst]:+.1%} at", *worst)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("step", choices=["fit", "check"])
    {"fit": fit, "check": check}[parser.parse_args().step]()
