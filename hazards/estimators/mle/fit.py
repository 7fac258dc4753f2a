"""The joint likelihood of prepayment and default on every loan-quarter."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.errors import InputError
from hazards.estimators.mle import joint, mixture
from hazards.estimators.mle.baselines import pool_baselines
from hazards.estimators.mle.blocks import Block, Census, Recipe
from hazards.estimators.mle.layout import Layout
from hazards.estimators.mle.types import search_types, state_types
from hazards.fitting.arguments import check_choice, check_names, check_whole
from hazards.fitting.collinearity import check_rank
from hazards.fitting.driver import Sample, add_left_out, fit_hazards, likelihood_of, sum_over
from hazards.fitting.empty_levels import EmptyLevels
from hazards.fitting.newton import Maximum, maximize
from hazards.fitting.results import Fit, parameter_table
from hazards.fitting.sandwich import add_cluster_scores, clustered
from hazards.fitting.separation import explained_by, levels_without_events
from hazards.panel.ages import CAUSES
from hazards.panel.partitions import PartitionedPanel
from hazards.panel.rows import require_columns

Covariance = Literal["unadjusted", "robust", "clustered"]
_MOST_TYPES = 50


@one_blas_thread
def fit_mle(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str,
    default: str,
    covariance: Covariance | None = None,
    cluster: str | None = None,
    weights: str | None = None,
    mass_points: int = 1,
    restarts: int = 4,
    seed: int = 0,
    before_entry: pd.DataFrame | None = None,
    holdout: float | str | None = None,
) -> Fit:
    """Fit both hazards, each `exp(effect[age] + x'b)`, by the grouped-time likelihood.

    panel: one row per loan and age at risk, with `loan_id`, `age`, `event` and the covariates.
    covariance: `"unadjusted"`, `"robust"`, or `"clustered"` by the column `cluster` or else by
        loan. It is clustered when `cluster` or `weights` is given, and otherwise unadjusted.
    weights: a column with each loan's weight, such as 10 where one loan in ten was kept.
    mass_points: how many unobserved borrower types; they are sought from `restarts` seeded starts.
    before_entry: late entrants' rows for the ages before they were observed. Only types use them.
    holdout: a share of the loans, drawn with `seed`, or a first quarter such as `"2015Q1"`. These
        rows are kept from the fit, for `validate`.
    """
    check_names(covariance=covariance, cluster=cluster, weights=weights)
    covariance = covariance or ("clustered" if cluster or weights else "unadjusted")
    _check_options(covariance, cluster, mass_points, restarts, seed)
    settings: dict[str, Any] = {
        "covariance": covariance,
        "cluster": None if cluster == "loan_id" else cluster,
        "weights": weights,
        "mass_points": mass_points,
        "restarts": restarts,
        "seed": seed,
    }
    options = {"prepay": prepay, "default": default, "holdout": holdout, **settings}
    return fit_hazards(partial(_solve, **settings), panel, options, before_entry)


def _solve(
    sample: Sample,
    *,
    covariance: Covariance,
    cluster: str | None,
    weights: str | None,
    mass_points: int,
    restarts: int,
    seed: int,
) -> Fit:
    panel, doubts = sample.rows, list[str]()
    extras = [name for name in (weights, cluster) if name]
    require_columns(extras, panel.columns, "weights or cluster")
    empty = sample.learn(extras)
    recipe = Recipe(empty.designs, weights, cluster, histories=False)
    with panel.workers.keep(recipe.make, panel.partitions) as blocks:
        layout = _layout(recipe, blocks.summaries, empty)
        evaluate = likelihood_of(blocks, partial(joint.derivatives, layout))
        at_start = evaluate(layout.start)
        with explained_by(partial(levels_without_events, panel, empty, extras)):
            _check_ranks(layout, -at_start[2])
            top = maximize(
                evaluate,
                layout.start,
                layout.names,
                reach=layout.reach,
                fixed=layout.fixed,
                at_start=at_start,
            )
        if mass_points == 1:
            return _results(recipe, blocks, layout, top, covariance, doubts, empty.notes)

    recipe = replace(recipe, histories=True, stand_in_ages=layout.stand_in_ages)
    with panel.workers.keep(recipe.make, panel.partitions) as blocks:
        evaluate = likelihood_of(blocks, partial(mixture.derivatives, layout))
        top, reached = search_types(evaluate, layout, top.point, mass_points, restarts, seed)
        if reached == 1:
            doubts.append(
                f"Only one of {restarts} starts reached this maximum, and a higher one may exist. "
                "Raise restarts."
            )
        return _results(recipe, blocks, layout, top, covariance, doubts, empty.notes)


def _check_options(
    covariance: str, cluster: str | None, mass_points: int, restarts: int, seed: int
) -> None:
    check_choice("covariance", covariance, ("unadjusted", "robust", "clustered"))
    if cluster and covariance != "clustered":
        raise InputError(f'cluster = "{cluster}" needs covariance = "clustered". Change either.')
    check_whole("mass_points", mass_points, least=1)
    check_whole("restarts", restarts, least=1)
    if mass_points > _MOST_TYPES:
        raise InputError(f"mass_points is {mass_points}, and the limit is {_MOST_TYPES}. Lower it.")
    if mass_points > 1 and seed is not None:
        check_whole("seed", seed, least=0)


def _layout(recipe: Recipe, censuses: Sequence[Census], empty: EmptyLevels) -> Layout:
    if not any(census.loans for census in censuses):
        lacks = " or ".join(add_left_out(census.left_out for census in censuses)) or "is held out"
        raise InputError(f"No usable rows: every loan {lacks}. Supply that, or change the model.")
    return Layout.of(recipe, censuses, empty.terms)


def _check_ranks(layout: Layout, information: FloatArray) -> None:
    """Within an equation, the information is a weighted sum of the terms' cross-products."""
    for cause, (terms, offset, effects) in zip(CAUSES, layout.equations, strict=True):
        free = np.flatnonzero(~layout.fixed[offset : offset + len(terms)])
        own, ages = offset + free, np.unique(effects)
        ages = ages[information[ages, ages] > 1e-14 * information[ages, ages].max()]
        by_age, cross = information[ages, ages], information[np.ix_(own, ages)]
        products = information[np.ix_(own, own)]
        # Centring leaves an error of the order of a term's size, even if the term is constant.
        total = np.diag(products) + 1e-9 * layout.centres[terms[free]] ** 2 * by_age.sum()
        names = [layout.labels[row][2] for row in own]
        check_rank(products - cross / by_age @ cross.T, 1e2 * total, names, cause)


