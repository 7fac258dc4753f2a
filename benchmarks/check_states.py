"""Two-year defaults by starting state, against the truth of a monthly simulation.

Loans miss and make up payments month by month, are modified, and enter forbearance in 2020. They
are written as Freddie Mac's files, and a study is taken from `hazards init` to its report. The
truth is the mean of many further runs of the same loans from each back-test's start.

    python -m benchmarks.check_states FOLDER [--loans 60000] [--default exit]
"""

import argparse
import subprocess
import sys
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.agency_writer import agency_ids, write_agency

LAYOUT = "freddie-2023"
AREAS = ("AZ", "CA", "FL", "GA", "IL", "NY", "OH", "TX")
ZIPS = ("850", "900", "331", "303", "606", "100", "432", "770")
FIRST, LAST = 12 * 2000, 12 * 2024 - 1
FORBEARANCE_OFFERED, FORBEARANCE_ENDS = range(12 * 2020 + 3, 12 * 2020 + 9), 12 * 2021 + 5
STARTS = ("2011Q1", "2022Q1")
STATES = ("current", "reperforming", "late_30", "late_90", "late_180")
PREPAID, LIQUIDATED = 1, 9
MODELS = """
[models.plain]
estimator = "multistate"
formula = "cltv + fico + unemploy + poption"

[models.preset]
estimator = "multistate"
preset = "forecast"
"""


@dataclass
class Standing:
    """Some loans, by their rows in the loan table, at the end of a month."""

    loan: np.ndarray
    missed: np.ndarray
    worst: np.ndarray
    modified: np.ndarray
    forborne: np.ndarray

    def take(self, rows):
        return Standing(*(getattr(self, one.name)[rows] for one in fields(self)))

    @property
    def state(self):
        late = np.searchsorted([1, 3, 6], self.missed, side="right")
        return np.where(late > 0, late + 1, (self.worst >= 3) | self.modified)


