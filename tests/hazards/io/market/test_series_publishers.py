"""The files hold made-up numbers in their publishers' layouts; expected values are as written."""

from datetime import datetime

import openpyxl
import pytest

from hazards.errors import InputError
from hazards.io.market.series import by_quarter, read_observations
from hazards.io.options import FifteenYearRate, Rate
from hazards.market.observations import Observations

FRED = (
    "observation_date,MORTGAGE30US\n1991-08-23,9.5\n1991-08-30,9.25\n2022-11-17,6.5\n2022-11-23,6\n"
)
SURVEY = (
    "date,pmms30,pmms30p,pmms15,pmms15p,pmms51,pmms51p,pmms51m,pmms51spread\r\n"
    "8/23/1991,9.5, ,,,,,,\r\n8/30/1991,9.25,1.5,8.5,1.5,,,,\r\n"
    '11/17/2022,6.5,,5.5\r\n"11/23/2022","6.0","","5.0"\r\n'
)
SURVEY_SHEET = [
    [],
    [None, None, None, "A survey of rates"],
    [None, "U.S.", "30 yr", "U.S.", "15 yr"],
    [None, "30 yr", "fees &", "15 yr", "fees &"],
    ["Week", "FRM", "points", "FRM", "points"],
    [datetime(1991, 8, 23), 9.5, " "],
    [datetime(1991, 8, 30), 9.25, 1.5, 8.5, 1.5],
    [datetime(2022, 11, 17), 6.5, None, 5.5],
    [datetime(2022, 11, 23), 6, None, 5],
    ["These figures are made up for a test."],
]
DIVORCE = [
    ["Divorce rates by State"],
    ["State", None, "Divorce rate 1"],
    [None, 2001, 2000, 1995],
    [],
    ["Alabama", 3.5, 4, 6],
    ["California", "---", "---", 2],
    ["Indiana", "---", "---", "---"],
    ["--- Data not available."],
]
HEAD = [
    ["State", 2018, None, "2017 (40)", None, 2017],
    [None, *["Median income", "Standard error"] * 3],
]
CURRENT = [
    ["Current Dollars"],
    *HEAD,
    ["United States", *[60, 1] * 3],
    ["Ohio", 53, 3, 52, 2, 51, 1],
]
CONSTANT = [["2018 Dollars"], *HEAD, ["United States", *[70, 1] * 3], ["Ohio", 53, 3, 62, 2, 61, 1]]


@pytest.fixture
def read(tmp_path):
    def observations(content, role="other", kind=Rate, **keys):
        path = tmp_path / "download"
        if isinstance(content, dict):
            path.mkdir()
            for name, text in content.items():
                (path / name).write_text(text)
        elif isinstance(content, str):
            path.write_bytes(content.encode())
        else:
            book = openpyxl.Workbook()
            for row in content:
                book.active.append(row)
            book.save(path)
        return read_observations(kind(path=path, **keys), path, role, "market.x")

    return observations


def rows(observations):
    return [(r.area, f"{r.date:%Y-%m}", r.value) for r in observations.frame.itertuples()]


def fred(series, *values):
    months = (f"2025-{month:02}-01,{value}\n" for month, value in enumerate(values, start=9))
    return f"observation_date,{series}\n{''.join(months)}"


@pytest.mark.parametrize("content", [FRED, SURVEY, SURVEY_SHEET])
def test_three_rate_files_give_one_quarterly_series(read, content):
    series = by_quarter(read(content, "rate"), Rate(path="")).to_frame()
    assert series["quarter"].tolist() == ["1991Q3", "2022Q4"]
    assert series["value"].tolist() == pytest.approx([0.09375, 0.0625])


@pytest.mark.parametrize("content", [SURVEY, SURVEY_SHEET])
def test_fifteen_year_column(read, content):
    assert read(content, "rate", FifteenYearRate).frame["value"].tolist() == [0.085, 0.055, 0.05]


def test_states_come_from_the_header_and_a_missing_month_is_counted(read):
    files = {"TXUR.csv": fred("CAUR", 9, "", 4, 5), "b.csv": fred("COUR", 1, ".", 2, 3)}
    series = read(files, by="state")
    assert rows(series)[2:4] == [("CA", "2025-12", 5), ("CO", "2025-09", 1)]
    assert by_quarter(series, Rate(path="", by="state")).values.tolist() == [[9, 4.5], [1, 2.5]]
    assert Observations.partial_quarters(series, "x") == [
        "x: 4 quarterly values from fewer than three months, in 2025Q3, 2025Q4."
    ]


