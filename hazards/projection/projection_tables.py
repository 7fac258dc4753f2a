"""A projection's tables: a grid as in the 1996 paper's Tables 2 and 3, or a column per case."""

from dataclasses import replace
from functools import partial

import pandas as pd

from hazards.data.ages import CAUSES
from hazards.data.quarters import quarter_label
from hazards.projection.committee_tables import committee_tables, result_number
from hazards.projection.reconciliation import ADJUSTMENT
from hazards.projection.results import EXPERIENCE, RECONCILIATION, STABILITY, SUBSIDY, Projected
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table

_MOST_COLUMNS = 6
_MEASURES = {
    "prepay_probability": "Prepaid",
    "default_probability": "Defaulted",
    "loss_per_million": "Loss per million",
}


def projection_tables(projected: Projected) -> dict[str, Table]:
    """The tables, by the endings of their files' names. The warnings stand under the results."""
    checks = _check_tables(projected)
    projected = replace(projected, notes=(*projected.notes, *projected.warnings))
    spec, tables = projected.spec, {}
    if len(projected.rows) <= _MOST_COLUMNS:
        tables["summary"] = _summary(projected)
    else:
        after = f"after {projected.horizon / 4:g} years"
        tables["default"] = _grid(projected, "default_probability", f"cumulative default {after}")
        tables["loss"] = _grid(projected, "loss_per_million", "present value of losses per million")
    if spec.priced_as:
        priced = projected.describe(spec.priced_as, list(spec.priced_as))
        heading = f"unpriced subsidy per million, if priced as {priced}"
        tables["subsidy"] = _grid(projected, SUBSIDY, heading)
    tables |= committee_tables(projected) | checks
    tables["assumptions"] = Table(
        f"{projected.title}: assumptions",
        header=(("Subject", "Assumption"),),
        body=tuple(projected.assumptions.itertuples(index=False, name=None)),
        notes=(projected.source, *projected.notes),
    )
    return tables


def _check_tables(projected: Projected) -> dict[str, Table]:
    """Those that apply, each with its own warnings."""
    makers = {RECONCILIATION: _reconciliation, EXPERIENCE: _experience, STABILITY: _stability}
    tables, under = {}, projected.computed.remarks.under
    for check, make in makers.items():
        if len(getattr(projected.computed, check)):
            table = make(projected)
            notes = (*table.notes, *projected.notes, *under.get(check, ()))
            tables[check] = replace(table, notes=notes)
    return tables


def _reconciliation(projected: Projected) -> Table:
    found = projected.reconciliation
    rows: list[Row] = [
        (item, "" if item == ADJUSTMENT else Number(loans, 0), Number(round(balance, 2), 0))
        for item, loans, balance, _ in found.itertuples(index=False)
    ]
    notes = [
        "The total is summed from the loans, apart from the projection. A balance is as reported, "
        "or else as scheduled. A default counts as resolved unless the data show that it owes."
    ]
    if unknown := found["loans_without_balance"].iloc[-1]:
        notes.append(f"{unknown:,.0f} of these loans have no known balance, and add nothing.")
    return Table(
        f"{projected.title}: the balance owed after {quarter_label(projected.computed.end)}",
        header=(("", "Loans", "Balance"),),
        body=tuple(rows[:-1]),
        footer=(rows[-1],),
        notes=tuple(notes),
    )


def _experience(projected: Projected) -> Table:
    found, end = projected.experience_rows, projected.computed.end
    observed = found.head(len(CAUSES))
    rates = partial(Number, digits=2, percent=True)
    body: list[Row] = [
        (f"Observed, year to {quarter_label(end)}", *map(rates, observed["observed"]))
    ]
    for _, own in found.groupby("case", sort=False):
        case = projected.describe(own.iloc[0].to_dict(), projected.keys)
        body.append((f"Projected, {case}" if case else "Projected", *map(rates, own["projected"])))
    prepaid, defaulted = observed["observed_events"]
    basis = f"The last year had {prepaid:,} prepayments and {defaulted:,} defaults."
    if observed["observed"].isna().all():
        basis = "The loans have no history of exits to compare with."
    return Table(
        f"{projected.title}: the first year against the book's last",
        header=(("", "Prepayment", "Default"),),
        body=tuple(body),
        notes=("Annual rates among the loans at risk, by number.", basis),
    )


def _stability(projected: Projected) -> Table:
    share = partial(Number, digits=1, percent=True)
    body: tuple[Row, ...] = tuple(
        (
            projected.label(row["input"]),
            Number(row["psi"], 2),
            *("" if pd.isna(row[key]) else Number(row[key]) for key in ("mean", "fitted_mean")),
            *(share(row[key]) for key in ("outside", "missing", "fitted_missing")),
        )
        for row in projected.stability.to_dict("records")
    )
    meaning = (
        "PSI is the population stability index. Loans at one date differ from a whole history in "
        "age and in whatever follows the market. Outside is the share beyond the fitted range or "
        "categories."
    )
    return Table(
        f"{projected.title}: the loans at the start against the fitted rows",
        header=(
            ("Input", "PSI", "Mean", "In the fit", "Outside", "Missing", "Missing in the fit"),
        ),
        body=body,
        notes=(meaning,),
    )


def _grid(projected: Projected, column: str, heading: str) -> Table:
    """The last key runs across, if it has few values and there is another to run down."""
    cases, (*down, across) = projected.rows, projected.keys
    values = cases[across].unique()
    header: tuple[Row, ...]
    if not down or len(values) > _MOST_COLUMNS:
        down, width = projected.keys, 1
        header = ((*map(projected.label, down), "Mean"),)
    else:
        width = len(values)
        header = (
            (*[""] * len(down), Span(projected.label(across), width)),
            (*map(projected.label, down), *(projected.shown(across, value) for value in values)),
        )
    body: tuple[Row, ...] = tuple(
        (
            *(projected.shown(key, cases[key].iat[row]) for key in down),
            *(result_number(column, value) for value in cases[column].iloc[row : row + width]),
        )
        for row in range(0, len(cases), width)
    )
    errors = "Percentiles, Monte Carlo errors and any intervals are in projection.csv."
    notes = (projected.source, *([] if column == SUBSIDY else [errors]), *projected.notes)
    return Table(f"{projected.title}: {heading}", header, body, notes=notes)


def _summary(projected: Projected) -> Table:
    cases = projected.rows
    body: list[Row] = []
    details = {
        "": "",
        "_mc_error": ": Monte Carlo error",
        "_p05": ": 5th percentile of paths",
        "_p95": ": 95th percentile of paths",
        "_lower": ": 95% interval, lower",
        "_upper": ": 95% interval, upper",
    }
    for measure, label in _MEASURES.items():
        for ending, detail in details.items():
            if (values := cases[measure + ending]).notna().any():
                body.append((label + detail, *(result_number(measure, value) for value in values)))
    neither: Row = ("Neither", *(Number(v, 2, percent=True) for v in cases["survival_probability"]))
    names = [projected.describe(case, projected.keys) for case in cases.to_dict("records")]
    meaning = (
        "Shares count loans. Losses are present values per million of opening balance. Intervals "
        "show the uncertainty of the model's parameters alone."
    )
    return Table(
        f"{projected.title}: outcomes after {projected.horizon / 4:g} years",
        header=(("", *(name or "Projection" for name in names)),),
        body=tuple(body),
        footer=(neither,),
        notes=(projected.source, meaning, *projected.notes),
    )
