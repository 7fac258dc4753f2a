"""Our reading of the Federal Reserve's first-lien model, against its tables worked by hand."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.errors import DataWarning
from hazards.projection import book as book_module
from hazards.published import federal_reserve_2025 as model

HEADINGS = (
    "Unemployment rate",
    "3-month Treasury rate",
    "10-year Treasury yield",
    "Mortgage rate",
    "House Price Index (Level)",
)


def table(first, *columns):
    """From the Federal Reserve's scenarios of 2024."""
    rows = pd.DataFrame(dict(zip(HEADINGS, map(str.split, columns), strict=True))).astype(float)
    return rows.assign(Date=pd.period_range(first, periods=len(rows), freq="Q").astype(str))


HISTORY = table(
    "2021Q4",
    "4.2 3.8 3.6 3.5 3.6 3.5 3.6 3.7 3.7",
    "0.1 0.3 1.1 2.7 4 4.6 5.1 5.3 5.3",
    "1.6 2 3 3.2 3.9 3.7 3.7 4.2 4.5",
    "3.1 3.8 5.3 5.6 6.7 6.4 6.5 7 7.3",
    "276.4 289.5 298.2 295.8 295.9 299.4 303 309.3 310.5",
)
BASELINE = table(
    "2024Q1",
    "3.9 4.1 4.2 4.3 4.3 4.2 4.2 4.1 4.1 4.1 4.1 4.1 4.1",
    "5.3 5.0 4.6 4.2 3.9 3.6 3.4 3.2 3.2 3.2 3.2 3.2 3.1",
    "4.1 4.0 3.9 3.8 3.7 3.7 3.6 3.6 3.6 3.6 3.6 3.6 3.6",
    "6.5 6.1 5.8 5.6 5.4 5.3 5.3 5.2 5.2 5.2 5.2 5.1 5.1",
    "311.6 312.8 313.9 315.1 316.3 317.5 318.6 319.8 321.0 322.2 323.4 324.6 325.8",
)
SEVERE = table(
    "2024Q1",
    "5.6 6.8 8.1 9.2 9.7 9.9 10.0 9.5 9.0 8.5 8.1 7.8 7.4",
    "2.1 0.2 0.1 0.1 0.1 0.1 0.1 0.1 0.1 0.1 0.1 0.1 0.1",
    "1.1 0.8 0.8 0.8 0.9 1.0 1.1 1.2 1.3 1.3 1.4 1.5 1.5",
    "4.0 3.7 3.8 3.8 3.8 3.7 3.5 3.4 3.3 3.2 3.1 3.1 3.1",
    "261.4 241.1 225.4 214.0 206.8 202.0 198.8 204.3 210.0 215.7 221.3 226.9 232.3",
)
SCENARIOS = pd.concat([BASELINE.assign(Scenario="base"), SEVERE.assign(Scenario="severe")])
DATES = pd.PeriodIndex(HISTORY["Date"], freq="Q").to_timestamp()
RATE = pd.DataFrame({"date": DATES, "value": HISTORY["Mortgage rate"] / 100})
PRICES = pd.DataFrame({"date": DATES, "value": HISTORY[HEADINGS[-1]]})
LOANS = pd.DataFrame(
    {
        "loan_id": list("abcd"),
        "origination_date": "2021-11",
        "end_date": "2023-12",
        "status": "censored",
        "note_rate": 0.031,
        "term_months": 360,
        "amount": 300_000.0,
        "ltv": [0.75, 0.75, 0.75, 0.9],
        "fico": [770, 710, 710, 650],
        "delinquency": [0, 0, 3, 0],
        "channel": "R",
        "purpose": "purchase",
    }
)
BALANCE = 300_000 * (1 - 1.00775**-112) / (1 - 1.00775**-120)
PRIME_INTERCEPT = 0.5589 + 0.45 * 0.0365 + 0.0421 - 0.614 - 0.155 - 0.031 + 24 * 0.0062 + 0.0029


