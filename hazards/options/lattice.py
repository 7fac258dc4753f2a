"""Tian's lattice for a square-root interest rate, and the option covariate that it gives."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hazards.compute.arrays import FloatArray, kernel
from hazards.errors import InputError
from hazards.options.annuities import annuity, check_option_arguments

QUARTER = 0.25
FEWEST_CHANGES = 12
_RATES_AT_ONCE = 20_000


@dataclass(frozen=True, kw_only=True)
class TianLattice:
    """A mean-reverting interest rate on Tian's binomial lattice, which values `latpoption`.

    The process is `dr = reversion * (mean - r) dt + volatility * sqrt(r) dz`, with time in years.
    See Deng (1995), section 2.3 and appendix B.

    Parameters
    ----------
    mean : float
        The long-run rate, as an annual decimal between 0 and 1.
    reversion : float
        The speed of reversion to it, a year; above 0.
    volatility : float
        Above 0 and under `2 * sqrt(reversion * mean)`, or the rate would have no lower bound.
    steps_per_quarter : int, default 1
        The lattice's steps between payments. The paper takes one.

    Examples
    --------
    >>> lattice = TianLattice(mean=0.10, reversion=0.08, volatility=0.04)
    >>> round(float(lattice.latpoption(0.12, 0.08, 100)), 4)
    0.2328
    """

    mean: float
    reversion: float
    volatility: float
    steps_per_quarter: int = 1

    def __post_init__(self) -> None:
        if not 0 < self.mean < 1:
            raise InputError(f"The lattice's mean is {self.mean}; give a decimal between 0 and 1.")
        for name in ("reversion", "volatility", "steps_per_quarter"):
            if not 0 < getattr(self, name) < math.inf:
                raise InputError(f"The lattice's {name} is {getattr(self, name)}; make it above 0.")
        limit = 2 * math.sqrt(self.reversion * self.mean)
        if self.volatility >= limit:
            raise InputError(
                f"The lattice's volatility is {self.volatility:.4g}; keep it under "
                f"2 * sqrt(reversion * mean) = {limit:.4g}, or the rate has no lower bound."
            )

    @classmethod
    def estimate(cls, rates: ArrayLike) -> Self:
        """Estimate the process from a history of rates.

        Each rate is regressed on the one before, weighted by the inverse of that rate. A history
        with fewer than 12 changes, or no reversion to a positive mean, is refused.

        Parameters
        ----------
        rates : array_like
            Quarterly rates as annual decimals: one series, or one in each row. NaN marks a gap.

        Returns
        -------
        TianLattice
            The estimated process, with one step a quarter.
        """
        series = np.atleast_2d(np.asarray(rates, dtype=float))
        before, after = series[:, :-1].ravel(), series[:, 1:].ravel()
        known = (before > 0) & np.isfinite(after)
        before, after = before[known], after[known]
        if len(before) < FEWEST_CHANGES or np.ptp(before) == 0:
            raise InputError(f"The rate series has fewer than {FEWEST_CHANGES} quarterly changes.")
        root = np.sqrt(before)
        regressors = np.column_stack([1 / root, root])
        coefficients = np.linalg.lstsq(regressors, after / root)[0]
        constant, persistence = coefficients
        if not 0 < persistence < 1 or constant <= 0:
            raise InputError("The rate series shows no reversion to a positive mean.")
        residuals = after / root - regressors @ coefficients
        reversion = -math.log(persistence) / QUARTER
        effective_time = (1 - persistence**2) / (2 * reversion)
        return cls(
            mean=float(constant / (1 - persistence)),
            reversion=reversion,
            volatility=math.sqrt(residuals @ residuals / (len(before) - 2) / effective_time),
        )

    @property
    def step(self) -> float:
        """The distance between nodes, in the square root of the rate."""
        return self.volatility / 2 * math.sqrt(self._dt)

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and upper rates, at which the probability of an up move reaches 1 and 0."""
        edge = self.volatility / (2 * math.sqrt(self._dt))
        root_sum = edge + math.sqrt(edge**2 + 2 * self.reversion * self._push)
        return (2 * self._push / root_sum) ** 2, (root_sum / self.reversion) ** 2

    def annuities(self, market_rates: ArrayLike, most_quarters: int) -> FloatArray:
        """Value quarterly payments of 1, in arrears, on the lattice.

        Parameters
        ----------
        market_rates : array_like
            The rates to start from, as annual decimals.
        most_quarters : int
            The greatest number of payments.

        Returns
        -------
        ndarray
            A row for each rate, and a column for each of 0 to `most_quarters` payments.
        """
        rates = np.atleast_1d(np.asarray(market_rates, dtype=float))
        values = np.full((len(rates), most_quarters + 1), np.nan)
        lower, upper = np.sqrt(self.bounds)
        process = (self._push, self.reversion, self.volatility, self.step, lower, upper)
        _backward_pass(np.sqrt(rates), process, self._dt, self.steps_per_quarter, values)
        return values

    def latpoption(
        self, note_rate: ArrayLike, market_rate: ArrayLike, quarters_left: ArrayLike
    ) -> FloatArray:
        """POPTION with the payments valued on the lattice instead of at today's rate.

        Parameters
        ----------
        note_rate, market_rate : array_like
            The loan's rate and the market's, as annual decimals.
        quarters_left : array_like
            The quarterly payments left: a whole number, at least 1.

        Returns
        -------
        ndarray
            The option as a share of the loan's market value. The arguments broadcast.
        """
        check_option_arguments(note_rate, market_rate, quarters_left)
        market, left = np.broadcast_arrays(
            np.asarray(market_rate, dtype=float), np.asarray(quarters_left, dtype=float)
        )
        known = np.isfinite(left)
        if np.any(left[known] % 1):
            raise InputError("quarters_left must be a whole number.")
        quarters = left[known].astype(np.int64)
        rates, row = np.unique(market[known], return_inverse=True)
        found = np.empty(len(row))
        for start in range(0, len(rates), _RATES_AT_ONCE):
            table = self.annuities(rates[start : start + _RATES_AT_ONCE], int(quarters.max()))
            here = (row >= start) & (row < start + _RATES_AT_ONCE)
            found[here] = table[row[here] - start, quarters[here]]
        value = np.full(left.shape, np.nan)
        value[known] = found
        return 1 - annuity(note_rate, left) / value

    @property
    def _dt(self) -> float:
        return QUARTER / self.steps_per_quarter

    @property
    def _push(self) -> float:
        """The part of the drift of `sqrt(r)` that keeps it off zero."""
        return (4 * self.reversion * self.mean - self.volatility**2) / 8


