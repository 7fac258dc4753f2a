"""Expected values are what each spelling means, or what Python formatted in the first place."""

from datetime import date

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hazards.errors import InputError
from hazards.io.dates import decide_order, order_evidence, read_dates
from hazards.io.numbers import both_readings, parse_numbers
from hazards.io.text import TextColumn, holds_states, postal_code

seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)


def cells(*texts):
    return TextColumn.of(pa.array(texts, pa.string()))


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("$180,000", ".", 180_000),
        ("-$1,234.50", ".", -1234.5),
        ("80 %", ".", 80),
        ("6.5E+00", ".", 6.5),
        ("180.000", ",", 180_000),
        ("1\u00a0234,5 €", ",", 1234.5),
        ("\uff16.\uff15", ".", 6.5),
    ],
)
def test_numbers(text, mark, value):
    assert parse_numbers(pa.array([text]), mark).values.tolist() == [value]


@pytest.mark.parametrize(
    "text", ["inf", "1e999", "6,5", "0,375", "1,23,456", "6.5²", "0x10", "1_0"]
)
def test_not_numbers(text):
    assert parse_numbers(pa.array([text]), ".").unreadable.tolist() == [True]


@seeded
@given(st.lists(st.text("0123456789.,-+e%$ ", max_size=9), min_size=1, max_size=4))
def test_the_quick_double_reading_equals_two_single_ones(texts):
    texts = cells(*texts).texts
    for mark, numbers in both_readings(texts).items():
        alone = [parse_numbers(texts[i : i + 1], mark) for i in range(len(texts))]
        np.testing.assert_array_equal(numbers.values, [one.values[0] for one in alone])
        assert numbers.unreadable.tolist() == [one.unreadable[0] for one in alone]


@seeded
@given(st.integers(-(10**11), 10**11))
def test_formatted_money_reads_back(cents):
    text = f"{cents / 100:,.2f}"
    assert parse_numbers(pa.array([text]), ".").values[0] == cents / 100
    swapped = text.translate(str.maketrans(".,", ",."))
    assert parse_numbers(pa.array([swapped]), ",").values[0] == cents / 100


@seeded
@given(st.dates(date(1950, 1, 1), date(2049, 12, 31)))
def test_formatted_dates_read_back(day):
    days = ["%Y-%m-%d", "%Y/%m/%d 04:00:00+00", "%Y%m%d", "%m/%d/%Y", "%m/%d/%y 1:30 PM"]
    days += ["%d %b %Y", "%d%b%Y", "%B %d, %Y", "%d-%b-%y", "%Y-%m-%dT23:59:59.5Z"]
    months = ["%Y-%m", "%Y%m", "%m/%Y", "%m%Y", "%b %Y", "%b-%y", "%Ym%m"]
    assert set(read_dates(cells(*map(day.strftime, days)), False).start.tolist()) == {day}
    assert read_dates(cells(day.strftime("%d.%m.%Y")), True).start.tolist() == [day]
    read = read_dates(cells(*map(day.strftime, months)), False)
    assert set(read.start.tolist()) == {day.replace(day=1)}


def test_quarters_and_non_dates():
    quarters = read_dates(cells("2006Q2", "2006-q2", "Q2 2006", "2Q06"), False)
    assert set(quarters.start.tolist()) == {date(2006, 4, 1)}
    assert set(quarters.last.tolist()) == {date(2006, 6, 30)}
    wrong = cells("2006-02-30", "2006-13", "38749", "06-02-01", "9999-12-31", "soon")
    assert read_dates(wrong, False).unreadable.all()


def test_date_order():
    def day_first(*texts, stated=None):
        return decide_order([order_evidence(cells(*texts))], stated, "f.csv", "loans")[0]

    assert day_first("3/4/2006", "13/4/2006")
    assert not day_first("3/4/2006", "4/13/2006")
    assert not day_first("1/1/2006", "4/1/2006", "7/1/2006", "10/1/2006")
    assert day_first("3/4/2006", stated=True)
    with pytest.raises(InputError, match=r"3/4/2006.*loans\.day_first"):
        day_first("3/4/2006", "5/6/2006")


def test_states():
    # FIPS 5-2 numbers the states and the District from 1 to 56, and leaves five numbers out.
    assert [code for code in range(1, 57) if not postal_code(str(code))] == [3, 7, 14, 43, 52]
    assert {postal_code(text) for text in ("37", "nc", "North  Carolina", "37.0")} == {"NC"}
    assert holds_states("geography", ["Texas", "ohio"])
    assert not holds_states("city", ["New York", "Washington"])
    assert not holds_states("property_type", ["SF", "CO", "PU"])
