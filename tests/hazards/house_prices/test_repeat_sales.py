from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.optimize import lsq_linear

from hazards.errors import InputError
from hazards.house_prices.repeat_sales import repeat_sales_index

DATES = pd.date_range("2000-01-01", periods=80, freq="QS")


def sales_of(bought, sold, change, prefix="h"):
    """Two sales for each house, in quarters counted from 2000Q1."""
    bought, sold, change = np.broadcast_arrays(bought, sold, change)
    return pd.DataFrame(
        {
            "house_id": 2 * [f"{prefix}{number}" for number in range(len(change))],
            "date": DATES[np.concatenate([bought, sold])],
            "price": 1000 * np.exp(np.concatenate([0 * change, change])),
        }
    )


def random_pairs(size, quarters, seed, abc=(0.01, 0.002, 0.0001)):
    """Pairs about an index whose log rises 0.01 a quarter."""
    rng = np.random.default_rng(seed)
    bought, sold = np.sort(rng.integers(quarters, size=(2, size)), axis=0)
    bought, sold = bought[sold > bought], sold[sold > bought]
    held = sold - bought
    return bought, sold, rng.normal(0.01 * held, np.sqrt(np.polyval(abc[::-1], held)))


def counted(result):
    return result.counts.groupby("reason")["count"].sum().to_dict()


def test_three_stages_agree_with_statsmodels_on_the_full_design():
    bought, sold, change = random_pairs(1500, 24, seed=1)
    design = (np.eye(24)[sold] - np.eye(24)[bought])[:, 1:]
    powers = np.vander(sold - bought, 3, increasing=True)
    squares = sm.OLS(change, design).fit().resid ** 2
    abc = lsq_linear(powers, squares, bounds=(0, np.inf), method="bvls").x
    peer = sm.WLS(change, design, weights=1 / (powers @ abc)).fit()

    result = repeat_sales_index(sales_of(bought, sold, change), clean=False)
    level = 100 * np.exp(peer.params)
    assert astuple(result.dispersion[""]) == pytest.approx(abc, rel=1e-8)
    assert result.index["index"].tolist() == pytest.approx([100, *level], rel=1e-10)
    assert result.index.std_error.tolist() == pytest.approx([0, *(level * peer.bse)], rel=1e-8)


def test_the_true_variance_function_is_recovered():
    result = repeat_sales_index(sales_of(*random_pairs(60_000, 40, seed=2)), clean=False)
    # Over 20 seeds each estimate's standard deviation is at most a tenth of its true value.
    assert astuple(result.dispersion[""]) == pytest.approx((0.01, 0.002, 0.0001), rel=0.3)


def test_two_quarters_give_the_geometric_mean_and_its_error():
    change = np.linspace(-0.1, 0.3, 21)
    last = repeat_sales_index(sales_of(0, 4, change)).index.iloc[-1]
    assert (last.area, last.quarter, last.pairs, last.status) == ("", "2001Q1", 21, "estimated")
    assert last["index"] == pytest.approx(100 * np.exp(0.1))
    assert last.std_error == pytest.approx(100 * np.exp(0.1) * change.std(ddof=1) / np.sqrt(21))


def test_sales_exactly_on_the_index_are_all_kept():
    result = repeat_sales_index(sales_of(0, 4, np.zeros(20)))
    assert result.pairs == {"": 20}
    assert result.index["index"].dropna().tolist() == [100, 100]
    assert "implausibly low" in result.warnings[0]


def test_quarters_are_labelled_and_the_main_set_starts_at_100():
    sales = pd.concat(
        [
            sales_of(0, 4, [0.5, 0.6], "island"),
            sales_of(1, 5, np.linspace(0, 0.2, 15), "main"),
            sales_of(1, 6, [0.3], "thin"),
            pd.DataFrame({"house_id": ["once"], "date": DATES[[7]], "price": [5.0]}),
        ]
    )
    result = repeat_sales_index(sales)
    assert result.index.quarter.tolist() == [f"{y}Q{q}" for y in (2000, 2001) for q in (1, 2, 3, 4)]
    expected = "unconnected estimated empty empty unconnected estimated thin empty"
    assert " ".join(result.index.status) == expected
    assert result.index.pairs.tolist() == [2, 16, 0, 0, 2, 15, 1, 0]
    logs = np.array([np.nan, 0, np.nan, np.nan, np.nan, 0.1, 0.3, np.nan])
    np.testing.assert_allclose(result.index["index"], 100 * np.exp(logs))
    assert counted(result)["not connected to the area's other quarters"] == 2
    assert "(2 of 8): 2000Q1, 2001Q1." in result.warnings[-1]


