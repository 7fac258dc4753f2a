"""Projections against closed forms, the panel, `Fit.predict` and simulated outcomes."""

from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.covariates.definitions import COVARIATES, RESERVED_COVARIATES
from hazards.covariates.evaluation import fill_covariates
from hazards.covariates.history import SUM_COLUMNS
from hazards.data.quarters import quarter_number, quarter_of
from hazards.errors import InputError
from hazards.fitting.fit import Fit, parameter_table
from hazards.formulas.design import Design
from hazards.panel.building import expand_loans
from hazards.projection.engine.covariates import PathCovariates
from hazards.projection.engine.opening import AREA, OPENING, SEVERITY, OpeningLoans, Setting
from hazards.projection.engine.projector import Projector, draw_parameters
from hazards.projection.results.summary import by_quarter, headlines
from hazards.results.prediction import cumulative_hazards
from hazards.scenarios.paths import MarketProcess, Paths, estimate_process

PROCESS = MarketProcess(
    rate_mean=0.1,
    rate_reversion=0.3,
    rate_volatility=0.04,
    house_price_growth=0.03,
    growth_reversion=1.0,
    growth_volatility=0.05,
    correlation=0.4,
)
SETTING = Setting(deviations=np.full((1, 200), 0.1), quarter=0)
NEW = {"age": 0, "note_rate": 0.1, "term_months": 360, "ltv": 0.9, "cltv": 0.9, "poption": 0}
NEW |= dict.fromkeys(SUM_COLUMNS, 0)
NEW |= {"burnout": 0, "market_rate": 0.1, AREA: 0, OPENING: 1.0, SEVERITY: 0.4}


def model(formula, rows, estimator="mle", slope=0.0, levels=(0.03, 0.004), types=False):
    design, labels, values, ages = Design.learn(formula, rows), [], [], {}
    slopes = {"prepay": (slope, slope / 3), "default": (slope / 2, 0.9 * slope)}  # first and last
    for cause, level in zip(("prepay", "default"), levels, strict=True):
        ages[cause] = dict.fromkeys([1, 200], len(labels))
        labels += [("age", cause, "1"), *(("coefficient", cause, t) for t in design.terms)]
        values += [np.log(level), *np.linspace(*slopes[cause], len(design.terms))]
    for name, share, shift in [("a", 0.7, -0.5), ("b", 0.3, 1.0)] * types:
        labels += [("share", "", name), ("location", "prepay", name), ("location", "default", name)]
        values += [share, shift, -shift]
    return Fit(
        estimator=estimator,
        covariance="",
        parameters=parameter_table(labels, np.array(values)),
        joint_cov=np.eye(len(values)) / 100,
        designs={"prepay": design, "default": design},
        statistics={},
        ages=ages,
    )


def pooled(fit, loans, paths, setting=SETTING, survived=None, discount_rate=0.0):
    (flows,), _ = Projector(fit, setting, discount_rate).together(loans, [paths], survived)
    return flows


def along_one_path(loans, names, setting, paths):
    """Each loan's covariates, by quarter and name."""
    opening = OpeningLoans(loans, names, setting, paths.series, len(paths.growth))
    slots, found = [opening.slots[name] for name in names], {}
    for batch, sources, _ in PathCovariates(opening, paths).batches(np.arange(len(loans))):
        cells = np.empty((len(COVARIATES), batch.starts[-1]))
        fill_covariates(batch, sources, cells)
        for k, loan in enumerate(batch.loans):
            found[opening.order[loan]] = cells[slots, batch.starts[k] : batch.starts[k + 1]].T
    return [found[loan] for loan in range(len(loans))]


