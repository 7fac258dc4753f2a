"""From a table of sales to each area's pairs of consecutive sales, counting what is left out."""

from collections import Counter
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.quarters import quarter_of
from hazards.errors import InputError, listing

REQUIRED = ("house_id", "date", "price")


@dataclass(frozen=True)
class Pairs:
    """The periods in which houses were bought and sold, and the change in their log prices."""

    bought: IntArray
    sold: IntArray
    change: FloatArray

    def __len__(self) -> int:
        return len(self.change)

    @property
    def held(self) -> IntArray:
        return self.sold - self.bought

    def where(self, keep: BoolArray | slice) -> Self:
        return type(self)(self.bought[keep], self.sold[keep], self.change[keep])

    def positions(self) -> tuple[IntArray, IntArray, IntArray]:
        """The periods that have a sale, and where each purchase and each resale is among them."""
        periods = np.union1d(self.bought, self.sold)
        return periods, np.searchsorted(periods, self.bought), np.searchsorted(periods, self.sold)


@dataclass(frozen=True)
class AreaSales:
    """An area's pairs, the quarters that its sales span, and its other sales by reason.

    Each sale is either the resale of one pair or counted in `unpaired`.
    """

    pairs: Pairs
    quarters: range
    unpaired: Counter[str]


def pair_sales(sales: pd.DataFrame, *, clean: bool) -> dict[str, AreaSales]:
    """Pair each house's consecutive sales, taking its dearest in a quarter. Areas come sorted."""
    table = _typed(sales)
    area, names = pd.factorize(table["area"], sort=True)
    house = pd.factorize(table["house_id"])[0]
    price, quarter = table["price"].to_numpy(), quarter_of(table["date"])
    unpaired: list[Counter[str]] = [Counter() for _ in names]
    rows = np.arange(len(table))

    def set_aside(reason: str, unwanted: BoolArray) -> None:
        nonlocal rows
        for position, count in zip(
            *np.unique(area[rows[unwanted]], return_counts=True), strict=True
        ):
            unpaired[position][reason] += int(count)
        rows = rows[~unwanted]

    def same_as_next(*columns: np.ndarray) -> BoolArray:
        same = np.zeros(len(rows), dtype=bool)
        same[:-1] = np.logical_and.reduce([np.diff(column[rows]) == 0 for column in columns])
        return same

    if "area" in sales:
        set_aside("no area", (names == "")[area])
    set_aside("no house id", house[rows] < 0)
    set_aside("no date", table["date"].isna().to_numpy()[rows])
    set_aside("no price", ~np.isfinite(price[rows]))
    set_aside("price not positive", price[rows] <= 0)
    spans = pd.Series(quarter[rows]).groupby(area[rows]).agg(["min", "max"])
    quarters = {position: range(first, last + 1) for position, first, last in spans.itertuples()}
    if clean and "deed" in table:
        set_aside("one deed for several houses", shares_a_deed(table)[rows])

    rows = rows[np.lexsort((price[rows], quarter[rows], house[rows], area[rows]))]
    set_aside("not the house's dearest sale in the quarter", same_as_next(area, house, quarter))
    sold_again = same_as_next(area, house)
    bought, is_resale = rows[sold_again], np.roll(sold_again, 1)
    has_pair = sold_again | is_resale
    set_aside("house sold only once", ~has_pair)
    set_aside("first sale of a house that sold again", ~is_resale[has_pair])

    # One order whatever the input's, so that sums round in the same way.
    change = np.log(price[rows] / price[bought])
    order = np.lexsort((change, quarter[rows], quarter[bought], area[rows]))
    pairs = Pairs(quarter[bought][order], quarter[rows][order], change[order])
    bounds = np.searchsorted(area[rows][order], np.arange(len(names) + 1))
    return {
        name: AreaSales(
            pairs.where(slice(bounds[position], bounds[position + 1])),
            quarters.get(position, range(0)),
            unpaired[position],
        )
        for position, name in enumerate(names)
    }


def shares_a_deed(sales: pd.DataFrame) -> BoolArray:
    """Which sales share their deed, date and price with another house: the price is for all."""
    key = ["deed", "date", "price"]
    repeated = (sales.duplicated(key, keep=False) & sales[key].notna().all(axis=1)).to_numpy()
    shared = np.zeros(len(sales), dtype=bool)
    houses = sales[repeated].groupby(key)["house_id"].transform("nunique")
    shared[repeated] = houses.to_numpy() > 1
    return shared


def _typed(sales: pd.DataFrame) -> pd.DataFrame:
    missing = [name for name in REQUIRED if name not in sales]
    if missing:
        raise InputError(
            f"The sales have no column {listing(missing)}. They need house_id, date and price, "
            f"and have: {listing(sales.columns, most=20)}."
        )
    sales = sales.reset_index(drop=True)
    table = pd.DataFrame(
        {
            "house_id": _blank_as_missing(sales["house_id"]),
            "date": _dates(sales["date"]),
            "price": _prices(sales["price"]),
            "area": sales["area"].astype("string").fillna("") if "area" in sales else "",
        }
    )
    if "deed" in sales:
        table["deed"] = _blank_as_missing(sales["deed"])
    return table


def _blank_as_missing(column: pd.Series) -> pd.Series:
    if pd.api.types.is_numeric_dtype(column):
        return column
    text = column.astype("string[pyarrow]")
    return text.mask(text.str.strip().fillna("") == "")


def _dates(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.dt.tz_localize(None)
    # Only the calendar day as written counts: converting time zones could change the quarter.
    days = _blank_as_missing(column.astype("string")).str.replace(r"[T ]\d.*", "", regex=True)
    dates = pd.to_datetime(days, format="ISO8601", errors="coerce")
    _refuse(column, dates.isna() & days.notna(), "a date. Write dates as in 2010-04-30")
    return dates


def _prices(column: pd.Series) -> pd.Series:
    given = _blank_as_missing(column)
    prices = pd.to_numeric(given.astype(object) if given.dtype == "string" else given, "coerce")
    _refuse(column, prices.isna() & given.notna(), "a number. Write prices as in 250000")
    return prices.astype(float)


def _refuse(column: pd.Series, unreadable: pd.Series, remedy: str) -> None:
    if unreadable.any():
        row = int(unreadable.idxmax())
        raise InputError(
            f"Sales, row {row + 1} ({unreadable.sum():,} such rows): {column.name} "
            f"'{column[row]}' is not {remedy}."
        )