@pytest.fixture
def dirty_sales():
    faults = pd.DataFrame(
        [
            (None, "2000-01-01", 1000, None),
            (" ", "2001-01-01", 1000, None),
            ("undated", None, 1000, None),
            ("unpriced", "2000-01-01", np.nan, None),
            ("h0", "2000-07-01", 0, None),
            ("h1", "2001-03-31", 1, None),
            ("h2", "2002-01-01", 9000, "bulk"),
            ("h3", "2002-01-01", 9000, "bulk"),
            ("entered twice", "2000-01-01", 700, "own"),
            ("entered twice", "2000-01-01", 700, "own"),
        ],
        columns=["house_id", "date", "price", "deed"],
    )
    return pd.concat(
        [
            sales_of(0, 4, np.linspace(0, 0.2, 30)),
            sales_of(0, 3, [0.4], "flip"),
            sales_of(0, 4, [2.3], "misprint"),
            faults.assign(date=pd.to_datetime(faults.date)),
        ]
    )


def test_cleaning_removes_and_counts_each_fault(dirty_sales):
    result = repeat_sales_index(dirty_sales)
    assert counted(result) == {
        "no house id": 2,
        "no date": 1,
        "no price": 1,
        "price not positive": 1,
        "one deed for several houses": 2,
        "not the house's dearest sale in the quarter": 2,
        "house sold only once": 1,
        "first sale of a house that sold again": 32,
        "held under a year": 1,
        "outlying price change": 1,
    }
    assert result.pairs == {"": 30}
    assert result.index["index"][4] == pytest.approx(100 * np.exp(0.1))


def test_without_cleaning_flips_outliers_and_bulk_deeds_stay(dirty_sales):
    assert repeat_sales_index(dirty_sales, clean=False).pairs == {"": 34}


def test_quarters_with_one_pair_do_not_make_the_other_pairs_look_like_outliers():
    sales = pd.concat(
        [sales_of(0, 4, np.linspace(0, 0.2, 20)), sales_of(0, np.arange(5, 23), 0.1, "lone")]
    )
    assert repeat_sales_index(sales).pairs == {"": 38}


def test_areas_are_separate_and_a_small_one_is_reported():
    east, west = (sales_of(*random_pairs(600, 12, seed)) for seed in (3, 4))
    areas = {"east": east, "west": west, "hamlet": sales_of(0, 4, [0.1, 0.2]), None: east[:3]}
    result = repeat_sales_index(pd.concat(some.assign(area=name) for name, some in areas.items()))
    alone = repeat_sales_index(west)
    assert list(result.dispersion) == list(result.pairs) == ["east", "west"]
    assert result.dispersion["west"] == alone.dispersion[""]
    assert result.index.query("area == 'west'")["index"].tolist() == alone.index["index"].tolist()
    assert counted(result)["too few pairs in the area"] == 2
    assert counted(result)["no area"] == 3
    assert "Too few pairs of sales for a house price index in hamlet." in result.warnings[0]


@pytest.mark.parametrize("clean", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_every_sale_is_accounted_for_in_any_row_order(seed, clean):
    rng = np.random.default_rng(seed)
    sales = pd.DataFrame(
        {
            "house_id": rng.integers(150, size=900),
            "date": DATES[rng.integers(40, size=900)],
            "price": rng.choice([0, np.nan, 90, 100, 110, 120, 130, 9000], 900),
            "area": rng.choice(["a", "b", "c"], 900, p=[0.6, 0.35, 0.05]),
            "deed": rng.integers(20, size=900),
        }
    )
    one = repeat_sales_index(sales, clean=clean)
    other = repeat_sales_index(sales.sample(frac=1, random_state=seed), clean=clean)
    assert one.counts["count"].sum() + sum(one.pairs.values()) == len(sales)
    assert one.index.equals(other.index)
    assert one.counts.equals(other.counts)
    assert (one.dispersion, one.warnings) == (other.dispersion, other.warnings)


@pytest.mark.parametrize(
    "recast",
    [
        lambda sales: sales.astype(str),
        lambda sales: sales.convert_dtypes(),
        lambda sales: sales.astype({"house_id": "category", "area": "category"}),
        lambda sales: sales.assign(date=sales.date.dt.date),
        lambda sales: sales.assign(date=sales.date.dt.to_period("Q")),
        lambda sales: sales.assign(date=sales.date.dt.tz_localize("Asia/Tokyo")),
        lambda sales: sales.assign(date=sales.date.dt.tz_localize("Asia/Tokyo").astype(str)),
    ],
)
def test_column_types_change_nothing(recast):
    sales = sales_of(*random_pairs(200, 12, seed=5)).assign(area="x")
    pd.testing.assert_frame_equal(
        repeat_sales_index(recast(sales)).index, repeat_sales_index(sales).index
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda sales: sales.drop(columns="price"), "no column price"),
        (lambda sales: sales.assign(price="$5"), r"row 1 \(40 such rows\): price '\$5'"),
        (lambda sales: sales.assign(date="3/4/2000"), "date '3/4/2000' is not a date"),
        (lambda sales: sales.assign(house_id=range(40)), "house sold only once: 40"),
        (lambda sales: sales.assign(price=0), "price not positive: 40"),
        (lambda sales: sales[:0], "The 0 sales give no house price index"),
    ],
)
def test_unusable_sales_are_refused(spoil, message):
    with pytest.raises(InputError, match=message):
        repeat_sales_index(spoil(sales_of(0, 4, np.linspace(0, 0.2, 20))))
