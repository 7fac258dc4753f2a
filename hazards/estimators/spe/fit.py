"""The semiparametric estimator of Deng (1995) and Deng, Quigley and Van Order (1996)."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray
from hazards.curves.counts import count_panel, with_hazards
from hazards.data.arguments import check_whole
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import complete_rows, has_values, loan_starts, require_columns
from hazards.errors import InputError
from hazards.estimators.options import SpeOptions
from hazards.estimators.spe.bootstrap import Resampling, bootstrapped
from hazards.estimators.spe.corrected.fit import fit_corrected
from hazards.estimators.spe.means import fit_cell_means
from hazards.estimators.spe.sampling import (
    NOT_DRAWN,
    Size,
    cell_numbers,
    combine_samples,
    draw_sample,
)
from hazards.estimators.spe.sur import Covariance, fit_sample
from hazards.fitting.ages import with_borrowed_age_effects
from hazards.fitting.driver import Sample, add_left_out, fit_hazards
from hazards.fitting.fit import Fit
from hazards.fitting.options import distinct
from hazards.formulas.design import check_formulas
from hazards.formulas.learning import learn_designs
from hazards.formulas.parsing import refuse_gaps
from hazards.results.absorbed import find_levels


def fit_spe(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str,
    default: str,
    cells: Sequence[str] | Literal["auto"] | None = None,
    size: Size = "all",
    seed: int = 0,
    covariance: Literal["clustered", "unadjusted", "bootstrap", "robust"] = "clustered",
    replications: int = 200,
    regression: Literal["loans", "cell_means"] = "loans",
    choose_cells: Sequence[Sequence[str]] | None = None,
    holdout: float | str | None = None,
    where: str | None = None,
    bins: int | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    absorb: str | Sequence[str] = (),
    baseline: str | None = None,
    half_life: float | None = None,
) -> Fit:
    """Fit the semiparametric estimator of Deng, Quigley and Van Order, as published or corrected.

    It regresses the log hazards of cells of loans on covariates. As published it sees only
    variation between cells, and is biased: read the fit's `warnings`.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age`, the covariates, and `event`: 1 for
        a prepayment, 2 for a default, and otherwise 0.
    prepay, default : str
        The formulas. Both are needed.
    cells : list of str or "auto", optional
        The columns that, with age, form the published SPE's cells. `"auto"` gives the corrected
        SPE, which cuts its cells on the terms. Give this or `choose_cells`.
    size : int or "all"
        Published only: how many loans to draw. The regression on cell means uses them all.
    seed : int
        Seeds that draw, the bootstrap and a hold-out.
    covariance : {"clustered", "unadjusted", "bootstrap", "robust"}
        The standard errors. Only the published SPE takes the bootstrap, and only the corrected one
        robust errors.
    replications : int
        How many times the bootstrap resamples the loans.
    regression : {"loans", "cell_means"}
        Published only: whether a row is a loan's last quarter, or a cell's means.
    choose_cells : list of list of str, optional
        Published only: candidates for `cells`, of which cross-validation picks one.
    holdout : float or str, optional
        A share of the loans, or a first quarter such as `"2015Q1"`, to keep for `validate`.
    where : str, optional
        A condition that the rows must meet, such as `"vintage >= 2005 and state != 'CA'"`.
    bins : int, optional
        Corrected only: the bins of each term. By default they double until the estimates settle.
    cluster : str or list of str, optional
        One column or two. By default clusters are cells, or in the corrected SPE loans.
    absorb : str or list of str, optional
        Columns whose every value gets a fixed effect. See `details["absorbed_effects"]`.
    weights, baseline : str, optional
        Corrected only: as in `fit_mle`.
    half_life : float, optional
        Corrected only: in quarters, as in `fit_mle`.

    Returns
    -------
    Fit
        As published, `details["visibility"]` has the share of each term that the cells see.
        Corrected, `details["refinement"]` has the estimates at each number of bins.

    Examples
    --------
    >>> import hazards
    >>> panel = hazards.simulate(500, seed=1).panel()
    >>> fit = hazards.fit_spe(panel, prepay="poption", default="pneq", cells="auto")
    >>> fit.estimator, round(float(fit.params["prepay", "poption"]), 1)
    ('corrected_spe', 3.6)
    """
    if prepay is None or default is None:
        raise InputError("The SPE is a system of two equations. Give both prepay and default.")
    options = SpeOptions.of(locals())
    is_all = isinstance(size, str) and size == "all"
    if options.is_corrected:
        if not is_all:
            raise InputError('size does not apply to cells = "auto". Remove it.')
        return fit_hazards(partial(fit_corrected, options), panel, options, seed)

    if not is_all:
        check_whole("size", size, least=1)
    check_whole("seed", seed, least=0)
    if options.cells is None and options.choose_cells is None:
        raise InputError("Give either cells or choose_cells.")
    return fit_hazards(partial(_solve, options, size), panel, options, seed)


def _solve(options: SpeOptions, size: Size, fitted: Sample) -> Fit:
    panel, formulas, seed = fitted.rows, fitted.formulas, fitted.seed
    choose_cells, covariance = options.choose_cells, options.errors
    on_means = options.regression == "cell_means"
    require_columns(options.columns, panel.columns, "cluster or absorb")
    covariates = unique([*check_formulas(formulas, panel.columns), *options.columns])
    absorbed, clusters = options.absorbed, distinct(options.cluster)
    find_levels(panel, absorbed)  # which refuses too many
    refuse_gaps(formulas)
    lacking = add_left_out(panel.map(partial(_loans_lacking, covariates), ["loan_id", *covariates]))
    if not any(panel.map(partial(_has_a_row, covariates), covariates or ["age"])):
        raise InputError(
            f"There are no usable rows: every loan {' or '.join(lacking)}. Supply that covariate, "
            "or remove it from the formula."
        )
    panel = panel.select(partial(has_values, covariates), covariates)
    if choose_cells is None:
        by = _keys(options.cells or (), panel, "cells")
    else:
        candidates = [_keys(candidate, panel, "choose_cells") for candidate in choose_cells]
        scores = score_cells(panel, candidates)
        by = candidates[scores["chosen"].argmax()]

    analytic: Covariance = "clustered" if covariance == "clustered" else "unadjusted"
    if on_means:
        fit, panel, counts = fit_cell_means(panel, formulas, by, analytic, absorbed, clusters)
        usable = counts[(counts["prepaid"] > 0) | (counts["defaulted"] > 0)]
    else:
        counts = count_panel(panel, by)
        usable = counts[(counts["prepaid"] > 0) & (counts["defaulted"] > 0)]
        draw = partial(draw_sample, hazards=with_hazards(counts), by=by, size=size, seed=seed)
        sample = combine_samples(
            panel.map(draw, ["loan_id", "age", "event", *by, *covariates]), size
        )
        designs = None
        if covariance == "bootstrap" and NOT_DRAWN in sample.left_out:
            # Replications draw other loans, whose categories and ranges the terms must cover.
            eligible = panel.select(partial(_is_eligible, usable, by), ["loan_id", "age", *by])
            designs = learn_designs(eligible, formulas)
        fit = fit_sample(
            sample.rows,
            prepay=formulas["prepay"],
            default=formulas["default"],
            covariance=analytic,
            unsampled=sample.left_out,
            designs=designs,
            absorbed=absorbed,
            clusters=clusters,
        )
        fit = replace(fit, left_out={**sample.left_out, **fit.left_out})

    if covariance == "bootstrap":
        plan = Resampling(usable, by, fit.designs, size, seed, on_means)
        fit = bootstrapped(fit, panel, plan, options.replications)
    left_out, notes = {**fit.left_out, **lacking}, (*fit.notes, *options.notes)
    fit = replace(fit, left_out=left_out, notes=notes, options={"size": size})
    fit = with_borrowed_age_effects(fit, panel)
    if choose_cells is None:
        return fit
    note = (
        f"Cells are by {', '.join([*by, 'age'])}: the best of {len(scores)} candidates "
        "in cross-validation over loans."
    )
    return replace(fit, details={**fit.details, "cell_choice": scores}, notes=(*fit.notes, note))


def _loans_lacking(covariates: Sequence[str], rows: pd.DataFrame) -> dict[str, int]:
    return complete_rows(rows, covariates)[1]


def _has_a_row(covariates: Sequence[str], rows: pd.DataFrame) -> bool:
    return bool(has_values(covariates, rows).any())


def _keys(cells: Sequence[str], panel: PartitionedPanel, option: str) -> list[str]:
    """The columns besides age, which every cell has."""
    by = [key for key in unique(cells) if key != "age"]
    require_columns(
        by, [name for name in panel.columns if name not in ("loan_id", "event")], option
    )
    return by


def _is_eligible(usable: pd.DataFrame, by: Sequence[str], rows: pd.DataFrame) -> BoolArray:
    last = loan_starts(rows["loan_id"])[1:] - 1
    eligible = np.zeros(len(rows), dtype=bool)
    eligible[last] = cell_numbers(rows.iloc[last], usable, by) >= 0
    return eligible


def score_cells(panel: PartitionedPanel, candidates: Sequence[Sequence[str]]) -> pd.DataFrame:
    """Each candidate's skill at predicting the exits of loans that it has not seen.

    Deng, Quigley and Van Order (1996), note 10. A loan has at most one row in a cell, as cells are
    by age, so the hazard without it follows from the cell's counts and nothing is refitted.

    Skill is `1 - Brier / (Brier of cells by age alone)`, and `score` is its mean over the two
    causes. All candidates are scored on the rows that have every key.
    """
    keys = unique([key for by in candidates for key in by])
    panel = panel.select(partial(has_values, keys), keys)
    by_age = count_panel(panel, []).set_index("age")
    benchmark = _brier(by_age.reset_index(), by_age)
    if not np.all(benchmark > 0):
        raise InputError(
            "choose_cells needs both prepayments and defaults among the loans that have all of "
            f"{', '.join(keys)}. Remove the candidates whose columns are mostly empty."
        )
    rows = []
    for by in candidates:
        counts = count_panel(panel, by)
        skill = 1 - _brier(counts, by_age) / benchmark
        rows.append((", ".join([*by, "age"]), len(counts), *skill, skill.mean()))
    table = pd.DataFrame(rows, columns=["by", "cells", "skill_prepay", "skill_default", "score"])
    return table.assign(chosen=table.index == table["score"].idxmax())


def _brier(counts: pd.DataFrame, by_age: pd.DataFrame) -> np.ndarray:
    """Summed squared errors for each cause. A loan alone in its cell gets its age's hazard."""
    causes = ["prepaid", "defaulted"]
    at_risk, exits = counts[["at_risk"]].to_numpy(float), counts[causes].to_numpy(float)
    ages = by_age.loc[counts["age"]]
    others = np.maximum(np.where(at_risk > 1, at_risk, ages[["at_risk"]]) - 1, 1)
    pooled = np.where(at_risk > 1, exits, ages[causes])
    errors = exits * (1 - (pooled - 1) / others) ** 2 + (at_risk - exits) * (pooled / others) ** 2
    return errors.sum(axis=0)
