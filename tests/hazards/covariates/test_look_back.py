"""The covariates that look back, against their definitions worked out row by row."""

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.covariates.definitions import OPTIONAL_COVARIATES
from hazards.data.quarters import quarter_number
from hazards.market.frames import market_from_frames
from hazards.panel.frames import censored
from hazards.panel.loan_table import checked_loans
from hazards.projection.engine.opening import Setting
from hazards.projection.live_loans import opening_rows
from hazards.scenarios.paths import Paths
from tests.hazards.projection.test_flows import along_one_path

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")
NAMES = list(OPTIONAL_COVARIATES)
LOANS = pd.DataFrame(
    {
        "loan_id": ["early", "late", "short", "young"],
        "origination_date": ["2000-02", "2001-05", "2002-08", "2004-11"],
        "first_observed": [None, "2003-08", None, None],
        "end_date": "2009-11",
        "status": "censored",
        "note_rate": [0.07, 0.075, 0.06, 0.08],
        "ltv": 0.8,
        "term_months": [360, 360, 180, 360],
    }
)


def wandering(frequency, level, seed):
    dates = pd.date_range("2000-01-01", "2009-12-31", freq=frequency)
    steps = np.random.default_rng(seed).normal(0, 0.3 / np.sqrt(len(dates)), len(dates))
    return pd.DataFrame({"date": dates, "value": level * np.exp(steps.cumsum())})


PRICES = wandering("QS", 100, 1)
MARKET = {"house_prices": PRICES, "variance": (0, 0.0025, 0)}


def locked(frame, frequency, quarter):
    values = frame.set_index("date")["value"]
    if frequency == "QS":
        return values[(quarter - 1).start_time : quarter.end_time].mean()
    if frequency == "MS":
        values = values.reindex(pd.date_range("2000-01-01", "2009-12-31")).ffill()
    back = pd.Timedelta(days=45)
    return values[quarter.start_time - back : quarter.end_time - back].mean()


@pytest.mark.parametrize("frequency", ["W-THU", "MS", "QS"])
def test_the_panel_follows_the_definitions(frequency):
    long, short = wandering(frequency, 0.07, 2), wandering(frequency, 0.06, 3)
    rate = hazards.MarketSeries(long, fifteen_year=short)
    panel = hazards.build_panel(LOANS, rate=rate, **MARKET)
    quarters = pd.period_range("2000Q1", "2009Q4", freq="Q")
    logs = np.log(PRICES["value"].to_numpy())
    for loan in LOANS.itertuples():
        rates = [locked(short if loan.term_months == 180 else long, frequency, q) for q in quarters]
        made = quarters.get_loc(pd.Period(loan.origination_date, "Q"))
        total, expected = 0.0, []
        for now in range(made + 1, len(quarters)):
            left = loan.term_months // 3 - (now - made)
            incentive = float(hazards.poption(loan.note_rate, rates[now], left))
            low = max(min(rates[max(now - 12, 0) : now]) - rates[now], 0)
            span = min(now, 4)
            growth = (logs[now] - logs[now - span]) * 4 / span
            expected.append([incentive, np.log(1 + total), low, growth])
            total += max(incentive, 0)
        rows = panel[panel["loan_id"] == loan.loan_id]
        np.testing.assert_allclose(rows[NAMES], np.array(expected)[rows["age"] - 1], atol=1e-12)
    assert (panel[NAMES].max() > 0).all()


@pytest.mark.parametrize("start", ["2000Q2", "2004Q4"])
def test_a_path_that_came_about_has_the_panels_values(start):
    rate = wandering("QS", 0.07, 2)
    panel = hazards.build_panel(LOANS, rate=rate, **MARKET)
    loans, _ = censored(checked_loans(LOANS)[0], start)
    market, quarter = market_from_frames(loans, rate=rate, **MARKET), quarter_number(start)
    rates, index = (
        s.window(quarter, quarter + 20)[:1].T for s in (market.rate, market.house_prices)
    )
    paths = Paths(np.diff(np.log(index), axis=0), {"market_rate": rates[1:]}, {})
    setting = Setting(deviations=np.sqrt(market.variances(120)), quarter=quarter)
    found = along_one_path(opening_rows(loans, market, setting), NAMES, setting, paths)
    for along, loan_id in zip(found, loans["loan_id"], strict=True):
        later = panel[(panel["loan_id"] == loan_id) & (panel["quarter"].astype(str) > start)]
        np.testing.assert_allclose(along, later[NAMES][:20], atol=1e-12)


def test_a_users_own_column_series_or_group_wins():
    rate = wandering("QS", 0.07, 2)
    panel = hazards.build_panel(
        LOANS.assign(incentive=3.0),
        rate=rate,
        series={"price_growth": PRICES.assign(value=5.0)},
        groups={"new_low": {"of": "ltv", "breaks": [0.9]}},
        **MARKET,
    )
    assert {*panel["incentive"], *panel["price_growth"]} == {3.0, 5.0}
    assert panel["new_low"].dtype == "category"
    plain = hazards.build_panel(LOANS, rate=rate, **MARKET)
    assert panel["incentive_burnout"].equals(plain["incentive_burnout"])


def test_a_rate_that_starts_after_a_late_entrant_was_made_lacks_only_its_burnout():
    rate = wandering("W-THU", 0.07, 2).query("date >= '2003-10-01'")
    panel = hazards.build_panel(LOANS[1:2], rate=rate, **MARKET)
    assert panel[NAMES].isna().mean().tolist() == [0, 1, 0, 0]
    assert panel["new_low"].iloc[0] == 0
