"""Projecting the loans that are still active, one partition at a time, and adding them up."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.covariates.payment_states import LATE, STATE
from hazards.data.ages import RiskWindows
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.formulas.design import level_text
from hazards.market.whole import Market
from hazards.projection.book import Book
from hazards.projection.checks import last_year, zero_hazards
from hazards.projection.delinquency import (
    opening_columns,
    state_sums,
    unresolved_losses,
)
from hazards.projection.engine.flows import Flows
from hazards.projection.engine.opening import OPENING, SEVERITY, WEIGHT
from hazards.projection.engine.projector import Projector
from hazards.projection.live_loans import (
    ENDED_EARLIER,
    are_running,
    live_loans,
    opening_rows,
    scheduled_balances,
    usable_loans,
)
from hazards.projection.reconciliation import (
    ADJUSTMENT,
    IN_DEFAULT,
    PROJECTED,
    Items,
    add_items,
    has_status,
    left_out_item,
    owed_by,
    owing,
    standing_sums,
    totals_among,
)
from hazards.projection.results.breakdowns import (
    TakeLoans,
    add_group_sums,
    check_by,
    group_sums,
    loan_rows,
)
from hazards.projection.results.schedules import loan_schedule
from hazards.projection.results.summary import Case
from hazards.projection.severity import Severity
from hazards.results.prediction import unseen_rows
from hazards.results.stability import Tallies, compare_inputs, tally_inputs
from hazards.scenarios.paths import Paths

PARTITION = "_partition"
UNRESOLVED, _PAST_MATURITY = "is in default and unresolved", "still owes after its original term"
_PARTS_KEPT = 20
_LATE_LOANS_DRAWN = 10  # times as often as others, since they hold much of the loss


@dataclass(frozen=True, kw_only=True)
class Aggregation:
    """How to project loans, and what to keep beside their flows.

    `sample_size` loans are picked by the `seed`. With `labels`, one for each scenario, each loan's
    own results are kept too, and so are the `schedules` of the loans with these ids. With
    `checks`, so is what the warnings and the reconciliation need.
    """

    projector: Projector
    severity: Severity
    weights: str | None
    seed: int = 0
    sample_size: int = 0
    by: Sequence[str] = ()
    labels: Sequence[Case] = ()
    schedules: Sequence[str] = ()
    checks: bool = False


@dataclass
class BookTotals:
    """Some active loans' flows in each scenario, and their `group_sums`. `records` has no weights.

    `unseen` counts, by absorbed column, the loans that start in a level that the fit never saw.
    `balances` are those of the loans `left_out`. Only a partition's totals hold `by_loan`.
    `items` are those of the reconciliation, and `standing` the `standing_sums`. `zero` has the
    `totals` of the loans with a zero hazard, by cause, and `empty_levels` the levels behind it.
    A multistate model has `unresolved`, as `unresolved_losses` gives it, and the `state_sums`.
    `inputs` tallies every live loan's covariates, whether it can be projected or not. `owed` and
    `last_year` are the checks' own sums over all the loans that were read, taken before any step.
    """

    flows: list[Flows]
    left_out: Counter[str] = field(default_factory=Counter)
    balances: dict[str, float] = field(default_factory=dict)
    records: int = 0
    has_amounts: bool = False
    unseen: Counter[str] = field(default_factory=Counter)
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    sample: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_loan: pd.DataFrame | None = None
    schedules: list[pd.DataFrame] = field(default_factory=list)
    items: Items = field(default_factory=dict)
    standing: Items = field(default_factory=dict)
    inputs: list[Tallies] = field(default_factory=list)
    zero: Items = field(default_factory=dict)
    empty_levels: set[tuple[str, str]] = field(default_factory=set)
    unresolved: FloatArray = field(default_factory=lambda: np.zeros(4))
    states: FloatArray = field(default_factory=lambda: np.zeros(1))
    owed: FloatArray = field(default_factory=lambda: np.zeros(3))
    last_year: FloatArray = field(default_factory=lambda: np.zeros((3, 4)))


def add_up_book(
    book: Book, aggregation: Aggregation, scenarios: Sequence[Paths], take: TakeLoans | None = None
) -> BookTotals:
    """The whole book's totals. `take` is given each partition's results by loan."""
    whole = BookTotals([aggregation.projector.no_flows(paths) for paths in scenarios])
    groups: list[pd.DataFrame] = []
    samples: list[pd.DataFrame] = []
    parts = book.map(partial(_project_partition, aggregation, book.market, scenarios))
    for number, part in enumerate(parts):
        whole.left_out.update(part.left_out)
        for why, balance in part.balances.items():
            whole.balances[why] = whole.balances.get(why, 0.0) + balance
        add_items(whole.items, part.items)
        whole.inputs += part.inputs
        whole.unresolved = whole.unresolved + part.unresolved
        whole.states = whole.states + part.states
        whole.owed, whole.last_year = whole.owed + part.owed, whole.last_year + part.last_year
        if not part.records:
            continue
        add_items(whole.standing, part.standing)
        add_items(whole.zero, part.zero)
        whole.empty_levels |= part.empty_levels
        whole.flows = [so_far + own for so_far, own in zip(whole.flows, part.flows, strict=True)]
        whole.records += part.records
        whole.schedules += part.schedules
        whole.has_amounts = part.has_amounts
        whole.unseen.update(part.unseen)
        groups.append(part.groups)
        part.sample[PARTITION] = number
        samples.append(part.sample)
        if len(groups) == _PARTS_KEPT:
            groups, samples = (
                [add_group_sums(groups, aggregation.by)],
                [_lowest(samples, aggregation)],
            )
        if take and part.by_loan is not None:
            take(part.by_loan)
    whole.left_out = +whole.left_out
    if whole.records == 0:
        reasons = listing(f"{n:,} each {why}" for why, n in whole.left_out.items())
        _, suspect = compare_inputs(aggregation.projector.fit.inputs, whole.inputs)
        raise InputError(
            f"No loan can be projected from {quarter_label(book.end)}"
            f"{f' ({reasons})' if reasons else ''}. Set loans.censor_at to a quarter with active "
            f"loans, or project new loans. {' '.join(suspect)}".strip()
        )
    whole.groups, whole.sample = (
        add_group_sums(groups, aggregation.by),
        _lowest(samples, aggregation),
    )
    return whole


def _lowest(samples: list[pd.DataFrame], aggregation: Aggregation) -> pd.DataFrame:
    return pd.concat(samples).sort_index().head(aggregation.sample_size)


def _project_partition(
    aggregation: Aggregation, market: Market, scenarios: Sequence[Paths], loans: pd.DataFrame
) -> BookTotals:
    projector, severity, weights = aggregation.projector, aggregation.severity, aggregation.weights
    fit, setting = projector.fit, projector.setting
    live, ended_earlier = live_loans(loans, setting.quarter)
    rows, others, part = live, {ENDED_EARLIER: ended_earlier}, BookTotals([])
    if not live.empty:
        rows = opening_rows(live, market, setting, weights)
        if added := opening_columns(fit, live, rows, setting):
            rows = pd.DataFrame({**rows, **added}, copy=False)
        if aggregation.checks:
            part.inputs = [tally_inputs(fit.inputs, rows, rows[WEIGHT].fillna(0).to_numpy())]
        rows, survived, unusable = usable_loans(
            fit, live, rows, market, setting, weights, severity.columns
        )
        others |= unusable
    for why, own in others.items():
        part.left_out[why] = len(own)
        part.balances[why] = float(np.nansum(scheduled_balances(own))) if len(own) else 0.0
    if aggregation.checks:
        _account_for(part, aggregation, market, loans, others)
    if rows.empty:
        return part

    check_by(aggregation.by, rows.columns)
    rows = rows.copy(deep=False)
    rows[SEVERITY] = severity.of(rows)
    part.flows, results = projector.together(rows, scenarios, survived)
    part.records, part.has_amounts = len(rows), "amount" in rows
    part.unseen.update({name: int(own.sum()) for name, own in unseen_rows(fit, rows).items()})
    part.groups = group_sums(rows, results, aggregation.by, setting.groups)
    if aggregation.checks:
        _check(part, aggregation, rows, results)
    if aggregation.sample_size:
        part.sample = _sample(rows, aggregation.seed, aggregation.sample_size, fit.has_states)
    chosen = (
        rows["loan_id"].map(level_text).isin(aggregation.schedules) if aggregation.schedules else []
    )
    for k in np.flatnonzero(chosen):
        loan, own = rows.iloc[[k]], None if survived is None else survived[[k]]
        named = {"loan_id": level_text(loan["loan_id"].iloc[0])}
        for case, paths in enumerate(scenarios):
            schedule = loan_schedule(projector, loan, paths, own)
            part.schedules.append(pd.DataFrame({"case": case, **named, **schedule}))
    if aggregation.labels:
        part.by_loan = loan_rows(
            rows, aggregation.labels, results, weights is not None, fit.has_states
        )
    return part


def _account_for(
    part: BookTotals,
    aggregation: Aggregation,
    market: Market,
    loans: pd.DataFrame,
    left_out: Mapping[str, pd.DataFrame],
) -> None:
    """Add what the checks need of all a partition's `loans`, and of those that are not projected.

    Beside those `left_out`, some owe although they are at risk no more.
    """
    projector, weights = aggregation.projector, aggregation.weights
    quarter, others = projector.setting.quarter, dict(left_out)
    is_open, balances = owing(loans, quarter)
    windows = RiskWindows.of(loans)
    part.owed = totals_among(loans, is_open, balances, weights)
    part.last_year = last_year(quarter, weights, loans, windows)
    if (ended := is_open & ~are_running(windows)).any():
        defaulted = has_status(loans, "defaulted")
        for why, chosen in {
            UNRESOLVED: ended & defaulted,
            _PAST_MATURITY: ended & ~defaulted,
        }.items():
            if chosen.any():
                others[why], part.left_out[why] = loans[chosen], int(chosen.sum())
                part.balances[why] = float(np.nansum(balances[chosen]))
    for why, own in others.items():
        item = IN_DEFAULT if why == UNRESOLVED else left_out_item(why)
        part.items[item] = owed_by(quarter, weights, own)
    if projector.fit.has_states and UNRESOLVED in others:
        defaults, severity = others[UNRESOLVED], aggregation.severity
        part.unresolved = unresolved_losses(defaults, severity, market, quarter, weights)


def _check(
    part: BookTotals, aggregation: Aggregation, rows: pd.DataFrame, results: FloatArray
) -> None:
    """Add to a partition's totals what the checks need of the loans that were projected."""
    projector, weights, scheduled = (
        aggregation.projector,
        aggregation.weights,
        rows[OPENING].to_numpy(),
    )
    part.standing = standing_sums(rows, scheduled, weights)
    if projector.fit.has_states:
        part.states = state_sums(rows)
    part.items[PROJECTED] = np.array([part.flows[0].loans, part.flows[0].balance, 0])
    part.items[ADJUSTMENT] = part.standing["reported"] - part.standing["scheduled"]
    for cause, (chosen, levels) in zero_hazards(
        projector.fit, projector.setting, rows, results
    ).items():
        part.zero[cause] = totals_among(rows, chosen, scheduled, weights)
        part.empty_levels |= {(cause, level) for level in levels}


def _sample(rows: pd.DataFrame, seed: int, size: int, by_state: bool) -> pd.DataFrame:
    """The loans of the lowest ranks, indexed by them. A rank depends only on the id and seed.

    With `by_state`, late loans are drawn more often, and weigh so much less.
    """
    ids, key = rows["loan_id"].to_numpy(), f"{seed:016}"[-16:]
    ranks = pd.util.hash_array(ids, hash_key=key, categorize=False)
    odds = np.ones(len(rows), dtype=ranks.dtype)
    if by_state:
        odds[rows[STATE].isin(LATE)] = _LATE_LOANS_DRAWN
    ranks //= odds
    lowest = np.argpartition(ranks, min(size, len(rows)) - 1)[:size]
    chosen = rows.take(lowest).set_axis(ranks[lowest], copy=False)
    chosen[WEIGHT] /= odds[lowest]
    return chosen
