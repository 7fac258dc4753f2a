"""The age effects for prediction: sparse ages pooled, at the fitted slopes and types."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.estimators.mle import mixture
from hazards.estimators.mle.blocks import Block, Census
from hazards.estimators.mle.layout import Layout
from hazards.fitting.ages import age_notes, pool_ages, pool_name, weight_of_one_loan
from hazards.panel.ages import CAUSES


@dataclass(frozen=True)
class Pooled:
    """The parameters and their covariance in a layout with one effect for each pool of ages."""

    layout: Layout
    point: FloatArray
    cov: FloatArray
    notes: list[str]


def pool_baselines(
    blocks: Kept[Block, Census], layout: Layout, theta: FloatArray, cov: FloatArray, sandwich: bool
) -> Pooled:
    """Give each pool its events over its sum of `exp(x'b)`. An age alone keeps its fitted effect.

    To first order a pool's effect moves as the mean of its ages' effects, weighted by events, with
    a shift for the slopes. That carries any kind of covariance over to it.
    """
    seen = layout.exits.sum(axis=0) > 0
    pools = [_pools(layout, blocks.summaries, event) for event in (1, 2)]
    recomputed = [(np.bincount(pool[seen])[pool] > 1) | layout.unsurvived for pool in pools]
    exposures = sum(blocks.map(partial(_exposures, layout, theta, recomputed)), np.zeros(1))

    slopes = sum(len(equation.terms) for equation in layout.equations)
    unit_rows = np.eye(len(theta))
    labels, values, rows = layout.labels[:slopes], list(theta[:slopes]), list(unit_rows[:slopes])
    own_variances, equations, notes = [0.0] * slopes, [], []
    for k, (cause, equation) in enumerate(zip(CAUSES, layout.equations, strict=True)):
        equations.append(equation._replace(effects=(len(labels) + pools[k]).astype(np.uint32)))
        notes += age_notes(cause, layout.exits[k + 1, seen], pools[k][seen])
        own = slice(equation.offset, equation.offset + len(equation.terms))
        for number in range(pools[k].max() + 1):
            ages = np.flatnonzero((pools[k] == number) & seen)
            labels.append(("baseline", cause, pool_name(ages)))
            if not recomputed[k][ages[0]]:
                values.append(theta[equation.effects[ages[0]]])
                rows.append(unit_rows[equation.effects[ages[0]]])
                own_variances.append(0.0)
                continue
            events = layout.weighted[k + 1, ages]
            exposure, sums = exposures[k, 0, ages], exposures[k, 1:][equation.terms][:, ages]
            values.append(np.log(events.sum() / exposure.sum()))
            shares = events / events.sum()
            fitted, unfitted = ~layout.unsurvived[ages], layout.unsurvived[ages] & (events > 0)
            row = shares[fitted] @ unit_rows[equation.effects[ages[fitted]]]
            row[own] = (sums / exposure)[:, fitted] @ shares[fitted]
            row[own] -= sums.sum(axis=1) / exposure.sum()
            rows.append(row)
            # Events at an age that no loan survives have no fitted effect: they vary as a count.
            counts = layout.exits[k + 1, ages] if sandwich else events
            own_variances.append(float(np.sum(shares[unfitted] ** 2 / counts[unfitted])))

    jacobian = np.vstack([*rows, unit_rows[layout.size :]])
    extra = np.diag(np.pad(own_variances, (0, len(theta) - layout.size)))
    return Pooled(
        replace(layout, equations=(equations[0], equations[1]), labels=labels),
        np.concatenate([values, theta[layout.size :]]),
        jacobian @ cov @ jacobian.T + extra,
        notes,
    )


def _pools(layout: Layout, censuses: Sequence[Census], event: int) -> IntArray:
    events, at_risk = layout.weighted[event], layout.weighted.sum(axis=0)
    lightest, heaviest = min(c.lightest for c in censuses), max(c.heaviest for c in censuses)
    unit = weight_of_one_loan(events[at_risk > 0], lightest, heaviest)
    return pool_ages(events / unit, at_risk / unit)


def _exposures(
    layout: Layout, theta: FloatArray, wanted: Sequence[BoolArray], block: Block
) -> FloatArray:
    """By cause and wanted age, the weighted sum of `exp(x'b)`, and then of it times each term.

    A loan that ends in a quarter is at risk for half of it, as the likelihood has it on average.
    """
    ages = layout.exits.shape[1]
    sums = np.zeros((2, 1 + len(layout.centres), ages))
    scales = _mean_scales(layout, theta, block) if len(theta) > layout.size else None
    for k, (terms, offset, _) in enumerate(layout.equations):
        rows = np.flatnonzero(wanted[k].take(block.age, mode="clip"))
        loan = np.searchsorted(block.end, rows, side="right")
        observed = rows >= block.entry[loan]
        rows, loan = rows[observed], loan[observed]
        x = block.x[np.ix_(terms, rows)] - layout.centres[terms, None]
        ends = (rows == block.end[loan] - 1) & (block.event[loan] > 0)
        risk = np.exp(theta[offset : offset + len(terms)] @ x) * block.weight[loan]
        risk *= np.where(ends, 0.5, 1.0) * (1.0 if scales is None else scales[k, rows])
        sums[k, 0] = np.bincount(block.age[rows], risk, ages)
        for term, values in zip(terms, x, strict=True):
            sums[k, 1 + term] = np.bincount(block.age[rows], risk * values, ages)
    return sums


def _mean_scales(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    """By cause and row, the types' mean factor among loans that have survived so far."""
    locations, shares = mixture.unpack_types(theta, layout.size)
    faced = np.roll(mixture.row_hazards(layout, theta, block), 1, axis=1)
    faced[:, block.first] = 0
    running = faced.cumsum(axis=1)
    survived = running - np.repeat(running[:, block.first], block.end - block.first, axis=1)
    scales = np.exp(locations)
    return scales.T @ special.softmax(np.log(shares)[:, None] - scales @ survived, axis=0)
