"""Taking loans along paths: covariates, then equations, then probabilities, then flows."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numba
import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.vectors import lane_zeros
from hazards.covariates.definitions import COVARIATES
from hazards.covariates.evaluation import (
    ROWS_IN_CACHE,
    Batch,
    Sources,
    batch_of,
    fill_covariates,
    piece_bounds,
    pieces_of,
    row_kernel,
)
from hazards.data.partitions import unique
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.projection.engine.chain import Chain, Moves, Transitions, fill_probabilities
from hazards.projection.engine.covariates import PathCovariates, SeriesTables, fill_series
from hazards.projection.engine.equations import (
    Equations,
    check_hazard_model,
    equations_of,
    prepared_loans,
)
from hazards.projection.engine.flows import (
    RESULTS,
    TOTALS,
    Course,
    Exposures,
    Flows,
    Outcomes,
    add_flows,
    fill_totals,
)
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

_Step = Callable[..., None]
_COMPILED_LOOPS: dict[Hashable, Any] = {}


class _Model(NamedTuple):
    """A chain under each draw of the parameters, and what the loans stand to lose.

    `opening` has each loan's chance of each state at the start, with shape (draws, loans, states).
    `scales` multiply the moves' hazards, with shape (draws, moves). `mixing` is the `moves` as
    `add_flows` takes them.
    """

    moves: Moves
    opening: FloatArray
    scales: FloatArray
    exposures: Exposures
    mixing: Moves | None


class _Scratch(NamedTuple):
    """Working arrays with a column for each row: a line for each slot and each equation.

    `starts` has room for those of a piece.
    """

    covariates: FloatArray
    scores: FloatArray
    transitions: Transitions
    course: Course
    starts: IntArray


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
        for prepared, terms in prepared_loans(equations, opening):
            for batch, sources, series in covariates.batches(prepared):
                for k, loan in enumerate(batch.loans):
                    alone = batch_of(batch.loans[k : k + 1], batch.schedules, batch.paths)
                    outcomes = Outcomes.of(flows[loan], results)
                    _project_batch(alone, sources, series, equations, terms, model, outcomes)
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
        results = np.zeros((len(draws), len(loans), len(RESULTS)))
        outcomes = Outcomes.of(self.no_flows(paths), results)
        add = fill_totals if self.chain.has_two_exits_only else add_flows
        self._project(opening, [paths], draws, survived, [outcomes], add)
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
        add: _Step = add_flows,
    ) -> None:
        """Work out each scenario's outcomes. What the scenarios share is worked out once."""
        equations, model = self._equations(opening, draws), self._model(opening, draws, survived)
        on_paths = [PathCovariates(opening, paths) for paths in scenarios]
        for prepared, terms in prepared_loans(equations, opening):
            for covariates, own in zip(on_paths, outcomes, strict=True):
                for batch, sources, series in covariates.batches(prepared):
                    _project_batch(batch, sources, series, equations, terms, model, own, add)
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
        moves = chain.numbered()
        return _Model(
            moves, chances, scales, exposures, None if chain.has_two_exits_only else moves
        )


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
    terms: Terms | None,
    model: _Model,
    outcomes: Outcomes,
    add: _Step = add_flows,
) -> None:
    """Work out the outcomes under each draw of the parameters, a piece of the batch at a time.

    `terms` are those of all the `equations`, if all are compiled. `add` is the last step.
    """
    moves, opening, scales, exposures, mixing = model
    rows = max(ROWS_IN_CACHE * len(EXITS) // len(moves.origins), _FEWEST_ROWS)
    rows = min(one.rows_at_once for one in equations) if terms is None else rows
    bounds = piece_bounds(batch, rows)
    room = int(np.diff(batch.starts[bounds]).max())
    covariates = lane_zeros(len(COVARIATES) + len(series.slots), room)
    scores = lane_zeros(int(moves.equations.max()) + 1, room)
    transitions, cltvs = Transitions.empty(moves, room), covariates[_CLTV]
    course = Course.empty(*outcomes.by_state.shape)
    if terms is not None:
        scratch = _Scratch(covariates, scores, transitions, course, np.empty_like(batch.starts))
        at_start = opening[0], exposures
        _call_with_steps(
            _project_pieces,
            (batch, bounds, sources, series, terms, model, scratch, outcomes),
            {
                fill_covariates: (batch, sources, covariates),
                fill_series: (batch, series, covariates),
                fill_scores: (batch, terms, 0, covariates, scores),
                fill_probabilities: (moves, scores, scales[0], room, transitions),
                add: (batch, mixing, transitions, cltvs, *at_start, course, outcomes, 0),
            },
        )
        return
    for piece in pieces_of(batch, rows):
        fill_covariates(piece, sources, covariates)
        fill_series(piece, series, covariates)
        for equation in equations:
            equation.read(piece, covariates)
        for draw in range(len(outcomes.results)):
            for equation in equations:
                equation.fill(draw, scores)
            fill_probabilities(moves, scores, scales[draw], piece.starts[-1], transitions)
            add(piece, mixing, transitions, cltvs, opening[draw], exposures, course, outcomes, draw)


@row_kernel
def _project_pieces(
    batch: Batch,
    bounds: IntArray,
    sources: Sources,
    series: SeriesTables,
    terms: Terms,
    model: _Model,
    scratch: _Scratch,
    outcomes: Outcomes,
    fill_covariates: _Step,
    fill_series: _Step,
    fill_scores: _Step,
    fill_probabilities: _Step,
    add: _Step,
) -> None:
    """The same loop with no return to Python, where a thread would wait for the others' turns."""
    moves, opening, scales, exposures, mixing = model
    covariates, scores, transitions, course, starts = scratch
    cltvs = covariates[_CLTV]
    for number in range(len(bounds) - 1):
        first, last = bounds[number], bounds[number + 1]
        for k in range(last - first + 1):
            starts[k] = batch.starts[first + k] - batch.starts[first]
        piece = Batch(
            batch.loans[first:last], starts[: last - first + 1], batch.paths, batch.schedules
        )
        fill_covariates(piece, sources, covariates)
        fill_series(piece, series, covariates)
        for draw in range(len(outcomes.results)):
            fill_scores(piece, terms, draw, covariates, scores)
            fill_probabilities(moves, scores, scales[draw], piece.starts[-1], transitions)
            add(piece, mixing, transitions, cltvs, opening[draw], exposures, course, outcomes, draw)


def _call_with_steps(
    loop: Any, arguments: tuple[Any, ...], steps: Mapping[_Step, tuple[Any, ...]]
) -> None:
    """Call a kernel with its `arguments` and then its `steps`, kernels that it calls by address.

    Numba would compile a step anew within each kernel that called it by name. Each comes with
    arguments of the types that it is to take.
    """
    if hasattr(loop, "compile"):  # NUMBA_DISABLE_JIT leaves a plain function
        key = loop, _kind(arguments)
        if key not in _COMPILED_LOOPS:
            signatures = [numba.void(*map(numba.typeof, own)) for own in steps.values()]
            step_types = map(numba.types.FunctionType, signatures)
            _COMPILED_LOOPS[key] = loop.compile((*map(numba.typeof, arguments), *step_types))
        loop = _COMPILED_LOOPS[key]
    loop(*arguments, *steps)


def _kind(value: object) -> Hashable:
    """All that decides an argument's type in a kernel. `numba.typeof` takes far longer."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value), tuple(map(_kind, value)) if isinstance(value, tuple) else None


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
