"""A row that lacks a covariate is left out, and counted. Its loan's other rows stay."""

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data import partitions
from hazards.data.exclusions import uneven_exclusion
from hazards.simulation.histories import simulate_histories
from tests.conftest import needs_lightgbm

MODEL = {"prepay": "poption + unemploy", "default": "pneq + unemploy"}


@pytest.fixture(scope="module")
def rows(panel):
    return panel[panel["loan_id"].isin(panel["loan_id"].unique()[:1500])]


def blanked(rows, column, share=0.03):
    blank = np.random.default_rng(0).random(len(rows)) < share
    return rows.assign(**{column: rows[column].mask(blank)}), blank


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (hazards.fit_mle, {"absorb": "region", "cluster": "metro", "holdout": 0.2}),
        (hazards.fit_mle, {"baseline": "log(age)", "half_life": 20, "where": "ltv > 0.6"}),
        (hazards.fit_mle, {"mass_points": 2, "restarts": 1, "baseline": "log(age)"}),
        (hazards.fit_cox, {"max_rows": 8000}),
        (hazards.fit_spe, {"cells": ["region"]}),
        (hazards.fit_spe, {"cells": ["region"], "regression": "cell_means"}),
        (hazards.fit_spe, {"cells": "auto", "bins": 4}),
        pytest.param(hazards.fit_boosted, {"trees": 3}, marks=needs_lightgbm),
    ],
)
def test_blanking_rows_is_deleting_them(rows, estimator, options, monkeypatch):
    gappy, blank = blanked(rows, "unemploy")
    deleted = estimator(gappy[~blank], **MODEL, **options)
    monkeypatch.setattr(partitions, "_ROWS_PER_PARTITION", 20_000)
    fit = estimator(gappy, **MODEL, **options)
    pd.testing.assert_frame_equal(fit.tidy(), deleted.tidy(), rtol=1e-5)
    predicted = fit.predict(gappy)
    assert predicted["default"].isna().tolist() == blank.tolist()
    np.testing.assert_allclose(predicted[~blank], deleted.predict(gappy[~blank]), rtol=1e-5)
    counted = [warning for warning in fit.warnings if "missing values" in warning]
    assert len(counted) == 1
    assert not any("selected by outcome" in warning for warning in fit.warnings)
    if not {"holdout", "where"} & set(options):
        assert fit.statistics["rows_left_out"] == blank.sum()
        assert counted[0].startswith(f"{blank.sum():,} of {len(rows):,} rows")


def test_blanks_leave_the_true_coefficient_and_stand_under_the_table(panel):
    true = {"prepay": "poption + pneq + ltv + unemploy + divorce", "default": "pneq + ltv"}
    fit = hazards.fit_mle(blanked(panel, "unemploy")[0], **true)
    assert abs(fit.params["prepay", "poption"] - 4) < 2.5 * fit.std_errors["prepay", "poption"]
    assert "left out for missing values" in " ".join(hazards.table(fit).to_text().split())


def test_a_lag_costs_each_loans_first_row_and_is_not_called_uneven(rows):
    lagged = rows.assign(before=rows.groupby("loan_id", observed=True)["pneq"].shift())
    fit = hazards.fit_mle(lagged, prepay="poption", default="before")
    sizes = rows.groupby("loan_id", observed=True).size()
    assert fit.statistics["rows"] == len(rows) - len(sizes)
    assert fit.statistics["loans"] == (sizes > 1).sum()
    assert len(fit.warnings) == 1


def test_blanks_on_the_rows_of_defaults_warn(rows):
    blank = (rows["event"] == 2) & (np.arange(len(rows)) % 2 == 0)
    fit = hazards.fit_mle(rows.assign(pneq=rows["pneq"].mask(blank)), **MODEL)
    assert f"selected by outcome: {blank.sum()} are defaults" in fit.warnings[1]


@pytest.mark.parametrize("estimator", [hazards.fit_multinomial, hazards.fit_ordered_logit])
def test_payment_status_models_follow_the_rule(estimator):
    simulated = simulate_histories(400, seed=1)
    gappy, blank = blanked(hazards.build_transitions(simulated.loans, simulated.history), "fico")
    fit, deleted = (estimator(own, formula="fico") for own in (gappy, gappy[~blank]))
    pd.testing.assert_frame_equal(fit.tidy(), deleted.tidy())
    assert fit.statistics["rows_left_out"] == blank.sum()


def test_a_hole_in_a_market_series_costs_only_its_quarters(simulation):
    def with_hole(frame):
        years = pd.to_datetime(frame["date"].astype(str)).dt.year
        return frame[~years.isin([1984, 1985])]

    market = {
        "rate": simulation.rates.rename(columns={"area": "region"}),
        "house_prices": with_hole(simulation.house_prices).rename(columns={"area": "metro"}),
        "variance": (0.005, 0.0018, 0),
    }
    loans = simulation.loans[:500]
    loans = loans[pd.to_datetime(loans["origination_date"].astype(str)).dt.year < 1984]
    with pytest.warns(hazards.errors.DataWarning, match="meet a gap in their area's index"):
        built = hazards.build_panel(loans, **market)
    assert built["loan_id"].nunique() == len(loans)
    assert (built["cltv"].isna() == built["year"].isin([1984, 1985])).all()


def test_chance_alone_is_seldom_called_uneven():
    random, shares = np.random.default_rng(1), [0.3, 0.65, 0.05]
    draws = [(random.multinomial(n, shares), random.multinomial(3000, shares)) for n in range(500)]
    assert sum(uneven_exclusion(*pair, "They") is not None for pair in draws) <= 2
    assert "No defaulted one remains" in uneven_exclusion([0, 0, 9], [300, 650, 0], "They")
