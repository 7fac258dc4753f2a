"""The backtest stage: fit on the quarters before a date, and project on the realised market."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from hazards.errors import InputError, naming
from hazards.estimators.table import fit_model
from hazards.panel.groups import Grouping
from hazards.quarters import quarter_label, quarter_number
from hazards.validation.backtest import Outcomes, compare, follow, matched_shares
from pipelines.exhibits.files import write_frame, write_table
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.running.store import Output
from pipelines.stored.loans import LINE, data_end, loan_files
from pipelines.stored.market import load_market
from pipelines.stored.panel import check_terms, stored_panel
from pipelines.stored.parquet import read_parquet
from pipelines.stored.reports import FIGURES, SIMULATED, TABLES
from pipelines.study.analysis import Backtest


def build(build: Build) -> dict[str, Any]:
    study, findings = build.study, []
    inputs = build.inputs.only(keys=["simulated", "weighting"], stages=build.upstream)
    for name, test in study.backtests.items():
        model, label = study.hazard_models[test.model], study.model_labels[test.model]
        with naming(f"backtests.{name}"):
            check_terms(model, build.upstream["panel"])
            fitting = model.estimator, study.fit_options[test.model]
            part = build.make(f"backtest-{name}", _write, inputs, name, test, *fitting, label)
        summary = part.summary
        findings.append(summary["finding"])
        build.warnings += [f"Back-test {name}: {warning}" for warning in summary["warnings"]]
        build.ledger.update(
            {f"back-test {name}: {why}": n for why, n in summary["left_out"].items()}
        )
    return {"headline": f"{len(findings)} back-tests", "findings": findings}


def check_start(start: str, loans: Output) -> None:
    """Refuse a start that leaves nothing to fit or nothing to predict."""
    _, first, last = loans.summary["span"]
    if not first < quarter_number(start) <= last:
        raise InputError(
            f"start is {start}. Choose a quarter from {quarter_label(first + 1)} to "
            f"{quarter_label(last)}, so that there are rows both to fit and to predict."
        )


def _write(
    inputs: Inputs,
    name: str,
    test: Backtest,
    estimator: str,
    options: dict[str, Any],
    label: str,
    folder: Path,
) -> dict[str, Any]:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.reporting.backtest import backtest_figure, backtest_table
    from pipelines.exhibits.pictures import save_figure

    study = inputs.study
    loans, panel = inputs.upstream["loans"], inputs.upstream["panel"]
    start, last = quarter_number(test.start), loans.summary["span"][2]
    check_start(test.start, loans)
    fit = fit_model(estimator, stored_panel(inputs), **options | {"holdout": test.start})

    market = load_market(inputs.upstream["market"], inputs.upstream["index"])
    weights = study.weighting.for_model(test.model)
    project = partial(
        follow,
        fit,
        market=market.followed_to(data_end(loans)),
        groups={group: Grouping(**cut) for group, cut in panel.summary["groups"].items()},
        quarters=(start, min(last, start + (test.quarters or last) - 1)),
        weights=weights,
    )
    outcomes = list(inputs.map(partial(_follow, project), loan_files(loans)))
    result, left_out = compare(outcomes, start)

    final = result.iloc[-1]
    title = f"Back-test of {label} from {test.start}"
    warnings = [*fit.warnings, *study.weighting.cautions(test.model)]
    for why, count in left_out.items():
        scope = "" if why == f"lacks {weights}" else " of the prediction"
        warnings.append(f"{count:,} loans are left out{scope}: each {why}.")
    if left_out.keys() - {f"lacks {weights}"}:
        prepaid, defaulted = matched_shares(outcomes)
        warnings.append(
            "The actual rates count loans that have no prediction too. Of the projected loans "
            f"alone, {prepaid:.2%} prepaid and {defaulted:.2%} defaulted by {final['quarter']}."
        )
    notes = [
        f"Fitted on the quarters before {test.start}. The {result['at_risk'].iloc[0]:,.0f} loans "
        "then at risk are projected on the market path that followed.",
        f"Ages beyond {max(fit.ages['prepay'])}, the oldest fitted, take that age's effects.",
        *([f"Loans are weighted by {weights}."] if weights else []),
        *[SIMULATED] * study.simulated,
    ]
    write_frame(result, folder / REPORTS / f"backtest_{name}.csv")
    write_table(
        backtest_table(result, title, [*notes, *warnings]), folder / TABLES, f"backtest_{name}"
    )
    save_figure(backtest_figure(result, title, notes), folder / FIGURES, f"backtest_{name}")
    finding = (
        f"{title}: by {final['quarter']} it predicts {_share(final, 'prepay')} prepaid and "
        f"{_share(final, 'default')} defaulted."
    )
    return {"finding": finding, "warnings": warnings, "left_out": left_out}


def _share(row: pd.Series, cause: str) -> str:
    predicted, actual = (row[f"{side}_{cause}_cumulative"] for side in ("predicted", "actual"))
    return f"{predicted:.1%} (actual {actual:.1%})"


def _follow(project: Callable[[pd.DataFrame], Outcomes], file: StoredFile) -> Outcomes:
    return project(read_parquet(file).drop(columns=LINE))
