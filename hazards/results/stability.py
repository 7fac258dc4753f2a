"""A fit's inputs as it saw them, and how far other rows depart from that.

The measure is the population stability index, PSI = sum((q - p) * ln(q / p)), over bins that hold
the shares `p` of the fitted rows and `q` of the new ones. A number's bins are the fitted deciles,
a category's are its levels, and missing values have a bin of their own.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.rows import gaps_in, loan_draws, loan_starts, run_starts
from hazards.errors import listing
from hazards.formulas.design import codes_and_values, level_text

QUANTILES = (0, 0.01, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.99, 1)
QUANTILE_ROWS = 100_000
"""A larger panel's quantiles come from about so many rows, of loans chosen by their ids."""
STABILITY_COLUMNS = [
    *("input", "psi", "outside", "missing", "fitted_missing"),
    *("mean", "fitted_mean", "fitted_lowest", "fitted_highest"),
]
_BUCKET_BITS = 15
_LEAST_SHARE = 1e-4  # stands in for an empty bin, whose logarithm is infinite
_FAR = 3  # widths of the fitted range, beyond its ends
_MOST_FAR, _MOST_UNSEEN = 0.01, 0.05
_OTHER_SCALE = 8  # the ratio of means that no change in a book or a market explains
_ENOUGH_ROWS = 30
_MORE_MISSING = 0.2


@dataclass(frozen=True)
class InputSummary:
    """One input among the fitted rows, weighted as the loans are.

    A number has `quantiles`, at `QUANTILES`, and a `mean`. A category has `levels`, as text.
    `shares` are those of the known values in each bin or level.
    """

    missing: float
    shares: Sequence[float]
    quantiles: Sequence[float] = ()
    mean: float | None = None
    levels: Sequence[str] = ()

    @property
    def edges(self) -> FloatArray:
        """The distinct deciles. A value on an edge falls in the lower bin."""
        return np.unique(self.quantiles[2:-2])


@dataclass(frozen=True)
class FittedValues:
    """What one partition adds to an `InputSummary`. `drawn` has values, and then their weights."""

    offered: float
    missing: float
    levels: Counter[str] = field(default_factory=Counter)
    extremes: Sequence[float] = ()
    drawn: FloatArray = field(default_factory=lambda: np.empty((2, 0)))


def fitted_values(
    rows: pd.DataFrame, names: Sequence[str], used: BoolArray, weight: FloatArray, share: float
) -> dict[str, FittedValues]:
    """Of a partition's rows, of which the fit takes those `used`. `share` of the loans are drawn
    for the quantiles; ranges, levels and missing shares come from every row."""
    drawn = used
    if share < 1 and len(rows):
        starts = loan_starts(rows["loan_id"])
        draws = loan_draws(rows["loan_id"].iloc[starts[:-1]], 0, "quantiles")
        drawn = used & np.repeat(draws < share, np.diff(starts))
    drawn_rows, every_row_used = np.flatnonzero(drawn), used.all()
    found, offered, drawn_weights = {}, float(weight.sum()), weight[drawn_rows]
    for name in names:
        column = rows[name]
        gaps = gaps_in(column)
        missing = 0.0 if gaps is None else float(weight[gaps].sum())
        if not _is_number(column):
            levels = _by_level(column, weight if every_row_used else weight * used)
            found[name] = FittedValues(offered, missing, levels)
            continue
        if gaps is None:
            values = column.to_numpy(dtype=float)
            known = values if every_row_used else values[used]
            sample = np.array([values[drawn_rows], drawn_weights])
        else:
            values = column.to_numpy(dtype=float, na_value=np.nan)
            known, own = values[used & ~gaps], drawn_rows[~gaps[drawn_rows]]
            sample = np.array([values[own], weight[own]])
        extremes = (known.min(), known.max()) if len(known) else ()
        found[name] = FittedValues(offered, missing, extremes=extremes, drawn=sample)
    return found


def summarise_inputs(parts: Sequence[Mapping[str, FittedValues]]) -> dict[str, InputSummary]:
    """Each input's summary, from every partition's `fitted_values`."""
    return {name: _summary([part[name] for part in parts]) for name in parts[0]}


def weighted_quantiles(values: FloatArray, weights: FloatArray, at: Sequence[float]) -> FloatArray:
    """The least values at or below which lie these shares of the weight.

    >>> weighted_quantiles(np.array([3.0, 1.0, 2.0]), np.array([2.0, 1.0, 1.0]), [0.5, 0.6])
    array([2., 3.])
    """
    buckets = _buckets(values)
    by_bucket = np.bincount(buckets, weights)
    running = by_bucket.cumsum()
    # A share that is reached but for rounding is reached, whatever the weights' scale.
    wanted = np.multiply(at, running[-1] * (1 - 1e-10))
    # Only the buckets in which a share is reached need sorting. The others count as a whole.
    is_sorted = np.zeros(len(running), dtype=bool)
    is_sorted[np.searchsorted(running, wanted)] = True
    rows = np.flatnonzero(is_sorted[buckets])
    rows = rows[np.argsort(values[rows], kind="stable")]  # the quicker, among many ties
    passed_over = np.where(is_sorted, 0, by_bucket).cumsum()
    reached = passed_over[buckets[rows]] + weights[rows].cumsum()
    return values[rows[np.minimum(np.searchsorted(reached, wanted), len(rows) - 1)]]


