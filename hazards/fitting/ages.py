"""Which ages share a baseline hazard for prediction, once the slopes are fixed."""

from itertools import groupby

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import InputError

FEWEST_EVENTS = 10
FEWEST_LOANS = 50
MOST_AGES = 2000
_MOST_COPIES = 100
_TELLING_AGES = 5
_ROUNDING = 1e-9


def pool_ages(events: FloatArray, at_risk: FloatArray) -> IntArray:
    """The number of each age's pool, from its events of one kind and its loans at risk.

    Nothing is pooled if every age has an event and `FEWEST_LOANS`. Otherwise an age with
    `FEWEST_EVENTS` keeps its own hazard, and a run of sparser ones is cut into pools of so many
    events. A run too short for that joins the age after it, or else the one before, unless it has
    an event and loans enough to show that its hazard is lower. An age with no loans goes with the
    next older one. The oldest pool serves all later ages, so it always has `FEWEST_EVENTS`.

    >>> pool_ages(np.array([0, 12, 30, 6, 0, 5, 9, 1, 0, 1]), np.full(10, 100)).tolist()
    [0, 0, 1, 2, 2, 2, 3, 3, 3, 3]
    """
    seen = np.flatnonzero(at_risk > 0)
    events, at_risk = events[seen], at_risk[seen]
    enough = FEWEST_EVENTS * (1 - _ROUNDING)
    opens = np.ones(len(seen), dtype=bool)  # whether an age is the first of its pool
    well_filled = events.all() and at_risk.min() >= FEWEST_LOANS * (1 - _ROUNDING)
    for sparse, places in groupby(range(len(seen)), lambda k: events[k] < enough):
        run = list(places)
        if well_filled or not sparse:
            continue
        left, gathered = events[run].sum(), 0.0
        for k in run[:-1]:
            left, gathered = left - events[k], gathered + events[k]
            opens[k + 1] = gathered >= enough and left >= enough
            if opens[k + 1]:
                gathered = 0.0
        if events[run].sum() < enough and len(run) < len(seen):
            neighbour = run[-1] + 1 if run[-1] + 1 < len(seen) else run[0] - 1
            expected = at_risk[run].sum() * events[neighbour] / at_risk[neighbour]
            if not events[run].any() or expected < enough:
                opens[max(neighbour, run[0])] = False
    events_from = np.cumsum(events[::-1])[::-1]
    opens[1:] &= events_from[1:] >= enough
    return (np.cumsum(opens) - 1)[np.searchsorted(seen, np.arange(seen[-1] + 1))]


def weight_of_one_loan(events: FloatArray, lightest: float, heaviest: float) -> float:
    """What counts as one event, given the weighted events at each age with loans at risk.

    It is the lightest weight, so that the weights' scale does not matter. Where events are so rare
    that some age has none, and all come in multiples of one amount, that amount is one loan's:
    so it is with one prepayment in ten kept at weight 10, and with ten copies of each.

    >>> weight_of_one_loan(np.array([30, 0, 10, 0]), lightest=1, heaviest=10)
    10.0
    >>> weight_of_one_loan(np.array([0, 50, 100]), lightest=1, heaviest=1)
    1.0
    """
    least = float(events[events > 0].min())
    with_events, without = np.count_nonzero(events), np.sum(events == 0)
    # A few large counts can be multiples of each other by chance.
    is_telling = without > 0 and (with_events >= _TELLING_AGES or without >= with_events)
    if is_telling and np.allclose(events / least, np.round(events / least), _ROUNDING, 0):
        return least
    return float(max(lightest, heaviest / _MOST_COPIES))


def check_ages(with_events: int) -> None:
    """Each such age is a parameter."""
    if with_events > MOST_AGES:
        raise InputError(
            f"Loans end at {with_events:,} different ages, and the limit is {MOST_AGES:,}. "
            "Count age in longer periods, such as quarters."
        )


def pool_name(ages: IntArray) -> str:
    return f"age {ages[0]}" if len(ages) == 1 else f"ages {ages[0]}-{ages[-1]}"


def age_notes(cause: str, events: FloatArray, pools: IntArray) -> list[str]:
    """How many ages had no event, and how many were pooled. Both arrays are of ages with loans."""
    event_free, sizes = int(np.sum(events == 0)), np.bincount(pools)
    shared = sizes[sizes > 1]
    if not len(shared):
        return []
    return [
        f"Ages with no {cause} event, and so zero hazard in the fit: {event_free} of {len(events)}."
        f" For prediction, {shared.sum()} ages are pooled into {len(shared)}."
    ]
