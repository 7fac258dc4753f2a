import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data.quarters import quarter_number
from hazards.validation.following import compare, follow
from tests.pipelines.stages import plain_book as book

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


START, LAST = 4 * 1987, 4 * 1990 + 3
BACKTEST = '[backtests.b]\nmodel = "m"\nstart = "1987Q1"\nquarters = 16\n'


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    return book.run(tmp_path_factory.mktemp("backtest"), "backtest", BACKTEST)("backtest_b")


def at_risk():
    return book.loans().query(f"seen < {START} <= ended")


def test_actual_rates_are_weighted_counts_from_the_loan_file(result):
    loans = at_risk()
    assert result["quarter"].iloc[[0, -1]].tolist() == ["1987Q1", "1990Q4"]
    followed = range(START, LAST + 1)
    assert result["at_risk"].tolist() == [loans["w"][loans["ended"] >= q].sum() for q in followed]
    for cause, status in (("prepay", "prepaid"), ("default", "defaulted")):
        ended = loans[loans["status"] == status]
        shares = [ended["w"][ended["ended"] <= q].sum() / loans["w"].sum() for q in followed]
        np.testing.assert_allclose(result[f"actual_{cause}_cumulative"], shares, rtol=1e-8)


def test_predicted_rates_equal_plain_formulas_under_a_weighted_fit_of_the_past(result):
    loans = book.loans().query(f"seen < {START}")
    rows = book.stacked([book.covariates(x, LAST, *book.market_of(x)) for x in loans.itertuples()])
    life = rows[["loan_id"]].merge(loans[["loan_id", "made", "seen", "ended", "status"]], "left")
    last = np.maximum(life["ended"], life["made"] + 1)
    event = life["status"].map({"censored": 0, "prepaid": 1, "defaulted": 2}).astype(int)
    past = rows["number"].between(life["seen"] + 1, np.minimum(last, START - 1))
    panel = rows.assign(event=event * (rows["number"] == last))[past]
    fit = hazards.fit_mle(panel, **book.FORMULAS, weights="w")
    exits = book.expected_exits(fit, rows[rows["loan_id"].isin(at_risk()["loan_id"])], START)
    for cause in book.FORMULAS:
        by_quarter = (exits[cause] * exits["w"]).groupby(exits["number"]).sum()
        expected = by_quarter.cumsum() / at_risk()["w"].sum()
        np.testing.assert_allclose(result[f"predicted_{cause}_cumulative"], expected, rtol=1e-5)


def test_actual_rates_depend_on_neither_the_market_files_nor_the_model(result, tmp_path, capsys):
    """No fallback, a district with no series, and a model that has no weights of its own."""
    study = "\n".join(line for line in book.STUDY.splitlines() if "fallback" not in line)
    other = '\n[models.o]\nestimator = "mle"\nprepay = "unemploy"\ndefault = "pneq"\n'
    unemploy = book.frames()["unemploy"]
    found = book.run(
        tmp_path,
        "backtest",
        other + BACKTEST.replace('"m"', '"o"'),
        study,
        unemploy=unemploy[unemploy["area"] != unemploy["area"].max()],
    )("backtest_b")
    actual = "at_risk|actual"
    pd.testing.assert_frame_equal(found.filter(regex=actual), result.filter(regex=actual))

    served = at_risk()[at_risk()["district"] != unemploy["area"].max()]
    served = served[served["metro"].isin(book.frames()["house_prices"].query("date > '1991'").area)]
    prepaid = (
        served.query(f"status == 'prepaid' and ended <= {LAST}")["w"].sum() / served["w"].sum()
    )
    warnings = " ".join(capsys.readouterr().err.split())
    assert f"Of the projected loans alone, {prepaid:.2%} prepaid" in warnings
    assert "Model o is fitted without them" in warnings
