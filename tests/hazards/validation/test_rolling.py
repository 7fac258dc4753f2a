"""Rolling back-tests in the library, and that nothing from a start on reaches a prediction."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hazards
from hazards.errors import InputError
from hazards.formulas import learning

START, STARTS = "1987Q1", ["1985Q1", "1987Q1"]
FIRST_DAY = pd.Timestamp("1987-01-01")
PLAIN = {"prepay": "poption + pneq", "default": "pneq + ltv"}
LEARNT = {
    "prepay": "bs(ltv, df=4, extrapolation='clip') + center(poption) + purpose",
    "default": "scale(pneq) + fill(fico) + missing(fico)",
}

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")


@pytest.fixture(scope="module")
def simulated():
    return hazards.simulate(2500, seed=4, late_entry=0.3)


@pytest.fixture(scope="module")
def book(simulated):
    loans, rng = simulated.loans, np.random.default_rng(4)
    size = len(loans)
    return {
        "loans": loans.assign(
            w=rng.integers(1, 4, size),
            purpose=rng.choice(["buy", "refinance"], size),
            fico=np.where(rng.random(size) < 0.3, np.nan, rng.integers(600, 820, size)),
        ),
        "rate": simulated.rates.rename(columns={"area": "region"}),
        "house_prices": simulated.house_prices.rename(columns={"area": "metro"}),
        "variance": (0.005, 0.0018, 0),
    }


@pytest.fixture(scope="module")
def rows(book):
    with warnings.catch_warnings(action="ignore"):
        return hazards.build_panel(**book)


@pytest.fixture(scope="module")
def fit(rows):
    return hazards.fit_mle(rows, **PLAIN, weights="w")


@pytest.fixture(scope="module")
def result(book, rows, fit):
    other = hazards.fit_mle(rows, prepay="ltv", default="ltv", weights="w")
    with warnings.catch_warnings(action="ignore"):
        return hazards.backtest({"options": fit, "ltv": other}, **book, start=STARTS[::-1])


def of(result, model):
    own = result.quarters.query("model == @model and start == @START")
    return own.drop(columns=["model", "start"]).reset_index(drop=True)


def rate_of(rows, event):
    return np.average(rows["event"] == event, weights=rows["w"])


def test_each_start_is_the_single_back_test_and_is_scored_by_the_definition(book, fit, result):
    single = hazards.backtest(fit, **book, start=START, quarters=8).quarters
    pd.testing.assert_frame_equal(of(result, "options"), single)
    actual, predicted = (1 - single[f"{s}_prepay_hazard"] for s in ("actual", "predicted"))
    final = single.iloc[-1]
    expected = [
        np.mean(abs(actual**4 - predicted**4)),
        abs(final["actual_prepay_cumulative"] - final["predicted_prepay_cumulative"]),
        abs(final["actual_default_cumulative"] - final["predicted_default_cumulative"]),
    ]
    errors = result.scores.set_index(["model", "start"]).filter(like="error")
    np.testing.assert_allclose(errors.loc["options", START], 100 * np.array(expected))
    means = [cell.value for cell in result.table().footer[0][3:]]
    by_model = [errors.loc[model].mean() for model in ("options", "ltv", "naive")]
    np.testing.assert_allclose(means, np.ravel(by_model))
    assert not [warning for warning in result.warnings if "Unadjusted" in warning]


def test_the_naive_forecast_holds_the_weighted_rates_of_the_year_before(rows, result):
    year = rows[rows["year"] == 1986]
    prepay, default = rate_of(year, 1), rate_of(year, 2)
    naive = of(result, "naive")
    np.testing.assert_allclose(naive["predicted_prepay_hazard"], prepay)
    ended = 1 - (1 - prepay - default) ** 8
    assert naive["predicted_default_cumulative"][7] == pytest.approx(
        ended * default / (prepay + default)
    )


def test_the_breakdown_counts_the_panels_rows(book, rows, fit):
    found = hazards.backtest(fit, **book, start=[START], quarters=1)
    groups = found.breakdown.set_index(["by", "group"])
    then = rows[rows["quarter"] == START]
    past = hazards.fit_mle(rows[rows["year"] < 1987], **PLAIN, weights="w")
    for group, chosen in {
        ("cltv", "0.6-0.8"): then["cltv"].between(0.6, 0.8),
        ("fico", "missing"): then["fico"].isna(),
        ("vintage", "1982"): then["vintage"] == 1982,
    }.items():
        own = then[chosen]
        predicted = np.average(past.predict(own)["default"], weights=own["w"])
        expected = [own["w"].sum(), rate_of(own, 1), predicted]
        columns = ["at_risk", "actual_prepay_hazard", "predicted_default_hazard"]
        np.testing.assert_allclose(groups.loc[group, columns], expected, rtol=1e-6)
    np.testing.assert_allclose(groups["at_risk"].groupby("by").sum(), [then["w"].sum()] * 4)


def test_the_plot_has_each_models_cpr_from_each_start(result):
    axes = hazards.plot_backtest(result, Figure().subplots())
    lines = [line for line in axes.lines if line.get_label() == "options"]
    hazard = of(result, "options")["predicted_prepay_hazard"]
    assert [line.get_xdata()[0] for line in lines] == [1985.125, 1987.125]
    np.testing.assert_allclose(lines[1].get_ydata(), 100 * (1 - (1 - hazard) ** 4))


def test_lists_that_cannot_be_scored_are_refused(book, fit):
    chosen = replace(fit, options={**fit.options, "where": "ltv > 0.7"})
    for fits, start, message in [
        (fit, [], "start is empty"),
        (fit, [START, START], "1987Q1 twice"),
        (fit, [START, 1988], "start is 1988"),
        (fit, [START, "2030Q1"], "start is 2030Q1"),
        ([fit], START, "dictionary"),
        ({"naive": fit}, START, "Rename that model"),
        ({"a": fit, "b": chosen}, START, "differ in where"),
    ]:
        with pytest.raises(InputError, match=message):
            hazards.backtest(fits, **book, start=start)


def with_another_future(loans):
    """The loans live at the start end at once, most by default. Later ones are of a new kind."""
    live = pd.to_datetime(loans["end_date"]) >= FIRST_DAY
    seen = pd.to_datetime(loans["first_observed"].fillna(loans["origination_date"]))
    changed = live & (seen < FIRST_DAY) & (np.arange(len(loans)) % 5 > 0)
    later = seen >= FIRST_DAY
    assert changed.sum() > 500 and later.any()
    return loans.assign(
        end_date=loans["end_date"].mask(changed, FIRST_DAY),
        status=loans["status"].mask(changed, "defaulted"),
        purpose=loans["purpose"].mask(later, "build"),
        fico=loans["fico"].mask(later, 300),
    )


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("mle", {**LEARNT, "weights": "w", "half_life": 8, "baseline": "bs(age, df=4)"}),
        ("mle", {"preset": "forecast"}),
        ("boosted", {"trees": 5}),
    ],
)
def test_outcomes_after_the_start_change_no_prediction(book, rows, monkeypatch, estimator, options):
    if estimator == "boosted":
        pytest.importorskip("lightgbm")
    monkeypatch.setattr(learning, "LEARNING_ROWS", 20_000)  # as a large panel learns from a draw
    model = getattr(hazards, f"fit_{estimator}")(rows, **options)
    changed = book | {"loans": with_another_future(book["loans"])}
    before, after = (hazards.backtest(model, **b, start=[START]).quarters for b in (book, changed))
    assert after["actual_default_cumulative"].min() > 0.5
    pd.testing.assert_frame_equal(
        before.filter(like="predicted"), after.filter(like="predicted"), check_exact=True
    )


def test_an_estimated_lattice_comes_from_the_rates_before_the_start(book, rows):
    model = hazards.fit_mle(rows, prepay="latpoption", default="ltv")
    rates = book["rate"].assign(quarter=pd.PeriodIndex(book["rate"]["date"], freq="Q"))
    past = rates[rates["quarter"] < START].pivot_table("value", "region", "quarter")
    lattice = hazards.TianLattice.estimate(past)
    found = hazards.backtest(model, **book, start=START, quarters=4)
    stated = hazards.backtest(model, **book, start=START, quarters=4, lattice=lattice)
    pd.testing.assert_frame_equal(found.quarters, stated.quarters, rtol=1e-7)


def test_an_estimated_index_comes_from_the_sales_before_the_start(simulated, book, fit):
    areas = sorted(set(simulated.sales["area"]))[:6]
    sales = simulated.sales[simulated.sales["area"].isin(areas)]
    loans = book["loans"][book["loans"]["metro"].isin(areas)]
    indexes = [hazards.repeat_sales_index(s) for s in (sales, sales[sales["date"] < FIRST_DAY])]
    whole, past = (i.index.pivot(index="quarter", columns="area", values="index") for i in indexes)
    growth = whole.loc[START:] / whole.loc["1986Q4"]
    spliced = pd.concat([past, past.loc["1986Q4"] * growth]).stack().rename("index").reset_index()
    by_hand = replace(indexes[1], index=spliced, sales=None)
    found, expected = (
        hazards.backtest(fit, loans, rate=book["rate"], house_prices=index, start=START)
        for index in (indexes[0], by_hand)
    )
    pd.testing.assert_frame_equal(found.quarters, expected.quarters, rtol=1e-7)
