"""A fit's summary of its inputs, and new rows against it."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data import partitions
from hazards.errors import DataWarning
from hazards.fitting import driver
from hazards.results import stability

MODEL = {"prepay": "poption + fill(dti)", "default": "pneq + equals(purpose, 'cash_out')"}


@pytest.fixture(scope="module")
def rows(panel):
    loan = pd.factorize(panel["loan_id"])[0]
    random = np.random.default_rng(0)
    dti = pd.Series(random.uniform(0.1, 0.6, loan.max() + 1)).mask(lambda x: x > 0.55)
    purpose = random.choice(["purchase", "cash_out"], len(dti), p=[0.7, 0.3])
    return panel.assign(dti=dti.to_numpy()[loan], purpose=purpose[loan])[loan < 1500]


@pytest.fixture(scope="module")
def fit(rows):
    fit = hazards.fit_mle(rows, **MODEL)
    return hazards.Fit.from_dict(json.loads(json.dumps(fit.to_dict(), allow_nan=False)))


def test_the_summary_is_that_of_the_rows(fit, rows):
    dti, purpose = fit.inputs["dti"], fit.inputs["purpose"]
    assert dti.missing == pytest.approx(rows["dti"].isna().mean())
    expected = np.quantile(rows["dti"].dropna(), [0, 0.5, 1], method="inverted_cdf")
    assert [dti.quantiles[k] for k in (0, 6, -1)] == expected.tolist()
    shares = rows["purpose"].value_counts(normalize=True).sort_index()
    assert dict(zip(purpose.levels, purpose.shares, strict=True)) == pytest.approx(dict(shares))
    assert fit.stability(rows)["psi"].max() < 1e-9


def test_psi_by_hand(fit, rows):
    p = (rows["purpose"] == "cash_out").mean()
    even = rows[:100].assign(purpose=["cash_out", "purchase"] * 50)
    expected = (0.5 - p) * np.log(0.5 / p) + (p - 0.5) * np.log(0.5 / (1 - p))
    assert fit.stability(even).set_index("input")["psi"]["purpose"] == pytest.approx(expected)


def test_a_drawn_summary_does_not_depend_on_the_partitions(rows, monkeypatch):
    monkeypatch.setattr(driver, "QUANTILE_ROWS", 10_000)
    whole = hazards.fit_mle(rows, **MODEL).inputs["dti"]
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 10_000)
    parts = hazards.fit_mle(rows.sample(frac=1, random_state=0), **MODEL).inputs["dti"]
    assert parts.quantiles == whole.quantiles
    assert whole.quantiles[-1] == rows["dti"].max()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dti": lambda rows: 100 * rows["dti"]}, "dti seems to be in other units"),
        ({"dti": lambda rows: rows["dti"] / 100}, "dti seems to be in other units"),
        ({"dti": lambda rows: rows["dti"].fillna(9.99)}, "dti lies outside the fitted range"),
        ({"poption": lambda rows: 100 * rows["poption"]}, "poption lies outside"),
        ({"dti": np.nan}, "dti is missing for 100%"),
        ({"purpose": lambda rows: rows["purpose"].str[0]}, "purpose may be in other codes"),
    ],
)
def test_other_units_and_codes_are_named(fit, rows, change, message):
    changed = rows.assign(**change)
    with pytest.warns(DataWarning, match=message) as said:
        fit.predict(changed)
    assert len(said) == 1
    with pytest.warns(DataWarning, match=message):
        hazards.validate(fit, changed)


def test_the_same_book_at_any_date_raises_nothing(fit, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("error", DataWarning)
        for _, year in rows.groupby("year"):
            fit.predict(year), fit.predict(year[:1])


def test_a_fit_saved_without_inputs_predicts_as_before(fit, rows):
    saved = {key: value for key, value in fit.to_dict().items() if key != "inputs"}
    old = hazards.Fit.from_dict(saved)
    pd.testing.assert_frame_equal(old.predict(rows), fit.predict(rows))
    with pytest.raises(hazards.InputError, match="no summary of its inputs"):
        old.stability(rows)


def test_a_backtest_names_a_series_whose_units_change(simulation):
    unemploy = simulation.series["unemploy"].rename(columns={"area": "district"})
    later = pd.to_datetime(unemploy["date"].astype(str)) >= "1986"
    market = {
        "rate": simulation.rates.rename(columns={"area": "region"}),
        "house_prices": simulation.house_prices.rename(columns={"area": "metro"}),
        "variance": (0.005, 0.0018, 0),
        "series": {"unemploy": unemploy.assign(value=unemploy["value"] / np.where(later, 100, 1))},
    }
    loans = simulation.loans[:1000]
    fit = hazards.fit_mle(
        hazards.build_panel(loans, **market), prepay="poption", default="unemploy"
    )
    with pytest.warns(DataWarning, match="unemploy seems to be in other units"):
        result = hazards.backtest(fit, loans, **market, start=["1986Q1"], quarters=2)
    assert result.stability.set_index("input")["outside"]["unemploy"] == 1


@pytest.mark.parametrize("kind", ["both signs", "skewed", "ties", "infinite", "constant"])
def test_weighted_quantiles_are_numpys(kind):
    rng = np.random.default_rng(0)
    normal, weights = rng.normal(size=20_000), rng.uniform(0.1, 5, 20_000)
    values = {
        "both signs": normal,
        "skewed": np.exp(20 * normal),
        "ties": normal.round(),  # with zeros of both signs
        "infinite": np.where(np.abs(normal) > 2, normal * np.inf, 1e9 + normal),
        "constant": np.full(len(normal), -3.0),
    }[kind]
    at = stability.QUANTILES[1:-1]
    expected = np.quantile(values, at, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(stability.weighted_quantiles(values, weights, at), expected)
