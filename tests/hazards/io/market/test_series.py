"""The files are made up in their publishers' layouts; expected values are those written."""

import openpyxl
import pytest

from hazards.errors import InputError
from hazards.io.market.series import read_observations
from hazards.io.options import Rate


@pytest.fixture
def read(tmp_path):
    def observations(text, role="other", **keys):
        (path := tmp_path / "s.csv").write_text(text, encoding="utf-8")
        return read_observations(Rate(path=path, **keys), path, role, "market.rate")

    return observations


def rows(observations):
    frame = observations.frame
    return list(
        zip(frame["area"], frame["date"].dt.strftime("%Y-%m-%d"), frame["value"], strict=True)
    )


@pytest.mark.parametrize(
    "text",
    [
        "observation_date,MORTGAGE30US\n2006-01-06,6.21\n2006-01-13,\n2006-01-20,6.1\n",
        "DATE,MORTGAGE30US\n2006-01-06,6.21\n2006-01-13,.\n2006-01-20,6.10\n",
        "date;value\n20.01.2006;0,061\n13.01.2006;\n06.01.2006;0,0621\n",
        "Date,2024-01-01\n\ndate,value\n1/6/2006,6.21%\n1/13/2006,n/a\n1/20/2006,6.1%\n",
    ],
)
def test_weekly_rate(read, text):
    rate = read(text, "rate")
    assert rows(rate) == [("", "2006-01-06", 0.0621), ("", "2006-01-20", 0.061)]
    assert rate.frequency == "weekly"
    assert "s.csv: no value on 1 row." in rate.notes
    assert rate.frame["std_error"].isna().all()


@pytest.mark.parametrize(
    "text",
    [
        "AK,1975,1,61.5\nAK,1975,2,63\nTX,1975,1,50\n",
        "area,date,value\nTexas,1975Q1,50\nAlaska,1975Q1,61.5\nAlaska,1975Q2,63\n",
        "State,Year,Quarter,HPI\n2,1975,Q1,61.5\n2,1975,Q2,63\n48,1975,Q1,50\n",
        "state,date,index\nak,1975-03-31,61.5\nak,1975-06-30,63\ntx,1975-03-31,50\n",
    ],
)
def test_quarterly_index_by_state(read, text):
    index = read(text, "house_prices", by="state")
    assert rows(index) == [
        ("AK", "1975-01-01", 61.5),
        ("AK", "1975-04-01", 63),
        ("TX", "1975-01-01", 50),
    ]
    assert index.frequency == "quarterly"


@pytest.mark.parametrize(
    ("dates", "frequency", "first"),
    [
        (["2006-01-05", "2006-01-06", "2006-01-09"], "daily", "2006-01-05"),
        (["2006-01-31", "2006-02-28", "2006-05-31"], "monthly", "2006-01-01"),
        (["2006-07-01", "2007-07-01", "2010-07-01"], "annual", "2006-01-01"),
        (["2006"], "annual", "2006-01-01"),
    ],
)
def test_frequency(read, dates, frequency, first):
    series = read("date,value\n" + "".join(f"{date},-4.5\n" for date in dates))
    assert (series.frequency, rows(series)[0]) == (frequency, ("", first, -4.5))


def test_named_columns_and_standard_errors(read):
    text = "code,year,month,a,b,se\n10180.0,2006,M02,1,2,0.5\n10180.0,2006,M02,1,2,0.5\n"
    series = read(text, by="msa", columns={"area": "code", "value": "b", "std_error": "se"})
    assert rows(series) == [("10180", "2006-02-01", 2)]
    assert series.frame["std_error"].tolist() == [0.5]


def test_bls_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["States and selected areas"],
        [],
        ["FIPS Code", "State and area", "Period", None, "Population", "Labor force"],
        [None, None, "Year", "Month", *[None] * 5, "Total", "Rate"],
        ["37", "North Carolina", "1976", "01", *[100] * 6, 6.4],
        [37, "Los Angeles County", "1976", "01", *[100] * 6, 8.9],
        ["51000", "New York city", "1976", "01", *[100] * 6, 11.1],
        ["37", "North Carolina", "1976", "02", *[100] * 6, "\u2013"],
        ["A dash marks a month without data."],
    ):
        book.active.append(row)
    book.save(path := tmp_path / "states.xlsx")
    series = read_observations(Rate(path=path, by="state"), path, "other", "market.series.unemploy")
    assert (rows(series), series.frequency) == ([("NC", "1976-01-01", 6.4)], "monthly")


@pytest.mark.parametrize(
    ("text", "role", "keys", "message"),
    [
        ("DATE,MORTGAGE15US_PCH\n2006-01-01,2.1\n", "rate", {}, "needs its level"),
        ("date,value\n2006-01,2.1\n2006-02,-1.8\n", "rate", {}, "line 3.*cannot be a mortgage"),
        ("date,value\n2006-01,210\n", "rate", {}, "cannot be a mortgage rate"),
        ("date,value\n2006-01,6\n2006-02,0.06\n2006-03,6\n", "rate", {}, r"rate\.units"),
        ("date,value\n2006Q1,0\n", "house_prices", {}, "is not above 0"),
        ("date,value\n2006-01,1\n2006-01,2\n", "other", {}, "line 3.*differs from that of line 2"),
        ("state,date,value\nTX,2006,1\nCA,2007,2\n", "other", {}, r"2 areas.*rate\.by"),
        ("date,value\n2006,1\n", "other", {"by": "state"}, "no column state or area"),
        ("date,value\n2006Q1,1\n2006Q2,1\n2007,1\n", "other", {}, "line 4.*one frequency"),
        ("date,value\n2006-2,1\n2006-3,1\n2006-4,1\n2007-1,1\n", "other", {}, "may be a quarter"),
        ("date,value\n2006,1\n,2\n", "other", {}, "has no date"),
        ("date,value\n2006,inf\n", "other", {}, "is not a number"),
        ("date,a,b\n2006,1,2\n", "other", {}, r"columns\.value"),
        ("date,a\n2006,1\n", "other", {"columns": {"valu": "a"}}, "Did you mean value"),
    ],
)
def test_refusals(read, text, role, keys, message):
    with pytest.raises(InputError, match=f"(?s){message}"):
        read(text, role, **keys)
