"""Made-up files in the Federal Reserve's layout, through the library and the commands."""

import tomllib
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data.quarters import quarter_number
from hazards.scenarios.supervisory import supervisory_from_frames
from tests import untidy_book

pytestmark = pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")

PRICES = "House Price Index (Level)"


def table(name, first, rates, jobless, prices):
    dates = pd.period_range(first, periods=len(rates), freq="Q").strftime("%Y Q%q")
    values = {"Unemployment rate": jobless, "Mortgage rate": rates, PRICES: prices}
    return pd.DataFrame({"Scenario Name": name, "Date": dates, "Prime rate": 9.0, **values})


def tables(first):
    """Three quarters of history from `first`, and two scenarios of two quarters."""
    start = pd.Period(first, "Q") + 3
    return (
        table("Actual", first, [5.0, 6.0, 7.0], [3.0, 4.0, 5.0], [100, 110, 121]),
        table("Calm", start, [7.0, 7.0], [5.0, 5.0], [121, 121]),
        table("Severe", start, [5.0, 4.0], [8.0, 12.0], [96.8, 72.6]),
    )


HISTORY, CALM, SEVERE = tables("2023Q2")


def paths(end="2023Q3", quarters=5, scenarios=SEVERE, delays=None, series=None, **keys):
    given = hazards.FedScenarios(scenarios, **{"history": HISTORY, **keys})
    series = {key: SimpleNamespace(values=[v]) for key, v in (series or {"unemploy": 6}).items()}
    market = SimpleNamespace(series=series, name=str)
    return supervisory_from_frames(given).paths(quarter_number(end), quarters, market, delays or {})


def test_the_conversion_by_hand():
    stated = paths(reversion={"half_life": 1})
    severe = stated.paths["Severe"]
    assert severe.start == pytest.approx({"market_rate": 0.06, "unemploy": 4})
    assert severe.series["market_rate"][:, 0] == pytest.approx([0.07, 0.05, 0.04, 0.05, 0.055])
    assert severe.series["unemploy"][:, 0] == pytest.approx([5, 8, 12, 8, 6])
    steps = [1.1, 0.8, 0.75, (0.75 * 1.1) ** 0.5, 0.75**0.25 * 1.1**0.75]
    assert np.exp(severe.growth[:, 0]) == pytest.approx(steps)
    assert "the history fills 2023Q4." in stated.warnings[0]


def test_a_stated_long_run_another_series_in_decimals_and_lags():
    rule = {"half_life": 0, "market_rate": 0.03, "house_price_growth": 0.04, "unemployment": 2}
    delays = {"jobless": [1], "house_prices": [2]}
    stated = paths(
        "2023Q4", 200, SEVERE, delays, {"jobless": 0.06}, unemployment="jobless", reversion=rule
    )
    severe = stated.paths["Severe"]
    assert severe.series["market_rate"][:, 0] == pytest.approx([0.05, 0.04] + [0.03] * 198)
    assert severe.series["jobless"][:, 0] == pytest.approx([0.05, 0.08, 0.12] + [0.02] * 197)
    assert np.exp(severe.growth[:, 0]) == pytest.approx([1.1, 1.1, 0.8, 0.75] + [1.04**0.25] * 196)
    assert not stated.warnings
    assert "moves nothing" in paths("2023Q4", series={"jobless": 6}).warnings[0]


@pytest.mark.parametrize("end", ["2024Q1", "2024Q2", "2024Q4"])
def test_the_whole_shock_lies_ahead_of_a_later_book(end):
    stated = paths(end, 4, reversion={"quarters": 2})
    severe = stated.paths["Severe"]
    assert severe.start == pytest.approx({"market_rate": 0.07, "unemploy": 5})
    assert severe.series["unemploy"][:, 0] == pytest.approx([8, 12, 8, 4])
    assert np.exp(severe.growth[:, 0]) == pytest.approx([0.8, 0.75, (0.75 * 1.1) ** 0.5, 1.1])
    assert f"moved to start in {pd.Period(end) + 1}" in stated.assumed["scenarios"]
    assert not stated.warnings

    lagged = paths(end, 3, delays={"unemploy": [1], "house_prices": [1]}).paths["Severe"]
    assert lagged.series["unemploy"][:, 0] == pytest.approx([5, 8, 12])
    assert np.exp(lagged.growth[:, 0]) == pytest.approx([1, 0.8, 0.75])


