"""Whether loans or rows that are left out differ in their outcomes from those that are kept."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from hazards.data.ages import STATUSES

_LEAST_Z = 3.5  # so that chance warns about once in a thousand runs
_LEAST_RATIO = 1.25
_LEAST_SHIFT = 0.02  # of the rate among those kept
_RARE_BY_CHANCE = 1e-3


def uneven_exclusion(
    left_out: ArrayLike, kept: ArrayLike, subject: str, outcomes: Sequence[str] = STATUSES
) -> str | None:
    """A warning if an exclusion depends on the outcome by more than chance, and enough to matter.

    `left_out` and `kept` count each of the `outcomes`, with shape (outcomes,) or (outcomes, ages).
    Given ages, like ages are compared, by the Mantel-Haenszel test: an exclusion that depends on
    age alone biases nothing. `subject` names what is left out, as in "The loans with no ltv".

    At an age with n loans, of which a share f is left out and a share p has the outcome, chance
    leaves out E = n p f of them, with variance V = n^2 p (1 - p) f (1 - f) / (n - 1). With O left
    out in fact, and sums over ages, z = (|sum O - sum E| - 1/2) / sqrt(sum V).

    >>> uneven_exclusion([300, 150, 50], [6000, 3000, 1000], "The loans") is None
    True
    >>> print(uneven_exclusion([855, 0, 0], [0, 600, 45], "The loans"))
    ... # doctest: +NORMALIZE_WHITESPACE +ELLIPSIS
    The loans are selected by outcome: 855 are censored, where chance would give 487. ...
    """
    out, rest = (np.asarray(one, float).reshape(len(outcomes), -1) for one in (left_out, kept))
    comparable = (out.sum(axis=0) > 0) & (out.sum(axis=0) + rest.sum(axis=0) > 1)
    if not comparable.any() or not rest.any():
        return None
    both = (out + rest)[:, comparable]
    sizes = both.sum(axis=0)
    share_out, rates = out[:, comparable].sum(axis=0) / sizes, both / sizes
    observed, expected = out[:, comparable].sum(axis=1), both @ share_out
    variance = (both * (1 - rates)) @ (share_out * (1 - share_out) * sizes / (sizes - 1))
    excess, totals = observed - expected, (out + rest).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        z = np.nan_to_num((np.abs(excess) - 0.5) / np.sqrt(variance), nan=0, posinf=0, neginf=0)
        ratio = (observed / expected) / ((totals - observed) / (totals - expected))
        is_large = (ratio > _LEAST_RATIO) | (ratio < 1 / _LEAST_RATIO)
        matters = np.abs(excess) > _LEAST_SHIFT * (totals - expected)
        # Losing every loan of one outcome is beyond the normal approximation.
        chance_of_all = (expected / totals) ** totals
    takes_all = (rest.sum(axis=1) == 0) & (totals > 0) & (chance_of_all < _RARE_BY_CHANCE)
    uneven = takes_all | ((z > _LEAST_Z) & is_large & matters)
    if not uneven.any():
        return None
    worst = int(np.argmax(np.where(uneven, z, -np.inf)))
    none_left = f" No {outcomes[worst]} one remains." if takes_all[worst] else ""
    return (
        f"{subject} are selected by outcome: {observed[worst]:,.0f} are {outcomes[worst]}, where "
        f"chance would give {expected[worst]:,.0f}.{none_left} Rates on the rest do not describe "
        "the whole book, and the estimates may be biased."
    )
