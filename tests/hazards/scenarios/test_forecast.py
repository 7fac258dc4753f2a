"""Made-up forecasts on a made-up market. Every expected path is worked out by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.data.quarters import quarter_number
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.scenarios.forecast import dated_from_frames

END = quarter_number("2023Q4")


def series(*areas):
    """From 2023Q1 on. The fifth value is after the book's last quarter, and must not count."""
    values = np.array(areas, dtype=float)
    return DatedSeries(tuple("ab"[: len(areas)]), END - 3, values, np.isnan(values))


MARKET = Market(
    rate=series([0.03, 0.04, 0.06, 0.07, 0.2]),
    house_prices=series([100, 100, 100, 100, 50], [100, 121, 121 * 1.21, 121 * 1.21**2, 50]),
    dispersion={},
    series={"unemploy": series([7, 5, 4, 4, 20], [9, 7, 6, 6, 20]), "income": series([50] * 5)},
)
FORECAST = pd.DataFrame(
    {
        "date": ["2024Q1", "2024Q2"],
        "market_rate": [0.08, 0.09],
        "house_price_growth": [0.9**4 - 1, 0.95**4 - 1],
        "unemploy": [8, 10],
    }
)
WITH_ACTUAL = pd.DataFrame(
    {
        "date": ["2023Q4", "2024Q1", "2024Q2"],
        "market_rate": [0.075, 0.08, 0.09],
        "house_price_index": [200, 180, 171],
        "unemploy": [4, 8, 10],
    }
)


def stated(frame=FORECAST, end=END, quarters=7, delays=None, market=MARKET, **keys):
    given = hazards.Forecast(frame, **keys) if keys else frame
    return dated_from_frames(given).paths(end, quarters, market, delays or {})


@pytest.mark.parametrize(
    ("reversion", "left", "words"),
    [
        ({"quarters": 0}, [0, 0, 0, 0, 0], "at once"),
        ({"half_life": 0}, [0, 0, 0, 0, 0], "at once"),
        ({"quarters": 4}, [0.75, 0.5, 0.25, 0, 0], "in a straight line over 4 quarters"),
        ({"half_life": 1}, [1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32], "half-life of 1 quarters"),
        ({}, 2 ** -(np.arange(1, 6) / 8), "half-life of 8 quarters"),
    ],
)
def test_reversion_to_the_means_of_the_history(reversion, left, words):
    found, left = stated(reversion=reversion), np.array(left)
    paths = found.paths[""]
    assert paths.series["market_rate"][:, 0] == pytest.approx([0.08, 0.09, *(0.05 + 0.04 * left)])
    assert paths.series["unemploy"][:, 0] == pytest.approx([8, 10, *(6 + 4 * left)])
    steps = [0.9, 0.95, *(0.95**left * 1.1 ** (1 - left))]
    assert np.exp(paths.growth[:, 0]) == pytest.approx(steps)
    assert paths.start == pytest.approx({"market_rate": 0.07, "unemploy": 5})
    assert words in found.assumed["reversion"] and not found.warnings
    assert found.assumed["long-run unemploy"] == "6, the history's mean from 2023Q1 to 2023Q4"


def test_an_index_a_stated_long_run_and_a_scaled_shock():
    rule = {"quarters": 2, "market_rate": 0.03, "house_price_growth": 0, "unemployment": 2}
    rule["series"] = {"income": 60}
    found = stated(WITH_ACTUAL.assign(Income=40), quarters=4, reversion=rule, house_price_scale=0.5)
    paths = found.paths[""]
    assert paths.start == pytest.approx({"market_rate": 0.075, "unemploy": 4, "income": 40})
    assert paths.series["market_rate"][:, 0] == pytest.approx([0.08, 0.09, 0.06, 0.03])
    assert paths.series["unemploy"][:, 0] == pytest.approx([8, 10, 6, 2])
    assert paths.series["income"][:, 0] == pytest.approx([40, 40, 50, 60])
    assert np.exp(paths.growth[:, 0]) == pytest.approx([0.9**0.5, 0.95**0.5, 0.95**0.25, 1])
    assert found.assumed["long-run income"] == "60, stated"
    assert found.assumed["national unemploy"] == "4 in 2023Q4, the forecast's own row"


