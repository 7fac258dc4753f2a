"""A projection, step by step. The library and the project stage both take these steps."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import one_blas_thread
from hazards.covariates.definitions import optional_covariates
from hazards.covariates.evaluation import forget_annuities
from hazards.covariates.payment_states import FORBEARANCE, STATE
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.formulas.conditions import EXCLUDED
from hazards.projection.active_loans import (
    book_means,
    checked_schedules,
    project_active_loans,
)
from hazards.projection.book import Book
from hazards.projection.book_totals import Aggregation
from hazards.projection.cases import Scenarios, check_cases, unit_warnings
from hazards.projection.checks import (
    against_experience,
    against_fit,
    frozen_columns,
    idle_paths,
    last_year,
    milder_stresses,
    passing_zero_hazards,
    unemployment_series,
    wrong_directions,
)
from hazards.projection.delinquency import check_states, with_forbearance
from hazards.projection.engine.equations import check_hazard_model
from hazards.projection.engine.first_lien import first_lien_fit
from hazards.projection.engine.opening import Setting
from hazards.projection.engine.projector import Projector, draw_parameters
from hazards.projection.first_lien import first_lien_projector, first_lien_severity, scored_book
from hazards.projection.live_loans import live_loans, scheduled_balances
from hazards.projection.new_loans import NewLoans, project_new_loans
from hazards.projection.options import CALIBRATED, FEDERAL_RESERVE, Options
from hazards.projection.reconciliation import (
    Items,
    add_items,
    left_out_item,
    owed_by,
    reconcile,
    standing_columns,
    with_standing,
)
from hazards.projection.results.breakdowns import LOAN_COLUMNS, TakeLoans
from hazards.projection.results.projected import Computed, Disclosures
from hazards.projection.results.summary import Summary, percentile_rows
from hazards.projection.scope import check_scope, frozen_inputs, loans_meeting, with_groups
from hazards.projection.severity import chosen_severity
from hazards.published import calibrated
from hazards.published.dqvo_1996 import ASSUMED, COLUMNS, published_model
from hazards.results.absorbed import EFFECTS
from hazards.results.prediction import covariates_of, where_of
from hazards.results.stability import tally_inputs
from hazards.scenarios.paths import Paths

_OLDEST = 601  # quarters: the longest term and then the longest projection
_WIDE = 3
_ZERO_AT_FIRST = ["age", "poption", "burnout"]  # in a new loan
_RESULT_COLUMNS = {"scenario", "case", "loans", "paths", "balance", "model"}
_SPE_LEVELS = (
    "The SPE leaves out cells with no prepayment or no default, so its hazards can be far too "
    'high. For the level of losses, project a model with estimator = "mle".'
)


@one_blas_thread
def project_book(
    fit: Fit | None,
    book: Book,
    spec: Options,
    *,
    stated_paths: Mapping[str, Paths],
    weights: str | None,
    seed: int,
    take_loans: TakeLoans | None = None,
) -> Computed:
    """Project the book's active loans, or new ones like them, in every case of `spec`.

    Without a `fit`, `spec` names the model. Without `stated_paths`, paths are drawn.
    With `spec.by_loan`, `take_loans` is given the loans' own results, a partition at a time.
    """
    taken = {*_RESULT_COLUMNS, *(LOAN_COLUMNS if spec.by_loan else ())}
    if clash := spec.cases.keys() & taken:
        raise InputError(f"cases.{min(clash)} is a column of the results. Rename the covariate.")
    spec.check_scenario_names(stated_paths)
    columns = list(book.partitions[0]().columns)
    whole_book = book = with_standing(book, columns)
    panel = book.panel() if spec.loans == "new" else None
    covariates = covariates_of(fit) if fit else COLUMNS
    check_cases(spec, book.series, [*covariates, *panel.columns] if panel else ())
    disclosures = Disclosures()
    if weights:
        disclosures.assumed["weights"] = (
            f"{weights}, in every count, balance and mean of the study's loans"
        )
    is_calibrated = fit is None and spec.model == CALIBRATED
    is_first_lien = fit is None and spec.model == FEDERAL_RESERVE
    fit = first_lien_fit() if is_first_lien else _model(fit, is_calibrated, disclosures)
    setting = _setting(book, is_calibrated, _optional(book, columns, spec, disclosures))
    if fit.has_states and not is_first_lien:
        check_states(fit, spec, [*columns, *standing_columns(book, columns)])
    series = [*book.market.series, *setting.optional]
    check_scope(fit.options, book.groups, series, on_paths=True, variables=book.variables)
    setting = with_forbearance(setting, fit, spec, columns, disclosures)
    excluded = np.zeros(3)
    if where := where_of(fit):
        book, others = loans_meeting(book, where, partial(_count_live, book.end, weights))
        disclosures.assumed["where"] = f"only the loans where {where.condition.strip()} are used"
        if panel is not None:
            panel = panel.select(where.met, where.columns)
        elif isinstance(others, np.ndarray):
            live, balance, excluded = others[0], others[1], others[2:]
            if live:
                disclosures.left_out[EXCLUDED], disclosures.balances[EXCLUDED] = (
                    int(live),
                    float(balance),
                )
    choose_severity = first_lien_severity if is_first_lien else chosen_severity
    severity = choose_severity(book, spec, weights, disclosures)
    draws = _parameter_draws(fit, spec.draws, seed, disclosures)
    disclosures.assumed["ages"] = (
        f"those over {fit.oldest_age} quarters take the last baseline hazard"
    )
    if fit.has_states:
        disclosures.assumed["ages"] = f"those over {fit.oldest_age} quarters count as that age"
    elif "age" in setting.sources(covariates_of(fit)):
        disclosures.assumed["ages"] += ", and age stops there in the formulas too"
    rate = spec.discount_rate
    discounted_at = "each loan's note rate" if isinstance(rate, str) else f"{rate:g} a year"
    disclosures.assumed["discount_rate"] = f"{discounted_at}, compounded quarterly"

    means = book_means(book, weights)
    maker = Scenarios(spec, book.market, book.end, stated_paths, means, is_calibrated)
    scenarios = maker.build(seed)
    disclosures.assumed |= maker.assumed
    disclosures.warnings += maker.warnings.values()
    disclosures.warnings += unit_warnings(spec, stated_paths, book.market)
    projector = Projector(fit, setting, spec.discount_rate, severity.cltv_slope)
    scored, unscored = book, Items()
    if is_first_lien:
        projector = first_lien_projector(projector, book.market, spec, stated_paths.values())
        scored, unscored = scored_book(book, projector, weights, disclosures)
    held = {*columns, *spec.cases} - ({STATE, FORBEARANCE} if fit.has_states else set())
    disclosures.warnings += idle_paths(spec, stated_paths, projector)
    disclosures.warnings += dict.fromkeys(frozen_columns(book, fit, setting, columns))
    disclosures.warnings += frozen_inputs(fit, book, held)
    disclosures.warnings += passing_zero_hazards(fit, setting)
    disclosures.warnings += _unseen_groups(fit, setting)

    groups = steps = reconciliation = experience = schedules = pd.DataFrame()
    if panel is None:
        aggregation = Aggregation(
            projector=projector, severity=severity, weights=weights, seed=seed
        )
        summaries, groups, steps, book_totals = project_active_loans(
            scored, spec, aggregation, scenarios, draws, disclosures, take_loans
        )
        items = book_totals.items | {left_out_item(EXCLUDED): excluded}
        add_items(items, unscored)
        unresolved_loss = book_totals.unresolved[-1] if fit.has_states else None
        owed, recent = book_totals.owed, book_totals.last_year
        if scored is not whole_book:  # the projection did not read every loan
            owed = whole_book.add_up(partial(owed_by, book.end, weights))
        if scored is not book:
            recent = book.add_up(partial(last_year, book.end, weights))
        reconciliation = reconcile(whole_book, weights, items, owed, disclosures, unresolved_loss)
        sample, inputs = book_totals.sample, book_totals.inputs
        schedules = checked_schedules(spec.schedules, book_totals.schedules)
    else:
        new = NewLoans(spec, fit, book.market, setting, panel, weights, severity)
        summaries, loans = project_new_loans(book, projector, scenarios, draws, new, disclosures)
        projector, sample = replace(projector, fit=new.fit), loans[: len(new.profiles)]
        loans = with_groups(loans.drop(columns=_ZERO_AT_FIRST), fit.inputs, book.groups)
        inputs = [tally_inputs(fit.inputs, loans)]
    cases, quarters = _stacked(summaries, ["scenario", *spec.cases])

    stability = against_fit(fit, inputs, disclosures)
    if panel is None:
        experience = against_experience(book, spec, recent, cases, quarters, disclosures)
    unemployment = unemployment_series(spec, book)
    disclosures.warnings += wrong_directions(projector, sample, scenarios, unemployment)
    disclosures.warnings += milder_stresses(spec, scenarios, cases, unemployment)
    forget_annuities()
    if (cases["default_probability_upper"] > _WIDE * cases["default_probability_lower"]).any():
        disclosures.warnings.append(
            f"The 95% interval for default spans more than a factor of {_WIDE}. The model rests "
            "on few defaults of loans like these, at these ages or in such a market."
        )
    percentiles = percentile_rows(summaries)
    return Computed(
        cases,
        quarters,
        disclosures,
        groups,
        steps,
        percentiles,
        book.end,
        reconciliation,
        experience,
        stability,
        schedules,
    )


def _model(fit: Fit | None, is_calibrated: bool, disclosures: Disclosures) -> Fit:
    if is_calibrated:
        disclosures.assumed |= calibrated.ASSUMED
        disclosures.warnings.append(calibrated.WARNING)
        return calibrated.calibrated_model()
    if fit is None:
        disclosures.assumed |= ASSUMED
        return published_model()
    check_hazard_model(fit)
    if fit.estimator == "spe":
        disclosures.warnings.append(_SPE_LEVELS)
    return fit


def _count_live(quarter: int, weights: str | None, loans: pd.DataFrame) -> FloatArray:
    """The number of live loans and their scheduled balance, and then what all are `owed_by`."""
    live, _ = live_loans(loans, quarter)
    return np.array(
        [len(live), np.nansum(scheduled_balances(live)), *owed_by(quarter, weights, loans)]
    )


def _unseen_groups(fit: Fit, setting: Setting) -> Iterator[str]:
    """A warning for each absorbed group or season with levels that the fit never saw."""
    possible = {name: group.names for name, group in setting.groups.items()}
    possible["season"] = ("Q1", "Q2", "Q3", "Q4")
    for name in fit.absorbed:
        effects = fit.details[EFFECTS]
        seen = set(effects["level"][effects["variable"] == name])
        if unseen := [level for level in possible.get(name, ()) if level not in seen]:
            yield f"The fit never saw {name} {listing(unseen)}. Any loan there takes the average."


def _parameter_draws(fit: Fit, count: int, seed: int, disclosures: Disclosures) -> FloatArray:
    """A row for each draw. There are none if no parameter has a standard error."""
    has_error = np.diag(fit.joint_cov) > 0
    if count == 0 or not has_error.any():
        return np.empty((0, 0))
    disclosures.assumed["intervals"] = f"95%, from {count} normal draws of the model's parameters"
    if not has_error.all():
        disclosures.assumed["intervals"] += (
            f"; {np.sum(~has_error)} with no standard error stay fixed"
        )
    if fit.absorbed:
        disclosures.assumed["intervals"] += f"; the effects of {listing(fit.absorbed)} stay fixed"
    return draw_parameters(fit, count, seed)


def _optional(book: Book, columns: list[str], spec: Options, disclosures: Disclosures) -> list[str]:
    """The optional covariates that follow the paths: all but the user's own."""
    optional = optional_covariates(columns, book.market.series, book.groups)
    for name in sorted(spec.cases.keys() & optional):
        disclosures.warnings.append(
            f"cases.{name} holds it fixed, so it does not follow the paths."
        )
        optional.remove(name)
    return optional


def _setting(book: Book, is_calibrated: bool, optional: list[str]) -> Setting:
    variances = book.market.variances(_OLDEST)
    if is_calibrated:
        variances[:] = calibrated.DISPERSION.variance(np.arange(_OLDEST + 1))
    return Setting(
        deviations=np.sqrt(np.vstack([variances, variances.mean(axis=0)])),
        quarter=book.end,
        lattice=book.market.lattice,
        groups=book.groups,
        lags=book.lags,
        optional=optional,
        series=list(book.market.series),
        variables=book.variables,
    )


def _stacked(summaries: list[Summary], labels: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each case, and one for each case and quarter. Both number the cases in `case`."""
    cases = pd.DataFrame([summary.row for summary in summaries]).rename_axis("case").reset_index()
    quarters = pd.concat(dict(enumerate(summary.quarters for summary in summaries)), names=["case"])
    quarters = quarters.reset_index("case").reset_index(drop=True)
    return cases[[*labels, *cases.columns.drop(labels)]], quarters
