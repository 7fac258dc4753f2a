"""Level-payment arithmetic, and the value of the prepayment option at today's rate."""

import numpy as np
from numpy.typing import ArrayLike

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError


def annuity(rate: ArrayLike, payments: ArrayLike, per_year: int = 4) -> FloatArray:
    """The present value of level payments of 1, in arrears, at an annual decimal rate.

    a(i, n) = (1 - (1 + i)^-n) / i, for n payments at i = rate / per_year. Arguments broadcast.

    >>> float(annuity(0.0, 8))
    8.0
    """
    periodic = np.asarray(rate, dtype=float) / per_year
    count = np.asarray(payments, dtype=float)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(periodic == 0, count, -np.expm1(-count * np.log1p(periodic)) / periodic)


def poption(note_rate: ArrayLike, market_rate: ArrayLike, quarters_left: ArrayLike) -> FloatArray:
    """How far the prepayment option is in the money, as a share of the loan's market value.

    Deng, Quigley and Van Order (1996), eq. 3.1: `1 - a(note_rate, n) / a(market_rate, n)`, where
    `a` is the present value of the `n` quarterly payments left.

    Parameters
    ----------
    note_rate, market_rate : array_like
        The loan's rate and the market's, as annual decimals from 0 to under 1.
    quarters_left : array_like
        The quarterly payments left, at least 1.

    Returns
    -------
    ndarray
        Positive where the market rate is below the note rate. The arguments broadcast, and NaN
        gives NaN.

    Examples
    --------
    >>> round(float(poption(0.12, 0.08, 100)), 4)
    0.2668
    >>> poption(0.06, [0.04, 0.06, 0.08], 100).round(2).tolist()
    [0.18, 0.0, -0.2]
    """
    check_option_arguments(note_rate, market_rate, quarters_left)
    return 1 - annuity(note_rate, quarters_left) / annuity(market_rate, quarters_left)


def implied_term(payment: ArrayLike, amount: ArrayLike, note_rate: ArrayLike) -> FloatArray:
    """The months that a monthly payment takes to repay a loan; NaN if it never does.

    The 1996 paper's eq. 3.2, with its sign corrected: n = -ln(1 - i amount / payment) / ln(1 + i),
    at the monthly rate i.

    >>> round(float(implied_term(599.55, 100_000, 0.06)))
    360
    """
    months_at_no_interest = np.asarray(amount, dtype=float) / np.asarray(payment, dtype=float)
    monthly = np.asarray(note_rate, dtype=float) / 12
    with np.errstate(invalid="ignore", divide="ignore"):
        months = -np.log1p(-months_at_no_interest * monthly) / np.log1p(monthly)
    months = np.where(monthly == 0, months_at_no_interest, months)
    return np.where(np.isfinite(months) & (months > 0), months, np.nan)


def check_option_arguments(
    note_rate: ArrayLike, market_rate: ArrayLike, quarters_left: ArrayLike
) -> None:
    """Refuse rates given in percent and loans with no payment left. NaN passes through."""
    for name, rate in (("note_rate", note_rate), ("market_rate", market_rate)):
        values = np.asarray(rate, dtype=float)
        if np.any((values < 0) | (values >= 1)):
            raise InputError(f"{name} must be an annual decimal from 0 to under 1, such as 0.065.")
    if np.any(np.asarray(quarters_left, dtype=float) < 1):
        raise InputError("quarters_left must be at least 1.")
