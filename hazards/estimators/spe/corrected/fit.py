"""The corrected SPE, from the rows of a sample to a fit with its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Block, Specification, Summary, make_block
from hazards.estimators.mle.covariance import row_cluster_sums
from hazards.estimators.mle.fit import learn_baseline
from hazards.estimators.mle.layout import ABSORBED, Layout
from hazards.estimators.mle.reported import (
    add_pooled_baselines,
    add_slopes,
    add_smooth_baselines,
    report_effects,
    uncentre,
)
from hazards.estimators.options import SpeOptions
from hazards.estimators.spe.corrected.cells import Cuts, rows_as_cells
from hazards.estimators.spe.corrected.system import (
    SETTLED,
    Fitted,
    Step,
    Table,
    fitted_cells,
    for_kernels,
    identified_on_rows,
    refine,
    slopes_of,
)
from hazards.fitting.covariance import (
    ClusterScores,
    Covariance,
    clustered_covariance,
)
from hazards.fitting.driver import Sample, add_left_out
from hazards.fitting.fit import Fit
from hazards.fitting.identification import NEVER, explained_by, levels_without_events
from hazards.fitting.newton import Bordered
from hazards.fitting.recency import Recency
from hazards.fitting.reported import Reported
from hazards.results.absorbed import EFFECTS, find_levels

CORRECTED_SPE = "corrected_spe"
"""The fit's `estimator`. Its hazards are rates, as the likelihood's are, so nothing that is meant
for the published SPE's probabilities applies to it."""
_HIGH_EXIT_RATE = 0.4  # half a period at risk then understates the hazard by 2%
_MANY_EXITS = 0.02


@one_blas_thread
def fit_corrected(options: SpeOptions, sample: Sample) -> Fit:
    """See `fit_spe`."""
    panel = sample.rows
    require_columns(options.columns, panel.columns, "weights, half_life, cluster or absorb")
    empty = sample.learn(options.columns, has_age_effects=not options.baseline)
    spec = Specification(
        designs=empty.designs,
        weights=options.weights,
        recency=Recency.of(panel, options.half_life),
        clusters=options.clusters,
        absorbed=find_levels(panel, options.absorbed),
    )
    if options.baseline:
        spec = replace(spec, baseline=learn_baseline(options.baseline, panel, spec.required))
    with panel.workers.keep(partial(make_block, spec), panel.partitions) as blocks:
        loans = sum(summary.loans for summary in blocks.summaries)
        left_out = add_left_out(summary.left_out for summary in blocks.summaries)
        if not loans:
            lacks = " or ".join(left_out) or "is held out"
            raise InputError(f"Every loan {lacks}, so no row is usable. Change the model.")
        layout = _without_unsurvived_ages(Layout.of(spec, blocks.summaries, empty.terms))
        notes = [*empty.notes, *([spec.recency.note] if spec.recency else [])]
        with explained_by(partial(levels_without_events, panel, empty, options.columns)):
            if spec.absorbed:
                layout, overlaps = identified_on_rows(spec, _with_finite_levels(layout), blocks)
                notes += overlaps
            steps, table = refine(spec, layout, blocks, options.bins)
        last, reported = steps[-1], Reported(notes=notes)
        add_slopes(reported, spec, layout, last.theta)
        if spec.baseline:
            add_smooth_baselines(reported, layout, last.theta, spec.baseline, CAUSES)
            reported.notes.append(f"The baseline is a constant plus {options.baseline}.")
        else:
            is_sandwich = options.errors != "unadjusted"
            add_pooled_baselines(reported, blocks, layout, last.theta, CAUSES, is_sandwich)
        uncentre(reported, layout, last.theta)
        details = {"refinement": _refinement(layout, steps)}
        if spec.absorbed:
            details[EFFECTS] = report_effects(reported, spec, blocks, layout, last.theta)
        derivatives = np.array(reported.derivatives)
        covariance = system_covariance(derivatives, options, blocks, layout, last, table)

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
        **covariance.counts,
    }
    if last.bins and not last.moved < SETTLED:
        reported.warnings.append(
            f"The estimates may not have settled at bins = {last.bins}. Raise it, or leave it out."
        )
    reported.warnings += _high_hazard_warnings(layout)
    reported.notes.insert(0, _cells_note(steps, rows))
    return reported.fit(
        covariance,
        estimator=CORRECTED_SPE,
        designs=spec.designs,
        statistics=statistics,
        details=details,
        left_out=left_out,
    )


