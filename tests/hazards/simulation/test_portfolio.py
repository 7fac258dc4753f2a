import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2, norm

from hazards.data.quarters import quarter_number, quarter_of
from hazards.errors import InputError
from hazards.house_prices.repeat_sales import repeat_sales_index
from hazards.simulation.portfolio import simulate


@pytest.fixture(scope="module")
def simulation():
    return simulate(30_000, seed=3)


def exit_ages(loans):
    return quarter_of(loans.end_date) - quarter_of(loans.origination_date)


def panel_of(simulation):
    """The loan-quarters, from the published frames and the definitions alone."""
    loans = simulation.loans
    start, end = quarter_of(loans.origination_date), quarter_of(loans.end_date)
    entry = quarter_of(loans.get("first_observed", loans.origination_date))
    loan = np.repeat(np.arange(len(loans)), end - entry)
    now = entry[loan] + pd.Series(loan).groupby(loan).cumcount().to_numpy() + 1
    age = now - start[loan]

    def value(series, by, quarters):
        wide = series.pivot(index="area", columns="date", values="value")
        column = np.searchsorted(quarter_of(wide.columns), quarters, side="right") - 1
        return wide.to_numpy()[wide.index.get_indexer(loans[by])[loan], column]

    def annuity(rate, quarters):
        return (1 - (1 + rate / 4) ** -quarters) / (rate / 4)

    note, ltv = loans.note_rate.to_numpy()[loan], loans.ltv.to_numpy()[loan]
    prices, rate = simulation.house_prices, value(simulation.rates, "region", now)
    growth = value(prices, "metro", now) / value(prices, "metro", start[loan])
    cltv = ltv * annuity(note, 120 - age) / annuity(note, 120) / growth
    spread = simulation.dispersion
    codes = loans.status.map({"censored": 0, "prepaid": 1, "defaulted": 2}).to_numpy()
    return pd.DataFrame(
        {
            "age": age,
            "event": codes[loan] * (now == end[loan]),
            "poption": 1 - annuity(note, 120 - age) / annuity(rate, 120 - age),
            "pneq": norm.cdf(np.log(cltv) / np.sqrt(spread.A + spread.B * age + spread.C * age**2)),
            "ltv": ltv,
            "unemploy": value(simulation.series["unemploy"], "district", now),
            "divorce": value(simulation.series["divorce"], "district", now),
        }
    )


def chance_of_the_events(simulation, log_scales=(0, 0)):
    """The p-value of a test that events less their true probabilities are unrelated to anything."""
    panel = panel_of(simulation)
    hazards = []
    for equation, log_scale in zip(("prepay", "default"), log_scales, strict=True):
        terms = simulation.coefficients[simulation.coefficients.equation == equation]
        baseline = simulation.baselines.set_index(["equation", "age"]).log_hazard[equation]
        index = panel[terms.term].to_numpy() @ terms.value.to_numpy()
        hazards.append(np.exp(baseline[panel.age].to_numpy() + index + log_scale))
    total = sum(hazards)
    design = panel.drop(columns="event").assign(one=1, young=panel.age <= 4).to_numpy(float)
    statistic = 0
    for event, hazard in enumerate(hazards, 1):
        chance = hazard / total * (1 - np.exp(-total))
        score = design.T @ ((panel.event == event).to_numpy() - chance)
        statistic += score @ np.linalg.solve((design.T * chance * (1 - chance)) @ design, score)
    return chi2.sf(statistic, 2 * design.shape[1])


def test_events_follow_the_joint_likelihood(simulation):
    assert chance_of_the_events(simulation) > 0.001
    assert chance_of_the_events(simulation, log_scales=(0.05, 0)) < 1e-6


def test_late_entrants_are_survivors_and_follow_the_same_likelihood():
    late = simulate(15_000, seed=4, late_entry=0.5)
    loans = late.loans
    assert len(loans) == 15_000
    assert (quarter_of(loans.first_observed) < quarter_of(loans.end_date)).all()
    assert 0.44 < (loans.first_observed > loans.origination_date).mean() < 0.49
    assert chance_of_the_events(late) > 0.001


