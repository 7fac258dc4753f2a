"""The corrected SPE, from the rows of a sample to a fit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.workers import one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.estimators.mle.baselines import add_pooled_baselines
from hazards.estimators.mle.blocks import make_block
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.options import Options
from hazards.estimators.mle.recipe import Recipe
from hazards.estimators.mle.reported import Reported
from hazards.estimators.spe.corrected.covariance import system_covariance
from hazards.estimators.spe.corrected.refining import SETTLED, Step, refine
from hazards.fitting.driver import Sample, add_left_out
from hazards.fitting.empty_levels import NEVER
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.separation import explained_by, levels_without_events

CORRECTED_SPE = "corrected_spe"
"""The fit's `estimator`. Its hazards are rates, as the likelihood's are, so nothing that is meant
for the published SPE's probabilities applies to it."""
_HIGH_EXIT_RATE = 0.4  # half a period at risk then understates the hazard by 2%
_MANY_EXITS = 0.02


@one_blas_thread
def fit_corrected(options: Options, bins: int | None, sample: Sample) -> Fit:
    """See `fit_spe`. Of `options`, the covariance, clusters and weights are used."""
    panel = sample.rows
    require_columns(options.columns, panel.columns, "weights or cluster")
    empty = sample.learn(options.columns)
    recipe = Recipe(designs=empty.designs, weights=options.weights, clusters=options.clusters)
    with panel.workers.keep(partial(make_block, recipe), panel.partitions) as blocks:
        loans = sum(census.loans for census in blocks.summaries)
        left_out = add_left_out(census.left_out for census in blocks.summaries)
        if not loans:
            lacks = " or ".join(left_out) or "is held out"
            raise InputError(f"Every loan {lacks}, so no row is usable. Change the model.")
        layout = _without_unsurvived_ages(Layout.of(recipe, blocks.summaries, empty.terms))
        with explained_by(partial(levels_without_events, panel, empty, options.columns)):
            steps, table = refine(recipe, layout, blocks, bins)
        last, reported = steps[-1], Reported(notes=list(empty.notes))
        reported.add_slopes(recipe, layout, last.theta)
        is_sandwich = options.covariance != "unadjusted"
        add_pooled_baselines(reported, blocks, layout, last.theta, CAUSES, is_sandwich)
        reported.uncentre(layout, last.theta)
        derivatives = np.array(reported.derivatives)
        covariance = system_covariance(derivatives, options, blocks, layout, last, table)

    joint_cov, one_way_covs = reported.covariances(covariance)
    rows = int(layout.exits.sum())
    statistics = {
        "rows": rows,
        "loans": loans,
        "cells": last.cells,
        "prepayments": int(layout.exits[1].sum()),
        "defaults": int(layout.exits[2].sum()),
        "weighted": int(options.weights is not None),
        **({"bins": last.bins} if last.bins else {}),
        **({"last_move": last.moved} if len(steps) > 1 else {}),
    }
    if last.bins and not last.moved < SETTLED:
        reported.warnings.append(
            f"The estimates may not have settled at bins = {last.bins}. Raise it, or leave it out."
        )
    reported.warnings += _high_hazard_doubts(layout)
    return Fit(
        estimator=CORRECTED_SPE,
        covariance=covariance.description,
        parameters=parameter_table(reported.labels, np.array(reported.values)),
        joint_cov=joint_cov,
        one_way_covs=one_way_covs,
        designs=recipe.designs,
        ages=dict(reported.ages),
        statistics=statistics,
        details={"refinement": _refinement(layout, steps)},
        left_out=left_out,
        warnings=(*reported.warnings, *covariance.warnings),
        notes=(_cells_note(steps, rows), *reported.notes),
    )


def _without_unsurvived_ages(layout: Layout) -> Layout:
    """An age that no loan survives stays out of the regression. It gets its effect afterwards."""
    start, fixed = layout.start.copy(), layout.fixed.copy()
    for k, equation in enumerate(layout.equations):
        places = equation.effects[:-1][layout.unsurvived & (layout.exits[k + 1] > 0)]
        start[places], fixed[places] = NEVER, True
    return replace(layout, start=start, fixed=fixed)


def _high_hazard_doubts(layout: Layout) -> list[str]:
    by_age = layout.weighted[:, ~layout.unsurvived]
    exits = by_age[1:].sum(axis=0)
    at_high_rates = exits[exits > _HIGH_EXIT_RATE * by_age.sum(axis=0)].sum()
    if at_high_rates <= _MANY_EXITS * exits.sum():
        return []
    return [
        f"{at_high_rates / exits.sum():.0%} of exits are at ages at which over "
        f"{_HIGH_EXIT_RATE:.0%} of loans end. Counting them as half a period at risk shrinks the "
        'coefficients: use estimator = "mle".'
    ]


def _refinement(layout: Layout, steps: Sequence[Step]) -> pd.DataFrame:
    """Each step's coefficients."""
    rows = [
        (step.bins or np.nan, step.cells, step.moved, equation, term, step.theta[place])
        for step in steps
        for place, (kind, equation, term) in enumerate(layout.labels)
        if kind == "coefficient"
    ]
    return pd.DataFrame(rows, columns=["bins", "cells", "moved", "equation", "term", "estimate"])


def _cells_note(steps: Sequence[Step], rows: int) -> str:
    last = steps[-1]
    if last.bins is None:
        note = "Each row is a cell of its own, as cells fine enough would be too many to hold."
    else:
        note = f"Cells are by age and up to {last.bins} bins of each term."
        if 2 * last.cells > rows:
            note += " They approach the rows: the average cell has fewer than two."
    if len(steps) > 1:
        note += (
            f" The last step, from {steps[-2].bins} bins, moved the coefficients by at most "
            f"{last.moved:.2f} standard errors."
        )
    return note
