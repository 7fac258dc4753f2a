"""The likelihood with unobserved heterogeneity, as mass points or borrower types, for one block.

After Deng, Quigley and Van Order (2000). Type `k` has the share `p[k]`, and multiplies the two
hazards by `exp(location[k])`. With `P` as in `joint`, a loan's likelihood is

    L = sum over k of p[k] * (product over its rows of P given type k)

After the layout's parameters come, for each type but the first, its two locations and `ln(p[k] /
p[0])`.

Under left truncation a loan's likelihood is that of its whole history over that of surviving to
entry. So it enters twice: whole, and up to entry with the opposite sign.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray, kernel
from hazards.estimators.mle.blocks import Block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.sums import Events, derivatives_of, event_terms, row_hazards
from hazards.fitting.newton import Derivatives

LARGEST_LOCATION = 10.0  # a type this far off never ends that way, for any practical purpose
_SPELLS_AT_ONCE = 512
_PARTS = 4  # of a score: from two cumulative hazards, and from the last row's two log hazards


def unpack_types(theta: FloatArray, size: int) -> tuple[FloatArray, FloatArray]:
    """The locations, (types, 2), and the shares, (types,). The layout has `size` parameters."""
    types = np.vstack([np.zeros(3), theta[size:].reshape(-1, 3)])
    odds = np.exp(types[:, 2] - types[:, 2].max())
    return types[:, :2], odds / odds.sum()


class _Spells(NamedTuple):
    """Runs of rows `first:end`: every loan, and then each late entrant up to its entry."""

    loan: IntArray
    first: IntArray
    end: IntArray
    event: IntArray
    weight: FloatArray

    @classmethod
    def of(cls, block: Block) -> Self:
        late = np.flatnonzero(block.entry > block.first)
        late = late[np.argsort(block.age[block.entry[late]], kind="stable")]
        loan = np.concatenate([np.arange(len(block.end)), late])
        return cls(
            loan,
            block.first[loan],
            np.concatenate([block.end, block.entry[late]]),
            np.concatenate([block.event, np.zeros(len(late), np.int8)]),
            np.concatenate([block.weight, -block.weight[late]]),
        )


class _Posterior(NamedTuple):
    """What each spell says of its type. Spells are the last axis of every array.

    `hazards`: the first type's, (2, rows). `log_likelihoods`: each spell's `ln L`.
    `chances`: the posterior probabilities, (types, spells).
    `scores`: each type's, (types, parts + the types' parameters, spells). That in the layout's
        parameters is held as its multiples of the `_PARTS` vectors.
    `curvatures`: each type's second derivatives of the event, 11, 12 and 22, (types, 3, spells).
    `cumulative`: each type's two cumulative hazards, (types, 2, spells).
    """

    hazards: FloatArray
    log_likelihoods: FloatArray
    chances: FloatArray
    scores: FloatArray
    curvatures: FloatArray
    cumulative: FloatArray

    @classmethod
    def of(cls, layout: Layout, theta: FloatArray, block: Block, spells: _Spells) -> Self:
        locations, shares = unpack_types(theta, layout.size)
        hazards, scales = row_hazards(layout, theta, block), np.exp(locations)
        types, count = len(shares), len(spells.loan)
        terms, cumulative = np.zeros((types, 6, count)), np.empty((types, 2, count))
        _fill_spells(hazards, spells.first, spells.end, spells.event, scales, terms, cumulative)
        joint = np.log(shares)[:, None] + terms[:, 0] - cumulative[:, 0] - cumulative[:, 1]
        top = joint.max(axis=0)
        odds = np.maximum(np.exp(joint - top), 1e-100)
        total = odds.sum(axis=0)

        scores = np.zeros((types, _PARTS + 3 * (types - 1), count))
        scores[:, :2], scores[:, 2:_PARTS] = -scales[:, :, None], terms[:, 1:3]
        scores[:, _PARTS + 2 :: 3] = (np.eye(types) - shares)[:, 1:, None]
        for k in range(1, types):
            at = _PARTS + 3 * (k - 1)
            scores[k, at : at + 2] = terms[k, 1:3] - cumulative[k]
        return cls(hazards, top + np.log(total), odds / total, scores, terms[:, 3:], cumulative)

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The scores' posterior mean, and `types - 1` vectors whose outer products sum to their
        variance, by Welford's update."""
        mean, seen, spreads = self.scores[0], self.chances[0], np.empty_like(self.scores[1:])
        for chance, score, spread in zip(self.chances[1:], self.scores[1:], spreads, strict=True):
            gap, share = score - mean, chance / (seen + chance)
            np.multiply(gap, np.sqrt(share * seen), out=spread)
            mean, seen = mean + share * gap, seen + chance
        return mean, spreads


