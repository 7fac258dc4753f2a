"""The loans that are still active along some scenarios, added up one partition at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.ages import RiskWindows
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.market.whole import Market
from hazards.projection.active import (
    ENDED_EARLIER,
    are_running,
    live_loans,
    opening_rows,
    scheduled_balances,
    usable_loans,
)
from hazards.projection.book import Book
from hazards.projection.by_group import add_group_sums, check_by, group_sums
from hazards.projection.by_loan import TakeLoans, loan_rows
from hazards.projection.checks import zero_hazards
from hazards.projection.flows import Flows, Projector
from hazards.projection.opening import OPENING, SEVERITY, WEIGHT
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
    totals,
)
from hazards.projection.severity import Severity
from hazards.projection.summaries import Case
from hazards.results.prediction import unseen_rows
from hazards.results.stability import Tallies, compare_inputs, tally_inputs
from hazards.scenarios.paths import Paths

PARTITION = "_partition"
UNRESOLVED, _PAST_MATURITY = "is in default and unresolved", "still owes after its original term"
_PARTS_KEPT = 20


@dataclass(frozen=True, kw_only=True)
class Pooling:
    """How to pool loans, and what to keep beside their flows.

    `sample_size` loans are picked by the `seed`. With `labels`, one for each scenario, each loan's
    own results are kept too. With `checks`, so is what the warnings and the reconciliation need.
    """

    projector: Projector
    severity: Severity
    weights: str | None
    seed: int = 0
    sample_size: int = 0
    by: Sequence[str] = ()
    labels: Sequence[Case] = ()
    checks: bool = False


@dataclass
class Pool:
    """Some active loans' flows in each scenario, and their `group_sums`. `records` has no weights.

    `unseen` counts, by absorbed column, the loans that start in a level that the fit never saw.
    `balances` are those of the loans `left_out`. Only a partition's pool holds `by_loan`.
    `items` are those of the reconciliation, and `standing` the `standing_sums`. `zero` has the
    `totals` of the loans with a zero hazard, by cause, and `empty_levels` the levels behind it.
    `inputs` tallies every live loan's covariates, whether it can be projected or not.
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
    items: Items = field(default_factory=dict)
    standing: Items = field(default_factory=dict)
    inputs: list[Tallies] = field(default_factory=list)
    zero: Items = field(default_factory=dict)
    empty_levels: set[tuple[str, str]] = field(default_factory=set)


def pool_book(
    book: Book, pooling: Pooling, scenarios: Sequence[Paths], take: TakeLoans | None = None
) -> Pool:
    """The whole book's pool. `take` is given each partition's results by loan."""
    whole = Pool([Flows.none(paths) for paths in scenarios])
    groups: list[pd.DataFrame] = []
    samples: list[pd.DataFrame] = []
    pools = book.map(partial(_pool_partition, pooling, book.market, scenarios))
    for number, pool in enumerate(pools):
        whole.left_out.update(pool.left_out)
        for why, balance in pool.balances.items():
            whole.balances[why] = whole.balances.get(why, 0.0) + balance
        add_items(whole.items, pool.items)
        whole.inputs += pool.inputs
        if not pool.records:
            continue
        add_items(whole.standing, pool.standing)
        add_items(whole.zero, pool.zero)
        whole.empty_levels |= pool.empty_levels
        whole.flows = [so_far + own for so_far, own in zip(whole.flows, pool.flows, strict=True)]
        whole.records += pool.records
        whole.has_amounts = pool.has_amounts
        whole.unseen.update(pool.unseen)
        groups.append(pool.groups)
        samples.append(pool.sample.assign(**{PARTITION: number}))
        if len(groups) == _PARTS_KEPT:
            groups, samples = [add_group_sums(groups, pooling.by)], [_lowest(samples, pooling)]
        if take and pool.by_loan is not None:
            take(pool.by_loan)
    whole.left_out = +whole.left_out
    if whole.records == 0:
        reasons = listing(f"{n:,} each {why}" for why, n in whole.left_out.items())
        _, suspect = compare_inputs(pooling.projector.fit.inputs, whole.inputs)
        raise InputError(
            f"No loan can be projected from {quarter_label(book.end)}"
            f"{f' ({reasons})' if reasons else ''}. Set loans.censor_at to a quarter with active "
            f"loans, or project new loans. {' '.join(suspect)}".strip()
        )
    whole.groups, whole.sample = add_group_sums(groups, pooling.by), _lowest(samples, pooling)
    return whole


