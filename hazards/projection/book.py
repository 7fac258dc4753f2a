"""The loans and the market that projections and back-tests start from, as frames or files."""

import ast
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, Protocol, TypeVar
from warnings import catch_warnings, warn

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.compute.workers import Workers
from hazards.covariates.origination import LOSSES, loan_covariates
from hazards.covariates.payment_states import COLUMNS as STATE_COLUMNS
from hazards.covariates.payment_states import FORBEARANCE
from hazards.covariates.registry import RATE
from hazards.data.ages import RiskWindows
from hazards.data.arguments import check_frame, check_names
from hazards.data.dates import FrameDates
from hazards.data.groups import Grouping, groupings
from hazards.data.partitions import PartitionedPanel, partitioned
from hazards.data.quarters import quarter_label, quarter_of
from hazards.errors import DataWarning, InputError
from hazards.fitting.fit import Fit
from hazards.formulas.expressions import syntax_tree
from hazards.formulas.variables import Variables
from hazards.market.frames import market_from_frames
from hazards.market.whole import Market
from hazards.panel import tape
from hazards.panel.building import expand_loans
from hazards.panel.frames import censored
from hazards.panel.loan_table import by_reason, checked_loans, reading_of
from hazards.panel.matches import coverage
from hazards.panel.records import with_histories
from hazards.status.frames import standing_of
from hazards.status.records import ARREARS, REPORTED

REASON = "_reason"
"""Why a loan of `Book.dropped` was left out."""

Result = TypeVar("Result")
Weights = str | Literal[False] | None
_LOANS_PER_PARTITION = 20_000


class ReadLoans(Protocol):
    def __call__(self, columns: Collection[str] | None = None) -> pd.DataFrame:
        """Some whole loans. Given `columns`, the others may be left out."""


@dataclass(frozen=True, kw_only=True)
class Book:
    """A loan table in partitions, each a function that reads some whole loans.

    The data end in the quarter `end`, to which `market` is followed. `lags` gives each lagged
    column's series and lag. `panel` gives the loan-quarters, and is called only if they are
    needed. `run` is `Workers.map` or its like, so what it is given may go to other machines.

    `dropped` reads the loans that were left out before, with whatever fields they have.
    `censored_at` is the `censor_at` that was applied to the loans. `variables` are the user's.
    `default` is the definition of default by which an agency's files were read. A tape has
    the day `as_of`, in the quarter `end`.
    """

    partitions: Sequence[ReadLoans]
    market: Market
    end: int
    groups: Mapping[str, Grouping]
    lags: Mapping[str, tuple[str, int]]
    panel: Callable[[], PartitionedPanel]
    run: Callable[[Callable[[Any], Any], Sequence[Any]], Iterator[Any]]
    dropped: Sequence[ReadLoans] = ()
    censored_at: str | None = None
    variables: Mapping[str, str] = field(default_factory=dict)
    default: str | None = None
    as_of: str | None = None

    @property
    def derived(self) -> Variables:
        return Variables(self.variables, self.groups)

    @property
    def series(self) -> list[str]:
        """The further series that a scenario may move."""
        return [name for name in self.market.series if name not in self.lags]

    def map(
        self, function: Callable[[pd.DataFrame], Result], columns: Collection[str] | None = None
    ) -> Iterator[Result]:
        """`function` of each partition's loans, in order. It may say which `columns` it reads."""
        return self.run(partial(_apply, function, columns), self.partitions)

    def add_up(
        self, function: Callable[[pd.DataFrame], FloatArray], columns: Collection[str] | None = None
    ) -> FloatArray:
        """The sum of what `map` gives."""
        return np.asarray(np.sum(list(self.map(function, columns)), axis=0))


def tape_quarter(as_of: str) -> int:
    return int(quarter_of(np.datetime64(as_of)))


def on_tape(book: Book, as_of: str) -> Book:
    """The book of a tape, whose loans gain what they owe and their missed payments.

    The market must reach `as_of`. A loan that is older than a series is left out, with its balance.
    """
    market = book.market
    for key, series in market.named_series().items():
        if (last := min(last for _, last in series.spans())) < book.end:
            raise InputError(
                f"{market.name(key)} ends in {quarter_label(last)}, and the tape is of "
                f"{quarter_label(book.end)}.\nUse a longer series, or hold its last value with "
                f"{market.setting(key, 'extend')}."
            )
    return replace(
        book,
        partitions=[partial(_read_tape, as_of, read) for read in book.partitions],
        dropped=[partial(_read_tape, as_of, read) for read in book.dropped],
        as_of=as_of,
    )


def _read_tape(as_of: str, read: ReadLoans, columns: Collection[str] | None = None) -> pd.DataFrame:
    loans = read(columns)
    if columns is not None:
        return loans
    loans[tape.OWED] = tape.balances(loans, as_of)
    if tape.BALANCE in loans:
        loans[REPORTED] = loans[tape.OWED]
    if (missed := tape.arrears(loans)) is not None:
        loans[ARREARS] = missed
    if FORBEARANCE in loans:
        loans[FORBEARANCE] = tape.is_flagged(loans, FORBEARANCE).astype(np.int8)
    return loans


