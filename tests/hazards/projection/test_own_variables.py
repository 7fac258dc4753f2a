"""Variables in predictions, projections and back-tests, on simulated loans with late entry.

Expected values come from the same expressions written in the formulas, from a series' own lags,
and from `Fit.predict` on the rows that a path stands for.
"""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards
from hazards.errors import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

SHORT = {"severity": 0.3, "discount_rate": 0.05, "quarters": 6, "paths": 3, "draws": 0}
RESULTS = ["prepay_probability", "default_probability", "loss_per_million"]
VARIABLES = {
    "burden": "amount / income",
    "stretched": "burden * pneq",
    "in_the_money": "poption > 0.05",
    "seasoning": "log(age)",
    "w": "1 + (vintage < 1980)",
    "large": "ltv > 0.7",
    "before": "lag(pneq, 2)",
    "change": "diff(poption)",
    "jobless": "lag(unemploy, 2)",
    "late": "year >= 1990 or (year >= 1985 and year < 1987)",
    "was": "lag(where(poption > 0, 'in', 'out'))",
}


@pytest.fixture(scope="module")
def book():
    simulation = hazards.simulate(2500, seed=4, late_entry=0.3)
    return {
        "loans": simulation.loans,
        "rate": hazards.MarketSeries(simulation.rates, by="region"),
        "house_prices": hazards.MarketSeries(simulation.house_prices, by="metro"),
        "variance": (0.005, 0.0018, 0),
        "series": {
            "unemploy": hazards.MarketSeries(simulation.series["unemploy"], by="district", lags=[2])
        },
        "lattice": simulation.market.lattice,
    }


@pytest.fixture(scope="module")
def rows(book):
    return hazards.build_panel(**book, variables=VARIABLES)


def fitted(rows, prepay="poption", default="pneq", **options):
    """As it is after saving."""
    fit = hazards.fit_mle(rows, prepay=prepay, default=default, baseline="age", **options)
    return hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict())))


def projected(fit, frames, /, **options):
    return hazards.project(fit, **frames, **SHORT | options)


def test_variables_act_as_their_expressions_in_the_formulas(book, rows):
    young = rows[rows["age"] <= 30]  # so that age stops in later quarters
    named = fitted(
        young, "in_the_money + seasoning", "stretched + burden", where="large", weights="w"
    )
    written = fitted(
        young.rename(columns={"w": "stated"}),
        "I(poption > 0.05) + log(age)",
        "I(amount / income * pneq) + I(amount / income)",
        where="ltv > 0.7",
        weights="stated",
    )
    is_early = pd.to_datetime(book["loans"]["origination_date"]).dt.year < 1980
    book = book | {"loans": book["loans"].assign(stated=1 + is_early)}
    assert list(named.variables) == list(VARIABLES)[:6]
    for given in (rows, rows.drop(columns=list(VARIABLES))):
        assert_allclose(named.predict(given), written.predict(rows), rtol=1e-6)
    for options in ({"book": "active"}, {"cases": {"income": [20_000, 40_000]}}):
        found, expected = (projected(fit, book, **options).cases for fit in (named, written))
        assert_allclose(found[RESULTS], expected[RESULTS], rtol=1e-6)
    found, expected = (hazards.backtest(f, **book, start="1987Q1") for f in (named, written))
    pd.testing.assert_frame_equal(found.quarters, expected.quarters, rtol=1e-6)


def test_a_lag_follows_a_scenario_as_the_series_own_lag_does(book, rows):
    complete = rows[rows["jobless"].notna()]
    scenario = {"quarter": range(1, 7), "market_rate": 0.08, "house_price_growth": 0.0}
    scenario = pd.DataFrame(scenario).assign(unemploy=[6, 12, 7, 15, 9, 5])
    found, expected = (
        hazards.project(
            fitted(complete, f"poption + {name}"),
            **book,
            book="active",
            scenarios=scenario,
            severity=0.3,
            discount_rate=0.05,
            quarters=6,
            draws=0,
        ).cases
        for name in ("jobless", "unemploy_lag2")
    )
    assert_allclose(found[RESULTS], expected[RESULTS], rtol=1e-9)


