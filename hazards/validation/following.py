"""A projection along the market path that came to pass, beside what the loans did."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.ages import CAUSES, RiskWindows
from hazards.data.groups import Grouping
from hazards.data.partitions import FramePartition
from hazards.data.quarters import quarter_label
from hazards.data.rows import loan_starts, weights_of
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.market.whole import Market
from hazards.panel.building import expand
from hazards.results.prediction import has_types, predict_partition, unseen_rows
from hazards.results.stability import Tallies, tally_inputs
from hazards.validation.breakdown import tally

RECENT_QUARTERS = 4
"""The quarters before the start, whose rates are the naive forecast."""


@dataclass(frozen=True)
class Outcomes:
    """Loans at risk, prepayments and defaults in each quarter: three rows, by quarter.

    `actual` counts every loan, whatever the model and the market. `predicted` lacks those that the
    model cannot project, and `matched` is what happened to the loans in `predicted`. `unseen`
    counts, by absorbed column, the projected loans with a level that the fit never saw.
    `recent` has the three counts of the quarters just before the start, added up, and `tallies`
    has `matched` and `predicted` by group. `inputs` tallies the loans' first quarter.
    """

    actual: FloatArray
    predicted: FloatArray
    matched: FloatArray
    recent: FloatArray
    left_out: Counter[str] = field(default_factory=Counter)
    unseen: Counter[str] = field(default_factory=Counter)
    tallies: pd.DataFrame = field(default_factory=pd.DataFrame)
    inputs: Tallies = field(default_factory=dict)


def count_at_risk(quarter: int, loans: pd.DataFrame) -> int:
    return int(_at_risk(RiskWindows.of(loans), quarter).sum())


def follow(
    fit: Fit,
    loans: pd.DataFrame,
    market: Market,
    groups: Mapping[str, Grouping],
    quarters: tuple[int, int],
    weights: str | None = None,
) -> Outcomes:
    """Project the loans at risk in the first of `quarters` up to the last, whatever they did."""
    start, end = quarters
    shape = (3, end - start + 1)
    windows = RiskWindows.of(loans)
    chosen = _at_risk(windows, start)
    every_weight = weights_of(loans, weights)
    recent = _recent_counts(windows, np.nan_to_num(every_weight), start)
    if not chosen.any():
        return Outcomes(np.zeros(shape), np.zeros(shape), np.zeros(shape), recent)
    loans, seen = loans[chosen], windows.select(chosen)
    ahead = seen.until(end)
    late, earlier = seen.entry_age > 0, None
    if not has_types(fit):  # only a borrower's type depends on the quarters before the start
        ahead = replace(ahead, entry_age=start - 1 - seen.origination)
    elif late.any():
        earlier = expand(loans[late], seen.select(late).before_entry(), market, groups)
    partition = FramePartition(expand(loans, ahead, market, groups), earlier)
    rows, exits, gaps = predict_partition(fit, partition, [])

    loan = np.repeat(np.arange(len(loans)), np.diff(loan_starts(rows["loan_id"])))
    step = seen.origination[loan] + rows["age"].to_numpy() - start
    weight = every_weight[chosen]
    usable = ~np.isnan(weight)
    weight = np.where(usable, weight, 0)
    left_out = Counter({f"lacks {weights}": int(np.sum(~usable))})
    for reason, gap in gaps.items():
        lacking = usable & (np.bincount(loan, gap & (step >= 0), len(loans)) > 0)
        left_out[reason] += int(lacking.sum())
        usable &= ~lacking
    inside = (step >= 0) & usable[loan]
    unseen = {
        name: len(np.unique(loan[own & inside])) for name, own in unseen_rows(fit, rows).items()
    }

    grid = np.zeros((3, len(loans), shape[1]))
    grid[:, loan[inside], step[inside]] = [np.ones(inside.sum()), *exits[:, inside]]
    surviving = np.cumprod(1 - grid[1] - grid[2], axis=1)
    grid[:, :, 1:] *= surviving[:, :-1]
    steps, last = np.arange(shape[1]), (seen.last_quarter - start)[:, None]
    ended = [(steps == last) & (seen.event == k)[:, None] for k in (1, 2)]
    happened = np.array([steps <= last, *ended])
    actual, matched = (counted @ happened for counted in (weight, weight * usable))
    by_row = [side[:, loan[inside], step[inside]] for side in (happened, grid)]
    tallies = tally(partition.rows[inside], np.vstack(by_row) * weight[loan[inside]])
    inputs = tally_inputs(fit.inputs, rows[step == 0], weight[loan[step == 0]])
    counts = actual, weight @ grid, matched, recent
    return Outcomes(*counts, +left_out, Counter(unseen), tallies, inputs)


def compare(parts: Iterable[Outcomes], start: int) -> tuple[pd.DataFrame, dict[str, int]]:
    """Hazards and cumulative shares by quarter, and the loans that could not be projected.

    Cumulative shares are built from the hazards, which allows for loans that leave the data.
    """
    outcomes = list(parts)
    actual = np.sum([part.actual for part in outcomes], axis=0)
    predicted = np.sum([part.predicted for part in outcomes], axis=0)
    left_out = dict(sorted(sum((o.left_out for o in outcomes), Counter[str]()).items()))
    if predicted[0, 0] == 0:
        why = f"each {listing(left_out)}" if left_out else "none is at risk then"
        raise InputError(
            f"No loan can be projected from {quarter_label(start)}: {why}. Choose another start, "
            "or fewer quarters."
        )
    followed = int(np.count_nonzero(actual[0]))
    known = np.isfinite(predicted).all(axis=0) & (predicted[0] > 0)
    if not known[:followed].all():
        raise InputError(
            f"The model gives no prediction for {quarter_label(start + int(known.argmin()))}. "
            "Check its estimates, or set fewer quarters."
        )
    table = {
        "quarter": [quarter_label(start + k) for k in range(followed)],
        "at_risk": actual[0, :followed],
    }
    for side, counts in (("actual", actual), ("predicted", predicted)):
        hazards, shares = _rates(counts[:, :followed])
        for cause, hazard, share in zip(CAUSES, hazards, shares, strict=True):
            table[f"{side}_{cause}_hazard"] = hazard
            table[f"{side}_{cause}_cumulative"] = share
    return pd.DataFrame(table), left_out


def matched_shares(parts: Iterable[Outcomes]) -> FloatArray:
    """The shares that actually prepaid and defaulted by the end, among the projected loans."""
    matched = np.sum([part.matched for part in parts], axis=0)
    return _rates(matched[:, matched[0] > 0])[1][:, -1]


def recent_hazards(parts: Iterable[Outcomes]) -> tuple[float, float]:
    """Each cause's quarterly hazard over the quarters just before the start, or NaN."""
    at_risk, prepaid, defaulted = np.sum([part.recent for part in parts], axis=0).tolist()
    return (prepaid / at_risk, defaulted / at_risk) if at_risk else (np.nan, np.nan)


def cumulative_shares(hazards: FloatArray) -> FloatArray:
    """The shares that have ended, from hazards by cause and quarter."""
    entering = np.concatenate([[1], np.cumprod(1 - hazards.sum(axis=0))[:-1]])
    return np.cumsum(entering * hazards, axis=1)


def _recent_counts(windows: RiskWindows, weight: FloatArray, start: int) -> FloatArray:
    first = np.maximum(windows.first_quarter, start - RECENT_QUARTERS)
    quarters = np.maximum(np.minimum(windows.last_quarter, start - 1) - first + 1, 0)
    ended = (quarters > 0) & (windows.last_quarter < start)
    return np.array([quarters, *(ended & (windows.event == k) for k in (1, 2))]) @ weight


def _at_risk(windows: RiskWindows, quarter: int) -> BoolArray:
    return (windows.first_quarter <= quarter) & (windows.last_quarter >= quarter)


def _rates(counts: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Hazards and cumulative shares, by cause and quarter."""
    hazards = counts[1:] / counts[0]
    return hazards, cumulative_shares(hazards)