def project(loans=LOANS, **changes):
    arguments = {
        "rate": RATE,
        "house_prices": PRICES,
        "variance": (0, 0.0025, 0),
        "scenarios": hazards.FedScenarios(SCENARIOS, history=HISTORY),
        "book": "active",
        "quarters": 9,
        "by_loan": True,
        "discount_rate": 0.0,
    }
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        return hazards.project("federal_reserve_2025", loans, **arguments | changes)


@pytest.fixture(scope="module")
def result():
    return project(schedules=["c"], baseline="base", by="payment_state")


def severe(result, column="expected_loss"):
    return result.loans.query("scenario == 'severe'").set_index("loan_id")[column]


def test_nine_quarter_defaults_are_those_of_an_independent_reading(result):
    expected = [1.34, 6.63, 2.80, 13.82, 63.45, 71.93, 4.80, 28.69]  # by loan, then scenario
    assert (100 * result.loans["pd"]).tolist() == pytest.approx(expected, abs=0.005)
    assert result.warnings == ()
    assert all("not a supervisory result" in " ".join(t.notes) for t in result.tables().values())


def test_a_late_loans_first_quarter_by_hand(result):
    change, ltv, size = 310.5 / 295.9 - 1, 75 * 276.4 / 310.5, math.log(300_000)
    cure = 2.6093 + 4.2465 * change - 0.0039 * 710 - 0.0075 * size - 0.104 * 1.5 - 0.006 * ltv
    stay = 4.365 - 0.0904 * 0.45 + 3.8554 * change - 0.0046 * 710 - 0.1148 * size - 0.093 * 1.5
    payoff = -1.1044 + (6.5049 - 0.8478) * change - 0.0511 * size - 0.0208 * ltv
    first = result.schedules.iloc[0]
    total = 1 + np.exp([cure, stay, payoff]).sum()
    assert first["pd"] == pytest.approx(1 / total)
    assert first["prepay_hazard"] == pytest.approx(math.exp(payoff) / total)
    assert first["share_current"] == pytest.approx(math.exp(cure) / total)


def test_losses_by_hand_at_liquidation_prices_on_a_constant_balance(result):
    index = [*SEVERE[HEADINGS[-1]], *(232.3 * 1.01 ** (np.arange(1, 4) / 4))]
    sold, year_before = np.array(index[7:16]), np.array(index[3:12])
    ltv = 75 * BALANCE / 300_000 * 276.4 / sold
    lgd = (PRIME_INTERCEPT + 0.0044 * ltv - 0.0765 * (sold / year_before - 1)) * 20 / 28
    rows = result.schedules.query("scenario == 'severe'")
    assert rows["lgd"].tolist() == pytest.approx(lgd)
    assert rows["ead"].tolist() == pytest.approx([BALANCE] * 9)
    assert severe(result)["c"] == pytest.approx(BALANCE * rows["pd"] @ lgd)


def test_the_horizon_changes_no_earlier_quarter_and_balances_later_amortise(result):
    life = project(quarters="lifetime", schedules=["a"])
    assert life.losses["expected_loss_9q"].tolist() == pytest.approx(
        result.losses.query("by == ''")["expected_loss"].tolist()
    )
    owed = 300_000 * (1 - 1.00775**-52) / (1 - 1.00775**-120)
    assert life.schedules["ead"].iloc[60] == pytest.approx(owed, rel=0.03)


def test_the_step_between_scenarios_is_split_among_four_drivers(result):
    steps = result.attribution.set_index("driver")["expected_loss"]
    base, stressed = result.losses.query("by == ''")["expected_loss"]
    assert {*steps.index} == {"house_prices", "market_rate", "unemploy", "yield_curve"}
    assert steps.sum() == pytest.approx(stressed - base)
    assert steps["house_prices"] > steps["unemploy"] > steps["yield_curve"] > 0


