"""A simulated portfolio of loans with known coefficients, and the market that it lived through."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral

import numpy as np
import pandas as pd

from hazards.compute.arrays import FloatArray
from hazards.data.groups import Grouping
from hazards.errors import InputError
from hazards.house_prices.dispersion import Dispersion
from hazards.market.series import DatedSeries
from hazards.market.whole import Market
from hazards.options.lattice import TianLattice
from hazards.panel.building import expand_loans
from hazards.simulation.loans import (
    AGES,
    BASELINES,
    COEFFICIENTS,
    STATUSES,
    TERM_MONTHS,
    originate,
    terminate,
)
from hazards.simulation.market import (
    DISPERSION,
    DISTRICT_OF_METRO,
    DISTRICTS,
    LOAN_STREAM,
    METROS,
    REGION_OF_METRO,
    REGIONS,
    SimulatedMarket,
    first_day,
    generator,
    simulate_market,
    simulate_sales,
    tidy,
)

# Loans are drawn in whole blocks, so that a loan is the same however many are asked for.
BLOCK = 5_000
LATEST_ENTRY_AGE = 20
LARGEST_LOG_SCALE = 5


@dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated inputs for a study, and the truth behind them.

    Attributes
    ----------
    loans : DataFrame
        `loan_id`, `origination_date`, `end_date`, `status`, `note_rate`, `term_months`, `ltv`,
        `amount`, annual `income`, `metro`, `district` and `region`; with late entry,
        `first_observed` too.
    rates, house_prices : DataFrame
        `area`, `date` and `value`, by quarter: mortgage rates by region, and the true index by
        metro.
    series : dict of str to DataFrame
        The same columns for `unemploy` (by district and quarter, in percent), `divorce` (by
        district and year, per 1,000 people) and `median_income` (by metro and year).
    dispersion : Dispersion
        The true `A`, `B` and `C` of a house's variance about its index: 0.005, 0.0018 and 0.
    coefficients : DataFrame
        The true model's `equation`, `term` and `value`.
    baselines : DataFrame
        Its `equation`, `age` and `log_hazard`, with every covariate at 0.
    """

    loans: pd.DataFrame
    rates: pd.DataFrame
    house_prices: pd.DataFrame
    series: dict[str, pd.DataFrame]
    dispersion: Dispersion
    coefficients: pd.DataFrame
    baselines: pd.DataFrame
    _market: SimulatedMarket = field(compare=False)

    @cached_property
    def sales(self) -> pd.DataFrame:
        """House sales as `house_id`, `date`, `price`, `area` and `deed`, drawn on first use."""
        return simulate_sales(self._market)

    @cached_property
    def market(self) -> Market:
        """The true market, with the 1995 paper's lattice."""
        quarterly = DatedSeries.from_observations
        house_prices = quarterly(self.house_prices, by="metro")
        return Market(
            rate=quarterly(self.rates, by="region"),
            house_prices=house_prices,
            dispersion=dict.fromkeys(house_prices.areas, self.dispersion),
            lattice=TianLattice(mean=0.10, reversion=0.08, volatility=0.04),
            series={
                "unemploy": quarterly(self.series["unemploy"], by="district"),
                "divorce": quarterly(self.series["divorce"], by="district", annual=True),
                "median_income": quarterly(self.series["median_income"], by="metro", annual=True),
            },
        )

    def panel(self, *, before_entry: bool = False) -> pd.DataFrame:
        """Build the loans' quarterly panel on the true market.

        Parameters
        ----------
        before_entry : bool, default False
            Whether to give instead the quarters before late entrants were observed.

        Returns
        -------
        DataFrame
            The columns of `build_panel`, and `ltv_group`, which is cut at 0.8 and 0.9.
        """
        groups = {"ltv_group": Grouping("ltv", (0.8, 0.9))}
        panel = expand_loans(self.loans, self.market, groups)
        if not before_entry:
            return panel.rows
        return panel.rows[:0] if panel.before_entry is None else panel.before_entry

    def __repr__(self) -> str:
        return f"<Simulation of {len(self.loans):,} loans, seed {self._market.seed}>"


