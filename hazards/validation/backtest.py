"""A projection along the market path that came to pass, beside what the loans did."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hazards.arrays import FloatArray
from hazards.errors import InputError, listing
from hazards.estimators.prediction import predict_partition
from hazards.estimators.results import Fit
from hazards.panel.ages import CAUSES, RiskWindows
from hazards.panel.building import expand
from hazards.panel.groups import Grouping
from hazards.panel.market import Market
from hazards.panel.partitions import FramePartition
from hazards.panel.rows import loan_starts
from hazards.quarters import quarter_label


@dataclass(frozen=True)
class Outcomes:
    """Loans at risk, prepayments and defaults in each quarter: three rows, by quarter."""

    actual: FloatArray
    predicted: FloatArray
    left_out: Counter[str]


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
    chosen = (windows.first_quarter <= start) & (windows.last_quarter >= start)
    if not chosen.any():
        return Outcomes(np.zeros(shape), np.zeros(shape), Counter())
    loans, seen = loans[chosen], windows.select(chosen)
    ahead = replace(seen, exit_age=np.minimum(end - seen.origination, seen.term - 1))
    late, earlier = seen.entry_age > 0, None
    if late.any():
        earlier = expand(loans[late], seen.select(late).before_entry(), market, groups)
    partition = FramePartition(expand(loans, ahead, market, groups), earlier)
    rows, exits, gaps = predict_partition(fit, partition, [])

    loan = np.repeat(np.arange(len(loans)), np.diff(loan_starts(rows["loan_id"])))
    step = seen.origination[loan] + rows["age"].to_numpy() - start
    usable, left_out = np.ones(len(loans), dtype=bool), Counter[str]()
    for reason, gap in gaps.items():
        lacking = usable & (np.bincount(loan, gap & (step >= 0), len(loans)) > 0)
        left_out[reason], usable = int(lacking.sum()), usable & ~lacking
    weight = usable * (loans[weights].to_numpy(dtype=float) if weights else 1.0)
    usable &= ~np.isnan(weight)
    weight, inside = np.nan_to_num(weight), (step >= 0) & usable[loan]

    grid = np.zeros((3, len(loans), shape[1]))
    grid[:, loan[inside], step[inside]] = [np.ones(inside.sum()), *exits[:, inside]]
    surviving = np.cumprod(1 - grid[1] - grid[2], axis=1)
    grid[:, :, 1:] *= surviving[:, :-1]
    steps, last = np.arange(shape[1]), (seen.last_quarter - start)[:, None]
    happened = [steps <= last, *((steps == last) & (seen.event == k)[:, None] for k in (1, 2))]
    return Outcomes(weight @ np.array(happened), weight @ grid, +left_out)


def compare(parts: Iterable[Outcomes], start: int) -> tuple[pd.DataFrame, dict[str, int]]:
    """Hazards and cumulative shares by quarter, and the loans that could not be projected.

    Cumulative shares are built from the hazards, which allows for loans that leave the data.
    """
    outcomes = list(parts)
    actual, predicted = (
        sum(getattr(o, side) for o in outcomes) for side in ("actual", "predicted")
    )
    left_out = dict(sorted(sum((o.left_out for o in outcomes), Counter[str]()).items()))
    followed = int(np.count_nonzero(np.asarray(actual)[0]))
    if followed == 0:
        why = f"each {listing(left_out)}" if left_out else "none is at risk then"
        raise InputError(
            f"No loan can be projected from {quarter_label(start)}: {why}. Choose another start."
        )
    table = {
        "quarter": [quarter_label(start + k) for k in range(followed)],
        "at_risk": np.asarray(actual)[0, :followed],
    }
    for side, counts in (("actual", actual), ("predicted", predicted)):
        at_risk, *exits = np.asarray(counts)[:, :followed]
        rates = np.array(exits) / at_risk
        entering = np.concatenate([[1], np.cumprod(1 - rates.sum(axis=0))[:-1]])
        for cause, rate in zip(CAUSES, rates, strict=True):
            table[f"{side}_{cause}_hazard"] = rate
            table[f"{side}_{cause}_cumulative"] = np.cumsum(entering * rate)
    return pd.DataFrame(table), left_out
