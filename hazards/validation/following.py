"""A projection along the market that came about, beside what the loans did."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.payment_states import HISTORY, STATE, STATES
from hazards.data.ages import CAUSES, RiskWindows
from hazards.data.groups import Grouping
from hazards.data.partitions import FramePartition
from hazards.data.quarters import quarter_label
from hazards.data.rows import loan_starts, weights_of
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.formulas.variables import Variables
from hazards.market.whole import Market
from hazards.panel.building import expand
from hazards.projection.engine.chain import Chain, expected_moves
from hazards.results.multistate import states_of
from hazards.results.prediction import covariates_of, has_types, predict_partition, unseen_rows
from hazards.results.stability import Tallies, tally_inputs
from hazards.validation.states import (
    SIDES,
    Sides,
    StateCounts,
    carry_states,
    fitted_states,
    known_before,
    states_along,
)

COUNTS = [f"{side}_{count}" for side in SIDES for count in ("at_risk", *CAUSES)]
_KEYS = ["by", "position", "group"]
_NO_STATE = f"has no known {STATE} at the start"
_NO_LIKE_STATE = "starts in a state unlike any that the fit saw"

_INCENTIVES = (-0.1, -0.05, 0.0, 0.05, 0.1, 0.15)
_SCORES = (660.0, 700.0, 740.0, 780.0)
# Of each line, the first column that the rows have as numbers is used.
_GROUPINGS = (
    (Grouping("incentive", _INCENTIVES), Grouping("poption", _INCENTIVES)),
    (Grouping("cltv", (0.4, 0.6, 0.8, 1.0)),),
    (Grouping("fico", _SCORES), Grouping("credit_score", _SCORES)),
)
RECENT_QUARTERS = 4
"""The quarters before the start, whose rates are the naive forecast."""


def tally(rows: pd.DataFrame, counts: FloatArray) -> pd.DataFrame:
    """Sum `counts`, which has a line for each of `COUNTS` and a column for each row, by group."""
    numbers = rows.select_dtypes("number").columns
    groups = {}
    for choices in _GROUPINGS:
        if grouping := next((one for one in choices if one.of in numbers), None):
            codes = grouping.cut(rows[grouping.of].to_numpy(float, na_value=np.nan)).codes
            names = [*grouping.names, "missing"]
            groups[grouping.of] = np.where(codes < 0, len(names) - 1, codes), names
    years = rows["vintage"].to_numpy()
    groups["vintage"] = years, list(map(str, range(years.max(initial=0) + 1)))

    lines = []
    for by, (codes, names) in groups.items():
        sums = np.array([np.bincount(codes, count) for count in counts])
        lines += [(by, int(code), names[code], *sums[:, code]) for code in np.unique(codes)]
    return pd.DataFrame(lines, columns=[*_KEYS, *COUNTS])


def add_tallies(tallies: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The sum of several tallies, with each variable's groups in their order."""
    stacked = pd.concat(one for one in tallies if len(one))
    ranks = {by: rank for rank, by in enumerate(stacked["by"].unique())}
    total = stacked.groupby(_KEYS, as_index=False)[COUNTS].sum()
    return total.sort_values("by", key=lambda by: by.map(ranks), kind="stable", ignore_index=True)


def hazards_by_group(total: pd.DataFrame) -> pd.DataFrame:
    """Each group's loan-quarters at risk, and its actual and predicted quarterly hazards."""
    total = total[total["actual_at_risk"] > 0]
    hazards = {
        f"{side}_{cause}_hazard": total[f"{side}_{cause}"] / total[f"{side}_at_risk"]
        for side in SIDES
        for cause in CAUSES
    }
    return total[["by", "group"]].assign(at_risk=total["actual_at_risk"], **hazards)


@dataclass(frozen=True)
class Outcomes:
    """Loans at risk, prepayments and defaults in each quarter: three rows, by quarter.

    `actual` counts every loan, whatever the model and the market. `predicted` lacks those that the
    model cannot project, and `matched` is what happened to the loans in `predicted`. `unseen`
    counts, by absorbed column, the projected loans with a level that the fit never saw.
    `recent` has the three counts of the quarters just before the start, added up, and `tallies`
    has `matched` and `predicted` by group. `inputs` tallies the loans' first quarter.
    Loans that have payment histories are counted by their `states` too.
    """

    actual: FloatArray
    predicted: FloatArray
    matched: FloatArray
    recent: FloatArray
    left_out: Counter[str] = field(default_factory=Counter)
    unseen: Counter[str] = field(default_factory=Counter)
    tallies: pd.DataFrame = field(default_factory=pd.DataFrame)
    inputs: Tallies = field(default_factory=dict)
    states: StateCounts | None = None


