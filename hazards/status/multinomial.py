"""A multinomial logit for each previous state, over the moves that occur, prepayment included."""

from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import one_blas_thread
from hazards.data.partitions import Partition, PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_starts
from hazards.errors import InputError, listing
from hazards.estimators.options import MultinomialOptions
from hazards.fitting.driver import add_left_out, likelihood_of
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import check_rank, explained_by, outcomes_by_level
from hazards.fitting.multinomial import Block, Multinomial
from hazards.fitting.newton import maximize
from hazards.formulas.design import Design
from hazards.formulas.expressions import columns_in
from hazards.formulas.learning import learn_designs
from hazards.results.multistate import CONSTANT
from hazards.status.states import (
    DESTINATIONS,
    MONTHS_AHEAD,
    STATES,
    count_moves,
    month_order,
    monthly_matrix,
    state_codes,
)
from hazards.status.subsample import own_transitions, with_missing_transitions

LOANS_PER_PARAMETER = 10


class _Summary(NamedTuple):
    moves: np.ndarray
    movers: np.ndarray  # the loans that make each move
    products: FloatArray  # by previous state
    lowest: FloatArray
    highest: FloatArray
    loans: int
    left_out: dict[str, int]
    last_month: float


@one_blas_thread
def fit_multinomial(
    transitions: pd.DataFrame | PartitionedPanel,
    *,
    formula: str,
    covariance: Literal["unadjusted", "clustered"] = "unadjusted",
    where: str | None = None,
) -> Fit:
    """Fit a multinomial logit of the monthly moves out of each payment state.

    A coefficient is the change in the log odds of a move against staying. A move made by fewer
    than ten loans for each parameter gets a constant alone.

    Parameters
    ----------
    transitions : DataFrame
        The result of `build_transitions`, or any frame with `loan_id`, `previous`, `state` and the
        covariates.
    formula : str
        The terms of every move's equation, such as `"ltv + fico"`. A constant is added.
    covariance : {"unadjusted", "clustered"}, default "unadjusted"
        The kind of standard errors. Clusters are loans.
    where : str, optional
        A condition that the transitions must meet, such as `"vintage >= 2005"`. It may not name
        `state`. One that names `previous` leaves some states without moves, so nothing is
        projected.

    Returns
    -------
    Fit
        Its equations have names such as `current to late`. With a `month` column,
        `details["status_projection"]` has `months_ahead`, from 0 to 12, and the share of the last
        month's loans in each state, with their covariates held fixed.

    Examples
    --------
    The simulated loans fall behind with a coefficient of 2 on LTV.

    >>> from hazards import build_transitions
    >>> from hazards.simulation.histories import simulate_histories
    >>> book = simulate_histories(600, seed=1)
    >>> transitions = build_transitions(book.loans, book.history)
    >>> fit = fit_multinomial(transitions, formula="ltv")
    >>> round(float(fit.params["current to late", "ltv"]), 1)
    2.2
    """
    MultinomialOptions.of(locals())
    panel, excluded, notes = own_transitions(transitions, where)
    has_every_state = where is None or "previous" not in columns_in(where)
    design = learn_designs(panel, {"status": formula})["status"]
    terms = [CONSTANT, *design.terms]
    is_dated, clusters = "month" in panel.columns, ["loan_id"] * (covariance == "clustered")
    make = partial(_block, design, is_dated, clusters)
    with panel.workers.keep(make, panel.partitions) as blocks:
        summaries = blocks.summaries
        moves, movers = np.sum([(c.moves, c.movers) for c in summaries], axis=0)
        products = np.sum([c.products for c in summaries], axis=0)
        free, base = _free_parameters(moves, movers, products, terms)
        labels = [
            ("coefficient", f"{STATES[s]} to {DESTINATIONS[d]}", terms[j])
            for s, d, j in np.argwhere(free)
        ]
        start, stayers = np.zeros(free.shape), moves[np.arange(len(STATES)), base, None]
        start[..., 0] = np.log(np.maximum(moves, 1) / np.maximum(stayers, 1))
        ranges = np.max([c.highest for c in summaries], 0) - np.min(
            [c.lowest for c in summaries], 0
        )
        places = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
        model = Multinomial(places, np.append(0, products[:, 0, 1:].sum(axis=0) / moves.sum()))
        with explained_by(partial(_levels_without_moves, panel, design, free, base)):
            top = maximize(
                likelihood_of(blocks, model.derivatives),
                start[free],
                [f"{term} in {move}" for _, move, term in labels],
                ranges=np.broadcast_to([1.0, *ranges[1:]], free.shape)[free],
            )
        linear = model.uncentring()
        errors = model.covariance(blocks, top, linear, covariance, clusters)
    estimates, loans, details = linear @ top.point, sum(c.loans for c in summaries), {}
    if is_dated and has_every_state:
        last = max(c.last_month for c in summaries)
        project = partial(_project, design, model.coefficients(estimates), moves > 0, last)
        paths = np.sum([*panel.map(project, ["loan_id", "state", "month", *design.columns])], 0)
        if paths.any():
            shares = pd.DataFrame(paths / paths[0].sum(), columns=list(DESTINATIONS))
            details["status_projection"] = shares.rename_axis("months_ahead").reset_index()

    bare = [
        f"{STATES[s]} to {DESTINATIONS[d]}" for s, d in np.argwhere(free[..., 0] & ~free[..., -1])
    ]
    notes.append("Coefficients are log odds against staying.")
    notes += [f"Too few loans move for more than a constant in: {listing(bare, 20)}."] * bool(bare)
    notes += [
        f"No loan stays {state}, so its moves are against {DESTINATIONS[base[s]]}."
        for s, state in enumerate(STATES)
        if base[s] != s
    ]
    fit = Fit(
        estimator="multinomial",
        covariance=errors.description,
        parameters=parameter_table(labels, estimates),
        joint_cov=errors.matrix,
        designs={"status": design},
        statistics={
            "rows": int(moves.sum()),
            "loans": loans,
            "log_likelihood": float(top.value),
            **errors.counts,
        },
        details=details,
        left_out=excluded | add_left_out(summary.left_out for summary in summaries),
        warnings=tuple(errors.warnings),
        notes=tuple(notes),
    )
    return with_missing_transitions(fit, panel, design.columns)


