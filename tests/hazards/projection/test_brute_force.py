"""A book's projection against exits drawn loan by loan, with the panel's covariates."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hazards
from tests.hazards.projection.test_flows import model

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

END, AHEAD, LOANS, LIVES = pd.Period("2000Q4"), 40, 60, 4000
DATES = pd.period_range("1990Q1", END + AHEAD, freq="Q")
SEVERITY = {"intercept": -0.2, "cltv": 0.7, "mortgage_insurance": -0.8, "log_amount": -0.1}


def series(values):
    return pd.DataFrame({"date": DATES.start_time, "value": values})


@pytest.mark.parametrize(("estimator", "scale"), [("mle", 1), ("logit", 5)])
def test_a_book_against_simulated_exits(estimator, scale):
    rng = np.random.default_rng(1)
    rates = 0.07 + 0.002 * rng.normal(size=len(DATES)).cumsum()
    growth = np.where((DATES > END) & (DATES <= END + 10), -0.04, 0.01)
    jobless = 6 - 50 * growth + rng.normal(0, 0.2, len(DATES))
    market = {"rate": series(rates), "house_prices": series(100 * np.exp(growth.cumsum()))}
    market |= {"series": {"unemploy": series(jobless)}, "variance": (0.005, 0.002, 0)}
    ages = rng.integers(0, 12, LOANS)
    loans = pd.DataFrame(
        {
            "loan_id": [f"L{k:02}" for k in range(LOANS)],
            "origination_date": [(END - age).start_time for age in ages],
            "status": "censored",
            "term_months": rng.choice([60, 120], LOANS),
            "note_rate": rng.uniform(0.05, 0.09, LOANS),
            "ltv": rng.uniform(0.5, 1, LOANS),
            "amount": rng.uniform(5e4, 5e5, LOANS),
            "mortgage_insurance": rng.choice([0, 0.25], LOANS),
            "w": rng.integers(1, 4, LOANS),
        }
    )

    # The panel of the loans as if none ended, on the market that is to come.
    whole = hazards.build_panel(loans.assign(end_date=DATES[-1].start_time), **market)
    formula = "ls(incentive, knots=[-0.1, 0, 0.2]) + cltv + pneq + I(unemploy / 10):season"
    fit = model(formula, whole, slope=0.6, levels=(0.01 * scale, 0.004 * scale))
    fit = replace(fit, estimator=estimator)
    rows = whole[whole["quarter"].astype(str) > str(END)].astype({"loan_id": str})
    rows = rows.join(fit.predict(rows))
    drawn = np.zeros((LOANS, 4, LIVES))  # prepaid, defaulted, loss, and that of nine quarters
    for k, (_, own) in enumerate(rows.groupby("loan_id")):
        growth_of_debt, term = 1 + own["note_rate"] / 4, own["term_months"] / 3
        unpaid = (growth_of_debt**term - growth_of_debt ** (own["age"] - 1)) / (
            growth_of_debt**term - 1
        )
        share = -0.2 + 0.7 * own["cltv"] - 0.8 * own["mortgage_insurance"]
        share = np.maximum(share - 0.1 * np.log(own["amount"] / 2e5), 0)
        at_stake = (share * unpaid * own["amount"]).to_numpy() / 1.02 ** np.arange(1, len(own) + 1)
        luck = rng.random((LIVES, len(own)))
        prepays = luck < own["prepay"].to_numpy()
        defaults = luck > 1 - own["default"].to_numpy()
        last = (prepays | defaults).argmax(axis=1)
        prepaid, defaulted = (exits[np.arange(LIVES), last] for exits in (prepays, defaults))
        lost = defaulted * at_stake[last]
        drawn[k] = prepaid, defaulted, lost, lost * (last < 9)

    scenario = {"quarter": np.arange(1, AHEAD + 1), "market_rate": rates[-AHEAD:]}
    scenario |= {"house_price_growth": np.expm1(4 * growth[-AHEAD:]), "unemploy": jobless[-AHEAD:]}
    result = hazards.project(
        fit,
        loans.assign(end_date=END.end_time.normalize()),
        **market,
        **{"book": "active", "quarters": "lifetime", "weights": "w", "draws": 0},
        scenarios=pd.DataFrame(scenario),
        severity=SEVERITY,
        discount_rate=0.08,
    )
    books = np.tensordot(loans["w"], drawn, 1) / np.array([*[loans["w"].sum()] * 2, 1, 1])[:, None]
    columns = ["prepay_probability", "default_probability", "expected_loss", "expected_loss_9q"]
    means, errors = books.mean(axis=1), books.std(axis=1) / np.sqrt(LIVES)
    assert np.all(errors < 0.015 * means)
    assert np.all(np.abs(result.losses[columns].to_numpy()[0] - means) < 3 * errors)
