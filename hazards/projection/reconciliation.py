"""What each loan owes when the data end, and the check that a projection accounts for all of it."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.quarters import quarter_of
from hazards.io.loans.selection import BY_WHERE
from hazards.io.text import counted
from hazards.options.annuities import annuity
from hazards.panel import tape
from hazards.projection.book import REASON, Book, ReadLoans
from hazards.projection.results.projected import RECONCILIATION, Disclosures
from hazards.status.records import ARREARS, IS_OPEN, REPORTED

PROJECTED = "Projected, at scheduled balances"
PROJECTED_FROM_TAPE = "Projected, at the tape's balances"
ADJUSTMENT = "Their reported balances less the scheduled"
IN_DEFAULT = "In default and unresolved"
UNEXPLAINED, OWED = "Unexplained", "Owed"

_TAPE_COLUMNS = {
    REPORTED: "(cur|curr|current|unpaid|outstanding)?(actual|principal|loan)?(balance|bal|upb)",
    ARREARS: "(current)?(delinquency|missedpayments|monthsdelinquent|monthspastdue)",
}
_BALANCE_GAP = 0.02  # monthly amortisation differs from the quarterly schedule by far less

Items = dict[str, FloatArray]
"""By item of the reconciliation: the `totals` of its loans."""


def with_standing(book: Book, columns: Collection[str]) -> Book:
    """The book with the `STANDING` columns. A tape's own stand in for what no records give.

    If most prepaid loans show a balance, the tape keeps each loan's last one, and so says nothing
    of what a loan that has ended still owes.
    """
    if book.as_of:  # `on_tape` has given them
        return book
    own = standing_columns(book, columns)
    keeps_last = False
    if balance := own.get(REPORTED):
        keeps_last = sum(book.map(partial(_prepaid_owing, balance), ["status", balance])) > 0

    def wrapped(readers: Iterable[ReadLoans]) -> list[ReadLoans]:
        return [partial(_read, own, keeps_last, book.censored_at, read) for read in readers]

    return replace(book, partitions=wrapped(book.partitions), dropped=wrapped(book.dropped))


def standing_columns(book: Book, columns: Collection[str]) -> dict[str, str]:
    """Those that `with_standing` fills in from these `columns`, each with its source."""
    return {
        name: column
        for name, pattern in _TAPE_COLUMNS.items()
        for column in reversed(list(columns))
        if re.fullmatch(pattern, re.sub(r"[\W_]", "", str(column).lower())) and not book.as_of
    }


def _prepaid_owing(balance: str, loans: pd.DataFrame) -> int:
    """How many more prepaid loans show a balance than show none."""
    return int(np.where(_numbers(loans, balance) > 0, 1, -1)[has_status(loans, "prepaid")].sum())


def _read(
    own: Mapping[str, str],
    keeps_last: bool,
    censored_at: str | None,
    read: ReadLoans,
    columns: Collection[str] | None = None,
) -> pd.DataFrame:
    loans = read(columns)
    if columns is not None or not own:
        return loans
    is_outdated = _may_be_cut(loans, censored_at) | (keeps_last & ~has_status(loans, "censored"))
    standing = {}
    for name, column in own.items():
        recorded = _numbers(loans, name)
        standing[name] = np.where(
            np.isnan(recorded) & ~is_outdated, _numbers(loans, column), recorded
        )
    return loans.assign(**standing)


def _may_be_cut(loans: pd.DataFrame, censored_at: str | None) -> BoolArray:
    """The loans that may have gone on after `censor_at`, so that a tape shows a later date."""
    if censored_at is None:
        return np.zeros(len(loans), dtype=bool)
    quarter = pd.Period(censored_at)
    ends = loans["end_date"]
    return np.array((ends == quarter.asfreq("M", "end").start_time) | (ends > quarter.end_time))


def _numbers(loans: pd.DataFrame, name: str, absent: float = np.nan) -> FloatArray:
    if name not in loans:
        return np.full(len(loans), absent)
    return pd.to_numeric(loans[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)


def _quarters(loans: pd.DataFrame, name: str) -> FloatArray:
    if name not in loans:
        return np.full(len(loans), np.nan)
    dates = loans[name].to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(dates), np.nan, quarter_of(dates))


def has_status(loans: pd.DataFrame, status: str) -> BoolArray:
    if "status" not in loans:
        return np.zeros(len(loans), dtype=bool)
    return np.array(loans["status"].isin([status]))


def owing(loans: pd.DataFrame, end: int) -> tuple[BoolArray, FloatArray]:
    """Which loans owe at the end of the quarter `end`, and how much: as reported, or by schedule.

    It reads the table's own fields, any of which may be missing, and none of the projection's
    steps. So its total is a check on them.
    """
    if tape.OWED in loans:  # every row of a tape counts
        return np.ones(len(loans), dtype=bool), _numbers(loans, tape.OWED)
    made, ended = _quarters(loans, "origination_date"), _quarters(loans, "end_date")
    term, rate = np.ceil(_numbers(loans, "term_months") / 3), _numbers(loans, "note_rate")
    left = term - (np.fmin(ended, end) - made)
    is_running = (has_status(loans, "censored") | (ended > end)) & ~(made > end) & ~(left <= 0)
    reported, recorded = _numbers(loans, REPORTED), _numbers(loans, IS_OPEN)
    has_no_loss = np.isnan(_numbers(loans, "loss"))
    is_unresolved = has_status(loans, "defaulted") & (reported > 0) & has_no_loss
    is_open = np.where(np.isnan(recorded), is_running | is_unresolved, recorded == 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        unpaid_share = annuity(rate, np.maximum(left, 0)) / annuity(rate, term)
    scheduled = unpaid_share * _numbers(loans, "amount", absent=1.0)
    return is_open | (is_running & (ended >= end)), np.where(
        np.isnan(reported), scheduled, reported
    )


def totals(loans: pd.DataFrame, balances: FloatArray, weights: str | None) -> FloatArray:
    """The loans' number and balance, and the number whose balance is unknown.

    All are weighted. A loan without a weight counts once.
    """
    return totals_among(loans, np.ones(len(loans), dtype=bool), balances, weights)


def totals_among(
    loans: pd.DataFrame, chosen: BoolArray, balances: FloatArray, weights: str | None
) -> FloatArray:
    """The `totals` of the `chosen` loans."""
    weight = _numbers(loans, weights) if weights else np.ones(len(loans))
    weight, balances = np.where(weight > 0, weight, 1)[chosen], balances[chosen]
    return np.array([weight.sum(), np.nansum(weight * balances), weight @ np.isnan(balances)])


def owed_by(end: int, weights: str | None, loans: pd.DataFrame) -> FloatArray:
    """The `totals` of those of the loans that owe."""
    if len(loans) == 0:
        return np.zeros(3)
    return totals_among(loans, *owing(loans, end), weights)


def left_out_item(reason: str) -> str:
    return f"Left out: {reason}"


def add_items(whole: Items, part: Mapping[str, FloatArray]) -> None:
    for item, sums in part.items():
        whole[item] = whole.get(item, 0.0) + sums


def _dropped_items(end: int, weights: str | None, read: ReadLoans) -> Items:
    by_reason = read().groupby(REASON, observed=True)
    return {left_out_item(str(why)): owed_by(end, weights, own) for why, own in by_reason}


def reconcile(
    book: Book,
    weights: str | None,
    items: Items,
    owed: FloatArray,
    disclosures: Disclosures,
    unresolved_loss: float | None = None,
) -> pd.DataFrame:
    """A row for each of the projection's `items`, for the loans dropped before it, and for all.

    `book` is whole, whatever the model's `where`, and `owed` is what its partitions are `owed_by`.
    `unresolved_loss` is that of the loans in default, if the projection gives it.
    """
    dropped: Items = {}
    for part in book.run(partial(_dropped_items, book.end, weights), book.dropped):
        add_items(dropped, part)
    owed = np.sum([owed, *dropped.values()], axis=0)
    found: Items = defaultdict(lambda: np.zeros(3), items)
    add_items(found, dropped)
    first = [PROJECTED, ADJUSTMENT, IN_DEFAULT]
    order = [*first, *sorted(found.keys() - {*first})]
    rows = {item: found[item] for item in order if item == IN_DEFAULT or found[item].any()}
    parts = np.sum(list(rows.values()), axis=0)
    if not all(map(partial(math.isclose, rel_tol=1e-8), parts[:2], owed[:2])):
        rows[UNEXPLAINED] = owed - parts
        disclosures.warn(
            f"The book does not reconcile: {owed[0]:,.0f} loans owe {owed[1]:,.0f}, and the "
            f"projection accounts for {parts[0]:,.0f} that owe {parts[1]:,.0f}.",
            RECONCILIATION,
        )
    loans, balance, _ = found[IN_DEFAULT]
    if loans:
        definer = "model or the tape" if book.as_of else "study"
        loss = (
            "losses come"
            if unresolved_loss is None
            else f"expected loss, {unresolved_loss:,.0f}, comes"
        )
        disclosures.warn(
            f"{loans:,.0f} loans have defaulted, as the {definer} defines it, and still owe "
            f"{balance:,.0f}, or {balance / owed[1]:.1%} of the book. Some may have caught up "
            f"since. They are not projected, so their {loss} on top of these.",
            RECONCILIATION,
        )
    if book.as_of:
        _disclose_listed(dropped, owed[1], disclosures)
        if tape.BALANCE in book.partitions[0]():
            rows = {PROJECTED_FROM_TAPE: rows.pop(PROJECTED), **rows}
            said = disclosures.assumed["loans"]
            disclosures.assumed["loans"] = said.replace("scheduled", "the tape's")
            disclosures.assumed.pop("amount", None)
    columns = ["loans", "balance", "loans_without_balance"]
    table = pd.DataFrame.from_dict(rows | {OWED: owed}, orient="index", columns=columns)
    return table.rename_axis("item").reset_index()


def _disclose_listed(dropped: Items, whole: float, disclosures: Disclosures) -> None:
    """Warn of a tape's loans that owe, or may, and get no loss."""
    for item, (loans, balance, unknown) in dropped.items():
        if item != left_out_item(BY_WHERE) and (balance or unknown):
            share = f"{balance:,.0f}, or {balance / whole:.2%} of the tape"
            disclosures.warn(
                f"{item}. No loss is projected for {counted(round(loans), 'loan')} with a balance "
                f"{f'of {share}' if balance else 'that is unknown'}.",
                RECONCILIATION,
            )


