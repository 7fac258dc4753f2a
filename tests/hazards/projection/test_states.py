"""A fitted multistate model's projection, against histories that are simulated one by one."""

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook

import hazards

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

END, AHEAD, LIVES = pd.Period("2000Q4"), 12, 20_000
DATES = pd.period_range("1995Q1", END + AHEAD, freq="Q")
GROWTH = np.where(DATES > END, -0.03, 0.005)
MARKET = {
    "rate": pd.DataFrame({"date": DATES.start_time, "value": 0.07}),
    "house_prices": pd.DataFrame({"date": DATES.start_time, "value": np.exp(GROWTH.cumsum())}),
    "variance": (0, 0.002, 0),
}
PATH = pd.DataFrame(
    {"quarter": range(1, AHEAD + 1), "market_rate": 0.07, "house_price_growth": np.expm1(-0.12)}
)
USUAL = {"book": "active", "by_loan": True, "draws": 0, "severity": 0.4, "discount_rate": 0.08}
STATES = ["current", "reperforming", "late_30", "late_90", "prepay", "default"]
# By state, the odds of each end at a CLTV of 0.8. No loan stays late_30.
ODDS = [[20, 0, 2, 1, 2, 0], [0, 8, 2, 0, 1, 0], [3, 0, 0, 3, 1, 0], [0, 2, 0, 3, 0, 3]]
MISSED = {"current": [0, 0], "reperforming": [3, 0], "late_30": [0, 2], "late_90": [1, 4]}


@pytest.fixture(scope="module")
def fit():
    rng, count = np.random.default_rng(0), 6000
    state, cltv = rng.integers(0, 4, count), rng.uniform(0.4, 1.3, count)
    paused = (state == 3) & (rng.random(count) < 0.3)
    odds = np.array(ODDS)[state] * np.exp(np.outer(cltv - 0.8, [0, 0, 1, 1, -1, 2]))
    odds[paused, 5] = 0
    end = (rng.random((count, 1)) * odds.sum(axis=1, keepdims=True) > odds.cumsum(axis=1)).sum(1)
    rows = pd.DataFrame({"loan_id": range(count), "age": 1, "cltv": cltv, "forbearance": paused})
    rows["payment_state"], rows["next_payment_state"] = np.array(STATES)[[state, end]]
    return hazards.fit_multistate(rows.assign(event=np.maximum(end - 3, 0)), formula="cltv")


@pytest.fixture(scope="module")
def book():
    """A loan in each state, one that is 180 days late, and one that defaulted and still owes."""
    missed = MISSED | {"late_180": [4, 7], "defaulted": [6, 9]}
    loans = pd.DataFrame(
        {"loan_id": [*missed], "origination_date": "1998-01-15", "end_date": "2000-12-31"}
    )
    loans = loans.assign(status="censored", term_months=120, note_rate=0.08, ltv=0.9, amount=1e5)
    loans.loc[5, ["status", "end_date"]] = ["defaulted", "2000-09-30"]
    history = pd.DataFrame(
        [
            (name, month, late, name == "late_90", 90_000 if own[1] >= 4 else np.nan)
            for name, own in missed.items()
            for month, late in zip(("2000-09", "2000-12"), own, strict=True)
        ],
        columns=["loan_id", "month", "delinquency", "forbearance", "balance"],
    )
    return loans, history


def projected(fit, book, /, **options):
    loans, history = book
    return hazards.project(
        fit,
        loans,
        history=history,
        **MARKET,
        scenarios=PATH,
        **USUAL | options,
        quarters=AHEAD,
    )


def simulated(fit, rows, start, balance, paused_for):
    """Each life's default, loss and final state."""
    rng, state = np.random.default_rng(start), np.full(LIVES, start)
    owed, loss = np.full(LIVES, balance), np.zeros(LIVES)
    for q in range(AHEAD):
        row = rows.iloc[[q] * 4].assign(payment_state=STATES[:4], forbearance=q < paused_for)
        matrix = np.vstack([fit.predict(row)[STATES], np.eye(6)[4:]])
        after = (rng.random((LIVES, 1)) > matrix.cumsum(axis=1)[state, :-1]).sum(axis=1)
        loss += 0.4 * owed * ((after == 5) & (state != 5)) / 1.02 ** (q + 1)
        scheduled = 1e5 * (1 - 1.02 ** (rows["age"].iloc[q] - 40)) / (1 - 1.02**-40)
        state, owed = after, np.where(after < 2, scheduled, owed)
    return state, loss


