"""New loans for a projection's cases. What a case leaves unstated is typical of the study's."""

import re
from collections import Counter
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.definitions import COVARIATES, RESERVED_COVARIATES
from hazards.covariates.history import means_by_source, typical_past
from hazards.covariates.payment_states import FORBEARANCE
from hazards.covariates.registry import PRICES, RATE
from hazards.data.ages import CAUSES
from hazards.data.groups import INCOME_GROUPS
from hazards.data.partitions import PartitionedPanel, unique
from hazards.data.rows import loan_starts, weights_of
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.formulas.design import formula_columns
from hazards.formulas.variables import Variables
from hazards.market.whole import Market
from hazards.projection.book import Book
from hazards.projection.cases import Extent, combinations
from hazards.projection.checks import zero_hazard_warning, zero_hazards
from hazards.projection.engine.opening import AREA, OPENING, SEVERITY, SOURCE, Setting
from hazards.projection.engine.projector import Projector
from hazards.projection.options import Options
from hazards.projection.results.projected import Disclosures
from hazards.projection.results.summary import Case, Summary, summarise
from hazards.projection.scope import why_frozen, with_derived, with_groups
from hazards.projection.severity import Severity
from hazards.results.absorbed import EFFECTS
from hazards.results.prediction import (
    covariates_of,
    required_of,
    unseen_rows,
    unseen_warnings,
    where_of,
)
from hazards.scenarios.options import PROCESS_KEYS
from hazards.scenarios.paths import Paths

_FOLLOWING = {*RESERVED_COVARIATES, "age", "season", "quarter", "year", "sato", "event", "loan_id"}
_RANGES = {"ltv": (0, 2), "note_rate": (0, 1), "term_months": (3, 1200)}
_PASTS = {
    RATE: ("earlier rates", "the areas' mean, moved to end at the opening rate"),
    PRICES: ("earlier house prices", "those of the case's area, or the areas' mean"),
}
_CASES_PER_TASK = 12


def project_new_loans(
    book: Book,
    projector: Projector,
    scenarios: list[tuple[Case, Paths]],
    draws: FloatArray,
    new: "NewLoans",
    disclosures: Disclosures,
) -> tuple[list[Summary], pd.DataFrame]:
    """Project one new loan for each profile in each scenario, and give the loans too."""
    disclosures.warnings += [
        f"cases.{key} changes nothing: the model lacks it." for key in new.unused
    ]
    disclosures.warnings += new.warnings
    tasks, frames = [], []
    for scenario, paths in scenarios:
        loans = new.frame(paths, scenario)
        frames.append(loans)
        disclosures.warnings += [
            one for one in new.outside_fit(loans) if one not in disclosures.warnings
        ]
        cases = [scenario | profile for profile in new.profiles]
        for start in range(0, len(loans), _CASES_PER_TASK):
            some = slice(start, start + _CASES_PER_TASK)
            tasks.append((cases[some], paths, loans[some]))
    moved = scenarios[0][1].series
    disclosures.assumed |= {key: text for key, text in new.assumed.items() if key not in moved}
    all_cases = len(scenarios) * len(new.profiles)
    project = partial(_project_cases, replace(projector, fit=new.fit), draws, all_cases)
    summaries = [one for found in book.run(project, tasks) for one in found]
    chances = np.array([[one.row[f"{cause}_probability"] for cause in CAUSES] for one in summaries])
    everyone = pd.concat(frames, ignore_index=True)
    for cause, (chosen, levels) in zero_hazards(
        new.fit, new.setting, everyone, chances[None]
    ).items():
        which = f"The new loans of {chosen.sum():,} of {all_cases:,} cases"
        disclosures.warn(zero_hazard_warning(cause, which, levels))
    return summaries, everyone


def _project_cases(
    projector: Projector,
    draws: FloatArray,
    all_cases: int,
    task: tuple[list[Case], Paths, pd.DataFrame],
) -> list[Summary]:
    cases, paths, loans = task
    drawn = projector.totals(loans, paths, draws) if len(draws) else None
    return [
        summarise(
            cases[k],
            paths,
            flows,
            None if drawn is None else drawn[:, k],
            all_cases,
            projector.payment_states,
        )
        for k, flows in enumerate(projector.each(loans, paths))
    ]


