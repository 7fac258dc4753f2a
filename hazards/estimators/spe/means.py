"""The SPE on cell means: one row per cell, weighted by its events."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg

from hazards.compute.arrays import FloatArray, IntArray
from hazards.curves.counts import count_panel
from hazards.data.ages import CAUSES
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, has_values, loan_starts
from hazards.errors import InputError, listing
from hazards.estimators.spe.effects import FixedEffects, with_clusters
from hazards.estimators.spe.sampling import cell_numbers, no_cell
from hazards.estimators.spe.sur import Covariance, between_shares, check_size, checked
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.identification import check_rank
from hazards.formulas.design import Design, formula_columns
from hazards.formulas.learning import learn_designs
from hazards.results.absorbed import EFFECTS

EXITS = dict(zip(CAUSES, ("prepaid", "defaulted"), strict=True))


@dataclass(frozen=True)
class MeansRegression:
    """One equation. `influence` has a row for each cell, and a column per slope and then age.

    `effects` are the ages'. `all_effects` has those of the absorbed levels after them.
    """

    slopes: FloatArray
    ages: IntArray
    effects: FloatArray
    influence: FloatArray
    inverse_information: FloatArray
    residuals: FloatArray
    fixed_effects: FixedEffects
    all_effects: FloatArray


def fit_cell_means(
    panel: PartitionedPanel,
    formulas: Mapping[str, str],
    by: Sequence[str],
    covariance: Covariance,
    absorbed: Sequence[str] = (),
    clusters: Sequence[str] = (),
) -> tuple[Fit, PartitionedPanel, pd.DataFrame]:
    """The fit, the loans that it used, and their counts by cell.

    A log hazard's variance is about one over its events, and the two causes' counts are all but
    independent, so each equation is fitted apart on the cells that have an event of its kind.
    """
    for key, names in (("absorb", absorbed), ("cluster", clusters)):
        if others := [name for name in names if name not in (*by, "age")]:
            raise InputError(
                f'With regression = "cell_means" a row is a cell, so {key} can name only the '
                f"cells' columns. Add {others[0]} to cells, or remove it from {key}."
            )
    designs = learn_designs(panel, formulas, by)
    needed = unique([*by, *formula_columns(*formulas.values())])
    complete = panel.select(partial(has_values, needed), needed)
    counts = count_panel(complete, by)
    for cause, design in designs.items():
        used = counts[counts[EXITS[cause]] > 0]
        check_size({cause: design}, len(used), used["age"].nunique())

    totals: dict[str, FloatArray] = {}
    left_out: Counter[str] = Counter()
    add_up = partial(_add_up, designs, counts, by, needed)
    for part, lacking in panel.map(add_up, ["loan_id", "age", *needed]):
        totals = {name: totals.get(name, 0) + value for name, value in part.items()}
        left_out.update(lacking)

    at_risk, age = counts["at_risk"].to_numpy(), counts["age"].to_numpy()
    fits, shares, labels, ages, blocks = [], {}, [], {}, []
    influence, tables = [], []
    for cause, design in designs.items():
        exits, sums = counts[EXITS[cause]].to_numpy(), totals[f"sums {cause}"]
        used = exits > 0
        levels = counts.loc[used, list(absorbed)]
        fits.append(result := regress_means(sums, at_risk, exits, age, design.terms, cause, levels))
        by_rows = FixedEffects(age[used], levels, at_risk[used].astype(float))
        shares[cause] = _shares(totals[f"products {cause}"], sums[used], by_rows)
        if absorbed:
            tables.append(by_rows.table(cause, result.all_effects, exits[used], at_risk[used]))
        labels += [("coefficient", cause, term) for term in design.terms]
        ages[cause] = {int(value): len(labels) + j for j, value in enumerate(result.ages)}
        labels += [("baseline", cause, f"age {value}") for value in result.ages]
        influence.append(np.zeros((len(counts), result.influence.shape[1])))
        influence[-1][used] = result.influence
        freedom = used.sum() - len(design.terms) - result.fixed_effects.count
        if freedom < 1:
            raise InputError(
                f"The {used.sum()} cells with a {cause} event are too few for the terms and the "
                f"effects of age and {listing(absorbed)}. Use finer cells, or absorb less."
            )
        blocks.append(result.inverse_information * (exits[used] @ result.residuals**2) / freedom)

    stacked = np.hstack(influence)
    has_exits = counts[list(EXITS.values())].to_numpy() > 0
    loans = int(totals["ends"].sum())
    fit = Fit(
        estimator="spe",
        covariance="clustered by cell" if covariance == "clustered" else covariance,
        parameters=parameter_table(
            labels, np.concatenate([part for one in fits for part in (one.slopes, one.effects)])
        ),
        joint_cov=stacked.T @ stacked if covariance == "clustered" else linalg.block_diag(*blocks),
        designs=designs,
        ages=ages,
        statistics={"loans": loans, "cells": int(has_exits.any(axis=1).sum())},
        details={EFFECTS: pd.concat(tables, ignore_index=True)} if absorbed else {},
        left_out=dict(sorted(left_out.items())),
        notes=("One row per cell, with covariates averaged over it and weighted by its events.",),
    )
    if clusters:
        fitted = has_exits.any(axis=1)
        fit = with_clusters(fit, clusters, counts[fitted], lambda own: own @ stacked[fitted])
    lost = totals["ends"][~has_exits.all(axis=1)].sum() / (loans + left_out.total())
    return checked(fit, shares, float(lost), on_means=True), complete, counts


def regress_means(
    sums: FloatArray,
    at_risk: np.ndarray,
    exits: np.ndarray,
    age: IntArray,
    terms: Sequence[str],
    cause: str,
    absorbed: pd.DataFrame | None = None,
) -> MeansRegression:
    """Least squares of the cells' log hazards on their mean terms, weighted by their exits.

        ln(exits / at_risk) = g[age] + (sums / at_risk)'b + error

    `sums` is (cells, terms), and the other arrays are (cells,). `absorbed` has a column of levels
    for each further effect, and a row for each cell with an exit.
    """
    used = exits > 0
    weights = exits[used].astype(float)
    fixed = FixedEffects(age[used], absorbed, weights)
    ages = fixed.ages
    values = np.column_stack([sums[used] / at_risk[used, None], np.log(weights / at_risk[used])])
    fitted = fixed.of(values)
    within = values - fixed.dummies @ fitted
    x, y = within[:, :-1], within[:, -1]
    products = (x.T * weights) @ x
    others = fixed.describe("age across the cells' means")
    check_rank(products, weights @ values[:, :-1] ** 2, terms, cause, others)
    inverse = np.linalg.inv(products)
    slopes = inverse @ (x.T @ (weights * y))
    residuals = y - x @ slopes

    to_effects = np.eye(len(terms) + len(ages))
    to_effects[len(terms) :, : len(terms)] = -fitted[: len(ages), :-1]
    to_ages, of_ages = fixed.age_influence()
    influence = np.hstack([x @ inverse, fixed.dummies @ to_ages]) @ to_effects.T
    effects = fitted[:, -1] - fitted[:, :-1] @ slopes
    return MeansRegression(
        slopes=slopes,
        ages=ages,
        effects=effects[: len(ages)],
        influence=influence * (weights * residuals)[:, None],
        inverse_information=to_effects @ linalg.block_diag(inverse, of_ages) @ to_effects.T,
        residuals=residuals,
        fixed_effects=fixed,
        all_effects=effects,
    )


def _add_up(
    designs: Mapping[str, Design],
    counts: pd.DataFrame,
    by: Sequence[str],
    needed: Sequence[str],
    rows: pd.DataFrame,
) -> tuple[dict[str, FloatArray], dict[str, int]]:
    rows, lacking = complete_rows(rows, needed)
    reasons = {f"lacks {key}": no_cell(key) for key in by}
    cell = cell_numbers(rows, counts, by)
    ends = np.bincount(cell[loan_starts(rows["loan_id"])[1:] - 1], minlength=len(counts))
    totals = {"ends": ends.astype(float)}
    for cause, design in designs.items():
        terms = design.matrix(rows) if len(rows) else np.zeros((0, len(design.terms)))
        sums = [np.bincount(cell, term, len(counts)) for term in terms.T]
        used = terms[counts[EXITS[cause]].to_numpy()[cell] > 0]
        totals |= {f"sums {cause}": np.column_stack(sums), f"products {cause}": used.T @ used}
    return totals, {reasons.get(reason, reason): loans for reason, loans in lacking.items()}


def _shares(products: FloatArray, sums: FloatArray, by_rows: FixedEffects) -> FloatArray:
    """`by_rows` weighs each cell by its rows."""
    rows = by_rows.weights
    explained = by_rows.dummies @ by_rows.of(sums / rows[:, None])
    centred = sums - rows[:, None] * explained
    return between_shares(products - sums.T @ explained, centred, rows, by_rows.count)
