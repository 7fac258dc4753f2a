"""Tables of predictive accuracy, of hypothesis tests and of rolling back-tests."""

from collections.abc import Mapping, Sequence

import pandas as pd

from hazards.covariates.payment_states import STATE
from hazards.data.ages import CAUSES
from hazards.errors import InputError
from hazards.reporting.comparison import EQUATIONS, equation_label
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table

_SCORES = {
    "rows": ("Loan-{period}s", 0),
    "actual": ("Actual", 0),
    "predicted": ("Predicted", 1),
    "auc": ("AUC", 3),
    "brier": ("Brier", 6),
    "brier_constant": ("Brier, constant", 6),
}

ERRORS = {"cpr_error": "CPR", "prepaid_error": "Prepaid", "defaulted_error": "Defaulted"}
"""The score's columns, and their headings."""

POOLED = (
    "Pooling the payment states flatters a multistate model, since a late loan is easily told from "
    "a current one. Judge it by starting state."
)

_VARIABLES = {
    "incentive": "Incentive",
    "poption": "POPTION",
    "cltv": "CLTV",
    "credit_score": "Credit score",
    "fico": "Credit score",
    "vintage": "Vintage",
}


def validation_table(
    scores: Sequence[tuple[str, pd.DataFrame]], notes: Sequence[str], period: str = "quarter"
) -> Table:
    """A row for each model, sample and cause, from each heading's `Validation.scores`.

    From its `by_state`, there is a row for each starting state too.
    """
    by_state = all(STATE in frame for _, frame in scores)
    body: tuple[Row, ...] = tuple(
        (
            f"{heading}, {row['sample']}",
            EQUATIONS[row["cause"]],
            *([equation_label(row[STATE])] if by_state else []),
            *(Number(row[key], digits) for key, (_, digits) in _SCORES.items()),
        )
        for heading, frame in scores
        for row in frame.to_dict("records")
    )
    labels = [label.format(period=period) for label, _ in _SCORES.values()]
    return Table(
        "Actual and predicted terminations" + ", by starting state" * by_state,
        header=(("Model", "Cause", *["State"] * by_state, *labels),),
        body=body,
        notes=(
            f"Each loan-{period} is predicted from its own covariates. AUC is the chance that a "
            f"{period} with the event has a higher prediction than one without. The Brier score is "
            "the mean squared error; the last column is that of the sample's own mean rate.",
            *notes,
        ),
    )


def annual_rate(hazard: pd.Series) -> pd.Series:
    """A quarterly hazard as percent a year: the CPR of prepayment, or the CDR of default.

    >>> annual_rate(pd.Series([0.05])).round(2).tolist()
    [18.55]
    """
    return 100 * (1 - (1 - hazard) ** 4)


def score_table(
    title: str, scores: pd.DataFrame, labels: Mapping[str, str], notes: Sequence[str]
) -> Table:
    """A row for each start and one for the means, with three errors for each model."""
    models = list(scores["model"].unique())
    columns = [(error, model) for model in models for error in ERRORS]
    errors = scores.pivot(index="start", columns="model", values=list(ERRORS))[columns]
    actual = scores.groupby("start")[["actual_prepaid", "actual_defaulted"]].first()
    body: list[Row] = []
    for start, own in errors.iterrows():
        shares = (Number(share, 2, percent=True) for share in actual.loc[start])
        body.append((str(start), *shares, *map(_points, own)))
    meaning = (
        "Absolute errors in percentage points: of the quarterly CPR, as a mean over the quarters, "
        "and of the shares prepaid and defaulted by the last quarter. The naive forecast holds "
        "the rates of the four quarters before the start."
    )
    return Table(
        title,
        header=(
            ("", Span("Actual", 2), *(Span(labels[model], len(ERRORS)) for model in models)),
            ("Start", "Prepaid", "Defaulted", *(ERRORS[error] for error, _ in columns)),
        ),
        body=tuple(body),
        footer=(("Mean", "", "", *map(_points, errors.mean())),),
        notes=(meaning, *notes),
    )


def breakdown_table(
    title: str, breakdown: pd.DataFrame, labels: Mapping[str, str], notes: Sequence[str]
) -> Table:
    """A row for each group, with each model's actual annual rates and its errors."""
    models = list(breakdown["model"].unique())
    rates = breakdown[["model", "by", "group"]].copy()
    for cause in CAUSES:
        actual = annual_rate(breakdown[f"actual_{cause}_hazard"])
        rates[f"actual_{cause}"] = actual
        rates[f"error_{cause}"] = annual_rate(breakdown[f"predicted_{cause}_hazard"]) - actual
    body: list[Row] = []
    for by, variable in rates.groupby("by", sort=False):
        for group, own in variable.groupby("group", sort=False):
            by_model = own.drop(columns=["by", "group"]).set_index("model").reindex(models)
            body.append((f"{_VARIABLES[by]} {group}", *map(_points, by_model.to_numpy().ravel())))
    meaning = (
        "CPR and CDR are the actual annual rates of prepayment and default, in percent, of the "
        "loans that the model projects. An error is the predicted rate less the actual one. The "
        "starts are pooled, and each loan-quarter counts under its own values."
    )
    return Table(
        title,
        header=(
            ("", *(Span(labels[model], 4) for model in models)),
            ("Group", *("CPR", "Error", "CDR", "Error") * len(models)),
        ),
        body=tuple(body),
        notes=(meaning, *notes),
    )


def starting_state_table(
    title: str, panels: Sequence[tuple[str, pd.DataFrame]], notes: Sequence[str]
) -> Table:
    """The last quarter's shares in each back-test's `by_state`, under its heading if it has one."""
    if all(frame.empty for _, frame in panels):
        raise InputError(
            "The back-test has no loan that is known to start late or reperforming. Give the "
            "loans' history."
        )
    body: list[Row] = []
    for heading, frame in panels:
        body += [(heading, *[""] * 8)] if heading else []
        for row in frame.drop_duplicates(STATE, keep="last").to_dict("records"):
            shares = []
            for cause in CAUSES:
                actual = row[f"actual_{cause}_cumulative"]
                predicted = row[f"predicted_{cause}_cumulative"]
                shares += [actual, predicted, predicted - actual]
            cells = (Number(share, 2, percent=True) for share in shares)
            body.append(
                (equation_label(row[STATE]), Number(row["loans"], 0), row["quarter"], *cells)
            )
    meaning = (
        "The loans that the model projects, by their payment state at the start. The error is the "
        "predicted share less the actual one. A state with few loans has a large sampling error."
    )
    return Table(
        f"{title}, by starting state",
        header=(
            ("", "", "", Span("Prepaid", 3), Span("Defaulted", 3)),
            ("State", "Loans", "By", *("Actual", "Predicted", "Error") * 2),
        ),
        body=tuple(body),
        notes=(meaning, *notes),
        sections=tuple(heading for heading, _ in panels if heading),
    )


def _points(value: float) -> Number:
    return Number(float(value), 2)
