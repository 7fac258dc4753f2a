"""The weighted repeat-sales index of each area (Deng, Quigley and Van Order 1996, note 13).

For a house bought in quarter s and sold in t, ln(P_t / P_s) = b_t - b_s + e, where
Var(e) = A + B (t - s) + C (t - s)^2. Three regressions give b by OLS, then A, B and C from the
squared residuals, then b by weighted least squares. The index is 100 exp(b).
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import scipy  # it loads each subpackage when that is first used

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.arguments import as_pandas
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.house_prices.dispersion import Dispersion
from hazards.house_prices.pairing import AreaSales, Pairs, pair_sales

THIN_BELOW = 10  # pairs that begin or end in a quarter
FEWEST_SPARE_PAIRS = 10  # beyond the one a quarter that any index fits exactly
SPARSE_BELOW = 5  # pairs for each estimated quarter; at 5 the variance is a fifth too small
UNCONNECTED = "not connected to the area's other quarters"

SHORTEST_HOLD = 4  # quarters
TRIMMING_ROUNDS = 2
ROBUST_DEVIATIONS = 4.0
ROUNDING = 1e-8


@dataclass(frozen=True)
class HousePriceIndex:
    """Each area's index and dispersion, and an account of the sales behind them.

    Attributes
    ----------
    index : DataFrame
        A row for each `area` and `quarter`: the `index`, its `std_error` in index points, the
        `pairs` that begin or end there, and a `status` (estimated, thin, empty or unconnected).
    dispersion : dict
        For each area, `A`, `B` and `C` of the variance of single houses around the index, with
        `variance(quarters)` and `five_year_deviation`.
    counts : DataFrame
        What was not used: `area`, `reason`, `count` and `unit` (sales or pairs). The counts and
        `pairs` add up to the number of sales.
    pairs : dict
        The pairs used, for each area that has an index.
    warnings : list of str
        Areas with few pairs or an implausible dispersion, and quarters with few pairs or none.
    sales : DataFrame
        What it was estimated from, so that a back-test can use the earlier sales alone.
    clean : bool
        Whether the sales were cleaned.
    """

    index: pd.DataFrame
    dispersion: dict[str, Dispersion]
    counts: pd.DataFrame
    pairs: dict[str, int]
    warnings: list[str]
    sales: pd.DataFrame | None = field(default=None, repr=False, compare=False)
    clean: bool = True


@dataclass(frozen=True)
class LogIndex:
    """A log price level for each period, 0 in the first; a residual and leverage for each pair."""

    periods: IntArray
    level: FloatArray
    std_error: FloatArray
    residuals: FloatArray
    leverage: FloatArray


def repeat_sales_index(sales: pd.DataFrame, *, clean: bool = True) -> HousePriceIndex:
    """A weighted repeat-sales index for each area, and the dispersion of houses around it.

    The method is that of Deng, Quigley and Van Order (1996), note 13.

    Parameters
    ----------
    sales : DataFrame
        `house_id`, `date` and `price`, and optionally `area` and `deed`. Without areas, the one
        area is named "".
    clean : bool
        Whether to remove deeds for several houses, resales within a year and outliers.

    Returns
    -------
    HousePriceIndex
        Its `index` is quarterly, and 100 in the first estimated quarter. Give the whole result to
        `build_panel` as `house_prices`.

    Examples
    --------
    Twelve houses, of which half gain 21% in a year and half gain nothing:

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


def is_short_hold(pairs: Pairs) -> BoolArray:
    """Which houses were resold within a year, as they often are after repairs or distress."""
    return pairs.held < SHORTEST_HOLD


def is_outlier(pairs: Pairs) -> BoolArray:
    """Which connected pairs lie over four robust deviations from the unweighted index."""
    outlier = np.zeros(len(pairs), dtype=bool)
    if not len(pairs):
        return outlier
    fit = fit_log_index(pairs)
    # A pair that alone fixes a quarter fits exactly, and says nothing about the spread.
    informative = fit.leverage < 1 - ROUNDING
    if informative.any():
        residuals = fit.residuals[informative]
        deviation = scipy.stats.median_abs_deviation(residuals, scale="normal")
        if deviation > ROUNDING:
            outlier[informative] = np.abs(residuals) > ROBUST_DEVIATIONS * deviation
    return outlier


def in_main_set(pairs: Pairs) -> BoolArray:
    """Which pairs are in the connected set of periods that has most pairs (the earliest, if tied).

    No chain of sales leads from this set to any other, so their price levels cannot be compared.
    """
    if not len(pairs):
        return np.zeros(0, dtype=bool)
    periods, bought, sold = pairs.positions()
    links = scipy.sparse.coo_array(
        (np.ones(len(pairs)), (bought, sold)), shape=(len(periods), len(periods))
    )
    _, set_of_period = scipy.sparse.csgraph.connected_components(links, directed=False)
    set_of_pair = set_of_period[bought]
    main = set_of_period[np.argmax(np.bincount(set_of_pair)[set_of_period])]
    return np.asarray(set_of_pair == main)


def fit_log_index(pairs: Pairs, weights: FloatArray | None = None) -> LogIndex:
    """Regress the log price changes of connected pairs on -1/+1 period dummies.

    b = (X'WX)^-1 X'Wy, where X has shape (pairs, periods) and b is 0 in the first period. A row of
    X has one -1 and one +1, so the normal equations are sums over pairs of periods, and X itself is
    never built. `weights` has shape (pairs,), and a pair's leverage is w x'(X'WX)^-1 x.
    """
    periods, bought, sold = pairs.positions()
    size = len(periods)
    weight = np.ones(len(pairs)) if weights is None else weights
    links = np.bincount(bought * size + sold, weight, size * size).reshape(size, size)
    links = links + links.T
    normal = np.diag(links.sum(axis=1)) - links
    weighted_change = weight * pairs.change
    moments = np.bincount(sold, weighted_change, size) - np.bincount(bought, weighted_change, size)

    inverse = np.zeros((size, size))
    inverse[1:, 1:] = np.linalg.inv(normal[1:, 1:])
    level = inverse @ moments
    residuals = pairs.change - (level[sold] - level[bought])
    spare = len(pairs) - (size - 1)
    scale = np.sum(weight * residuals**2) / spare if spare else np.nan
    diagonal = np.diag(inverse)
    leverage = weight * (diagonal[bought] + diagonal[sold] - 2 * inverse[bought, sold])
    return LogIndex(periods, level, np.sqrt(scale * diagonal), residuals, leverage)


def fit_dispersion(held: IntArray, residuals: FloatArray) -> Dispersion:
    """Regress squared residuals on 1, the holding time and its square, with no negative slope.

    It minimises sum (e^2 - A - B k - C k^2)^2 over A, B, C >= 0. Both arrays have shape (pairs,).
    """
    holds, position, count = np.unique(held, return_inverse=True, return_counts=True)
    root = np.sqrt(count)
    design = np.vander(holds.astype(float), 3, increasing=True) * root[:, None]
    coefficients, _ = scipy.optimize.nnls(design, np.bincount(position, residuals**2) / root)
    return Dispersion(*map(float, coefficients))


def fit_weighted(pairs: Pairs) -> tuple[LogIndex, Dispersion]:
    """All three stages: the index, its residuals' variance, and the index weighted by that."""
    unweighted = fit_log_index(pairs)
    dispersion = fit_dispersion(pairs.held, unweighted.residuals)
    variance = dispersion.variance(pairs.held)
    if not variance.all():  # every pair lies exactly on the index
        return unweighted, dispersion
    return fit_log_index(pairs, variance.min() / variance), dispersion