def test_lags_and_the_year_follow_the_path_that_came_about(book, rows):
    """One metro's loans of 1989Q2, along its own later market, against the panel's rows."""
    fit = fitted(rows, "poption + change + late + was", "before")
    loans = book["loans"].query("status == 'censored' and end_date >= '1991' and metro == metro[0]")
    loans = loans[~(loans["first_observed"] > "1988")]
    quarters = pd.period_range("1989Q2", periods=7, freq="Q")

    def history(series, area):
        own = series.frame[series.frame["area"] == area]
        return own.groupby(pd.PeriodIndex(own["date"], freq="Q"))["value"].mean()[quarters]

    prices = history(book["house_prices"], loans["metro"].iloc[0]).to_numpy()
    rates = history(book["rate"], loans["region"].iloc[0]).to_numpy()
    growth = (prices[1:] / prices[:-1]) ** 4 - 1
    path = {"quarter": range(1, 7), "market_rate": rates[1:], "house_price_growth": growth}
    options = {"book": "active", "censor_at": "1989Q2", "by_loan": True}
    found = hazards.project(
        fit,
        **book | {"loans": loans},
        **{key: value for key, value in SHORT.items() if key != "paths"},
        **options,
        scenarios=pd.DataFrame(path),
    ).loans.set_index("loan_id")
    ahead = rows[rows["loan_id"].isin(loans["loan_id"])]
    ahead = ahead[ahead["quarter"].isin(quarters[1:].astype(str))]
    exits = fit.predict(ahead).to_numpy().reshape(-1, 6, 2)
    entering = np.cumprod(np.hstack([np.ones((len(exits), 1)), 1 - exits.sum(axis=2)]), axis=1)
    expected = (exits * entering[:, :6, None]).sum(axis=1)
    assert len(expected) > 3
    assert_allclose(found.loc[ahead["loan_id"][::6], RESULTS[:2]], expected, rtol=1e-6)


def test_a_back_test_reads_lags_from_before_its_start_and_nothing_later(book, rows):
    fit = fitted(rows, "poption + change", "before")
    result = hazards.backtest(fit, **book, start="1988Q1", quarters=2)
    first = rows[rows["quarter"] == "1988Q1"].dropna(subset=["change", "before"])
    assert_allclose(
        result.quarters["predicted_prepay_hazard"][0], result.fit.predict(first)["prepay"].mean()
    )

    rates, loans = book["rate"].frame, book["loans"]
    later = rates.assign(value=rates["value"].mask(rates["date"] >= "1988-07", 0.2))
    other = {
        "rate": hazards.MarketSeries(later, by="region"),
        "loans": loans.assign(status=loans["status"].mask(loans["end_date"] >= "1988", "censored")),
    }
    again = hazards.backtest(fit, **book | other, start="1988Q1", quarters=2)
    predicted = [one.quarters.filter(like="predicted") for one in (result, again)]
    pd.testing.assert_frame_equal(*predicted, rtol=1e-9)


def test_what_cannot_follow_a_path_is_refused(book, rows):
    lagged = fitted(rows, default="before")
    with pytest.raises(InputError, match="before has a lag, which a new loan lacks"):
        projected(lagged, book)
    with pytest.raises(InputError, match=r"was fitted with `lag\(pneq, 2\)`"):
        projected(lagged, book, variables={"before": "lag(pneq, 3)"})
    with pytest.raises(InputError, match="where names late, which changes"):
        projected(fitted(rows, where="not late"), book)


@pytest.mark.parametrize("how", ["merged", "overwritten"])
def test_a_lost_definition_freezes_no_column_silently(book, rows, how):
    if how == "merged":
        rows = rows.merge(book["loans"][["loan_id"]])
    else:
        rows = rows.assign(before=2 * rows["before"])
    fit = fitted(rows, default="before + ltv")
    assert (fit.variables, fit.time_varying) == ({}, ("before",))
    with pytest.raises(InputError, match="before changed over a loan's life"):
        projected(fit, book, book="active")
    with pytest.warns(DataWarning, match="before is held at one value"):
        projected(fit, book | {"loans": book["loans"].assign(before=0.01)}, book="active")
