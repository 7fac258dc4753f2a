"""Expected prepayments, defaults, balances and losses of loans along each path."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError
from hazards.fitting.prediction import covariates_of, has_types, type_rows
from hazards.fitting.results import Fit
from hazards.panel.ages import CAUSES
from hazards.projection.by_loan import RESULTS, fill_results, move_flows
from hazards.projection.covariates import OPENING, SEVERITY, WEIGHT, PathCovariates, Setting
from hazards.projection.equations import Equation, check_hazard_model
from hazards.projection.kernels import DEFAULTED, LOSS, MEASURES, PREPAID, add_flows
from hazards.projection.paths import Paths

TOTALS = [PREPAID, DEFAULTED, LOSS]
_DRAW_STREAM = 1995
_Arguments = tuple[FloatArray, tuple[FloatArray, FloatArray], bool, FloatArray, float, FloatArray]


@dataclass(frozen=True)
class Flows:
    """Sums over `loans` with this opening `balance`, by measure, quarter and path. They add up.

    With weights, all three are weighted sums.
    """

    loans: float
    balance: float
    values: FloatArray

    def __post_init__(self) -> None:
        _check_finite(self.values)

    @classmethod
    def none(cls, paths: Paths) -> "Flows":
        """The flows of no loans."""
        return cls(0.0, 0.0, np.zeros((MEASURES, *paths.growth.shape)))

    def __add__(self, other: "Flows") -> "Flows":
        return Flows(
            self.loans + other.loans, self.balance + other.balance, self.values + other.values
        )

    @property
    def totals(self) -> FloatArray:
        """Prepayments, defaults and the present value of losses, averaged over paths."""
        return self.values[TOTALS].sum(axis=1).mean(axis=1)


@dataclass(frozen=True)
class Projector:
    """A hazard model on some paths. Losses are discounted at an annual rate, compounded quarterly.

    `loans` are latest panel rows, with `AREA`, `OPENING` and `SEVERITY`. For a model with types,
    `survived` holds their `hazards_survived`; new loans need none.
    """

    fit: Fit
    setting: Setting
    paths: Paths
    discount_rate: float

    def __post_init__(self) -> None:
        check_hazard_model(self.fit)

    def pool(self, loans: pd.DataFrame, survived: FloatArray | None = None) -> Flows:
        """The loans together."""
        values = np.zeros((MEASURES, *self.paths.growth.shape))
        each = None if survived is None else survived[None]
        for _, _, arguments in self._walk(loans, self._estimates, each):
            add_flows(*arguments, values)
        weights = _weights(loans)
        return Flows(float(weights.sum()), float(weights @ loans[OPENING]), values)

    def pool_by_loan(
        self, loans: pd.DataFrame, survived: FloatArray | None = None
    ) -> tuple[Flows, FloatArray]:
        """The loans together, and a row of `RESULTS` for each, which its weight does not enter."""
        values, own = np.zeros((2, MEASURES, *self.paths.growth.shape))
        results, weights = np.empty((len(loans), len(RESULTS))), _weights(loans)
        unweighted = loans.drop(columns=WEIGHT, errors="ignore")
        each = None if survived is None else survived[None]
        for loan, _, arguments in self._walk(unweighted, self._estimates, each):
            add_flows(*arguments, own)
            fill_results(own, results[loan])
            move_flows(own, weights[loan], values)
        return Flows(float(weights.sum()), float(weights @ loans[OPENING]), values), results

    def each(self, loans: pd.DataFrame) -> Iterator[tuple[int, Flows]]:
        """Each new loan's position and its own flows, in no particular order."""
        weights = _weights(loans)
        for loan, _, arguments in self._walk(loans, self._estimates, None):
            values = np.zeros((MEASURES, *self.paths.growth.shape))
            add_flows(*arguments, values)
            yield loan, Flows(weights[loan], weights[loan] * loans[OPENING].iat[loan], values)

    def totals(
        self, loans: pd.DataFrame, draws: FloatArray, survived: FloatArray | None = None
    ) -> FloatArray:
        """`Flows.totals` by draw of the parameters and loan. `survived` is by draw too."""
        totals = np.empty((len(draws), len(loans), len(TOTALS)))
        for loan, draw, arguments in self._walk(loans, draws, survived):
            values = np.zeros((MEASURES, 1, self.paths.growth.shape[1]))
            add_flows(*arguments, values)
            totals[draw, loan] = values.sum(axis=(1, 2))[TOTALS] / values.shape[2]
        _check_finite(totals)
        return totals

    @property
    def _estimates(self) -> FloatArray:
        return self.fit.parameters["estimate"].to_numpy()[None]

    def _walk(
        self, loans: pd.DataFrame, draws: FloatArray, survived: FloatArray | None
    ) -> Iterator[tuple[int, int, _Arguments]]:
        """Each loan and draw, with the arguments of `add_flows`."""
        covariates = PathCovariates(loans, covariates_of(self.fit), self.setting, self.paths)
        equations = [Equation(self.fit, cause, covariates) for cause in CAUSES]
        shares, scales = self._types(draws, survived, len(loans))
        shares = shares * _weights(loans)[:, None]
        discounts = (1 + self.discount_rate / 4) ** -np.arange(1.0, covariates.quarters + 1)
        balances, severities = (loans[c].to_numpy(dtype=float) for c in (OPENING, SEVERITY))
        log_hazards = np.zeros((2, *self.paths.growth.shape))
        order, step = covariates.order(), min(equation.loans_at_once for equation in equations)
        linear = self.fit.estimator == "spe"
        for start in range(0, len(loans), step):
            for equation in equations:
                equation.prepare(order[start : start + step])
            for loan in order[start : start + step].tolist():
                along = covariates.along_paths(loan)
                money = covariates.payments(loan), balances[loan], severities[loan] * discounts
                for draw, estimates in enumerate(draws):
                    for k, equation in enumerate(equations):
                        equation.fill(loan, estimates, along, log_hazards[k])
                    types = shares[draw, loan], scales[draw]
                    yield loan, draw, (log_hazards, types, linear, *money)

    def _types(
        self, draws: FloatArray, survived: FloatArray | None, loans: int
    ) -> tuple[FloatArray, FloatArray]:
        """Shares by draw, loan and type, given survival so far; scales by draw, type and cause."""
        if not has_types(self.fit):
            return np.ones((len(draws), loans, 1)), np.ones((len(draws), 1, 2))
        share_rows, location_rows = type_rows(self.fit)
        scales = np.exp(np.clip(draws[:, location_rows], -100, 100))
        if survived is None:
            survived = np.zeros((len(draws), loans, 2))
        with np.errstate(divide="ignore"):  # a drawn share below zero counts as zero
            prior = np.log(np.maximum(draws[:, None, share_rows], 0))
        shares = special.softmax(prior - survived @ scales.transpose(0, 2, 1), axis=2)
        return np.ascontiguousarray(shares), np.ascontiguousarray(scales)


