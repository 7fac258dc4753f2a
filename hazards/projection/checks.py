"""A projection's results against experience and economic sense. Each check only warns."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice, permutations

import numpy as np
import pandas as pd
from scipy import special

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.definitions import FOLLOWING, OPTIONAL_COVARIATES
from hazards.covariates.registry import PRICES, RATE
from hazards.data.ages import CAUSES, RiskWindows
from hazards.data.quarters import quarter_label
from hazards.data.rows import weights_of
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.formulas.design import Design
from hazards.projection.book import Book
from hazards.projection.cases import FAR_OUTSIDE
from hazards.projection.engine.first_lien import FirstLienProjector
from hazards.projection.engine.flows import DEFAULTED, YEAR
from hazards.projection.engine.opening import Setting
from hazards.projection.engine.projector import Projector
from hazards.projection.options import Options
from hazards.projection.results.projected import EXPERIENCE, STABILITY, Disclosures
from hazards.projection.results.summary import Case
from hazards.projection.scope import with_groups
from hazards.results.absorbed import level_codes
from hazards.results.estimates import ZERO_HAZARD
from hazards.results.prediction import covariates_of
from hazards.results.stability import Tallies, compare_inputs
from hazards.scenarios.options import PROCESS_KEYS
from hazards.scenarios.paths import Paths
from hazards.scenarios.stated import GROWTH

_UNEMPLOYMENT = re.compile(r"unemp|jobless|unrate|^u_?r(ate)?$", re.IGNORECASE)
_EXITS = {"prepay": "prepayment", "default": "default"}
_LARGE_RATIO, _SIGNIFICANCE = 2.0, 0.001
_LEAST_FALL = 0.01  # of the defaults or losses
_PRICE_SHOCK, _UNEMPLOYMENT_SHOCK = 0.1, 0.25  # in the log index, and as a share of the rate
_NO_CHANCE, _ROUNDING = 1e-10, 1e-9
_HARSHNESS = "_harshness"

Scenario = tuple[Case, Paths]


def against_fit(fit: Fit, inputs: Sequence[Tallies], disclosures: Disclosures) -> pd.DataFrame:
    """The stability table of the loans at the start. A case gets one warning of its units."""
    table, suspect = compare_inputs(fit.inputs, inputs)
    stated_oddly = [
        text.removeprefix("cases.") for text in disclosures.warnings if FAR_OUTSIDE in text
    ]
    for warning in suspect:
        name = warning.partition(" ")[0]
        if not any(text.startswith(f"{name} is ") for text in stated_oddly):
            disclosures.warn(warning, STABILITY)
    return table


def against_experience(
    book: Book,
    spec: Options,
    sums: FloatArray,
    cases: pd.DataFrame,
    quarters: pd.DataFrame,
    disclosures: Disclosures,
) -> pd.DataFrame:
    """By case and exit, the first year's annual rate beside that of the book's last year.

    With `h` the exits over the loan-quarters at risk, a rate is `1 - (1 - h)^4`. A tape of live
    loans alone has no experience, and its observed rates are NaN. `sums` are its `last_year`'s.
    """
    exposure, ever_ended = sums[0], sums[1:, 3].any() and not book.as_of
    observed = sums[1:, 1] / exposure[1] if ever_ended and exposure[1] else np.full(2, np.nan)
    rows = []
    for case, own in quarters[quarters["quarter"] <= YEAR].groupby("case"):
        exits = own[[f"cumulative_{cause}" for cause in CAUSES]].diff().fillna(own.iloc[0])
        at_risk = (exits.sum(axis=1) / (own["prepay_hazard"] + own["default_hazard"])).sum()
        for k, cause in enumerate(CAUSES):
            hazard = exits.iloc[:, k].sum() / at_risk if at_risk else np.nan
            rows.append((case, cause, hazard, observed[k], int(sums[k + 1, 0])))
    table = pd.DataFrame(rows, columns=["case", "exit", "projected", "observed", "observed_events"])

    judged = table
    if spec.baseline is not None:
        judged = table[table["case"].isin(cases["case"][cases["scenario"] == spec.baseline])]
    for k, cause in enumerate(CAUSES):
        hazards = judged["projected"][judged["exit"] == cause].to_numpy()
        # Weighted counts vary as fewer or more loans would: Kish's effective sample size.
        _, total, squares, _ = sums[k + 1] if sums[k + 1, 0] else exposure
        if not np.isfinite(observed[k] + hazards).all():
            continue
        nearest = np.clip(observed[k], hazards.min(), hazards.max())
        effective_rows = exposure[1] * total / squares
        if _is_large_gap(observed[k] * effective_rows, nearest * effective_rows):
            which = " in the nearest case" if len(hazards) > 1 else ""
            which = " under the baseline" if spec.baseline else which
            disclosures.warn(
                f"The first year's {_EXITS[cause]} rate is {_annual(nearest):.2%}{which}, and the "
                f"book's was {_annual(observed[k]):.2%} in the year to {quarter_label(book.end)} "
                f"({sums[k + 1, 0]:,.0f} events). Unless the paths explain that, back-test the "
                "model before relying on its levels.",
                EXPERIENCE,
            )
    return table.assign(projected=_annual(table["projected"]), observed=_annual(table["observed"]))


def _annual(quarterly: FloatArray) -> FloatArray:
    return 1 - (1 - quarterly) ** YEAR


def last_year(
    end: int, weights: str | None, loans: pd.DataFrame, windows: RiskWindows | None = None
) -> FloatArray:
    """For the last year's loan-quarters, then its prepayments and its defaults: their number,
    their weights' sum and sum of squares, and their number over all years."""
    windows, weight = windows or RiskWindows.of(loans), np.nan_to_num(weights_of(loans, weights))
    first, last = np.maximum(windows.first_quarter, end - YEAR + 1), windows.last_quarter
    rows = np.maximum(np.minimum(last, end) - first + 1, 0) * (weight > 0)
    sums = [[rows.sum(), rows @ weight, rows @ weight**2, windows.rows.sum()]]
    for event in (1, 2):
        ended = windows.event == event
        own = weight[ended & (rows > 0) & (last <= end)]
        sums.append([len(own), own.sum(), own @ own, ended.sum()])
    return np.array(sums, dtype=float)