class NewLoans:
    """The `profiles` that the cases state, and `typical` values for all that they do not.

    `fit` lacks the absorbed effects of which the loans take the average.
    """

    def __init__(
        self,
        spec: Options,
        fit: Fit,
        market: Market,
        setting: Setting,
        panel: PartitionedPanel,
        weights: str | None,
        severity: Severity,
    ) -> None:
        self.market, self.setting, self.weights, self.severity = market, setting, weights, severity
        averaged = _averaged(fit, spec, setting)
        self.assumed = dict.fromkeys(averaged, "the average of its absorbed effects, which is 0")
        if averaged:
            effects = fit.details[EFFECTS]
            others = effects[~effects["variable"].isin(averaged)]
            fit = replace(fit, details={**fit.details, EFFECTS: others})
        self.fit = fit
        _check_lags(fit, setting.derived)
        self.columns = setting.sources(covariates_of(fit))
        lagged = [setting.lags[name][0] for name in self.columns if name in setting.lags]
        self.used = unique([*self.columns, *lagged, *_RANGES, *severity.columns])
        self.by_ratio = "income_group" in self.used and "income_ratio" in {*self.used, *spec.cases}
        follows = {*_FOLLOWING, *setting.optional, *setting.lags, *setting.derived.inputs}
        follows |= {"income_group"} if self.by_ratio else set()
        follows |= set() if setting.forbearance_quarters is None else {FORBEARANCE}
        for key in spec.cases:
            if key in follows - {RATE}:
                raise InputError(
                    f"cases.{key} follows from the loan and the path. State what it is made from."
                )
        scenario_keys = {RATE, *PROCESS_KEYS, *market.series}
        self.profiles = combinations(
            {k: v for k, v in spec.cases.items() if k not in scenario_keys}
        )
        matters = {*self.used, *PROCESS_KEYS, RATE, market.house_prices.by}
        matters |= {"income_ratio"} if self.by_ratio else set()
        self.unused = [key for key in spec.cases if key not in matters]
        unstated = [c for c in self.used if c not in {*follows, *spec.cases, "note_rate"}]
        if absent := [name for name in unstated if name not in panel.columns]:
            why = f" {why_frozen(absent[0])}" if absent[0] in fit.time_varying else ""
            raise InputError(f"The study has no {absent[0]}. State it as cases.{absent[0]}.{why}")
        factors = [factor for design in fit.designs.values() for factor in design.levels]
        terms = [term for design in fit.designs.values() for term in design.terms]
        terms += setting.derived.only(covariates_of(fit)).expressions.values()
        levels = [
            "term_months",
            *fit.absorbed,
            *(c for c in formula_columns(*factors) if f"C({c}" in f"{factors}"),
            *(c for c in self.columns if any(f"equals({c}," in term for term in terms)),
        ]
        self.typical = self._typical(panel, unstated, setting.derived.sources(levels))
        own = [key for key in self.profiles[0] if key in self.columns and key in panel.columns]
        self.warnings = _unit_warnings(panel, {key: np.ravel(spec.cases[key]) for key in own})
        if "note_rate" not in spec.cases:
            self.assumed["note_rate"] = "the market rate at the start"
        computed = [name for name in self.columns if name in setting.optional]
        for name in sorted(COVARIATES.needed_for(computed)):
            if COVARIATES[name].look_back:
                self.assumed |= dict(_PASTS[driver] for driver in COVARIATES[name].follows)

    def frame(self, paths: Paths, scenario: dict[str, Any]) -> pd.DataFrame:
        """One loan for each profile, at age 0."""
        shared = {**scenario, **self.typical, **paths.start, "note_rate": paths.start[RATE]}
        loans = pd.DataFrame([shared | profile for profile in self.profiles])
        for name, (low, high) in _RANGES.items():
            if loans[name].dtype == object or not loans[name].between(low, high, "right").all():
                raise InputError(f"cases.{name} must be a number above {low} and at most {high}.")
        sources, spreads = self._rate_sources(loans["term_months"])
        loans[RATE] += spreads
        if "note_rate" not in self.profiles[0]:
            loans["note_rate"] = loans[RATE]
        if self.by_ratio:
            loans["income_group"] = INCOME_GROUPS.cut(loans["income_ratio"])
        areas = np.full(len(loans), -1)  # the last row of the deviations is the areas' mean
        if (by := self.market.house_prices.by) in loans:
            areas = replace(self.market.house_prices, alternatives=()).locate(loans)
            if np.any(areas < 0):
                raise InputError(f"{by} {loans[by][areas < 0].iloc[0]} has no house price index.")
        sato = loans["note_rate"] - loans[RATE]
        state: dict[str, Any] = {
            "age": 0,
            "poption": 0.0,
            "burnout": 0.0,
            AREA: areas,
            SOURCE[RATE]: sources,
            OPENING: 1.0,
        }
        past = typical_past(
            self.market, loans[RATE].to_numpy(), sources, areas, self.setting.quarter
        )
        if self.setting.forbearance_quarters is not None:
            state[FORBEARANCE] = 0.0
        state[SEVERITY] = self.severity.of(loans)
        loans = loans.assign(cltv=loans["ltv"], sato=sato, **state, **past)
        fixed = self.setting.derived.without(self.setting.moving)
        return with_derived(loans, fixed.expressions, fixed)

    def _rate_sources(self, terms: pd.Series) -> tuple[IntArray, FloatArray]:
        """Each loan's source of rates, which is 1 for the 15-year rate, and its opening spread."""
        rate, quarter = self.market.rate, self.setting.quarter
        sources = np.zeros(len(terms), dtype=np.int64)
        for number, other in enumerate(rate.alternatives, start=1):
            if quarter >= other.since:
                sources[terms <= other.max_term_months] = number
        if not sources.any():
            return sources, np.zeros(len(terms))
        latest = means_by_source(rate, rate.window(quarter, quarter))[:, 0]
        spreads = latest - latest[0]
        self.assumed["15-year rate"] = (
            f"that of terms up to {rate.alternatives[0].max_term_months} months: {RATE} "
            f"{'less' if spreads[1] < 0 else 'plus'} {abs(spreads[1]):.4g}, the latest spread"
        )
        return sources, spreads[sources]

    def outside_fit(self, loans: pd.DataFrame) -> list[str]:
        """Warnings of the `frame`'s loans that have an unseen level, or fail the fit's `where`."""
        fit, where = self.fit, where_of(self.fit)
        named = [*fit.absorbed, *(where.columns if where else ())]
        loans = with_groups(loans, named, self.setting.groups)
        unseen = unseen_rows(fit, loans.reindex(columns=fit.absorbed))
        warnings = unseen_warnings(
            {name: int(own.sum()) for name, own in unseen.items()}, "new loans"
        )
        if where and set(where.columns) <= set(loans) and (outside := np.sum(~where.met(loans))):
            warnings.append(
                f"{outside:,} new loans do not meet the model's where = `{where.condition}`. They "
                "are projected as if they did."
            )
        return warnings

    def _typical(
        self, panel: PartitionedPanel, names: list[str], levels: list[str]
    ) -> dict[str, Any]:
        tallies: dict[str, Counter[Any]] = {name: Counter() for name in names}
        tally = partial(_tally, levels, list(self.market.series), self.weights)
        columns = ["loan_id", *names, *filter(None, [self.weights])]
        weighted = f", weighted by {self.weights}" if self.weights else ""
        for found in panel.map(tally, columns) if names else ():
            for name in names:
                tallies[name].update(found[name])
        typical = {}
        for name, counts in tallies.items():
            if not any(counts.values()):
                raise InputError(f"No loan has a {name}. State it as cases.{name}.")
            if _COUNT in counts:
                typical[name] = counts[_SUM] / counts[_COUNT]
                self.assumed[name] = f"{typical[name]:.5g}, the loans' mean{weighted}"
            else:
                typical[name] = max(sorted(counts), key=counts.__getitem__)
                self.assumed[name] = f"{typical[name]}, the commonest among the loans{weighted}"
        return typical


