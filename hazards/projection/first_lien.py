"""A book under the Federal Reserve's first-lien model: its market, its loans and its notes."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from hazards.compute.arrays import BoolArray, FloatArray
from hazards.covariates.payment_states import HISTORY, STATE, STATES
from hazards.covariates.registry import RATE
from hazards.data.ages import RiskWindows
from hazards.data.quarters import quarter_label, quarter_of
from hazards.errors import InputError, listing
from hazards.io.options import ScenarioFile
from hazards.io.scenarios import read_supervisory
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.projection.book import Book, ReadLoans
from hazards.projection.delinquency import payment_states
from hazards.projection.engine.first_lien import CURRENT, YIELD_CURVE, FirstLienProjector, Past
from hazards.projection.engine.projector import Projector
from hazards.projection.frozen import with_defaults
from hazards.projection.live_loans import are_live
from hazards.projection.options import FEDERAL_RESERVE, NAMED_MODELS, Options, SeverityBands
from hazards.projection.reconciliation import (
    Items,
    add_items,
    has_status,
    left_out_item,
    owed_by,
    owing,
)
from hazards.projection.results.projected import EXPERIENCE, RECONCILIATION, Disclosures
from hazards.projection.severity import USUAL_AMOUNT, Severity, chosen_severity
from hazards.published import federal_reserve_2025 as model
from hazards.scenarios.paths import Paths
from hazards.scenarios.stated import StatedPaths
from hazards.scenarios.supervisory import (
    HEADINGS,
    JOBLESS,
    TEN_YEAR,
    THREE_MONTH,
    USUAL_SERIES,
    YIELDS,
    FedScenarios,
    Supervisory,
    supervisory_from_frames,
)
from hazards.status.records import ARREARS, IS_OPEN

_LOSS_SO_FAR = "_severity_at_start"
"""That of the loans which are in default already. The projector works out the others'."""

_DEFAULT, _IN_DEFAULT = "180_days", STATES.index("late_180")
_HIGH_LTV, _SMALL = "high LTV", "small"
_SMALL_AMOUNT = 5_000
_ASSUMED = {
    "model": "our reading of section C of the Board's Credit Risk Models (October 2025, updated "
    "January 2026), for fixed-rate loans. It is a proposal, and this is no supervisory result",
    "default": "180 days late, from which no loan cures. A loan under 90 days late counts as "
    "current. A quarter's moves follow the covariates of the quarter before",
    "exposure": f"the opening balance for {model.SCENARIO_QUARTERS} quarters, as proposed; after "
    "them, what its schedule leaves of it",
    "vintages": "loans made from 2009 on count as those of 2003 to 2005, as proposed",
    "judicial share": f"{model.JUDICIAL_SHARE:g} for every loan, our figure for the industry's",
}
_OWN_SEVERITY = (
    f"the proposal's, at a liquidation {model.LIQUIDATION_MONTHS} months after default, with no "
    f"mortgage insurance. It counts {model.CREDIT_SHARE:.1%} of the loss, since the proposal books "
    "the rest as an expense of real estate owned. A loan already in default is valued at the start"
)


def first_lien_scenarios(spec: Options) -> Supervisory:
    """The Federal Reserve's tables, in which the `YIELD_CURVE` moves too."""
    given = spec.scenarios
    if isinstance(given, FedScenarios):
        supervisory = supervisory_from_frames(given)
    elif isinstance(given, ScenarioFile) and given.history:
        supervisory = read_supervisory(given, given.history)
    else:
        raise InputError(
            f"{FEDERAL_RESERVE} needs Treasury yields, past and future. Give the Federal Reserve's "
            'tables, as in scenarios = { path = "fed_*.csv", history = "fed_historic.csv" } (in '
            "Python, FedScenarios). A forecast of your own can be written in their layout."
        )

    def with_curve(name: str, table: pd.DataFrame) -> pd.DataFrame:
        for column, values in table.reindex(columns=YIELDS).items():
            if len(wrong := values.index[~values.between(-5, 50)]):
                raise InputError(
                    f"{FEDERAL_RESERVE} needs the {HEADINGS[str(column)][0]}, and {name} has no "
                    f"percentage for it in {quarter_label(wrong[0])}. Give the table as published."
                )
        return table.assign(**{YIELD_CURVE: table[TEN_YEAR] - table[THREE_MONTH]})

    return replace(
        supervisory,
        history=with_curve("the history", supervisory.history),
        scenarios={name: with_curve(name, rows) for name, rows in supervisory.scenarios.items()},
        further=[YIELD_CURVE],
    )


