"""A severity that follows the stress, on simulated losses with known coefficients."""

import re

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.projection.book import FrameBook
from hazards.projection.options import Options
from hazards.projection.results.projected import Disclosures
from hazards.projection.severity import chosen_severity
from tests.hazards.projection.test_flows import model

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

TRUTH = {"intercept": 0.05, "cltv": 0.45, "mortgage_insurance": -0.6, "log_amount": -0.1}


@pytest.fixture(scope="module")
def loans(simulation, panel):
    """With each default's terms beside its loss. A tenth of the losses are not known yet."""
    rng, size = np.random.default_rng(1), len(simulation.loans)
    at_default = panel[panel["event"] == 2].astype({"loan_id": str}).set_index("loan_id")["cltv"]
    loans = simulation.loans.assign(
        mortgage_insurance=rng.choice([0, 0.25], size), w=rng.integers(1, 4, size)
    )
    terms = {
        "intercept": 1,
        "cltv": loans["loan_id"].map(at_default),
        "mortgage_insurance": loans["mortgage_insurance"],
        "log_amount": np.log(loans["amount"] / 200_000),
    }
    terms = pd.DataFrame(terms)
    rate = terms @ pd.Series(TRUTH) + rng.normal(0, 0.1, size)
    balance = (0.9 * loans["amount"]).where(rate.notna())
    loss = (rate * balance).mask(rng.random(size) < 0.1)
    return loans.assign(balance_at_default=balance, loss=loss).join(terms.add_prefix("term_"))


@pytest.fixture(scope="module")
def project(simulation, panel, loans):
    arguments = {
        "fit": model("ltv", panel[:500]),
        "loans": loans,
        "rate": hazards.MarketSeries(simulation.rates, by="region"),
        "house_prices": hazards.MarketSeries(simulation.house_prices, by="metro"),
        "variance": simulation.dispersion,
        **{"book": "active", "discount_rate": 0, "quarters": 8, "paths": 2, "draws": 0},
    }
    return lambda severity, **options: hazards.project(**arguments | options, severity=severity)


def assumed(result):
    return dict(result.assumptions.to_numpy())


def test_the_regression_is_weighted_least_squares_and_finds_the_truth(project, loans, monkeypatch):
    monkeypatch.setattr("hazards.projection.book._LOANS_PER_PARTITION", 2500)
    result, known = project("regression", weights="w"), loans.dropna(subset="loss")
    root = np.sqrt(known["w"] * known["balance_at_default"]).to_numpy()
    x = known.filter(like="term_").drop(columns="term_months").to_numpy() * root[:, None]
    y = (known["loss"] / known["balance_at_default"]).to_numpy() * root
    expected = dict(zip(TRUTH, np.linalg.lstsq(x, y)[0], strict=True))
    for term, value in expected.items():
        found, error = map(float, re.findall(r"-?[\d.]+", assumed(result)[f"severity: {term}"]))
        assert found == pytest.approx(value, rel=1e-3) and abs(found - TRUTH[term]) < 3 * error
    unknown = loans["balance_at_default"].count() - len(known)
    assert f"on {len(known)} defaults" in assumed(result)["severity regression"]
    assert f"{unknown} more lack a loss" in assumed(result)["severity regression"]
    pd.testing.assert_frame_equal(result.cases, project(expected, weights="w").cases, rtol=1e-9)


@pytest.mark.parametrize("growth", [0.2, -0.3])
def test_a_new_loan_by_hand(project, simulation, growth):
    path = pd.DataFrame({"quarter": range(1, 9), "market_rate": 0.08, "house_price_growth": growth})
    loan = {"note_rate": 0.08, "ltv": 0.8, "amount": 100_000, "mortgage_insurance": 0.6}
    result = project(
        TRUTH, book="new", loans=simulation.loans, scenarios=path, paths=300, cases=loan
    )
    owed = (1.02**120 - 1.02 ** np.arange(9)) / (1.02**120 - 1)
    cltv = 0.8 * owed[1:] / (1 + growth) ** (np.arange(1, 9) / 4)
    severity = np.maximum(0.05 + 0.45 * cltv - 0.6 * 0.6 - 0.1 * np.log(0.5), 0)
    defaults = -np.diff(np.exp(-0.034 * np.arange(9))) * 0.004 / 0.034
    expected = 1e6 * np.sum(defaults * severity * owed[:-1])
    assert result.cases["loss_per_million"].item() == pytest.approx(expected, rel=1e-10)


