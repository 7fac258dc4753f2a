"""Projections of what the public readers return."""

import numpy as np
import pandas as pd
import pytest

import hazards
from tests.hazards.io.agency.made_up import write

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")


def test_an_agency_history_gives_arrears_and_reported_balances(tmp_path):
    """The writer's balances are 100,000 less one for each month."""
    late = "0 1 2 3 4 5 6 "
    lives = [("0 " * 12, 0)] * 3 + [("0 " * 8 + "1 2 3 4", 0), (late + "0 " * 5, 0)]
    write(tmp_path, [*lives, (late + "0 0", 1)], ltv=[np.nan, 0.5] + [0.8] * 4)
    dates = pd.period_range("2000Q1", "2010Q4", freq="Q")
    loans = hazards.read_loans(tmp_path / "in", format="freddie", where="ltv > 0.6")
    market = {
        "rate": pd.DataFrame({"date": dates, "value": 0.05}),
        "house_prices": pd.DataFrame({"date": dates, "value": 100.0}),
        "variance": (0, 0.0025, 0),
    }
    panel = hazards.simulate(1000, seed=1).panel()
    result = hazards.project(
        hazards.fit_mle(panel, prepay="poption", default="pneq"),
        loans,
        history=hazards.read_history(tmp_path / "in", format="freddie"),
        scenarios=pd.DataFrame({"quarter": [1], "market_rate": 0.05, "house_price_growth": 0.0}),
        book="active",
        quarters=1,
        severity=0.3,
        discount_rate=0.05,
        draws=0,
        **market,
    )
    owed = result.reconciliation.set_index("item")["balance"]
    assert owed["In default and unresolved"] == owed["Left out: not among the loans"] == 99_989
    assert any("1 projected loans, which owe 99,989, are late" in w for w in result.warnings)