@pytest.mark.parametrize("estimator", ["mle", "spe"])
@pytest.mark.parametrize("levels", [(0.03, 0.004), (0.3, 0.09), (0.6, 0.2)])
@pytest.mark.parametrize("term", [360, 60])
def test_constant_hazards_give_geometric_sums(estimator, levels, term):
    loans = pd.DataFrame([NEW | {"term_months": term}])
    fit = model("ltv", loans, estimator, levels=levels)
    flows = pooled(fit, loans, PROCESS.draw(40, 3, 1, 0.1), discount_rate=0.08)
    total, n = sum(levels), min(40, term // 3 - 1)
    stays, share = np.exp(-total) if estimator == "mle" else 1 - total, levels[1] / total
    k, row, quarters = np.arange(n), headlines(flows), by_quarter(flows)
    owed = (1 - 1.025 ** (k - term // 3)) / (1 - 1.025 ** (-term // 3))
    loss = 0.4e6 * np.sum(stays**k * (1 - stays) * share * owed / 1.02 ** (k + 1))
    assert row["default_probability"] == pytest.approx(share * (1 - stays**n), rel=1e-12)
    assert row["loss_per_million"] == pytest.approx(loss, rel=1e-12)
    assert quarters["cdr"][3] == pytest.approx(1 - (1 - share * (1 - stays)) ** 4)
    shares = quarters[["cumulative_prepay", "cumulative_default", "surviving"]]
    np.testing.assert_allclose(shares.sum(axis=1), 1, rtol=1e-12)


def realised(market, loan, quarter, n):
    def ahead(series):
        return series.window(quarter, quarter + n)[series.locate(loan)[0]][:, None]

    series = {"market_rate": ahead(market.rate)}
    series |= {name: ahead(market.series[name]) for name in ("unemploy", "divorce")}
    growth = np.diff(np.log(ahead(market.house_prices)), axis=0)
    return Paths(
        growth, {k: v[1:] for k, v in series.items()}, {k: v[0, 0] for k, v in series.items()}
    )


@pytest.mark.parametrize(
    ("formula", "estimator", "types"),
    [
        ("poption + pneq:income_group + unemploy:ltv + season + market_rate_lag2", "spe", False),
        ("latpoption + logpneq + burnout + eqr:age", "mle", True),
        ("poption:burnout + I(cltv**2) + log(unemploy)", "mle", True),
    ],
)
def test_a_realised_path_has_the_panels_covariates_and_predictions(
    simulation, panel, formula, estimator, types
):
    market = simulation.market
    lagged = {f"market_rate_lag{k}": market.rate.lagged(k) for k in (1, 2)}
    market = replace(market, series={**market.series, **lagged})
    ids = panel.loc[panel["age"] == 45, "loan_id"].iloc[:100]
    loans = simulation.loans[simulation.loans["loan_id"].isin(ids)]
    everyone = expand_loans(loans, market).rows
    fit = model(formula, everyone, estimator, slope=0.05, types=types)
    rows = everyone[everyone["loan_id"] == ids.iloc[0]]
    state = {AREA: 0, OPENING: 1.0, SEVERITY: 1.0, SUM_COLUMNS[0]: rows["burnout"].iloc[10]}
    start, later = rows.iloc[[9]].assign(**state), rows[10:]
    quarter = quarter_number(start["quarter"].iloc[0])
    paths = realised(market, start, quarter, len(later))
    setting = Setting(
        deviations=np.sqrt(market.variances(120)),
        quarter=quarter,
        lattice=market.lattice,
        lags={"market_rate_lag2": ("market_rate", 2)},
    )
    (along,) = along_one_path(start, list(RESERVED_COVARIATES), setting, paths)
    np.testing.assert_allclose(along, later[list(RESERVED_COVARIATES)], 1e-9, 1e-13)
    survived = cumulative_hazards(fit, rows[:10], None)
    found = by_quarter(pooled(fit, start, paths, setting, survived))
    hazard = found[["prepay_hazard", "default_hazard"]]
    np.testing.assert_allclose(hazard, fit.predict(rows)[10:], rtol=1e-9)


def test_simulated_loans_end_as_projected_with_their_true_model():
    simulation = hazards.simulate(20_000, seed=3)
    market, rows = simulation.market, simulation.panel()
    labels = [("coefficient", *row) for row in simulation.coefficients.values[:, :2]]
    ages = {"prepay": {}, "default": {}}
    for cause, age, _ in simulation.baselines.values:
        ages[cause][age] = len(labels)
        labels.append(("age", cause, str(age)))
    values = np.append(simulation.coefficients["value"], simulation.baselines["log_hazard"])
    terms = simulation.coefficients.groupby("equation")["term"].agg(" + ".join)
    designs = {cause: Design.learn(formula, rows) for cause, formula in terms.items()}
    fit = replace(model("ltv", rows), parameters=parameter_table(labels, values), ages=ages)
    fit, quarter, n = replace(fit, designs=designs), quarter_number("1981Q4"), 40
    start = rows[(rows["quarter"] == "1981Q4") & (rows["event"] == 0)]
    start = start.assign(**{AREA: 0, OPENING: 1.0, SEVERITY: 1.0})
    setting = Setting(deviations=np.sqrt(market.variances(120)), quarter=quarter)
    expected = sum(
        pooled(fit, loans, realised(market, loans, quarter, n), setting).totals[:2]
        for _, loans in start.groupby("metro", observed=True)
    )
    loans = simulation.loans[simulation.loans["loan_id"].isin(start["loan_id"])]
    actual = loans[quarter_of(loans["end_date"]) <= quarter + n]["status"].value_counts()
    errors = np.sqrt(expected * (1 - expected / len(start)))  # binomial, which is an upper bound
    assert np.all(np.abs(actual[["prepaid", "defaulted"]] - expected) < 3 * errors)


def test_the_estimated_process_is_the_one_that_drew_the_series():
    paths = PROCESS.draw(20_000, 1, 1, 0.1)
    found, _ = estimate_process(paths.series["market_rate"][:, 0], paths.growth[:, 0], {})
    assert asdict(found) == pytest.approx(asdict(PROCESS), rel=0.1)


def test_draws_have_the_covariance_and_scale_a_constant_hazard():
    loans = pd.DataFrame([NEW])
    fit = model("ltv", loans, "spe")
    fit = replace(fit, joint_cov=fit.joint_cov + 0.005)
    draws = draw_parameters(fit, 20_000, 1)
    np.testing.assert_allclose(np.cov(draws.T), fit.joint_cov, atol=5e-4)
    totals = Projector(fit, SETTING, 0).totals(loans, PROCESS.draw(9, 2, 1, 0.1), draws[:5])
    a, b = np.exp(draws[:5, ::2] + 0.9 * draws[:5, 1::2]).T
    np.testing.assert_allclose(totals[:, 0, 1], b / (a + b) * (1 - (1 - a - b) ** 9))


@pytest.mark.parametrize(("types", "severity_slope"), [(False, 0.0), (True, 0.5)])
def test_the_totals_behind_an_interval_are_those_of_the_flows(types, severity_slope):
    others = [{"age": 30, "note_rate": 0.07, OPENING: 3.0}, {"age": 115}, {"age": 119}]
    loans, paths = pd.DataFrame([NEW | own for own in others]), PROCESS.draw(13, 3, 1, 0.1)
    fit = model("poption + cltv", loans, slope=1.0, types=types)
    projector = Projector(fit, SETTING, "note_rate", severity_slope)
    _, by_loan = projector.together(loans, [paths])
    totals = projector.totals(loans, paths, fit.parameters["estimate"].to_numpy()[None])
    assert (totals[0, :2] > 0).all()
    np.testing.assert_allclose(totals, by_loan[:, :, :3], rtol=1e-12)


def test_what_cannot_be_projected_is_refused():
    loans, paths = pd.DataFrame([NEW | {"year": 1990}]), PROCESS.draw(4, 2, 1, 0.1)
    with pytest.raises(InputError, match="Name a hazard model"):
        Projector(replace(model("ltv", loans), ages={}), SETTING, 0)
    with pytest.raises(InputError, match="uses year"):
        pooled(model("year", loans), loans, paths)


@pytest.mark.parametrize("estimator", ["mle", "spe"])
@pytest.mark.parametrize("term", ["poption", "burnout", "cltv", "pneq", "logpneq", "jobs"])
def test_a_missing_value_on_a_path_is_refused_not_taken_for_an_exit(term, estimator):
    loans = pd.DataFrame([NEW | {"jobs": 1.0, "pneq": 0.1, "logpneq": 0.0}])
    hole = np.array([[0.05], [np.nan], [0.05], [0.05]])
    paths = Paths(hole, {"market_rate": hole, "jobs": hole}, {})
    projector = Projector(model(term, loans, estimator, slope=0.1), SETTING, 0)
    with pytest.raises(InputError, match="not finite"):
        projector.together(loans, [paths])
    with pytest.raises(InputError, match="not finite"):
        projector.totals(loans, paths, draw_parameters(projector.fit, 2, 1))
