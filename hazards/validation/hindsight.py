"""A book without hindsight: its index and lattice as they would have been estimated at a date."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hazards.data.ages import CAUSES
from hazards.data.dates import FrameDates
from hazards.data.partitions import PartitionedPanel
from hazards.data.quarters import quarter_label, quarter_of
from hazards.errors import InputError, naming
from hazards.formulas.design import formula_columns
from hazards.house_prices.repeat_sales import repeat_sales_index
from hazards.market.series import DatedSeries
from hazards.market.whole import Market, estimate_lattice
from hazards.panel.building import Panel, expand_loans
from hazards.projection.book import Book, ReadLoans


@dataclass(frozen=True)
class SalesIndex:
    """How a repeat-sales index was made. `lag` and `max_gap` are in quarters."""

    read_sales: Callable[[], pd.DataFrame]
    clean: bool
    lag: int
    max_gap: int
    has_stated_variance: bool = False


@dataclass(frozen=True)
class Estimated:
    """What in a market was estimated from the whole period, and not stated or published.

    `indexes` go by the prefix of their areas' names: none for the main index, or "fallback:".
    """

    lattice: bool = False
    indexes: Mapping[str, SalesIndex] = field(default_factory=dict)


def book_as_of(
    book: Book, start: int, estimated: Estimated, options: Mapping[str, Any]
) -> tuple[Book, list[str]]:
    """The book for a model with these `options`, with nothing estimated from `start` on.

    Also returns a sentence on each thing that was estimated again.
    """
    market, notes = book.market, []
    for prefix, index in estimated.indexes.items():
        with naming(f"The index of the sales before {quarter_label(start)}"):
            market = _with_earlier_index(market, prefix, index, start)
    if estimated.indexes:
        is_stated = all(index.has_stated_variance for index in estimated.indexes.values())
        what = "The index is" if is_stated else "The index and its dispersion are"
        notes.append(
            f"{what} estimated from the sales before the start. From "
            "there it grows as the whole period's index does."
        )
    if estimated.lattice and "latpoption" in book.derived.sources(columns_named(options)):
        market = _with_earlier_lattice(market, start)
        notes.append("The lattice is estimated from the rates before the start.")
    if not notes:
        return book, notes
    earlier = replace(book, market=market)
    return replace(earlier, panel=partial(_panel_of, earlier)), notes


def columns_named(options: Mapping[str, Any]) -> list[str]:
    """Those that a model's formulas and absorbed effects name."""
    formulas = [options.get(key) for key in (*CAUSES, "formula")]
    formulas += (options.get("moves") or {}).values()
    absorbed = options.get("absorb") or ()
    columns = formula_columns(*filter(None, formulas))
    return [*columns, *([absorbed] if isinstance(absorbed, str) else absorbed)]


def _with_earlier_lattice(market: Market, start: int) -> Market:
    rate = market.rate
    own_rows = rate.source_of(np.arange(len(rate.areas))) == 0
    past = own_rows, slice(max(start - rate.first, 0))
    lattice, why = estimate_lattice(
        replace(rate, values=rate.values[past], filled=rate.filled[past])
    )
    if lattice is None:
        raise InputError(
            f"latpoption needs a lattice, and none can be estimated before {quarter_label(start)}. "
            f"{why} State the lattice, or choose a later start."
        )
    return replace(market, lattice=lattice)


def _with_earlier_index(market: Market, prefix: str, index: SalesIndex, start: int) -> Market:
    """An area with too few earlier sales has no index, as it would have had none then."""
    sales = index.read_sales()
    sold = quarter_of(pd.Series(FrameDates.of(sales["date"], "date").start))
    estimate = repeat_sales_index(sales[sold < start], clean=index.clean)
    levels = estimate.index.rename(columns={"index": "value"})[["area", "quarter", "value"]]
    past = DatedSeries.from_frame(levels)
    past = past.with_gaps_filled(max_gap=index.max_gap, extend=index.max_gap).lagged(index.lag)

    whole = market.house_prices
    last_known = min(start - 1 + index.lag, whole.last)
    known = past.window(whole.first, last_known)
    sources = ["", *(f"{other.name}:" for other in whole.alternatives)]
    own_rows = whole.source_of(np.arange(len(whole.areas))) == sources.index(prefix)
    past_rows = {prefix + area: row for row, area in enumerate(past.areas)}
    values, count = whole.values.copy(), known.shape[1]
    for row in np.flatnonzero(own_rows):
        before = known[past_rows.get(whole.areas[row], -1)]
        growth = whole.values[row, count:] / whole.values[row, count - 1]
        values[row] = np.concatenate([before, before[-1] * growth])
    estimated = {} if index.has_stated_variance else estimate.dispersion
    dispersion = {prefix + str(area): own for area, own in estimated.items()}
    return replace(
        market,
        house_prices=replace(whole, values=values),
        dispersion={**market.dispersion, **dispersion},
    )


@dataclass(frozen=True)
class _Unexpanded:
    """A partition of loans, which become loan-quarters whenever they are read."""

    read_loans: ReadLoans
    expand: Callable[[pd.DataFrame], Panel]

    def read(self, columns: Sequence[str]) -> pd.DataFrame:
        return self.expand(self.read_loans()).rows[list(columns)]

    def read_before_entry(self, columns: Sequence[str]) -> pd.DataFrame | None:
        earlier = self.expand(self.read_loans()).before_entry
        return None if earlier is None else earlier[list(columns)]


def _panel_of(book: Book) -> PartitionedPanel:
    """The book's panel, on its present market."""
    expand = partial(
        expand_loans, market=book.market, groups=book.groups, end=book.end, variables=book.variables
    )
    counts = list(book.map(partial(_count_rows, expand)))
    if not any(counts):
        raise InputError(
            "No loan has an index from the sales before the start. Choose a later one."
        )
    filled = [read for read, count in zip(book.partitions, counts, strict=True) if count]
    partitions = tuple(_Unexpanded(read, expand) for read in filled)
    return replace(book.panel(), partitions=partitions, rows=sum(counts))


def _count_rows(expand: Callable[[pd.DataFrame], Panel], loans: pd.DataFrame) -> int:
    return len(expand(loans).rows)