def derivatives(layout: Layout, theta: FloatArray, block: Block) -> Derivatives:
    """A mixture's Hessian is the posterior mean of the types' plus the variance of their scores."""
    spells, base = _Spells.of(block), layout.size
    posterior = _Posterior.of(layout, theta, block, spells)
    mean, spreads = posterior.moments()
    spreads *= np.sqrt(np.abs(spells.weight))
    mean *= spells.weight
    weighted = posterior.chances * spells.weight

    # Each location's second derivatives with the layout's parameters, as multiples of the parts.
    others = len(weighted) - 1
    by_location, among_types = np.zeros((others, 2, _PARTS, len(mean[0]))), []
    for k, own in enumerate(by_location, start=1):
        curvatures = weighted[k] * posterior.curvatures[k]
        own[0, 0], own[1, 1] = weighted[k] * posterior.scores[k, :2]
        own[0, 2:], own[1, 2:] = curvatures[:2], curvatures[1:]
        h11, h12, h22 = curvatures.sum(axis=1)
        among_types.append(
            [[h11, h12], [h12, h22]] - np.diag(posterior.cumulative[k] @ weighted[k])
        )
    multiples = by_location.reshape(2 * others, _PARTS, len(mean[0]))
    hessian, crossed = _score_products(layout, block, posterior.hazards, spells, spreads, multiples)
    for k in range(others):
        at = slice(base + 3 * k, base + 3 * k + 2)
        hessian[at, :base] += crossed[2 * k : 2 * k + 2, :base]
        hessian[:base, at] += crossed[2 * k : 2 * k + 2, :base].T
        hessian[at, at] += among_types[k]
    logits, shares = slice(base + 2, None, 3), unpack_types(theta, base)[1][1:]
    hessian[logits, logits] -= spells.weight.sum() * (np.diag(shares) - np.outer(shares, shares))

    # In the layout's parameters, the posterior means are sums over rows like those of one type.
    scaled, ended = np.zeros_like(posterior.hazards), np.flatnonzero(spells.event)
    _add_scaled(posterior.hazards, spells.first, spells.end, spells.event, -mean[:2], scaled)
    curvatures = np.einsum("kn,kjn->jn", weighted, posterior.curvatures).take(ended, axis=1)
    slopes = mean[2:_PARTS].take(ended, axis=1) - curvatures[::2]
    events = Events(spells.end[ended] - 1, slopes, curvatures[1])
    scaled[:, events.rows] = -curvatures[::2]
    _, gradient, within = derivatives_of(layout, block, scaled, events)
    hessian[:base, :base] += within.head
    value = float(np.sum(spells.weight * posterior.log_likelihoods))
    return value, np.concatenate([gradient, mean[_PARTS:].sum(axis=1)]), hessian


