"""The weighted repeat-sales index of each area (Deng, Quigley and Van Order 1996, note 13)."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.data.arguments import as_pandas
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.house_prices.cleaning import TRIMMING_ROUNDS, is_outlier, is_short_hold
from hazards.house_prices.dispersion import Dispersion
from hazards.house_prices.pairing import AreaSales, pair_sales
from hazards.house_prices.regression import LogIndex, Pairs, fit_weighted, in_main_set

THIN_BELOW = 10  # pairs that begin or end in a quarter
FEWEST_SPARE_PAIRS = 10  # beyond the one a quarter that any index fits exactly
SPARSE_BELOW = 5  # pairs for each estimated quarter; at 5 the variance is a fifth too small
UNCONNECTED = "not connected to the area's other quarters"


@dataclass(frozen=True)
class HousePriceIndex:
    """Each area's index and dispersion, and an account of the sales behind them.

    index: area, quarter, index, std_error, pairs, status (estimated, thin, empty, unconnected).
    counts: area, reason, count, unit. The counts and `pairs` add up to the number of sales.
    pairs: the pairs used, for each area that has an index.
    sales, clean: what it was estimated from, so that a back-test can use the earlier sales alone.
    """

    index: pd.DataFrame
    dispersion: dict[str, Dispersion]
    counts: pd.DataFrame
    pairs: dict[str, int]
    warnings: list[str]
    sales: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    clean: bool = True


def repeat_sales_index(sales: pd.DataFrame, *, clean: bool = True) -> HousePriceIndex:
    """Estimate a quarterly index, 100 in its first quarter, and A, B and C for each area.

    `sales` has house_id, date and price, and may have area and deed. Without areas, the one area
    is named "". Cleaning removes deeds for several houses, holds under a year and outliers.

    >>> sales = pd.DataFrame({
    ...     "house_id": 2 * list(range(12)),
    ...     "date": 12 * ["2010-01-15"] + 12 * ["2011-01-15"],
    ...     "price": 12 * [100] + 6 * [100, 121],
    ... })
    >>> repeat_sales_index(sales).index["index"].round(6).tolist()
    [100.0, nan, nan, nan, 110.0]
    """
    sales = as_pandas("sales", sales)
    tables, counts, too_few = [], [], []
    dispersion: dict[str, Dispersion] = {}
    used: dict[str, int] = {}
    for area, area_sales in pair_sales(sales, clean=clean).items():
        pairs, unconnected, removed = _usable_pairs(area_sales.pairs, clean)
        if len(pairs) - (len(pairs.positions()[0]) - 1) >= FEWEST_SPARE_PAIRS:
            fit, dispersion[area] = fit_weighted(pairs)
            used[area] = len(pairs)
            tables.append(_quarterly_table(area, area_sales, fit, pairs, unconnected))
        else:
            removed["too few pairs in the area"] = len(pairs)
            if area or "area" not in sales:
                too_few.append(area)
        counts += [(area, reason, n, "sales") for reason, n in area_sales.unpaired.items()]
        counts += [(area, reason, n, "pairs") for reason, n in removed.items() if n]

    account = pd.DataFrame(counts, columns=["area", "reason", "count", "unit"])
    account = account.astype({"count": "int64"})
    if not tables:
        raise InputError(_no_index_message(len(sales), account))
    index = pd.concat(tables, ignore_index=True)
    warnings = _area_warnings(index, dispersion, used, too_few) + _quarter_warnings(index)
    return HousePriceIndex(
        index, dispersion, account, used, warnings, sales.copy(deep=False), clean
    )


def _usable_pairs(pairs: Pairs, clean: bool) -> tuple[Pairs, list[Pairs], Counter[str]]:
    """The pairs to fit, those that are sound but unconnected, and the removals by reason."""
    removed: Counter[str] = Counter()
    unconnected = []

    def remove(reason: str, unwanted: BoolArray) -> Pairs:
        nonlocal pairs
        gone, pairs = pairs.where(unwanted), pairs.where(~unwanted)
        removed[reason] += len(gone)
        return gone

    if clean:
        remove("held under a year", is_short_hold(pairs))
    unconnected.append(remove(UNCONNECTED, ~in_main_set(pairs)))
    for _ in range(TRIMMING_ROUNDS if clean else 0):
        remove("outlying price change", is_outlier(pairs))
        unconnected.append(remove(UNCONNECTED, ~in_main_set(pairs)))
    return pairs, unconnected, removed


def _quarterly_table(
    area: str, sales: AreaSales, fit: LogIndex, pairs: Pairs, unconnected: list[Pairs]
) -> pd.DataFrame:
    first, size = sales.quarters.start, len(sales.quarters)
    ends = [end for some in (pairs, *unconnected) for end in (some.bought, some.sold)]
    count = np.bincount(np.concatenate(ends) - first, minlength=size)
    index, std_error = np.full((2, size), np.nan)
    index[fit.periods - first] = 100 * np.exp(fit.level)
    std_error[fit.periods - first] = 100 * np.exp(fit.level) * fit.std_error
    status = np.select(
        [count == 0, np.isnan(index), count < THIN_BELOW],
        ["empty", "unconnected", "thin"],
        "estimated",
    )
    return pd.DataFrame(
        {
            "area": area,
            "quarter": [quarter_label(quarter) for quarter in sales.quarters],
            "index": index,
            "std_error": std_error,
            "pairs": count,
            "status": status,
        }
    )


def _no_index_message(sales: int, account: pd.DataFrame) -> str:
    totals = account.groupby("reason", sort=False)["count"].sum()
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in totals.items())
    return (
        f"The {sales:,} sales give no house price index{f' ({reasons})' if reasons else ''}. "
        f"An area needs {FEWEST_SPARE_PAIRS} more pairs of sales than it has quarters to estimate. "
        "Check that house_id names the house and not the sale, use larger areas, "
        "or use a published index."
    )


def _area_warnings(
    index: pd.DataFrame, dispersion: dict[str, Dispersion], used: dict[str, int], too_few: list[str]
) -> list[str]:
    warnings = []
    if too_few:
        warnings.append(
            f"Too few pairs of sales for a house price index{_in_areas(too_few)}. "
            "Use larger areas, or a published index."
        )
    quarters = index.groupby("area")["index"].count()
    sparse = [area for area, pairs in used.items() if pairs < SPARSE_BELOW * (quarters[area] - 1)]
    if sparse:
        warnings.append(
            f"Under {SPARSE_BELOW} pairs of sales a quarter{_in_areas(sparse)}: the index follows "
            "single houses, so the dispersion behind PNEQ is understated. Use larger areas."
        )
    implausible = {area: text for area, one in dispersion.items() if (text := one.warning())}
    if implausible:
        area, text = next(iter(implausible.items()))
        example = f" In {area}:" if len(implausible) > 1 else ""
        warnings.append(f"Implausible dispersion{_in_areas(implausible)}.{example} {text}")
    return warnings


def _quarter_warnings(index: pd.DataFrame) -> list[str]:
    meanings = {
        "thin": f"rest on under {THIN_BELOW} pairs of sales",
        "empty": "have no pair of sales, and so no value",
        "unconnected": "are not linked to the rest by any chain of sales, and so have no value",
    }
    warnings = []
    for status, meaning in meanings.items():
        rows = index[index["status"] == status]
        if len(rows):
            names = (rows["area"] + " " + rows["quarter"]).str.strip()
            warnings.append(
                f"{status.capitalize()} quarters of the house price index {meaning} "
                f"({len(rows):,} of {len(index):,}): {listing(names)}."
            )
    return warnings


def _in_areas(areas: Iterable[str]) -> str:
    named = [area for area in areas if area]
    return f" in {listing(named)}" if named else ""
