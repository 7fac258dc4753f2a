"""The parameters as a `Fit` states them, gathered one by one, and the `Fit` that they make.

Each is a function `f(theta)` of the fitted parameters, and comes with its gradient `d`, so that its
variance by the delta method is `d' V d`.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.errors import listing
from hazards.fitting.covariance import Covariance
from hazards.fitting.fit import Fit, parameter_table
from hazards.results.estimates import two_way_variances

Label = tuple[str, str, str]
"""A parameter's kind, equation and term."""


@dataclass
class Reported:
    """`own_variances` are those that do not come through the fitted parameters."""

    labels: list[Label] = field(default_factory=list)
    values: list[float] = field(default_factory=list)
    derivatives: list[FloatArray] = field(default_factory=list)
    own_variances: list[float] = field(default_factory=list)
    ages: dict[str, dict[int, int]] = field(default_factory=lambda: defaultdict(dict))
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add(
        self, label: Label, value: float, derivative: FloatArray, own_variance: float = 0.0
    ) -> int:
        self.labels.append(label)
        self.values.append(float(value))
        self.derivatives.append(derivative)
        self.own_variances.append(own_variance)
        return len(self.labels) - 1

    def covariances(self, covariance: Covariance) -> tuple[FloatArray, list[FloatArray]]:
        """A fit's `joint_cov` and `one_way_covs`, with a warning of negative two-way variances."""
        own = np.diag(self.own_variances)
        cov, *one_way = ((m + m.T) / 2 + own for m in (covariance.matrix, *covariance.one_way))
        if one_way:
            variances, negative = two_way_variances(*(matrix.diagonal() for matrix in one_way))
            np.fill_diagonal(cov, variances)
            labels = [self.labels[row] for row in np.flatnonzero(negative)]
            if terms := [f"{term} ({cause})" for kind, cause, term in labels if kind != "baseline"]:
                self.warnings.append(
                    f"The two-way variance of {listing(terms)} is negative, so the larger one-way "
                    "variance stands in. There may be too few clusters."
                )
            if ages := sum(kind == "baseline" for kind, _, _ in labels):
                self.notes.append(
                    f"The two-way variance of {ages:,} baseline hazards is negative, so the larger "
                    "one-way variance stands in."
                )
        return cov, one_way

    def shift_baselines(self, cause: str, amount: float, derivative: FloatArray) -> None:
        for row in set(self.ages.get(cause, {}).values()):
            self.values[row] += float(amount)
            self.derivatives[row] = self.derivatives[row] + derivative

    def fit(self, covariance: Covariance, last_warnings: Iterable[str] = (), **fields: Any) -> Fit:
        """The fit of these parameters, with its other `fields`."""
        joint_cov, one_way_covs = self.covariances(covariance)
        return Fit(
            covariance=covariance.description,
            parameters=parameter_table(self.labels, np.array(self.values)),
            joint_cov=joint_cov,
            one_way_covs=one_way_covs,
            ages=dict(self.ages),
            warnings=(*self.warnings, *covariance.warnings, *last_warnings),
            notes=tuple(self.notes),
            **fields,
        )
