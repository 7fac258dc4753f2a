"""The loss that was realised on a credit exit, in dollars. A loss is positive."""

from collections import Counter

import numpy as np

from hazards.compute.arrays import FloatArray
from pipelines.readers.agency.agreement import tally
from pipelines.readers.agency.fields import Fields
from pipelines.readers.agency.kernels import NO_MONTH
from pipelines.readers.agency.layouts import COSTS, PROCEEDS

SERVICING_FEE = 0.0035
_NEAR_THE_PARTS, _SMALL_BESIDE_THE_BALANCE = 0.10, 0.02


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
