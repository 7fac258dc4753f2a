"""A projection's guards: the reconciliation, experience, directions, zero hazards and severity."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.projection import book_totals as pools
from tests.hazards.projection.test_flows import model

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

DATES = pd.period_range("1990Q1", "2000Q4", freq="Q")
WAVE = np.sin(np.arange(len(DATES)) / 3)


def series(values):
    return pd.DataFrame({"date": DATES.start_time, "value": values})


RATE, PRICES = series(0.07 + 0.01 * WAVE), series(100 + 5 * WAVE)
MARKET = {"rate": RATE, "house_prices": PRICES, "variance": (0.005, 0.002, 0)}
MARKET["series"] = {"unemploy": series(6 + WAVE)}


def book(live=100, prepaid=0, defaulted=0, **columns):
    """Loans of 1995Q4 that owe for 30 years. Those that end do so in 2000Q2."""
    status = np.repeat(["censored", "prepaid", "defaulted"], [live, prepaid, defaulted])
    loans = {"loan_id": np.arange(len(status)), "origination_date": "1995-11-15", "status": status}
    loans["end_date"] = np.where(status == "censored", "2000-12-31", "2000-05-15")
    loans |= {"note_rate": 0.08, "ltv": 0.9, "term_months": 360, "amount": 1e5}
    return pd.DataFrame(loans | columns)


OWED = 1e5 * (1.02**120 - 1.02**20) / (1.02**120 - 1)
PANEL = hazards.build_panel(book(3, ltv=[0.7, 0.8, 0.9]), **MARKET)


def paths(**scenarios):
    calm = {"quarter": range(1, 13), "market_rate": 0.07, "house_price_growth": 0.0}
    frames = (pd.DataFrame({"scenario": name, **calm, **own}) for name, own in scenarios.items())
    return pd.concat(frames)


def project(fit, loans, **keys):
    usual = {"book": "active", "quarters": 12, "draws": 0, "severity": 0.3, "discount_rate": 0.0}
    return hazards.project(fit, loans, **MARKET | usual | {"scenarios": paths(calm={})} | keys)


def said(result, words):
    return [warning for warning in result.warnings if words in warning]


def items(result):
    return {row.item: (row.loans, row.balance) for row in result.reconciliation.itertuples()}


FLAT = model("poption + cltv", PANEL, levels=(0.03, 0.004))


@pytest.mark.parametrize("size", [3, 100])
def test_every_balance_is_accounted_for(monkeypatch, size):
    monkeypatch.setattr("hazards.projection.book._LOANS_PER_PARTITION", size)
    loans = book(10, 1, 1, w=2.0, score=1.0, kind="a")
    loans.loc[0, "ltv"], loans.loc[1, "score"], loans.loc[2, "w"] = np.nan, np.nan, np.nan
    loans.loc[3, "kind"], loans.loc[4, "end_date"] = "b", "1995-12-31"
    fit = replace(model("score", loans), options={"where": "kind == 'a'"})
    result = project(fit, loans, weights="w")
    expected = {
        "Projected, at scheduled balances": (10, 10 * OWED),
        "In default and unresolved": (0, 0),
        "Left out: excluded by where": (2, 2 * OWED),
        "Left out: lacks score": (2, 2 * OWED),
        "Left out: lacks w": (1, OWED),
        "Left out: no ltv": (2, 2 * OWED),
        "Left out: was censored before the last quarter": (2, 2e5),
        "Owed": (19, 17 * OWED + 2e5),
    }
    assert items(result) == {item: pytest.approx(sums) for item, sums in expected.items()}
    assert "lacks score" in result.tables()["reconciliation"].to_text()


def test_a_loan_that_the_projection_loses_is_noticed(monkeypatch):
    live_loans = pools.live_loans
    monkeypatch.setattr(pools, "live_loans", lambda loans, end: live_loans(loans[1:], end))
    result = project(FLAT, book(10))
    assert items(result)["Unexplained"] == pytest.approx((1, OWED))
    assert said(result, "does not reconcile")


def test_a_tapes_own_balance_and_arrears():
    column = "Current_UPB"
    tape = book(3, 1, 1, delinquency=[0, 1, 4, 0, 9], **{column: [5e4, 6e4, 7e4, 0, 8e4]})
    result = project(FLAT, tape)
    assert said(result, f"180,000 in all, and their scheduled balance is {3 * OWED:,.0f}")
    assert said(result, "2 projected loans, which owe 130,000, are late")
    assert items(result)["In default and unresolved"] == (1, 8e4)
    assert items(result)["Owed"] == pytest.approx((4, 26e4))
    # A tape that keeps each loan's last balance, and one of a later date than the projection's.
    assert items(project(FLAT, tape.assign(**{column: 5e4})))["Owed"] == pytest.approx((3, 15e4))
    assert not said(project(FLAT, tape, censor_at="1999Q4"), "projected loans")
    assert not said(project(FLAT, book(3, balance=0.995 * OWED)), "scheduled")


@pytest.mark.parametrize(
    ("weight", "live", "prepaid", "defaulted", "warned"),
    [
        (1, 870, 110, 20, []),
        (0.01, 800, 110, 90, ["default"]),
        (1, 970, 15, 15, ["prepay"]),
        (1000, 28, 1, 1, []),
    ],
)
def test_the_first_year_against_the_last(weight, live, prepaid, defaulted, warned):
    result = project(FLAT, book(live, prepaid, defaulted, w=weight), weights="w")
    at_risk = 4 * live + 2 * (prepaid + defaulted)
    found, hazards_ = result.experience, np.array([0.03, 0.004])
    assert list(found["observed"]) == pytest.approx(
        1 - (1 - np.array([prepaid, defaulted]) / at_risk) ** 4
    )
    quarterly = hazards_ / 0.034 * -np.expm1(-0.034)
    assert list(found["projected"]) == pytest.approx(1 - (1 - quarterly) ** 4)
    assert [exit for exit in found["exit"] if said(result, f"first year's {exit}")] == warned
    assert ("back-test" in result.tables()["experience"].to_text()) == bool(warned)


def test_a_tape_of_live_loans_has_no_experience_to_miss():
    result = project(FLAT, book(2000))
    assert result.experience["observed"].isna().all() and not result.warnings


@pytest.mark.parametrize("kind", ["active", "new"])
@pytest.mark.parametrize("slope", [0.5, -0.5])
def test_a_stress_that_lowers_defaults(kind, slope):
    fit = model("poption + cltv + I(unemploy / 10)", PANEL, slope=slope, levels=(0.001, 0.004))
    severe = {"unemploy": 10.0, "house_price_growth": -0.1, "market_rate": 0.065}
    result = project(fit, book(5), book=kind, scenarios=paths(calm={"unemploy": 6.0}, bad=severe))
    signs = ["Higher unemploy reduces", "Lower house prices reduce", "bad has higher unemployment"]
    assert [bool(said(result, words)) for words in signs] == [slope < 0] * 3
    assert len(result.warnings) == 3 * (slope < 0)
    assert all(warning in result.tables()["summary"].notes for warning in result.warnings)


def test_a_path_that_moves_nothing():
    both = paths(calm={"unemploy": 11.0}, bad={"unemploy": 14.0, "house_price_growth": -0.1})
    result = project(model("clip(unemploy, 3, 9)", PANEL, slope=0.1), book(5), scenarios=both)
    assert len(said(result, "changes nothing")) == 3 and said(result, "differ in unemploy")
    follows = {"intercept": 0.1, "cltv": 0.3}
    result = project(model("poption", PANEL), book(5), severity=follows)
    assert not result.warnings


@pytest.mark.parametrize("name", ["incentive", "unemploy_lag4"])
def test_a_column_that_shadows_a_moving_covariate(name):
    loans = book(5, **{name: 0.01})
    assert said(project(model(name, loans), loans), f"{name} is your own")
    assert not project(FLAT, loans).warnings


def test_levels_with_a_zero_hazard_are_named():
    loans = book(60, 30, 10, zone=["a", "b", "c"] * 30 + ["a", "b"] * 5)
    fit = hazards.fit_mle(hazards.build_panel(loans, **MARKET), prepay="zone", default="zone")
    (warning,) = said(project(fit, loans), "zero hazard")
    assert f"20 loans, which owe {20 * OWED:,.0f} or 33.3%" in warning and "zone = c" in warning
    assert said(project(fit, loans, book="new", cases={"zone": ["a", "c"]}), "1 of 2 cases")
    assert not said(project(fit, loans, book="new", cases={"zone": "a"}), "zero hazard")
    assert not said(project(fit, loans), "In some quarters")
    groups = {"jobs": {"of": "unemploy", "breaks": [5.1]}}
    ends = np.resize(["1999-05-15", "1998-05-15", "2000-05-15"], 100)
    loans["end_date"] = loans["end_date"].where(loans["status"] == "censored", ends)
    loans.loc[loans["status"] == "defaulted", "end_date"] = "2000-05-15"
    panel = hazards.build_panel(loans, **MARKET, groups=groups)
    fit = hazards.fit_mle(panel, prepay="unemploy", default="jobs", baseline="age")
    assert said(project(fit, loans, groups=groups), "In some quarters, loans may get a zero")


@pytest.mark.parametrize("severity", ["regression", {"breaks": [0.8]}])
def test_an_estimated_severity_in_other_units(severity):
    loans = book(10, 0, 40, ltv=[0.7, 0.9] * 25, balance_at_default=np.linspace(8e4, 9e4, 50))
    for loss in (-3e4, 3e7):
        with pytest.raises(hazards.InputError, match="a severity lies between 0 and 2"):
            project(FLAT, loans.assign(loss=loss), severity=severity)
    assert said(project(FLAT, loans.assign(loss=0.3), severity=severity), "next to nothing")
    assert not said(project(FLAT, loans.assign(loss=3e4), severity=severity), "estimated severity")
    some = loans.assign(loss=[3e4] * 40 + [np.nan] * 10)
    assert said(project(FLAT, some, severity=severity), "10 have no figure")


def supervisory():
    dates = [str(DATES[-1] + k) for k in range(-7, 13)]
    table = {"Date": dates, "Mortgage rate": np.linspace(7, 3, 20) ** 1.1, "Unemployment rate": 6}
    table = pd.DataFrame(table | {"House Price Index": 100 - np.arange(20) ** 2 / 10})
    return hazards.FedScenarios(table[8:], history=table[:8])


def test_a_fallback_and_a_short_rate_follow_their_own_lags():
    """Each loan has the result that it would have if its own series were the main ones."""
    loans = book(2, term_months=[360, 180], area=["x", "y"])
    fit = model(
        "poption + cltv + price_growth + new_low + market_rate_lag1",
        PANEL.assign(market_rate_lag1=0.1),
        slope=1,
    )

    def losses(rate, prices):
        keys = {"scenarios": supervisory(), "by_loan": True, "rate": rate, "house_prices": prices}
        return list(project(fit, loans, **keys).loans["expected_loss"])

    late_rate, late_prices = (hazards.MarketSeries(one, lag=2) for one in (RATE, PRICES))
    early = losses(hazards.MarketSeries(RATE, lags=[1]), PRICES)
    late = losses(replace(late_rate, lags=[1]), late_prices)
    mixed = losses(
        hazards.MarketSeries(RATE, lags=[1], fifteen_year=late_rate),
        hazards.MarketSeries(PRICES.assign(area="x"), fallback=late_prices),
    )
    assert mixed == pytest.approx([early[0], late[1]]) and early[1] != pytest.approx(late[1])


@pytest.mark.parametrize("stated", [{}, {"note_rate": 0.09}])
def test_a_new_short_loan_is_like_an_active_one_of_age_0(stated):
    short = RATE.assign(value=0.9 * RATE["value"])
    keys = {"rate": hazards.MarketSeries(RATE, fifteen_year=short)}
    keys["scenarios"] = paths(fall={"market_rate": 0.05})
    fit = model("poption + incentive + new_low + sato + market_rate", PANEL, slope=3)
    new = project(fit, book(3), book="new", cases={"term_months": [180, 360], **stated}, **keys)
    terms = {
        "term_months": [180, 360],
        "note_rate": [short["value"].iat[-1], RATE["value"].iat[-1]],
    }
    loans = book(2, origination_date="2000-11-15", **terms | stated)
    active = project(fit, loans, by_loan=True, **keys).loans
    assert list(new.cases["prepay_probability"]) == pytest.approx(
        list(active["prepay_probability"]), rel=1e-3
    )


@pytest.mark.parametrize("term", ["ltv:age", "I(ltv * age * cltv**0)"])
def test_age_stops_at_the_oldest_fitted(term):
    fit = model(term, PANEL, slope=0.02)
    fit = replace(fit, ages={cause: {1: at[1], 10: at[1]} for cause, at in fit.ages.items()})
    prepay, default = 0.03 * np.exp(0.02 * 9), 0.004 * np.exp(0.01 * 9)
    expected = default / (prepay + default) * -np.expm1(-12 * (prepay + default))
    assert project(fit, book(2)).cases["default_probability"][0] == pytest.approx(expected)


def test_a_monthly_fit_is_refused():
    with pytest.raises(hazards.InputError, match="panel of months"):
        project(replace(FLAT, period="month"), book(2))


def test_a_tape_in_other_units_or_codes():
    loans = book(90, 30, 20, dti=np.resize([0.2, 0.3, 0.4], 140), use=["own", "let"] * 70)
    formula = "clip(fill(dti), 0.1, 0.6) + equals(use, 'let')"
    fit = hazards.fit_mle(hazards.build_panel(loans, **MARKET), prepay=formula, default=formula)
    tape = loans[:90]
    same = project(fit, tape)
    assert not said(same, "the fit") and (same.stability["psi"] < 0.01).all()
    in_percent = project(fit, tape.assign(dti=100 * tape["dti"]))
    assert in_percent.stability.set_index("input").loc["dti", "mean"] == pytest.approx(30)
    assert "dti seems to be in other units" in " ".join(in_percent.tables()["stability"].notes)
    assert said(project(fit, tape.assign(dti=np.nan)), "dti is missing for 100%")
    assert said(project(fit, tape.assign(use="L")), "use may be in other codes")
    new = project(fit, loans, book="new", cases={"dti": 30.0, "use": "L"})
    assert len(said(new, "dti ")) == len(said(new, "use may be in other codes")) == 1


def test_holes_in_the_market_with_borrower_types():
    """A hole in a loan's past costs it nothing. One in the last quarter leaves it out."""
    loans = book(3, area=["whole", "hole", "short"])
    areas = {"whole": PRICES, "hole": PRICES.drop(range(28, 36)), "short": PRICES[:-2]}
    prices = pd.concat(own.assign(area=area) for area, own in areas.items())
    result = project(model("cltv", PANEL, slope=0.5, types=True), loans, house_prices=prices)
    assert result.left_out == {"lacks a house price index": 1}
    assert items(result)["Owed"] == pytest.approx((3, 3 * OWED)) and not said(result, "reconcile")
