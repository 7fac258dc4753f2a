"""Projecting the loans that are still active: their totals, intervals, groups and steps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.ages import LIFE_COLUMNS
from hazards.data.quarters import quarter_label
from hazards.market.series import DatedSeries
from hazards.projection.active import ENDED_EARLIER, History, book_sums, live_loans
from hazards.projection.attribution import attribute, steps_from
from hazards.projection.book import Book
from hazards.projection.by_group import SUMMED, WHOLE_BOOK
from hazards.projection.by_loan import TakeLoans
from hazards.projection.checks import zero_hazard_warning
from hazards.projection.flows import Projector
from hazards.projection.options import Options
from hazards.projection.pools import PARTITION, UNRESOLVED, Pool, Pooling, pool_book
from hazards.projection.reconciliation import remark_on_standing
from hazards.projection.results import RECONCILIATION, Remarks
from hazards.projection.summaries import Case, Summary, summarise
from hazards.results.prediction import has_types, unseen_warnings
from hazards.scenarios.paths import RATE, Paths

SAMPLED_LOANS = 200
_CASES_AT_ONCE = 8
_LOANS_PER_TASK, _CELLS_PER_TASK = 25, 100_000  # a task has at least so many of both
_POSITION = "_position"


def book_means(book: Book, weights: str | None) -> dict[str, float]:
    """The rate and each series when the data end, as means over the live loans that have one."""
    series = {RATE: book.market.rate, **book.market.series}
    add_up = partial(_book_sums, list(series.values()), book.end, weights)
    areas = {one.by for one in series.values() if one.by}
    columns = None if weights else {*LIFE_COLUMNS, *areas}  # a refusal of weights needs them all
    sums = np.sum(list(book.map(add_up, columns)), axis=0)
    return {name: total / n for name, (total, n) in zip(series, sums, strict=True) if n}


def project_active_loans(
    book: Book,
    spec: Options,
    pooling: Pooling,
    scenarios: list[tuple[Case, Paths]],
    draws: FloatArray,
    remarks: Remarks,
    take_loans: TakeLoans | None,
) -> tuple[list[Summary], pd.DataFrame, pd.DataFrame, Pool]:
    """Each case's summary, the sums by case and group, and any steps by case and driver.

    Last comes the pool of the first cases, with what the checks need.
    """
    if spec.baseline is not None:
        steps_from(scenarios, spec.baseline)  # refuses before the work begins
    summaries, groups, pools = [], [], []
    for first in range(0, len(scenarios), _CASES_AT_ONCE):
        some = scenarios[first : first + _CASES_AT_ONCE]
        labels = [{key: case[key] for key in ("scenario", *spec.grid)} for case, _ in some]
        asked = replace(
            pooling,
            sample_size=SAMPLED_LOANS,
            checks=first == 0,
            by=spec.by,
            labels=labels if spec.by_loan else (),
        )
        pool = pool_book(book, asked, [paths for _, paths in some], take_loans)
        pools.append(pool)
        groups.append(pool.groups.assign(case=pool.groups["case"] + first))
        for (case, paths), flows in zip(some, pool.flows, strict=True):
            drawn = None
            if len(draws):
                drawn = flows.totals * _drawn_ratios(book, pooling.projector, paths, pool, draws)
            summaries.append(summarise(case, paths, flows, drawn, len(scenarios)))
    _remark_on(pools[0], quarter_label(book.end), pooling.weights, remarks)

    by_group, steps = pd.concat(groups, ignore_index=True).drop(columns="place"), pd.DataFrame()
    if spec.baseline is not None:
        project = partial(_totals_along, book, pooling)
        steps = attribute(scenarios, spec.baseline, _whole_book(by_group), project)
    return summaries, by_group, steps, pools[0]


def _remark_on(pool: Pool, when: str, weights: str | None, remarks: Remarks) -> None:
    assumed = remarks.assumed
    assumed["loans"] = f"the {pool.records:,} active in {when}, at scheduled balances"
    if weights:
        assumed["loans"] += f"; they stand for {pool.flows[0].loans:,.0f}"
    if not pool.has_amounts:
        assumed["amount"] = "the same for all loans, which state none"
    if "intervals" in assumed and len(pool.sample) < pool.records:
        assumed["intervals"] += f", on {SAMPLED_LOANS} seeded loans, as a ratio to their base"
    assumed["other series"] = "stay at each loan's latest value, unless a scenario moves them"
    remarks.left_out.update(pool.left_out)
    remarks.balances |= pool.balances
    for why, count in pool.left_out.items():
        if why != UNRESOLVED:  # which the reconciliation warns of, with its share of the book
            remarks.warn(f"{count:,} loans are left out: each {why}.", RECONCILIATION)
    remark_on_standing(pool.standing, remarks)
    for cause, (loans, balance, _) in sorted(pool.zero.items()):
        share = balance / pool.flows[0].balance
        which = f"{loans:,.0f} loans, which owe {balance:,.0f} or {share:.1%} of the balance,"
        levels = [level for own, level in pool.empty_levels if own == cause]
        remarks.warn(zero_hazard_warning(cause, which, levels))
    remarks.warnings += unseen_warnings(pool.unseen, "loans")
    if pool.left_out[ENDED_EARLIER] > pool.records:
        remarks.warnings.append(
            f"Most live loans were last seen before {when}, the quarter of the "
            "latest end_date. If the data really end earlier, set loans.censor_at."
        )


def _totals_along(book: Book, pooling: Pooling, scenarios: Sequence[Paths]) -> FloatArray:
    """The whole book's `SUMMED` measures in each scenario."""
    totals = [np.empty((0, len(SUMMED)))]
    for first in range(0, len(scenarios), _CASES_AT_ONCE):
        pool = pool_book(book, pooling, scenarios[first : first + _CASES_AT_ONCE])
        totals.append(_whole_book(pool.groups))
    return np.vstack(totals)


