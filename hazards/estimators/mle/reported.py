"""The likelihood's `Reported` parameters: slopes, baselines, fixed effects and mass points."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.compute.workers import Kept
from hazards.data.ages import CAUSES
from hazards.estimators.mle import mixture
from hazards.estimators.mle.blocks import Baseline, Block, Specification, Summary
from hazards.estimators.mle.layout import Layout, add_by_age
from hazards.estimators.mle.sums import row_hazards
from hazards.fitting.ages import FEWEST_EVENTS, age_notes, pool_ages, pool_name, weight_of_one_loan
from hazards.fitting.driver import sum_over
from hazards.fitting.reported import Reported
from hazards.results.absorbed import EFFECT_COLUMNS
from hazards.results.estimates import ZERO_HAZARD

_THIN_SHARE = 0.1  # of the rows


def add_slopes(reported: Reported, spec: Specification, layout: Layout, theta: FloatArray) -> None:
    """The coefficients in the order of the formulas, each followed by its smooth baseline's."""
    places = {
        (cause, term): place
        for place, (kind, cause, term) in enumerate(layout.labels)
        if kind in ("coefficient", ZERO_HAZARD)
    }
    for cause, design in spec.designs.items():
        for term in (*design.terms, *(spec.baseline.terms if spec.baseline else ())):
            place, derivative = places[cause, term], np.zeros(len(theta))
            derivative[place] = 1
            reported.add(layout.labels[place], theta[place], derivative)


def uncentre(reported: Reported, layout: Layout, theta: FloatArray) -> None:
    """Turn the age effects at the terms' centres into effects at zero."""
    for cause, (terms, offset, _) in zip(CAUSES, layout.equations, strict=True):
        derivative = np.zeros(len(theta))
        derivative[offset : offset + len(terms)] = -layout.centres[terms]
        reported.shift_baselines(cause, float(derivative @ theta), derivative)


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
    blocks: Kept[Block, Summary],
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
        if recomputed.any():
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


def _pools(summaries: Sequence[Summary], event: int) -> IntArray:
    """A half-life discounts an age's events and exposure alike, so it makes no age sparse."""
    counts = add_by_age([summary.sampled for summary in summaries])
    events, at_risk = counts[event], counts.sum(axis=0)
    lightest, heaviest = min(c.lightest for c in summaries), max(c.heaviest for c in summaries)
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
        risk *= _mean_scales(layout, theta, block, rows)[k]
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
    x = block.x.take(rows, axis=1)[terms] - layout.centres[terms, None]
    log_risk = theta[offset : offset + len(terms)] @ x
    for first, codes in zip(layout.starts[k], block.codes, strict=True):
        if first >= 0:
            log_risk += theta[first:][codes[rows]]
    ends = (rows == block.end[loan] - 1) & (block.event[loan] > 0)
    weight = block.weight[loan] * (block.recency[rows] if len(block.recency) else 1)
    return rows, x, np.exp(log_risk) * weight * np.where(ends, 0.5, 1.0)


def _mean_scales(layout: Layout, theta: FloatArray, block: Block, rows: IntArray) -> FloatArray:
    """By cause, for these rows, the types' mean factor among loans that have survived so far."""
    locations, shares = mixture.unpack_types(theta, layout.size)
    faced = np.roll(row_hazards(layout, theta, block), 1, axis=1)
    faced[:, block.first] = 0
    running = faced.cumsum(axis=1)
    spell = np.searchsorted(block.end, rows, side="right")
    survived = running[:, rows] - running[:, block.first[spell]]
    scales = np.exp(locations)
    return scales.T @ special.softmax(np.log(shares)[:, None] - scales @ survived, axis=0)


