"""What the structural models say of each loan-quarter, as covariates for a hazard model."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from threading import Lock

import numpy as np
import pandas as pd
from scipy.special import ndtr

from hazards.compute.arrays import FloatArray
from hazards.errors import InputError
from hazards.structural.covariates_grid import (
    HIGHEST_CLTV,
    LOWEST_CLTV,
    WIDEST_GAP,
    solve_grid,
    solve_row,
)
from hazards.structural.merton import distance_to_default
from hazards.structural.two_factor import LONGEST_TERM, TwoFactorMortgage, monthly_annuity

SOURCES = ("age", "term_months", "note_rate", "market_rate", "cltv")
"""The panel's columns from which the covariates follow."""

_COUPON_STEP = 0.01
_grid = lru_cache(maxsize=64)(solve_grid)
_row = lru_cache(maxsize=100_000)(solve_row)
_solving = Lock()  # so that threads share a grid and do not each solve it


@dataclass(frozen=True)
class StructuralCovariates:
    """Each row is `loan` with the row's note rate and term.

    The spot rate is the market rate less `spread`. As in the paper, it reverts to its level at
    origination, which is the note rate less `spread`. Between the monthly decisions the house
    price is lognormal, where the paper's tree takes one step up or down.
    """

    loan: TwoFactorMortgage
    spread: float

    def compute(self, rows: pd.DataFrame, names: Collection[str]) -> dict[str, FloatArray]:
        """The named covariates. They are missing where one of their sources is."""
        sources = rows[list(SOURCES)].to_numpy(dtype=float, na_value=np.nan).T
        market, cltv = sources[3:]
        found = {}
        if "distance_to_default" in names:
            known, distance = np.isfinite(market + cltv), np.full(len(rows), np.nan)
            if known.any():
                distance[known] = distance_to_default(
                    cltv[known], self.loan.house_volatility, market[known] - self.spread, 1.0
                )
            found["distance_to_default"] = distance
        if "lattice_default" in names or "market_cltv" in names:
            known, both = np.isfinite(sources).all(axis=0), np.full((2, len(rows)), np.nan)
            both[:, known] = self._lattice(sources[:, known])
            found |= {"lattice_default": both[0], "market_cltv": both[1] * cltv}
        return {name: found[name] for name in names}

    def loan_of(self, term: float, note_rate: float, market_rate: float) -> TwoFactorMortgage:
        """The model of a row."""
        mean, spot = note_rate - self.spread, market_rate - self.spread
        return replace(self.loan, term=int(term), coupon=note_rate, mean_rate=mean, spot_rate=spot)

    def _lattice(self, sources: FloatArray) -> FloatArray:
        """One-year default, and value over balance. Rows beyond the grids are solved directly."""
        if self.loan.foster_van_order:
            raise InputError(
                "lattice_default and market_cltv cannot use foster_van_order. Set it to false."
            )
        age, term, note, market, cltv = sources
        if (bad := (term > LONGEST_TERM) | (term % 1 != 0) | (3 * age >= term)).any():
            raise InputError(
                f"The lattice needs a whole term_months, above the loan's age and at most "
                f"{LONGEST_TERM}. A row of age {age[bad][0]:g} quarters has {term[bad][0]:g}. "
                "Correct it, or leave such loans out."
            )
        out = np.zeros((2, len(age)))
        gap, place = market - note, note / _COUPON_STEP
        beyond = (np.abs(gap) > WIDEST_GAP) | (cltv > HIGHEST_CLTV) | (place < 1)
        for row in np.flatnonzero(beyond):
            loan = self.loan_of(term[row], note[row], market[row])
            out[:, row] = _row(loan, cltv[row], int(3 * age[row]))
        inside = np.flatnonzero(~beyond)
        keys = pd.DataFrame({"term": term[inside], "below": np.floor(place[inside])})
        for positions in keys.groupby(["term", "below"]).indices.values():
            rows = inside[positions]
            below = np.floor(place[rows[0]])
            own_cost = self._cost_share(note[rows], term[rows], age[rows])
            for node, weight in (
                (below, below + 1 - place[rows]),
                (below + 1, place[rows] - below),
            ):
                coupon = float(node * _COUPON_STEP)
                with _solving:
                    grid = _grid(self.loan_of(term[rows[0]], coupon, coupon))
                # The grid's coupon leaves another balance. Read it where default costs the same
                # share of the balance as in the row, so that the two grids' boundaries line up.
                grid_cost = self._cost_share(coupon, term[rows], age[rows])
                houses = 1 / np.maximum(cltv[rows], LOWEST_CLTV) + own_cost - grid_cost
                out[:, rows] += weight * grid.at(age[rows].astype(int), gap[rows], houses)
        out[0, inside] = ndtr(out[0, inside])
        return out

    def _cost_share(
        self, coupon: float | FloatArray, term: FloatArray, age: FloatArray
    ) -> FloatArray:
        """The cost of default over the balance at `age` quarters."""
        share_owed = monthly_annuity(coupon, term - 3 * age) / monthly_annuity(coupon, term)
        return self.loan.default_cost / (self.loan.amount * share_owed)