def first_lien_paths(
    spec: Options, quarters: int, market: Market, end: int, delays: Mapping[str, Sequence[int]]
) -> tuple[Market, StatedPaths]:
    """The market with the history's yields, and its unemployment if need be, and the paths.

    They last to the scenarios' end at least, since the severity looks ahead.
    """
    supervisory = first_lien_scenarios(spec)
    history, added = supervisory.history_to(end), {TEN_YEAR: TEN_YEAR, YIELD_CURVE: YIELD_CURVE}
    if supervisory.unemployment is None and USUAL_SERIES not in market.series:
        added[USUAL_SERIES] = JOBLESS
    series = dict(market.series)
    for name, column in added.items():
        rows = pd.DataFrame({"area": "", "period": history.index, "value": history[column].array})
        series[name] = DatedSeries.from_periods(rows, None).followed_to(end)
    market = replace(market, series=series)
    delays = {name: lags for name, lags in delays.items() if name not in added}
    return market, supervisory.paths(end, max(quarters, model.SCENARIO_QUARTERS), market, delays)


def first_lien_book(
    book: Book, spec: Options, delays: Mapping[str, Sequence[int]]
) -> tuple[Book, StatedPaths]:
    """The book with that market and, if it is a tape, with the model's definition of default."""
    market, stated = first_lien_paths(spec, spec.horizon, book.market, book.end, delays)
    return with_defaults(replace(book, market=market), _DEFAULT), stated


def first_lien_severity(
    book: Book, spec: Options, weights: str | None, disclosures: Disclosures
) -> Severity:
    """The model's own, unless the options state another."""
    if spec.severity is None:
        disclosures.assumed["severity"] = _OWN_SEVERITY
        return Severity((), (), column=_LOSS_SO_FAR)
    is_estimated = spec.severity in ("estimated", "regression") or (
        isinstance(spec.severity, SeverityBands) and spec.severity.values is None
    )
    if is_estimated and book.default != _DEFAULT:
        disclosures.warn(
            "The severity is estimated from the loans' own defaults, and this model's default is "
            "180 days late. Check that the two agree, or remove severity to use the model's own."
        )
    return chosen_severity(replace(book, default=_DEFAULT), spec, weights, disclosures)


def first_lien_projector(
    projector: Projector, market: Market, spec: Options, scenarios: Iterable[Paths]
) -> FirstLienProjector:
    """For a market and scenarios such as `first_lien_paths` gives."""
    unemployment = getattr(spec.scenarios, "unemployment", None)
    unemployment = unemployment if isinstance(unemployment, str) else USUAL_SERIES
    moved = {YIELD_CURVE, unemployment}
    if TEN_YEAR not in market.series or any(moved - {*paths.series} for paths in scenarios):
        raise InputError(
            f"{FEDERAL_RESERVE} needs the Treasury yields and unemployment, which only a run of "
            "that model reads from the Federal Reserve's tables."
        )
    return FirstLienProjector(
        projector.fit,
        projector.setting,
        projector.discount_rate,
        projector.severity_slope,
        market=market,
        unemployment=unemployment,
        quarters=spec.horizon,
        has_own_severity=spec.severity is None,
    )


@dataclass
class _Survey:
    """A partition's loans that are `kept`, those of them that are `scored`, and the rest by reason.

    `filled` counts the scored loans that take a rule in place of a value.
    """

    kept: int = 0
    scored: int = 0
    filled: Counter[str] = field(default_factory=Counter)
    left_out: Items = field(default_factory=dict)
    items: Items = field(default_factory=dict)


def scored_book(
    book: Book, projector: FirstLienProjector, weights: str | None, disclosures: Disclosures
) -> tuple[Book, Items]:
    """The book less the loans that the model cannot score, and those as reconciliation items.

    Its loans that are 180 days late have defaulted, and still owe.
    """
    columns = book.partitions[0]().columns
    if "amount" not in columns:
        raise InputError(
            f"{FEDERAL_RESERVE} needs each loan's original amount, in dollars. Give amount."
        )
    whole, partitions = _Survey(), list[ReadLoans]()
    surveys = book.map(partial(_survey, projector, weights))
    for read, part in zip(book.partitions, surveys, strict=True):
        whole.scored += part.scored
        whole.filled += part.filled
        add_items(whole.left_out, part.left_out)
        add_items(whole.items, part.items)
        if part.kept:
            partitions.append(partial(_read_scored, projector, read))
    if not whole.scored and whole.left_out:
        reasons = listing(f"{sums[0]:,.0f} each {why}" for why, sums in whole.left_out.items())
        raise InputError(f"{FEDERAL_RESERVE} can score no loan: {reasons}.")
    for why, (count, balance, _) in sorted(whole.left_out.items()):
        disclosures.left_out[why], disclosures.balances[why] = int(count), float(balance)
        disclosures.warn(
            f"{count:,.0f} loans, which owe {balance:,.0f}, are left out: each {why}.",
            RECONCILIATION,
        )
    _disclose_model(book, projector, columns, disclosures)
    _disclose_filled(whole, disclosures)
    return replace(book, partitions=partitions), whole.items


