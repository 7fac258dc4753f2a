"""The joint likelihood of prepayment and default on every loan-quarter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import Kept, one_blas_thread
from hazards.data.ages import CAUSES
from hazards.data.arguments import check_whole, checked_panel
from hazards.data.partitions import PartitionedPanel
from hazards.data.rows import complete_rows, has_values, require_columns
from hazards.errors import InputError, listing
from hazards.estimators.mle import joint
from hazards.estimators.mle.blocks import (
    Baseline,
    Block,
    Specification,
    Summary,
    WithoutRecency,
    make_block,
)
from hazards.estimators.mle.covariance import covariance_of
from hazards.estimators.mle.layout import ABSORBED, Layout
from hazards.estimators.mle.maximum import identified, is_plausible, search_types, warm_start
from hazards.estimators.mle.proportionality import proportionality_tests
from hazards.estimators.mle.reported import (
    add_pooled_baselines,
    add_slopes,
    add_smooth_baselines,
    add_types,
    report_effects,
    uncentre,
)
from hazards.estimators.options import MleOptions
from hazards.estimators.preset.preset import PRESET, Preset, choose
from hazards.estimators.preset.terms import TEXT_COLUMNS
from hazards.fitting.driver import (
    Sample,
    add_left_out,
    fit_hazards,
    likelihood_of,
    likelihood_statistics,
    no_usable_rows,
    period_of,
)
from hazards.fitting.fit import Fit
from hazards.fitting.identification import EmptyLevels, explained_by, levels_without_events
from hazards.fitting.newton import Maximum, maximize
from hazards.fitting.recency import Recency, with_one_equation_of
from hazards.fitting.reported import Reported
from hazards.formulas.design import Design
from hazards.results.absorbed import EFFECTS, find_levels

PROPORTIONALITY = "proportional_hazards"
"""The key in a fit's `details`."""


@one_blas_thread
def fit_mle(
    panel: pd.DataFrame | PartitionedPanel,
    *,
    prepay: str | None = None,
    default: str | None = None,
    preset: Literal["forecast"] | None = None,
    covariance: Literal["unadjusted", "robust", "clustered"] | None = None,
    cluster: str | Sequence[str] | None = None,
    weights: str | None = None,
    mass_points: int = 1,
    restarts: int = 4,
    seed: int = 0,
    before_entry: pd.DataFrame | None = None,
    holdout: float | str | None = None,
    where: str | None = None,
    absorb: str | Sequence[str] = (),
    baseline: str | None = None,
    proportional_hazards: bool = False,
    half_life: float | None = None,
    half_life_for: Literal["prepay", "default"] | None = None,
) -> Fit:
    """Fit the hazards of prepayment and default by their joint likelihood.

    Each cause-specific hazard is `exp(effect[age] + x'b)`, and is constant within a period. Right
    censoring and left truncation follow from the ages at which a loan has rows.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and age at risk, with `loan_id`, `age`, the covariates, and `event`: 1 for
        a prepayment, 2 for a default, and otherwise 0.
    prepay, default : str, optional
        The formulas, such as `"poption + pneq"`. With only one, the other exit is censoring.
    preset : {"forecast"}, optional
        Chooses the formulas from the rows fitted, and a baseline and a half-life unless they are
        given. See `details["preset"]`, and `forecast_preset`.
    covariance : {"unadjusted", "robust", "clustered"}, optional
        The standard errors: from the observed Hessian, robust by row, or clustered. By default they
        are clustered if `cluster`, `weights` or `half_life` is given, and otherwise unadjusted.
    cluster : str or list of str, optional
        The column to cluster by, or two for two-way clustering. By default clusters are loans.
    weights : str, optional
        A column with each loan's sampling weight, such as 10 where one loan in ten was kept.
    mass_points : int
        The number of unobserved borrower types, up to 50. See the fit's `types`.
    restarts : int
        How many starts search for the mass points.
    seed : int
        Seeds those starts, and the draw of a hold-out.
    before_entry : DataFrame, optional
        Late entrants' rows for the ages before they were observed. Only mass points use them.
    holdout : float or str, optional
        A share of the loans, or a first quarter such as `"2015Q1"`, to keep for `validate`.
    where : str, optional
        A condition that the rows must meet, such as `"vintage >= 2005 and state != 'CA'"`.
    absorb : str or list of str, optional
        Columns whose every value gets a fixed effect. See `details["absorbed_effects"]`.
    baseline : str, optional
        A formula in `age`, such as `"bs(age, df=5)"`, in place of one effect for each age.
    proportional_hazards : bool
        Whether to test that each term's effect does not change with age. See
        `details["proportional_hazards"]`.
    half_life : float, optional
        In quarters. A row's weight halves for every so many that it lies before the last.
    half_life_for : {"prepay", "default"}, optional
        The one equation that takes the half-life. By default both do.

    Returns
    -------
    Fit
        Its coefficients are log hazard ratios. With both formulas it can be projected.

    Examples
    --------
    >>> import hazards
    >>> panel = hazards.simulate(500, seed=1).panel()
    >>> fit = hazards.fit_mle(panel, prepay="poption", default="pneq")
    >>> fit.params.round(1).to_dict()
    {('prepay', 'poption'): 3.6, ('default', 'pneq'): 6.0}
    """
    options = MleOptions.of(locals())
    if options.mass_points > 1 and seed is not None:
        check_whole("seed", seed, least=0)
    if options.preset:
        _require_quarters(panel)
    solve = partial(_solve_preset if options.preset else _solve, options)
    texts = TEXT_COLUMNS if options.preset else ()
    return fit_hazards(solve, panel, options, seed, before_entry=before_entry, also_read=texts)


