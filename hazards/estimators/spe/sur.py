"""The SPE's regression as published, and the check on how much of each term its cells see."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from hazards.compute.arrays import FloatArray, IntArray
from hazards.data.ages import CAUSES, HAZARD_COLUMNS
from hazards.data.rows import complete_rows
from hazards.errors import InputError, listing
from hazards.estimators.spe.effects import FixedEffects, members_of, with_clusters
from hazards.estimators.spe.sampling import ZERO_CELL
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import check_rank
from hazards.formulas.design import Design, check_formulas
from hazards.formulas.parsing import refuse_gaps
from hazards.results.absorbed import EFFECTS

Covariance = Literal["clustered", "unadjusted"]
# On loans, a coefficient shrinks to about its share. On cell means it only loses support.
LEAST_BETWEEN = 0.8
LEAST_BETWEEN_ON_MEANS = 0.5
MOST_LOST = 0.2
# With fewer loans than this beyond the first in each cell, the variance inside cells is a guess.
_LEAST_REPEATS = 30


def fit_sample(
    sample: pd.DataFrame,
    *,
    prepay: str,
    default: str,
    covariance: Covariance = "clustered",
    unsampled: Mapping[str, int] | None = None,
    designs: Mapping[str, Design] | None = None,
    absorbed: Sequence[str] = (),
    clusters: Sequence[str] = (),
) -> Fit:
    """Two-step SUR of both log hazards on the covariates and one effect per age.

        ln h[cause, the loan's last cell] = g[cause, age] + x'b[cause] + error

    Both equations have the same effects of age and of the `absorbed` columns, so taking those out
    first changes no coefficient. Errors are clustered by the `clusters`, or else by cell.
    `unsampled` counts the loans outside the sample by reason, for the check on zero cells.
    """
    if covariance not in ("clustered", "unadjusted"):
        raise InputError(f'covariance is "{covariance}". Use "clustered" or "unadjusted".')
    formulas = dict(zip(CAUSES, (prepay, default), strict=True))
    own = [name for name in sample.columns if name not in ("cell", *HAZARD_COLUMNS)]
    refuse_gaps(formulas)
    rows, left_out = complete_rows(sample, check_formulas(formulas, own))
    if rows.empty:
        raise InputError(
            f"The sample has no usable rows: every loan {' or '.join(left_out)}. "
            "Supply that covariate, or remove it from the formula."
        )
    designs = designs or {cause: Design.learn(formula, rows) for cause, formula in formulas.items()}
    effects = FixedEffects(rows["age"].to_numpy(), rows[list(absorbed)])
    ages, cell = effects.ages, pd.factorize(rows["cell"])[0]
    check_size(designs, cells=cell.max() + 1, ages=len(ages))

    log_hazards = np.log(rows[list(HAZARD_COLUMNS)].to_numpy())
    hazard_effects = effects.of(log_hazards)
    term_effects, within = [], []
    for cause, design in designs.items():
        terms = design.matrix(rows)
        term_effects.append(effects.of(terms))
        within.append(terms - effects.dummies @ term_effects[-1])
        products, others = within[-1].T @ within[-1], effects.describe("the age effects")
        check_rank(products, (terms**2).sum(axis=0), design.terms, cause, others)
    system = _fit_system(log_hazards - effects.dummies @ hazard_effects, within, cell, covariance)

    slopes, residuals = system.params.to_numpy(), system.resids.to_numpy()
    fitted = hazard_effects.T - (linalg.block_diag(*term_effects) @ slopes).reshape(2, -1)
    shift = linalg.block_diag(*(own[: len(ages)] for own in term_effects))
    estimates = np.concatenate([slopes, fitted[:, : len(ages)].ravel()])
    sigma = np.asarray(system.sigma)
    influence = _influence(residuals, within, sigma, effects)
    if covariance == "clustered":
        by_cell = influence(members_of(cell, len(cell)))
        middle = by_cell.T @ by_cell
    else:
        middle = linalg.block_diag(system.cov, np.kron(sigma, effects.age_influence()[1]))
    middle[: len(slopes), : len(slopes)] = system.cov
    to_effects = np.eye(len(estimates))
    to_effects[len(slopes) :, : len(slopes)] = -shift

    labels = [("coefficient", cause, term) for cause in CAUSES for term in designs[cause].terms]
    labels += [("baseline", cause, f"age {value}") for cause in CAUSES for value in ages]
    explained = 1 - (residuals**2).mean(axis=0) / log_hazards.var(axis=0)
    fit = Fit(
        estimator="spe",
        covariance="clustered by cell" if covariance == "clustered" else covariance,
        parameters=parameter_table(labels, estimates),
        joint_cov=to_effects @ middle @ to_effects.T,
        designs=designs,
        ages={
            cause: {int(value): len(slopes) + k * len(ages) + j for j, value in enumerate(ages)}
            for k, cause in enumerate(CAUSES)
        },
        statistics={
            "loans": len(rows),
            "cells": int(cell.max() + 1),
            "residual_variance_prepay": float(sigma[0, 0]),
            "residual_variance_default": float(sigma[1, 1]),
            "residual_covariance": float(sigma[0, 1]),
            "r_squared_prepay": float(explained[0]),
            "r_squared_default": float(explained[1]),
        },
        left_out=left_out,
    )
    if absorbed:
        tables = [
            effects.table(cause, fitted[k], rows["event"].to_numpy() == k + 1, np.ones(len(rows)))
            for k, cause in enumerate(CAUSES)
        ]
        fit = replace(fit, details={EFFECTS: pd.concat(tables, ignore_index=True)})
    if clusters:
        fit = with_clusters(fit, clusters, rows, lambda members: influence(members) @ to_effects.T)
        fit = replace(fit, warnings=(*fit.warnings, *_split_cell_warnings(rows, clusters)))
    shares = {
        cause: between_shares(
            terms.T @ terms, group_sums(terms, cell), np.bincount(cell), effects.count
        )
        for cause, terms in zip(CAUSES, within, strict=True)
    }
    if unsampled is None:
        return checked(fit, shares, lost=None)
    return checked(
        fit, shares, unsampled.get(ZERO_CELL, 0) / (len(sample) + sum(unsampled.values()))
    )


def check_size(designs: Mapping[str, Design], cells: int, ages: int) -> None:
    for cause, design in designs.items():
        if not design.terms:
            raise InputError(f"The {cause} formula has no term. The SPE needs at least one.")
        if cells <= ages + len(design.terms):
            raise InputError(
                f"The sample has too few usable rows: they lie in {cells} cells at {ages} ages, "
                f"which cannot give the age effects and {len(design.terms)} {cause} terms.\n"
                "Draw more loans, or choose cells so that several at each age have both a "
                "prepayment and a default."
            )


def _fit_system(
    log_hazards: FloatArray, terms: list[FloatArray], cell: IntArray, covariance: Covariance
) -> Any:
    from linearmodels.system import SUR

    spread = log_hazards.T @ log_hazards
    if np.linalg.det(spread) <= 1e-12 * np.prod(np.diag(spread)) or np.diag(spread).min() < 1e-18:
        raise InputError(
            "The cells' two hazards do not vary apart from each other within an age. "
            "Use more loans, or other cells."
        )
    equations = {cause: (log_hazards[:, k], terms[k]) for k, cause in enumerate(CAUSES)}
    clusters: dict[str, Any] = {"clusters": cell[:, None]} if covariance == "clustered" else {}
    return SUR(equations).fit(method="gls", cov_type=covariance, **clusters)


def _influence(
    residuals: FloatArray, terms: list[FloatArray], sigma: FloatArray, effects: FixedEffects
) -> Callable[[sparse.csr_array], FloatArray]:
    """From groups of the rows, their influence on the slopes and on the residuals' age effects."""
    weights = np.linalg.inv(sigma)
    weighted = residuals @ weights
    information = np.block(
        [[weights[j, k] * terms[j].T @ terms[k] for k in (0, 1)] for j in (0, 1)]
    )
    scores = np.hstack([terms[k] * weighted[:, [k]] for k in (0, 1)])
    by_effect = [sparse.diags_array(own) @ effects.dummies for own in residuals.T]
    to_ages = effects.age_influence()[0]

    def by_group(members: sparse.csr_array) -> FloatArray:
        slopes = np.linalg.solve(information, (members @ scores).T).T
        return np.hstack([slopes, *(members @ own @ to_ages for own in by_effect)])

    return by_group


def _split_cell_warnings(rows: pd.DataFrame, clusters: Sequence[str]) -> list[str]:
    if any(rows.groupby("cell")[name].nunique().max() == 1 for name in clusters):
        return []
    return [
        f"Loans of one cell share their hazards, and clusters by {listing(clusters)} split the "
        "cells, so the standard errors are too small. Cluster by a column of the cells."
    ]


def group_sums(values: FloatArray, group: IntArray) -> FloatArray:
    return np.column_stack([np.bincount(group, weights=column) for column in values.T])


def between_shares(
    products: FloatArray, cell_sums: FloatArray, cell_rows: np.ndarray, ages: int
) -> FloatArray:
    """The share of each term's variance within age that lies between cells.

    The first column is for the term itself, and the second for the part of it that the equation's
    other terms do not explain, which is what identifies its coefficient. `products` and `cell_sums`
    are of the terms less their means by age. Variances divide by their degrees of freedom, since
    otherwise noise alone would lie between cells that hold a loan or two.
    """
    rows, terms = cell_rows.sum(), len(products)
    repeats = rows - len(cell_rows)
    if repeats < _LEAST_REPEATS:
        return np.full((terms, 2), np.nan)
    scale = np.sqrt(np.diag(products))
    total, sums = products / np.outer(scale, scale), cell_sums / scale
    inside = total - (sums.T / cell_rows) @ sums
    own = np.linalg.inv(total)
    ratios = np.column_stack([np.diag(inside), np.diag(own @ inside @ own) / np.diag(own)])
    return np.clip(1 - ratios * (rows - ages) / repeats, 0, 1)


def checked(
    fit: Fit, shares: Mapping[str, FloatArray], lost: float | None, *, on_means: bool = False
) -> Fit:
    """The fit with the check's table, statistics and warnings. `lost` is a share of the loans."""
    table = fit.params.index.to_frame(index=False)
    table[["between_share", "own_between_share"]] = np.vstack(list(shares.values()))
    least = table[["between_share", "own_between_share"]].min(axis=1)
    table["undermined"] = ~(least >= (LEAST_BETWEEN_ON_MEANS if on_means else LEAST_BETWEEN))
    statistics = {
        f"least_between_share_{equation}": float(share)
        for equation, share in least.groupby(table["equation"], sort=False).min().dropna().items()
    }
    warnings = []
    if least.isna().any():
        warnings.append(
            "Too few loans share a cell to check what the cells see of each term. "
            'Draw more loans, or use cells = "auto" or estimator = "mle".'
        )
    elif table["undermined"].any():
        hidden = least[table["undermined"]].groupby(table["term"]).min().sort_values()
        named = listing((f"{term} ({share:.0%})" for term, share in hidden.items()), most=12)
        harm = "can be far off" if on_means else "are biased, mostly towards zero"
        warnings.append(
            f"The cells see only part of the variation in {named}. "
            f'Such coefficients {harm}: use cells = "auto" or estimator = "mle".'
        )
    if lost is not None:
        statistics["zero_cell_share"] = lost
        if lost > MOST_LOST:
            warnings.append(
                f"{lost:.0%} of loans end in a cell with no prepayment or no default. Leaving such "
                'cells out biases every coefficient: use cells = "auto" or estimator = "mle".'
            )
    details: dict[str, pd.DataFrame] = {**fit.details, "visibility": table}
    return replace(
        fit,
        details=details,
        statistics={**fit.statistics, **statistics},
        warnings=(*fit.warnings, *warnings),
    )
