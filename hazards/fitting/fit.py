"""What an estimator returns, and its form as plain data for saving."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.formulas.design import Design
from hazards.results import hypotheses, prediction, subdistribution
from hazards.results.estimates import Estimates
from hazards.results.saved import check_saved, format_version
from hazards.results.stability import InputSummary
from hazards.results.trees import GAIN, Trees


class Fit(Estimates):
    """A converged fit. It predicts, tests its terms, shows itself and can be saved.

    `params`, `std_errors`, `cov` and `tidy()` give the coefficients, and `baselines` the age
    effects. `notes` say how the fit was made, and `warnings` why it may mislead.
    """

    def predict(
        self, panel: pd.DataFrame, before_entry: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Each row's probabilities, `prepay` and `default`, given the loan's survival so far.

        The result has the panel's index, and NaN where a covariate is missing. Borrower types are
        weighed by a loan's earlier rows, so they need `loan_id`. `before_entry` holds the rows
        before a late entrant's first; without them its first row's covariates stand in.
        A warning names any input that seems to be in other units or codes than in the fit.
        """
        subdistribution.check_cause_specific(self, "prediction for a quarter")
        return prediction.predict(self, panel, before_entry)

    def predict_incidence(self, loans: pd.DataFrame, age: int | None = None) -> pd.DataFrame:
        """A Fine-Gray model's cumulative incidence: the chance, at origination, of each exit.

        Parameters
        ----------
        loans
            Rows with the model's columns: loans, or rows of a panel.
        age
            The age by which the loan has ended that way. By default it is each row's `age`.

        Returns
        -------
        DataFrame
            A column for each equation, on the rows' index. It is NaN, with a warning, where a
            covariate is missing or no loan fitted was so old. See `fit_fine_gray` for an example.
        """
        return subdistribution.predict_incidence(self, loans, age)

    def stability(self, panel: pd.DataFrame) -> pd.DataFrame:
        """How each input of these rows compares with the fitted rows', one to a line.

        `psi` is the population stability index: by convention, under 0.1 is stable and over 0.25
        a large shift. `outside` is the share of values beyond the fitted range or levels.
        """
        return prediction.stability(self, panel)

    def wald_test(
        self, terms: str | Sequence[str], equation: str | None = None
    ) -> hypotheses.ChiSquareTest:
        """Test that the terms are all zero, in one equation or in every one that has them.

        The name of a category or a spline stands for all of its columns.
        """
        return hypotheses.wald_test(self, terms, equation)

    def restriction_test(
        self, restrictions: str | Sequence[str], equation: str | None = None
    ) -> hypotheses.ChiSquareTest:
        """Test linear restrictions on the coefficients jointly, with the fit's own covariance.

        Parameters
        ----------
        restrictions : str or list of str
            Equations such as `"prepay:poption = default:poption"` or `"2*pneq + ltv = 1"`. A term
            is written as in `params`, after its equation if more than one has it.
        equation : str, optional
            The equation of the terms that name none.

        Returns
        -------
        ChiSquareTest
            A Wald test, with `statistic`, `df` and `p_value`.

        Examples
        --------
        >>> fit = Fit(
        ...     estimator="mle", covariance="unadjusted", designs={}, statistics={},
        ...     parameters=parameter_table([("coefficient", "prepay", "poption")], np.array([4.0])),
        ...     joint_cov=np.array([[0.25]]),
        ... )
        >>> fit.restriction_test("poption = 3").statistic
        4.0
        """
        return hypotheses.restriction_test(self, restrictions, equation)

    def likelihood_ratio_test(self, restricted: "Fit") -> hypotheses.ChiSquareTest:
        """Test this fit against one on the same rows that lacks some of its terms."""
        return hypotheses.likelihood_ratio_test(self, restricted)

    def summary(self) -> str:
        """The coefficients or the inputs' gains, statistics, notes and warnings as text."""
        table = self.details[GAIN] if self.trees else self.tidy().drop(columns="model")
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

    def _repr_html_(self) -> str:
        # Imported here, since fitting needs no renderer.
        from hazards.reporting.regression import gain_table, table

        left_out = [f"Left out: {loans:,} loans ({why})." for why, loans in self.left_out.items()]
        if self.trees:
            return gain_table(self, self.estimator, {}, left_out).to_html()
        return table(self, statistic="se", notes=left_out, diagnostics=True).to_html()

    def to_dict(self) -> dict[str, Any]:
        """The whole fit as data that `json.dump` accepts."""
        trees = {
            cause: {"text": own.text, "sha256": own.checksum} for cause, own in self.trees.items()
        }
        # A release that does not know one of these, other than the trees, can do without it.
        optional = {
            "trees": trees,
            "inputs": {name: asdict(own) for name, own in self.inputs.items()},
            "period": self.period if self.period != "quarter" else None,
            "one_way_covs": [_matrix_to_rows(cov) for cov in self.one_way_covs],
            "without_errors": [list(label) for label in self.without_errors],
            "variables": dict(self.variables),
            "time_varying": list(self.time_varying),
        }
        return {
            "format_version": format_version(self),
            "estimator": self.estimator,
            "covariance": self.covariance,
            "parameters": _frame_to_dict(self.parameters),
            "joint_cov": _matrix_to_rows(self.joint_cov),
            "designs": {name: asdict(design) for name, design in self.designs.items()},
            "statistics": dict(self.statistics),
            "ages": {name: [list(pair) for pair in at.items()] for name, at in self.ages.items()},
            "details": {name: _frame_to_dict(frame) for name, frame in self.details.items()},
            "left_out": dict(self.left_out),
            "warnings": list(self.warnings),
            "notes": list(self.notes),
            "options": dict(self.options),
            **{key: value for key, value in optional.items() if value},
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`. Every field is checked, and nothing in one is run as code."""
        check_saved(saved)
        size = len(saved["parameters"]["rows"])
        return cls(
            estimator=saved["estimator"],
            covariance=saved["covariance"],
            parameters=_frame_from_dict(saved["parameters"]).astype({"estimate": float}),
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
            options=saved.get("options", {}),
            trees={cause: Trees(own["text"]) for cause, own in saved.get("trees", {}).items()},
            inputs={name: InputSummary(**own) for name, own in saved.get("inputs", {}).items()},
            period=saved.get("period", "quarter"),
            one_way_covs=[np.array(cov, dtype=float) for cov in saved.get("one_way_covs", ())],
            without_errors=[(own[0], own[1]) for own in saved.get("without_errors", ())],
            variables=dict(saved.get("variables", {})),
            time_varying=tuple(saved.get("time_varying", ())),
        )


def parameter_table(labels: Sequence[tuple[str, str, str]], estimates: FloatArray) -> pd.DataFrame:
    """`Fit.parameters` from the kind, equation and term of each estimate."""
    return pd.DataFrame(labels, columns=["kind", "equation", "term"]).assign(estimate=estimates)


def _matrix_to_rows(matrix: FloatArray) -> list[list[float | None]]:
    return list(_frame_to_dict(pd.DataFrame(matrix))["rows"])


def _frame_to_dict(frame: pd.DataFrame) -> dict[str, Any]:
    known = frame.notna() & ~frame.isin([np.inf, -np.inf])
    rows = frame.astype(object).where(known, None).to_numpy().tolist()
    return {"columns": list(frame.columns), "rows": rows}


def _frame_from_dict(saved: Mapping[str, Any]) -> pd.DataFrame:
    rows = [[np.nan if value is None else value for value in row] for row in saved["rows"]]
    return pd.DataFrame(rows, columns=saved["columns"])
