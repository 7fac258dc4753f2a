"""A batch of loans as a checked loan table, with its realised losses and monthly history."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.data.ages import STATUSES
from hazards.io.agency.fields import Fields, id_texts
from hazards.io.agency.kernels import FORECLOSED, LAST_YEAR, NO_MONTH, UNKNOWN
from hazards.io.agency.layouts import COSTS, PROCEEDS, tally
from hazards.io.agency.recognising import Download
from hazards.io.agency.records import CREDIT_EXITS, DEFAULTED, Lives
from hazards.io.agency.terms import WORKING_COLUMNS, check_terms
from hazards.io.numbers import RATE
from hazards.io.options import Loans
from hazards.panel.loan_table import HIGHEST_AGENCY_LTV, LONGEST_TERM

OLDEST_AGE = 720
"""In months. A modification can add forty years to a loan's life."""
LOWEST_RATE = 0.004
_LATEST_FIRST_PAYMENT = 3
"""Months after origination. A loan that is first seen later enters late, whatever was due."""

_MONTHS = np.arange(12 * (LAST_YEAR + 1)) - 12 * 1970
_FIRST_DAYS = _MONTHS.astype("datetime64[M]").astype("datetime64[D]").astype(np.int32)

SERVICING_FEE = 0.0035
_NEAR_THE_PARTS, _SMALL_BESIDE_THE_BALANCE = 0.10, 0.02


@dataclass(frozen=True)
class Partition:
    loans: pa.Table
    """With each loan's `line` in its file and its number of `records` in the history."""
    history: pa.Table
    left_out: pa.Table
    left_out_history: pa.Table
    """The records of the loans left out, which show what they owe."""
    counts: Counter[str]
    refusal: str | None
    """The first fault among the loans left out, for a study that stops at one."""


def first_days(months: IntArray, missing: BoolArray | None = None) -> pa.Array:
    return pa.array(_FIRST_DAYS[months], pa.int32(), mask=missing).view(pa.date32())


def make_partition(lives: Lives, terms: pa.Table, download: Download, spec: Loans) -> Partition:
    """`terms` has a row for each life, of nulls where the origination file lacks the loan."""
    ids = id_texts(lives.first("key"))
    origination, first_payment = (
        terms[name].fill_null(NO_MONTH).to_numpy() for name in ("origination", "first_payment")
    )
    maturity = first_payment + terms["term_months"].to_numpy() - 1
    end, status = lives.ends(maturity, spec)
    end_month, first_month = lives.records["month"][end], lives.first("month")

    reasons, refusal = _faults(lives, terms, ids, download)
    lacking = {
        "no origination_date": origination == NO_MONTH,
        "no first payment date": first_payment == NO_MONTH,
        **{
            f"no {name}": terms[name].is_null().to_numpy()
            for name in ("note_rate", "ltv", "term_months", "product")
        },
        "ended before its origination month": end_month < origination,
    }
    keep = reasons == ""
    for reason, rows in lacking.items():
        reasons[rows & keep] = reason
        keep &= ~rows

    defaulted, walk = status == DEFAULTED, lives.walk
    ended, credit_exit = np.flatnonzero(lives.code > 0), np.isin(lives.code, CREDIT_EXITS)
    removed, loss = walk.last_balance.copy(), np.full(len(ids), np.nan)
    exits = lives.digests.take(ended)
    removed[ended] = removed_balance(exits, removed[ended])
    lost = np.flatnonzero(credit_exit & keep)
    note_rate = terms["note_rate"].to_numpy()
    loss[lost], counts = realised_loss(lives.digests.take(lost), removed[lost], note_rate[lost])
    loss[(lives.code > 0) & ~credit_exit] = 0  # paid off, repurchased or sold as re-performing
    on_time = first_month <= np.minimum(first_payment, origination + _LATEST_FIRST_PAYMENT)
    balance = np.where(lives.records["code"][end] > 0, removed, walk.balance_when_late)
    columns = {
        "loan_id": ids,
        "origination_date": first_days(origination),
        "end_date": first_days(end_month),
        "first_observed": first_days(first_month, on_time),
        **{name: terms[name] for name in ("note_rate", "ltv", "term_months")},
        "status": pa.array(STATUSES).take(status),
    }
    for name in terms.column_names:
        if name not in WORKING_COLUMNS:
            columns.setdefault(name, terms[name])
    columns["loss"] = pa.array(loss, mask=~defaulted | np.isnan(loss))
    columns["balance_at_default"] = pa.array(balance, mask=~defaulted | np.isnan(balance))
    columns["records"] = np.diff(lives.starts)

    history = _history(lives, ids, lives.prepaid(maturity), credit_exit)
    left_out_history = history.slice(0, 0)
    if not keep.all():
        is_kept = np.repeat(keep, columns["records"])
        history, left_out_history = history.filter(is_kept), history.filter(~is_kept)
    counts += check_terms(terms, lives.digests.layout.agency) + _check_exit_months(exits)
    counts.update(
        no_status=int((keep & (walk.last_status == UNKNOWN) & (columns["records"] > 6)).sum()),
        restated=int((keep & lives.digests.restated).sum()),
        unknown_losses=int(np.isnan(loss[lost]).sum()),
        records=len(lives.records["key"]),
        resold=lives.resold,
        gaps=int((keep & (walk.gap >= 0)).sum()),
        forborne_defaults=int((keep & (walk.late >= 0) & lives.records["forborne"][end]).sum())
        * (spec.forbearance == "counted"),
    )
    left_out = {"loan_id": ids.filter(~keep), "reason": pa.array(reasons[~keep], pa.string())}
    loans = pa.table(columns) if keep.all() else pa.table(columns).filter(keep)
    return Partition(loans, history, pa.table(left_out), left_out_history, counts, refusal)


