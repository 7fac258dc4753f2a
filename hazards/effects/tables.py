"""Tables of average marginal effects, and of the tests of proportional hazards."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hazards.reporting.comparison import equation_label
from hazards.reporting.grid import Number, Row
from hazards.reporting.options import NOTE_KINDS
from hazards.reporting.regression import table
from hazards.reporting.table import Table
from hazards.reporting.term_labels import CheckedLabels, term_label
from hazards.results.estimates import Estimates

_COUNTS = ("rows", "loans", "clusters_")
_ALL_TERMS = "(all)"
_MEANING = (
    "Effects are on the probability of each exit in one period, in percentage points, averaged "
    "over the rows fitted: per unit of a number, and against the base level of a category."
)


def marginal_effects_table(
    models: Sequence[tuple[str, Estimates, pd.DataFrame, Sequence[str]]],
    notes: Sequence[str],
    **layout: Any,
) -> Table:
    """Each model is a heading, a fit, its effects and their warnings. `layout` goes to `table`."""
    shown = [(heading, _as_a_fit(fit, found, warnings)) for heading, fit, found, warnings in models]
    layout["labels"] = CheckedLabels(layout.get("labels", {}))
    layout["standard_notes"] = [kind for kind in NOTE_KINDS if kind != "bases"]  # it names its own
    notes = [_MEANING, *notes]
    return table(shown, title="Average marginal effects", notes=notes, diagnostics=True, **layout)


def _as_a_fit(fit: Estimates, effects: pd.DataFrame, warnings: Sequence[str]) -> Estimates:
    """The fit with its effects, in percentage points, in place of its coefficients."""
    levels = effects["level"] != ""
    terms = effects["variable"].mask(levels, effects["variable"] + "[" + effects["level"] + "]")
    parameters = effects[["equation"]].assign(
        kind="coefficient", term=terms, estimate=100 * effects["estimate"]
    )
    notes = []
    if levels.any():
        bases = (effects["variable"] + " = " + effects["base"])[levels].unique()
        notes.append(f"The base levels are {', '.join(bases)}.")
    if weights := fit.options.get("weights"):
        notes.append(f"The average is weighted by {weights}.")
    if len(fit.causes) == 1:
        notes.append("The probability is that in the absence of the other exit.")
    return replace(
        fit,
        parameters=parameters,
        joint_cov=np.diag((100 * effects["std_error"]) ** 2),
        statistics={name: n for name, n in fit.statistics.items() if name.startswith(_COUNTS)},
        notes=(*notes, *warnings),
    )


def proportionality_table(
    models: Sequence[tuple[str, pd.DataFrame]], labels: Mapping[str, str], notes: Sequence[str]
) -> Table:
    """Each model is a heading and its fit's `details["proportional_hazards"]`."""
    body: list[Row] = [
        (
            heading,
            equation_label(test.equation),
            "All terms" if test.term == _ALL_TERMS else term_label(test.term, labels),
            Number(test.statistic, 2),
            Number(test.df, 0),
            Number(test.p_value),
        )
        for heading, tests in models
        for test in tests.itertuples()
    ]
    method = (
        "Score tests that a term's product with age adds nothing, with the model's own kind of "
        "standard errors. A small p-value says that the term's effect changes with age."
    )
    return Table(
        "Tests of proportional hazards",
        header=(("Model", "Equation", "Term", "Chi-square", "df", "p-value"),),
        body=tuple(body),
        notes=(method, *notes),
    )
