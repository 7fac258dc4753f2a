import numpy as np
import pytest

import hazards
from hazards.quarters import quarter_number
from hazards.validation.backtest import compare, follow

TRUE = {"prepay": "poption + pneq + ltv + unemploy", "default": "pneq + ltv + unemploy"}
SECTIONS = f"""
[models.mle]
estimator = "mle"
prepay = "{TRUE["prepay"]}"
default = "{TRUE["default"]}"

[backtests.late]
model = "mle"
start = "1988Q1"
quarters = 12
"""


def test_a_backtest_fits_only_the_past(study, panel):
    study.add(SECTIONS)
    study.run("backtest")
    result = study.report("backtest_late.csv")
    quarter = panel["quarter"].astype(str)
    then = panel[quarter == "1988Q1"]
    first = hazards.fit_mle(panel[quarter < "1988Q1"], **TRUE).predict(then).mean()
    later = panel[panel["loan_id"].isin(then["loan_id"]) & (quarter <= "1990Q4")]
    assert (len(result), result["at_risk"][0]) == (12, len(then))
    for event, cause in enumerate(TRUE, start=1):
        assert result[f"predicted_{cause}_hazard"][0] == pytest.approx(first[cause], rel=1e-7)
        share = (later["event"] == event).sum() / len(then)
        assert result[f"actual_{cause}_cumulative"].iloc[-1] == pytest.approx(share)

    study.edit('start = "1988Q1"', 'start = "2020Q1"')
    assert "backtests.late: start is 2020Q1" in study.attempt("backtest").err


def test_with_the_true_coefficients_the_projection_is_within_sampling_error():
    simulation = hazards.simulate(30_000, seed=2, late_entry=0.2)
    fit = hazards.fit_mle(simulation.panel(), **{k: f"{f} + divorce" for k, f in TRUE.items()})
    true = simulation.coefficients.set_index(["equation", "term"])["value"][fit.params.index]
    fit.parameters.loc[: len(true) - 1, "estimate"] = true.to_numpy()
    for cause, age, value in simulation.baselines.itertuples(index=False):
        if age in fit.ages[cause]:
            fit.parameters.loc[fit.ages[cause][age], "estimate"] = value
    quarters = quarter_number("1984Q1"), quarter_number("1992Q1")
    result = compare([follow(fit, simulation.loans, simulation.market, {}, quarters)], quarters[0])[
        0
    ]
    for cause in TRUE:
        actual, predicted = (
            result[f"{side}_{cause}_cumulative"] for side in ("actual", "predicted")
        )
        error = np.sqrt(predicted * (1 - predicted) / result["at_risk"][0])
        assert (abs(actual - predicted) < 3.5 * error).all()