def test_a_type_scales_both_hazards():
    # Hazards this high also tell the joint likelihood from its approximations.
    scaled = simulate(15_000, seed=5, types=[(1, 2.5, 4)])
    assert chance_of_the_events(scaled, log_scales=(2.5, 4)) > 0.001


def test_types_have_their_shares():
    # The first type is sure to prepay early, and the second hardly ever ends.
    loans = simulate(5_000, types=[(0.3, 5, -5), (0.7, -5, -5)]).loans
    assert (loans.status == "prepaid").mean() == pytest.approx(0.3 + 0.7 * 0.01, abs=0.02)


def test_loans_are_distributed_like_the_1996_paper(simulation):
    loans = simulation.loans
    medians = simulation.series["median_income"]
    medians = medians.set_index(["area", medians.date.dt.year]).value
    year = loans.origination_date.dt.year
    ratio = loans.income / medians[pd.MultiIndex.from_arrays([loans.metro, year])].to_numpy()
    for values, breaks, percents in [  # tables A4, A5 and A6
        (ratio, [0.6, 1, 1.5, 2], [2.2, 19.7, 35.3, 19.4, 23.4]),
        (loans.ltv, [0.6, 0.8, 0.899, 0.949], [11.7, 44.6, 4.8, 23.9, 15.1]),
        (year, range(1976, 1983), [5.4, 10.1, 19.1, 22.8, 24.5, 9.5, 5.7, 2.9]),
    ]:
        shares = np.bincount(np.searchsorted(breaks, values)) / len(loans)
        assert 100 * shares == pytest.approx(percents, abs=1)
    assert (loans.status == "defaulted").mean() == pytest.approx(0.045, abs=0.01)  # table A2
    assert 780_443 * exit_ages(loans).mean() == pytest.approx(25e6, rel=0.05)
    assert loans[["metro", "district", "region"]].nunique().tolist() == [26, 13, 5]
    assert loans.loan_id.is_unique
    assert set(quarter_of(loans.end_date[loans.status == "censored"])) == {quarter_number("1992Q1")}


def test_the_sales_give_back_the_true_index_and_dispersion(simulation):
    result = repeat_sales_index(simulation.sales)
    error = np.log(result.index["index"] / simulation.house_prices.value).to_numpy()
    assert np.sqrt(np.mean(error**2)) < 0.03
    ages = [4, 20, 40]
    variances = np.array([estimate.variance(ages) for estimate in result.dispersion.values()])
    ratios = np.sqrt(variances / simulation.dispersion.variance(ages))
    assert ratios[:, 1] == pytest.approx(1, abs=0.08)
    assert ratios.mean(axis=0) == pytest.approx(1, abs=0.12)  # trimming flattens the curve
    assert not result.warnings
    faults = {"price not positive", "one deed for several houses", "outlying price change"}
    assert faults < set(result.counts.reason)
    raw = repeat_sales_index(simulation.sales, clean=False)
    assert min(estimate.A for estimate in raw.dispersion.values()) > 5 * simulation.dispersion.A


def test_chunks_make_up_one_portfolio_on_one_market(simulation):
    chunk = simulate(6_000, seed=3, start=4_500)
    assert chunk.loans.equals(simulation.loans[4_500:10_500])
    assert chunk.house_prices.equals(simulation.house_prices)
    assert not simulate(10, seed=4).house_prices.equals(simulation.house_prices)


@pytest.mark.parametrize(
    "arguments",
    [
        {"size": 0},
        {"size": 2.5},
        {"seed": -1},
        {"start": -1},
        {"late_entry": 30},
        {"late_entry": np.nan},
        {"types": []},
        {"types": [(0.5, 0), (0.5, 0, 0)]},
        {"types": [(0.5, 0, 0)]},
        {"types": [(1, np.nan, 0)]},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        simulate(**{"size": 10, **arguments})
