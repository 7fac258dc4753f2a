"""Regional house price paths, against simulated indexes whose process is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hazards
from hazards.market.series import DatedSeries
from hazards.scenarios.process import estimate_regions
from tests.hazards.projection.test_flows import model

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

LASTS, SHOCK = 0.85, 0.005  # each quarter


def log_indexes(areas, quarters, scales=1.0, noise=0.0):
    rng = np.random.default_rng(1)
    deviations = SHOCK * scales * rng.normal(size=(quarters + 40, areas))
    for q in range(1, len(deviations)):
        deviations[q] += LASTS * deviations[q - 1]
    growth = rng.normal(0.01, 0.004, (quarters, 1)) + deviations[40:]
    return (growth.cumsum(axis=0) + rng.normal(0, noise, growth.shape)).T


def estimated(logs, reversion=None, volatility=None):
    names = tuple(f"area {k}" for k in range(len(logs)))
    index = DatedSeries(names, 0, np.exp(logs), np.zeros(logs.shape, dtype=bool), "state")
    return estimate_regions(index, index.last, 1, reversion, volatility)


def test_the_estimates_are_the_process_that_drew_the_indexes():
    regions, bound = estimated(log_indexes(200, 600))
    reversion = -4 * np.log(LASTS)
    volatility = 4 * SHOCK * np.sqrt(2 * reversion / (1 - LASTS**2))
    assert (regions.reversion, regions.volatility) == pytest.approx(
        (reversion, volatility), rel=0.06
    )
    assert bound is None


def test_each_area_keeps_its_own_five_year_spread_despite_noise_and_late_starts():
    logs = log_indexes(100, 300, scales=np.resize([1.0, 3.0], 100), noise=0.01)
    logs[:10, :150] = np.nan
    regions, _ = estimated(logs)
    history = logs[:, 20:] - logs[:, :-20]
    history -= np.nanmean(history, axis=0)
    drawn = np.array([regions.draw(area, 20, 200).sum(axis=0) for area in range(100)])
    assert drawn.std() == pytest.approx(np.nanstd(history), rel=0.08)
    assert drawn[1::2].std() / drawn[::2].std() == pytest.approx(3, rel=0.2)


def test_a_deviation_fades_from_its_last_years_mean():
    logs = np.outer([0.03, 0.01], np.arange(6))
    regions, _ = estimated(logs, reversion=4 * np.log(2), volatility=0.0)
    assert_allclose(regions.draw(0, 3, 1)[:, 0], [0.005, 0.0025, 0.00125])
    assert not regions.draw(-1, 3, 1).any()


def test_a_bound_is_named():
    trends = np.outer([0.03, 0.01, 0.0], np.arange(40))
    assert estimated(trends)[1] == "the slowest reversion allowed"
    assert estimated(np.random.default_rng(1).normal(size=(9, 60)))[1].startswith("the fastest")


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        (log_indexes(1, 80), "from two areas' indexes"),
        (log_indexes(5, 28), "7 unbroken years"),
        (log_indexes(1, 80).repeat(3, axis=0), "grown alike"),
    ],
)
def test_a_history_that_says_nothing_is_refused(logs, message):
    with pytest.raises(hazards.InputError, match=message):
        estimated(logs)


@pytest.fixture(scope="module")
def project(panel):
    logs, dates = (
        log_indexes(30, 120),
        pd.period_range(end="2000Q4", periods=120, freq="Q").start_time,
    )
    prices = pd.DataFrame(100 * np.exp(logs), [f"s{k}" for k in range(30)], dates)
    prices = prices.rename_axis(index="state", columns="date").stack().reset_index(name="value")
    loans = pd.DataFrame(
        {"loan_id": [f"L{k}" for k in range(30)], "state": prices["state"].unique()}
    )
    loans = loans.assign(origination_date=dates[-1], end_date=dates[-1], status="censored")
    loans = loans.assign(term_months=360, note_rate=0.07, ltv=0.9)
    rates = pd.DataFrame({"date": dates, "value": 0.07})
    fit = model("cltv + price_growth", panel[:500], slope=2.0, levels=(0.002, 0.0005))
    still = {"rate_mean": 0.07, "rate_reversion": 1, "rate_volatility": 0, "correlation": 0}

    def project(regional, states=None, **options):
        return hazards.project(
            fit,
            loans if states is None else loans.assign(state=states),
            **{"rate": rates, "house_prices": prices, "variance": (0.005, 0.002, 0)},
            **{"book": "active", "severity": 0.3, "discount_rate": 0, "draws": 0} | options,
            **{"quarters": 28, "paths": 200, "process": still | {"regional": regional}},
        )

    return project


def width(result):
    (row,) = result.cases.to_dict("records")
    return (row["loss_per_million_p95"] - row["loss_per_million_p05"]) / row["loss_per_million"]


def test_one_state_gets_a_wider_distribution_than_the_nation(project):
    nation, state = project(True), project(True, "s3")
    assert width(state) > 2 * width(nation)
    assert width(project(False, "s3")) == pytest.approx(width(nation), rel=0.3)
    assert "by area" in dict(nation.assumptions.to_numpy())["regional.volatility"]


def test_no_path_depends_on_partitions_or_on_the_other_loans(project, monkeypatch):
    whole = project(True, by_loan=True).loans
    monkeypatch.setattr("hazards.projection.book._LOANS_PER_PARTITION", 7)
    pd.testing.assert_frame_equal(project(True, by_loan=True).loans, whole, rtol=1e-12)
    alone = project(True, "s3", by_loan=True).loans
    assert_allclose(alone["expected_loss"], whole["expected_loss"][3], rtol=1e-12)


@pytest.mark.parametrize(
    ("regional", "message"),
    [
        ({"volatilty": 0.1}, "unknown key process.regional.volatilty. Did you mean volatility"),
        ({"volatility": 5}, "process.regional.volatility is 5"),
        ("yes", "process.regional is 'yes'"),
    ],
)
def test_mistakes_are_named(project, regional, message):
    with pytest.raises(hazards.InputError, match=message):
        project(regional)
