"""The compiled evaluation of formulas, against evaluating them on every path."""

import numpy as np
import pytest

import hazards
from hazards.compute.special import fast_log
from hazards.covariates.history import PAST_COLUMNS, SUM_COLUMNS
from hazards.estimators.preset.terms import EQUATIONS
from hazards.formulas.design import Design
from hazards.projection.engine import equations
from hazards.projection.engine.opening import AREA, OPENING, SEVERITY
from hazards.projection.engine.piecewise_linear import ramps_of
from hazards.projection.engine.projector import Projector
from hazards.scenarios.paths import Paths
from tests.hazards.projection.test_flows import PROCESS, SETTING, model

MOVING = ["incentive", "incentive_burnout", "new_low", "price_growth", "cltv", "unemploy"]
FORECAST = (
    "ls(age, knots=[0, 4, 12.0]) + ls(incentive, knots=[-0.2, 0, 0.05, 0.2])"
    " + ls(cltv, knots=[0.4, 0.8, 1.0]) + ls(fill(fico) / 100, knots=[6, 7, 8]) + missing(fico)"
    " + maximum(incentive, 0):incentive_burnout + maximum(incentive, 0):log(amount)"
    " + clip(incentive, 0, 0.2):clip(cltv, 0.5, 1.2) + new_low + price_growth + season"
    ' + minimum(fill(unemploy), 10) + missing(unemploy) + equals(purpose, "C")'
)


@pytest.fixture(scope="module")
def loans(panel):
    rows, rng = panel[panel["age"] < 118].sample(40, random_state=1), np.random.default_rng(1)
    rows = rows.assign(
        fico=np.where(rng.random(40) < 0.2, np.nan, rng.normal(700, 60, 40)),
        purpose=rng.choice(np.array(["C", "P", None]), 40),
        unemploy=rows["unemploy"].mask(rng.random(40) < 0.2),
        **{"dti": 0.3, "borrowers": 1, "occupancy": "investment", "relief_refinance": 1},
        **{AREA: 0, OPENING: 1.0, SEVERITY: 0.3, SUM_COLUMNS[1]: rng.random(40)},
    )
    rows[PAST_COLUMNS["locked_rate"]] = rng.uniform(
        0.09, 0.12, (40, len(PAST_COLUMNS["locked_rate"]))
    )
    rows[PAST_COLUMNS["log_index"]] = np.outer(rng.normal(0, 0.02, 40), [3, 2, 1, 0])
    return rows


@pytest.mark.parametrize(
    "formula",
    [
        FORECAST,
        *(" + ".join(term.formula for term in terms) for terms in EQUATIONS.values()),
        "minimum(incentive, 0):cltv:new_low + maximum(0, 0.1 - 2 * incentive):C(season, Sum())",
        "ls(-incentive, knots=[-0.1, 0, 0.1]):ls(cltv, knots=[0.5, 0.7, 0.9]):season",
        "I(np.minimum(clip(cltv, 0.2, 0.9) / 2, 0.4) + 1) + incentive:maximum(incentive, 0):age",
        "cltv:I(age * ltv / 50) + incentive:C(age > 20):fill(fico / 700) + season:log(amount)",
    ],
)
def test_ramps_give_the_flows_of_the_general_path(formula, loans, monkeypatch):
    drawn = PROCESS.draw(14, 5, 1, 0.1)
    jobs = np.random.default_rng(2).uniform(4, 14, drawn.growth.shape)
    paths = Paths(
        drawn.growth, {**drawn.series, "unemploy": jobs}, {**drawn.start, "unemploy": 7.0}
    )
    if formula != FORECAST:
        loans = loans.fillna({"unemploy": 6.0})
    fit = model(formula, loans, slope=0.1 if "fill(dti)" not in formula else 0.002)
    assert ramps_of(fit.designs["prepay"], MOVING) is not None
    projector = Projector(fit, SETTING, 0.05)
    (compiled,), by_loan = projector.together(loans, [paths])
    monkeypatch.setattr(equations, "ramps_of", lambda *_: None)
    (general,), expected = projector.together(loans, [paths])
    np.testing.assert_allclose(compiled.by_path, general.by_path, rtol=1e-10)
    np.testing.assert_allclose(compiled.means, general.means, rtol=1e-10)
    np.testing.assert_allclose(by_loan, expected, rtol=1e-10)


@pytest.mark.parametrize(
    "formula", ["log(cltv)", "I(cltv > 0.8)", "maximum(cltv, ltv)", "I(1 / cltv)", "I(cltv * ltv)"]
)
def test_other_functions_are_not_taken_for_ramps(formula, loans):
    assert ramps_of(Design.learn(formula, loans), MOVING) is None


@pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")
def test_a_book_is_projected_with_gaps_and_with_columns_of_its_own(simulation, loans):
    book = simulation.loans[:300].assign(fico=np.resize([650, np.nan, 750], 300), purpose="P")
    market = {
        "rate": simulation.rates.rename(columns={"area": "region"}),
        "house_prices": simulation.house_prices.rename(columns={"area": "metro"}),
        "variance": simulation.dispersion,
        "series": {"unemploy": simulation.series["unemploy"].rename(columns={"area": "district"})},
    }
    options = {"severity": 0.3, "discount_rate": 0, "quarters": 6, "paths": 4, "draws": 0}

    def prepaid(formula, table, **more):
        fit = model(formula, loans.assign(mine=1.0), slope=0.3)
        result = hazards.project(fit, table, **market, **options, **more)
        assert not any(reason.startswith("lacks") for reason in result.left_out)
        return result.cases["prepay_probability"].item()

    own = book.assign(incentive=0.5, mine=0.5)
    for kind in ("active", "new"):
        assert 0 < prepaid(FORECAST, book, book=kind) < 1
        theirs = prepaid("incentive + incentive_burnout", own, book=kind)
        assert theirs == pytest.approx(prepaid("mine + incentive_burnout", own, book=kind))
        assert theirs != pytest.approx(prepaid("incentive + incentive_burnout", book, book=kind))
    assert prepaid("incentive", book, cases={"incentive": 0.5}) == pytest.approx(
        prepaid("mine", own)
    )


def test_the_kernels_logarithm_is_numpys():
    powers = np.exp(np.random.default_rng(1).uniform(-30, 30, 2000))
    values = np.concatenate([powers, 1 + powers, [1, np.sqrt(2), 2, np.inf, np.nan]])
    np.testing.assert_allclose([*map(fast_log, values)], np.log(values), rtol=4 * 2.0**-52)