@kernel()
def _backward_pass(
    roots: FloatArray, process: tuple[float, ...], dt: float, per_quarter: int, values: FloatArray
) -> None:
    """The lattice does not depend on the date, so one pass gives every number of payments.

    In x = sqrt(r) the rate moves one `step` up with probability
    p = 1/2 + (push / x - reversion x / 2) sqrt(dt) / volatility, or else down, and
    V(x) = [p (V(x + step) + c) + (1 - p) (V(x - step) + c)] / (1 + x^2 dt),
    where c is 1 at a quarter's end. `roots` has shape (rates,), `values` (rates, quarters + 1).
    """
    push, reversion, volatility, step, lower, upper = process
    steps = (values.shape[1] - 1) * per_quarter
    nodes = 2 * steps + 3
    up, down = np.empty(nodes), np.empty(nodes)
    for row, root in enumerate(roots):
        if np.isnan(root):
            continue
        for node in range(nodes):
            x = root + (node - steps - 1) * step
            if x - step < lower:
                p = 1.0
            elif x + step > upper:
                p = 0.0
            else:
                p = 0.5 + (push / x - reversion * x / 2) * math.sqrt(dt) / volatility
            up[node], down[node] = p / (1 + x * x * dt), (1 - p) / (1 + x * x * dt)
        later, now = np.zeros(nodes), np.zeros(nodes)
        values[row, 0] = 0.0
        for done in range(steps):
            payment = 1.0 if done % per_quarter == 0 else 0.0
            first, end = done + 1, nodes - done - 1
            rise, fall, target = up[first:end], down[first:end], now[first:end]
            above, below = later[first + 1 : end + 1], later[first - 1 : end - 1]
            for k in range(end - first):
                target[k] = rise[k] * (above[k] + payment) + fall[k] * (below[k] + payment)
            later, now = now, later
            if (done + 1) % per_quarter == 0:
                values[row, (done + 1) // per_quarter] = later[steps + 1]
