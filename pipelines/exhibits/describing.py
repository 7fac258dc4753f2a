"""The tables and figures of `[summaries.NAME]` and `[curves.NAME]`. Each returns its warnings."""

from pathlib import Path

import pandas as pd

from hazards.curves.comparisons import Groups
from hazards.curves.incidence import curves_of
from hazards.curves.risk_sets import RiskSets
from hazards.description.sample import Sample
from hazards.description.tables import Wording, correlation_table, summary_table
from hazards.reporting.hypotheses import group_test_table
from hazards.reporting.maths import joined
from pipelines.exhibits.files import FIGURES, TABLES, write_frame, write_table
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.stored.fits import load_fit
from pipelines.stored.panel import PanelSummary, stored_panel
from pipelines.study.analysis import Curves, Summary
from pipelines.study.models import AnyHazardModel


def write_summary(
    inputs: Inputs,
    name: str,
    asked: Summary,
    model: AnyHazardModel | None,
    saved: StoredFile | None,
    notes: list[str],
    folder: Path,
) -> list[str]:
    sample = Sample.of(stored_panel(inputs, model), asked, load_fit(saved) if saved else None)
    period = PanelSummary.of(inputs.upstream["panel"]).period
    wording = Wording(asked.labels, [*asked.notes, *notes], period)
    table = summary_table(sample, wording)
    write_table(table.without_frame(), folder / TABLES, f"summary_{name}")
    write_frame(table.frame, folder / REPORTS / f"summary_{name}.csv")
    if asked.correlations:
        title = joined(asked.title, ": correlations") if asked.title else None
        table = correlation_table(sample, wording, title)
        write_table(table.without_frame(), folder / TABLES, f"correlations_{name}")
    return list(sample.warnings)


def write_curves(
    inputs: Inputs, name: str, asked: Curves, notes: list[str], folder: Path
) -> list[str]:
    risk_sets = RiskSets.of(stored_panel(inputs), asked.by, asked.weights or None, asked.where)
    period = PanelSummary.of(inputs.upstream["panel"]).period
    wording = Wording(asked.labels, [*risk_sets.notes, *risk_sets.warnings, *notes], period)
    survival, incidence = curves_of(risk_sets, bands=True)
    counted = incidence.assign(at_risk=risk_sets.counts["at_risk"])
    write_frame(counted, folder / REPORTS / f"curves_{name}_incidence.csv")
    write_frame(survival, folder / REPORTS / f"curves_{name}_survival.csv")
    warnings = [*risk_sets.warnings]
    warnings += _draw(risk_sets, survival, incidence, name, asked.title, wording, folder)
    if risk_sets.split.by:
        warnings += _write_tests(risk_sets, name, wording, folder)
    return warnings


def _draw(
    risk_sets: RiskSets,
    survival: pd.DataFrame,
    incidence: pd.DataFrame,
    name: str,
    title: str | None,
    wording: Wording,
    folder: Path,
) -> list[str]:
    # Imported here, since matplotlib is slow to load and most reruns draw nothing.
    from hazards.curves.plots import incidence_figure, survival_figure
    from hazards.reporting.plots.style import DISTINCT_LINES
    from pipelines.exhibits.pictures import save_figure

    if risk_sets.group.max() >= DISTINCT_LINES:
        return [f"There is no figure, as one tells only {DISTINCT_LINES} groups apart."]
    by, notes, period = list(risk_sets.split.by), wording.notes, wording.period
    survival, incidence = (_labelled(curves, by, wording) for curves in (survival, incidence))
    figures = {
        "incidence": incidence_figure(incidence, notes, period, title),
        "survival": survival_figure(survival, notes, period, title and f"{title}: survival"),
    }
    for kind, figure in figures.items():
        save_figure(figure, folder / FIGURES, f"curves_{name}_{kind}")
    return []


def _labelled(curves: pd.DataFrame, by: list[str], wording: Wording) -> pd.DataFrame:
    """The curves with the words of their legend in place of their keys."""
    if not by:
        return curves
    names = [wording.group(by, levels) for levels in curves[by].itertuples(index=False)]
    labelled = curves.drop(columns=by)
    # The space keeps the legend's title apart from the curves' own columns.
    labelled.insert(0, f"{wording.variables(by)} ", names)
    return labelled


def _write_tests(risk_sets: RiskSets, name: str, wording: Wording, folder: Path) -> list[str]:
    tests, refusals = Groups.of(risk_sets).every_test()
    warnings = list(dict.fromkeys(warning for test in tests for warning in test.warnings))
    columns = ["method", "cause", "statistic", "df", "p_value"]
    records = [[getattr(test, column) for column in columns] for test in tests]
    write_frame(
        pd.DataFrame(records, columns=columns), folder / REPORTS / f"curves_{name}_tests.csv"
    )
    title = joined("Tests of equal curves, by ", wording.variables(risk_sets.split.by))
    robust = ["Variances are robust, clustered by loan."] if risk_sets.weights else []
    table = group_test_table(title, tests, [*robust, *wording.notes, *refusals, *warnings])
    write_table(table, folder / TABLES, f"curves_{name}_tests")
    return [*refusals, *warnings]
