"""When a Freddie Mac loan was made. Its files give no such date, but its id names the quarter."""

import numpy as np

from hazards.compute.arrays import BoolArray, IntArray
from pipelines.readers.agency.kernels import ID_LENGTH, NO_MONTH

USUAL_GAP = 2
"""Months from a note to its first payment."""
LONGEST_GAP = 120
"""A converted or modified loan's first payment can be years late. Past this the id is no date."""

_Q = 27  # in a key, a digit d is d + 1, and the letters follow from 11


def origination_months(keys: IntArray, first_payment: IntArray) -> IntArray:
    """The first payment less two months, held inside the id's quarter where that can be true."""
    usual = first_payment - USUAL_GAP
    start = _quarter_starts(keys, first_payment)
    possible = (start != NO_MONTH) & (start <= first_payment) & (usual <= start + LONGEST_GAP)
    months = np.where(possible, np.clip(usual, start, start + 2), usual)
    return np.where(first_payment == NO_MONTH, NO_MONTH, months).astype(np.int32)


def in_quarter_of_id(keys: IntArray, months: IntArray) -> BoolArray:
    start = _quarter_starts(keys, months)
    return (start <= months) & (months <= start + 2)


def _quarter_starts(keys: IntArray, near: IntArray) -> IntArray:
    """The first month of the quarter in F06Q1... or the older F106Q1..., in `near`'s century."""
    marks = [keys // 37 ** (ID_LENGTH - 1 - place) % 37 for place in range(6)]
    older = marks[4] == _Q
    tens, units, letter, quarter = (np.where(older, marks[n + 1], marks[n]) for n in range(1, 5))
    tens, units, quarter = tens - 1, units - 1, quarter - 1
    dated = (letter == _Q) & (tens <= 9) & (units <= 9) & (quarter >= 1) & (quarter <= 4)
    month = 12 * (10 * tens + units) + 3 * (quarter - 1)
    century = 1200 * ((near - month + 600) // 1200)
    return np.where(dated, century + month, NO_MONTH)
