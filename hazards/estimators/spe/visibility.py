"""The check on the SPE: how much of each term the cells see, and what zero cells cost."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.errors import listing
from hazards.fitting.fit import Fit

# On loans, a coefficient shrinks to about its share. On cell means it only loses support.
LEAST_BETWEEN = 0.8
LEAST_BETWEEN_ON_MEANS = 0.5
MOST_LOST = 0.2
# With fewer loans than this beyond the first in each cell, the variance inside cells is a guess.
_LEAST_REPEATS = 30


def between_shares(
    products: FloatArray, cell_sums: FloatArray, cell_rows: IntArray, ages: int
) -> FloatArray:
    """The share of each term's variance within age that lies between cells.

    The first column is for the term itself, and the second for the part of it that the equation's
    other terms do not explain, which is what identifies its coefficient. `products` and `cell_sums`
    are of the terms less their means by age. Variances divide by their degrees of freedom, since
    otherwise noise alone would lie between cells that hold a loan or two.
    """
    rows, terms = cell_rows.sum(), len(products)
    repeats = rows - len(cell_rows)
    if repeats < _LEAST_REPEATS:
        return np.full((terms, 2), np.nan)
    scale = np.sqrt(np.diag(products))
    total, sums = products / np.outer(scale, scale), cell_sums / scale
    inside = total - (sums.T / cell_rows) @ sums
    own = np.linalg.inv(total)
    ratios = np.column_stack([np.diag(inside), np.diag(own @ inside @ own) / np.diag(own)])
    return np.clip(1 - ratios * (rows - ages) / repeats, 0, 1)


def checked(
    fit: Fit, shares: Mapping[str, FloatArray], lost: float | None, *, on_means: bool = False
) -> Fit:
    """The fit with the check's table, statistics and warnings. `lost` is a share of the loans."""
    table = fit.params.index.to_frame(index=False)
    table[["between_share", "own_between_share"]] = np.vstack(list(shares.values()))
    least = table[["between_share", "own_between_share"]].min(axis=1)
    table["undermined"] = ~(least >= (LEAST_BETWEEN_ON_MEANS if on_means else LEAST_BETWEEN))
    statistics = {
        f"least_between_share_{equation}": float(share)
        for equation, share in least.groupby(table["equation"], sort=False).min().dropna().items()
    }
    warnings = []
    if least.isna().any():
        warnings.append(
            "Too few loans share a cell to check what the cells see of each term. "
            'Draw more loans, or use cells = "auto" or estimator = "mle".'
        )
    elif table["undermined"].any():
        hidden = least[table["undermined"]].groupby(table["term"]).min().sort_values()
        named = listing((f"{term} ({share:.0%})" for term, share in hidden.items()), most=12)
        harm = "can be far off" if on_means else "are biased, mostly towards zero"
        warnings.append(
            f"The cells see only part of the variation in {named}. "
            f'Such coefficients {harm}: use cells = "auto" or estimator = "mle".'
        )
    if lost is not None:
        statistics["zero_cell_share"] = lost
        if lost > MOST_LOST:
            warnings.append(
                f"{lost:.0%} of loans end in a cell with no prepayment or no default. Leaving such "
                'cells out biases every coefficient: use cells = "auto" or estimator = "mle".'
            )
    details: dict[str, pd.DataFrame] = {**fit.details, "visibility": table}
    return replace(
        fit,
        details=details,
        statistics={**fit.statistics, **statistics},
        warnings=(*fit.warnings, *warnings),
    )
