"""The active loans' results in each case, with their intervals and what must be said of them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.covariates.registry import RATE
from hazards.data.ages import LIFE_COLUMNS
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.market.series import DatedSeries
from hazards.projection.book import Book
from hazards.projection.book_totals import (
    PARTITION,
    UNRESOLVED,
    Aggregation,
    BookTotals,
    add_up_book,
)
from hazards.projection.checks import zero_hazard_warning
from hazards.projection.delinquency import (
    disclose_states,
)
from hazards.projection.engine.projector import Projector
from hazards.projection.live_loans import (
    ENDED_EARLIER,
    History,
    book_sums,
    live_loans,
)
from hazards.projection.options import Options
from hazards.projection.reconciliation import (
    IN_DEFAULT,
    disclose_standing,
    disclose_unused_arrears,
)
from hazards.projection.results.attribution import attribute, steps_from
from hazards.projection.results.breakdowns import (
    SUMMED,
    WHOLE_BOOK,
    TakeLoans,
    with_unresolved,
)
from hazards.projection.results.projected import RECONCILIATION, Disclosures
from hazards.projection.results.summary import Case, Summary, summarise
from hazards.results.prediction import has_types, unseen_warnings
from hazards.scenarios.paths import Paths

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
    sums = book.add_up(add_up, columns)
    return {name: total / n for name, (total, n) in zip(series, sums, strict=True) if n}


def project_active_loans(
    book: Book,
    spec: Options,
    aggregation: Aggregation,
    scenarios: list[tuple[Case, Paths]],
    draws: FloatArray,
    disclosures: Disclosures,
    take_loans: TakeLoans | None,
) -> tuple[list[Summary], pd.DataFrame, pd.DataFrame, BookTotals]:
    """Each case's summary, the sums by case and group, and any steps by case and driver.

    Last come the totals of the first cases, with what the checks need.
    """
    if spec.baseline is not None:
        steps_from(scenarios, spec.baseline)  # refuses before the work begins
    summaries, groups, parts = [], [], []
    fit, states = aggregation.projector.fit, aggregation.projector.payment_states
    for first in range(0, len(scenarios), _CASES_AT_ONCE):
        some = scenarios[first : first + _CASES_AT_ONCE]
        labels = [{key: case[key] for key in ("scenario", *spec.grid)} for case, _ in some]
        asked = replace(
            aggregation,
            sample_size=SAMPLED_LOANS,
            checks=first == 0,
            by=spec.by,
            schedules=spec.schedules,
            labels=labels if spec.by_loan else (),
        )
        part = add_up_book(book, asked, [paths for _, paths in some], take_loans)
        parts.append(part)
        if first:
            parts[0].schedules += [own.assign(case=own["case"] + first) for own in part.schedules]
        groups.append(part.groups.assign(case=part.groups["case"] + first))
        for (case, paths), flows in zip(some, part.flows, strict=True):
            drawn = None
            if len(draws):
                drawn = flows.totals * _drawn_ratios(
                    book, aggregation.projector, paths, part, draws
                )
            summaries.append(summarise(case, paths, flows, drawn, len(scenarios), states))
    _disclose(fit, parts[0], quarter_label(book.end), aggregation.weights, disclosures)

    by_group, steps = pd.concat(groups, ignore_index=True).drop(columns="place"), pd.DataFrame()
    if spec.baseline is not None:
        project = partial(_totals_along, book, aggregation)
        steps = attribute(scenarios, spec.baseline, _whole_book(by_group), project)
    if parts[0].unresolved[1]:
        by_group = with_unresolved(by_group, IN_DEFAULT, parts[0].unresolved)
    return summaries, by_group, steps, parts[0]


def checked_schedules(ids: Sequence[str], found: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The schedules in the order of the `ids`, all of which must have been projected."""
    by_id = {one: [own for own in found if set(own["loan_id"]) == {one}] for one in ids}
    if absent := [one for one, own in by_id.items() if not own]:
        raise InputError(
            f"schedules names {listing(absent)}, and no such loan is projected for a quarter or "
            "more. Check the ids, and the ledger for the loans that are left out."
        )
    frames = [own for frames in by_id.values() for own in frames]
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()


def _disclose(
    fit: Fit, part: BookTotals, when: str, weights: str | None, disclosures: Disclosures
) -> None:
    assumed = disclosures.assumed
    assumed["loans"] = f"the {part.records:,} active in {when}, at scheduled balances"
    if weights:
        assumed["loans"] += f"; they stand for {part.flows[0].loans:,.0f}"
    if not part.has_amounts:
        assumed["amount"] = "the same for all loans, which state none"
    if "intervals" in assumed and len(part.sample) < part.records:
        assumed["intervals"] += f", on {SAMPLED_LOANS} seeded loans, as a ratio to their base"
    assumed["other series"] = "stay at each loan's latest value, unless a scenario moves them"
    disclosures.left_out.update(part.left_out)
    disclosures.balances |= part.balances
    for why, count in part.left_out.items():
        if why != UNRESOLVED:  # which the reconciliation warns of, with its share of the book
            disclosures.warn(f"{count:,} loans are left out: each {why}.", RECONCILIATION)
    disclose_standing(part.standing, disclosures)
    if fit.has_states:
        disclose_states(fit, part.states, disclosures)
    else:
        disclose_unused_arrears(part.standing, disclosures)
    for cause, (loans, balance, _) in sorted(part.zero.items()):
        share = balance / part.flows[0].balance
        which = f"{loans:,.0f} loans, which owe {balance:,.0f} or {share:.1%} of the balance,"
        levels = [level for own, level in part.empty_levels if own == cause]
        disclosures.warn(zero_hazard_warning(cause, which, levels))
    disclosures.warnings += unseen_warnings(part.unseen, "loans")
    if part.left_out[ENDED_EARLIER] > part.records:
        disclosures.warnings.append(
            f"Most live loans were last seen before {when}, the quarter of the "
            "latest end_date. If the data really end earlier, set loans.censor_at."
        )


def _totals_along(book: Book, aggregation: Aggregation, scenarios: Sequence[Paths]) -> FloatArray:
    """The whole book's `SUMMED` measures in each scenario."""
    totals = [np.empty((0, len(SUMMED)))]
    for first in range(0, len(scenarios), _CASES_AT_ONCE):
        part = add_up_book(book, aggregation, scenarios[first : first + _CASES_AT_ONCE])
        totals.append(_whole_book(part.groups))
    return np.vstack(totals)


def _whole_book(groups: pd.DataFrame) -> FloatArray:
    return groups.loc[groups["by"] == WHOLE_BOOK, list(SUMMED)].to_numpy()


def _drawn_ratios(
    book: Book, projector: Projector, paths: Paths, part: BookTotals, draws: FloatArray
) -> FloatArray:
    """The sample's totals under each draw, over those under the estimates."""
    fit, sample, survived = projector.fit, part.sample, None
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
