"""Fallbacks, the 15-year rate and gaps, on a few made-up loans worked out on paper."""

import json
import math
import re
from statistics import NormalDist
from types import SimpleNamespace

import pandas as pd
import pytest

from pipelines.running.store import MANIFEST
from pipelines.stored.panel import losses_by_model
from pipelines.study.whole import load_study

STUDY = """
[loans]
path = "loans.csv"
[market.rate]
path = "rates.csv"
[market.rate.fifteen_year]
[market.house_prices]
path = "metro.csv"
by = "msa"
max_gap = 0
variance = { B = 0.01 }
[market.house_prices.fallback]
path = "state.csv"
by = "state"
variance = { B = 0.04 }
[market.series.divorce]
path = "divorce.csv"
by = "state"
[models.m]
estimator = "mle"
prepay = "poption + divorce"
default = "pneq"
[models.other]
estimator = "mle"
prepay = "poption"
default = "pneq"
"""
LOANS = """loan_id,origination_date,end_date,status,term_months,note_rate,ltv,msa,state
metro,2000-02,2001-02,prepaid,360,8,80,10180,TX
hole,2000-02,2001-02,prepaid,180,8,80,20000,CA
after_hole,2000-11,2001-02,prepaid,180,8,80,20000,CA
rural,2000-11,2001-02,defaulted,181,8,80,,IN
nowhere,2000-02,2001-02,prepaid,360,8,80,,PR
"""
QUARTERS = [(2000 + k // 4, k % 4 + 1) for k in range(6)]


@pytest.fixture
def run(tmp_path, command):
    """Metro prices stay at 200, and state prices rise by 10 a quarter from 100."""
    files = {
        "study.toml": STUDY,
        "loans.csv": LOANS,
        "rates.csv": "date,pmms30,pmms30p,pmms15\n"
        + "".join(
            f"{day:%Y-%m-%d},7,,{6 if day >= pd.Timestamp('2000-07') else ''}\n"
            for day in pd.date_range("2000-01-06", "2001-06-30", freq="7D")
        ),
        "metro.csv": "".join(
            f'"A, B",{code},{year},{q},{"-" if (code, q) == (20000, 3) else 200},-\n'
            for code in (10180, 20000)
            for year, q in QUARTERS
        ),
        "state.csv": "".join(
            f"{state},{year},{q},{100 + 10 * k}\n"
            for state in ("CA", "IN", "TX")
            for k, (year, q) in enumerate(QUARTERS)
        ),
        "divorce.csv": "State,2001,2000,1990\nTX,3,4,5\nCA,---,---,4\nIN,---,---,---\n",
    }

    def panel(name="study.toml", change=str):
        for file, text in files.items():
            (tmp_path / file).write_text(change(text) if file == name else text)
        return command("panel", tmp_path / "study.toml", "--out", tmp_path)

    return panel


def summary(folder, stage):
    return json.loads((folder / "data/study" / stage / MANIFEST).read_text())["summary"]


def test_each_loan_keeps_to_one_series(run, tmp_path):
    outcome = run()
    assert "by msa for 2 loans (40.0%), by state for 2 loans (40.0%)" in outcome.out
    assert "the 15-year rate for 1 loans" in outcome.out
    assert "1 loans of up to 180 months keep market.rate" in outcome.err
    assert "1 of 5 loans, in PR (1)" in outcome.err
    rows = pd.read_parquet(tmp_path / "data/study/panel").groupby("loan_id", observed=True).last()
    for loan, rate, growth, term, age, variance in (
        ("metro", 0.07, 1, 120, 4, 0.01),
        ("hole", 0.07, 140 / 100, 60, 4, 0.04),
        ("after_hole", 0.06, 1, 60, 1, 0.01),
        ("rural", 0.07, 140 / 130, 61, 1, 0.04),
    ):
        cltv = 0.8 * (1 - 1.02 ** (age - term)) / (1 - 1.02**-term) / growth
        pneq = NormalDist(sigma=math.sqrt(variance * age)).cdf(math.log(cltv))
        found = rows.loc[loan, ["market_rate", "sato", "cltv", "pneq"]].tolist()
        assert found == pytest.approx([rate, 0.08 - rate, cltv, pneq])


def test_california_and_indiana_are_named(run, tmp_path):
    assert "divorce lacks values for 3 of 4 loans, in CA (2), IN (1)" in run().err
    build = SimpleNamespace(
        study=load_study(tmp_path / "study.toml"),
        upstream={"panel": SimpleNamespace(summary=summary(tmp_path, "panel"))},
    )
    assert losses_by_model(build) == [
        "Model m uses market.series.divorce, which lacks values for 3 loans, in CA (2), IN (1)."
    ]


def test_monthly_means_have_no_lag(run, tmp_path):
    lagged = '[market.rate]\npath = "rates.csv"\nlag = 1\n'
    assert (
        run(change=lambda t: t.replace('[market.rate]\npath = "rates.csv"\n', lagged)).status == 0
    )
    rate = summary(tmp_path, "market")["rate"]
    for stored, first, value in (
        (rate, "2000-01", 0.07),
        (rate["alternatives"][0], "2000-07", 0.06),
    ):
        months = pd.read_parquet(tmp_path / "data/study/market" / stored["monthly"])
        assert list(months) == ["area", "month", "value"]
        assert months["month"].tolist() == list(pd.date_range(first, "2001-06", freq="MS"))
        assert months["value"].to_numpy() == pytest.approx(value)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("rates.csv", lambda t: t.replace("pmms30,pmms30p,pmms15", "value,a,b"), "same values"),
        ("rates.csv", lambda t: re.sub(r"(2001.*)6\n", r"\1\n", t), "fifteen_year does not cover"),
        ("state.csv", lambda t: re.sub(r".*2001.*\n", "", t), "fallback does not cover"),
        ("metro.csv", lambda t: re.sub(r".*2001.*\n", "", t), "house_prices does not cover"),
        (
            "study.toml",
            lambda t: t.replace("variance = { B = 0.04", "varance = { B = 1"),
            "mean variance",
        ),
    ],
)
def test_refusals(run, name, change, message):
    outcome = run(name, change)
    assert outcome.status != 0
    assert message in outcome.err
