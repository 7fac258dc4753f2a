"""Survival curves and cumulative incidence, from cell counts alone.

The counts hold each age's risk set, so late entry needs nothing more. A curve has a row for each
age at which its group has loans at risk, and is conditional on survival to the first of them.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hazards.arrays import FloatArray, IntArray
from hazards.cells.counts import add_counts
from hazards.errors import InputError

_EXITS = {"any": ["prepaid", "defaulted"], "prepay": ["prepaid"], "default": ["defaulted"]}
_BAND = ["survival", "lower", "upper"]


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

    This is the Aalen-Johansen estimator with ties kept as ties, so the three add up to 1.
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
    staying = (cells["at_risk"] - cells["prepaid"] - cells["defaulted"]) / cells["at_risk"]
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


def _kaplan_meier(at_risk: IntArray, exits: IntArray) -> FloatArray:
    """Survival and its lower and upper limits at each of a run of ages."""
    from lifelines import KaplanMeierFitter  # takes a second to import

    # Each age is two weighted spells one step long, of the loans that exit and of the rest, which
    # gives lifelines exactly our risk sets. Its clock counts only the ages that have loans at
    # risk, because it refuses a population that empties and fills again.
    steps = np.arange(1, len(at_risk) + 1)
    weights = np.concatenate([exits, at_risk - exits])
    used = weights > 0
    ends = np.tile(steps, 2)[used]
    exited = np.repeat([True, False], len(steps))[used]
    fitted = KaplanMeierFitter().fit(
        ends, exited, entry=ends - 1, weights=weights[used], timeline=steps
    )
    return np.column_stack([fitted.survival_function_, fitted.confidence_interval_])