def standing_sums(loans: pd.DataFrame, scheduled: FloatArray, weights: str | None) -> Items:
    """Of projected loans: the `totals` of those that are late, and of those with a balance."""
    reported, arrears = _numbers(loans, REPORTED), _numbers(loans, ARREARS)
    owed, is_known = np.where(np.isnan(reported), scheduled, reported), ~np.isnan(reported)
    chosen = {
        "reported": (is_known, reported),
        "scheduled": (is_known, scheduled),
        "late": (arrears >= 1, owed),
        "90 days late": (arrears >= 3, owed),
    }
    return {key: totals_among(loans, *own, weights) for key, own in chosen.items()}


def disclose_standing(sums: Items, disclosures: Disclosures) -> None:
    """Warn if the loans' reported balances are far from those that are projected."""
    (loans, reported, _), scheduled = sums["reported"], sums["scheduled"][1]
    if abs(reported - scheduled) > _BALANCE_GAP * scheduled:
        disclosures.warn(
            f"{loans:,.0f} projected loans report a balance of {reported:,.0f} in all, and their "
            f"scheduled balance is {scheduled:,.0f}. Losses and CLTV rest on the scheduled one.",
            RECONCILIATION,
        )


def disclose_unused_arrears(sums: Items, disclosures: Disclosures) -> None:
    disclosures.assumed["arrears"] = (
        "not used: a loan that is late has the hazards of a current one"
    )
    (late, owed, _), (very_late, very_late_owed, _) = sums["late"], sums["90 days late"]
    if late:
        disclosures.warn(
            f"{late:,.0f} projected loans, which owe {owed:,.0f}, are late when the data end; "
            f"{very_late:,.0f} of them, which owe {very_late_owed:,.0f}, by 90 days or more. They "
            "get the hazards of current loans, so the first year's defaults may be far too low. "
            'A model with estimator = "multistate" starts each in its own state.'
        )
