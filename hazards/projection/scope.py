"""Which models can be carried into the future, and for which of a book's loans."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.definitions import OPTIONAL_COVARIATES, RESERVED_COVARIATES
from hazards.covariates.origination import loan_covariates
from hazards.covariates.payment_states import COLUMNS
from hazards.covariates.registry import RATE
from hazards.data.ages import CAUSES
from hazards.data.arguments import names_in
from hazards.data.groups import Grouping
from hazards.data.rows import require_columns
from hazards.errors import InputError
from hazards.fitting.fit import Fit
from hazards.formulas.conditions import Where
from hazards.formulas.variables import Variables
from hazards.market.whole import Market
from hazards.projection.book import Book, ReadLoans

Count = TypeVar("Count", int, FloatArray)
_DATES = ("quarter", "year")


def check_both_causes(causes: Collection[str]) -> None:
    """Refuse a model with a formula for one exit. One with none has a preset, which has both."""
    for cause in CAUSES:
        if causes and cause not in causes:
            raise InputError(
                f"The model has no {cause} equation. Projections and back-tests need both exits, "
                f"since each takes loans from the other. Give it a formula for {cause}."
            )


def check_scope(
    options: Mapping[str, Any],
    groups: Mapping[str, Any],
    series: Collection[str],
    on_paths: bool,
    variables: Mapping[str, str] | None = None,
) -> None:
    """Refuse a model's `where` or `absorb` if it cannot be followed into the future.

    Each of `groups` has an `of`. A back-test is not `on_paths`: its market is the real one.
    """

    sources = Variables(variables or {}, groups).sources

    def follows_market(name: str) -> bool:
        return bool({name, re.sub(r"_lag\d+$", "", name)} & {*RESERVED_COVARIATES, *series})

    where = options.get("where")
    for name in Where(where).columns if where is not None else ():
        if any(own in ("age", "season", *_DATES) or follows_market(own) for own in sources([name])):
            raise _changing(name)
    for name in names_in("absorb", options.get("absorb") or ()):
        if set(sources([name])) & set(_DATES):
            raise InputError(
                f"The model absorbs {name}, whose effect is unknown for future dates. Project or "
                "back-test a model without it."
            )
        if on_paths and name not in groups and any(map(follows_market, sources([name]))):
            raise InputError(
                f"The model absorbs {name}, which takes new values along a path. Cut it into a "
                "group, and absorb that."
            )


def frozen_inputs(fit: Fit, book: Book, stated: Collection[str]) -> Iterator[str]:
    """A warning for each column that changed over a loan's life in the fit, and is `stated` once.

    `stated` names the loans' own columns, and any that the cases give.
    """
    for name in fit.time_varying:
        is_lagged_series = re.sub(r"_lag\d+$", "", name) in (RATE, *book.market.series)
        if name in stated and not is_lagged_series and name not in book.derived.inputs:
            yield f"The model's {name} is held at one value for each loan. {why_frozen(name)}"


def why_frozen(name: str) -> str:
    return (
        f"In the fitted panel {name} changed over a loan's life, and the fit has no definition by "
        "which it could follow a path. Give it as a market series, or define it with add_variables "
        "after any pandas merge and fit again."
    )


def _changing(name: str) -> InputError:
    return InputError(
        f"The model's where names {name}, which changes over a loan's life, so a loan may "
        "leave the model's sample. Projections and back-tests need a where on what is "
        "fixed at origination, such as vintage or ltv."
    )


def loans_meeting(
    book: Book, where: Where, counted: Callable[[pd.DataFrame], Count]
) -> tuple[Book, Count | int]:
    """The book with only the loans that meet `where`, and `counted` of the others.

    Its `panel` stays whole.
    """
    meets = partial(_meets, where, book.market, book.derived)
    counts = list(book.map(partial(_count, meets, counted)))
    partitions = [
        partial(_read_chosen, meets, read)
        for read, (chosen, _) in zip(book.partitions, counts, strict=True)
        if chosen
    ]
    if not partitions:
        raise InputError(f"No loan meets the model's where = `{where.condition}`. Give its loans.")
    return replace(book, partitions=partitions), sum(others for _, others in counts)


def with_groups(
    loans: pd.DataFrame, names: Collection[str], groups: Mapping[str, Grouping]
) -> pd.DataFrame:
    """The loans, with those of `names` that are groups of their columns."""
    wanted = {name: groups[name] for name in names if name in groups and groups[name].of in loans}
    return loans.assign(**{name: group.cut(loans[group.of]) for name, group in wanted.items()})


def with_derived(loans: pd.DataFrame, names: Collection[str], derived: Variables) -> pd.DataFrame:
    """The loans, with those of `names` that are variables or groups of their columns, unlagged."""
    usable = derived.only(names).made_from(loans.columns)
    wanted = [name for name in usable.inputs if not usable.look_back([name])]
    return loans.assign(**usable.compute(loans.drop(columns=wanted, errors="ignore"), wanted))


def _meets(where: Where, market: Market, derived: Variables, loans: pd.DataFrame) -> BoolArray:
    if loans.empty:
        return np.zeros(0, dtype=bool)
    fixed = with_derived(loan_covariates(loans, market), where.columns, derived)
    for name in where.columns:  # only the loans show whether such a column is the user's own
        if name not in fixed and {*derived.sources([name])} & {*OPTIONAL_COVARIATES, *COLUMNS}:
            raise _changing(name)
    require_columns(where.columns, fixed.columns, "The model's where")
    return where.met(fixed)


def _count(
    meets: Callable[[pd.DataFrame], BoolArray],
    counted: Callable[[pd.DataFrame], Count],
    loans: pd.DataFrame,
) -> tuple[int, Count | int]:
    met = meets(loans)
    return int(met.sum()), 0 if met.all() else counted(loans[~met])


def _read_chosen(
    meets: Callable[[pd.DataFrame], BoolArray],
    read: ReadLoans,
    columns: Collection[str] | None = None,
) -> pd.DataFrame:
    loans = read()
    return loans[meets(loans)].reset_index(drop=True)
