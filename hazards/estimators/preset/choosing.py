"""The rows on which loans ended, and which terms and knots those events can identify.

Columns that have full rank on the rows with an event are not collinear, and none of their sums can
single out rows without one. So the likelihood has a maximum.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_draws, loan_starts, stack
from hazards.estimators.preset.terms import Term
from hazards.formulas.factors import State, columns_by_name, learn_state
from hazards.formulas.parsing import terms_of

_EVENTS_FOR_FIRST_COLUMN, _EVENTS_PER_FURTHER_COLUMN = 10, 15
_EVENTS_PER_SEGMENT = 100
_LEAST_VARYING = 8  # events at which a column is not at its median, as those of a rare flag
_LEAST_OWN_VARIANCE = 0.01  # the share of a column's that the earlier columns do not explain
_MOST_EVENTS = 50_000
_DRAW = "_draw"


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


def event_rows(
    panel: PartitionedPanel, columns: Sequence[str], also_required: Sequence[str]
) -> pd.DataFrame:
    """Each cause's rows with an event; of very many, a draw that the partitions do not affect.

    Rows that lack one of `also_required` are passed over.
    """
    read = unique(["loan_id", "event", *columns, *also_required])
    kept: list[pd.DataFrame] = []
    for own in panel.map(partial(_events, columns, also_required), read):
        kept.append(own)
        if sum(map(len, kept)) > 10 * _MOST_EVENTS:
            kept = [_lowest_draws(stack(kept))]
    return _lowest_draws(stack(kept)).drop(columns=_DRAW).infer_objects()


def events_of(cause: str, events: pd.DataFrame) -> pd.DataFrame:
    return events[events["event"] == CAUSES.index(cause) + 1].reset_index(drop=True)


def _events(
    columns: Sequence[str], also_required: Sequence[str], rows: pd.DataFrame
) -> pd.DataFrame:
    rows = complete_rows(rows, also_required)[0]
    ended = rows[rows["event"].to_numpy() > 0]
    draws = loan_draws(ended["loan_id"], 0, "preset")
    return ended[unique(["event", *columns])].assign(**{_DRAW: draws})


def _lowest_draws(events: pd.DataFrame) -> pd.DataFrame:
    return events.sort_values(_DRAW).groupby("event").head(_MOST_EVENTS)


def fixed_by_loan(panel: PartitionedPanel, columns: Sequence[str]) -> list[str]:
    """Those of these numbers that differ between loans, but never within one."""
    found = list(panel.map(partial(_variation, columns), ["loan_id", *columns])) if columns else []
    within, between = np.any(found, axis=0).reshape(2, len(columns)) if found else ([], [])
    has_spells = any(within) or any(panel.map(_has_two_rows, ["loan_id"]))
    fixed = zip(columns, within, between, strict=True)
    return [name for name, moves, differs in fixed if has_spells and differs and not moves]


def _variation(columns: Sequence[str], rows: pd.DataFrame) -> BoolArray:
    """With shape (2, columns): whether each changes within a loan, and whether it changes."""
    opens = loan_starts(rows["loan_id"])[1:-1] - 1
    found = np.zeros((2, len(columns)), dtype=bool)
    for place, name in enumerate(columns):
        changes = np.abs(np.diff(rows[name].to_numpy(dtype=float, na_value=np.nan))) > 0
        found[1, place] = changes.any()
        changes[opens] = False
        found[0, place] = changes.any()
    return found


def _has_two_rows(rows: pd.DataFrame) -> bool:
    return len(rows) >= len(loan_starts(rows["loan_id"]))