def test_a_stated_severity_takes_the_place_of_the_models(result):
    stated = project(severity=0.3)
    assert severe(stated).tolist() == pytest.approx(0.3 * BALANCE * severe(result, "pd"))
    sloped = project(severity={"intercept": 0.1, "cltv": 0.2}, schedules=["c"])
    cltv = 0.75 * BALANCE / 300_000 * 276.4 / 311.6
    assert sloped.schedules["lgd"].iloc[0] == pytest.approx(0.1 + 0.2 * cltv)


def test_every_balance_is_accounted_for_with_weights_and_any_partitions(result, monkeypatch):
    others = LOANS.iloc[[1] * 5].assign(
        loan_id=list("vwxyz"),
        delinquency=[7, 0, 0, None, 2],
        product=["fixed_rate", "adjustable_rate", None, None, None],
        government_insured=[0, 0, 1, 0, 0],
    )
    loans = pd.concat([LOANS, others], ignore_index=True).assign(w=2.0)
    monkeypatch.setattr(book_module, "_LOANS_PER_PARTITION", 2)
    found = project(loans, weights="w")
    items = found.reconciliation.set_index("item")["balance"] / (2 * BALANCE)
    assert items.tolist() == pytest.approx([5, 1, 1, 1, 1, 9])
    assert found.left_out_balances["has an adjustable rate"] == pytest.approx(BALANCE)
    assert severe(found)[list("abcdz")].tolist() == pytest.approx(severe(result)[list("abcdb")])
    ltv, change = 75 * BALANCE / 300_000 * 276.4 / 310.5, 310.5 / 295.9 - 1
    lgd = (PRIME_INTERCEPT + 0.0044 * ltv - 0.0765 * change) * 20 / 28
    in_default = found.losses.query("by == 'in_default'")["expected_loss"]
    assert in_default.tolist() == pytest.approx([2 * BALANCE * lgd] * 2)


def test_missing_values_take_their_rules_with_a_note():
    bare = project(LOANS.drop(columns=["fico", "delinquency"]).assign(ltv=1.3))
    filled = project(
        LOANS.assign(
            fico=model.TENTH_PERCENTILE_FICO,
            ltv=model.NINETIETH_PERCENTILE_LTV,
            delinquency=0,
            occupancy="P",
        )
    )
    assert severe(bare).tolist() == pytest.approx(severe(filled).tolist())
    assert len(bare.warnings) == 3
    assert "missing occupancy" in {*bare.assumptions["subject"]} - {*filled.assumptions["subject"]}


def test_local_prices_and_unemployment_give_each_loan_its_own_past():
    jobless = pd.DataFrame({"date": DATES, "value": 0.04 + np.arange(9) / 400, "state": "NV"})
    prices = pd.concat([PRICES.assign(state="TX"), PRICES.assign(state="NV", value=100.0)])
    loans = LOANS.assign(state=["NV", "TX", "NV", "PR"])
    found = project(loans, house_prices=prices, series={"unemploy": jobless}, schedules=["a"])
    rows = found.schedules.query("scenario == 'severe'")
    assert rows["unemployment_change"][:2].tolist() == pytest.approx([1.0, 0.75 + 1.9])
    assert rows["updated_ltv"][:2].tolist() == pytest.approx([75, 75 * 310.5 / 261.4])
    assert sum(found.left_out.values()) == 2


def test_burnout_goes_on_from_the_loans_own_past():
    falling = RATE.assign(value=[0.08, *[0.04] * 7, 0.073])
    rows = project(rate=falling, schedules=["a"]).schedules
    so_far = 3 * (7 * math.log(2) + math.log(8 / 7.3))
    assert rows["burnout"][:2].tolist() == pytest.approx([so_far, so_far + 3 * math.log(8 / 6.5)])
    assert rows["incentive"][:2].tolist() == pytest.approx([0.7, 1.5])


