"""What an estimator returns, and its form as plain data for saving."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray
from hazards.fitting import hypotheses, prediction
from hazards.fitting.saved import FORMAT_VERSION, check_saved
from hazards.formulas.design import Design

_Z_95 = float(special.ndtri(0.975))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Fit:
    """A converged fit.

    `parameters` lists everything that was estimated, as `kind`, `equation`, `term`, `estimate`,
    and `joint_cov` is their covariance. Those of kind `coefficient` are the covariates';
    one of kind `zero_hazard` stands for minus infinity, in a level that has no event.
    `ages` gives the row of `parameters` that holds each equation's effect at each age.
    `details` holds an estimator's further tables. `left_out` counts loans by reason.
    `notes` say how the fit was made; `warnings` say why it may mislead.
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

    @property
    def params(self) -> pd.Series:
        """The coefficients, indexed by equation and term."""
        rows = self.parameters.iloc[self._coefficients]
        return rows.set_index(["equation", "term"])["estimate"]

    @property
    def cov(self) -> pd.DataFrame:
        index, rows = self.params.index, self._coefficients
        return pd.DataFrame(self.joint_cov[np.ix_(rows, rows)], index=index, columns=index)

    @property
    def std_errors(self) -> pd.Series:
        errors = np.sqrt(np.diag(self.joint_cov)[self._coefficients])
        return pd.Series(errors, index=self.params.index, name="std_error")

    @property
    def baselines(self) -> pd.DataFrame:
        """The log hazard at each age when every term is zero."""
        estimates, variances = self.parameters["estimate"].to_numpy(), np.diag(self.joint_cov)
        rows = [
            (equation, age, estimates[row], np.sqrt(variances[row]))
            for equation, effects in self.ages.items()
            for age, row in effects.items()
        ]
        return pd.DataFrame(rows, columns=["equation", "age", "log_hazard", "std_error"])

    @property
    def types(self) -> pd.DataFrame:
        """The borrower types' shares and locations with their errors. Empty if there are none."""
        chosen = self.parameters["kind"].isin(["share", "location"]).to_numpy()
        errors = np.sqrt(np.diag(self.joint_cov)[chosen])
        return self.parameters[chosen].assign(std_error=errors).reset_index(drop=True)

    def predict(
        self, panel: pd.DataFrame, before_entry: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Each row's probabilities, `prepay` and `default`, given the loan's survival so far.

        The result has the panel's index, and NaN where a covariate is missing. Borrower types are
        weighed by a loan's earlier rows, so they need `loan_id`. `before_entry` holds the rows
        before a late entrant's first; without them its first row's covariates stand in.
        """
        return prediction.predict(self, panel, before_entry)

    def wald_test(
        self, terms: str | Sequence[str], equation: str | None = None
    ) -> hypotheses.ChiSquareTest:
        """Test that the terms are all zero, in one equation or in every one that has them.

        The name of a category or a spline stands for all of its columns.
        """
        return hypotheses.wald_test(self, terms, equation)

    def likelihood_ratio_test(self, restricted: "Fit") -> hypotheses.ChiSquareTest:
        """Test this fit against one on the same rows that lacks some of its terms."""
        return hypotheses.likelihood_ratio_test(self, restricted)

    def tidy(self, model: str | None = None) -> pd.DataFrame:
        """One row per coefficient, with its t-ratio, p-value and 95% interval."""
        table = pd.concat([self.params, self.std_errors], axis=1).reset_index()
        table.insert(0, "model", model or self.estimator)
        table["t_ratio"] = table["estimate"] / table["std_error"]
        table["p_value"] = 2 * special.ndtr(-table["t_ratio"].abs())
        table["lower"] = table["estimate"] - _Z_95 * table["std_error"]
        table["upper"] = table["estimate"] + _Z_95 * table["std_error"]
        return table

    def summary(self) -> str:
        """The coefficients, statistics, notes and warnings as text."""
        table = self.tidy().drop(columns="model")
        frames = [table, self.types] if len(self.types) else [table]
        lines = [
            f"Estimator: {self.estimator}. Standard errors: {self.covariance}.",
            *(frame.to_string(index=False, float_format="{:.5g}".format) for frame in frames),
            *(f"{name}: {value:,.9g}" for name, value in self.statistics.items()),
            *(f"Left out: {loans:,} loans ({reason})" for reason, loans in self.left_out.items()),
            *(f"Note: {note}" for note in self.notes),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join(lines)

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """The whole fit as data that `json.dump` accepts."""
        return {
            "format_version": FORMAT_VERSION,
            "estimator": self.estimator,
            "covariance": self.covariance,
            "parameters": _frame_to_dict(self.parameters),
            "joint_cov": _frame_to_dict(pd.DataFrame(self.joint_cov))["rows"],
            "designs": {name: asdict(design) for name, design in self.designs.items()},
            "statistics": dict(self.statistics),
            "ages": {name: [list(pair) for pair in at.items()] for name, at in self.ages.items()},
            "details": {name: _frame_to_dict(frame) for name, frame in self.details.items()},
            "left_out": dict(self.left_out),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Every field is checked, and nothing in one is run as code."""
        check_saved(saved)
        size = len(saved["parameters"]["rows"])
        return cls(
            estimator=saved["estimator"],
            covariance=saved["covariance"],
            parameters=_frame_from_dict(saved["parameters"]),
            joint_cov=np.array(saved["joint_cov"], dtype=float).reshape(size, size),
            designs={
                name: Design(**{**design, "terms": tuple(design["terms"])})
                for name, design in saved["designs"].items()
            },
            statistics=saved["statistics"],
            ages={name: dict(pairs) for name, pairs in saved["ages"].items()},
            details={name: _frame_from_dict(frame) for name, frame in saved["details"].items()},
            left_out=saved["left_out"],
            warnings=tuple(saved["warnings"]),
            notes=tuple(saved.get("notes", ())),
        )

    @property
    def _coefficients(self) -> np.ndarray:
        return np.flatnonzero(self.parameters["kind"] == "coefficient")


def parameter_table(labels: Sequence[tuple[str, str, str]], estimates: FloatArray) -> pd.DataFrame:
    """`Fit.parameters` from the kind, equation and term of each estimate."""
    return pd.DataFrame(labels, columns=["kind", "equation", "term"]).assign(estimate=estimates)


def _frame_to_dict(frame: pd.DataFrame) -> dict[str, Any]:
    known = frame.notna() & ~frame.isin([np.inf, -np.inf])
    rows = frame.astype(object).where(known, None).to_numpy().tolist()
    return {"columns": list(frame.columns), "rows": rows}


def _frame_from_dict(saved: Mapping[str, Any]) -> pd.DataFrame:
    rows = [[np.nan if value is None else value for value in row] for row in saved["rows"]]
    return pd.DataFrame(rows, columns=saved["columns"])
