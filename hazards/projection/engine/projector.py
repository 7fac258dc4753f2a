"""Taking loans along paths: covariates, then equations, then probabilities, then flows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from numba.typed import List
from scipy import special

from hazards.compute.arrays import FloatArray, kernel
from hazards.covariates.definitions import COVARIATES
from hazards.covariates.evaluation import (
    ROWS_IN_CACHE,
    Batch,
    Sources,
    batch_of,
    fill_covariates,
    piece_of,
    pieces_of,
)
from hazards.data.partitions import unique
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.projection.engine.chain import Chain, Moves, fill_probabilities
from hazards.projection.engine.covariates import PathCovariates, SeriesTables, fill_series
from hazards.projection.engine.equations import (
    Equations,
    check_hazard_model,
    equations_of,
    prepared_loans,
)
from hazards.projection.engine.flows import RESULTS, TOTALS, Exposures, Flows, Outcomes, add_flows
from hazards.projection.engine.opening import (
    OPENING,
    SEVERITY,
    STATE,
    UNPAID,
    OpeningLoans,
    Setting,
)
from hazards.projection.engine.piecewise_linear import Terms, fill_scores
from hazards.results.multistate import EXITS
from hazards.results.prediction import covariates_of, has_types, type_rows
from hazards.scenarios.paths import Paths

_CLTV = COVARIATES["cltv"].slot
_DRAW_STREAM = 1995
_FEWEST_ROWS = 1_000  # at a time, however many moves each has


class _Model(NamedTuple):
    """A chain under each draw of the parameters, and what the loans stand to lose.

    `opening` has each loan's chance of each state at the start, with shape (draws, loans, states).
    `scales` multiply the moves' hazards, with shape (draws, moves).
    """

    moves: Moves
    opening: FloatArray
    scales: FloatArray
    exposures: Exposures


class _Scratch(NamedTuple):
    """Working arrays with a column for each row: a line for each slot, equation, move and state."""

    covariates: FloatArray
    scores: FloatArray
    probabilities: FloatArray
    stays: FloatArray


@dataclass(frozen=True)
class Projector:
    """A fit to take along paths. Losses are discounted by the quarter, at an annual rate
    or at each loan's in the column of that name.

    `loans` are latest panel rows, with `AREA`, `OPENING` and `SEVERITY`, to which a default adds
    `severity_slope` times its CLTV. For a model with latent classes, `survived` holds their
    `cumulative_hazards`; new loans need none. A `stated_chain` takes the place of the fit's own.
    """

    fit: Fit
    setting: Setting
    discount_rate: float | str
    severity_slope: float = 0.0
    stated_chain: Chain | None = None

    def __post_init__(self) -> None:
        if self.stated_chain is None:
            check_hazard_model(self.fit)

    @cached_property
    def chain(self) -> Chain:
        return self.stated_chain or Chain.of(self.fit)

    @property
    def payment_states(self) -> Sequence[str]:
        """The chain's states, unless they are only a hazard model's borrower types."""
        return self.chain.states if self.fit.has_states else ()

    def no_flows(self, paths: Paths, loans: float = 0.0, balance: float = 0.0) -> Flows:
        return Flows.none(paths, len(self.chain.states), loans, balance)

    def together(
        self, loans: pd.DataFrame, scenarios: Sequence[Paths], survived: FloatArray | None = None
    ) -> tuple[list[Flows], FloatArray]:
        """The loans' flows in each scenario, and `RESULTS` by scenario and loan, without weights.

        The scenarios have the same quarters and move the same series.
        """
        opening = self._opening(loans, scenarios[0])
        count = float(opening.weights.sum())
        balance = float(np.sum(opening.weights * opening.numbers(OPENING)))
        flows = [self.no_flows(paths, count, balance) for paths in scenarios]
        results = np.empty((len(scenarios), 1, len(loans), len(RESULTS)))
        outcomes = [Outcomes.of(own, each) for own, each in zip(flows, results, strict=True)]
        each_survived = None if survived is None else survived[None]
        self._project(opening, scenarios, self._estimates, each_survived, outcomes)
        return flows, opening.by_row(results[:, 0])

    def each(self, loans: pd.DataFrame, paths: Paths) -> list[Flows]:
        """Each new loan's own flows."""
        opening, results = self._opening(loans, paths), np.empty((1, len(loans), len(RESULTS)))
        equations = self._equations(opening, self._estimates)
        model, covariates = self._model(opening, self._estimates), PathCovariates(opening, paths)
        sizes = zip(opening.weights, model.exposures.balances, strict=True)
        flows = [self.no_flows(paths, weight, weight * owed) for weight, owed in sizes]
        for prepared in prepared_loans(equations, opening):
            for batch, sources, series in covariates.batches(prepared):
                for k, loan in enumerate(batch.loans):
                    alone = batch_of(batch.loans[k : k + 1], batch.schedules, batch.paths)
                    outcomes = Outcomes.of(flows[loan], results)
                    _project_batch(alone, sources, series, equations, model, outcomes)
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
        outcomes = Outcomes.of(self.no_flows(paths), results)
        self._project(opening, [paths], draws, survived, [outcomes])
        return opening.by_row(results[:, :, :TOTALS] * opening.weights[:, None])

    def discount_rates(self, loans: pd.DataFrame) -> FloatArray:
        if isinstance(self.discount_rate, str):
            return loans[self.discount_rate].to_numpy(dtype=float)
        return np.full(len(loans), float(self.discount_rate))

    def covariates(self, loan: pd.DataFrame, paths: Paths) -> pd.DataFrame:
        """By quarter, one loan's covariates that move, as means over the paths."""
        opening = self._opening(loan, paths)
        ((batch, sources, series),) = PathCovariates(opening, paths).batches(np.arange(1))
        values = np.empty((len(COVARIATES) + len(series.slots), batch.starts[-1]))
        fill_covariates(batch, sources, values)
        fill_series(batch, series, values)
        by_path = {name: values[k].reshape(batch.paths, -1) for name, k in opening.slots.items()}
        return pd.DataFrame({name: own.mean(axis=0) for name, own in by_path.items()})

    @property
    def _estimates(self) -> FloatArray:
        return self.fit.parameters["estimate"].to_numpy()[None]

    def _opening(self, loans: pd.DataFrame, paths: Paths) -> OpeningLoans:
        columns = unique([*covariates_of(self.fit), *(["cltv"] if self.severity_slope else [])])
        return OpeningLoans(loans, columns, self.setting, paths.series, len(paths.growth))

    def _equations(self, opening: OpeningLoans, draws: FloatArray) -> list[Equations]:
        return equations_of(self.fit, self.chain.equations, opening, draws)

    def _project(
        self,
        opening: OpeningLoans,
        scenarios: Sequence[Paths],
        draws: FloatArray,
        survived: FloatArray | None,
        outcomes: Sequence[Outcomes],
    ) -> None:
        """Work out each scenario's outcomes. What the scenarios share is worked out once."""
        equations, model = self._equations(opening, draws), self._model(opening, draws, survived)
        on_paths = [PathCovariates(opening, paths) for paths in scenarios]
        for prepared in prepared_loans(equations, opening):
            for covariates, own in zip(on_paths, outcomes, strict=True):
                for batch, sources, series in covariates.batches(prepared):
                    _project_batch(batch, sources, series, equations, model, own)
        for own in outcomes:
            _check_finite(own.results)

    def _model(
        self, opening: OpeningLoans, draws: FloatArray, survived: FloatArray | None = None
    ) -> _Model:
        chain = self.chain
        chances = np.zeros((len(draws), len(opening), len(chain.states)))
        scales = np.ones((len(draws), len(chain.moves)))
        if has_types(self.fit):
            faced = None if survived is None else survived[:, opening.order]
            chances[:], scales[:] = _latent_classes(self.fit, draws, faced)
        else:
            states = opening.numbers(STATE).astype(np.int64) if STATE in opening else 0
            chances[:, np.arange(len(opening)), states] = 1.0
        exposures = Exposures(
            weights=opening.weights,
            balances=opening.numbers(OPENING),
            unpaid=opening.numbers(UNPAID) if UNPAID in opening else np.zeros(len(opening)),
            severities=opening.numbers(SEVERITY),
            severity_slope=float(self.severity_slope),
            discount_rates=self.discount_rates(opening.rows)[opening.order],
        )
        return _Model(chain.numbered(), chances, scales, exposures)


