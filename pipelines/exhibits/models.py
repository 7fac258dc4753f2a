"""What the saved fits give beyond regression tables.

These are the study's tests, and the exhibits of the payment-status and spread models.
"""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from hazards.effects.tables import proportionality_table
from hazards.errors import naming
from hazards.results.hypotheses import ChiSquareTest
from hazards.spreads.tables import spread_tables
from hazards.status.tables import status_projection_table, status_tables
from hazards.validation.tables import hypothesis_table, tested_terms
from pipelines.exhibits.files import FIGURES, TABLES, write_frame, write_table
from pipelines.running.inputs import Inputs
from pipelines.running.listing import StoredFile
from pipelines.running.parts import REPORTS
from pipelines.stored.fits import load_fit, saved_fit


def write_tests(inputs: Inputs, notes: list[str], folder: Path) -> None:
    study, estimate = inputs.study, inputs.upstream["estimate"]
    shown: list[tuple[str, str, ChiSquareTest]] = []
    records, warnings = [], []
    for name, asked in study.tests.items():
        fit, heading = load_fit(saved_fit(estimate, asked.model)), study.model_labels[asked.model]
        with naming(f"tests.{name}"):
            if asked.restricted is None:
                test = fit.wald_test(asked.terms, asked.equation)
            else:
                test = fit.likelihood_ratio_test(load_fit(saved_fit(estimate, asked.restricted)))
        shown.append((name, heading, test))
        warnings += [f"{heading}: {warning}" for warning in fit.warnings]
        records.append(
            {
                "test": name,
                "method": test.method,
                "model": asked.model,
                "restricted": asked.restricted,
                "terms": tested_terms(test),
                "statistic": test.statistic,
                "df": test.df,
                "p_value": test.p_value,
            }
        )
    write_frame(pd.DataFrame(records), folder / REPORTS / "tests.csv")
    table = hypothesis_table(shown, [*notes, *dict.fromkeys(warnings)])
    write_table(table, folder / REPORTS / "tables", "tests")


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