def _block(
    design: Design, dated: bool, clusters: list[str], partition: Partition
) -> tuple[Block, _Summary]:
    rows = partition.read(
        unique(["loan_id", "previous", "state", *design.columns, *["month"] * dated])
    )
    rows, left_out = complete_rows(rows, design.columns)
    previous, state = state_codes(rows["previous"]), state_codes(rows["state"])
    if np.any(previous >= len(STATES)):
        raise InputError("A prepaid loan makes no further move. Remove the rows after its payoff.")
    starts = loan_starts(rows["loan_id"])
    months = month_order(rows["month"]) if dated else np.empty(0)
    if np.isnan(months).any():
        unread = listing(rows["month"][np.isnan(months)].unique())
        raise InputError(f"month is {unread} on some rows. Give months such as 2010-03.")
    loan = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    made = np.zeros((len(starts) - 1, len(STATES), len(DESTINATIONS)), dtype=bool)
    made[loan, previous, state] = True
    terms = design.arrays(rows) if len(rows) else [np.empty(0)] * len(design.terms)
    block = Block.of(rows, terms, previous, state, made.shape[1:], clusters=clusters)
    by_state = np.split(block.x, block.bounds[1:, 0], axis=1)
    summary = _Summary(
        moves=count_moves(rows),
        movers=made.sum(axis=0),
        products=np.array([own @ own.T for own in by_state]),
        lowest=block.x.min(axis=1, initial=np.inf),
        highest=block.x.max(axis=1, initial=-np.inf),
        loans=len(starts) - 1,
        left_out=left_out,
        last_month=months.max(initial=-np.inf),
    )
    return block, summary


def _free_parameters(
    moves: np.ndarray, movers: np.ndarray, products: FloatArray, terms: list[str]
) -> tuple[BoolArray, IntArray]:
    """Which of previous state by destination by term are estimated, and each state's base move."""
    own = np.arange(len(STATES))
    base = np.where((moves[own, own] > 0) | ~moves.any(axis=1), own, moves.argmax(axis=1))
    free = np.zeros((*moves.shape, len(terms)), dtype=bool)
    enough = np.minimum(movers, movers[own, base, None]) >= LOANS_PER_PARAMETER * len(terms)
    free[..., 0], free[..., 1:] = moves > 0, enough[..., None]
    free[own, base] = False
    if not (free & enough[..., None] & (np.arange(len(DESTINATIONS)) < len(STATES))[:, None]).any():
        raise InputError(
            f"Too few loans change state for this model: each move needs {LOANS_PER_PARAMETER} "
            f"for each of its {len(terms)} parameters. Use more loans, or the roll rates."
        )
    for s in np.flatnonzero(free[..., 1:].any(axis=(1, 2))).tolist():
        sums = products[s]
        within = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / sums[0, 0]
        check_rank(within, 1e2 * np.diag(sums)[1:], terms[1:], STATES[s], "the constant")
    return free, base


def _levels_without_moves(
    panel: PartitionedPanel, design: Design, free: BoolArray, base: IntArray
) -> list[str]:
    """The levels that are in a state, but never make one of the moves whose odds they enter."""
    found = outcomes_by_level(panel, design, design.columns, ["previous", "state"], _move_codes)
    modelled = free[..., -1].copy()
    modelled[np.arange(len(STATES)), base] = modelled.any(axis=1)
    faults = []
    for level, codes in found.items():
        made = np.isin(np.arange(modelled.size), list(codes)).reshape(modelled.shape)
        for s, d in np.argwhere(modelled & ~made & made.any(axis=1, keepdims=True)):
            faults.append(f"{level} has no move from {STATES[s]} to {DESTINATIONS[d]}")
    return faults


def _move_codes(rows: pd.DataFrame) -> IntArray:
    return state_codes(rows["previous"]) * len(DESTINATIONS) + state_codes(rows["state"])


def _project(
    design: Design, coefficients: FloatArray, possible: BoolArray, month: float, rows: pd.DataFrame
) -> FloatArray:
    """The expected loans in each state, from this month to twelve months on."""
    rows = complete_rows(rows, design.columns)[0]
    rows = rows.iloc[loan_starts(rows["loan_id"])[1:] - 1]
    rows = rows[(month_order(rows["month"]) == month) & (state_codes(rows["state"]) < len(STATES))]
    if rows.empty:
        return np.zeros((1 + MONTHS_AHEAD, len(DESTINATIONS)))
    x = np.column_stack([np.ones(len(rows)), design.matrix(rows)])
    odds = np.einsum("nj,sdj->nsd", x, coefficients)
    with np.errstate(invalid="ignore"):
        matrices = monthly_matrix(special.softmax(np.where(possible, odds, -np.inf), axis=2))
    path = [np.eye(len(DESTINATIONS))[state_codes(rows["state"])]]
    for _ in range(MONTHS_AHEAD):
        path.append(np.einsum("ns,nsd->nd", path[-1], matrices))
    return np.sum(path, axis=1)
