"""Expected prepayments, defaults, balances and losses of loans along each path."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray
from hazards.data.ages import CAUSES
from hazards.data.partitions import unique
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.projection.engine.batches import batch_of
from hazards.projection.engine.covariates import PathCovariates
from hazards.projection.engine.equations import check_hazard_model, equation_of, prepared_loans
from hazards.projection.engine.kernels import MEASURES, RESULTS, TOTALS, Exposures
from hazards.projection.engine.opening import OPENING, SEVERITY, OpeningLoans, Setting
from hazards.projection.engine.walking import Borrowers, Outcomes, walk
from hazards.results.prediction import covariates_of, has_types, type_rows
from hazards.scenarios.paths import Paths

_DRAW_STREAM = 1995


@dataclass(frozen=True)
class Flows:
    """Sums over `loans` with this opening `balance`. With weights, all are weighted. They add up.

    `by_path` has prepayments, defaults and the present value of losses, by path and quarter.
    `others` has the other measures' means over the paths by measure and quarter. Its
    rows for those three stay zero.
    """

    loans: float
    balance: float
    by_path: FloatArray
    others: FloatArray

    @classmethod
    def none(cls, paths: Paths, loans: float = 0.0, balance: float = 0.0) -> "Flows":
        """Flows to which nothing has been added yet."""
        quarters, width = paths.growth.shape
        return cls(
            loans, balance, np.zeros((TOTALS, width, quarters)), np.zeros((MEASURES, quarters))
        )

    def __add__(self, other: "Flows") -> "Flows":
        return Flows(
            self.loans + other.loans,
            self.balance + other.balance,
            self.by_path + other.by_path,
            self.others + other.others,
        )

    @property
    def sums(self) -> tuple[FloatArray, FloatArray]:
        return self.by_path, self.others

    @property
    def means(self) -> FloatArray:
        """Each measure's mean over the paths, by quarter."""
        return np.vstack([self.by_path.mean(axis=1), self.others[TOTALS:]])

    @property
    def totals(self) -> FloatArray:
        """Prepayments, defaults and the present value of losses, averaged over paths."""
        return self.means[:TOTALS].sum(axis=1)


