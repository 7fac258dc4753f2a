"""Cell hazards, survival curves and cumulative incidence, from a panel or from cell counts.

The counts hold each age's risk set, so late entry needs nothing more. A curve has a row for each
age at which its group has loans at risk, and is conditional on survival to the first of them.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray, IntArray
from hazards.curves.counts import add_counts, with_hazards
from hazards.curves.risk_sets import EXITS, RiskSets, curve_variances
from hazards.errors import InputError

_BAND = ["survival", "lower", "upper"]
_Z_95 = float(special.ndtri(0.975))
_ROUNDING = 1e-12


def cell_hazards(
    panel: pd.DataFrame,
    by: str | Sequence[str] = (),
    weights: str | None = None,
    *,
    where: str | None = None,
) -> pd.DataFrame:
    """The share of the loans at risk that prepay, and that default, in each quarter of age.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age` and `event`.
    by : str or list of str
        The columns whose values make the groups. A loan whose values change moves between them.
    weights : str, optional
        A column of sampling weights. The counts are then sums of weights.
    where : str, optional
        A condition that the rows must meet.

    Returns
    -------
    DataFrame
        The columns of `by`, `age`, `at_risk`, `prepaid`, `defaulted`, `prepay_hazard` and
        `default_hazard`. The hazards are quarterly decimals.

    Examples
    --------
    >>> panel = pd.DataFrame({"loan_id": [1, 1, 2], "age": [1, 2, 1], "event": [0, 1, 2]})
    >>> cell_hazards(panel)["default_hazard"].tolist()
    [0.5, 0.0]
    """
    return with_hazards(RiskSets.of(panel, by, weights, where).warned().counts)


def incidence(
    panel: pd.DataFrame,
    by: str | Sequence[str] = (),
    weights: str | None = None,
    *,
    where: str | None = None,
    bands: bool = False,
) -> pd.DataFrame:
    """Cumulative incidence: the shares of loans prepaid, defaulted and surviving by each age.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age` and `event`.
    by : str or list of str, optional
        The columns whose values make the groups. A loan whose values change moves between them.
    weights : str, optional
        A column of sampling weights.
    where : str, optional
        A condition that the rows must meet.
    bands : bool
        Whether to add `prepaid_std_error`, the pointwise 95% band `prepaid_lower` and
        `prepaid_upper`, and the same for `defaulted`. `plot_incidence` then draws them.

    Returns
    -------
    DataFrame
        The columns of `by`, `age`, the Aalen-Johansen shares `prepaid`, `defaulted` and
        `surviving`, which add up to 1, and `lower` and `upper`, the 95% band of `surviving`.
        Every band takes weights as sampling weights, whose scale does not matter.

    Examples
    --------
    >>> panel = pd.DataFrame({"loan_id": range(4), "age": 1, "event": [0, 1, 2, 2]})
    >>> incidence(panel, bands=True)[["defaulted", "defaulted_std_error"]].to_numpy().tolist()
    [[0.5, 0.25]]
    """
    return curves_of(RiskSets.of(panel, by, weights, where).warned(), bands)[1]


def survival(
    panel: pd.DataFrame,
    by: str | Sequence[str] = (),
    weights: str | None = None,
    *,
    where: str | None = None,
) -> pd.DataFrame:
    """Kaplan-Meier survival curves, for either exit and for each alone.

    The curve of one cause treats the other as censoring, so for the share of loans that leave by
    it, use `incidence`.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age` and `event`.
    by : str or list of str, optional
        The columns whose values make the groups. A loan whose values change moves between them.
    weights : str, optional
        A column of sampling weights.
    where : str, optional
        A condition that the rows must meet.

    Returns
    -------
    DataFrame
        The columns of `by`, `cause`, `age` in quarters, `survival`, and its 95% band `lower` and
        `upper`. The cause is `"any"`, `"prepay"` or `"default"`. The band takes weights as sampling
        weights, whose scale does not matter.

    Examples
    --------
    >>> panel = pd.DataFrame({"loan_id": range(4), "age": 1, "event": [0, 1, 2, 2]})
    >>> survival(panel)["survival"].tolist()
    [0.25, 0.75, 0.5]
    """
    return curves_of(RiskSets.of(panel, by, weights, where).warned())[0]


def curves_of(risk_sets: RiskSets, bands: bool = False) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The results of `survival` and of `incidence`."""
    counts, by = risk_sets.counts, risk_sets.split.by
    shares = cumulative_incidence(counts, by)
    variances = curve_variances(risk_sets, shares) if bands or risk_sets.weights else None
    curves = survival_curves(counts, by, variances if risk_sets.weights else None)
    band = curves.loc[curves["cause"] == "any", ["lower", "upper"]].reset_index(drop=True)
    if bands and variances is not None:
        for exits in EXITS["any"]:
            share, error = shares[exits].to_numpy(), np.sqrt(variances[exits].to_numpy())
            limits = _log_log_band(share, error / np.where(share > 0, share, np.inf))
            band[f"{exits}_std_error"] = error
            band[[f"{exits}_lower", f"{exits}_upper"]] = limits[:, 1:]
    _check_names(by, adds=list(band))
    return curves, shares.join(band)


def survival_curves(
    counts: pd.DataFrame, by: Sequence[str], variances: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Kaplan-Meier curves with pointwise 95% bands, from `curve_variances` or else Greenwood's.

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
        for cause, exits in EXITS.items():
            at_risk, ended = ages["at_risk"].to_numpy(), ages[exits].to_numpy().sum(axis=1)
            share, variance = _kaplan_meier(at_risk, ended)
            if variances is not None:
                variance = variances.loc[ages.index, cause].to_numpy()
            curve = ages[[*by]].assign(cause=cause, age=ages["age"])
            curve[_BAND] = _log_log_band(share, np.sqrt(variance))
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
        for exits in EXITS["any"]
    }
    return cells[[*by, "age"]].assign(**shares, surviving=surviving)


def _grouped(
    counts: pd.DataFrame, by: Sequence[str], adds: Sequence[str]
) -> tuple[pd.DataFrame, IntArray]:
    """The counts summed to `by` and age, and each row's group number."""
    _check_names(by, adds)
    cells = add_counts([counts], by)
    cells = cells[cells["at_risk"] > 0].reset_index(drop=True)
    if not by:
        return cells, np.zeros(len(cells), dtype=np.int64)
    return cells, cells.groupby([*by], observed=True).ngroup().to_numpy()


def _check_names(by: Sequence[str], adds: Sequence[str]) -> None:
    for key in by:
        if key in adds:
            raise InputError(
                f"Curves cannot be grouped by {key}: the result has a column of that name "
                "already. Rename your column."
            )


def _kaplan_meier(at_risk: FloatArray, exits: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Survival, and Greenwood's variance of its logarithm, from `n` at risk and `d` exits.

        S = cumulative product of (1 - d / n)
        variance = cumulative sum of d / (n (n - d))

    lifelines gives the same for whole numbers. It finds risk sets by running sums, which rounding
    can leave below the exits when the counts are sums of weights.
    """
    staying = np.maximum(at_risk - exits, 0)
    variance = np.cumsum(exits / at_risk / np.where(staying > 0, staying, np.inf))
    return np.cumprod(staying / at_risk, dtype=float), variance


def _log_log_band(share: FloatArray, log_error: FloatArray) -> FloatArray:
    """A share `p` and its limits `p ** exp(+-1.96 se(ln p) / ln p)`, as (ages, 3)."""
    band = np.column_stack([share] * 3)  # at 0 and 1 it has no width
    inside = (share > 0) & (share < 1 - _ROUNDING)
    widening = np.exp(_Z_95 * log_error[inside] / -np.log(share[inside]))
    band[inside, 1] **= widening
    band[inside, 2] **= 1 / widening
    return band
