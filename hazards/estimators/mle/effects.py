"""The absorbed effects as they are reported and predicted: each against the book's average."""

from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.compute.workers import Kept
from hazards.data.ages import CAUSES
from hazards.estimators.mle.baselines import risks
from hazards.estimators.mle.blocks import Block, Census
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.recipe import Recipe
from hazards.estimators.mle.reported import Reported
from hazards.fitting.ages import FEWEST_EVENTS
from hazards.fitting.driver import sum_over
from hazards.results.absorbed import EFFECT_COLUMNS

_THIN_SHARE = 0.1  # of the rows


def report_effects(
    reported: Reported,
    recipe: Recipe,
    blocks: Kept[Block, Census],
    layout: Layout,
    theta: FloatArray,
) -> pd.DataFrame:
    """Each level's effect, once the mean hazard ratio has been moved into the baselines.

    A level with no event gets `-ln(1 + E)`, where `E` is the events that it would have had at the
    average: the mean of a ratio with a unit exponential prior. One that no loan survives gets 0.
    """
    tables = []
    for cause in recipe.designs:
        k = CAUSES.index(cause)
        for number, factor in enumerate(recipe.coded):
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
            _remark(reported, cause, factor.name, table)
    return pd.concat(tables, ignore_index=True)


def _expected(
    layout: Layout, theta: FloatArray, k: int, number: int, wanted: BoolArray, block: Block
) -> FloatArray:
    """The sum of hazards in each wanted level, less the rows at which an exit is certain."""
    codes = block.codes[number]
    rows, _, risk = risks(layout, theta, k, block, np.flatnonzero(wanted[codes]))
    hazards = risk * np.exp(theta[layout.equations[k].effects[block.age[rows]]])
    return np.bincount(codes[rows], np.where(hazards < 1e20, hazards, 0), len(wanted)).astype(float)


def _remark(reported: Reported, cause: str, name: str, table: pd.DataFrame) -> None:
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
