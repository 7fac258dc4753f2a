"""Taking a batch of loans along its paths: covariates, then hazards, then flows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hazards.compute.arrays import FloatArray, kernel
from hazards.covariates.panel import COMPUTED_COVARIATES
from hazards.projection.engine.batches import Batch, piece_of
from hazards.projection.engine.covariate_kernels import Sources, fill_covariates
from hazards.projection.engine.equations import Equation
from hazards.projection.engine.kernels import Exposures, add_flows, fill_exits
from hazards.projection.engine.piecewise_linear import Terms, fill_log_hazards

_CLTV = COMPUTED_COVARIATES.index("cltv")
_CELLS_IN_CACHE = 4_000


class Borrowers(NamedTuple):
    """The types' `shares` by draw, loan and type, and their `scales` by draw, type and cause.

    With `linear`, as in the SPE, the hazards are themselves the probabilities.
    """

    shares: FloatArray
    scales: FloatArray
    linear: bool


class Outcomes(NamedTuple):
    """The `sums` that `add_flows` adds to, and the `results` that it sets, by draw and loan."""

    sums: tuple[FloatArray, FloatArray]
    results: FloatArray


def walk(
    batch: Batch,
    sources: Sources,
    equations: Sequence[Equation],
    borrowers: Borrowers,
    exposures: Exposures,
    outcomes: Outcomes,
) -> None:
    """Work out the outcomes under each draw of the parameters, a piece of the batch at a time."""
    prepay, default = equations
    terms = None if prepay.terms is None or default.terms is None else (prepay.terms, default.terms)
    cells = _CELLS_IN_CACHE if terms else min(prepay.cells_at_once, default.cells_at_once)
    room = max(cells, int(np.diff(batch.starts).max()))
    covariates = np.empty((len(prepay.opening.slots), room))
    log_hazards, exits = np.empty((2, room)), np.empty((borrowers.scales.shape[1], 3, room))
    scratch = covariates, log_hazards, exits
    if terms:
        _walk_compiled(batch, sources, terms, borrowers, exposures, scratch, outcomes)
        return
    first = 0
    while first < len(batch.loans):
        piece = piece_of(batch, first, cells)
        first += len(piece.loans)
        fill_covariates(piece, sources, covariates)
        for equation in equations:
            equation.read(piece, covariates)
        for draw in range(len(outcomes.results)):
            for equation, out in zip(equations, log_hazards, strict=True):
                equation.fill(draw, out)
            _add_outcomes(piece, draw, borrowers, exposures, scratch, outcomes)


@kernel()
def _walk_compiled(
    batch: Batch,
    sources: Sources,
    terms: tuple[Terms, Terms],
    borrowers: Borrowers,
    exposures: Exposures,
    scratch: tuple[FloatArray, FloatArray, FloatArray],
    outcomes: Outcomes,
) -> None:
    """The same loop with no return to Python, where a thread would wait for the others' turns."""
    (covariates, log_hazards, _), ages = scratch, sources.loans.ages
    first = 0
    while first < len(batch.loans):
        piece = piece_of(batch, first, _CELLS_IN_CACHE)
        first += len(piece.loans)
        fill_covariates(piece, sources, covariates)
        for draw in range(len(outcomes.results)):
            for cause in range(len(terms)):
                fill_log_hazards(piece, ages, terms[cause], draw, covariates, log_hazards[cause])
            _add_outcomes(piece, draw, borrowers, exposures, scratch, outcomes)


@kernel(inline="always")
def _add_outcomes(
    piece: Batch,
    draw: int,
    borrowers: Borrowers,
    exposures: Exposures,
    scratch: tuple[FloatArray, FloatArray, FloatArray],
    outcomes: Outcomes,
) -> None:
    covariates, log_hazards, exits = scratch
    fill_exits(log_hazards, piece.starts[-1], borrowers.scales[draw], borrowers.linear, exits)
    shares, results = borrowers.shares[draw], outcomes.results[draw]
    add_flows(piece, exits, covariates[_CLTV], shares, exposures, outcomes.sums, results)
