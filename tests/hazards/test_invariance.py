"""Two ways of writing one model give one result, from the fit to tests and projected losses."""

import numpy as np
import pandas as pd
import pytest

import hazards

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

MODELS = {
    "age effects": (hazards.fit_mle, {"proportional_hazards": True, "cluster": "metro"}),
    "smooth": (hazards.fit_mle, {"proportional_hazards": True, "baseline": "log(age)"}),
    "half-life": (hazards.fit_mle, {"half_life": 8}),
    "cox": (hazards.fit_cox, {}),
}
each_model = pytest.mark.parametrize("model", MODELS)


@pytest.fixture(scope="module")
def book(simulation):
    """A young book that enters late in part, so that its projection passes the oldest age."""
    loans = simulation.loans[simulation.loans["origination_date"] >= "1979"][:900].copy()
    random = np.random.default_rng(0)
    loans["w"] = random.choice([1.0, 1.0, 2.5], len(loans))
    loans["kind"] = random.choice(list("abc"), len(loans))
    loans["score"] = random.normal(720, 50, len(loans))
    market = {
        "rate": simulation.rates.rename(columns={"area": "region"}),
        "house_prices": simulation.house_prices.rename(columns={"area": "metro"}),
        "variance": (0.005, 0.0018, 0),
        "censor_at": "1987Q4",
    }
    return loans, market


def results(book, model, score="score", kind="kind", change=lambda loans: loans, **more):
    """Everything that should not depend on how the model is written, as one vector."""
    loans, market = change(book[0]), book[1]
    estimator, options = MODELS[model]
    panel = hazards.build_panel(loans, **market)
    formulas = {"prepay": f"poption + {kind}", "default": f"pneq + {score} + {score}:age"}
    if "baseline" in options:  # which has no straight line in age to take up a shift
        formulas["default"] += " + age"
    fit = estimator(panel, **formulas, **options, **more)
    projected = hazards.project(
        *(fit, loans),
        **market,
        **{"book": "active", "quarters": "lifetime", "paths": 2, "draws": 0},
        **{"severity": 0.3, "discount_rate": 0.05},
    ).cases
    found = [
        fit.predict(panel[::50]).to_numpy().ravel(),
        fit.predict(panel[:5].assign(age=100)).to_numpy().ravel(),
        projected[["prepay_probability", "default_probability", "loss_per_million"]].iloc[0],
        [fit.wald_test(kind).statistic, fit.wald_test([score, f"{score}:age"]).statistic],
    ]
    if "proportional_hazards" in fit.details:
        found.append(fit.details["proportional_hazards"]["statistic"])
    return np.concatenate(found)


@pytest.fixture(scope="module")
def plain(book):
    return {model: results(book, model) for model in MODELS}


@each_model
def test_centring_and_scaling_a_term(book, plain, model):
    random = np.random.default_rng(list(MODELS).index(model))
    centre, scale = random.uniform(300, 900), 10 ** random.uniform(-2, 2)
    found = results(book, model, score=f"I((score - {centre:.1f}) * {scale:.2f})")
    np.testing.assert_allclose(found, plain[model], rtol=2e-4)


@each_model
def test_another_base_level_and_other_names(book, plain, model):
    def renamed(loans):
        return loans.rename(columns={"score": "aa", "kind": "zz"})

    found = results(book, model, "aa", "C(zz, Treatment('c'))", renamed)
    np.testing.assert_allclose(found, plain[model], rtol=2e-4)


@pytest.mark.parametrize(("model", "factor"), [("age effects", 3), ("half-life", 0.013)])
def test_multiplying_all_weights(book, model, factor):
    def heavier(loans):
        return loans.assign(w=factor * loans["w"])

    found, expected = (
        results(book, model, change=heavier, weights="w"),
        results(book, model, weights="w"),
    )
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_blanking_rows_against_deleting_them(book):
    loans, market = book
    panel = hazards.build_panel(loans, **market)
    blank = np.random.default_rng(2).random(len(panel)) < 0.05
    found = []
    for rows in (panel.assign(pneq=panel["pneq"].mask(blank)), panel[~blank]):
        fit = hazards.fit_mle(rows, prepay="poption", default="pneq + ltv + ltv:age", weights="w")
        keys = {"quarters": 20, "paths": 2, "severity": 0.3, "discount_rate": 0.05}
        found.append(hazards.project(fit, loans, **market, book="active", **keys).cases)
    pd.testing.assert_frame_equal(*found, rtol=1e-6)


def test_the_published_spe_lends_an_age_its_neighbours_hazard_however_it_is_centred(panel):
    rows = panel[panel["age"] != 20]
    predicted = [
        hazards.fit_spe(
            rows, prepay="poption", default=f"ltv + {ltv}:age", cells=["region"]
        ).predict(panel[panel["age"] == 20])
        for ltv in ("ltv", "I(ltv - 5)")
    ]
    pd.testing.assert_frame_equal(*predicted, rtol=1e-6)


def test_a_half_life_pools_the_same_ages_and_the_oldest_pool_has_ten_events(book):
    panel = hazards.build_panel(book[0], **book[1])
    fits = [
        hazards.fit_mle(panel, prepay="poption", default="pneq", half_life=h) for h in (None, 2)
    ]
    assert fits[0].parameters["term"].tolist() == fits[1].parameters["term"].tolist()
    for code, cause in enumerate(("prepay", "default"), start=1):
        rows = fits[0].ages[cause]
        first = min(age for age, row in rows.items() if row == rows[max(rows)])
        assert (panel["event"][panel["age"] >= first] == code).sum() >= 10
