"""A projection as one of a series: it keeps what the next needs, and is compared with the last."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import pandas as pd

from hazards.covariates.payment_states import FORBEARANCE, STATE, STATES
from hazards.fitting.fit import Fit
from hazards.projection.book import Book, ReadLoans
from hazards.projection.change import Steps, paired_scenarios
from hazards.projection.delinquency import payment_states
from hazards.projection.live_loans import live_loans
from hazards.projection.options import FEDERAL_RESERVE, Options, SeverityBands, SeverityColumn
from hazards.projection.reconciliation import owing, with_standing
from hazards.projection.results.breakdowns import UNRESOLVED, WHOLE_BOOK, TakeLoans
from hazards.projection.results.projected import (
    Computed,
    Disclosures,
)
from hazards.projection.saved_run import (
    STATE_COLUMNS,
    Basis,
    LossModel,
    Run,
    SavedPaths,
    plain_groups,
    state_rows,
    weighted_losses,
)
from hazards.projection.scope import loans_meeting
from hazards.projection.severity import chosen_severity
from hazards.projection.steps import project_book
from hazards.results.prediction import covariates_of, where_of
from hazards.scenarios.paths import Paths


def project_run(
    fit: Fit | None,
    book: Book,
    spec: Options,
    *,
    quarters: int | Literal["lifetime"],
    previous: Run | None,
    stated_paths: Mapping[str, Paths],
    delays: Mapping[str, Sequence[int]],
    weights: str | None,
    seed: int,
    take_loans: TakeLoans,
    take_states: TakeLoans,
) -> Computed:
    """`project_book`, with the `basis` that a later run needs and the `change` since `previous`.

    `quarters` is the horizon as it was asked for, and `delays` are the series' lags. `take_states`
    is given the live loans' opening states, a partition at a time. Only a run with a `previous`
    holds a row for each loan.
    """
    project = partial(
        project_book, fit, book, spec, stated_paths=stated_paths, weights=weights, seed=seed
    )
    if not spec.is_comparable:
        return project(take_loans=take_loans)
    pairs = paired_scenarios(spec, stated_paths, previous.basis, book.end) if previous else {}
    losses: list[pd.DataFrame] = []
    states: list[pd.DataFrame] = []

    def take(by_loan: pd.DataFrame) -> None:
        take_loans(by_loan)
        if previous:
            losses.append(weighted_losses(by_loan))

    computed = project(take_loans=take)
    book = with_standing(book, book.partitions[0]().columns)
    basis = _basis(fit, book, spec, quarters, stated_paths, weights, computed)
    for rows in _opening_states(book, spec, basis.state_columns):
        take_states(rows)
        if previous:
            states.append(rows)
    computed = replace(computed, basis=basis)
    if previous is None:
        return computed
    present = Run.of(basis, pd.concat(states), losses)
    steps = Steps(book, spec, weights, previous, present, pairs, delays)
    return replace(computed, change=steps.sums(computed.disclosures))


def _basis(
    fit: Fit | None,
    book: Book,
    spec: Options,
    quarters: int | Literal["lifetime"],
    stated_paths: Mapping[str, Paths],
    weights: str | None,
    computed: Computed,
) -> Basis:
    where = where_of(fit) if fit else None
    terms = [*(covariates_of(fit) if fit else ()), *(where.columns if where else ())]
    derived = book.derived.only(terms)
    sources = set(derived.sources(terms))
    reads_states = fit is None or fit.has_states or sources & {STATE, FORBEARANCE}
    columns = book.partitions[0]().columns if reads_states else ()
    sums = computed.groups
    losses = sums.loc[sums["by"] == WHOLE_BOOK, "expected_loss"]
    return Basis(
        end=book.end,
        model=LossModel(
            name=None if fit else spec.model,
            fit=fit.to_dict() if fit else None,
            variables=dict(derived.expressions),
            groups=plain_groups(derived.groups),
            lattice=book.market.lattice if "latpoption" in sources else None,
            dispersion=dict(book.market.dispersion) if sources & {"pneq", "logpneq"} else {},
            severity=_settled_severity(fit, book, spec, weights),
            discount_rate=spec.discount_rate,
            quarters=quarters,
            forbearance_quarters=spec.forbearance_quarters,
        ),
        state_columns=[name for name in STATE_COLUMNS if name in columns],
        cases=spec.model_dump()["cases"],
        paths={name: SavedPaths.of(paths) for name, paths in stated_paths.items()},
        expected_loss=dict(zip(computed.cases["scenario"], losses, strict=True)),
        unresolved_loss=sums.loc[sums["by"] == UNRESOLVED, "expected_loss"].head(1).sum(),
    )


def _settled_severity(fit: Fit | None, book: Book, spec: Options, weights: str | None) -> Any:
    """The severity as a study would state it, so that a later book does not estimate it anew."""
    given = spec.severity
    lacks_values = isinstance(given, SeverityBands) and given.values is None
    if not lacks_values and given not in ("estimated", "regression"):
        return spec.model_dump(mode="json", include={"severity"})["severity"]
    if fit and (where := where_of(fit)):
        book, _ = loans_meeting(book, where, len)
    found = chosen_severity(book, spec, weights, Disclosures())
    values = [float(value) for value in found.values]
    if found.is_bounded:
        return {"intercept": values[0], **found.slopes}
    return {"breaks": list(found.breaks), "values": values} if found.breaks else values[0]


def _opening_states(book: Book, spec: Options, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
    """The `state_rows` of the live loans, and of those that owe but were dropped on reading."""
    severity = spec.severity.column if isinstance(spec.severity, SeverityColumn) else None
    live = book.map(partial(_live_states, book.end, spec.model, columns, severity))
    dropped = book.run(partial(_dropped_states, book.end, columns, severity), book.dropped)
    return (rows for parts in (live, dropped) for rows in parts if len(rows))


def _live_states(
    end: int, model: str, columns: Sequence[str], severity: str | None, loans: pd.DataFrame
) -> pd.DataFrame:
    live, _ = live_loans(loans, end)
    if model == FEDERAL_RESERVE:  # by its definition, the latest loans have defaulted
        live = live[payment_states(live) != STATES.index("late_180")]
    return state_rows(live, columns, severity)


def _dropped_states(
    end: int, columns: Sequence[str], severity: str | None, read: ReadLoans
) -> pd.DataFrame:
    loans = read()
    ids = loans.reindex(columns=["loan_id"])
    return state_rows(ids[owing(loans, end)[0]].dropna(), columns, severity)