def _weights(loans: pd.DataFrame) -> FloatArray:
    return loans[WEIGHT].to_numpy(dtype=float) if WEIGHT in loans else np.ones(len(loans))


def _check_finite(flows: FloatArray) -> None:
    if not np.isfinite(flows).all():
        raise InputError(
            "The projected flows are not finite: a covariate, a path or a coefficient is missing "
            "or infinite. Check the cases, the scenarios and the model's estimates."
        )


def draw_parameters(fit: Fit, count: int, seed: int) -> FloatArray:
    """Normal draws around the estimates, a row each. Those with no known variance stay fixed.

    The covariance may be singular. Negative eigenvalues, which two-way clustering can give, count
    as zero, and each parameter keeps its reported variance.
    """
    known = np.flatnonzero(np.diag(fit.joint_cov) > 0)
    cov = np.nan_to_num(fit.joint_cov[np.ix_(known, known)])
    errors = np.sqrt(np.diag(cov))
    values, vectors = np.linalg.eigh(cov / np.outer(errors, errors))
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T  # the one symmetric root
    root /= np.linalg.norm(root, axis=0)
    shocks = np.random.default_rng([seed, _DRAW_STREAM]).standard_normal((count, len(known)))
    draws = np.tile(fit.parameters["estimate"].to_numpy(), (count, 1))
    draws[:, known] += shocks @ root * errors
    return draws
