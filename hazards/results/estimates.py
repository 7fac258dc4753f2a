"""The numbers of a fit, which predictions, tests and tables are made from."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.data.ages import CAUSES
from hazards.errors import InputError
from hazards.formulas.design import Design
from hazards.results.absorbed import EFFECTS
from hazards.results.stability import InputSummary
from hazards.results.trees import Trees

ZERO_HAZARD = "zero_hazard"
"""The kind of parameter of a level that has no event, in place of `coefficient`."""

OMITTED = "omitted"
"""The kind of a term that a rare move goes without. It is zero."""
MOVES = "moves"
"""The key in a multistate model's `details`."""

_Z_95 = float(special.ndtri(0.975))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Estimates:
    """What a converged fit found.

    `parameters` lists everything that was estimated, as `kind`, `equation`, `term`, `estimate`,
    and `joint_cov` is their covariance. Those of kind `coefficient` are the covariates';
    one of kind `zero_hazard` stands for minus infinity, in a level that has no event.
    `ages` gives the row of `parameters` that holds each equation's effect at each age.
    `details` holds an estimator's further tables. `left_out` counts loans by reason.
    `notes` say how the fit was made; `warnings` say why it may mislead.
    `options` are the arguments that a hazard model was fitted with.
    A boosted model has each cause's `trees`, and no parameters.
    `inputs` describes each column that a hazard model's formulas read, as it was fitted.
    `period` is the unit of its ages. Errors that are clustered two ways keep `one_way_covs`: by
    either way, and by both at once. `without_errors` names, by equation and term, the coefficients
    that one cluster alone determines, which have no clustered error.
    `variables` defines the user's variables that a hazard model reads. `time_varying` lists the
    other columns of the user's that changed over a loan's life.
    """

    estimator: str
    covariance: str
    parameters: pd.DataFrame
    joint_cov: FloatArray
    designs: Mapping[str, Design]
    statistics: Mapping[str, float]
    ages: Mapping[str, Mapping[int, int]] = field(default_factory=dict)
    details: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    left_out: Mapping[str, int] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    trees: Mapping[str, Trees] = field(default_factory=dict)
    inputs: Mapping[str, InputSummary] = field(default_factory=dict)
    period: str = "quarter"
    one_way_covs: Sequence[FloatArray] = ()
    without_errors: Sequence[tuple[str, str]] = ()
    variables: Mapping[str, str] = field(default_factory=dict)
    time_varying: Sequence[str] = ()

    @property
    def params(self) -> pd.Series:
        """The coefficients, indexed by equation and term."""
        rows = self.parameters.iloc[self._coefficients]
        return rows.set_index(["equation", "term"])["estimate"]

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance, with NaN for one that has no standard error."""
        index, rows = self.params.index, self._coefficients
        cov, unknown = self.joint_cov[np.ix_(rows, rows)], index.isin(self.without_errors)
        cov[unknown, :] = cov[:, unknown] = np.nan
        return pd.DataFrame(cov, index=index, columns=index)

    @property
    def std_errors(self) -> pd.Series:
        """The coefficients' standard errors, indexed by equation and term."""
        cov = self.cov
        return pd.Series(np.sqrt(np.diag(cov)), index=cov.index, name="std_error")

    def variances(self, gradients: FloatArray) -> tuple[FloatArray, BoolArray]:
        """The variances of functions of the parameters, by the delta method.

        `gradients` has shape (functions, parameters). Also returns which of them were negative
        when clustered two ways, so that the larger one-way variance stands in.
        """
        used = np.flatnonzero(gradients.any(axis=0))  # the others may have no variance
        own = gradients[:, used]
        covs = (cov[np.ix_(used, used)] for cov in self.one_way_covs or [self.joint_cov])
        found = [np.sum(own @ cov * own, axis=1) for cov in covs]
        if self.one_way_covs:
            return two_way_variances(*found)
        return np.where(found[0] >= 0, found[0], np.nan), np.zeros(len(gradients), dtype=bool)

    @property
    def baselines(self) -> pd.DataFrame:
        """The log hazard at each age when every term is zero. A multistate model has none.

        The columns are `equation`, `age`, `log_hazard` and `std_error`. Sparse ages are pooled. A
        logit's values are log odds.
        """
        estimates, variances = self.parameters["estimate"].to_numpy(), np.diag(self.joint_cov)
        rows = [
            (equation, age, estimates[row], np.sqrt(variances[row]))
            for equation, effects in self.ages.items()
            if not self.has_states
            for age, row in effects.items()
        ]
        return pd.DataFrame(rows, columns=["equation", "age", "log_hazard", "std_error"])

    @property
    def smooth_baseline(self) -> str | None:
        """The baseline's formula, whether stated or chosen by a preset. None for age effects."""
        if "preset" not in self.details:
            return self.options.get("baseline")
        chosen = self.details["preset"].set_index("key")["value"]
        return json.loads(chosen["baseline"]) if "baseline" in chosen else None

    @property
    def types(self) -> pd.DataFrame:
        """The mass points' shares and locations. Empty if there are none.

        The columns are `kind`, `equation`, `term`, `estimate` and `std_error`. A location is a
        type's log hazard less that of type 1, the most common.
        """
        chosen = self.parameters["kind"].isin(["share", "location"]).to_numpy()
        errors = np.sqrt(np.diag(self.joint_cov)[chosen])
        return self.parameters[chosen].assign(std_error=errors).reset_index(drop=True)

    @property
    def has_states(self) -> bool:
        """Whether its equations are moves between payment states, and not the two exits."""
        return MOVES in self.details

    @property
    def causes(self) -> list[str]:
        """The exits that a hazard model has an equation for. Empty for any other model."""
        if self.has_states:
            return list(CAUSES)
        return [cause for cause in CAUSES if self.ages.get(cause) or cause in self.trees]

    @property
    def oldest_age(self) -> int:
        """The oldest age that a hazard model has fitted. Older ones take its effects."""
        if self.trees:
            return int(self.statistics["oldest_age"])
        return max(next(filter(None, self.ages.values())))

    @property
    def youngest_age(self) -> int:
        """The youngest age that has an effect. Younger ones take it."""
        return 0 if self.trees else min(next(filter(None, self.ages.values())))

    @property
    def absorbed(self) -> list[str]:
        """The columns whose effects are absorbed."""
        return list(self.details[EFFECTS]["variable"].unique()) if EFFECTS in self.details else []

    def tidy(self, model: str | None = None) -> pd.DataFrame:
        """Give the coefficients as a table, in the form of `estimates.csv`.

        Parameters
        ----------
        model : str, optional
            The name in the first column. By default it is the estimator's.

        Returns
        -------
        DataFrame
            `model`, `equation`, `term`, `estimate`, `std_error`, `t_ratio`, `p_value`, and the 95%
            interval `lower` and `upper`. The last three use the normal distribution.
        """
        table = pd.concat([self.params, self.std_errors], axis=1).reset_index()
        table.insert(0, "model", model or self.estimator)
        table["t_ratio"] = table["estimate"] / table["std_error"]
        table["p_value"] = 2 * special.ndtr(-table["t_ratio"].abs())
        table["lower"] = table["estimate"] - _Z_95 * table["std_error"]
        table["upper"] = table["estimate"] + _Z_95 * table["std_error"]
        return table

    @property
    def _coefficients(self) -> np.ndarray:
        return np.flatnonzero(self.parameters["kind"] == "coefficient")


def require_coefficients(fit: object, wanted: str) -> None:
    """Refuse boosted trees for what is `wanted`, such as "Wald test"."""
    if isinstance(fit, Estimates) and fit.trees:
        raise InputError(
            f"Boosted trees have no coefficients, so there can be no {wanted}. Use a model with "
            'estimator = "mle", or see details["gain"] for each input\'s share of the gain.'
        )


def two_way_variances(
    first: FloatArray, second: FloatArray, both: FloatArray
) -> tuple[FloatArray, BoolArray]:
    """`first + second - both` (Cameron, Gelbach and Miller 2011), and where that is not positive.

    There the larger one-way variance stands in.
    """
    variances, larger = first + second - both, np.maximum(first, second)
    negative = (variances <= 0) & (larger > 0)
    return np.where(negative, larger, variances), negative
