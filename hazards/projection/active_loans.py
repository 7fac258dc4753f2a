"""Projecting the loans that are still active, one partition at a time, and adding them up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.covariates.payment_states import LATE, STATE
from hazards.covariates.registry import RATE
from hazards.data.ages import LIFE_COLUMNS, RiskWindows
from hazards.data.quarters import quarter_label
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.formulas.design import level_text
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.projection.book import Book
from hazards.projection.checks import zero_hazard_warning, zero_hazards
from hazards.projection.delinquency import (
    disclose_states,
    opening_columns,
    state_sums,
    unresolved_losses,
)
from hazards.projection.engine.flows import Flows
from hazards.projection.engine.opening import OPENING, SEVERITY, WEIGHT
from hazards.projection.engine.projector import Projector
from hazards.projection.live_loans import (
    ENDED_EARLIER,
    History,
    are_running,
    book_sums,
    live_loans,
    opening_rows,
    scheduled_balances,
    usable_loans,
)
from hazards.projection.options import Options
from hazards.projection.reconciliation import (
    ADJUSTMENT,
    IN_DEFAULT,
    PROJECTED,
    Items,
    add_items,
    disclose_standing,
    disclose_unused_arrears,
    has_status,
    left_out_item,
    owed_by,
    owing,
    standing_sums,
    totals,
)
from hazards.projection.results.attribution import attribute, steps_from
from hazards.projection.results.breakdowns import (
    SUMMED,
    WHOLE_BOOK,
    TakeLoans,
    add_group_sums,
    check_by,
    group_sums,
    loan_rows,
    with_unresolved,
)
from hazards.projection.results.projected import RECONCILIATION, Disclosures
from hazards.projection.results.schedules import loan_schedule
from hazards.projection.results.summary import Case, Summary, summarise
from hazards.projection.severity import Severity
from hazards.results.prediction import has_types, unseen_rows, unseen_warnings
from hazards.results.stability import Tallies, compare_inputs, tally_inputs
from hazards.scenarios.paths import Paths

PARTITION = "_partition"
UNRESOLVED, _PAST_MATURITY = "is in default and unresolved", "still owes after its original term"
_PARTS_KEPT = 20
SAMPLED_LOANS = 200
_CASES_AT_ONCE = 8
_LOANS_PER_TASK, _CELLS_PER_TASK = 25, 100_000  # a task has at least so many of both
_POSITION = "_position"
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
    schedules: list[pd.DataFrame] = field(default_factory=list)
    items: Items = field(default_factory=dict)
    standing: Items = field(default_factory=dict)
    inputs: list[Tallies] = field(default_factory=list)
    zero: Items = field(default_factory=dict)
    empty_levels: set[tuple[str, str]] = field(default_factory=set)
    unresolved: FloatArray = field(default_factory=lambda: np.zeros(4))
    states: FloatArray = field(default_factory=lambda: np.zeros(1))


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
        samples.append(part.sample.assign(**{PARTITION: number}))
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
    rows, others = live, {ENDED_EARLIER: ended_earlier}
    inputs: list[Tallies] = []
    if not live.empty:
        rows = opening_rows(live, market, setting, weights)
        rows = pd.DataFrame({**rows, **opening_columns(fit, live, rows, setting)}, copy=False)
        if aggregation.checks:
            inputs = [tally_inputs(fit.inputs, rows, rows[WEIGHT].fillna(0).to_numpy())]
        rows, survived, unusable = usable_loans(
            fit, live, rows, market, setting, weights, severity.columns
        )
        others |= unusable
    left_out = Counter({why: len(own) for why, own in others.items()})
    balances = {why: float(np.nansum(scheduled_balances(own))) for why, own in others.items()}
    items: Items = {}
    unresolved = np.zeros(4)
    if aggregation.checks:
        for why, own in _ended_and_owing(loans, setting.quarter).items():
            left_out[why], others[why] = len(own), own
            balances[why] = float(owed_by(setting.quarter, None, own)[1])
        for why, own in others.items():
            item = IN_DEFAULT if why == UNRESOLVED else left_out_item(why)
            items[item] = owed_by(setting.quarter, weights, own)
        if fit.has_states and UNRESOLVED in others:
            defaults = others[UNRESOLVED]
            unresolved = unresolved_losses(defaults, severity, market, setting.quarter, weights)
    if rows.empty:
        return BookTotals([], left_out, balances, items=items, inputs=inputs, unresolved=unresolved)

    check_by(aggregation.by, rows.columns)
    rows = rows.copy(deep=False)
    rows[SEVERITY] = severity.of(rows)
    flows, results = projector.together(rows, scenarios, survived)
    part = BookTotals(flows, left_out, balances, records=len(rows), has_amounts="amount" in rows)
    part.unseen.update({name: int(own.sum()) for name, own in unseen_rows(fit, rows).items()})
    part.groups = group_sums(rows, results, aggregation.by, setting.groups)
    if aggregation.checks:
        part.items, part.inputs, part.unresolved = items, inputs, unresolved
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


def _ended_and_owing(loans: pd.DataFrame, quarter: int) -> dict[str, pd.DataFrame]:
    """By reason, the loans that owe although they are at risk no more."""
    ended = owing(loans, quarter)[0] & ~are_running(RiskWindows.of(loans))
    defaulted = has_status(loans, "defaulted")
    found = {UNRESOLVED: ended & defaulted, _PAST_MATURITY: ended & ~defaulted}
    return {why: loans[chosen] for why, chosen in found.items() if chosen.any()}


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
        part.zero[cause] = totals(rows[chosen], scheduled[chosen], weights)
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
    lowest = np.argsort(ranks)[:size]
    chosen = rows.iloc[lowest].set_axis(ranks[lowest])
    return chosen.assign(**{WEIGHT: chosen[WEIGHT] / odds[lowest]})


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