def _survey(projector: FirstLienProjector, weights: str | None, loans: pd.DataFrame) -> _Survey:
    end = projector.setting.quarter
    loans, is_live, reasons = _screened(projector, loans)
    found, is_kept = _Survey(), np.ones(len(loans), dtype=bool)
    for why, chosen in reasons.items():
        found.left_out[why] = owed_by(end, None, loans[chosen])
        found.items[left_out_item(why)] = owed_by(end, weights, loans[chosen])
        is_kept &= ~chosen
    scored = loans[is_live & is_kept]
    found.kept, found.scored = int(is_kept.sum()), len(scored)
    found.filled = model.missing_values(scored)
    found.filled[_HIGH_LTV] = int((scored["ltv"] > model.HIGHEST_LTV).sum())
    found.filled[_SMALL] = int((scored["amount"] < _SMALL_AMOUNT).sum())
    return found


def _read_scored(
    projector: FirstLienProjector, read: ReadLoans, columns: Collection[str] | None = None
) -> pd.DataFrame:
    loans, _, reasons = _screened(projector, read())
    if reasons:
        loans = loans[~np.any([*reasons.values()], axis=0)].reset_index(drop=True)
    if not projector.has_own_severity:
        return loans
    severities = np.zeros(len(loans))
    in_default = has_status(loans, "defaulted") & owing(loans, projector.setting.quarter)[0]
    if in_default.any():
        severities[in_default] = _severities_at_start(projector, loans[in_default])
    return loans.assign(**{_LOSS_SO_FAR: severities})


def _screened(
    projector: FirstLienProjector, loans: pd.DataFrame
) -> tuple[pd.DataFrame, BoolArray, dict[str, BoolArray]]:
    """The loans with the model's defaults, which are live, and by reason which go unscored."""
    end = projector.setting.quarter
    if not _has_states(loans.columns):
        loans = loans.assign(**{STATE: CURRENT})
    states, is_live = payment_states(loans), are_live(RiskWindows.of(loans), end)
    is_owing, past = owing(loans, end)[0], _past(projector, loans)
    is_owing &= is_live | has_status(loans, "defaulted")
    if (defaults := is_live & (states == _IN_DEFAULT)).any():
        is_open = loans.reindex(columns=[IS_OPEN])[IS_OPEN].astype(float).mask(defaults, 1.0)
        status = loans["status"].astype(object).mask(defaults, "defaulted")
        loans, is_live = loans.assign(status=status, **{IS_OPEN: is_open}), is_live & ~defaults

    is_insured = np.zeros(len(loans), dtype=bool)
    is_insured[is_owing] = model.has_code(loans[is_owing], "government_insured", "yes")
    faults = {
        "has an adjustable rate": is_owing & _are_adjustable(loans),
        "is insured by the government": is_insured,
        "lacks amount": is_live & ~(loans["amount"].to_numpy(dtype=float, na_value=np.nan) > 0),
        f"lacks {STATE}": is_live & (states < 0),
    }
    gaps = {
        "was made before the Treasury yields' history begins": past.first_treasury_10y,
        "lacks a house price index": past.growth + past.log_index.sum(axis=1),
        f"lacks {RATE} in a quarter since it was made": past.burnout,
        f"lacks {projector.unemployment} in the last five quarters": past.unemployment.sum(axis=1),
    }
    faults |= {why: is_live & np.isnan(values) for why, values in gaps.items()}
    reasons, is_taken = {}, np.zeros(len(loans), dtype=bool)
    for why, chosen in faults.items():
        if (chosen := chosen & ~is_taken).any():
            reasons[why], is_taken = chosen, is_taken | chosen
    return loans, is_live, reasons


def _has_states(columns: Collection[str]) -> bool:
    return bool({HISTORY, STATE, ARREARS} & {*columns})


