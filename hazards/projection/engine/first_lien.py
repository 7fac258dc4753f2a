"""The Federal Reserve's first-lien model on the engine: its covariates, scores and severities.

They are worked out in NumPy, for a block of loans by quarter. The kernels that serve every other
model then turn them into probabilities and flows.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray, IntArray
from hazards.covariates.evaluation import Batch, Schedules, schedules_of
from hazards.covariates.payment_states import STATE
from hazards.covariates.registry import PRICES, RATE
from hazards.fitting.fit import Fit, parameter_table
from hazards.formulas.design import Design
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.projection.engine.chain import Chain, Transitions, fill_probabilities
from hazards.projection.engine.flows import (
    RESULTS,
    TOTALS,
    YEAR,
    Course,
    Exposures,
    Flows,
    Outcomes,
    add_flows,
)
from hazards.projection.engine.opening import AREA, OPENING, SEVERITY, WEIGHT
from hazards.projection.engine.projector import Projector
from hazards.published import federal_reserve_2025 as model
from hazards.results.estimates import MOVES
from hazards.results.multistate import Move, move_name
from hazards.scenarios.paths import Paths
from hazards.scenarios.supervisory import TEN_YEAR

YIELD_CURVE = "yield_curve"
"""The 10-year Treasury yield less the 3-month rate, in points."""
CURRENT, LATE = "current", "late_90"
_MOVES = (
    (CURRENT, LATE),
    (CURRENT, "prepaid"),
    (LATE, CURRENT),
    (LATE, "defaulted"),
    (LATE, "prepaid"),
)
CHAIN = Chain((CURRENT, LATE), [Move(*move, move_name(*move)) for move in _MOVES], "logit", [LATE])
_CELLS_AT_ONCE = 40_000


def first_lien_fit() -> Fit:
    """What the steps that all models share ask of a fit: its states, and no terms or errors.

    Loans that are under 90 days late make the moves of current ones.
    """
    pairs = [*_MOVES, *((state, LATE) for state in ("reperforming", "late_30"))]
    names = [move_name(*pair) for pair in pairs]
    return Fit(
        estimator="multistate",
        covariance="unpublished",
        parameters=parameter_table([], np.empty(0)),
        joint_cov=np.empty((0, 0)),
        designs=dict.fromkeys(names, Design("1", (), {}, {})),
        statistics={},
        ages={name: {0: 0} for name in names},
        details={MOVES: pd.DataFrame(pairs, columns=["origin", "destination"])},
    )


class Past(NamedTuple):
    """What each loan has seen of the market by the start, in points. NaN marks a gap.

    `log_index` and `unemployment` have the last five quarters, and the log index is 0 in the last.
    `growth` is its rise since origination.
    """

    log_index: FloatArray
    growth: FloatArray
    unemployment: FloatArray
    first_rate: FloatArray
    rate: FloatArray
    burnout: FloatArray
    first_treasury_10y: FloatArray
    yield_curve: FloatArray

    @classmethod
    def of(
        cls,
        loans: pd.DataFrame,
        made: IntArray,
        areas: IntArray,
        market: Market,
        unemployment: str,
        end: int,
    ) -> "Past":
        """For loans `made` in these quarters, whose rows of the house price index are `areas`."""
        first = min(int(made.min(initial=end)), end - YEAR)
        then = made - first

        def history(series: DatedSeries) -> tuple[FloatArray, IntArray]:
            rows = replace(series, alternatives=()).locate(loans)  # never the 15-year rate
            return _points(series) * series.window(first, end), rows

        log_index = np.log(market.house_prices.window(first, end))
        log_index -= log_index[:, -1:]
        rates, rate_rows = history(market.rate)
        jobless, jobless_rows = history(market.series[unemployment])
        treasury, curve = (market.series[n].window(first, end)[0] for n in (TEN_YEAR, YIELD_CURVE))
        return cls(
            log_index=log_index[areas, -YEAR - 1 :],
            growth=-log_index[areas, then],
            unemployment=jobless[jobless_rows, -YEAR - 1 :],
            first_rate=rates[rate_rows, then],
            rate=rates[rate_rows, -1],
            burnout=_burnout_so_far(rates)[rate_rows, then],
            first_treasury_10y=treasury[then],
            yield_curve=np.full(len(loans), curve[-1]),
        )

    def select(self, loans: IntArray) -> "Past":
        return Past(*(values[loans] for values in self))


def _points(series: DatedSeries) -> float:
    """The factor from a series of rates to percentage points."""
    return 100.0 if np.nanmax(series.values) < 1 else 1.0


def _burnout(first_rate: FloatArray, rates: FloatArray) -> FloatArray:
    """What a quarter adds to equation C4, which we take to sum over months."""
    return 3 * np.maximum(np.log(first_rate) - np.log(np.maximum(rates, 0.01)), 0)


def _burnout_so_far(rates: FloatArray) -> FloatArray:
    """In the last quarter of `rates`, by area and quarter of origination."""
    by_start = (_burnout(rates[:, [k]], rates[:, k:]).sum(axis=1) for k in range(rates.shape[1]))
    return np.column_stack([*by_start])


class _Block(NamedTuple):
    """Some loans, at these `places` among all, with what no scenario changes.

    `owed` is the share of the opening balance that is owed as each quarter begins.
    """

    places: IntArray
    past: Past
    ages: IntArray
    areas: IntArray
    vintages: IntArray
    ltv: FloatArray
    share_owed: FloatArray
    log_odds: FloatArray
    severity_lines: FloatArray
    owed: FloatArray
    batch: Batch
    opening: FloatArray
    exposures: Exposures


@dataclass(frozen=True, kw_only=True)
class FirstLienProjector(Projector):
    """Takes loans along single paths for so many `quarters`, after the `market` that came about.

    Both have the `YIELD_CURVE` and the series named in `unemployment`; the market has `TEN_YEAR`.
    The paths may be longer than `quarters`, to give the prices at which defaults are liquidated.
    Unless it `has_own_severity`, the loans' `SEVERITY` is used.
    """

    market: Market
    unemployment: str
    quarters: int
    has_own_severity: bool = True

    @cached_property
    def chain(self) -> Chain:
        return CHAIN

    @property
    def drivers(self) -> set[str]:
        return {PRICES, RATE, self.unemployment, YIELD_CURVE}

    def no_flows(self, paths: Paths, loans: float = 0.0, balance: float = 0.0) -> Flows:
        return super().no_flows(
            replace(paths, growth=paths.growth[: self.quarters]), loans, balance
        )

    def together(
        self, loans: pd.DataFrame, scenarios: Sequence[Paths], survived: FloatArray | None = None
    ) -> tuple[list[Flows], FloatArray]:
        weights = loans[WEIGHT].to_numpy(dtype=float)
        balance = float(np.sum(weights * loans[OPENING].to_numpy(dtype=float)))
        flows = [self.no_flows(paths, float(weights.sum()), balance) for paths in scenarios]
        results = np.empty((len(scenarios), len(loans), len(RESULTS)))
        moves, course = CHAIN.numbered(), Course.empty(*flows[0].by_state.shape)
        for block in self._blocks(loans):
            rows = int(block.batch.starts[-1])
            transitions = Transitions.empty(moves, rows)
            own = np.empty((1, len(block.places), len(RESULTS)))
            for case, paths in enumerate(scenarios):
                covariates = self._covariates(block, paths)
                scores = self._scores(block, covariates).reshape(len(_MOVES), rows)
                fill_probabilities(moves, scores, np.ones(len(_MOVES)), rows, transitions)
                by_row = self._severities(block, covariates).ravel()
                at_start, outcomes = (block.opening, block.exposures), Outcomes.of(flows[case], own)
                add_flows(block.batch, moves, transitions, by_row, *at_start, course, outcomes, 0)
                results[case, block.places] = own[0]
        return flows, results

    def totals(
        self,
        loans: pd.DataFrame,
        paths: Paths,
        draws: FloatArray,
        survived: FloatArray | None = None,
    ) -> FloatArray:
        """The covariances are unpublished, so the estimates are the only draw."""
        results = self.together(loans, [paths])[1]
        return results[:, :, :TOTALS] * loans[WEIGHT].to_numpy(dtype=float)[:, None]

    def covariates(self, loan: pd.DataFrame, paths: Paths) -> pd.DataFrame:
        (block,) = self._blocks(loan)
        found = self._covariates(block, paths)
        return pd.DataFrame({name: np.ravel(found[name]) for name in found if name != "quarter"})

    def _blocks(self, loans: pd.DataFrame) -> Iterator[_Block]:
        """Loans with like lives go together, since all of a block get the longest one's rows."""

        def numbers(column: str) -> FloatArray:
            return loans[column].to_numpy(dtype=float)

        end, ages = self.setting.quarter, numbers("age").astype(np.int64)
        areas, vintages = numbers(AREA).astype(np.int64), (end - ages) // 4
        past = Past.of(loans, end - ages, areas, self.market, self.unemployment, end)
        terms = model.loan_terms(loans, vintages, past.first_treasury_10y)
        log_odds, lines = model.loan_log_odds(terms), model.severity_lines(terms)
        ltv = model.original_ltv(loans) * np.exp(-past.growth)
        weights, balances = numbers(WEIGHT), numbers(OPENING)
        share_owed, discount_rates = balances / numbers("amount"), self.discount_rates(loans)
        stated = np.zeros(len(loans)) if self.has_own_severity else numbers(SEVERITY)
        slope = 1.0 if self.has_own_severity else float(self.severity_slope)
        is_late = (loans[STATE] == LATE).to_numpy(dtype=float)

        left = np.ceil(numbers("term_months") / 3).astype(np.int64) - ages
        at_risk = np.clip(left - 1, 0, self.quarters)
        schedules = schedules_of(numbers("note_rate"), left, at_risk)
        order, size = np.argsort(at_risk, kind="stable"), _CELLS_AT_ONCE // self.quarters
        for own in np.split(order, range(size, len(order), size)):
            width, count = max(int(at_risk[own].max()), 1), len(own)
            ahead = np.minimum(np.arange(width + 1), at_risk[own, None])
            values = schedules.values[schedules.places[own, None] + ahead]
            owed = values / values[:, :1]
            owed[:, : model.SCENARIO_QUARTERS] = 1.0  # equation C6
            held = Schedules(at_risk[own], np.arange(count) * (width + 1), owed.ravel())
            yield _Block(
                places=own,
                past=past.select(own),
                ages=ages[own],
                areas=areas[own],
                vintages=vintages[own],
                ltv=ltv[own],
                share_owed=share_owed[own],
                log_odds=log_odds[own],
                severity_lines=lines[own],
                owed=owed[:, :-1],
                batch=Batch(np.arange(count), np.arange(count + 1) * width, 1, held),
                opening=np.column_stack([1 - is_late[own], is_late[own]]),
                exposures=Exposures(
                    weights[own],
                    balances[own],
                    np.zeros(count),
                    stated[own],
                    slope,
                    discount_rates[own],
                ),
            )

    def _changes(self, block: _Block, paths: Paths) -> dict[str, FloatArray]:
        """Each driver's change since the start, from quarter 1 on, by loan or once for all.

        Every area moves as the nation does. For prices it is the change in the log index.
        """
        jobless = self.market.series[self.unemployment]
        units = {RATE: 100.0, self.unemployment: _points(jobless), YIELD_CURVE: 1.0}
        found = {
            name: unit * (paths.series[name].T - paths.start[name]) for name, unit in units.items()
        }
        found[PRICES] = paths.growth.T.cumsum(axis=1)
        if PRICES in paths.shifts:
            sources = self.market.house_prices.source_of(block.areas)
            found[PRICES] = found[PRICES] + paths.shifts[PRICES].cumsum(axis=1)[sources]
        return found

    def _covariates(self, block: _Block, paths: Paths) -> dict[str, FloatArray]:
        """By loan and quarter: those of the quarter before, and those of a default in it."""
        past, changes = block.past, self._changes(block, paths)
        count, width = block.owed.shape
        ahead = np.arange(width)

        def continued(recent: FloatArray, change: FloatArray) -> FloatArray:
            return np.hstack([recent, recent[:, -1:] + change[:, :width]])

        def over_a_year(levels: FloatArray) -> FloatArray:
            return levels[:, YEAR : YEAR + width] - levels[:, :width]

        log_index = continued(past.log_index, changes[PRICES])
        jobless = continued(past.unemployment, changes[self.unemployment])
        rates = continued(past.rate[:, None], changes[RATE])[:, :width]
        curve = continued(past.yield_curve[:, None], changes[YIELD_CURVE])
        burnout = _burnout(past.first_rate[:, None], rates)
        burnout[:, 0] = past.burnout
        ltv = block.ltv[:, None] * np.exp(-log_index[:, YEAR:])
        found = {
            "quarter": self.setting.quarter + ahead.astype(float),
            "age_months": 3.0 * (block.ages[:, None] + ahead),
            "updated_ltv": ltv[:, :width],
            "price_change": np.expm1(over_a_year(log_index)),
            "unemployment_change": over_a_year(jobless),
            "incentive": past.first_rate[:, None] - rates,
            "burnout": burnout.cumsum(axis=1),
            "yield_curve": curve[:, :width],
        }
        owed = block.share_owed[:, None] * block.owed
        if not self.has_own_severity:
            return found | {"cltv": owed * ltv[:, 1:] / 100}
        sold, year_before = (
            _prices_after(changes[PRICES], ahead + 1, model.LIQUIDATION_QUARTERS - lag)
            for lag in (0, YEAR)
        )
        change = np.broadcast_to(np.expm1(sold - year_before), (count, width))
        return found | {
            "ltv_at_liquidation": owed * block.ltv[:, None] * np.exp(-sold),
            "price_change_at_liquidation": change,
        }

    def _scores(self, block: _Block, covariates: Mapping[str, FloatArray]) -> FloatArray:
        """Each move's log odds against staying, by loan and quarter, as the engine takes them."""
        scores = model.log_odds(block.log_odds, block.vintages, covariates)
        _, _, cure, stay, payoff = scores
        cure -= stay
        payoff -= stay
        stay *= -1  # which leaves the odds of default
        return scores

    def _severities(self, block: _Block, covariates: Mapping[str, FloatArray]) -> FloatArray:
        """What the exposures' slope multiplies."""
        if not self.has_own_severity:
            return covariates["cltv"]
        return model.loss_given_default(
            block.severity_lines,
            covariates["ltv_at_liquidation"],
            covariates["price_change_at_liquidation"],
        )


def _prices_after(log_index: FloatArray, defaults: IntArray, wait: int) -> FloatArray:
    """The log index so many quarters after defaults in these quarters, which count from 1.

    It follows the path through the scenario's quarters or to the default, if that is later, and
    then grows at the Board's rate. So no quarter's loss depends on the projection's length.
    """
    known = np.maximum(defaults, min(model.SCENARIO_QUARTERS, log_index.shape[1]))
    on_path = np.minimum(defaults + wait, known)
    beyond = defaults + wait - on_path
    return np.asarray(log_index[:, on_path - 1] + beyond * np.log1p(model.LATER_GROWTH) / YEAR)
