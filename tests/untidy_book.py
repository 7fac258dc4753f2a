"""A simulated book with the blemishes of a real one, and a study that uses all of them."""

import numpy as np
import pandas as pd

import hazards

LAST_QUARTER = pd.Period("1992Q1")
STUDY = """
seed = 1

[loans]
path = "loans.csv"
partition_size = 700

[market.rate]
path = "rates.csv"
by = "region"

[market.house_prices]
path = "house_prices.csv"
by = "metro"
variance = { A = 0.005, B = 0.0018, C = 0.0 }

[market.house_prices.fallback]
path = "national_prices.csv"

[market.series.unemploy]
path = "unemploy.csv"
by = "district"

[lattice]
mean = 0.10
reversion = 0.08
volatility = 0.04

[groups]
ltv_group = { of = "ltv", breaks = [0.8, 0.9] }

[models.m]
estimator = "mle"
prepay = "poption + unemploy + purpose"
default = "pneq + ltv + fico"
weights = "w"

[projections.book]
model = "m"
loans = "active"
severity = "estimated"
discount_rate = 0.05
quarters = 8
paths = 4
draws = 0

[projections.new]
model = "m"
severity = 0.3
discount_rate = 0.05
quarters = 8
paths = 4
draws = 0

[backtests.b]
model = "m"
start = "1987Q1"
"""


def untidy_files(size=1500):
    """Each input file's frame, by the file's stem."""
    simulation = hazards.simulate(size, seed=2, late_entry=0.3)
    rng = np.random.default_rng(2)
    loans = _with_covariates(_with_newest_loans(_sparse_when_old(simulation.loans)), rng)
    return {"loans": loans, **_with_holes(simulation)}


def _sparse_when_old(loans):
    """Only a few of the first two vintages' loans remain, so the oldest ages rest on them."""
    early = pd.to_datetime(loans["origination_date"]).dt.year <= 1977
    return loans[~early | (np.arange(len(loans)) % 8 == 0)]


def _with_newest_loans(loans):
    """Loans made in the last quarter: two live, one prepaid and one defaulted in it."""
    newest = loans[:4].assign(
        loan_id=[f"newest-{k}" for k in range(4)],
        origination_date=LAST_QUARTER.start_time,
        end_date=LAST_QUARTER.asfreq("M", "end").start_time,
        first_observed=pd.NaT,
        status=["censored", "censored", "prepaid", "defaulted"],
    )
    newest = newest.astype({"first_observed": loans["first_observed"].dtype})
    return pd.concat([loans, newest], ignore_index=True)


def _with_covariates(loans, rng):
    """Weights, a rare category, a score that some lack, and the defaults' losses."""
    size, defaulted = len(loans), loans["status"] == "defaulted"
    balance = (0.9 * loans["amount"]).where(defaulted)
    return loans.assign(
        w=np.where(defaulted, 1, rng.integers(1, 4, size)),
        purpose=rng.choice(["buy", "refinance", "build"], size, p=[0.6, 0.385, 0.015]),
        fico=pd.Series(rng.integers(600, 820, size)).mask(rng.random(size) < 0.04),
        balance_at_default=balance,
        loss=(balance * rng.uniform(0.1, 0.6, size)).round(),
    )


def _with_holes(simulation):
    """Indexes that end early or are absent, a hole that is bridged, and one that is too long."""
    prices, unemploy = simulation.house_prices, simulation.series["unemploy"]
    metros, districts = sorted(set(prices["area"])), sorted(set(unemploy["area"]))
    ends_early = prices["area"].isin(metros[:8]) & (prices["date"] >= "1989-01-01")
    absent = prices["area"] == metros[-1]
    short = (unemploy["area"] == districts[0]) & unemploy["date"].between("1985-01", "1985-06")
    long = (unemploy["area"] == districts[1]) & unemploy["date"].between("1988-01", "1989-12")
    return {
        "rates": simulation.rates,
        "house_prices": prices[~ends_early & ~absent],
        "national_prices": prices.groupby("date", as_index=False)["value"].mean(),
        "unemploy": unemploy[~short & ~long],
    }
