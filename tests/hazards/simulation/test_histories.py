"""statsmodels recovers the simulator's coefficients, to four standard errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

import hazards
from hazards.data.quarters import month_of
from hazards.simulation import histories


@pytest.fixture(scope="module")
def simulated():
    return histories.simulate_histories(4000, 3)


@pytest.fixture(scope="module")
def moves(simulated):
    prices = simulated.house_prices.sort_values("date")
    logs = np.log(prices["value"]).groupby(prices["msa"])
    series = {"price_change": prices.assign(value=logs.diff(12))}
    rows = hazards.build_transitions(simulated.loans, simulated.history, series=series)
    rows = rows[rows["state"] != "prepaid"]
    return rows.assign(step=rows["state"].cat.codes - rows["previous"].cat.codes)


def test_late_and_serious_loans_follow_the_ordered_logit(moves):
    rows = moves[moves["previous"].isin(["late", "serious"])]
    terms = rows[list(histories.SLOPES)].assign(serious=1.0 * (rows["previous"] == "serious"))
    scale = terms.std()
    fit = OrderedModel(rows["step"], (terms - terms.mean()) / scale, distr="logit").fit(
        method="bfgs", disp=False
    )
    effect = histories.PREVIOUS["serious"] - histories.PREVIOUS["late"]
    truth = scale * [*histories.SLOPES.values(), effect]
    assert (abs(fit.params[:5] - truth) < 4 * fit.bse[:5]).all()
    assert (abs(truth) > 4 * fit.bse[:5]).all()


def test_current_loans_follow_a_binary_logit(moves):
    rows = moves[moves["previous"] == "current"]
    fit = sm.Logit(rows["step"], sm.add_constant(rows[list(histories.SLOPES)])).fit(disp=False)
    truth = [-histories.THRESHOLDS[1], *histories.SLOPES.values()]
    assert (abs(fit.params - truth) < 4 * fit.bse).all()


def test_note_rates_have_the_stated_spreads(simulated):
    loans, treasury = simulated.loans, simulated.treasury
    before = month_of(loans["origination_date"]) - month_of(treasury["date"])[0] - 1
    spread = loans["note_rate"] - treasury["value"].to_numpy()[before] / 100
    buckets = np.eye(8)[(loans["ltv"] * 20).astype(int) - 12]
    fit = sm.OLS(spread, np.column_stack([buckets, loans["fico"] - 700, loans["no_doc"]])).fit()
    truth = [*histories.LTV_SPREADS, *histories.SPREAD_CONTROLS.values()]
    assert (abs(fit.params - truth) < 4 * fit.bse).all()
