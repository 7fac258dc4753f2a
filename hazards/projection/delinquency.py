"""Each loan's payment state, arrears and forbearance when a projection opens."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray, IntArray
from hazards.covariates.history import BALANCE_RATIO, along_history
from hazards.covariates.payment_states import (
    FORBEARANCE,
    HISTORY,
    LATE,
    NEXT_STATE,
    STATE,
    STATES,
    last_states,
    state_of,
)
from hazards.data.ages import RiskWindows
from hazards.errors import InputError, listing
from hazards.fitting.fit import Fit
from hazards.market.whole import Market
from hazards.projection.engine import opening
from hazards.projection.engine.flows import HIGHEST_SEVERITY
from hazards.projection.engine.opening import OPENING, UNPAID, WEIGHT, Setting
from hazards.projection.live_loans import at_balances
from hazards.projection.options import Options
from hazards.projection.reconciliation import owing, totals
from hazards.projection.results.projected import Disclosures
from hazards.projection.severity import USUAL_AMOUNT, Severity
from hazards.results.multistate import EXITS, moves_of, nearest, state_codes, states_of
from hazards.results.prediction import covariates_of
from hazards.status.records import ARREARS, REPORTED

AFTER_FORBEARANCE = "_after_forbearance"
"""A series of zeros. Forbearance follows it with a lag, for which a loan's own flag stands in."""


def with_forbearance(
    setting: Setting, fit: Fit, spec: Options, columns: Collection[str], disclosures: Disclosures
) -> Setting:
    """The setting for a book with these `columns`. A state among the terms is refused."""
    sources = setting.sources(covariates_of(fit))
    for name in {STATE, NEXT_STATE} & {*sources} - {*columns}:
        raise InputError(
            f"The model's terms read {name}, which a loan does not keep along a path. Project a "
            'model with estimator = "multistate", which follows the states.'
        )
    is_a_spell = fit.has_states or (HISTORY in columns and FORBEARANCE not in columns)
    if FORBEARANCE not in sources or not is_a_spell:
        if spec.forbearance_quarters:
            disclosures.warn("forbearance_quarters changes nothing: the model has no such term.")
        return setting
    quarters = spec.forbearance_quarters
    disclosures.assumed[FORBEARANCE] = (
        f"the loans in it stay for {quarters} quarters, and no other enters it"
        if quarters
        else "off: no loan is in it along the paths"
    )
    lags = {FORBEARANCE: (AFTER_FORBEARANCE, quarters)} if quarters else {}
    return replace(setting, forbearance_quarters=quarters, lags={**setting.lags, **lags})


def check_states(fit: Fit, spec: Options, columns: Collection[str]) -> None:
    """Refuse a multistate model that cannot start or end these loans."""
    if unknown := [state for state in states_of(fit) if state not in STATES]:
        raise InputError(
            f"The model has states of your own ({listing(unknown)}), and a projection knows "
            f"{listing(STATES)}. Fit it with those names."
        )
    for end in {*EXITS} - {move.destination for move in moves_of(fit)}:
        raise InputError(
            f"No loan {end} in the model's rows, and a projection needs both exits. Fit it on more "
            "loans or a longer period."
        )
    if spec.loans == "new" and states_of(fit)[0] != STATES[0]:
        raise InputError("The model has no current loans, so it cannot start a new one.")
    if spec.loans == "active" and not {HISTORY, STATE, ARREARS} & {*columns}:
        raise InputError(
            "A multistate model starts each loan in its own state, and these loans show none. Give "
            f"their history, or a column {STATE} or delinquency."
        )


def payment_states(loans: pd.DataFrame) -> IntArray:
    """Each loan's position in `STATES` when its data end, or -1.

    Its history decides; failing that a column `payment_state`, and then its missed payments.
    """
    states: IntArray = np.full(len(loans), -1, dtype=np.int8)
    if ARREARS in loans:
        states = state_of(loans[ARREARS].fillna(-1).to_numpy(dtype=float))
    if STATE in loans:
        stated = state_codes(loans[STATE], STATES)
        if len(wrong := loans[STATE][(stated < 0) & loans[STATE].notna()]):
            raise InputError(f"The loans' {STATE} is {wrong.iloc[0]}. Use {listing(STATES)}.")
        states = np.where(stated >= 0, stated, states)
    return last_states(loans[HISTORY])[0] if HISTORY in loans else states