def _check_exit_months(exits: Fields) -> Counter[str]:
    """Fannie Mae's risk-transfer files have the same layout, but repeat an exit ever after."""
    stated = exits.readable_numbers("exit_month")
    return tally("exit_month", ~np.isnan(stated), stated == exits.readable_numbers("month"))


def _history(lives: Lives, ids: pa.Array, prepaid: BoolArray, credit_exit: BoolArray) -> pa.Table:
    records, last = lives.records, lives.starts[1:] - 1
    delinquency, paid = records["delinquency"].copy(), np.zeros(lives.starts[-1], dtype=bool)
    delinquency[last[credit_exit]], paid[last[prepaid]] = FORECLOSED, True
    balance = np.where(records["balance"] > 0, records["balance"], np.nan)
    balance[last[lives.code > 0]] = 0
    loan = np.repeat(np.arange(len(ids), dtype=np.int32), np.diff(lives.starts))
    columns = {
        "loan_id": pa.DictionaryArray.from_arrays(loan, ids, safe=False),
        "month": first_days(records["month"]),
        "delinquency": pa.array(delinquency),
        "prepaid": pa.array(paid),
        "balance": pa.array(balance),
        "forbearance": pa.array(records["forborne"]),
        "modified": pa.array(records["modified"]),
    }
    return pa.table(columns, pa.schema([(n, a.type, False) for n, a in columns.items()]))


def _faults(
    lives: Lives, terms: pa.Table, ids: pa.Array, download: Download
) -> tuple[np.ndarray, str | None]:
    """Each loan's first fault, or "", and the words with which to refuse the first of all."""
    rate, ltv, term, made, line = (
        terms[name].to_numpy()
        for name in ("note_rate", "ltv", "term_months", "origination", "line")
    )
    lines, walk = lives.records["line"], lives.walk
    monthly, once = download.performance.member, download.origination.member
    faults = [
        (
            (
                "no origination record",
                terms["key"].is_null().to_numpy(),
                monthly,
                lives.first("line"),
            ),
            f"is not in {once}, which is cut short or of another release",
        ),
        (
            ("two records for one month", walk.repeated >= 0, monthly, lines[walk.repeated]),
            "has two records for one month",
        ),
        (
            ("records after its exit", walk.after_exit >= 0, monthly, lines[walk.after_exit]),
            "has a record after the one with its zero-balance code",
        ),
        (
            (
                "impossible age",
                (made != NO_MONTH) & (lives.last("month") - made > OLDEST_AGE),
                monthly,
                lives.last("line"),
            ),
            f"has a record more than {OLDEST_AGE} months after its origination",
        ),
        (
            ("impossible note_rate", (rate < LOWEST_RATE) | (rate > RATE.most), once, line),
            f"has a note rate outside {100 * LOWEST_RATE:g} to {100 * RATE.most:g} percent",
        ),
        (
            ("impossible ltv", (ltv < 0.01) | (ltv > HIGHEST_AGENCY_LTV), once, line),
            f"has an LTV outside 1 to {100 * HIGHEST_AGENCY_LTV:.0f} percent",
        ),
        (
            ("impossible term_months", (term < 1) | (term > LONGEST_TERM), once, line),
            f"has a term outside 1 to {LONGEST_TERM} months",
        ),
    ]
    reasons = np.full(len(ids), "", dtype=object)
    refusal = None
    for (reason, loans, member, places), cause in faults:
        if not loans.any():
            continue
        if refusal is None:
            loan = int(np.argmax(loans))
            refusal = (
                f"{member}, line {int(places[loan])}: loan {ids[loan]} {cause}.\n"
                'Download the files again, or set loans.invalid = "drop" to list such loans in '
                "the ledger and go on."
            )
        reasons[loans & (reasons == "")] = reason
    return reasons, refusal


