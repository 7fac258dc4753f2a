"""Finding the term that the other terms, or the estimator's own effects, already account for."""

from collections.abc import Sequence

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError, listing

_TOLERANCE = 1e-10


class CollinearError(InputError):
    """A term adds nothing to the others."""


def check_rank(
    within: FloatArray,
    total: FloatArray,
    terms: Sequence[str],
    equation: str,
    effects: str = "the age effects",
) -> None:
    """Refuse the first term that adds nothing to those before it.

    `within` holds the terms' cross-products once the effects are taken out, and `total` their
    plain sums of squares.
    """
    for k, term in enumerate(terms):
        if within[k, k] <= 1e-13 * total[k]:
            raise CollinearError(
                f"The term {term} in the {equation} formula is collinear with {effects}: "
                "it has no variation of its own. Remove it."
            )
    scale = np.sqrt(np.diag(within))
    correlation = within / np.outer(scale, scale)
    if len(terms) < 2 or np.linalg.eigvalsh(correlation)[0] > _TOLERANCE:
        return
    for k in range(1, len(terms)):
        weights = np.linalg.solve(correlation[:k, :k], correlation[:k, k])
        if 1 - correlation[:k, k] @ weights <= _TOLERANCE * (1 + weights @ weights):
            partners = listing(terms[j] for j in range(k) if abs(weights[j]) > 1e-5)
            raise CollinearError(
                f"The term {terms[k]} in the {equation} formula is collinear with {partners}: "
                "their effects cannot be told apart. Remove one of them."
            )