def _latent_classes(
    fit: Fit, draws: FloatArray, survived: FloatArray | None
) -> tuple[FloatArray, FloatArray]:
    """`_Model.opening` and `scales`. A class's chance is proportional to `share * exp(-scale @ H)`.

    `survived` has the loans' cumulative hazards `H`, with shape (draws, loans, causes).
    """
    share_rows, location_rows = type_rows(fit)
    scales = np.exp(np.clip(draws[:, location_rows], -100, 100))
    with np.errstate(divide="ignore"):  # a drawn share below zero counts as zero
        prior = np.log(np.maximum(draws[:, None, share_rows], 0))
    faced = 0 if survived is None else survived @ scales.transpose(0, 2, 1)
    return special.softmax(prior - faced, axis=2), scales.reshape(len(draws), -1)


def _project_batch(
    batch: Batch,
    sources: Sources,
    series: SeriesTables,
    equations: Sequence[Equations],
    model: _Model,
    outcomes: Outcomes,
) -> None:
    """Work out the outcomes under each draw of the parameters, a piece of the batch at a time."""
    terms = [equation.terms for equation in equations if equation.terms is not None]
    is_compiled, moves = len(terms) == len(equations), len(model.moves.origins)
    rows = max(ROWS_IN_CACHE * len(EXITS) // moves, _FEWEST_ROWS)
    rows = rows if is_compiled else min(one.rows_at_once for one in equations)
    room = min(max(rows, int(np.diff(batch.starts).max())), int(batch.starts[-1]))
    slots, states = len(COVARIATES) + len(series.slots), len(model.moves.amortises)
    lines = slots, int(model.moves.equations.max()) + 1, moves, states
    scratch = _Scratch(*(np.empty((count, room)) for count in lines))
    if is_compiled:
        listed = reduce(_appended, terms[1:], _listed(terms[0]))
        _project_compiled(batch, rows, sources, series, listed, model, scratch, outcomes)
        return
    for piece in pieces_of(batch, rows):
        fill_covariates(piece, sources, scratch.covariates)
        fill_series(piece, series, scratch.covariates)
        for equation in equations:
            equation.read(piece, scratch.covariates)
        for draw in range(len(outcomes.results)):
            for equation in equations:
                equation.fill(draw, scratch.scores)
            _add_outcomes(piece, draw, model, scratch, outcomes)


@kernel()
def _listed(terms: Terms) -> list[Terms]:
    """Unlike a tuple, a typed list needs no new machine code for each length."""
    listed: list[Terms] = List()
    listed.append(terms)
    return listed


@kernel()
def _appended(listed: list[Terms], terms: Terms) -> list[Terms]:
    listed.append(terms)
    return listed


@kernel()
def _project_compiled(
    batch: Batch,
    rows: int,
    sources: Sources,
    series: SeriesTables,
    terms: list[Terms],
    model: _Model,
    scratch: _Scratch,
    outcomes: Outcomes,
) -> None:
    """The same loop with no return to Python, where a thread would wait for the others' turns."""
    covariates, ages, first = scratch.covariates, sources.loans.ages, 0
    while first < len(batch.loans):
        piece = piece_of(batch, first, rows)
        first += len(piece.loans)
        fill_covariates(piece, sources, covariates)
        fill_series(piece, series, covariates)
        for draw in range(len(outcomes.results)):
            for own in terms:
                fill_scores(piece, ages, own, draw, covariates, scratch.scores)
            _add_outcomes(piece, draw, model, scratch, outcomes)


@kernel(inline="always")
def _add_outcomes(
    piece: Batch, draw: int, model: _Model, scratch: _Scratch, outcomes: Outcomes
) -> None:
    moves, transitions = model.moves, (scratch.probabilities, scratch.stays)
    fill_probabilities(moves, scratch.scores, model.scales[draw], piece.starts[-1], transitions)
    cltvs, opening = scratch.covariates[_CLTV], model.opening[draw]
    add_flows(piece, moves, transitions, cltvs, opening, model.exposures, outcomes, draw)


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
