"""Projecting the loans that are still active, one partition at a time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError, listing
from hazards.fitting.prediction import has_types, unseen_doubts, unseen_rows
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.projection.active import (
    ENDED_EARLIER,
    History,
    book_sums,
    live_loans,
    scheduled_balances,
    usable_loans,
)
from hazards.projection.book import Book
from hazards.projection.by_loan import TakeLoans, loan_rows
from hazards.projection.covariates import SEVERITY
from hazards.projection.flows import Flows, Projector
from hazards.projection.paths import RATE
from hazards.projection.results import Remarks
from hazards.projection.severity import Severity
from hazards.projection.summaries import Case, Summary, summarise
from hazards.quarters import quarter_label

_INTERVAL_LOANS = 200
_LOANS_PER_TASK = 25
_RANK, _PARTITION, _POSITION = "_rank", "_partition", "_position"


@dataclass(frozen=True)
class _Pool:
    """Some active loans' flows. `records` ignores weights, and `subset` serves the intervals.

    `unseen` counts, by absorbed column, the loans that start in a level that the fit never saw.
    `balances` are those of the loans `left_out`. Only a partition's pool holds `by_loan`.
    """

    flows: Flows
    records: int
    left_out: Counter[str]
    subset: pd.DataFrame
    unseen: Counter[str]
    balances: dict[str, float]
    by_loan: pd.DataFrame | None = None


def book_means(book: Book, weights: str | None) -> dict[str, float]:
    """The rate and each series when the data end, as means over the live loans that have one."""
    series = {RATE: book.market.rate, **book.market.series}
    add_up = partial(_book_sums, list(series.values()), book.end, weights)
    sums = np.sum(list(book.map(add_up)), axis=0)
    return {name: total / n for name, (total, n) in zip(series, sums, strict=True) if n}


def project_active_loans(
    book: Book,
    projectors: list[tuple[Case, Projector]],
    severity: Severity,
    draws: FloatArray,
    weights: str | None,
    seed: int,
    remarks: Remarks,
    take_loans: TakeLoans | None = None,
    listed: Sequence[str] = (),
) -> list[Summary]:
    """Project the active loans together in each scenario.

    `take_loans` is given each loan's results, with the scenario and the `listed` keys of the case.
    """
    summaries = []
    for case, projector in projectors:
        labels = {key: case[key] for key in ("scenario", *listed)}
        take = partial(_take_labelled, take_loans, labels) if take_loans else None
        pool = _whole_pool(book, projector, severity, weights, seed, take)
        drawn = _drawn_totals(book, projector, pool, draws) if len(draws) else None
        summaries.append(summarise(case, pool.flows, drawn))

    assumed, when = remarks.assumed, quarter_label(book.end)
    assumed["loans"] = f"the {pool.records:,} active in {when}, at scheduled balances"
    if weights:
        assumed["loans"] += f"; they stand for {pool.flows.loans:,.0f}"
    if "amount" not in pool.subset:
        assumed["amount"] = "the same for all loans, which state none"
    if len(draws) and pool.records > _INTERVAL_LOANS:
        assumed["intervals"] += f", on {_INTERVAL_LOANS} seeded loans, as a ratio to their base"
    assumed["other series"] = "stay at each loan's latest value, unless a scenario moves them"
    remarks.left_out.update(pool.left_out)
    remarks.balances |= pool.balances
    for why, count in pool.left_out.items():
        remarks.warnings.append(f"{count:,} loans are left out: each {why}.")
    remarks.warnings += unseen_doubts(pool.unseen, "loans")
    if pool.left_out[ENDED_EARLIER] > pool.records:
        remarks.warnings.append(
            f"Most live loans were last seen before {when}, the quarter of the "
            "latest end_date. If the data really end earlier, set loans.censor_at."
        )
    return summaries


def _take_labelled(take: TakeLoans, labels: Case, rows: pd.DataFrame) -> None:
    take(rows.assign(**labels)[["loan_id", *labels, *rows.columns.drop("loan_id")]])


def _whole_pool(
    book: Book,
    projector: Projector,
    severity: Severity,
    weights: str | None,
    seed: int,
    take: TakeLoans | None,
) -> _Pool:
    flows, records, subset = Flows.none(projector.paths), 0, pd.DataFrame()
    left_out, unseen = Counter[str](), Counter[str]()
    balances: dict[str, float] = {}
    by_loan = take is not None
    project = partial(_partition_pool, projector, book.market, severity, weights, seed, by_loan)
    for number, pool in enumerate(book.map(project)):
        flows += pool.flows
        records += pool.records
        left_out.update(pool.left_out)
        unseen.update(pool.unseen)
        for why, balance in pool.balances.items():
            balances[why] = balances.get(why, 0.0) + balance
        if take and pool.by_loan is not None:
            take(pool.by_loan)
        if len(pool.subset):
            candidates = pd.concat([subset, pool.subset.assign(**{_PARTITION: number})])
            subset = candidates.sort_values(_RANK)[:_INTERVAL_LOANS]
    if records == 0:
        reasons = listing(f"{n:,} each {why}" for why, n in (+left_out).items())
        raise InputError(
            f"No loan can be projected from {quarter_label(book.end)}"
            f"{f' ({reasons})' if reasons else ''}. Set loans.censor_at to a quarter with active "
            "loans, or project new loans."
        )
    return _Pool(flows, records, +left_out, subset, unseen, balances)


def _partition_pool(
    projector: Projector,
    market: Market,
    severity: Severity,
    weights: str | None,
    seed: int,
    by_loan: bool,
    loans: pd.DataFrame,
) -> _Pool:
    live, ended_earlier = live_loans(loans, projector.setting.quarter)
    fit, rows, others = projector.fit, live, {ENDED_EARLIER: ended_earlier}
    if not live.empty:
        rows, survived, unusable = usable_loans(fit, live, market, projector.setting, weights)
        others |= unusable
    left_out = Counter({why: len(own) for why, own in others.items()})
    balances = {why: float(np.nansum(scheduled_balances(own))) for why, own in others.items()}
    if rows.empty:
        return _Pool(Flows.none(projector.paths), 0, left_out, rows, Counter(), balances)
    ids = rows["loan_id"].to_numpy(dtype=object)
    ranks = pd.util.hash_array(ids, hash_key=f"{seed:016}"[-16:])
    rows = rows.assign(loan_id=ids, **{SEVERITY: severity.of(rows["ltv"]), _RANK: ranks})
    subset = rows.sort_values(_RANK)[:_INTERVAL_LOANS]
    texts = dict.fromkeys(subset.select_dtypes("category"), object)
    unseen = Counter({name: int(own.sum()) for name, own in unseen_rows(fit, rows).items()})
    if by_loan:
        flows, results = projector.pool_by_loan(rows, survived)
        each = loan_rows(rows, results, weighted=weights is not None)
    else:
        flows, each = projector.pool(rows, survived), None
    return _Pool(flows, len(rows), left_out, subset.astype(texts), unseen, balances, each)


def _drawn_totals(book: Book, projector: Projector, pool: _Pool, draws: FloatArray) -> FloatArray:
    """The totals under each draw. It runs on the subset, and scales the whole as it scales that."""
    fit, subset, survived = projector.fit, pool.subset, None
    draws = np.vstack([fit.parameters["estimate"], draws])
    if has_types(fit):
        ids = subset["loan_id"]
        tables = (book.partitions[number]() for number in subset[_PARTITION].unique())
        chosen = pd.concat(table[table["loan_id"].isin(ids)] for table in tables)
        history = History.of(chosen, book.market, projector.setting)
        survived = np.array([history.survived(fit, ids, draw) for draw in draws])
    subset = subset.assign(**{_POSITION: np.arange(len(subset))}).sort_values(RATE)
    cuts = range(0, len(subset), _LOANS_PER_TASK)
    tasks = [subset[start : start + _LOANS_PER_TASK] for start in cuts]
    totals = np.sum(list(book.run(partial(_totals, projector, draws, survived), tasks)), axis=0)
    base, drawn = totals[0], totals[1:]
    return pool.flows.totals * np.divide(drawn, base, out=np.ones_like(drawn), where=base != 0)


def _book_sums(
    series: list[DatedSeries], quarter: int, weights: str | None, loans: pd.DataFrame
) -> FloatArray:
    live, _ = live_loans(loans, quarter)
    return np.array([book_sums(one, live, quarter, weights) for one in series])


def _totals(
    projector: Projector, draws: FloatArray, survived: FloatArray | None, loans: pd.DataFrame
) -> FloatArray:
    own = None if survived is None else survived[:, loans[_POSITION]]
    return projector.totals(loans, draws, own).sum(axis=1)