def _whole_book(groups: pd.DataFrame) -> FloatArray:
    return groups.loc[groups["by"] == WHOLE_BOOK, list(SUMMED)].to_numpy()


def _drawn_ratios(
    book: Book, projector: Projector, paths: Paths, pool: Pool, draws: FloatArray
) -> FloatArray:
    """The sample's totals under each draw, over those under the estimates."""
    fit, sample, survived = projector.fit, pool.sample, None
    draws = np.vstack([fit.parameters["estimate"], draws])
    if has_types(fit):
        ids = sample["loan_id"]
        tables = (book.partitions[number]() for number in sample[PARTITION].unique())
        chosen = pd.concat(table[table["loan_id"].isin(ids)] for table in tables)
        history = History.of(chosen, book.market, projector.setting)
        survived = np.array([history.survived(fit, ids, draw) for draw in draws])
    sample = sample.assign(**{_POSITION: np.arange(len(sample))}).sort_values(RATE)
    size = max(_LOANS_PER_TASK, _CELLS_PER_TASK // paths.growth.size)
    tasks = [sample[start : start + size] for start in range(0, len(sample), size)]
    add_up = partial(_totals, projector, paths, draws, survived)
    totals = np.sum(list(book.run(add_up, tasks)), axis=0)
    base, drawn = totals[0], totals[1:]
    return np.divide(drawn, base, out=np.ones_like(drawn), where=base != 0)


def _book_sums(
    series: list[DatedSeries], quarter: int, weights: str | None, loans: pd.DataFrame
) -> FloatArray:
    live, _ = live_loans(loans, quarter)
    return np.array([book_sums(one, live, quarter, weights) for one in series])


def _totals(
    projector: Projector,
    paths: Paths,
    draws: FloatArray,
    survived: FloatArray | None,
    loans: pd.DataFrame,
) -> FloatArray:
    own = None if survived is None else survived[:, loans[_POSITION]]
    return projector.totals(loans, paths, draws, own).sum(axis=1)
