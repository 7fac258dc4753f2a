"""The change since a previous run: each cause alone, all together, and what is refused."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hazards
from tests.hazards.projection.test_states import fit as fit

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

THEN, NOW = pd.Period("2000Q3"), pd.Period("2000Q4")
DATES = pd.period_range("1995Q1", NOW, freq="Q").start_time
MARKET = {
    "rate": pd.DataFrame({"date": DATES, "value": 0.07}),
    "house_prices": pd.DataFrame({"date": DATES, "value": 1.01 ** np.arange(len(DATES))}),
    "variance": (0, 0.002, 0),
}
CAUSES = [
    "loans_that_left",
    "new_loans",
    "ageing_and_balances",
    "changes_of_state",
    "change_of_forecast",
    "change_of_model",
    "projected_in_one_run",
]
LOANS = pd.DataFrame(
    {
        "loan_id": range(6),
        "origination_date": "1998-01-15",
        "status": "censored",
        "term_months": 72,
        "note_rate": 0.08,
        "ltv": np.linspace(0.7, 0.95, 6),
        "amount": 1e5,
        "payment_state": ["current"] * 4 + ["late_30", "late_90"],
        "w": [1.0, 2, 3, 1, 2, 3],
        "lgd": 0.3,
    }
)
WORSE = LOANS.assign(payment_state=["late_90", "current", "late_30"] * 2)


def forecast(end, fall=-0.2, names=("calm", "bust")):
    """Prices fall in 2001, whichever quarter the forecast starts after."""
    ahead = np.arange(1, 21)
    bust = np.where([(end + int(k)).year == 2001 for k in ahead], fall, 0.02)
    return pd.concat(
        pd.DataFrame({"scenario": name, "quarter": ahead, "house_price_growth": growth})
        for name, growth in zip(names, (0.03, bust), strict=True)
    ).assign(market_rate=0.07)


def run(fit, loans=LOANS, end=THEN, **options):
    usual = {"severity": 0.4, "discount_rate": 0.08, "quarters": "lifetime", "weights": "w"}
    usual |= {"scenarios": forecast(end), "book": "active", "by_loan": True, "draws": 0}
    loans = loans.assign(end_date=end.end_time.normalize())
    return hazards.project(fit, loans, **MARKET, **usual | options)


def loss(result, ids=None):
    rows = result.loans if ids is None else result.loans[result.loans["loan_id"].isin(ids)]
    return (rows["expected_loss"] * rows["weight"]).groupby(rows["scenario"], sort=False).sum()


def steeper(fit):
    estimates = fit.parameters["estimate"]
    return replace(fit, parameters=fit.parameters.assign(estimate=1.1 * estimates))


@pytest.fixture(scope="module")
def before(fit):
    return run(fit, scenario_weights={"calm": 0.8, "bust": 0.2})


ALONE = [
    ("loans_that_left", {"loans": LOANS[1:]}),
    ("new_loans", {"loans": pd.concat([LOANS, LOANS[:1].assign(loan_id=9)], ignore_index=True)}),
    ("ageing_and_balances", {"end": NOW}),
    ("ageing_and_balances", {"loans": LOANS.assign(amount=9e4)}),
    ("changes_of_state", {"loans": WORSE}),
    ("change_of_forecast", {"scenarios": forecast(THEN, fall=-0.3)}),
    ("change_of_model", {"severity": {"column": "lgd"}, "discount_rate": 0.02}),
    ("change_of_model", {"quarters": 4}),
    (
        "projected_in_one_run",
        {"loans": LOANS.assign(payment_state=[None, *LOANS.payment_state[1:]])},
    ),
    ("projected_in_one_run", {"loans": LOANS.assign(ltv=[np.nan, *LOANS.ltv[1:]])}),
]


@pytest.mark.parametrize(("cause", "changed"), ALONE)
def test_one_cause_alone_leaves_the_other_lines_at_zero(fit, before, cause, changed):
    after = run(fit, previous=before, **changed)
    change = after.change.set_index("scenario")
    np.testing.assert_allclose(change[cause], loss(after) - loss(before), atol=1e-7)
    assert abs(change[cause]["bust"]) > 100
    np.testing.assert_allclose(change[CAUSES].drop(columns=cause), 0, atol=1e-7)


def test_each_line_is_the_difference_of_two_plain_projections(fit, before, tmp_path):
    loans = pd.concat([WORSE[1:], LOANS[:1].assign(loan_id=9)], ignore_index=True)
    worse, both = forecast(NOW, -0.3, ("calm", "<crash>")), range(1, 6)
    before.save(tmp_path)
    after = run(
        steeper(fit),
        loans.assign(loan_id=loans["loan_id"].astype(str)),
        NOW,
        scenarios=worse,
        scenario_weights={"calm": 0.5, "<crash>": 0.5},
        previous=tmp_path,
        previous_scenarios={"<crash>": "bust"},
    )
    levels = [
        loss(before, both),
        loss(run(fit, LOANS, NOW), both),
        loss(run(fit, WORSE, NOW), both),
        loss(run(fit, WORSE, NOW, scenarios=worse), both),
        loss(after, [*map(str, both)]),
    ]
    lines = [-loss(before, [0]), loss(after, ["9"]), *np.diff(levels, axis=0), [0, 0]]
    change = after.change.set_index("scenario")
    np.testing.assert_allclose(change[CAUSES][:2].T, np.array(lines), atol=1e-7)
    total = change["previous_loss"] + change[CAUSES].sum(axis=1)
    np.testing.assert_allclose(total, after.losses.query("by == ''")["expected_loss"])
    mean = change.loc["Weighted mean"]
    assert mean["previous_loss"] == pytest.approx(loss(before) @ [0.8, 0.2])
    assert mean["change_of_forecast"] == pytest.approx(levels[3].mean() - levels[2] @ [0.8, 0.2])
    assert "<crash> is compared with bust." in after.tables()["change"].notes


@pytest.mark.parametrize("end", [NOW - 1, NOW - 4])
def test_a_fixed_horizon_that_moves_on_is_no_change_of_forecast(fit, end):
    after = run(fit, end=NOW, quarters=4, previous=run(fit, end=end, quarters=4))
    assert after.change["change_of_forecast"].tolist() == [0, 0]


def test_a_new_severity_in_a_loans_own_column_is_the_models(fit):
    own = {"severity": {"column": "lgd"}}
    change = run(fit, LOANS.assign(lgd=0.6), previous=run(fit, **own), **own).change
    np.testing.assert_allclose(change["change_of_model"], change["previous_loss"])
    np.testing.assert_allclose(change["ageing_and_balances"], 0, atol=1e-7)


def test_loans_that_the_previous_model_cannot_project_now_change_with_the_model(fit):
    narrow = run(replace(fit, options={**fit.options, "where": "amount > 50000"}))
    after = run(fit, LOANS.assign(amount=[4e4, *LOANS.amount[1:]]), previous=narrow)
    np.testing.assert_allclose(after.change["change_of_model"], -0.6 * loss(narrow, [0]))
    assert any("cannot project 1 of the loans" in warning for warning in after.warnings)


def test_a_default_has_left_and_its_loss_stands_apart(fit, before):
    loans = LOANS.assign(status=["censored"] * 5 + ["defaulted"], balance=[np.nan] * 5 + [6e4])
    change = run(fit, loans, previous=before).change
    np.testing.assert_allclose(change["loans_that_left"], -loss(before, [5]))
    assert change["unresolved_loss"].tolist() == pytest.approx([3 * 0.4 * 6e4] * 2)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"end": THEN - 1}, "2000Q3, which is later than these loans' 2000Q2"),
        ({"by_loan": False}, "previous needs by_loan"),
        ({"scenarios": forecast(THEN, names="ab")}, "Pair them"),
        ({"previous_scenarios": {"bust": "burst"}}, "no scenario of the previous run"),
        ({"previous": "nowhere"}, "nowhere does not exist"),
    ],
)
def test_runs_that_cannot_be_compared_are_refused(fit, before, changed, message):
    with pytest.raises(hazards.InputError, match=message):
        run(fit, **{"previous": before} | changed)


def test_a_saved_run_that_was_edited_or_cut_short_is_refused(fit, before, tmp_path):
    before.save(tmp_path)
    before.loans[2:].to_parquet(tmp_path / "projection_loans_book.parquet")
    with pytest.raises(hazards.InputError, match="do not match"):
        run(fit, previous=tmp_path)
    (tmp_path / "projection_basis_book.json").write_text("{")
    with pytest.raises(hazards.InputError, match=r"basis_book\.json is missing, damaged"):
        run(fit, previous=tmp_path)