def _lowest(samples: list[pd.DataFrame], pooling: Pooling) -> pd.DataFrame:
    return pd.concat(samples).sort_index().head(pooling.sample_size)


def _pool_partition(
    pooling: Pooling, market: Market, scenarios: Sequence[Paths], loans: pd.DataFrame
) -> Pool:
    projector, severity, weights = pooling.projector, pooling.severity, pooling.weights
    fit, setting = projector.fit, projector.setting
    live, ended_earlier = live_loans(loans, setting.quarter)
    rows, others = live, {ENDED_EARLIER: ended_earlier}
    inputs: list[Tallies] = []
    if not live.empty:
        rows = opening_rows(live, market, setting, weights)
        if pooling.checks:
            inputs = [tally_inputs(fit.inputs, rows, rows[WEIGHT].fillna(0).to_numpy())]
        rows, survived, unusable = usable_loans(
            fit, live, rows, market, setting, weights, severity.columns
        )
        others |= unusable
    left_out = Counter({why: len(own) for why, own in others.items()})
    balances = {why: float(np.nansum(scheduled_balances(own))) for why, own in others.items()}
    items: Items = {}
    if pooling.checks:
        for why, own in _ended_and_owing(loans, setting.quarter).items():
            left_out[why], others[why] = len(own), own
            balances[why] = float(owed_by(setting.quarter, None, own)[1])
        for why, own in others.items():
            item = IN_DEFAULT if why == UNRESOLVED else left_out_item(why)
            items[item] = owed_by(setting.quarter, weights, own)
    if rows.empty:
        return Pool([], left_out, balances, items=items, inputs=inputs)

    check_by(pooling.by, rows.columns)
    rows = rows.copy(deep=False)
    rows[SEVERITY] = severity.of(rows)
    flows, results = projector.pool(rows, scenarios, survived)
    pool = Pool(flows, left_out, balances, records=len(rows), has_amounts="amount" in rows)
    pool.unseen.update({name: int(own.sum()) for name, own in unseen_rows(fit, rows).items()})
    pool.groups = group_sums(rows, results, pooling.by, setting.groups)
    if pooling.checks:
        pool.items, pool.inputs = items, inputs
        _check(pool, pooling, rows, results)
    if pooling.sample_size:
        pool.sample = _sample(rows, pooling.seed, pooling.sample_size)
    if pooling.labels:
        pool.by_loan = loan_rows(rows, pooling.labels, results, weighted=weights is not None)
    return pool


def _ended_and_owing(loans: pd.DataFrame, quarter: int) -> dict[str, pd.DataFrame]:
    """By reason, the loans that owe although they are at risk no more."""
    ended = owing(loans, quarter)[0] & ~are_running(RiskWindows.of(loans))
    defaulted = has_status(loans, "defaulted")
    found = {UNRESOLVED: ended & defaulted, _PAST_MATURITY: ended & ~defaulted}
    return {why: loans[chosen] for why, chosen in found.items() if chosen.any()}


def _check(pool: Pool, pooling: Pooling, rows: pd.DataFrame, results: FloatArray) -> None:
    """Add to a partition's pool what the checks need of the loans that were projected."""
    projector, weights, scheduled = pooling.projector, pooling.weights, rows[OPENING].to_numpy()
    pool.standing = standing_sums(rows, scheduled, weights)
    pool.items[PROJECTED] = np.array([pool.flows[0].loans, pool.flows[0].balance, 0])
    pool.items[ADJUSTMENT] = pool.standing["reported"] - pool.standing["scheduled"]
    for cause, (chosen, levels) in zero_hazards(
        projector.fit, projector.setting, rows, results
    ).items():
        pool.zero[cause] = totals(rows[chosen], scheduled[chosen], weights)
        pool.empty_levels |= {(cause, level) for level in levels}


def _sample(rows: pd.DataFrame, seed: int, size: int) -> pd.DataFrame:
    """The loans of the lowest ranks, indexed by them. A rank depends only on the id and seed."""
    ids, key = rows["loan_id"].to_numpy(), f"{seed:016}"[-16:]
    ranks = pd.util.hash_array(ids, hash_key=key, categorize=False)
    lowest = np.argsort(ranks)[:size]
    return rows.iloc[lowest].set_axis(ranks[lowest])