def test_the_scale_leaves_the_history_and_the_long_run_alone():
    severe = paths(quarters=4, house_price_scale=0.5, reversion={"quarters": 0}).paths["Severe"]
    assert np.exp(severe.growth[:, 0]) == pytest.approx([1.1, 0.8**0.5, 0.75**0.5, 1.1])


def test_the_history_keeps_its_treasury_yields_and_is_held(tmp_path):
    history = HISTORY.assign(**{"10-year Treasury yield": ["n.a.", "4,2", "4,5"]})
    history.to_csv(tmp_path / "past.csv", index=False, sep=";")
    SEVERE.to_csv(tmp_path / "severe.csv", index=False)
    given = hazards.read_scenarios(tmp_path / "severe.csv", history=tmp_path / "past.csv")
    held = supervisory_from_frames(given).history_to(quarter_number("2024Q2"))
    assert list(held["treasury_10y"]) == pytest.approx([np.nan, 4.2, 4.5, 4.5, 4.5], nan_ok=True)
    assert list(held["house_prices"]) == [100, 110, 121, 121, 121]


def test_a_scenario_may_begin_with_the_history():
    joined = pd.concat([HISTORY[1:], SEVERE]).assign(**{"Scenario Name": "Severe"})
    assert paths(scenarios=joined).paths["Severe"].growth == pytest.approx(
        paths().paths["Severe"].growth
    )
    with pytest.raises(hazards.InputError, match="starts in 2023Q3, and the history ends"):
        paths(scenarios=joined.assign(**{PRICES: 1.01 * joined[PRICES]}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": "2025Q1"}, "serve books up to 2024Q4"),
        ({"end": "2023Q1"}, "history starts in 2023Q2"),
        ({"quarters": 1}, "over before the scenarios start"),
        ({"history": HISTORY[:2]}, "starts in 2024Q1, and the history ends in 2023Q3"),
        ({"history": HISTORY[::2]}, "has no 2023Q3 before it"),
        ({"scenarios": pd.concat([SEVERE, SEVERE])}, "repeats a quarter"),
        ({"scenarios": SEVERE.assign(**{"Mortgage rate": 0.05})}, "Give a percentage"),
        ({"scenarios": SEVERE.drop(columns=PRICES)}, "no column House Price Index"),
        ({"unemployment": "unemploi"}, "Did you mean unemploy"),
        ({"reversion": {"half_life": -1}}, "half_life"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(hazards.InputError, match=message):
        paths(**changes)


def test_a_study_from_init_to_a_rerun_and_the_library(untidy):
    files = untidy_book.untidy_files()
    end = pd.to_datetime(files["loans"]["end_date"]).max().to_period("Q")
    history, calm, severe = tables(end - 1)
    (folder := untidy.folder / "fed").mkdir()
    history.to_csv(folder / "history.csv", index=False)
    calm.to_csv(folder / "calm.csv", index=False)
    (folder / "abroad.csv").write_text("Scenario Name,Date,Euro area inflation\nCalm,2024 Q1,2\n")

    proposed = untidy.folder.with_name(f"{untidy.folder.name}.toml")
    assert untidy.command("init", proposed, "--from", untidy.folder).status == 0
    keys = tomllib.loads(proposed.read_text().replace("# scenarios =", "[fed]\nscenarios ="))
    assert keys["fed"]["scenarios"]["history"].endswith("fed/history.csv")
    assert "fed/" not in str(keys["market"])

    untidy.file.write_text(untidy_book.STUDY.partition("[projections.new]")[0])
    untidy.edit("paths = 4", 'scenarios = { path = "fed/*.csv" }')
    assert "in scenarios.history" in untidy.command("check", untidy.file).err
    untidy.edit('*.csv"', '*.csv", history = "fed/history.csv"')
    checked = untidy.command("check", untidy.file)
    assert checked.status == 0 and f"the history fills {end + 1}." in checked.err
    untidy.run("project", "--threads", "1")
    severe.assign(**{PRICES: 121}).to_csv(folder / "severe.csv", index=False)
    untidy.run("project", "--threads", "1")
    assert list(untidy.report("projection.csv")["scenario"]) == ["Calm", "Severe"]
    severe.to_csv(folder / "severe.csv", index=False)
    assert untidy.run("project", "--threads", "1").rebuilt == ["project"]

    def losses(scenarios, **changes):
        frames = {
            "rate": hazards.MarketSeries(files["rates"], by="region"),
            "house_prices": hazards.MarketSeries(
                files["house_prices"], by="metro", fallback=files["national_prices"]
            ),
            "series": {"unemploy": hazards.MarketSeries(files["unemploy"], by="district")},
        }
        keys = {"book": "active", "severity": "estimated", "discount_rate": 0.05, "draws": 0}
        keys |= {"variance": (0.005, 0.0018, 0), "quarters": 8, "scenarios": scenarios}
        result = hazards.project(untidy.fit("m"), files["loans"], **keys | frames | changes)
        return list(result.cases["loss_per_million"])

    both = hazards.FedScenarios(pd.concat([calm, severe]), history=history)
    assert losses(both) == pytest.approx(list(untidy.report("projection.csv")["loss_per_million"]))

    lagged = hazards.MarketSeries(files["national_prices"], lag=1)
    prices = hazards.MarketSeries(files["house_prices"], by="metro", fallback=lagged)
    untidy.edit('path = "national_prices.csv"', 'lag = 1\npath = "national_prices.csv"')
    untidy.run("project", "--threads", "1")
    in_study = list(untidy.report("projection.csv")["loss_per_million"])
    assert losses(both, house_prices=prices) == pytest.approx(in_study)

    # The book stands at 9% and 10, the nation at 6% and 4: only the nation's changes count.
    dates = pd.DataFrame({"date": files["rates"]["date"].unique()})
    flat = {"rate": dates.assign(value=0.09), "series": {"unemploy": dates.assign(value=10.0)}}
    by_hand = pd.DataFrame({"quarter": [1, 2, 3], "market_rate": [0.10, 0.08, 0.07]})
    by_hand["unemploy"] = [11, 14, 18]
    by_hand["house_price_growth"] = np.array([1.1, 0.8, 0.75]) ** 4 - 1
    fed = hazards.FedScenarios(severe, history=history)
    assert losses(fed, quarters=3, **flat) == pytest.approx(losses(by_hand, quarters=3, **flat))

    # A dated forecast of the nation, at 6% and 4, that reverts in a straight line.
    own = pd.DataFrame({"date": [str(end), str(end + 1)], "market_rate": [0.06, 0.07]})
    own = own.assign(unemploy=[4, 5], house_price_index=[100, 110])
    rule = {"quarters": 2, "market_rate": 0.05, "unemployment": 9, "house_price_growth": 0}
    by_hand = by_hand.assign(market_rate=[0.10, 0.09, 0.08], unemploy=[11, 13, 15])
    by_hand["house_price_growth"] = [1.1**4 - 1, 1.1**2 - 1, 0]
    forecast = losses(hazards.Forecast(own, reversion=rule), quarters=3, **flat)
    assert forecast == pytest.approx(losses(by_hand, quarters=3, **flat))

    own.to_csv(folder / "own.csv", index=False)
    untidy.edit('*.csv", history = "fed/history.csv"', 'own.csv", reversion = { quarters = 4 }')
    assert "in a straight line over 4 quarters" in untidy.command("check", untidy.file).out
    untidy.run("project", "--threads", "1")
    (losses_table,) = (untidy.reports / "tables").glob("projection_*_scenarios.txt")
    assert "Scenarios: a forecast from" in losses_table.read_text()
    in_study = list(untidy.report("projection.csv")["loss_per_million"])
    forecast = hazards.Forecast(own, reversion={"quarters": 4})
    assert losses(forecast, house_prices=prices) == pytest.approx(in_study)