def _buckets(values: FloatArray) -> IntArray:
    """Small whole numbers that never fall as the values rise: the leading bits that differ."""
    bits = np.asarray(values, dtype=float).view(np.int64) >> 1
    ranks = np.where(bits < 0, -(2**62) - bits, bits)  # a negative float's bits grow with its size
    ranks -= ranks.min()
    return ranks >> max(int(ranks.max()).bit_length() - _BUCKET_BITS, 0)


def _summary(parts: Sequence[FittedValues]) -> InputSummary:
    missing = sum(part.missing for part in parts) / sum(part.offered for part in parts)
    extremes = [value for part in parts for value in part.extremes]
    if not extremes:
        levels = sum((part.levels for part in parts), Counter[str]())
        names = sorted(levels)
        return InputSummary(missing, [levels[n] / levels.total() for n in names], levels=names)
    values, weights = np.concatenate([part.drawn for part in parts], axis=1)
    if not len(values):  # a rare column that the draw missed
        values, weights = np.array([min(extremes), max(extremes)]), np.ones(2)
    inner = weighted_quantiles(values, weights, QUANTILES[1:-1])
    edges = np.unique(inner[1:-1])
    shares = _by_bin(values, edges, weights) / weights.sum()
    # A term such as clip(x, 0, 1) takes infinite values, which JSON cannot hold.
    quantiles = np.nan_to_num([min(extremes), *inner, max(extremes)], posinf=1e300, neginf=-1e300)
    mean = np.average(np.clip(values, -1e100, 1e100), weights=weights)
    return InputSummary(missing, shares.tolist(), quantiles.tolist(), float(mean))


def _by_bin(values: FloatArray, edges: FloatArray, weights: FloatArray) -> FloatArray:
    """The weight up to each of a few edges, and beyond the last."""
    bins = np.zeros(len(values), dtype=np.int8)
    for edge in edges:
        bins += values > edge
    return np.bincount(bins, weights, len(edges) + 1).astype(float)


def _is_number(values: pd.Series) -> bool:
    return bool(pd.api.types.is_numeric_dtype(values))


def _by_level(values: pd.Series, weight: FloatArray) -> Counter[str]:
    codes, levels = codes_and_values(values)
    runs = run_starts(pd.Series(codes, copy=False))[:-1]  # a loan's rows mostly share a level
    by_run = np.add.reduceat(weight, runs)
    sums = np.bincount(codes[runs].astype(np.int64) + 1, by_run, len(levels) + 1)[1:]
    found = Counter[str]()
    for code in np.flatnonzero(sums):
        found[level_text(levels[code])] += sums[code].item()
    return found


@dataclass(frozen=True)
class InputTally:
    """The weight of some rows in each of an input's bins. Tallies add up over partitions.

    `unseen` has the levels that the fit never saw, or text where it had numbers. Of the numbers,
    `outside` lie beyond the fitted range, `far` well beyond it, and `in_tails` beyond its first or
    last percentile. `total` is their weighted sum.
    """

    rows: int
    bins: FloatArray
    missing: float
    unseen: Counter[str] = field(default_factory=Counter)
    outside: float = 0.0
    far: float = 0.0
    in_tails: float = 0.0
    total: float = 0.0

    @classmethod
    def of(cls, fitted: InputSummary, values: pd.Series, weight: FloatArray) -> Self:
        gaps, bins = gaps_in(values), np.zeros(len(fitted.shares))
        missing = 0.0 if gaps is None else float(weight[gaps].sum())
        if not fitted.quantiles or not _is_number(values):
            levels = _by_level(values, weight)
            if fitted.levels:
                bins = np.array([levels.pop(level, 0.0) for level in fitted.levels])
            return cls(len(values), bins, missing, levels)
        if gaps is None:
            x = values.to_numpy(dtype=float)
        else:
            x, weight = values.to_numpy(dtype=float, na_value=np.nan)[~gaps], weight[~gaps]
        lowest, low, *_, high, highest = fitted.quantiles
        beyond = np.maximum(lowest - x, x - highest)
        rounding = 1e-6 * max(abs(lowest), abs(highest))
        width = highest - lowest or np.inf
        return cls(
            rows=len(values),
            bins=_by_bin(x, fitted.edges, weight),
            missing=missing,
            outside=float(weight @ (beyond > rounding)),
            far=float(weight @ (beyond > _FAR * width)),
            in_tails=float(weight @ ((x < low) | (x > high))),
            total=float(weight @ x),
        )

    def __add__(self, other: Self) -> Self:
        return type(self)(**{name: own + getattr(other, name) for name, own in vars(self).items()})


