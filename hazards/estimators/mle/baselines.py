"""The age effects for prediction: a smooth baseline's, or free ones with sparse ages pooled."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.data.ages import CAUSES
from hazards.estimators.mle import mixture
from hazards.estimators.mle.blocks import Block, Census
from hazards.estimators.mle.layout import Layout, add_by_age
from hazards.estimators.mle.recipe import Baseline
from hazards.estimators.mle.reported import Reported
from hazards.fitting.ages import age_notes, pool_ages, pool_name, weight_of_one_loan
from hazards.fitting.driver import sum_over


def add_smooth_baselines(
    reported: Reported, layout: Layout, theta: FloatArray, baseline: Baseline, causes: Sequence[str]
) -> None:
    """The constant plus the baseline's terms, at each age from the youngest to the oldest."""
    youngest = np.flatnonzero(layout.exits.sum(axis=0))[0]
    for cause in causes:
        places = [layout.labels.index(("coefficient", cause, term)) for term in baseline.terms]
        for age in range(youngest, layout.exits.shape[1]):
            derivative = np.zeros(len(theta))
            derivative[layout.equations[CAUSES.index(cause)].effects[age]] = 1
            derivative[places] = baseline.values[:, age]
            row = reported.add(
                ("baseline", cause, f"age {age}"), float(derivative @ theta), derivative
            )
            reported.ages[cause][age] = row


def add_pooled_baselines(
    reported: Reported,
    blocks: Kept[Block, Census],
    layout: Layout,
    theta: FloatArray,
    causes: Sequence[str],
    sandwich: bool,
) -> None:
    """Give each pool its events over its sum of `exp(x'b)`. An age alone keeps its fitted effect.

    To first order a pool's effect moves as the mean of its ages' effects, weighted by events, with
    a shift for the slopes. That carries any kind of covariance over to it.
    """
    seen = layout.exits.sum(axis=0) > 0
    for cause in causes:
        k = CAUSES.index(cause)
        effects, pools = layout.equations[k].effects, _pools(blocks.summaries, k + 1)
        recomputed = (np.bincount(pools[seen])[pools] > 1) | layout.unsurvived
        exposures = sum_over(blocks, partial(_exposures, layout, theta, k, recomputed))
        reported.notes += age_notes(cause, layout.exits[k + 1, seen], pools[seen])
        first_row = len(reported.labels)
        for number in range(pools.max() + 1):
            ages = np.flatnonzero((pools == number) & seen)
            label, derivative = ("baseline", cause, pool_name(ages)), np.zeros(len(theta))
            if not recomputed[ages[0]]:
                derivative[effects[ages[0]]] = 1
                reported.add(label, theta[effects[ages[0]]], derivative)
                continue
            events = layout.weighted[k + 1, ages]
            exposure, sums = exposures[-1, ages], exposures[:-1, ages]
            shares = events / events.sum()
            fitted = ~layout.unsurvived[ages] & (events > 0)
            derivative[: layout.size] = sums[:, fitted] @ (shares[fitted] / exposure[fitted])
            derivative[: layout.size] -= sums.sum(axis=1) / exposure.sum()
            derivative[effects[ages[fitted]]] = shares[fitted]
            # Events at an age that no loan survives have no fitted effect: they vary as a count.
            unfitted = layout.unsurvived[ages] & (events > 0)
            counts = layout.exits[k + 1, ages] if sandwich else events
            own_variance = float(np.sum(shares[unfitted] ** 2 / counts[unfitted]))
            reported.add(label, np.log(events.sum() / exposure.sum()), derivative, own_variance)
        for age in range(np.flatnonzero(seen)[0], len(seen)):
            reported.ages[cause][age] = first_row + int(pools[age])


def _pools(censuses: Sequence[Census], event: int) -> IntArray:
    """A half-life discounts an age's events and exposure alike, so it makes no age sparse."""
    counts = add_by_age([census.sampled for census in censuses])
    events, at_risk = counts[event], counts.sum(axis=0)
    lightest, heaviest = min(c.lightest for c in censuses), max(c.heaviest for c in censuses)
    unit = weight_of_one_loan(events[at_risk > 0], lightest, heaviest)
    return pool_ages(events / unit, at_risk / unit)


def _exposures(
    layout: Layout, theta: FloatArray, k: int, wanted: BoolArray, block: Block
) -> FloatArray:
    """For cause `k`, by age, the sum of `exp(x'b)` times each parameter's term, then alone."""
    ages = layout.exits.shape[1]
    chosen = np.flatnonzero(wanted.take(block.age, mode="clip"))
    rows, x, risk = risks(layout, theta, k, block, chosen)
    if len(theta) > layout.size:
        risk *= _mean_scales(layout, theta, block)[k, rows]
    age, sums = block.age[rows].astype(np.int64), np.zeros((layout.size + 1, ages))
    sums[-1] = np.bincount(age, risk, ages)
    for place, values in enumerate(x, start=layout.equations[k].offset):
        sums[place] = np.bincount(age, risk * values, ages)
    for first, codes in zip(layout.starts[k], block.codes, strict=True):
        if first >= 0:
            np.add.at(sums.reshape(-1), (first + codes[rows].astype(np.int64)) * ages + age, risk)
    return sums


def risks(
    layout: Layout, theta: FloatArray, k: int, block: Block, rows: IntArray
) -> tuple[IntArray, FloatArray, FloatArray]:
    """Those of the rows that are observed, their centred terms, and their weighted `exp(x'b)`.

    A loan that ends in a quarter is at risk for half of it, as the likelihood has it on average.
    """
    terms, offset, _ = layout.equations[k]
    loan = np.searchsorted(block.end, rows, side="right")
    observed = rows >= block.entry[loan]
    rows, loan = rows[observed], loan[observed]
    x = block.x[np.ix_(terms, rows)] - layout.centres[terms, None]
    log_risk = theta[offset : offset + len(terms)] @ x
    for first, codes in zip(layout.starts[k], block.codes, strict=True):
        if first >= 0:
            log_risk += theta[first:][codes[rows]]
    ends = (rows == block.end[loan] - 1) & (block.event[loan] > 0)
    weight = block.weight[loan] * (block.recency[rows] if len(block.recency) else 1)
    return rows, x, np.exp(log_risk) * weight * np.where(ends, 0.5, 1.0)


def _mean_scales(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """By cause and row, the types' mean factor among loans that have survived so far."""
    locations, shares = mixture.unpack_types(theta, layout.size)
    faced = np.roll(mixture.row_hazards(layout, theta, block), 1, axis=1)
    faced[:, block.first] = 0
    running = faced.cumsum(axis=1)
    spell = np.searchsorted(block.end, np.arange(len(block.age)), side="right")
    survived = running - running[:, block.first[spell]]
    scales = np.exp(locations)
    return scales.T @ special.softmax(np.log(shares)[:, None] - scales @ survived, axis=0)