def _is_large_gap(events: float, expected: float) -> bool:
    """Whether one is over twice the other, and a Poisson count would seldom lie so far out."""
    if events > _LARGE_RATIO * expected:
        return bool(special.gammainc(events, expected) < _SIGNIFICANCE / 2)
    is_low = expected > _LARGE_RATIO * events
    return bool(is_low and special.gammaincc(events + 1, expected) < _SIGNIFICANCE / 2)


def drivers_of(projector: Projector) -> set[str]:
    """The names that the results depend on: `RATE`, `PRICES`, series and other columns."""
    if isinstance(projector, FirstLienProjector):
        return projector.drivers
    setting = projector.setting
    own = {*OPTIONAL_COVARIATES} - {*setting.optional}
    sources = setting.sources(covariates_of(projector.fit))
    used = {setting.lags[name][0] if name in setting.lags else name for name in sources}
    used |= {name for name, following in FOLLOWING.items() if (used - own) & following}
    return used | {PRICES} if projector.severity_slope else used


def idle_paths(
    spec: Options, stated_paths: Mapping[str, Paths], projector: Projector
) -> Iterator[str]:
    """A warning for each value of the market that is stated in vain."""
    used = drivers_of(projector)
    stated = {name for paths in stated_paths.values() for name in (PRICES, *paths.series)}
    lacking = {
        RATE: "the model has no term that follows rates",
        PRICES: "the model has no term that follows house prices",
    }
    for name in sorted(stated - used):
        why = lacking.get(name, "the model lacks it")
        yield f"The scenarios' {GROWTH if name == PRICES else name} changes nothing: {why}."
    for key in PROCESS_KEYS:
        driver = RATE if key.startswith("rate_") else PRICES
        if key != "correlation" and driver not in used:
            if key in spec.cases:
                yield f"cases.{key} changes nothing: {lacking[driver]}."
            elif key in spec.process.model_fields_set:
                yield f"process.{key} changes nothing: {lacking[driver]}."
    if spec.loans == "active":
        for key in sorted(spec.cases.keys() - used - {*PROCESS_KEYS}):
            yield f"cases.{key} changes nothing: {lacking.get(key, 'the model lacks it')}."
        if stated_paths and RATE in spec.cases and RATE in used:
            yield f"cases.{RATE} changes nothing: the scenarios give the active loans' rates."