def _without_unsurvived_ages(layout: Layout) -> Layout:
    """An age that no loan survives stays out of the regression. It gets its effect afterwards."""
    start, fixed = layout.start.copy(), layout.fixed.copy()
    for k, equation in enumerate(layout.equations):
        places = equation.effects[:-1][layout.unsurvived & (layout.exits[k + 1] > 0)]
        start[places], fixed[places] = NEVER, True
    return replace(layout, start=start, fixed=fixed)


def _with_finite_levels(layout: Layout) -> Layout:
    """An exit is at risk for half a period, so even a level with no survivor is finite."""
    start, fixed = layout.start.copy(), layout.fixed.copy()
    unsurvived = layout.of_kind(ABSORBED) & (start > -NEVER / 4)
    start[unsurvived], fixed[unsurvived] = 0, False
    return replace(layout, start=start, fixed=fixed)


def _high_hazard_warnings(layout: Layout) -> list[str]:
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


@dataclass(frozen=True)
class _Residuals:
    """`by_cell` has the cuts, the cells' keys and their fit. It is None if each row is a cell."""

    layout: Layout
    theta: FloatArray
    by_cell: tuple[Cuts, IntArray, Fitted] | None

    def of(self, block: Block) -> tuple[Layout, FloatArray, Block]:
        """The rows' residuals, between the other two arguments of the compiled sums."""
        rows = rows_as_cells(self.layout, block)
        if self.by_cell is None:
            fitted = fitted_cells(self.layout, self.theta, rows)
            hazards = fitted.hazards
        else:
            cuts, keys, cells = self.by_cell
            own, distinct = pd.factorize(cuts.keys(block), sort=True)
            cell = np.searchsorted(keys, distinct)[own]
            fitted = Fitted(*(values.take(cell, axis=1) for values in cells))
            # What a row adds to its cell's expected events, through the mean and the covariance.
            gap = slopes_of(self.layout, self.theta) @ rows.means - fitted.index_means
            hazards = fitted.hazards * (1 + gap + (gap**2 - fitted.index_variances) / 2)
        layout, regressors = for_kernels(self.layout, fitted.regressors, rows)
        return layout, rows.events - hazards * rows.exposure, regressors


def system_covariance(
    derivatives: FloatArray,
    options: SpeOptions,
    blocks: Kept[Block, Summary],
    layout: Layout,
    step: Step,
    table: Table | None,
) -> Covariance:
    """The covariance of the reported parameters, whose `derivatives` are (reported, fitted).

    A loan passes through many cells, and a cell holds many clusters. So each cell's residual is
    split among its rows, which keep the cell's regressors, and the rows are then summed by cluster.
    """
    bread = step.solve(derivatives.T)
    if options.errors == "unadjusted":
        return Covariance.unadjusted(
            derivatives @ bread, bool(options.weights or options.half_life)
        )
    by_cell = None
    if table:
        by_cell = table.cuts, table.keys, fitted_cells(layout, step.theta, table.cells)
    residuals = _Residuals(layout, step.theta, by_cell)
    if options.errors == "robust":
        meat = reduce(add, blocks.map(partial(_row_products, residuals)))
        return Covariance(bread.T @ meat.times(bread), "robust", [])

    # As in the likelihood, scores take the bread at once where many effects are absorbed.
    early = bread if layout.size > layout.head else None
    late = bread if early is None else np.eye(bread.shape[1])
    parts = blocks.map(partial(_cluster_sums, residuals, options.clusters, early))
    return clustered_covariance(options.clusters, parts, late.T)


def _row_products(residuals: _Residuals, block: Block) -> Bordered:
    return joint.row_meat(*residuals.of(block))


def _cluster_sums(
    residuals: _Residuals, columns: Sequence[str], bread: FloatArray | None, block: Block
) -> list[ClusterScores]:
    return row_cluster_sums(columns, block, bread, *residuals.of(block))
