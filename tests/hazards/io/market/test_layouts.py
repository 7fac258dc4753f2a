"""The expected values follow by hand from how made_files.py writes them."""

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from hazards.errors import InputError
from hazards.io.market.series import by_quarter, read_observations, read_sales
from hazards.io.options import HousePrices, Rate, SeriesFile
from tests.hazards.io.market.made_files import (
    BLS_MONTHS,
    FILES,
    LOANS,
    ZILLOW,
    bls,
    fred,
    local,
    quarterly,
    text,
    zillow,
)


@pytest.fixture
def read(tmp_path):
    """From a made file's name, a text, or texts by name in a folder."""

    def observations(content, role="house_prices", **keys):
        path = tmp_path / "download"
        if isinstance(content, dict):
            (path := tmp_path / "folder").mkdir()
            for name, rows in content.items():
                (path / name).write_text(text(rows), newline="")
        elif content in FILES:
            FILES[content].write(path)
        else:
            path.write_text(content, newline="")
        return read_observations(SeriesFile(**keys), path, role, "market.x")

    return observations


def values(observations):
    frame = by_quarter(observations, SeriesFile(by="area", extend=0)).to_frame()
    assert (frame["quarter"].min(), frame["quarter"].max()) == ("2005Q1", "2008Q4")
    return {area: rows["value"].tolist() for area, rows in frame.groupby("area")}


def downloads(*ids):
    return {f"{k}.csv": fred(series, first=k) for k, series in enumerate(ids)}


@pytest.mark.parametrize("name", FILES)
def test_every_layout_gives_its_quarterly_values(read, name):
    made = FILES[name]
    found = read(name, made.role, **made.keys)
    assert values(found) == {a: quarterly(k, made.frequency) for k, a in enumerate(made.areas)}
    assert found.warnings == []


@pytest.mark.parametrize(
    ("content", "keys", "number", "frequency"),
    [
        ("zillow_states.csv", {"area": "TX"}, 1, "M"),
        ("zillow_metros.csv", {"area": "USA"}, 0, "M"),
        ("zillow_counties.csv", {"area": "Lake County, TX"}, 1, "M"),
        ("zillow_zips.csv", {"area": 1001}, 0, "M"),
        ("at_nation.csv", {"area": "New England"}, 1, "Q"),
        ("at_metro.csv", {"area": "Abilene, TX"}, 1, "Q"),
        ("at_remarks.txt", {"area": "texas"}, 1, "Q"),
        ("po_monthly.xlsx", {"area": "Pacific"}, 2, "M"),
        ("po_monthly.xlsx", {"area": "USA", "columns": {"value": "USA (SA)"}}, 1, "M"),
        ("master.csv", {"area": "USA"}, 0, "Q"),
        ("master.csv", {"area": 10420}, 6, "Q"),
        ("master.csv", {"area": "USA", "select": {"frequency": "monthly"}}, 2, "M"),
        ("master.csv", {"area": "USA", "select": {"hpi_flavor": "purchase-only"}}, 3, "Q"),
        ("master.csv", {"area": "Ohio", "select": {"hpi_type": "non-metro"}}, 5, "Q"),
        ("master.csv", {"area": "OH", "columns": {"value": "index_sa"}}, 14, "Q"),
        ("la.data.3.States", {"area": "Texas", "role": "other"}, 1, "M"),
        ("la.data.3.States", {"select": {"series_id": local(39, "04")}, "role": "other"}, 2, "M"),
        (downloads("CSUSHPINSA", "MIXRNSA", "MIXRSA"), {"area": "USA"}, 0, "M"),
        (downloads("CSUSHPINSA", "MIXRHTSA"), {"area": "Miami"}, 1, "M"),
        (downloads("CASTHPI", "TXSTHPI"), {"area": "TX"}, 1, "M"),
    ],
)
def test_one_area_or_index_serves_all_loans(read, content, keys, number, frequency):
    assert values(read(content, **keys)) == {"": quarterly(number, frequency)}