def opening_columns(
    fit: Fit, loans: pd.DataFrame, rows: pd.DataFrame, setting: Setting
) -> dict[str, object]:
    """What the live `loans`' opening `rows` gain, or have in place of their last quarter's.

    A late loan has repaid less than its schedule says, so a higher reported balance stands.
    """
    columns: dict[str, object] = {}
    if fit.has_states or (HISTORY in loans and STATE not in loans):
        states = payment_states(loans)
        columns[STATE] = pd.Categorical.from_codes(states, STATES, ordered=True)
    if fit.has_states:
        known = states_of(fit)
        places = pd.Index(known).get_indexer([*(nearest(one, known) for one in STATES), None])
        reported = loans.reindex(columns=[REPORTED])[REPORTED].to_numpy(dtype=float)
        scheduled = (rows[OPENING] / rows.get(BALANCE_RATIO, 1.0)).to_numpy()
        excess = np.fmax(reported - scheduled, 0) if "amount" in loans else 0
        unpaid = np.where(states >= STATES.index(LATE[0]), excess, 0)
        columns |= {opening.STATE: places[states], UNPAID: unpaid}
        if BALANCE_RATIO not in rows:  # a tape's balance holds the arrears already
            columns[OPENING] = rows[OPENING] + unpaid
    if setting.forbearance_quarters is not None:
        columns |= {FORBEARANCE: np.zeros(len(loans)), AFTER_FORBEARANCE: np.zeros(len(loans))}
        flags = _in_forbearance(loans).astype(float) if setting.forbearance_quarters else None
        for lag in range(setting.forbearance_quarters):
            columns[f"{AFTER_FORBEARANCE}_lag{lag}"] = flags
    return columns


def _in_forbearance(loans: pd.DataFrame) -> BoolArray:
    if HISTORY in loans:
        return last_states(loans[HISTORY])[1]
    return np.array(loans.reindex(columns=[FORBEARANCE])[FORBEARANCE] == 1)


def state_sums(rows: pd.DataFrame) -> FloatArray:
    """The projected loans and their balance by opening state, as (2, STATES). Both are weighted."""
    states, weights = rows[STATE].array.codes, rows[WEIGHT].to_numpy()
    terms = weights, weights * rows[OPENING].to_numpy()
    return np.array([np.bincount(states, term, len(STATES)) for term in terms])


def disclose_states(fit: Fit, sums: FloatArray, disclosures: Disclosures) -> None:
    counts = [f"{n:,.0f} {state}" for state, n in zip(STATES, sums[0], strict=True) if n]
    disclosures.assumed["arrears"] = (
        f"each loan starts in its own state ({', '.join(counts)}). A quarter that ends late repays "
        "no principal, and a cure catches up"
    )
    disclosures.warnings += _borrowed_equations(fit, sums)


def _borrowed_equations(fit: Fit, sums: FloatArray) -> Iterator[str]:
    fitted = {move.origin for move in moves_of(fit) if move.equation.startswith(f"{move.origin} ")}
    for state, loans, balance in zip(STATES, *sums, strict=True):
        if state not in fitted and (loans or state in states_of(fit)):
            other = nearest(state, fitted)
            fate = f"take the equations of {other}" if other else "never leave it"
            yield (
                f"The fit saw no loan leave {state}, so loans in it {fate}. {loans:,.0f} loans, "
                f"which owe {balance:,.0f}, start there."
            )


def unresolved_losses(
    defaults: pd.DataFrame, severity: Severity, market: Market, end: int, weights: str | None
) -> FloatArray:
    """The `totals` of loans that are in default and still owe, and then their expected loss.

    A loan loses its balance times the severity, with the CLTV of its default. One that lacks a
    term of the severity takes it as zero, or its original LTV for its CLTV.
    """
    balances = owing(defaults, end)[1]
    usual = {"mortgage_insurance": 0.0, "amount": USUAL_AMOUNT}
    shares = severity.of(defaults.fillna({k: v for k, v in usual.items() if k in severity.columns}))
    if severity.cltv_slope:
        last_quarter = RiskWindows.of(defaults).last_row()
        cltv = along_history(at_balances(defaults), last_quarter, market, ["cltv"])["cltv"]
        cltv = np.where(np.isnan(cltv), defaults["ltv"], cltv)
        shares = np.clip(shares + severity.cltv_slope * cltv, 0, HIGHEST_SEVERITY)
    loss = totals(defaults, balances * shares, weights)[1]
    return np.append(totals(defaults, balances, weights), loss)