@one_blas_thread
def forecast_preset(panel: pd.DataFrame | PartitionedPanel) -> Preset:
    """Give the formulas, baseline and half-life that the forecast preset chooses for a panel.

    They are those of `fit_mle(panel, preset="forecast")`. The model is fitted, to check its signs.

    Parameters
    ----------
    panel : DataFrame
        One row per loan and quarter of age, as `build_panel` makes it. Loan columns are known by
        the agency readers' names and units, and unemployment as `unemploy`, in percent.

    Returns
    -------
    Preset
        It prints as lines for a study file. Edit its `options`, and pass them to `fit_mle`.

    Examples
    --------
    >>> import hazards
    >>> panel = hazards.simulate(500, seed=1).panel()
    >>> hazards.forecast_preset(panel).options["default"]
    'ls(cltv, knots=[0, 1.4])'
    """
    _require_quarters(panel)
    rows = checked_panel(panel, used=TEXT_COLUMNS)[0]
    return _settled_preset(MleOptions(preset="forecast"), Sample(rows, {}))[0]


def _require_quarters(panel: object) -> None:
    if (period := period_of(panel)) != "quarter":
        raise InputError(
            f"The preset's knots are in quarters, and this panel's rows are {period}s. Write "
            "formulas, or build the panel from the loans."
        )


def _solve_preset(stated: MleOptions, sample: Sample) -> Fit:
    """The fit's options keep no formula and no chosen baseline, so that a refit chooses anew."""
    require_columns(stated.columns, sample.rows.columns, "weights, half_life, cluster or absorb")
    chosen, options, fit = _settled_preset(stated, sample)
    settled = ("half_life", "half_life_for", "covariance")
    return replace(
        fit,
        options={key: options.recorded[key] for key in settled},
        details={**fit.details, PRESET: chosen.to_frame()},
        notes=(*chosen.notes, *fit.notes),
        warnings=(*chosen.warnings, *fit.warnings),
    )


def _settled_preset(stated: MleOptions, sample: Sample) -> tuple[Preset, MleOptions, Fit]:
    """Choose the terms, and refit without one slope at a time until none has the wrong sign."""
    chosen = choose(
        sample.rows,
        half_life=stated.half_life,
        half_life_for=stated.half_life_for,
        weighs_recency=stated.mass_points == 1,
        baseline=stated.baseline,
        absorbed=stated.absorbed,
        also_required=stated.columns,
    )
    if stated.mass_points > 1 and not set(CAUSES) <= chosen.options.keys():
        raise InputError("mass_points needs both prepayments and defaults. Remove it.")
    keys = ("baseline", "half_life", "half_life_for")
    options = stated.model_copy(update={key: chosen.options.get(key) for key in keys})
    while True:
        formulas = {cause: chosen.options[cause] for cause in CAUSES if cause in chosen.options}
        fit = _solve(options, replace(sample, formulas=formulas), chosen)
        if not (simpler := chosen.with_sensible_signs(fit)):
            return chosen, options, fit
        chosen = simpler


