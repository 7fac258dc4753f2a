"""The corrected SPE, from the rows of a sample to a fit with its covariance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import Block, Specification, Summary, make_block
from hazards.estimators.mle.covariance import Covariance
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.options import Options
from hazards.estimators.mle.reported import Reported, add_pooled_baselines
from hazards.estimators.spe.corrected.cells import Cuts, rows_as_cells
from hazards.estimators.spe.corrected.system import (
    SETTLED,
    Fitted,
    Step,
    Table,
    fitted_cells,
    for_kernels,
    refine,
    slopes_of,
)
from hazards.fitting.driver import Sample, add_left_out, sum_over
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import NEVER, explained_by, levels_without_events
from hazards.results.sandwich import ClusterScores, clustered

CORRECTED_SPE = "corrected_spe"
"""The fit's `estimator`. Its hazards are rates, as the likelihood's are, so nothing that is meant
for the published SPE's probabilities applies to it."""
_HIGH_EXIT_RATE = 0.4  # half a period at risk then understates the hazard by 2%
_MANY_EXITS = 0.02
_ROWS_AT_ONCE = 20_000
_MOST_SCORES = 100_000_000  # clusters times parameters, held while the partitions are added


@one_blas_thread
def fit_corrected(options: Options, bins: int | None, sample: Sample) -> Fit:
    """See `fit_spe`. Of `options`, the covariance, clusters and weights are used."""
    panel = sample.rows
    require_columns(options.columns, panel.columns, "weights or cluster")
    empty = sample.learn(options.columns)
    spec = Specification(designs=empty.designs, weights=options.weights, clusters=options.clusters)
    with panel.workers.keep(partial(make_block, spec), panel.partitions) as blocks:
        loans = sum(summary.loans for summary in blocks.summaries)
        left_out = add_left_out(summary.left_out for summary in blocks.summaries)
        if not loans:
            lacks = " or ".join(left_out) or "is held out"
            raise InputError(f"Every loan {lacks}, so no row is usable. Change the model.")
        layout = _without_unsurvived_ages(Layout.of(spec, blocks.summaries, empty.terms))
        with explained_by(partial(levels_without_events, panel, empty, options.columns)):
            steps, table = refine(spec, layout, blocks, bins)
        last, reported = steps[-1], Reported(notes=list(empty.notes))
        reported.add_slopes(spec, layout, last.theta)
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
    reported.warnings += _high_hazard_warnings(layout)
    return Fit(
        estimator=CORRECTED_SPE,
        covariance=covariance.description,
        parameters=parameter_table(reported.labels, np.array(reported.values)),
        joint_cov=joint_cov,
        one_way_covs=one_way_covs,
        designs=spec.designs,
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
    options: Options,
    blocks: Kept[Block, Summary],
    layout: Layout,
    step: Step,
    table: Table | None,
) -> Covariance:
    """`derivatives` has a row for each function of the parameters that is reported."""
    bread = derivatives @ step.inverse_information
    if options.covariance == "unadjusted":
        doubt = "Unadjusted errors count a loan of weight 10 as ten loans. Use clustered errors."
        return Covariance(bread @ derivatives.T, "unadjusted", [doubt] if options.weights else [])
    by_cell = None
    if table:
        by_cell = table.cuts, table.keys, fitted_cells(layout, step.theta, table.cells)
    residuals = _Residuals(layout, step.theta, by_cell)
    if options.covariance == "robust":
        meat = sum_over(blocks, partial(_row_products, residuals))
        return Covariance(bread @ meat @ bread.T, "robust", [])

    columns = options.clusters
    ways = [[0], [1], [0, 1]] if len(columns) == 2 else [[0]]
    totals = [ClusterScores() for _ in ways]
    for found in blocks.map(partial(_cluster_scores, residuals, columns, ways)):
        for total, own in zip(totals, found, strict=True):
            total.add(own)
            _check_size(len(total.named), layout)
    names = ["loan" if name == "loan_id" else name for name in columns]
    matrices, warnings = [], []
    for way, total in zip(ways, totals, strict=True):
        matrix, doubts = clustered(bread, total.meat(), total.count, names[way[0]])
        matrices.append(matrix)
        warnings += doubts if len(way) == 1 else []
    description = f"clustered by {' and '.join(names)}"
    if len(ways) == 1:
        return Covariance(matrices[0], description, warnings)
    first, second, both = matrices  # Cameron, Gelbach and Miller (2011)
    return Covariance(first + second - both, description, warnings, matrices)


def _row_products(residuals: _Residuals, block: Block) -> FloatArray:
    return joint.row_meat(*residuals.of(block)).head


def _cluster_scores(
    residuals: _Residuals, columns: Sequence[str], ways: Sequence[list[int]], block: Block
) -> list[ClusterScores]:
    """Clusters that lie within a loan are whole here. Others go back by name, to be added up."""
    found = [ClusterScores() for _ in ways]
    if not len(block.age):
        return found
    scores = partial(joint.head_scores, *residuals.of(block))
    for way, total in zip(ways, found, strict=True):
        codes = block.clusters[way]
        keys = np.ravel_multi_index(tuple(codes), codes.max(axis=1) + 1)
        if any(columns[k] == "loan_id" for k in way):
            first_rows = block.first[np.unique(block.first // _ROWS_AT_ONCE, return_index=True)[1]]
            for start, end in pairwise([*first_rows.tolist(), len(keys)]):
                sums = scores(start, pd.factorize(keys[start:end])[0])
                total.add(ClusterScores(sums.T @ sums, len(sums)))
        else:
            _, first_rows, groups = np.unique(keys, return_index=True, return_inverse=True)
            _check_size(len(first_rows), residuals.layout)
            names = map(tuple, block.cluster_names[codes[:, first_rows].T].tolist())
            total.add(ClusterScores.of(names, scores(0, groups)))
    return found


def _check_size(clusters: int, layout: Layout) -> None:
    if clusters * layout.size > _MOST_SCORES:
        raise InputError(
            f"There are too many clusters to hold: the limit is {_MOST_SCORES:,} for clusters, or "
            "their pairs, times parameters. Cluster by wider groups."
        )
