"""Small panels worked out on paper, and a large one against plain formulas."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special

from hazards import InputError, TianLattice, poption
from hazards.compute.special import log_normal_cdf
from hazards.data.groups import Grouping
from hazards.house_prices.dispersion import Dispersion
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.panel.building import expand_loans


def series(values, by=None):
    """Quarterly values from 2000Q1, by area."""
    rows = [
        (area, date, value)
        for area, own in values.items()
        for date, value in zip(pd.date_range("2000", periods=len(own), freq="QS"), own, strict=True)
    ]
    return DatedSeries.from_observations(
        pd.DataFrame(rows, columns=["area", "date", "value"]), by=by
    )


MARKET = Market(
    rate=series({"": [0.08] * 12}),
    house_prices=series({"North": [100, 80, *[100] * 10]}, by="area"),
    dispersion={"North": Dispersion(0.01, 0.02, 0.01)},
)


def loans(*rows):
    usual = {"origination_date": "2000-02", "end_date": "2001-01", "first_observed": None}
    usual |= {"status": "prepaid", "term_months": 360, "note_rate": 0.12, "ltv": 0.9}
    frame = pd.DataFrame(
        [{"loan_id": f"L{k}", "area": "North"} | usual | r for k, r in enumerate(rows)]
    )
    dates = ["origination_date", "end_date", "first_observed"]
    return frame.assign(**{name: pd.to_datetime(frame[name]) for name in dates})


@pytest.mark.parametrize(
    ("loan", "rows"),
    [
        # Made in 2000Q1, prepaid in 2001Q1: four quarters later.
        ({}, [(1, 0), (2, 0), (3, 0), (4, 1)]),
        # First seen in 2000Q3, at age 2, so at risk from age 3.
        ({"first_observed": "2000-09", "status": "defaulted"}, [(3, 0), (4, 2)]),
        # Seen within its origination quarter: no late entry.
        ({"first_observed": "2000-03", "end_date": "2000-06"}, [(1, 1)]),
        # An exit in the origination quarter counts at age 1.
        ({"end_date": "2000-03", "status": "defaulted"}, [(1, 2)]),
        # Ten months are four quarters. A payoff at age 4 is maturity: censored at age 3.
        ({"term_months": 10}, [(1, 0), (2, 0), (3, 0)]),
        # One quarter earlier it is a prepayment.
        ({"term_months": 10, "end_date": "2000-12"}, [(1, 0), (2, 0), (3, 1)]),
    ],
)
def test_ages_and_events(loan, rows):
    found = expand_loans(loans(loan), MARKET).rows
    assert list(zip(found["age"], found["event"], strict=True)) == rows


def test_loans_without_rows_are_listed():
    table = loans(
        {},
        {"first_observed": "2000-07", "end_date": "2000-09"},
        {"first_observed": "2000-04", "end_date": "2000-06"},
        {"term_months": 3},
        {"area": "South"},
        {"area": None},
    )
    panel = expand_loans(table, MARKET)
    assert set(panel.rows["loan_id"]) == {"L0"}
    assert panel.left_out["reason"].tolist() == [
        *["ends in the quarter in which it was first observed"] * 2,
        "matures before its first quarter at risk",
        *["no house price index for its area"] * 2,
    ]


def test_the_newest_loans_need_no_market_after_the_data():
    last = {"origination_date": "2002-11", "end_date": "2002-12"}  # MARKET ends in 2002Q4
    panel = expand_loans(loans(last | {"status": "censored"}, last), MARKET)
    assert panel.left_out["loan_id"].tolist() == ["L0"]
    found = panel.rows[["loan_id", "age", "event", "market_rate"]].to_numpy().tolist()
    assert found == [["L1", 1, 1, 0.08]]
    assert panel.matches.filled["market.rate"] == 1


def test_when_a_loan_ended_decides_neither_its_index_nor_whether_it_is_kept():
    prices = series({"North": [100] * 6, "South": [100] * 12}, by="area")
    spread = dict.fromkeys(["North", "South", "fallback:"], Dispersion(0.01, 0.02, 0.01))
    market = replace(MARKET, house_prices=prices, dispersion=spread)
    table = loans({"end_date": "2000-06"}, {"end_date": "2002-06"}, {"term_months": 12})
    panel = expand_loans(table, market)
    assert panel.left_out.empty
    assert panel.matches.index_holes == 1
    assert (panel.rows["cltv"].isna() == (panel.rows["quarter"].astype(str) > "2001Q2")).all()
    prices = prices.with_alternative("fallback", series({"": [100, *[50] * 11]}))
    first = expand_loans(table, replace(market, house_prices=prices)).rows.query("age == 1")
    assert (first["cltv"] > 1.5).tolist() == [True, True, False]


def test_one_row_on_paper():
    # Three quarters at 12%: a(3) = 2.828611, a(2) = 1.913470; at 8%, a(2) = 1.941561.
    # At age 1 prices are down a fifth and the variance is 0.01 + 0.02 + 0.01 = 0.2^2.
    row = expand_loans(loans({"term_months": 9}), MARKET).rows.iloc[0]
    assert row["quarter"] == "2000Q2"
    assert row["poption"] == pytest.approx(0.014468, abs=1e-6)  # 1 - 1.913470 / 1.941561
    assert row["cltv"] == pytest.approx(0.761028, abs=1e-6)  # 0.9 * 1.913470 / 2.828611 / 0.8
    assert row["eqr"] == pytest.approx(0.238972, abs=1e-6)
    assert row["pneq"] == pytest.approx(0.08606, abs=1e-5)  # Phi(-0.273085 / 0.2)
    assert row["logpneq"] == pytest.approx(-0.024527, abs=1e-6)


def test_every_row_against_plain_formulas(simulation, panel):
    rows = panel.sample(3000, random_state=1).reset_index(drop=True)
    now = pd.PeriodIndex(rows["quarter"].astype(str), freq="Q")
    made = now - rows["age"].to_numpy(dtype=int)

    def look_up(frame, by, periods):
        keys = [frame["area"], frame["date"].dt.to_period(periods.freq)]
        return frame["value"].groupby(keys).mean()[list(zip(rows[by], periods, strict=True))].values

    def a(rate, n):
        return (1 - (1 + rate / 4) ** -n) / (rate / 4)

    note, left, rate = (
        rows["note_rate"],
        120 - rows["age"],
        look_up(simulation.rates, "region", now),
    )
    index = [look_up(simulation.house_prices, "metro", when) for when in (now, made)]
    cltv = rows["ltv"] * a(note, left) / a(note, 120) / (index[0] / index[1])
    z = np.log(cltv) / np.sqrt(simulation.dispersion.variance(rows["age"]))
    median = look_up(simulation.series["median_income"], "metro", made.asfreq("Y"))
    lattice = TianLattice(mean=0.10, reversion=0.08, volatility=0.04)
    payment = rows["amount"] * note / 12 / (1 - (1 + note / 12) ** -360)
    expected = {
        "poption": 1 - a(note, left) / a(rate, left),
        "latpoption": lattice.latpoption(note, rate, left),
        "eqr": 1 - cltv,
        "pneq": special.ndtr(z),
        "logpneq": 0.01 * special.log_ndtr(z),
        "unemploy": look_up(simulation.series["unemploy"], "district", now),
        "divorce": look_up(simulation.series["divorce"], "district", now.asfreq("Y")),
        "income_ratio": rows["income"] / median,
        "payment_to_income": 12 * payment / rows["income"],
        "vintage": made.year,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(rows[name], values, rtol=1e-9, atol=1e-13, err_msg=name)


def test_log_pneq_agrees_with_scipy_and_survives_underflow():
    z = np.concatenate([np.linspace(-45, 12, 20_001), [-300, -36, np.nextafter(9, 0), 9]])
    found = [log_normal_cdf(value) for value in z]
    np.testing.assert_allclose(found, special.log_ndtr(z), rtol=1e-13, atol=1e-15)


def test_burnout_counts_the_quarters_before_entry_too():
    market = replace(MARKET, rate=series({"": [0.11, 0.08, 0.15, 0.10, 0.09]}))
    panel = expand_loans(loans({"first_observed": "2000-07"}), market)
    first, third = poption(0.12, 0.08, 119), poption(0.12, 0.10, 117)
    assert panel.rows["burnout"].tolist() == pytest.approx([first, first + third])
    assert panel.rows["sato"].tolist() == pytest.approx([0.01, 0.01])
    assert panel.rows["season"].tolist() == ["Q4", "Q1"]
    assert panel.before_entry[["age", "event"]].to_numpy().tolist() == [[1, 0], [2, 0]]


def test_income_groups_put_a_break_in_the_lower_group():
    table = loans(*({"income": x, "median_income": 100} for x in (60, 61, 100, 150, 151, 0)))
    groups = expand_loans(table, MARKET).rows.query("age == 1")["income_group"]
    assert groups.tolist()[:5] == ["INCLL", "INCL", "INCL", "INCH", "INCHH"]
    assert pd.isna(groups.iloc[5])


def test_groups_may_change_over_a_loans_life():
    rows = expand_loans(
        loans({}), MARKET, {"water": Grouping("cltv", (1.0,), ("up", "under"))}
    ).rows
    assert rows["water"].tolist() == ["under", "up", "up", "up"]


def test_a_loan_that_lacks_a_series_stays_and_is_counted():
    market = replace(MARKET, series={"jobs": series({"01": np.arange(12.0)}, by="county")})
    panel = expand_loans(loans({"county": 1.0}, {"county": 2.0}), market)
    assert panel.rows["jobs"].tolist()[:4] == [1, 2, 3, 4]
    assert panel.rows["jobs"][4:].isna().all()
    assert panel.matches.unmatched["market.series.jobs"] == {"2": 1}


def test_gaps_are_filled_by_rule_and_counted():
    gappy = series({"": [1, np.nan, 3, np.nan, np.nan, 6]}).with_gaps_filled(max_gap=1, extend=1)
    np.testing.assert_array_equal(gappy.values[0], [1, 2, 3, np.nan, np.nan, 6, 6])
    market = replace(MARKET, series={"x": gappy})
    table = loans({"end_date": "2000-07"}, {"origination_date": "2000-04", "end_date": "2000-07"})
    assert expand_loans(table, market).matches.filled["market.series.x"] == 1


def test_a_series_must_cover_the_loans():
    with pytest.raises(InputError, match=r"market\.rate does not cover.*2000Q2 to 2003Q1"):
        expand_loans(loans({"end_date": "2003-01"}), MARKET)
