"""The tables that go with an ordered logit of payment status."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from hazards.fitting.fit import Fit
from hazards.reporting.grid import Number, Row
from hazards.reporting.regression import STATISTICS
from hazards.reporting.table import Table
from hazards.reporting.term_labels import term_label
from hazards.status.ordered import POOLED
from hazards.status.ordered_likelihood import OUTCOMES
from hazards.status.states import DESTINATIONS

_OUTCOMES = tuple(outcome.capitalize() for outcome in OUTCOMES)
Labels = Mapping[str, str]


def status_tables(fit: Fit, heading: str, labels: Labels, notes: Sequence[str]) -> dict[str, Table]:
    """Each table that the fit's details allow, by subject."""
    details = fit.details
    pooled = {key: frame[frame["group"] == POOLED] for key, frame in details.items()}
    tables = {
        "means": _means(pooled["status_means"], labels),
        "classification": _classification(pooled["status_classification"]),
    }
    if "status_estimates" in details:
        tables["by_group"] = _groups(fit, labels)
    if "status_signs" in details:
        tables["signs"] = _signs(details["status_signs"], labels)
    if "status_effects" in details:
        tables["effects"] = _effects(pooled["status_effects"], labels)
    if "status_what_if" in details:
        tables["what_if"] = _what_if(pooled["status_what_if"])
    return {
        subject: replace(
            table, title=f"{heading}: {table.title}", notes=(*table.notes, *notes, *fit.warnings)
        )
        for subject, table in tables.items()
    }


def _table(title: str, header: Row, body: Iterable[Row], note: str) -> Table:
    return Table(title, (header,), tuple(body), notes=(note,))


def _percent(share: float) -> Number:
    return Number(share, 1, percent=True)


def _means(means: pd.DataFrame, labels: Labels) -> Table:
    return _table(
        "means by outcome",
        ("", *_OUTCOMES, "t", "p-value"),
        (
            (
                term_label(row.term, labels),
                *map(Number, (row.improved, row.unchanged, row.worse)),
                Number(row.t_worse_improved, 2),
                "<0.001" if row.p_worse_improved < 0.001 else Number(row.p_worse_improved),
            )
            for row in means.itertuples()
        ),
        "Welch's test of worse less improved. It treats a loan's months as independent, which "
        "overstates significance.",
    )


def _classification(counts: pd.DataFrame) -> Table:
    body: list[Row] = []
    for (sample, rule), rows in counts.groupby(["sample", "rule"], sort=False):
        for row in rows.itertuples():
            found = (Number(count, 0) for count in (row.improved, row.unchanged, row.worse))
            body.append((sample.capitalize(), rule, row.actual, *found, _percent(row.correct), ""))
        rates = _percent(row.hit_rate), _percent(row.always_unchanged)
        totals = (Number(rows[outcome].sum(), 0) for outcome in OUTCOMES)
        body.append((sample.capitalize(), rule, "all", *totals, *rates))
    return _table(
        "actual and predicted outcomes",
        ("Sample", "Rule", "Actual", *_OUTCOMES, "Correct", "Always unchanged"),
        body,
        "Columns count predictions. Most likely picks the highest probability; most raised, the "
        "highest relative to the outcome's share of the fitted rows. The last column is the hit "
        "rate of always guessing unchanged.",
    )


def _groups(fit: Fit, labels: Labels) -> Table:
    estimates, statistics = fit.details["status_estimates"], fit.details["status_statistics"]
    body: list[Row] = []
    for term, rows in estimates[estimates["kind"] == "coefficient"].groupby("term", sort=False):
        ratios = rows["estimate"].abs() / rows["std_error"]
        body.append((term_label(term, labels), *map(Number, rows["estimate"])))
        beneath = ("" if pd.isna(ratio) else Number(ratio, 2, parentheses=True) for ratio in ratios)
        body.append(("", *beneath))
    footer: tuple[Row, ...] = tuple(
        (label, *(Number(value, 3 if digits is None else digits) for value in statistics[key]))
        for key, (label, digits) in STATISTICS.items()
        if key in statistics
    )
    note = f"Beneath each estimate is its absolute t-ratio. Standard errors are {fit.covariance}."
    table = _table("estimates by group", ("", *statistics["group"]), body, note)
    return replace(table, footer=footer, beneath="absolute t-ratio")


def _signs(signs: pd.DataFrame, labels: Labels) -> Table:
    groups = signs[signs["group"] != POOLED]
    return _table(
        "agreement with expected signs",
        ("", "Expected", "Fits", "Same sign", "Agree"),
        (
            (
                term_label(term, labels),
                rows["expected"].iloc[0],
                *(Number(int(n), 0) for n in (len(rows), *rows[["same_sign", "agrees"]].sum())),
            )
            for term, rows in (groups if len(groups) else signs).groupby("term", sort=False)
        ),
        "A fit agrees unless its estimate has the opposite sign and a two-sided p-value below 0.1.",
    )


def _effects(effects: pd.DataFrame, labels: Labels) -> Table:
    return _table(
        "marginal effects, in percentage points",
        ("", "Kind", "From", "To", *_OUTCOMES),
        (
            (
                labels.get(row["variable"], row["variable"]),
                *row[["kind", "from", "to"]],
                *(Number(100 * row[outcome]) for outcome in OUTCOMES),
            )
            for _, row in effects.iterrows()
        ),
        f"Changes in monthly probabilities, averaged over {effects['rows'].iloc[0]:,} fitted "
        "transitions. A continuous variable moves from its median to the quartile that is "
        "expected, or else estimated, to be worse.",
    )


def _what_if(cases: pd.DataFrame) -> Table:
    return _table(
        "what-if cases",
        ("", "Transitions", "Outcome", "Before, %", "After, %", "Change, points"),
        (
            (
                row.case,
                Number(row.rows, 0),
                row.outcome,
                *(Number(100 * p) for p in (row.before, row.after, row.change)),
            )
            for row in cases.itertuples()
        ),
        "Mean monthly probabilities. They are the model's associations, not causal effects.",
    )


def status_projection_table(fit: Fit, label: str, notes: Sequence[str] = ()) -> Table:
    """A multinomial fit's shares of the payment states over the next twelve months."""
    shares = fit.details["status_projection"].set_index("months_ahead")
    return Table(
        f"{label}: projected payment states",
        header=(("Months ahead", *(state.capitalize() for state in DESTINATIONS)),),
        body=tuple(
            (str(months), *(Number(share, 2, percent=True) for share in shares.loc[months]))
            for months in (0, 1, 3, 6, 12)
        ),
        notes=("The loans of the last month, with their covariates held fixed.", *notes),
    )
