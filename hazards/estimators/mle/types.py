"""Searching for borrower types from several starts, and stating them for people."""

from collections.abc import Callable

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.data.ages import CAUSES
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.mixture import unpack_types
from hazards.estimators.mle.reported import Reported
from hazards.fitting.newton import Derivatives, Maximum, NotConvergedError, maximize

LIMIT = 10.0  # on locations: a type this far off never ends that way, for any practical purpose
_SAME_MAXIMUM = 1e-3


def search_types(
    evaluate: Callable[[FloatArray], Derivatives],
    layout: Layout,
    one_type: FloatArray,
    types: int,
    restarts: int,
    seed: int,
) -> tuple[Maximum, int]:
    """The highest maximum from seeded starts around the one-type fit, and how many reached it."""
    rng = np.random.default_rng(seed)
    own = ("prepay location", "default location", "share")
    names = [*layout.names, *(f"the {what} of a type" for _ in range(types - 1) for what in own)]
    reach = np.concatenate([layout.reach, np.ones(3 * (types - 1))])
    limits = np.concatenate(
        [np.full(layout.size, np.inf), np.tile([LIMIT, LIMIT, np.inf], types - 1)]
    )
    fixed = np.pad(layout.fixed, (0, 3 * (types - 1)))
    maxima, failure = [], None
    for _ in range(restarts):
        start = np.concatenate([one_type, (rng.normal(size=(types - 1, 3)) * [1, 1, 0.5]).ravel()])
        locations, shares = unpack_types(start, layout.size)
        for equation, level in zip(layout.equations, shares @ np.exp(locations), strict=True):
            start[np.unique(equation.effects)] -= np.log(level)
        try:
            maxima.append(maximize(evaluate, start, names, reach=reach, limits=limits, fixed=fixed))
        except NotConvergedError as error:
            failure = error
    if not maxima:
        raise NotConvergedError(
            f"With mass_points = {types}, none of {restarts} starts converged: the loans may not "
            f"tell so many types apart. Lower mass_points, or raise restarts.\nThe last: {failure}"
        )
    top = max(found.value for found in maxima)
    best = [found for found in maxima if found.value > top - _SAME_MAXIMUM]
    return best[0], len(best)


def add_types(reported: Reported, layout: Layout, theta: FloatArray) -> list[int]:
    """Number the types by falling share, and move the first one's location into the age effects.

    Returns the rows of the locations that lie at the edge of the range searched.
    """
    locations, shares = unpack_types(theta, layout.size)
    order = np.argsort(-shares)
    # By type, the derivatives in `theta` of its two locations and of its log odds.
    own = np.vstack([np.zeros((3, len(theta))), np.eye(len(theta))[layout.size :]])
    own = own.reshape(len(shares), 3, -1)
    for k, cause in enumerate(CAUSES):
        reported.shift_baselines(cause, locations[order[0], k], own[order[0], k])
    unbounded = []
    for number, one in enumerate(order, start=1):
        for k, cause in enumerate(CAUSES):
            gap = locations[one, k] - locations[order[0], k]
            row = reported.add(
                ("location", cause, f"type {number}"), gap, own[one, k] - own[order[0], k]
            )
            if abs(gap) > 0.7 * LIMIT:
                unbounded.append(row)
    for number, one in enumerate(order, start=1):
        derivative = shares[one] * (own[one, 2] - shares @ own[:, 2])
        reported.add(("share", "", f"type {number}"), shares[one], derivative)
    return unbounded