def test_choices_and_rows_left_out_are_noted(read):
    notes = " ".join(read("master.csv", by="state").notes)
    assert "hpi_flavor all-transactions, not purchase-only. market.x.select.hpi_flavor" in notes
    assert "hpi_type traditional, not non-metro" in notes
    assert "left out 4 annual averages" in str(read("bls_months.txt", "other").notes)
    assert "skipped 4 remarks, the first on line 1" in str(read("at_remarks.csv", by="state").notes)


def test_a_city_keeps_its_name_and_does_not_silently_serve_all(read):
    cities = read(downloads("NYXRCSA", "WDXRCSA"), by="place")
    assert list(values(cities)) == ["New York", "Washington"]
    assert "Case-Shiller's index for Miami" in read(text(fred("MIXRNSA"))).warnings[0]


def test_rents_in_zillows_layout_are_not_silently_prices(read):
    rents = f"{ZILLOW},2005-01-31,2005-02-28\n1,0,Ohio,state,,900,910\n"
    assert "does not look like" in read(rents, by="state").warnings[0]


def test_a_shortened_last_row_is_not_silently_whole(read):
    assert "may be cut" in read(FILES["non_metro.txt"].content[:-4], by="state").warnings[0]


def test_a_preliminary_value_and_months_under_a_stated_column(read):
    series = "Series ID,Year,Period,Value\nA,2005,M11,4\nA,2005,M12,5(P)\nA,2005,M13,9\n"
    assert read(series, "other", columns={"month": "Period"}).frame["value"].tolist() == [4, 5]


@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_master_files_rows_changes_nothing(read, seed):
    header, *rows = FILES["master.csv"].content.splitlines(keepends=True)
    shuffled = header + "".join(np.random.default_rng(seed).permutation(rows))
    assert values(read(shuffled, by="state")) == {"OH": quarterly(0, "Q"), "TX": quarterly(1, "Q")}


STATE = {"by": "state"}
REFUSALS = [
    (downloads("MIXRNSA", "SDXRNSA", "NYXRNSA"), STATE, "Case-Shiller.*Miami.*not by state"),
    (downloads("MIXRHTSA", "SDXRHTSA"), {"by": "property_state"}, "Case-Shiller"),
    (downloads("MNXR", "DEXR"), STATE, "Case-Shiller"),
    (downloads("NYXRCNSA"), STATE, "Case-Shiller"),
    (downloads("MIXRNSA", "CASTHPI"), STATE, "Case-Shiller"),
    (downloads("MIXRNSA"), {"area": "MI"}, "Case-Shiller.*no area"),
    (downloads("NYXRNSA"), {"area": "NY"}, "Case-Shiller.*no area"),
    (downloads("MIXRNSA", "SDXRSA"), {"by": "city"}, "different series"),
    (downloads("MIXRNSA", "SDXRNSA"), {}, r"x\.by.*x\.area"),
    (text(fred("MIXRNSA", "SDXRNSA")), STATE, "Case-Shiller"),
    (text(fred("MIXRNSA", "MIXRSA")), {"area": "Miami"}, r"different indexes.*columns\.value"),
    (text(fred("CSUSHPINSA_PC1")), {}, "needs its level"),
    ("case_shiller.csv", STATE, "Case-Shiller.*not by state"),
    ("zillow_metros.csv", STATE, "not by state"),
    ("zillow_states.csv", {"by": "state", "columns": {"area": "RegionID"}}, "not by state"),
    (zillow(ZILLOW, [0, "Ohio", "state", ""], [1, "Troy", "city", ""]), STATE, "RegionType"),
    ("zillow_states.csv", {"area": "USA"}, 'no area "USA"'),
    ("annual_county.xlsx", {"area": "Lake"}, "several areas named.*01001, 48201"),
    ("at_nation.csv", {}, 'x.area = "USA"'),
    ("master.csv", {"by": "state", "select": {"hpi_flavor": "purchase"}}, "purchase-only"),
    ("master.csv", {"select": {"flavour": "a"}}, "no column flavour"),
    ("la.data.3.States", STATE, "holds BLS unemployment rates"),
    (bls(["A1", "B2"], BLS_MONTHS, None), {}, r'x\.select = { series_id = "A1" }'),
    (bls([local(39, "04"), local(39, "05")], BLS_MONTHS, None), {}, r"select\.series_id"),
    (zillow(f"{ZILLOW},BaseDate", [0, "Ohio", "state", "", "2004-12-31"]), STATE, "forecasts"),
    (FILES["bls_api.json"].content[:-9], {}, "not a whole answer"),
    ("year,period,value\n2005,1,4\n2005,2,5\n", {}, "may be months or quarters"),
    ("date,value\n2005,4\n", {"area": "USA"}, "no column of areas"),
    ("OH,2005,1,100\nOH,2005,2,101,5\nOH,2005,3,102\n", STATE, "line 2.*5 fields"),
    ("OH,2005,1,100\nOH,2005,2\nOH,2005,3,102\n", STATE, "line 2.*3 fields"),
]


