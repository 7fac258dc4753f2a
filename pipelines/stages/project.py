"""The project stage: each projection is computed and kept apart from the others."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError, naming
from hazards.fitting.prediction import covariates_of
from hazards.fitting.results import Fit
from hazards.market.whole import Market
from hazards.panel.ages import RiskWindows
from hazards.panel.groups import Grouping
from hazards.panel.origination import LOSSES
from hazards.projection.active import ENDED_EARLIER
from hazards.projection.covariates import SEVERITY, Setting
from hazards.projection.equations import check_hazard_model
from hazards.projection.flows import Flows, Projector, draw_parameters
from hazards.projection.paths import RATE, Paths
from hazards.projection.published import BASELINES, published_model
from hazards.projection.severity import Severity, band_names, loss_sums
from hazards.projection.summaries import by_quarter, headlines
from hazards.quarters import quarter_label
from pipelines.exhibits.projections import write_reports
from pipelines.readers.scenarios import read_scenarios
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.stages.project_cases import NewLoans
from pipelines.stages.project_checks import check_case_keys, check_names, unit_doubts
from pipelines.stages.project_portfolio import INTERVAL_LOANS, book_means, project_portfolio
from pipelines.stages.project_scenarios import Scenarios
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.loans import data_end, loan_files
from pipelines.stored.market import load_market
from pipelines.stored.panel import stored_panel
from pipelines.stored.parquet import read_parquet, write_parquet
from pipelines.study.projections import Process, Projection, SeverityBands

_DATA = ("loans", "market", "index", "panel")
_OLDEST = 601  # quarters: the longest term and then the longest projection
_WIDE = 3
_CASES_PER_TASK = 12
_SPE_LEVELS = (
    "The SPE leaves out cells with no prepayment or no default, so its hazards can be far too "
    'high. For the level of losses, project a model with estimator = "mle".'
)


def build(build: Build) -> dict[str, Any]:
    specs = build.study.projections
    for name, spec in specs.items():
        with naming(f"projections.{name}"):
            check_names(build.study, name)
            check_case_keys(build.study, spec, build.upstream["panel"].summary["columns"])
    inputs = build.inputs.only(keys=["seed", "weighting", "market.series"], stages=_DATA)
    parts = {}
    for name, spec in specs.items():
        fitted = spec.model in build.study.model_labels
        saved = saved_fit(build.upstream["estimate"], spec.model) if fitted else None
        with naming(f"projections.{name}"):
            parts[name] = build.make(
                f"projection-{name}", _project, inputs, name, spec.without_wording(), saved
            )
        summary = parts[name].summary
        build.ledger.update({f"projection {name}: {k}": n for k, n in summary["left_out"].items()})
        build.warnings += [f"Projection {name}: {warning}" for warning in summary["warnings"]]
    write_reports(build, parts)
    cases = sum(part.summary["cases"] for part in parts.values())
    return {"headline": f"{cases:,} cases in {len(specs)} projections", "projections": list(specs)}


def _project(
    inputs: Inputs, name: str, spec: Projection, saved: StoredFile | None, folder: Path
) -> dict[str, Any]:
    seed = inputs.study.seed
    end = data_end(inputs.upstream["loans"])
    market = load_market(inputs.upstream["market"], inputs.upstream["index"]).followed_to(end)
    weights = inputs.study.weighting.for_model(spec.model)
    assumed, warnings = {}, inputs.study.weighting.cautions(spec.model)
    if weights:
        assumed["weights"] = f"{weights}, in every count, balance and mean of the study's loans"
    if saved:
        fit = load_fit(saved)
        if fit.estimator == "spe":
            warnings.append(_SPE_LEVELS)
    else:
        fit, assumed["baselines"] = published_model(), BASELINES
        assumed["units"] = "unemploy is in percent, and divorce is per 1,000 people"
    check_hazard_model(fit)
    setting, severity = _setting(inputs, market, end), _severity(inputs, spec, weights, assumed)
    errors = np.diag(fit.joint_cov) > 0
    draws = draw_parameters(fit, spec.draws, seed) if errors.any() else np.empty((0, 0))
    if len(draws):
        assumed["intervals"] = f"95%, from {len(draws)} normal draws of the model's parameters"
        if not errors.all():
            assumed["intervals"] += f"; {np.sum(~errors)} with no standard error stay fixed"
    oldest = min(max(ages) for ages in fit.ages.values())
    assumed["ages"] = f"those over {oldest} quarters take the last baseline hazard"
    assumed["discount_rate"] = f"{spec.discount_rate:g} a year, compounded quarterly"
    left_out: Counter[str] = Counter()
    filed = {}
    if spec.scenarios:
        filed = read_scenarios(spec.scenarios, spec.quarters, inputs.study.market.series)
    scenarios = Scenarios(spec, market, end, filed, book_means(inputs, market, end, weights))
    projectors = [
        (case, Projector(fit, setting, paths, spec.discount_rate))
        for case, paths in scenarios.build(seed)
    ]
    assumed |= scenarios.assumed
    warnings += [*unit_doubts(spec, filed, market), *_idle_series(spec, filed, fit, setting)]
    if spec.loans == "active":
        _check_portfolio(inputs, fit)
        results = []
        for case, projector in projectors:
            book = project_portfolio(inputs, projector, market, severity, draws, weights)
            results.append(_described(case, book.flows, book.drawn))
        left_out = book.left_out
        assumed["loans"] = (
            f"the {book.records:,} active in {quarter_label(end)}, at scheduled balances"
        )
        if weights:
            assumed["loans"] += f"; they stand for {book.flows.loans:,.0f}"
        if "amount" not in inputs.upstream["panel"].summary["columns"]:
            assumed["amount"] = "the same for all loans, which state none"
        if len(draws) and book.records > INTERVAL_LOANS:
            assumed["intervals"] += f", on {INTERVAL_LOANS} seeded loans, as a ratio to their base"
        assumed["other series"] = "stay at each loan's latest value, unless a scenario moves them"
        warnings += [f"{n:,} loans are left out: each {why}." for why, n in left_out.items()]
        if left_out[ENDED_EARLIER] > book.records:
            warnings.append(
                f"Most live loans were last seen before {quarter_label(end)}, the quarter of the "
                "latest end_date. If the data really end earlier, set loans.censor_at."
            )
    else:
        new = NewLoans(spec, fit, market, setting, stored_panel(inputs), weights)
        moved = projectors[0][1].paths.series
        assumed |= {key: text for key, text in new.assumed.items() if key not in moved}
        warnings += [f"cases.{key} changes nothing: the model lacks it." for key in new.unused]
        warnings += new.doubts
        tasks = list(_tasks(new, projectors, severity))
        results = [row for rows in inputs.map(partial(_cases, draws), tasks) for row in rows]
    labels = ["scenario", *spec.cases]
    if clash := {*spec.cases} & {"scenario", "case", "loans", "paths", "balance", "model"}:
        raise InputError(f"cases.{min(clash)} is a column of the results. Rename the covariate.")
    rows = pd.DataFrame([row for row, _ in results]).rename_axis("case").reset_index()
    if len(draws):
        lower, upper = (rows[f"default_probability_{end}"] for end in ("lower", "upper"))
        if (upper > _WIDE * lower).any():
            warnings.append(
                f"The 95% interval for default spans more than a factor of {_WIDE}. Ages over "
                f"{oldest} take the last baseline hazard, which may rest on few events."
            )
    rows = rows[[*labels, *rows.columns.drop(labels)]]
    quarters = pd.concat(dict(enumerate(frame for _, frame in results)), names=["case"])
    write_parquet(rows, folder / "cases" / f"{name}.parquet")
    write_parquet(quarters.reset_index("case"), folder / "quarters" / f"{name}.parquet")
    return {"cases": len(rows), "assumed": assumed, "left_out": left_out, "warnings": warnings}


def _tasks(
    new: NewLoans, projectors: list[tuple[dict[str, Any], Projector]], severity: Severity
) -> Iterator[tuple[list[dict[str, Any]], Projector, pd.DataFrame]]:
    for case, projector in projectors:
        loans = new.frame(projector.paths, case)
        loans[SEVERITY] = severity.of(loans["ltv"])
        for start in range(0, len(loans), _CASES_PER_TASK):
            some = slice(start, start + _CASES_PER_TASK)
            yield [case | profile for profile in new.profiles[some]], projector, loans[some]


def _cases(
    draws: FloatArray, task: tuple[list[dict[str, Any]], Projector, pd.DataFrame]
) -> list[tuple[dict[str, Any], pd.DataFrame]]:
    cases, projector, loans = task
    drawn = projector.totals(loans, draws) if len(draws) else None
    found = {
        k: _described(cases[k], flows, None if drawn is None else drawn[:, k])
        for k, flows in projector.each(loans)
    }
    return [found[k] for k in range(len(cases))]


def _described(
    case: dict[str, Any], flows: Flows, drawn: FloatArray | None
) -> tuple[dict[str, Any], pd.DataFrame]:
    size = {"loans": flows.loans, "balance": flows.balance, "paths": flows.values.shape[2]}
    return {**case, **headlines(flows, drawn), **size}, by_quarter(flows)


def _idle_series(
    spec: Projection, filed: dict[str, Paths], fit: Fit, setting: Setting
) -> Iterator[str]:
    """A warning for each value of the market that is stated in vain."""
    sources = setting.sources(covariates_of(fit))
    used = {RATE, *(setting.lags[name][0] if name in setting.lags else name for name in sources)}
    for name in sorted({name for paths in filed.values() for name in paths.series} - used):
        yield f"The scenarios' {name} changes nothing: the model lacks it."
    if spec.loans == "active":
        for key in sorted(spec.cases.keys() - used - Process.model_fields.keys()):
            yield f"cases.{key} changes nothing: the model lacks it."
        if filed and RATE in spec.cases:
            yield f"cases.{RATE} changes nothing: the scenarios give the active loans' rates."


def _check_portfolio(inputs: Inputs, fit: Fit) -> None:
    for design in fit.designs.values():
        if absent := {*design.columns} - {*inputs.upstream["panel"].summary["columns"]}:
            raise InputError(f'The loans have no {min(absent)}. Supply it, or use loans = "new".')


def _setting(inputs: Inputs, market: Market, end: int) -> Setting:
    variances = market.variances(_OLDEST)
    lags: dict[str, tuple[str, int]] = {}
    series = inputs.upstream["market"].summary
    for name, summary in {RATE: series["rate"], **series["series"]}.items():
        lags |= {f"{name}_lag{k}": (name, k) for k in summary["lags"]}
    groups = inputs.upstream["panel"].summary["groups"]
    return Setting(
        deviations=np.sqrt(np.vstack([variances, variances.mean(axis=0)])),
        quarter=end,
        lattice=market.lattice,
        groups={name: Grouping(**group) for name, group in groups.items()},
        lags=lags,
    )


def _severity(
    inputs: Inputs, spec: Projection, weights: str | None, assumed: dict[str, str]
) -> Severity:
    given, source = spec.severity, "stated"
    breaks = given.breaks if isinstance(given, SeverityBands) else ()
    if isinstance(given, float):
        severity = Severity((), (given,))
    elif isinstance(given, SeverityBands) and given.values:
        severity = Severity(breaks, given.values)
    else:
        files = loan_files(inputs.upstream["loans"])
        sums = np.sum(list(inputs.map(partial(_loss_sums, breaks, weights), files)), axis=0)
        severity = Severity.estimate(breaks, sums)
        source = f"estimated from the {sums[0].sum():,.0f} of {sums[3].sum():,.0f} defaults"
        source += " with a known loss"
    bands = zip(band_names(breaks), severity.values, strict=True)
    assumed["severity"] = "; ".join([*(f"{v:.3g} at {band}" for band, v in bands), source])
    return severity


def _loss_sums(breaks: tuple[float, ...], weights: str | None, file: StoredFile) -> FloatArray:
    loans = read_parquet(file)
    for name in LOSSES:
        if name not in loans or not pd.api.types.is_numeric_dtype(loans[name]):
            raise InputError(
                f"Severity cannot be estimated: the loans have no numbers in a column {name}. "
                "Add them, or state it, as in severity = 0.3."
            )
    return loss_sums(breaks, loans[RiskWindows.of(loans).event == 2], weights)
