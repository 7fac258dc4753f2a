"""A panel's hazards and curves by group, with no model."""

import warnings
from collections.abc import Sequence

import pandas as pd

from hazards.curves.counts import Split, count_splits, with_hazards
from hazards.curves.incidence import cumulative_incidence, survival_curves
from hazards.data.arguments import as_pandas, check_names, checked_panel, names_in
from hazards.data.rows import require_columns
from hazards.errors import DataWarning, InputError


def cell_hazards(
    panel: pd.DataFrame, by: str | Sequence[str] = (), weights: str | None = None
) -> pd.DataFrame:
    """The share of the loans at risk that prepay, and that default, in each quarter of age.

    by: the columns whose values make the groups. A loan whose values change moves between them.
    weights: a column of sampling weights. The counts are then sums of weights.

    Returns the columns of `by`, `age`, `at_risk`, `prepaid`, `defaulted`, `prepay_hazard` and
    `default_hazard`. The hazards are quarterly decimals.

    >>> panel = pd.DataFrame({"loan_id": [1, 1, 2], "age": [1, 2, 1], "event": [0, 1, 2]})
    >>> cell_hazards(panel)["default_hazard"].tolist()
    [0.5, 0.0]
    """
    return with_hazards(_counts(panel, by, weights)[0])


def incidence(
    panel: pd.DataFrame, by: str | Sequence[str] = (), weights: str | None = None
) -> pd.DataFrame:
    """The shares of loans that have prepaid, have defaulted and survive, by each age in quarters.

    The arguments are those of `cell_hazards`. Returns the columns of `by`, `age`, the
    Aalen-Johansen shares `prepaid`, `defaulted` and `surviving`, which add up to 1, and `lower`
    and `upper`, the 95% band of `surviving`. The band treats a loan of weight 10 as ten loans.
    """
    counts, keys = _counts(panel, by, weights)
    curves = survival_curves(counts, keys)
    band = curves.loc[curves["cause"] == "any", ["lower", "upper"]].reset_index(drop=True)
    return cumulative_incidence(counts, keys).join(band)


def survival(
    panel: pd.DataFrame, by: str | Sequence[str] = (), weights: str | None = None
) -> pd.DataFrame:
    """Kaplan-Meier curves for each `cause`: any, prepay and default.

    The arguments are those of `cell_hazards`. Returns the columns of `by`, `cause`, `age` in
    quarters, `survival`, and its 95% band `lower` and `upper`. The curve of one cause treats the
    other as censoring, so for the share of loans that leave by it, use `incidence`.
    """
    return survival_curves(*_counts(panel, by, weights))


def _counts(
    panel: pd.DataFrame, by: str | Sequence[str] | None, weights: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The counts by cell, and the cells' keys. Cells are always by age."""
    check_names(weights=weights)
    keys = [key for key in names_in("by", () if by is None else by) if key != "age"]
    panel = as_pandas("panel", panel)
    rows, doubts = checked_panel(panel)
    require_columns(keys, rows.columns, "by")
    (counts,), without_weight = count_splits(rows, [Split(keys)], weights)
    if without_weight:
        doubts.append(f"{without_weight:,} loans lack {weights}, and are in no curve or cell.")
    for key in keys:
        if lacking := int(panel[key].isna().sum()):
            doubts.append(f"{lacking:,} loan-quarters lack {key}, and are in no curve or cell.")
    if counts.empty:
        raise InputError(f"No row can be counted. {' '.join(doubts)}")
    for doubt in doubts:
        warnings.warn(doubt, DataWarning, stacklevel=3)
    return counts, keys
