"""A projection's tables: its cases, losses by scenario and group, their causes, and its checks."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from hazards.covariates.registry import PRICES, RATE
from hazards.data.ages import CAUSES
from hazards.data.groups import LTV_GROUP
from hazards.data.quarters import quarter_label
from hazards.projection.engine.flows import NINE_QUARTERS
from hazards.projection.options import LIFETIME, WEIGHTED_MEAN
from hazards.projection.reconciliation import ADJUSTMENT
from hazards.projection.results.breakdowns import UNRESOLVED, WHOLE_BOOK
from hazards.projection.results.projected import (
    CAUSES_OF_CHANGE,
    CHANGE,
    EXPERIENCE,
    PREVIOUS_RUN,
    RECONCILIATION,
    STABILITY,
    SUBSIDY,
    Projected,
)
from hazards.projection.results.summary import MILLION, PERCENTILES
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table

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
_MOST_COLUMNS = 6
_MEASURES = {
    "prepay_probability": "Prepaid",
    "default_probability": "Defaulted",
    "loss_per_million": "Loss per million",
}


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
    if dated := projected.computed.disclosures.assumed.get("scenarios"):
        notes.append(f"Scenarios: {dated}.")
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
    unresolved = projected.group_rows[projected.group_rows["by"] == UNRESOLVED]
    for row in unresolved.head(1).to_dict("records"):
        lines.append((row["group"], *_outcomes(projected, row)))
        lines += [_in_all(projected, case, row) for case in rows.to_dict("records")]
        book += (
            f" {row['loans']:,.0f} more are in default, and owe {row['balance']:,.0f}. Their "
            "loss is the same in every scenario, and is not discounted."
        )
    return Table(
        f"{projected.title}: expected losses",
        header=_header(projected, "Scenario"),
        body=tuple(lines[:cases]),
        footer=tuple(lines[cases:]),
        notes=_notes(projected, book, *_weights_note(projected)),
    )


def _in_all(projected: Projected, case: Mapping[Any, Any], unresolved: Mapping[Any, Any]) -> Row:
    """A case's loss with that of the unresolved defaults, and per million of both balances."""
    cells: list[str | Number] = [f"{_name(projected, case)}, in all"]
    for ending in _periods(projected):
        loss = case[f"expected_loss{ending}"] + unresolved[f"expected_loss{ending}"]
        owed = case["balance"] + unresolved["balance"]
        cells += ["", Number(loss, 0), Number(loss / owed * MILLION, 0)]
    return tuple(cells)


def _comparison(projected: Projected, other: Projected) -> Table:
    """Two models' losses on the active loans, such as an approved model's and a challenger's."""
    body: list[Row] = []
    notes = []
    for one in (projected, other):
        rows = _whole_book(one).to_dict("records")
        body += [(f"{one.title}: {_name(one, row)}", *_outcomes(projected, row)) for row in rows]
        book = f"{rows[0]['loans']:,.0f} loans, which owe {rows[0]['balance']:,.0f}."
        severity = one.computed.disclosures.assumed.get("severity")
        notes.append(f"{one.title}: {one.source} {book} Severity: {severity}.")
    if (projected.horizon, projected.computed.end) != (other.horizon, other.computed.end):
        notes.append("The two cover different quarters, and the headings are the first one's.")
    return Table(
        f"{projected.title}: expected losses beside those of {other.title}",
        header=_header(projected, "Projection"),
        body=tuple(body),
        notes=(*notes, _MEANING, *projected.notes),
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


def projection_tables(projected: Projected, other: Projected | None = None) -> dict[str, Table]:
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
    tables |= committee_tables(projected)
    if other is not None and len(projected.group_rows) and len(other.group_rows):
        tables["comparison"] = _comparison(projected, other)
    tables |= checks
    tables["assumptions"] = Table(
        f"{projected.title}: assumptions",
        header=(("Subject", "Assumption"),),
        body=tuple(projected.assumptions.itertuples(index=False, name=None)),
        notes=(projected.source, *projected.notes),
    )
    return tables


def _check_tables(projected: Projected) -> dict[str, Table]:
    """Those that apply, each with its own warnings."""
    makers = {
        RECONCILIATION: _reconciliation,
        CHANGE: _change,
        EXPERIENCE: _experience,
        STABILITY: _stability,
    }
    tables, under = {}, projected.computed.disclosures.under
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


def _change(projected: Projected) -> Table:
    found = projected.change
    then, now = found[["previous_quarter", "quarter"]].iloc[0]

    def line(label: str, column: str) -> Row:
        return label, *(Number(round(value, 2), 0) for value in found[column])

    causes = dict(CAUSES_OF_CHANGE)
    if not found["projected_in_one_run"].any():
        del causes["projected_in_one_run"]
    body = [line(f"Previous loss, {then}", "previous_loss")]
    body += [line(label, column) for column, label in causes.items()]
    footer = [line(f"Expected loss, {now}", "expected_loss")]
    notes = [
        f"The previous run {projected.computed.disclosures.assumed[PREVIOUS_RUN]}.",
        "Loans that left take away their previous loss, and new loans add their present one. The "
        "others change in the order shown, and each line is measured after those above it.",
    ]
    if then != now:
        notes.append(
            "Ageing and balances includes the market that came about, in place of what each "
            "scenario had for that time. So a stress that did not happen lowers that line, and "
            "starting it anew raises the forecast's."
        )
    if found[["previous_unresolved_loss", "unresolved_loss"]].any(axis=None):
        footer.append(line("In default and unresolved, previously", "previous_unresolved_loss"))
        footer.append(line("In default and unresolved, now", "unresolved_loss"))
        notes.append("A loan that defaulted has left. While it is unresolved, its loss is on top.")
    for name, earlier in found[["scenario", "previous_scenario"]].to_numpy():
        if name and earlier and name != earlier:
            notes.append(f"{projected.shown('scenario', name)} is compared with {earlier}.")
    if WEIGHTED_MEAN in found["scenario"].to_numpy():
        notes.append("In the weighted mean, new weights count as a change of forecast.")
    elif projected.spec.scenario_weights:
        notes.append("The previous run had no scenario_weights, so no mean is compared.")
    names = (projected.shown("scenario", name) or "Loss" for name in found["scenario"])
    return Table(
        f"{projected.title}: the change in expected loss since {then}",
        header=(("", *names),),
        body=tuple(body),
        footer=tuple(footer),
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