def test_a_state_download_with_columns_moved_and_added(read):
    series = read("CAUR,My remarks,DATE\n4.5,revised,2025-09-01\n", by="state")
    assert rows(series) == [("CA", "2025-09", 4.5)]


def test_one_download_for_several_states(read):
    series = read(fred("CAUR,TXUR", "1,2"), by="state")
    assert rows(series) == [("CA", "2025-09", 1), ("TX", "2025-09", 2)]


@pytest.mark.parametrize("error", ["( 7.25)", "-7.25"])
@pytest.mark.parametrize("mark", [",", "\t"])
def test_metro_index(read, mark, error):
    text = f'"A, TX"|10180|1975|1|-|-\n"A, TX"|10180|1975|2|101.5|{error}\n'
    index = read(text.replace("|", mark), "house_prices", by="msa")
    assert rows(index) == [("10180", "1975-04", 101.5)]
    assert index.frame["std_error"].tolist() == [7.25]


@pytest.mark.parametrize(("columns", "value"), [({}, 101), ({"value": "index_sa"}, 102)])
@pytest.mark.parametrize("as_text", [False, True])
def test_purchase_only_index(read, as_text, columns, value):
    table = [["state", "yr", "qtr", "index_nsa", "index_sa", "Warning"]]
    table += [["AK", 1991, 1, 101, 102, "* Few sales here"], ["TX", 1991, 2, 101, 102, ""]]
    text = "".join("\t".join(map(str, row)) + "\n" for row in table)
    index = read(text if as_text else table, "house_prices", by="place", columns=columns)
    assert rows(index) == [("AK", "1991-01", value), ("TX", "1991-04", value)]


def test_zip_codes_regain_their_zeros(read):
    header = ["Three-Digit ZIP Code", "Year", "Quarter", "Index (NSA)", "Index Type"]
    body = [[code, 1995, 1, 100, "Native 3-Digit ZIP index"] for code in (6, 10, 900)]
    index = read([*[["A title"]] * 4, header, *body], "house_prices", by="zip3")
    assert index.frame["area"].tolist() == ["006", "010", "900"]


def test_divorce_rates(read):
    series = read(DIVORCE, by="state")
    alabama = [("AL", "1995-01", 6), ("AL", "2000-01", 4), ("AL", "2001-01", 3.5)]
    assert rows(series) == [*alabama, ("CA", "1995-01", 2)]
    assert "Indiana (3), California (2)" in str(series.notes)
    assert "no column for 1996, 1997, 1998, 1999" in str(series.notes)
    months = Observations.by_month(series)
    assert months["value"].tolist() == [value for value in (6, 4, 3.5, 2) for _ in range(12)]
    assert months["month"][11] == datetime(1995, 12, 1)


@pytest.mark.parametrize("table", [CURRENT + CONSTANT, CONSTANT + CURRENT, CURRENT])
def test_incomes_in_current_dollars(read, table):
    series = read(table, by="state")
    assert rows(series) == [("OH", "2017-01", 52), ("OH", "2018-01", 53)]
    assert series.frame["std_error"].tolist() == [2, 3]
    assert bool(series.warnings) == (table is CURRENT)


def test_a_treasury_yield_is_not_silently_a_mortgage_rate(read):
    assert "not a mortgage rate" in read(fred("GS10", 4), "rate").warnings[0]
    assert read(fred("GS10", 4)).warnings == []


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (SURVEY[:-12], {}, "line 5"),
        (SURVEY[: SURVEY.index("8.5,") + 1], {}, "line 3.*4 fields"),
        (FRED, {"role": "rate", "kind": FifteenYearRate}, "holds the 30-year rate"),
        (fred("MORTGAGE15US_PCH", 2), {"role": "rate", "kind": FifteenYearRate}, "its level"),
        ([row[:3] + row[4:] for row in CURRENT], {"by": "state"}, "do not each have"),
        (DIVORCE, {"role": "rate", "by": "state"}, "years across"),
        ("State,2001,2000,1999r\nOhio,1,2,3\n", {"by": "state"}, "1999r"),
        ({"a.csv": fred("CAUR", 1), "b.csv": fred("TXUR", 1)}, {}, r"2 states.*x\.by"),
        ({"a.csv": fred("CAUR", 1), "b.csv": fred("TXNA", 1)}, {"by": "state"}, "different series"),
        (
            {"a.csv": fred("CAUR", 1), "b.csv": fred("CAUR", 2)},
            {"by": "state"},
            "differ on 2025-09",
        ),
        (
            {"CAUR.csv": fred("value", 1), "TXUR.csv": fred("value", 1)},
            {"by": "state"},
            "no column",
        ),
    ],
)
def test_refusals(read, content, keys, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        read(content, **keys)
