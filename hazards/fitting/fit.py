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
    """A fitted model, which predicts, tests its terms, prints itself and can be saved.

    Every estimator returns one. `tidy()` gives its coefficients as a table.

    Attributes
    ----------
    estimator : str
        Its name, such as `"mle"`.
    params, std_errors : Series
        The coefficients and their standard errors, indexed by equation and term.
    cov : DataFrame
        The coefficients' covariance.
    covariance : str
        Its kind, such as `"clustered by state"`.
    baselines : DataFrame
        The log baseline hazard at each age.
    types : DataFrame
        The shares and locations of any mass points.
    statistics : dict
        Counts such as `rows` and `loans`, and measures such as `log_likelihood`, `aic` and `bic`.
    details : dict of DataFrame
        The estimator's further tables, such as `absorbed_effects`.
    left_out : dict
        The number of loans left out, by reason.
    notes, warnings : tuple of str
        How the fit was made, and why it may mislead.
    options : dict
        A hazard model's arguments, from which `validate`, `backtest` and `project` take its
        hold-out and weights.
    period : str
        The unit of its ages: `"quarter"` or `"month"`.

    Examples
    --------
    >>> import hazards
    >>> panel = hazards.simulate(500, seed=1).panel()
    >>> fit = hazards.fit_mle(panel, prepay="poption", default="pneq")
    >>> fit.tidy()[["equation", "term", "estimate", "std_error"]].round(1)
      equation     term  estimate  std_error
    0   prepay  poption       3.6        0.3
    1  default     pneq       6.0        1.7
    """

    def predict(
        self, panel: pd.DataFrame, before_entry: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """Give each row's probability of each exit in its period, if the loan has survived so far.

        A warning names any input that seems to be in other units or codes than in the fit.

        Parameters
        ----------
        panel : DataFrame
            Rows with `age` and the model's columns. Mass points also need `loan_id`, since a loan's
            earlier rows weigh its types.
        before_entry : DataFrame, optional
            For mass points, the rows before a late entrant's first. Without them, its first row's
            covariates stand in.

        Returns
        -------
        DataFrame
            `prepay` and `default`, on the panel's index, with NaN where a covariate is missing. A
            multistate model adds a column for each payment state.

        Examples
        --------
        >>> import hazards
        >>> panel = hazards.simulate(500, seed=1).panel()
        >>> fit = hazards.fit_mle(panel, prepay="poption", default="pneq")
        >>> fit.predict(panel).sum().round().to_dict()  # the exits expected
        {'prepay': 376.0, 'default': 15.0}
        """
        subdistribution.check_cause_specific(self, "prediction for a quarter")
        return prediction.predict(self, panel, before_entry)

    def predict_incidence(self, loans: pd.DataFrame, age: int | None = None) -> pd.DataFrame:
        """A Fine-Gray model's cumulative incidence: the chance, at origination, of each exit.

        Parameters
        ----------
        loans : DataFrame
            Rows with the model's columns: loans, or rows of a panel.
        age : int, optional
            The age by which the loan has ended that way. By default it is each row's `age`.

        Returns
        -------
        DataFrame
            A column for each equation, on the rows' index. It is NaN, with a warning, where a
            covariate is missing or no loan fitted was so old. See `fit_fine_gray` for an example.
        """
        return subdistribution.predict_incidence(self, loans, age)

    def stability(self, panel: pd.DataFrame) -> pd.DataFrame:
        """Compare the distribution of each input with that of the rows fitted.

        Parameters
        ----------
        panel : DataFrame
            Rows with the model's columns.

        Returns
        -------
        DataFrame
            A row for each `input`. `psi` is the population stability index (PSI): by convention,
            under 0.1 is stable and over 0.25 a large shift. `outside` is the share of values beyond
            the fitted range or levels.
        """
        return prediction.stability(self, panel)

    def wald_test(
        self, terms: str | Sequence[str], equation: str | None = None
    ) -> hypotheses.ChiSquareTest:
        """Test that some terms are all zero, with the fit's own covariance.

        Parameters
        ----------
        terms : str or list of str
            The name of a category or a spline stands for all of its columns.
        equation : str, optional
            The one equation to test them in. By default it is every one that has them.

        Returns
        -------
        ChiSquareTest
            With `statistic`, `df` and `p_value`.

        Examples
        --------
        >>> import hazards
        >>> panel = hazards.simulate(500, seed=1).panel()
        >>> fit = hazards.fit_mle(panel, prepay="poption", default="pneq")
        >>> round(fit.wald_test("poption").statistic)
        145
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
        """Test this fit against one that lacks some of its terms.

        Parameters
        ----------
        restricted : Fit
            By the same estimator, on the same rows, with the same causes, fixed effects, mass
            points and kind of baseline. Neither fit may have weights or a half-life.

        Returns
        -------
        ChiSquareTest
            With `statistic`, `df` and `p_value`.

        Examples
        --------
        >>> import hazards
        >>> panel = hazards.simulate(500, seed=1).panel()
        >>> fit = hazards.fit_mle(panel, prepay="poption", default="pneq")
        >>> restricted = hazards.fit_mle(panel, prepay="poption", default="1")
        >>> round(fit.likelihood_ratio_test(restricted).statistic, 1)
        8.4
        """
        return hypotheses.likelihood_ratio_test(self, restricted)

    def summary(self) -> str:
        """Give the fit as text, as it prints.

        Returns
        -------
        str
            The coefficients, or the gains of boosted trees' inputs, with the statistics, notes and
            warnings.
        """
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
        """Give the whole fit as plain data, for saving.

        Returns
        -------
        dict
            What `json.dump` accepts, and `from_dict` reads.
        """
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
        """Rebuild a saved fit. Every field is checked, and nothing in one is run as code.

        Parameters
        ----------
        saved : dict
            The result of `to_dict`. A damaged one raises `InputError`.

        Returns
        -------
        Fit
            The fit as it was saved.
        """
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