def frozen_columns(book: Book, fit: Fit, setting: Setting, columns: Sequence[str]) -> Iterator[str]:
    """A warning for each of the user's own `columns` that stands in for a moving covariate."""
    series = {RATE, *book.market.series}
    for name in covariates_of(fit) + setting.sources(covariates_of(fit)):
        is_lag = name not in series and re.sub(r"_lag\d+$", "", name) in series
        is_own = name in (*columns, *book.market.series, *book.groups)
        if is_own and (is_lag or name in OPTIONAL_COVARIATES):
            yield (
                f"The model's {name} is your own, not the covariate of that name, so it does not "
                "follow the paths of rates and house prices. To have it computed, rename yours."
            )


def _levels(paths: Paths, driver: str) -> FloatArray:
    """A driver's mean over the paths, by quarter. For prices it is the log index."""
    values = paths.growth.cumsum(axis=0) if driver == PRICES else paths.series[driver]
    return values.mean(axis=1, keepdims=True)


def _mean_path(paths: Paths, driver: str, levels: FloatArray) -> Paths:
    """The mean of the paths as one path, with these `_levels` of the driver."""
    found = {name: _levels(paths, name) for name in (PRICES, *paths.series)} | {driver: levels}
    return Paths(np.diff(found.pop(PRICES), axis=0, prepend=0), found, paths.start)


def unemployment_series(spec: Options, book: Book) -> list[str]:
    """Those that are named as such, and any that dated scenarios say is unemployment."""
    stated = getattr(spec.scenarios, "unemployment", None)
    named = stated if isinstance(stated, str) else None  # a frame's attribute is its column
    return [name for name in book.series if name == named or _UNEMPLOYMENT.search(name)]


def wrong_directions(
    projector: Projector,
    loans: pd.DataFrame,
    scenarios: Sequence[Scenario],
    unemployment: Sequence[str],
) -> Iterator[str]:
    """Move one driver at a time for some `loans`, and warn if defaults fall or nothing changes.

    It moves from the mildest value that any case has in each quarter to the harshest. Where the
    cases agree, prices fall and unemployment rises by a standard shock.
    """
    base = scenarios[0][1]
    for driver in sorted({PRICES, *base.series} & drivers_of(projector)):
        levels = np.array([_levels(paths, driver) for _, paths in scenarios])
        mild, harsh = levels.min(axis=0), levels.max(axis=0)
        scale = 1.0 if driver == PRICES else np.abs(levels).max()
        is_varied = (harsh - mild).max() > 0.01 * scale
        if driver == PRICES:
            within_a_year = np.minimum(np.arange(1, len(mild) + 1) / YEAR, 1)[:, None]
            mild, harsh = harsh, mild if is_varied else harsh - _PRICE_SHOCK * within_a_year
        elif not is_varied:
            if driver not in unemployment:
                continue
            harsh = mild * (1 + _UNEMPLOYMENT_SHOCK)
        try:
            both = [_mean_path(base, driver, one) for one in (mild, harsh)]
            before, after = (flows.totals for flows in projector.together(loans, both)[0])
        except InputError:  # a term is undefined on this path, which is none of the projection's
            continue
        if is_varied and np.array_equal(before, after):
            yield (
                f"The cases differ in {GROWTH if driver == PRICES else driver}, and that changes "
                "nothing: the model's terms in it are flat over these values."
            )
        has_fallen = after[DEFAULTED] < (1 - _LEAST_FALL) * before[DEFAULTED]
        if has_fallen and driver in (PRICES, *unemployment):
            cause = "Lower house prices reduce" if driver == PRICES else f"Higher {driver} reduces"
            yield (
                f"{cause} defaults in this model, by about "
                f"{1 - after[DEFAULTED] / before[DEFAULTED]:.0%} with all else equal. Check its "
                "coefficients' signs before using it for a stress test."
            )


def milder_stresses(
    spec: Options, scenarios: Sequence[Scenario], cases: pd.DataFrame, unemployment: Sequence[str]
) -> Iterator[str]:
    """Warn if a case loses or defaults less than one with lower unemployment and higher prices.

    The two differ in one key. Named scenarios may differ in rates too, as supervisory ones do.
    """
    keys = list(scenarios[0][0])
    harshness = {tuple(case.values()): _harshness(paths, unemployment) for case, paths in scenarios}
    rows = cases.to_dict("records")
    for row in rows:
        row[_HARSHNESS] = harshness[tuple(row[key] for key in keys)]
    for varied in [key for key in ("scenario", GROWTH, *unemployment) if key in keys]:
        alike = defaultdict(list)
        for row in rows:
            alike[tuple(row[key] for key in ("scenario", *spec.cases) if key != varied)].append(row)
        pairs = (pair for own in alike.values() for pair in permutations(own, 2))
        yield from islice(filter(None, (_milder_stress(varied, *pair) for pair in pairs)), 1)


