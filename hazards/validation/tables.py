"""Tables of predictive accuracy and of hypothesis tests."""

from collections.abc import Sequence

import pandas as pd

from hazards.reporting.comparison import EQUATIONS
from hazards.reporting.grid import Number, Row
from hazards.reporting.table import Table
from hazards.results.hypotheses import ChiSquareTest

_SCORES = {
    "rows": ("Loan-{period}s", 0),
    "actual": ("Actual", 0),
    "predicted": ("Predicted", 1),
    "auc": ("AUC", 3),
    "brier": ("Brier", 6),
    "brier_constant": ("Brier, constant", 6),
}
_SMALLEST_P = 1e-4


def validation_table(
    scores: Sequence[tuple[str, pd.DataFrame]], notes: Sequence[str], period: str = "quarter"
) -> Table:
    """A row for each model, sample and cause, from each heading's `Validation.scores`."""
    body: tuple[Row, ...] = tuple(
        (
            f"{heading}, {row['sample']}",
            EQUATIONS[row["cause"]],
            *(Number(row[key], digits) for key, (_, digits) in _SCORES.items()),
        )
        for heading, frame in scores
        for row in frame.to_dict("records")
    )
    labels = [label.format(period=period) for label, _ in _SCORES.values()]
    return Table(
        "Actual and predicted terminations",
        header=(("Model", "Cause", *labels),),
        body=body,
        notes=(
            f"Each loan-{period} is predicted from its own covariates. AUC is the chance that a "
            f"{period} with the event has a higher prediction than one without. The Brier score is "
            "the mean squared error; the last column is that of the sample's own mean rate.",
            *notes,
        ),
    )


def hypothesis_table(
    tests: Sequence[tuple[str, str, ChiSquareTest]], notes: Sequence[str]
) -> Table:
    """A row for each test, given with its name and its model's heading."""
    body = tuple(
        (
            name,
            heading,
            test.method,
            Number(test.statistic, 2),
            Number(test.df, 0),
            f"< {_SMALLEST_P}" if test.p_value < _SMALLEST_P else Number(test.p_value, 4),
        )
        for name, heading, test in tests
    )
    return Table(
        "Tests that coefficients are zero",
        header=(("Test", "Model", "Method", "Chi-square", "Degrees of freedom", "p-value"),),
        body=body,
        notes=(*(f"{name}: {tested_terms(test)}." for name, _, test in tests), *notes),
    )


def tested_terms(test: ChiSquareTest) -> str:
    return ", ".join(f"{term} ({equation})" for equation, term in test.terms)
