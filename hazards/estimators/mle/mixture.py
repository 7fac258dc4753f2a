"""The likelihood with unobserved heterogeneity, as mass points or borrower types, for one block.

After Deng, Quigley and Van Order (2000). Type `k` has the share `p[k]`, and multiplies the two
hazards by `exp(location[k])`. With `P` as in `joint`, a loan's likelihood is

    L = sum over k of p[k] * (product over its rows of P given type k)

After the layout's parameters come, for each type but the first, its two locations and `ln(p[k] /
p[0])`.

Under left truncation a loan's likelihood is that of its whole history over that of surviving to
entry. So it enters twice: whole, and up to entry with the opposite sign.
"""

import numpy as np

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.sums import (
    TILE,
    Equations,
    event_terms,
    exponentiate,
    hessian_of,
    load_tile,
    symmetric,
)
from hazards.fitting.newton import Derivatives

LARGEST_LOCATION = 10.0  # a type this far off never ends that way, for any practical purpose
_LOANS_AT_ONCE = 1_000


def unpack_types(theta: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """The locations, (types, 2), and the shares, (types,). The layout has `size` parameters."""
    types = np.vstack([np.zeros(3), theta[size:].reshape(-1, 3)])
    odds = np.exp(types[:, 2] - types[:, 2].max())
    return types[:, :2], odds / odds.sum()


def derivatives(layout: Layout, theta: FloatArray, block: Block) -> Derivatives:
    return _evaluate(layout, theta, block, None)


def row_hazards(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """The first type's hazards, as (2, rows)."""
    return _hazards(block.x, layout.centres, block.age, layout.equations, theta)


def loan_scores(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """The gradient of each loan's weighted `ln L`, as (loans, parameters)."""
    scores = np.zeros((len(block.end), len(theta)))
    _evaluate(layout, theta, block, scores)
    return scores


def _evaluate(
    layout: Layout, theta: FloatArray, block: Block, scores: FloatArray | None
) -> Derivatives:
    """A mixture's Hessian is the posterior mean of the types' plus the variance of their scores."""
    locations, shares = unpack_types(theta, layout.size)
    size, types = len(theta), len(shares)
    data = (block.x, layout.centres, block.age, layout.equations)
    hazards = row_hazards(layout, theta, block)
    late = np.flatnonzero(block.entry > block.first)
    loan = np.concatenate([np.arange(len(block.end)), late])
    first, end = block.first[loan], np.concatenate([block.end, block.entry[late]])
    event = np.concatenate([block.event, np.zeros(len(late), np.int8)])
    weight = np.concatenate([block.weight, -block.weight[late]])

    value, gradient = 0.0, np.zeros(size)
    upper, whole = np.zeros((size, size)), np.zeros((size, size))
    scaled, curvatures = np.zeros_like(hazards), np.zeros((len(loan), 3))
    for start in range(0, len(loan), _LOANS_AT_ONCE):
        some = slice(start, start + _LOANS_AT_ONCE)
        spells = (first[some], end[some], event[some], weight[some])
        means = np.zeros((len(loan[some]), size))
        spreads = np.empty((len(means), types - 1, size))
        outputs = (scaled, curvatures[some], means, spreads, upper)
        value += _spells(*data, hazards, spells, np.exp(locations), shares, outputs)
        gradient += weight[some] @ means
        for sign in np.unique(np.sign(weight[some])):
            own = np.sign(weight[some]) == sign
            flat = (spreads if own.all() else spreads[own]).reshape(-1, size)
            whole += sign * (flat.T @ flat)
        if scores is not None:
            np.add.at(scores, loan[some], weight[some, None] * means)
    ended = np.flatnonzero(event)
    whole[: layout.size, : layout.size] += hessian_of(
        layout, block, scaled, end[ended] - 1, curvatures[ended]
    ).head
    logits = np.arange(layout.size + 2, size, 3)
    others = shares[1:]
    whole[np.ix_(logits, logits)] -= weight.sum() * (np.diag(others) - np.outer(others, others))
    return value, gradient, whole + symmetric(upper)


@kernel()
def _hazards(
    x: FloatArray, centres: FloatArray, age: IntArray, equations: Equations, theta: FloatArray
) -> FloatArray:
    tile, hazards = np.empty((len(centres), TILE)), np.empty((2, len(age)))
    for start in range(0, len(age), TILE):
        ages = age[start : start + TILE]
        load_tile(x, centres, start, len(ages), tile)
        for cause in range(2):
            own, effects = hazards[cause, start : start + len(ages)], equations[cause].effects
            for row in range(len(ages)):
                own[row] = theta[effects[ages[row]]]
            exponentiate(tile, equations[cause], theta, own)
    return hazards


@kernel(fastmath={"contract", "reassoc"})
def _sum_rows(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    equations: Equations,
    hazards: FloatArray,
    span: tuple[int, int, int],
    sums: FloatArray,
) -> tuple[float, float]:
    """Return both cumulative hazards of the rows survived, and set the derivatives in `sums`.

    Its rows 0 and 1 get those of the cumulative hazards; 2 and 3, of the last row's log hazards.
    """
    first, survived, last = span
    sums[:] = 0.0
    ages = age[first:survived]
    for cause in range(2):
        terms, offset, effects = equations[cause]
        own, line = hazards[cause, first:survived], sums[cause]
        for row in range(len(own)):
            line[effects[np.uint16(ages[row])]] += own[row]
        sums[2 + cause, effects[age[last]]] = 1.0
        for k in range(len(terms)):
            values, centre, total = x[terms[k], first:survived], centres[terms[k]], 0.0
            for row in range(len(own)):
                total += own[row] * (values[row] - centre)
            line[offset + k], sums[2 + cause, offset + k] = total, x[terms[k], last] - centre
    return hazards[0, first:survived].sum(), hazards[1, first:survived].sum()


@kernel(fastmath={"contract"})
def _spells(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    equations: Equations,
    hazards: FloatArray,
    spells: tuple[IntArray, IntArray, IntArray, FloatArray],
    scales: FloatArray,
    shares: FloatArray,
    outputs: tuple[FloatArray, FloatArray, FloatArray, FloatArray, FloatArray],
) -> float:
    """The log-likelihood of runs of rows, and the pieces of its derivatives.

    `scaled` gains the rows' hazards at the posterior mean scale, and `curvatures` gets the events'
    second derivatives. `means` gets the scores, `spreads` vectors whose products sum to their
    posterior variance, and `hessian` the columns of the locations.
    """
    firsts, ends, events, weights = spells
    scaled, curvatures, means, spreads, hessian = outputs
    types, size = len(shares), means.shape[1]
    base = size - 3 * (types - 1)
    sums, own_score = np.empty((4, base)), np.empty(size)
    terms, posterior = np.zeros((types, 6)), np.empty(types)
    by_location = np.zeros((types, 2, base))
    log_shares, value = np.log(shares), 0.0
    for n in range(len(firsts)):
        first, last, event, weight = firsts[n], ends[n] - 1, events[n], weights[n]
        survived = last if event else last + 1
        total_a, total_b = _sum_rows(
            x, centres, age, equations, hazards, (first, survived, last), sums
        )
        terms[:] = 0.0
        for k in range(types):
            if event:
                found = event_terms(
                    scales[k, 0] * hazards[0, last], scales[k, 1] * hazards[1, last], event
                )
                for j in range(6):
                    terms[k, j] = found[j]
            posterior[k] = (
                log_shares[k] + terms[k, 0] - scales[k, 0] * total_a - scales[k, 1] * total_b
            )
        top, total = posterior.max(), 0.0
        for k in range(types):
            posterior[k] = max(np.exp(posterior[k] - top), 1e-100)
            total += posterior[k]
        value += weight * (top + np.log(total))

        mean, seen, mean_a, mean_b = means[n], 0.0, 0.0, 0.0
        for k in range(types):
            p, scale_a, scale_b = posterior[k] / total, scales[k, 0], scales[k, 1]
            g1, g2, h11, h12, h22 = terms[k, 1], terms[k, 2], terms[k, 3], terms[k, 4], terms[k, 5]
            mean_a, mean_b, w = mean_a + p * scale_a, mean_b + p * scale_b, weight * p
            for j in range(3):
                curvatures[n, j] += w * terms[k, 3 + j]
            for j in range(base):
                own_score[j] = (
                    g1 * sums[2, j] + g2 * sums[3, j] - scale_a * sums[0, j] - scale_b * sums[1, j]
                )
            for other in range(1, types):
                at, same = base + 3 * (other - 1), other == k
                own_score[at] = same * (g1 - scale_a * total_a)
                own_score[at + 1] = same * (g2 - scale_b * total_b)
                own_score[at + 2] = same - shares[other]
            seen += p
            if k:
                at, spread = base + 3 * (k - 1), spreads[n, k - 1]
                hessian[at, at] += w * (h11 - scale_a * total_a)
                hessian[at, at + 1] += w * h12
                hessian[at + 1, at + 1] += w * (h22 - scale_b * total_b)
                one, two = by_location[k, 0], by_location[k, 1]
                for j in range(base):
                    one[j] += w * (h11 * sums[2, j] + h12 * sums[3, j] - scale_a * sums[0, j])
                    two[j] += w * (h12 * sums[2, j] + h22 * sums[3, j] - scale_b * sums[1, j])
                root = np.sqrt(abs(weight) * p * (seen - p) / seen)  # Welford's update
                for j in range(size):
                    spread[j] = root * (own_score[j] - mean[j])
            for j in range(size):
                mean[j] += p / seen * (own_score[j] - mean[j])
        for row in range(first, survived):
            scaled[0, row] += weight * mean_a * hazards[0, row]
            scaled[1, row] += weight * mean_b * hazards[1, row]
    for k in range(1, types):
        for j in range(base):
            hessian[j, base + 3 * (k - 1)] += by_location[k, 0, j]
            hessian[j, base + 3 * (k - 1) + 1] += by_location[k, 1, j]
    return value
