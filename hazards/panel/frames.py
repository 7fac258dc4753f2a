"""The panel of a user's frames, built as a study builds it."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from hazards.covariates.origination import LOSSES
from hazards.covariates.payment_states import COLUMNS as STATE_COLUMNS
from hazards.covariates.payment_states import HISTORY, histories_through
from hazards.data.arguments import check_frame
from hazards.data.groups import groupings
from hazards.data.partitions import variables_of
from hazards.data.quarters import QUARTER_PATTERN, quarter_number, quarter_of
from hazards.data.rows import require_columns
from hazards.errors import DataWarning, InputError, suggestion
from hazards.formulas.variables import Variables, undefined_warnings
from hazards.market.frames import SeriesLike, Variance, market_from_frames
from hazards.options.lattice import TianLattice
from hazards.panel.building import expand_loans
from hazards.panel.loan_table import by_reason, checked_loans
from hazards.panel.matches import coverage
from hazards.panel.records import describe_states, stateless_rows, with_histories

if TYPE_CHECKING:
    from hazards.structural.two_factor import TwoFactorMortgage

_STRUCTURAL = ("lattice_default", "market_cltv", "distance_to_default")


def build_panel(
    loans: pd.DataFrame,
    *,
    rate: SeriesLike,
    house_prices: SeriesLike,
    variance: Variance | None = None,
    series: Mapping[str, SeriesLike] | None = None,
    lattice: TianLattice | None = None,
    groups: Mapping[str, Any] | None = None,
    variables: Mapping[str, str] | None = None,
    history: pd.DataFrame | None = None,
    censor_at: str | None = None,
    before_entry: bool = False,
) -> pd.DataFrame:
    """One row for each loan and quarter at risk, with its age, its event and every covariate.

    Parameters
    ----------
    loans : DataFrame
        `loan_id`, `origination_date`, `end_date`, `status` (prepaid, defaulted or censored),
        `note_rate` and `ltv` in decimals, `term_months`, and any further columns. An optional
        `first_observed` dates a late entry (left truncation). Dates are timestamps, or text such
        as 2006-02-15, 2006-02 or 2006Q1.
    rate : DataFrame or MarketSeries
        The market's mortgage rate, in annual decimals. Like every market frame it has `date` and
        `value`, and for areas one more column, named as in `loans`. Values are averaged by quarter.
        `MarketSeries` adds lags, a rule for gaps, a fallback index or a 15-year rate.
    house_prices : DataFrame, MarketSeries or HousePriceIndex
        The level of an index, or the result of `repeat_sales_index`.
    variance : tuple of float, optional
        (A, B, C) in `A + B*k + C*k^2`, the variance of a house's log price about the index after
        `k` quarters. A published index needs it. A repeat-sales index has its own, which this
        replaces.
    series : dict, optional
        Further market frames, by the name of their column in the panel.
    lattice : TianLattice, optional
        The rate process for `latpoption`. By default it is estimated from `rate`, and where that
        fails the panel has no `latpoption`.
    groups : dict, optional
        Columns to cut, as in `{"ltv_group": {"of": "ltv", "breaks": [0.8, 0.9]}}`.
    variables : dict, optional
        Your own columns, as in `add_variables`. A group may be cut from one.
    history : DataFrame, optional
        Monthly records, as `read_history` gives them or `build_transitions` takes them. They add
        `payment_state` and `forbearance` as each quarter begins, and `next_payment_state`.
    censor_at : str, optional
        The last quarter in which loans are followed, such as "2019Q4".
    before_entry : bool
        Return instead the late entrants' earlier quarters, which `fit_mle` takes for a model with
        mass points.

    Returns
    -------
    DataFrame
        `loan_id`, `quarter`, `age` in quarters and `event` (0 for no exit, 1 for prepaid, 2 for
        defaulted); the loans' own columns, without their outcome; covariates such as `poption`,
        `cltv` and `pneq`; and each series, group and variable. Loans that are left out give a
        warning, and `.attrs["left_out"]` counts them by reason.

    Examples
    --------
    A loan at 8% that prepays in its third quarter, as rates fall:

    >>> loans = pd.DataFrame({
    ...     "loan_id": ["a"], "origination_date": "2001-02", "end_date": "2001-11",
    ...     "status": "prepaid", "note_rate": 0.08, "term_months": 360, "ltv": 0.8,
    ... })
    >>> quarters = ["2001Q1", "2001Q2", "2001Q3", "2001Q4"]
    >>> rate = pd.DataFrame({"date": quarters, "value": [0.08, 0.08, 0.07, 0.06]})
    >>> prices = pd.DataFrame({"date": quarters, "value": [100, 101, 102, 103]})
    >>> panel = build_panel(loans, rate=rate, house_prices=prices, variance=(0, 0.0025, 0))
    >>> panel[["age", "event", "poption", "cltv"]].round(3)
       age  event  poption   cltv
    0    1      0    0.000  0.790
    1    2      0    0.092  0.781
    2    3      1    0.180  0.772
    """
    derived = Variables.of(variables, groupings(groups))
    usable, left_out = checked_loans(loans)
    if censor_at is not None:
        usable, unseen = censored(usable, censor_at)
        left_out += Counter({"first observed too late for censor_at": unseen})
    counts, unread = Counter[str](), list[str]()
    if history is not None:
        own = {*usable.columns, *(series or ()), *derived.expressions, *derived.groups}
        if taken := own.intersection(STATE_COLUMNS):
            raise InputError(
                f"history gives the panel its {min(taken)}, and a column of the loans, a series, a "
                "variable or a group has that name too. Rename yours."
            )
        usable, counts, unread = with_histories(usable, history)
        if counts["unrecorded"] == len(usable):
            raise InputError("history has no record of these loans. Check its loan_id.")
    market = market_from_frames(
        usable,
        rate=rate,
        house_prices=house_prices,
        variance=variance,
        series=series,
        lattice=lattice,
    )
    panel = expand_loans(usable, market, derived.groups_before())
    left_out.update(panel.left_out["reason"])
    served = coverage(market, [panel.matches], len(usable) - len(panel.left_out), left_out)
    if panel.rows.empty:
        raise InputError(f"Every loan is left out: {by_reason(left_out)}. Check the loans' dates.")
    if history is not None:
        counts += stateless_rows(panel.rows)
    lacking, faults = describe_states(counts)
    for message in (*served.warnings, *unread, *faults, *(lacking if counts["rows"] else ())):
        warnings.warn(message, DataWarning, stacklevel=2)
    if left_out:
        message = f"{left_out.total():,} of {len(loans):,} loans are left out: "
        warnings.warn(f"{message}{by_reason(left_out)}.", DataWarning, stacklevel=2)

    rows = panel.rows
    if before_entry:
        rows = rows[:0] if panel.before_entry is None else panel.before_entry
    rows = _with_variables(rows, derived)
    rows.attrs["left_out"] = dict(left_out)
    return rows


def add_variables(panel: pd.DataFrame, variables: Mapping[str, str]) -> pd.DataFrame:
    """A copy of the panel with your own variables, whose definitions a fit on it remembers.

    Parameters
    ----------
    panel : DataFrame
        Any rows, in any order. `lag` and `diff` need `loan_id` and `age`.
    variables : dict
        An expression for each new name, of columns and other variables. It has a formula's
        arithmetic, conditions and functions, and `lag(x, k)` and `diff(x, k)`, which look back `k`
        of the loan's own ages. `year` is read from `quarter` if there is no such column.

    Returns
    -------
    DataFrame
        A condition is 1 or 0. A value is missing where an input is, where it is undefined, or where
        the panel has no row at the earlier age. `.attrs["variables"]` holds the definitions.

    Examples
    --------
    >>> rows = pd.DataFrame({"loan_id": "a", "age": [1, 2, 4], "cltv": [0.9, 1.1, 1.2]})
    >>> add_variables(rows, {"before": "lag(cltv, 2)", "under": "cltv > 1"})
      loan_id  age  cltv  before  under
    0       a    1   0.9     NaN    0.0
    1       a    2   1.1     NaN    1.0
    2       a    4   1.2     1.1    1.0
    """
    return _with_variables(check_frame("panel", panel), Variables.of(variables)).copy()


def _with_variables(rows: pd.DataFrame, derived: Variables) -> pd.DataFrame:
    if not derived.expressions:
        return rows
    undefined: Counter[str] = Counter()
    added = derived.add(rows, undefined)
    for message in undefined_warnings(undefined):
        warnings.warn(message, DataWarning, stacklevel=3)
    added.attrs = rows.attrs | {"variables": {**variables_of(rows), **derived.expressions}}
    return added


def add_structural_covariates(
    panel: pd.DataFrame,
    names: str | Sequence[str] = _STRUCTURAL,
    *,
    loan: "TwoFactorMortgage | None" = None,
    spread: float = 0.006,
) -> pd.DataFrame:
    """A copy of the panel with covariates from the structural models of default.

    Parameters
    ----------
    panel : DataFrame
        Rows with `age` in quarters, `term_months`, `note_rate`, `market_rate` and `cltv`.
    names : str or list of str
        Those that are wanted of `lattice_default`, `market_cltv` and `distance_to_default`. The
        first two solve a lattice for each coupon, which is slow.
    loan : TwoFactorMortgage, optional
        The model's parameters, by default its base case. Each row brings its rates and term.
    spread : float
        The mortgage rate less the spot rate, as an annual decimal from 0 to 0.05.

    Returns
    -------
    DataFrame
        The panel with the named columns, which are missing where an input is. `lattice_default` is
        the two-factor model's probability of default within a year. `market_cltv` is the loan's
        value in that model over the house's. `distance_to_default` is Merton's, at one year, in
        standard deviations.

    Examples
    --------
    >>> rows = pd.DataFrame({"age": 8, "term_months": 360, "cltv": [0.8, 1.1]})
    >>> rows = rows.assign(note_rate=0.06, market_rate=0.06)
    >>> added = add_structural_covariates(rows, "distance_to_default")
    >>> added["distance_to_default"].round(2).tolist()
    [2.72, -0.46]
    """
    # Imported here, since most panels need no lattice and its kernels are slow to load.
    from hazards.structural.covariates import SOURCES, StructuralCovariates
    from hazards.structural.two_factor import TwoFactorMortgage

    panel = check_frame("panel", panel)
    require_columns(SOURCES, panel.columns, "A structural covariate")
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in _STRUCTURAL:
            raise InputError(f"{name} is no structural covariate. {suggestion(name, _STRUCTURAL)}")
        if name in panel:
            raise InputError(f"The panel already has a column {name}. Drop or rename it.")
    if not 0 <= spread <= 0.05:
        raise InputError(f"spread is {spread}. Give a decimal from 0 to 0.05.")
    covariates = StructuralCovariates(loan or TwoFactorMortgage(), spread)
    return panel.assign(**covariates.compute(panel, names))


def censored(loans: pd.DataFrame, quarter: str) -> tuple[pd.DataFrame, int]:
    """The loans as they stood at the end of a quarter, and how many had not been seen by then."""
    if not isinstance(quarter, str) or not re.fullmatch(QUARTER_PATTERN, quarter):
        raise InputError(f'censor_at is {quarter!r}. Give a quarter, such as "2019Q4".')
    last = quarter_number(quarter)
    seen = quarter_of(loans["first_observed"].fillna(loans["origination_date"])) <= last
    if not seen.any():
        raise InputError(f"No loan is observed by {quarter}. Give a later censor_at.")
    outlives = quarter_of(loans["end_date"]) > last
    final_month = pd.Period(quarter).asfreq("M", "end").start_time
    stopped = loans.drop(columns=list(LOSSES), errors="ignore").assign(
        end_date=loans["end_date"].mask(outlives, final_month),
        status=loans["status"].mask(outlives, "censored"),
    )
    if HISTORY in loans:
        stopped[HISTORY] = histories_through(loans, last)
    return stopped[seen], int((~seen).sum())
