"""The forecast preset on simulated books, large and small."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data import partitions
from hazards.estimators.preset import choosing
from hazards.estimators.preset.terms import AGE, COLUMNS, DEFAULT, PREPAY
from hazards.formulas.design import formula_columns

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")


def with_borrowers(panel, seed=0):
    """Agency columns that have no true effect, with gaps and a rare flag."""
    loan, ids = pd.factorize(panel["loan_id"])
    random, count = np.random.default_rng(seed), len(ids)

    def gappy(values):
        return pd.Series(values).mask(random.random(count) < 0.1).to_numpy()[loan]

    return panel.assign(
        fico=gappy(random.normal(730, 50, count)),
        dti=gappy(random.uniform(0.1, 0.55, count)),
        borrowers=gappy(random.integers(1, 3, count)),
        purpose=gappy(random.choice(["purchase", "cash_out"], count)),
        occupancy=gappy(random.choice(["primary", "investment"], count, p=[0.97, 0.03])),
        relief_refinance=0.0,
    )


def some_loans(panel, count, skip=0):
    return panel[panel["loan_id"].isin(panel["loan_id"].unique()[skip : skip + count])]


@pytest.fixture(scope="module")
def book(panel):
    return with_borrowers(some_loans(panel, 2500))


@pytest.fixture(scope="module")
def small(book):
    return some_loans(book, 400)


@pytest.fixture(scope="module")
def fit(book):
    return hazards.fit_mle(book, preset="forecast")


def test_the_listed_columns_are_those_that_the_terms_read():
    read = formula_columns(*(term.formula for term in (*AGE, *PREPAY, *DEFAULT)))
    assert sorted(read) == sorted(COLUMNS)


def test_missing_scores_drop_no_loan_and_the_true_signs_come_out(fit):
    assert fit.statistics["loans"] == 2500
    assert not fit.left_out
    assert "missing(fico)" in fit.designs["prepay"].formula
    assert "relief_refinance" not in fit.designs["prepay"].formula
    assert "relief refinance" in " ".join(fit.notes)
    ratios = fit.tidy().set_index(["equation", "term"])["t_ratio"]
    # In the simulation the option raises prepayment, and negative equity raises default.
    incentive = ratios["prepay"].filter(like="ls(incentive,")
    assert incentive.max() > 4
    assert incentive.min() > -2
    assert ratios["default"].filter(like="ls(cltv").max() > 2


def test_the_printed_keys_give_the_same_fit(small):
    keys = tomllib.loads(repr(hazards.forecast_preset(small)))
    assert (keys["half_life"], keys["half_life_for"]) == (16, "prepay")
    copied, preset = hazards.fit_mle(small, **keys), hazards.fit_mle(small, preset="forecast")
    pd.testing.assert_frame_equal(copied.tidy(), preset.tidy())


def test_a_half_life_for_one_equation_leaves_the_other_as_without_it(small):
    model = {"prepay": "poption", "default": "pneq", "covariance": "clustered", "absorb": "region"}
    fit = hazards.fit_mle(small, **model, half_life=8, half_life_for="prepay")
    for cause, half_life in (("prepay", 8), ("default", None)):
        alone = hazards.fit_mle(small, **model, half_life=half_life)
        for ours, theirs in (
            (fit.tidy(), alone.tidy()),
            (fit.baselines, alone.baselines),
            (fit.details["absorbed_effects"], alone.details["absorbed_effects"]),
        ):
            own = f"equation == '{cause}'"
            pd.testing.assert_frame_equal(ours.query(own), theirs.query(own), atol=1e-5)
    with pytest.raises(hazards.InputError, match="needs a half_life"):
        hazards.fit_mle(small, **model, half_life_for="prepay")


@pytest.mark.parametrize("skip", [0, 500, 1000, 1500])
def test_a_small_books_defaults_never_fall_in_a_worse_market(book, skip):
    rows = some_loans(book, 500, skip)
    fit = hazards.fit_mle(rows, preset="forecast")
    assert not {"incentive", "incentive_burnout", "new_low"} & set(fit.designs["default"].columns)
    design, slopes = fit.designs["default"], fit.params["default"]
    worse = {"cltv": 0.1, "unemploy": 1, "price_growth": -0.02, "fico": -20, "dti": 0.05}
    for name, step in worse.items():
        change = design.matrix(rows.assign(**{name: rows[name] + step})) - design.matrix(rows)
        assert (change @ slopes[list(design.terms)]).min() >= 0, name


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dti": lambda rows: 100 * rows["dti"]}, "dti seems to be in other units"),
        ({"unemploy": lambda rows: rows["unemploy"] / 100}, "unemploy seems to be in other units"),
        ({"amount": lambda rows: rows["amount"] / 1000}, "amount seems to be in other units"),
        ({"purpose": lambda rows: rows["purpose"].str[0]}, "purpose seems to be in other codes"),
        ({"incentive": lambda rows: rows["note_rate"] - 0.1}, "do not follow interest rates"),
    ],
)
def test_it_names_a_column_that_it_cannot_use_as_meant(small, change, message):
    assert not hazards.forecast_preset(small).warnings
    (warning,) = hazards.forecast_preset(small.assign(**change)).warnings
    assert message in warning


def test_a_table_names_the_chosen_baseline(fit):
    assert fit.smooth_baseline.startswith("I(1 / maximum(age, 1))")
    assert "Age effects" not in hazards.table(fit).to_text()
    assert "Baseline" in hazards.table(fit).to_text()


@pytest.mark.parametrize(("count", "skip"), [(40, 0), (150, 100), (300, 300), (600, 700)])
def test_a_small_book_gets_few_terms_and_finite_forecasts(book, count, skip):
    rows = some_loans(book, count, skip)
    fit = hazards.fit_mle(rows, preset="forecast")
    assert fit.statistics["loans"] == count
    for code, cause in enumerate(fit.designs, start=1):
        assert len(fit.designs[cause].terms) <= (rows["event"] == code).sum() / 10
    assert np.isfinite(fit.predict(small_rows := some_loans(book, 50, 2000)).iloc[:, -2:]).all(None)
    assert small_rows["fico"].isna().any()


def test_a_flag_that_no_defaulted_loan_has_is_left_out_of_that_equation(book):
    defaulted = book.groupby("loan_id", observed=True)["event"].transform("max") == 2
    separated = book.assign(borrowers=book["borrowers"].mask(defaulted, 2))
    assert "borrowers" in hazards.forecast_preset(book).options["default"]
    options = hazards.forecast_preset(separated).options
    assert "borrowers" not in options["default"]
    assert "borrowers" in options["prepay"]


def test_a_flag_that_repeats_another_is_left_out(book):
    twins = book.assign(relief_refinance=(book["purpose"] == "cash_out").astype(float))
    prepay = hazards.forecast_preset(twins).options["prepay"]
    assert "relief_refinance" in prepay
    assert "cash_out" not in prepay


def test_it_says_what_it_lacked(small):
    rows = small.drop(columns=["dti", "quarter", "cltv"]).assign(fico="good", amount=np.nan)
    rows["unemploy"] = np.nan
    preset = hazards.forecast_preset(rows)
    assert preset.notes[0] == (
        "The preset lacked cltv, unemploy (no values), amount (no values), fico (not numbers), dti."
    )
    assert "half_life" not in preset.options
    assert "do not follow house prices" in preset.warnings[0]
    assert hazards.fit_mle(rows, preset="forecast").statistics["loans"] == 400


def test_a_book_without_defaults_gets_no_default_equation(small):
    fit = hazards.fit_mle(small.assign(event=small["event"] % 2), preset="forecast")
    assert list(fit.designs) == ["prepay"]
    assert "no default event" in fit.warnings[0]


def test_a_refit_chooses_from_its_own_earlier_rows(book, fit):
    saved = hazards.Fit.from_dict(fit.to_dict())
    options = {**saved.options, "holdout": "1983Q1"}
    is_later = book["quarter"].astype(str) >= "1983Q1"
    changed = book.assign(event=book["event"].mask(is_later & (book["event"] > 0), 2))
    refit, other = hazards.fit_mle(book, **options), hazards.fit_mle(changed, **options)
    pd.testing.assert_frame_equal(refit.tidy(), other.tidy())
    earlier = hazards.forecast_preset(book[~is_later]).options["prepay"]
    assert refit.designs["prepay"].formula == earlier != fit.designs["prepay"].formula


def test_the_choice_does_not_depend_on_the_partitions(book, monkeypatch):
    monkeypatch.setattr(choosing, "_MOST_EVENTS", 150)
    whole = hazards.forecast_preset(book)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 10_000)
    assert hazards.forecast_preset(book) == whole


def test_a_users_own_keys_win(small):
    own = {"half_life": 40, "baseline": "log(age)", "absorb": "season"}
    fit = hazards.fit_mle(small, preset="forecast", **own)
    keys = fit.details["preset"].set_index("key")["value"]
    assert (keys["half_life"], keys["baseline"]) == ("40", '"log(age)"')
    assert "season" not in keys["prepay"]
    assert any("every 40 quarters" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "forecast", "prepay": "poption"}, "cannot stand beside it"),
        ({"preset": "best"}, 'Use "forecast"'),
    ],
)
def test_refusals(small, options, message):
    with pytest.raises(hazards.InputError, match=message):
        hazards.fit_mle(small, **options)
