"""Which terms and knots an equation's events can bear.

Columns that have full rank on the rows with an event are not collinear, and none of their sums can
single out rows without one. So the likelihood has a maximum.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.estimators.preset.terms import Term
from hazards.formulas.factors import State, columns_by_name, learn_state
from hazards.formulas.parsing import terms_of

_EVENTS_FOR_FIRST_COLUMN, _EVENTS_PER_FURTHER_COLUMN = 10, 15
_EVENTS_PER_SEGMENT = 100
_LEAST_VARYING = 8  # events at which a column is not at its median, as those of a rare flag
_LEAST_OWN_VARIANCE = 0.01  # the share of a column's that the earlier columns do not explain


def supported(
    terms: Sequence[Term], events: pd.DataFrame, given: Sequence[Term] = ()
) -> list[Term]:
    """Those of `terms` that these events can estimate beside the `given`, with fewer knots if need
    be. The earlier ones come first."""
    chosen = list[Term]()
    if len(events) < _EVENTS_FOR_FIRST_COLUMN:
        return chosen
    taken = [column for term in given for column in _columns(term.formula, events)]
    room = 1 + (len(events) - _EVENTS_FOR_FIRST_COLUMN) // _EVENTS_PER_FURTHER_COLUMN
    for term in terms:
        for form in _forms(term, events) if room else ():
            columns = _columns(form.formula, events)
            if len(columns) <= room and all(map(_varies, columns)) and _adds(columns, taken):
                chosen.append(form)
                taken += columns
                room -= len(columns)
                break
    return chosen


def _forms(term: Term, events: pd.DataFrame) -> list[Term]:
    """A spline with the inner knots that have enough events on either side, and then with none."""
    if len(term.knots) <= 2:
        return [term]
    lowest, *inner, highest = term.knots
    values = _columns(term.text, events)[0]
    knots = [lowest]
    for knot in inner:
        below = np.sum((values > knots[-1]) & (values < knot))
        above = np.sum((values > knot) & (values < highest))
        if min(below, above) >= _EVENTS_PER_SEGMENT:
            knots.append(knot)
    return [replace(term, knots=(*knots, highest)), replace(term, knots=(lowest, highest))]


def _columns(formula: str, events: pd.DataFrame) -> list[FloatArray]:
    """The values of a formula without categories. Only a term of one factor may be a spline."""
    columns, state = list[FloatArray](), State()
    for term in terms_of(formula):
        factors = []
        for factor in term.factors:
            learn_state(factor, events, state)
            factors.append(np.array([*columns_by_name(factor, events, state).values()], float))
        columns += list(reduce(operator.mul, factors))
    return columns


def _varies(column: FloatArray) -> bool:
    differs = ~np.isclose(column, np.median(column), rtol=1e-6, atol=1e-9)
    return bool(differs.sum() >= _LEAST_VARYING)


def _adds(columns: Sequence[FloatArray], taken: Sequence[FloatArray]) -> bool:
    """Whether each column has variance of its own, beside a constant and all before it."""
    correlations = np.atleast_2d(np.corrcoef([*taken, *columns]))
    try:
        own_variances = np.linalg.cholesky(correlations).diagonal() ** 2
    except np.linalg.LinAlgError:
        return False
    return bool(own_variances[len(taken) :].min() >= _LEAST_OWN_VARIANCE)


def with_sensible_sign(
    terms: Sequence[Term], t_ratios: pd.Series
) -> tuple[list[Term], Term] | None:
    """The terms less the slope that most contradicts its `sign`, and its term; or None.

    `t_ratios` are those of the terms' columns, in order. A spline's first or last segment becomes
    flat, and an inner one joins the segment before it.
    """
    owners = [
        (place, segment)
        for place, term in enumerate(terms)
        for segment in range(max(len(term.knots) - 1, len(terms_of(term.formula))))
    ]
    agreement = t_ratios.to_numpy()[: len(owners)] * [terms[place].sign for place, _ in owners]
    if not np.any(agreement < 0):
        return None
    place, segment = owners[int(np.nanargmin(agreement))]
    term, kept = terms[place], list(terms)
    if len(term.knots) <= 2:
        del kept[place]
    else:
        knots = list(term.knots)
        del knots[-1 if segment == len(knots) - 2 else segment]
        kept[place] = replace(term, knots=tuple(knots))
    return kept, term