def test_credit_classes_and_the_terms_of_an_unusual_loan():
    scores = pd.DataFrame({"fico": [619, 620, 660, 699, 700, 760]}).merge(
        LOANS[:1].drop(columns="fico"), "cross"
    )
    scores["full_documentation"] = list("NNNYNN")
    for ltv, expected in ((0.8, [2, 1, 1, 0, 0, 0]), (0.81, [2, 2, 1, 1, 1, 0])):
        terms = model.loan_terms(scores.assign(ltv=ltv), np.full(6, 2021), np.ones(6))
        assert model.credit_classes(terms).tolist() == expected

    loan = LOANS[3:].assign(
        amount=700_000.0, units=2, occupancy="investment", purpose="C", channel="B", interest_only=1
    )
    terms = model.loan_terms(loan.assign(note_rate=0.08), np.array([2007]), np.array([4.5]))
    spread = 0.0368 * 3.5 + 0.3456 * 2.5 - 0.2351 * 0.5
    to_late = -0.0114 - 0.0062 * 650 + 0.7418 + 0.3688 + 0.2238 + spread
    assert model.loan_log_odds(terms)[0, 0] == pytest.approx(to_late)
    size = -0.58 - 0.171 - 0.078 - 0.03 + 0.003
    flags = 0.1376 + 0.45 * 0.0348 + 0.0298 + 0.1125 + 0.0664 + 0.1085 + 0.0332
    intercept = 0.4707 + flags + size + 24 * 0.0097 + 0.0047
    assert model.severity_lines(terms)[0] == pytest.approx([intercept, 0.0043, -0.4867])


NO_BILLS = hazards.FedScenarios(SCENARIOS.drop(columns=HEADINGS[1]), history=HISTORY)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"loans": LOANS.assign(occupancy="rented")}, "occupancy, and that of loan a is rented"),
        ({"loans": LOANS.assign(fico=9999)}, "from 300 to 850"),
        ({"loans": LOANS.drop(columns="amount")}, "original amount"),
        ({"loans": LOANS.assign(margin=0.02)}, "4 each has an adjustable rate"),
        ({"scenarios": None}, "needs Treasury yields"),
        ({"scenarios": NO_BILLS}, "3-month Treasury rate, and base has no"),
        ({"book": "new", "by_loan": False}, "is for the active loans"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(hazards.InputError, match=message):
        project(**changes)


STUDY = """
[loans]
path = "tape.csv"
as_of = "2023-12"

[projections.book]
model = "federal_reserve_2025"
loans = "active"
quarters = 9
by_loan = true
discount_rate = 0
scenarios = { path = "fed_scenarios.csv", history = "fed_historic.csv" }
"""


def test_a_study_needs_only_a_tape_and_the_scenarios(result, tmp_path, command):
    tape = LOANS.iloc[[0, 1, 2, 3, 0, 0]].drop(columns=["status", "end_date", "delinquency"])
    tape = tape.assign(
        loan_id=list("abcdef"),
        balance=[BALANCE, BALANCE, BALANCE, 100_000, 5_000, 7_000],
        days_past_due=[0, 45, 95, 0, 200, 0],
        product=[*["FRM"] * 5, "ARM"],
    )
    for name, frame in {"tape": tape, "fed_scenarios": SCENARIOS, "fed_historic": HISTORY}.items():
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    outcome = command("project", tmp_path / "study.toml", "--out", tmp_path)
    assert outcome.status == 0, outcome.err

    reports = tmp_path / "reports" / "study"
    loans = pd.read_parquet(reports / "projection_loans_book.parquet")
    assert loans["pd"].tolist() == pytest.approx(result.loans["pd"].tolist())
    assert loans["expected_loss"][:6].tolist() == pytest.approx(
        result.loans["expected_loss"][:6].tolist()
    )
    assert loans["ead"].iloc[-1] == pytest.approx(100_000)
    assert loans["lgd"].iloc[-1] < result.loans["lgd"].iloc[-1] - 0.2  # for its lower balance
    balances = pd.read_csv(reports / "projection_reconciliation.csv")["balance"]
    assert balances.tolist()[1:] == pytest.approx([5_000, 7_000, tape["balance"].sum()])
