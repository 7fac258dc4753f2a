"""Tables for a committee: losses by scenario and group, their causes and their spread."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from hazards.data.groups import LTV_GROUP
from hazards.data.quarters import quarter_label
from hazards.projection.by_group import WHOLE_BOOK
from hazards.projection.kernels import NINE_QUARTERS
from hazards.projection.options import LIFETIME, WEIGHTED_MEAN
from hazards.projection.results import Projected
from hazards.projection.summaries import MILLION, PERCENTILES
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table
from hazards.scenarios.paths import PRICES, RATE

_CASES_ACROSS, _MOST_GROUPS, _MOST_YEARS = 4, 60, 10
_OUTCOMES = {
    "default_probability": "Defaulted",
    "expected_loss": "Loss",
    "loss_per_million": "Per million",
}
_NAMES = {
    PRICES: "house prices",
    RATE: "the mortgage rate",
    "unemploy": "unemployment",
    LTV_GROUP: "LTV group",
}
_MEANING = "Defaults count loans. Losses are present values, and millions are of opening balance."


def committee_tables(projected: Projected) -> dict[str, Table]:
    """Those that apply, by the endings of their files' names."""
    tables = {}
    if len(projected.group_rows):
        tables["scenarios"] = _scenarios(projected)
    if len(projected.driver_rows):
        tables["attribution"] = _attribution(projected)
    for number, by in enumerate(projected.spec.by, 1):
        stem = f"by_{by}" if re.fullmatch("[a-z][a-z0-9_]*", by) else f"by_{number}"
        for part, table in enumerate(_by_group(projected, by), 1):
            tables[stem if part == 1 else f"{stem}-{part}"] = table
    for ending, case, percentiles in projected.fans():
        tables[ending] = _percentiles(projected, case, percentiles)
    return tables


def _periods(projected: Projected) -> dict[str, str]:
    """The spans of time to show, by the endings of their columns' names."""
    whole = "Lifetime" if projected.spec.quarters == LIFETIME else f"{projected.horizon} quarters"
    early = {"_9q": "First nine quarters"} if projected.horizon > NINE_QUARTERS else {}
    return early | {"": whole}


def _notes(projected: Projected, *own: str) -> tuple[str, ...]:
    end, notes = projected.computed.end, [projected.source, _MEANING, *own]
    if "_9q" in _periods(projected):
        first, last = quarter_label(end + 1), quarter_label(end + NINE_QUARTERS)
        notes.append(f"The first nine quarters are {first} to {last}.")
    if dated := projected.computed.remarks.assumed.get("scenarios"):
        notes.append(f"The scenarios {dated}.")
    return (*notes, *projected.notes)


def _weights_note(projected: Projected) -> list[str]:
    weights = projected.spec.scenario_weights.items()
    listed = ", ".join(
        f"{projected.shown('scenario', name)} {weight:g}" for name, weight in weights
    )
    return [f"The mean's weights are: {listed}."] if listed else []


def _name(projected: Projected, case: Mapping[Any, Any]) -> str:
    scenario = projected.shown("scenario", case["scenario"])
    others = projected.describe(case, list(projected.spec.grid))
    return ", ".join(filter(None, [scenario, others])) or "Projection"


def _called(projected: Projected, column: str) -> str:
    return projected.labels.get(column, _NAMES.get(column, column))


def result_number(column: str, value: float) -> Number:
    """A probability as a percentage, or a loss as a whole number."""
    return Number(value, 2, percent=True) if "probability" in column else Number(value, 0)


def _outcomes(projected: Projected, row: Mapping[Any, Any]) -> Iterator[Number]:
    for ending in _periods(projected):
        yield from (result_number(name, row[name + ending]) for name in _OUTCOMES)


def _header(projected: Projected, first: str, *last: str) -> tuple[Row, Row]:
    periods = _periods(projected).values()
    spans = (Span(period, len(_OUTCOMES)) for period in periods)
    return ("", *spans, *[""] * len(last)), (first, *[*_OUTCOMES.values()] * len(periods), *last)


def _whole_book(projected: Projected) -> pd.DataFrame:
    rows = projected.group_rows
    return rows[rows["by"] == WHOLE_BOOK]


def _scenarios(projected: Projected) -> Table:
    rows = _whole_book(projected)
    lines: list[Row] = [
        (_name(projected, row), *_outcomes(projected, row)) for row in rows.to_dict("records")
    ]
    cases = len(projected.rows)
    book = f"{rows['loans'].iloc[0]:,.0f} loans, which owe {rows['balance'].iloc[0]:,.0f}."
    return Table(
        f"{projected.title}: expected losses",
        header=_header(projected, "Scenario"),
        body=tuple(lines[:cases]),
        footer=tuple(lines[cases:]),
        notes=_notes(projected, book, *_weights_note(projected)),
    )


