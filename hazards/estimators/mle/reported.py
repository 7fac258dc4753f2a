"""The parameters as a `Fit` states them, each with its derivative in those that were fitted."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np

from hazards.compute.arrays import FloatArray
from hazards.data.ages import CAUSES
from hazards.errors import listing
from hazards.estimators.mle.covariance import Covariance
from hazards.estimators.mle.layout import Label, Layout
from hazards.estimators.mle.recipe import Recipe
from hazards.results.estimates import ZERO_HAZARD
from hazards.results.sandwich import two_way_variances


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

    def add_slopes(self, recipe: Recipe, layout: Layout, theta: FloatArray) -> None:
        """The coefficients in the order of the formulas, each followed by its smooth baseline's."""
        places = {
            (cause, term): place
            for place, (kind, cause, term) in enumerate(layout.labels)
            if kind in ("coefficient", ZERO_HAZARD)
        }
        for cause, design in recipe.designs.items():
            for term in (*design.terms, *(recipe.baseline.terms if recipe.baseline else ())):
                place, derivative = places[cause, term], np.zeros(len(theta))
                derivative[place] = 1
                self.add(layout.labels[place], theta[place], derivative)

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

    def uncentre(self, layout: Layout, theta: FloatArray) -> None:
        """Turn the age effects at the terms' centres into effects at zero."""
        for cause, (terms, offset, _) in zip(CAUSES, layout.equations, strict=True):
            derivative = np.zeros(len(theta))
            derivative[offset : offset + len(terms)] = -layout.centres[terms]
            self.shift_baselines(cause, float(derivative @ theta), derivative)
