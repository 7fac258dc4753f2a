"""The backtest stage: fit on the quarters before a date, and project on the realised market."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import naming
from hazards.io.market.series import read_sales
from hazards.io.options import HousePrices
from hazards.io.text import counted
from hazards.validation import rolling
from hazards.validation.backtest import BacktestResult, backtest_book, check_start
from hazards.validation.hindsight import Estimated, SalesIndex
from hazards.validation.rolling import RollingBacktest, Trial
from pipelines.exhibits.files import FIGURES, SIMULATED, TABLES, write_frame, write_table
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.parts import REPORTS, Part
from pipelines.stored.loans import LoansSummary
from pipelines.stored.panel import check_not_dated, check_terms
from pipelines.stored.parquet import write_parquet
from pipelines.stored.projections import BOOK_STAGES, stored_book
from pipelines.study.analysis import Backtest
from pipelines.study.projection_checks import check_same_book


@dataclass(frozen=True)
class _Forecast:
    """One model from one start. With the book, it is all that the result depends on."""

    estimator: str
    options: dict[str, Any]
    start: str
    quarters: int | None
    weights: str | None
    weight_warnings: list[str]


def build(build: Build) -> dict[str, Any]:
    study, findings = build.study, []
    for name, test in study.backtests.items():
        with naming(f"backtests.{name}"):
            for model in test.models:
                check_terms(study.hazard_models[model], build.upstream["panel"])
                check_not_dated(study.hazard_models[model], build.upstream["panel"])
            for start in test.starts:
                check_start(start, *LoansSummary.of(build.upstream["loans"]).span[1:])
    inputs = build.inputs.only(keys=["lattice", "market.house_prices"], stages=BOOK_STAGES)
    for name, test in study.backtests.items():
        with naming(f"backtests.{name}"):
            make = _make_rolling if test.is_rolling else _make_single
            summary = make(build, inputs, name, test).summary
        findings.append(summary["finding"])
        build.warnings += [f"Back-test {name}: {warning}" for warning in summary["warnings"]]
        build.ledger.update(
            {f"back-test {name}: {why}": n for why, n in summary["left_out"].items()}
        )
    return {"headline": counted(len(findings), "back-test"), "findings": findings}


def _make_single(build: Build, inputs: Inputs, name: str, test: Backtest) -> Part:
    (model,), (start,) = test.models, test.starts
    forecast = _forecast(build, model, start, test.quarters)
    wording = build.study.model_labels[model], build.study.simulated
    return build.make(f"backtest-{name}", _write_single, inputs, name, forecast, *wording)


def _make_rolling(build: Build, inputs: Inputs, name: str, test: Backtest) -> Part:
    """Each model and start is a part, so adding one runs no other again."""
    study, quarters = build.study, test.quarters or rolling.QUARTERS
    check_same_book(study, test)
    trials: dict[str, dict[str, Any]] = {model: {} for model in test.models}
    for model in test.models:
        for start in test.starts:
            forecast = _forecast(build, model, start, quarters)
            with naming(f"{model} from {start}"):
                part = build.make(f"trial-{name},{model},{start}", _try, inputs, forecast)
            trials[model][start] = part.summary
    labels = {model: study.model_labels[model] for model in test.models}
    arguments = name, trials, labels, quarters, study.simulated
    return build.make(f"backtest-{name}", _write_rolling, *arguments)


def _forecast(build: Build, model: str, start: str, quarters: int | None) -> _Forecast:
    study = build.study
    fitting = study.hazard_models[model].estimator, study.fit_options[model]
    weighting = study.weighting.for_model(model), study.weighting.warnings_for(model)
    return _Forecast(*fitting, start, quarters, *weighting)


def _run(inputs: Inputs, forecast: _Forecast, label: str = "") -> BacktestResult:
    prices, indexes = inputs.study.market.house_prices, {}
    if prices and prices.sales:
        indexes[""] = SalesIndex(
            partial(_sales, prices),
            prices.clean,
            prices.lag,
            prices.max_gap,
            prices.variance is not None,
        )
    return backtest_book(
        forecast.estimator,
        forecast.options,
        stored_book(inputs),
        start=forecast.start,
        quarters=forecast.quarters,
        last=LoansSummary.of(inputs.upstream["loans"]).span[2],
        weights=forecast.weights,
        label=label,
        estimated=Estimated(inputs.study.lattice is None, indexes),
        weight_warnings=forecast.weight_warnings,
    )


def _sales(prices: HousePrices) -> pd.DataFrame:
    return read_sales(prices).frame


def _try(inputs: Inputs, forecast: _Forecast, folder: Path) -> dict[str, Any]:
    options = rolling.without_inference(forecast.estimator, forecast.options)
    return asdict(Trial.of(_run(inputs, replace(forecast, options=options))))


def _write_single(
    inputs: Inputs, name: str, forecast: _Forecast, label: str, simulated: bool, folder: Path
) -> dict[str, Any]:
    return _write(_run(inputs, forecast, label), name, simulated, folder)


def _write_rolling(
    name: str,
    stored: dict[str, dict[str, Any]],
    labels: dict[str, str],
    quarters: int,
    simulated: bool,
    folder: Path,
) -> dict[str, Any]:
    trials = {
        model: {start: Trial(**trial) for start, trial in by_start.items()}
        for model, by_start in stored.items()
    }
    result = replace(rolling.combine(trials, labels, quarters), title=f"Rolling back-test {name}")
    return _write(result, name, simulated, folder)


def _write(
    result: BacktestResult | RollingBacktest, name: str, simulated: bool, folder: Path
) -> dict[str, Any]:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.validation.figures import backtest_figure, rolling_figure
    from hazards.validation.state_plots import states_figure
    from pipelines.exhibits.pictures import save_figure

    stem = f"backtest_{name}"
    if simulated:
        result = replace(result, assumptions=(*result.assumptions, SIMULATED))
    write_frame(result.quarters, folder / REPORTS / f"{stem}.csv")
    write_frame(result.stability, folder / REPORTS / f"{stem}_stability.csv")
    write_table(result.table(), folder / TABLES, stem)
    if isinstance(result, RollingBacktest):
        save_figure(rolling_figure(result), folder / FIGURES, stem)
        write_frame(result.scores, folder / REPORTS / f"{stem}_scores.csv")
        write_frame(result.breakdown, folder / REPORTS / f"{stem}_breakdown.csv")
        write_table(result.breakdown_table(), folder / TABLES, f"{stem}_breakdown")
    else:
        save_figure(backtest_figure(result), folder / FIGURES, stem)
    if len(result.by_state):
        write_frame(result.by_state, folder / REPORTS / f"{stem}_by_state.csv")
        write_table(result.state_table(), folder / TABLES, f"{stem}_by_state")
    if len(result.states):
        write_parquet(result.states, folder / "states" / f"{name}.parquet")
        write_frame(result.states, folder / REPORTS / f"{stem}_states.csv")
        panels = {f"{stem}_states": (result.title, result.states)}
        if isinstance(result, RollingBacktest):
            panels = {
                f"{stem}_states_{model}": (f"{result.title}, {result.labels[str(model)]}", own)
                for model, own in result.states.groupby("model", sort=False)
            }
        for file, (title, shares) in panels.items():
            figure = states_figure(shares, None, f"{title}: payment states", result.assumptions)
            save_figure(figure, folder / FIGURES, file)
    return {"finding": result.finding, "warnings": result.warnings, "left_out": result.left_out}