def test_lagged_series_first_see_the_quarters_before_the_forecast():
    lagged = replace(
        MARKET,
        house_prices=MARKET.house_prices.lagged(1),
        series={"unemploy": MARKET.series["unemploy"].lagged(2)},
    )
    delays = {"unemploy": [2], "house_prices": [1, 0]}
    paths = stated(WITH_ACTUAL, quarters=3, delays=delays, market=lagged).paths[""]
    # The areas' mean was 6, 5, 5 in the last three quarters, and ends 1 above the nation.
    assert paths.start["unemploy"] == pytest.approx(5)
    assert paths.series["unemploy"][:, 0] == pytest.approx([4, 4, 8])
    assert np.exp(paths.growth[:, 0]) == pytest.approx([1.1, 0.9, 0.95])
    assert np.exp(paths.growth_in(0, source=1)[:2, 0]) == pytest.approx([0.9, 0.95])


def both(first, second):
    return pd.concat([first.assign(scenario="A"), second.assign(scenario="B")])


def test_scenarios_of_two_lengths_in_any_order():
    found = stated(both(FORECAST[::-1], FORECAST[:1]), quarters=3, reversion={"quarters": 0})
    rates = {name: paths.series["market_rate"][:, 0] for name, paths in found.paths.items()}
    assert rates["A"] == pytest.approx([0.08, 0.09, 0.05])
    assert rates["B"] == pytest.approx([0.08, 0.05, 0.05])


def test_an_old_forecast_and_fast_growth_get_warnings():
    assert "taken as actual values" in stated(WITH_ACTUAL, end=END + 1).warnings[0]
    assert "by 80% a year" in stated(FORECAST.assign(house_price_growth=0.8)).warnings[0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": END - 1}, "starts in 2024Q1, and the loans' data end in 2023Q3"),
        ({"end": END + 2}, "ends in 2024Q2, and the loans' data end in 2024Q2"),
        ({"frame": WITH_ACTUAL[::2]}, "2024Q2 has no 2024Q1 before it"),
        ({"frame": FORECAST.assign(date=["2024-01", "2024-02"])}, "repeats a quarter"),
        ({"frame": FORECAST.assign(date=[2024, 2025])}, "is a year"),
        ({"frame": WITH_ACTUAL[1:]}, "no house_price_index for 2023Q4"),
        ({"frame": WITH_ACTUAL.assign(house_price_index=[3, 2, 1])}, "Give the index itself"),
        ({"frame": WITH_ACTUAL.assign(house_price_growth=0)}, "has both"),
        ({"frame": FORECAST.assign(market_rate=6.5)}, "Give an annual decimal"),
        ({"frame": FORECAST.assign(house_price_growth=-3)}, "Give an annual decimal"),
        ({"frame": FORECAST.assign(unemploy=[8, 0.1])}, "unemploy is 0.1, and the market's"),
        ({"frame": FORECAST.assign(income=50_000)}, "same units"),
        ({"frame": FORECAST.assign(unemploy=[None, 8])}, "no unemploy for 2024Q1"),
        ({"frame": FORECAST.assign(unemploy=[8, None])}, "unemploy nan is empty"),
        ({"frame": FORECAST.assign(incme=50)}, "Did you mean income"),
        ({"frame": both(FORECAST, FORECAST[1:])}, 'B starts later than "A"'),
        ({"frame": both(WITH_ACTUAL, WITH_ACTUAL.assign(unemploy=9))}, "scenarios differ"),
        ({"reversion": {"quarters": 4, "half_life": 8}}, "not both"),
        ({"reversion": {"series": {"income": 50}}}, "none of the further series"),
        ({"reversion": {"series": {"unemploy": 0.05}}}, "same units"),
        ({"reversion": {"market_rate": 5.5}}, "reversion.market_rate is 5.5"),
        ({"house_price_scale": 50}, "house_price_scale is 50"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(hazards.InputError, match=message):
        stated(**changes)


def test_a_spreadsheets_file_and_the_keys_of_an_undated_one(tmp_path):
    file = tmp_path / "own.csv"
    file.write_text(
        "Quarter;Market rate;House price growth;Unemploy;\nQ4 2023;7,5%;;4;\nQ1 2024;8%;-10%;8,5;\n"
    )
    given = hazards.read_scenarios(file, reversion={"quarters": 0})
    paths = stated(given, quarters=2).paths[""]
    assert paths.start == pytest.approx({"market_rate": 0.075, "unemploy": 4})
    assert paths.series["unemploy"][:, 0] == pytest.approx([8.5, 6])
    assert np.exp(paths.growth[:, 0]) == pytest.approx([0.9**0.25, 1.1])

    file.write_text("date,market_rate,house_price_growth,comment\n2024Q1,0.06,0,as agreed\n")
    with pytest.raises(hazards.InputError, match="comment holds no numbers"):
        hazards.read_scenarios(file)

    file.write_text("quarter,market_rate,house_price_growth\n1,0.06,0\n")
    with pytest.raises(hazards.InputError, match="house_price_scale is for dated scenarios"):
        hazards.read_scenarios(file, house_price_scale=0.5)
