"""A back-test: fit on the quarters before a date, and project on the market that followed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from hazards.covariates.payment_states import COLUMNS, FORBEARANCE, HISTORY
from hazards.data.ages import CAUSES
from hazards.data.quarters import quarter_label, quarter_number
from hazards.errors import InputError
from hazards.estimators.table import fit_model
from hazards.fitting.fit import Fit
from hazards.formulas.conditions import EXCLUDED
from hazards.projection.book import Book
from hazards.projection.scope import check_both_causes, check_scope, loans_meeting
from hazards.reporting.grid import Number, Row, Span
from hazards.reporting.table import Table
from hazards.results.multistate import states_of
from hazards.results.prediction import covariates_of, unseen_warnings, where_of
from hazards.results.stability import compare_inputs
from hazards.validation.following import (
    add_tallies,
    compare,
    count_at_risk,
    follow,
    matched_shares,
    recent_hazards,
)
from hazards.validation.hindsight import Estimated, book_as_of, columns_named
from hazards.validation.states import StateCounts, check_no_later_states
from hazards.validation.tables import POOLED, starting_state_table

_YEARS = (1, 2, 3, 5, 10, 15, 20)


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BacktestResult:
    """What the loans did, beside what a fit of the quarters before predicted.

    `by_state` and `states` count only the loans that are projected, and are empty where they do
    not apply.

    Attributes
    ----------
    title : str
        The caption of its tables.
    quarters : DataFrame
        By `quarter`, the loans `at_risk`, and each cause's actual and predicted quarterly rate and
        cumulative share, as decimals: `actual_prepay_hazard`, `predicted_default_cumulative` and
        so on.
    fit : Fit
        The fit of the quarters before the start.
    assumptions, warnings : tuple of str
        The notes under its tables.
    left_out : dict
        The loans left out, by reason.
    stability : DataFrame
        The loans' inputs in the first quarter against the fit's, as `Fit.stability` gives them.
    by_state : DataFrame
        The cumulative shares by `payment_state` at the start, for any model, if the loans' history
        shows more than current loans then.
    states : DataFrame
        For a multistate model, each `payment_state`'s `actual_share` and `predicted_share` of the
        live loans, at each `quarter`'s end.
    recent_hazards : tuple of float
        The rates of prepayment and default that a rolling back-test's naive forecast holds.
    tallies : DataFrame
        Exits by group, for a rolling back-test's breakdown.
    method : tuple of str
        Those of the assumptions that hold for any start.
    """

    title: str
    quarters: pd.DataFrame
    fit: Fit
    assumptions: tuple[str, ...]
    left_out: Mapping[str, int]
    warnings: tuple[str, ...]
    recent_hazards: tuple[float, float]
    tallies: pd.DataFrame
    method: tuple[str, ...]
    stability: pd.DataFrame
    by_state: pd.DataFrame = field(default_factory=pd.DataFrame)
    states: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def finding(self) -> str:
        """The result in one sentence."""
        final = self.quarters.iloc[-1]
        prepaid, defaulted = (
            "{1:.1%} (actual {0:.1%})".format(*_shares(final, cause)) for cause in CAUSES
        )
        return (
            f"{self.title}: by {final['quarter']} it predicts {prepaid} prepaid and "
            f"{defaulted} defaulted."
        )

    def table(self) -> Table:
        """Cumulative shares after whole years and at the end, with the errors."""
        length = len(self.quarters)
        ends = [4 * years for years in _YEARS if 4 * years < length]
        body: list[Row] = []
        for end in [*ends, length]:
            row, shares = self.quarters.iloc[end - 1], []
            for cause in CAUSES:
                actual, predicted = _shares(row, cause)
                shares += [actual, predicted, predicted - actual]
            cells = (Number(share, 2, percent=True) for share in shares)
            body.append((f"{row['quarter']} ({end} quarters)", *cells))
        meaning = "The error is the predicted share less the actual one."
        return Table(
            self.title,
            header=(
                ("", Span("Prepaid", 3), Span("Defaulted", 3)),
                ("By", *("Actual", "Predicted", "Error") * 2),
            ),
            body=tuple(body),
            notes=(meaning, *[POOLED] * self.fit.has_states, *self.assumptions, *self.warnings),
        )

    def state_table(self) -> Table:
        """The shares prepaid and defaulted by the end, for each starting state."""
        notes = (*self.assumptions, *self.warnings)
        return starting_state_table(self.title, [("", self.by_state)], notes)

    def __repr__(self) -> str:
        return self.table().to_text()

    def _repr_html_(self) -> str:
        return self.table().to_html()


def check_start(start: str, first: int, last: int) -> None:
    """Refuse a start that leaves nothing to fit or to predict, of loans at risk in this span."""
    if not first < quarter_number(start) <= last:
        raise InputError(
            f"start is {start}. Choose a quarter from {quarter_label(first + 1)} to "
            f"{quarter_label(last)}, so that there are rows both to fit and to predict."
        )


def backtest_book(
    estimator: str,
    options: Mapping[str, Any],
    book: Book,
    *,
    start: str,
    quarters: int | None,
    last: int,
    weights: str | None,
    label: str,
    estimated: Estimated,
    weight_warnings: Sequence[str] = (),
) -> BacktestResult:
    """Fit with `options` before `start`, and follow the loans then at risk.

    They are followed for so many `quarters`, and at most to `last`, the last in which any loan is
    at risk. `weight_warnings` are the caller's own warnings.
    """
    check_both_causes([cause for cause in CAUSES if options.get(cause) or options.get("formula")])
    check_scope(options, book.groups, book.market.series, on_paths=False, variables=book.variables)
    named, has_states = book.derived.sources(columns_named(options)), estimator == "multistate"
    own = _own_columns(book) if has_states or {*named} & {*COLUMNS} else set()
    check_no_later_states(named, own, has_states)
    first = quarter_number(start)
    book, method = book_as_of(book, first, estimated, options)
    fit = fit_model(estimator, book.panel(), **{**options, "holdout": start})
    check_both_causes(fit.causes)  # a preset writes no formula for an exit that never happened
    where, excluded = where_of(fit), 0
    if where:
        book, excluded = loans_meeting(book, where, partial(count_at_risk, first))
    span = first, last if quarters is None else min(last, first + quarters - 1)
    follow_partition = partial(
        follow,
        fit,
        market=book.market,
        groups=book.groups,
        quarters=span,
        weights=weights,
        variables=book.variables,
    )
    outcomes = list(book.map(follow_partition))
    compared, left_out = compare(outcomes, first)

    warnings, unweighted = [*fit.warnings, *weight_warnings], f"lacks {weights}"
    for why, count in left_out.items():
        scope = "" if why == unweighted else " of the prediction"
        warnings.append(f"{count:,} loans are left out{scope}: each {why}.")
    if left_out.keys() - {unweighted}:
        prepaid, defaulted = matched_shares(outcomes)
        warnings.append(
            "The actual rates count loans that have no prediction too. Of the projected loans "
            f"alone, {prepaid:.2%} prepaid and {defaulted:.2%} defaulted by "
            f"{compared['quarter'].iloc[-1]}."
        )
    warnings += unseen_warnings(sum((part.unseen for part in outcomes), Counter[str]()), "loans")
    stability, suspect = compare_inputs(fit.inputs, (part.inputs for part in outcomes))
    warnings += suspect
    by_state, shares = pd.DataFrame(), pd.DataFrame()
    counts = StateCounts.total(part.states for part in outcomes)
    if counts and (has_states or counts.has_troubled_loans):
        by_state = counts.by_starting_state(first, len(compared))
    if counts and has_states:
        shares = counts.shares(first, len(compared))
        warnings += counts.warnings(states_of(fit))
        method.append("A multistate model knows each loan's state at the start, and no later one.")
    if HISTORY in own and FORBEARANCE in {*book.derived.sources(covariates_of(fit))} - own:
        method.append("Forbearance is off from the start on.")
    assumptions = [
        f"Fitted on the quarters before {start}. The {compared['at_risk'].iloc[0]:,.0f} loans "
        "then at risk are projected on the market path that followed.",
        f"Ages beyond {fit.oldest_age}, the oldest fitted, count as that age.",
    ]
    if where:
        method.append(f"Both sides count only the loans where {where.condition.strip()}.")
    if excluded:
        left_out[EXCLUDED] = excluded
    if weights:
        method.append(f"Loans are weighted by {weights}.")
    return BacktestResult(
        title=f"Back-test of {label} from {start}",
        quarters=compared,
        fit=fit,
        assumptions=(*assumptions, *method),
        left_out=left_out,
        warnings=tuple(warnings),
        recent_hazards=recent_hazards(outcomes),
        tallies=add_tallies(part.tallies for part in outcomes),
        method=tuple(method),
        stability=stability,
        by_state=by_state,
        states=shares,
    )


def _own_columns(book: Book) -> set[str]:
    return {*book.partitions[0]().columns, *book.market.series, *book.derived.inputs}


def _shares(row: pd.Series, cause: str) -> tuple[float, float]:
    """The actual and the predicted cumulative share."""
    return row[f"actual_{cause}_cumulative"], row[f"predicted_{cause}_cumulative"]
