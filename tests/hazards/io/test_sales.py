"""The sales are made up, and the expected values are those written into the file."""

import pandas as pd
import pytest

from hazards.errors import InputError
from hazards.io.market.series import read_sales
from hazards.io.options import HousePrices

SALES = (
    "Parcel,SaleDate,SaleAmount,Book,State\n"
    '0100,2003/01/31 05:00:00+00,"$545,000",8:5,Virginia\n'
    "0100,1977/04/01 04:00:00+00,0,,51\n"
    "0200,1977/03/31 05:00:00+00,100,1:1,VA\n"
    ",2003/01/31 05:00:00+00,100,1:2,VA\n"
    "0300,2003/01/31 05:00:00+00,,1:3,VA\n"
)
COLUMNS = {"house_id": "Parcel", "price": "SaleAmount"}


@pytest.fixture
def read(tmp_path):
    def sales(text=SALES, **keys):
        (path := tmp_path / "sales.csv").write_text(text, encoding="utf-8-sig")
        return read_sales(HousePrices(sales=path, **{"columns": COLUMNS, **keys}))

    return sales


@pytest.mark.parametrize("start", ["1977Q2", "1977-04", "1977-04-01"])
def test_sales(read, start):
    sales = read(start=start, by="state", columns={**COLUMNS, "deed": "Book"})
    assert sales.frame.to_dict("list") == {
        "house_id": ["0100", "0100"],
        "date": [pd.Timestamp("2003-01-31"), pd.Timestamp("1977-04-01")],
        "price": [545_000, 0],
        "area": ["VA", "VA"],
        "deed": ["8:5", ""],
    }
    assert sales.left_out == {"no house_id": 1, "no price": 1, "before start": 1}


def test_one_area_from_a_year(read):
    frame = read(start=1977).frame
    assert list(frame) == ["house_id", "date", "price"]
    assert len(frame) == 3


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"columns": {}}, r"columns\.house_id"),
        ({"by": "tract"}, r"columns\.area"),
        ({"start": "soon"}, r"house_prices\.start"),
        ({"start": 2050}, "no usable sale"),
        ({"text": SALES.replace(",0,", ",-5,")}, "line 3: SaleAmount .* is negative"),
    ],
)
def test_refusals(read, keys, message):
    with pytest.raises(InputError, match=message):
        read(**keys)
