"""House sales, from which a repeat-sales index is estimated."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from hazards.data.dates import YEAR
from hazards.errors import InputError
from pipelines.readers.fields import Fields, mapped_columns, no_column
from pipelines.readers.files import find_files
from pipelines.readers.market.areas import AREA_HEADINGS, rows_of_area
from pipelines.readers.market.choices import selected
from pipelines.readers.tables.opening import open_table
from pipelines.readers.values.cells import Cells, quoted
from pipelines.readers.values.dates import order_evidence, read_dates
from pipelines.study.inputs import HousePrices

_KEY = "market.house_prices"
_FIELDS = ("house_id", "date", "price", "area", "deed")


@dataclass(frozen=True)
class Sales:
    frame: pd.DataFrame
    """`house_id`, `date`, `price`, `area` if there is a `by`, and `deed` if it is mapped."""
    left_out: dict[str, int]
    notes: list[str]
    warnings: list[str]


def read_sales(spec: HousePrices) -> Sales:
    """The sales in a file, folder or glob, in the files' order. Prices of zero are kept."""
    if spec.sales is None:
        raise InputError(f"There are no sales to read. Set {_KEY}.sales to a file of them.")
    start = _start(spec)
    parts = [_read_file(file, spec, start) for file in find_files(spec.sales, f"{_KEY}.sales")]
    frame = pd.concat([part.frame for part in parts], ignore_index=True)
    left_out = dict(sum((Counter(part.left_out) for part in parts), Counter()))
    if frame.empty:
        reasons = ", ".join(f"{reason}: {count:,}" for reason, count in left_out.items())
        raise InputError(
            f"{spec.sales.name} has no usable sale ({reasons}). "
            f"Check {_KEY}.columns{', ' + _KEY + '.area' if spec.area else ''} and {_KEY}.start."
        )
    notes = [note for part in parts for note in part.notes]
    return Sales(frame, left_out, notes, [text for part in parts for text in part.warnings])


def _start(spec: HousePrices) -> np.datetime64 | None:
    if spec.start is None:
        return None
    cells = Cells.of(pa.array([str(spec.start)]))
    evidence = order_evidence(cells)
    start = read_dates(cells, day_first=bool(evidence["day"])).start[0]
    if np.isnat(start) or evidence["either"]:
        raise InputError(
            f"{_KEY}.start is {quoted(str(spec.start))}. Write it as a year, quarter, month or "
            'date: 1977, "1977Q2", "1977-04" or "1977-04-15".'
        )
    return start


def _read_file(file: Path, spec: HousePrices, start: np.datetime64 | None) -> Sales:
    headings = {
        "house_id": ["house_id"],
        "date": ["date", "sale_date"],
        "price": ["price", "sale_price"],
    }
    if spec.by is not None:
        headings["area"] = [spec.by, "area"]
    elif spec.area is not None:
        headings["area"] = list(AREA_HEADINGS)
    expected = [heading for choices in headings.values() for heading in choices]
    table = open_table(file, spec, _KEY, [*expected, *spec.columns.values()])
    table = selected(table, spec, _KEY)
    positions = mapped_columns(table, spec, _KEY, _FIELDS)
    if "area" in positions and "area" not in headings:
        raise InputError(
            f"{_KEY}.columns names an area, but {_KEY}.by is not set. Set it to the loans' "
            "column that holds the areas, or remove the area for one index of all sales. "
            f"{_KEY}.area keeps the sales of one area."
        )
    for name in (name for name in headings if name not in positions):
        if (position := table.find(*headings[name])) is None:
            raise no_column(table, name, _KEY)
        positions[name] = position
    read = ", ".join(f"{name} from {table.names[i]}" for name, i in positions.items())
    table.notes.append(f"{file.name}: {read}.")
    fields = Fields(table, positions, spec, _KEY)
    dates, (prices,) = fields.dates(), fields.numbers("price")
    fields.refuse(dates.span == YEAR, "date", "is only a year", "Give the quarter, month or day.")
    fields.refuse(prices.values < 0, "price", "is negative", "Correct them, or leave them empty.")
    frame = pd.DataFrame(
        {
            "house_id": fields.labels("house_id"),
            "date": dates.start.astype("datetime64[ns]"),
            "price": prices.values,
            "area": "" if spec.by is None else fields.areas(spec.by),
        }
    )
    if "deed" in positions:
        frame["deed"] = fields.labels("deed")
    unfit = {}
    if spec.area is not None:
        unfit["in another area"] = pd.Series(~rows_of_area(fields, spec.area))
    unfit |= {
        "no house_id": frame["house_id"] == "",
        "no date": frame["date"].isna(),
        "no price": frame["price"].isna(),
        "no area": (frame["area"] == "") & (spec.by is not None),
    }
    if start is not None:
        unfit["before start"] = frame["date"] < start
    kept, left_out = np.ones(len(frame), dtype=bool), {}
    for reason, rows in unfit.items():
        left_out[reason] = int((kept & rows).sum())
        kept &= ~rows.to_numpy()
    if spec.by is None:
        frame = frame.drop(columns="area")  # the index takes an empty area for a missing one
    return Sales(frame[kept], left_out, table.notes, table.warnings)
