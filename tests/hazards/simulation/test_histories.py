"""statsmodels recovers the simulator's coefficients, to four standard errors."""

import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.miscmodels.ordinal_model import OrderedModel

from hazards.market.monthly import MonthlyCovariate, MonthlySeries
from hazards.quarters import month_of
from hazards.simulation import histories
from hazards.status.transitions import build_transitions


@pytest.fixture(scope="module")
def simulated():
    return histories.simulate_histories(4000, 3)


@pytest.fixture(scope="module")
def moves(simulated):
    history = simulated.history
    records = history.assign(
        loan=history["loan_id"].str[1:].astype(int),
        month=month_of(history["month"]),
        delinquency=history["delinquency"].replace("foreclosure", "1000").astype(int),
        prepaid=False,
    ).sort_values(["loan", "month"])
    prices = simulated.house_prices.rename(columns={"msa": "area", "date": "month"})
    change = MonthlyCovariate(MonthlySeries.from_frame("prices", prices, "msa").log_change())
    rows, _ = build_transitions(simulated.loans, records, {"price_change": change})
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