def _harshness(paths: Paths, unemployment: Sequence[str]) -> FloatArray:
    """The mean fall in the log index, and the mean of each unemployment series."""
    jobless = [_levels(paths, name).mean() for name in unemployment if name in paths.series]
    return np.array([-_levels(paths, PRICES).mean(), *jobless])


def _milder_stress(key: str, mild: Case, harsh: Case) -> str | None:
    steps = harsh[_HARSHNESS] - mild[_HARSHNESS]
    if steps.min() < -_ROUNDING or steps.max() < _ROUNDING:
        return None
    for measure, verb, form in (
        ("loss_per_million", "loses", "{:,.0f} per million"),
        ("default_probability", "defaults", "{:.2%}"),
    ):
        if harsh[measure] < (1 - _LEAST_FALL) * mild[measure]:
            return (
                f"The {'scenario' if key == 'scenario' else f'case with {key}'} {harsh[key]} has "
                f"higher unemployment or lower house prices than {mild[key]}, and yet {verb} less: "
                f"{form.format(harsh[measure])} against {form.format(mild[measure])}. Check the "
                "model's signs, and whether faster prepayment explains it."
            )
    return None


def zero_hazards(
    fit: Fit, setting: Setting, loans: pd.DataFrame, chances: FloatArray
) -> dict[str, tuple[BoolArray, list[str]]]:
    """By cause, the loans with a zero hazard, and their levels that had no event in the fit.

    `chances` are by case, loan and cause. A loan counts if it stays in such a level, or has next
    to no chance of the exit although it has payments to make.
    """
    at_risk = (np.ceil(loans["term_months"] / 3) - loans["age"] > 1).to_numpy()
    found = {}
    for k, cause in enumerate(() if fit.has_states else CAUSES):  # which has no such equations
        is_zero, levels = (chances[:, :, k] < _NO_CHANCE).any(axis=0) & at_risk, list[str]()
        for factor, level in _empty_levels(fit, cause, setting, moving=False):
            rows = with_groups(loans, factor.columns, setting.groups)
            within = level_codes(factor.categories(rows)[factor.formula], [level]) == 0
            if within.any():
                is_zero, levels = is_zero | within, [*levels, f"{factor.formula} = {level}"]
        if is_zero.any():
            found[cause] = is_zero, levels
    return found


def _empty_levels(
    fit: Fit, cause: str, setting: Setting, moving: bool
) -> Iterator[tuple[Design, str]]:
    """Each level with no event, of the categories that move along paths or else of the rest."""
    design, table = fit.designs[cause], fit.parameters
    for term in table["term"][(table["kind"] == ZERO_HAZARD) & (table["equation"] == cause)]:
        name = next(name for name in design.levels if term.startswith(f"{name}[T."))
        factor = replace(design, formula=name)
        if moving == any(column in setting.moving for column in setting.sources(factor.columns)):
            yield factor, term.removeprefix(f"{name}[T.").removesuffix("]")


def passing_zero_hazards(fit: Fit, setting: Setting) -> Iterator[str]:
    """A warning of the levels with no event that a loan may enter along a path."""
    for cause in () if fit.has_states else CAUSES:
        empty = _empty_levels(fit, cause, setting, moving=True)
        if levels := [f"{factor.formula} = {level}" for factor, level in empty]:
            yield zero_hazard_warning(cause, "In some quarters, loans may", levels)


def zero_hazard_warning(cause: str, loans: str, levels: Sequence[str]) -> str:
    """`loans` says which they are."""
    why = "a coefficient or a covariate is extreme. Check both"
    if levels:
        why = (
            f"the fit saw no {_EXITS[cause]} with {listing(sorted(levels), 12)}. Merge such levels "
            "with others, or absorb the column"
        )
    return f"{loans} get a zero hazard of {_EXITS[cause]}: {why}."
