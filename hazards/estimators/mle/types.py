"""Searching for borrower types from several starts, and stating them for people."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.mixture import unpack_types
from hazards.fitting.newton import Derivatives, Maximum, NotConvergedError, maximize
from hazards.panel.ages import CAUSES

LIMIT = 10.0  # on locations: a type this far off never ends that way, for any practical purpose
_SAME_MAXIMUM = 1e-3


@dataclass(frozen=True)
class StatedTypes:
    """Parameters with the largest type as the baseline, and their derivative in the fitted ones."""

    labels: list[tuple[str, str, str]]
    values: FloatArray
    jacobian: FloatArray
    unbounded: list[int]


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


def state_types(layout: Layout, theta: FloatArray) -> StatedTypes:
    """Number the types by falling share, and move the first one's location into the age effects."""
    locations, shares = unpack_types(theta, layout.size)
    order, size = np.argsort(-shares), layout.size
    own = np.vstack([np.zeros((3, len(theta))), np.eye(len(theta))[size:]]).reshape(
        len(shares), 3, -1
    )
    rows, labels = list(np.eye(len(theta))[:size]), list(layout.labels)
    for cause, equation in enumerate(layout.equations):
        for effect in np.unique(equation.effects):
            rows[effect] = rows[effect] + own[order[0], cause]
    for number, k in enumerate(order, start=1):
        rows += [own[k, cause] - own[order[0], cause] for cause in (0, 1)]
        labels += [("location", cause, f"type {number}") for cause in CAUSES]
    values = np.array(rows) @ theta
    rows += [shares[k] * (own[k, 2] - shares @ own[:, 2]) for k in order]
    labels += [("share", "", f"type {number}") for number in range(1, len(shares) + 1)]
    far = np.abs(locations[order] - locations[order[0]]).ravel() > 0.7 * LIMIT
    unbounded = (size + np.flatnonzero(far)).tolist()
    return StatedTypes(labels, np.concatenate([values, shares[order]]), np.array(rows), unbounded)