class Book:
    """A simulated market with a boom, a bust and a pandemic, and loans made from 2002 to 2019."""

    def __init__(self, size, seed=1):
        self.random = random = np.random.default_rng(seed)
        years = np.arange(FIRST, LAST + 1) / 12

        def path(points):
            return np.interp(years, list(points), list(points.values()))

        def drift(step):
            return random.normal(0, step, (len(AREAS), len(years))).cumsum(axis=1)

        exposure = random.uniform(0.4, 1.6, (len(AREAS), 1))
        cycle = path({2000: 0, 2006.5: 0.25, 2011.5: -0.2, 2020: 0, 2024: 0.2})
        self.prices = 100 * np.exp(0.03 * (years - 2000) + exposure * cycle + drift(0.004))
        slack = path({2007.5: 0, 2010: 5, 2017: 0, 2020.1: -0.5, 2020.4: 6, 2021.9: 0})
        self.unemployment = np.maximum(4.8 + exposure * slack + drift(0.04), 2)
        rate = path({2000: 7.5, 2003.5: 5.5, 2007: 6.4, 2013: 3.6, 2019: 4.5, 2021: 2.9, 2024: 6})
        self.rate = (rate + 0.25 * np.sin(2.3 * years)) / 100
        self.made = np.sort(FIRST + 24 + (216 * random.random(size) ** 1.5).astype(int))
        self.area = random.integers(len(AREAS), size=size)
        self.ltv = random.normal(0.77, 0.11, size).clip(0.35, 0.97).round(2)
        self.fico = random.normal(725, 50, size).clip(560, 830).round()
        self.note_rate = (self.rate[self.made - FIRST] + random.normal(0, 0.003, size)).round(4)
        self.amount = 1000 * np.exp(random.normal(5.2, 0.4, size)).round()

    def owed(self, loan, month):
        """The scheduled balance, as a share of the amount."""
        growth = 1 + self.note_rate[loan] / 12
        return 1 - (growth ** (month - self.made[loan]) - 1) / (growth**360 - 1)

    def step(self, now, month, random):
        """The loans at the end of the month, and their zero-balance codes."""
        loan, missed, t = now.loan, now.missed, month - FIRST
        area, made = self.area[loan], self.made[loan]
        growth = self.prices[area, t] / self.prices[area, made - FIRST]
        cltv = self.ltv[loan] * self.owed(loan, month) / growth
        risk = 1.5 * (cltv - 0.7) - (self.fico[loan] - 725) / 120
        risk += 0.06 * (self.unemployment[area, t] - 6)
        incentive = np.tanh(70 * (self.note_rate[loan] - self.rate[t]))
        band = np.searchsorted([1, 2, 3, 6], missed, side="right")  # 0, 30, 60, 90 and 180 days
        was_late = (missed == 0) & (now.state == 1)
        odds = np.array(  # against an unchanged number of missed payments
            [
                np.array([0.0045, 0.38, 1.1, 3.0, 4.0])[band]
                * np.exp(np.where(band, 0.3, 1) * risk + 1.3 * was_late),
                np.array([0, 0.9, 0.55, 0.3, 0.15])[band] * np.exp(-0.3 * risk),
                np.array([0, 0, 0, 0.07, 0.1])[band],
                np.array([0.009, 0.015, 0.02, 0.03, 0.03])[band]
                * np.exp(np.where(band, 0.3, 1.1) * incentive - 0.4 * risk),
                np.array([0, 0, 0, 0.01, 0.22])[band] * np.exp(0.5 * risk),
                np.ones(len(loan)),
            ]
        )
        odds[:, now.forborne] = np.array([[8], [0.6], [0.25], [0.05], [0], [1]])
        bounds = odds.cumsum(axis=0)
        move = (random.random(len(loan)) * bounds[-1] > bounds).sum(axis=0)
        worsens, cures, is_modified, prepays, is_sold = (move == k for k in range(5))
        forborne = now.forborne & ~cures & ~is_modified
        if month in FORBEARANCE_OFFERED:
            forborne |= random.random(len(loan)) < np.where(missed > 0, 0.3, 0.008)
        if month == FORBEARANCE_ENDS:
            is_modified |= forborne & (random.random(len(loan)) < 0.8)
            forborne[:] = False
        missed = np.where(cures | is_modified | prepays, 0, missed + worsens)
        worst, modified = np.maximum(now.worst, missed), now.modified | is_modified
        code = PREPAID * prepays + LIQUIDATED * is_sold
        return Standing(loan, missed, worst, modified, forborne), code

    def records(self):
        """Every loan's monthly records, and the loans that are open after each month."""
        size = len(self.made)
        zeros, no = np.zeros(size, dtype=int), np.zeros(size, dtype=bool)
        everyone = Standing(np.arange(size), zeros, zeros.copy(), no, no.copy())
        is_open, frames, standings = np.ones(size, dtype=bool), [], {}
        for month in range(self.made[0] + 1, LAST + 1):
            before = everyone.take(is_open & (self.made < month))
            now, code = self.step(before, month, self.random)
            for one in fields(now):
                getattr(everyone, one.name)[now.loan] = getattr(now, one.name)
            is_open[now.loan[code > 0]] = False
            standings[month] = everyone.take(is_open & (self.made <= month))
            columns = {
                "loan": now.loan,
                "month": month,
                "delinquency": now.missed,
                "balance": (self.amount[now.loan] * self.owed(now.loan, month)).round(2),
                "code": code,
                "plan": np.where(now.forborne, "F", ""),
                "modified": np.where(before.modified, "P", np.where(now.modified, "Y", "")),
            }
            frames.append(pd.DataFrame(columns))
        return pd.concat(frames).sort_values(["loan", "month"], ignore_index=True), standings

    def truth(self, standings, start, default, runs=20):
        """By starting state: the loans, and the share of them expected to default in two years."""
        first = 12 * pd.Period(start).year + 3 * (pd.Period(start).quarter - 1)
        opening, random = standings[first - 1], np.random.default_rng(0)
        if default == "180_days":
            opening = opening.take(opening.worst < 6)
        repeats = np.where(opening.state > 0, 10 * runs, runs)
        copies = np.repeat(np.arange(len(repeats)), repeats)
        now, defaults = opening.take(copies), np.zeros(len(repeats))
        for month in range(first, first + 24):
            now, code = self.step(now, month, random)
            defaulted = (code == LIQUIDATED) | ((now.missed >= 6) & (default == "180_days"))
            defaults += np.bincount(copies[defaulted], minlength=len(repeats))
            stays = (code == 0) & ~defaulted
            now, copies = now.take(stays), copies[stays]
        chances = pd.Series(defaults / repeats)
        table = chances.groupby(np.array(STATES)[opening.state]).agg(["size", "mean"])
        table.loc["all"] = len(chances), chances.mean()
        return table.set_axis(["loans", "truth"], axis=1)

    def write(self, folder, records):
        """Freddie Mac's pair of files, and the market's tables."""
        dates = _dates(self.made)
        terms = {name: getattr(self, name) for name in ("ltv", "fico", "note_rate", "amount")}
        loans = pd.DataFrame({"origination_date": dates, **terms})
        loans = loans.assign(loan_id=agency_ids(len(loans), LAYOUT, dates=dates))
        loans = loans.assign(state=np.array(AREAS)[self.area], zip3=np.array(ZIPS)[self.area])
        write_agency(folder, LAYOUT, loans, records)
        months = _dates(np.arange(FIRST, LAST + 1))
        pd.DataFrame({"date": months, "rate": self.rate}).to_csv(folder / "rates.csv", index=False)
        index = pd.MultiIndex.from_product([AREAS, months], names=["state", "date"])
        for name, values in {"house_prices": self.prices, "unemploy": self.unemployment}.items():
            pd.DataFrame({"value": values.ravel()}, index).to_csv(folder / f"{name}.csv")


