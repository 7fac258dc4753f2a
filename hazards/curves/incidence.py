"""Cell hazards, survival curves and cumulative incidence, from a panel or from cell counts.

The counts hold each age's risk set, so late entry needs nothing more. A curve has a row for each
age at which its group has loans at risk, and is conditional on survival to the first of them.
"""

from collections.abc import Sequence
from warnings import warn

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray, IntArray
from hazards.curves.counts import Split, add_counts, count_splits, with_hazards
from hazards.data.arguments import as_pandas, check_names, checked_panel, names_in
from hazards.data.rows import require_columns
from hazards.errors import DataWarning, InputError

_EXITS = {"any": ["prepaid", "defaulted"], "prepay": ["prepaid"], "default": ["defaulted"]}
_BAND = ["survival", "lower", "upper"]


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
    rows, warnings = checked_panel(panel)
    require_columns(keys, rows.columns, "by")
    (counts,), without_weight = count_splits(rows, [Split(keys)], weights)
    if without_weight:
        warnings.append(f"{without_weight:,} loans lack {weights}, and are in no curve or cell.")
    for key in keys:
        if lacking := int(panel[key].isna().sum()):
            warnings.append(f"{lacking:,} loan-quarters lack {key}, and are in no curve or cell.")
    if counts.empty:
        raise InputError(f"No row can be counted. {' '.join(warnings)}")
    for warning in warnings:
        warn(warning, DataWarning, stacklevel=3)
    return counts, keys


def survival_curves(counts: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Kaplan-Meier curves with pointwise 95% bands (Greenwood's, on the log-log scale).

    Columns: the keys in `by`, `cause`, `age`, `survival`, `lower`, `upper`. Other keys of the
    counts are summed over. Cause `any` gives the share of loans still alive. Causes `prepay` and
    `default` treat the other exit as censoring, so one less their curve overstates the share of
    loans that leave that way: `cumulative_incidence` gives that share.

    >>> counts = pd.DataFrame(
    ...     {"age": [1, 2], "at_risk": [10, 8], "prepaid": [1, 2], "defaulted": [1, 0]}
    ... )
    >>> survival_curves(counts, by=[]).query("cause == 'any'")["survival"].round(6).tolist()
    [0.8, 0.6]
    """
    cells, group = _grouped(counts, by, adds=["cause", *_BAND])
    curves = []
    for _, ages in cells.groupby(group):
        for cause, exits in _EXITS.items():
            band = _kaplan_meier(ages["at_risk"].to_numpy(), ages[exits].to_numpy().sum(axis=1))
            curve = ages[[*by]].assign(cause=cause, age=ages["age"])
            curve[_BAND] = band
            curves.append(curve)
    if not curves:
        return cells.assign(cause="").reindex(columns=[*by, "cause", "age", *_BAND])
    return pd.concat(curves, ignore_index=True)


def cumulative_incidence(counts: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """The shares of loans that have prepaid, have defaulted and survive, by the end of each age.

    This is the Aalen-Johansen estimator with ties kept as ties, so the three add up to 1. A
    cause's share is the cumulative sum of `surviving[age - 1] * exits[age] / at_risk[age]`.

    Columns: the keys in `by`, `age`, `prepaid`, `defaulted`, `surviving`.

    >>> counts = pd.DataFrame(
    ...     {"age": [1, 2], "at_risk": [10, 8], "prepaid": [1, 2], "defaulted": [1, 0]}
    ... )
    >>> cumulative_incidence(counts, by=[])
       age  prepaid  defaulted  surviving
    0    1      0.1        0.1        0.8
    1    2      0.3        0.1        0.6
    """
    cells, group = _grouped(counts, by, adds=["surviving"])
    staying = (cells["at_risk"] - (cells["prepaid"] + cells["defaulted"])) / cells["at_risk"]
    staying = staying.clip(lower=0)  # sums of weights are rounded
    surviving = staying.groupby(group).cumprod()
    arriving = surviving.groupby(group).shift(fill_value=1.0)
    shares = {
        exits: (arriving * cells[exits] / cells["at_risk"]).groupby(group).cumsum()
        for exits in _EXITS["any"]
    }
    return cells[[*by, "age"]].assign(**shares, surviving=surviving)


def _grouped(
    counts: pd.DataFrame, by: Sequence[str], adds: Sequence[str]
) -> tuple[pd.DataFrame, IntArray]:
    """The counts summed to `by` and age, and each row's group number."""
    for key in by:
        if key in adds:
            raise InputError(
                f"Curves cannot be grouped by {key}: the result has a column of that name "
                "already. Rename your column."
            )
    cells = add_counts([counts], by)
    cells = cells[cells["at_risk"] > 0].reset_index(drop=True)
    if not by:
        return cells, np.zeros(len(cells), dtype=np.int64)
    return cells, cells.groupby([*by], observed=True).ngroup().to_numpy()


def _kaplan_meier(at_risk: FloatArray, exits: FloatArray) -> FloatArray:
    """Survival and its lower and upper limits, as (ages, 3), from `n` at risk and `d` exits.

        S = cumulative product of (1 - d / n)
        limits = S ** exp(+-1.96 * sqrt(cumulative sum of d / (n (n - d))) / ln S)

    lifelines gives the same for whole numbers. It finds risk sets by running sums, which rounding
    can leave below the exits when the counts are sums of weights.
    """
    staying = np.maximum(at_risk - exits, 0)
    survival = np.cumprod(staying / at_risk)
    band = np.column_stack([survival] * 3)  # at 0 and 1 it has no width
    inside = (survival > 0) & (survival < 1)
    greenwood = np.cumsum(exits[inside] / at_risk[inside] / staying[inside])
    widening = np.exp(special.ndtri(0.975) * np.sqrt(greenwood) / -np.log(survival[inside]))
    band[inside, 1] **= widening
    band[inside, 2] **= 1 / widening
    return band