def _are_adjustable(loans: pd.DataFrame) -> BoolArray:
    """As the loans' `product` or `amortisation` says, or a `margin` other than zero."""
    found = np.zeros(len(loans), dtype=bool)
    for name in {"product", "amortisation"} & {*loans.columns}:
        places, values = pd.factorize(loans[name])
        labels = pd.Series(values.astype(str)).str.contains(r"(?i)adjustable|variable|\barm\b")
        found |= np.append(labels.to_numpy(dtype=bool), False)[places]
    if "margin" in loans:
        found |= (pd.to_numeric(loans["margin"], errors="coerce").fillna(0) != 0).to_numpy(bool)
    return found


def _past(projector: FirstLienProjector, loans: pd.DataFrame) -> Past:
    market, end = projector.market, projector.setting.quarter
    made = np.minimum(quarter_of(loans["origination_date"]), end)
    areas = market.house_prices.locate(loans)
    return Past.of(loans, made, areas, market, projector.unemployment, end)


def _severities_at_start(projector: FirstLienProjector, defaults: pd.DataFrame) -> FloatArray:
    """At the last quarter's prices. Without an index they are flat; an amount may be the usual."""
    past, balances = _past(projector, defaults), owing(defaults, projector.setting.quarter)[1]
    amounts = defaults["amount"].astype(float)
    share_owed = np.nan_to_num(balances / amounts.where(amounts > 0).to_numpy(), nan=1.0)
    defaults = defaults.assign(amount=amounts.where(amounts > 0, USUAL_AMOUNT))
    vintages = quarter_of(defaults["origination_date"]) // 4
    terms = model.loan_terms(defaults, vintages, past.first_treasury_10y)
    ltv = model.original_ltv(defaults) * share_owed * np.exp(-np.nan_to_num(past.growth))
    change = np.expm1(-np.nan_to_num(past.log_index[:, :1]))
    return model.loss_given_default(model.severity_lines(terms), ltv[:, None], change)[:, 0]


def _disclose_model(
    book: Book, projector: FirstLienProjector, columns: Collection[str], disclosures: Disclosures
) -> None:
    assumed, market = disclosures.assumed, book.market
    assumed |= _ASSUMED
    assumed.pop("ages", None)  # no age is beyond the model's
    local = {
        "house prices": market.house_prices,
        "unemployment": market.series[projector.unemployment],
    }
    past = (f"{name} by {own.by}" if own.by else f"national {name}" for name, own in local.items())
    assumed["past market"] = f"{' and '.join(past)}, to {quarter_label(book.end)}"
    for check in (RECONCILIATION, EXPERIENCE):  # whose tables name no model
        disclosures.under.setdefault(check, []).insert(
            0, f"Model: {NAMED_MODELS[FEDERAL_RESERVE]}."
        )
    if not _has_states(columns):
        disclosures.warn(
            "The loans show no arrears, so all start as current, and the first year's defaults may "
            "be far too low. Give a column delinquency, or on a tape days_past_due."
        )
    if book.default == "90_days" and HISTORY in columns:
        disclosures.warn(
            "These loans default at 90 days late, and this model's at 180. Any that reached 90 and "
            'still owe count as in default, cured or not. Read them with default = "180_days".'
        )


def _disclose_filled(survey: _Survey, disclosures: Disclosures) -> None:
    filled, scored = survey.filled, survey.scored
    for column, rule in model.IF_MISSING.items():
        if count := filled[column]:
            which = "all" if count == scored else f"{count:,} of the"
            disclosures.assumed[f"missing {column}"] = f"{which} {scored:,} loans: taken as {rule}"
    if filled["fico"] > scored / 20:
        disclosures.warn(
            f"{filled['fico']:,} of {scored:,} loans have no fico, and take "
            f"{model.IF_MISSING['fico']}. Losses depend much on it: give the score at origination "
            "in a column of that name."
        )
    if count := filled[_HIGH_LTV]:
        disclosures.warn(
            f"{count:,} loans have an original LTV above {model.HIGHEST_LTV:.0%}. The proposal "
            f"takes that for an error, so they get {model.NINETIETH_PERCENTILE_LTV:.0%}, our "
            "figure for the industry's 90th percentile. If it is right, they lose too little."
        )
    if filled[_SMALL] > scored / 2:
        disclosures.warn(
            f"Most amounts are below {_SMALL_AMOUNT:,}. The model takes them in dollars, and its "
            "severity is far higher for small loans. Check their units."
        )
