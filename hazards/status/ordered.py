"""The ordered logit of whether a loan's payment status improves, stays or worsens in a month."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.special import logit

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.data.arguments import check_whole
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import require_columns, stack
from hazards.errors import InputError, suggestion
from hazards.estimators.options import OrderedLogitOptions
from hazards.fitting.covariance import clustered
from hazards.fitting.driver import sum_over
from hazards.fitting.fit import Fit, parameter_table
from hazards.fitting.holdout import HELD_OUT, Holdout
from hazards.fitting.identification import check_rank, explained_by, outcomes_by_level
from hazards.fitting.newton import Derivatives, add_derivatives, maximize
from hazards.formulas.learning import learn_designs
from hazards.status import ordered_summaries
from hazards.status.ordered_likelihood import (
    OUTCOMES,
    Block,
    Specification,
    Summary,
    derivatives,
    loan_meat,
    not_prepaid,
    outcome_codes,
)
from hazards.status.ordered_summaries import value_text
from hazards.status.subsample import own_transitions, with_missing_transitions

EQUATION, POOLED = "status", "(all)"
_CUTS = ("improved|unchanged", "unchanged|worse")
_REFUSE_BELOW, _WARN_BELOW = 5, 10  # loans with each outcome, per parameter
_EFFECT_ROWS = 50_000
_MOST_GROUPS = 60


@one_blas_thread
def fit_ordered_logit(
    transitions: pd.DataFrame | PartitionedPanel,
    *,
    formula: str,
    covariance: Literal["unadjusted", "clustered"] = "clustered",
    holdout: float = 0.25,
    seed: int = 0,
    by: str | None = None,
    expected_signs: Mapping[str, str] | None = None,
    marginal_effects: bool = True,
    pooled: Mapping[str, Sequence[str]] | None = None,
    what_if: Mapping[str, Mapping[str, Any]] | None = None,
    where: str | None = None,
) -> Fit:
    """Fit an ordered logit of whether payment status improves, is unchanged or worsens in a month.

    The model is `P(outcome <= k) = logistic(cut[k] - x'b)`, so a positive coefficient means worse.

    Parameters
    ----------
    transitions : DataFrame
        The result of `build_transitions`, or any frame with `loan_id`, `previous`, `state` and the
        covariates. Moves to `prepaid` are left out and counted.
    formula : str
        The terms, from any column but `state`, such as `"previous + ltv + fico"`.
    covariance : {"clustered", "unadjusted"}, default "clustered"
        The kind of standard errors. Clusters are loans.
    holdout : float, default 0.25
        The share of loans that is classified but not fitted. 0 fits them all.
    seed : int, default 0
        Draws the hold-out, and the rows over which marginal effects are averaged.
    by : str, optional
        A column of up to 60 values, each of which is also fitted apart.
    expected_signs : dict of str to str, optional
        `"+"` or `"-"` for some terms, to be compared with the estimates.
    marginal_effects : bool, default True
        Whether to compute the effects on the three monthly probabilities.
    pooled : dict of str to list of str, optional
        Named sets of variables whose marginal effect is also taken together. Write a category as
        `"previous=late"`.
    what_if : dict, optional
        Named changes, each as `{"add": {column: amount}, "previous": state}`. Amounts are in the
        columns' own units. Without the state, every transition is changed.
    where : str, optional
        A condition that the transitions must meet, such as `"vintage >= 2005"`. It may not name
        `state`.

    Returns
    -------
    Fit
        The fit on all groups, with one equation, `status`. `details` has the frames `status_means`
        and `status_classification`; where asked for, `status_effects`, `status_signs` and
        `status_what_if`; and with `by`, `status_estimates` and `status_statistics`. Each has a
        `group`, which is `(all)` for this fit.

    Examples
    --------
    Only late and serious loans can move both ways. Their true coefficient on FICO is -0.006.

    >>> from hazards import build_transitions
    >>> from hazards.simulation.histories import simulate_histories
    >>> book = simulate_histories(600, seed=1)
    >>> transitions = build_transitions(book.loans, book.history)
    >>> behind = "previous in ['late', 'serious']"
    >>> fit = fit_ordered_logit(transitions, formula="ltv + fico", where=behind, holdout=0)
    >>> round(float(fit.params["status", "fico"]), 3)
    -0.006
    """
    options = OrderedLogitOptions.of(locals())
    check_whole("seed", seed, least=0)
    panel, excluded, notes = own_transitions(transitions, where)
    held = Holdout(options.holdout, seed)
    extras = (by,) if by else ()
    require_columns(extras, panel.columns, "by")
    design = learn_designs(_fitted_rows(panel, held), {EQUATION: formula}, extras)[EQUATION]
    check_expected_signs(options.expected_signs, design.terms)

    def fit_rows(rows: PartitionedPanel) -> Fit:
        fitted_rows = rows.rows * (1 - options.holdout)
        sampled = _EFFECT_ROWS / fitted_rows if options.marginal_effects else 0
        return _fit(rows, Specification(design, held, extras, sampled), options)

    fit = with_missing_transitions(fit_rows(panel), panel, [*design.columns, *extras])
    fits, warnings = _fit_groups(panel, by, fit_rows) if by else ({}, [])
    tables = {name: dict(own.details) for name, own in {POOLED: fit, **fits}.items()}
    for name, own in {POOLED: fit, **fits}.items() if by else ():
        errors = np.sqrt(np.diag(own.joint_cov))
        tables[name]["status_estimates"] = own.parameters.assign(std_error=errors)
        tables[name]["status_statistics"] = pd.DataFrame([own.statistics])
    details = {
        key: pd.concat({name: own[key] for name, own in tables.items()}, names=["group"])
        .reset_index("group")
        .reset_index(drop=True)
        for key in tables[POOLED]
    }
    return replace(
        fit,
        details=details,
        left_out={**excluded, **fit.left_out},
        notes=(*notes, *fit.notes),
        warnings=(*fit.warnings, *warnings),
    )


def check_expected_signs(signs: Mapping[str, str], terms: Sequence[str]) -> None:
    for term in signs:
        if term not in terms:
            raise InputError(f"expected_signs names {term}. {suggestion(term, terms)}")


def _fitted_rows(panel: PartitionedPanel, holdout: Holdout) -> PartitionedPanel:
    staying = panel.select(not_prepaid, ["state"])
    return staying.select(holdout.kept, holdout.columns) if holdout.rule else staying


def _one_sided_levels(panel: PartitionedPanel, spec: Specification) -> list[str]:
    """The levels whose fitted rows all improve, or all worsen."""
    design = spec.design
    rows, required = _fitted_rows(panel, spec.holdout), [*design.columns, *spec.also_required]
    found = outcomes_by_level(rows, design, required, ["previous", "state"], outcome_codes)
    return [
        f"{level} has the outcome {OUTCOMES[min(codes)]} on every row"
        for level, codes in found.items()
        if codes in ({0}, {2})
    ]


def _fit_groups(
    panel: PartitionedPanel, by: str, fit_rows: Callable[[PartitionedPanel], Fit]
) -> tuple[dict[str, Fit], list[str]]:
    sizes: Counter[Any] = Counter()
    for found in panel.map(partial(_group_sizes, by), [by]):
        sizes.update(found)
        if len(sizes) > _MOST_GROUPS:
            raise InputError(f"by = {by} has over {_MOST_GROUPS} values. Group them first.")
    fits, warnings = {}, []
    for value in sorted(sizes):
        rows, name = panel.select(partial(_in_group, by, value), [by]), value_text(value)
        name = str(value) if name in fits else name
        try:
            fits[name] = fit_rows(replace(rows, rows=sizes[value]))
            warnings += [f"For {by} {name}: {warning}" for warning in fits[name].warnings]
        except InputError as error:
            warnings.append(f"No separate fit for {by} {name}: {error}")
    return fits, warnings


def _group_sizes(by: str, rows: pd.DataFrame) -> dict[Any, int]:
    return {value: size for value, size in rows[by].value_counts().items() if size}


def _in_group(by: str, value: Any, rows: pd.DataFrame) -> BoolArray:
    return rows[by].isin([value]).to_numpy()


def _fit(panel: PartitionedPanel, spec: Specification, options: OrderedLogitOptions) -> Fit:
    covariance, signs, what_if = options.covariance, options.expected_signs, options.what_if
    design, size = spec.design, len(spec.design.terms) + 2
    with panel.workers.keep(spec.make, panel.partitions) as blocks:
        summaries = blocks.summaries
        left_out = sum((summary.left_out for summary in summaries), Counter[str]())
        warnings = _check_support(summaries, size, left_out)
        counts = np.sum([summary.rows for summary in summaries], axis=0)
        rows, loans = int(counts.sum()), sum(summary.loans for summary in summaries)
        with explained_by(partial(_one_sided_levels, panel, spec)):
            theta, cov, value, cluster_warnings = _estimate(blocks, design.terms, covariance)
        count = partial(ordered_summaries.count_predictions, theta, counts / rows)
        predictions = sum_over(blocks, count)

    null = float(counts @ np.log(counts / rows))
    prepaid = sum(summary.prepaid for summary in summaries)
    notes = ["A positive coefficient makes a worse payment status more likely."]
    if prepaid:
        notes.append(f"{prepaid:,} moves to prepaid are left out.")
    if held := left_out[HELD_OUT]:
        notes.append(f"{held:,} loans, a random {100 * float(spec.holdout.rule):g}%, are held out.")
    elif spec.holdout.rule:
        warnings.append("The hold-out drew no loan, so nothing is tested out of sample.")
    if unclassified := sum(summary.unclassified for summary in summaries):
        notes.append(
            f"{unclassified:,} held-out rows are not classified: each has a category, or a value "
            "beyond a spline's bounds, that the fit never saw."
        )
    labels = [("coefficient", EQUATION, term) for term in design.terms]
    details = {
        "status_means": ordered_summaries.means_by_outcome(design.terms, summaries),
        "status_classification": ordered_summaries.classification_table(predictions),
    }
    if spec.sampled:
        sample = stack([summary.sample for summary in summaries])
        details["status_effects"] = ordered_summaries.marginal_effects(
            design, theta, sample, signs, options.pooled
        )
        details["status_effects"]["rows"] = len(sample)
    if what_if:
        add_up = partial(ordered_summaries.what_if_sums, spec, theta, list(what_if.values()))
        sums = sum(panel.workers.map(add_up, panel.partitions), np.zeros(1))
        details["status_what_if"] = ordered_summaries.what_if_table(list(what_if), sums)
    fit = Fit(
        estimator="ordered_logit",
        covariance="clustered by loan" if covariance == "clustered" else covariance,
        parameters=parameter_table([*labels, *(("cut_point", EQUATION, c) for c in _CUTS)], theta),
        joint_cov=cov,
        designs={EQUATION: design},
        statistics={
            "rows": rows,
            "loans": loans,
            **dict(zip(OUTCOMES, counts.tolist(), strict=True)),
            "prepaid_left_out": prepaid,
            "lower_cut": float(theta[-2]),
            "upper_cut": float(theta[-1]),
            "log_likelihood": value,
            "null_log_likelihood": null,
            "rescaled_r_squared": math.expm1(2 * (null - value) / rows)
            / math.expm1(2 * null / rows),
            "parameters": size,
            "aic": 2 * size - 2 * value,
            "bic": math.log(loans) * size - 2 * value,
        },
        left_out=dict(sorted(left_out.items())),
        warnings=(*warnings, *cluster_warnings),
        notes=tuple(notes),
    )
    if signs:
        details["status_signs"] = ordered_summaries.sign_agreement(fit.tidy(), signs)
    return replace(fit, details=details)


def _check_support(summaries: Sequence[Summary], size: int, left_out: Counter[str]) -> list[str]:
    """Loans are counted, not months: one loan that falls behind ten times is one witness."""
    loans = np.sum([summary.loans_with for summary in summaries], axis=0)
    if loans.min() >= _WARN_BELOW * size:
        return []
    lost = "".join(f"; {count:,} loans left out: {why}" for why, count in left_out.items())
    found = (
        f"only {loans.min():,} fitted loans have the outcome {OUTCOMES[loans.argmin()]}{lost}. "
        f"{size} parameters need {_REFUSE_BELOW * size} such loans, and {_WARN_BELOW * size} to be "
        "trusted. Use more loans or fewer terms, or report roll rates alone."
    )
    if loans.min() < _REFUSE_BELOW * size:
        raise InputError(f"Too few loans for this model: {found}")
    return [f"The estimates are fragile: {found}"]


def _estimate(
    blocks: Kept[Block, Summary], terms: Sequence[str], covariance: str
) -> tuple[FloatArray, FloatArray, float, list[str]]:
    """The parameters, their covariance, the log-likelihood and any warnings."""
    summaries = blocks.summaries
    counts = np.sum([summary.rows for summary in summaries], axis=0)
    centres = np.sum([summary.sums for summary in summaries], axis=(0, 1)) / counts.sum()
    ends = np.array([[c.lowest, c.highest] for c in summaries if c.loans])
    ranges = np.append(np.abs(ends - centres).max(axis=(0, 1)), [1, 1])

    def evaluate(theta: FloatArray) -> Derivatives:
        if theta[-2] >= theta[-1]:
            return -np.inf, theta, np.diag(theta)
        return add_derivatives(blocks.map(partial(derivatives, centres, theta)))

    start = np.append(np.zeros(len(terms)), logit(counts.cumsum()[:2] / counts.sum()))
    at_start = evaluate(start)
    own, cross, cuts = -at_start[2][:-2, :-2], -at_start[2][:-2, -2:], -at_start[2][-2:, -2:]
    total = 1e2 * (np.diag(own) + 1e-9 * centres**2 * cuts.sum())
    check_rank(
        own - cross @ np.linalg.solve(cuts, cross.T), total, terms, EQUATION, "the cut points"
    )
    top = maximize(evaluate, start, [*terms, *_CUTS], ranges=ranges, at_start=at_start)
    cov, warnings = top.cov, list[str]()
    if covariance == "clustered":
        meat = sum_over(blocks, partial(loan_meat, centres, top.point))
        cov, warnings = clustered(cov, meat, sum(summary.loans for summary in summaries), "loan")
    uncentre = np.eye(len(start))
    uncentre[-2:, :-2] = centres
    return uncentre @ top.point, uncentre @ cov @ uncentre.T, float(top.value), warnings
