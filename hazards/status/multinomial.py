"""A multinomial logit for each previous state, over the moves that occur, prepayment included."""

import math
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray, IntArray, kernel
from hazards.compute.workers import one_blas_thread
from hazards.data.partitions import Partition, PartitionedPanel, unique
from hazards.data.rows import complete_rows, loan_starts
from hazards.errors import InputError, listing
from hazards.estimators.options import MultinomialOptions
from hazards.fitting.covariance import clustered
from hazards.fitting.driver import add_left_out, likelihood_of, sum_over
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import check_rank, explained_by, outcomes_by_level
from hazards.fitting.newton import Derivatives, maximize
from hazards.formulas.design import Design
from hazards.formulas.expressions import columns_in
from hazards.formulas.learning import learn_designs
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
CONSTANT = "constant"


class _Block(NamedTuple):
    x: FloatArray  # a row per transition, starting with 1
    previous: IntArray
    state: IntArray
    starts: IntArray
    last_month: FloatArray  # of each loan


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
    """The log odds of each move against staying, as equations such as `current to late`.

    A move made by fewer than ten loans for each parameter gets a constant alone. Errors are
    unadjusted or clustered by loan. With a `month` column, `details["status_projection"]` holds
    the states of the last month's loans over the next twelve, their covariates held fixed.
    `where` is a condition that the transitions must meet. One that names `previous` leaves some
    states without moves, so nothing is projected.
    """
    MultinomialOptions.of(locals())
    panel, excluded, notes = own_transitions(transitions, where)
    has_every_state = where is None or "previous" not in columns_in(where)
    design = learn_designs(panel, {"status": formula})["status"]
    terms = [CONSTANT, *design.terms]
    make = partial(_block, design, "month" in panel.columns)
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
        possible = moves > 0
        with explained_by(partial(_levels_without_moves, panel, design, free, base)):
            top = maximize(
                likelihood_of(blocks, partial(_derivatives, free, possible)),
                start[free],
                [f"{term} in {move}" for _, move, term in labels],
                ranges=np.broadcast_to([1.0, *ranges[1:]], free.shape)[free],
            )
        loans, cov, warnings = sum(c.loans for c in summaries), top.cov, list[str]()
        if covariance == "clustered":
            meat = sum_over(blocks, partial(_meat, free, possible, top.point))
            cov, warnings = clustered(cov, meat, loans, "loan")
        last, details = max(c.last_month for c in summaries), {}
        paths = sum_over(blocks, partial(_project, free, possible, top.point, last))
        if paths.any() and has_every_state:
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
        covariance="clustered by loan" if covariance == "clustered" else covariance,
        parameters=parameter_table(labels, top.point),
        joint_cov=cov,
        designs={"status": design},
        statistics={"rows": int(moves.sum()), "loans": loans, "log_likelihood": float(top.value)},
        details=details,
        left_out=excluded | add_left_out(summary.left_out for summary in summaries),
        warnings=tuple(warnings),
        notes=tuple(notes),
    )
    return with_missing_transitions(fit, panel, design.columns)


def _block(design: Design, dated: bool, partition: Partition) -> tuple[_Block, _Summary]:
    rows = partition.read(
        unique(["loan_id", "previous", "state", *design.columns, *["month"] * dated])
    )
    rows, left_out = complete_rows(rows, design.columns)
    x = np.ones((len(rows), 1 + len(design.terms)))
    if len(rows):
        x[:, 1:] = design.matrix(rows)
    previous, state = state_codes(rows["previous"]), state_codes(rows["state"])
    if np.any(previous >= len(STATES)):
        raise InputError("A prepaid loan makes no further move. Remove the rows after its payoff.")
    starts = loan_starts(rows["loan_id"])
    months = month_order(rows["month"]) if dated else np.empty(0)
    if np.isnan(months).any():
        unread = listing(rows["month"][np.isnan(months)].unique())
        raise InputError(f"month is {unread} on some rows. Give months such as 2010-03.")
    months = months[starts[1:] - 1] if dated else months
    loan = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    made = np.zeros((len(starts) - 1, len(STATES), len(DESTINATIONS)), dtype=bool)
    made[loan, previous, state] = True
    products = np.array([(own := x[previous == s]).T @ own for s in range(len(STATES))])
    summary = _Summary(
        moves=count_moves(rows),
        movers=made.sum(axis=0),
        products=products,
        lowest=x.min(axis=0, initial=np.inf),
        highest=x.max(axis=0, initial=-np.inf),
        loans=len(starts) - 1,
        left_out=left_out,
        last_month=months.max(initial=-np.inf),
    )
    return _Block(x, previous, state, starts, months), summary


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