def _check_lags(fit: Fit, derived: Variables) -> None:
    """Refuse a lag that a new loan lacks at first, unless the model provides for missing values."""
    for name in required_of(fit):
        expressions = " ".join(derived.only([name]).expressions.values())
        if derived.look_back([name]) and not re.search(r"\b(missing|equals) *\(", expressions):
            raise InputError(
                f"The model's {name} has a lag, which a new loan lacks in its first quarters. "
                "Project the active loans, or say in the variable what stands in, as in "
                '"where(missing(lag(x)), x, lag(x))".'
            )


def _averaged(fit: Fit, spec: Options, setting: Setting) -> list[str]:
    """The absorbed columns of which a new loan has no value, stated or needed for another use."""
    in_formulas = [column for design in fit.designs.values() for column in design.columns]
    groups = [name for name in fit.absorbed if name in setting.derived.inputs]
    valued = {*spec.cases, *_RANGES, *_FOLLOWING, *setting.optional, *groups}
    valued |= {*setting.sources([*in_formulas, *groups])}
    if "income_ratio" in valued:
        valued.add("income_group")
    return [name for name in fit.absorbed if name not in valued]


def _unit_warnings(panel: PartitionedPanel, stated: dict[str, np.ndarray]) -> list[str]:
    """A warning for each covariate whose stated values are unlike any loan's."""
    names = [name for name, values in stated.items() if values.dtype.kind == "f"]
    parts = list(panel.map(_extents, names)) if names else []
    warnings = (
        Extent.combined(part[name] for part in parts).warning(f"cases.{name}", stated[name])
        for name in names
    )
    return [warning for warning in warnings if warning]


def _extents(rows: pd.DataFrame) -> dict[str, Extent]:
    numeric = rows.select_dtypes("number")
    return {name: Extent.of(numeric.get(name, [])) for name in rows.columns}


_SUM, _COUNT = ("sum",), ("count",)  # keys that no category can be


def _tally(
    levels: list[str], series: list[str], weights: str | None, rows: pd.DataFrame
) -> dict[str, dict[Any, float]]:
    """Series count every quarter, and other columns each loan once."""
    first, found = loan_starts(rows["loan_id"])[:-1], {}
    by_row = pd.Series(weights_of(rows, weights), rows.index)
    for name in rows.columns.drop("loan_id"):
        counted = slice(None) if name in series else first
        values, weight = rows[name].iloc[counted], by_row.iloc[counted]
        if name in levels or not pd.api.types.is_numeric_dtype(values):
            found[name] = weight.groupby(values, observed=True).sum().to_dict()
        else:
            total = (values * weight).sum()
            found[name] = {_SUM: float(total), _COUNT: float(weight[values.notna()].sum())}
    return found