def _solve(options: MleOptions, sample: Sample, preset: Preset | None = None) -> Fit:
    """For a `preset` that will drop a default slope, only that equation need be right."""
    panel = sample.rows
    require_columns(options.columns, panel.columns, "weights, half_life, cluster or absorb")
    empty = sample.learn(options.columns, has_age_effects=not options.baseline)
    spec = Specification(
        designs=empty.designs,
        weights=options.weights,
        recency=Recency.of(panel, options.half_life),
        clusters=options.clusters,
        absorbed=find_levels(panel, options.absorbed),
        dense=options.mass_points > 1,
    )
    if options.baseline:
        spec = replace(spec, baseline=learn_baseline(options.baseline, panel, spec.required))
    with panel.workers.keep(partial(make_block, spec), panel.partitions) as blocks:
        likelihood = _Likelihood(options, panel, empty, spec, blocks)
        if options.half_life_for and len(spec.designs) > 1:
            unweighted = likelihood.without_half_life()
            solution = unweighted.maximum(start=likelihood.layout.start)
            other = unweighted.fit(solution)
            if preset and options.half_life_for == "prepay" and preset.with_sensible_signs(other):
                return other
            fit = likelihood.fit(likelihood.maximum(start=solution.top.point))
            return with_one_equation_of(other, fit, options.half_life_for)
        solution = likelihood.maximum()
        if options.mass_points == 1:
            return likelihood.fit(solution)
    # Mass points need blocks that also hold the ages which each loan survived unobserved.
    spec = replace(spec, stand_in_ages=solution.layout.stand_in_ages)
    with panel.workers.keep(partial(make_block, spec), panel.partitions) as blocks:
        likelihood = _Likelihood(options, panel, empty, spec, blocks)
        return likelihood.fit(likelihood.maximum_with_types(solution, sample.seed))