def with_fixed_variables(book: Book) -> Book:
    """The book whose loans have the variables of their own columns, which may weight them."""
    if not book.variables:
        return book
    read = partial(_with_fixed_variables, book.derived, book.market)
    return replace(book, partitions=[partial(read, partition) for partition in book.partitions])


def _with_fixed_variables(
    derived: Variables, market: Market, read: ReadLoans, columns: Collection[str] | None = None
) -> pd.DataFrame:
    loans = read(columns)
    if columns is not None:
        return loans
    fixed = loan_covariates(loans, market)
    names = derived.made_from(fixed.columns).expressions
    found = derived.compute(fixed, names)
    return loans.assign(**{name: found[name] for name in names if name in found})


def _apply(
    function: Callable[[pd.DataFrame], Result], columns: Collection[str] | None, read: ReadLoans
) -> Result:
    return function(read(columns))


@dataclass
class FrameBook:
    """Checked loans and their market. `left_out` and `warnings` grow if the panel is built."""

    loans: pd.DataFrame
    market: Market
    groups: Mapping[str, Grouping]
    left_out: Counter[str]
    warnings: list[str] = field(default_factory=list)
    dropped: pd.DataFrame | None = None
    censor_at: str | None = None
    variables: Mapping[str, str] = field(default_factory=dict)
    default: str | None = None
    as_of: str | None = None

    @classmethod
    def of(
        cls,
        loans: pd.DataFrame,
        groups: Mapping[str, Any] | None,
        censor_at: str | None,
        history: pd.DataFrame | None = None,
        variables: Mapping[str, str] | None = None,
        as_of: str | None = None,
        **frames: Any,
    ) -> "FrameBook":
        """The arguments are those of `build_panel`, and `project`'s `history` and `as_of`."""
        given, loans = loans, tape.completed_tape(loans, as_of) if as_of else loans
        usable, left_out = checked_loans(loans)
        dropped = _incomplete(check_frame("loans", loans), usable, left_out) if left_out else None
        if as_of:
            usable, dropped = _listed_apart(given, usable, dropped, as_of)
            left_out = Counter(() if dropped is None else dropped[REASON])
        if censor_at is not None:
            losses = usable.filter(LOSSES)
            usable, unseen = censored(usable, censor_at)
            usable = usable.join(losses).reset_index(drop=True)
            left_out += Counter({"first observed too late for censor_at": unseen})
        market = market_from_frames(usable, **frames)
        if not as_of and (span := RiskWindows.of(usable).span()):
            market.check_covers(*span)
        warnings = [f"{count:,} loans are left out: {why}." for why, count in left_out.items()]
        if as_of:  # the reconciliation warns of those left out, with their balances
            warnings = [] if "totals" in reading_of(given) else tape.unread_warnings(usable.columns)
        if history is not None:
            standing, faults = standing_of(history, usable)
            warnings += faults
            usable, _, unread = with_histories(usable, history)
            taken = {*usable.columns, *market.series, *(groups or ()), *(variables or ())}
            warnings += unread + [
                f"Your own {name} takes the place of the history's. For a multistate model, "
                "rename yours."
                for name in STATE_COLUMNS
                if name in taken
            ]
            usable = usable.join(standing.set_index("loan_id"), on="loan_id")
            others = standing[~standing["loan_id"].isin(check_frame("loans", loans)["loan_id"])]
            if len(others):
                others = others.assign(**{REASON: "not among the loans"}, end_date=pd.NaT)
                dropped = (
                    others
                    if dropped is None
                    else pd.concat([dropped, others.drop(columns="end_date")])
                )
        censor_at = censor_at or reading_of(loans).get("censor_at")
        own = Variables.of(variables, groupings(groups))
        if taken := own.expressions.keys() & set(usable.columns):
            raise InputError(
                f"{min(taken)} is a variable, which is worked out anew, and the loans have a "
                "column of that name. Drop or rename theirs."
            )
        default = reading_of(loans).get("default")
        return cls(
            usable,
            market,
            own.groups,
            left_out,
            warnings,
            dropped,
            censor_at,
            own.expressions,
            default,
            as_of,
        )

    def book(self) -> Book:
        end = int(RiskWindows.of(self.loans).end_quarter.max())
        end = tape_quarter(self.as_of) if self.as_of else end
        starts = range(0, len(self.loans), _LOANS_PER_PARTITION)
        book = Book(
            partitions=[
                partial(_copy, self.loans.iloc[k : k + _LOANS_PER_PARTITION]) for k in starts
            ],
            market=self.market.followed_to(end),
            end=end,
            groups=self.groups,
            lags=_lags(self.market),
            panel=self._panel,
            run=Workers().map,
            dropped=[] if self.dropped is None else [partial(_copy, self.dropped)],
            censored_at=self.censor_at,
            variables=self.variables,
            default=self.default,
        )
        return with_fixed_variables(on_tape(book, self.as_of) if self.as_of else book)

    def _panel(self) -> PartitionedPanel:
        panel = expand_loans(self.loans, self.market, self.groups, variables=self.variables)
        absent = Counter(panel.left_out["reason"])
        served = coverage(self.market, [panel.matches], len(self.loans) - absent.total(), absent)
        if panel.rows.empty:
            raise InputError(f"No loan has a quarter at risk: {by_reason(absent)}. Check them.")
        self.left_out.update({f"panel: {why}": count for why, count in absent.items()})
        self.warnings += served.warnings
        if absent:
            self.warnings.append(f"The panel leaves out loans: {by_reason(absent)}.")
        return replace(partitioned(panel.rows, panel.before_entry), variables=self.variables)