def count_at_risk(quarter: int, loans: pd.DataFrame) -> int:
    return int(_at_risk(RiskWindows.of(loans), quarter).sum())


def follow(
    fit: Fit,
    loans: pd.DataFrame,
    market: Market,
    groups: Mapping[str, Grouping],
    quarters: tuple[int, int],
    weights: str | None = None,
    variables: Mapping[str, str] | None = None,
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
    ahead, states = seen.until(end), None
    if HISTORY in loans:
        states = states_along(loans[HISTORY], start - seen.origination, shape[1])
        loans = loans.assign(**{HISTORY: known_before(loans[HISTORY], start - seen.origination)})
    late, earlier = seen.entry_age > 0, None
    variables = fit.variables if variables is None else variables
    if not has_types(fit):  # without borrower types, only lags read the quarters before the start
        look_back = Variables(variables, groups).look_back(covariates_of(fit))
        first_read = np.maximum(start - 1 - look_back - seen.origination, seen.entry_age)
        ahead = replace(ahead, entry_age=first_read)
    elif late.any():
        earlier = expand(loans[late], seen.select(late).before_entry(), market, groups, variables)
    partition = FramePartition(expand(loans, ahead, market, groups, variables), earlier)
    if fit.has_states:  # any state shows which rows lack a covariate
        partition.rows[STATE] = pd.Series(states_of(fit)[-1], partition.rows.index, "category")
    rows, exits, gaps = predict_partition(fit, partition, [])

    loan = np.repeat(np.arange(len(loans)), np.diff(loan_starts(rows["loan_id"])))
    step = seen.origination[loan] + rows["age"].to_numpy() - start
    weight = every_weight[chosen]
    usable = ~np.isnan(weight)
    weight = np.where(usable, weight, 0)
    left_out = Counter({f"lacks {weights}": int(np.sum(~usable))})
    if fit.has_states and states is not None:
        opening = fitted_states(fit)[states[:, 0]]
        gaps = {_NO_STATE: states[loan, 0] < 0, _NO_LIKE_STATE: opening[loan] < 0, **gaps}
    for reason, gap in gaps.items():
        lacking = usable & (np.bincount(loan, gap & (step >= 0), len(loans)) > 0)
        left_out[reason] += int(lacking.sum())
        usable &= ~lacking
    inside = (step >= 0) & usable[loan]
    unseen = {
        name: len(np.unique(loan[own & inside])) for name, own in unseen_rows(fit, rows).items()
    }

    starts = np.append(0, np.bincount(loan[inside], minlength=len(loans)).cumsum())
    grid, live = np.zeros((3, len(loans), shape[1])), np.zeros((len(STATES), shape[1]))
    if fit.has_states:
        chances, closing = carry_states(fit, rows[inside], np.unique(starts), opening[usable])
        weighted = closing * weight[loan[inside]]
        live += [np.bincount(step[inside], own, shape[1]) for own in weighted]
    else:
        everyone = np.ones((len(loans), 1))
        chances = np.vstack(
            expected_moves(Chain.of_two_exits(), everyone, exits[:, inside], starts)
        )
    grid[:, loan[inside], step[inside]] = chances

    steps, last = np.arange(shape[1]), (seen.last_quarter - start)[:, None]
    ended = [(steps == last) & (seen.event == k)[:, None] for k in (1, 2)]
    happened = np.array([steps <= last, *ended])
    actual, matched = (counted @ happened for counted in (weight, weight * usable))
    by_row = [side[:, loan[inside], step[inside]] for side in (happened, grid)]
    tallies = tally(partition.rows[inside], np.vstack(by_row) * weight[loan[inside]])
    inputs = tally_inputs(fit.inputs, rows[step == 0], weight[loan[step == 0]])
    counts = actual, weight @ grid, matched, recent
    by_state = None
    if states is not None:
        by_state = StateCounts.of(states, weight * usable, Sides(happened, grid), live)
    return Outcomes(*counts, +left_out, Counter(unseen), tallies, inputs, by_state)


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