@dataclass(frozen=True)
class _Solution:
    """The parameters' layout, their maximum, and what there is to say of it."""

    layout: Layout
    top: Maximum
    notes: Sequence[str]
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class _Likelihood:
    """A model's likelihood on the rows of `panel`, which the workers hold as `blocks`."""

    options: MleOptions
    panel: PartitionedPanel
    empty: EmptyLevels
    spec: Specification
    blocks: Kept[Block, Summary]

    def without_half_life(self) -> Self:
        """The same rows, with every quarter weighted alike."""
        dated = self.panel.select(partial(has_values, ["quarter"]), ["quarter"])
        spec = replace(self.spec, recency=None)
        return replace(self, panel=dated, spec=spec, blocks=WithoutRecency(self.blocks))

    @cached_property
    def layout(self) -> Layout:
        if not any(summary.loans for summary in self.blocks.summaries):
            raise no_usable_rows(self._left_out)
        return Layout.of(self.spec, self.blocks.summaries, self.empty.terms)

    def maximum(self, start: FloatArray | None = None) -> _Solution:
        """The maximum with one type of borrower."""
        spec, empty = self.spec, self.empty
        layout = self.layout if start is None else replace(self.layout, start=start)
        evaluate, effects = likelihood_of(self.blocks, partial(joint.derivatives, layout)), None
        warm = warm_start(spec, layout, self.blocks)
        if warm is not None and is_plausible(layout, (at_start := evaluate(warm))[2]):
            layout = replace(layout, start=warm)
            effects = layout.of_kind("baseline") | layout.of_kind(ABSORBED)
        else:
            at_start = evaluate(layout.start)
        with explained_by(partial(levels_without_events, self.panel, empty, self.options.columns)):
            layout, overlaps = identified(spec, layout, at_start[2])
            top = maximize(
                evaluate,
                layout.start,
                layout.names,
                ranges=layout.ranges,
                fixed=layout.fixed,
                may_drift=layout.of_kind(ABSORBED),
                at_start=at_start,
                log_rates=effects,
            )
        recency = [spec.recency.note] if spec.recency else []
        return _Solution(layout, top, [*empty.notes, *overlaps, *recency])

    def maximum_with_types(self, one_type: _Solution, seed: int) -> _Solution:
        """The highest maximum with mass points, from seeded starts around that with one type."""
        layout, types, restarts = one_type.layout, self.options.mass_points, self.options.restarts
        top, reached = search_types(
            self.blocks,
            layout,
            one_type.top.point,
            types,
            restarts,
            seed,
            self.panel.workers.threads,
        )
        warnings = []
        if reached == 1:
            warnings.append(
                f"Only one of {restarts} starts reached this maximum, and a higher one may "
                "exist. Raise restarts."
            )
        if guessed := sum(summary.guessed_histories for summary in self.blocks.summaries):
            warnings.append(
                f"{guessed:,} late entrants lack covariates before entry. Their first observed "
                "values stand in when the types' shares are conditioned on survival to entry."
            )
        return replace(one_type, top=top, warnings=warnings)

    def fit(self, solution: _Solution) -> Fit:
        """The reported parameters, with their covariance and any tests."""
        options, spec, blocks = self.options, self.spec, self.blocks
        layout, top = solution.layout, solution.top
        reported = Reported(notes=list(solution.notes), warnings=list(solution.warnings))
        theta, causes, details = top.point, list(spec.designs), {}
        add_slopes(reported, spec, layout, theta)
        if spec.baseline:
            add_smooth_baselines(reported, layout, theta, spec.baseline, causes)
            reported.notes.append(f"The baseline is a constant plus {options.baseline}.")
        else:
            sandwich = options.errors != "unadjusted"
            add_pooled_baselines(reported, blocks, layout, theta, causes, sandwich)
        if count := int(layout.unsurvived.sum()):
            reported.notes.append(
                f"Ages that no loan survives, whose hazard is infinite in the fit: {count}."
            )
        uncentre(reported, layout, theta)
        if spec.absorbed:
            details[EFFECTS] = report_effects(reported, spec, blocks, layout, theta)
        unbounded = add_types(reported, layout, theta) if options.mass_points > 1 else []

        derivatives = np.array(reported.derivatives)
        covariance = covariance_of(
            derivatives, top.solve, options.errors, spec, blocks, layout, theta
        )
        for row in unbounded:
            _, cause, name = reported.labels[row]
            reported.warnings.append(
                f"The {cause} hazard of {name} is at the edge of the range searched beside type "
                "1's: one of the two never ends that way. It has no standard error."
            )
        if options.proportional_hazards:
            details[PROPORTIONALITY] = proportionality_tests(
                self.panel, spec, self.empty, layout, theta, options.errors
            )
        fit = reported.fit(
            covariance,
            estimator="mle",
            designs=spec.designs,
            statistics={**self._statistics(layout, top), **covariance.counts},
            details=details,
            left_out=self._left_out,
        )
        for matrix in (fit.joint_cov, *fit.one_way_covs):
            matrix[unbounded, :] = matrix[:, unbounded] = np.nan
        return fit

    @property
    def _left_out(self) -> dict[str, int]:
        return add_left_out(summary.left_out for summary in self.blocks.summaries)

    def _statistics(self, layout: Layout, top: Maximum) -> Mapping[str, Any]:
        loans = sum(summary.loans for summary in self.blocks.summaries)
        parameters = len(top.point) - int(layout.fixed.sum())
        events = {"prepay": ("prepayments", 1), "default": ("defaults", 2)}
        return {
            "rows": int(layout.exits.sum()),
            "loans": loans,
            **{
                name: int(layout.exits[k].sum())
                for name, k in map(events.__getitem__, self.spec.designs)
            },
            **likelihood_statistics(top.value, parameters, loans),
            "mass_points": self.options.mass_points,
            "iterations": top.iterations,
            "weighted": int(self.spec.weights is not None),
        }


def learn_baseline(formula: str, panel: PartitionedPanel, required: Sequence[str]) -> Baseline:
    """Its knots come from the ages of the rows fitted. Younger ages take the youngest's values."""
    counts = pd.Series(dtype=float)
    for own in panel.map(partial(_count_ages, required), ["loan_id", "age", *required]):
        counts = counts.add(own, fill_value=0)
    counts = counts[counts > 0]
    if counts.empty:
        raise InputError(f"No loan has all of {listing(required)}. Supply them.")
    thinning = max(1.0, counts.sum() / 2e6)
    ages = np.repeat(counts.index.to_numpy(), np.ceil(counts / thinning).astype(int))
    design = Design.learn(formula, pd.DataFrame({"age": ages}))
    every_age = np.maximum(np.arange(ages.max() + 1), ages.min())
    return Baseline(design.terms, design.matrix(pd.DataFrame({"age": every_age})).T)


def _count_ages(required: Sequence[str], rows: pd.DataFrame) -> pd.Series:
    return pd.Series(np.bincount(complete_rows(rows, required)[0]["age"].astype(np.int64)))