def report_effects(
    reported: Reported,
    spec: Specification,
    blocks: Kept[Block, Summary],
    layout: Layout,
    theta: FloatArray,
) -> pd.DataFrame:
    """Each level's effect, once the mean hazard ratio has been moved into the baselines.

    A level with no event gets `-ln(1 + E)`, where `E` is the events that it would have had at the
    average: the mean of a ratio with a unit exponential prior. One that no loan survives gets 0.
    """
    tables = []
    for cause in spec.designs:
        k = CAUSES.index(cause)
        for number, factor in enumerate(spec.coded):
            if factor.design:
                continue
            exits, weighted = layout.by_level[factor.name]
            own = slice(layout.starts[k, number], layout.starts[k, number] + len(factor.levels))
            rows, events = exits.sum(axis=0), weighted[k + 1]
            empty, unsurvived = (events == 0) & (rows > 0), (events > 0) & (exits[0] == 0)
            fitted = (events > 0) & ~unsurvived

            # What each level's events would be if its effect were zero.
            exposure = np.zeros(len(rows))
            exposure[fitted] = events[fitted] * np.exp(-theta[own][fitted])
            if empty.any():
                at_zero = theta.copy()
                at_zero[own] = 0
                exposure += sum_over(blocks, partial(_expected, layout, at_zero, k, number, empty))
            mean = np.log(events[fitted].sum() / exposure.sum())
            derivative = np.zeros(len(theta))
            derivative[own] = np.where(fitted, events, 0) / events[fitted].sum()
            reported.shift_baselines(cause, mean, derivative)

            # In loans, so that the scale of the weights does not matter.
            expected = exposure * np.exp(mean) * rows / np.maximum(weighted.sum(axis=0), 1e-300)
            estimate = np.select([fitted, empty], [theta[own] - mean, -np.log1p(expected)], 0.0)
            status = np.select([fitted, empty], ["estimated", "no event"], "no survivor")
            columns = (cause, factor.name, factor.levels, estimate, status, exits[k + 1], rows)
            table = pd.DataFrame(dict(zip(EFFECT_COLUMNS, columns, strict=True)))[rows > 0]
            tables.append(table.astype({"events": int, "rows": int}))
            _add_level_notes(reported, cause, factor.name, table)
    return pd.concat(tables, ignore_index=True)


def _expected(
    layout: Layout, theta: FloatArray, k: int, number: int, wanted: BoolArray, block: Block
) -> FloatArray:
    """The sum of hazards in each wanted level, less the rows at which an exit is certain."""
    codes = block.codes[number]
    rows, _, risk = risks(layout, theta, k, block, np.flatnonzero(wanted[codes]))
    hazards = risk * np.exp(theta[layout.equations[k].effects[block.age[rows]]])
    return np.bincount(codes[rows], np.where(hazards < 1e20, hazards, 0), len(wanted)).astype(float)


def _add_level_notes(reported: Reported, cause: str, name: str, table: pd.DataFrame) -> None:
    counts = table["status"].value_counts()
    if empty := counts.get("no event", 0):
        reported.notes.append(
            f"Levels of {name} with no {cause} event, and so zero hazard in the fit: {empty:,} of "
            f"{len(table):,}. Prediction gives them a hazard between zero and the average."
        )
    if certain := counts.get("no survivor", 0):
        reported.notes.append(
            f"Levels of {name} that no loan survives, and so infinite {cause} hazard in the fit: "
            f"{certain:,}. Prediction gives them the average."
        )
    thin = table["events"] < FEWEST_EVENTS
    share = table["rows"][thin].sum() / table["rows"].sum()
    if share > _THIN_SHARE:
        reported.warnings.append(
            f"{thin.sum():,} of the {len(table):,} levels of {name}, with {share:.0%} of the rows, "
            f"have under {FEWEST_EVENTS} {cause} events. Their effects are too thin to trust in "
            "predictions, and very thin levels bias the coefficients. Absorb wider groups."
        )


def add_types(reported: Reported, layout: Layout, theta: FloatArray) -> list[int]:
    """Number the types by falling share, and move the first one's location into the age effects.

    Returns the rows of the locations that lie at the edge of the range searched.
    """
    locations, shares = mixture.unpack_types(theta, layout.size)
    order = np.argsort(-shares)
    # By type, the derivatives in `theta` of its two locations and of its log odds.
    own = np.vstack([np.zeros((3, len(theta))), np.eye(len(theta))[layout.size :]])
    own = own.reshape(len(shares), 3, -1)
    for k, cause in enumerate(CAUSES):
        reported.shift_baselines(cause, locations[order[0], k], own[order[0], k])
    unbounded = []
    for number, one in enumerate(order, start=1):
        for k, cause in enumerate(CAUSES):
            gap = locations[one, k] - locations[order[0], k]
            row = reported.add(
                ("location", cause, f"type {number}"), gap, own[one, k] - own[order[0], k]
            )
            if abs(gap) > 0.7 * mixture.LARGEST_LOCATION:
                unbounded.append(row)
    for number, one in enumerate(order, start=1):
        derivative = shares[one] * (own[one, 2] - shares @ own[:, 2])
        reported.add(("share", "", f"type {number}"), shares[one], derivative)
    return unbounded