def _coefficients(free: BoolArray, theta: FloatArray) -> FloatArray:
    whole = np.zeros(free.shape)
    whole[free] = theta
    return whole


def _derivatives(
    free: BoolArray, possible: BoolArray, theta: FloatArray, block: _Block, by_loan: bool = False
) -> Derivatives:
    places = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
    scores = np.zeros((len(block.starts) - 1 if by_loan else 1, len(theta)))
    upper = np.zeros((len(theta), len(theta)))
    value = _add_rows(*block[:4], _coefficients(free, theta), possible, places, scores, upper)
    return value, scores if by_loan else scores[0], upper + np.triu(upper, 1).T


def _meat(free: BoolArray, possible: BoolArray, theta: FloatArray, block: _Block) -> FloatArray:
    scores = _derivatives(free, possible, theta, block, by_loan=True)[1]
    return scores.T @ scores


def _project(
    free: BoolArray, possible: BoolArray, theta: FloatArray, month: float, block: _Block
) -> FloatArray:
    """The expected loans in each state, from this month to twelve months on."""
    rows = (block.starts[1:] - 1)[: len(block.last_month)][block.last_month == month]
    rows = rows[block.state[rows] < len(STATES)]
    odds = np.einsum("nj,sdj->nsd", block.x[rows], _coefficients(free, theta))
    with np.errstate(invalid="ignore"):
        matrices = monthly_matrix(special.softmax(np.where(possible, odds, -np.inf), axis=2))
    path = [np.eye(len(DESTINATIONS))[block.state[rows]]]
    for _ in range(MONTHS_AHEAD):
        path.append(np.einsum("ns,nsd->nd", path[-1], matrices))
    return np.sum(path, axis=1)


@kernel(fastmath={"contract"})
def _add_rows(
    x: FloatArray,
    previous: IntArray,
    state: IntArray,
    starts: IntArray,
    coefficients: FloatArray,
    possible: BoolArray,
    places: IntArray,
    scores: FloatArray,
    upper: FloatArray,
) -> float:
    """The log-likelihood, with its gradient added to `scores` and its Hessian to `upper`.

        P(d | previous s) = exp(x'b[s, d]) / (sum over the possible e of exp(x'b[s, e]))

    `x` is (rows, terms). `coefficients` is (states, destinations, terms), and `places` gives each
    one's position among the parameters, or -1 if it is fixed. `scores` has one row, or one per
    loan.
    """
    moves, terms = coefficients.shape[1:]
    p, value = np.empty(moves), 0.0
    for loan in range(len(starts) - 1):
        score = scores[min(loan, len(scores) - 1)]
        for row in range(starts[loan], starts[loan + 1]):
            s, total = previous[row], 0.0
            for d in range(moves):
                p[d] = 0.0 if possible[s, d] else -math.inf
                for j in range(terms):
                    p[d] += coefficients[s, d, j] * x[row, j]
            top = p.max()
            value += p[state[row]] - top
            for d in range(moves):
                p[d] = math.exp(p[d] - top)
                total += p[d]
            value -= math.log(total)
            for d in range(moves):
                for j in range(terms):
                    if places[s, d, j] < 0:
                        break
                    at, own = places[s, d, j], p[d] / total
                    score[at] += ((state[row] == d) - own) * x[row, j]
                    for e in range(d, moves):
                        weight = own * ((d == e) - p[e] / total) * x[row, j]
                        for k in range(j if e == d else 0, terms):
                            if places[s, e, k] < 0:
                                break
                            upper[at, places[s, e, k]] -= weight * x[row, k]
    return value