def _listed_apart(
    given: pd.DataFrame, usable: pd.DataFrame, incomplete: pd.DataFrame | None, as_of: str
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """A tape's loans in use, and all others with their `REASON`.

    Of those that `read_loans` left out only the totals are known, and they count only as long as
    the frame has all the rows that it was read with.
    """
    reasons = tape.reasons_to_list(usable, as_of)
    is_used = reasons == ""
    if not is_used.any():
        raise InputError(f"No loan is left to use: {by_reason(Counter(reasons))}. Check as_of.")
    others = [usable[~is_used].assign(**{REASON: reasons[~is_used]}), incomplete]
    others = [_with_owed(own, as_of) for own in others if own is not None and len(own)]
    totals = dict(reading_of(given).get("totals", {}))
    if totals.pop("", [0])[0] == len(given):
        for reason, (loans, owed, unknown) in totals.items():
            balances = np.full(int(loans), np.nan)
            balances[int(unknown) :] = owed / max(loans - unknown, 1)
            others.append(pd.DataFrame({REASON: reason, tape.BALANCE: balances}))
    with catch_warnings(action="ignore", category=FutureWarning):  # columns that are all missing
        dropped = pd.concat(others, ignore_index=True) if others else None
    return usable[is_used].reset_index(drop=True), dropped


def _with_owed(loans: pd.DataFrame, as_of: str) -> pd.DataFrame:
    return loans.assign(**{tape.BALANCE: tape.balances(loans, as_of)})


def _incomplete(loans: pd.DataFrame, usable: pd.DataFrame, reasons: Iterable[str]) -> pd.DataFrame:
    """The loans that lack a field, with the first of the `reasons` that fits each."""
    rows = loans[~loans["loan_id"].astype(str).isin(usable["loan_id"].astype(str))].copy()
    for name in ("origination_date", "end_date"):
        rows[name] = FrameDates.of(rows[name], name).start
    rows["status"] = rows["status"].astype("string").str.strip().str.lower()
    *earlier, last = reasons
    rows[REASON] = last
    for reason in reversed(earlier):
        lacking = rows.reindex(columns=[reason.removeprefix("no ")]).isna().all(axis=1)
        rows[REASON] = rows[REASON].mask(lacking, reason)
    return rows


def _copy(loans: pd.DataFrame, columns: Collection[str] | None = None) -> pd.DataFrame:
    return loans.copy() if columns is None else loans.filter(list(columns))


def chosen_variables(fits: Iterable[Fit | None], given: Mapping[str, str] | None) -> dict[str, str]:
    """The variables that the fits remember, and any others that are `given`."""
    chosen = dict(Variables.of(given).expressions)
    for name, expression in (item for fit in fits if fit for item in fit.variables.items()):
        other = chosen.setdefault(name, expression)
        if ast.dump(syntax_tree(other)) != ast.dump(syntax_tree(expression)):
            raise InputError(
                f"The variable {name} is `{other}`, but a model was fitted with `{expression}`. "
                "Give the two different names, or fit the model again."
            )
    return chosen


def chosen_weights(fit: Fit | None, weights: Weights) -> tuple[str | None, list[str]]:
    """The column that weights the loans, and a warning if it did not weight the fit."""
    if weights is False:
        return None, []
    check_names(weights=weights)
    if fit is None:
        return weights, []
    if not fit.statistics.get("weighted"):
        warning = (
            f"Loans are weighted by {weights}. The model is fitted without them, and may be biased."
        )
        return weights, [warning] if weights else []
    if weights is None and not fit.options:
        raise InputError(
            "The fit is weighted, and was saved by a release that did not keep the column's name. "
            'Give it, as in weights="w", or give weights=False for loans that each count once.'
        )
    return weights or fit.options["weights"], []


def warn_of(messages: Iterable[str]) -> None:
    """Warn the caller of the public function that calls this."""
    for message in messages:
        warn(message, DataWarning, stacklevel=3)


def _lags(market: Market) -> dict[str, tuple[str, int]]:
    """A series called `NAME_lag4` is taken for a lag of NAME, if the market has that too."""
    matches = (re.fullmatch(r"(.+)_lag([1-9]\d*)", name) for name in market.series)
    return {
        match[0]: (match[1], int(match[2]))
        for match in matches
        if match and match[1] in (RATE, *market.series)
    }
