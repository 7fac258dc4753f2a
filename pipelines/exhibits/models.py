"""What the saved fits give beyond regression tables.

These are the study's tests, and the exhibits of the payment-status and spread models.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from hazards.data.partitions import unique
from hazards.effects.tables import proportionality_table
from hazards.errors import naming
from hazards.fitting.fit import Fit
from hazards.reporting.hypotheses import ModelTest, hypothesis_table, tested_terms
from hazards.reporting.maths import joined
from hazards.results.hypotheses import VuongTest
from hazards.spreads.tables import spread_tables
from hazards.status.tables import status_projection_table, status_tables
from hazards.validation.vuong import vuong_test
from pipelines.exhibits.files import FIGURES, TABLES, write_frame, write_table
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.stored.fits import load_fit, saved_fit
from pipelines.stored.panel import stored_panel
from pipelines.study.analysis import Hypothesis


def write_tests(inputs: Inputs, notes: list[str], folder: Path) -> None:
    study, estimate = inputs.study, inputs.upstream["estimate"]
    shown: list[tuple[str, str, ModelTest]] = []
    records, warnings = [], []
    for name, asked in study.tests.items():
        models = [asked.model, *filter(None, [asked.against])]
        fits = [load_fit(saved_fit(estimate, model)) for model in models]
        headings = [study.model_labels[model] for model in models]
        with naming(f"tests.{name}"):
            test = _test(inputs, asked, fits)
        shown.append((name, joined(*headings, between=" against "), test))
        for heading, fit in zip(headings, fits, strict=True):
            warnings += [joined(heading, ": ", warning) for warning in fit.warnings]
        record = {
            "test": name,
            "method": test.method,
            "model": asked.model,
            "restricted": asked.restricted,
            "terms": None if isinstance(test, VuongTest) else tested_terms(test),
            "statistic": test.statistic,
            "df": None if isinstance(test, VuongTest) else test.df,
            "p_value": test.p_value,
        }
        if isinstance(test, VuongTest):
            corrected = {"aic_statistic": test.aic_statistic, "bic_statistic": test.bic_statistic}
            record |= {"against": asked.against, **corrected}
        records.append(record)
    write_frame(pd.DataFrame(records), folder / REPORTS / "tests.csv")
    table = hypothesis_table(shown, [*notes, *dict.fromkeys(warnings)])
    write_table(table, folder / REPORTS / "tables", "tests")


def _test(inputs: Inputs, asked: Hypothesis, fits: list[Fit]) -> ModelTest:
    fit = fits[0]
    if asked.against is not None:
        # A model with structural covariates has a panel that computes them.
        models = (inputs.study.hazard_models[name] for name in (asked.model, asked.against))
        panels = [stored_panel(inputs, model) for model in models]
        columns = unique([column for panel in panels for column in panel.columns])
        widest = max(panels, key=lambda panel: len(panel.columns))
        return vuong_test(fit, fits[1], replace(widest, columns=tuple(columns)))
    if asked.restricted is not None:
        restricted = load_fit(saved_fit(inputs.upstream["estimate"], asked.restricted))
        return fit.likelihood_ratio_test(restricted)
    if asked.restrictions:
        return fit.restriction_test(asked.restrictions, asked.equation)
    return fit.wald_test(asked.terms, asked.equation)


def write_proportionality(
    saved: list[tuple[str, StoredFile]], labels: Mapping[str, str], notes: list[str], folder: Path
) -> None:
    tests = [(heading, load_fit(file).details["proportional_hazards"]) for heading, file in saved]
    table = proportionality_table(tests, labels, notes)
    write_table(table, folder / REPORTS / "tables", "proportional_hazards")


def write_model_exhibits(
    name: str,
    saved: StoredFile,
    label: str,
    labels: Mapping[str, str],
    notes: list[str],
    folder: Path,
) -> None:
    fit, tables = load_fit(saved), {}
    if fit.estimator == "ordered_logit":
        tables = status_tables(fit, label, labels, notes)
    elif fit.estimator == "spread":
        tables = spread_tables(fit, label, labels, notes)
    elif "status_projection" in fit.details:
        table = status_projection_table(fit, label, notes)
        write_table(table, folder / TABLES, f"status_projection_{name}")
    for subject, table in tables.items():
        write_table(table, folder / TABLES, f"{name}_{subject}")
    if fit.estimator == "spread":
        # Imported here, since matplotlib is slow to load.
        from hazards.spreads.plots import spread_figures
        from pipelines.exhibits.pictures import save_figure

        for subject, figure in spread_figures(fit, label, notes).items():
            save_figure(figure, folder / FIGURES, f"{name}_{subject}")
