"""The loss that was realised on a credit exit, in dollars. A loss is positive."""

from collections.abc import Mapping

import numpy as np

from hazards.arrays import FloatArray
from pipelines.readers.agency.fields import Fields
from pipelines.readers.agency.kernels import NO_MONTH
from pipelines.readers.agency.layouts import COSTS, PROCEEDS

SERVICING_FEE = 0.0035


def exit_figures(exits: Fields) -> dict[str, FloatArray]:
    """What each zero-balance record says of the loss; NaN where it says nothing yet."""
    balance = exits.numbers("removal_balance")
    balance = np.where(balance > 0, balance, exits.numbers("balance"))
    figures = {"removed": np.where(balance > 0, balance, np.nan)}
    if exits.layout.agency == "freddie":
        sign = 1 if exits.layout.since_2026 else -1
        return figures | {"actual_loss": sign * exits.numbers("actual_loss")}
    costs, proceeds = (np.array([*map(exits.numbers, names)]) for names in (COSTS, PROCEEDS))
    disposed, last_paid = exits.months("disposed"), exits.months("last_paid")
    reported = (disposed != NO_MONTH) & (last_paid != NO_MONTH) & ~np.isnan(proceeds).all(axis=0)
    net = np.nansum(costs, axis=0) - np.nansum(proceeds, axis=0)
    return figures | {
        "net_costs": np.where(reported, net + np.nan_to_num(exits.numbers("forgiven")), np.nan),
        "unpaid_years": np.maximum(disposed - last_paid, 0) / 12,
        "deferred": np.nan_to_num(exits.numbers("deferred")),
        "rate": exits.numbers("current_rate") / 100,
    }


def realised_loss(
    figures: Mapping[str, FloatArray], balance: FloatArray, note_rate: FloatArray
) -> FloatArray:
    """Freddie Mac's own figure, or Fannie Mae's balance, unpaid interest and costs less proceeds.

    `balance` is the last that is known. `note_rate` serves where the last record has no rate.
    """
    if "actual_loss" in figures:
        return figures["actual_loss"] + 0.0  # no negative zero
    rate = np.where(figures["rate"] > 0, figures["rate"], note_rate) - SERVICING_FEE
    interest = (balance - figures["deferred"]) * rate * figures["unpaid_years"]
    return np.round(balance + interest + figures["net_costs"], 2)
