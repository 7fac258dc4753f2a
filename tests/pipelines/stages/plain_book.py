"""A small simulated book with awkward loans, and its covariates by the formulas in the manual.

Nothing here calls the panel, projection or back-test code, so it gives their expected values.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import hazards
from pipelines.cli import main

FORMULAS = {
    "prepay": "poption + burnout + unemploy_lag2 + season",
    "default": "pneq + ltv + unemploy",
}
STUDY = f"""
[loans]
path = "loans.csv"
partition_size = 900
[market.rate]
path = "rates.csv"
by = "region"
[market.house_prices]
path = "house_prices.csv"
by = "metro"
variance = {{ A = 0.005, B = 0.001 }}
fallback = {{ path = "national.csv", variance = {{ A = 0.02, B = 0.004 }} }}
[market.series.unemploy]
path = "unemploy.csv"
by = "district"
lags = [2]
[models.m]
estimator = "mle"
prepay = "{FORMULAS["prepay"]}"
default = "{FORMULAS["default"]}"
weights = "w"
"""
END = 4 * 1992  # 1992Q1, in which the loans and the market files end


def quarters(dates):
    return 4 * dates.dt.year + dates.dt.quarter - 1


@cache
def frames():
    """The input files. Half of the metros' indexes stop in 1989, and weights rise with LTV."""
    simulation = hazards.simulate(2000, seed=4, late_entry=0.2)
    loans, prices = simulation.loans, simulation.house_prices
    live = loans[loans["status"] == "censored"]
    last = {"origination_date": pd.Timestamp("1992-02-01"), "first_observed": pd.NaT}
    awkward = [
        live.iloc[[0]].assign(loan_id="newest", note_rate=0.13, ltv=0.99, **last),
        live.iloc[[1]].assign(loan_id="gone at once", status="prepaid", **last),
        live.iloc[[2]].assign(loan_id="just bought", first_observed=last["origination_date"]),
        live.iloc[[3]].assign(loan_id="lost", end_date=pd.Timestamp("1991-02-01")),
    ]
    loans = pd.concat([loans, *(one.astype(loans.dtypes[[*last]]) for one in awkward)])
    loans = loans.reset_index(drop=True)
    loans["w"] = np.where(loans["ltv"] > 0.8, 3.0, 1.0) + 0.5 * (loans.index % 2)
    loans["balance_at_default"] = loans["amount"].where(loans["status"] == "defaulted")
    loans["loss"] = loans["balance_at_default"] * loans["w"] / 10
    short = prices["area"].isin(sorted(prices["area"].unique())[::2])
    return {
        "loans": loans,
        "rates": simulation.rates,
        "house_prices": prices[~(short & (prices["date"] >= "1990"))],
        "national": prices.groupby("date", as_index=False)["value"].mean(),
        "unemploy": simulation.series["unemploy"],
    }


def run(folder, stage, sections, study=STUDY, **changed):
    """Run a stage, without saving figures, and return a reader of its CSV files."""
    for name, frame in (frames() | changed).items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    (folder / "study.toml").write_text(study + sections)
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr("pipelines.exhibits.pictures.save_figure", lambda *arguments: None)
        main([stage, str(folder / "study.toml"), "--out", str(folder), "--threads", "1"])
    assert stop.value.code == 0
    return lambda name: pd.read_csv(folder / "reports" / "study" / f"{name}.csv")


def loans():
    table = frames()["loans"]
    seen = table["first_observed"].fillna(table["origination_date"])
    made, ended = quarters(table["origination_date"]), quarters(table["end_date"])
    return table.assign(made=made, seen=quarters(seen), ended=ended)


@cache
def history(name, area=None):
    """An area's quarterly means, in an array indexed by the quarter's number."""
    frame = frames()[name]
    frame = frame if area is None else frame[frame["area"] == area]
    return frame["value"].groupby(quarters(frame["date"])).mean().reindex(range(END + 1)).values


def market_of(loan):
    """A loan's rate, index, unemployment, and the `A` and `B` of its house's variance."""
    index, variance = history("house_prices", loan.metro), (0.005, 0.001)
    if np.isnan(index[END]):
        index, variance = history("national"), (0.02, 0.004)
    return history("rates", loan.region), index, history("unemploy", loan.district), variance


def annuity(rate, n):
    return (1 - (1 + rate / 4) ** -n) / (rate / 4)


def covariates(loan, last, rate, index, unemploy, variance):
    """A thirty-year loan's columns from age 1 to the quarter `last`."""
    quarter = np.arange(loan.made + 1, last + 1)
    age = quarter - loan.made
    owed = annuity(loan.note_rate, 120 - age)
    poption = 1 - owed / annuity(rate[quarter], 120 - age)
    cltv = loan.ltv * owed / annuity(loan.note_rate, 120) * index[loan.made] / index[quarter]
    return {
        "loan_id": np.full(len(age), loan.loan_id, dtype=object),
        "number": quarter,
        "age": age,
        "season": np.array(["Q1", "Q2", "Q3", "Q4"], dtype=object)[quarter % 4],
        "ltv": np.full(len(age), loan.ltv),
        "w": np.full(len(age), loan.w),
        "poption": poption,
        "burnout": np.cumsum(np.maximum(poption, 0)) - np.maximum(poption, 0),
        "pneq": special.ndtr(np.log(cltv) / np.sqrt(variance[0] + variance[1] * age)),
        "unemploy": unemploy[quarter],
        "unemploy_lag2": unemploy[quarter - 2],
        "opening": loan.amount * annuity(loan.note_rate, 121 - age) / annuity(loan.note_rate, 120),
    }


def stacked(columns):
    return pd.DataFrame({name: np.concatenate([c[name] for c in columns]) for name in columns[0]})


def expected_exits(fit, rows, first):
    """The rows from the quarter `first` on, with the chance of each exit as seen from then."""
    rows = rows.join(fit.predict(rows))[rows["number"] >= first]
    staying = 1 - rows["prepay"] - rows["default"]
    arriving = staying.groupby(rows["loan_id"]).cumprod() / staying
    return rows.assign(prepay=arriving * rows["prepay"], default=arriving * rows["default"])