@dataclass(frozen=True)
class Projector:
    """A hazard model to take along paths. Losses are discounted at an annual rate, by the quarter.

    `loans` are latest panel rows, with `AREA`, `OPENING` and `SEVERITY`, to which a default adds
    `severity_slope` times its CLTV. For a model with types, `survived` holds their
    `cumulative_hazards`; new loans need none.
    """

    fit: Fit
    setting: Setting
    discount_rate: float
    severity_slope: float = 0.0

    def __post_init__(self) -> None:
        check_hazard_model(self.fit)

    def pool(
        self, loans: pd.DataFrame, scenarios: Sequence[Paths], survived: FloatArray | None = None
    ) -> tuple[list[Flows], FloatArray]:
        """The loans together in each scenario, and `RESULTS` by scenario and loan, without weights.

        The scenarios have the same quarters and move the same series.
        """
        opening = self._opening(loans, scenarios[0])
        count = float(opening.weights.sum())
        balance = float(np.sum(opening.weights * opening.numbers(OPENING)))
        flows = [Flows.none(paths, count, balance) for paths in scenarios]
        results = np.empty((len(scenarios), 1, len(loans), len(RESULTS)))
        outcomes = [Outcomes(own.sums, each) for own, each in zip(flows, results, strict=True)]
        each_survived = None if survived is None else survived[None]
        self._walk(opening, scenarios, self._estimates, each_survived, outcomes)
        return flows, opening.by_row(results[:, 0])

    def each(self, loans: pd.DataFrame, paths: Paths) -> list[Flows]:
        """Each new loan's own flows."""
        opening, results = self._opening(loans, paths), np.empty((1, len(loans), len(RESULTS)))
        equations = [equation_of(self.fit, cause, opening, self._estimates) for cause in CAUSES]
        borrowers, exposures = (
            self._borrowers(self._estimates, None, opening),
            self._exposures(opening),
        )
        covariates = PathCovariates(opening, paths)
        flows = [
            Flows.none(paths, w, w * owed)
            for w, owed in zip(opening.weights, exposures.balances, strict=True)
        ]
        for prepared in prepared_loans(equations, opening):
            for batch, sources in covariates.batches(prepared):
                for k, loan in enumerate(batch.loans):
                    alone = batch_of(batch.loans[k : k + 1], batch.schedules, batch.paths)
                    outcomes = Outcomes(flows[loan].sums, results)
                    walk(alone, sources, equations, borrowers, exposures, outcomes)
        _check_finite(results)
        return [flows[loan] for loan in np.argsort(opening.order)]

    def totals(
        self,
        loans: pd.DataFrame,
        paths: Paths,
        draws: FloatArray,
        survived: FloatArray | None = None,
    ) -> FloatArray:
        """`Flows.totals` by draw of the parameters and loan. `survived` is by draw too."""
        opening = self._opening(loans, paths)
        results = np.empty((len(draws), len(loans), len(RESULTS)))
        self._walk(opening, [paths], draws, survived, [Outcomes(Flows.none(paths).sums, results)])
        return opening.by_row(results[:, :, :TOTALS] * opening.weights[:, None])

    @property
    def _estimates(self) -> FloatArray:
        return self.fit.parameters["estimate"].to_numpy()[None]

    def _opening(self, loans: pd.DataFrame, paths: Paths) -> OpeningLoans:
        columns = unique([*covariates_of(self.fit), *(["cltv"] if self.severity_slope else [])])
        return OpeningLoans(loans, columns, self.setting, paths.series, len(paths.growth))

    def _walk(
        self,
        opening: OpeningLoans,
        scenarios: Sequence[Paths],
        draws: FloatArray,
        survived: FloatArray | None,
        outcomes: Sequence[Outcomes],
    ) -> None:
        """Work out each scenario's outcomes. What the scenarios share is worked out once."""
        equations = [equation_of(self.fit, cause, opening, draws) for cause in CAUSES]
        borrowers, exposures = self._borrowers(draws, survived, opening), self._exposures(opening)
        on_paths = [PathCovariates(opening, paths) for paths in scenarios]
        for prepared in prepared_loans(equations, opening):
            for covariates, own in zip(on_paths, outcomes, strict=True):
                for batch, sources in covariates.batches(prepared):
                    walk(batch, sources, equations, borrowers, exposures, own)
        for own in outcomes:
            _check_finite(own.results)

    def _exposures(self, opening: OpeningLoans) -> Exposures:
        return Exposures(
            weights=opening.weights,
            balances=opening.numbers(OPENING),
            severities=opening.numbers(SEVERITY),
            severity_slope=float(self.severity_slope),
            discounts=(1 + self.discount_rate / 4) ** -np.arange(1.0, opening.quarters + 1),
        )

    def _borrowers(
        self, draws: FloatArray, survived: FloatArray | None, opening: OpeningLoans
    ) -> Borrowers:
        """The types' shares are given each loan's survival so far."""
        linear, loans = self.fit.estimator == "spe", len(opening)
        if not has_types(self.fit):
            return Borrowers(np.ones((len(draws), loans, 1)), np.ones((len(draws), 1, 2)), linear)
        share_rows, location_rows = type_rows(self.fit)
        scales = np.exp(np.clip(draws[:, location_rows], -100, 100))
        if survived is None:
            survived = np.zeros((len(draws), loans, 2))
        with np.errstate(divide="ignore"):  # a drawn share below zero counts as zero
            prior = np.log(np.maximum(draws[:, None, share_rows], 0))
        faced = survived[:, opening.order] @ scales.transpose(0, 2, 1)
        shares = special.softmax(prior - faced, axis=2)
        return Borrowers(np.ascontiguousarray(shares), np.ascontiguousarray(scales), linear)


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
