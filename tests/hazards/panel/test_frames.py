"""`build_panel` on frames. Its numbers are those of the simulation's own panel."""

import numpy as np
import pandas as pd
import pytest

import hazards
from hazards.errors import DataWarning


@pytest.fixture(scope="module")
def book():
    return hazards.simulate(300, seed=3, late_entry=0.3)


def build(book, loans=None, **changes):
    arguments = {
        "rate": book.rates.rename(columns={"area": "region"}),
        "house_prices": book.house_prices.rename(columns={"area": "metro"}),
        "variance": book.dispersion,
        "series": {
            name: hazards.MarketSeries(frame, by="metro" if "income" in name else "district")
            for name, frame in book.series.items()
        },
        "lattice": hazards.TianLattice(mean=0.10, reversion=0.08, volatility=0.04),
        "groups": {"ltv_group": {"of": "ltv", "breaks": [0.8, 0.9]}},
    }
    return hazards.build_panel(book.loans if loans is None else loans, **arguments | changes)


@pytest.mark.parametrize("before_entry", [False, True])
@pytest.mark.parametrize(
    "held",
    [
        lambda loans: loans,
        lambda loans: loans.convert_dtypes().set_axis([7] * len(loans)),
        lambda loans: loans.assign(
            origination_date=loans["origination_date"].dt.strftime("%Y-%m"),
            end_date=loans["end_date"].dt.to_period("Q"),
            first_observed=loans["first_observed"].dt.tz_localize("Asia/Tokyo"),
            status=loans["status"].str.title().astype("category"),
        ),
    ],
)
def test_frames_in_any_form_give_the_simulated_panel(book, held, before_entry):
    loans = held(book.loans)
    untouched = loans.copy()
    panel = build(book, loans, before_entry=before_entry)
    expected = book.panel(before_entry=before_entry)
    pd.testing.assert_frame_equal(panel, expected, check_like=True, check_dtype=False)
    pd.testing.assert_frame_equal(loans, untouched)
    assert panel.attrs["left_out"] == {}


def test_loans_left_out_are_counted_and_warned_of(book):
    loans = book.loans.copy()
    loans.loc[:1, "ltv"], loans.loc[2, "metro"] = None, "nowhere"
    with pytest.warns(DataWarning) as caught:
        panel = build(book, loans)
    assert "3 of 300 loans are left out" in str(caught[-1].message)
    assert panel.attrs["left_out"] == {"no ltv": 2, "no house price index for its area": 1}
    assert panel["loan_id"].nunique() == 297


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"note_rate": 6.5}, "note_rate 6.5 is above 0.4, and looks like percent"),
        ({"ltv": 80}, "looks like percent"),
        ({"loan_id": "a"}, "duplicate"),
        ({"status": "sold"}, "status sold is unknown"),
        ({"end_date": "1970-01"}, "end_date 1970-01 is before origination_date"),
        ({"end_date": "03/04/1990"}, "cannot be read as a date"),
        ({"end_date": "1990-13"}, "cannot be read as a date"),
        ({"end_date": 1995}, "only a year"),
        ({"first_observed": "2001Q1"}, "is after end_date"),
        ({"term_months": "long"}, "not a number"),
        ({"ltv": None}, r"No loan is left to use: no ltv \(300\)"),
    ],
)
def test_invalid_loans_are_refused(book, change, message):
    with pytest.raises(hazards.InputError, match=message):
        build(book, book.loans.assign(**change))


def test_unusable_market_frames_are_refused(book):
    rates = book.rates.rename(columns={"area": "region"})
    for change, message in [
        ({"rate": rates.assign(value=100 * rates["value"])}, "rate: .* looks like percent"),
        ({"rate": book.rates}, "area, which is no column of the loans"),
        ({"rate": rates.drop(columns="region")}, "two values for"),
        ({"rate": rates[rates["date"] < "1990"]}, '(?s)^rate does not.* censor_at = "1989Q4"'),
        ({"rate": hazards.MarketSeries(rates, fallback=rates)}, "cannot have fallback"),
        ({"variance": None}, "needs the dispersion"),
        ({"groups": {"high": [0.8]}}, "Give groups as in"),
    ]:
        with pytest.raises(hazards.InputError, match=message):
            build(book, **change)


@pytest.mark.filterwarnings("ignore::hazards.errors.DataWarning")
def test_a_repeat_sales_index_brings_its_areas_and_dispersion(book):
    area = book.loans["metro"].mode()[0]
    index = hazards.repeat_sales_index(book.sales[book.sales["area"] == area])
    levels = index.index.rename(columns={"area": "metro", "quarter": "date", "index": "value"})
    expected = build(
        book, house_prices=levels[["metro", "date", "value"]], variance=index.dispersion[area]
    )
    pd.testing.assert_frame_equal(build(book, house_prices=index, variance=None), expected)
    assert set(expected["metro"]) == {area}


def test_the_distance_to_default_is_mertons(book):
    rows = hazards.add_structural_covariates(book.panel(), "distance_to_default", spread=0.01)
    drift = rows["market_rate"] - 0.01 - 0.1**2 / 2
    expected = (drift - np.log(rows["cltv"])) / 0.1
    assert rows["distance_to_default"].to_numpy() == pytest.approx(expected.to_numpy())


def test_curves_say_which_rows_they_leave_out(book):
    panel = book.panel()
    holed = panel.assign(region=panel["region"].mask(panel.index < 5))
    with pytest.warns(DataWarning, match="5 loan-quarters lack region"):
        assert hazards.cell_hazards(holed, by="region")["at_risk"].sum() == len(panel) - 5
    with pytest.raises(hazards.InputError, match="table of durations"):
        hazards.incidence(panel.drop_duplicates("loan_id", keep="last"))


def test_only_a_partial_quarter_that_loans_use_is_warned_of(book):
    months = pd.period_range("1970-02", "1995-02", freq="M")
    rate = pd.DataFrame({"date": months[months != "1980-01"], "value": 0.1})
    with pytest.warns(DataWarning, match="1 quarterly value from fewer .* months, in 1980Q1.$"):
        build(book, rate=rate)
