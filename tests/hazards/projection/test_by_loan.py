"""Each loan's results against a hand calculation and the book's totals, on simulated loans."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards
from hazards.errors import InputError
from hazards.projection.results.breakdowns import REPORTED
from tests import untidy_book
from tests.hazards.projection.test_flows import model

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

EACH = {"book": "active", "by_loan": True, "severity": 0.3, "discount_rate": 0.08, "draws": 0}


def stated(quarters):
    growths = {"calm": 0.03, "bust": -0.05}
    rows = [(name, q + 1, 0.08, growths[name]) for name in growths for q in range(quarters)]
    return pd.DataFrame(rows, columns=["scenario", "quarter", "market_rate", "house_price_growth"])


def assert_adds_up(loans, cases, quarters, keys):
    for _, case in cases.iterrows():
        own = loans[(loans[keys] == case[keys]).all(axis=1)]
        year = quarters[quarters["case"] == case["case"]].iloc[3]
        sums = own[["balance", *REPORTED]].mul(own["weight"], axis=0).sum()
        count, millions = case["loans"], case["balance"] / 1e6
        expected = {
            "balance": case["balance"],
            "default_probability": case["default_probability"] * count,
            "prepay_probability": case["prepay_probability"] * count,
            "expected_loss": case["loss_per_million"] * millions,
            "default_probability_12m": year["cumulative_default"] * count,
            "expected_loss_12m": year["cumulative_loss_per_million"] * millions,
        }
        assert own["loan_id"].is_unique
        assert_allclose(sums[list(expected)], list(expected.values()), rtol=1e-9)


@pytest.fixture(scope="module")
def book():
    files = untidy_book.untidy_files(400)
    return {
        "loans": files["loans"],
        "rate": hazards.MarketSeries(files["rates"], by="region"),
        "house_prices": files["national_prices"],
        "variance": (0.005, 0.0018, 0),
    }


@pytest.fixture(scope="module")
def four(book):
    """Loans of 100,000 at 8% that are a year old. One lacks a score, and one was lost earlier."""
    loans = pd.DataFrame(
        {
            "loan_id": ["short", "long", "no score", "lost"],
            "origination_date": pd.Timestamp("1990-02-01"),
            "end_date": pd.to_datetime(["1991-02-01"] * 3 + ["1990-08-01"]),
            "status": "censored",
            "term_months": [36, 60, 36, 36],
            "fico": [700, 700, np.nan, 700],
            "w": [3.0, 1.0, 1.0, 1.0],
        }
    ).assign(note_rate=0.08, ltv=0.8, amount=1e5, region=book["loans"]["region"].iloc[0])
    return book | {"loans": loans, "fit": model("fico", loans[:2].assign(fico=[600, 700]))}


def test_a_loan_by_hand(four):
    result = hazards.project(**four, **EACH, quarters="lifetime", paths=3, weights="w")

    def owed(age):
        return 1e5 * (1.02**12 - 1.02**age) / (1.02**12 - 1)

    # It has 8 quarters left, and matures in the last. The hazards are 0.03 and 0.004.
    alive = np.exp(-0.034 * np.arange(8))
    defaults = -np.diff(alive) * 0.004 / 0.034
    losses = 0.3 * defaults * owed(np.arange(4, 11)) / 1.02 ** np.arange(1, 8)
    expected = {
        "balance": owed(4),
        "default_probability": defaults.sum(),
        "default_probability_12m": defaults[:4].sum(),
        "prepay_probability": defaults.sum() * 0.03 / 0.004,
        "expected_loss": losses.sum(),
        "expected_loss_12m": losses[:4].sum(),
        "expected_life": alive.sum() / 4,
        "weight": 3.0,
    }
    assert list(result.loans) == ["loan_id", "scenario", *expected, "pd", "lgd", "ead"]
    found = result.loans.set_index("loan_id").loc["short", list(expected)]
    assert found.to_dict() == pytest.approx(expected, rel=1e-11)
    assert result.cases["quarters"].item() == 16 and result.quarters["balance"].iloc[-1] == 0
    assert result.left_out_balances == pytest.approx(
        {"lacks fico": owed(4), "was censored before the last quarter": owed(2)}
    )


@pytest.mark.parametrize(
    ("formula", "market", "keys"),
    [
        ("poption + pneq", {"scenarios": stated(6)}, []),
        ("poption + log(cltv)", {"paths": 3, "cases": {"rate_mean": [0.05, 0.1]}}, ["rate_mean"]),
    ],
)
def test_loans_of_a_model_with_types_add_up(book, panel, monkeypatch, formula, market, keys):
    monkeypatch.setattr("hazards.projection.book._LOANS_PER_PARTITION", 200)
    fit = model(formula, panel[:500], slope=0.5, types=True)
    options = book | EACH | market | {"quarters": 6, "weights": "w"}
    result = hazards.project(fit, **options)
    plain = hazards.project(fit, **options | {"by_loan": False})
    assert plain.loans is None and len(plain.cases) == 2
    assert_adds_up(result.loans, plain.cases, plain.quarters, ["scenario", *keys])
    pd.testing.assert_frame_equal(result.quarters, plain.quarters, rtol=1e-11)


def test_a_new_loans_lifetime_is_its_term(four):
    options = EACH | {"book": "new", "by_loan": False, "quarters": "lifetime", "paths": 1}
    result = hazards.project(**four, **options, cases={"term_months": [24, 120]})
    assert result.horizon == 40
    assert (result.quarters.groupby("case")["balance"].last() == 0).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"book": "new"}, "by_loan is for the active loans"),
        ({"quarters": 3}, "4 or more"),
        ({"quarters": "life"}, "quarters is 'life'.*lifetime"),
        ({"quarters": "lifetime", "scenarios": stated(15)}, "has no quarter 16"),
        ({"cases": {"weight": [1.0, 2.0]}}, "a column of the results"),
    ],
)
def test_what_cannot_work_is_refused(four, options, message):
    with pytest.raises(InputError, match=message):
        hazards.project(**four, **EACH | options)


def test_a_study_writes_the_loans_and_the_balance_left_out(untidy):
    untidy.file.write_text(untidy.file.read_text().split("[projections.new]")[0])
    untidy.edit("quarters = 8", 'quarters = "lifetime"\nby_loan = true')
    untidy.edit('weights = "w"', 'weights = "w"\nwhere = "ltv > 0.7"')
    untidy.run("project", "--threads", "1")
    file, cases = untidy.reports / "projection_loans_book.parquet", untidy.report("projection.csv")
    loans, quarters = pd.read_parquet(file), untidy.report("projection_quarters.csv")
    assert cases["quarters"].item() == 120
    assert_adds_up(loans, cases.fillna({"scenario": ""}), quarters, ["scenario"])

    live = untidy_book.untidy_files()["loans"].query("status == 'censored'")
    age = untidy_book.LAST_QUARTER.ordinal - live["origination_date"].dt.to_period("Q").array.asi8
    growth = 1 + live["note_rate"] / 4
    owed = live["amount"] * (growth**120 - growth**age) / (growth**120 - 1)
    ledger = untidy.report("ledger.csv").query("stage == 'project'")
    assert len(ledger) > 1 and len(loans) + ledger["loans"].sum() == len(live)
    assert loans["balance"].sum() + ledger["balance"].sum() == pytest.approx(owed.sum(), abs=0.05)

    untidy.edit('quarters = "lifetime"\nby_loan = true', "quarters = 2")
    untidy.run("project", "--threads", "1")
    assert not file.exists()