def simulate(
    size: int,
    seed: int = 0,
    *,
    late_entry: float = 0.0,
    types: Sequence[tuple[float, float, float]] | None = None,
    start: int = 0,
) -> Simulation:
    """Simulate 30-year loans of 1976-83 with known coefficients, followed to 1992Q1.

    Their exits are drawn from the competing risks model that `fit_mle` fits.

    Parameters
    ----------
    size : int
        The number of loans that are observed.
    seed : int, default 0
        Seeds every draw. The market and the house sales depend on it alone.
    late_entry : float, default 0
        The share of loans that is left-truncated: first observed 1 to 20 quarters after
        origination. Those that have ended by then are never seen, so the observed share is a
        little lower.
    types : list of tuple, optional
        Mass points of unobserved heterogeneity, each as its share and what it adds to the log
        hazards of prepayment and default, such as `[(0.6, -0.5, 0.0), (0.4, 1.0, 0.5)]`.
    start : int, default 0
        How many loans to skip, for making a large portfolio in chunks on one market.
        `simulate(n, seed, start=m)` gives the last `n` loans of `simulate(m + n, seed)`.

    Returns
    -------
    Simulation
        `loans`; their market in `rates`, `house_prices`, `series` and `sales`; and the truth in
        `coefficients`, `baselines` and `dispersion`. Its `panel()` is ready to fit.

    Examples
    --------
    >>> whole = simulate(100, seed=1)
    >>> whole
    <Simulation of 100 loans, seed 1>
    >>> whole.coefficients.head(2)
      equation     term  value
    0   prepay  poption    4.0
    1   prepay     pneq   -2.2
    >>> simulate(40, seed=1, start=60).loans.equals(whole.loans[60:])
    True
    """
    for name, value, least in (("size", size, 1), ("seed", seed, 0), ("start", start, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}. Give a whole number, {least} or more.")
    if not 0 <= late_entry <= 1:
        raise InputError(f"late_entry is {late_entry!r}. Give a share from 0 to 1, such as 0.3.")
    type_table = _checked_types(types)

    market = simulate_market(seed)
    blocks = range(start // BLOCK, (start + size - 1) // BLOCK + 1)
    loans = pd.concat([_block(market, block, late_entry, type_table) for block in blocks])
    loans = loans.iloc[start % BLOCK :][:size].set_axis(pd.RangeIndex(start, start + size))
    loans.insert(0, "loan_id", [f"L{number + 1:08d}" for number in loans.index])
    return Simulation(
        loans=loans,
        rates=tidy(market.rate, REGIONS),
        house_prices=tidy(market.house_prices, METROS),
        series={
            "unemploy": tidy(market.unemploy, DISTRICTS),
            "divorce": tidy(market.divorce, DISTRICTS, annual=True),
            "median_income": tidy(market.median_income, METROS, annual=True),
        },
        dispersion=DISPERSION,
        coefficients=pd.DataFrame(
            [(name, *term) for name, terms in COEFFICIENTS.items() for term in terms.items()],
            columns=["equation", "term", "value"],
        ),
        baselines=pd.DataFrame(
            [
                (name, *at)
                for name, path in BASELINES.items()
                for at in zip(AGES, path, strict=True)
            ],
            columns=["equation", "age", "log_hazard"],
        ),
        _market=market,
    )


def _checked_types(types: Sequence[tuple[float, float, float]] | None) -> FloatArray:
    remedy = (
        "Give (share, log prepayment scale, log default scale) for each type, "
        "such as [(0.6, -0.5, 0.0), (0.4, 1.0, 0.5)]."
    )
    try:
        table = np.array([(1, 0, 0)] if types is None else types, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.ndim != 2 or table.shape[1] != 3:
        raise InputError(f"types is not a list of triples of numbers. {remedy}")
    if not ((table[:, 0] > 0).all() and abs(table[:, 0].sum() - 1) < 1e-8):
        raise InputError(f"The shares in types must be positive and add up to 1. {remedy}")
    if not (np.abs(table[:, 1:]) <= LARGEST_LOG_SCALE).all():
        raise InputError(
            f"The log scales in types must be from -{LARGEST_LOG_SCALE} to {LARGEST_LOG_SCALE}. "
            f"{remedy}"
        )
    return table


def _block(
    market: SimulatedMarket, block: int, late_entry: float, types: FloatArray
) -> pd.DataFrame:
    rng = generator(market.seed, LOAN_STREAM, block)
    batches: list[pd.DataFrame] = []
    while sum(map(len, batches)) < BLOCK:
        batches.append(_observed_loans(market, late_entry, types, rng))
    return pd.concat(batches)[:BLOCK]


def _observed_loans(
    market: SimulatedMarket, late_entry: float, types: FloatArray, rng: np.random.Generator
) -> pd.DataFrame:
    """Those of a block of new loans that last beyond the quarter in which they are first seen."""
    loans = originate(market, BLOCK, rng)
    log_scales = types[rng.choice(len(types), BLOCK, p=types[:, 0]), 1:]
    exit_age, event = terminate(loans, log_scales, market, rng)
    is_late = rng.random(BLOCK) < late_entry
    entry_age = is_late * rng.integers(1, LATEST_ENTRY_AGE, BLOCK, endpoint=True)
    month_in_quarter = np.where(event == 0, 2, rng.integers(3, size=BLOCK))
    table = pd.DataFrame(
        {
            "origination_date": first_day(loans.month),
            "end_date": first_day(3 * (loans.month // 3 + exit_age) + month_in_quarter),
            "status": STATUSES[event],
            "note_rate": loans.note_rate,
            "term_months": TERM_MONTHS,
            "ltv": loans.ltv,
            "amount": loans.amount,
            "income": loans.income,
            "metro": METROS[loans.metro],
            "district": DISTRICTS[DISTRICT_OF_METRO[loans.metro]],
            "region": REGIONS[REGION_OF_METRO[loans.metro]],
        }
    )
    if late_entry:
        table["first_observed"] = first_day(loans.month + 3 * entry_age)
    return table[exit_age > entry_age]