def _results(
    recipe: Recipe,
    blocks: Kept[Block, Census],
    layout: Layout,
    top: Maximum,
    covariance: Covariance,
    warnings: list[str],
    notes: list[str],
) -> Fit:
    censuses, types = blocks.summaries, 1 + (len(top.point) - layout.size) // 3
    loans = sum(census.loans for census in censuses)
    cov, description, doubts = _covariance(recipe, blocks, layout, top, covariance, loans)
    parameters = len(top.point) - int(layout.fixed.sum())
    pooled = pool_baselines(blocks, layout, top.point, cov, sandwich=covariance != "unadjusted")
    layout, values, cov = pooled.layout, pooled.point, pooled.cov
    warnings, labels, unbounded = [*warnings, *doubts], layout.labels, []
    if types > 1:
        stated = state_types(layout, values)
        labels, values, unbounded = stated.labels, stated.values, stated.unbounded
        cov = stated.jacobian @ cov @ stated.jacobian.T
    uncentre = layout.uncentring(len(values))
    values, cov = uncentre @ values, uncentre @ cov @ uncentre.T
    for row in unbounded:
        cov[row, :] = cov[:, row] = np.nan
        warnings.append(
            f"The {labels[row][1]} hazard of {labels[row][2]} is at the edge of the range searched "
            "beside type 1's: one of the two never ends that way. It has no standard error."
        )
    if guessed := sum(census.guessed_histories for census in censuses):
        warnings.append(
            f"{guessed:,} late entrants lack covariates before entry. Their first observed values "
            "stand in when the types' shares are conditioned on survival to entry."
        )
    return Fit(
        estimator="mle",
        covariance=description,
        parameters=parameter_table(labels, values),
        joint_cov=cov,
        designs=recipe.designs,
        ages=layout.ages(),
        statistics={
            "rows": int(layout.exits.sum()),
            "loans": loans,
            "prepayments": int(layout.exits[1].sum()),
            "defaults": int(layout.exits[2].sum()),
            "log_likelihood": float(top.value),
            "parameters": parameters,
            "aic": float(2 * parameters - 2 * top.value),
            "bic": float(math.log(loans) * parameters - 2 * top.value),
            "mass_points": types,
            "iterations": top.iterations,
            "weighted": int(recipe.weights is not None),
        },
        left_out=add_left_out(census.left_out for census in censuses),
        warnings=tuple(warnings),
        notes=(*notes, *pooled.notes, *_unsurvived_note(layout)),
    )


def _unsurvived_note(layout: Layout) -> list[str]:
    count = int(layout.unsurvived.sum())
    return [f"Ages that no loan survives, whose hazard is infinite in the fit: {count}."] * (
        count > 0
    )


def _covariance(
    recipe: Recipe,
    blocks: Kept[Block, Census],
    layout: Layout,
    top: Maximum,
    covariance: Covariance,
    loans: int,
) -> tuple[FloatArray, str, list[str]]:
    if covariance == "unadjusted":
        doubt = "Unadjusted errors count a loan of weight 10 as ten loans. Use clustered errors."
        return top.cov, covariance, [doubt] if recipe.weights else []
    if covariance == "robust" and len(top.point) == layout.size:
        meat = sum_over(blocks, partial(joint.row_meat, layout, top.point))
        return top.cov @ meat @ top.cov, covariance, []
    if recipe.cluster:
        meat, clusters = add_cluster_scores(blocks.map(partial(_cluster_scores, layout, top.point)))
    else:  # with types, a loan is one observation, so robust errors are these too
        meat, clusters = sum_over(blocks, partial(_loan_meat, layout, top.point)), loans
    cov, doubts = clustered(top.cov, meat, clusters, recipe.cluster or "loan")
    return cov, f"clustered by {recipe.cluster or 'loan'}", doubts


def _loan_meat(layout: Layout, theta: FloatArray, block: Block) -> FloatArray:
    if len(theta) > layout.size:
        scores = mixture.loan_scores(layout, theta, block)
    else:
        loans = np.repeat(np.arange(len(block.end), dtype=np.int32), block.end - block.first)
        scores = joint.grouped_scores(layout, theta, block, loans)
    return scores.T @ scores


def _cluster_scores(
    layout: Layout, theta: FloatArray, block: Block
) -> tuple[np.ndarray, FloatArray]:
    if len(theta) == layout.size:
        return block.cluster_names, joint.grouped_scores(layout, theta, block, block.cluster)
    of_loan = block.cluster[block.first]
    if np.any(np.repeat(of_loan, block.end - block.first) != block.cluster):
        raise InputError("With mass points, cluster by a column that is fixed over a loan's life.")
    scores = np.zeros((len(block.cluster_names), len(theta)))
    np.add.at(scores, of_loan, mixture.loan_scores(layout, theta, block))
    return block.cluster_names, scores