@pytest.mark.parametrize("paused_for", [0, 2])
def test_each_loan_starts_in_its_own_state(fit, book, paused_for):
    result = projected(fit, book, forbearance_quarters=paused_for)
    whole = book[0][:1].assign(end_date=DATES[-1].start_time)
    rows = hazards.build_panel(whole, **MARKET).tail(AHEAD)
    by_loan, shares = result.loans.set_index("loan_id"), np.zeros(6)
    assert by_loan["payment_state"].tolist() == [*MISSED, "late_180"]
    assert by_loan["balance"]["late_90"] == 90_000 > by_loan["balance"]["current"]
    for start, (name, found) in enumerate(by_loan.iterrows()):
        own = min(start, 3), found["balance"], paused_for * (name == "late_90")
        state, loss = simulated(fit, rows, *own)
        shares += np.bincount(state, minlength=6) / LIVES / len(by_loan)
        assert found["default_probability"] == pytest.approx(np.mean(state == 5), abs=0.014)
        assert found["expected_loss"] == pytest.approx(loss.mean(), abs=4 * loss.std() / LIVES**0.5)
    last = result.quarters[[f"share_{state}" for state in STATES[:4]]].iloc[-1]
    np.testing.assert_allclose(last, shares[:4], atol=0.005)
    assert any(
        "late_180, so loans in it take the equations of late_90" in w for w in result.warnings
    )


def test_an_unresolved_default_has_its_own_line_and_the_book_reconciles(fit, book):
    result = projected(fit, book, by="payment_state", draws=40)
    losses = result.losses.set_index("group")
    assert losses["expected_loss"]["In default and unresolved"] == pytest.approx(0.4 * 90_000)
    assert losses["expected_loss"]["All"] == pytest.approx(result.loans["expected_loss"].sum())
    assert losses["default_probability"]["late_90"] > losses["default_probability"]["current"]
    assert "Unexplained" not in result.reconciliation["item"].tolist()
    table = result.tables()["scenarios"]
    (live,), (unresolved, in_all) = table.body, table.footer
    assert unresolved[0] == "In default and unresolved"
    assert in_all[-2].value == pytest.approx(live[-2].value + 0.4 * 90_000)
    case = result.cases.iloc[0]
    assert (
        case["loss_per_million_lower"] < case["loss_per_million"] < case["loss_per_million_upper"]
    )


def test_a_new_loan_starts_current_and_a_book_without_states_is_refused(fit, book):
    new = projected(fit, book, book="new", by_loan=False)
    assert new.quarters["share_reperforming"].iloc[0] == 0
    assert new.quarters["default_hazard"].iloc[0] == 0 < new.quarters["default_hazard"].iloc[1]
    with pytest.raises(hazards.InputError, match="these loans show none"):
        projected(fit, (book[0], None))


def test_each_loan_has_its_own_severity_discount_pd_lgd_and_ead(fit, book):
    loans = book[0].assign(note_rate=np.linspace(0.04, 0.09, 6), own=np.linspace(0.1, 0.6, 6))
    own = {"severity": {"column": "own"}, "discount_rate": "note_rate"}
    found = projected(fit, (loans, book[1]), **own).loans
    alike = projected(fit, (loans, book[1]), severity=0.3, discount_rate=0.06).loans
    assert found["expected_loss"][2] == pytest.approx(alike["expected_loss"][2])
    np.testing.assert_allclose(found["lgd"], loans["own"][:5])
    plain = projected(fit, (loans, book[1]), **own | {"discount_rate": 0}).loans
    np.testing.assert_allclose(found[["pd", "lgd", "ead"]].prod(axis=1), plain["expected_loss"])
    with pytest.raises(hazards.InputError, match="Give a decimal from 0 to 2"):
        projected(fit, (loans.assign(own=30), book[1]), **own)


def test_a_schedule_recomputes_a_loans_loss(fit, book, tmp_path):
    loans, history = (rows.replace({"loan_id": {"late_30": "=1+1"}}) for rows in book)
    other = projected(fit, book, title="Challenger")
    result = projected(fit, (loans, history), schedules=["=1+1", "current"], compare=other)
    assert "Challenger" in result.tables()["comparison"].to_text()
    own = result.schedules[result.schedules["loan_id"] == "current"]
    rows = hazards.build_panel(loans[:1].assign(end_date=DATES[-1].start_time), **MARKET)
    np.testing.assert_allclose(own["cltv"], rows["cltv"].tail(AHEAD))
    staying = (1 - own["prepay_hazard"] - own["default_hazard"]).cumprod().shift(fill_value=1)
    by_hand = staying * own["default_hazard"] * own["ead"] * 0.4 / 1.02 ** own["quarter"]
    assert by_hand.sum() == pytest.approx(result.loans["expected_loss"][0])

    result.write_schedules(tmp_path / "loans.xlsx")
    sheets = load_workbook(tmp_path / "loans.xlsx")
    header, *lines = sheets["Schedule"].values
    assert (sheets["Schedule"]["A2"].value, sheets["Schedule"]["A2"].data_type) == ("=1+1", "s")
    last = dict(zip(header, lines[-1], strict=True))
    cells = [sheets["Schedule"][cell].value for cell in last["recomputed"][1:].split("*")]
    assert np.prod(cells) == pytest.approx(last["expected_loss"])
    with pytest.raises(hazards.InputError, match="schedules names defaulted"):
        projected(fit, book, schedules="defaulted")