def _dates(months):
    return pd.DatetimeIndex((months - 12 * 1970).astype("datetime64[M]").astype("datetime64[ns]"))


def roll_rates(records):
    """Monthly, in percent, for three periods."""
    after = records.groupby("loan")[["delinquency", "code"]].shift(-1)
    was, now, is_open = records["delinquency"], after["delinquency"], after["code"] == 0
    moves = {
        "current to 30": (was == 0, now == 1),
        "30 to current": (was == 1, (now == 0) & is_open),
        "30 to 60": (was == 1, now == 2),
        "60 to 90+": (was == 2, now == 3),
        "90+ to current": (was >= 3, (now == 0) & is_open),
        "90+ to liquidated": (was >= 3, after["code"] == LIQUIDATED),
    }
    year, rates = records["month"] // 12, {}
    for first, last in ((2007, 2009), (2015, 2018), (2020, 2021)):
        rows = year.between(first, last) & now.notna()
        rates[f"{first}-{last}"] = {n: 100 * b[a & rows].mean() for n, (a, b) in moves.items()}
    return pd.DataFrame(rates).T


def complete_study(study, default, backtests):
    """Give a proposed study its definition of default, and these models in place of its own."""
    text = study.read_text().replace("[loans]\n", f'[loans]\ndefault = "{default}"\n')
    tests = (
        f'[backtests.{model}_{start}]\nmodel = "{model}"\nstart = "{start}"\nquarters = 8\n'
        for model, start in backtests
    )
    study.write_text("\n".join([text.partition("# A first model")[0], MODELS, *tests]))


def by_state(reports, backtest):
    """A back-test's actual and predicted shares defaulted by its end, by starting state."""
    rows = pd.read_csv(reports / f"backtest_{backtest}_by_state.csv")
    ends = rows.groupby("payment_state").last()
    ends.loc["all"] = pd.read_csv(reports / f"backtest_{backtest}.csv").iloc[-1]
    sides = ("actual", "predicted")
    return pd.DataFrame({side: ends[f"{side}_default_cumulative"] for side in sides})


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a new folder for the files and the outputs")
    parser.add_argument("--loans", type=int, default=60_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--default", choices=["180_days", "exit"], action="append")
    arguments = parser.parse_args()
    folder, book = arguments.folder, Book(arguments.loans, arguments.seed)
    folder.mkdir(parents=True)
    records, standings = book.records()
    book.write(folder / "downloads", records)
    print(f"{len(records):,} simulated records", roll_rates(records).round(2).to_string(), sep="\n")
    backtests = [(model, start) for model in ("plain", "preset") for start in STARTS]
    for default in arguments.default or ["180_days", "exit"]:
        study, hazards = f"{default}.toml", [sys.executable, "-m", "pipelines"]
        subprocess.run([*hazards, "init", study, "--from", "downloads"], cwd=folder, check=True)
        complete_study(folder / study, default, backtests)
        subprocess.run([*hazards, "run", study], cwd=folder, check=True)
        for start in STARTS:
            table = book.truth(standings, start, default)
            for model in ("plain", "preset"):
                found = by_state(folder / "reports" / default, f"{model}_{start}")
                table["actual"], table[model] = found["actual"], found["predicted"]
                table[f"{model} error"] = table[model] / table["truth"] - 1
            table.iloc[:, 1:] *= 100
            print(f"\nPercent defaulted ({default}) in two years from {start}")
            print(table.round(2).to_string())


if __name__ == "__main__":
    main()