def removed_balance(exits: Fields, last_balance: FloatArray) -> FloatArray:
    """The balance that each exit removed: its own figure, or else the last that is known."""
    balance = exits.numbers("removal_balance")
    return np.where(balance > 0, balance, last_balance)


def realised_loss(
    exits: Fields, balance: FloatArray, note_rate: FloatArray
) -> tuple[FloatArray, Counter[str]]:
    """Each credit exit's loss, NaN where it is not known yet, and counts of what was found.

    `exits` holds the loans' digests. `note_rate` serves where no record has a current rate.
    """
    if exits.layout.agency == "freddie":
        return _reported_loss(exits, balance, note_rate)
    return _computed_loss(exits, balance, note_rate)


def _reported_loss(
    exits: Fields, balance: FloatArray, note_rate: FloatArray
) -> tuple[FloatArray, Counter[str]]:
    """Freddie Mac's actual loss, with the layout's sign unless its parts show the other."""
    loss = exits.numbers("actual_loss") * (1 if exits.layout.since_2026 else -1)
    parts = _sum_of_parts(exits, balance, note_rate)
    near = _NEAR_THE_PARTS * np.abs(parts)
    reported = np.abs(loss) > 0  # a loss that the seller made good is 0, whatever its parts
    reversed_sign = reported & (np.abs(loss + parts) <= near)
    agrees = np.abs(loss - parts) <= np.maximum(near, _SMALL_BESIDE_THE_BALANCE * balance)
    counts = tally("loss_parts", reported & ~np.isnan(parts), agrees & ~reversed_sign)
    counts += tally("loss_sign", reported & np.isnan(parts), loss > 0)
    counts["reversed_losses"] = int(reversed_sign.sum())
    return np.where(reversed_sign, -loss, loss) + 0.0, counts  # no negative zero


def _sum_of_parts(exits: Fields, balance: FloatArray, note_rate: FloatArray) -> FloatArray:
    """Balance, interest and expenses less proceeds, whichever signs the release gives them."""
    proceeds = exits.readable_numbers("sale_proceeds")
    for name in ("insurance_proceeds", "other_proceeds"):
        proceeds += exits.readable_numbers(name, blank=0)
    expenses = exits.readable_numbers("expenses", blank=0)
    # Layouts before April 2020 do not give the unpaid interest.
    year, month = np.divmod(exits.readable_numbers("last_paid"), 100)
    exit_year, exit_month = np.divmod(exits.readable_numbers("month"), 100)
    unpaid_years = exit_year - year + (exit_month - month) / 12
    rate = _net_rate(exits.readable_numbers("current_rate"), note_rate)
    interest = np.abs(exits.readable_numbers("unpaid_interest"))
    interest = np.where(np.isnan(interest), np.nan_to_num(balance * rate * unpaid_years), interest)
    return np.asarray(balance + interest + np.abs(expenses) - np.abs(proceeds))


def _computed_loss(
    exits: Fields, balance: FloatArray, note_rate: FloatArray
) -> tuple[FloatArray, Counter[str]]:
    """Fannie Mae's balance, unpaid interest, costs and forgiven principal, less proceeds."""
    costs, proceeds = (np.array([*map(exits.numbers, names)]) for names in (COSTS, PROCEEDS))
    no_costs, no_proceeds = np.isnan(costs).all(axis=0), np.isnan(proceeds).all(axis=0)
    cost, recovered = np.nansum(costs, axis=0), np.nansum(proceeds, axis=0)
    disposed, last_paid = exits.months("disposed"), exits.months("last_paid")
    settled = (disposed != NO_MONTH) & (last_paid != NO_MONTH) & ~(no_costs & no_proceeds)

    bearing_interest = balance - np.nan_to_num(exits.numbers("deferred"))
    unpaid_years = np.maximum(disposed - last_paid, 0) / 12
    interest = bearing_interest * _net_rate(exits.numbers("current_rate"), note_rate) * unpaid_years
    forgiven = np.nan_to_num(exits.numbers("forgiven"))
    loss = np.where(settled, np.round(balance + interest + cost + forgiven - recovered, 2), np.nan)

    known = ~np.isnan(loss)
    signs_hold = (recovered >= 0) & (cost >= -_SMALL_BESIDE_THE_BALANCE * balance)
    counts = tally("loss_size", known, signs_hold & (-balance <= loss) & (loss <= 2 * balance))
    counts["no_proceeds"] = int((known & no_proceeds).sum())
    return loss, counts


def _net_rate(current_percent: FloatArray, note_rate: FloatArray) -> FloatArray:
    return np.where(current_percent > 0, current_percent / 100, note_rate) - SERVICING_FEE