Tallies = dict[str, InputTally]


def tally_inputs(
    inputs: Mapping[str, InputSummary], rows: pd.DataFrame, weight: FloatArray | None = None
) -> Tallies:
    """Each of a fit's `inputs` that the rows have. `weight` has no missing value."""
    weight = np.ones(len(rows)) if weight is None else weight
    return {
        name: InputTally.of(fitted, rows[name], weight)
        for name, fitted in inputs.items()
        if name in rows
    }


def compare_inputs(
    inputs: Mapping[str, InputSummary], parts: Iterable[Tallies]
) -> tuple[pd.DataFrame, list[str]]:
    """The stability table of the rows in these tallies, and a warning for each suspect input.

    The table has `STABILITY_COLUMNS`. `outside` is the share of the known values that lie beyond
    the fitted range, or in a level that the fit never saw. It is empty for a fit without `inputs`.
    """
    totals: Tallies = {}
    for part in parts:
        for name, own in part.items():
            totals[name] = totals[name] + own if name in totals else own
    lines, warnings = [], []
    for name, fitted in inputs.items():
        tally = totals.get(name)
        if tally is None or not tally.bins.sum() + tally.unseen.total() + tally.missing:
            continue
        known = tally.bins.sum() + tally.unseen.total()
        missing = tally.missing / (known + tally.missing)
        outside = (tally.outside + tally.unseen.total()) / known if known else np.nan
        mean = tally.total / known if known and not tally.unseen and fitted.quantiles else np.nan
        numbers = [np.nan] * 3
        if fitted.quantiles:
            numbers = [fitted.mean or 0.0, fitted.quantiles[0], fitted.quantiles[-1]]
        lines.append((name, _psi(fitted, tally), outside, missing, fitted.missing, mean, *numbers))
        if missing > fitted.missing + _MORE_MISSING and tally.rows >= _ENOUGH_ROWS:
            warnings.append(
                f"{name} is missing for {missing:.0%} of the rows, against {fitted.missing:.0%} in "
                "the fit. Such rows are filled in or left out, so check the column."
            )
        if known and name != "age":  # the model says what other ages get
            warning = _other_codes(name, fitted, tally) or _other_units(name, fitted, tally)
            warnings += [warning] if warning else []
    return pd.DataFrame(lines, columns=STABILITY_COLUMNS), warnings


def _psi(fitted: InputSummary, tally: InputTally) -> float:
    then = np.array([*np.multiply(fitted.shares, 1 - fitted.missing), 0, fitted.missing])
    now = np.array([*tally.bins, tally.unseen.total(), tally.missing])
    then, now = np.maximum(then, _LEAST_SHARE), np.maximum(now / now.sum(), _LEAST_SHARE)
    return float(np.sum((now - then) * np.log(now / then)))


def _other_codes(name: str, fitted: InputSummary, tally: InputTally) -> str | None:
    share = tally.unseen.total() / (tally.bins.sum() + tally.unseen.total())
    if share <= _MOST_UNSEEN:
        return None
    commonest = sorted(tally.unseen, key=lambda level: (-tally.unseen[level], level))
    had = "numbers" if fitted.quantiles else listing(fitted.levels) or "no values"
    return (
        f"{name} may be in other codes than in the fit: {share:.0%} of its values are "
        f"{listing(commonest)}, where the fit had {had}. Recode the column."
    )


def _other_units(name: str, fitted: InputSummary, tally: InputTally) -> str | None:
    if not fitted.quantiles or tally.unseen:
        return None
    known, (lowest, _, low, *_, high, _, highest) = tally.bins.sum(), fitted.quantiles
    mean, median = tally.total / known, fitted.quantiles[QUANTILES.index(0.5)]
    # Only a column that keeps well away from zero has a scale that can be compared.
    has_scale = low > 0 and high < 20 * low and mean > 0
    is_rescaled = has_scale and max(mean / median, median / mean) > _OTHER_SCALE
    span = f"{lowest:.4g} to {highest:.4g}"
    if is_rescaled and tally.in_tails > known / 2:
        return (
            f"{name} seems to be in other units than in the fit: its mean is {mean:.4g}, where the "
            f"fit had {span} with a median of {median:.4g}. Convert the column."
        )
    is_far = tally.far > _MOST_FAR * known
    if is_far or (tally.outside > known / 2 and tally.rows >= _ENOUGH_ROWS):
        return (
            f"{name} lies outside the fitted range, {span}, for {tally.outside / known:.0%} of its "
            f"values; its mean is {mean:.4g}. Check its units and its codes for missing values. If "
            "they are right, the model is used beyond its data."
        )
    return None
