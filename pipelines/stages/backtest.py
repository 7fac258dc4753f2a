"""The backtest stage: fit on the quarters before a date, and project on the realised market."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from hazards.errors import naming
from hazards.validation.backtest import backtest_book, check_start
from pipelines.exhibits.files import write_frame, write_table
from pipelines.running.build import Build
from pipelines.running.inputs import Inputs
from pipelines.running.parts import REPORTS
from pipelines.stored.loans import LoansSummary
from pipelines.stored.panel import check_terms
from pipelines.stored.projections import BOOK_STAGES, stored_book
from pipelines.stored.reports import FIGURES, SIMULATED, TABLES
from pipelines.study.analysis import Backtest


def build(build: Build) -> dict[str, Any]:
    study, findings = build.study, []
    inputs = build.inputs.only(keys=["simulated", "weighting"], stages=BOOK_STAGES)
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
    from hazards.reporting.backtest import backtest_figure
    from pipelines.exhibits.pictures import save_figure

    study, stem = inputs.study, f"backtest_{name}"
    _, first, last = LoansSummary.of(inputs.upstream["loans"]).span
    check_start(test.start, first, last)
    result = backtest_book(
        estimator,
        options,
        stored_book(inputs),
        start=test.start,
        quarters=test.quarters,
        last=last,
        weights=study.weighting.for_model(test.model),
        label=label,
        cautions=study.weighting.cautions(test.model),
    )
    if study.simulated:
        result = replace(result, assumptions=(*result.assumptions, SIMULATED))
    write_frame(result.quarters, folder / REPORTS / f"{stem}.csv")
    write_table(result.table(), folder / TABLES, stem)
    save_figure(backtest_figure(result), folder / FIGURES, stem)
    return {"finding": result.finding, "warnings": result.warnings, "left_out": result.left_out}