@pytest.mark.parametrize(("content", "keys", "message"), REFUSALS, ids=range(len(REFUSALS)))
def test_refusals(read, content, keys, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        read(content, **keys)


def test_area_and_by_exclude_each_other_and_the_short_rate_may_choose_again():
    with pytest.raises(ValidationError, match="either by"):
        Rate(path="a", by="state", area="USA")
    assert Rate(path="a", area="USA", fifteen_year={}).fifteen_year.area == "USA"
    short = Rate(path="a", by="state", fifteen_year={"area": "USA"}).fifteen_year
    assert (short.by, short.area) == (None, "USA")


def test_the_sales_of_one_area(tmp_path):
    (path := tmp_path / "s.csv").write_text(
        "house_id,date,price,state\n1,2005-01,10,Ohio\n2,2005-01,20,Texas\n1,2006-01,30,OH\n"
    )
    sales = read_sales(HousePrices(sales=path, area="OH"))
    assert sales.frame["price"].tolist() == [10, 30]
    assert "area" not in sales.frame and sales.left_out["in another area"] == 1


def test_a_panel_with_one_area_in_every_section(tmp_path, command):
    (tmp_path / "loans.csv").write_text(
        LOANS.replace("10180", "99998").replace(",360,", ",180,", 1)
    )
    rates = [
        f"{a},{y}Q{q},{r},{r - 1}"
        for a, r in (("USA", 6), ("West", 9))
        for y in range(2005, 2009)
        for q in "1234"
    ]
    (tmp_path / "rates.csv").write_text("\n".join(["area,date,long,short", *rates, ""]))
    for name in ("at_metro.csv", "po_monthly.xlsx", "la.data.3.States"):
        FILES[name].write(tmp_path / name)
    (study := tmp_path / "study.toml").write_text(
        """
        loans.path = "loans.csv"
        [market.rate]
        path = "rates.csv"
        area = "USA"
        columns.value = "long"
        fifteen_year.columns.value = "short"
        [market.house_prices]
        path = "at_metro.csv"
        by = "msa"
        variance.B = 0.0025
        fallback = { path = "po_monthly.xlsx", area = "USA" }
        [market.series.jobless]
        path = "la.data.3.States"
        area = "TX"
        """
    )
    outcome = command("panel", study, "--out", tmp_path / "out")
    assert outcome.status == 0, outcome.err
    files = (tmp_path / "out").rglob("*.parquet")
    panel = next(frame for frame in map(pd.read_parquet, files) if "jobless" in frame)
    assert panel.groupby("loan_id", observed=True)["market_rate"].mean().tolist() == pytest.approx(
        [0.05, 0.06]
    )
    assert set(panel["jobless"]) <= set(quarterly(1, "M"))
    assert "by msa for 1 loan" in outcome.out