def test_an_intercept_alone_is_a_fixed_severity_and_none_is_negative(project):
    pd.testing.assert_frame_equal(project({"intercept": 0.3}).cases, project(0.3).cases)
    for terms in ({"intercept": -0.1}, {"intercept": -1, "mortgage_insurance": 1}):
        assert project(terms).cases["loss_per_million"].item() == 0


@pytest.mark.parametrize(
    ("default", "given"), [("90_days", "90 days late"), (None, "default as the loans' status")]
)
def test_cures_count_as_no_loss_and_unresolved_defaults_are_left_out(
    simulation, loans, default, given
):
    places = loans.index[loans["balance_at_default"].notna()]
    cured, unresolved, paid_off = places[:5], places[5:12], places[12:15]
    own = loans.assign(balance_at_default=100.0, loss=40.0)
    own.loc[cured.union(unresolved), "loss"], own.loc[paid_off, "loss"] = np.nan, 0
    own.attrs = {"default": default}
    history = own.loc[cured.union(unresolved), ["loan_id"]].assign(
        month=own["end_date"].max(), balance=100.0, delinquency=[0] * 5 + [8] * 7
    )
    market = {
        "rate": hazards.MarketSeries(simulation.rates, by="region"),
        "house_prices": hazards.MarketSeries(simulation.house_prices, by="metro"),
        "variance": simulation.dispersion,
    }
    book, disclosures = FrameBook.of(own, None, None, history, **market).book(), Disclosures()
    chosen_severity(
        book, Options(model="m", severity="estimated", discount_rate=0), None, disclosures
    )
    said = disclosures.assumed
    assert said["severity"].startswith(f"{0.4 * (len(places) - 15) / (len(places) - 7):.3g} at")
    assert "5 are current again" in said["defaults with no final loss"]
    assert "7 are unresolved" in said["defaults with no final loss"]
    assert said["defaults that lost nothing"].startswith(f"3 of {len(places)} ")
    assert said["severity is the loss given"].startswith(given)


def test_what_the_loans_lack_is_said(project, loans):
    bare = project("regression", loans=loans.drop(columns="mortgage_insurance"))
    assert assumed(bare)["severity: mortgage_insurance"].startswith("left out: the loans have no")
    holes = loans.assign(mortgage_insurance=loans["mortgage_insurance"].mask(loans.index % 7 == 0))
    live = (holes["status"] == "censored") & holes["mortgage_insurance"].isna()
    result = project("regression", loans=holes)
    assert result.left_out == {"lacks mortgage_insurance": live.sum()}
    assert "more lack mortgage_insurance" in assumed(result)["severity regression"]
    falling = loans.assign(loss=loans["balance_at_default"] - loans["loss"])
    assert "do not show that losses deepen" in project("regression", loans=falling).warnings[0]


@pytest.mark.parametrize(
    ("severity", "change", "message"),
    [
        ("regression", lambda loans: loans[:400], "the severity regression needs 40"),
        ("regression", lambda loans: loans.drop(columns="loss"), "no numbers in a column loss"),
        (TRUTH, lambda loans: loans.assign(mortgage_insurance=25), "Give a decimal from 0 to 1"),
        (TRUTH, lambda loans: loans.assign(mortgage_insurance="Y"), "holds text"),
        (TRUTH, lambda loans: loans.drop(columns="amount"), "uses amount, which the loans lack"),
        ({"cltv": 0.3}, None, "severity.intercept is missing"),
        ({"intercept": 0.1, "ltv": 0.3}, None, "unknown key severity.ltv. Did you mean cltv"),
        (
            {"breaks": [0.8], "value": [0.1]},
            None,
            "unknown key severity.value. Did you mean values",
        ),
        ("regresion", None, "severity is 'regresion'.*'regression'"),
    ],
)
def test_what_cannot_work_is_refused(project, loans, severity, change, message):
    with pytest.raises(hazards.InputError, match=message):
        project(severity, loans=change(loans) if change else loans)