def _attribution(projected: Projected) -> Table:
    totals = {row["case"]: row for row in _whole_book(projected).to_dict("records")}
    body: list[Row] = []
    for case, drivers in projected.driver_rows.groupby("case", sort=False):
        base, stressed = totals[drivers["baseline_case"].iloc[0]], totals[case]
        step = stressed["expected_loss"] - base["expected_loss"]
        body.append((_name(projected, base), *_outcomes(projected, base), ""))
        for row in drivers.to_dict("records"):
            share = Number(row["expected_loss"] / step if step else float("nan"), 0, percent=True)
            label = f"plus {_called(projected, row['driver'])}"
            body.append((label, *_outcomes(projected, row), share))
        body.append((_name(projected, stressed), *_outcomes(projected, stressed), ""))
    method = (
        "Each part is the mean of what it adds over every order of moving the parts from the "
        "baseline (its Shapley value), so they add up. Shares are of the whole projection's loss."
    )
    return Table(
        f"{projected.title}: the step from the baseline, by cause",
        header=_header(projected, "", "Share"),
        body=tuple(body),
        notes=_notes(projected, method),
    )


def _by_group(projected: Projected, by: str) -> Iterator[Table]:
    """Losses per million, with a few cases across each table."""
    rows, periods = projected.group_rows, _periods(projected)
    rows = rows[rows["by"].isin([by, WHOLE_BOOK])]
    cases = [own for _, own in rows.groupby(["scenario", *projected.spec.grid], sort=False)]
    for first in range(0, len(cases), _CASES_ACROSS):
        some = cases[first : first + _CASES_ACROSS]
        names = [_name(projected, own.iloc[0].to_dict()) for own in some]
        whole, *groups = _group_lines(projected, by, [_largest_groups(own) for own in some])
        has_mean = any(own["scenario"].iloc[0] == WEIGHTED_MEAN for own in some)
        yield Table(
            f"{projected.title}: loss per million by {_called(projected, by)}",
            header=(
                ("", "", "", *(Span(period, len(some)) for period in periods.values())),
                ("Group", "Loans", "Balance", *names * len(periods)),
            ),
            body=tuple(groups),
            footer=(whole,),
            notes=_notes(projected, *(_weights_note(projected) if has_mean else ())),
        )


def _group_lines(projected: Projected, by: str, cases: list[pd.DataFrame]) -> Iterator[Row]:
    losses = [own[f"expected_loss{ending}"] for ending in _periods(projected) for own in cases]
    for k, (group, loans, balance) in enumerate(cases[0][["group", "loans", "balance"]].to_numpy()):
        rates = (Number(loss.iat[k] * MILLION / balance, 0) for loss in losses)
        yield projected.shown(by, group), Number(loans, 0), Number(balance, 0), *rates


def _largest_groups(rows: pd.DataFrame) -> pd.DataFrame:
    """The whole book and then its groups. If there are too many, the smallest are added up."""
    rows = rows[["group", "loans", "balance", "expected_loss", "expected_loss_9q"]]
    smallest = rows["balance"].iloc[1:].sort_values(ascending=False, kind="stable").index
    smallest = smallest[_MOST_GROUPS - 1 :]
    if len(smallest) < 2:
        return rows
    others = rows.loc[smallest].drop(columns="group").sum().to_frame().T
    return pd.concat([rows.drop(smallest), others.assign(group=f"{len(smallest):,} smaller ones")])


def _percentiles(projected: Projected, case: str, percentiles: pd.DataFrame) -> Table:
    """The fan chart's losses: each year's end at first, then every fifth, and the last quarter."""
    rows = percentiles[percentiles["measure"] == "cumulative_loss_per_million"]
    quarter = rows["quarter"]
    is_shown = (quarter % 20 == 0) | ((quarter % 4 == 0) & (quarter <= 4 * _MOST_YEARS))
    body: Iterator[Row] = (
        (f"{row['quarter'] / 4:g}", *(Number(row[f"p{p:02}"], 0) for p in PERCENTILES))
        for row in rows[is_shown | (quarter == projected.horizon)].to_dict("records")
    )
    return Table(
        f"{projected.title}: cumulative loss per million over paths"
        + (f", {case}" if case else ""),
        header=(
            ("", Span("Percentile", len(PERCENTILES))),
            ("Years ahead", *(f"{percent}th" for percent in PERCENTILES)),
        ),
        body=tuple(body),
        notes=(projected.fan_source(percentiles), "Losses are present values.", *projected.notes),
    )