def loan_scores(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """The gradient of each loan's weighted `ln L`, as (loans, parameters)."""
    spells, (order, columns) = _Spells.of(block), _by_age(layout, len(theta))
    posterior = _Posterior.of(layout, theta, block, spells)
    mean, count = posterior.moments()[0] * spells.weight, len(spells.loan)
    by_spell = np.zeros((count, 1, len(theta)))
    write = _writer(layout, block, columns, spells, posterior.hazards)
    no_multiples, no_sums = np.empty((0, _PARTS, count)), np.empty((0, len(theta)))
    write(mean[None], no_multiples, 0, by_spell, no_sums)
    scores, late = by_spell[: len(block.end), 0], slice(len(block.end), None)
    scores[spells.loan[late]] += by_spell[late, 0]
    return scores[:, np.argsort(order)]


def _by_age(layout: Layout, size: int) -> tuple[IntArray, IntArray]:
    """The parameters with the types' first, then the slopes, then the age effects, youngest first.
    With them comes the place in that order of each cause's effect at each age."""
    ages = pd.unique(layout.effects.T.ravel())
    order = np.concatenate([np.arange(layout.size, size), np.arange(layout.slopes), ages])
    return order, np.argsort(order).astype(np.uint32)[layout.effects]


def _writer(
    layout: Layout, block: Block, columns: IntArray, spells: _Spells, hazards: FloatArray
) -> Callable[..., int]:
    """`_add_scores`, from its argument `apart` on."""
    first, second = (equation.terms for equation in layout.equations)
    rows = block.x, layout.centres, block.age, columns, np.concatenate([first, second]), len(first)
    return partial(_add_scores, *rows, spells.first, spells.end, spells.event, hazards)


def _score_products(
    layout: Layout,
    block: Block,
    hazards: FloatArray,
    spells: _Spells,
    spreads: FloatArray,
    multiples: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The sum of the `spreads`' outer products, each with its spell's sign, and the sum of each of
    the `multiples`. They are (parameters, parameters) and (multiples, parameters).

    A spell's score is zero in the ages that it does not reach. The block's loans come in the order
    of their last ages, so most products take a small corner of the matrix.
    """
    size = layout.size + spreads.shape[1] - _PARTS
    order, columns = _by_age(layout, size)
    products, sums = np.zeros((size, size)), np.zeros((len(multiples), size))
    vectors = np.zeros((_SPELLS_AT_ONCE, len(spreads), size))
    write, loans = _writer(layout, block, columns, spells, hazards), len(block.end)
    for add, first, end in ((np.add, 0, loans), (np.subtract, loans, len(spells.loan))):
        for start in range(first, end, _SPELLS_AT_ONCE):
            some = vectors[: end - start]
            width = write(spreads, multiples, start, some, sums)
            used, corner = some.reshape(-1, size)[:, :width], products[:width, :width]
            add(corner, used.T @ used, out=corner)
            used[:] = 0
    places = np.argsort(order)
    return products[places][:, places], sums[:, places]


@kernel(fastmath={"contract", "reassoc"}, _nrt=False)
def _fill_spells(
    hazards: FloatArray,
    firsts: IntArray,
    ends: IntArray,
    events: IntArray,
    scales: FloatArray,
    terms: FloatArray,
    cumulative: FloatArray,
) -> None:
    """For each type, the cumulative hazards of the rows survived, and any `event_terms`."""
    for n in range(len(firsts)):
        last, total_a, total_b = ends[n] - 1, 0.0, 0.0
        for row in range(np.uint64(firsts[n]), np.uint64(last if events[n] else last + 1)):
            total_a, total_b = total_a + hazards[0, row], total_b + hazards[1, row]
        for k in range(len(scales)):
            cumulative[k, 0, n], cumulative[k, 1, n] = (
                scales[k, 0] * total_a,
                scales[k, 1] * total_b,
            )
            if events[n]:
                a, b = scales[k, 0] * hazards[0, last], scales[k, 1] * hazards[1, last]
                found = event_terms(a, b, events[n])
                for j in range(6):
                    terms[k, j, n] = found[j]


@kernel(fastmath={"contract"}, _nrt=False)
def _add_scaled(
    hazards: FloatArray,
    firsts: IntArray,
    ends: IntArray,
    events: IntArray,
    scales: FloatArray,
    scaled: FloatArray,
) -> None:
    """Add the hazards of the rows that each spell survives, times its `scales`, (2, spells)."""
    for n in range(len(firsts)):
        scale_a, scale_b = scales[0, n], scales[1, n]
        for row in range(np.uint64(firsts[n]), np.uint64(ends[n] - (events[n] > 0))):
            scaled[0, row] += scale_a * hazards[0, row]
            scaled[1, row] += scale_b * hazards[1, row]


@kernel(fastmath={"contract", "reassoc"}, _nrt=False)
def _add_scores(
    x: FloatArray,
    centres: FloatArray,
    age: IntArray,
    columns: IntArray,
    terms: IntArray,
    in_first: int,
    firsts: IntArray,
    ends: IntArray,
    events: IntArray,
    hazards: FloatArray,
    apart: FloatArray,
    summed: FloatArray,
    start: int,
    vectors: FloatArray,
    sums: FloatArray,
) -> int:
    """Write out scores that are held as in `_Posterior`, for the spells from `start`, in the order
    of `_by_age`. Returns how many of those parameters they reach.

    Those `apart` are added to `vectors`, (spells, scores, parameters), and those `summed` to
    `sums`, (scores, parameters).
    """
    of_types = apart.shape[1] - _PARTS
    widest = np.uint32(0)
    for n in range(start, start + len(vectors)):
        first, last = np.uint64(firsts[n]), np.uint64(ends[n] - 1)
        survived = last if events[n] else last + np.uint64(1)
        for k in range(len(apart)):
            for j in range(of_types):
                vectors[n - start, k, j] = apart[k, _PARTS + j, n]
        for j in range(len(terms)):
            cause, term, total = np.uint64(j >= in_first), np.uint64(terms[j]), 0.0
            centre, place = centres[term], np.uint64(of_types + j)
            for row in range(first, survived):
                total += hazards[cause, row] * (x[term, row] - centre)
            on_last, part = x[term, last] - centre, cause + np.uint64(2)
            for k in range(len(apart)):
                vectors[n - start, k, place] = (
                    apart[k, cause, n] * total + apart[k, part, n] * on_last
                )
            for k in range(len(summed)):
                sums[k, place] += summed[k, cause, n] * total + summed[k, part, n] * on_last
        for cause in (np.uint64(0), np.uint64(1)):
            at_last, part = columns[cause, age[last]], cause + np.uint64(2)
            widest = max(widest, at_last)
            for k in range(len(apart)):
                multiple = apart[k, cause, n]
                for row in range(first, survived):
                    column = columns[cause, np.uint16(age[row])]
                    vectors[n - start, k, column] += multiple * hazards[cause, row]
                    widest = max(widest, column)
                vectors[n - start, k, at_last] += apart[k, part, n]
            for k in range(len(summed)):
                multiple = summed[k, cause, n]
                for row in range(first, survived if multiple else first):
                    sums[k, columns[cause, np.uint16(age[row])]] += multiple * hazards[cause, row]
                sums[k, at_last] += summed[k, part, n]
    return int(widest) + 1
